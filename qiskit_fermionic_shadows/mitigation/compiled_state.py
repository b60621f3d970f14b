"""One state, compiled for a device, as the methods may know it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.limits import MOST_NARROW
from ..circuits.native import NativeCompiler
from ..circuits.programs import Compiled
from ..circuits.variants.tasks import VariantTasks
from ..classical.known_states import KnownState
from ..data.target import Target

# The faults of a shot for each two-qubit gate, in units of that gate's reported error. It counts the
# one-qubit gates that come with it on IBM's devices, and only the faults that an echo sees.
_FAULTS_PER_ERROR = 1.5
# The size of an RDM's element, as `CompiledState.size` measures an observable's.
_ELEMENT_SIZE = 0.25
# Beside a systematic error of this many standard errors, more shots gain 5% at most.
_LOST_PER_ERROR = 3
# About the variance of one shot of an energy, over the square of its size.
_VARIANCE = 0.3
# A fault changes an energy by about this much of its size.
_HARM = 0.65
# Where the mean is known, it wipes out the part of this many modes in that,
_MODES_OF_FAULT = 4
# and changes even an observable whose mean is zero by this much of its size.
_LEAST_HARM = 0.25
# About how many shots a result takes for each one that a single reading would.
_SHOTS_PER_READING = 10


@dataclass(frozen=True, eq=False)
class GivenReference:
    """The parameter ``values`` at which an ansatz prepares a known ``state``."""

    values: Array
    state: KnownState


@dataclass(frozen=True)
class LikelyMoments:
    """The largest ``mean``, without its constant, and the largest ``variance`` among some observables."""

    mean: float
    variance: float


@dataclass(eq=False, kw_only=True)
class CompiledState:
    """What a method may plan with. No value depends on the error rate.

    Attributes:
        program: The compiled ansatz.
        values: Those of its parameters.
        target: What is wanted of the state.
        compiler: Turns a measurement into the device's gates.
        gate_error: The device's error for each two-qubit gate, as reported or as is typical.
        reference: The reference state, if the user has named one.
        moments: Those of the observables on a guess at the state, if there is one.
        memory: What each method, by its name, has kept from the estimator's earlier states and calls.
        may_wait: Whether the user allows a round before those that are planned.
        takes_insertions: Whether the executor can run it with Pauli operators inserted.
        shares_draws: Whether several shots run with one draw of those.
        has_dear_rows: Whether it simulates each row of parameter values anew, which takes longer than shots.
    """

    program: Compiled
    values: Array
    target: Target
    compiler: NativeCompiler
    gate_error: float
    reference: GivenReference | None = None
    moments: LikelyMoments | None = None
    memory: dict[str, Any] = field(default_factory=dict)
    may_wait: bool = True
    takes_insertions: bool = True
    shares_draws: bool = False
    has_dear_rows: bool = False

    @cached_property
    def variants(self) -> VariantTasks:
        """Builds the variants of its circuit, and keeps them until `release`."""
        return VariantTasks(self.program, self.values, self.compiler)

    def release(self) -> None:
        """Let go of the variants' circuits."""
        vars(self).pop("variants", None)

    @property
    def faults(self) -> float:
        """The faults expected in the gates and waits of one shot."""
        return expected_faults(self.program, self.gate_error)

    @property
    def is_wide(self) -> bool:
        """Whether a term may lie beyond the reach of most faults."""
        return len(self.program.qubits) > MOST_NARROW

    @property
    def size(self) -> float:
        """The norm of the largest observable's coefficients."""
        target = self.target
        sizes = [_ELEMENT_SIZE] * bool(target.order)
        if target.observables:
            sizes.append(float(np.sqrt(target.observables.largest_square)))
        return float(max(*sizes, np.finfo(float).tiny))

    @property
    def extent(self) -> float:
        """The largest sum of the absolute values of one observable's coefficients."""
        terms = self.target.observables
        sums = abs(terms.coefficients).sum(axis=1) if terms else np.zeros(0)
        return float(max([*sums, float(bool(self.target.order))]))

    @property
    def tolerance(self) -> float:
        """The standard error that is wanted, over the `size`."""
        target = self.target
        wanted = [(target.precision or 0.0) / self.size]
        wanted += [np.sqrt(_SHOTS_PER_READING / target.shots)] if target.shots else []
        return float(max(wanted))

    def useful_precision(self, lost: float) -> float | None:
        """The target's precision, or a looser one if noise wipes out this part of an observable's size."""
        if (precision := self.target.precision) is None:
            return None
        return precision * max(1.0, lost / (_LOST_PER_ERROR * self.tolerance))

    @property
    def variance(self) -> float:
        """That of one shot without mitigation, over the square of the `size`, to an order of magnitude."""
        order, modes = self.target.order, self.target.system.num_modes
        if self.moments is not None:
            return max(_VARIANCE, self.moments.variance / self.size**2)
        # The paper's number of shots for each one that reads a given product of 2k Majoranas.
        return _VARIANCE * (comb(2 * modes, 2 * order) / comb(modes, order) if order else 1)

    @property
    def harm(self) -> float:
        """About how far one fault moves an observable, over the `size`."""
        if self.moments is None:
            return _HARM
        reached = min(_MODES_OF_FAULT / self.target.system.num_modes, 1)
        return max(reached * self.moments.mean / self.size, _LEAST_HARM)


def expected_faults(program: Compiled, gate_error: float) -> float:
    """The faults in the gates and waits of one shot, whose measurement adds about one gate a qubit."""
    return _FAULTS_PER_ERROR * (gate_error * (program.cost + len(program.qubits)) + program.wait_error)
