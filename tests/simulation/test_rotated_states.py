"""Orbital rotations on the amplitudes that they can reach, against Qiskit's state vectors."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper
from scipy.linalg import block_diag
from scipy.stats import binom, ortho_group, unitary_group

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.data.settings import OrbitalRotations
from qiskit_fermionic_shadows.simulation import rotated_states
from qiskit_fermionic_shadows.simulation.rotated_determinants import sample_determinant
from qiskit_fermionic_shadows.simulation.rotated_states import Networks, RotatedState
from qiskit_fermionic_shadows.simulation.statevector import sample_statevector
from tests.oracles import random_state


def rotations(is_mixing):
    """Some that share their pattern of gates, one with fewer gates, and one with none."""
    table = [
        block_diag(*group.rvs(3, 2, seed)) for seed in range(2) for group in (ortho_group, unitary_group)
    ]
    table += [block_diag(1, unitary_group.rvs(2, 1, 5), np.eye(3)), np.eye(6)]
    return OrbitalRotations(np.array(table + [unitary_group.rvs(6, 1, 6)] * is_mixing, dtype=complex))


def assert_odds_are_qiskits(state, circuits):
    rotated = RotatedState(state, Networks.of(circuits))
    found = dict(rotated.odds())
    assert sorted(found) == list(range(len(circuits)))
    for m, odds in found.items():
        exact = Statevector(state).evolve(circuits.circuit(m), list(range(6))).probabilities()
        np.testing.assert_allclose(np.bincount(rotated.outcomes, odds, len(state)), exact, atol=1e-12)
    return rotated


@pytest.mark.parametrize("mapper", [JordanWignerMapper(), ParityMapper(), BravyiKitaevMapper()])
@pytest.mark.parametrize(("is_mixing", "traced"), [(False, 0), (True, 1)])
def test_the_odds_are_those_of_the_gates_on_any_state(mapper, is_mixing, traced):
    circuits = compile_settings(rotations(is_mixing), encoding_of(mapper, 6))
    assert_odds_are_qiskits(random_state(6 + traced, 0), circuits)


@pytest.mark.parametrize("mapper", [JordanWignerMapper(), ParityMapper(), BravyiKitaevMapper()])
@pytest.mark.parametrize("is_mixing", [False, True])
@pytest.mark.parametrize("index", [0b010011, 0b111000])
def test_a_determinant_gives_each_outcome_as_often_as_the_gates_do(mapper, is_mixing, index):
    circuits = compile_settings(rotations(is_mixing), encoding_of(mapper, 6))
    shots = 5000 * np.arange(len(circuits))[::-1]
    rows = sample_determinant(
        index >> np.arange(6) & 1, Networks.of(circuits), shots, np.random.default_rng(0)
    )
    for m, own in enumerate(np.split(rows[:, 0], np.cumsum(shots)[:-1])):
        odds = Statevector.from_int(index, 64).evolve(circuits.circuit(m)).probabilities()
        least, most = binom.interval(1 - 1e-9, len(own), np.clip(odds, 0, 1))
        counts = np.bincount(own, minlength=64)
        assert np.all((least <= counts) & (counts <= most))


def test_only_the_particle_numbers_of_the_state_are_followed_however_small_their_part():
    numbers = [np.bitwise_count(np.arange(64) >> shift & 7) for shift in (0, 3)]
    state = random_state(6, 1) * ((numbers[0] == 2) & (numbers[1] == 1))
    state[0] = 1e-5
    circuits = compile_settings(rotations(False), Encoding.jordan_wigner(6))
    assert len(assert_odds_are_qiskits(state / np.linalg.norm(state), circuits).outcomes) == 3 * 3 + 1


def test_gates_that_only_look_like_givens_rotations_are_left_to_the_general_sampler():
    circuits = compile_settings(rotations(False), Encoding.jordan_wigner(6))
    assert Networks.of(replace(circuits, angles=circuits.angles + 0.1)) is None
    assert Networks.of(replace(circuits, gates=circuits.gates[:, [0, 2, 1]])) is None


def test_what_is_kept_of_a_state_serves_only_the_same_rotations():
    state, kept = random_state(6, 2), {}
    first, second = (compile_settings(rotations(own), Encoding.jordan_wigner(6)) for own in (False, True))
    for circuits in (first, first, second, first):
        shots = np.full(len(circuits), 50)
        found = (
            sample_statevector(state, circuits, shots, np.random.default_rng(0), k) for k in (kept, None)
        )
        np.testing.assert_array_equal(*found)


def test_a_seed_gives_the_same_shots_as_with_the_general_sampler(monkeypatch):
    circuits, state = compile_settings(rotations(True), Encoding.jordan_wigner(6)), random_state(7, 2)
    shots = 50 * np.arange(len(circuits))
    quick = sample_statevector(state, circuits, shots, np.random.default_rng(0))
    monkeypatch.setattr(rotated_states, "_MOST_AMPLITUDES", 0)
    np.testing.assert_array_equal(quick, sample_statevector(state, circuits, shots, np.random.default_rng(0)))
