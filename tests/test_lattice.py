"""The lattice observables, against dense matrices of their definitions."""

from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_statevector
from qiskit_nature.second_q.hamiltonians.lattices import SquareLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import FermionicShadowEstimator, LatticeObservables

SITES = 3
PAULIS = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}


def lowering(mode, count):
    factors = [np.diag([1, -1])] * mode + [np.array([[0, 1], [0, 0]])] + [np.eye(2)] * (count - mode - 1)
    return reduce(np.kron, factors[::-1])


def dense(operator):
    return JordanWignerMapper().map(operator).to_matrix()


def with_adjoint(matrix):
    return matrix + matrix.conj().T


@pytest.mark.parametrize("spins", ["blocks", "interleaved"])
def test_each_operator_is_what_its_definition_says(spins):
    chain = LatticeObservables(SITES, spins=spins)
    modes = np.arange(6).reshape(2, SITES).T if spins == "blocks" else np.arange(6).reshape(SITES, 2)
    c = np.array([[lowering(mode, 6) for mode in site] for site in modes])
    n = np.einsum("isba,isbc->isac", c, c)
    spin = {a: np.einsum("st,isba,itbc->iac", PAULIS[a], c, c, optimize=True) / 2 for a in "xyz"}

    def singlet(i, j):
        return (c[j, 1] @ c[i, 0] + c[i, 1] @ c[j, 0]) / np.sqrt(2)

    hop = with_adjoint(c[0, 0].T @ c[2, 0] + c[0, 1].T @ c[2, 1])
    for operator, matrix in [
        (chain.density(1), n[1].sum(axis=0)),
        (chain.density(2, spin=1), n[2, 1]),
        (chain.double_occupancy(1), n[1, 0] @ n[1, 1]),
        (chain.magnetization(0), spin["z"][0]),
        (chain.charge_correlation(0, 2), n[0].sum(axis=0) @ n[2].sum(axis=0)),
        (chain.spin_correlation(1, 1), spin["z"][1] @ spin["z"][1]),
        (chain.spin_correlation(0, 2, "y"), spin["y"][0] @ spin["y"][2]),
        (chain.spin_correlation(0, 1, "xyz"), sum(spin[a][0] @ spin[a][1] for a in "xyz")),
        (chain.hopping(0, 2), hop),
        # What flows from 0 to 2 is the growth of n_2 under H = -hopping.
        (chain.current(0, 2), 1j * (n[2].sum(axis=0) @ hop - hop @ n[2].sum(axis=0))),
        (chain.pair_correlation(0, 2), with_adjoint((c[0, 1] @ c[0, 0]).T @ c[2, 1] @ c[2, 0])),
        (chain.bond_pair_correlation((0, 1), (1, 2)), with_adjoint(singlet(0, 1).T @ singlet(1, 2))),
    ]:
        assert np.abs(matrix).max() > 0.1
        np.testing.assert_allclose(dense(operator), matrix, atol=1e-12)


def test_a_square_lattice_gives_its_bonds_and_arrays_keep_their_shape():
    square = LatticeObservables(SquareLattice(2, 2, onsite_parameter=1.0), spins=None)
    assert square.bonds.T.tolist() == [[0, 1], [0, 2], [1, 3], [2, 3]]
    c = [lowering(mode, 4) for mode in range(4)]
    pairs = square.bond_pair_correlation(square.bonds[:, :1], square.bonds)
    np.testing.assert_allclose(dense(pairs[3]), with_adjoint((c[1] @ c[0]).T @ c[3] @ c[2]))
    circuit = QuantumCircuit(4)
    circuit.x([0, 3])
    grid = square.charge_correlation(square.sites[:, None], square.sites)
    result = FermionicShadowEstimator(seed=1).run([(circuit, grid)], precision=0.05).result()[0]
    np.testing.assert_allclose(result.data.evs, np.outer([1, 0, 0, 1], [1, 0, 0, 1]), atol=1e-9)


def test_a_connected_correlation_has_its_value_and_the_error_that_covariance_leaves():
    chain, state = LatticeObservables(2), random_statevector(16, seed=3)
    circuit = QuantumCircuit(4)
    circuit.initialize(state)
    # A large mean makes the errors of the three means far larger than that of their combination.
    first = [chain.density(0) + 20 * chain.density(0) ** 0, chain.current(0, 1)]
    second = chain.density(1, spin=0)
    shadow = FermionicShadowEstimator(seed=1).collect(circuit, order=2, shots=40_000)
    values, stds = chain.connected(shadow, first, second)

    def mean(matrix):
        return (state.data.conj() @ matrix @ state.data).real

    exact = [mean(dense(a) @ dense(second)) - mean(dense(a)) * mean(dense(second)) for a in first]
    assert np.all(abs(values - exact) < 4 * stds)
    assert stds.max() < 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LatticeObservables(3, spins="alpha"), "spins must be"),
        (lambda: LatticeObservables(2.5), "whole number"),
        (lambda: LatticeObservables(3).density([0, 3]), "from 0 to 2"),
        (lambda: LatticeObservables(3).hopping(-1, 0), "from 0 to 2"),
        (lambda: LatticeObservables(3).density(0, spin="up"), "spin must be"),
        (lambda: LatticeObservables(3, spins=None).pair_correlation(0, 1), "no spin"),
        (lambda: LatticeObservables(3).spin_correlation(0, 1, "zz"), "axes must be"),
        (lambda: LatticeObservables(3).bond_pair_correlation(0, 1), "A bond is two sites"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
