"""The part of a noise model that acts on the qubits in use.

Aer builds a device's model in up to half a minute, and converts all of it again for every run.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Kraus
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_readout_errors

from .._base.arrays import Array
from ..circuits.device import Device
from ..circuits.variants.twirls import CLIFFORD_PULSES
from .listed_noise import listed_confusions, listed_error, listed_relaxation
from .transfer import NoTransferMatrixError, of_choi_state, of_error, twirled_error
from .waits import Relaxation

#: The gates that a twirled task runs in random Pauli frames.
TWIRLED_GATES = CLIFFORD_PULSES

# How many sets of qubits keep their noise.
_KEPT = 64
# How many models that were derived from a target outlive their estimator. Each takes a few MB.
_KEPT_DERIVED = 8
# The delay from which a model's relaxation is learned, in ticks and in seconds: well within any lifetime.
_PROBE_TICKS, _PROBE_SECONDS = 1024, 1e-6
# A smaller decay in that time is Aer's rounding.
_NO_DECAY = 1e-14


class Excerpt(NoiseModel):  # type: ignore[misc]
    """Errors in the form that Aer reads, on qubits numbered from 0."""

    def __init__(self, errors: Sequence[dict[str, Any]]):
        super().__init__()
        self._errors = list(errors)

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        return {"errors": [*self._errors, *super().to_dict(serializable)["errors"]]}

    def is_ideal(self) -> bool:
        return not self._errors

    @property
    def disturbs_measurement(self) -> bool:
        """Whether a quantum error, and not just a flip of the bit, comes with a measurement."""
        return any(e["type"] != "roerror" and "measure" in e["operations"] for e in self._errors)

    @property
    def is_clifford(self) -> bool:
        """Whether all its quantum errors are mixtures of Pauli gates and resets."""
        circuits = (steps for error in self._errors for steps in error.get("instructions", ()))
        return all(
            step["name"] in ("id", "x", "y", "z", "pauli", "reset") for steps in circuits for step in steps
        )

    def misread(self, probabilities: Array, qubits: Sequence[int]) -> Array:
        """The distribution of the recorded bits, if bit j is read on ``qubits[j]``."""
        for j, qubit in enumerate(qubits):
            matrix = self._readout.get(qubit, self._readout.get(None))
            if matrix is not None:
                probabilities = (matrix.T @ probabilities.reshape(-1, 2, 2**j)).ravel()
        return probabilities

    @cached_property
    def _readout(self) -> dict[int | None, Array]:
        """The readout error of each qubit, and under None that of all others."""
        # Aer measures each qubit by itself, so it never applies an error that is given for several at once.
        return {
            qubits[0]: np.array(error["probabilities"])
            for error in self._errors
            if error["type"] == "roerror" and len(error["probabilities"]) == 2
            for qubits in error.get("gate_qubits", [[None]])
        }


def _twirled(errors: Sequence[dict[str, Any]], labels: Collection[str]) -> list[dict[str, Any]]:
    try:
        return [_twirled_form(error) if error["operations"][0] in labels else error for error in errors]
    except NoTransferMatrixError as error:
        raise ValueError(
            f"The noise model cannot be twirled, since a gate's error holds {error}. Give that "
            "error by its Kraus operators, with qiskit_aer.noise.kraus_error."
        ) from error


def _twirled_form(error: dict[str, Any]) -> dict[str, Any]:
    if error["type"] == "qerror":
        return twirled_error(error)
    matrix = np.array(error["probabilities"])
    return {**error, "probabilities": ((matrix + matrix[::-1, ::-1]) / 2).tolist()}


class Noise:
    """A user's noise model, or else the one that Aer derives from a target.

    A fake backend's ``properties`` tell 0 misread as 1 from 1 misread as 0, which its target does not. The
    ZZ rates that a ``device`` lists act on waiting qubits.
    """

    def __init__(self, source: NoiseModel | Target, properties: Any = None, device: Device | None = None):
        self._source, self._properties, self.device = source, properties, device
        self._relaxations: dict[tuple[int, bool], Relaxation] = {}
        self._models: dict[frozenset[int], list[dict[str, Any]]] = {}
        self._excerpts: dict[tuple[tuple[int, ...], frozenset[str]], Excerpt] = {}

    def error(self, label: str, qubits: tuple[int, ...]) -> Array | None:
        """The transfer matrix of the quantum error of the gate with this label on these qubits."""
        if not isinstance(self._source, NoiseModel):
            return listed_error(self._source, label, qubits)
        error = self._given.get((label, qubits), self._given.get((label, None)))
        return None if error is None else of_error(error, len(qubits))

    def confusion(self, qubit: int) -> Array:
        """The probability of recording each column's bit, where the row's bit was measured."""
        if not isinstance(self._source, NoiseModel):
            return self._confusions.get(qubit, np.eye(2))
        error = self._given.get((None, (qubit,)), self._given.get((None, None)))
        return np.eye(2) if error is None else np.array(error["probabilities"])

    @cached_property
    def _confusions(self) -> dict[int, Array]:
        return listed_confusions(self._source, self._properties)

    @cached_property
    def _given(self) -> dict[tuple[str | None, tuple[int, ...] | None], dict[str, Any]]:
        """A given model's errors, by label and qubits. None stands for the readout, and for all qubits."""
        return {
            (None if error["type"] == "roerror" else error["operations"][0], place and tuple(place)): error
            for error in self._covering(())
            for place in error.get("gate_qubits", [None])
        }

    def relaxation(self, qubit: int, unit: str) -> Relaxation:
        """That of a delay on a qubit, for each tick if the ``unit`` is ``"dt"`` and else for each second."""
        if (key := (qubit, unit == "dt")) not in self._relaxations:
            find = _probed if isinstance(self._source, NoiseModel) else listed_relaxation
            self._relaxations[key] = find(self._source, *key)
        return self._relaxations[key]

    def excerpt(self, qubits: tuple[int, ...], twirled: frozenset[str] = frozenset()) -> Excerpt:
        """The errors on these qubits, where ``qubits[j]`` is qubit j.

        Those of the gates whose labels are in ``twirled`` become their Pauli twirls. Delays do not relax.
        """
        if (qubits, twirled) not in self._excerpts:
            if len(self._excerpts) > _KEPT:
                self._excerpts.clear()
            index, errors = {qubit: j for j, qubit in enumerate(qubits)}, []
            for error in self._covering(qubits):
                places = [[index.get(q) for q in place] for place in error.get("gate_qubits", ())]
                if not places:
                    errors.append(error)
                elif inside := [place for place in places if None not in place]:
                    errors.append({**error, "gate_qubits": inside})
            self._excerpts[qubits, twirled] = Excerpt(_twirled(errors, twirled))
        return self._excerpts[qubits, twirled]

    def may_be_clifford(self, qubits: tuple[int, ...]) -> bool:
        """Whether Aer's stabilizer method may take it. Two qubits often tell, and far more quickly."""
        return self.excerpt(qubits[:2]).is_clifford and self.excerpt(qubits).is_clifford

    def gate_error(self, qubits: tuple[int, ...], entangler: str) -> float:
        """The mean infidelity that the model gives a two-qubit gate between these qubits."""
        errors = [e for e in self.excerpt(qubits).to_dict()["errors"] if entangler in e["operations"]]
        return float(np.mean([_infidelity(error) for error in errors] or [0.0]))

    def _covering(self, qubits: Sequence[int]) -> list[dict[str, Any]]:
        is_given = isinstance(self._source, NoiseModel)
        wanted = frozenset(() if is_given else qubits)
        key = next((known for known in self._models if known >= wanted), wanted)
        if key not in self._models:
            source = self._source
            self._models[key] = (
                _listed(source) if is_given else _derived(_Part(source, wanted, self._properties))
            )
        return self._models[key]


def _probed(model: NoiseModel, qubit: int, in_ticks: bool) -> Relaxation:
    """Have Aer run a delay on half of a Bell pair: no public part of a model has its relaxation."""
    length, pair = _PROBE_TICKS if in_ticks else _PROBE_SECONDS, [qubit, 0 if qubit else 1]
    delay, circuit = Delay(length, "dt" if in_ticks else "s"), QuantumCircuit(max(pair) + 1)
    # Under a label of its own, it gets none of the errors that the model lists.
    delay.label = "probe of relaxation"
    # This channel takes any state to the Bell pair, and no model adds noise to it.
    circuit.append(Kraus([np.outer([1, 0, 0, 1], row) / np.sqrt(2) for row in np.eye(4)]), pair)
    circuit.append(delay, [qubit])
    circuit.append(SaveDensityMatrix(2), pair)
    result = AerSimulator(method="density_matrix", noise_model=model).run(circuit, shots=1).result()
    matrix = of_choi_state(np.asarray(result.data()["density_matrix"]))
    z, xy = (float(-np.log(np.clip(matrix[k, k], np.finfo(float).tiny, 1))) for k in (3, 1))
    z, xy = (decay * (decay > _NO_DECAY) for decay in (z, xy))
    return Relaxation(z / length, xy / length, float(matrix[3, 0] / -np.expm1(-z)) if z else 1.0)


def _listed(model: NoiseModel) -> list[dict[str, Any]]:
    return list(model.to_dict(serializable=True)["errors"])


@lru_cache(maxsize=_KEPT_DERIVED)
def _derived(part: _Part) -> list[dict[str, Any]]:
    """Aer takes most of a second for 8 qubits, so estimators on equal devices share the result."""
    model = NoiseModel.from_backend(part, readout_error=part.readout_errors is None)
    for at, error in part.readout_errors or ():
        model.add_readout_error(error, at)
    return _listed(model)


def _infidelity(error: dict[str, Any]) -> float:
    """The average gate infidelity, 4/5 (1 − F), with the process fidelity F taken step by step."""
    fidelity = 0.0
    for probability, steps in zip(error["probabilities"], error["instructions"], strict=True):
        for step in steps:
            if step["name"] in ("kraus", "unitary"):
                matrices = np.array(step["params"], dtype=float) @ [1, 1j]
                probability *= float((abs(np.einsum("kii->k", matrices) / matrices.shape[1]) ** 2).sum())
            elif step["name"] == "pauli":
                probability *= set(step["params"][0]) == {"I"}
            else:
                probability *= {"id": 1.0, "reset": 0.25}.get(step["name"], 0.0)
        fidelity += probability
    return 0.8 * (1 - fidelity)


class _Part(BackendV2):  # type: ignore[misc]
    """A backend that has instructions on some of a target's qubits only.

    Two are equal if they give those qubits the same noise.
    """

    max_circuits = None

    def __init__(self, whole: Target, qubits: frozenset[int], properties: Any):
        super().__init__()
        self._part = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=whole.qubit_properties)
        for name in whole.operation_names:
            if inside := {at: p for at, p in whole[name].items() if at and qubits.issuperset(at)}:
                self._part.add_instruction(whole.operation_from_name(name), inside, name=name)
        self.readout_errors = None
        if properties is not None:
            self.readout_errors = [
                e for e in basic_device_readout_errors(properties) if qubits.issuperset(e[0])
            ]
        lifetimes = [whole.qubit_properties and whole.qubit_properties[q] for q in sorted(qubits)]
        self._figures = repr(
            [
                (whole.num_qubits, whole.dt, sorted(qubits)),
                [p and (p.t1, p.t2, p.frequency) for p in lifetimes],
                [
                    (name, at, p and (p.duration, p.error))
                    for name in sorted(self._part.operation_names)
                    for at, p in self._part[name].items()
                ],
                self.readout_errors and [(at, e.probabilities.tolist()) for at, e in self.readout_errors],
            ]
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Part) and self._figures == other._figures

    def __hash__(self) -> int:
        return hash(self._figures)

    @property
    def target(self) -> Target:
        return self._part

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise TypeError("This backend only describes noise.")
