"""Running planned rounds: from their settings to circuits, and from the circuits' outcomes to samples."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.arrays import Array, as_words, offsets_of
from ..circuits.circuit_sets import STATE, CircuitSet, Executed, PlanOrder, state_circuits
from ..circuits.gates import decode
from ..circuits.programs import Outcome, Task
from ..data.plan import Plan, Samples
from ..data.round import MeasuredRound, Round
from ..mitigation.compiled_state import CompiledState
from ..mitigation.pipeline import Methods
from .experiment import Experiment


@dataclass(eq=False)
class RunningRound:
    """One experiment's round, and what has come back of it."""

    experiment: Experiment
    round: Round
    # For each set of the state's circuits: its plan, its settings, their shots, and the decoded bits.
    _decoded: list[tuple[int, Array, Array, Array]] = field(default_factory=list)
    _executed: list[Executed] = field(default_factory=list)
    _borrowed: list[Executed] = field(default_factory=list)
    #: All its shots that have arrived.
    arrived: int = 0

    @property
    def methods(self) -> Methods:
        # A pilot has none, and a round from a checkpoint may have others than the call has now.
        of_call = self.experiment.methods
        return of_call if of_call.names == self.round.mitigation else Methods.named(self.round.mitigation)

    @property
    def most_shots(self) -> int:
        """Its shots with all calibration that it may take."""
        return self.methods.with_calibration(self.round.state_shots)

    def circuits(self) -> Iterator[CircuitSet]:
        """Its circuits, which are compiled as they are needed."""
        state, methods = self._state, self.methods
        methods = methods if methods is self.experiment.methods else methods.sized_for(state)
        plans, encoding = enumerate(self.round.plans), state.target.system.encoding
        sets = (circuits for index, plan in plans for circuits in state_circuits(plan, index, encoding))
        return methods.circuits(sets, state, self.round)

    @property
    def _state(self) -> CompiledState:
        assert self.experiment.state is not None
        return self.experiment.state

    def further_circuits(self) -> list[CircuitSet]:
        """The circuits that the outcomes of `circuits` show to be missing."""
        system = self.experiment.request.target.system
        return self.methods.further_circuits([*self._executed, *self._borrowed], system)

    def shared_kind(self, circuits: CircuitSet) -> Hashable | None:
        """Equal for its circuits and another round's, if either can stand in for the other."""
        return self.methods.shared_kind(circuits, self._state)

    def borrow(self, rounds: Sequence[RunningRound]) -> None:
        """Take the calibrations of its qubits that the other rounds of its submission have run."""
        if self.methods.shares_readout:
            qubits = np.concatenate([ran.qubits.ravel() for ran in self._executed])
            self._borrowed = [
                ran
                for other in rounds
                for ran in (other._executed if other is not self else ())
                if other.shared_kind(ran.circuits) is not None and np.isin(ran.qubits, qubits).any()
            ]

    def task(self, circuits: CircuitSet) -> Task:
        """What an executor has to run for some of its circuits."""
        return self.methods.task(circuits, self._state)

    def receive(self, circuits: CircuitSet, outcome: Outcome) -> None:
        self.arrived += len(outcome.bits)
        if circuits.purpose == STATE:
            masks, flips = circuits.measurements.masks, circuits.measurements.flips
            bits = decode(as_words(outcome.bits), offsets_of(circuits.shots), masks, flips)
            self._decoded.append((circuits.plan, circuits.settings, circuits.shots, bits))
        if self.round.mitigation:
            self._executed.append(Executed(circuits, outcome.bits, outcome.qubits, outcome.draws))

    def _by_plan(self) -> Iterator[tuple[int, Array, Array, Array]]:
        for index in range(len(self.round.plans)):
            if parts := [rest for plan, *rest in self._decoded if plan == index]:
                settings, shots, bits = (np.concatenate(column) for column in zip(*parts, strict=True))
                yield index, settings, shots, bits

    def measured(self, extra_shots: int) -> MeasuredRound:
        """The finished round, billed for the shots that a sampler ran beyond those asked for too."""
        samples = [
            Samples(plan.settings, plan.shots, bits[PlanOrder(plan, settings).rows])
            for plan, (_, settings, _, bits) in zip(self.round.plans, self._by_plan(), strict=True)
        ]
        if methods := self.methods:
            samples = methods.calibrated(samples, self._executed, self._state, self._borrowed)
        if extra_shots:
            samples[0] = samples[0].with_further_shots(extra_shots)
        return MeasuredRound(self.round, tuple(samples))

    def rescue(self) -> None:
        """Give the experiment whatever has arrived. The round's weights and calibration do not fit that."""
        raw, samples = replace(self.round, weighting=None, mitigation=()), []
        for index, settings, shots, bits in self._by_plan():
            plan = self.round.plans[index]
            if raw.orbits is not None:
                self.experiment.broken += _by_orbits(raw, plan, np.repeat(settings, shots), bits)
            elif len(bits):
                samples.append(Samples(plan.settings[settings[shots > 0]], shots[shots > 0], bits))
        if samples:
            self.experiment.broken.append(MeasuredRound(replace(raw, plans=tuple(samples)), tuple(samples)))


def _by_orbits(planned: Round, plan: Plan, owners: Array, bits: Array) -> Iterator[MeasuredRound]:
    """The shots of the orbits that arrived whole, which count, and then the others. Each has its setting."""
    assert planned.orbits is not None
    counts, order = np.bincount(owners, minlength=len(plan.shots)), np.argsort(owners, kind="stable")
    is_whole = (counts.reshape(-1, planned.orbits.size) > 1).all(axis=1)
    whole, members = (
        replace(planned.orbits, covariances=planned.orbits.covariances[is_whole]),
        np.repeat(is_whole, planned.orbits.size),
    )
    for chosen, orbits in ((members, whole), (~members & (counts > 0), None)):
        if chosen.any():
            block = Samples(plan.settings[chosen], counts[chosen], bits[order[chosen[owners[order]]]])
            yield MeasuredRound(replace(planned, plans=(block,), orbits=orbits), (block,))
