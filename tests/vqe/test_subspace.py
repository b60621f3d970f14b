"""The classical simulation of an ansatz, against Qiskit's state vector."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import XXPlusYYGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian, random_unitary
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper

from qiskit_fermionic_shadows.vqe.pauli_form import pauli_form
from qiskit_fermionic_shadows.vqe.subspace import Subspace
from tests.chemistry.references import exact_energy, uccsd
from tests.oracles import ground_state, molecule

OPERATOR = SparsePauliOp.from_operator(random_hermitian(16, seed=0))


def mixed_gates():
    circuit, t = QuantumCircuit(4), ParameterVector("t", 4)
    circuit.h(0)
    circuit.unitary(random_unitary(4, seed=1), [1, 2])
    circuit.append(XXPlusYYGate(t[0], t[1]), [0, 1])
    circuit.cp(0.3 - 2 * t[2] + t[0], 1, 3)
    circuit.barrier()
    circuit.u(t[3], np.pi / 2, t[1] + np.pi, 3)
    circuit.cry(t[2], 3, 2)
    circuit.swap(0, 3)
    return circuit


CIRCUITS = {
    "mixed gates": mixed_gates,
    "hardware-efficient": lambda: efficient_su2(4, reps=1),
    "UCCSD": lambda: uccsd(molecule("H2"), BravyiKitaevMapper()),
    "native": lambda: transpile(
        uccsd(molecule("H2"), JordanWignerMapper()), basis_gates=["rz", "sx", "cz"], seed_transpiler=0
    ),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_complete_subspace_has_the_exact_energy_gradient_and_variance(name):
    circuit = CIRCUITS[name]()
    size, energy, form = (
        circuit.num_parameters,
        exact_energy(circuit, OPERATOR),
        pauli_form(circuit, OPERATOR),
    )
    subspace = Subspace.of(form, np.zeros(size), np.ones(size, dtype=bool), 16)
    point, constant = np.random.default_rng(0).normal(size=size), np.trace(OPERATOR.to_matrix()).real / 16
    [value], [gradient] = subspace.slopes(point[None])
    assert subspace.is_complete
    assert value + constant == pytest.approx(energy(point), abs=1e-7)
    differences = [(energy(point + step) - energy(point - step)) / 2e-5 for step in 1e-5 * np.eye(size)]
    np.testing.assert_allclose(gradient, differences, atol=1e-6)
    if name in ("mixed gates", "hardware-efficient"):
        square = Statevector(circuit.assign_parameters(point)).expectation_value(OPERATOR @ OPERATOR).real
        assert subspace.moments(point[None])[1] == pytest.approx(square - energy(point) ** 2)


def test_a_state_that_spreads_too_far_is_not_followed():
    circuit = efficient_su2(4, reps=1)
    form, is_free = pauli_form(circuit, OPERATOR), np.ones(circuit.num_parameters, dtype=bool)
    assert Subspace.of(form, np.ones(circuit.num_parameters), is_free, 8) is None


def test_the_parameters_that_symmetry_fixes_are_those_without_a_slope():
    hamiltonian, circuit = ground_state("H4")[0], uccsd(molecule("H4"), JordanWignerMapper())
    is_fixed = pauli_form(circuit, hamiltonian).symmetric(np.zeros(26))
    point, energy = (
        np.random.default_rng(0).normal(scale=0.2, size=26) * ~is_fixed,
        exact_energy(circuit, hamiltonian),
    )
    assert is_fixed.sum() == 12
    for place in (*np.flatnonzero(is_fixed)[::4], *np.flatnonzero(~is_fixed)[::5]):
        step = 0.1 * np.eye(26)[place]
        assert (abs(energy(point + step) - energy(point - step)) < 1e-7) == is_fixed[place]


@pytest.mark.parametrize("flaw", ["not linear", "branch"])
def test_other_circuits_have_no_form(flaw):
    circuit, angle = QuantumCircuit(4, 1), Parameter("t")
    circuit.ry(angle.sin() if flaw == "not linear" else angle, 0)
    circuit.cx(0, 1)
    if flaw == "branch":
        with circuit.if_test((0, 0)):
            circuit.x(0)
    assert pauli_form(circuit, OPERATOR) is None
