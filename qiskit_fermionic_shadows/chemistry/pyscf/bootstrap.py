"""Running a function of PySCF's calculations again, as if their shadows had come out a little differently.

For each resample the calculations that it depends on are moved, the function is run, and all is put back.
"""

from __future__ import annotations

import gc
import inspect
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...statistics.estimate import Estimate
from ...statistics.propagation import propagated, result_arrays
from .call_context import is_calculation
from .ci_shadow import has_shadows, listed
from .perturbed import RESULTS, movers_of
from .rdm_estimate import RESAMPLE, Resample
from .replicate import SERVED, STORED

# Results differ by less than the first from rounding, and by less than the second if PySCF iterates for them.
_ROUNDING, _REPEATED = 1e-9, 1e-6


def propagated_through(
    function: Callable[[], Any], known: Callable[[], Iterable[Any]], resamples: int
) -> Estimate:
    """The function's value and errors. ``known`` gives the calculations that have run on the solver."""

    def candidates(seen: Iterable[Any]) -> list[Any]:
        distinct = {id(own): own for own in (*known(), *SERVED.calculations, *_named_by(function), *seen)}
        return [own for own in distinct.values() if has_shadows(own.ci)]

    def rerun(run: Callable[[], Any]) -> Any:
        with _under(Resample(replays=first.replays, is_first=False), calculations):
            return run()

    first = Resample()
    with _under(first, candidates(())):
        direct = result_arrays(function())
    # Those that the function has made for itself are gone after this, and it will make them again.
    gc.collect()
    calculations = candidates([own for reference in first.calculations if (own := reference()) is not None])
    with _quick_collections():
        centre = rerun(function)
        methods = [own for own in SERVED.methods if rerun(partial(_needs, function, centre, own, STORED))]
        whole, read = partial(_after, methods, function), Resample(replays=first.replays, is_first=False)
        with _under(read, calculations):
            if methods and not _agree(whole(), centre, _REPEATED):
                raise ValueError(
                    f"The function reads the stored result of {type(methods[0]).__name__}, which running its "
                    "kernel() again does not give. Call kernel() inside the function, with its arguments."
                )
            centre = whole()
        needed = [own for own in calculations if rerun(partial(_needs, whole, centre, own, RESULTS))]
        movers = movers_of(needed, calculations)
        tomograms = list(dict.fromkeys([*read.read, *(own for mover in movers for own in mover.tomograms)]))
        if not tomograms:
            raise ValueError(
                "The function's result does not depend on any shadow. Let it compute from a calculation that "
                "has run on the solver, as lambda: mc.e_tot does."
            )

        def resampled(*numbers: Array) -> Any:
            rest = iter(numbers)
            means = {own: own.means_from(*(next(rest) for _ in own.sources)) for own in tomograms}
            with _under(resample := Resample(means, replays=first.replays, is_first=False), calculations):
                for mover in movers:
                    mover.move(resample, rest)
                return whole()

        sources = [source for own in tomograms for source in own.sources]
        sources += [source for mover in movers for source in mover.earlier_sources]
        estimate = propagated(resampled, sources, resamples)
        # Objects that the function writes to, such as a gradient's, are left with the measured result.
        rerun(function)
    parts = zip(direct, result_arrays(centre), result_arrays(estimate.std), strict=True)
    if any(np.any(abs(before - again) > std + _REPEATED) for before, again, std in parts):
        warnings.warn(
            "Run again on the same shadows, the function gave a result that differs by more than its error "
            "bar, so do not trust either. Run each calculation first, and let the function use its result.",
            stacklevel=3,
        )
    return estimate


@contextmanager
def _under(resample: Resample, calculations: Sequence[Any]) -> Iterator[None]:
    """Let the shadows give a resample, and put the calculations back afterwards. Only a first run prints."""
    with ExitStack() as stack:
        stack.callback(RESAMPLE.reset, RESAMPLE.set(resample))
        for calculation in calculations:
            solver = calculation.fcisolver
            parts = [getattr(calculation, name, None) for name in ("with_solvent", "otfnal")]
            for own in (calculation, solver, *getattr(solver, "fcisolvers", ()), *filter(None, parts)):
                stack.callback(_restore, own, dict(vars(own)))
            calculation.ci = list(calculation.ci) if isinstance(calculation.ci, list) else calculation.ci
            calculation.chkfile = None
            if not resample.is_first:
                stack.callback(setattr, calculation.mol, "verbose", calculation.mol.verbose)
                calculation.verbose = calculation.mol.verbose = 0
        if not resample.is_first:
            # Some of PySCF's iterations print whatever the verbosity is.
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield


def _restore(owner: object, attributes: dict[str, Any]) -> None:
    vars(owner).clear()
    vars(owner).update(attributes)


def _after(methods: Sequence[Any], function: Callable[[], Any]) -> Any:
    """The function's result while these objects hold fresh results of their own."""
    with ExitStack() as stack:
        for method in methods:
            stack.callback(_restore, method, dict(vars(method)))
            method.set(verbose=0).kernel()
        return function()


def _needs(function: Callable[[], Any], centre: Any, owner: Any, results: Sequence[str]) -> bool:
    """Whether the function fails or changes once an object's stored results are taken away."""
    with ExitStack() as stack, suppress(Exception):
        stack.callback(_restore, owner, dict(vars(owner)))
        vars(owner).update({name: None for name in results if name in vars(owner)})
        if is_calculation(owner):
            if hasattr(owner.fcisolver, "weights"):
                owner.fcisolver.e_states = None
            # A gradient would run the calculation again for a missing state.
            owner.kernel = None
        return not _agree(function(), centre, _ROUNDING)
    return True


def _agree(first: Any, second: Any, tolerance: float) -> bool:
    pairs = zip(result_arrays(first), result_arrays(second), strict=True)
    return all(np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True) for new, old in pairs)


def _named_by(function: Callable[[], Any]) -> Iterator[Any]:
    """The calculations that a function names, or belongs to. They may be copies, or another solver's."""
    named = [getattr(function, "__self__", None)]
    with suppress(TypeError, ValueError):
        scope = inspect.getclosurevars(function)
        named += [*scope.nonlocals.values(), *scope.globals.values(), *(function.__defaults__ or ())]
    for item in named:
        for own in listed(list(item.values()) if isinstance(item, dict) else item):
            related = (own, *(getattr(own, "__dict__", {}).get(name) for name in ("base", "_mc")))
            yield from filter(is_calculation, related)


@contextmanager
def _quick_collections() -> Iterator[None]:
    """Set old objects aside. PySCF's inner loops collect garbage, which else takes most of their time."""
    with ExitStack() as stack:
        if not gc.get_freeze_count():
            gc.freeze()
            stack.callback(gc.unfreeze)
        yield
