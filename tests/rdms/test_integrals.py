"""``shadow.energy`` on integrals in each order, against dense matrices."""

import numpy as np
import pytest
from pyscf import ao2mo, gto
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from scipy.stats import unitary_group

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STATE = random_state(6, 3, (2, 1))
ONE = np.array([[-1.0, 0.2, 0.1], [0.2, -0.5, 0.3], [0.1, 0.3, 0.4]])
REAL = gto.M(atom="H 0 0 0; H 0 0 0.9; H 0 0.5 2", spin=1).intor("int2e")
TURN = unitary_group.rvs(3, random_state=1)
COMPLEX = np.einsum("pqrs,pa,qb,rc,sd->abcd", REAL, TURN.conj(), TURN, TURN.conj(), TURN)
ORDERS = {"dirac": "prqs->pqrs", "nature": "psqr->pqrs", "OpenFermion": "psqr->pqrs"}
P, Q, R, S = np.indices((3,) * 4)
MOMENTA = ((P - Q + R - S) % 3 == 0) * 1.0


@pytest.fixture(scope="module")
def shadow():
    return FermionicShadowEstimator(seed=1).collect(preparation(STATE), shots=300_000)


def over_modes(one, two):
    spins = np.eye(2)
    return np.kron(spins, one), np.kron(np.einsum("pq,rs->pqrs", spins, spins), two)


def exact(one, two):
    one, two = over_modes(one, two)
    return np.sum(one * exact_rdm(STATE, 1)) + np.einsum("pqrs,prqs", two, exact_rdm(STATE, 2)) / 2


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("two", [REAL, COMPLEX, MOMENTA], ids=["real", "complex", "momenta"])
def test_physicists_order_is_noticed_and_right_once_declared(shadow, order, two):
    one_of_modes, two_of_modes = over_modes(ONE, two)
    given = np.einsum(ORDERS[order], two)
    forms = [(ONE, given), ((ONE, ONE), (given,) * 3), (one_of_modes, np.einsum(ORDERS[order], two_of_modes))]
    for form in forms:
        assert_agrees(shadow.energy(*form, index_order=order), exact(ONE, two).real)
        expected = pytest.raises(ValueError, match="physicists") if two is COMPLEX else None
        with expected or pytest.warns(UserWarning, match="physicists"):
            shadow.energy(*form)


def test_natures_own_tensors_give_the_right_energy(shadow):
    hamiltonian = ElectronicEnergy.from_raw_integrals(ONE, REAL)
    integrals = hamiltonian.electronic_integrals
    assert_agrees(shadow.energy(integrals.alpha["+-"], integrals.alpha["++--"]), exact(ONE, REAL).real)
    halved = integrals.second_q_coeffs()
    with pytest.warns(UserWarning, match="double a tensor"):
        shadow.energy(halved["+-"], halved["++--"])


@pytest.mark.parametrize("order", ["pqrs->pqrs", "prqs->pqrs"])
def test_antisymmetrised_integrals_are_noticed(shadow, order):
    one, two = over_modes(ONE, REAL)
    with pytest.warns(UserWarning, match="antisymmetrised, as"):
        shadow.energy(one, np.einsum(order, two - two.swapaxes(1, 3)))


def test_a_normal_ordered_tensor_is_refused(shadow):
    one, two = over_modes(ONE, REAL)
    two = np.einsum("psqr->pqrs", two - two.swapaxes(1, 3))
    p, q, r, s = np.indices(two.shape)
    two = 2 * two * (p > q) * (r > s)
    with pytest.raises(ValueError, match="physicists"):
        shadow.energy(one, two)
    assert_agrees(shadow.energy(one, two, index_order="openfermion"), exact(ONE, REAL).real)


DIRECT, EXCHANGE, PAIRS = (
    (a == P) & (b == c) & (d != P) for a, b, c, d in [(Q, R, S, R), (S, Q, R, Q), (R, Q, S, Q)]
)
MODELS = {
    "molecule": REAL,
    "complex orbitals": COMPLEX,
    "Hubbard": 4.0 * ((P == Q) & (Q == R) & (R == S)),
    "Hubbard in momenta": MOMENTA,
    "each pair once": 1.0 * DIRECT * (P < R),
    "Kanamori": 2.0 * DIRECT + 0.5 * EXCHANGE + 0.5 * PAIRS,
    "t-J": -0.5 * DIRECT - 1.0 * EXCHANGE,
    "none": 0 * REAL,
}


@pytest.mark.parametrize("name", MODELS)
def test_chemists_integrals_pass_in_silence(shadow, name):
    two = MODELS[name]
    for form in [(ONE, two), over_modes(ONE, two)]:
        assert_agrees(shadow.energy(*form), exact(ONE, two).real)


@pytest.mark.parametrize("two", [1.0 * EXCHANGE, -1.0 * PAIRS], ids=["exchange", "pairing"])
def test_a_model_that_looks_like_physicists_order_keeps_its_value(shadow, two):
    with pytest.warns(UserWarning, match='index_order="chemist"') as caught:
        estimate = shadow.energy(ONE, two)
    assert caught[0].filename == __file__
    assert estimate == shadow.energy(ONE, two, index_order="chemist")
    assert_agrees(estimate, exact(ONE, two).real)


def test_rounded_integrals_count_as_hermitian(shadow):
    noisy = COMPLEX * (1 + 1e-7 * np.random.default_rng(0).normal(size=COMPLEX.shape))
    assert isinstance(shadow.energy(ONE, noisy.astype(np.complex64), 1 + 0j).value, float)


@pytest.mark.parametrize(
    ("one", "two", "constant", "culprit"),
    [
        (np.triu(ONE) * 5, REAL, 0, "one_body"),
        (ONE, REAL * (1 + 1j), 0, "two_body"),
        (ONE, REAL, 2j, "constant"),
    ],
)
def test_what_is_not_hermitian_has_a_complex_energy(shadow, one, two, constant, culprit):
    with pytest.warns(UserWarning, match=f"not Hermitian, because of its {culprit}"):
        assert_agrees(shadow.energy(one, two, constant), exact(one, two) + constant)


def test_spin_orbitals_in_another_layout_than_the_states_are_noticed(shadow):
    with pytest.warns(UserWarning, match="integrals seem to interleave"):
        shadow.energy(np.kron(ONE, np.eye(2)))


@pytest.mark.parametrize(
    ("two", "options", "message"),
    [
        (REAL, {"index_order": "physicist"}, "index_order cannot be 'physicist'"),
        (ao2mo.restore(4, REAL, 3), {"index_order": "dirac"}, "packed"),
        (ao2mo.restore(4, REAL, 3) * 1j, {}, "real orbitals"),
        (REAL, {"constant": [1, 2]}, "one number"),
    ],
)
def test_contradictions_are_refused(shadow, two, options, message):
    with pytest.raises(ValueError, match=message):
        shadow.energy(ONE, two, **options)
