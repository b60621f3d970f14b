"""Warning, before any shot, of a declaration that a circuit contradicts."""

from __future__ import annotations

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError

from .._base.arrays import Array
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from ..circuits.contradictions import Contradiction, Inspector
from ..circuits.preview import TooCostlyError
from ..mitigation.pipeline import Methods
from .request import Request

_LOGGER = logging.getLogger(__name__)
# How many circuits are remembered: as many as the engine keeps compiled.
_KEPT = 16
# Where no value depends on a declaration, only this many states are looked at in an estimator's life. A loop
# that binds its circuits itself would else pay for a look at every step.
_SPARE_LOOKS = 16


class DeclaredState(NamedTuple):
    """A state that is about to be measured, for the observables' ``terms``, or for RDMs if that is None."""

    ansatz: Ansatz
    values: Array
    system: System
    terms: Terms | None
    methods: Methods


@dataclass(eq=False)
class _History:
    """What is known of one circuit, under one system and for one list of observables."""

    ansatz: Ansatz
    key: Hashable
    inspector: Inspector
    #: Whether the declarations hold at all parameter values. None until that is tried.
    always_holds: bool | None = None
    is_out_of_reach: bool = False
    #: Whether they hold at the values around which a gradient shifts. None until there is a gradient.
    holds_unshifted: bool | None = None
    is_told: bool = False
    is_told_of_shifts: bool = False


class Symmetries:
    """Looks at circuits, and remembers enough of them that an optimiser's later steps cost nothing."""

    def __init__(self) -> None:
        self._histories: list[_History] = []
        self._spare_looks = _SPARE_LOOKS

    def applied(
        self, requests: Sequence[Request], methods: Callable[[System], Methods], *, may_assume: bool
    ) -> list[Request]:
        """The requests, with their declarations checked."""
        states = [
            DeclaredState(
                own.ansatz,
                own.values,
                own.declared,
                None if own.target.order else own.target.observables,
                Methods.named(methods(own.declared).names),
            )
            for own in requests
        ]
        pairs = zip(requests, self.before_shots(states), strict=True)
        return [replace(own, checks_samples=is_checked) for own, is_checked in pairs]

    def before_shots(self, states: Sequence[DeclaredState]) -> list[bool]:
        """Warn of contradictions in one call's states, at most once for each declaration.

        Returns:
            Whether each state's samples should be checked too. They should not where that would only repeat
            the warning, or blame the shifted circuits of a gradient.
        """
        batches: dict[Hashable, list[int]] = defaultdict(list)
        for index, (ansatz, _, system, terms, methods) in enumerate(states):
            if system.num_particles is not None or system.real_state:
                batches[ansatz, system.key, None if terms is None else terms.key, methods].append(index)
        wanted, told = np.ones(len(states), dtype=bool), dict[str, bool]()
        for indices in batches.values():
            wanted[indices] = self._check(
                states[indices[0]], np.array([states[i].values for i in indices]), told
            )
        return list(wanted.tolist())

    def _check(self, state: DeclaredState, rows: Array, told: dict[str, bool]) -> Array | bool:
        """``told`` has the declarations that this call has warned of, and whether values were at stake."""
        history, is_selected = self._history(state), state.methods.residuals.fault_variance is not None
        if is_selected or (centre := _centre(rows)) is None:
            self._report(history, rows, is_selected, told, is_quiet=history.is_told)
            return is_selected or not history.is_told
        if history.holds_unshifted is None:
            history.holds_unshifted = self._look(history, centre) == []
        if not history.is_told_of_shifts:
            is_quiet = history.is_told or history.holds_unshifted
            history.is_told_of_shifts = self._report(history, rows, False, told, is_quiet=is_quiet)
        if history.is_out_of_reach:
            return np.asarray(np.arange(len(rows)) == 0)
        return bool(history.always_holds)

    def _report(
        self, history: _History, rows: Array, is_selected: bool, told: dict[str, bool], *, is_quiet: bool
    ) -> bool:
        """Warn, and say whether a value is at stake. If ``is_quiet``, nothing else is worth a warning.

        ``is_selected`` says that mitigation relies on the particle numbers too.
        """
        for values in np.unique(rows, axis=0):
            if not (is_selected or history.inspector.drops_terms):
                if is_quiet or history.is_told or history.always_holds or not self._spare_looks:
                    break
                self._spare_looks -= 1
            is_at_stake = False
            for found in self._look(history, values) or ():
                harms = found.bias != 0 or (is_selected and found.is_of_numbers)
                if harms or not is_quiet:
                    if told.get(found.declaration) not in (True, harms):
                        warnings.warn(_message(found, harms), stacklevel=2)
                        told[found.declaration] = harms
                    history.is_told = True
                is_at_stake |= harms
            if is_at_stake:
                return True
        return False

    def _history(self, state: DeclaredState) -> _History:
        key = (state.system.key, None if state.terms is None else state.terms.key)
        history = next((h for h in self._histories if h.key == key and h.ansatz.is_same(state.ansatz)), None)
        history = history or _History(state.ansatz, key, Inspector(state.ansatz, state.system, state.terms))
        self._histories = [history, *(other for other in self._histories if other is not history)][:_KEPT]
        return history

    def _look(self, history: _History, values: Array) -> list[Contradiction] | None:
        """The contradictions at these values, or None if the state is out of reach."""
        if history.always_holds or history.is_out_of_reach:
            return [] if history.always_holds else None
        try:
            found = history.inspector.contradictions(values)
        except TooCostlyError:
            _LOGGER.info("The declarations cannot be checked on this circuit, only on its samples.")
            history.is_out_of_reach = True
            return None
        if history.always_holds is None:
            history.always_holds = not found and (not len(values) or _holds_at_random(history, values))
        return found


def _holds_at_random(history: _History, values: Array) -> bool:
    """A state is analytic in its angles, so what holds at angles that nobody chose holds at all of them."""
    scales, offsets = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(values)))
    try:
        return not history.inspector.contradictions(scales * values + offsets)
    except (TooCostlyError, ArithmeticError, QiskitError, RuntimeError, TypeError, ValueError):
        # An angle may be a function, such as arcsin, that has no real value there.
        return False


def _centre(rows: Array) -> Array | None:
    """The parameter values from which each row is shifted in one place, as for a gradient."""
    centre: Array = np.median(rows, axis=0)
    shifts = np.count_nonzero(~np.isclose(rows, centre), axis=1)
    return centre if shifts.max() == 1 else None


def _message(found: Contradiction, harms: bool) -> str:
    if found.bias:
        effect = (
            f"A value is off by {found.bias:.2g}, the mean of the terms that the declaration sets to zero."
        )
    elif harms:
        effect = "The estimates assume it, so they can be biased."
    else:
        effect = "It sets no part of these observables' values to zero, but would bias others, and RDMs."
    return (
        f"The circuit's gates contradict the declaration {found.declaration}: {found.evidence}. {effect} "
        "Correct or drop the declaration, and check that the mapper is the circuit's."
    )
