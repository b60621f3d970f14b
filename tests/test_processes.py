"""Workers, pickles and read-only folders."""

import copy
import multiprocessing
import os
import pickle
import subprocess
import sys
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
from dask.tokenize import tokenize
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from tests.samplers import GatedSampler

PLUS = QuantumCircuit(3)
PLUS.h(range(3))
# Unrelated weights, so that two independent estimates are all but never equal.
PUBS = [(PLUS, {"IIZ": 1, "IZI": np.e / 3, "ZII": np.pi / 3, "ZZI": 0.5**0.5}, None, 0.03)]
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")

WORKERS = """
import multiprocessing, sys
from qiskit import transpile
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_fermionic_shadows import FermionicShadowEstimator

backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1, noise_info=False)
estimator = FermionicShadowEstimator(backend, seed=1)

def value(seed):
    circuit = random_circuit(4, 4, max_operands=2, seed=seed)
    transpile(circuit, backend)  # The pool that the estimator started must not hang the user's own steps.
    observable = {"IIZZ": 1, "XXII": 0.5**0.5, "ZIIY": 0.3**0.5}
    return float(estimator.run([(circuit, observable)], precision=0.05).result()[0].data.evs)

if __name__ == "__main__":
    if sys.argv[1] == "fork":
        value(0)
    with multiprocessing.get_context(sys.argv[1]).Pool(1, maxtasksperchild=1) as pool:
        values = pool.map_async(value, [1, 1], chunksize=1).get(200)
    assert values[0] != values[1], values
"""


def value(estimator):
    return float(estimator.run(PUBS).result()[0].data.evs)


def in_a_fork(work):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work()))
    child.start()
    try:
        assert receiver.poll(100)
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@pytest.mark.parametrize("method", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_workers_after_a_first_call_neither_hang_nor_share_shots(method, tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    # With one thread, the libraries start no pool that a child could wait for.
    threads = {"OMP_NUM_THREADS": "2", "RAYON_NUM_THREADS": "2", "QISKIT_IN_PARALLEL": "FALSE"}
    subprocess.run([sys.executable, tmp_path / "workers.py", method], env=os.environ | threads, check=True)


@needs_fork
def test_a_fork_does_not_wait_for_a_job_of_its_parent():
    sampler = GatedSampler(closed=True)
    estimator = FermionicShadowEstimator(sampler=sampler)
    job = estimator.run(PUBS)
    assert sampler.entered.wait(60)

    def work():
        with pytest.raises(RuntimeError, match="parent process"):
            job.result()
        return estimator.run([(PLUS, {"III": 2})]).result()[0].data.evs

    try:
        assert in_a_fork(work) == 2
    finally:
        sampler.gate.set()
    assert job.result()[0].metadata["shots"] > 0


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("sampled", [False, True])
def test_one_pickle_that_is_loaded_many_times_gives_independent_estimators(seed, sampled):
    sampler = StatevectorSampler(seed=np.random.default_rng(1)) if sampled else None
    estimator = FermionicShadowEstimator(sampler=sampler, seed=seed)
    pickled = pickle.dumps(estimator)
    assert len({value(each) for each in (estimator, *map(pickle.loads, [pickled] * 3))}) == 4


@needs_fork
def test_one_pickle_gives_other_shots_in_each_process():
    pickled = pickle.dumps(FermionicShadowEstimator(seed=1))
    first, second = (in_a_fork(lambda: value(pickle.loads(pickled))) for _ in range(2))
    assert first != second


def test_dask_can_hash_a_function_that_holds_an_estimator_and_repeats_a_task_that_takes_one():
    estimator = FermionicShadowEstimator(seed=1)
    assert tokenize(lambda: value(estimator), ensure_deterministic=True)
    assert tokenize(value, estimator) != tokenize(value, estimator)


@needs_fork
def test_a_seeded_estimator_is_repeatable_as_a_tasks_argument():
    sent = [ForkingPickler.dumps(FermionicShadowEstimator(seed=1)) for _ in range(2)]
    assert value(pickle.loads(sent[0])) == in_a_fork(lambda: value(pickle.loads(sent[1])))


def test_an_estimator_with_a_preset_pass_manager_can_be_pickled():
    backend = AerSimulator()
    estimator = FermionicShadowEstimator(backend, pass_manager=generate_preset_pass_manager(1, backend))
    assert abs(value(pickle.loads(pickle.dumps(estimator)))) < 0.2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_shadow_and_its_electronic_density_can_be_copied(clone):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    shadow = FermionicShadowEstimator(seed=1).collect(circuit, shots=1000)
    density = shadow.to_electronic_density()
    twin, twin_density = clone((shadow, density))
    np.testing.assert_array_equal(twin.rdm(2).value, shadow.rdm(2).value)
    assert twin_density == density
    assert twin_density.alpha["+-"].label_template == density.alpha["+-"].label_template


def test_a_failed_job_is_pickled_with_the_shots_that_arrived():
    class FailsLater(GatedSampler):
        def run(self, pubs, *, shots=None):
            if self.calls:
                raise ValueError("out of order")
            return super().run(pubs, shots=shots)

    sampler = FailsLater()
    job = FermionicShadowEstimator(sampler=sampler, mitigation=None).run([(*PUBS[0][:3], 5e-3)])
    twin = pickle.loads(pickle.dumps(job))
    with pytest.raises(SamplingError, match="out of order") as failure:
        twin.result()
    assert sum(len(part.bits) for part in failure.value.samples) == sampler.shots > 0


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    # A file in a folder's place cannot be written to even by root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "twice.py").write_text(
        "from qiskit_fermionic_shadows._base.compiled import kernel\n"
        "def twice(x):\n    return 2 * x\n"
        "assert kernel(twice)(2) == 4\n"
    )
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    subprocess.run([sys.executable, tmp_path / "twice.py"], env=os.environ | folders, check=True)
