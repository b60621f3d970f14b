"""The operators of a qiskit-nature problem, from a state's shadow or from separate shots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from ...algebra import majorana
from ...algebra.system import System
from ...algebra.terms import Terms
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate, rearranged
from ..measurement import PreparedState, precision_to_add, qubit_observable


def with_energy(
    state: PreparedState, shadow: FermionicShadow, hamiltonian: Terms, accuracy: float
) -> FermionicShadow:
    """The shadow, with as many shots planned for the energy as it lacks for the accuracy."""
    known = _from_shadow(shadow, hamiltonian)
    if known is None or known.std <= accuracy:
        return shadow
    observable = qubit_observable(hamiltonian, shadow._record.system)
    return shadow + state.collect_sum(observable, precision_to_add(known.std, accuracy))


def estimate_operators(
    state: PreparedState,
    shadow: FermionicShadow,
    operators: Sequence[Terms],
    precisions: Sequence[float],
    *,
    refine: bool,
) -> list[Estimate]:
    """Each operator's complex value.

    Those that the shadow does not determine, and with ``refine`` those that it gives less precisely than
    asked, get separate shots.
    """
    found = [_from_shadow(shadow, terms) for terms in operators]
    estimates = {
        place: estimate
        for place, estimate in enumerate(found)
        if estimate is not None and not (refine and estimate.std > precisions[place])
    }
    for precision in dict.fromkeys(precisions):
        places = [
            place for place, asked in enumerate(precisions) if asked == precision and place not in estimates
        ]
        measured = _measured(state, [operators[place] for place in places], shadow._record.system, precision)
        estimates.update(zip(places, measured, strict=True))
    return [estimates[place] for place in range(len(operators))]


def _from_shadow(shadow: FermionicShadow, terms: Terms) -> Estimate | None:
    estimation = shadow._estimation
    terms = terms.select(~estimation.system.vanishes(terms.products))
    if not np.isin(majorana.degrees(terms.products), (2, 4)).all():
        return None
    return rearranged(estimation.expectations(terms), lambda part: part.item())


def _measured(
    state: PreparedState, operators: Sequence[Terms], system: System, precision: float
) -> list[Estimate]:
    estimates = [Estimate(complex(terms.constants[0]), 0.0, 0.0) for terms in operators]
    parts = [
        (index, phase, part)
        for index, terms in enumerate(operators)
        for phase, part in _hermitian_parts(qubit_observable(terms, system))
    ]
    if not parts:
        return estimates
    # The variances of a real and an imaginary part add.
    data = state.run([part for _, _, part in parts], precision / np.sqrt(1 + (len(parts) > len(operators))))
    for place, (index, phase, _) in enumerate(parts):
        known = estimates[index]
        estimates[index] = Estimate(
            known.value + phase * data.value[place],
            float(np.hypot(known.std, data.std[place])),
            float(np.hypot(known.systematic_error, data.systematic_error[place])),
        )
    return estimates


def _hermitian_parts(operator: SparsePauliOp) -> Iterator[tuple[complex, SparsePauliOp]]:
    """The operator as 1 and i times Hermitian ones."""
    rounding = 1e-12 * np.abs(operator.coeffs).max()
    for phase in (1, 1j):
        part = SparsePauliOp(operator.paulis, (operator.coeffs / phase).real).simplify(atol=rounding, rtol=0)
        if part.coeffs.any():
            yield phase, part
