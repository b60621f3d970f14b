"""A stand-in for IBM's service, with noise and a bill.

It is that of the tests, behind a real ``IBMBackend``, so Runtime's own client packs and sends every job. Its
noise comes from Aer and not from this package: depolarising gates and asymmetric readout, at the rates that a
fake backend reports. It bills by IBM's formula, and tells the client nothing of that.
"""

from __future__ import annotations

import os
from functools import cache
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import IBMBackend, fake_provider

from tests.devices.service import Service

JOB_SECONDS, CIRCUIT_SECONDS = 2.0, 100e-6
# The stand-in counts as a paid device, but its jobs do not belong in the user's data folder.
_DATA_HOME = TemporaryDirectory()
os.environ["XDG_DATA_HOME"] = _DATA_HOME.name


class Noise:
    """The exact distributions of a device's circuits. ``scale`` multiplies every error that it reports."""

    def __init__(self, name: str, scale: float):
        self.fake, self._scale = getattr(fake_provider, name)(), scale
        self.properties = self.fake.properties()
        self._known: dict[Any, np.ndarray] = {}

    def distribution(self, circuit: QuantumCircuit) -> np.ndarray:
        """The chance of each outcome of a bound circuit that ends in its measurements."""
        steps = tuple(
            (
                step.name,
                tuple(circuit.find_bit(q).index for q in step.qubits),
                tuple(np.round(step.params, 9)),
            )
            for step in circuit.data
            if step.name not in ("barrier", "delay", "measure")
        )
        measurements = sorted(
            circuit.get_instructions("measure"), key=lambda m: circuit.find_bit(m.clbits[0]).index
        )
        read = tuple(circuit.find_bit(step.qubits[0]).index for step in measurements)
        if (steps, read) not in self._known:
            self._known[steps, read] = self._misread(self._simulated(steps, read), read)
        return self._known[steps, read]

    def _simulated(self, steps: tuple[Any, ...], read: tuple[int, ...]) -> np.ndarray:
        active = tuple(sorted({*read, *(q for _, qubits, _ in steps for q in qubits)}))
        small = QuantumCircuit(len(active))
        for name, qubits, angles in steps:
            getattr(small, name)(*map(float, angles), *map(active.index, qubits))
        small.save_probabilities([active.index(q) for q in read])
        return np.maximum(self._simulator(active).run(small, shots=1).result().data()["probabilities"], 0)

    def _simulator(self, active: tuple[int, ...]) -> AerSimulator:
        if active not in self._known:
            model, target = NoiseModel(), self.fake.target
            for name in {"cz", "ecr", "cx"} & set(target):
                for pair, gate in target[name].items():
                    if set(pair) <= set(active) and gate.error:
                        error = depolarizing_error(min(4 / 3 * self._scale * gate.error, 1), 2)
                        model.add_quantum_error(error, name, [active.index(q) for q in pair])
            self._known[active] = AerSimulator(method="density_matrix", noise_model=model)
        return self._known[active]

    def _misread(self, odds: np.ndarray, read: tuple[int, ...]) -> np.ndarray:
        for bit, qubit in enumerate(read):
            listed = self.properties.qubit_property(qubit)
            up, down = (self._scale * listed[key][0] for key in ("prob_meas1_prep0", "prob_meas0_prep1"))
            odds = (np.array([[1 - up, down], [up, 1 - down]]) @ odds.reshape(-1, 2, 2**bit)).ravel()
        return odds / odds.sum()


class _NoisySampler:
    def __init__(self, noise: Noise, seed: int):
        self._noise, self._rng = noise, np.random.default_rng(seed)

    def run(self, pubs: list[Any]) -> Any:
        results = PrimitiveResult([self._result(*pub) for pub in pubs])
        return SimpleNamespace(result=lambda: results)

    def _result(self, circuit: QuantumCircuit, values: np.ndarray, shots: int) -> SamplerPubResult:
        shape = values.shape[:-1] if circuit.num_parameters else ()
        rows = values.reshape(-1, circuit.num_parameters) if circuit.num_parameters else np.zeros((1, 0))
        tables = {
            row: self._noise.distribution(circuit.assign_parameters(row)) for row in set(map(tuple, rows))
        }
        [register] = circuit.cregs
        outcomes = np.array([self._rng.choice(2**register.size, shots, p=tables[tuple(r)]) for r in rows])
        bits = (outcomes.reshape(*shape, shots, 1) >> np.arange(register.size) & 1).astype(bool)
        return SamplerPubResult(
            DataBin(**{register.name: BitArray.from_bool_array(bits, "little")}, shape=shape)
        )


class BillingService(Service):
    """``bill()`` gives the waits, the jobs and the seconds since it was last asked."""

    def __init__(self, noise: Noise, seed: int):
        super().__init__()
        self.noise, self._sampler = noise, _NoisySampler(noise, seed)
        self.shot_seconds = noise.fake.configuration().default_rep_delay + CIRCUIT_SECONDS
        self._waits, self._has_waited = 0, True

    def _run(self, *arguments: Any, **options: Any) -> Any:
        self._waits, self._has_waited = self._waits + self._has_waited, False
        return super()._run(*arguments, **options)

    def job_results(self, job_id: str) -> Any:
        self._has_waited = True
        return super().job_results(job_id)

    def job_metadata(self, job_id: str) -> dict[str, Any]:
        return {"usage": {"status": "pending"}}

    def bill(self) -> tuple[int, int, float]:
        bill = self._waits, len(self.jobs), JOB_SECONDS * len(self.jobs) + self.shot_seconds * self.executions
        self._waits, self.jobs = 0, {}
        return bill


@cache
def stand_in(name: str = "FakeKingston", scale: float = 1.0) -> IBMBackend:
    """The backend, whose ``service`` keeps the bill."""
    noise = Noise(name, scale)
    service = BillingService(noise, seed=0)
    service.backend = IBMBackend(noise.fake.configuration(), service, None)
    service.backend._properties = noise.properties
    return service.backend
