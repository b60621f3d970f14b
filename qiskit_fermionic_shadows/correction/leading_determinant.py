"""The determinant that leads a state, and its single and double excitations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, unpack
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.terms import Terms

# The given orbitals keep the operators sparse. So natural ones are taken only if their determinant holds this
# many more of the particles.
_BETTER_ORBITALS = 0.1
# A rotation leaves rounding errors of this part of the largest coefficient.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class LeadingDeterminant:
    """A determinant. Its own operators are written in its orbitals.

    Attributes:
        encoding: That of the state. No excitation may break one of its symmetries.
        species: For each mode, a label such as its spin. Excitations keep the particles of each.
        is_filled: Whether each orbital is.
        occupations: Those of its orbitals in the state, roughly.
        orbitals: Orbital j is Σ_p orbitals[p, j] a†_p. None stands for the given ones.
    """

    encoding: Encoding
    species: Array
    is_filled: Array
    occupations: Array
    orbitals: Array | None = None

    @classmethod
    def of(cls, one_body: Array, species: Array, encoding: Encoding) -> LeadingDeterminant:
        """The one that holds most of the particles of this 1-RDM."""
        n = len(species)
        singles = majorana.from_indices(2 * np.arange(n)[:, None], n)
        is_broken = encoding.breaks_symmetry((singles[:, None] ^ singles).reshape(n * n, -1)).reshape(n, n)
        count, blocks = connected_components((species[:, None] == species) & ~is_broken)
        orbitals, occupations = np.zeros((n, n), dtype=one_body.dtype), np.zeros(n)
        for modes in (np.flatnonzero(blocks == block) for block in range(count)):
            cells = np.ix_(modes, modes)
            occupations[modes], orbitals[cells] = np.linalg.eigh(one_body[cells].conj())
        given, natural = (
            cls(encoding, species, _fullest(values, species), values, basis)
            for values, basis in ((one_body.diagonal().real, None), (occupations, orbitals))
        )
        gain = occupations @ natural.is_filled - given.occupations @ given.is_filled
        return natural if gain > _BETTER_ORBITALS else given

    @property
    def num_modes(self) -> int:
        return len(self.species)

    @property
    def index(self) -> int:
        """Bit p says whether orbital p is filled."""
        return sum(1 << int(mode) for mode in np.flatnonzero(self.is_filled))

    @cached_property
    def generators(self) -> Terms:
        """T + T† and i (T − T†), for each excitation T."""
        n, found, count = self.num_modes, [], 0
        singles = majorana.from_indices(np.arange(2 * n)[:, None], n)
        for rank in (1, 2):
            modes = self._excitations(rank)
            products = np.zeros((len(modes), singles.shape[1]), dtype=np.int64)
            rows, factors = np.arange(len(modes)), np.ones(len(modes), dtype=complex)
            for place in range(2 * rank):
                # a = (γ[2p] + i γ[2p+1]) / 2, and a† has −i.
                chosen = np.concatenate([2 * modes[rows, place], 2 * modes[rows, place] + 1])
                products, exponents = majorana.multiply(np.tile(products, (2, 1)), singles[chosen])
                factors = np.concatenate([factors, (-1j if place < rank else 1j) * factors]) / 2
                rows, factors = np.tile(rows, 2), factors * np.array([1, 1j, -1, -1j])[exponents]
            owners = count + 2 * rows
            found += [(owners, products, 2 * factors.real), (owners + 1, products, -2 * factors.imag)]
            count += 2 * len(modes)
        owners, products, values = map(np.concatenate, zip(*found, strict=True))
        return Terms.gather(owners, products, values, count)

    def _excitations(self, rank: int) -> Array:
        """A row for each: the orbitals that it fills, and then those that it empties."""
        empty, filled = (
            modes[majorana.subsets(len(modes), rank)]
            for modes in (np.flatnonzero(~self.is_filled), np.flatnonzero(self.is_filled))
        )
        into, out_of = np.nonzero(
            self.species[empty].sum(axis=1)[:, None] == self.species[filled].sum(axis=1)
        )
        modes = np.hstack([empty[into], filled[out_of]])
        return np.asarray(
            modes[~self.encoding.breaks_symmetry(majorana.from_indices(2 * modes, self.num_modes))]
        )

    @property
    def departure(self) -> Terms:
        """The mean of the largest hole in a filled orbital and the largest occupation of an empty one.

        It is written on the given modes, and is zero if all orbitals are filled or all are empty.
        """
        products = majorana.occupation_products(self.num_modes)
        if self.is_filled.all() or not self.is_filled.any():
            return Terms.gather(np.zeros(0, dtype=int), products[:0], np.zeros(0), 1)
        holes = np.where(self.is_filled, 1 - self.occupations, self.occupations)
        worst = [
            modes[holes[modes].argmax()] for modes in map(np.flatnonzero, (self.is_filled, ~self.is_filled))
        ]
        return self.given(Terms(products[worst], csr_array(np.array([[0.25, -0.25]])), np.array([0.5])))

    def own(self, operator: Terms) -> Terms:
        """One two-body operator on the given modes, in its orbitals."""
        return operator if self.orbitals is None else self._rotated_operator(operator, self._rotation.T)

    def given(self, operator: Terms) -> Terms:
        """The other way."""
        return operator if self.orbitals is None else self._rotated_operator(operator, self._rotation)

    def own_means(self, means: Array) -> Array:
        """Those of the products up to two bodies in its orbitals, by rank, from those on the given modes."""
        if self.orbitals is None:
            return means
        products = majorana.all_products(self.num_modes, 2)[1:]
        return np.append(1.0, _rotated(means[1:], products, products, self._rotation.T))

    @cached_property
    def needed_products(self) -> Array:
        """The products of the given modes that the generators are made of."""
        if self.orbitals is None:
            return self.generators.products
        products = majorana.all_products(self.num_modes, 2)[1:]
        flips = unpack(majorana.flips(products), 2 * self.num_modes)[:, ::2]
        return np.asarray(
            products[(flips @ self.species % 2 == 0) & ~self.encoding.breaks_symmetry(products)]
        )

    def along_generators(self, values: Array) -> Array:
        """A row for each generator, from one for each of the `needed_products` that is linear in it."""
        if self.orbitals is not None:
            products = self.needed_products, self.generators.products
            values = np.column_stack([_rotated(column, *products, self._rotation.T) for column in values.T])
        return np.asarray(self.generators.coefficients @ values)

    @cached_property
    def _rotation(self) -> Array:
        """Column μ is the determinant's μ-th Majorana operator."""
        assert self.orbitals is not None
        return np.kron(self.orbitals.real, np.eye(2)) + np.kron(self.orbitals.imag, [[0, -1], [1, 0]])

    def _rotated_operator(self, operator: Terms, rotation: Array) -> Terms:
        if not len(operator):
            return operator
        products = majorana.all_products(self.num_modes, 2)[1:]
        values = _rotated(operator.coefficients.toarray()[0], operator.products, products, rotation)
        kept = np.abs(values) > _ROUNDING * np.abs(values).max()
        return Terms(products[kept], csr_array(values[None, kept]), operator.constants)


def _fullest(occupations: Array, species: Array) -> Array:
    is_filled = np.zeros(len(species), dtype=bool)
    for modes in (np.flatnonzero(species == label) for label in np.unique(species)):
        count = max(round(float(occupations[modes].sum())), 0)
        # Rounded, so that equal occupations are ranked by their modes, alike for both spins.
        is_filled[modes[np.argsort(-occupations[modes].round(9), kind="stable")[:count]]] = True
    return is_filled


def _rotated(values: Array, products: Array, wanted: Array, rotation: Array) -> Array:
    """Coefficients of the ``wanted`` products, after each γ[μ] in a sum became Σ_ν rotation[ν, μ] γ[ν]."""
    size, result = len(rotation), np.zeros(len(wanted))
    for degree in (2, 4):
        sources, targets = (majorana.degrees(each) == degree for each in (products, wanted))
        before, after = (
            np.nonzero(unpack(each, size))[1].reshape(-1, degree).T
            for each in (products[sources], wanted[targets])
        )
        tensor = np.zeros((size,) * degree)
        tensor[tuple(before)] = values[sources]
        for _ in range(degree):
            tensor = np.tensordot(tensor, rotation, (0, 1))
        for order in map(list, permutations(range(degree))):
            result[targets] += round(np.linalg.det(np.eye(degree)[order])) * tensor[tuple(after[order])]
    return result
