"""``"readout"``: measure how often each qubit is misread, and undo that.

The sums in ``sums.py`` apply the inverse of each qubit's assignment matrix, shot by shot.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, offsets_of, pack, unpack
from ..._base.warning_kinds import AccuracyWarning
from ...algebra.system import System
from ...circuits.circuit_sets import STATE, CircuitSet, Executed
from ...circuits.gates import SettingCircuits, X
from ...data.plan import Plan
from ..calibration import ArrayReader, Calibration, require
from ..method import ExecutedPlan, Mitigation
from ..residuals import Residuals
from ..sums import MOST_MISREAD
from ..verification import can_be_expanded

# Calibration shots, as a part of those that they serve. Its outcomes are nearly certain, so few do:
# benchmarks.noise shows the cost.
_SHARE = 0.2
# The fewest shots of each of the two circuits, with which an error rate of 2% is seen about twice.
_LEAST_SHOTS = 128
# This part of them is held back for qubits that routing brings in, so that a cap on the shots always holds.
_HELD_BACK = 0.25
# The calibration's noise enters a value through the mean effect of a misread bit, and the shot noise
# through its root mean square. The ratio of their squares is 1 on a determinant, and less on any other state.
_SYSTEMATIC_PART = 0.7


class Readout(Mitigation):
    """Prepares 0…0 and 1…1 on the measured qubits."""

    name, code = "readout", 0

    def residuals(self, earlier: Residuals) -> Residuals:
        each = (1 - _HELD_BACK) * _SHARE / 2
        return replace(earlier, readout=0.0, calibration_variance=_SYSTEMATIC_PART / each)

    def most_shots(self, state_shots: int) -> int:
        return 2 * _shots_of_each(state_shots)

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        return int((1 - _HELD_BACK) * super().likely_shots(plans))

    def circuits(self, circuits: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        shots = _shots_of_each(sum(int(part.shots.sum()) for part in circuits))
        return [self._zeros_and_ones(system, int((1 - _HELD_BACK) * shots))]

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        # Routing may take modes to further qubits.
        known = {
            q for ran in executed if ran.circuits.purpose == self.name for q in ran.qubits.ravel().tolist()
        }
        sets = []
        for ran in sorted(executed, key=lambda ran: ran.circuits.plan):
            while (news := np.isin(ran.qubits, list(known), invert=True).sum(axis=1)).any():
                sets.append(tuple(ran.qubits[news.argmax()].tolist()))
                known.update(sets[-1])
        shots = _shots_of_each(
            sum(int(ran.circuits.shots.sum()) for ran in executed if ran.circuits.purpose == STATE)
        )
        left = shots - int((1 - _HELD_BACK) * shots)
        return [self._zeros_and_ones(system, max(1, left // len(sets)), qubits) for qubits in sets]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        by_qubit = self._counts(plan.executed)
        qubits = np.array(sorted(by_qubit))
        counts = np.array([by_qubit[qubit] for qubit in qubits])
        misread = (counts[:, [0, 1], [1, 0]] / counts.sum(axis=2)).sum(axis=1)
        warn_of_lost_signal("The readout", qubits[misread > MOST_MISREAD])
        return {"readout_qubits": qubits.astype(np.int16), "readout_counts": counts}

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        qubits = read("readout_qubits", (None,))
        counts = read("readout_counts", (len(qubits), 2, 2), 2**40)
        require(np.all(np.diff(qubits) > 0), "'readout_qubits' does not increase")
        require(counts.sum(axis=2).all(), "a qubit has no readout calibration shots")
        require(np.isin(calibration.measured.qubits, qubits).all(), "a measured qubit was not calibrated")
        require(can_be_expanded(calibration.checks), "a check is too long to be corrected for readout")
        return replace(calibration, qubits=qubits, counts=counts)

    def _zeros_and_ones(
        self, system: System, shots: int, qubits: tuple[int, ...] | None = None
    ) -> CircuitSet:
        measurements = basis_states(np.arange(2)[:, None].repeat(system.encoding.num_qubits, axis=1))
        return CircuitSet(
            purpose=self.name, measurements=measurements, shots=np.full(2, shots), qubits=qubits
        )

    def _counts(self, executed: Sequence[Executed]) -> dict[int, Array]:
        """For each calibrated qubit, how often it was prepared as a and read as b."""
        counts: dict[int, Array] = {}
        for ran in (ran for ran in executed if ran.circuits.purpose == self.name):
            halves = unpack(ran.bits, ran.qubits.shape[1]).reshape(2, ran.circuits.shots[0], -1)
            for prepared, (bits, qubits) in enumerate(zip(halves, ran.qubits, strict=True)):
                for qubit, ones in zip(qubits.tolist(), bits.sum(axis=0).tolist(), strict=True):
                    counts.setdefault(qubit, np.zeros((2, 2), np.int64))[prepared] += len(bits) - ones, ones
        return counts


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
