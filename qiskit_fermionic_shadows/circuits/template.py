"""One parametrised circuit that reaches every matching, under Jordan-Wigner on a line.

It is a triangle of ⌊n²/4⌋ matchgates. Each diagonal carries the partners of the first unfinished qubit's
Majoranas up the line, and its last matchgate then finishes two qubits. A matchgate is twice: RZ on both
qubits, then RXX(π/2). A quarter turn of either kind takes a Majorana to the next place, and that one to minus
the first.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from .._base.arrays import Array
from .._base.compiled import deferred, kernel
from .._base.limits import check_modes, checked_count
from .gates import FSWAP, RXX, RZ, SDG, S, SettingCircuits, append_gate
from .routing import Gate


class MatchgateTemplate:
    """One circuit whose parameter values select any Gaussian Clifford setting, under Jordan-Wigner.

    It has 2⌊n²/4⌋ two-qubit gates between neighbours, over twice as many as a typical setting's own circuit.
    In return, any number of settings is one pub.

    >>> template = MatchgateTemplate(2)
    >>> values, permutations = template.bind([[0, 2, 1, 3]])
    >>> template.circuit.num_nonlocal_gates(), values.shape, permutations.tolist()
    (2, (1, 4), [[0, 2, 3, 1]])

    Args:
        num_modes: n, the number of modes and of qubits.
    """

    def __init__(self, num_modes: int):
        self.num_modes = checked_count(num_modes, "num_modes")
        check_modes(self.num_modes)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The circuit on ``num_modes`` qubits, without measurements. Only its RZ gates have parameters."""
        circuit = QuantumCircuit(self.num_modes, name="matchgate_template")
        for gate in template_gates(self.num_modes):
            append_gate(circuit, *gate)
        return circuit

    def bind(self, permutations: ArrayLike) -> tuple[Array, Array]:
        """The parameter values for settings, and the permutations that say what each qubit then reads.

        Args:
            permutations: Integers with shape (M, 2n). Entries 2j and 2j+1 of a row are to be paired.

        Returns:
            The values, with shape (M, parameters), and permutations π with the same pairs in another order:
            qubit j gives the bit b where −i γ[π(2j)] γ[π(2j+1)] is (−1)^b. Pass these to
            `FermionicShadow.from_samples`.
        """
        rows, size = np.asarray(permutations), 2 * self.num_modes
        shaped = rows.ndim == 2 and rows.shape[1] == size and rows.dtype.kind in "iu"
        if not shaped or np.any(np.sort(rows, axis=1) != np.arange(size)):
            raise ValueError(
                f"permutations must be integers with shape (M, {size}), with 0 to {size - 1} once in a row."
            )
        turns, realised = quarter_turns(rows.astype(np.int64))
        return turns * (np.pi / 2), realised

    def __repr__(self) -> str:
        return f"MatchgateTemplate({self.num_modes})"


def template_gates(num_modes: int) -> list[Gate]:
    """The template's gates, with a ``Parameter`` as each angle."""
    lefts = [q for first in range(0, num_modes, 2) for q in range(num_modes - 2, first - 1, -1) for _ in "ab"]
    angles = iter(ParameterVector("turn", 2 * len(lefts)))
    return [
        gate
        for q in lefts
        for gate in ((RZ, q, q, next(angles)), (RZ, q + 1, q + 1, next(angles)), (RXX, q, q + 1, 0.0))
    ]


def as_template(measurements: SettingCircuits) -> tuple[Array, Array] | None:
    """The quarter turns that do each readout's work, and the qubit on which each of its bits is then read.

    None unless all measurements are Clifford matchgate networks.
    """
    codes, first, second = measurements.gates.T
    local = (codes == S) | (codes == SDG)
    if measurements.num_qubits < 2 or not np.all(
        local | (np.isin(codes, (RXX, FSWAP)) & (abs(first - second) == 1))
    ):
        return None
    wanted = _permutations(measurements.gates, measurements.offsets, measurements.num_qubits)
    turns, realised = quarter_turns(wanted)
    return turns, np.take_along_axis(np.argsort(realised, axis=1), wanted[:, ::2], axis=1) // 2


@kernel
def _turn(places: Array, first: int, times: int) -> None:
    """``places[i]`` is ±(μ + 1) where the gates so far have taken γ[μ] to ±γ[i]."""
    for _ in range(times):
        places[first], places[first + 1] = -places[first + 1], places[first]


@kernel
def _read(places: Array, permutation: Array) -> None:
    for i in range(len(places)):
        reverse = (places[i] < 0) != (places[i ^ 1] < 0)
        permutation[i] = abs(places[i ^ 1] if reverse else places[i]) - 1


@deferred(lambda gates, offsets, n: 2e-6 * (len(gates) + n * len(offsets)))
def _permutations(gates: Array, offsets: Array, n: int) -> Array:
    permutations = np.empty((len(offsets) - 1, 2 * n), dtype=np.int64)
    for m in range(len(permutations)):
        places = np.arange(1, 2 * n + 1)
        for g in range(offsets[m], offsets[m + 1]):
            code, low = gates[g, 0], 2 * np.int64(min(gates[g, 1], gates[g, 2]))
            if code == FSWAP:
                for i in (low, low + 1):
                    places[i], places[i + 2] = places[i + 2], places[i]
            else:
                _turn(places, low + (code == RXX), 3 if code == SDG else 1)
        _read(places, permutations[m])
    return permutations


@kernel
def _gather(places: Array, q: int, one: int, other: int, flip: int, turns: Array) -> None:
    """Bring those of two Majoranas that are on qubit q or q + 1 onto q.

    ``flip`` negates one Majorana that ends on each of the two qubits.
    """
    low = 2 * q
    for half in range(2):
        a, b, c, d = abs(places[low]), abs(places[low + 1]), abs(places[low + 2]), abs(places[low + 3])
        if half == 0:
            # Exchanging two that are alike leaves at most one of the wanted on each qubit.
            left, right = a in (one, other), d in (one, other)
        else:
            left, right = b in (one, other), d in (one, other) and c not in (one, other)
        turns[2 * half], turns[2 * half + 1] = left + 2 * flip * half, right
        _turn(places, low, turns[2 * half])
        _turn(places, low + 2, turns[2 * half + 1])
        _turn(places, low + 1, 1)


@deferred(lambda permutations: 2e-6 * permutations.size * permutations.shape[1])
def quarter_turns(permutations: Array) -> tuple[Array, Array]:
    """The template's angles in quarter turns, and the permutations that it then reads.

    An even permutation keeps the order within every pair, so that no bit needs to be flipped.
    """
    count, n = len(permutations), permutations.shape[1] // 2
    turns = np.zeros((count, 4 * (n * n // 4)), dtype=np.int8)
    realised = np.empty_like(permutations)
    position = np.empty(2 * n + 1, dtype=np.int64)
    wanted, places = np.empty(2 * n, dtype=np.int64), np.empty(2 * n, dtype=np.int64)
    for m in range(count):
        start = 0
        for i in range(2 * n):
            wanted[i], places[i] = permutations[m, i] + 1, i + 1
            position[wanted[i]] = i
        for first in range(0, n - 1, 2):
            before, resident = places.copy(), abs(places[2 * first])
            one, other = wanted[position[resident] ^ 1], wanted[position[abs(places[2 * first + 1])] ^ 1]
            if other == resident:
                one = abs(places[2 * first + 2])
                other = wanted[position[one] ^ 1]
            for flips in range(4):
                places, at = before.copy(), start
                for q in range(n - 2, first, -1):
                    _gather(places, q, one, other, flips >> 1 if q == first + 1 else 0, turns[m, at : at + 4])
                    at += 4
                _gather(
                    places, first, resident, wanted[position[resident] ^ 1], flips & 1, turns[m, at : at + 4]
                )
                _read(places, realised[m])
                if position[realised[m, 2 * first] + 1] % 2 == 0 and (
                    position[realised[m, 2 * first + 2] + 1] % 2 == 0 or first == n - 2
                ):
                    break
            start = at + 4
        _read(places, realised[m])
    return turns, realised
