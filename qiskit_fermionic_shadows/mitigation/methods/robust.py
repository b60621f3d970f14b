"""``"robust"``: learn from mirror circuits how much the measurement's gates damp each term, and undo that.

A mirror circuit undoes and redoes a measurement's gates, so that its outcome is known. That is exact for one
setting with Pauli errors. An over-rotation can cancel between the two halves, unless the gates are twirled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, offsets_of, runs, scrambled, unpack
from ...algebra.system import System
from ...circuits.circuit_sets import STATE, CircuitSet, count_two_qubit_gates
from ...circuits.gates import CX, CZ, FSWAP, RXX, RZ, SDG, H, S, SettingCircuits, X
from ...circuits.programs import Task
from ...data.plan import Plan
from ...data.settings import Matchings, OrbitalRotations, PauliBases
from ...estimation.products import ProductEstimates
from ..calibration import ArrayReader, Calibration
from ..corrections import LEAST_SIGNAL, divided
from ..method import ExecutedPlan, Mitigation, PlanOutline, Summed
from ..mirrors import PREPARED, kept_mirrors, measured_mirrors, restored_mirrors
from ..residuals import Residuals
from ..sums import Sums
from .readout import Readout, warn_of_lost_signal

# Mirror shots, as a part of those that they serve. Their outcomes are nearly certain, so few do.
_SHARE = 0.2
# With fewer in a round, one error among them would pass for the loss of the whole signal:
# test_a_small_round_is_not_thrown_off_by_one_error_in_its_mirrors.
_LEAST_SHOTS = 100
# A term's loss is drawn towards that of its degree, as if by this many shots, so that one error cannot decide
# it. tests/mitigation/test_error_bars.py checks the errors that result.
_SHARED_SHOTS = 30
# A qubit that mirror circuits flip this often keeps less than half of its signal through one measurement.
_MOST_FLIPPED = 0.4
# It is warned of beyond three standard errors of a rate, each of which is at most 0.5 / √shots.
_WARNING_MARGIN = 1.5
# The part of the gates' bias that it leaves, on short circuits of 8 qubits.
_BIAS_LEFT = 0.25


class Robust(Mitigation):
    """Runs a mirror circuit beside each setting that has two-qubit gates."""

    name, code = "robust", 3
    # A mirror circuit has the gates twice but the readout once, so the two have to be told apart.
    requires = (Readout.name,)

    def objection_to_plan(self, outline: PlanOutline, system: System) -> str | None:
        if not any(isinstance(settings, OrbitalRotations) for settings in outline.lineup):
            return None
        return (
            'mitigation="robust" needs Clifford settings, whose noise only damps each term, and this scheme '
            'rotates orbitals by any angle. Use mitigation="auto", or scheme="auto".'
        )

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(earlier.with_gates_corrected(), clifford_gates=_BIAS_LEFT)

    def most_shots(self, state_shots: int) -> int:
        return max(_LEAST_SHOTS, int(_SHARE * state_shots))

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        gated = [
            plan.shots[~settings.is_diagonal()]
            if isinstance(settings := plan.settings, Matchings)
            else plan.shots
            for plan in plans
            if not isinstance(plan.settings, OrbitalRotations | PauliBases)
        ]
        return int(_SHARE * sum(shots.sum() for shots in gated))

    def adapted(self, task: Task) -> Task:
        # A mirror measures the noise of exactly these gates.
        return replace(task, keeps_gates=True)

    def circuits(self, circuits: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        # Noise does more to a rotation than damp each term. "auto" takes one only where it needs no mirror.
        state = [part for part in circuits if part.measurements.is_clifford]
        gated = [part.shots * (count_two_qubit_gates(part.measurements) > 0) for part in state]
        share = max(_SHARE, _LEAST_SHOTS / max(sum(int(shots.sum()) for shots in gated), 1))
        added, served = [], 0
        for part, shots in zip(state, gated, strict=True):
            # Rounding the running total gives their share even to settings of one shot.
            totals = served + offsets_of(shots)
            shots, served = np.diff((share * totals).astype(np.int64)), int(totals[-1])
            if len(chosen := np.flatnonzero(shots)):
                prepared = _mirror_outcomes(part.measurements, system)[chosen]
                added.append(
                    CircuitSet(
                        purpose=self.name,
                        measurements=mirrors(part.measurements, chosen, prepared),
                        shots=shots[chosen],
                        plan=part.plan,
                        settings=part.settings[chosen],
                        notes={PREPARED: prepared},
                    )
                )
        return added

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        mirror = measured_mirrors(plan, self.name)
        assert mirror.prepared is not None
        if len(mirror.bits):
            wrong = mirror.bits ^ np.repeat(mirror.prepared, mirror.shots, axis=0)
            flipped = unpack(wrong, mirror.qubits.shape[1])
            lost = flipped.mean(axis=0) > _MOST_FLIPPED + _WARNING_MARGIN / np.sqrt(len(flipped))
            warn_of_lost_signal("The measurement", mirror.qubits[mirror.shots.argmax()][lost])
        return kept_mirrors(mirror, "mirror")

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        return calibration.with_method(self.name, {self.name: restored_mirrors(calibration, read, "mirror")})

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        return _undamped(
            estimates, summed.sums[STATE], summed.sums[self.name], summed.degrees, summed.noise_factor
        )


def _mirror_outcomes(measurements: SettingCircuits, system: System) -> Array:
    """The packed bits for each circuit's mirror to prepare.

    They vary from circuit to circuit, which averages out the difference between 0 and 1. They are not drawn
    at random: the luck of one draw for many shots would be noise that no error bar sees. Where a setting's
    bits are occupations, they have the known numbers, so that checks act on a mirror as on the state.
    """
    codes = measurements.gates.astype(np.uint64) @ np.array([1 << 32, 1 << 16, 1], dtype=np.uint64)
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(scrambled(codes))])
    keys = scrambled(
        np.diff(totals[measurements.offsets])[:, None] + np.arange(system.num_modes, dtype=np.uint64)
    )
    bits = (keys >> 63).astype(np.uint8)
    for members, count in system.species:
        bits[:, members] = np.argsort(keys[:, members], axis=1) < count
    prepared: Array = np.bitwise_xor.reduce(
        measurements.masks * (bits ^ measurements.flips)[:, :, None], axis=1
    )
    return prepared


def mirrors(measurements: SettingCircuits, chosen: Array, prepared: Array) -> SettingCircuits:
    """For each chosen circuit U: prepare the packed bits ``prepared``, and apply U† and then U.

    Without noise the prepared bits come back. With it, every string of Z has met each gate's error twice.
    """
    lengths = np.diff(measurements.offsets)[chosen]
    forward = runs(measurements.offsets[chosen], lengths)
    owners = np.repeat(np.arange(len(chosen)), lengths)
    gates, angles = measurements.gates[forward], measurements.angles[forward]
    if not np.isin(gates[:, 0], (H, S, SDG, X, RZ, CX, CZ, RXX, FSWAP)).all():
        raise RuntimeError("A measurement circuit has a gate with no known inverse. Please report this.")
    # Z RXX(θ) Z = RXX(−θ), with Z = S S on the first qubit.
    source = np.repeat(np.arange(len(gates)), np.where(gates[:, 0] == RXX, 5, 1))[::-1]
    inverse = gates[source]
    inverse[:, 0] = np.select([inverse[:, 0] == S, inverse[:, 0] == SDG], [SDG, S], inverse[:, 0])
    turns = np.flatnonzero(inverse[:, 0] == RXX).reshape(-1, 5)[:, [0, 1, 3, 4]].ravel()
    inverse[turns, 0], inverse[turns, 2] = S, inverse[turns, 1]
    flipped, qubits = np.nonzero(unpack(prepared, measurements.num_qubits))
    flips = np.column_stack([np.full_like(qubits, X), qubits, qubits]).astype(gates.dtype)
    circuit = np.concatenate([flipped, owners[source], owners])
    order = np.argsort(circuit, kind="stable")
    return SettingCircuits(
        measurements.num_qubits,
        np.concatenate([flips, inverse, gates])[order],
        np.concatenate([np.zeros(len(flips)), -angles[source], angles])[order],
        offsets_of(np.bincount(circuit, minlength=len(chosen))),
        measurements.masks[chosen],
        measurements.flips[chosen],
    )


def _undamped(
    estimates: ProductEstimates, sums: Sums, mirror: Sums, degrees: Array, folds: int
) -> ProductEstimates:
    """Divide each mean by the root of what its mirror circuits let through, once for each of the ``folds``.

    The loss is learned for each two-qubit gate, so that a term with few mirror shots can borrow from others.
    """
    losses, exposures, hits = mirror.tables[:, :, :-1]
    loss, exposure = losses.sum(axis=0), exposures.sum(axis=0)
    if not hits.any():
        return estimates
    prior = _SHARED_SHOTS * mirror.totals[1, -1] / mirror.tables[2, :, -1].sum()
    count = sums.tables[2].sum(axis=0)
    gates = np.where(count > 0, sums.totals[1] / np.maximum(count, 1), sums.totals[1, -1] / count[-1])[:-1]
    by_loss, by_exposure = mirror.pulls(0)[:-1], mirror.pulls(1)[:-1]

    def changes(terms: Array, rate: Array | float) -> Array:
        column = np.reshape(rate, (-1, 1))
        sampled = losses[:, terms].T - column * exposures[:, terms].T
        return np.concatenate([by_loss[terms] - column * by_exposure[terms], sampled], axis=1)

    factors = np.ones(len(degrees))
    pulls = np.zeros((len(degrees), by_loss.shape[1] + len(losses)), dtype=np.float32)
    for degree in np.unique(degrees):
        terms = np.flatnonzero(degrees == degree)
        pool = max(exposure[terms].sum(), 0) + prior / _SHARED_SHOTS
        common = loss[terms].sum() / pool
        total_exposure = np.maximum(exposure[terms], 0) + prior
        rates = (loss[terms] + prior * common) / total_exposure
        change = changes(terms, rates) + prior * changes(terms, common).sum(axis=0) / pool
        through = np.maximum(1 - rates * gates[terms], LEAST_SIGNAL)
        factors[terms] = np.sqrt(np.maximum(through**folds, LEAST_SIGNAL))
        pulls[terms] = (
            folds * change * (estimates.means[terms] * gates[terms] / (2 * through * total_exposure))[:, None]
        )
    # The same readout calibration corrected the samples and the mirrors, so those columns are shared.
    deviations = np.concatenate([estimates.deviations, pulls[:, by_loss.shape[1] :]], axis=1)
    width = estimates.deviations.shape[1]
    deviations[:, width - by_loss.shape[1] : width] += pulls[:, : by_loss.shape[1]]
    return divided(replace(estimates, deviations=deviations), factors)
