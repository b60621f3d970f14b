"""Devices and samplers that let a test see what is sent."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BaseSamplerV2, SamplerPub
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from tests.oracles import exact_rdm


class Recorder(BaseSamplerV2):
    """An ideal sampler that keeps its jobs' pubs. The jobs whose numbers are in ``failing`` fail."""

    def __init__(self, failing=()):
        self.jobs, self._failing = [], failing
        self._rng = np.random.default_rng(0)

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        self.jobs.append(pubs)
        job = SamplerV2(seed=int(self._rng.integers(2**62))).run(pubs)
        if len(self.jobs) - 1 in self._failing:
            job.result = self._fail
        return job

    def _fail(self):
        raise ConnectionError("the fridge is warm")

    @property
    def circuits(self):
        return [pub.circuit for pubs in self.jobs for pub in pubs]

    @property
    def shots(self):
        """The shots of the jobs that did not fail."""
        done = [pubs for number, pubs in enumerate(self.jobs) if number not in self._failing]
        return sum(pub.shots * pub.size for pubs in done for pub in pubs)


class PlainBackend(BackendV2):
    """An ideal backend of no known family, which refuses circuits that are not ISA."""

    max_circuits = 40

    def __init__(self, size, edges, two="cz", one=("rz", "sx", "x"), errors=None):
        super().__init__(name="plain")
        gates, self._target, self.shots = get_standard_gate_name_mapping(), Target(num_qubits=size), 0
        for gate in [*(gates[name] for name in one), Measure(), Reset()]:
            self._target.add_instruction(gate, {(q,): None for q in range(size)})
        errors = errors or {}
        self._target.add_instruction(
            gates[two], {e: InstructionProperties(error=errors.get(e)) for e in edges}
        )

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, memory=False, seed_simulator=None)

    def run(self, run_input, **options):
        for circuit in run_input:
            assert_isa(circuit, self)
        self.shots += len(run_input) * options["shots"]
        return AerSimulator().run([circuit.decompose(["iswap"]) for circuit in run_input], **options)


def line_device(size, **options):
    return PlainBackend(size, list(pairwise(range(size))), **options)


def qubits_of(circuit, step):
    return tuple(circuit.find_bit(qubit).index for qubit in step.qubits)


def measured_qubits(circuit):
    return [qubits_of(circuit, step)[0] for step in circuit.data if step.name == "measure"]


def assert_isa(circuit, backend):
    target = backend.target
    assert circuit.num_qubits <= target.num_qubits
    for name, qubits in {(step.name, qubits_of(circuit, step)) for step in circuit.data}:
        assert name == "barrier" or target.instruction_supported(name, qubits), (name, qubits)


def tangled(n=4, seed=0):
    """A complex state with no particle number, from gates between all pairs of qubits."""
    circuit, rng = QuantumCircuit(n), np.random.default_rng(seed)
    for q in range(n):
        circuit.u(*rng.normal(size=3), q)
        for other in range(q):
            circuit.crx(rng.normal(), other, q)
    return circuit


def rdm_of(circuit, order=1):
    return exact_rdm(Statevector(circuit).data, order)
