"""*Kernels* are inner loops for numba. This is how they are compiled, and spread over the cores.

Compiling a kernel takes a second or more, which is longer than most calls spend in it. So its body runs as
plain Python until the time spent in it would have paid for compiling, and numba is not even imported before
then. The results are the same either way.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# Below this many elementary steps, starting threads costs more than they save.
_LEAST_PARALLEL_WORK = 2_000_000
# About the seconds that it takes to compile a kernel.
_COMPILING = 1.5
# About the seconds that it takes to start numba, after which a kernel loads from the disk cache at once.
_STARTING = 0.25


class Kernel(Generic[P, T]):
    """A function for numba. Compiled, it is cached on disk where that is possible, and releases the GIL.

    ``seconds`` estimates from the arguments how long a call takes as plain Python. Without that estimate, a
    call from Python always compiles.
    """

    def __init__(self, function: Callable[P, T], seconds: Callable[..., float] | None = None, **options: Any):
        self._function, self._seconds, self._options = function, seconds, options
        self._spent = 0.0

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        is_due = self._seconds is None or self.is_due(self._seconds(*args, **kwargs))
        # Words wrap around, as they do in machine code.
        with np.errstate(over="ignore"):
            result: T = (self._compiled if is_due else self._interpreted)(*args, **kwargs)
        return result

    def is_due(self, seconds: float) -> bool:
        """Whether to compile for work that otherwise takes this long. All work so far counts too."""
        self._spent += seconds
        is_worth_loading = self._spent >= _STARTING or "numba" in sys.modules
        return self._spent >= _COMPILING or (is_worth_loading and self._is_on_disk)

    def expect(self, seconds: float) -> None:
        """Announce work that comes in small calls. If it pays for compiling, none of it is interpreted."""
        if seconds >= _COMPILING:
            self._spent += seconds

    @cached_property
    def _interpreted(self) -> Any:
        """The body as plain Python. Its integers are NumPy's, which keep a narrow type: see `as_word`."""
        return self._linked(lambda step: step._interpreted, {})

    @cached_property
    def _compiled(self) -> Any:
        try:
            return self._jitted(cache=True)
        except (RuntimeError, OSError):
            # Neither NUMBA_CACHE_DIR, the package's folder nor the home folder can be written. A shared
            # folder such as /tmp is no way out: it would hold machine code that others could replace.
            return self._jitted()

    @cached_property
    def _step(self) -> Any:
        """For calls from other kernels, which need no wrapper for Python and are cached with their caller."""
        return self._jitted(no_cpython_wrapper=True)

    @cached_property
    def _is_on_disk(self) -> bool:
        folder, source = self._compiled.stats.cache_path, self._function.__code__
        pattern = f"{Path(source.co_filename).stem}.{source.co_name}-{source.co_firstlineno}.*.nbi"
        return folder is not None and any(Path(folder).glob(pattern))

    def _jitted(self, **options: Any) -> Any:
        import numba

        from .intrinsics import BY_NAME

        jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._options, **options)
        return jit(self._linked(lambda step: step._step, BY_NAME))

    def _linked(self, form: Callable[[Kernel[..., Any]], Any], intrinsics: dict[str, Any]) -> Any:
        """A copy of the function that calls this form of other kernels, and these intrinsics."""
        code, names = self._function.__code__, self._function.__globals__ | intrinsics
        names |= {name: form(names[name]) for name in code.co_names if isinstance(names.get(name), Kernel)}
        return FunctionType(code, names)


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """A step of other kernels, or a kernel whose caller asks `Kernel.is_due`."""
    return Kernel(function)


def inlined(function: Callable[P, T]) -> Kernel[P, T]:
    """A step that is too small to pay for a call, which counts references to each array."""
    return Kernel(function, inline="always")


def fused_multiplying(function: Callable[P, T]) -> Kernel[P, T]:
    """A step whose products and sums may be one instruction, which rounds once where Python rounds twice."""
    return Kernel(function, fastmath={"contract"})


def deferred(seconds: Callable[..., float]) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """A kernel that is compiled only once that pays. A line of its body takes about a microsecond."""
    return lambda function: Kernel(function, seconds)


def num_workers() -> int:
    """The cores that this process may use; ``NUMBA_NUM_THREADS`` limits them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(int(given), 1) if given.isdecimal() else cores


def in_parallel(share: Callable[[int, int], object], work: float) -> None:
    """Call ``share(worker, workers)`` once on each core.

    These are plain threads: numba's own default pool aborts when two Python threads enter it at once.
    """
    workers = num_workers() if work > _LEAST_PARALLEL_WORK else 1
    if workers == 1:
        share(0, 1)
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(share, range(workers), [workers] * workers))


# In a compiled kernel, each of these is one machine instruction: see intrinsics.py.


def as_word(number: Any) -> int:
    """Any integer as a signed word, with which arithmetic neither overflows nor turns to floats."""
    return int(number)


def popcount(word: int) -> int:
    """The number of ones in a word."""
    return (int(word) % 2**64).bit_count()


def lowest_bit(word: int) -> int:
    """The position of the lowest one in a word, or 64."""
    return popcount((int(word) & -int(word)) - 1)


def prefetch(array: Any, index: Any) -> None:
    """Start fetching an entry of a contiguous array into the cache."""
