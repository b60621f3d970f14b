"""Spin-summed RDMs of any order, and the means of products of excitations that follow from them.

Γ[p1, q1, …, pk, qk] = Σ_spins ⟨a†_p1 … a†_pk a_qk … a_q1⟩, where p_i and q_i have the same spin. Only real
parts are kept, which are all that real integrals see.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import combinations, product
from math import comb
from operator import add
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import majorana, rdm


@lru_cache(maxsize=4)
def _summing_matrix(num_orbitals: int, order: int) -> csr_array:
    """The coefficient of each element of the RDM over modes, in each entry of Γ."""
    n, size = 2 * num_orbitals, comb(2 * num_orbitals, order)
    place = np.zeros((n,) * order, dtype=np.int32)
    place[tuple(majorana.subsets(n, order).T)] = np.arange(size)
    element = rdm.to_packed(np.arange(size * (size + 1) // 2, dtype=np.int32), n, order)
    orbitals = np.indices((num_orbitals,) * order).reshape(order, -1)
    interleaved = [axis for i in range(order) for axis in (i, order + i)]
    entry = np.arange(num_orbitals ** (2 * order), dtype=np.int32).reshape((num_orbitals,) * 2 * order)
    entry = entry.transpose(np.argsort(interleaved)).reshape(num_orbitals**order, -1)
    matrix = csr_array((entry.size, element.max() + 1))
    for spins in product((0, num_orbitals), repeat=order):
        modes = orbitals + np.array(spins)[:, None]
        signs = np.ones(modes.shape[1])
        for i, j in combinations(range(order), 2):
            signs *= np.sign(modes[j] - modes[i])
        [used] = np.nonzero(signs)
        ranks = place[tuple(np.sort(modes[:, used], axis=0))]
        cells = entry[np.ix_(used, used)].ravel(), element[np.ix_(ranks, ranks)].ravel()
        matrix = matrix + csr_array((np.outer(signs[used], signs[used]).ravel(), cells), shape=matrix.shape)
    return matrix


def real_elements(means: Array, num_modes: int, order: int) -> Array:
    """The real parts of an RDM's elements, from the means of the Majorana products by rank."""
    elements = _real_element_matrix(num_modes, order)
    return np.asarray(elements @ means[: elements.shape[1]])


@lru_cache(maxsize=4)
def _real_element_matrix(num_modes: int, order: int) -> csr_array:
    matrix = rdm.element_matrix(num_modes, order).real.copy()
    matrix.eliminate_zeros()
    return matrix


def spin_free_rdm(means: Array, num_orbitals: int, order: int) -> Array:
    """Γ, from the means of the Majorana products by rank."""
    flat = _summing_matrix(num_orbitals, order) @ real_elements(means, 2 * num_orbitals, order)
    return np.asarray(flat).reshape((num_orbitals,) * 2 * order)


def product_weights(tensors: Sequence[Array]) -> Array:
    """The weight of each Majorana product in the sum of these tensors' contractions with Γ."""
    num_orbitals = len(tensors[0])
    weights = np.zeros(majorana.num_products(2 * num_orbitals, max(tensor.ndim for tensor in tensors) // 2))
    for tensor in tensors:
        order = tensor.ndim // 2
        part = tensor.ravel() @ _summing_matrix(num_orbitals, order)
        part = part @ _real_element_matrix(2 * num_orbitals, order)
        weights[: len(part)] += part
    return weights


def in_orbitals(tensor: Array, orbitals: Array) -> Array:
    """A tensor with every index taken to the real orbitals in the columns of a matrix."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, orbitals, (0, 0))
    return tensor


def excitation_means(rdms: Sequence[Any], excitations: str, rest: str = "", *factors: Array) -> Any:
    """⟨E_pq E_rs …⟩, where E_pq = Σ_spin a†_p a_q, contracted with other tensors if any are given.

    Args:
        rdms: Γ of the orders 1 and up. Those past the end are zero, as beyond the number of electrons.
        excitations: The indices of the excitations, as for ``einsum``: ``"pqrs"``.
        rest: What follows those in the subscripts of ``einsum``: ``",rs->pq"``.
        factors: The tensors that it names.
    """
    pairs = [excitations[i : i + 2] for i in range(0, len(excitations), 2)]
    identity, terms = np.eye(rdms[0].shape[0]), []
    # By Wick's theorem, the operators join into chains, in which each one's a meets the next one's a†.
    for chains in _partitions(pairs):
        if len(chains) <= len(rdms):
            ends = "".join(chain[0][0] + chain[-1][1] for chain in chains)
            links = [chain[i][1] + chain[i + 1][0] for chain in chains for i in range(len(chain) - 1)]
            subscripts = ",".join([ends, *links]) + (rest or f"->{excitations}")
            operands = rdms[len(chains) - 1], *[identity] * len(links), *factors
            terms.append(np.einsum(subscripts, *operands, optimize=True))
    return reduce(add, terms)


def _partitions(items: Sequence[str]) -> Iterator[list[list[str]]]:
    """Every way to divide the items into groups, each of which keeps their order."""
    if not items:
        yield []
        return
    for groups in _partitions(items[1:]):
        yield [[items[0]], *groups]
        for i, group in enumerate(groups):
            yield [*groups[:i], [items[0], *group], *groups[i + 1 :]]
