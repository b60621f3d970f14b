"""``"local-extrapolation"``: two noise levels, and for each term a damping that is measured where it acts.

It needs no shot that is free of faults, so its cost depends on a circuit's depth and not on its width. Beside
each setting runs a *mirror*: the setting undone, the ansatz with each run of its gates undone at once, and
the setting. That state is an eigenstate of all that the setting reads, and nothing spreads in it. So each
term is damped by twice the faults on its own qubits, whether or not the user's state gives it a signal.
``local_fit.py`` has the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ...algebra.system import System
from ...circuits.circuit_sets import STATE, CircuitSet
from ...circuits.gates import SettingCircuits
from ...estimation.products import ProductEstimates
from ..calibration import ArrayReader, Calibration, require
from ..compiled_state import CompiledState
from ..corrections import LEAST_SIGNAL
from ..local_fit import LocalFit, expected_bias, level_weights, lost_signal, most_rate
from ..local_rates import expected_rates, gate_rate
from ..method import ExecutedPlan, Mitigation, PlanOutline, Summed
from ..mirrors import PREPARED, kept_mirrors, measured_mirrors, restored_mirrors
from ..residuals import Residuals
from ..sums import Sums
from ..variants import kept_variants, repeated, restored_variants, variant_key, variant_shots, weighted_sum
from .extrapolation import FADING_FAULTS, Extrapolation, NoiseLevels
from .parity import Parity
from .particle_number import ParticleNumber
from .robust import Robust

# The noise factors to choose from. A higher one takes fewer shots on a shallow circuit, and leaves more bias.
_LOW_FACTOR, _HIGH_FACTORS = 3, (7, 5)
# One is taken if its bias is expected to be within this part of the tolerance,
_HIGH_BIAS = 0.25
# and if the device may be this many times worse than it reports before a term outruns the fit.
_HIGH_MARGIN = 2.5
# The fit is accurate enough if its bias is expected to be within this part of the tolerance.
_ACCURATE = 0.5
# It is then worth this many times the shots of a method that has to learn the noise first.
_WORTH_OF_SIMPLICITY = 2
# Otherwise that method has to take this many times its shots, even to match the median observable's bias.
_WORTH_OF_ACCURACY = 5
# The logarithm of a standard error rises about this many times as fast as the rate.
_STEEPNESS = 1.8
# A matching's gates meet a term about this many times for each step between its farthest pair.
_GATES_PER_STEP = 6
# A merged setting is a staircase of gates, which carries each fault along the whole line. So a Gaussian tail
# with no more gates for each qubit than this, such as the hops of a Trotter step, stays where it is.
_SHALLOW_TAIL = 3
# The mirrors' shots, as a part of the state's. Rates enter only in second order, so few do.
_MIRROR_SHARE = 0.05
# A term's damping is drawn towards that of its degree, as if by this many shots.
_SHARED_SHOTS = 30
# The name of the mirrors' sums, and the start of their arrays' names.
_MIRRORS = "local_mirror"


@dataclass(frozen=True, eq=False)
class LocalExtrapolation(Extrapolation):
    """Folds as `Extrapolation` does, and fits each term by itself.

    Attributes:
        rate: The rate that the most damped observable is expected to have, by which it splits the shots.
        typical_rate: That of the median observable.
        gate_rate: What each two-qubit gate on a term's qubits adds to its rate.
        readout_gain: The factor by which the readout's correction raises the largest variance.
        tolerance: That of the state.
    """

    name, code = "local-extrapolation", 10
    # With a fault in most shots, a check discards them for faults that reach no given term. On a chain of 14
    # qubits it doubles the shots, and the best soft weight t^|ΔN| saves 7% or less.
    replaces = (Parity.name, ParticleNumber.name, Robust.name, Extrapolation.name)
    shares_readout = True

    factors: tuple[int, ...] = (1, _LOW_FACTOR)
    rate: float = 0.0
    typical_rate: float = 0.0
    gate_rate: float = 0.0
    readout_gain: float = 1.0
    tolerance: float = 0.0

    def pays(self, state: CompiledState, earlier: Sequence[Mitigation]) -> bool:
        if not state.is_wide or any(not method.residuals(Residuals()).ansatz for method in earlier):
            return False
        return state.faults > FADING_FAULTS or _is_accurate(expected_rates(state)[0].max(), state.tolerance)

    def beats(self, overhead: float) -> bool:
        """Whether it is a better buy than a method without bias that takes this many times the raw shots."""
        if _is_accurate(self.rate, self.tolerance):
            return self.overhead < _WORTH_OF_SIMPLICITY * overhead
        excess = max(expected_bias(_LOW_FACTOR, self.typical_rate) / self.tolerance, 1)
        return _WORTH_OF_ACCURACY * excess**2 * self.overhead < overhead

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation | str:
        if (objection := self.objection_to_folding(state)) is not None:
            return objection
        rates, of_readout = expected_rates(state)
        sized = LocalExtrapolation(
            faults=state.faults,
            typical_rate=float(np.median(rates)),
            gate_rate=gate_rate(state),
            readout_gain=float(np.exp(2 * np.max(of_readout + _STEEPNESS * (rates - rates.max())))),
            tolerance=state.tolerance,
        )
        return sized._at_rate(float(rates.max()))

    def fitted_to(self, outline: PlanOutline, system: System) -> Mitigation:
        span = max((each.spans(system.encoding).max(initial=0) for each in outline.lineup), default=0)
        return self._at_rate(self.rate + self.gate_rate * _GATES_PER_STEP * max(span - 1, 0))

    def _at_rate(self, rate: float) -> LocalExtrapolation:
        fitting = (
            k
            for k in _HIGH_FACTORS
            if _HIGH_MARGIN * rate <= most_rate(k) and expected_bias(k, rate) <= _HIGH_BIAS * self.tolerance
        )
        return replace(self, factors=(1, next(fitting, _LOW_FACTOR)), rate=rate)

    @property
    def _weights(self) -> Array:
        return np.abs(level_weights(self.factors[1], min(self.rate, most_rate(self.factors[1]))))

    @property
    def shares(self) -> Array:
        return np.asarray(self._weights / self._weights[0])

    @property
    def overhead(self) -> float:
        """How many times the raw shots it is expected to take, without the calibration."""
        return float(self._weights.sum() ** 2)

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(
            earlier,
            ansatz=0.0,
            inflation=earlier.inflation * self.readout_gain * self.overhead / float(self.shares.sum()),
            stretch=earlier.stretch * float(np.average(self.factors, weights=self.shares)),
            bias=expected_bias(self.factors[1], self.rate),
            lost=float(lost_signal(self.factors[1], self.typical_rate)),
            reach=0.0,
        )

    def most_shots(self, state_shots: int) -> int:
        return variant_shots(self.shares[1], state_shots) + variant_shots(_MIRROR_SHARE, state_shots)

    def allows_merging(self, state: CompiledState, plain: SettingCircuits, merged: SettingCircuits) -> bool:
        ending, width = state.program.ending, len(state.program.qubits)
        return not plain.is_clifford or (ending is not None and ending.cost > _SHALLOW_TAIL * width)

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        added = repeated(
            circuits, self.name, self.shares[1], is_random=is_random, noise_factor=self.factors[1]
        )
        # Each mirror begins with its own setting, and so is a circuit apart.
        for part in repeated(circuits, self.name, _MIRROR_SHARE, is_random=is_random, is_mirror=True):
            zeros = {PREPARED: np.zeros_like(part.measurements.masks[:1, 0])}
            added += [
                replace(
                    part,
                    measurements=part.measurements.single(m),
                    shots=part.shots[[m]],
                    settings=part.settings[[m]],
                    notes=zeros,
                )
                for m in np.flatnonzero(part.shots).tolist()
            ]
        return added

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        mirrors = kept_mirrors(measured_mirrors(plan, self.name), _MIRRORS)
        return kept_variants(plan, self.name, "factors") | mirrors

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        factors, variants = restored_variants(calibration, read, self.name, "factors")
        require(len(factors) == 1, "there is not one amplified noise level")
        variants[_MIRRORS] = restored_mirrors(calibration, read, _MIRRORS)
        return calibration.with_method(self.name, variants, NoiseLevels.checked(factors))

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        factor = summed.learned[self.name][0].factors[1]
        sums = {**summed.sums, STATE: summed.sums[variant_key(self.name, factor)]}
        levels = [estimates, summed.earlier(replace(summed, sums=sums, noise_factor=factor))]
        rates, doubts, pulls = _mirrored_rates(summed.sums[_MIRRORS], summed.degrees)
        means, ceilings = np.array([[level.means, level.ceilings] for level in levels]).swapaxes(0, 1)
        fit = LocalFit.of(factor, means, ceilings, rates, doubts, summed.read_at)
        fitted = weighted_sum(levels, fit.slopes[:2])
        fitted.deviations[:, : pulls.shape[1]] += fit.slopes[2][:, None] * pulls
        return replace(fitted, means=fit.values, systematics=fit.systematics)


def _is_accurate(rate: float, tolerance: float) -> bool:
    return expected_bias(_LOW_FACTOR, rate) <= _ACCURATE * tolerance


def _mirrored_rates(mirrors: Sums, degrees: Array) -> tuple[Array, Array, Array]:
    """Each term's rate in the mirrors, the variance of that, and each batch's pull on it."""
    losses, hits = mirrors.tables[0, :, :-1], mirrors.tables[2, :, :-1]
    loss, count = losses.sum(axis=0), hits.sum(axis=0)
    # A degree that no mirror has read counts as lost.
    shared = ((np.bincount(degrees, loss) + 1e-9) / (np.bincount(degrees, count) + 1e-9))[degrees]
    total = count + _SHARED_SHOTS
    lost = (loss + _SHARED_SHOTS * shared) / total
    kept = np.clip(1 - lost, LEAST_SIGNAL, None)
    pulls = ((losses - lost * hits) / (2 * kept * total)).T.astype(np.float32)
    return -np.log(kept) / 2, np.maximum(1 - kept**2, 0) / (4 * kept**2 * total), pulls
