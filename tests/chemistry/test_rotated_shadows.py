"""A shadow follows its orbitals. The oracle rotates the RDMs of the state vector."""

import numpy as np
import pytest
from qiskit_nature.second_q.operators import FermionicOp
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, reduce_rdm
from tests.chemistry.calculations import solver
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state

ORBITALS = ortho_group.rvs(3, size=2, random_state=0) * [[[1]], [[-1]]]
STATE = random_state(6, 0)


def rotated(shadow, orbitals=ORBITALS):
    return solver(3).states_transform_ci_for_orbital_rotation(shadow, 3, (1, 1), orbitals)


def exact(order):
    tensor = exact_rdm(STATE, order)
    for _ in range(2 * order):
        tensor = np.tensordot(tensor, block_diag(*ORBITALS), (0, 0))
    return tensor


@pytest.fixture(scope="module")
def shadow():
    return FermionicShadowEstimator(seed=0).collect(preparation(STATE), order=3, shots=100_000)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_rdms_of_a_complex_state_without_a_particle_number_follow(shadow, order):
    assert_agrees(rotated(shadow).rdm(order), exact(order), spread=(0.5, 1.4))


def test_operators_are_read_in_the_new_orbitals_and_two_rotations_undo_each_other(shadow):
    hop = FermionicOp({"+_0 -_4": 1}, num_spin_orbitals=6)
    assert_agrees(rotated(shadow).expectation(hop), exact(1)[0, 4])
    back = rotated(rotated(shadow), ORBITALS.swapaxes(1, 2))
    np.testing.assert_allclose(back.rdm(2).value, shadow.rdm(2).value, atol=1e-6)


def test_a_saved_shadow_keeps_its_orbitals(shadow, tmp_path):
    rotated(shadow).save(path := tmp_path / "rotated.npz")
    for estimate in (FermionicShadow.load(path).rdm(2), reduce_rdm([path], 2)):
        assert_agrees(estimate, exact(2))


def test_only_shadows_in_the_same_orbitals_add_up(shadow):
    other = FermionicShadowEstimator(seed=1).collect(preparation(STATE), order=3, shots=100_000)
    assert_agrees((rotated(shadow) + rotated(other)).rdm(2), exact(2), spread=(0.5, 1.4))
    with pytest.raises(ValueError, match="different orbitals"):
        rotated(shadow) + other


@pytest.mark.parametrize("matrix", [1j * np.eye(3), np.ones((3, 3))])
def test_what_is_no_real_rotation_is_refused(shadow, matrix):
    with pytest.raises(ValueError, match="real orthogonal"):
        rotated(shadow, matrix)
