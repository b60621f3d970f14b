"""``"extrapolation"``: run the whole circuit at three noise levels, and extrapolate each mean to none.

A post-selected mean y(λ) is a ratio: the sum over the accepted shots, over the acceptance a(λ). Both are sums
of exponentials in the noise factor λ, whose rates lie between 0 and about the number μ of faults in a shot.
So y has an S shape, first bent up by pairs of faults that pass the checks, and then levelling off. A parabola
through y itself ends too low. One through the numerator and one through the denominator, after multiplying
both by exp(0.4 μ λ) to centre their rates, ends about as much too high. The fit takes a way between the two,

    y(0) = Σ w[k] g[k] y[k] / Σ w[k] g[k],    g[k] = (a[k] exp(0.4 μ λ[k])) ^ 0.6,

with Richardson's weights w. It is exact to second order in the noise whatever g is. The acceptances and μ are
measured, the same weights serve every term, and no weight is chosen by the values that it weighs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._base.arrays import Array
from ...circuits.circuit_sets import STATE, CircuitSet
from ...estimation.products import ProductEstimates
from ...statistics.systematics import Systematics
from ..calibration import ArrayReader, Calibration, require
from ..compiled_state import CompiledState
from ..corrections import LEAST_SIGNAL
from ..echo import Echo, Faults, echo_of, echo_shots, kept_echo, restored_echo
from ..method import ExecutedPlan, Mitigation, Summed
from ..residuals import Residuals
from ..sums import Sums
from ..variants import kept_variants, repeated, restored_variants, variant_key, variant_shots, weighted_sum
from .readout import Readout
from .robust import Robust
from .twirling import Twirling

# The constants of the fit and of its errors were chosen on the exact values of four LUCJ states of 8 qubits,
# under one to three times FakeKingston's noise.


# The noise factors, for up to so many expected faults. Wider ones take fewer shots, and leave more bias.
_FACTORS = ((0.06, (1, 5, 11)), (0.3, (1, 3, 7)), (np.inf, (1, 3, 5)))
# A file with a noise factor this large is taken to be damaged.
_MOST_FACTOR = 1000
# The 0.4 in g above: the middle of the rates of decay, as a part of the faults.
_CENTRE = 0.4
# The exponent of g, its *tilt*: 0 gives a parabola through the ratio, and 1 parabolas through its two parts.
_TILT = 0.6
# Past this many faults the tilt grows no further, which keeps the weights in bounds.
_MOST_TILTED = 0.7

# The systematic error has three parts, each of which is one standard deviation of bias. The first is this
# part of the difference between the fits with no tilt and with a full one.
_OF_TILT = 0.4
# The other two estimate the next term of the series in the noise. One is the step from a line to the
# parabola, times the faults at the highest level, times this.
_OF_CURVATURE = 1 / 7
# One is the whole correction, times the product of the faults at the two higher levels, times this.
_OF_CORRECTION = 1 / 42
#: From this many faults in a shot on, even the lowest level starts to lose a term's signal.
FADING_FAULTS = 0.7
# At this many, the levels say nothing of a term, and its error has risen to half its largest possible size.
_FADED_FAULTS = 2.2

# For a forecast: the systematic error is about this much of the size, times the square of the faults.
_LIKELY_BIAS = 0.03
# For the split of the shots: a shot's variance goes as this plus its faults, as it does near an eigenstate.
_STATE_VARIANCE = 0.1


@dataclass(frozen=True)
class NoiseLevels:
    """The noise ``factors`` at which a block's settings ran, and the ``echo`` of its round if it had one."""

    factors: tuple[int, ...]
    echo: Echo | None
    #: The factors are among the labels of the variants, which already keep blocks apart.
    key = b""

    @classmethod
    def checked(cls, amplified: Sequence[int], echo: Echo | None = None) -> NoiseLevels:
        """From the factors above 1, as a file gives them."""
        require(
            all(k % 2 and 1 < k < _MOST_FACTOR for k in amplified), "noise factors are even or out of range"
        )
        return cls((1, *amplified), echo)


def noise_factors_of(calibration: Calibration) -> tuple[int, ...]:
    """Those at which a block's settings ran."""
    return next(
        (each.factors for each in calibration.learned.values() if isinstance(each, NoiseLevels)), (1,)
    )


def richardson(factors: Sequence[int], noise: float = 0.0) -> Array:
    """The weights of values at these noise factors in the polynomial through them, read at ``noise``."""
    return np.array([np.prod([(m - noise) / (m - k) for m in factors if m != k]) for k in factors])


@dataclass(frozen=True, eq=False)
class Extrapolation(Mitigation):
    """Folds every pulse of the ansatz and of the measurement, so it needs no mirror circuits.

    Attributes:
        factors: The noise factors that it runs. The first is the circuit itself.
        faults: The faults that a shot is expected to have, by which it splits the shots.
        faded: The systematic error to expect from lost signal, as `Residuals.bias` has it.
    """

    name, code = "extrapolation", 6
    levels, runs_variants = ("full",), True
    # Folding amplifies neither misread bits, nor an over-rotation unless that is twirled.
    requires = (Readout.name, Twirling.name)
    replaces: ClassVar[tuple[str, ...]] = (Robust.name,)

    factors: tuple[int, ...] = _FACTORS[1][1]
    faults: float = 0.2
    faded: float = 0.0

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation | str:
        if (objection := self.objection_to_folding(state)) is not None:
            return objection
        if any(isinstance(method, Extrapolation) for method in earlier):
            return 'Pass either "extrapolation" or "local-extrapolation", as each removes all of the noise.'
        factors = next(factors for most, factors in _FACTORS if state.faults <= most)
        return Extrapolation(factors, state.faults, _lost(state.faults) * state.extent / state.size)

    def objection_to_folding(self, state: CompiledState) -> str | None:
        """Why the circuit cannot be folded, with the way out, or None."""
        if (obstacle := state.variants.obstacle()) is None:
            return None
        return (
            f'mitigation="{self.name}" has to undo and repeat every gate, and the circuit has '
            f'{obstacle!r}, which cannot be undone. Prepare the state by gates, or use "auto".'
        )

    @property
    def shares(self) -> Array:
        """Each level's shots over those of the first. The fewest in all go as weight times deviation."""
        loads = abs(richardson(self.factors)) * np.sqrt(
            _STATE_VARIANCE + self.faults * np.array(self.factors)
        )
        return np.asarray(loads / loads[0])

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(
            earlier.with_gates_corrected(),
            ansatz=0.0,
            inflation=earlier.inflation * float(richardson(self.factors)[0] ** 2 * self.shares.sum()),
            stretch=earlier.stretch * float(np.average(self.factors, weights=self.shares)),
            bias=float(np.hypot(_LIKELY_BIAS * self.faults**2, self.faded)),
        )

    def most_shots(self, state_shots: int) -> int:
        return sum(variant_shots(share, state_shots) for share in self.shares[1:]) + echo_shots(state_shots)

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        added = []
        for share, factor in zip(self.shares[1:], self.factors[1:], strict=True):
            added += repeated(circuits, self.name, share, is_random=is_random, noise_factor=factor)
        return [*added, echo_of(circuits, self.name)]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        return kept_variants(plan, self.name, "factors") | kept_echo(plan)

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        factors, variants = restored_variants(calibration, read, self.name, "factors")
        require(len(factors) == 2, "there are not two amplified noise levels")
        levels = NoiseLevels.checked(factors, restored_echo(calibration, read))
        return calibration.with_method(self.name, variants, levels)

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        blocks: Sequence[NoiseLevels] = summed.learned[self.name]
        factors, faults = blocks[0].factors, Faults.of(block.echo for block in blocks if block.echo)
        sums = [summed.sums[STATE], *(summed.sums[variant_key(self.name, k)] for k in factors[1:])]
        levels = [estimates]
        for factor, amplified in zip(factors[1:], sums[1:], strict=True):
            levels.append(
                summed.earlier(replace(summed, sums={**summed.sums, STATE: amplified}, noise_factor=factor))
            )
        acceptances, scatters = map(np.array, zip(*map(_acceptance, sums), strict=True))
        tilt = acceptances * np.exp(_CENTRE * min(faults.mean, _MOST_TILTED) * np.array(factors))
        weights = _tilted(richardson(factors, summed.read_at), tilt**_TILT)
        fitted, means = weighted_sum(levels, weights.tolist()), np.array([level.means for level in levels])
        # The weights are measured too. This is how each value moves with the logarithm of each level's tilt.
        slopes = _TILT * (weights[:, None] * (means - fitted.means)).T
        fitted.deviations[:, : scatters.shape[1]] += slopes.astype(np.float32) @ scatters.astype(np.float32)
        by_faults = slopes @ factors * _CENTRE * faults.std * (faults.mean < _MOST_TILTED)
        return replace(
            fitted,
            deviations=np.concatenate([fitted.deviations, by_faults[:, None]], axis=1, dtype=np.float32),
            systematics=_systematics(means, fitted.means, factors, tilt, faults),
        )


def _acceptance(sums: Sums) -> tuple[float, Array]:
    """The part of the shots that passed their checks, and each batch's pull on its logarithm."""
    passed, shots = sums.tables[1:, :, -1]
    total = max(shots.sum(), 1)
    acceptance = max(passed.sum() / total, LEAST_SIGNAL)
    return acceptance, (passed - passed.sum() / total * shots) / (acceptance * total)


def _tilted(weights: Array, tilt: Array) -> Array:
    """The weights times the tilt, with the sum 1. A tilt that a few shots have made absurd is ignored."""
    total = weights @ tilt
    return np.asarray(weights * tilt / total if total > tilt.min() / 2 else weights)


def _lost(faults: float) -> float:
    return float(np.interp(faults, (FADING_FAULTS, _FADED_FAULTS), (0, 0.5)))


def _systematics(
    means: Array, fitted: Array, factors: Sequence[int], tilt: Array, faults: Faults
) -> Systematics:
    parabola = richardson(factors)
    plain, line = parabola @ means, richardson(factors[:2]) @ means[:2]
    _, middle, highest = min(faults.mean, _FADED_FAULTS) * np.array(factors)
    shifts = (
        _OF_TILT * (_tilted(parabola, tilt) @ means - plain),
        _OF_CURVATURE * highest * (plain - line),
        _OF_CORRECTION * middle * highest * (means[0] - fitted),
    )
    lost = np.full(len(fitted), _lost(faults.most))
    return Systematics.of_shifts(lost, dict(enumerate(shifts)))
