"""The linear relations that declared particle numbers impose on the means of Majorana products.

The number operators are diagonal, so they only relate products that flip the same modes. Such a *family* is
every choice of one Majorana on each flipped mode, times every product of 1 − 2n on the other modes.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from math import comb

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_array

from .._base.arrays import Array
from . import majorana
from .system import System


def sum_rule_projector(system: System, order: int, hits: Array) -> csr_array:
    """The matrix that takes estimated means, by rank, to the nearest ones that obey the relations.

    Nearness is least squares weighted by ``hits``, which do not depend on outcomes, so no bias comes in.
    """
    rows, columns, values = [np.zeros(1, np.int32)], [np.zeros(1, np.int32)], [np.ones(1)]
    for members, basis, centre in _families(system, order):
        weights = np.where(hits[members] > 0, hits[members], 1.0)
        weighted = basis.T * weights[:, None, :]
        blocks = basis @ np.linalg.solve(weighted @ basis, weighted)
        if centre is not None:
            # The identity leads the family that flips nothing; its mean of 1 carries the constant part.
            blocks[0, :, 0] += centre - blocks[0] @ centre
            blocks[0, 0] = 0
        family, row, column = np.nonzero(np.abs(blocks) > 1e-13)
        rows.append(members[family, row])
        columns.append(members[family, column])
        values.append(blocks[family, row, column])
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return csr_array(entries, shape=(len(hits), len(hits)))


def _families(system: System, order: int) -> Iterator[tuple[Array, Array, Array | None]]:
    """For families of like shape: their products' ranks, a basis of the allowed means, and their offset."""
    n = system.num_modes
    owner = np.argmax([members for members, _ in system.species], axis=0)
    counts = np.array([count for _, count in system.species])
    singles = majorana.from_indices(np.arange(2 * n)[:, None], n)
    pairs = majorana.occupation_products(n)
    for size in range(0, 2 * order + 1, 2):
        flipped_sets = majorana.subsets(n, size)
        choices = np.array(list(product((0, 1), repeat=size)), dtype=np.int64).reshape(2**size, size)
        shapes = (owner[flipped_sets] == 0).sum(axis=1)
        for shape in np.unique(shapes):
            flipped = flipped_sets[shapes == shape]
            factors = np.bitwise_or.reduce(singles[2 * flipped[:, None, :] + choices], axis=2)
            broken = system.breaks_symmetry(factors.reshape(-1, factors.shape[2]))
            allowed: Array = ~broken.reshape(len(flipped), -1)
            live = allowed.any(axis=1)
            if not live.any():
                continue
            flipped, factors, allowed = flipped[live], factors[live], np.asarray(allowed[live].any(axis=0))
            others = np.argsort((flipped[:, :, None] == np.arange(n)).any(axis=1), axis=1, kind="stable")
            others = others[:, : n - size]
            left = counts - np.bincount(owner[flipped[0]], minlength=len(counts)) // 2
            spectators = [majorana.subsets(n - size, k) for k in range(order - size // 2 + 1)]
            gram = _spectator_gram(spectators, owner[others[0]], left)
            centre = gram[0] if size == 0 else None
            spread, directions = np.linalg.eigh(gram if centre is None else gram - np.outer(centre, centre))
            basis = np.kron(_flip_basis(choices, owner[flipped[0]], allowed), directions[:, spread > 1e-9])
            tails = np.concatenate([np.bitwise_or.reduce(pairs[others[:, s]], axis=2) for s in spectators], 1)
            members = (factors[:, allowed, None] | tails[:, None]).reshape(-1, factors.shape[2])
            yield majorana.ranks(members, n).astype(np.int32).reshape(len(flipped), -1), basis, centre


def _flip_basis(choices: Array, owner: Array, allowed: Array) -> Array:
    """The means that the allowed Majorana choices can have when each species gains as many as it loses."""
    changes = 1 - 2 * choices
    balanced = np.ones(len(changes), dtype=bool)
    for species in np.unique(owner):
        balanced &= changes[:, owner == species].sum(axis=1) == 0
    # γ[2p] = a† + a and γ[2p+1] = i a† − i a.
    overlap = np.where(choices[allowed, None, :], 1j * changes[balanced], 1).prod(axis=2)
    basis: Array = orth(np.concatenate([overlap.real, overlap.imag], axis=1), rcond=1e-9)
    return basis


def _spectator_gram(spectators: list[Array], owner: Array, counts: Array) -> Array:
    """The mean product of each two strings of 1 − 2n, over all fillings with these numbers of particles."""
    strings = np.concatenate([np.eye(len(owner))[subsets].sum(axis=1) for subsets in spectators])
    gram = np.ones((len(strings), len(strings)))
    for species, count in enumerate(counts.tolist()):
        part = strings[:, owner == species]
        size = part.shape[1]
        krawtchouk = [
            sum((-1) ** j * comb(d, j) * comb(size - d, count - j) for j in range(count + 1))
            / comb(size, count)
            for d in range(size + 1)
        ]
        distance = part.sum(axis=1)[:, None] + part.sum(axis=1) - 2 * part @ part.T
        gram *= np.array(krawtchouk)[distance.astype(np.int64)]
    return gram
