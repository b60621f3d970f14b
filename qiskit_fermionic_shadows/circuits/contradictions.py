"""What the state of a circuit says against the user's declarations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.system import System
from ..algebra.terms import Terms
from .ansatz import Ansatz, active_qubits
from .conservation import conserved_numbers, propagated_means
from .flatten import IDLE, flatten, restrict, with_deferred_collapses
from .preview import Preview, TooCostlyError, preview

_FOLLOWED = {*get_standard_gate_name_mapping(), "barrier", "unitary", "initialize"}
# The transpiler may change a gate by an infidelity of 1e-9, which is 3e-5 in an amplitude. A thousand such
# changes add up to about this, so smaller amplitudes, and smaller means of a term, are no evidence.
_LEAST_AMPLITUDE = 1e-3
# The most observables whose dropped terms are taken backwards through a circuit.
_MOST_PROPAGATED = 64
_COMPLEX = "no global phase makes all its amplitudes real"
_STRAY = "terms that would vanish have a mean"


@dataclass(frozen=True)
class Contradiction:
    """The ``evidence`` against a ``declaration``, both in words.

    ``bias`` is the largest mean of the terms that the declaration drops from an observable: 0 if that is
    negligible, and None if it is not known.
    """

    declaration: str
    evidence: str
    bias: float | None
    is_of_numbers: bool


class Inspector:
    """Compares one ansatz with one system's declarations, at any parameter values."""

    def __init__(self, ansatz: Ansatz, system: System, terms: Terms | None):
        self._ansatz, self._system, self._terms = ansatz, system, terms

    @property
    def drops_terms(self) -> bool:
        """Whether a declaration sets a part of what is wanted to zero. Without terms, whole RDMs are."""
        return any(dropped is None or len(dropped) for _, dropped in self._declarations)

    def contradictions(self, values: Array) -> list[Contradiction]:
        """At most one for each declaration. Raises `TooCostlyError` if the state is out of reach."""
        named = dict(zip(self._ansatz.circuit.parameters, values.tolist(), strict=True))
        circuit = self._gates.assign_parameters(named, strict=False)
        try:
            state = preview(circuit, len(self._ansatz.qubits))
        except TooCostlyError:
            if found := list(self._propagated(circuit)):
                return found
            raise
        return list(self._seen(state))

    @cached_property
    def _gates(self) -> QuantumCircuit:
        """The ansatz in gates alone, on its logical qubits and then on the others that it uses."""
        flat, qubits = flatten(self._ansatz.circuit, _FOLLOWED), self._ansatz.qubits
        if not _FOLLOWED.issuperset(flat.count_ops()):
            raise TooCostlyError
        narrow = restrict(flat, [*qubits, *sorted(active_qubits(flat) - set(qubits))])
        if not {*IDLE, "reset", "measure"}.isdisjoint(narrow.count_ops()):
            return with_deferred_collapses(narrow)
        return narrow

    @cached_property
    def _declarations(self) -> list[tuple[System, Terms | None]]:
        """Each declaration as a system of its own, and the terms that it drops."""
        system, terms = self._system, self._terms
        alone = [replace(system, real_state=False)] * (system.num_particles is not None)
        alone += [replace(system, num_particles=None)] * system.real_state
        if terms is None:
            return [(one, None) for one in alone]
        possible = ~system.encoding.breaks_symmetry(terms.products)
        return [(one, terms.select(possible & one.vanishes(terms.products))) for one in alone]

    def _seen(self, state: Preview) -> Iterator[Contradiction]:
        for system, dropped in self._declarations:
            evidence = bias = None
            with suppress(TooCostlyError):
                evidence = _complex_amplitudes(state, system) if system.real_state else _others(state, system)
            with suppress(TooCostlyError):
                bias = None if dropped is None else _bias(state, system, dropped)
            if evidence or bias:
                evidence = evidence or _STRAY
                yield Contradiction(_in_words(system), evidence, bias, not system.real_state)

    def _propagated(self, circuit: QuantumCircuit) -> Iterator[Contradiction]:
        """What single operators, taken backwards through the circuit, show of a state out of reach."""
        width = len(self._ansatz.qubits)
        for system, dropped in self._declarations:
            bias = None if dropped is None else _propagated_bias(circuit, system, dropped)
            evidence = _STRAY if bias else None
            if system.real_state and not bias and _propagated_bias(circuit, system, _currents(system)):
                evidence = _COMPLEX
            elif (declared := system.num_particles) is not None and not bias:
                ansatz = Ansatz(circuit, tuple(range(width)), False)
                found = conserved_numbers(ansatz, system.encoding, len(declared) == 2)
                if found not in (None, declared, (sum(declared),)):
                    evidence = f"its state has the particle numbers {found}"
            if evidence:
                yield Contradiction(_in_words(system), evidence, bias, not system.real_state)


def _in_words(system: System) -> str:
    return "real_state=True" if system.real_state else f"num_particles={system.num_particles}"


def _others(state: Preview, system: System) -> str | None:
    """Evidence of other particle numbers than the declared ones."""
    x, z, signs = system.encoding.to_paulis(majorana.occupation_products(system.num_modes))
    if x.any():
        raise TooCostlyError
    bits, weights = state.outcomes()
    occupied = (bits.astype(np.float32) @ z[:, : state.width].T + (signs < 0)) % 2
    numbers = np.column_stack([occupied[:, members].sum(axis=1) for members, _ in system.species]).astype(int)
    wrong = np.any(numbers != system.num_particles, axis=1)
    if weights[wrong].sum() < _LEAST_AMPLITUDE**2:
        return None
    likeliest = tuple(numbers[np.argmax(weights * wrong)].tolist())
    return f"{'all' if wrong.all() else 'part'} of its state has other particle numbers, such as {likeliest}"


def _complex_amplitudes(state: Preview, system: System) -> str | None:
    # Real on the qubits means real in the occupation basis if just the odd Majoranas are imaginary strings.
    encoding = system.encoding
    if np.any((encoding.x & encoding.z).sum(axis=1) % 2 != np.arange(len(encoding.x)) % 2):
        raise TooCostlyError
    is_complex = state.imaginary_part() > _LEAST_AMPLITUDE
    return _COMPLEX if is_complex else None


def _bias(state: Preview, system: System, dropped: Terms) -> float:
    if not len(dropped):
        return 0.0
    x, z, signs = system.encoding.to_paulis(dropped.products)
    means = signs * state.means(x[:, : state.width], z[:, : state.width])
    return _largest(dropped.coefficients @ means, dropped)


def _propagated_bias(circuit: QuantumCircuit, system: System, dropped: Terms) -> float | None:
    if not len(dropped):
        return 0.0
    x, z, signs = system.encoding.to_paulis(dropped.products)
    width, rows = system.encoding.num_qubits, np.flatnonzero(np.diff(dropped.coefficients.indptr))
    sums = dropped.coefficients[rows[:_MOST_PROPAGATED]].toarray() * signs
    found, means = (
        propagated_means(circuit, x[:, :width], z[:, :width], sums),
        np.zeros(dropped.num_observables),
    )
    means[rows[: len(found)]] = found
    return _largest(means, dropped) or (0.0 if len(found) == len(rows) else None)


def _currents(system: System) -> Terms:
    """A sum of imaginary products between neighbouring modes, whose weights are unlikely to cancel."""
    first = 2 * np.arange(system.num_modes - 1)
    products = majorana.from_indices(np.column_stack([first, first + 2]), system.num_modes)
    products = products[~system.encoding.breaks_symmetry(products)]
    weights = np.random.default_rng(0).normal(size=len(products))
    return Terms.gather(np.zeros(len(products), dtype=np.int64), products, weights, 1)


def _largest(means: Array, dropped: Terms) -> float:
    """The largest of the observables' means that is no rounding error, or 0."""
    sizes = np.sqrt(abs(dropped.coefficients).power(2).sum(axis=1))
    return float(np.max(np.abs(means) * (np.abs(means) > _LEAST_AMPLITUDE * sizes)))
