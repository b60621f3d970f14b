"""A Hamiltonian's integrals as users give them: their packing, and the order of their indices.

Three orders are in use for the two-body integrals, and an array does not say which it is in. Its symmetries
usually do: real orbitals let the two indices of one electron be exchanged, and each order puts those
elsewhere. But a model can have any symmetry. Pure exchange in chemists' order is the very array of a density
interaction in nature's. So an array that is a valid Hamiltonian in chemists' order is at most warned of.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.warning_kinds import InputWarning

# The transposition that takes each order to (pq|rs), the coefficient of ½ a†_p a†_r a_s a_q.
_TO_CHEMISTS = {
    "chemist": (0, 1, 2, 3),
    "dirac": (0, 2, 1, 3),  # [p, q, r, s] goes with ½ a†_p a†_q a_s a_r
    "nature": (0, 3, 1, 2),  # [p, q, r, s] goes with ½ a†_p a†_q a_r a_s
    "openfermion": (0, 3, 1, 2),
}
_WAYS_OUT = (
    'Say which order it is in: index_order="chemist" for (pq|rs), "dirac" for <pq|rs>, or "nature" or '
    '"openfermion" for the coefficient of ½ a†_p a†_q a_r a_s. The ½ is applied here: double a tensor that '
    "holds it already, as OpenFermion's two_body_tensor does, and halve antisymmetrised integrals."
)
# Numbers are equal if they differ by less than this share of the largest. It forgives integrals that were
# kept in single precision or printed to 7 digits (test_rounded_integrals_count_as_hermitian).
_ROUNDING = 1e-6
# From a warning in this module's functions up to the line that called `FermionicShadow.energy`.
_CALLER = 4


def numbers(given: object, name: str) -> Array:
    """The argument of this name as an array of finite numbers."""
    operator_traits = ("second_q_op", "second_q_coeffs", "second_q_ops", "one_body_tensor", "terms")
    if any(hasattr(given, trait) for trait in operator_traits):
        raise TypeError(
            f"{name} must be an array, not {type(given).__name__}. For an operator, use shadow.expectation, "
            "as in shadow.expectation(problem.hamiltonian.second_q_op())."
        )
    array = np.asarray(given)
    if array.dtype.kind not in "iufc" or not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must hold finite numbers. Check how it was built.")
    return array.astype(np.result_type(array, float))


def unpacked_integrals(two_body: ArrayLike, size: int) -> Array:
    """The integrals with four indices, from that or from PySCF's forms with 4-fold and 8-fold symmetry."""
    integrals, pairs = numbers(two_body, "two_body"), size * (size + 1) // 2
    if integrals.size == size**4:
        return integrals.reshape((size,) * 4)
    if integrals.size == pairs * (pairs + 1) // 2:
        integrals = integrals.ravel()[_triangle_index(pairs)]
    if integrals.size != pairs**2:
        raise ValueError(
            f"two_body has shape {integrals.shape}, which does not fit the {size} orbitals of one_body. Pass "
            "(pq|rs) with four indices, or packed as PySCF's ao2mo gives it."
        )
    if not equal(integrals, integrals.real):
        raise ValueError("two_body is packed, which needs real orbitals, but complex. Pass all four indices.")
    index = _triangle_index(size)
    return integrals.reshape(pairs, pairs)[index[:, :, None, None], index]


def _triangle_index(size: int) -> Array:
    low, high = np.sort(np.indices((size, size)), axis=0)
    index: Array = high * (high + 1) // 2 + low
    return index


def equal(first: Array, second: Array) -> bool:
    """Whether two arrays differ by rounding at most."""
    return bool(np.abs(first - second).max(initial=0) <= _ROUNDING * np.abs(first).max(initial=0) + 1e-12)


def in_chemists_order(
    blocks: Sequence[ArrayLike], size: int, index_order: str | None, *, over_modes: bool
) -> list[Array]:
    """The two-body integrals as (pq|rs), with a refusal or a warning if they seem to be in another order.

    Args:
        blocks: One tensor, or the blocks aa, ab and bb.
        size: The number of orbitals.
        index_order: The order that the user declared, if any.
        over_modes: Whether the orbitals are spin orbitals.
    """
    tensors = [unpacked_integrals(block, size) for block in blocks]
    if index_order is not None:
        axes = _TO_CHEMISTS.get(index_order.lower()) if isinstance(index_order, str) else None
        if axes is None:
            raise ValueError(f"index_order cannot be {index_order!r} for two_body. {_WAYS_OUT}")
        if axes != _TO_CHEMISTS["chemist"] and any(np.size(block) != size**4 for block in blocks):
            raise ValueError(f"two_body is packed, and so in chemists' order, not in {index_order!r}.")
        return [tensor.transpose(axes) for tensor in tensors]
    if all(np.size(block) != size**4 for block in blocks):
        return tensors

    refused, suspected = _only_physicists(tensors, over_modes), _suspected_orders(tensors)
    # The symmetries and the type agree. Over modes nature's tensor holds the ½ already, and its mixed block
    # can have either spin first, so those are left to the user.
    is_natures = len(blocks) == 1 and not over_modes and hasattr(blocks[0], "label_template")
    if is_natures and (refused or "nature" in suspected):
        return [tensors[0].transpose(_TO_CHEMISTS["nature"])]
    if refused:
        raise ValueError(f"two_body is Hermitian in physicists' order, and not in chemists'. {_WAYS_OUT}")
    if suspected:
        warnings.warn(
            f"two_body was read in chemists' order, but has the symmetries of physicists' order "
            f"({' or '.join(suspected)}), in which its energy is another. {_WAYS_OUT}",
            InputWarning,
            stacklevel=_CALLER,
        )
    return tensors


def is_hermitian(tensors: Sequence[Array], over_modes: bool) -> bool:
    """Whether (pq|rs), as one tensor or as the blocks aa, ab and bb, makes a Hermitian operator."""
    for position, tensor in enumerate(tensors):
        excess = tensor - tensor.conj().transpose(1, 0, 3, 2)
        if position != 1:  # The two electrons are alike, so only this part acts.
            excess = excess + excess.transpose(2, 3, 0, 1)
            if over_modes or len(tensors) == 3:
                excess = excess - excess.swapaxes(1, 3)
        if not equal(tensor, tensor + excess / 4):
            return False
    return True


def _only_physicists(tensors: Sequence[Array], over_modes: bool) -> bool:
    """Whether the tensors make sense in one of physicists' orders, and none in chemists'."""
    if not is_hermitian(tensors, over_modes):
        return any(
            is_hermitian([tensor.transpose(_TO_CHEMISTS[order]) for tensor in tensors], over_modes)
            for order in ("dirac", "nature")
        )
    # Complex integrals of physicists make a Hermitian operator in chemists' order too, but only because
    # their whole imaginary part cancels there.
    return any(
        not equal(tensor, tensor.real)
        and equal(tensor, tensor.transpose(1, 0, 3, 2))
        and equal(tensor, tensor.conj().transpose(2, 3, 0, 1))
        for tensor in tensors
    )


def _suspected_orders(tensors: Sequence[Array]) -> list[str]:
    """The other orders whose marks the tensors bear, where they lack those of chemists' order."""
    for has_mark in (_has_plane_waves, _has_real_orbitals):
        marked = [
            order
            for order in ("chemist", "dirac", "nature")
            if has_mark([tensor.transpose(_TO_CHEMISTS[order]) for tensor in tensors])
        ]
        if marked:
            return [] if "chemist" in marked else marked
    for name, (first, second) in (("<pq||rs>", (0, 1)), ("(pq|rs) − (ps|rq)", (1, 3))):
        if not equal(tensors[0], 0 * tensors[0]) and equal(tensors[0], -tensors[0].swapaxes(first, second)):
            return [f"antisymmetrised, as {name}"]
    return []


def _has_real_orbitals(tensors: Sequence[Array]) -> bool:
    """(pq|rs) = (qp|rs) = (pq|sr)."""
    return all(equal(t, t.swapaxes(0, 1)) and equal(t, t.swapaxes(2, 3)) for t in tensors)


def _has_plane_waves(tensors: Sequence[Array]) -> bool:
    """All orbitals have one density, so (pp|qq) is one number, and not zero."""
    direct = [np.einsum("ppqq->pq", tensor) for tensor in tensors]
    return any(d.any() for d in direct) and all(equal(d, np.full_like(d, d[0, 0])) for d in direct)
