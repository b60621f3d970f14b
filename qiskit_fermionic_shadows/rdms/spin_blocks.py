"""RDMs over spatial orbitals, in the index orders of PySCF and of qiskit-nature."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.sparse import csr_array, vstack

from .._base.arrays import Array
from .._base.warning_kinds import InputWarning
from ..algebra import rdm
from ..estimation.estimation import Estimation
from ..estimation.pooled import UnmeasuredError
from ..statistics.estimate import Estimate, rearranged
from .linear_functions import SIGMAS, entries, is_real, linear_estimates, pick


def spin_modes(num_modes: int, interleaved: bool) -> tuple[Array, Array]:
    """The alpha and the beta mode of each spatial orbital."""
    if num_modes % 2:
        raise ValueError(
            f"{num_modes} modes do not divide into alpha and beta orbitals. Use rdm(), which needs no spins."
        )
    modes = np.arange(num_modes)
    alpha, beta = modes.reshape(-1, 2).T if interleaved else modes.reshape(2, -1)
    return alpha, beta


def check_spin_layout(estimation: Estimation, interleaved: bool) -> None:
    """Warn if the state mixes the spins as they are laid out, but not as they would be the other way."""
    n = estimation.system.num_modes
    asked, other = (np.ix_(*spin_modes(n, layout)) for layout in (interleaved, not interleaved))
    try:
        value, std = estimation.rdm(1)
    except UnmeasuredError:
        # A shadow of given observables has nothing to judge by.
        return
    seen = np.abs(value) > SIGMAS * std + 1e-9
    if seen[asked].any() and not seen[other].any():
        warnings.warn(
            f"With interleaved={interleaved}, the 1-RDM has elements between alpha and beta orbitals, which "
            f"are left out; with interleaved={not interleaved} it has none. Nature's FermiHubbardModel "
            "interleaves the spins, and its molecules do not.",
            InputWarning,
            stacklevel=4,
        )


def spin_block_rows(num_modes: int, order: int, interleaved: bool) -> list[csr_array]:
    """The rows that read the blocks of PySCF's ``make_rdm12s``: a and b, then aa, ab and bb.

    There dm1[p, q] = ⟨a†_q a_p⟩ and dm2[p, q, r, s] = ⟨a†_p a†_r a_s a_q⟩, with p and q of the first spin.
    """
    alpha, beta = spin_modes(num_modes, interleaved)
    rows = [pick(num_modes, spin[None, :], spin[:, None]) for spin in (alpha, beta)]
    if order == 2:
        for first, second in ((alpha, alpha), (alpha, beta), (beta, beta)):
            p, q, r, s = np.ix_(first, first, second, second)
            rows.append(pick(num_modes, p, r, q, s))
    return rows


def spin_summed_rows(num_modes: int, order: int, interleaved: bool) -> list[csr_array]:
    """The rows that read the pair of PySCF's ``make_rdm12``."""
    a, b, *two_body = spin_block_rows(num_modes, order, interleaved)
    if not two_body:
        return [a + b]
    aa, ab, bb = two_body
    ba = ab[np.arange(ab.shape[0]).reshape(a.shape[0], -1).T.ravel()]
    return [a + b, aa + ab + ba + bb]


def spatial_rdms(
    estimation: Estimation,
    physical: list[Estimate] | None,
    *,
    order: int,
    spin_blocks: bool,
    errors: bool,
    real: bool | None,
    interleaved: bool,
) -> Estimate:
    """Lists of the arrays of ``make_rdm12s`` or ``make_rdm12``, and of their errors if asked for."""
    n = estimation.system.num_modes
    check_spin_layout(estimation, interleaved)
    rdm.check_size(n, order, packed=False)
    raw = [estimation.rdm(k) for k in range(1, order + 1)]
    real = is_real(*raw) if real is None else real
    blocks = (spin_block_rows if spin_blocks else spin_summed_rows)(n, order, interleaved)
    rows = csr_array(vstack(blocks, format="csr"))

    def read(rdms: list[Estimate]) -> Array:
        values: Array = rows @ entries(*(estimate.value for estimate in rdms))
        return values.real if real else values.astype(complex)

    def split(flat: Array) -> list[Array]:
        parts = np.split(flat, np.cumsum([block.shape[0] for block in blocks])[:-1])
        ranks = (2, 2, 4, 4, 4) if spin_blocks else (2, 4)
        return [part.reshape((n // 2,) * rank).copy() for part, rank in zip(parts, ranks, strict=False)]

    values = read(physical or raw)
    if not errors:
        return Estimate(split(values), None)
    linear = linear_estimates(estimation, rows, real)
    return rearranged(linear._replace(value=values, std=np.hypot(linear.std, abs(values - read(raw)))), split)
