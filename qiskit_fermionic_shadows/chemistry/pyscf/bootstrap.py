"""Running a function of PySCF's calculations again, as if their shadows had come out a little differently.

For each replicate the attached calculations that it depends on are changed, the function is run, and all is
put back. If a VQE on shots has found the states, that is done twice: with the states as they were measured,
and with each moved to the nearest stationary one. The distance between the two results is the VQE's error.
"""

from __future__ import annotations

import gc
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.warning_kinds import AccuracyWarning
from ...statistics.estimate import Estimate
from ...statistics.propagation import covering, propagated, result_arrays
from .ci_shadow import CIShadow, MeasuredState, has_shadows, listed
from .perturbed import RESULTS, perturbed_calculations
from .rdm_estimate import RdmEstimate
from .replicate import KNOWN, REPLICATE, Replicate
from .stationarity import NewtonStep, StateRotations, measure_for_newton_step

# Results that differ by less than this are the same but for rounding.
_ROUNDING = 1e-9
# Those that PySCF iterates for repeat to this.
_REPEATED = 1e-6
# The noise of the stationary states' result is the smaller part of an error bar, so this many will do for it.
_MOST_STATIONARY_RESAMPLES = 16
_ATTACH = (
    "Call solver.attach(mc), in place of mc.fcisolver = solver or after the run. It takes no shots, and "
    "keeps the calculation's results."
)


class Bootstrap:
    """Finds out what a function depends on, by running it, and then gives its errors.

    Args:
        function: The user's.
        served: The calculations that the solver has served, in any thread.
    """

    def __init__(self, function: Callable[[], Any], served: Iterable[Any]):
        self._function, self._replays = partial(_as_arrays, function), dict[object, Any]()
        self._calculations = _with_shadows(served)
        with self._under(Replicate(replays=self._replays, is_first=True)):
            self._direct = result_arrays(function())
        # The calculations that the function has made for itself are gone after this. It will make them again.
        gc.collect()
        self._calculations = _with_shadows(self._calculations)

    def estimate(self, resamples: int, vqe_error: bool | None) -> Estimate:
        """The function's value and errors. The arguments are those of `ShadowFCISolver.propagate`."""
        with _quick_collections():
            centre, states = self._find_dependencies()
            searched = [
                state
                for state in states
                if state.prepared and (state.is_from_noisy_search if vqe_error is None else vqe_error)
            ]
            rotations = {state: StateRotations(state, measure_for_newton_step(state)) for state in searched}
            estimate = self._as_measured(resamples)
            if rotations:
                stationary = self._made_stationary(rotations, min(resamples, _MOST_STATIONARY_RESAMPLES))
                estimate = covering(estimate, stationary)
            # Objects that the function writes to, such as a gradient's, are left with the measured result.
            self._again(self._function)
        parts = zip(self._direct, result_arrays(centre), result_arrays(estimate.std), strict=True)
        if any(np.any(abs(before - again) > std + _REPEATED) for before, again, std in parts):
            warnings.warn(
                "Run again on the same shadows, the function gave a result that differs by more than its "
                "error bar, so do not trust either. Run each calculation first, and let the function use its "
                "result.",
                AccuracyWarning,
                stacklevel=3,
            )
        return estimate

    def _find_dependencies(self) -> tuple[Any, list[MeasuredState]]:
        """Note the calculations and the estimates that count. Give the measured result, and the states."""
        centre = self._again(self._function)
        self._gradients = [
            method
            for method in list(KNOWN.gradients)
            if self._again(partial(_depends_on, self._function, centre, method, ("de",)))
        ]
        with self._under(read := Replicate(replays=self._replays)):
            stored, centre = centre, self._whole()
            if self._gradients and not _agree(centre, stored, _REPEATED):
                raise ValueError(
                    f"The function reads the stored result of {type(self._gradients[0]).__name__}, which "
                    "running its kernel() again does not give. Call kernel() inside the function, with its "
                    "arguments."
                )
        needed = [
            calculation
            for calculation in self._calculations
            if self._again(partial(_depends_on, self._whole, centre, calculation, RESULTS))
        ]
        self._perturbed = perturbed_calculations(needed, self._calculations)
        roots = [root for perturbed in self._perturbed for root in perturbed.shadows.values()]
        self._estimates = list(dict.fromkeys([*read.estimates, *(root.estimate for root in roots)]))
        if not self._estimates:
            raise ValueError(
                "The function's result does not depend on any shadow. Let it compute from a calculation that "
                f"has run on the solver, as lambda: mc.e_tot does. If it does: {_ATTACH}"
            )
        followed = {root.state for root in roots}
        followed.update(state for replay in self._replays.values() for state in replay.states)
        followed.update(state for mc in self._calculations for state in _states_of(mc))
        whole = [state for state, is_read_whole in read.states.items() if is_read_whole]
        if any(state.needs_attaching and state not in followed for state in whole):
            raise ValueError(
                "These errors depend on the orbitals of a CASSCF, or on the energies of several roots. PySCF "
                f"keeps those on an object that the solver has not been shown. {_ATTACH}"
            )
        return centre, list(dict.fromkeys([*read.states, *(root.state for root in roots)]))

    def _as_measured(self, resamples: int) -> Estimate:
        def replicated(*numbers: Array) -> Any:
            rest = iter(numbers)
            with self._under(self._replicate(self._estimates, rest)):
                for perturbed in self._perturbed:
                    perturbed.add_lags(rest)
                    perturbed.apply(is_stationary=False)
                return self._whole()

        sources = [source for estimate in self._estimates for source in estimate.sources]
        sources += [source for perturbed in self._perturbed for source in perturbed.earlier_sources]
        return propagated(replicated, sources, resamples)

    def _made_stationary(self, rotations: dict[MeasuredState, StateRotations], resamples: int) -> Estimate:
        estimates = list(dict.fromkeys([*self._estimates, *(state.estimate for state in rotations.values())]))
        # A state that two calculations share, as a copy and its original do, moves with the first.
        for perturbed in self._perturbed:
            perturbed.prepare_newton_step(rotations)
            held = {root.state for root in perturbed.shadows.values()}
            rotations = {state: of_state for state, of_state in rotations.items() if state not in held}
        alone = [NewtonStep([of_state]) for of_state in rotations.values()]

        def replicated(*numbers: Array) -> Any:
            with self._under(self._replicate(estimates, iter(numbers))):
                for step in alone:
                    step.take()
                for perturbed in self._perturbed:
                    perturbed.make_stationary()
                    perturbed.apply(is_stationary=True)
                return self._whole()

        return propagated(replicated, [source for item in estimates for source in item.sources], resamples)

    def _replicate(self, estimates: Sequence[RdmEstimate], numbers: Iterator[Array]) -> Replicate:
        means = {item: item.means_from(*(next(numbers) for _ in item.sources)) for item in estimates}
        return Replicate(means, replays=self._replays)

    def _whole(self) -> Any:
        """The function's result, while the gradients whose stored results it reads hold fresh ones."""
        with ExitStack() as stack:
            for method in self._gradients:
                stack.callback(_restore, method, dict(vars(method)))
                method.set(verbose=0).kernel()
            return self._function()

    def _again(self, run: Callable[[], Any]) -> Any:
        with self._under(Replicate(replays=self._replays)):
            return run()

    @contextmanager
    def _under(self, replicate: Replicate) -> Iterator[None]:
        """Let the shadows give a replicate, and put the calculations back after. Only a first run prints."""
        with ExitStack() as stack:
            stack.callback(REPLICATE.reset, REPLICATE.set(replicate))
            for calculation in self._calculations:
                solver = calculation.fcisolver
                parts = filter(
                    None, (getattr(calculation, name, None) for name in ("with_solvent", "otfnal"))
                )
                for owner in (calculation, solver, *getattr(solver, "fcisolvers", ()), *parts):
                    stack.callback(_restore, owner, dict(vars(owner)))
                calculation.ci = list(calculation.ci) if isinstance(calculation.ci, list) else calculation.ci
                calculation.chkfile = None
                if not replicate.is_first:
                    stack.callback(setattr, calculation.mol, "verbose", calculation.mol.verbose)
                    calculation.verbose = calculation.mol.verbose = 0
            if not replicate.is_first:
                # Some of PySCF's iterations print whatever the verbosity is.
                stack.enter_context(redirect_stdout(io.StringIO()))
                stack.enter_context(redirect_stderr(io.StringIO()))
            yield


def _as_arrays(function: Callable[[], Any]) -> Any:
    """The function's result. A `MeasuredFloat` in it is read now, while the replicate is in force."""
    arrays = result_arrays(result := function())
    return tuple(arrays) if isinstance(result, tuple) else arrays[0]


def _with_shadows(served: Iterable[Any]) -> list[Any]:
    """Of these calculations and the others that are known, those that have run on shadows."""
    distinct = {id(calculation): calculation for calculation in (*served, *KNOWN.calculations)}
    return [calculation for calculation in distinct.values() if has_shadows(getattr(calculation, "ci", None))]


def _states_of(calculation: Any) -> list[MeasuredState]:
    return [root.state for root in listed(calculation.ci) if isinstance(root, CIShadow)]


def _restore(owner: object, attributes: dict[str, Any]) -> None:
    vars(owner).clear()
    vars(owner).update(attributes)


def _depends_on(function: Callable[[], Any], centre: Any, owner: Any, results: Sequence[str]) -> bool:
    """Whether the function fails or changes once an object's stored results are taken away."""
    with ExitStack() as stack, suppress(Exception):
        stack.callback(_restore, owner, dict(vars(owner)))
        vars(owner).update({name: None for name in results if name in vars(owner)})
        if "ci" in results:
            if hasattr(owner.fcisolver, "weights"):
                owner.fcisolver.e_states = None
            # A gradient would run the calculation again for a missing state.
            owner.kernel = None
        return not _agree(function(), centre, _ROUNDING)
    return True


def _agree(first: Any, second: Any, tolerance: float) -> bool:
    pairs = zip(result_arrays(first), result_arrays(second), strict=True)
    return all(np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True) for new, old in pairs)


@contextmanager
def _quick_collections() -> Iterator[None]:
    """Set old objects aside. PySCF's inner loops collect garbage, which else takes most of their time."""
    with ExitStack() as stack:
        if not gc.get_freeze_count():
            gc.freeze()
            stack.callback(gc.unfreeze)
        yield
