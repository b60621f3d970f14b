"""What changes when an object finds itself in another process.

A forked child inherits locks and queues but not the threads that serve them. Every worker, however it was
started, also begins with the same random stream as its siblings, whose shots would then be no new evidence.
"""

from __future__ import annotations

import itertools
import multiprocessing
import os
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import dill
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

#: The names of the threads that run jobs in the background begin with this.
QUEUE_THREADS = "fermionic-shadows"


class Process(NamedTuple):
    """Tells a process from its parent. ``forks`` says which child it is, in each generation.

    A spawned worker runs the top level of the main script before it ``is_worker``, so what was built there
    can be told from what its task builds.
    """

    forks: tuple[int, ...]
    is_worker: bool


class _Inherited:
    """This module's state, which a forked child starts afresh."""

    def __init__(self, forks: tuple[int, ...]):
        self.forks = forks
        self.children = itertools.count()
        self.forking = threading.local()
        self.lock = threading.RLock()
        self.has_queue = False
        self.loadings: dict[str, Iterator[int]] = {}
        self.futures: weakref.WeakSet[Future[Any]] = weakref.WeakSet()


_state = _Inherited(())


def _keep_qiskit_on_one_thread() -> None:
    """Qiskit's compiled routines would wait for ever on the thread pool that they started in the parent.

    Qiskit sets this variable in its own workers.
    """
    os.environ["QISKIT_IN_PARALLEL"] = "TRUE"


def _before_fork() -> None:
    _state.forking.child = next(_state.children)


def _in_child() -> None:
    global _state
    parent, _state = _state, _Inherited((*_state.forks, _state.forking.child))
    if parent.has_queue:
        _keep_qiskit_on_one_thread()
    for future in list(parent.futures):
        if not future.done():
            future.set_exception(
                RuntimeError(
                    "This job belongs to the parent process, and was unfinished at the fork. Call "
                    "job.result() before starting the workers, or call run() in the worker."
                )
            )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def this_process() -> Process:
    """The process that asks."""
    return Process(_state.forks, multiprocessing.parent_process() is not None)


def process_lock() -> threading.RLock:
    """A lock for short steps, which is never inherited in the locked state."""
    return _state.lock


def branched(rng: np.random.Generator, key: tuple[int, ...] | None = None) -> np.random.Generator:
    """A stream independent of other copies of ``rng``: repeatable with a ``key``, and otherwise not."""
    entropy = rng.integers(2**63, size=4).tolist()
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key or (uuid.uuid4().int,)))


class PickledStream:
    """A random stream that is unpickled as a different generator every time, from the very same bytes.

    One pickle may be loaded by many workers. Yet its bytes must not vary, as Dask refuses a task that holds
    such an object. Loadings are counted in the process of origin, so they are repeatable only there.
    """

    def __init__(self, rng: np.random.Generator):
        self._rng, self._ticket = rng, uuid.uuid4().hex
        _state.loadings[self._ticket] = itertools.count()

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded_stream, (self._rng, self._ticket)


def _loaded_stream(rng: np.random.Generator, ticket: str) -> np.random.Generator:
    if ticket not in _state.loadings:
        return branched(rng)
    earlier = next(_state.loadings[ticket])
    # The spawning keeps the k-th loading apart from the k-th fork of the first.
    return branched(rng.spawn(1)[0], (earlier,)) if earlier else rng


class WithLambdas:
    """Is unpickled as its value, which may hold lambdas, as Qiskit's preset pass managers do."""

    def __init__(self, value: object):
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return dill.loads, (dill.dumps(self._value),)


class JobQueue:
    """Does one piece of work at a time. Jobs run in the order of submission, so that what one learns for the
    next does not depend on timing."""

    def __init__(self) -> None:
        _state.has_queue = True
        if _state.forks:
            _keep_qiskit_on_one_thread()
        self._turn = threading.Lock()
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix=QUEUE_THREADS)

    def call(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Do the work in this thread, once no other is running."""
        with self._turn:
            return work(*args, **kwargs)

    def submit(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Do the work in the background."""
        future = self._thread.submit(lambda: self.call(work, *args, **kwargs))
        _state.futures.add(future)
        return future
