"""One schedule for many observables, or for the 1-RDM of a wide circuit, with nothing known of the state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Array
from ..._base.limits import MOST_NARROW
from ...algebra import majorana, rdm
from ...algebra.encoding import Encoding
from ...data.incidence import Incidence
from ...data.plan import Plan, plans_for
from ...data.settings import Settings
from ..schedules import FixedSchedule, Schedule
from ..scheme import ObservableRequest, RdmRequest
from .candidate_settings import covering
from .greedy_cover import best_fractions

# In a wide circuit, a matching of distant modes can be deeper than the ansatz. Its shots' worth falls by this
# exponent, times the gate error and the steps between its farthest pair. A product of four Majoranas meets
# about ten gates a step, and each raises its variance by about ten times the error.
_LOSS_PER_ERROR = 100
# The exponent stops here, so that no worth is zero.
_MOST_LOSS = 30
# Past this exponent a matching is *deep*. It adds to the bias, and widens the light cones beyond what a
# simulation can follow.
_DEEP = 0.6
# So deep matchings are used only if Pauli bases would take this many times the shots.
_LEAST_DEEP_GAIN = 5
# A setting that gets less than this part of the largest share is left out, if others read all that it does.
_LEAST_SHARE = 0.1
# Under noise even a basis state has this part of the variance of a random one.
_NOISY_SHARE = 0.25
# A later round leaves out a setting that would add less than this part to any product's readings.
_LEAST_GROWTH = 0.01
# The observables that need the most shots are made to count the most, in this many steps.
_EMPHASIS_STEPS = 10


def observable_schedule(request: ObservableRequest) -> FixedSchedule:
    """Settings and shares that make the largest error of the observables least, on a random state."""
    terms = request.terms
    squares = csr_array(terms.coefficients.power(2))
    return _schedule(
        terms.products, np.sqrt(terms.weights), squares, request.system.encoding, request.gate_error
    )


def band_schedule(request: RdmRequest) -> FixedSchedule:
    """The same for the elements of a 1-RDM, of which light cones leave only a band."""
    system = request.system
    products = majorana.all_products(system.num_modes, 1)
    wanted = np.flatnonzero(~system.vanishes(products))[1:]
    squares = csr_array(abs(rdm.element_matrix(system.num_modes, 1)[:, wanted]).power(2))
    return _schedule(products[wanted], np.ones(len(wanted)), squares, system.encoding, request.gate_error)


def are_deep(lineup: Sequence[Settings], encoding: Encoding, gate_error: float) -> Array:
    """Whether each setting would add much to the noise of a wide circuit."""
    return _losses(lineup, encoding, gate_error) > _DEEP


def _losses(lineup: Sequence[Settings], encoding: Encoding, gate_error: float) -> Array:
    spans = np.concatenate([settings.spans(encoding) for settings in lineup])
    return np.asarray(np.minimum(_LOSS_PER_ERROR * gate_error * spans, _MOST_LOSS))


@dataclass(frozen=True, eq=False)
class _Demand:
    """Each row of ``squares`` has the squared coefficients of the ``products`` in one observable."""

    products: Array
    squares: csr_array
    encoding: Encoding
    gate_error: float

    def worths(self, lineup: Sequence[Settings]) -> csr_array:
        """What a shot of each setting is worth to each product: 1 if it reads that without any gate."""
        incidence = Incidence.of(lineup, self.products, self.encoding)
        losses = _losses(lineup, self.encoding, self.gate_error)
        layout = (np.exp(-losses)[incidence.owners], incidence.terms, incidence.offsets)
        return csr_array(layout, shape=(len(incidence), len(self.products)))

    def variances(self, hits: Array) -> Array:
        """Those of the observables on a random state, if each product is read so often."""
        return np.asarray(self.squares @ (1 / hits))

    def largest(self, worths: csr_array, shares: Array, factors: Array | float = 1.0) -> float:
        """The largest variance of one shot in all."""
        return float((factors * self.variances(worths.T @ shares)).max())

    def shares(self, worths: csr_array, factors: Array | float = 1.0) -> Array:
        """Those that make the largest variance least, if each is so many times that on a random state."""
        emphasis = np.ones(self.squares.shape[0])
        for _ in range(_EMPHASIS_STEPS):
            shares = best_fractions(worths, self.squares.T @ (emphasis * factors))
            variances = factors * self.variances(worths.T @ shares)
            emphasis = np.maximum(emphasis * variances / variances.max(), 1e-6)
        return shares


@dataclass(frozen=True, eq=False)
class _WideSchedule(FixedSchedule):
    """Noise damps the terms of a wide circuit very unequally, so later rounds go where the errors are."""

    demand: _Demand = field(kw_only=True)
    sure_share: float = field(kw_only=True)

    def top_up(self, done: Sequence[Plan], excesses: Array) -> tuple[Schedule, float]:
        demand, worths = self.demand, self.demand.worths(self.lineup)
        hits = demand.worths([plan.settings for plan in done]).T @ np.concatenate([p.shots for p in done])
        factors = excesses / np.maximum(demand.variances(hits), np.finfo(float).tiny)
        shares = demand.shares(worths, factors)
        whole = shares * demand.largest(worths, shares, factors)
        # Each setting makes up the part that is missing for the neediest of its products.
        missing = (worths > 0).multiply(1 - hits / (worths.T @ whole)).max(axis=1).toarray().ravel()
        shots = whole * np.maximum(missing, 0)
        is_used = shots >= min(_LEAST_GROWTH * hits.min(), shots.max())
        return FixedSchedule(_selected(self.lineup, is_used), self.encoding, shots[is_used]), float(
            shots.sum()
        )


def _schedule(
    products: Array, sizes: Array, squares: csr_array, encoding: Encoding, gate_error: float
) -> FixedSchedule:
    lineup, is_wide = covering(products, sizes, encoding, gate_error), encoding.num_modes > MOST_NARROW
    demand = _Demand(products, squares, encoding, gate_error if is_wide else 0.0)
    worths = demand.worths(lineup)
    shares = demand.shares(worths)
    if not is_wide:
        return FixedSchedule(lineup, encoding, shares)
    is_deep = are_deep(lineup, encoding, gate_error)
    if is_deep.any() and (shallow := worths[~is_deep]).sum(axis=0).all():
        without = demand.shares(shallow)
        if demand.largest(shallow, without) < _LEAST_DEEP_GAIN * demand.largest(worths, shares):
            lineup, worths, shares = _selected(lineup, ~is_deep), shallow, without
    kept, holders = np.ones(len(shares), dtype=bool), np.bincount(worths.indices)
    for setting in np.argsort(shares)[: np.sum(shares < _LEAST_SHARE * shares.max())]:
        read = worths.indices[worths.indptr[setting] : worths.indptr[setting + 1]]
        kept[setting] = np.any(holders[read] == 1)
        holders[read] -= not kept[setting]
    lineup, shares = _selected(lineup, kept), demand.shares(worths[kept])
    return _WideSchedule(lineup, encoding, shares, demand=demand, sure_share=_NOISY_SHARE * bool(gate_error))


def _selected(lineup: Sequence[Settings], is_kept: Array) -> list[Settings]:
    return [plan.settings for plan in plans_for(lineup, is_kept)]
