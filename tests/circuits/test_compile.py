import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Clifford, Pauli, Statevector
from qiskit_nature.second_q import mappers

from qiskit_fermionic_shadows.algebra.mappers import encoding_of
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.circuits.gates import decode
from qiskit_fermionic_shadows.data.settings import Matchings
from tests.mapper_cases import ALL, FULL, case
from tests.masks import applied, indices_of, seeds
from tests.random_settings import KINDS, random_settings

PLAIN = [mappers.JordanWignerMapper(), mappers.BravyiKitaevMapper(), mappers.ParityMapper()]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ALL)
def test_decoded_bits_have_the_joint_distribution_of_the_generators_eigenvalues(name, kind):
    mapper, state, vector = case(name)
    encoding, n = encoding_of(mapper, case(name).num_qubits), case(name).num_modes
    settings = random_settings(kind, 4, encoding, np.random.default_rng(0))
    measurements = compile_settings(settings, encoding)
    every_outcome = np.tile(np.arange(len(vector)), 4)[:, None]
    decoded = decode(
        every_outcome, np.arange(5) * len(vector), measurements.masks, measurements.flips
    ).reshape(4, -1)
    for m, generators in enumerate(settings.generators(encoding)):
        # Column s is the state times the product of the generators in the bit set s.
        images = state[:, None]
        for generator in generators:
            images = np.hstack([images, applied(indices_of(generator), images)])
        expected = (state.conj() @ images).real
        parities = (-1.0) ** np.bitwise_count(decoded[m, :, None] & np.arange(2**n))
        found = Statevector(vector).evolve(measurements.circuit(m)).probabilities() @ parities
        # A product that leaves a reduced mapper's sector has mean zero, and is never read.
        read = slice(None) if name in FULL else np.abs(expected) > 1e-9
        np.testing.assert_allclose(found[read], expected[read], atol=1e-9)


@given(st.sampled_from(PLAIN), st.sampled_from(KINDS), st.integers(1, 7), seeds)
def test_each_bit_reads_its_generator_on_any_number_of_modes(mapper, kind, n, seed):
    assert_reads_generators(mapper, kind, n, seed)


@pytest.mark.parametrize(
    ("mapper", "kind", "n"),
    [(PLAIN[0], "matchings", 65), (PLAIN[1], "swapped pauli bases", 33), (PLAIN[2], "stabilizers", 33)],
)
def test_each_bit_reads_its_generator_when_masks_take_several_words(mapper, kind, n):
    assert_reads_generators(mapper, kind, n, seed=0)


def assert_reads_generators(mapper, kind, n, seed):
    encoding = encoding_of(mapper, n)
    settings = random_settings(kind, 2, encoding, np.random.default_rng(seed))
    measurements = compile_settings(settings, encoding)
    clifford, strings = Clifford(measurements.circuit(1)), [p for pair in mapper.pauli_table(n) for p in pair]
    for j, generator in enumerate(map(indices_of, settings.generators(encoding)[1])):
        expected = Pauli("I" * n) * (1, -1j, -1, 1j)[len(generator) * (len(generator) - 1) // 2 % 4]
        for index in generator:
            expected = expected.dot(strings[index])
        measured = Pauli((np.isin(range(n), indices_of(measurements.masks[1, j])), np.zeros(n, dtype=bool)))
        assert expected.evolve(clifford, frame="s") == measured * (-1) ** int(measurements.flips[1, j])


@pytest.mark.parametrize("mapper", [*PLAIN, mappers.ParityMapper((2, 1))])
def test_occupations_are_read_with_no_gate(mapper):
    encoding = encoding_of(mapper, 6)
    assert compile_settings(Matchings.diagonal(encoding.num_modes), encoding).circuit(0).size() == 0


@pytest.mark.parametrize("mapper", [None, mappers.InterleavedQubitMapper(mappers.JordanWignerMapper())])
def test_under_jordan_wigner_a_matching_takes_neighbouring_gates_in_linear_depth(mapper):
    encoding = encoding_of(mapper, 10)
    measurements = compile_settings(
        random_settings("matchings", 20, encoding, np.random.default_rng(0)), encoding
    )
    for circuit in map(measurements.circuit, range(20)):
        links = [[circuit.find_bit(q).index for q in step.qubits] for step in circuit if len(step.qubits) > 1]
        assert {abs(a - b) for a, b in links} == {1}
        assert circuit.depth(lambda step: len(step.qubits) > 1) <= 2 * 10
