"""``"readout"``: measure how often each qubit is misread, and undo that.

The sums in ``sums.py`` apply the inverse of each qubit's assignment matrix, and of the flips of pairs of
neighbours, shot by shot.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from ..._base.arrays import Array, offsets_of, pack, unpack
from ..._base.warning_kinds import AccuracyWarning
from ...algebra.system import System
from ...circuits.circuit_sets import STATE, CircuitSet, Executed
from ...circuits.gates import SettingCircuits, X
from ...circuits.variants.folding import obstacle_to_folding
from ...circuits.variants.twirls import pad_of
from ...data.plan import Plan
from ..calibration import ArrayReader, Calibration, require
from ..compiled_state import CompiledState
from ..method import ExecutedPlan, Mitigation
from ..readout_errors import MOST_MISREAD, REPEATS, ReadoutErrors, are_correlated
from ..residuals import Residuals
from ..verification import can_be_expanded
from .twirling import Twirling

# Calibration shots, as a part of those that they serve. Its outcomes are nearly certain, so few do.
_SHARE = 0.2
# The fewest shots of each of the two circuits, with which an error rate of 2% is seen about twice.
_LEAST_SHOTS = 128
# This part of them is held back for qubits that routing brings in, so that a cap on the shots always holds.
_HELD_BACK = 0.25
# The calibration's noise enters a value through the mean effect of a misread bit, and the shot noise
# through its root mean square. The ratio of their squares is 1 on a determinant, and less on any other state.
_SYSTEMATIC_PART = 0.7
# The part of an untwirled calibration that repeats the X gate. Its noise counts 1 / (`REPEATS` − 1) as much.
_REPEATED_PART = 1 / 16


@dataclass(frozen=True)
class Readout(Mitigation):
    """Prepares 0…0 on the measured qubits and, unless their measurement ``is_twirled``, 1…1.

    That takes X gates, whose own error shows where they run many times, if the device ``can_repeat`` them.
    """

    name, code = "readout", 0

    is_twirled: bool = False
    can_repeat: bool = False

    def beside(self, methods: Sequence[Mitigation], state: CompiledState) -> Readout:
        gates, qubits = state.compiler.device.gates, state.program.qubits
        if any(isinstance(method, Twirling) for method in methods) and pad_of(gates, qubits):
            return Readout(is_twirled=True)
        flip = state.compiler.rotation([(X, 0, 0, 0.0)], qubits)
        circuit = flip.circuit(QuantumCircuit(1 + max(q for _, at in flip.steps for q in at)).qubits)
        return Readout(can_repeat=obstacle_to_folding(circuit, gates) is None)

    def residuals(self, earlier: Residuals) -> Residuals:
        each = (1 - _HELD_BACK) * _SHARE / (1 if self.is_twirled else 2)
        return replace(earlier, readout=0.0, calibration_variance=_SYSTEMATIC_PART / each)

    def most_shots(self, state_shots: int) -> int:
        return 2 * _shots_of_each(state_shots)

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        return int((1 - _HELD_BACK) * super().likely_shots(plans))

    def circuits(self, circuits: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        shots = _shots_of_each(sum(int(part.shots.sum()) for part in circuits))
        return self._sets(system, int((1 - _HELD_BACK) * shots))

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        # Routing may take modes to further qubits.
        own = [ran for ran in executed if ran.circuits.purpose == self.name]
        known = {q for ran in own for q in ran.qubits.ravel().tolist()}
        # An echo ends on the qubits on which it began.
        executed = [ran for ran in executed if not (ran.circuits.variant and ran.circuits.variant.is_echo)]
        sets = []
        for ran in sorted(executed, key=lambda ran: ran.circuits.plan):
            while (news := np.isin(ran.qubits, list(known), invert=True).sum(axis=1)).any():
                sets.append(tuple(ran.qubits[news.argmax()].tolist()))
                known.update(sets[-1])
        shots = _shots_of_each(
            sum(int(ran.circuits.shots.sum()) for ran in executed if ran.circuits.purpose == STATE)
        )
        left = shots - int((1 - _HELD_BACK) * shots)
        # A round from a checkpoint may have been calibrated otherwise than a new one is.
        alike = Readout(
            is_twirled=all(not len(ran.circuits.measurements.gates) for ran in own),
            can_repeat=any(ran.circuits.noise_factor > 1 for ran in own),
        )
        return [part for qubits in sets for part in alike._sets(system, max(1, left // len(sets)), qubits)]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        own = [ran for ran in plan.executed if ran.circuits.purpose == self.name]
        qubits = np.unique(np.concatenate([ran.qubits.ravel() for ran in own]))
        # The third row of a qubit's counts is of the repeated X gates.
        counts, by_pair = np.zeros((len(qubits), 3, 2), dtype=np.int64), dict[tuple[int, int], Array]()
        for ran in own:
            prepared, is_repeated = (
                np.diff(ran.circuits.measurements.offsets) > 0,
                ran.circuits.noise_factor > 1,
            )
            parts = np.split(unpack(ran.bits, ran.qubits.shape[1]), np.cumsum(ran.circuits.shots)[:-1])
            for value, bits, measured in zip(
                prepared.astype(int).tolist(), parts, ran.qubits.tolist(), strict=True
            ):
                ones = bits.sum(axis=0, dtype=np.int64)
                counts[np.searchsorted(qubits, measured), value + is_repeated] += np.c_[
                    len(bits) - ones, ones
                ]
                wrong = dict(zip(measured, np.ascontiguousarray(bits.T) ^ value, strict=True))
                for pair in () if is_repeated else _neighbours(measured, plan.state):
                    joint = np.bincount(2 * wrong[pair[0]] + wrong[pair[1]], minlength=4).reshape(2, 2)
                    by_pair.setdefault(pair, np.zeros((2, 2, 2), dtype=np.int64))[value] += joint
        pair_counts = np.array(list(by_pair.values()), dtype=np.int64).reshape(-1, 2, 2, 2)
        pairs, kept = np.array(list(by_pair), dtype=np.int64).reshape(-1, 2), are_correlated(pair_counts)
        misread = ReadoutErrors(counts[:, :2]).rates.sum(axis=1)
        warn_of_lost_signal("The readout", qubits[np.isclose(misread, MOST_MISREAD)])
        return {
            "readout_qubits": qubits.astype(np.int16),
            "readout_counts": counts,
            "readout_pairs": np.searchsorted(qubits, pairs[kept]),
            "readout_pair_counts": pair_counts[kept],
        }

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        qubits = read("readout_qubits", (None,))
        counts = read("readout_counts", (len(qubits), None, 2), 2**40)
        require(counts.shape[1] in (2, 3), "'readout_counts' has neither two nor three rows for a qubit")
        errors = ReadoutErrors(counts[:, :2].copy(), counts[:, 2] if counts[:, 2:].any() else None)
        if counts.shape[1] == 3:
            pairs = read("readout_pairs", (None, 2), len(qubits))
            pair_counts = read("readout_pair_counts", (len(pairs), 2, 2, 2), 2**40)
            require(np.all(pairs[:, 0] < pairs[:, 1]), "'readout_pairs' is out of order")
            require(pair_counts.any(axis=(1, 2, 3)).all(), "a pair has no readout calibration shots")
            errors = replace(errors, pairs=pairs, pair_counts=pair_counts)
        shots = counts.sum(axis=2)[:, : 1 if errors.is_symmetric and errors.repeated is None else 2]
        require(np.all(np.diff(qubits) > 0), "'readout_qubits' does not increase")
        require(shots.all(), "a qubit has no readout calibration shots")
        require(np.isin(calibration.measured.qubits, qubits).all(), "a measured qubit was not calibrated")
        require(can_be_expanded(calibration.checks), "a check is too long to be corrected for readout")
        return replace(calibration, qubits=qubits, errors=errors)

    def _sets(self, system: System, shots: int, qubits: tuple[int, ...] | None = None) -> list[CircuitSet]:
        """A calibration of twice these shots."""
        spared = int(_REPEATED_PART * shots) if self.can_repeat else 0
        kinds = (
            [([0], 2 * shots, 1)]
            if self.is_twirled
            else [([0, 1], shots - spared, 1), ([1], 2 * spared, REPEATS)]
        )
        return [
            CircuitSet(
                purpose=self.name,
                measurements=basis_states(
                    np.array(values)[:, None].repeat(system.encoding.num_qubits, axis=1)
                ),
                shots=np.full(len(values), each),
                qubits=qubits,
                noise_factor=factor,
            )
            for values, each, factor in kinds
            if each
        ]


def _neighbours(qubits: Sequence[int], state: CompiledState) -> list[tuple[int, int]]:
    """The pairs of these qubits that follow each other, or that the device couples."""
    present, couplings = set(qubits), state.compiler.device.couplings or ()
    following = {(min(pair), max(pair)) for pair in pairwise(qubits)}
    return sorted(following.union(pair for pair in couplings if present.issuperset(pair)))


def _shots_of_each(state_shots: int) -> int:
    return max(_LEAST_SHOTS, int(_SHARE * state_shots / 2))


def basis_states(bits: Array) -> SettingCircuits:
    """Circuits that each prepare a row of ``bits``, and read each qubit as it is."""
    count, num_qubits = bits.shape
    qubits = np.nonzero(bits)[1].astype(np.int16)
    return SettingCircuits(
        num_qubits,
        np.column_stack([np.full_like(qubits, X), qubits, qubits]),
        np.zeros(len(qubits)),
        offsets_of(bits.sum(axis=1)),
        np.tile(pack(np.eye(num_qubits, dtype=bool)), (count, 1, 1)),
        np.zeros((count, num_qubits), dtype=np.uint8),
    )


def warn_of_lost_signal(subject: str, qubits: Array) -> None:
    """Warn of qubits whose calibration shows that there is no signal left to correct."""
    if len(qubits):
        warnings.warn(
            f"{subject} of the device's qubits {qubits.tolist()} keeps almost nothing of their state, so "
            "mitigation is unreliable and takes many shots. Transpile the circuit for other qubits.",
            AccuracyWarning,
            stacklevel=3,
        )
