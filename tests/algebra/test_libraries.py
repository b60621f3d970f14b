"""Other libraries' operators, against each library's own matrices."""

import subprocess
import sys
import warnings

import ffsim
import numpy as np
import openfermion as of
import pytest
import sympy
from qiskit.quantum_info import Operator
from qiskit_nature.second_q.hamiltonians import QuadraticHamiltonian
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp, MajoranaOp, SpinOp
from qiskit_nature.second_q.properties import ParticleNumber

from qiskit_fermionic_shadows._base.arrays import unpack
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.operators import terms_of
from tests.oracles import annihilators, majorana_product, majoranas, molecule

N = 4
MIXED = FermionicOp({"+_0 -_3": 1 + 2j, "+_1 +_2": -0.5j, "-_2 +_2 +_0 -_1": 0.7, "-_1": 0.2, "": 3})


def matrix(operator, n=N):
    terms = terms_of(operator, Encoding.jordan_wigner(n))
    products = (majorana_product(np.flatnonzero(row), n) for row in unpack(terms.products, 2 * n))
    weighted = (c * product for c, product in zip(terms.coefficients.toarray()[0], products, strict=True))
    return sum(weighted, terms.constants[0] * np.eye(2**n))


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-7)


def openfermion_operators():
    rng = np.random.default_rng(0)
    return {
        "fermion": of.FermionOperator("0^ 3", 1 + 2j) + of.FermionOperator("2 2^ 1^", 0.3) + 2,
        "majorana": of.MajoranaOperator((3, 0), 0.5j) + of.MajoranaOperator((1, 2, 7), 2),
        "interaction": of.random_interaction_operator(N, real=False, seed=1),
        "quadratic": of.random_quadratic_hamiltonian(N, conserves_particle_number=False, seed=1),
        "diagonal coulomb": of.random_diagonal_coulomb_hamiltonian(N, seed=1),
        "tensor": of.PolynomialTensor({(0, 1): rng.normal(size=(N, N)), (): 0.4}),
        "qubit": of.QubitOperator("X0 Y1 Z3", 0.5j) + of.QubitOperator("Y2") + 2,
        "ising": of.IsingOperator("Z0 Z2", 0.5),
        "zero": of.FermionOperator(),
    }


@pytest.mark.parametrize("name", openfermion_operators())
def test_openfermions_index_is_the_mode(name):
    operator = plain = openfermion_operators()[name]
    if name == "ising":
        plain = of.QubitOperator("Z0 Z2", 0.5)
    elif name == "majorana":
        plain = of.jordan_wigner(operator)
    # OpenFermion's matrices have qubit 0 in the highest bit.
    expected = Operator(of.get_sparse_operator(plain, N).toarray()).reverse_qargs().data
    assert_same(matrix(operator), expected)


def test_an_openfermion_hamiltonian_with_interleaved_spins_is_warned_of_until_it_is_reordered():
    hubbard = of.fermi_hubbard(2, 1, 1.0, 4.0)
    with pytest.warns(UserWarning, match="interleaved.*up_then_down"):
        matrix(hubbard)
    with warnings.catch_warnings(action="error"):
        reordered = matrix(of.reorder(hubbard, of.up_then_down))
    assert_same(reordered, matrix(ffsim.fermi_hubbard_1d(2, 1.0, 4.0)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ffsim.FermionOperator({(ffsim.cre_b(0), ffsim.des_a(0)): 1j, (ffsim.des_b(0),): 2, (): 1}),
        lambda: ffsim.random.random_molecular_hamiltonian(2, seed=1),
        lambda: ffsim.random.random_diagonal_coulomb_hamiltonian(2, seed=1),
        lambda: ffsim.random.random_double_factorized_hamiltonian(2, seed=1),
    ],
)
def test_ffsims_beta_orbitals_start_at_half_of_the_states_modes(make):
    operator = make()
    plain = operator if isinstance(operator, ffsim.FermionOperator) else ffsim.fermion_operator(operator)
    assert_same(matrix(operator), ffsim.qiskit.jordan_wigner(plain, 2).to_matrix())


@pytest.mark.skipif(
    not hasattr(ffsim, "MolecularHamiltonianSpinless"), reason="This ffsim is too old for it."
)
def test_ffsims_spinless_orbitals_are_the_modes():
    operator = ffsim.random.random_molecular_hamiltonian_spinless(4, seed=1)
    expected = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(operator), N).to_matrix()[:16, :16]
    assert_same(matrix(operator), expected)


def test_natures_majoranas_and_hamiltonians():
    mapper = JordanWignerMapper()
    assert_same(matrix(MajoranaOp.from_fermionic_op(MIXED)), mapper.map(MIXED).to_matrix())
    gamma = majoranas(N)
    assert_same(matrix(MajoranaOp({"_5 _0 _5 _6": 2j})), 2j * gamma[5] @ gamma[0] @ gamma[5] @ gamma[6])
    pairing = np.triu(np.ones((N, N)), 1) * 1j
    for hamiltonian in (molecule("H2").hamiltonian, QuadraticHamiltonian(np.eye(N), pairing - pairing.T, 2)):
        assert_same(matrix(hamiltonian), mapper.map(hamiltonian.second_q_op()).to_matrix())


def test_qiskit_fermions_operators_are_read_from_their_terms():
    # That package needs another version of Qiskit, so these have only its names and its form of terms.
    def stand_in(name, **methods):
        return type(name, (), {"__module__": "qiskit_fermions.operators", **methods})()

    hop = stand_in("FermionOperator", iter_terms=lambda _: iter([([(True, 3), (False, 0)], 2j)]))
    pair = stand_in("MajoranaOperator", iter_terms=lambda _: iter([([3, 0], 2j)]))
    a, gamma = annihilators(N), majoranas(N)
    assert_same(matrix(hop), 2j * (a[3].T @ a[0]).toarray())
    assert_same(matrix(pair), 2j * gamma[3] @ gamma[0])
    assert_same(matrix(stand_in("EdgeVertexOperator", _fermion_operator_=lambda _: hop)), matrix(hop))


@pytest.mark.parametrize(
    ("make", "n", "message"),
    [
        (lambda: ffsim.FermionOperator({(ffsim.cre_b(0), ffsim.des_a(2)): 1}), 4, "3 orbitals.*4 modes"),
        (lambda: ffsim.FermionOperator({(ffsim.cre_b(0), ffsim.des_b(0)): 1}), 3, "two spins.*3 modes"),
        (lambda: ffsim.random.random_molecular_hamiltonian(2, seed=1), 6, "4 modes, but the state has 6"),
        (lambda: molecule("H2").hamiltonian, 6, "4 modes, but the state has 6"),
        (lambda: MajoranaOp({"_0 _8": 1j}), 4, "5 modes"),
        (lambda: of.FermionOperator("4^ 4"), 4, "5 modes"),
        (lambda: of.QubitOperator("Z4"), 4, "5 qubits"),
        (lambda: of.MajoranaOperator((-1, 2)), 4, "negative index"),
        (lambda: of.FermionOperator("0^ 0", sympy.Symbol("t")), 4, "unbound"),
        (lambda: of.BosonOperator("0^ 0"), 4, "BosonOperator is no fermionic"),
        (lambda: of.InteractionRDM(np.eye(4), np.zeros((4,) * 4)), 4, "InteractionRDM is no fermionic"),
        (lambda: SpinOp({"X_0": 1}), 4, r"SpinOp.*mapper\.map"),
        (lambda: ParticleNumber(2), 4, "second_q_ops"),
        (lambda: {"mixed": MIXED}, 4, "dict of operators"),
    ],
)
def test_an_operator_that_does_not_fit_is_refused(make, n, message):
    with pytest.raises((TypeError, ValueError), match=message):
        terms_of(make(), Encoding.jordan_wigner(n))


def test_reading_operators_imports_none_of_the_libraries():
    script = (
        "import sys, qiskit_fermionic_shadows.algebra.operators\n"
        "assert not {'ffsim', 'openfermion', 'qiskit_fermions'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
