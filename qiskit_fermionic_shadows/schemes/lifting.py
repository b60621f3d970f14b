"""Recovering a two-body operator from its image under a mapper that removed the spins' parities."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import lsqr

from .._base.arrays import Array, pack, unique_rows, unpack
from ..algebra import majorana
from ..algebra.encoding import Encoding

# Above this, no two products of up to four Majoranas differ by a spin's parity.
_MOST_MODES_AMBIGUOUS = 8


def check_symmetries(encoding: Encoding) -> None:
    """Refuse a mapper that removed qubits for anything but the parities of the two spins."""
    if not encoding.is_reduced:
        return
    n = encoding.num_modes
    removed = np.eye(n, dtype=bool)[encoding.num_qubits :]
    factors = unpack(encoding.products_of(np.zeros_like(removed), removed), 2 * n).reshape(-1, n)
    if n % 2 or len(removed) != 2 or np.any(factors != factors[:, :1]):
        raise ValueError(
            'The scheme "basis-rotation" cannot work under this TaperedQubitMapper: its rotations mix '
            "orbitals of different symmetry, which the tapered qubits cannot hold. Use ParityMapper with "
            'num_particles, a mapper that keeps all qubits, or scheme="auto".'
        )


def lifted(products: Array, coefficients: Array, encoding: Encoding) -> tuple[Array, Array]:
    """Terms of degree up to 4 that act alike on the reduced qubits, and conserve each spin's particles.

    The mapper adds up products that differ by a parity; least squares shares each sum out again. Where no
    such terms exist, the given ones come back.
    """
    n, width = encoding.num_modes, encoding.num_qubits
    if not encoding.is_reduced or n > _MOST_MODES_AMBIGUOUS:
        return products, coefficients
    candidates = majorana.all_products(n, 2)[1:]
    candidates = candidates[~encoding.breaks_symmetry(candidates)]
    count = len(candidates)
    x, z, signs = encoding.to_paulis(np.concatenate([candidates, products]))
    _, strings = unique_rows(pack(np.column_stack([x[:, :width], z[:, :width]])))
    images = csr_array((signs, (strings, np.arange(len(strings)))))
    # [n_p, Γ] = −(1 − 2 n_p) Γ if Γ flips mode p, and 0 if not.
    columns, modes = np.nonzero(unpack(majorana.flips(candidates), 2 * n)[:, ::2])
    results, exponents = majorana.multiply(majorana.occupation_products(n)[modes], candidates[columns])
    rows = 2 * majorana.ranks(results, n) + (modes >= n // 2)
    commutators = csr_array((2.0 - exponents, (rows, columns)), shape=(rows.max() + 1, count))
    matrix, scale = vstack([images[:, :count], commutators]), np.abs(coefficients).max()
    target = np.append(images[:, count:] @ coefficients, np.zeros(commutators.shape[0])) / scale
    solution = lsqr(matrix, target, atol=1e-15, btol=1e-15)[0]
    if np.abs(matrix @ solution - target).max() > 1e-6:
        return products, coefficients
    kept = np.abs(solution) > 1e-12
    return candidates[kept], scale * solution[kept]
