"""Particle numbers are proved where a circuit has them, and nowhere else."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate, efficient_su2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)

from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.conservation import conserved_numbers
from tests.chemistry.references import uccsd
from tests.oracles import molecule


def proved(circuit, mapper=None, spins=True):
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    ansatz = Ansatz.of(circuit.assign_parameters(values))
    return conserved_numbers(ansatz, encoding_of(mapper, len(ansatz.qubits)), spins)


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize(
    "mapper",
    [
        JordanWignerMapper(),
        BravyiKitaevMapper(),
        ParityMapper((2, 1)),
        InterleavedQubitMapper(JordanWignerMapper()),
    ],
)
def test_uccsd_conserves_both_numbers_under_every_mapper(mapper, tapered):
    mapper = molecule("H3").get_tapered_mapper(mapper) if tapered else mapper
    assert proved(uccsd(molecule("H3"), mapper), mapper) == (2, 1)


@pytest.mark.parametrize("level", [1, 3])
def test_the_proof_survives_routing_on_a_device(level):
    backend = GenericBackendV2(9, coupling_map=[[i, i + 1] for i in range(8)], seed=1)
    ansatz = uccsd(molecule("H3"), JordanWignerMapper())
    assert proved(transpile(ansatz, backend, optimization_level=level, seed_transpiler=1)) == (2, 1)


def test_spin_flips_leave_only_the_total():
    assert proved(uccsd(molecule("H3"), JordanWignerMapper(), preserve_spin=False)) == (3,)


def test_hopping_gates_conserve_the_total_where_there_are_no_spins():
    circuit = QuantumCircuit(4)
    circuit.reset(0)
    circuit.x([0, 2])
    circuit.append(XXPlusYYGate(0.7, 0.3), [0, 1])
    assert (proved(circuit), proved(circuit, spins=False)) == ((1, 1), (2,))
    circuit.reset(0)
    assert proved(circuit) is None


def test_a_trotter_step_of_a_conserving_operator_need_not_conserve():
    def evolved(labels):
        circuit = QuantumCircuit(3)
        circuit.x(0)
        circuit.append(PauliEvolutionGate(SparsePauliOp(labels), 0.3), range(3))
        return circuit

    assert proved(evolved(["IXX", "IYY", "XXI", "YYI"])) == (1,)
    assert proved(evolved(["IXX", "XXI", "IYY", "YYI"])) is None


@pytest.mark.parametrize("width", [4, 12])
def test_a_hardware_efficient_ansatz_proves_nothing(width):
    assert proved(efficient_su2(width)) is None


def test_a_whole_mean_or_a_small_leak_is_no_proof():
    balanced, leaking = QuantumCircuit(2), QuantumCircuit(2)
    balanced.h([0, 1])
    leaking.ry(1e-3, 0)
    assert proved(balanced) is None
    assert proved(leaking) is None
