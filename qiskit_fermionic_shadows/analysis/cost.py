"""How many shots, circuits and seconds a request will take."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil, expm1, inf
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, vstack

from .._base.arrays import Array, unique_rows
from .._base.limits import Seed, checked_count, checked_order, checked_precision, random_stream
from .._base.progress import stage
from ..algebra import majorana, rdm
from ..algebra.encoding import Encoding
from ..algebra.operators import Operators
from ..algebra.sum_rules import sum_rule_projector
from ..algebra.system import System
from ..data.bill import Cost as Cost
from ..data.plan import count_distinct
from ..data.target import Target
from ..planning.planner import Conditions, Goal
from ..planning.schedule_planner import MARGIN, RdmPlanner
from ..planning.state_plan import plan_observables, plan_rdm
from ..schemes.schedules import FixedSchedule, Schedule
from ..schemes.scheme import ObservableRequest, Scheme
from ..schemes.table import scheme_for
from ..statistics.allowances import fewest_shots
from .requests import State, observable_request, state_vector, system_of_modes
from .simulated_run import simulate_run
from .variances import schedule_variances

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper

# The shots a second of the paper's device, Google's Sycamore.
_SAMPLING_RATE = 5e3
# The seconds that it takes to load a circuit.
_LOAD_TIME = 0.1
# Repeats among more random settings than this are extrapolated.
_MOST_DRAWS = 2**16


def measurement_time(
    num_settings: int,
    samples: int,
    *,
    r: int = 1,
    sampling_rate: float = _SAMPLING_RATE,
    load_time: float = _LOAD_TIME,
) -> float:
    """The paper's time model: K (⌈S/r⌉ / f_samp + t_load) seconds.

    Args:
        num_settings: K, the settings that cover every product ``r`` times.
        samples: S, the readings wanted of each product.
        r: 1 for a deterministic scheme.
        sampling_rate: f_samp, in shots a second. The default is the paper's, as is that of ``load_time``.
        load_time: t_load, the seconds that it takes to load a circuit.
    """
    _check_device(sampling_rate, load_time)
    each = ceil(checked_count(samples, "samples") / checked_count(r, "r"))
    return checked_count(num_settings, "num_settings") * (each / sampling_rate + load_time)


@stage("Predicting the cost")
def predict_cost(
    observable: Operators | None = None,
    *,
    order: int | None = None,
    num_modes: int | None = None,
    state: State | None = None,
    precision: float = 1 / 64,
    scheme: str | Scheme = "auto",
    mapper: QubitMapper | None = None,
    num_particles: int | Sequence[int] | None = None,
    real_state: bool = False,
    sampling_rate: float = _SAMPLING_RATE,
    load_time: float = _LOAD_TIME,
    seed: Seed = 0,
) -> Cost:
    """What ``run()`` or ``collect()`` would cost on the paper's device, without noise. Nothing is run.

    Its seconds are ``shots / sampling_rate + circuits * load_time``, by default at the rates of Google's
    Sycamore, which the paper assumes. IBM bills otherwise: `FermionicShadowEstimator.predict_cost` gives the
    cost on your backend, with its noise and your mitigation.

    >>> from qiskit_fermionic_shadows import predict_cost
    >>> predict_cost(order=1, num_modes=8, precision=0.01, scheme="clique-cover").circuits
    15

    Args:
        observable: What ``run()`` is to estimate: a qubit operator or a ``FermionicOp``, or a list of them.
        order: Instead of an observable, the RDM order that ``collect()`` is to measure.
        num_modes: The number of modes of that RDM.
        state: A reference state under ``mapper``: a circuit, a ``Statevector`` or 2^qubits amplitudes.
            Without one it is maximally mixed, on which an energy costs far more than near its minimum.
        precision: The standard error to reach on every value, in the observable's units, or on every element.
        scheme: As for the estimator, and so are ``mapper``, ``num_particles`` and ``real_state``.
        sampling_rate: The device's shots a second. The default is the paper's, as is that of ``load_time``.
        load_time: The seconds that the device takes to load a circuit.
        seed: For random settings, and for the simulated samples that a scheme learns from.

    Returns:
        The shots, the distinct circuits, the seconds of device time, and the rounds.
    """
    if (observable is None) == (order is None) or (order is None) != (num_modes is None):
        raise ValueError("Pass either an observable, or both order and num_modes for an RDM.")
    _check_device(sampling_rate, load_time)
    precision, chosen, rng = checked_precision(precision), scheme_for(scheme), random_stream(seed)
    if order is None or num_modes is None:
        request = observable_request(observable, mapper, num_particles, real_state)
        shots, circuits, rounds = _observable_cost(
            chosen, request, state_vector(state, request.system), precision, rng
        )
    else:
        system = system_of_modes(num_modes, mapper, num_particles, real_state)
        order = checked_order(order, system.num_modes)
        shots, circuits, rounds = _rdm_cost(
            chosen, system, order, state_vector(state, system), precision, rng
        )
    device = f"{sampling_rate:,g} shots a second and {load_time:g} s a circuit"
    device = "the paper's Sycamore" if (sampling_rate, load_time) == (_SAMPLING_RATE, _LOAD_TIME) else device
    return Cost(ceil(shots), circuits, ceil(shots) / sampling_rate + circuits * load_time, rounds, device)


def _check_device(sampling_rate: float, load_time: float) -> None:
    if not isinstance(sampling_rate, Real) or not float(sampling_rate) > 0:
        raise ValueError(f"sampling_rate must be a positive number of shots a second, not {sampling_rate!r}.")
    if not isinstance(load_time, Real) or not 0 <= float(load_time) < inf:
        raise ValueError(f"load_time must be a finite number of seconds, 0 or more, not {load_time!r}.")


def _observable_cost(
    scheme: Scheme,
    request: ObservableRequest,
    state: Array | None,
    precision: float,
    rng: np.random.Generator,
) -> tuple[float, int, int]:
    parts, encoding = plan_observables(scheme, request, rng), request.system.encoding
    shots, circuits, rounds = 0.0, 0, 0
    for part in parts:
        terms, share = part.request.terms, precision / np.sqrt(len(parts))
        if isinstance(part.settings, Schedule):
            worst = schedule_variances(
                part.settings, terms.products, terms.coefficients, state, encoding
            ).max()
            needed = max(
                MARGIN * worst / share**2,
                2 * part.settings.least_shots,
                fewest_shots(terms.coefficients, share),
            )
            shots, circuits = shots + needed, circuits + _circuits(part.settings, needed, encoding, rng)
            rounds += 2
        else:
            run = simulate_run(part.settings, part.request, state, share, rng)
            shots, circuits = shots + run.shots, circuits + run.circuits
            rounds += run.rounds
    return shots, circuits, rounds


def _rdm_cost(
    scheme: Scheme,
    system: System,
    order: int,
    state: Array | None,
    precision: float,
    rng: np.random.Generator,
) -> tuple[float, int, int]:
    n, encoding = system.num_modes, system.encoding
    # The first round is sized for the maximally mixed state. Only a noisier state needs another.
    conditions = Conditions(rng=rng)
    schedule = plan_rdm(scheme, Target(system=system, order=order, precision=precision), 0.0, conditions)
    first = shots = RdmPlanner(schedule, system, order, Goal(precision=precision), conditions).first_shots(
        precision
    )
    if state is not None:
        products = majorana.all_products(n, order)
        wanted = np.flatnonzero(~system.vanishes(products))[1:]
        matrices = [rdm.element_matrix(n, k)[~system.vanishing_elements(k)] for k in range(1, order + 1)]
        widened = [csr_array((m.data, m.indices, m.indptr), (m.shape[0], len(products))) for m in matrices]
        elements = vstack(widened, format="csr")
        if system.num_particles is not None:
            hits = np.zeros(len(products))
            hits[wanted] = shots * schedule.hit_rates(products[wanted])
            elements = elements @ sum_rule_projector(system, order, hits)
        worst = schedule_variances(schedule, products[wanted], elements[:, wanted], state, encoding).max()
        shots = max(shots, MARGIN * worst / precision**2)
    rounds, shots = 1 + (shots > first), max(shots, schedule.least_shots)
    return shots, _circuits(schedule, shots, encoding, rng), int(rounds)


def _circuits(schedule: Schedule, shots: float, encoding: Encoding, rng: np.random.Generator) -> int:
    """The distinct settings: equal draws run as one circuit."""
    if isinstance(schedule, FixedSchedule):
        return count_distinct(schedule.lineup)
    draws = int(schedule.num_settings(ceil(shots)))
    if schedule.ensemble is None:
        return draws
    sample = min(draws, _MOST_DRAWS)
    copies = np.bincount(unique_rows(schedule.ensemble.draw(sample, encoding, rng).table)[1])
    once, twice = np.count_nonzero(copies == 1), np.count_nonzero(copies == 2)
    # Chao's extrapolation: about once² / (2 twice) settings are unseen, and the next draw is a new one
    # with the chance once / sample.
    expected = (draws - sample) * once / sample
    unseen = once**2 / (2 * twice) if once and twice else None
    return len(copies) + round(expected if unseen is None else -unseen * expm1(-expected / unseen))
