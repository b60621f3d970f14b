"""Asking the estimator for more shots of a state's RDMs, until some sums of them are known well enough.

The estimator's planner decides the rounds. What is left here is that the sums may depend on the measured
RDMs, as the slopes of a function that is not linear do, and are then worked out again as those improve.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import MAX_ORDER, check_memory
from ..._base.warning_kinds import AccuracyWarning
from ...algebra import majorana
from ...data.target import Functionals
from ...rdms.spin_free import product_weights
from ..measurement import PreparedState, precision_to_add, qubit_observable
from .ci_shadow import MeasuredState
from .rdm_estimate import RdmEstimate
from .replicate import is_resampled

#: Sums are worked out again at most this often. Each time may multiply the shots by 12, and three are usual.
MOST_LINEARISATIONS = 8
# Many sums are combined at random into this many, whose total variance then stands for theirs to about 30%.
_MOST_ROWS = 24
# From this many sums on, their total is so well averaged that the next number of combinations will do.
_MANY_SUMS = 2000
_FEWEST_ROWS = 4
# Of a fixed number of shots, this part covers all products alike, and shows where the rest should go.
_PILOT_SHARE = 0.2
# That takes this many shots or more, to give each sum's variance some dozens of readings.
_LEAST_PILOT = 12_000
# NEVPT2 in 6 orbitals peaks at 2.5 GB.
_BYTES_PER_PRODUCT = 2600


@dataclass(frozen=True, eq=False)
class VarianceTarget:
    """Sums of products, with the weights of each in a row, whose variances may add up to ``variance``.

    It ``is_rough`` if the weights come from the measured RDMs, whose noise can make them far too large.
    """

    rows: Array
    variance: float
    is_rough: bool = False

    def is_met_by(self, estimate: RdmEstimate) -> bool:
        return bool(np.sum(estimate.sums(self.rows).std ** 2) <= self.variance)

    def functionals(self, estimate: RdmEstimate) -> Functionals:
        return Functionals(estimate.terms(self.rows), self.variance, self.is_rough)


TargetsOf = Callable[[RdmEstimate], Sequence[VarianceTarget]]


def sketch(count: int) -> Array:
    """Rows that combine this many sums into few, with the same total variance."""
    rows = _MOST_ROWS if count < _MANY_SUMS else _FEWEST_ROWS
    if count <= rows:
        return np.eye(count)
    return np.asarray(np.random.default_rng(0).normal(size=(rows, count)) / np.sqrt(rows))


def element_target(estimate: RdmEstimate, order: int, precision: float) -> VarianceTarget:
    """That the real parts of the entries of a spin-summed RDM have this root-mean-square error."""
    shape = (estimate.num_orbitals,) * 2 * order
    rows = [estimate.padded(product_weights([row.reshape(shape)])) for row in sketch(int(np.prod(shape)))]
    # An entry sums over the spins.
    return VarianceTarget(np.array(rows), np.prod(shape) * 2**order * precision**2)


def pilot(state: PreparedState, order: int) -> RdmEstimate:
    """A first, coarse estimate of the RDMs up to an order."""
    return RdmEstimate(state.collect_functionals(order), order)


def refined(
    state: PreparedState, estimate: RdmEstimate, targets: Sequence[VarianceTarget], shots: int | None = None
) -> RdmEstimate | None:
    """The estimate with more shots for the targets, or None if it needs none."""
    if shots is None and all(target.is_met_by(estimate) for target in targets):
        return None
    functionals = [target.functionals(estimate) for target in targets]
    cover = state.collect_functionals(estimate.order, functionals, shots=shots, earlier=estimate.cover)
    return (
        None if cover.shots == estimate.cover.shots else RdmEstimate(cover, estimate.order, estimate.planned)
    )


def warn_of_missed_target(what: str) -> None:
    warnings.warn(
        f"After {MOST_LINEARISATIONS} steps of further shots, {what} is not yet as precise as was asked. Its "
        "error bar says how far it has come.",
        AccuracyWarning,
        stacklevel=2,
    )


def with_sum(state: PreparedState, estimate: RdmEstimate, weights: Array, precision: float) -> RdmEstimate:
    """The estimate with a shadow that was planned for one sum, if it takes that to reach the precision."""
    [known] = estimate.sums(weights[None]).std
    if known <= precision:
        return estimate
    observable = qubit_observable(estimate.terms(weights[None]), estimate.pool.record.system)
    try:
        shadow = state.collect_sum(observable, precision_to_add(known, precision))
    except BaseException as error:
        part = getattr(error, "shadow", None)
        is_alike = part is not None and part._record.is_mitigated == estimate.shadow._record.is_mitigated
        error.shadow = estimate.shadow + part if part and is_alike else estimate.shadow  # type: ignore[attr-defined]
        raise
    found = shadow.expectation(observable)
    return estimate.with_planned(weights, shadow, found._replace(value=found.value + weights[0]))


def highest_order(state: MeasuredState) -> int:
    """That of the last RDM which its electrons make non-zero, from 2 to 4."""
    return max(min(sum(state.electrons), MAX_ORDER), 2)


def first_higher_rdms(
    state: MeasuredState, method: str, way_out: str = "Choose a smaller active space."
) -> RdmEstimate:
    """The best estimate so far of the RDMs up to the `highest_order`. If there is none, a coarse one is made.

    Its shots stay apart from those that the orbitals were fitted to, which leaves the calculation as it is.
    """
    if is_resampled():
        if method not in state.serving:
            raise RuntimeError(
                f"The function did not use {method} on its first run, and cannot start to now."
            )
        return state.serving[method]
    order, cover, shots = highest_order(state), state.low.cover, state.tolerance.shots
    if state.high is not None or order == 2:
        return state.high or state.low
    check_memory(
        _BYTES_PER_PRODUCT * majorana.num_products(cover.num_modes, order),
        f"{method}, with the {order}-RDM of {cover.num_modes // 2} orbitals,",
        way_out,
    )
    if state.prepared is None:
        if not state.is_exact and (cover._record.order or order) < order:
            raise ValueError(
                f"{method} needs the {order}-RDM, and this shadow cannot measure more. Collect it with "
                f"order={order}, or use the one that ShadowFCISolver has found."
            )
        state.high = type(state.low)(cover, order)
    elif shots is None:
        state.high = pilot(state.prepared, order)
    else:
        first = max(int(_PILOT_SHARE * shots), _LEAST_PILOT)
        first = shots if 2 * first > shots else first
        state.high = RdmEstimate(state.prepared.collect_functionals(order, shots=first), order)
    return state.high


def higher_rdms(state: MeasuredState, method: str, targets_of: TargetsOf) -> RdmEstimate:
    """The RDMs up to the `highest_order`, with the shots that a method's targets take."""
    estimate, prepared, tolerance = first_higher_rdms(state, method), state.prepared, state.tolerance
    if is_resampled():
        return estimate
    if prepared is None or (estimate is state.low and tolerance.accuracy is None):
        pass
    elif tolerance.shots is not None:
        # The estimator may fall a little short of a number of shots, and that rest is not worth a job.
        if 2 * estimate.cover.shots <= tolerance.shots:
            rest = tolerance.shots - estimate.cover.shots
            estimate = state.high = refined(prepared, estimate, targets_of(estimate), rest) or estimate
    elif estimate is not state.low or not all(target.is_met_by(estimate) for target in targets_of(estimate)):
        estimate = state.high = state.high or pilot(prepared, estimate.order)
        for _ in range(MOST_LINEARISATIONS):
            if (better := refined(prepared, estimate, targets_of(estimate))) is None:
                break
            estimate = state.high = better
        else:
            warn_of_missed_target(method)
    state.serving[method] = estimate
    return estimate


def wanted_error(state: MeasuredState) -> float:
    """The standard error that a derived energy aims at. Under fixed shots it only weighs the targets."""
    return state.tolerance.accuracy or state.tolerance.precision or 1e-3
