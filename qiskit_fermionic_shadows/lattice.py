"""The observables that are published for fermions on a lattice, as arrays of qiskit-nature's operators."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from qiskit_nature.second_q.hamiltonians.lattices import Lattice
from qiskit_nature.second_q.operators import FermionicOp

from ._base.arrays import Array
from ._base.limits import checked_count
from .algebra.operators import terms_of
from .algebra.terms import Terms
from .observables import operator_array
from .statistics.estimate import Estimate, rearranged

if TYPE_CHECKING:
    from .shadow import FermionicShadow

_ORDERS = ("blocks", "interleaved", None)


class LatticeObservables:
    """Densities, currents, and spin, charge and pair correlations, for any sites of a lattice.

    The methods take sites as numbers or as arrays, which broadcast. They give a ``FermionicOp``, or an array
    of them, and the result of ``run()`` has that shape. Where a method takes a ``spin``, 0 is up, 1 is down,
    and None is the sum over both.

    Args:
        lattice: A ``Lattice`` of qiskit-nature, or the number of sites of an open chain.
        spins: The order of the circuit's modes. ``"blocks"`` has all up spins first, as ffsim does.
            ``"interleaved"`` has the two spins of a site side by side, as qiskit-nature's
            ``FermiHubbardModel`` and OpenFermion do. None is for spinless fermions.

    Attributes:
        sites: The numbers of all sites.
        bonds: Two rows, with the lower and the higher site of each edge. So ``current(*bonds)`` is on all.
        num_modes: The number of fermionic modes.

    Examples:
        >>> chain = LatticeObservables(4)
        >>> chain.spin_correlation(chain.sites[:, None], chain.sites).shape
        (4, 4)
        >>> list(chain.density(1))
        ['+_1 -_1', '+_5 -_5']
    """

    def __init__(self, lattice: Lattice | int, *, spins: Literal["blocks", "interleaved"] | None = "blocks"):
        if spins not in _ORDERS:
            raise ValueError(f'spins must be "blocks", "interleaved" or None, not {spins!r}.')
        if isinstance(lattice, Lattice):
            count, edges = lattice.num_nodes, [edge[:2] for edge in lattice.weighted_edge_list]
        else:
            count = checked_count(lattice, "lattice, if it is no Lattice of qiskit-nature,")
            edges = [(i, i + 1) for i in range(count - 1)]
        pairs = sorted({(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]})
        self.sites: Array = np.arange(count)
        self.bonds: Array = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.num_modes: int = count * (2 if spins else 1)
        self._order = spins

    def mode(self, site: ArrayLike, spin: int = 0) -> Any:
        """The number of a site's mode, which under Jordan-Wigner is its qubit."""
        [spin], site = self._spins(spin), self._checked(site)
        modes = 2 * site + spin if self._order == "interleaved" else site + spin * len(self.sites)
        return modes if modes.ndim else int(modes)

    def density(self, site: ArrayLike, spin: int | None = None) -> Any:
        """The occupation n_i."""
        return self._each(lambda i: self._bilinear(i, i, spin), site)

    def double_occupancy(self, site: ArrayLike) -> Any:
        """n_i↑ n_i↓."""
        return self._each(lambda i: self._bilinear(i, i, 0) @ self._bilinear(i, i, 1), site)

    def magnetization(self, site: ArrayLike) -> Any:
        """S^z_i = (n_i↑ − n_i↓) / 2."""
        return self._each(self._spin_z, site)

    def charge_correlation(self, first: ArrayLike, second: ArrayLike) -> Any:
        """n_i n_j, with both spins."""
        return self._each(lambda i, j: self._bilinear(i, i) @ self._bilinear(j, j), first, second)

    def spin_correlation(self, first: ArrayLike, second: ArrayLike, axes: str = "z") -> Any:
        """The sum of S^a_i S^a_j over some ``axes`` a. ``"xyz"`` gives S_i · S_j."""
        if not isinstance(axes, str) or not axes or set(axes) - set("xyz") or len(set(axes)) < len(axes):
            raise ValueError(f'axes must be one or several of "x", "y" and "z", as in "xyz", not {axes!r}.')

        def component(i: int, axis: str) -> FermionicOp:
            if axis == "z":
                return self._spin_z(i)
            raising = self._operator({f"+_{self.mode(i, 0)} -_{self.mode(i, 1)}": 1.0})
            return _hermitian_part(raising if axis == "x" else -1j * raising)

        return self._each(
            lambda i, j: sum(component(i, axis) @ component(j, axis) for axis in axes), first, second
        )

    def hopping(self, first: ArrayLike, second: ArrayLike, spin: int | None = None) -> Any:
        """c†_i c_j + c†_j c_i."""
        return self._each(lambda i, j: 2 * _hermitian_part(self._bilinear(i, j, spin)), first, second)

    def current(self, first: ArrayLike, second: ArrayLike, spin: int | None = None) -> Any:
        """i (c†_j c_i − c†_i c_j): the particles that flow from i to j in unit time, if H has −`hopping`."""
        return self._each(lambda i, j: 2 * _hermitian_part(1j * self._bilinear(j, i, spin)), first, second)

    def pair_correlation(self, first: ArrayLike, second: ArrayLike) -> Any:
        """Δ†_i Δ_j + Δ†_j Δ_i, for pairs on one site: Δ_i = c_i↓ c_i↑."""
        return self._each(
            lambda i, j: 2 * _hermitian_part(self._pair(i, i).adjoint() @ self._pair(j, j)), first, second
        )

    def bond_pair_correlation(
        self, first: tuple[ArrayLike, ArrayLike] | Array, second: tuple[ArrayLike, ArrayLike] | Array
    ) -> Any:
        """Δ†_ij Δ_kl + Δ†_kl Δ_ij, for the bonds (i, j) and (k, l).

        Δ_ij = (c_j↓ c_i↑ + c_i↓ c_j↑) / √2 removes a singlet, and is c_j c_i without spin. Sums with a sign
        for each direction give d-wave pairing.
        """
        if any(np.isscalar(bond) or len(bond) != 2 for bond in (first, second)):
            raise ValueError("A bond is two sites, or two arrays of sites, such as (0, 1) or bonds[:, :3].")

        def singlet(i: int, j: int) -> FermionicOp:
            if self._order is None:
                return self._operator({f"-_{j} -_{i}": 1.0})
            return (self._pair(i, j) + self._pair(j, i)) / 2**0.5

        return self._each(
            lambda i, j, k, m: 2 * _hermitian_part(singlet(i, j).adjoint() @ singlet(k, m)), *first, *second
        )

    def connected(self, shadow: FermionicShadow, first: Any, second: Any) -> Estimate:
        """⟨A B + B A⟩ / 2 − ⟨A⟩ ⟨B⟩, with errors that allow for the covariance of the three means.

        Args:
            shadow: One that has measured A, B and their product, as ``collect(observables=...)`` does.
            first: The Hermitian ``FermionicOp`` A, or an array of them.
            second: B, which broadcasts with A.
        """
        estimation, one = shadow._estimation, self._operator({"": 1.0})

        def means(operators: Array) -> Estimate:
            each = [terms_of(operator, estimation.system.encoding) for operator in operators.flat]
            estimate = estimation.expectations(Terms.stacked(each))
            return rearranged(estimate, lambda part: part.real.reshape(operators.shape)[()])

        # The mean of (A − a)(B − b) is stationary in a and b, so their noise does not enter it.
        shifted = np.frompyfunc(lambda operator, mean: operator - float(mean) * one, 2, 1)
        a, b = (_as_array(shifted(side, means(side).value)) for side in map(_as_array, (first, second)))
        return means(_as_array(np.frompyfunc(lambda x, y: _hermitian_part(x @ y), 2, 1)(a, b)))

    def _each(self, build: Callable[..., Any], *sites: ArrayLike) -> Any:
        checked = np.broadcast_arrays(*map(self._checked, sites))
        operators = np.empty(checked[0].shape, dtype=object)
        for index in product(*map(range, operators.shape)):
            operators[index] = build(*(int(each[index]) for each in checked)).simplify()
        return operators if operators.ndim else operators.item()

    def _checked(self, site: ArrayLike) -> Array:
        sites = np.asarray(site)
        if sites.size and (sites.dtype.kind not in "iu" or sites.min() < 0 or sites.max() >= len(self.sites)):
            raise ValueError(f"A site must be a whole number from 0 to {len(self.sites) - 1}, not {site!r}.")
        return sites.astype(int)

    def _spins(self, spin: int | None) -> list[int]:
        if spin not in (0, 1, None):
            raise ValueError(f"spin must be 0 for up, 1 for down, or None for both, not {spin!r}.")
        if spin and self._order is None:
            raise ValueError('These fermions have no spin. Pass spins="blocks" or "interleaved" if they do.')
        return list(range(2 if self._order else 1)) if spin is None else [int(spin)]

    def _operator(self, terms: dict[str, complex]) -> FermionicOp:
        return FermionicOp(terms, num_spin_orbitals=self.num_modes, validate=False)

    def _bilinear(self, i: int, j: int, spin: int | None = None) -> FermionicOp:
        return self._operator({f"+_{self.mode(i, s)} -_{self.mode(j, s)}": 1.0 for s in self._spins(spin)})

    def _spin_z(self, i: int) -> FermionicOp:
        return (self._bilinear(i, i, 0) - self._bilinear(i, i, 1)) / 2

    def _pair(self, up: int, down: int) -> FermionicOp:
        return self._operator({f"-_{self.mode(down, 1)} -_{self.mode(up, 0)}": 1.0})


def _hermitian_part(operator: FermionicOp) -> FermionicOp:
    return (operator + operator.adjoint()) / 2


def _as_array(operators: Any) -> Array:
    array = operator_array(operators)
    if not all(isinstance(each, FermionicOp) for each in array.flat):
        raise TypeError("A connected correlation takes FermionicOps, as density() and current() give.")
    return array
