"""The covariance model and the split, against dense matrices."""

import numpy as np
import pytest
from qiskit.quantum_info import SparseObservable
from scipy.linalg import block_diag

from qiskit_fermionic_shadows._base.arrays import unpack
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import qubit_terms
from qiskit_fermionic_shadows.schemes.auto.clifford_design import CovarianceModel
from qiskit_fermionic_shadows.schemes.auto.families import Families
from qiskit_fermionic_shadows.schemes.auto.selection import Selector
from tests.oracles import ground_state, majorana_product
from tests.schemes.auto.test_block_diagonal import of_blocks

N = 6
ENCODING = Encoding.jordan_wigner(N)


@pytest.fixture(scope="module")
def families():
    terms = qubit_terms([SparseObservable(ground_state("H3")[0])], range(N), ENCODING)
    return Families.of(terms, System(ENCODING))


@pytest.fixture(scope="module")
def matrices(families):
    return [majorana_product(np.flatnonzero(row), N) for row in unpack(families.products, 2 * N)]


def model_of(families, seed):
    rng = np.random.default_rng(seed)
    shots = rng.choice(2**N, size=300, p=rng.dirichlet(np.full(2**N, 0.1)))
    return np.bincount(shots, minlength=2**N) / len(shots), families.covariances(
        shots.astype(np.uint8)[:, None]
    )


def test_the_model_has_the_covariances_of_the_mixture_of_its_shots(families, matrices):
    weights, covariances = model_of(families, seed=0)
    assert not families.is_term.all()
    for f, first in enumerate(families.offsets[:-1]):
        members = matrices[first : families.offsets[f + 1]]
        means = [weights @ a.diagonal() for a in members]
        second = [[weights @ np.einsum("ij,ji->i", a, b) for b in members] for a in members]
        np.testing.assert_allclose(covariances[f], np.array(second) - np.outer(means, means), atol=1e-12)


@pytest.mark.parametrize("refined", [False, True])
def test_the_split_sums_to_the_hamiltonian_with_the_least_variance_that_any_split_has(
    families, matrices, refined
):
    selector = Selector(families, ENCODING, 0.0, 500)
    design = selector.design(selector.first, CovarianceModel(model_of(families, seed=1)[1], ridge=0.05))
    incidence, rng = design.candidates.incidence, np.random.default_rng(2)
    covariance = block_diag(*(design.covariances[b] for b in range(len(design.covariances.blocks.sizes))))
    if refined:
        spans = [slice(a, b) for a, b in zip(incidence.offsets[:-1], incidence.offsets[1:], strict=True)]
        noise = 0.03 * rng.normal(size=len(covariance))
        whole = [covariance[span, span] + np.outer(noise[span], noise[span]) for span in spans]
        design.refine(of_blocks(whole))
        covariance = block_diag(*whole)
    shares = rng.dirichlet(np.full(len(incidence), 5.0))
    [weights], variances = design.weights(shares, design.solve(shares))

    hamiltonian = ground_state("H3")[0].to_matrix()
    total = sum(w * matrices[t] for w, t in zip(weights, incidence.terms, strict=True))
    np.testing.assert_allclose(total + np.trace(hamiltonian) / 2**N * np.eye(2**N), hamiltonian, atol=1e-10)
    sums = np.eye(len(matrices))[:, incidence.terms]
    information = sums @ np.linalg.inv(covariance / shares[incidence.owners]) @ sums.T
    [h] = families.coefficients
    assert variances[:, 0] @ (1 / shares) == pytest.approx(h @ np.linalg.pinv(information) @ h, rel=1e-5)


def test_dearer_loading_gives_fewer_settings_and_more_shots(families):
    probabilities = np.abs(ground_state("H3")[2]) ** 2
    shots = np.random.default_rng(3).choice(2**N, size=4000, p=probabilities).astype(np.uint8)
    model = CovarianceModel(families.covariances(shots[:, None]), ridge=1 / len(shots))
    cheap, dear = (Selector(families, ENCODING, 0.0, load).select(model, 1e-3) for load in (5, 50_000))
    assert len(cheap.shares) > len(dear.shares)
    assert cheap.shots < dear.shots
