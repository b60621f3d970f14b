"""Following Pauli strings through Clifford gates.

``x[m, q, j]`` and ``z[m, q, j]`` are the parts on qubit q of setting m's j-th string, and ``minus[m, j]`` is
its sign bit.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import kernel
from ..algebra.majorana import multiply_into
from .gates import CX, CZ, FSWAP, RXX, SDG, H, S, X, put


@kernel
def _hadamard(x: Array, z: Array, minus: Array, q: int) -> None:
    for j in range(len(minus)):
        minus[j] ^= x[q, j] & z[q, j]
        x[q, j], z[q, j] = z[q, j], x[q, j]


@kernel
def _phase(x: Array, z: Array, minus: Array, q: int) -> None:
    for j in range(len(minus)):
        minus[j] ^= x[q, j] & z[q, j]
        z[q, j] ^= x[q, j]


@kernel
def _controlled_x(x: Array, z: Array, minus: Array, control: int, target: int) -> None:
    for j in range(len(minus)):
        minus[j] ^= x[control, j] & z[target, j] & (x[target, j] ^ z[control, j] ^ 1)
        x[target, j] ^= x[control, j]
        z[control, j] ^= z[target, j]


@kernel
def conjugate(xs: Array, zs: Array, signs: Array, gates: Array, offsets: Array) -> None:
    """Replace each string P by U P U†, where U is its setting's circuit."""
    for m in range(len(xs)):
        x, z, minus = xs[m], zs[m], signs[m]
        for g in range(offsets[m], offsets[m + 1]):
            code, a, b = gates[g, 0], int(np.int64(gates[g, 1])), int(np.int64(gates[g, 2]))
            if code == H:
                _hadamard(x, z, minus, a)
            elif code == S or code == SDG:  # noqa: SIM109
                for _ in range(1 if code == S else 3):
                    _phase(x, z, minus, a)
            elif code == X:
                for j in range(len(minus)):
                    minus[j] ^= z[a, j]
            elif code == CX:
                _controlled_x(x, z, minus, a, b)
            elif code == CZ:
                _hadamard(x, z, minus, b)
                _controlled_x(x, z, minus, a, b)
                _hadamard(x, z, minus, b)
            elif code == RXX:
                _hadamard(x, z, minus, a)
                _phase(x, z, minus, a)
                _controlled_x(x, z, minus, a, b)
                _hadamard(x, z, minus, a)
                _hadamard(x, z, minus, b)
                _phase(x, z, minus, b)
                _hadamard(x, z, minus, b)
            elif code == FSWAP:
                _hadamard(x, z, minus, a)
                _controlled_x(x, z, minus, a, b)
                _controlled_x(x, z, minus, b, a)
                _hadamard(x, z, minus, b)


@kernel
def keep_symmetric(generators: Array, flips_removed: Array) -> tuple[Array, Array]:
    """Make each setting's generators respect the symmetries of a mapper that removed qubits.

    For each symmetry, one generator that breaks it is declared to read +1 and becomes the identity; the
    others that break it are multiplied by that one. Products that respect the symmetries read as before.
    Returns the new generators and their sign bits.
    """
    count, n, _ = generators.shape
    result = generators.copy()
    minus = np.zeros((count, n), dtype=np.uint8)
    for m in range(count):
        broken = flips_removed[m].copy()
        for symmetry in range(broken.shape[1]):
            pivot = int(np.argmax(broken[:, symmetry]))
            # The pivot comes last, where multiplying it by itself leaves the identity.
            for step in range(1, n + 1):
                j = (pivot + step) % n
                if broken[j, symmetry]:
                    exponent = multiply_into(result[m, j], result[m, pivot].copy())
                    minus[m, j] ^= minus[m, pivot] ^ (exponent >> 1)
                    _add_row(broken, j, pivot)
    return result, minus


@kernel
def _add_row(matrix: Array, target: int, source: int) -> None:
    for column in range(matrix.shape[1]):
        matrix[target, column] ^= matrix[source, column]


@kernel
def diagonalize(xs: Array, zs: Array) -> tuple[Array, Array]:
    """Gates that turn each maximal set of commuting strings into strings of Z, and how many there are.

    The set is brought to graph form. Strings that commute qubit by qubit need no two-qubit gate.
    """
    count, width, n = xs.shape
    gates = np.empty((count, width * (width + 3) // 2, 3), dtype=np.int16)
    lengths = np.zeros(count, dtype=np.int64)
    for m in range(count):
        rows = np.concatenate((xs[m].T, zs[m].T), axis=1).copy()
        pivot_row = np.full(2 * width, -1)
        rank = 0
        for column in range(2 * width):
            if column >= width and pivot_row[column - width] >= 0:
                continue
            found = rank
            while found < n and not rows[found, column]:
                found += 1
            if found == n:
                continue
            if found != rank:
                _add_row(rows, rank, found)
            for j in range(n):
                if j != rank and rows[j, column]:
                    _add_row(rows, j, rank)
            pivot_row[column] = rank
            rank += 1
        length = 0
        for a in range(width):
            if pivot_row[a] < 0:
                continue
            for b in range(a + 1, width):
                if pivot_row[b] < 0 and rows[pivot_row[a], b]:
                    length = put(gates[m], length, CX, a, b)
                elif pivot_row[b] >= 0 and rows[pivot_row[a], width + b]:
                    length = put(gates[m], length, CZ, a, b)
            if rows[pivot_row[a], width + a]:
                length = put(gates[m], length, SDG, a, a)
            length = put(gates[m], length, H, a, a)
        lengths[m] = length
    return gates, lengths
