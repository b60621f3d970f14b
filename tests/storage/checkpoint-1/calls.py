"""The calls behind the checkpoint folders here, which version 0.1.0 wrote. Only public names are used.

A test repeats a call on a copy of its folder::

    calls = importlib.import_module("tests.storage.checkpoint-1.calls")
    result = calls.CALLS["finished-run"](shutil.copytree(calls.HERE / "finished-run", tmp_path / "copy"))

Run as a script with version 0.1.0 installed, this file writes the folders again, and ``values.json``. That
has for each folder:

- ``jobs``: the jobs in the order of submission, as the sampler saw them. Each has its ``id``, and if it
  finished, its ``shots`` and the count of ``ones`` in each classical bit.
- ``result``: what the call returned, if it finished.
- ``error``: the ``shots`` and ``job_ids`` of its ``SamplingError``, if it failed.
- ``resumed``: what version 0.1.0 returned when the failed call was repeated, and ``new_shots``, what that
  took. Runtime's local mode has no seed here, so the values of ``failed-collect`` differ from run to run.
"""

import json
import shutil
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, SamplingError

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


def noisy_simulator():
    model = NoiseModel(basis_gates=["cx", "rz", "sx", "x"])
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.05, 0.95]]))
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    return AerSimulator(noise_model=model)


def finished_run(folder):
    estimator = FermionicShadowEstimator(checkpoint=folder, seed=1)
    return estimator.run([(circuit(), hamiltonian())], precision=0.01).result()[0]


def finished_collect(folder):
    estimator = FermionicShadowEstimator(
        noisy_simulator(), num_particles=(1, 1), mitigation="auto", checkpoint=folder, seed=2
    )
    return estimator.collect(circuit(), order=2, shots=4000)


def failed_run(folder):
    estimator = FermionicShadowEstimator(checkpoint=folder, seed=3)
    return estimator.run([(circuit(), hamiltonian())], precision=0.005).result()[0]


def failed_collect(folder):
    estimator = FermionicShadowEstimator(FakeManilaV2(), checkpoint=folder, seed=4)
    return estimator.collect(circuit(), order=2, shots=8000)


CALLS = {
    "finished-run": finished_run,
    "finished-collect": finished_collect,
    "failed-run": failed_run,
    "failed-collect": failed_collect,
}
# The job that fails, as "round-index": the second job of the third round, and that of the first.
FAILING_JOBS = {"failed-run": "3-1", "failed-collect": "1-1"}


@contextmanager
def watched(folder, failing=None):
    """Gives a list that fills with the samplers' jobs. The job that the folder notes as ``failing`` fails."""
    jobs, inside = [], []

    def watching(run):
        def watched_run(sampler, pubs, **options):
            if inside:
                # Runtime's local mode hands its job to a sampler of Qiskit's.
                return run(sampler, pubs, **options)
            inside.append(True)
            job = run(sampler, pubs, **options)
            results, entry = job.result(), {"id": job.job_id()}
            inside.clear()
            jobs.append(entry)

            def result():
                if failing and any(folder.rglob(f"{failing}-*.json")):
                    raise ConnectionError("The device went offline.")
                arrays = [own.join_data() for own in results]
                rows = [array.to_bool_array(order="little").reshape(-1, array.num_bits) for array in arrays]
                entry.update(shots=sum(map(len, rows)), ones=np.concatenate(rows).sum(axis=0).tolist())
                return results

            job.result = result
            return job

        return watched_run

    with ExitStack() as stack:
        for sampler in (BackendSamplerV2, SamplerV2):
            stack.enter_context(patch.object(sampler, "run", watching(sampler.run)))
        yield jobs


def summary(result):
    """The numbers of a pub's result or of a shadow, as plain data."""
    if not isinstance(result, FermionicShadow):
        counts = {name: result.metadata[name] for name in ("total_shots", "num_settings", "job_ids")}
        return {"evs": float(result.data.evs), "stds": float(result.data.stds), **counts}
    numbers = {"shots": result.shots, "num_settings": result.num_settings}
    numbers["energy"] = list(result.expectation(hamiltonian()))
    numbers["raw_energy"] = list(result.unmitigated().expectation(hamiltonian()))
    for order in (1, 2):
        value, std = result.rdm(order, packed=True)
        numbers[f"rdm{order}"] = {
            "real": value.real.tolist(),
            "imag": value.imag.tolist(),
            "std": std.tolist(),
        }
    return numbers


def write(name):
    """Make one folder, and give its entry of ``values.json``."""
    folder = HERE / name
    shutil.rmtree(folder, ignore_errors=True)
    try:
        with watched(folder, FAILING_JOBS.get(name)) as jobs:
            result = CALLS[name](folder)
    except SamplingError as error:
        arrived = {"shots": error.shots, "job_ids": error.job_ids}
        with tempfile.TemporaryDirectory() as scratch, watched(folder) as further:
            resumed = summary(CALLS[name](shutil.copytree(folder, Path(scratch) / name)))
        resumed["new_shots"] = sum(job["shots"] for job in further)
        return {"jobs": jobs, "error": arrived, "resumed": resumed}
    assert name not in FAILING_JOBS, f"{name} has no job {FAILING_JOBS[name]}"
    return {"jobs": jobs, "result": summary(result)}


if __name__ == "__main__":
    entries = [f'"{name}": {json.dumps(write(name))}' for name in CALLS]
    (HERE / "values.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
