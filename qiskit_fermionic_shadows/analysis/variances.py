"""The exact variance of each scheme's estimate, times its shots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, runs
from .._base.limits import Seed, checked_precision, random_stream
from ..algebra.encoding import Encoding
from ..algebra.operators import Operators
from ..planning.state_plan import plan_observables
from ..schemes.schedules import Schedule
from ..schemes.scheme import Scheme
from ..schemes.table import scheme_for
from .joint_rates import joint_rates
from .requests import State, observable_request, state_vector
from .simulated_run import simulate_run
from .states import ProductMoments, fragment_variances

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper

# Pairs of terms are summed in chunks of this many, which bounds the memory.
_PAIRS_AT_ONCE = 2**21
# A sum over more pairs than this would take too long, and is refused.
_MOST_PAIRS = 2**29


def variance(
    observable: Operators,
    state: State | None = None,
    *,
    scheme: str | Scheme = "auto",
    mapper: QubitMapper | None = None,
    num_particles: int | Sequence[int] | None = None,
    real_state: bool = False,
    precision: float = 1e-3,
    seed: Seed = 0,
) -> float:
    """The exact variance of a scheme's estimate times its shots: an error ε takes variance / ε² shots.

    A scheme that splits the observable into fragments is given the best share of the shots for each, which
    makes this (Σ √Var fragment)². `predict_cost` adds what it takes to learn those shares.

    >>> from qiskit_fermionic_shadows import analysis
    >>> round(analysis.variance("IZ", [1, 0, 0, 0], scheme="fgu"), 9)  # C(4, 2) / C(2, 1) − ⟨Z⟩²
    2.0

    Args:
        observable: One Hermitian qubit operator or ``FermionicOp``.
        state: A circuit, a ``Statevector`` or 2^qubits amplitudes, under ``mapper``. None is maximally mixed.
        scheme: As for the estimator, and so are ``mapper``, ``num_particles`` and ``real_state``.
        precision: The standard error that ``"auto"`` plans for: the finer it is, the more settings pay.
        seed: For the settings of ``"cover"``, and the simulated samples that ``"auto"`` learns from.

    Returns:
        The variance of one shot, in the square of the observable's units.
    """
    request = observable_request(observable, mapper, num_particles, real_state)
    if request.terms.num_observables != 1:
        raise ValueError(
            "variance() takes one observable. Call it for each, or use predict_cost() for a list."
        )
    precision, encoding = checked_precision(precision), request.system.encoding
    vector, rng = state_vector(state, request.system), random_stream(seed)
    parts = plan_observables(scheme_for(scheme), request, rng)
    total = 0.0
    for part in parts:
        terms = part.request.terms
        if isinstance(part.settings, Schedule):
            total += schedule_variances(part.settings, terms.products, terms.coefficients, vector, encoding)[
                0
            ]
        else:
            split = simulate_run(part.settings, part.request, vector, precision, rng).split
            total += np.sqrt(fragment_variances(split, vector, encoding)).sum() ** 2
    # The estimator gives each part an equal share of the squared error.
    return float(len(parts) * total)


def schedule_variances(
    schedule: Schedule, products: Array, coefficients: csr_array, state: Array | None, encoding: Encoding
) -> Array:
    """Shots times variance, for each row's combination of the products.

    With hit rates λ and joint rates J, it is Σ c_t c_u* J_tu / (λ_t λ_u) · (⟨Γ_t Γ_u⟩ + (s − 1) ⟨Γ_t⟩⟨Γ_u⟩)
    − s |mean|². Here s counts the shots that share a random draw, and is 0 for fixed settings.
    """
    rates = schedule.hit_rates(products)
    if state is None:
        return np.asarray(abs(coefficients).power(2) @ (1 / rates))
    moments = ProductMoments(products, state, encoding)
    joint = joint_rates(schedule.ensemble or schedule, products, encoding)
    repeats = schedule.least_shots / schedule.num_settings(schedule.least_shots) if schedule.ensemble else 0
    means, scaled = moments.means, coefficients.data / rates[coefficients.indices]
    variances = -repeats * np.abs(coefficients @ means) ** 2
    for rows, first, second in _pairs_in_rows(coefficients.indptr):
        left, right = coefficients.indices[first], coefficients.indices[second]
        weights = (scaled[first] * scaled[second].conj()).real * np.where(first == second, 1, 2)
        kept = (weights != 0) & moments.commute(left, right)
        rows, left, right, weights = rows[kept], left[kept], right[kept], weights[kept]
        weights *= moments.pair_means(left, right) + (repeats - 1) * means[left] * means[right]
        if (kept := weights != 0).any():
            summands = weights[kept] * joint(left[kept], right[kept])
            variances += np.bincount(rows[kept], weights=summands, minlength=len(variances))
    return np.asarray(np.maximum(variances, 0))


def _pairs_in_rows(indptr: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Chunks of all pairs of entries, first ≤ second, that share a row of a sparse matrix, with that row."""
    rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    entries = np.arange(len(rows))
    counts = indptr[1:][rows] - entries
    if (total := counts.sum()) > _MOST_PAIRS:
        raise ValueError(
            f"The exact variance is a sum over {total:,} pairs of terms, above the limit of {_MOST_PAIRS:,}. "
            "Leave the state out."
        )
    ends = np.searchsorted(np.cumsum(counts), np.arange(_PAIRS_AT_ONCE, total, _PAIRS_AT_ONCE))
    for chunk in np.split(entries, ends):
        first = np.repeat(chunk, counts[chunk])
        yield rows[first], first, runs(chunk, counts[chunk])
