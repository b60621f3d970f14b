"""``"reference"``: run the same pulses where the answer is known, and correct by the error seen there.

The reference passes through every method before this one, extrapolation included, so what it shows is the
error that those leave. Subtracting that adds its noise, and takes four times the shots or more. Where the
bias to be expected is below the precision, ``mitigation="full"`` therefore gives it few shots, and uses it
only as a check: an error there that is more than noise counts as systematic error.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from ..._base.arrays import Array
from ...circuits.circuit_sets import STATE, CircuitSet, Variant
from ...circuits.gates import SettingCircuits
from ...classical.known_states import GaussianState, KnownState, StabilizerState
from ...classical.references import find_reference
from ...estimation.products import ProductEstimates
from ...statistics.systematics import Systematics
from ..calibration import ArrayReader, Calibration, require
from ..compiled_state import CompiledState
from ..method import ExecutedPlan, Mitigation, Summed
from ..residuals import Residuals
from ..variants import (
    kept_variants,
    repeated,
    restored_variants,
    sets_by_label,
    variant_key,
    variant_shots,
    weighted_sum,
)
from .extrapolation import Extrapolation, NoiseLevels, noise_factors_of
from .local_extrapolation import LocalExtrapolation
from .readout import Readout

# As a check it has this part of the state's shots, and sees errors above some fifteen standard errors.
_CHECK_SHARE = 0.1
# With post-selection, extrapolation leaves about this much of the observables' size, times the cube of the
# faults. From the exact values on which the fit was chosen; see extrapolation.py.
_LEFT_IF_SELECTED = 0.08
# Without post-selection it leaves this much.
_LEFT_IF_NOT = 0.6
# One standard deviation of bias includes this part of the correction, as the two states' errors differ.
_OF_CORRECTION = 0.4
# It also includes this part of what the reference's loss of signal would do to the states' difference.
_OF_DIFFERENCE = 0.5
# Its column of `Systematics.signed`, after the three of extrapolation.
_COLUMN = 3
# The means of a Gaussian state's pairs, plus 1, are saved in steps of this size.
_STEP = 2.0**-50


@dataclass(frozen=True, eq=False)
class _KnownValues:
    """A block's reference ``state``, and whether the error on it is subtracted or only checked."""

    state: KnownState
    corrects: bool

    @property
    def key(self) -> bytes:
        return bytes([self.corrects]) + self.state.key


@dataclass(eq=False)
class _References:
    """Finds a state's reference, for its whole circuit and for the head before its Gaussian tail."""

    state: CompiledState
    _found: dict[bool, tuple[Variant, KnownState] | None] = field(default_factory=dict)

    def find(self, is_merged: bool) -> tuple[Variant, KnownState] | None:
        """How to prepare the reference, and what state that gives; or None if there is none."""
        state = self.state
        if (given := state.reference) is not None:
            return Variant(is_merged=is_merged, values=given.values), given.state
        if is_merged not in self._found:
            part, ending = state.variants.bound(is_merged), state.program.ending if is_merged else None
            tail = None if ending is None else state.program.bind(ending.tail, state.values)
            found = None
            if not state.variants.obstacle(is_merged):
                found = find_reference(part.circuit, part.qubits, state.target.system, tail)
            self._found[is_merged] = found and (Variant(is_merged=is_merged, angles=found[0]), found[1])
        return self._found[is_merged]


@dataclass(frozen=True, eq=False)
class Reference(Mitigation):
    """Runs every setting after the reference too, at each noise level of the state.

    Attributes:
        references: Where the reference comes from.
        shares: For each noise factor, its shots as a part of the state's unamplified ones.
        corrects: Whether its error is subtracted, and not only checked.
    """

    name, code = "reference", 7
    levels, runs_variants = ("full",), True
    requires = (Readout.name,)

    references: _References | None = None
    shares: Mapping[int, float] = field(default_factory=lambda: {1: 1.0})
    corrects: bool = True

    def pays(self, state: CompiledState, earlier: Sequence[Mitigation]) -> bool:
        # As a check it sees only errors far above those of a local fit, and it takes long to find.
        return state.reference is not None or not any(isinstance(m, LocalExtrapolation) for m in earlier)

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation | str:
        if (references := _References(state)).find(False) is None:
            return (
                'mitigation="reference" found no angles at which the compiled circuit prepares a Gaussian or '
                "a stabilizer state with the same particle numbers. Pass parameter values that do as "
                'reference=, or use mitigation="full", which does without.'
            )
        fit = next((method for method in earlier if isinstance(method, Extrapolation)), None)
        if fit is None:
            return Reference(references)
        left = _LEFT_IF_SELECTED if any(method.needs_numbers for method in earlier) else _LEFT_IF_NOT
        corrects = state.reference is not None or left * state.faults**3 > state.tolerance
        shares = fit.shares * (1 if corrects else _CHECK_SHARE)
        return Reference(references, dict(zip(fit.factors, shares.tolist(), strict=True)), corrects)

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(earlier, ansatz=0.0, inflation=2 * earlier.inflation) if self.corrects else earlier

    def most_shots(self, state_shots: int) -> int:
        return sum(variant_shots(share, state_shots) for share in self.shares.values())

    def allows_merging(self, state: CompiledState, plain: SettingCircuits, merged: SettingCircuits) -> bool:
        if state.reference is not None:
            return np.array_equal(state.variants.merged(plain, state.reference.values).gates, merged.gates)
        return self.references is not None and self.references.find(True) is not None

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        assert self.references is not None
        moved, added = [], []
        for part in circuits:
            found = self.references.find(bool(part.variant and part.variant.is_merged))
            assert found is not None
            notes = {**_as_arrays(found[1]), "reference_corrects": np.array(int(self.corrects))}
            moved.append(replace(part, variant=found[0], notes=notes))
        for factor, share in self.shares.items():
            added += repeated(moved, self.name, share, is_random=is_random, noise_factor=factor)
        return added

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        notes = sets_by_label(plan, self.name)[1][0].circuits.notes
        return kept_variants(plan, self.name, "factors") | dict(notes)

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        factors, variants = restored_variants(calibration, read, self.name, "factors")
        require(
            factors == noise_factors_of(calibration), "the reference has other noise levels than the state"
        )
        known, corrects = _read_state(read), bool(read("reference_corrects", (), 2))
        require(known.width >= calibration.width, "the reference has too few qubits")
        require(corrects or len(factors) > 1, "the reference neither corrects nor checks")
        return calibration.with_method(self.name, variants, _KnownValues(known, corrects))

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        blocks: Sequence[_KnownValues] = summed.learned[self.name]
        require(len({block.corrects for block in blocks}) == 1, "the blocks of a round have other variants")
        sums = {**summed.sums, STATE: summed.sums[variant_key(self.name, 1)]}
        for owner, [levels, *_] in summed.learned.items():
            for factor in levels.factors[1:] if isinstance(levels, NoiseLevels) else ():
                sums[variant_key(owner, factor)] = sums[variant_key(self.name, factor)]
        seen = summed.earlier(replace(summed, sums=sums))
        known = summed.exact([block.state for block in blocks])
        errors = np.where(seen.counts > 0, seen.means - known, 0)
        none = Systematics.none(len(known))
        of_state, of_reference = estimates.systematics or none, seen.systematics or none
        if not blocks[0].corrects:
            return replace(estimates, systematics=of_state + Systematics.of_check(errors, seen.deviations))
        difference = weighted_sum([estimates, seen], [1, -1])
        # The identity is among the terms of an RDM, and never loses its signal.
        systematics = left_by_reference(
            estimates.means, known, errors, (summed.degrees > 0) & (seen.counts > 0)
        )
        systematics += of_state + Systematics(none.bounds, -of_reference.signed)
        return replace(difference, means=estimates.means - errors, systematics=systematics)


def left_by_reference(means: Array, known: Array, errors: Array, has_signal: Array) -> Systematics:
    """What subtracting a reference's ``errors`` on its ``known`` values may leave in the ``means``."""
    signal = known * has_signal
    loss = min(abs(errors @ signal) / (signal @ signal), 1) if signal.any() else 1
    return Systematics.of_shifts(
        _OF_DIFFERENCE * loss * abs(means - known), {_COLUMN: _OF_CORRECTION * errors}
    )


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
