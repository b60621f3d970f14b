"""Orbital rotations on determinants that are too wide for a state vector."""

from dataclasses import replace

import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from scipy.linalg import block_diag

from qiskit_fermionic_shadows._base.arrays import unpack
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.programs import Task
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.devices.simulator import Simulator

MODES, OCCUPIED, SHOTS = 36, [0, 1, 5, 12, 13, 20, 35], 4000


def rotation(blocks):
    size = MODES // blocks
    return block_diag(*(ffsim.random.random_unitary(size, seed=seed) for seed in range(blocks)))


def circuits_of(orbitals):
    return compile_settings(OrbitalRotations(orbitals[None]), Encoding.jordan_wigner(MODES))


def determinant():
    circuit = QuantumCircuit(MODES)
    circuit.x(OCCUPIED)
    circuit.cx([0, 13], [1, 2])
    circuit.x([1, 2])
    return circuit


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_occupations_and_their_covariances_are_those_of_wicks_theorem(blocks):
    simulator, orbitals = Simulator(AerSimulator(), None, None, None), rotation(blocks)
    task = Task(
        simulator.prepare(Ansatz.of(determinant())), np.zeros(0), circuits_of(orbitals), np.array([SHOTS])
    )
    assert simulator.can_run(task.program, task.values, task.measurements)
    [outcome] = simulator.sample([task], Call(np.random.default_rng(0)))
    bits, density = unpack(outcome.bits, MODES), orbitals[OCCUPIED].conj().T @ orbitals[OCCUPIED]
    means = np.diag(density).real
    np.testing.assert_allclose(bits.mean(axis=0), means, atol=2.5 / np.sqrt(SHOTS))
    np.testing.assert_allclose(np.cov(bits.T), np.diag(means) - abs(density) ** 2, atol=1.5 / np.sqrt(SHOTS))


def test_a_wide_clifford_state_takes_no_rotation_that_would_need_its_whole_vector():
    simulator, circuit = Simulator(AerSimulator(), None, None, None), determinant()
    wide = circuits_of(rotation(1))
    no_rotation = replace(wide, angles=wide.angles + 0.1)
    assert not simulator.can_run(simulator.prepare(Ansatz.of(circuit)), np.zeros(0), no_rotation)
    circuit.h(3)
    assert not simulator.can_run(simulator.prepare(Ansatz.of(circuit)), np.zeros(0), circuits_of(rotation(3)))
