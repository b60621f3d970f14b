"""How kernels are compiled and spread over the cores, and when they are not compiled at all.

Compiling a kernel takes a second or more, which is longer than most calls spend in it. So a kernel also has a
form that needs no compiler: its own body as plain Python, or a *twin* in NumPy. That form does the work until
the time spent in it would have paid for compiling, and numba is not even imported before then. Both forms
give the same results, so a seed does not depend on what the process or the disk cache has seen.
"""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# Below this many elementary steps, starting threads costs more than they save.
_LEAST_PARALLEL_WORK = 2_000_000
# About the seconds that it takes to start numba and load a kernel from the disk cache, and to compile one.
_LOADING, _COMPILING = 0.25, 1.5


class Kernel(Generic[P, T]):
    """A function for numba. Compiled, it is cached on disk where that is possible, and releases the GIL.

    ``seconds`` estimates from the arguments how long a call takes uncompiled: as the ``twin``, if there is
    one. Without that estimate a call always compiles, and the caller asks `is_due` first.
    """

    def __init__(
        self,
        function: Callable[P, T],
        seconds: Callable[..., float] | None = None,
        twin: Callable[P, T] | None = None,
        **options: Any,
    ):
        self._function, self._seconds, self._twin, self._options = function, seconds, twin, options
        self._forms: dict[str, Any] = {}
        self._spent = 0.0

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if self._seconds is None or self.is_due(self._seconds(*args, **kwargs)):
            return self._compiled()(*args, **kwargs)
        # Words wrap around, as they do in machine code.
        with np.errstate(over="ignore"):
            return self.uncompiled()(*args, **kwargs)

    def is_due(self, seconds: float) -> bool:
        """Whether to compile for work that otherwise takes this long. All work so far counts too."""
        self._spent += seconds
        return self._spent >= _COMPILING or (self._spent >= _LOADING and self._is_on_disk())

    def uncompiled(self) -> Callable[P, T]:
        """The twin, or else the body. Its integers are NumPy's, which keep a narrow type: see `as_word`."""
        return self._form("uncompiled", lambda: self._twin or self._linked(Kernel.uncompiled, {}))  # type: ignore[no-any-return]

    def _compiled(self) -> Callable[P, T]:
        def build() -> Any:
            try:
                return self._jitted(cache=True)
            except (RuntimeError, OSError):
                # Neither NUMBA_CACHE_DIR, the package's folder nor the home folder can be written. A shared
                # folder such as /tmp is no way out: it would hold machine code that others could replace.
                return self._jitted()

        return self._form("compiled", build)  # type: ignore[no-any-return]

    def _as_step(self) -> Any:
        """For calls from other kernels, which need no wrapper for Python and are cached with their caller."""
        return self._form("step", lambda: self._jitted(no_cpython_wrapper=True))

    def _is_on_disk(self) -> bool:
        def look() -> bool:
            folder, source = self._compiled().stats.cache_path, self._function.__code__  # type: ignore[attr-defined]
            pattern = f"{Path(source.co_filename).stem}.{source.co_name}-{source.co_firstlineno}.*.nbi"
            return folder is not None and any(Path(folder).glob(pattern))

        return bool(self._form("is on disk", look))

    def _form(self, name: str, build: Callable[[], Any]) -> Any:
        # Two threads may both build a form. That is harmless, whereas a lock could be inherited by a fork.
        if name not in self._forms:
            self._forms.setdefault(name, build())
        return self._forms[name]

    def _jitted(self, **options: Any) -> Any:
        intrinsics = importlib.import_module(".intrinsics", __package__)
        return intrinsics.numba.njit(
            nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._options, **options
        )(self._linked(Kernel._as_step, intrinsics.BY_NAME))

    def _linked(self, form: Callable[[Kernel[..., Any]], Any], intrinsics: dict[str, Any]) -> Any:
        """A copy of the function that calls this form of other kernels, and these intrinsics."""
        code, names = self._function.__code__, self._function.__globals__ | intrinsics
        names |= {name: form(names[name]) for name in code.co_names if isinstance(names.get(name), Kernel)}
        return FunctionType(code, names)


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """A step of other kernels, or a kernel whose caller asks `Kernel.is_due`."""
    return Kernel(function)


def float_kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """A kernel whose sums may be reordered. It rounds differently, so only the input may decide its use."""
    return Kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[P, T]) -> Kernel[P, T]:
    """A step that is too small to pay for a call, which counts references to each array."""
    return Kernel(function, inline="always")


def twinned(twin: Callable[P, T]) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """A step of other kernels, for which their uncompiled bodies call this twin."""
    return lambda function: Kernel(function, twin=twin)


def deferred(
    seconds: Callable[..., float], twin: Callable[..., Any] | None = None
) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    """A kernel that is compiled only once that pays. A line of its body takes about a microsecond."""
    return lambda function: Kernel(function, seconds, twin)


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
