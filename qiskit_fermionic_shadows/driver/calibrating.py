"""The calibration that goes with one state's round: its circuits, and what is kept of their outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.arrays import Array, as_words, offsets_of, unpack
from ..algebra.system import System
from ..estimation.declarations import contradiction
from ..execution.executor import Outcome, Program, Task
from ..measurement.plan import Samples
from ..mitigation.calibration import SHOTS, Calibration, Measured
from ..mitigation.checks import Checks, find_checks
from ..mitigation.circuits import basis_states, known_states, mirrors, two_qubit_gates
from ..mitigation.health import warn_of_mirror, warn_of_readout
from ..mitigation.methods import DECLARED, PARITY, PARTICLE_NUMBER, READOUT, ROBUST, Methods
from .distinct import DistinctSettings

# Calibration shots, as parts of the shots that they serve. Mirror circuits are near eigenstates, so few do.
_READOUT_SHARE = 0.2
_MIRROR_SHARE = 0.2
# With fewer mirror shots in a round, one error among them would pass for the loss of the whole signal.
_LEAST_MIRROR_SHOTS = 100
# The fewest shots of each of the two readout circuits.
_LEAST_READOUT_SHOTS = 128
# This part of them is held back for qubits that routing brings in, so that a cap on the shots always holds.
_HELD_BACK = 0.25


def readout_shots(methods: Methods, shots: float) -> int:
    """The shots of each of the two readout circuits, in a round of this size."""
    return max(_LEAST_READOUT_SHOTS, int(_READOUT_SHARE * shots / 2)) if READOUT in methods else 0


def with_calibration(methods: Methods, shots: int) -> int:
    """The most shots that a round of this size takes, calibration included."""
    mirrored = max(_LEAST_MIRROR_SHOTS, int(_MIRROR_SHARE * shots)) if ROBUST in methods else 0
    return shots + 2 * readout_shots(methods, shots) + mirrored


def without_calibration(methods: Methods, total: int) -> int:
    """The size of the largest round that takes at most ``total`` shots, calibration included."""
    low, high = 0, max(total, 0)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if with_calibration(methods, middle) <= total else (low, middle - 1)
    return low


@dataclass(eq=False)
class Observed:
    """What the device did with the distinct settings of one plan, a chunk of them at a time."""

    measurements: list[tuple[Array, Array, Array]] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    #: For every setting: the mirror's shots, and the bits that it prepares.
    planned: list[tuple[Array, Array]] = field(default_factory=list)
    mirrored: list[Outcome] = field(default_factory=list)

    def learn_mirror(self, task: Task, outcome: Outcome) -> None:
        """Take in the outcome of a task of `Calibrator.mirror_tasks`."""
        self.mirrored.append(outcome)


@dataclass(eq=False)
class Calibrator:
    """Plans and gathers the calibration of one state's round, whose plans have ``shots`` in all."""

    program: Program
    system: System
    methods: Methods
    shots: int
    _served: int = 0
    _spent: int = 0
    _waiting: list[tuple[Task, Observed, Array]] = field(default_factory=list)
    _mirrors: list[tuple[Task, Observed]] = field(default_factory=list)
    _counts: dict[int, Array] = field(default_factory=dict)

    def note(self, task: Task, observed: Observed) -> None:
        """Take note of a task that measures the state, and plan its mirrors."""
        gates = two_qubit_gates(task.measurements)
        observed.measurements.append((task.measurements.masks, task.measurements.flips, gates))
        if ROBUST in self.methods:
            self._waiting.append((task, observed, task.shots * (gates > 0)))
            # A round's gates are not kept longer than it takes to know that the usual share will do.
            if _MIRROR_SHARE * self._gated_shots >= _LEAST_MIRROR_SHOTS:
                self._plan_mirrors(_MIRROR_SHARE)

    def mirror_tasks(self) -> list[tuple[Task, Observed]]:
        """The mirror circuits of the noted settings that have two-qubit gates."""
        self._plan_mirrors(_LEAST_MIRROR_SHOTS / max(self._gated_shots, 1))
        return self._mirrors

    @property
    def _gated_shots(self) -> int:
        return self._served + sum(int(gated.sum()) for _, _, gated in self._waiting)

    def _plan_mirrors(self, share: float) -> None:
        for task, observed, gated in self._waiting:
            # Rounding the running total gives their share even to settings of one shot.
            served = self._served + offsets_of(gated)
            shots = np.diff((share * served).astype(np.int64))
            self._served, self._spent = int(served[-1]), self._spent + int(shots.sum())
            prepared, chosen = known_states(task.measurements, self.system), np.flatnonzero(shots)
            observed.planned.append((shots, prepared))
            if len(chosen):
                circuits = mirrors(task.measurements, chosen, prepared[chosen])
                self._mirrors.append((Task(self.program, None, circuits, shots[chosen]), observed))
        self._waiting.clear()

    def readout_tasks(self) -> list[Task]:
        """The readout circuits, on the qubits where the ansatz ends."""
        return [self._readout_task(None, self._first_shots)] if READOUT in self.methods else []

    def further_tasks(self, observed: Sequence[Observed]) -> list[Task]:
        """Readout circuits for the qubits that routing brought in, which have no calibration yet."""
        if READOUT not in self.methods:
            return []
        known, sets = set(self._counts), []
        for outcome in (outcome for own in observed for outcome in own.outcomes + own.mirrored):
            while (news := np.isin(outcome.qubits, list(known), invert=True).sum(axis=1)).any():
                sets.append(tuple(outcome.qubits[news.argmax()].tolist()))
                known.update(sets[-1])
        left = readout_shots(self.methods, self.shots) - self._first_shots
        return [self._readout_task(qubits, max(1, left // len(sets))) for qubits in sets]

    @property
    def _first_shots(self) -> int:
        return int((1 - _HELD_BACK) * readout_shots(self.methods, self.shots))

    def _readout_task(self, qubits: tuple[int, ...] | None, shots: int) -> Task:
        self._spent += 2 * shots
        return Task(
            self.program, None, basis_states(self.system.encoding.num_qubits), np.full(2, shots), qubits
        )

    def learn_readout(self, task: Task, outcome: Outcome) -> None:
        """Take in the outcome of a task of `readout_tasks`."""
        halves = unpack(outcome.bits, outcome.qubits.shape[1]).reshape(2, task.shots[0], -1)
        for prepared, (bits, qubits) in enumerate(zip(halves, outcome.qubits, strict=True)):
            for qubit, ones in zip(qubits.tolist(), bits.sum(axis=0).tolist(), strict=True):
                self._counts.setdefault(qubit, np.zeros((2, 2), np.int64))[prepared] += len(bits) - ones, ones

    def attach(
        self, samples: Sequence[Samples], runs: Sequence[tuple[DistinctSettings, Observed]]
    ) -> list[Samples]:
        """The round's samples with their calibration. The first block is billed for all of it."""
        methods = self.methods
        if contradiction(self.system, samples):
            # Post-selection would keep only the noise. The engine warns of the declaration.
            methods = tuple(name for name in methods if name not in DECLARED)
        qubits = np.array(sorted(self._counts), dtype=np.int64)
        counts = np.array([self._counts[qubit] for qubit in qubits]).reshape(-1, 2, 2)
        warn_of_readout(qubits, counts)
        blocks = []
        for index, (block, (distinct, observed)) in enumerate(zip(samples, runs, strict=True)):
            shots = 0 if index else self._spent
            masks, flips, gates = (
                np.concatenate(parts)[distinct.inverse] for parts in zip(*observed.measurements, strict=True)
            )
            bits, places = (np.concatenate(parts) for parts in _fields(observed.outcomes))
            calibration = Calibration(
                methods,
                shots,
                Measured(block.shots, as_words(bits)[distinct.rows], places[distinct.inverse]),
                masks,
                flips,
                gates,
                self._checks(block, masks, flips, methods),
                qubits,
                counts,
                _mirror(observed, distinct, places) if ROBUST in methods else None,
            )
            warn_of_mirror(calibration.mirror)
            arrays = calibration.arrays() if methods else {SHOTS: np.array(shots, dtype=np.int64)}
            blocks.append(replace(block, calibration=arrays))
        return blocks

    def _checks(self, block: Samples, masks: Array, flips: Array, methods: Methods) -> Checks:
        if PARITY in methods or PARTICLE_NUMBER in methods:
            chosen = (PARITY in methods, PARTICLE_NUMBER in methods, READOUT in methods)
            return find_checks(block.settings, masks, flips, self.system, *chosen)
        none = np.zeros(0, dtype=np.int64)
        return Checks(none, none, none, masks[:0, 0], none)


def _fields(outcomes: Sequence[Outcome]) -> tuple[list[Array], list[Array]]:
    return [outcome.bits for outcome in outcomes], [outcome.qubits for outcome in outcomes]


def _mirror(observed: Observed, distinct: DistinctSettings, places: Array) -> Measured:
    """The mirror shots, each setting's given to its first copy in the plan."""
    shots, prepared = (np.concatenate(parts) for parts in zip(*observed.planned, strict=True))
    bits, qubits = _fields(observed.mirrored)
    places = places.copy()
    places[shots > 0] = np.concatenate([places[:0], *qubits])
    own = np.zeros(len(distinct.inverse), dtype=np.int64)
    own[distinct.first] = shots
    words = np.concatenate([prepared[:0], *map(as_words, bits)])
    return Measured(own, words[distinct.rows_for(own)], places[distinct.inverse], prepared[distinct.inverse])
