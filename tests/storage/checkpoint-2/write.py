"""Writes the checkpoint folders here: calls whose last job failed.

They stand for what users have on disk in this version of the format. Do not write them again once it has
been released. They have no compiled circuits, as QPY files hold the version of Qiskit that wrote them.
"""

import json
import shutil
from importlib import import_module
from pathlib import Path

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from tests.devices.doubles import Recorder

HERE = Path(__file__).parent
old = import_module("tests.storage.checkpoint-1.calls")


def run(sampler, folder):
    estimator = FermionicShadowEstimator(sampler=sampler, checkpoint=folder)
    result = estimator.run([(old.circuit(), old.hamiltonian())], precision=0.006).result()[0]
    return (result.data.evs, result.data.stds), result.metadata["total_shots"]


def collect(sampler, folder):
    estimator = FermionicShadowEstimator(
        sampler=sampler, checkpoint=folder, scheme="nc", num_particles=(1, 1), mitigation="readout"
    )
    shadow = estimator.collect(old.circuit(), observables=old.hamiltonian(), order=1, precision=0.05)
    return shadow.expectation(old.hamiltonian()), shadow.shots


CALLS = {"run": run, "collect": collect}

if __name__ == "__main__":
    paid = {}
    for name, call in CALLS.items():
        shutil.rmtree(HERE / name, ignore_errors=True)
        try:
            call(sampler := Recorder(failing=[2]), HERE / name)
        except SamplingError:
            paid[name] = sampler.shots
    (HERE / "shots.json").write_text(json.dumps(paid) + "\n")
