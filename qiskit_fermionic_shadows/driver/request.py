"""What is wanted of one state, and the reference that the user has named for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import Initialize

from .._base.arrays import Array
from ..algebra.system import System
from ..circuits.ansatz import Ansatz
from ..circuits.flatten import flatten, step_names
from ..classical.references import state_at
from ..data.target import Target
from ..mitigation.compiled_state import GivenReference

# It takes a circuit from the state, at 0, to the reference, at 1. Its name keeps it apart from a user's.
_TO_REFERENCE = Parameter("_to_reference")


@dataclass(frozen=True, eq=False)
class Request:
    """What is wanted of an ansatz at one set of parameter values.

    Attributes:
        ansatz: The circuit.
        values: One for each of its parameters.
        target: What is wanted. Its system has the symmetries that are declared, and those that are proved.
        declared: The system with only those that the user declared.
        reference: The reference state, if the user has named one.
        unproved: The system with only the declarations that the gates neither prove nor disprove, if there
            are any. The samples are checked against those.
    """

    ansatz: Ansatz
    values: Array
    target: Target
    declared: System
    reference: GivenReference | None = None
    unproved: System | None = None

    @property
    def has_noise_instructions(self) -> bool:
        """Whether the circuit itself holds noise, as one for Aer can."""
        if all(isinstance(step.operation, Gate | Initialize) for step in self.ansatz.circuit.data):
            return False
        return not step_names(flatten(self.ansatz.circuit)).isdisjoint(("kraus", "quantum_channel"))


class Referrer:
    """Gives the requests of one call the user's ``reference``: None, a circuit, or parameter values."""

    def __init__(self, reference: QuantumCircuit | Array | Mapping[str, float] | None):
        self._reference = reference
        self._known: dict[Ansatz, tuple[Ansatz, GivenReference]] = {}

    def __call__(self, request: Request) -> Request:
        """The request with its reference, or a ``ValueError`` that says why that cannot serve."""
        if self._reference is None:
            return request
        if request.ansatz not in self._known:
            self._known[request.ansatz] = self._joined(request.ansatz)
        (ansatz, given), system = self._known[request.ansatz], request.target.system
        if not given.state.has_numbers_of(system):
            # Numbers that were only proved need not be used, so they do not rule out a reference.
            system = replace(system, num_particles=system.num_particles and request.declared.num_particles)
        if not given.state.has_numbers_of(system):
            raise ValueError(
                f"The reference does not have exactly num_particles={system.num_particles}, so its shots "
                "would not pass the same checks as the state's. Pass one that has, or reference=None."
            )
        named = dict(zip(request.ansatz.circuit.parameters, request.values.tolist(), strict=True))
        values = np.array([named.get(parameter, 0.0) for parameter in ansatz.circuit.parameters])
        target = replace(request.target, system=system)
        return replace(request, ansatz=ansatz, values=values, target=target, reference=given)

    def _joined(self, ansatz: Ansatz) -> tuple[Ansatz, GivenReference]:
        """An ansatz that is compiled once for both states, so that the compiler cannot see their angles."""
        reference, names = self._reference, [parameter.name for parameter in ansatz.circuit.parameters]
        if isinstance(reference, QuantumCircuit):
            ansatz = _interpolated(ansatz, Ansatz.of(reference))
            values = np.array([float(parameter == _TO_REFERENCE) for parameter in ansatz.circuit.parameters])
        elif isinstance(reference, Mapping) and set(reference) == set(names):
            values = np.array([reference[name] for name in names])
        elif isinstance(reference, np.ndarray) and len(reference) == len(names):
            values = reference
        else:
            raise ValueError(
                f"reference does not give one value for each of the circuit's {len(names)} parameters. Pass "
                "those, or a circuit with the same gates at other angles, or None to have one looked for."
            )
        if (state := state_at(ansatz, values)) is None:
            raise ValueError(
                "The reference is neither a Gaussian state, such as a determinant, nor a stabilizer state, "
                "so its values are not known. Set its interactions or amplitudes to zero, or pass "
                "reference=None."
            )
        return ansatz, GivenReference(values, state)


def _interpolated(ansatz: Ansatz, reference: Ansatz) -> Ansatz:
    """The ansatz with one more parameter, which takes each of its angles to the reference's."""
    ours, theirs = (flatten(each.circuit, short=False) for each in (ansatz, reference))

    def shape(circuit: QuantumCircuit) -> list[Any]:
        return [
            (
                step.name,
                [circuit.find_bit(q).index for q in step.qubits],
                step.is_standard_gate() or step.operation,
            )
            for step in circuit.data
        ]

    if ansatz.qubits != reference.qubits or shape(ours) != shape(theirs):
        raise ValueError(
            "The reference circuit must have the ansatz's gates on the same qubits, and differ only in their "
            "angles, or it would not have the same noise. Do not transpile it after setting angles to zero. "
            "Pass parameter values instead, or reference=None to have one looked for."
        )
    joined = ours.copy_empty_like()
    joined.global_phase = 0
    for step, other in zip(ours.data, theirs.data, strict=True):
        if step.is_standard_gate() and step.params != other.params:
            pairs = zip(step.params, other.params, strict=True)
            angles = [a if a == b else a * (1 - _TO_REFERENCE) + b * _TO_REFERENCE for a, b in pairs]
            step = step.replace(operation=step.operation.base_class(*angles))
        joined.append(step, copy=False)
    return Ansatz(joined, ansatz.qubits, ansatz.is_placed)
