"""The line of progress: when it appears, what it says, and that it leaves nothing behind."""

import io
import re
import sys
import threading
import time

import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows import FermionicShadowEstimator, show_progress
from qiskit_fermionic_shadows._base import progress
from tests.oracles import preparation, random_state
from tests.samplers import GatedSampler

PUB = preparation(random_state(2, 0)), SparsePauliOp(["ZZ", "XX"])


class Stream(io.StringIO):
    """Opens a sampler's gate once a round has been shown."""

    def __init__(self, place, gate):
        super().__init__()
        self.isatty, self._gate = lambda: place == "terminal", gate

    def write(self, text):
        if "shots" in text:
            self._gate.set()
        return super().write(text)


@pytest.fixture
def watch(monkeypatch):
    """Gives an estimator whose jobs are held up, its gate, and what ``sys.stderr`` gets."""
    monkeypatch.delenv("TQDM_DISABLE")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_is_wanted", True)

    def watched(place, quiet=0.001):
        for name in ("_QUIET_SECONDS", "_RENEWAL_SECONDS", "_QUIET_IN_LOG", "_LONGEST_SILENCE"):
            monkeypatch.setattr(progress, name, quiet)
        sampler = GatedSampler(closed=True)
        monkeypatch.setattr(sys, "stderr", stream := Stream(place, sampler.gate))
        if place == "notebook":
            monkeypatch.setitem(sys.modules, "ipykernel", object())
        return FermionicShadowEstimator(sampler=sampler, seed=0), sampler, stream

    return watched


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
@pytest.mark.parametrize("entrance", ["run", "collect"])
def test_a_call_that_is_stuck_in_one_step_says_where(watch, place, entrance):
    estimator, _, stream = watch(place)
    if entrance == "run":
        estimator.run([PUB]).result()
    else:
        estimator.collect(PUB[0], shots=1000)
    text = stream.getvalue()
    assert re.search(r"\[00:\d\d\] Measuring > round 1: 0(\.00)?/[\d.k]+ shots", text)
    # A log gets whole lines, and elsewhere the line is wiped at the end.
    assert ("\r" not in text and text.endswith("\n")) if place == "log" else re.search(r"\r +\r$", text)


@pytest.mark.parametrize("place", ["terminal", "log"])
def test_a_quick_call_shows_nothing_and_leaves_no_thread(watch, place):
    estimator, sampler, stream = watch(place, quiet=3600)
    sampler.gate.set()
    before = set(threading.enumerate())
    estimator.collect(PUB[0], shots=1000).rdm(2)
    with pytest.raises(ValueError, match="too few"):
        estimator.collect(PUB[0], shots=1)
    assert not stream.getvalue()
    assert not [thread for thread in set(threading.enumerate()) - before if thread.daemon]


@pytest.mark.parametrize("way", ["function", "variable", "nobody waits"])
def test_it_stays_silent(watch, way, monkeypatch):
    estimator, sampler, stream = watch("terminal")
    if way == "function":
        show_progress(False)
    elif way == "variable":
        monkeypatch.setenv("TQDM_DISABLE", "1")
    job = estimator.run([PUB])
    assert sampler.entered.wait(60)
    if way == "nobody waits":
        stream.truncate(0)
        time.sleep(0.1)
    else:
        with pytest.raises(TimeoutError):
            job.result(timeout=0.1)
    text = stream.getvalue()
    sampler.gate.set()
    job.result()
    assert not text


def test_a_closed_stream_disturbs_nothing(watch):
    estimator, sampler, stream = watch("log")
    stream.close()
    threading.Timer(0.05, sampler.gate.set).start()
    assert estimator.collect(PUB[0], shots=1000).shots == 1000
