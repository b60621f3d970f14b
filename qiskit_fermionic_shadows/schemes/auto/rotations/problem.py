"""Which part of the observables rotated orbitals can measure, and with rotations of which kind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import comb

import numpy as np
from scipy.sparse import csr_array

from ...._base.arrays import Array, count_bits, pack, unique_rows
from ....algebra import majorana
from ....algebra.system import System
from ....algebra.terms import Terms
from ...lifting import check_symmetries, lifted
from .ci_state import Action
from .space import Space
from .weights import MOST_FACTORISED

# A space that is too large to factorise is searched only where Clifford settings are slow too: if it has at
# most this many coordinates for each term of the observable.
_COORDINATES_PER_TERM = 3
# A molecule's point group leaves one coordinate in this many, or more.
_SYMMETRIES = 10
# No space is larger than this, which is 40 modes of a restricted molecule.
_MOST_COORDINATES = 36_000
# Qiskit drops coefficients below 1e-8 from every observable, so its symmetries hold only that well. What
# a space leaves of an observable is ignored if every coefficient of it is below this.
_DROPPED = 2e-8
# They must also be below this part of the largest coefficient, so that an observable in small units is kept.
_DROPPED_PART = 1e-7
# A coefficient below this part of the largest is rounding error.
_ROUNDING = 1e-13
# An observable is measured in rotated orbitals if they leave at most this part of its off-diagonal norm².
_MOST_LEFT = 0.1


@dataclass(frozen=True, eq=False)
class RotationProblem:
    """Observable o is the operator with the coordinates ``observables[o]``, plus its part of the ``rest``.

    The rotations are chosen for the observable ``main``, which has the most terms.
    """

    space: Space
    observables: Array
    main: int
    rest: Terms
    #: A single excitation, as in H2 with two orbitals, takes one Clifford setting of a few gates.
    is_one_excitation: bool

    @classmethod
    def of(cls, terms: Terms, system: System) -> RotationProblem | None:
        """None if rotations cannot serve the main observable."""
        try:
            check_symmetries(system.encoding)
        except ValueError:
            return None
        rows = [terms.coefficients[[o]] for o in range(terms.num_observables)]
        given = [(terms.products[row.indices], row.data) for row in rows]
        main = int(np.argmax([np.isin(majorana.degrees(products), (2, 4)).sum() for products, _ in given]))
        best: tuple[float, Space] | None = None
        main_terms = lifted(*given[main], system.encoding)
        for space in _spaces(*main_terms, system):
            left = _projected(space, *main_terms)[3]
            if left <= _MOST_LEFT and (best is None or left < best[0] / 2):
                best = left, space
            if not left:
                break
        if best is None:
            return None
        space = best[1]
        observables = np.zeros((len(given), space.size))
        for o, observable in enumerate(given):
            if len(observable[0]):
                coordinates, products, values, left = _projected(space, *lifted(*observable, system.encoding))
                if left <= _MOST_LEFT:
                    kept = ~system.vanishes(products)
                    observables[o], given[o] = coordinates, (products[kept], values[kept])
        owners = np.repeat(np.arange(len(given)), [len(values) for _, values in given])
        products, values = (np.concatenate(part) for part in zip(*given, strict=True))
        rest = Terms.gather(owners, products, values, len(given))
        flips = majorana.flips(terms.products)
        is_one_excitation = len(unique_rows(flips[flips.any(axis=1)])[0]) == 1
        return cls(space, observables, main, rest, is_one_excitation) if observables[main].any() else None

    @property
    def is_sparse(self) -> bool:
        """Whether the main observable has few of the space's coordinates, as a lattice's has."""
        return bool(_SYMMETRIES * np.count_nonzero(self.observables[self.main]) < self.space.size)

    @cached_property
    def action(self) -> Action:
        """That of the operator of each coordinate."""
        return Action(self.space.products, self.space.expansion, self.space.modes.size)

    @cached_property
    def hamiltonian(self) -> Action:
        """That of the main observable."""
        coefficients = self.space.expansion @ self.observables[self.main]
        used = np.abs(coefficients) > _ROUNDING * np.abs(coefficients).max()
        return Action(self.space.products[used], csr_array(coefficients[used, None]), self.space.modes.size)


def _projected(space: Space, products: Array, values: Array) -> tuple[Array, Array, Array, float]:
    """The coordinates of a sum's part in the space, the terms that are left, and their relative norm²."""
    both = np.concatenate([space.products, products])
    first, places = unique_rows(both)
    inside, whole = places[: len(space.products)], np.zeros(len(first))
    whole[places[len(space.products) :]] = values
    coordinates = space.expansion.T @ whole[inside]
    whole[inside] -= space.expansion @ coordinates
    largest = np.abs(values).max()
    is_dropped = np.abs(whole) <= max(min(_DROPPED, _DROPPED_PART * largest), _ROUNDING * largest)
    kept = np.abs(whole) > _ROUNDING * largest if not is_dropped.all() else ~is_dropped
    off_diagonal = np.sum(values[majorana.flips(products).any(axis=1)] ** 2)
    left = np.sum(whole[kept] ** 2) / max(off_diagonal, (_ROUNDING * largest) ** 2)
    return coordinates, both[first[kept]], whole[kept], float(left)


def _spaces(products: Array, values: Array, system: System) -> Iterator[Space]:
    """The spaces that may hold a sum, smallest first."""
    n, flips = system.num_modes, majorana.flips(products)
    off_diagonal = flips.any(axis=1)
    allowed = _MOST_LEFT * np.sum(values[off_diagonal] ** 2)
    if not off_diagonal.any() or np.sum(values[~np.isin(majorana.degrees(products), (2, 4))] ** 2) > allowed:
        return
    most = np.clip(_COORDINATES_PER_TERM * len(products), MOST_FACTORISED, _MOST_COORDINATES)
    is_imaginary = majorana.is_imaginary(products)
    # The spins lie in two blocks or are interleaved. Reduced qubits allow no rotation to mix the two blocks.
    spins = [] if n % 2 or n < 4 else [np.arange(n) // (n // 2), np.arange(n) % 2]
    layouts = spins[:1] if system.encoding.is_reduced else [*spins, np.zeros(n, dtype=int)]
    for labels in layouts:
        if np.sum(values[count_bits(flips & pack(np.repeat(labels, 2))) % 2 == 1] ** 2) > allowed:
            continue
        for is_real, is_tied in product((True, False), (True, False) if labels.any() else (False,)):
            useful = np.sum(values[is_imaginary] ** 2) <= allowed if is_real else True
            if useful and _size(n, bool(labels.any()), is_tied, is_real) <= most:
                yield _space(tuple(labels.tolist()), is_tied, is_real)


def _size(num_modes: int, has_spins: bool, is_tied: bool, is_real: bool) -> int:
    """`Space.size`, without building the space."""
    k = num_modes // 2 if has_spins else num_modes
    one_body = comb(k + 1, 2) if is_real else k**2
    per_spin = one_body + (k**2 * (k**2 - 1) // 12 if is_real else comb(k, 2) ** 2)
    return (
        per_spin
        if not has_spins
        else per_spin + comb(one_body + 1, 2)
        if is_tied
        else 2 * per_spin + one_body**2
    )


@lru_cache(maxsize=16)
def _space(labels: tuple[int, ...], is_tied: bool, is_real: bool) -> Space:
    if not is_tied:
        return Space(np.arange(len(labels))[None], np.array(labels), is_real)
    modes = np.argsort(labels, kind="stable").reshape(2, -1)
    return Space(modes, np.zeros(modes.shape[1], dtype=int), is_real)
