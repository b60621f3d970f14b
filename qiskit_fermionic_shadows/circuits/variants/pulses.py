"""The pulses whose Pauli errors can be learned, their rates, and Clifford circuits made of them.

A Pauli operator on one qubit is a digit: 0 for I, 1 for X, 2 for Z and 3 for Y, so that its X part is the low
bit and its Z part the high one. On two qubits it is the first one's digit plus 4 times the second's.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, reduce
from operator import xor
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Delay
from qiskit.circuit.library import RZGate, get_standard_gate_name_mapping

from ..._base.arrays import Array
from ..flatten import IDLE
from .steps import Step

#: The steps of a Clifford table, by their codes. These stand in saved files.
NAMES = ("rz", "sx", "x", "delay", "cz", "cx", "ecr")
RZ, SX, X, DELAY, CZ = range(5)
#: A code and its qubits; a one-qubit pulse repeats its qubit. All its occurrences have the same errors.
Pulse: TypeAlias = tuple[int, int, int]

_ONE = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
#: The matrices of the Pauli operators on one and on two qubits.
PAULIS = {1: _ONE, 2: np.array([np.kron(high, low) for high in _ONE for low in _ONE])}
#: For each two-qubit Pauli operator, the one with the qubits exchanged.
EXCHANGED = np.arange(16).reshape(4, 4).T.ravel()
#: Whether two Pauli operators anticommute.
ANTICOMMUTE = abs(PAULIS[2][:, None] @ PAULIS[2] - PAULIS[2] @ PAULIS[2][:, None]).max(axis=(2, 3)) > 1
_CODES = {name: code for code, name in enumerate(NAMES)}
_GATES = get_standard_gate_name_mapping()


def obstacle_to_learning(steps: Iterable[Step]) -> str | None:
    """The name of a step that is neither a turn about Z nor a pulse whose errors can be learned, or None."""
    for operation, _ in steps:
        name = operation.name
        if name != "barrier" and (name not in _CODES or (name == "delay" and operation.unit != "dt")):
            return str(name)
    return None


def qubits_in_use(*circuits: Iterable[Step]) -> set[int]:
    """Those on which some steps do more than wait."""
    return {q for steps in circuits for gate, qubits in steps if gate.name not in IDLE for q in qubits}


def pulse_of(code: int, first: int, last: int) -> Pulse:
    """The pulse that a gate runs. A cz is the same in either direction."""
    return (code, last, first) if code == CZ and last < first else (code, first, last)


def noisy_steps(steps: Iterable[Step]) -> Iterable[tuple[int, Pulse, int, bool]]:
    """For each step that has errors: its place, its pulse, its length, and whether its qubits are exchanged.

    The errors of a wait grow with its length in dt. Any other pulse has the length 1.
    """
    for place, (operation, qubits) in enumerate(steps):
        if code := _CODES.get(operation.name, RZ):
            pulse = pulse_of(code, qubits[0], qubits[-1])
            yield place, pulse, int(operation.params[0]) if code == DELAY else 1, pulse[1] != qubits[0]


@dataclass(frozen=True, eq=False)
class FaultRates:
    """For each pulse, the mean number of times that each Pauli operator follows it, with shape (16,)."""

    known: Mapping[Pulse, Array]
    _typical: dict[int, Array] = field(default_factory=dict, repr=False)

    def __getitem__(self, pulse: Pulse) -> Array:
        """A pulse that has not been learned is taken to be like the mean of its kind."""
        if (rates := self.known.get(pulse)) is not None:
            return rates
        if pulse[0] not in self._typical:
            alike = [rates for other, rates in self.known.items() if other[0] == pulse[0]]
            self._typical[pulse[0]] = np.mean(alike or [np.zeros(16)], axis=0)
        return self._typical[pulse[0]]

    def of_steps(self, steps: Iterable[Step]) -> tuple[Array, Array]:
        """The places of the steps that have errors, and a row of rates for each."""
        noisy = list(noisy_steps(steps))
        rows = [
            length * (self[pulse][EXCHANGED] if is_exchanged else self[pulse])
            for _, pulse, length, is_exchanged in noisy
        ]
        return np.array([place for place, *_ in noisy], dtype=np.int64), np.reshape(rows, (-1, 16))

    def arrays(self) -> tuple[Array, Array]:
        """The pulses and their rates, a row for each."""
        pulses = np.array(list(self.known), dtype=np.int64).reshape(-1, 3)
        return pulses, np.reshape(list(self.known.values()), (-1, 16))

    @classmethod
    def of(cls, pulses: Array, rates: Array) -> FaultRates:
        """The inverse of `arrays`."""
        return cls({(code, a, b): row for (code, a, b), row in zip(pulses.tolist(), rates, strict=True)})


def as_table(steps: Iterable[Step], rng: np.random.Generator) -> Array:
    """A Clifford circuit near these steps, with their pulses, as rows of: code, two qubits, and an amount.

    The amount is a turn's right angles, or a wait's length. An angle is rounded the far way with the chance
    sin² of its distance, so that a fault does about as much harm on average as in the circuit itself.
    """
    rows = [
        (_CODES[gate.name], qubits[0], qubits[-1], float(gate.params[0]) if gate.params else 0.0)
        for gate, qubits in steps
        if gate.name != "barrier"
    ]
    table = np.reshape(rows, (-1, 4))
    is_turn = table[:, 0] == RZ
    lower, past = np.divmod(table[is_turn, 3], np.pi / 2)
    table[is_turn, 3] = (lower + (rng.random(len(past)) < np.sin(past) ** 2)) % 4
    return table.astype(np.int32)


def steps_of_table(table: Array) -> list[Step]:
    """The circuit of a Clifford table."""
    return list(map(_step, *table.T.tolist()))


@cache
def _step(code: int, first: int, last: int, amount: int) -> Step:
    return _operation(code, amount), (first,) if first == last else (first, last)


@cache
def _operation(code: int, amount: int) -> Any:
    if code == RZ:
        return RZGate(amount * np.pi / 2)
    return Delay(amount) if code == DELAY else _GATES[NAMES[code]]


def heisenberg_matrix(operation: Any) -> Array:
    """Takes an operator's Pauli coefficients after a gate to those of the same operator before it."""
    paulis, gate = PAULIS[operation.num_qubits], operation.to_matrix()
    return np.asarray(np.einsum("pab,qba->pq", paulis, gate.conj().T @ paulis @ gate).real / len(gate))


@cache
def _preimages(code: int, amount: int) -> list[list[int]]:
    """For each bit of a Pauli operator before a Clifford gate, the bits after it whose sum it is."""
    images = abs(heisenberg_matrix(_operation(code, amount))).argmax(axis=0)
    bits = range(len(images).bit_length() - 1)
    return [[source for source in bits if images[1 << source] >> bit & 1] for bit in bits]


def flipped_bits(table: Array, measured: Iterable[int]) -> tuple[Array, Array]:
    """The rows of a Clifford table that have errors, and the measured bits that each Pauli operator flips.

    The circuit has to end in a basis state. The bits are a word, with shape (rows, 16).
    """
    # Word 2q has the bits whose Z, taken back to here, has an X part on qubit q; and word 2q + 1 a Z part.
    words = dict.fromkeys(range(2 * int(table[:, 1:3].max(initial=0)) + 2), 0)
    words.update({2 * qubit + 1: 1 << bit for bit, qubit in enumerate(measured)})
    flips: list[int] = []
    for code, first, last, amount in zip(*table[::-1].T.tolist(), strict=True):
        low = 2 * first
        if code >= CZ:
            places = low, low + 1, 2 * last, 2 * last + 1
            after = [words[place] for place in places]
            flips += after[1], after[0], after[3], after[2]
            for place, sources in zip(places, _preimages(code, amount), strict=True):
                words[place] = reduce(xor, [after[source] for source in sources])
            continue
        x, z = words[low], words[low + 1]
        # Of the one-qubit gates, only sx and an odd number of right angles move a Pauli operator.
        if code == RZ:
            words[low + 1] = z ^ x if amount & 1 else z
        else:
            flips += z, x, 0, 0
            words[low] = x ^ z if code == SX else x
    by_bit = np.array(flips, dtype=np.int64).reshape(-1, 1, 4)[::-1] * (
        np.arange(16)[:, None] >> np.arange(4) & 1
    )
    return np.flatnonzero(table[:, 0] != RZ), np.bitwise_xor.reduce(by_bit, axis=2)
