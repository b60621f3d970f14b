"""Bounds, widths and kinds of operators. The oracle of a bounded minimum is SciPy on exact energies."""

import ffsim
import numpy as np
import openfermion
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RealAmplitudes, TwoLocal, real_amplitudes
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper
from scipy.optimize import minimize

from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowVQE
from tests.chemistry.references import exact_energy, fci_solution, uccsd
from tests.oracles import assert_agrees, molecule

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")

ACCURACY = 5e-3
H2, REDUCED = molecule("H2"), ParityMapper((1, 1))
FERMIONIC = H2.hamiltonian.second_q_op()
SPINS = SparsePauliOp(["ZI", "IZ", "XX", "XI", "IX"], [-0.5, -0.3, 0.3, 0.2, -0.25])


def solve_within(bounds, ansatz, operator, start, **options):
    """The result, after a check that no measured point was out of bounds."""
    points, limits = [], np.array([pair or (None, None) for pair in bounds], dtype=float)

    class Watched(FermionicShadowEstimator):
        def run(self, pubs, *, precision=None):
            points.extend(np.atleast_2d(pub[2]) for pub in pubs)
            return super().run(pubs)

    vqe = ShadowVQE(Watched(seed=0), ansatz, initial_point=start, accuracy=ACCURACY, **options)
    result = vqe.compute_minimum_eigenvalue(operator)
    points = np.vstack([*points, result.optimal_point])
    assert not np.any((points < limits[:, 0]) | (points > limits[:, 1]))
    assert_agrees((result.eigenvalue, result.eigenvalue_std), exact_energy(ansatz, operator)(points[-1]))
    return result


@pytest.mark.parametrize("guess_curvature", [True, False])
@pytest.mark.parametrize(
    ("bounds", "start", "end"),
    [((-1, 1), 0.2, 1), ((None, 1), 5, 1), ((0, 2), 0, 2), ((1, None), None, np.pi), ((1, 1.02), 1, 1.02)],
)
def test_one_parameter_ends_at_the_lowest_point_within_its_bounds(bounds, start, end, guess_curvature):
    ansatz = QuantumCircuit(1)
    ansatz.ry(Parameter("t"), 0)
    ansatz.parameter_bounds = [bounds]
    operator = SparsePauliOp(["Z", "X"], [1, -0.05])
    result = solve_within([bounds], ansatz, operator, start, guess_curvature=guess_curvature)
    energy = exact_energy(ansatz, operator)
    assert result.converged
    assert energy(result.optimal_point) - energy([end]) < 2 * ACCURACY


@pytest.mark.parametrize(
    "bounds",
    [
        [(-0.2, 0.2)] * 4,
        [(0, None)] * 4,
        [(None, 0.1), None, (None, None), (-0.1, 0.5)],
        [(0.3, 0.3), (0, 0), (-2, 2), (-0.05, 2)],
    ],
)
def test_several_parameters_end_at_a_bounded_minimum(bounds):
    ansatz = real_amplitudes(2, reps=1)
    ansatz.parameter_bounds = bounds
    result, energy = solve_within(bounds, ansatz, SPINS, None), exact_energy(ansatz, SPINS)
    lowest = minimize(energy, result.optimal_point, bounds=[pair or (None, None) for pair in bounds]).fun
    assert result.converged
    assert energy(result.optimal_point) - lowest < 2 * ACCURACY
    assert result.total_shots < 3e6


def test_bounds_that_hold_a_whole_period_keep_the_search_from_no_state():
    ansatz, operator = RealAmplitudes(1, reps=0), SparsePauliOp(["Z", "X"], [0.8, 0.6])
    result = solve_within([(-np.pi, np.pi)], ansatz, operator, [3.0])
    assert exact_energy(ansatz, operator)(result.optimal_point) + 1 < 2 * ACCURACY


@pytest.mark.parametrize("operator", [REDUCED.map(FERMIONIC), FERMIONIC])
def test_an_ansatz_without_a_width_takes_that_of_the_operator_in_a_copy(operator):
    ansatz = TwoLocal(rotation_blocks="ry", entanglement_blocks="cz", reps=1)
    vqe = ShadowVQE(FermionicShadowEstimator(mapper=REDUCED, seed=0), ansatz, accuracy=ACCURACY)
    result = vqe.compute_minimum_eigenvalue(operator)
    reached = exact_energy(result.optimal_circuit, REDUCED.map(FERMIONIC))(result.optimal_point)
    assert reached - fci_solution(H2).energy < 2 * ACCURACY
    assert (ansatz.num_qubits, result.optimal_circuit.num_qubits) == (0, 2)
    assert "accuracy" in repr(vqe)


def in_openfermion(operator):
    terms = ((tuple((mode, int(kind == "+")) for kind, mode in term), c) for term, c in operator.terms())
    return sum((openfermion.FermionOperator(*term) for term in terms), openfermion.FermionOperator())


def in_ffsim(operator):
    return ffsim.FermionOperator(
        {tuple((kind == "+", p >= 2, p % 2) for kind, p in term): c for term, c in operator.terms()}
    )


@pytest.mark.parametrize(
    ("convert", "mapper", "is_transpiled"),
    [
        (lambda operator: operator, REDUCED, True),
        (in_openfermion, None, False),
        (in_ffsim, REDUCED, False),
        (lambda operator: Operator(REDUCED.map(operator)), REDUCED, True),
        (lambda operator: SparseObservable(REDUCED.map(operator)), REDUCED, False),
    ],
)
def test_operators_of_every_kind_serve_as_the_energy_and_beside_it(convert, mapper, is_transpiled):
    ansatz = uccsd(H2, mapper or JordanWignerMapper())
    if is_transpiled:
        line = CouplingMap.from_line(4)
        ansatz = transpile(ansatz, coupling_map=line, basis_gates=["u", "cx"], initial_layout=[3, 2])
    number = convert(H2.properties.particle_number.second_q_ops()["ParticleNumber"])
    vqe = ShadowVQE(FermionicShadowEstimator(mapper=mapper, seed=0), ansatz)
    result = vqe.compute_minimum_eigenvalue(convert(FERMIONIC), [number])
    assert result.eigenvalue == pytest.approx(fci_solution(H2).energy, abs=6 * 1.6e-3)
    assert result.aux_operators_evaluated[0][0] == pytest.approx(2, abs=0.08)


@pytest.mark.parametrize("operator", [Pauli("-X"), "X", {"X": 1}])
def test_a_single_pauli_string_serves_in_any_form(operator):
    vqe = ShadowVQE(FermionicShadowEstimator(seed=0), real_amplitudes(1, reps=0), accuracy=ACCURACY)
    assert vqe.compute_minimum_eigenvalue(operator).eigenvalue == pytest.approx(-1, abs=6 * ACCURACY)


def test_a_fermionic_operator_is_refused_where_the_ansatz_has_another_mapper():
    with pytest.raises(ValueError, match="mapper"):
        ShadowVQE(FermionicShadowEstimator(), uccsd(H2, ParityMapper())).compute_minimum_eigenvalue(FERMIONIC)
