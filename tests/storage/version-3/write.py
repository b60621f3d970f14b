"""Writes the samples of version 3: ``python -m tests.storage.version-3.write``. It is not to be run again."""

from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import preparation

HERE = Path(__file__).parent
STATE = np.zeros(64, dtype=complex)
STATE[[0b001001, 0b001010, 0b100100]] = np.array([0.98, 0.1j, -0.17]) / np.linalg.norm([0.98, 0.1, 0.17])
PAIRS = QuantumCircuit(14)
PAIRS.x(range(0, 14, 2))
for mode in range(0, 14, 2):
    PAIRS.append(XXPlusYYGate(0.2 * mode, 0.7), [mode, mode + 1])


def write_light_cones():
    estimator = FermionicShadowEstimator(mitigation="readout", seed=0)
    estimator.collect(PAIRS, order=1, shots=2000).save(HERE / "light-cones.npz")


if __name__ == "__main__":
    shadow = FermionicShadowEstimator(num_particles=(1, 1), seed=0).collect(preparation(STATE), shots=6000)
    shadow.save(HERE / "orbits.npz")
    np.save(HERE / "rdm.npy", shadow.rdm(2, packed=True).value)
    write_light_cones()
