"""The operators that occupations in rotated orbitals can add up to, as vectors.

With Z_j = 1 − 2 n_j in the rotated orbitals, a setting reads every Z_j and every Z_i Z_j. An orbital rotation
keeps the degree of a Majorana product, so the Z_j span part of the products of degree 2, and the Z_i Z_j part
of those of degree 4. A `Space` gives that part orthonormal *coordinates*.

If the observables treat both spins alike, one matrix rotates both, and a parity shares its weight with its
mirror image. A *reading* is what has one weight: a parity, or such a pair, scaled to have norm 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import block_diag, coo_array, csr_array, hstack
from scipy.sparse.csgraph import connected_components

from ...._base.arrays import Array, offsets_of, pack, unique_rows, unpack
from ....algebra import majorana

# The tables have entries of order 1, so one below this is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Maps:
    """A space's tables in one precision.

    Attributes:
        from_symmetric: `Space.squares`, for symmetric matrices only.
        to_symmetric: The transpose of `Space.squares`.
        channels: `Space.squares`, channel by channel.
        hermitian: `Space.hermitian`, with each matrix as a row.
        generators: `Space.generators`, likewise.
    """

    from_symmetric: csr_array
    to_symmetric: csr_array
    channels: list[csr_array]
    hermitian: Array
    generators: Array


@dataclass(frozen=True, eq=False)
class Space:
    """The span of the readings of all rotations of one kind.

    Attributes:
        modes: Orbital p is the mode ``modes[c, p]`` of each copy c: one row, or one for each spin.
        groups: A label for each orbital. Rotations mix only orbitals with the same label.
        is_real: Whether the rotations are real.
    """

    modes: Array
    groups: Array
    is_real: bool

    @property
    def num_orbitals(self) -> int:
        return len(self.groups)

    @property
    def num_channels(self) -> int:
        """Pairs within a copy are one *channel*, and pairs across two copies another."""
        return len(self.modes)

    @property
    def dtype(self) -> type:
        return float if self.is_real else complex

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        """The pairs p < q of orbitals that may mix."""
        first, second = np.nonzero(np.triu(self.groups[:, None] == self.groups, 1))
        return first, second

    @cached_property
    def hermitian(self) -> Array:
        """An orthonormal basis of the one-body matrices: the diagonal, the real parts, and the imaginary."""
        k, (p, q) = self.num_orbitals, self.planes
        parts = [np.eye(k)[:, :, None] * np.eye(k)]
        for phase in (1,) if self.is_real else (1, 1j):
            upper: Array = np.zeros((len(p), k, k), dtype=self.dtype)
            upper[np.arange(len(p)), p, q] = phase / np.sqrt(2)
            parts.append(upper + upper.conj().transpose(0, 2, 1))
        return np.concatenate(parts)

    @cached_property
    def generators(self) -> Array:
        """A basis of the antihermitian matrices that turn one orbital toward another."""
        off_diagonal = self.hermitian[self.num_orbitals :]
        return np.asarray(np.triu(off_diagonal) - np.tril(off_diagonal))

    def outer(self, left: Array, right: Array) -> Array:
        """Column by column, the Hermitian part of ``left · right†``, in the basis `hermitian`."""
        p, q = self.planes
        upper = (
            left[..., p, :] * right[..., q, :].conj() + right[..., p, :] * left[..., q, :].conj()
        ) / 2**0.5
        parts = [(left * right.conj()).real, upper.real]
        return np.concatenate(parts if self.is_real else [*parts, upper.imag], axis=-2)

    def whole(self, rotations: Array) -> Array:
        """Rotations of the orbitals as rotations of all modes."""
        table = np.zeros((len(rotations), self.modes.size, self.modes.size), dtype=complex)
        for modes in self.modes:
            table[:, modes[:, None], modes] = rotations
        return table

    # Readings.

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array, Array]:
        """For each reading after the single orbitals: its channel, its orbitals i ≤ j, and the factor with
        which its weight enters a symmetric matrix of weights, at (i, j) and again at (j, i)."""
        ones = np.ones((self.num_orbitals,) * 2)
        channel, i, j = np.nonzero([np.triu(ones, 1), np.triu(ones)][: self.num_channels])
        return channel, i, j, np.where(i == j, 0.5**1.5, 0.5)

    @property
    def num_readings(self) -> int:
        return self.num_orbitals + len(self.pairs[0])

    @cached_property
    def parities(self) -> tuple[Array, csr_array]:
        """The masks of the parities of one and of two bits, and each one's weight in each reading."""
        channel, i, j, _ = self.pairs
        single = pack(np.eye(self.modes.size, dtype=bool))[self.modes]
        masks = np.concatenate(
            [
                np.concatenate([bits, bits[i] | single[(copy + channel) % len(single), j]])
                for copy, bits in enumerate(single)
            ]
        )
        first, inverse = unique_rows(masks)
        readings = np.arange(len(masks)) % self.num_readings
        weights = csr_array((np.ones(len(masks)), (inverse, readings)))
        return masks[first], csr_array(weights / np.sqrt(weights.power(2).sum(axis=0)))

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """Each pair's place in `matrices`; and for each place, its reading and its factor."""
        (channel, i, j, factor), k = self.pairs, self.num_orbitals
        readings, factors = np.zeros((2, self.num_channels, k, k))
        readings[channel, i, j] = readings[channel, j, i] = k + np.arange(len(i))
        factors[channel, i, j] = factors[channel, j, i] = factor * (1 + (i == j))
        return (channel * k + i) * k + j, readings.astype(np.intp), factors

    def matrices(self, weights: Array) -> Array:
        """The weights of the pairs as a symmetric matrix for each channel."""
        _, readings, factors = self._places
        return np.asarray(weights.take(readings, axis=1) * factors.astype(weights.dtype))

    def from_matrices(self, singles: Array, matrices: Array) -> Array:
        """The transpose of `matrices`, for symmetric matrices, after the entries of the single orbitals."""
        entries = matrices.reshape(len(matrices), -1).take(self._places[0], axis=1)
        return np.concatenate([singles, (2 * self.pairs[3]).astype(entries.dtype) * entries], axis=1)

    def turn_norms(self, weights: Array) -> Array:
        """For each row of weights and each generator, the norm² of the fragment's change with that angle."""
        (p, q), matrices = self.planes, self.matrices(weights)
        # Turning p toward q changes nothing where the two have the same weights, nor the product of the two.
        pairs = np.sum((matrices[:, :, p] - matrices[:, :, q]) ** 2, axis=(1, 3))
        norms = (weights[:, p] - weights[:, q]) ** 2 + 4 * (pairs - 2 * matrices[:, 0, p, q] ** 2)
        return np.tile(np.maximum(norms, 0), 1 if self.is_real else 2)

    # Coordinates. The first are those of `hermitian`.

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.expansion.shape[1])

    @property
    def products(self) -> Array:
        """The Majorana products that the space is made of."""
        return self._tables[0]

    @property
    def expansion(self) -> csr_array:
        """Each coordinate's operator, as an orthonormal column of coefficients of `products`."""
        return self._tables[1]

    @property
    def squares(self) -> csr_array:
        """The coordinates of degree 4 of E_a E_b, for basis matrices E, in column (channel, a, b)."""
        return self._tables[2]

    @cached_property
    def families(self) -> Array:
        """A label for each coordinate. Those with the same label flip the same orbitals."""
        columns = self.expansion.tocsc()
        flips = unpack(
            majorana.flips(self.products[columns.indices[columns.indptr[:-1]]]), 2 * self.modes.size
        )
        flipped = (flips[:, ::2] | flips[:, 1::2])[:, self.modes].sum(axis=1) % 2
        return np.asarray(unique_rows(pack(flipped == 1))[1])

    def maps(self, dtype: DTypeLike) -> Maps:
        """The tables for arithmetic with real numbers of this type."""
        return self._maps[np.dtype(dtype)]

    @cached_property
    def _maps(self) -> dict[np.dtype, Maps]:
        count, found = len(self.hermitian), {}
        # The matrices that `squares` is applied to are symmetric, so half of each will do.
        a, b = np.indices((count, count))
        upper = (np.minimum(a, b) * count + np.maximum(a, b)).ravel()
        upper = np.concatenate([upper + c * count**2 for c in range(self.num_channels)])
        entries = self.squares.tocoo()
        on_upper_half = csr_array((entries.data, (entries.row, upper[entries.col])), shape=entries.shape)
        for real in (np.float32, np.float64):
            squares = self.squares.astype(real)
            found[np.dtype(real)] = Maps(
                on_upper_half.astype(real),
                csr_array(squares.T),
                [squares[:, c * count**2 : (c + 1) * count**2] for c in range(self.num_channels)],
                self.hermitian.reshape(count, -1).astype(self.number_type(real)),
                self.generators.reshape(-1, self.num_orbitals**2).astype(self.number_type(real)),
            )
        return found

    def number_type(self, real: DTypeLike) -> np.dtype:
        """That of the rotations' entries, in the precision of this real type."""
        return np.result_type(real, np.float32 if self.is_real else np.complex64)

    @cached_property
    def _tables(self) -> tuple[Array, csr_array, csr_array]:
        count, copies = len(self.hermitian), len(self.modes)
        terms = [self._one_body_terms(modes) for modes in self.modes]
        products, owners, values = (np.concatenate(part) for part in zip(*terms, strict=True))
        linear = csr_array((values / np.sqrt(copies), (np.arange(len(owners)), owners)))
        left, right = np.nonzero(~(products[:, None] & products).any(axis=2))
        quartic, exponents = majorana.multiply(products[left], products[right])
        channel = (left * copies // len(owners)) ^ (right * copies // len(owners))
        first, rows = unique_rows(quartic)
        columns = (channel * count + owners[left]) * count + owners[right]
        entries = (1 - exponents) * values[left] * values[right] / np.sqrt(copies)
        squares = csr_array((entries, (rows, columns)), shape=(len(first), copies * count**2))
        if copies == 2:
            # A reading is the same for both spins, so E_a E_b always comes with E_b E_a.
            swapped = np.arange(2 * count**2).reshape(2, count, count).transpose(0, 2, 1).ravel()
            squares = (squares + squares[:, swapped]) / 2
        basis = _orthonormal_span(_chopped(squares))
        return (
            np.concatenate([products, quartic[first]]),
            csr_array(block_diag([linear, basis])),
            _chopped(basis.T @ squares),
        )

    def _one_body_terms(self, modes: Array) -> tuple[Array, Array, Array]:
        """The Majorana products in −2 Σ E[p, q] a†_p a_q, each with its matrix E and its weight."""
        p, q = (2 * modes[side] for side in self.planes)
        k, half = self.num_orbitals, np.sqrt(0.5)
        rows = [(2 * modes, 2 * modes + 1, 0, 1.0), (p, q + 1, k, half), (p + 1, q, k, -half)]
        if not self.is_real:
            rows += [(p, q, k + len(p), half), (p + 1, q + 1, k + len(p), half)]
        indices = np.concatenate([np.column_stack(row[:2]) for row in rows])
        return (
            majorana.from_indices(indices, self.modes.size),
            np.concatenate([start + np.arange(len(first)) for first, _, start, _ in rows]),
            np.concatenate([np.full(len(first), value) for first, _, _, value in rows]),
        )


def _chopped(matrix: csr_array) -> csr_array:
    matrix = csr_array(matrix)
    matrix.data[np.abs(matrix.data) < _ROUNDING] = 0
    matrix.eliminate_zeros()
    return matrix


def _orthonormal_span(matrix: csr_array) -> csr_array:
    """Orthonormal columns with the same span, for a matrix whose columns overlap only in small blocks."""
    gram = _chopped(matrix.T @ matrix)
    labels = connected_components(gram, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    parts = []
    for size in np.unique(sizes):
        members = order[offsets_of(sizes)[:-1][sizes == size, None] + np.arange(size)]
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        values, vectors = np.linalg.eigh(gram[rows, columns].reshape(-1, size, size))
        block, kept = np.nonzero(values > _ROUNDING)
        entries = vectors[block, :, kept] / np.sqrt(values[block, kept])[:, None]
        places = (members[block].ravel(), np.repeat(np.arange(len(block)), size))
        parts.append(coo_array((entries.ravel(), places), shape=(len(labels), len(block))))
    return _chopped(matrix @ hstack(parts))
