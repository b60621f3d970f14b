"""Products and commutators of operators, as linear functionals of the RDMs up to an order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from .._base.arrays import Array, pack, spans, unique_rows, unpack
from . import majorana
from .system import System
from .terms import Terms

# Products are multiplied about this many pairs at a time, which take some hundred megabytes.
_PAIRS = 2**21
# A coefficient below this part of the largest one is what rounding leaves of a sum that cancels.
_ROUNDING = 1e-13
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


def determining_order(system: System) -> int:
    """The order of the RDM that determines the whole state: the particles or the holes of each species."""
    if not system.species:
        return system.num_modes
    return sum(min(count, int(members.sum()) - count) for members, count in system.species)


def stacked(parts: Sequence[Terms]) -> Terms:
    """The operators of all parts, one after the other."""
    products, matrices = zip(*map(_with_identity, parts), strict=True)
    first, inverse = unique_rows(joined := np.concatenate(products))
    places = np.split(inverse, np.cumsum([len(part) for part in products])[:-1])
    rows = [
        csr_array((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], len(first)))
        for matrix, columns in zip(matrices, places, strict=True)
    ]
    return _as_terms(joined[first], csr_array(vstack(rows)))


def adjoints(terms: Terms) -> Terms:
    """The Hermitian conjugate of each operator."""
    return Terms(terms.products, csr_array(terms.coefficients.conj()), terms.constants.conj())


def multiplied(left: Terms, right: Terms, *, commutator: bool = False) -> Terms:
    """L_k R_l, or [L_k, R_l], in row k · (number of right operators) + l."""
    return _as_terms(*_pairs(_with_identity(left), _with_identity(right), commutator, None))


@dataclass(frozen=True, eq=False)
class ProductSpace:
    """The Majorana products up to an order whose means no symmetry sets to zero. The first is the identity.

    An operator is a *row* of coefficients over them, whose dot product with their means is its own mean.
    Products of a higher order are written with lower ones, which is exact from `determining_order` up.
    """

    system: System
    order: int

    @cached_property
    def ranks(self) -> Array:
        """The products' ranks, which increase."""
        return np.flatnonzero(~self.system.vanishes(majorana.all_products(self.system.num_modes, self.order)))

    @cached_property
    def products(self) -> Array:
        return np.asarray(majorana.all_products(self.system.num_modes, self.order)[self.ranks])

    def terms(self, rows: csr_array) -> Terms:
        """The operators of some rows."""
        return _as_terms(self.products, rows)

    def rows(self, terms: Terms) -> csr_array:
        """The rows of some operators."""
        products, matrix = _with_identity(terms)
        return _tidy(matrix @ self._expansion(products, None))

    def rows_of_pairs(
        self, left: Terms, right: Terms, *, commutator: bool = False, filled: Array | None = None
    ) -> csr_array:
        """The rows of ``multiplied(left, right)``, which never has to be held as a whole.

        With the modes that are ``filled`` in a determinant, products that are out of reach are not refused.
        They are normal-ordered about that determinant, and lose their terms above the order.
        """
        factors, count = _with_identity(left), right.num_observables
        sizes = len(factors[0]) * (1 + np.diff(right.coefficients.indptr))
        blocks, places = [], []
        for part in spans(sizes, _PAIRS):
            chosen = np.arange(count)[part]
            others = _with_identity(right.of_observables(chosen))
            products, matrix = _pairs(factors, others, commutator, self.system.vanishes)
            blocks.append(_tidy(matrix @ self._expansion(products, filled)))
            places.append((count * np.arange(left.num_observables)[:, None] + chosen).ravel())
        return csr_array(vstack(blocks, format="csr"))[np.argsort(np.concatenate(places))]

    def _expansion(self, products: Array, filled: Array | None) -> csr_array:
        """A row for each product."""
        system, n = self.system, self.system.num_modes
        owners = np.flatnonzero(~system.vanishes(products))
        is_high = majorana.degrees(products[owners]) > 2 * self.order
        low, high = (
            (part, products[part], np.ones(len(part))) for part in (owners[~is_high], owners[is_high])
        )
        if self.order >= determining_order(system):
            # The spectators of a product hold the particles, or holes, that its flipped modes do not.
            for members, count in system.species:
                holes = int(members.sum()) - count
                high = _truncated(*high, members, np.full(n, holes < count), min(count, holes))
        elif filled is not None:
            high = _truncated(*high, np.ones(n, dtype=bool), filled, self.order)
        owners, found, weights = (np.concatenate(both) for both in zip(low, high, strict=True))
        degrees = majorana.degrees(found)
        if np.any(degrees % 2) or degrees.max(initial=0) > 2 * self.order:
            raise ValueError(
                f"An operator has terms that the RDMs up to order {self.order} do not determine."
            )
        kept = ~system.vanishes(found)
        columns = np.searchsorted(self.ranks, majorana.ranks(found[kept], n))
        return csr_array((weights[kept], (owners[kept], columns)), shape=(len(products), len(self.ranks)))


def _truncated(
    owners: Array, products: Array, weights: Array, members: Array, filled: Array, order: int
) -> tuple[Array, Array, Array]:
    """Weighted products, without their normal-ordered terms of more than ``order`` bodies on some modes.

    Let y_p = ±(1 − 2 n_p) be 1 in the determinant whose modes are ``filled``. Expanded in the y_p − 1 up to
    the power m, a string of t > m such factors is Σ_U (−1)^(m − |U|) C(t − |U| − 1, m − |U|) y_U, over its
    parts U of up to m factors.
    """
    n = len(members)
    factors = unpack(products, 2 * n).astype(bool).reshape(-1, n, 2)
    spectators = factors.all(axis=2) & members
    lengths = spectators.sum(axis=1)
    rooms = order - ((factors[:, :, 0] != factors[:, :, 1]) & members).sum(axis=1) // 2
    pairs, signs, fits = majorana.occupation_products(n), np.where(filled, -1, 1), lengths <= rooms
    parts = [(owners[fits], products[fits], weights[fits])]
    for length, room in np.unique(np.column_stack([lengths, rooms])[~fits], axis=0).tolist():
        rows = np.flatnonzero((lengths == length) & (rooms == room))
        modes = np.nonzero(spectators[rows])[1].reshape(len(rows), length)
        bare = products[rows] & ~pack(np.repeat(spectators[rows], 2, axis=1))
        whole = weights[rows] * signs[modes].prod(axis=1)
        for size in range(room + 1):
            chosen = modes[:, majorana.subsets(length, size)]
            factor = (-1) ** (room - size) * comb(length - size - 1, room - size)
            shorter = bare[:, None] | np.bitwise_or.reduce(pairs[chosen], axis=2)
            parts.append(
                (
                    np.repeat(owners[rows], chosen.shape[1]),
                    shorter.reshape(-1, products.shape[1]),
                    (factor * whole[:, None] * signs[chosen].prod(axis=2)).ravel(),
                )
            )
    owners, products, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return owners, products, weights


def _pairs(
    left: tuple[Array, csr_array],
    right: tuple[Array, csr_array],
    commutator: bool,
    vanishes: Callable[[Array], Array] | None,
) -> tuple[Array, csr_array]:
    """Distinct products, and their coefficients in each left operator times each right one."""
    entries, size = right[1].tocoo(), len(left[0])
    firsts, seconds = np.tile(np.arange(size), entries.nnz), np.repeat(np.arange(entries.nnz), size)
    products, exponents = majorana.multiply(left[0][firsts], right[0][entries.col[seconds]])
    # Hermitian factors commute where their product is Hermitian too.
    kept = np.flatnonzero(exponents % 2) if commutator else np.arange(len(products))
    first, inverse = unique_rows(products[kept])
    distinct = products[kept[first]]
    if vanishes is not None:
        survives = ~vanishes(distinct)[inverse]
        kept, inverse = kept[survives], inverse[survives]
    values = (1 + commutator) * _POWERS_OF_I[exponents[kept]] * entries.data[seconds[kept]]
    width, count = len(distinct), right[1].shape[0]
    columns = entries.row[seconds[kept]].astype(np.int64) * width + inverse
    table = (left[1] @ csr_array((values, (firsts[kept], columns)), shape=(size, count * width))).tocoo()
    operators, columns = np.divmod(table.col, max(width, 1))
    cells = table.row.astype(np.int64) * count + operators, columns
    return distinct, csr_array((table.data, cells), shape=(left[1].shape[0] * count, width))


def _with_identity(terms: Terms) -> tuple[Array, csr_array]:
    """The products and their coefficients, with the identity as the first."""
    matrix = hstack([csr_array(terms.constants[:, None]), terms.coefficients], format="csr")
    return np.pad(terms.products, ((1, 0), (0, 0))), csr_array(matrix)


def _as_terms(products: Array, matrix: csr_array) -> Terms:
    matrix, is_identity = _tidy(matrix), ~products.any(axis=1)
    used = (np.bincount(matrix.indices, minlength=len(products)) > 0) & ~is_identity
    return Terms(products[used], matrix[:, used], matrix @ is_identity.astype(float))


def _tidy(matrix: csr_array) -> csr_array:
    """A copy without rounding errors, which is real if it can be."""
    matrix = csr_array(matrix, copy=True)
    least = _ROUNDING * abs(matrix.data).max(initial=0)
    matrix.data[abs(matrix.data) <= least] = 0
    matrix.eliminate_zeros()
    if np.iscomplexobj(matrix.data) and np.all(abs(matrix.data.imag) <= least):
        matrix.data = np.ascontiguousarray(matrix.data.real)
    return matrix
