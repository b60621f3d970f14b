"""RDMs and operators of at most four bodies, as matrices over determinants.

With up to four electrons the highest RDM is the density matrix of the whole state. With more, the mean of any
operator of at most four bodies is a sum of its traces with the k-RDMs for k up to 4, with the signs of
inclusion and exclusion. Either way, a state is a short list of matrices, each over the determinants of a few
electrons, and products and commutators of operators are products of matrices.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import combinations, product
from math import comb

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Array
from ..._base.limits import MAX_ORDER
from ...algebra import majorana, rdm
from ...algebra.encoding import Encoding
from ...rdms.spin_free import real_elements
from .active_space import ActiveHamiltonian

# A measured state stands for a pure one if its largest weight is this many times the next.
_DOMINANT = 2


class DeterminantSpace:
    """All determinants of some alpha and beta electrons in ``n`` orbitals.

    Attributes:
        masks: The occupied modes of each as bits, rising. The alpha modes come first.
    """

    def __init__(self, n: int, alpha: int, beta: int):
        self.n, self.num_electrons = n, alpha + beta
        of_alpha, of_beta = ((1 << majorana.subsets(n, count)).sum(axis=1) for count in (alpha, beta))
        self.masks: Array = np.sort(np.add.outer(of_alpha, of_beta << n), axis=None)
        self._product_matrices: dict[int, csr_array] = {}

    def __len__(self) -> int:
        return len(self.masks)

    @cached_property
    def rows(self) -> Array:
        """The place of each determinant in a packed RDM."""
        masks = (1 << majorana.subsets(2 * self.n, self.num_electrons)).sum(axis=1)
        order = np.argsort(masks)
        return order[np.searchsorted(masks[order], self.masks)]

    def ladder_products(self, created: Array, removed: Array) -> csr_array:
        """The matrices of a†_p a†_r … a_s a_q, for rows (p, r, …) and (q, s, …) of modes, each as a row."""
        masks = np.tile(self.masks, (len(created), 1))
        signs = np.ones(masks.shape)
        for modes, must_be_filled in [
            *((q, True) for q in removed.T),
            *((p, False) for p in created.T[::-1]),
        ]:
            bits = 1 << modes[:, None]
            signs *= ((masks & bits > 0) == must_be_filled) * (-1.0) ** np.bitwise_count(masks & (bits - 1))
            masks ^= bits
        operators, columns = np.nonzero(signs)
        cells = np.searchsorted(self.masks, masks[operators, columns]) * len(self) + columns
        return csr_array((signs[operators, columns], (operators, cells)), shape=(len(masks), len(self) ** 2))

    @cached_property
    def _spin_excitations(self) -> Array:
        """a†_p a_q for each spin, of shape (2, n², determinants, determinants)."""
        n = self.n
        modes = np.array([(p + spin, q + spin) for spin, p, q in product((0, n), range(n), range(n))])
        flat = self.ladder_products(modes[:, :1], modes[:, 1:]).toarray()
        return np.asarray(flat.reshape(2, n**2, len(self), len(self)))

    @cached_property
    def excitations(self) -> Array:
        """E_pq, summed over the spins, of shape (n², determinants, determinants)."""
        return np.asarray(self._spin_excitations.sum(axis=0))

    def matrix(self, operator: ActiveHamiltonian) -> Array:
        """That of real integrals, without their constant."""
        size = self.n**2
        exchange = np.einsum("xprrs->xps", operator.two_body[::2]) / 2
        eri = operator.two_body.reshape(-1, size, size)
        if operator.is_restricted:
            excitations, pairs = self.excitations, eri[0]
        else:
            excitations = self._spin_excitations.reshape(2 * size, len(self), len(self))
            pairs = np.block([[eri[0], eri[1]], [eri[1].T, eri[2]]])
        two_body = np.tensordot(excitations, np.tensordot(pairs, excitations, 1), ((0, 2), (0, 1))) / 2
        return np.asarray(
            np.tensordot((operator.one_body - exchange).ravel(), excitations, 1) + two_body
        ).real

    def product_means(self, density: Array, order: int) -> Array:
        """The trace of a real symmetric matrix with each Majorana product up to an order, by rank."""
        if order not in self._product_matrices:
            self._product_matrices[order] = self._product_matrix(order)
        return np.asarray(self._product_matrices[order] @ density.ravel())

    def _product_matrix(self, order: int) -> csr_array:
        # Under Jordan-Wigner a product is ± i^(x·z) X^x Z^z, which joins the determinants that differ by x.
        num_modes = 2 * self.n
        x, z, signs = Encoding.jordan_wigner(num_modes).to_paulis(majorana.all_products(num_modes, order))
        flips, phases = (bits @ (1 << np.arange(num_modes)) for bits in (x, z))
        signs = signs * np.array([1, 0, -1, 0])[np.bitwise_count(flips & phases) % 4]
        differences = np.bitwise_xor.outer(self.masks, self.masks).ravel()
        by_difference = np.argsort(differences).astype(np.int32)
        first, last = (np.searchsorted(differences[by_difference], flips, side) for side in ("left", "right"))
        counts = (last - first) * (signs != 0)
        starts = np.append(0, np.cumsum(counts))
        cells = by_difference[np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)]
        is_odd = np.bitwise_count(self.masks[cells // len(self)] & np.repeat(phases, counts)) & 1
        values = np.repeat(signs.astype(np.float32), counts) * np.array([1, -1], np.float32)[is_odd]
        return csr_array((values, cells, starts), shape=(len(flips), len(self) ** 2))


#: A state, or a change of one: a matrix in each space that counts.
Densities = list[tuple[DeterminantSpace, Array]]


@lru_cache(maxsize=16)
def determinant_space(n: int, alpha: int, beta: int) -> DeterminantSpace:
    """The space of these electrons in ``n`` orbitals, with the matrices that it has built so far."""
    return DeterminantSpace(n, alpha, beta)


def counted_spaces(electrons: tuple[int, int]) -> list[tuple[int, int, int]]:
    """The numbers of alpha and beta electrons whose RDMs count, each with its factor."""
    total = sum(electrons)
    if total <= MAX_ORDER:
        return [(*electrons, 1)]
    return [
        (alpha, beta, (-1) ** (MAX_ORDER - k) * comb(total - k - 1, MAX_ORDER - k))
        for alpha, beta in product(*(range(count + 1) for count in electrons))
        if 0 < (k := alpha + beta) <= MAX_ORDER
    ]


def space_sizes(n: int, electrons: tuple[int, int]) -> Array:
    """The number of determinants in each space that counts."""
    return np.array([comb(n, a) * comb(n, b) for a, b, _ in counted_spaces(electrons)], dtype=float)


def densities_of(means: Array, n: int, electrons: tuple[int, int]) -> Densities:
    """The real part of the RDM in each space that counts, times its factor.

    An eigenstate is pure. So where the matrix is the whole state, it is the pure one nearest to the measured
    one, which has lost most of the noise.
    """
    if not sum(electrons):
        return [(determinant_space(n, 0, 0), np.ones((1, 1)))]
    spaces, densities = counted_spaces(electrons), []
    packed = {
        k: rdm.to_packed(real_elements(means, 2 * n, k), 2 * n, k) for k in {a + b for a, b, _ in spaces}
    }
    for alpha, beta, factor in spaces:
        space = determinant_space(n, alpha, beta)
        density = packed[alpha + beta][np.ix_(space.rows, space.rows)]
        densities.append((space, _purified(density) if (alpha, beta) == electrons else factor * density))
    return densities


def excitation_modes(n: int) -> list[tuple[Array, Array]]:
    """The created and the removed modes of the single and of the double excitations that keep S_z.

    Of an excitation and its adjoint, only one is listed.
    """
    both = []
    for bodies in (1, 2):
        tuples = majorana.subsets(2 * n, bodies)
        betas = (tuples >= n).sum(axis=1)
        pairs = [(i, j) for i, j in combinations(range(len(tuples)), 2) if betas[i] == betas[j]]
        created, removed = np.reshape(pairs, (-1, 2)).astype(int).T
        both.append((tuples[created], tuples[removed]))
    return both


def _purified(density: Array) -> Array:
    """The nearest pure state, unless this is a mixture, as the real part of a complex state is."""
    weights, states = np.linalg.eigh(density)
    is_pure = weights[-1] > _DOMINANT * weights[:-1].max(initial=0)
    return np.outer(states[:, -1], states[:, -1]) if is_pure else density
