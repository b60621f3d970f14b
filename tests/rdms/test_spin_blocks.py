"""RDMs in the layouts of PySCF and qiskit-nature."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyscf import fci
from qiskit import QuantumCircuit
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from qiskit_nature.second_q.operators.tensor_ordering import to_physicist_ordering

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows._base.warning_kinds import InputWarning
from tests.chemistry.references import assert_density_agrees, density_blocks, fci_solution
from tests.oracles import (
    GEOMETRIES,
    assert_agrees,
    exact_rdm,
    ground_state,
    molecule,
    preparation,
    random_state,
)


def collect(state, shots=100_000, order=2, **declared):
    return FermionicShadowEstimator(seed=3, **declared).collect(preparation(state), shots=shots, order=order)


@cache
def molecular_shadow(name):
    return collect(ground_state(name)[2], 300_000, num_particles=molecule(name).num_particles)


@pytest.mark.parametrize("name", ["H3", "LiH"])
def test_density_matches_fci_block_by_block(name):
    density, std = molecular_shadow(name).to_electronic_density(errors=True)
    assert_density_agrees(density, std, fci_solution(molecule(name)).blocks)
    assert max(block.max() for block in density_blocks(std)) < 0.01


@pytest.mark.parametrize("name", ["H3", "LiH"])
def test_density_contracted_with_the_integrals_gives_the_energy(name):
    shadow, hamiltonian = molecular_shadow(name), molecule(name).hamiltonian
    traced, integrals = shadow.to_electronic_density().trace_spin(), hamiltonian.electronic_integrals.alpha
    two_body = to_physicist_ordering(np.asarray(unfold(integrals["++--"])))
    energy = np.vdot(integrals["+-"], traced["+-"]) + np.vdot(two_body, traced["++--"]) / 2
    direct = shadow.expectation(hamiltonian.second_q_op())
    assert energy == pytest.approx(direct.value, abs=1e-5)
    assert_agrees((energy, direct.std), ground_state(name)[1])


def test_density_has_the_index_order_of_the_unrestricted_integrals_of_nature():
    atom, basis, spin = GEOMETRIES["H3"]
    hamiltonian = PySCFDriver(atom=atom, basis=basis, spin=spin, method=MethodType.UHF).run().hamiltonian
    shadow = collect(random_state(6, 5, (2, 1), real=True))
    a, b, aa, ba, bb = density_blocks(shadow.to_electronic_density())
    parts = [getattr(hamiltonian.electronic_integrals, name) for name in ("alpha", "beta_alpha", "beta")]
    h_a, h_b = parts[0]["+-"], parts[2]["+-"]
    h_aa, h_ba, h_bb = (np.asarray(unfold(part["++--"])).transpose(0, 2, 3, 1) for part in parts)
    energy = (
        np.vdot(h_a, a) + np.vdot(h_b, b) + np.vdot(h_ba, ba) + (np.vdot(h_aa, aa) + np.vdot(h_bb, bb)) / 2
    )
    assert energy == pytest.approx(shadow.expectation(hamiltonian.second_q_op()).value, abs=1e-6)


@pytest.mark.parametrize("declared", [{}, {"num_particles": (2, 1)}, {"scheme": "fgu"}])
def test_pyscf_layouts_match_pyscf_on_an_open_shell(declared):
    vector = np.random.default_rng(0).normal(size=(3, 3))
    vector /= np.linalg.norm(vector)
    alpha, beta = (fci.cistring.make_strings(range(3), count) for count in (2, 1))
    state = np.zeros(64)
    state[alpha[:, None] | beta << 3] = vector
    shadow = collect(state, 30_000, **declared)
    summed, blocks = shadow.to_pyscf(errors=True), shadow.to_pyscf(spin_blocks=True, errors=True)
    exact = fci.direct_spin1.make_rdm12(vector, 3, (2, 1)) + sum(
        fci.direct_spin1.make_rdm12s(vector, 3, (2, 1)), ()
    )
    values, stds = (summed[i] + blocks[i][0] + blocks[i][1] for i in range(2))
    for value, std, block in zip(values, stds, exact, strict=True):
        assert value.dtype == float
        assert value.flags.c_contiguous
        assert_agrees((value, std), block)
    assert_agrees((values[1], stds[1]), exact[1], spread=(0.5, 1.6))


def test_a_complex_state_keeps_its_imaginary_parts_unless_they_are_refused():
    state = random_state(6, 1, (2, 1))
    shadow, one, two = collect(state), exact_rdm(state, 1), exact_rdm(state, 2)
    density, std = shadow.to_electronic_density(errors=True)
    assert_agrees((density.beta["+-"], std.beta["+-"]), one[3:, 3:])
    assert_agrees((density.beta_alpha["++--"], std.beta_alpha["++--"]), two[3:, :3, 3:, :3].swapaxes(2, 3))
    (dm1, _), (error, _) = shadow.to_pyscf(errors=True)
    assert_agrees((dm1, error), (one[:3, :3] + one[3:, 3:]).T)
    np.testing.assert_allclose(shadow.to_pyscf(real=True)[0], dm1.real)


def test_interleaved_spins_are_sorted_and_the_wrong_layout_is_warned_of():
    up = np.bitwise_count(np.arange(64) & 0b010101)
    state = random_state(6, 2, 3, real=True) * (up == 2)
    state /= np.linalg.norm(state)
    shadow, two = collect(state, num_particles=3), exact_rdm(state, 2)
    value, std = shadow.to_pyscf(spin_blocks=True, errors=True, interleaved=True)
    assert_agrees((value[1][1], std[1][1]), two[::2, 1::2, ::2, 1::2].transpose(0, 2, 1, 3))
    with pytest.warns(UserWarning, match="with interleaved=True it has none"):
        shadow.to_pyscf()


def test_a_shadow_of_order_one_gives_a_one_body_density():
    state = random_state(6, 4, (1, 1), real=True)
    shadow = collect(state, order=1)
    density, std = shadow.to_electronic_density(errors=True)
    assert set(density.alpha) == {"+-"}
    assert_agrees((density.alpha["+-"], std.alpha["+-"]), exact_rdm(state, 1)[:3, :3])
    with pytest.raises(ValueError, match="order=2"):
        shadow.to_pyscf()


def test_layouts_without_spins_are_refused():
    with pytest.raises(ValueError, match="3 modes do not divide"):
        collect(random_state(3, 0), 1000).to_pyscf()


def test_a_state_whose_spins_are_not_interleaved_is_noticed():
    with pytest.warns(InputWarning, match="elements between alpha and beta"):
        molecular_shadow("H3").to_pyscf(interleaved=True)


def test_a_determinant_with_interleaved_spins_is_read_although_its_halves_have_proved_numbers():
    circuit = QuantumCircuit(4)
    circuit.x([0, 3])
    shadow = FermionicShadowEstimator(seed=1).collect(circuit, shots=2000)
    (alpha, beta), _ = shadow.to_pyscf(spin_blocks=True, interleaved=True)
    np.testing.assert_allclose([alpha.diagonal(), beta.diagonal()], [[1, 0], [0, 1]], atol=1e-9)
    with warnings.catch_warnings(action="error"):
        shadow.energy(np.kron([[1, 2], [2, 3]], np.eye(2)))
