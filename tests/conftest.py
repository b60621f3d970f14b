"""Hypothesis draws the same few examples on every run; ``--hypothesis-profile=thorough`` draws many more."""

import gc
import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

# The first example of a test may compile a kernel, so no example has a deadline.
_UNTIMED = settings(deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("quick", _UNTIMED, max_examples=25, derandomize=True)
settings.register_profile("thorough", _UNTIMED, max_examples=500, derandomize=False)
settings.load_profile("quick")

# At Python's default of 700 allocations, collecting garbage takes 7% of the tests' time.
gc.set_threshold(50_000)
# What the tests print must not depend on how busy the machine is.
os.environ["TQDM_DISABLE"] = "1"


def _move_data_folder(patch, folder):
    for name in ("XDG_DATA_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        patch.setenv(name, str(folder))


@pytest.fixture(scope="session", autouse=True)
def _data_home(tmp_path_factory):
    """The user's data folder is never touched: not by fixtures, nor by the processes that a test starts."""
    with pytest.MonkeyPatch.context() as patch:
        _move_data_folder(patch, home := tmp_path_factory.mktemp("data"))
        yield home


@pytest.fixture(autouse=True)
def _empty_data_folder(_data_home):
    """No test finds the jobs that another has left."""
    with pytest.MonkeyPatch.context() as patch:
        _move_data_folder(patch, _data_home / uuid.uuid4().hex)
        yield


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    """Hide imports and earlier tests' caches from the garbage collector, which PySCF calls in its loops."""
    gc.collect()
    gc.freeze()
