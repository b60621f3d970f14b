"""RDMs over spatial orbitals, in the index orders of PySCF and of qiskit-nature."""

from __future__ import annotations

import copyreg
import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from .._base.arrays import Array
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


def electronic_density(blocks: list[Array]) -> Any:
    """qiskit-nature's ``ElectronicDensity``, from PySCF's spin blocks.

    Its order is that of nature's integrals: [p, q, r, s] is ⟨a†_p a†_q a_r a_s⟩, with p and s beta in the
    mixed block.
    """
    from qiskit_nature.second_q.properties import ElectronicDensity

    _let_tensors_be_pickled()
    a, b, *two_body = blocks
    aa = bb = ba = None
    if two_body:
        aa, bb = (two_body[index].transpose(0, 2, 3, 1).copy() for index in (0, 2))
        ba = two_body[1].transpose(2, 0, 1, 3).copy()
    return ElectronicDensity.from_raw_integrals(a.T.copy(), aa, b.T.copy(), bb, ba, auto_index_order=False)


def _let_tensors_be_pickled() -> None:
    """qiskit-nature's ``Tensor`` recurses without end when it is unpickled by the default rules."""
    from qiskit_nature.second_q.operators import Tensor

    copyreg.pickle(Tensor, lambda tensor: (_tensor, (vars(tensor),)))


def _tensor(attributes: dict[str, Any]) -> Any:
    from qiskit_nature.second_q.operators import Tensor

    _let_tensors_be_pickled()
    tensor = Tensor(0)
    vars(tensor).update(attributes)
    return tensor
