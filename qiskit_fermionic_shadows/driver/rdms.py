"""Collecting the samples for a whole RDM."""

from __future__ import annotations

import numpy as np

from .._base.limits import check_memory
from ..algebra import majorana, rdm
from ..algebra.system import System
from ..measurement.record import Record
from ..mitigation.methods import SYMMETRY_ADJUSTED, Methods
from ..mitigation.symmetry import check_adjustable
from ..schemes.paper.fgu import fgu_shadow_norm
from ..schemes.schedules import Schedule
from ..schemes.scheme import RdmRequest, Scheme
from .calibrating import with_calibration, without_calibration
from .rounds import Budget, Protocol, warn_if_missed
from .scheduled import MARGIN, blind_shots, one_round_margin, run_schedule


def plan_rdm(
    scheme: Scheme,
    system: System,
    order: int,
    shots: int | None,
    precision: float | None,
    gate_error: float,
    budget: Budget,
    rng: np.random.Generator,
    methods: Methods = (),
) -> tuple[Schedule, float]:
    """The schedule, and the shots of its first round."""
    n = system.num_modes
    rdm.check_size(n, order)
    if methods:
        # Each product has sums in some dozens of lineup, and slopes for each qubit's two readout errors.
        check_memory(
            (4000 + 100 * n) * majorana.num_products(n, order),
            f"The mitigated {order}-RDM of {n} modes",
            "Ask for a lower order or fewer modes, or pass just the operators that you need to run().",
        )
    guess = np.inf if shots is None else float(max(without_calibration(methods, shots), 1))
    if precision is not None:
        # An element of order k is a sum of 4^k products, each with a coefficient of size 4^−k.
        guess = min(
            guess, max(fgu_shadow_norm(n, k) / 4**k for k in range(1, order + 1)) / precision / precision
        )
    budget.check(guess if precision is None or system.num_particles is None else guess / 100)
    schedule = scheme.for_rdm(RdmRequest(system, order, int(guess), gate_error), rng)
    if SYMMETRY_ADJUSTED in methods:
        check_adjustable(schedule, system, range(1, order + 1))
    if shots is not None and shots < (least := with_calibration(methods, schedule.least_shots)):
        raise ValueError(
            f"shots={shots:,} is too few to cover the {order}-RDM of {n} modes with the scheme "
            f"{scheme.name!r}{', and to calibrate' if least > schedule.least_shots else ''}. "
            f"It takes at least {least}."
        )
    if precision is None:
        return schedule, guess
    products = majorana.all_products(n, order)
    wanted = ~system.vanishes(products)
    wanted[0] = False
    rates = np.zeros(len(products))
    if wanted.any():
        rates[wanted] = schedule.hit_rates(products[wanted])
    return schedule, MARGIN * max(
        blind_shots(rdm.element_matrix(n, k), rates, precision) for k in range(1, order + 1)
    )


def collect_record(
    schedule: Schedule,
    empty: Record,
    first_shots: float,
    shots: int | None,
    precision: float | None,
    budget: Budget,
    rng: np.random.Generator,
    one_round: bool,
    methods: Methods = (),
) -> Protocol[Record]:
    """Sample until every element up to the record's order has the precision, or ``shots`` are spent."""

    def excess(record: Record) -> float:
        worst = max(record.rdm(order).std.max() for order in range(1, (record.order or 0) + 1))
        return float(worst / precision)

    if precision is not None and one_round:
        first_shots *= one_round_margin(schedule)
    in_rounds = precision is not None and not one_round
    record = yield from run_schedule(
        schedule, empty, first_shots, excess if in_rounds else None, budget, rng, shots, methods
    )
    if precision is not None and one_round and (shots is None or shots > first_shots):
        warn_if_missed(excess(record) * precision, precision)
    return record
