"""Differences that are pure noise are refused, and no other work is.

Most optimisers run on a sinusoid with the noise of the default precision, as shots would only take time.
"""

import ffsim
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE, AlgorithmError
from qiskit_algorithms.gradients import FiniteDiffEstimatorGradient
from qiskit_algorithms.optimizers import (
    ADAM,
    CG,
    COBYLA,
    L_BFGS_B,
    NFT,
    POWELL,
    SLSQP,
    SPSA,
    TNC,
    GradientDescent,
)
from qiskit_algorithms.utils import algorithm_globals
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.data.target import Target
from qiskit_fermionic_shadows.driver.request import Request
from qiskit_fermionic_shadows.driver.tiny_steps import StepGuard
from qiskit_fermionic_shadows.observables import observable_terms
from tests.chemistry.references import uccsd
from tests.oracles import ground_state, molecule

PRECISION, REFUSAL = 1 / 64, "pure shot noise.*ShadowVQE"
OPERATOR = SparsePauliOp(["IIZ", "IZI", "ZII"], [-0.4, -0.3, -0.3])


def rotations(size):
    circuit = QuantumCircuit(3)
    for qubit, angle in enumerate(ParameterVector("t", size)):
        circuit.ry(2 * angle, qubit)
        circuit.rz(0.3 - angle, qubit)
    return circuit


def gradient(point):
    return 0.7 * np.sin(2 * point)


def guarded_energy(size, *, is_bound=False, seed=0):
    """A noisy energy of a point or of rows of points, each call of which a guard checks."""
    circuit, guard, rng = rotations(size), StepGuard(), np.random.default_rng(seed)
    system, ansatz = System(Encoding.jordan_wigner(3)), Ansatz.of(circuit)
    terms = observable_terms(circuit, OPERATOR, system.encoding, PRECISION)
    target = Target(system=system, observables=terms, precision=PRECISION)

    def request(values):
        if is_bound:
            return Request(Ansatz.of(circuit.assign_parameters(values)), np.zeros(0), target, system)
        return Request(ansatz, values, target, system)

    def energy(points):
        points = np.array(points, dtype=float).reshape(-1, size)
        guard.check([request(values) for values in points])
        return rng.normal(-0.35 * np.cos(2 * points).sum(axis=1), PRECISION).squeeze()[()]

    return energy


def batched(optimizer):
    optimizer.set_max_evals_grouped(50)
    return optimizer


DIFFERENCING = {
    "SLSQP": SLSQP,
    "SLSQP with a longer step": lambda: SLSQP(eps=1e-3),
    "L-BFGS-B": L_BFGS_B,
    "L-BFGS-B in batches": lambda: L_BFGS_B(max_evals_grouped=50),
    "CG": CG,
    "TNC": TNC,
    "gradient descent": GradientDescent,
    "gradient descent in batches": lambda: batched(GradientDescent()),
    "ADAM": ADAM,
    "ADAM in batches": lambda: batched(ADAM()),
}


@pytest.mark.parametrize("is_bound", [False, True])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("name", DIFFERENCING)
def test_an_optimiser_that_takes_noisy_differences_is_refused(name, size, is_bound):
    with pytest.raises(ValueError, match=REFUSAL):
        DIFFERENCING[name]().minimize(guarded_energy(size, is_bound=is_bound), np.full(size, 0.4))


LEGITIMATE = {
    "COBYLA": (COBYLA, None),
    "COBYLA from near by": (lambda: COBYLA(rhobeg=0.02), None),
    "SPSA": (lambda: batched(SPSA(30)), None),
    "SPSA one by one": (lambda: SPSA(30, learning_rate=0.3, perturbation=0.1), None),
    "NFT": (lambda: NFT(40), None),
    "Powell": (lambda: POWELL(maxfev=100), None),
    "SLSQP": (lambda: SLSQP(10), gradient),
    "L-BFGS-B": (lambda: L_BFGS_B(maxiter=10), gradient),
    "CG": (lambda: CG(10), gradient),
}


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("name", LEGITIMATE)
def test_other_optimisers_run_to_their_end(name, size):
    make, jac = LEGITIMATE[name]
    algorithm_globals.random_seed = 0
    assert make().minimize(guarded_energy(size), np.full(size, 0.4), jac=jac).nfev > 1


@pytest.mark.parametrize("name", ["CG", "L-BFGS-B", "Powell"])
def test_a_line_search_that_collapses_along_one_parameter_is_not_taken_for_a_difference(name):
    make, jac = LEGITIMATE[name]
    for seed, start in enumerate(np.random.default_rng(0).normal(size=(15, 1))):
        assert make().minimize(guarded_energy(1, seed=seed), start, jac=jac).nfev > 1


LINE = np.arange(6)[:, None] * [1e-3, 0]
SCANS = {
    "the same point": np.zeros((5, 2)),
    "a line": LINE,
    "a diagonal": np.arange(6)[:, None] * [1e-3, -1e-3],
    "a line, there and back": np.vstack([LINE, LINE[::-1], LINE]),
    "each point twice": np.repeat(LINE, 2, axis=0),
    "a grid": np.mgrid[:4, :4].reshape(2, -1).T * 1e-3,
    "several lines": np.vstack([LINE + start for start in np.random.default_rng(0).normal(size=(5, 2))]),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_fine_scan_runs_in_one_call_and_in_many(name):
    energy = guarded_energy(2)
    assert len([energy(point) for point in SCANS[name]]) == len(guarded_energy(2)(SCANS[name]))


def test_qiskit_natures_tutorial_is_refused_at_its_first_difference():
    calls, ansatz = [], uccsd(molecule("H2"), JordanWignerMapper())
    vqe = VQE(FermionicShadowEstimator(seed=0), ansatz, SLSQP(), callback=lambda *call: calls.append(call))
    with pytest.raises(AlgorithmError) as caught:
        vqe.compute_minimum_eigenvalue(ground_state("H2")[0])
    assert "ShadowVQE" in str(caught.value.__cause__)
    assert len(calls) == 1


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("method", ["central", "forward"])
def test_qiskits_finite_differences_need_a_long_step(method, size):
    def slopes(epsilon):
        differences = FiniteDiffEstimatorGradient(FermionicShadowEstimator(seed=0), epsilon, method=method)
        return differences.run([rotations(size)], [OPERATOR], [[0.7] * size]).result().gradients[0]

    with pytest.raises(ValueError, match=REFUSAL):
        slopes(1e-3)
    assert slopes(0.2)[0] == pytest.approx(0.8 * np.sin(1.4), abs=0.5)


def test_the_angles_inside_an_ffsim_gate_are_followed():
    def run(angle):
        circuit, (c, s) = QuantumCircuit(2), (np.cos(angle), np.sin(angle))
        circuit.x(0)
        circuit.append(ffsim.qiskit.OrbitalRotationSpinlessJW(2, np.array([[c, s], [-s, c]])), [0, 1])
        return estimator.run([(circuit, "IZ")]).result()

    estimator = FermionicShadowEstimator(seed=0)
    run(0.3)
    with pytest.raises(ValueError, match=REFUSAL):
        run(0.3 + 1e-8)
