"""What the gates of a circuit say against symmetries that were declared, and could not be proved."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import hypot

import numpy as np
from qiskit.exceptions import QiskitError

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from .amplitudes import SparseState
from .exact_states import exact_state
from .gate_list import GateList, OutOfReachError
from .known_states import State
from .matrix_product import MatrixProductState
from .pauli_propagation import PropagationLimits, moments
from .pauli_rotations import PauliRotations, masks
from .proofs import conjugation, distance_from_real, number_operator, numbers_in_halves, stays_real

# An operator is taken backwards for about a second. The small terms that are dropped, even in their
# thousands, add up to less than a plain violation.
_LIMITS = PropagationLimits(terms=8000, effort=4e5, negligible=1e-6)
# So many of the observables' vanishing parts are taken backwards, and so many currents.
_MOST_PROPAGATED = 3
# Means and overlaps of a wide state are right to about this, so its square root bounds what they resolve.
_ROUNDING = 1e-7
_COMPLEX = "no global phase makes all its amplitudes real"
_STRAY = "terms that would vanish have a mean"


@dataclass(frozen=True)
class Violation:
    """The state is at least ``distance`` from any that has the symmetry ``option``, as ``evidence`` says.

    It ``is_complete`` if the whole state was simulated, so that nothing that changes a value was overlooked.
    """

    option: str
    distance: float
    evidence: str
    is_complete: bool = False


def violations(ansatz: Ansatz, values: Array, system: System, terms: Terms | None) -> list[Violation]:
    """What is found against each of a system's symmetries. A distance may be 0.

    Args:
        ansatz: The circuit.
        values: One for each of its parameters.
        system: The encoding, and the symmetries to check.
        terms: The observables, if any. Those of their terms that a symmetry would set to zero are tried too.

    Raises:
        OutOfReachError: If nothing can be found out.
    """
    alone = [replace(system, real_state=False)] * (system.num_particles is not None)
    alone += [replace(system, num_particles=None)] * system.real_state
    found, qubits = list[Violation](), ansatz.qubits
    try:
        circuit = ansatz.circuit.assign_parameters(values.tolist()) if values.size else ansatz.circuit
    except (ArithmeticError, QiskitError, RuntimeError, TypeError, ValueError) as error:
        # An angle may be a function, such as arcsin, that has no real value there.
        raise OutOfReachError from error
    try:
        state = exact_state(circuit, qubits)
    except OutOfReachError:
        rotations = PauliRotations(GateList.of(circuit, qubits))
        for symmetry in alone:
            with suppress(OutOfReachError):
                found.extend(_of_rotations(rotations, symmetry, terms))
    else:
        for symmetry in alone:
            with suppress(OutOfReachError):
                found.extend(replace(each, is_complete=True) for each in _of_state(state, symmetry, terms))
    if not found:
        raise OutOfReachError
    return found


def _of_state(state: State, system: System, terms: Terms | None) -> Iterator[Violation]:
    encoding = system.encoding
    if isinstance(state, SparseState):
        if system.real_state:
            yield Violation("real_state", distance_from_real(state, encoding) - state.error, _COMPLEX)
        else:
            yield _other_numbers(state, system)
        return
    for sums in _vanishing(system, terms):
        yield _stray(system, sums, sums.coefficients @ state.means(sums.products, encoding))
    if not system.real_state:
        yield _deviation(system, max(state.number_deviation(system) - _ROUNDING * system.num_modes, 0) ** 0.5)
    elif isinstance(state, MatrixProductState) and _is_pure(state, encoding.num_qubits):
        excess = 1 - state.conjugate_overlap(*conjugation(encoding)) ** 2 - _ROUNDING
        yield Violation("real_state", max(excess, 0) ** 0.5 / 2, _COMPLEX)


def _of_rotations(circuit: PauliRotations, system: System, terms: Terms | None) -> Iterator[Violation]:
    encoding = system.encoding
    if system.real_state and not circuit.layers:
        # A stabilizer state that is not real has an imaginary stabilizer.
        yield Violation("real_state", 0.0 if stays_real(circuit, encoding) else 0.5, _COMPLEX)
    for members, count in system.species:
        with suppress(OutOfReachError):
            found = moments(circuit, number_operator(encoding, members), _LIMITS)
            yield _deviation(system, hypot(found.mean - count, found.spread) - found.error)
    for sums in _vanishing(system, terms):
        x, z, signs = encoding.to_paulis(sums.products)
        strings = list(zip(masks(x), masks(z[:, : encoding.num_qubits]), strict=True))
        rows, means = np.flatnonzero(np.diff(sums.coefficients.indptr)), np.zeros(sums.num_observables)
        for row in rows[:: -(-len(rows) // _MOST_PROPAGATED)]:
            weights = sums.coefficients[[row]].toarray()[0].real * signs
            with suppress(OutOfReachError):
                found = moments(
                    circuit, [(*strings[t], weights[t]) for t in np.flatnonzero(weights)], _LIMITS
                )
                means[row] = max(abs(found.mean) - found.error, 0)
        yield _stray(system, sums, means)


def _is_pure(state: State, num_qubits: int) -> bool:
    """Whether the qubits after these are in a basis state. A mixture of complex states can be real."""
    others = np.eye(state.width, dtype=bool)[num_qubits:]
    return not len(others) or bool(
        np.abs(state.pauli_means(others & False, others)).min() > 1 - _ROUNDING / 10
    )


def _other_numbers(state: SparseState, system: System) -> Violation:
    numbers, weights = numbers_in_halves(state.indices, system.encoding), np.abs(state.amplitudes) ** 2
    if len(system.species) == 1:
        numbers = numbers.sum(axis=1, keepdims=True)
    outside = weights * np.any(numbers != system.num_particles, axis=1)
    likeliest = tuple(numbers[outside.argmax()].tolist())
    evidence = f"{100 * outside.sum():.3g}% of its state has other particle numbers, such as {likeliest}"
    return Violation("num_particles", float(np.sqrt(outside.sum())) - state.error, evidence)


def _deviation(system: System, size: float) -> Violation:
    """No basis state is further from the numbers than there are modes."""
    evidence = f"its particle numbers differ from these by {size:.2g}, as a root mean square"
    return Violation("num_particles", size / system.num_modes, evidence)


def _vanishing(system: System, terms: Terms | None) -> list[Terms]:
    """Sums that the symmetry sets to zero: the observables' parts, and the currents between neighbours."""
    sums = [] if terms is None else [terms]
    if system.real_state:
        first = 2 * np.arange(system.num_modes - 1)
        currents = majorana.from_indices(np.column_stack([first, first + 2]), system.num_modes)
        sums.append(Terms.gather(np.arange(len(first)), currents, np.ones(len(first)), len(first)))
    possible = [each.select(~system.encoding.breaks_symmetry(each.products)) for each in sums]
    return [part for each in possible if len(part := each.select(system.vanishes(each.products)))]


def _stray(system: System, sums: Terms, means: Array) -> Violation:
    """A sum's mean is at most twice its norm times the distance."""
    norms = np.maximum(abs(sums.coefficients).sum(axis=1), np.finfo(float).tiny)
    distance = float(np.max(np.abs(means) / (2 * norms))) - _ROUNDING
    return Violation("real_state" if system.real_state else "num_particles", distance, _STRAY)
