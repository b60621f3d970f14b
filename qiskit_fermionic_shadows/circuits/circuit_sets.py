"""The circuits of a round, in sets that say what they are for, and their outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._base.arrays import Array, offsets_of, runs, unique_rows
from ..algebra.encoding import Encoding
from ..data.plan import Plan
from ..data.settings import Settings
from .compile import compile_settings
from .gates import FSWAP, SettingCircuits
from .variants.insertions import FaultModel, Stratum

#: The purpose of the circuits that measure the state itself. All others are a mitigation method's.
STATE = "state"
# Settings are compiled in sets whose gate tables have about this many slots, which bounds the memory.
_GATE_SLOTS = 2**23
# Rounds and states come back to the same settings, so this many compiled sets are cached.
_KEPT_SETS = 32
# A set with more slots than this is not cached, which bounds the cache's memory.
_KEPT_SLOTS = 2**19


@dataclass(frozen=True, eq=False, kw_only=True)
class Variant:
    """A form of the compiled ansatz.

    Attributes:
        noise_factor: How many times each pulse of the ansatz and of the measurement runs. It is odd.
        is_merged: Whether the ansatz's Gaussian tail is merged into the measurement.
        is_echo: Whether the ansatz and the measurement's gates are undone again before the qubits are read.
            An ansatz that no gates can undo is left out.
        is_mirror: Whether the one measurement is first undone, and the ansatz is folded to the identity.
            It is left out likewise.
        values: Parameter values in place of the state's, or None.
        angles: Other angles for the compiled gates, for ``variants.steps.retuned``.
        faults: What is known of the circuits' faults, if some are to be inserted.
        stratum: Which of those are inserted.
        table: A Clifford table that runs in place of the ansatz, as `variants.pulses.as_table` makes them.
    """

    noise_factor: int = 1
    is_merged: bool = False
    is_echo: bool = False
    is_mirror: bool = False
    values: Array | None = None
    angles: Array | None = None
    faults: FaultModel | None = None
    stratum: Stratum | None = None
    table: Array | None = None

    @property
    def is_undone(self) -> bool:
        """Whether it leaves every qubit 0, if there is no noise."""
        return self.is_echo or self.is_mirror


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitSet:
    """Circuits that are run for one purpose.

    Attributes:
        purpose: `STATE`, or the name of the mitigation method that added them.
        measurements: Their gates, and how their outcomes are decoded.
        shots: The shots of each.
        plan: Which of the round's plans they serve.
        settings: For each circuit, the place of its setting in that plan. Empty if they serve all alike.
        qubits: The device's qubits to run on, or None for those on which the ansatz ends.
        noise_factor: How many times each of their pulses runs, if they follow no variant. It is odd.
        notes: What their method has to remember of them.
        variant: What they follow. None is the ansatz for the state's circuits, and 0…0 for any others.
        checked: For each of the state's circuits, the measured bits whose parity post-selection checks. Only
            `Mitigation.variants` is told.
    """

    purpose: str
    measurements: SettingCircuits
    shots: Array
    plan: int = 0
    settings: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    qubits: tuple[int, ...] | None = None
    noise_factor: int = 1
    notes: Mapping[str, Array] = field(default_factory=dict)
    variant: Variant | None = None
    checked: Array | None = None


@dataclass(frozen=True, eq=False)
class Executed:
    """A set of circuits that has run.

    ``bits`` has a row of packed bytes for each shot, circuit after circuit, as the device measured them. Bit
    j of circuit m came from the device's qubit ``qubits[m, j]``. ``draws`` are those of the `Outcome`.
    """

    circuits: CircuitSet
    bits: Array
    qubits: Array
    draws: Array | None = None


def count_two_qubit_gates(measurements: SettingCircuits) -> Array:
    """How many two-qubit gates of a device each circuit takes, before routing."""
    gates = measurements.gates
    total = offsets_of((gates[:, 1] != gates[:, 2]).astype(np.int64) + (gates[:, 0] == FSWAP))
    return np.diff(total[measurements.offsets])


def state_circuits(plan: Plan, index: int, encoding: Encoding) -> Iterator[CircuitSet]:
    """The circuits of a round's ``index``-th plan. Equal settings run as one circuit."""
    first, inverse = unique_rows(plan.settings.table)
    shots = np.bincount(inverse, weights=plan.shots).astype(np.int64)
    step = max(1, _GATE_SLOTS // (4 * encoding.num_modes**2))
    for start in range(0, len(first), step):
        settings = first[start : start + step]
        yield CircuitSet(
            purpose=STATE,
            measurements=_compiled(plan.settings[settings], encoding),
            shots=shots[start : start + step],
            plan=index,
            settings=settings,
        )


def _compiled(settings: Settings, encoding: Encoding) -> SettingCircuits:
    if 4 * encoding.num_modes**2 * len(settings) > _KEPT_SLOTS:
        return compile_settings(settings, encoding)
    table = settings.table
    return _kept(type(settings), table.tobytes(), table.dtype, table.shape, encoding)


@lru_cache(maxsize=_KEPT_SETS)
def _kept(
    kind: type[Settings], table: bytes, dtype: np.dtype[Any], shape: tuple[int, ...], encoding: Encoding
) -> SettingCircuits:
    return compile_settings(kind(np.frombuffer(table, dtype).reshape(shape).copy()), encoding)


class PlanOrder:
    """Puts what a plan's circuits gave back in the order of its settings.

    Circuit c ran the plan's setting ``settings[c]``. Setting m was run by circuit ``circuits[m]``.
    """

    def __init__(self, plan: Plan, settings: Array):
        kinds = unique_rows(plan.settings.table)[1]
        self.circuits: Array = np.argsort(kinds[settings])[kinds]
        self._plan = plan

    @cached_property
    def rows(self) -> Array:
        """Where each of the plan's shots is among those of the circuits."""
        return self.rows_for(self._plan.shots)

    def draws_for(self, sets: Sequence[Executed], shots: Array) -> Array | None:
        """The draws among each setting's ``shots``, which these sets ran; or None if each shot is its own."""
        ran = np.concatenate([part.circuits.shots for part in sets])
        draws = np.concatenate([part.circuits.shots if part.draws is None else part.draws for part in sets])
        if np.array_equal(draws, ran):
            return None
        return np.asarray(-(-draws[self.circuits] * shots // np.maximum(ran[self.circuits], 1)))

    def rows_for(self, shots: Array) -> Array:
        """The same, if the plan's settings had these shots."""
        # The draws keep their order, which is what makes batches of them independent.
        starts = np.empty(len(shots), dtype=np.int64)
        order = np.argsort(self.circuits, kind="stable")
        starts[order] = offsets_of(shots[order])[:-1]
        return runs(starts, shots)
