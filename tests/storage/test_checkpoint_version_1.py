"""Checkpoint folders of the first format: they open whole, never change, and take no call."""

import json
import shutil
from pathlib import Path

import pytest

from qiskit_fermionic_shadows import FermionicShadowEstimator, read_checkpoint
from tests.devices.doubles import tangled
from tests.samplers import ForbiddenSampler

HERE = Path(__file__).parent / "checkpoint-1"
# For some folders, the jobs as the sampler saw them: each id, its shots, and the ones in each classical bit.
VALUES = json.loads((HERE / "values.json").read_text())


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def copy_of(tmp_path):
    """Copies a sample, and checks after the test that the copy is unchanged."""
    names = []

    def copy(name):
        names.append(name)
        return shutil.copytree(HERE / name, tmp_path / name)

    yield copy
    for name in names:
        assert contents(tmp_path / name) == contents(HERE / name)


@pytest.mark.parametrize("name", VALUES)
def test_the_reader_gives_every_job_with_its_id_and_bits(name, copy_of):
    jobs, seen = read_checkpoint(copy_of(name)), VALUES[name]["jobs"]
    assert [job.job_id for job in jobs] == [job["id"] for job in seen]
    for job, noted in zip(jobs, seen, strict=True):
        if "ones" not in noted:
            assert job.bits is None
            continue
        assert job.bits.shape[:2] == (len(job.circuits), noted["shots"] // len(job.circuits))
        assert job.bits.sum(axis=(0, 1))[: len(noted["ones"])].tolist() == noted["ones"]


@pytest.mark.parametrize("name", sorted(path.parent.name for path in HERE.glob("*/calls")))
def test_a_call_is_refused_before_any_shot_and_told_which_version_can_finish_it(name, copy_of, tmp_path):
    estimator = FermionicShadowEstimator(sampler=ForbiddenSampler(), checkpoint=copy_of(name))
    assert read_checkpoint(tmp_path / name)
    with pytest.raises(ValueError, match=r"0\.1\.0.*ea6276f.*read_checkpoint"):
        estimator.collect(tangled(2), order=1, shots=1000)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_the_calls_that_were_kept_beside_such_a_folder_are_read_with_it(copy_of, tmp_path):
    folder = copy_of("failed-run")
    old = len(read_checkpoint(folder))
    beside = shutil.copytree(HERE.parent / "checkpoint-2" / "run", tmp_path / "failed-run.v2")
    assert len(read_checkpoint(folder)) == old + len(read_checkpoint(beside)) > old
    with pytest.raises(ValueError, match=r"resume with checkpoint=.*failed-run\.v2"):
        FermionicShadowEstimator(checkpoint=folder).collect(tangled(2), order=1, shots=1000)
