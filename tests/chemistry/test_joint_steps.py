"""A CASSCF whose orbitals and angles are stepped together, against PySCF's own."""

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowAdaptVQE, ShadowFCISolver, ShadowVQE
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.operators import pauli_sum, terms_of
from qiskit_fermionic_shadows.correction.slopes import slope_operators
from qiskit_fermionic_shadows.vqe.simulated_ansatz import SimulatedAnsatz

MAPPER = ParityMapper((1, 1))


@pytest.mark.parametrize(
    ("kind", "atom", "symmetry"),
    [(ShadowVQE, "H 0 0 0; H 0 0 0.74", False), (ShadowAdaptVQE, "Li 0 0 0; H 0 0 1.6", True)],
)
def test_the_minimum_is_reached_with_few_finely_measured_states(kind, atom, symmetry):
    """In LiH's first orbitals no operator is worth taking, and without one the orbitals have no slope."""
    field = scf.RHF(gto.M(atom=atom, basis="6-31g", symmetry=symmetry, verbose=0)).run()
    ucc, estimator = (
        UCCSD(2, (1, 1), MAPPER, initial_state=HartreeFock(2, (1, 1), MAPPER)),
        FermionicShadowEstimator(mapper=MAPPER, seed=1),
    )
    solver, states = ShadowFCISolver(MAPPER, kind(estimator, ucc, accuracy=1e-3), accuracy=1e-3), []
    mc = solver.attach(mcscf.CASSCF(field, 2, 2))
    mc.kernel(callback=lambda step: states.append(step["fcivec"].state))
    exact = mcscf.CASSCF(field, 2, 2).run().e_tot
    assert mc.converged
    assert mcscf.CASCI(field, 2, 2).run().e_tot - exact > 0.01
    assert mcscf.CASCI(field, 2, 2).kernel(mc.mo_coeff)[0] - exact < 1e-3
    assert abs(mc.e_tot - exact) < 4 * solver.energy_std + 1e-3 < 6e-3
    # PySCF's own alternation measures at least five.
    assert len({*states}) <= 3
    assert solver.device_seconds + solver.vqe_seconds == pytest.approx(estimator._device_seconds)


def test_the_model_keeps_a_measured_minimum_and_moves_it_with_the_operator():
    """The device turns by 0.1 less than it is told, so its minimum is not the simulation's."""
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)

    def lowest_at(angle):
        return SparsePauliOp(["Z", "X"], [-np.cos(angle), -np.sin(angle)])

    ansatz = SimulatedAnsatz.at_minimum(circuit, lowest_at(0.3), np.array([0.4]))
    for angle in (0.3, 0.6):
        assert ansatz.minimum_for(lowest_at(angle), ansatz.point)[0] == pytest.approx([angle + 0.1], abs=2e-3)
    circuit.parameter_bounds = [(0, 0.5)]
    assert ansatz.minimum_for(lowest_at(0.6), ansatz.point)[0] == pytest.approx([0.5])


def test_slopes_along_excitations_are_those_of_the_angles():
    mapper, encoding = JordanWignerMapper(), Encoding.jordan_wigner(6)
    problem = PySCFDriver(atom="H 0 0 0; H 0 0 0.8; H 0 0.3 1.9", spin=1).run()
    operator = mapper.map(problem.hamiltonian.second_q_op())
    ucc = UCCSD(3, (2, 1), mapper, initial_state=HartreeFock(3, (2, 1), mapper))
    point = np.random.default_rng(0).normal(scale=0.15, size=ucc.num_parameters)
    ansatz = SimulatedAnsatz.at_minimum(ucc, operator, point)
    generators, rates = ansatz.excitations(encoding)
    slopes = slope_operators(terms_of(operator, encoding), generators)
    state = Statevector(ucc.assign_parameters(point).decompose(reps=3))
    means = [
        state.expectation_value(pauli_sum(slopes.products, row, encoding))
        for row in slopes.coefficients.toarray()
    ]
    assert abs(ansatz.slopes).max() > 0.1
    assert rates * means == pytest.approx(ansatz.slopes, abs=3e-3)
