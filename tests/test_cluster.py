"""Reducing saved shadows with Dask."""

import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.cluster import reduce_rdm
from qiskit_fermionic_shadows.estimation.tally import Tally
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state

STATE = random_state(4, 7, num_particles=(1, 1))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as connected:
        yield connected


def saved(folder, count, *, order=2, seed=1, **options):
    estimator = FermionicShadowEstimator(seed=seed, **options)
    paths = [folder / f"{seed}-{index}" for index in range(count)]
    for path in paths:
        estimator.collect(preparation(STATE), order=order, shots=6000).save(path)
    return paths


@pytest.mark.parametrize("options", [{}, {"scheme": "fgu"}, {"num_particles": (1, 1)}], ids=str)
def test_a_cluster_gives_exactly_the_rdm_of_the_sum(tmp_path, client, options):
    paths = saved(tmp_path, 2, order=1, seed=2, **options) + saved(tmp_path, 3, **options)
    whole = sum(map(FermionicShadow.load, paths))
    for order, packed in [(1, False), (2, True)]:
        estimate = reduce_rdm(paths, order, packed=packed, client=client)
        assert np.array_equal(estimate, whole.rdm(order, packed=packed))
        assert_agrees(estimate, exact_rdm(STATE, order, packed))


def test_mitigated_shadows_reduce_to_the_mitigated_rdm(tmp_path, client):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.1, 0.9]]))
    noise.add_all_qubit_quantum_error(depolarizing_error(0.002, 2), ["cx", "cz"])
    paths = saved(tmp_path, 3, order=1, backend=AerSimulator(noise_model=noise), mitigation="auto")
    whole, estimate = sum(map(FermionicShadow.load, paths)), reduce_rdm(paths, 1, client=client)
    np.testing.assert_allclose(estimate, whole.rdm(1), rtol=1e-5, atol=1e-9)
    assert_agrees(estimate, exact_rdm(STATE, 1))
    assert np.abs(estimate.value - whole.unmitigated().rdm(1).value).max() > 0.02


def test_paths_are_relative_to_the_caller_and_threads_need_no_cluster(tmp_path, monkeypatch, client):
    [path] = saved(tmp_path, 1)
    monkeypatch.chdir(tmp_path)
    for scheduler in (client, "threads"):
        assert np.array_equal(reduce_rdm([path.name], 2, client=scheduler), FermionicShadow.load(path).rdm(2))


def test_files_that_do_not_add_up_are_refused_by_name(tmp_path, client):
    a, b = saved(tmp_path, 2, order=1)
    [other] = saved(tmp_path, 1, order=1, seed=2, scheme="fgu")
    (FermionicShadow.load(a) + FermionicShadow.load(b)).save(tmp_path / "both")
    (tmp_path / "cut.npz").write_bytes(b"PK")
    for paths, reason in [
        ([a, b, a], "1-0 and .*1-0: they hold the same samples"),
        ([b, tmp_path / "both"], "1-1 and .*both: they hold the same samples"),
        ([a, other], "1-0 and .*2-0: their samples are weighted differently"),
        ([a, tmp_path / "cut"], "cut.npz is truncated"),
        ([], "no file"),
    ]:
        with pytest.raises(ValueError, match=reason):
            reduce_rdm(paths, 1, client=client)
    with pytest.raises(ValueError, match="order=2"):
        reduce_rdm([a, b], 2, client=client)
    with pytest.raises(TypeError, match="glob"):
        reduce_rdm(tmp_path, 1, client=client)


def test_sums_past_32_bits_do_not_wrap_round():
    large = np.full((1, 1), 2**30 + 1, dtype=np.int32)
    part = Tally(large, large, large[0].astype(np.int64), 1)
    whole = part + (part + part)
    assert whole.sums == whole.hits == 3 * (2**30 + 1)


def test_without_dask_the_error_gives_the_pip_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(ImportError, match=r"pip install .*\[dask\]"):
        reduce_rdm(["shadow"], 1)
