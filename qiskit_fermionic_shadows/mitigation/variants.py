"""What the methods that run the settings again, after a variant of the ansatz, have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from .._base.arrays import Array, as_words, offsets_of
from ..circuits.circuit_sets import CircuitSet, Executed, Variant
from ..data.plan import apportion
from ..estimation.products import ProductEstimates
from .calibration import ArrayReader, Calibration, Measured, as_bytes, require
from .method import ExecutedPlan

# A variant has this many shots in a round, or as many as the state if those are fewer, so that it reaches
# every setting of a small round too.
_LEAST_SHOTS = 1000
# As far as a variant's shots go, each fixed setting gets this many.
_LEAST_OF_SETTING = 4
# The entry of `CircuitSet.notes` that labels a variant. Without one, its noise factor is its label.
_LABEL = "label"


def variant_key(owner: str, label: int) -> str:
    """The name of one variant's shots, in `Calibration.variants` and in `Summed.sums`."""
    return f"{owner} {label}"


def variant_shots(share: float, state_shots: int, least: int = _LEAST_SHOTS) -> int:
    """The shots of a variant that is to have this part of the state's."""
    return max(ceil(share * state_shots), min(state_shots, least))


def repeated(
    state: Sequence[CircuitSet],
    owner: str,
    share: float,
    *,
    is_random: bool,
    label: int | None = None,
    least: int = _LEAST_SHOTS,
    **changes: Any,
) -> list[CircuitSet]:
    """The state's circuits again, after one variant of the ansatz.

    Args:
        state: The circuits.
        owner: The name of the method.
        share: The variant's shots, as a part of theirs.
        is_random: Whether the settings were drawn.
        label: Tells the variant from the method's others. None takes its noise factor.
        least: Its fewest shots, unless the state has fewer.
        changes: The fields of `Variant` in which it differs from the state.
    """
    shots = np.concatenate([original.shots for original in state])
    total = variant_shots(share, int(shots.sum()), least)
    if is_random or total < len(shots):
        # Rounding the running total keeps each draw's chance, which the inversion of an ensemble rests on.
        shots = np.diff((offsets_of(shots) * (total / shots.sum()) + 0.5).astype(np.int64))
    else:
        shots = apportion(shots.astype(float), total, min(_LEAST_OF_SETTING, total // len(shots)))
    parts = np.split(shots, np.cumsum([len(original.shots) for original in state])[:-1])
    notes = {} if label is None else {_LABEL: np.array(label)}
    return [
        replace(
            circuits,
            purpose=owner,
            shots=part,
            variant=replace(circuits.variant or Variant(), **changes),
            notes={**circuits.notes, **notes},
        )
        for circuits, part in zip(state, parts, strict=True)
    ]


def clifford_circuit(
    state: CircuitSet,
    owner: str,
    table: Array,
    qubits: tuple[int, ...],
    shots: int,
    notes: Mapping[str, Array],
) -> CircuitSet:
    """A Clifford table that ends in 0…0 on these qubits, which are as many as the ``state`` has."""
    return CircuitSet(
        purpose=owner,
        measurements=state.measurements.single(0).without_gates(),
        shots=np.array([shots]),
        qubits=qubits,
        notes=notes,
        variant=Variant(is_echo=True, table=table),
    )


def sets_by_label(plan: ExecutedPlan, owner: str) -> dict[int, list[Executed]]:
    """A method's variants of one plan, in the order of their labels."""
    found: dict[int, list[Executed]] = {}
    for executed in plan.executed:
        circuits, variant = executed.circuits, executed.circuits.variant
        if (circuits.purpose, circuits.plan) == (owner, plan.index) and variant and not variant.is_undone:
            found.setdefault(int(circuits.notes.get(_LABEL, variant.noise_factor)), []).append(executed)
    return dict(sorted(found.items()))


def kept_variants(plan: ExecutedPlan, owner: str, labels: str = "labels") -> dict[str, Array]:
    """The arrays of a method's variants: their ``labels``, and their shots by the plan's settings."""
    by_label, circuits, planned = sets_by_label(plan, owner), plan.order.circuits, plan.measured.shots
    # Equal settings ran as one circuit, whose shots they share as they did those of the state.
    order, totals = np.argsort(circuits, kind="stable"), np.bincount(circuits, planned).astype(np.int64)
    ends = np.empty_like(planned)
    ends[order] = np.cumsum(planned[order]) - offsets_of(totals)[circuits[order]]
    shots, bits, draws = [], [], []
    for sets in by_label.values():
        ran = np.concatenate([executed.circuits.shots for executed in sets])[circuits]
        shots.append(ends * ran // totals[circuits] - (ends - planned) * ran // totals[circuits])
        words = as_words(np.concatenate([executed.bits for executed in sets]))
        bits.append(words[plan.order.rows_for(shots[-1])])
        found = plan.order.draws_for(sets, shots[-1])
        draws.append(shots[-1] if found is None else found)
    return {
        **({} if np.array_equal(draws, shots) else {f"{owner}_draws": np.array(draws, dtype=np.int64)}),
        f"{owner}_{labels}": np.array(list(by_label), dtype=np.int64),
        f"{owner}_shots": np.array(shots, dtype=np.int64),
        f"{owner}_bits": as_bytes(np.concatenate(bits), plan.measured.qubits.shape[1]),
    }


def restored_variants(
    calibration: Calibration, read: ArrayReader, owner: str, labels: str = "labels"
) -> tuple[tuple[int, ...], dict[str, Measured]]:
    """The labels of `kept_variants`, and each variant's shots by its `variant_key`."""
    numbers, qubits = read(f"{owner}_{labels}", (None,)).tolist(), calibration.measured.qubits
    require(np.all(np.diff(numbers) > 0), f"'{owner}_{labels}' is out of order")
    shots = read(f"{owner}_shots", (len(numbers), len(qubits)), 2**40)
    bits = read.words(f"{owner}_bits", (int(shots.sum()),), calibration.width)
    parts = np.split(bits, np.cumsum(shots.sum(axis=1))[:-1])
    draws = read.optional(f"{owner}_draws", shots.shape)
    return tuple(numbers), {
        variant_key(owner, label): Measured(
            counts, part, qubits, draws=None if draws is None else draws[place]
        )
        for place, (label, counts, part) in enumerate(zip(numbers, shots, parts, strict=False))
    }


def weighted_sum(parts: Sequence[ProductEstimates], weights: Sequence[float | Array]) -> ProductEstimates:
    """A linear combination of the variants' estimates. A weight is a number, or has one for each term.

    Their deviations add column by column. Where a column is a calibration's, all variants share that noise.
    Where it is a batch's, the variants are independent, and their cross terms average to zero.
    """
    pairs = list(zip(weights, parts, strict=True))
    ceilings = np.sum([weight**2 * part.ceilings for weight, part in pairs], axis=0)
    rare = np.sum([w**2 * part.ceilings / np.maximum(part.counts, 1e-150) for w, part in pairs], axis=0)
    is_read = np.all([part.counts > 0 for part in parts], axis=0)
    deviations = np.zeros_like(parts[0].deviations)
    for weight, part in pairs:
        deviations += np.asarray(weight, dtype=np.float32)[..., None] * part.deviations
    return ProductEstimates(
        means=np.sum([weight * part.means for weight, part in pairs], axis=0),
        deviations=deviations,
        ceilings=ceilings,
        counts=np.divide(ceilings, rare, out=np.zeros(len(rare)), where=is_read & (rare > 0)),
        biases=abs(np.sum([weight * part.biases for weight, part in pairs], axis=0)),
    )
