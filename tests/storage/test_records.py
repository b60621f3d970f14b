"""Saved shadows come back as they were."""

import os
import pickle
import pickletools
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import (
    BravyiKitaevMapper,
    InterleavedQubitMapper,
    JordanWignerMapper,
    ParityMapper,
)

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.data.plan import Samples
from qiskit_fermionic_shadows.data.record import Record
from qiskit_fermionic_shadows.data.settings import Stabilizers
from qiskit_fermionic_shadows.schemes.paper.fgu import FguEnsemble
from qiskit_fermionic_shadows.schemes.paper.nc import NcEnsemble
from qiskit_fermionic_shadows.storage import read_record, write_record
from tests.oracles import assert_agrees, exact_rdm, ground_state, molecule, preparation, random_state

SAVED = Path(__file__).parent / "version-1"
RDM_SCHEMES = [
    "auto",
    "fgu",
    "nc",
    "cover",
    "clique-cover",
    "swap-network",
    "sorted-insertion",
    "naive",
    "pauli-shadow",
]


def assert_same(a, b):
    assert (a.shots, a.num_settings, repr(a)) == (b.shots, b.num_settings, repr(b))
    for order in (1, 2):
        assert np.array_equal(a.rdm(order), b.rdm(order))


def reloaded(shadow, folder):
    shadow.save(folder / "shadow")
    return FermionicShadow.load(folder / "shadow")


@pytest.fixture(scope="module")
def shadow():
    return FermionicShadow.load(SAVED / "fgu")


@pytest.mark.parametrize("scheme", RDM_SCHEMES)
@pytest.mark.parametrize("mapper", [None, BravyiKitaevMapper()], ids=["jw", "bk"])
def test_every_scheme_gives_the_same_estimates_after_loading(tmp_path, scheme, mapper):
    estimator = FermionicShadowEstimator(mapper=mapper, scheme=scheme, seed=1)
    shadow = estimator.collect(preparation(random_state(4, 2), mapper), shots=1000)
    assert_same(reloaded(shadow, tmp_path), shadow)


@pytest.mark.parametrize("name", ["parity", "interleaved", "reduced", "tapered"])
@pytest.mark.parametrize("scheme", ["auto", "fgu", "nc", "pauli-shadow"])
def test_every_mapper_and_declaration_survives(tmp_path, name, scheme):
    mapper = {
        "parity": ParityMapper,
        "interleaved": lambda: InterleavedQubitMapper(JordanWignerMapper()),
        "reduced": lambda: ParityMapper(num_particles=(1, 1)),
        "tapered": lambda: molecule("H2").get_tapered_mapper(JordanWignerMapper()),
    }[name]()
    state = ground_state("H2")[2].round(12)
    estimator = FermionicShadowEstimator(
        mapper=mapper, scheme=scheme, num_particles=np.array([1, 1]), real_state=np.True_, seed=1
    )
    shadow = estimator.collect(preparation(state, mapper), order=np.int64(2), shots=1000)
    assert_same(reloaded(shadow, tmp_path), shadow)


@pytest.mark.parametrize("path", sorted(SAVED.parent.glob("version-?/*.npz")), ids=lambda path: path.stem)
def test_a_pickle_holds_the_file_and_names_no_private_class(tmp_path, path):
    (shadow := FermionicShadow.load(path)).save(tmp_path / "shadow")
    pickled = pickle.dumps(shadow)
    texts = [argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)]
    assert texts == ["qiskit_fermionic_shadows.shadow", "FermionicShadow"]
    assert (tmp_path / "shadow.npz").read_bytes() in pickled
    assert pickle.dumps(pickle.loads(pickled)) == pickled


@pytest.mark.parametrize("observable", ["II", "ZI"])
def test_the_shadow_of_a_job_is_pickled_with_its_estimates_even_if_it_took_no_shot(observable):
    job = FermionicShadowEstimator(seed=1).run([(preparation(random_state(2, 2)), observable)])
    operator = SparsePauliOp(observable)
    assert pickle.loads(pickle.dumps(job.shadows())).expectation(operator) == job.shadows().expectation(
        operator
    )


def test_another_process_gets_exactly_the_same_estimates(tmp_path):
    estimator = FermionicShadowEstimator(num_particles=(1, 1), seed=3)
    shadow = estimator.collect(preparation(random_state(4, 2, (1, 1))), shots=2000)
    shadow.save(tmp_path / "shadow")
    script = (
        "import numpy; from qiskit_fermionic_shadows import FermionicShadow; "
        "numpy.save('rdm', FermionicShadow.load('shadow').rdm(2))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert np.array_equal(np.load(tmp_path / "rdm.npy"), shadow.rdm(2))


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.npz")), ids=lambda path: path.stem)
def test_files_of_version_1_give_the_rdm_of_their_state(path):
    """These files are never written again. Each ``.npy`` beside one is its state, by occupations."""
    estimate, exact = FermionicShadow.load(path).rdm(2), exact_rdm(np.load(path.with_suffix(".npy")), 2)
    assert_agrees(estimate, exact)
    assert estimate.std.max() < 0.05


def test_the_specification_suffices_to_read_a_file():
    with np.load(SAVED / "fgu.npz") as file:
        matchings = np.repeat(file["settings_0"], file["shots_0"], axis=0)
        bits = np.unpackbits(file["bits_0"], axis=1, count=4, bitorder="little")
    estimate = FermionicShadow.from_samples(matchings, bits).rdm(2)
    assert_agrees(estimate, exact_rdm(np.load(SAVED / "fgu.npy"), 2))


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize(
    ("name", "file"),
    [("a", "a.npz"), ("a.npz", "a.npz"), ("r_0.74", "r_0.74.npz"), ("x/y/é b", "x/y/é b.npz")],
)
def test_paths_work_with_or_without_the_suffix(tmp_path, monkeypatch, shadow, kind, name, file):
    monkeypatch.chdir(tmp_path)
    shadow.save(kind(name))
    assert [path for path in Path().rglob("*") if path.is_file()] == [Path(file)]
    assert FermionicShadow.load(kind(name)).shots == FermionicShadow.load(kind(file)).shots == shadow.shots


def test_a_renamed_file_loads(tmp_path, shadow):
    (tmp_path / "copy.dat").write_bytes((SAVED / "fgu.npz").read_bytes())
    assert_same(FermionicShadow.load(tmp_path / "copy.dat"), shadow)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, shadow):
    def fail(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "shadow.npz").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        shadow.save(tmp_path / "shadow")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_a_shadow_above_the_memory_limit_is_stored_so_that_it_loads(tmp_path, monkeypatch, shadow):
    monkeypatch.setattr("qiskit_fermionic_shadows.storage.archive.MAX_BYTES", 1000)
    assert_same(reloaded(shadow, tmp_path), shadow)
    with zipfile.ZipFile(tmp_path / "shadow.npz") as archive:
        assert {member.compress_type for member in archive.infolist()} == {zipfile.ZIP_STORED}


def test_calibration_survives_and_is_stored_once(tmp_path):
    record = read_record(SAVED / "mitigated")
    assert_same(reloaded(FermionicShadow(record), tmp_path), FermionicShadow(record))
    plain = FermionicShadow(record).unmitigated()
    assert_same(reloaded(plain, tmp_path), plain)

    def stored_arrays(blocks):
        repeated = Record.of_samples(record.system, blocks, record.ensemble)
        write_record(replace(repeated, origins=record.origins), tmp_path / "a")
        with np.load(tmp_path / "a.npz") as file:
            return sum(name.startswith("array") for name in file)

    assert stored_arrays(record.samples * 3) == stored_arrays(record.samples) > 5


@st.composite
def records(draw):
    n = draw(st.sampled_from([1, 2, 3, 7, 8, 9, 31, 32, 33, 65]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    plain, relabeled = Encoding.jordan_wigner(n), rng.permutation(2 * n)
    signs = rng.choice([-1, 1], 2 * n).astype(np.int8)
    encoding = Encoding(plain.x[relabeled], plain.z[relabeled], signs, draw(st.integers(1, n)))
    blocks = []
    for shots in draw(st.lists(st.lists(st.integers(1, 70), min_size=1, max_size=4), min_size=1, max_size=3)):
        batch = draw(st.sampled_from([FguEnsemble(), NcEnsemble()])).draw(len(shots), encoding, rng)
        if draw(st.booleans()):
            batch = Stabilizers(batch.generators(encoding))
        bits = np.packbits(rng.integers(2, size=(sum(shots), n)), axis=1, bitorder="little")
        blocks.append(Samples(batch, np.array(shots), bits))
    system = System(encoding, draw(st.none() | st.tuples(st.integers(0, n))), draw(st.booleans()))
    origins = draw(st.frozensets(st.binary(min_size=16, max_size=16), min_size=1, max_size=3))
    return replace(
        Record.of_samples(system, blocks, None, draw(st.none() | st.integers(1, min(n, 4)))), origins=origins
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(record=records())
def test_any_record_comes_back_unchanged(tmp_path_factory, record):
    path = tmp_path_factory.getbasetemp() / "record"
    write_record(record, path)
    loaded = read_record(path)
    assert (loaded.system.key, loaded.order, loaded.origins) == (
        record.system.key,
        record.order,
        record.origins,
    )
    for ours, theirs in zip(loaded.samples, record.samples, strict=True):
        assert type(ours.settings) is type(theirs.settings)
        np.testing.assert_array_equal(ours.settings.table, theirs.settings.table, strict=True)
        np.testing.assert_array_equal(ours.shots, theirs.shots, strict=True)
        np.testing.assert_array_equal(ours.bits, theirs.bits, strict=True)
