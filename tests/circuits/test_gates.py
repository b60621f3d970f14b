import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.quantum_info import Operator, PauliList, Statevector, random_pauli_list
from scipy.stats import binom

from qiskit_fermionic_shadows.circuits import gates, tableau
from qiskit_fermionic_shadows.simulation.statevector import sample_statevector
from tests.masks import masks_of, seeds
from tests.oracles import random_state

MATRICES = {
    gates.H: library.HGate(),
    gates.S: library.SGate(),
    gates.SDG: library.SdgGate(),
    gates.X: library.XGate(),
    gates.RZ: library.RZGate(0.3),
    gates.CX: library.CXGate(),
    gates.CZ: library.CZGate(),
    gates.RXX: library.RXXGate(np.pi / 2),
    gates.FSWAP: library.UnitaryGate([[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, -1]]),
}


def random_readouts(width, lengths, codes, rng):
    rows = []
    for code in rng.choice(codes, sum(lengths)):
        first, second = rng.choice(width, 2, replace=False)
        rows.append((code, first, second if MATRICES[code].num_qubits == 2 else first))
    return gates.SettingCircuits(
        width,
        np.array(rows, dtype=np.int16),
        rng.uniform(-4, 4, len(rows)),
        np.cumsum([0, *lengths]),
        np.tile(masks_of([[q] for q in range(width)], 1), (len(lengths), 1, 1)),
        np.zeros((len(lengths), width), dtype=np.uint8),
    )


@pytest.mark.parametrize("code", MATRICES)
def test_each_code_stands_for_its_gate(code):
    width = MATRICES[code].num_qubits
    circuit = QuantumCircuit(width)
    gates.append_gate(circuit, code, 0, width - 1, 0.3)
    assert Operator(circuit).equiv(Operator(MATRICES[code]))


@given(st.integers(2, 5), seeds)
def test_the_tableau_follows_strings_through_gates_as_qiskit_does(width, seed):
    measurements = random_readouts(
        width, [30], [c for c in MATRICES if c != gates.RZ], np.random.default_rng(seed)
    )
    strings = random_pauli_list(width, 8, seed=seed, phase=False)
    x, z = (np.ascontiguousarray(part.T[None], dtype=np.uint8) for part in (strings.x, strings.z))
    minus = np.zeros((1, 8), dtype=np.uint8)
    tableau.conjugate(x, z, minus, measurements.gates, measurements.offsets)
    found = PauliList.from_symplectic(z[0].T, x[0].T, 2 * minus[0].astype(int))
    assert found == strings.evolve(measurements.circuit(0), frame="s")


@given(st.sampled_from([2, 3, 4, 9]), st.integers(0, 1), seeds)
def test_the_state_vector_sampler_has_the_distribution_of_the_qiskit_circuit(width, traced, seed):
    rng = np.random.default_rng(seed)
    measurements = random_readouts(width, [25, 0, 3], list(MATRICES), rng)
    state, shots = random_state(width + traced, seed), np.array([30_000, 10_000, 20_000])
    outcomes = sample_statevector(state, measurements, shots, rng) @ 256 ** np.arange((width + 7) // 8)
    for m, own in enumerate(np.split(outcomes, np.cumsum(shots)[:-1])):
        qubits = list(range(width))
        exact = Statevector(state).evolve(measurements.circuit(m), qubits).probabilities(qubits)
        counts = np.bincount(own, minlength=2**width)
        tails = np.minimum(binom.cdf(counts, shots[m], exact), binom.sf(counts - 1, shots[m], exact))
        assert tails.min() > 1e-11


def test_the_sampler_never_gives_an_outcome_of_probability_zero():
    measurements = random_readouts(3, [12], [gates.X, gates.CX, gates.FSWAP], np.random.default_rng(0))
    state = Statevector.from_label("101")
    outcomes = sample_statevector(state.data, measurements, np.array([1000]), np.random.default_rng(0))
    assert set(outcomes[:, 0]) == {state.evolve(measurements.circuit(0)).probabilities().argmax()}


@given(st.sampled_from([1, 8, 9, 64, 65, 130]), seeds)
def test_decoding_is_an_affine_map_of_the_measured_bits(width, seed):
    rng = np.random.default_rng(seed)
    measured, matrices = rng.integers(2, size=(5, width)), rng.integers(2, size=(2, width, width))
    flips = rng.integers(2, size=(2, width), dtype=np.uint8)

    def words(rows):
        return masks_of(list(map(np.flatnonzero, rows)), (width + 1) // 2)

    found = gates.decode(words(measured), np.array([0, 2, 5]), np.array([*map(words, matrices)]), flips)
    expected = [(matrices[m] @ row + flips[m]) % 2 for m, row in zip([0, 0, 1, 1, 1], measured, strict=True)]
    np.testing.assert_array_equal(found, np.packbits(expected, axis=1, bitorder="little"))


@given(st.sampled_from([1, 3, 9]), seeds)
def test_many_shots_of_few_qubits_are_decoded_alike(width, seed):
    rng, shots = np.random.default_rng(seed), [5000, 0, 3000]
    measured, matrices = rng.integers(2, size=(sum(shots), width)), rng.integers(2, size=(3, width, width))
    flips, owners = rng.integers(2, size=(3, width), dtype=np.uint8), np.repeat(range(3), shots)
    powers = 2 ** np.arange(width)[:, None]
    found = gates.decode(measured @ powers, np.cumsum([0, *shots]), matrices @ powers, flips)
    expected = (np.einsum("sij,sj->si", matrices[owners], measured) + flips[owners]) % 2
    np.testing.assert_array_equal(found, np.packbits(expected, axis=1, bitorder="little"))
