"""The supplement's methods for the 1-RDM and the 2-RDM: fermionic swaps, then Pauli measurements."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import check_memory
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.settings import PauliBases, Settings, Stabilizers, X, Y, Z
from ..baselines.clique_cover import covering_orders
from ..coverage import FixedFamilyScheme, equal_shares, two_body_order
from ..schedules import Schedule

# The four bases of two neighbouring qubits.
_LETTERS = np.array([(X, X), (Y, Y), (X, Y), (Y, X)], dtype=np.int16)


def _neighbour_orders(n: int) -> Array:
    """⌈n/2⌉ orderings in which every two modes are neighbours: a zigzag across a circle, rotated."""
    size = n + n % 2
    steps = np.arange(size)
    rows = (np.where(steps % 2, steps + 1, -steps) // 2 + np.arange(size // 2)[:, None]) % size
    return np.asarray(rows[rows < n].reshape(-1, n))


def _overlapping_bases(n: int) -> Array:
    """Bases in which every two of the pairs (2j, 2j + 1) take all 16 pairs of letters.

    This is overlapping tomography: two pairs differ in some base-4 digit d of their numbers, and the letters
    a + b·d over GF(4) then take all values.
    """
    times = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    numbers = np.arange((n + 1) // 2)
    rows = [np.full(len(numbers), a) for a in range(4)]
    for shift in range(0, (n // 2 - 1).bit_length(), 2):
        rows += [a ^ times[b, numbers >> shift & 3] for a, b in product(range(4), range(3))]
    return np.asarray(_LETTERS[np.array(rows)].reshape(len(rows), -1)[:, :n])


def _combined(orders: Array, bases: Array) -> Array:
    return np.stack([np.repeat(orders, len(bases), axis=0), np.tile(bases, (len(orders), 1))], axis=1)


def swap_network_bases(n: int, order: int) -> PauliBases:
    """Settings that measure every product up to this order, under Jordan-Wigner."""
    check_memory(1000 * n ** (order + 1), f"The swap networks of {n} modes", 'Use scheme="auto".')
    unmoved = np.arange(n)[None]
    parts = [_combined(unmoved, np.full((1, n), Z))]
    if order == 1:
        parts.append(_combined(_neighbour_orders(n), np.tile(_LETTERS, n)[:, :n]))
    else:
        # With Z on all other qubits the string between two modes is read too, so they need no swap.
        pairs = majorana.subsets(n, 2)
        bases = np.full((len(pairs), 4, n), Z)
        np.put_along_axis(bases, pairs[:, None, :], _LETTERS[None], axis=2)
        parts.append(_combined(unmoved, bases.reshape(-1, n)))
        if n >= 4:
            parts.append(_combined(covering_orders(range(n), 2), _overlapping_bases(n)))
    return PauliBases(np.concatenate(parts).astype(np.int16))


def _under(bases: PauliBases, encoding: Encoding) -> Settings:
    """The same measurements under any encoding: still swaps and axes if it is Jordan-Wigner on a line."""
    n, line = encoding.num_modes, encoding.line
    plain = Encoding.jordan_wigner(n)
    rows = np.column_stack([2 * line, 2 * line + 1]).ravel()
    if encoding.is_reduced or np.any(encoding.x[rows] != plain.x) or np.any(encoding.z[rows] != plain.z):
        return Stabilizers(bases.generators(plain))
    table = bases.table.copy()
    table[:, 0, line] = line[bases.table[:, 0]]
    return PauliBases(table)


@dataclass(frozen=True)
class SwapNetworkScheme(FixedFamilyScheme):
    """``"swap-network"``: fermionic swaps make each term local, and Pauli measurements read it."""

    name = "swap-network"

    def _schedule(self, products: Array, encoding: Encoding) -> Schedule:
        bases = swap_network_bases(encoding.num_modes, two_body_order(products, self.name))
        return equal_shares(_under(bases, encoding), products, encoding)
