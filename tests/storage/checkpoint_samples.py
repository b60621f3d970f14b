"""The calls behind the checkpoint folders of versions 2 and 3, whose last job failed.

The folders stand for what users have on disk, so none is written again once its version has been released.
They have no compiled circuits, as QPY files hold the version of Qiskit that wrote them. Run as a script, this
file writes the folder of the present version.
"""

import json
import shutil
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from tests.devices.doubles import Recorder

HERE = Path(__file__).parent


def circuit():
    """One electron of each spin in two orbitals: both in the first, or both in the second."""
    pair = QuantumCircuit(4, name="pair")
    pair.ry(-0.5, 1)
    pair.cx([1, 1, 2], [2, 0, 3])
    pair.x([0, 2])
    return pair


def hamiltonian():
    """Much like H2 in a minimal basis. The integrals are exact in binary, so no rounding changes them."""
    one_body, two_body = np.diag([-1.25, -0.5]), np.zeros((2, 2, 2, 2))
    two_body[0, 0, 0, 0], two_body[1, 1, 1, 1] = 0.6875, 0.75
    two_body[0, 0, 1, 1] = two_body[1, 1, 0, 0] = 0.625
    two_body[0, 1, 0, 1] = two_body[0, 1, 1, 0] = two_body[1, 0, 0, 1] = two_body[1, 0, 1, 0] = 0.1875
    terms = {f"+_{p + a} -_{p + a}": one_body[p, p] for p in (0, 1) for a in (0, 2)}
    for p, q, r, s in np.argwhere(two_body):
        for a, b in ((0, 0), (0, 2), (2, 0), (2, 2)):
            terms[f"+_{p + a} +_{r + b} -_{s + b} -_{q + a}"] = two_body[p, q, r, s] / 2
    return JordanWignerMapper().map(FermionicOp(terms, num_spin_orbitals=4))


def run(sampler, folder, mitigation=None):
    estimator = FermionicShadowEstimator(sampler=sampler, checkpoint=folder, mitigation=mitigation)
    result = estimator.run([(circuit(), hamiltonian())], precision=0.006).result()[0]
    return (result.data.evs, result.data.stds), result.metadata["total_shots"]


def collect(sampler, folder):
    estimator = FermionicShadowEstimator(
        sampler=sampler, checkpoint=folder, scheme="nc", num_particles=(1, 1), mitigation="readout"
    )
    shadow = estimator.collect(circuit(), observables=hamiltonian(), order=1, precision=0.05)
    return shadow.expectation(hamiltonian()), shadow.shots


def proved(sampler, folder):
    """It is planned with symmetries that the gates prove."""
    return run(sampler, folder, "readout")


if __name__ == "__main__":
    shutil.rmtree(folder := HERE / "checkpoint-3", ignore_errors=True)
    try:
        proved(sampler := Recorder(failing=[1]), folder / "proved")
    except SamplingError:
        (folder / "shots.json").write_text(json.dumps({"proved": sampler.shots}) + "\n")
