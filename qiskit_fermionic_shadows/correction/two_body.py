"""The checks of a Hamiltonian whose energy is to be corrected, all before any shot."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, unpack
from .._base.limits import check_memory
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.terms import Terms
from .slopes import slope_operators

# Qiskit drops coefficients below 1e-8, so a symmetry holds only to this part of the coefficients' norm.
_BROKEN = 1e-5
# The slope along all excitations has up to a quarter of all three-body products, and planning takes this many
# bytes for each of those.
_BYTES_PER_PRODUCT = 1500


@dataclass(frozen=True, eq=False)
class TwoBodyHamiltonian:
    """The ``terms`` in an ``encoding``, and for each mode its ``species``, whose particles the terms keep."""

    terms: Terms
    encoding: Encoding
    species: Array

    @classmethod
    def checked(cls, terms: Terms, encoding: Encoding) -> TwoBodyHamiltonian:
        n = encoding.num_modes
        if terms.num_observables != 1:
            raise ValueError(f"The correction takes one Hamiltonian, not {terms.num_observables}.")
        check_memory(
            _BYTES_PER_PRODUCT * comb(2 * n, 6) / 4,
            f"The correction of {n} modes, with its three-body operator,",
            "Choose a smaller active space.",
        )
        way_out = "If it was mapped to qubits, give the estimator that mapper."
        if not np.isin(majorana.degrees(terms.products), (2, 4)).all():
            raise ValueError(f"The correction needs a Hamiltonian of one-body and two-body terms. {way_out}")
        if not _keeps(terms, np.ones(n, dtype=int), encoding):
            raise ValueError(f"The correction needs a Hamiltonian that keeps the particle number. {way_out}")
        # The spins lie in two blocks or are interleaved.
        spins = [] if n % 2 else [np.arange(n) // (n // 2), np.arange(n) % 2]
        kept = (
            labels for labels in spins[: 1 if encoding.is_reduced else 2] if _keeps(terms, labels, encoding)
        )
        return cls(terms, encoding, next(kept, np.zeros(n, dtype=int)))


def _keeps(terms: Terms, members: Array, encoding: Encoding) -> bool:
    """Whether the terms keep the number of particles in these modes.

    Where qubits were removed, the terms are those of the Hamiltonian only within one sector. Then no more
    than the number's parity can be told.
    """
    n = encoding.num_modes
    if encoding.is_reduced:
        return not np.any(unpack(majorana.flips(terms.products), 2 * n)[:, ::2] @ members % 2)
    number = Terms(majorana.occupation_products(n), csr_array(members[None] / 2), np.zeros(1))
    change = slope_operators(terms, number).coefficients.data
    return bool(change @ change <= _BROKEN**2 * terms.largest_square)
