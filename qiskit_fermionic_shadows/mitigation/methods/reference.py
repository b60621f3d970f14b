"""``"reference"``: run the same pulses where the answer is known, and correct by the error seen there.

The reference passes through every method before this one, extrapolation included, so what it shows is the
error that those leave. Subtracting that adds its noise, and takes four times the shots or more. Where the
bias to be expected is below the precision, ``mitigation="full"`` therefore gives it few shots, and uses it
only as a check: an error there that is more than noise counts as systematic error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from ..._base.arrays import Array
from ...circuits.circuit_sets import STATE, CircuitSet
from ...circuits.variants.known_states import GaussianState, KnownState, StabilizerState
from ...estimation.products import ProductEstimates
from ...statistics.remainder import Remainder
from ..calibration import ArrayReader, Calibration, require
from ..method import ExecutedPlan, Mitigation, Summed
from ..stage import Stage
from ..variants import (
    kept_variants,
    repeated,
    restored_variants,
    sets_by_factor,
    variant_key,
    variant_shots,
    weighted_sum,
)
from .extrapolation import Extrapolation
from .readout import Readout

# As a check it has this part of the state's shots, and sees errors above some fifteen standard errors.
_CHECK_SHARE = 0.1
# Extrapolation leaves about this much of the observables' size, times the cube of the faults: with
# post-selection, and without. From the exact values on which the fit was chosen; see extrapolation.py.
_LEFT_IF_SELECTED, _LEFT_IF_NOT = 0.08, 0.6
# One standard deviation of bias is this part of the correction, and this part of what the reference's loss of
# signal would do to the difference between the two states.
_OF_CORRECTION, _OF_DIFFERENCE = 0.4, 0.5
_OWN_COLUMN = 3
# The means of a Gaussian state's pairs, plus 1, are saved in steps of this size.
_STEP = 2.0**-50


@dataclass(frozen=True, eq=False)
class Reference(Mitigation):
    """Runs every setting after the reference too, at each noise level of the state.

    Attributes:
        stage: Where the reference comes from.
        levels: Each noise factor, and its shots as a part of the state's own.
        corrects: Whether its error is subtracted, and not only checked.
    """

    name, code = "reference", 7
    is_automatic, measures_bias = False, True
    requires = (Readout.name,)

    stage: Stage | None = None
    levels: tuple[tuple[float, int], ...] = ((1.0, 1),)
    corrects: bool = True

    def on_stage(self, stage: Stage, earlier: Sequence[Mitigation]) -> Mitigation | str:
        if stage.reference(False) is None:
            return (
                'mitigation="reference" found no angles at which the compiled circuit prepares a Gaussian or '
                "a stabilizer state with the declared particle numbers. Pass parameter values that do as "
                'reference=, or use mitigation="full", which does without.'
            )
        fit = next((own for own in earlier if isinstance(own, Extrapolation)), None)
        if fit is None:
            return Reference(stage)
        left = _LEFT_IF_SELECTED if any(own.needs_numbers for own in earlier) else _LEFT_IF_NOT
        corrects = stage.is_reference_given or left * stage.faults**3 > stage.tolerance
        shares = fit.shares * (1 if corrects else _CHECK_SHARE)
        return Reference(stage, tuple(zip(shares.tolist(), fit.factors, strict=True)), corrects)

    @property
    def inflation(self) -> float:
        return 2.0 if self.corrects else 1.0

    def most_shots(self, state_shots: int) -> int:
        return sum(variant_shots(share, state_shots) for share, _ in self.levels)

    def variants(self, state: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        assert self.stage is not None
        moved = []
        for own in state:
            found = self.stage.reference(bool(own.variant and own.variant.is_merged))
            assert found is not None
            notes = {**_as_arrays(found[1]), "reference_corrects": np.array(int(self.corrects))}
            moved.append(replace(own, variant=found[0], notes=notes))
        return [
            own for level in self.levels for own in repeated(moved, self.name, *level, is_random=is_random)
        ]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        circuits, _ = sets_by_factor(plan, self.name)[1][0]
        return kept_variants(plan, self.name) | dict(circuits.notes)

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        factors, companions = restored_variants(calibration, read, self.name)
        require(factors == calibration.factors, "the reference has other noise levels than the state")
        known, corrects = _read_state(read), bool(read("reference_corrects", (), 2))
        require(known.width >= calibration.width, "the reference has too few qubits")
        require(corrects or len(factors) > 1, "the reference neither corrects nor checks")
        return replace(calibration, companions=companions, known=known, is_known_subtracted=corrects)

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        sums = {**summed.sums, STATE: summed.sums[variant_key(self.name, 1)]}
        for factor in summed.factors[1:]:
            sums[variant_key(Extrapolation.name, factor)] = sums[variant_key(self.name, factor)]
        seen, known = summed.earlier(replace(summed, sums=sums)), summed.known()
        errors = np.where(seen.counts > 0, seen.means - known, 0)
        none = Remainder.none(len(known))
        own, its = estimates.remainder or none, seen.remainder or none
        if not summed.is_known_subtracted:
            return replace(estimates, remainder=own + Remainder.of_check(errors, seen.deviations))
        difference = weighted_sum([estimates, seen], [1, -1])
        # The identity is among the terms of an RDM, and never loses its signal.
        signal = known * (summed.degrees > 0) * (seen.counts > 0)
        loss = min(abs(errors @ signal) / (signal @ signal), 1) if signal.any() else 1
        unlike = _OF_DIFFERENCE * loss * abs(estimates.means - known)
        remainder = Remainder.of_shifts(unlike, {_OWN_COLUMN: _OF_CORRECTION * errors})
        remainder += own + Remainder(none.bounds, -its.signed)
        return replace(difference, means=estimates.means - errors, remainder=remainder)


def _as_arrays(state: KnownState) -> dict[str, Array]:
    if isinstance(state, GaussianState):
        return {"reference_pairs": np.rint((np.clip(state.pairs, -1, 1) + 1) / _STEP).astype(np.int64)}
    assert isinstance(state, StabilizerState)
    return {"reference_tableau": state.clifford.tableau.astype(np.uint8)}


def _read_state(read: ArrayReader) -> KnownState:
    if "reference_pairs" in read.arrays:
        pairs = read("reference_pairs", (None, None), int(2 / _STEP) + 1) * _STEP - 1
        require(pairs.shape == (len(pairs) // 2 * 2,) * 2, "'reference_pairs' is no matrix of Majoranas")
        return GaussianState(pairs)
    try:
        return StabilizerState(Clifford(read("reference_tableau", (None, None), 2).astype(bool)))
    except QiskitError:
        require(False, "'reference_tableau' is that of no Clifford circuit")
        raise
