"""From the pubs of a ``run()`` to the states that have to be measured, and back to results."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, DataBin, EstimatorPub, PubResult
from qiskit.quantum_info import SparseObservable

from ._base.arrays import Array
from ._base.limits import checked_precision
from .algebra.terms import support
from .circuits.ansatz import Ansatz, active_qubits
from .circuits.device import Device
from .circuits.roles import Role, has_lost_layout, role_of
from .observables import EncodingOn, circuit_observables

# In a circuit wider than this, qubits that nothing touches are taken for the rest of a device.
_WIDEST_WITH_IDLE_MODES = 20
_LIST_OF_PUBS = (
    "run() takes a list of pubs, each a tuple (circuit, observables, parameter_values, precision) of which "
    "the last two are optional. Wrap a single pub in a list: run([(circuit, observables)])."
)


@dataclass(frozen=True, eq=False)
class PubSlice:
    """One pub's observables at one of its parameter sets, and where their values go in the flat result."""

    pub: int
    observables: tuple[SparseObservable, ...]
    positions: Array
    key: bytes


@dataclass(eq=False)
class ObservableGroup:
    """Observables of one state that share shots. ``role`` says which of the options apply to that state."""

    ansatz: Ansatz
    values: Array
    precision: float
    role: Role
    slices: list[PubSlice] = field(default_factory=list)

    @property
    def observables(self) -> list[SparseObservable]:
        return [observable for part in self.slices for observable in part.observables]

    @property
    def key(self) -> bytes:
        """Equal for equal lists of observables."""
        return b"".join(part.key for part in self.slices)


def coerce_pubs(
    pubs: Iterable[Any], precision: float, encoding_on: EncodingOn, device: Device
) -> list[EstimatorPub]:
    """Checked pubs, whose observables are all on the circuits' qubits. They may be tiny, or zero."""
    if isinstance(pubs, QuantumCircuit | EstimatorPub):
        raise TypeError(_LIST_OF_PUBS)
    return [_coerce_pub(pub, precision, encoding_on, device) for pub in pubs]


def _coerce_pub(pub: Any, default_precision: float, encoding_on: EncodingOn, device: Device) -> EstimatorPub:
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    if not isinstance(pub, Sequence | np.ndarray) or not 2 <= len(pub) <= 4:
        raise ValueError(_LIST_OF_PUBS)
    circuit, observables, values, precision = (*pub, None, None)[:4]
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"A pub must start with a QuantumCircuit, not {type(circuit).__name__}.")
    precision = checked_precision(default_precision if precision is None else precision)
    checked = circuit_observables(circuit, observables, precision, encoding_on, device)
    return EstimatorPub(circuit, checked, _bindings(circuit, values), precision, False)


def _bindings(circuit: QuantumCircuit, values: Any) -> BindingsArray:
    if values is not None and not isinstance(values, BindingsArray | Mapping):
        if np.shape(values)[-1:] != (circuit.num_parameters,) and circuit.num_parameters != 1:
            raise ValueError(
                f"The circuit has {circuit.num_parameters} parameters, but the parameter values have shape "
                f"{np.shape(values)}. Pass one value for each, along the last axis."
            )
        values = {tuple(circuit.parameters): values}
    bindings = BindingsArray.coerce(values)
    wanted = Counter(parameter.name for parameter in circuit.parameters)
    given = Counter(name for names in bindings.data for name in names)
    if missing := wanted - given:
        raise ValueError(f"The circuit has unbound parameters ({_listed(missing)}). Pass a value for each.")
    if surplus := given - wanted:
        raise ValueError(
            f"There are values for parameters that the circuit lacks, or that have a value already "
            f"({_listed(surplus)}). Pass one value for each of circuit.parameters."
        )
    if not all(np.isfinite(part).all() for part in bindings.data.values()):
        raise ValueError("A parameter value is NaN or infinite. Check where the values come from.")
    return bindings


def _listed(names: Counter[str]) -> str:
    return ", ".join(list(names)[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)


def parameter_rows(circuit: QuantumCircuit, values: Any) -> Array:
    """A copy of the values in the order of ``circuit.parameters``, along the last axis."""
    rows: Array = _bindings(circuit, values).as_array(circuit.parameters)
    return rows


def group_pubs(pubs: Sequence[EstimatorPub], device: Device, keep_idle: bool) -> list[ObservableGroup]:
    """Let all that shares a circuit, parameter values and a precision share shots too.

    The very same observables asked for again get shots of their own: a repeat is meant to be independent.
    """
    groups: dict[Hashable, ObservableGroup] = {}
    repeats: Counter[Hashable] = Counter()
    copies = _ansatzes([pub.circuit for pub in pubs])
    distinct: dict[tuple[Ansatz, tuple[int, ...]], Ansatz] = {}
    for index, (pub, copy) in enumerate(zip(pubs, copies, strict=True)):
        observables = pub.observables.sparse_observables_array().ravel()
        keys = [_fingerprint(observable) for observable in observables]
        is_layout_lost = has_lost_layout(pub.circuit, device)
        role = role_of(pub.circuit, is_layout_lost=is_layout_lost)
        qubits = _measured_qubits(copy, observables, keep_idle and role is Role.STATE, is_layout_lost)
        ansatz = distinct.setdefault((copy, qubits), copy.on(qubits))
        rows = parameter_rows(pub.circuit, pub.parameter_values)
        rows = rows.reshape(pub.parameter_values.size, pub.circuit.num_parameters)
        which_row, which_observable = (
            np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).ravel()
            for part in (pub.parameter_values, pub.observables)
        )
        if not which_row.size:
            continue
        for values, positions in zip(
            rows, np.argsort(which_row, kind="stable").reshape(len(rows), -1), strict=True
        ):
            chosen = which_observable[positions]
            key = hashlib.sha256(b"".join(keys[i] for i in chosen)).digest()
            state = (ansatz, values.tobytes(), pub.precision, role)
            group = groups.setdefault(
                (state, repeats[state, key]),
                ObservableGroup(*ansatz.for_values(values), float(pub.precision), role),
            )
            repeats[state, key] += 1
            group.slices.append(PubSlice(index, tuple(observables[chosen]), positions, key))
    return list(groups.values())


def _ansatzes(circuits: Sequence[QuantumCircuit]) -> list[Ansatz]:
    """Each circuit's ansatz; equal circuits get the very same one."""
    by_id = {id(circuit): circuit for circuit in circuits}
    ansatzes: dict[int, Ansatz] = {}
    # Comparing two circuits is slow, so only those with the same gates, qubits and angles are compared.
    alike: dict[Hashable, list[Ansatz]] = defaultdict(list)
    for key, circuit in by_id.items():
        ansatz = Ansatz.of(circuit)
        known = alike[_outline(circuit) if len(by_id) > 1 else None]
        ansatzes[key] = next((other for other in known if other.is_same(ansatz)), ansatz)
        if ansatzes[key] is ansatz:
            known.append(ansatz)
    return [ansatzes[id(circuit)] for circuit in circuits]


def _outline(circuit: QuantumCircuit) -> int:
    return hash(
        tuple(
            (step.name, *step.qubits, *(value for value in step.params if isinstance(value, float | complex)))
            for step in circuit.data
        )
    )


def _fingerprint(observable: SparseObservable) -> bytes:
    parts = (observable.coeffs, observable.bit_terms, observable.indices, observable.boundaries)
    return hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).digest()


def _measured_qubits(
    ansatz: Ansatz, observables: Array, keep_idle: bool, is_layout_lost: bool
) -> tuple[int, ...]:
    """The logical qubits, and after them any others that an observable acts on."""
    touched = {qubit for observable in observables for qubit in support(observable).tolist()}
    qubits, ancillas = ansatz.qubits, sorted(touched - set(ansatz.qubits))
    if ancillas and keep_idle:
        raise ValueError(
            f"An observable acts on the qubits {ancillas}, which hold no mode: the circuit's layout puts the "
            f"modes on {list(qubits)}. Pass observable.apply_layout(circuit.layout)."
        )
    if is_layout_lost or (len(qubits) > _WIDEST_WITH_IDLE_MODES and not keep_idle):
        used = touched | active_qubits(ansatz.circuit)
        qubits = tuple(qubit for qubit in qubits if qubit in used) or qubits[:1]
    return (*qubits, *ancillas)


def pub_result(pub: EstimatorPub, values: Array, stds: Array, metadata: Mapping[str, Any]) -> PubResult:
    """One pub's result, from flat values and errors."""
    data = DataBin(evs=values.reshape(pub.shape), stds=stds.reshape(pub.shape), shape=pub.shape)
    return PubResult(
        data, {"target_precision": pub.precision, **metadata, "circuit_metadata": pub.circuit.metadata}
    )
