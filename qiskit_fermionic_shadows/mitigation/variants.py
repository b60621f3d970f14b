"""What the methods that run the settings again, after a variant of the ansatz, have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from .._base.arrays import Array, as_words, offsets_of
from ..circuits.circuit_sets import CircuitSet, Variant
from ..data.plan import apportion
from ..estimation.products import ProductEstimates
from .calibration import ArrayReader, Calibration, Measured, as_bytes, require
from .method import ExecutedPlan

# A variant has this many shots in a round, or as many as the state if those are fewer, so that it reaches
# every setting of a small round too.
_LEAST_SHOTS = 1000
# As far as a variant's shots go, each fixed setting gets this many.
_LEAST_OF_SETTING = 4
_MOST_FACTOR = 1000


def variant_key(owner: str, factor: int) -> str:
    """The name of one variant's shots, among a calibration's companions."""
    return f"{owner} {factor}"


def variant_shots(share: float, state_shots: int) -> int:
    """The shots of a variant that is to have this part of the state's."""
    return max(ceil(share * state_shots), min(state_shots, _LEAST_SHOTS))


def repeated(
    state: Sequence[CircuitSet], owner: str, share: float, factor: int, *, is_random: bool
) -> list[CircuitSet]:
    """The state's circuits again, at a noise factor, with a part of their shots."""
    shots = np.concatenate([own.shots for own in state])
    total = variant_shots(share, int(shots.sum()))
    if is_random or total < len(shots):
        # Rounding the running total keeps each draw's chance, which the inversion of an ensemble rests on.
        shots = np.diff((offsets_of(shots) * (total / shots.sum()) + 0.5).astype(np.int64))
    else:
        shots = apportion(shots.astype(float), total, min(_LEAST_OF_SETTING, total // len(shots)))
    parts = np.split(shots, np.cumsum([len(own.shots) for own in state])[:-1])
    return [
        replace(
            own, purpose=owner, shots=part, variant=replace(own.variant or Variant(), noise_factor=factor)
        )
        for own, part in zip(state, parts, strict=True)
    ]


def sets_by_factor(plan: ExecutedPlan, owner: str) -> dict[int, list[tuple[CircuitSet, Array]]]:
    """A method's circuits for one plan, with their bits."""
    found: dict[int, list[tuple[CircuitSet, Array]]] = {}
    for own in plan.executed:
        circuits, variant = own.circuits, own.circuits.variant
        if (circuits.purpose, circuits.plan) == (owner, plan.index) and variant and not variant.is_echo:
            found.setdefault(variant.noise_factor, []).append((circuits, own.bits))
    return dict(sorted(found.items()))


def kept_variants(plan: ExecutedPlan, owner: str) -> dict[str, Array]:
    """The arrays of a method's variants: their noise factors, and their shots by the plan's settings."""
    by_factor, circuits, planned = sets_by_factor(plan, owner), plan.order.circuits, plan.measured.shots
    # Equal settings ran as one circuit, whose shots they share as they did those of the state.
    order, totals = np.argsort(circuits, kind="stable"), np.bincount(circuits, planned).astype(np.int64)
    ends = np.empty_like(planned)
    ends[order] = np.cumsum(planned[order]) - offsets_of(totals)[circuits[order]]
    shots, bits = [], []
    for sets in by_factor.values():
        ran = np.concatenate([own.shots for own, _ in sets])[circuits]
        shots.append(ends * ran // totals[circuits] - (ends - planned) * ran // totals[circuits])
        bits.append(as_words(np.concatenate([own for _, own in sets]))[plan.order.rows_for(shots[-1])])
    return {
        f"{owner}_factors": np.array(list(by_factor), dtype=np.int64),
        f"{owner}_shots": np.array(shots, dtype=np.int64),
        f"{owner}_bits": as_bytes(np.concatenate(bits), plan.measured.qubits.shape[1]),
    }


def restored_variants(
    calibration: Calibration, read: ArrayReader, owner: str
) -> tuple[tuple[int, ...], Mapping[str, Measured]]:
    """The noise factors of `kept_variants`, and the calibration's companions with those variants added."""
    factors, qubits = read(f"{owner}_factors", (None,), _MOST_FACTOR), calibration.measured.qubits
    require(np.all(np.diff(factors) > 0) and np.all(factors % 2), "noise factors are even or out of order")
    shots = read(f"{owner}_shots", (len(factors), len(qubits)), 2**40)
    bits = read.words(f"{owner}_bits", (int(shots.sum()),), calibration.width)
    parts = np.split(bits, np.cumsum(shots.sum(axis=1))[:-1])
    added = {
        variant_key(owner, factor): Measured(own, part, qubits)
        for factor, own, part in zip(factors.tolist(), shots, parts, strict=False)
    }
    return tuple(factors.tolist()), {**calibration.companions, **added}


def weighted_sum(parts: Sequence[ProductEstimates], weights: Sequence[float]) -> ProductEstimates:
    """A linear combination of the variants' estimates.

    Their deviations add column by column. Where a column is a calibration's, all variants share that noise.
    Where it is a batch's, the variants are independent, and their cross terms average to zero.
    """
    pairs = list(zip(weights, parts, strict=True))
    ceilings = np.sum([weight**2 * part.ceilings for weight, part in pairs], axis=0)
    rare = np.sum([w**2 * part.ceilings / np.maximum(part.counts, 1e-150) for w, part in pairs], axis=0)
    is_read = np.all([part.counts > 0 for part in parts], axis=0)
    deviations = np.zeros_like(parts[0].deviations)
    for weight, part in pairs:
        deviations += np.float32(weight) * part.deviations
    return ProductEstimates(
        means=np.sum([weight * part.means for weight, part in pairs], axis=0),
        deviations=deviations,
        ceilings=ceilings,
        counts=np.divide(ceilings, rare, out=np.zeros(len(rare)), where=is_read & (rare > 0)),
        biases=abs(np.sum([weight * part.biases for weight, part in pairs], axis=0)),
    )
