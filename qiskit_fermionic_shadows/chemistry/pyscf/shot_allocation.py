"""Taking more shots of a state's RDMs, where they help most, until some sums are known well enough."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import DEFAULT_MAX_SHOTS
from ...algebra import majorana
from ...rdms.spin_free import product_weights
from ...schemes.auto import AutoScheme
from ...schemes.auto.weighted_cover import WeightedAutoScheme
from ...schemes.paper.fgu import fgu_shadow_norm
from ...shadow import FermionicShadow
from ..measurement import PreparedState, qubit_observable
from .rdm_estimate import Tomogram

# The constants of this file trade shots against rounds, and change no error bar. benchmarks.casscf chose
# them.

# A pilot covers all products alike, with this many shots for each setting that a cover must have and at least
# this many in all. Mitigation divides each setting's shots among several circuits, and takes this many times
# more.
_SHOTS_PER_SETTING, _LEAST_SHOTS, _MITIGATED = 60, 1500, 4
# Needs that are judged from few shots can be far off, and weights gain up to this factor over a pilot.
_MOST_GROWTH = 12
# A rough need is a reason to refuse only after this many rounds.
_SURE_ROUNDS = 3
# A round aims this far beyond the needs, so that another is rarely needed.
_MARGIN = 1.15
# A product whose readings all agreed is taken to have this variance.
_LEAST_VARIANCE = 0.02
# Products below this part of the mean weight are left to the shots that are there.
_NEGLIGIBLE = 1e-6
# A need has at most this many rows, and fewer if it is about very many sums, whose total is then well
# averaged.
_MOST_ROWS, _FEWEST_ROWS, _MANY_SUMS = 24, 4, 2000
# Of a fixed number of shots, the pilot takes this part.
_PILOT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Need:
    """Sums of products, with the weights of each in a row, whose variances may add up to ``variance``.

    It ``is_rough`` if the weights come from the measured RDMs, whose noise can make them far too large.
    """

    rows: Array
    variance: float
    is_rough: bool = False

    def excess(self, tomogram: Tomogram) -> float:
        """How many times too large their variance is."""
        return float(np.sum(tomogram.estimates(self.rows).std ** 2) / self.variance)


def sketch(count: int) -> Array:
    """Rows that combine this many sums into few, with the same total variance."""
    rows = _MOST_ROWS if count < _MANY_SUMS else _FEWEST_ROWS
    if count <= rows:
        return np.eye(count)
    return np.asarray(np.random.default_rng(0).normal(size=(rows, count)) / np.sqrt(rows))


def element_need(tomogram: Tomogram, order: int, precision: float) -> Need:
    """That the real parts of the entries of a spin-summed RDM have this root-mean-square error."""
    shape = (tomogram.num_orbitals,) * 2 * order
    rows = np.array([product_weights([own.reshape(shape)]) for own in sketch(int(np.prod(shape)))])
    size = majorana.num_products(2 * tomogram.num_orbitals, tomogram.order)
    # An entry sums over the spins.
    return Need(np.pad(rows, ((0, 0), (0, size - rows.shape[1]))), np.prod(shape) * 2**order * precision**2)


def pilot(state: PreparedState, order: int) -> Tomogram:
    """A first, coarse look at the RDMs up to an order."""
    return Tomogram(state.collect(order=order, shots=_pilot_shots(state, order)), order)


def refined(state: PreparedState, tomogram: Tomogram, needs: Sequence[Need]) -> Tomogram | None:
    """The tomogram after one more round, or None if it meets the needs."""
    excesses = np.array([need.excess(tomogram) for need in needs])
    if excesses.max(initial=0) <= 1:
        return None
    done, cap = tomogram.cover.shots, state.estimator.options.max_shots or DEFAULT_MAX_SHOTS
    total = done * _MARGIN * excesses.max()
    rounds = len(tomogram.pool.record.series)
    is_pilot, is_sure = rounds == 1, [rounds >= _SURE_ROUNDS or not need.is_rough for need in needs]
    with _keeping(tomogram.shadow):
        if (sure := done * excesses[is_sure].max(initial=0)) > cap * (_MOST_GROWTH if is_pilot else 1):
            raise ValueError(
                f"This accuracy takes about {sure:.1g} shots of one state, above max_shots={cap:,}. "
                "Ask for a looser accuracy, or raise the estimator's max_shots."
            )
    further = min(total - done, max(total / _MOST_GROWTH, done)) if is_pilot else total - done
    return _with_round(state, tomogram, needs, excesses, float(min(further, _MOST_GROWTH * done)))


def reached(
    state: PreparedState, tomogram: Tomogram, needs_of: Callable[[Tomogram], Sequence[Need]]
) -> Iterator[Tomogram]:
    """The tomogram after each of the rounds that its needs take, which are judged anew every time."""
    while (better := refined(state, tomogram, needs_of(tomogram))) is not None:
        yield (tomogram := better)


def within_shots(
    state: PreparedState, order: int, shots: int, needs_of: Callable[[Tomogram], Sequence[Need]]
) -> Tomogram:
    """The tomogram that serves the needs best, of those with this many shots."""
    first = max(int(_PILOT_SHARE * shots), _pilot_shots(state, order))
    if 2 * first > shots:
        return Tomogram(state.collect(order=order, shots=shots), order)
    tomogram = Tomogram(state.collect(order=order, shots=first), order)
    needs = needs_of(tomogram)
    excesses = np.array([need.excess(tomogram) for need in needs])
    return _with_round(state, tomogram, needs, excesses, shots - first) if excesses.any() else tomogram


def with_sum(state: PreparedState, tomogram: Tomogram, weights: Array, precision: float) -> Tomogram:
    """The tomogram with a shadow that was planned for one sum, if it takes that to reach the precision."""
    [known] = tomogram.estimates(weights[None]).std
    if known <= precision:
        return tomogram
    terms = tomogram.terms(weights[None])
    observable = qubit_observable(terms, tomogram.pool.record.system)
    with _keeping(tomogram.shadow):
        shadow = state.collect_sum(observable, precision_to_add(known, precision))
    found = shadow.expectation(observable)
    return tomogram.with_planned(weights, shadow, found._replace(value=found.value + weights[0]))


def precision_to_add(known: float, wanted: float) -> float:
    """The standard error of a second measurement that brings a first one's down to the wanted."""
    return float((wanted**-2 - known**-2) ** -0.5)


def _with_round(
    state: PreparedState, tomogram: Tomogram, needs: Sequence[Need], excesses: Array, shots: float
) -> Tomogram:
    estimator, scheme = state.estimator, state.estimator.options.scheme
    if isinstance(scheme, AutoScheme):
        weights = sum(
            np.sum(tomogram.as_measured(need.rows) ** 2, axis=0) * excess / need.variance
            for need, excess in zip(needs, excesses, strict=True)
        ) * (1 + _LEAST_VARIANCE - np.minimum(tomogram.means**2, 1))
        system = tomogram.pool.record.system
        weights[0] = weights[system.vanishes(majorana.all_products(system.num_modes, tomogram.order))] = 0
        weights[weights < _NEGLIGIBLE * weights.mean()] = 0
        estimator = copy(estimator)
        estimator.options.scheme = WeightedAutoScheme.of(scheme, weights)
    # A checkpoint knows a call by its shots, so those must not hang on the last digits of an error.
    if isinstance(shots, float):
        shots = int(float(f"{max(shots, _pilot_shots(state, tomogram.order) / 2):.2g}"))
    with _keeping(tomogram.shadow):
        more = state.collect(estimator, order=tomogram.order, shots=shots)
    return Tomogram(tomogram.cover + more, tomogram.order, tomogram.planned)


def _pilot_shots(state: PreparedState, order: int) -> int:
    settings = max(fgu_shadow_norm(state.num_modes, k) for k in range(1, order + 1))
    shots = max(int(_SHOTS_PER_SETTING * settings), _LEAST_SHOTS)
    return shots * (_MITIGATED if state.estimator.options.mitigation else 1)


@contextmanager
def _keeping(shadow: FermionicShadow) -> Iterator[None]:
    """Hand the shots of earlier rounds, with those of the one that failed, to whoever catches an error."""
    try:
        yield
    except BaseException as error:
        part = getattr(error, "shadow", None)
        if part is not None and part._record.is_mitigated == shadow._record.is_mitigated:
            shadow = shadow + part
        error.shadow = shadow  # type: ignore[attr-defined]
        raise
