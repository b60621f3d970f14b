"""Following Pauli strings through Clifford gates.

``x[m, q, j]`` and ``z[m, q, j]`` are the parts on qubit q of setting m's j-th string, and ``minus[m, j]`` is
its sign bit.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._base.arrays import Array
from .._base.compiled import deferred, kernel
from ..algebra.majorana import multiply
from .gates import CX, CZ, FSWAP, RXX, SDG, H, S, X, put

# Each gate as H, S and CX on its first qubit, 0, and its second, 1.
_STEPS: dict[int, list[tuple[int, int]]] = {
    H: [(H, 0)],
    S: [(S, 0)],
    SDG: [(S, 0)] * 3,
    X: [(H, 0), (S, 0), (S, 0), (H, 0)],
    CX: [(CX, 0)],
    CZ: [(H, 1), (CX, 0), (H, 1)],
    RXX: [(H, 0), (S, 0), (CX, 0), (H, 0), (H, 1), (S, 1), (H, 1)],
    FSWAP: [(H, 0), (CX, 0), (CX, 1), (H, 1)],
}


@cache
def _images() -> Array:
    """Entry 16 code + 4 p + q is 16 minus + 4 p' + q', if the gate takes the Paulis p, q to ± p', q'.

    A Pauli is the number 2 x + z.
    """
    table, paulis = np.empty((FSWAP + 1, 16), dtype=np.uint8), np.arange(16)
    for code in range(len(table)):
        x, z, minus = [paulis >> 3, paulis >> 1 & 1], [paulis >> 2 & 1, paulis & 1], 0 * paulis
        for step, q in _STEPS.get(code, []):
            if step == CX:
                minus ^= x[q] & z[1 - q] & (x[1 - q] ^ z[q] ^ 1)
                x[1 - q], z[q] = x[1 - q] ^ x[q], z[q] ^ z[1 - q]
            else:
                minus ^= x[q] & z[q]
                x[q], z[q] = (z[q], x[q]) if step == H else (x[q], z[q] ^ x[q])
        table[code] = 16 * minus + 8 * x[0] + 4 * z[0] + 2 * x[1] + z[1]
    return table.ravel()


def conjugate(xs: Array, zs: Array, signs: Array, gates: Array, offsets: Array) -> None:
    """Replace each string P by U P U†, where U is its setting's circuit. All settings advance together."""
    count, width, _ = xs.shape
    lengths = np.diff(offsets[: count + 1])
    # With the longest circuits first, those that still have gates are always the first few.
    order = np.argsort(-lengths, kind="stable")
    remaining = np.searchsorted(-lengths[order], -np.arange(lengths.max(initial=0)))
    paulis = (2 * xs + zs).astype(np.uint8).reshape(count * width, xs.shape[2])
    starts, rows, minus = offsets[order], width * order, np.zeros(signs.shape, dtype=np.uint8)
    for step, active in enumerate(remaining.tolist()):
        code, a, b = gates[starts[:active] + step].T
        a, b = a + rows[:active], b + rows[:active]
        images = _images().take(16 * code.astype(np.uint8)[:, None] + 4 * paulis[a] + paulis[b])
        minus[:active] ^= images
        # A gate on one qubit names it twice, and its image is the first.
        paulis[b] = images & 3
        paulis[a] = images >> 2 & 3
    signs[order] ^= minus >> 4
    xs[:], zs[:] = (paulis >> 1).reshape(xs.shape), (paulis & 1).reshape(zs.shape)


def keep_symmetric(generators: Array, flips_removed: Array) -> tuple[Array, Array]:
    """Make each setting's generators respect the symmetries of a mapper that removed qubits.

    For each symmetry, one generator that breaks it is declared to read +1 and becomes the identity; the
    others that break it are multiplied by that one. Products that respect the symmetries read as before.
    Returns the new generators and their sign bits.
    """
    result, broken = generators.copy(), flips_removed.astype(bool)
    minus = np.zeros(generators.shape[:2], dtype=np.uint8)
    for symmetry in range(broken.shape[2]):
        breakers = np.nonzero(broken[:, :, symmetry])
        # The pivot is among them, and multiplying it by itself leaves the identity.
        pivots = breakers[0], np.argmax(broken[:, :, symmetry], axis=1)[breakers[0]]
        result[breakers], exponents = multiply(result[breakers], result[pivots])
        minus[breakers] ^= minus[pivots] ^ (exponents >> 1).astype(np.uint8)
        broken[breakers] ^= broken[pivots]
    return result, minus


@kernel
def _add_row(matrix: Array, target: int, source: int) -> None:
    for column in range(matrix.shape[1]):
        matrix[target, column] ^= matrix[source, column]


@deferred(lambda xs, _: 1e-6 * xs.size * (2 + xs.shape[1] / 8))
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
