"""How kernels are compiled and spread over the cores."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Below this many elementary steps, starting threads costs more than they save.
_LEAST_PARALLEL_WORK = 2_000_000


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except (RuntimeError, OSError):
        # Neither NUMBA_CACHE_DIR, the package's folder nor the home folder can be written. A shared folder
        # such as /tmp is no way out: a cache holds machine code, which another user could replace.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, cache on disk where that is possible, and release the GIL while running."""
    return _compiled(function)


def inlined(function: F) -> F:
    """A step of a `kernel` that is too small to pay for a call, which counts references to each array."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def float_kernel(function: F) -> F:
    """A `kernel` that may reorder floating-point sums, so that they vectorise."""
    return _compiled(function, fastmath={"reassoc", "contract", "nsz"})


def in_parallel(share: Callable[[int, int], object], work: float) -> None:
    """Call ``share(worker, num_workers)`` once on each core; ``NUMBA_NUM_THREADS`` limits the cores.

    These are plain threads: numba's own default pool aborts when two Python threads enter it at once.
    """
    workers = int(numba.config.NUMBA_NUM_THREADS) if work > _LEAST_PARALLEL_WORK else 1
    if workers == 1:
        share(0, 1)
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(share, range(workers), [workers] * workers))


if TYPE_CHECKING:

    def as_word(number: Any) -> int: ...

    def popcount(word: int) -> int: ...

    def lowest_bit(word: int) -> int: ...

    def prefetch(array: Any, index: Any) -> None: ...

else:
    # In a kernel, `int` would keep a narrow or unsigned type.
    as_word = numba.int64

    @intrinsic
    def popcount(context, word):
        """The number of ones in a word."""
        return numba.int64(numba.int64), lambda context, builder, signature, args: builder.ctpop(args[0])

    @intrinsic
    def lowest_bit(context, word):
        """The position of the lowest one in a word."""

        def generate(context, builder, signature, args):
            return builder.cttz(args[0], context.get_constant(numba.boolean, False))

        return numba.int64(numba.int64), generate

    @intrinsic
    def prefetch(context, array, index):
        """Start fetching an entry of a contiguous array into the cache."""

        def generate(context, builder, signature, args):
            data = context.make_array(signature.args[0])(context, builder, args[0]).data
            address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
            flag = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
            function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
            builder.call(function, [address, flag(0), flag(3), flag(1)])

        return numba.void(array, index), generate
