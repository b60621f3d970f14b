"""Writes the sample of version 3: ``python -m tests.storage.version-3.write``. It is not to be run again."""

from pathlib import Path

import numpy as np

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import preparation

HERE = Path(__file__).parent
STATE = np.zeros(64, dtype=complex)
STATE[[0b001001, 0b001010, 0b100100]] = np.array([0.98, 0.1j, -0.17]) / np.linalg.norm([0.98, 0.1, 0.17])

if __name__ == "__main__":
    shadow = FermionicShadowEstimator(num_particles=(1, 1), seed=0).collect(preparation(STATE), shots=6000)
    shadow.save(HERE / "orbits.npz")
    np.save(HERE / "rdm.npy", shadow.rdm(2, packed=True).value)
