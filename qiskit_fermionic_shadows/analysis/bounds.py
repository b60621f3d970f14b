"""Shadow norms, and the bounds of the paper that follow from them. A shadow norm is always given squared."""

from __future__ import annotations

from math import ceil, comb, log
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import pack
from .._base.limits import checked_count, lower_case
from ..algebra import majorana
from ..algebra.operators import Operators
from ..planning.state_plan import plan_observables
from ..schemes.paper import fgu
from ..schemes.paper.nc import NcEnsemble
from ..schemes.schedules import Schedule
from ..schemes.scheme import Scheme
from ..schemes.table import scheme_for
from .requests import observable_request, system_of_modes

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper


def checked_sizes(num_modes: int, order: int) -> tuple[int, int]:
    """The number of modes, and an order that exists on them."""
    n, k = checked_count(num_modes, "num_modes"), checked_count(order, "order")
    if k > n:
        raise ValueError(f"There is no order {k} on {n} modes. The arguments are num_modes, then order.")
    return n, k


def fgu_shadow_norm(num_modes: int, order: int) -> float:
    """Theorem 1: the squared shadow norm C(2n, 2k) / C(n, k) of a product of 2k Majoranas under ``"fgu"``.

    It is also the fewest matchings that could cover all such products once.

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
    """
    return fgu.fgu_shadow_norm(*checked_sizes(num_modes, order))


def nc_shadow_norm(num_modes: int, order: int, *, mapper: QubitMapper | None = None) -> float:
    """The largest squared shadow norm of a product of 2·order Majoranas under ``"nc"``.

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
        mapper: A mapper of qiskit-nature. None is Jordan-Wigner.
    """
    n, k = checked_sizes(num_modes, order)
    encoding = system_of_modes(n, mapper).encoding
    if n <= 4:
        products = majorana.from_indices(majorana.subsets(2 * n, 2 * k), n)
    else:
        # It depends only on how many modes give the product both Majoranas, the first, or the second.
        shapes = [
            [(1, 1)] * both + [(1, 0)] * first + [(0, 1)] * (2 * (k - both) - first)
            for both in range(max(0, 2 * k - n), k + 1)
            for first in range(2 * (k - both) + 1)
        ]
        products = pack(np.reshape([shape + [(0, 0)] * (n - len(shape)) for shape in shapes], (-1, 2 * n)))
    return float(1 / NcEnsemble().eigenvalues(products, encoding).min())


def nc_shadow_norm_bound(num_modes: int, order: int) -> float:
    """Theorem 2: 9^k C(n, 2k) / C(n − k, k), which bounds `nc_shadow_norm`.

    Below 2k modes, where that has no meaning, the bound is 3^n. The paper derives it under Jordan-Wigner, and
    another mapper can exceed it: Bravyi-Kitaev does by a fifth, for order 1 on 3 modes.

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
    """
    n, k = checked_sizes(num_modes, order)
    return float(3**n if n < 2 * k else 9**k * comb(n, 2 * k) / comb(n - k, k))


def bernstein_shots(
    num_modes: int,
    order: int,
    *,
    epsilon: float,
    delta: float,
    ensemble: str = "fgu",
    mapper: QubitMapper | None = None,
) -> int:
    """The shots after which, with probability 1 − δ, every Majorana product up to an order is within ε.

    They are (1 + ε/3) · 2 ln(2L/δ) / ε² times the largest squared shadow norm of the L products. Every
    element of the RDMs is then within ε too.

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
        epsilon: ε, the largest error of any product.
        delta: δ, the probability that some error is larger.
        ensemble: ``"fgu"``, or ``"nc"``, which depends on the mapper.
        mapper: A mapper of qiskit-nature. None is Jordan-Wigner.
    """
    n, k = checked_sizes(num_modes, order)
    for name, value in (("epsilon", epsilon), ("delta", delta)):
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
    if lower_case(ensemble) not in ("fgu", "nc"):
        raise ValueError(f'ensemble must be "fgu" or "nc", not {ensemble!r}.')
    norm = max(
        fgu_shadow_norm(n, j) if lower_case(ensemble) == "fgu" else nc_shadow_norm(n, j, mapper=mapper)
        for j in range(1, k + 1)
    )
    count = majorana.num_products(n, k) - 1
    return ceil((1 + epsilon / 3) * 2 * log(2 * count / delta) / epsilon**2 * norm)


def variance_bound(
    observable: Operators, *, scheme: str | Scheme = "fgu", mapper: QubitMapper | None = None
) -> float:
    """The supplement's bound (Σ |h| / √λ)² on `variance`, for every state.

    It is in the square of the observable's units. For one Majorana product it is the squared shadow norm.

    Args:
        observable: A qubit or fermionic operator, or a list, of whose bounds the largest is given.
        scheme: One that draws a setting for each shot: ``"fgu"``, ``"nc"``, ``"pauli-shadow"`` or ``"lbcs"``.
        mapper: A mapper of qiskit-nature. None is Jordan-Wigner.
    """
    request, chosen = observable_request(observable, mapper), scheme_for(scheme)
    if not chosen.serves(request.terms.products, request.system.encoding).all():
        raise ValueError(
            f"The scheme {chosen.name!r} cannot measure products of an odd number of Majoranas, which "
            "have no shadow norm. "
            'Pass the mapper that the operator was built with, or use scheme="nc".'
        )
    bound = 0.0
    for part in plan_observables(chosen, request, np.random.default_rng(0)):
        plan, terms = part.settings, part.request.terms
        if not isinstance(plan, Schedule) or plan.ensemble is None:
            raise ValueError(
                f"The scheme {chosen.name!r} has no shadow norm, as it inverts no random ensemble. Use "
                'variance(), or scheme="fgu", "nc", "pauli-shadow" or "lbcs".'
            )
        # Shots that share a draw are, at worst, copies of one another.
        repeats = plan.least_shots / plan.num_settings(plan.least_shots)
        bound = repeats * (abs(terms.coefficients) @ plan.hit_rates(terms.products) ** -0.5).max() ** 2
    return float(bound)
