"""How many settings each scheme takes for a whole RDM."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb
from typing import TYPE_CHECKING

from .._base.limits import Seed, check_memory, checked_order, random_stream
from ..algebra import majorana
from ..schemes.scheme import RdmRequest, Scheme
from ..schemes.table import scheme_for
from .bounds import checked_sizes
from .requests import system_of_modes

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper


def num_settings(
    num_modes: int,
    order: int,
    *,
    scheme: str | Scheme = "auto",
    mapper: QubitMapper | None = None,
    num_particles: int | Sequence[int] | None = None,
    real_state: bool = False,
    seed: Seed = 0,
) -> int:
    """The fewest settings with which a scheme covers the RDMs up to an order.

    For ``"cover"`` it is one draw of K_r. For a scheme that draws a setting for each shot, it is the
    number of draws that hit the rarest product once on average.

    >>> from qiskit_fermionic_shadows import analysis
    >>> analysis.num_settings(8, 1, scheme="swap-network")  # 4 ⌈n/2⌉ + 1
    17

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
        scheme: As for the estimator, and so are ``mapper``, ``num_particles`` and ``real_state``.
        seed: For the schemes whose cover is random.
    """
    system = system_of_modes(num_modes, mapper, num_particles, real_state)
    n, order = system.num_modes, checked_order(order, system.num_modes)
    check_memory(
        50 * n * majorana.num_products(n, order),
        f"Planning the {order}-RDM of {n} modes",
        "fgu_shadow_norm() gives the counting bound at any size.",
    )
    schedule = scheme_for(scheme).for_rdm(RdmRequest(system, order, 0), random_stream(seed))
    return int(schedule.num_settings(schedule.least_shots))


def swap_network_bound(num_modes: int, order: int) -> int:
    """The supplement's count of swap-network settings: exact for order 1, and an upper bound for 2 to 4.

    Args:
        num_modes: n, the number of modes.
        order: k, the order of the RDM.
    """
    n, order = checked_sizes(num_modes, checked_order(order, num_modes))

    def overlapping(qubits: int, axes: int) -> int:
        """EQOT(qubits, n), with this many axes on each qubit."""
        return int(axes**qubits * (qubits - 1) * sum(m ** (qubits - 2) for m in range((n - 1).bit_length())))

    if order == 1:
        return 4 * -(-n // 2) + 1
    # The elements with j creators that have no partner act on order + j qubits; those with all need no Z.
    moved = sum(comb(n, j) * overlapping(order + j, 2 if j == order else 3) for j in range(2, order + 1))
    return 1 + 4 * comb(n, 2) + moved
