import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy.stats import unitary_group

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.circuits.circuit_sets import count_two_qubit_gates
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.data.settings import Matchings, OrbitalRotations, PauliBases, Stabilizers
from qiskit_fermionic_shadows.mitigation.methods.robust import mirrors

RNG = np.random.default_rng(0)
ENCODING = Encoding.jordan_wigner(4)
MATCHINGS = Matchings.from_permutations(np.array([RNG.permutation(8) for _ in range(6)]))
SETTINGS = [
    MATCHINGS,
    Stabilizers(MATCHINGS.generators(ENCODING)),
    PauliBases.from_axes(RNG.integers(1, 4, (6, 4)), 4, np.array([RNG.permutation(4) for _ in range(6)])),
    OrbitalRotations(unitary_group.rvs(4, size=6, random_state=1)),
]


@pytest.mark.parametrize("settings", SETTINGS, ids=lambda settings: settings.kind)
def test_a_mirror_returns_the_prepared_bits_through_twice_the_gates(settings):
    measurements, chosen, prepared = (
        compile_settings(settings, ENCODING),
        np.array([5, 0, 2]),
        [0b0110, 0, 0b1011],
    )
    mirrored = mirrors(measurements, chosen, np.array(prepared)[:, None])
    for index, bits in enumerate(prepared):
        circuit = mirrored.circuit(index)
        assert Statevector(circuit).probabilities()[bits] == pytest.approx(1)
        assert circuit.num_nonlocal_gates() == 2 * count_two_qubit_gates(measurements)[chosen[index]]
