"""What is asked of a state, as functionals of the RDMs' coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb, factorial

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ...._base.arrays import Array
from ....algebra import majorana, rdm
from ....algebra.rdm_space import RdmSpace, placed_by_rank
from ....algebra.system import System
from ....algebra.terms import Terms
from ....data.target import Target
from .variances import Demand

#: Where shots are shared between an RDM and observables, the observables count this much.
OBSERVABLES_SHARE = 0.25


def order_of(terms: Terms, system: System) -> int:
    """That of the RDMs which give some terms, none of which vanishes."""
    return int(majorana.degrees(system.shortest_forms(terms.products)[0]).max(initial=0)) // 2


def of_target(target: Target, space: RdmSpace) -> Demand:
    """A group for each element and each observable, if there is a precision; else their squared error."""
    system, is_each = target.system, target.precision is not None
    orders = range(1, (target.order or 0) + 1)
    elements = [element_rows(system, k, space.to_products, is_each=is_each) for k in orders]
    parts = [(rows, np.arange(rows.shape[0])) for rows in elements]
    if target.observables is None:
        return _joined(space, parts, are_apart=is_each)
    rows = _rows(target.observables, system, space)
    if parts and not is_each:
        squares = sum(part.power(2).sum() for part, _ in parts) / max(rows.power(2).sum(), 1e-300)
        rows = rows * np.sqrt(squares * OBSERVABLES_SHARE / (1 - OBSERVABLES_SHARE))
    return _joined(space, [*parts, (rows, np.arange(rows.shape[0]))], are_apart=is_each or not parts)


def of_rows(terms: Terms, groups: Array, scales: Array, system: System, space: RdmSpace) -> Demand:
    """Observables in ``groups``, each of which has one of the ``scales``."""
    rows = csr_array(diags_array(scales[groups]) @ _rows(terms, system, space))
    return _joined(space, [(rows, groups)], are_apart=True)


def _joined(space: RdmSpace, parts: Sequence[tuple[csr_array, Array]], *, are_apart: bool) -> Demand:
    """From complex rows, each with its group within its part."""
    firsts = np.cumsum([0, *(groups.max(initial=-1) + 1 for _, groups in parts)])
    groups = np.concatenate([first + groups for first, (_, groups) in zip(firsts, parts, strict=False)])
    rows = csr_array(vstack([rows for rows, _ in parts]))
    sides = csr_array(vstack([rows.real, rows.imag]))
    sides.eliminate_zeros()
    [used] = np.nonzero(np.diff(sides.indptr))
    return Demand(space, sides[used], np.unique(np.tile(groups * are_apart, 2)[used], return_inverse=True)[1])


def _rows(terms: Terms, system: System, space: RdmSpace) -> csr_array:
    return csr_array(
        terms.coefficients @ placed_by_rank(terms.products, system, space.order) @ space.to_products
    )


def element_rows(system: System, order: int, products: csr_array, *, is_each: bool) -> csr_array:
    """The elements that do not vanish, by whatever gives the ``products``.

    Unless ``is_each`` counts by itself, they are weighed by their copies in the tensor.
    """
    n, [kept] = system.num_modes, np.nonzero(~system.vanishing_elements(order))
    rows, columns = np.triu_indices(comb(n, order))
    copies = np.ones(len(rows)) if is_each else factorial(order) ** 2 * np.where(rows == columns, 1.0, 2.0)
    is_free = ~system.vanishes(majorana.all_products(n, order))
    elements = diags_array(np.sqrt(copies[kept])) @ rdm.element_matrix(n, order)[kept]
    return csr_array(elements @ diags_array(1.0 * is_free) @ products[: len(is_free)])
