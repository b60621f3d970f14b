"""The RDMs above the second, which are measured only when a method asks for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..._base.limits import MAX_ORDER, check_memory
from ...algebra import majorana
from .ci_shadow import CIShadow
from .rdm_estimate import Tomogram, is_resampled
from .shot_allocation import Need, pilot, reached, within_shots

# NEVPT2 in 6 orbitals peaks at 2.5 GB.
_BYTES_PER_PRODUCT = 2600


def with_higher_rdms(
    root: CIShadow, method: str, needs_of: Callable[[Tomogram, float], Sequence[Need]]
) -> CIShadow:
    """The state with all RDMs that its electrons make non-zero, up to order 4.

    Args:
        root: The state, in the orbitals that the method works in.
        method: The method's name.
        needs_of: What it needs of a tomogram, for its result to have a given standard error.
    """
    state, goal = root.state, root.state.goal
    order, error = max(min(sum(state.electrons), MAX_ORDER), 2), goal.accuracy or goal.precision
    if is_resampled():
        if method not in state.serving:
            raise RuntimeError(
                f"The function did not use {method} on its first run, and cannot start to now."
            )
        return root.measured_by(state.serving[method])

    def needs(tomogram: Tomogram) -> Sequence[Need]:
        return needs_of(tomogram, error or 1e-3)

    if state.prepared is None:
        if (state.low.pool.record.order or order) < order:
            raise ValueError(
                f"{method} needs the {order}-RDM, and this shadow cannot measure more. Collect it with "
                f"order={order}, or use the one that ShadowFCISolver has found."
            )
        tomogram = state.high = state.low if order == 2 else state.high or Tomogram(state.low.cover, order)
    elif order == 2 and (
        goal.accuracy is None or all(own.excess(state.low) <= 1 for own in needs(state.low))
    ):
        tomogram = state.low
    else:
        # These shots stay apart from those that the orbitals were fitted to, which leaves the calculation
        # as it is.
        check_memory(
            _BYTES_PER_PRODUCT * majorana.num_products(root.num_modes, order),
            f"{method}, with the {order}-RDM of {root.num_modes // 2} orbitals,",
            "Choose a smaller active space.",
        )
        if goal.shots is not None:
            state.high = state.high or within_shots(state.prepared, order, goal.shots, needs)
        else:
            state.high = state.high or pilot(state.prepared, order)
            for better in reached(state.prepared, state.high, needs):
                state.high = better
        tomogram = state.high
    state.serving[method] = tomogram
    return root.measured_by(tomogram)
