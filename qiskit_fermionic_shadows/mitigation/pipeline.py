"""The methods that are on, taken together. The rest of the package sees them only through `Methods`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._base.arrays import Array, as_words
from ..algebra.system import System
from ..circuits.circuit_sets import STATE, CircuitSet, Executed, PlanOrder, Variant, count_two_qubit_gates
from ..circuits.native import gates_of
from ..circuits.programs import Task, merged
from ..data.plan import FURTHER_SHOTS, Plan, Samples
from ..data.record import Record
from ..data.round import Round
from ..data.settings import Settings
from .calibration import ArrayReader, Calibration, Checks, Measured, require
from .choices import METHODS, Choice
from .compiled_state import CompiledState
from .method import ExecutedPlan, Lesson, Mitigation, PlanOutline
from .methods.cancellation import Cancellation
from .methods.extrapolation import noise_factors_of
from .methods.readout import Readout
from .residuals import Residuals
from .verification import Verification, find_checks


@dataclass(frozen=True)
class Methods:
    """Mitigation methods, in the order in which they act. With none, it is false.

    ``are_named`` says that the user asked for each, so that one that is not valid is refused, not left out.
    """

    members: tuple[Mitigation, ...] = ()
    are_named: bool = True

    @classmethod
    def named(cls, names: Iterable[str]) -> Methods:
        """These methods, and those that they require."""
        wanted = {needed for name in names for needed in (name, *METHODS[name].requires)}
        return cls(tuple(method for name, method in METHODS.items() if name in wanted))

    @classmethod
    def chosen(cls, choice: Choice, system: System, *, is_noiseless: bool) -> Methods:
        """The methods for a system, or a ``ValueError`` if one that was named can do nothing for it."""
        names: Sequence[str] = choice
        if isinstance(choice, str):
            names = [name for name, method in METHODS.items() if choice in method.levels and not is_noiseless]
        used = [METHODS[other] for name in names for other in METHODS[name].uses]
        names = [
            *names,
            *(m.name for m in used if system.num_particles is not None and not m.objection(system)),
        ]
        # The circuits of a gradient have no particle numbers, so even a named method may lack them.
        methods = cls.named(
            n for n in names if system.num_particles is not None or not METHODS[n].needs_numbers
        )
        methods = replace(methods, are_named=not isinstance(choice, str))
        return methods._without([method.objection(system) for method in methods.members])

    def sized_for(self, state: CompiledState) -> Methods:
        """The methods, sized for a compiled circuit, or a ``ValueError`` if a named one cannot serve it."""
        members: list[Mitigation] = []
        for method in self.members:
            is_replaced = any(method.name in earlier.replaces for earlier in members)
            if not self.are_named and (is_replaced or not method.pays(state, members)):
                continue
            sized = method.sized_for(state, members)
            if not isinstance(sized, str):
                members.append(sized)
            elif self.are_named:
                raise ValueError(sized)
        members = [method.beside(members, state) for method in members]
        replaced = {name for method in members for name in method.replaces if not self.are_named}
        return replace(self, members=tuple(method for method in members if method.name not in replaced))

    def suited_to(self, outline: PlanOutline, system: System) -> Methods:
        """The methods that a plan allows, or a ``ValueError`` if it does not allow one that was named."""
        allowed = self._without([method.objection_to_plan(outline, system) for method in self.members])
        return replace(allowed, members=tuple(m.fitted_to(outline, system) for m in allowed.members))

    def allows(self, outline: PlanOutline, system: System) -> bool:
        """Whether no method that was named objects to a plan."""
        return not self.are_named or not any(m.objection_to_plan(outline, system) for m in self.members)

    def _without(self, objections: Sequence[str | None]) -> Methods:
        if self.are_named and (objection := next(filter(None, objections), None)):
            raise ValueError(objection)
        kept = (method for method, objection in zip(self.members, objections, strict=True) if not objection)
        return replace(self, members=tuple(kept))

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def names(self) -> tuple[str, ...]:
        """For a round's record and for the user."""
        return tuple(method.name for method in self.members)

    @cached_property
    def residuals(self) -> Residuals:
        """What they are expected to leave of each kind of error, and at what cost in variance."""
        return reduce(lambda earlier, method: method.residuals(earlier), self.members, Residuals())

    def with_calibration(self, state_shots: int) -> int:
        """The most shots that a round of this size takes in all."""
        return state_shots + sum(method.most_shots(state_shots) for method in self.members)

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        """The shots that a round of these plans is expected to take in all."""
        return sum(plan.total_shots for plan in plans) + sum(m.likely_shots(plans) for m in self.members)

    def without_calibration(self, total: int) -> int:
        """The size of the largest round that takes at most ``total`` shots in all."""
        low, high = 0, max(total, 0)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self.with_calibration(middle) <= total else (low, middle - 1)
        return low

    def lesson(self, shots: float) -> Lesson | None:
        """What has to be learned before the next round of a state that is expected to take these shots."""
        return next(filter(None, (method.lesson(shots) for method in self.members)), None)

    def circuits(
        self, sets: Iterable[CircuitSet], state: CompiledState, planned: Round
    ) -> Iterator[CircuitSet]:
        """All circuits of a round that has these ``sets`` of the state's.

        Without a method, no set is kept longer than it takes to run it.
        """
        if not self:
            yield from sets
            return
        sets, system, program = self._settled(list(sets), state, planned), state.target.system, state.program
        yield from sets
        for method in self.members:
            yield from method.variants(sets, is_random=planned.is_random)
        # Calibration comes last, so that a simulator has to prepare each state only once.
        calibration = [added for method in reversed(self.members) for added in method.circuits(sets, system)]
        yield from calibration
        if state.compiler.device.region(program.qubits) != program.qubits:
            # Foreseeing the circuits that routing will call for saves a wait.
            yield from self.further_circuits(
                [_foreseen(part, state) for part in (*sets, *calibration)], system
            )

    def _settled(self, sets: list[CircuitSet], state: CompiledState, planned: Round) -> list[CircuitSet]:
        """The state's circuits, marked with what all variants follow: their merging, and their checks."""
        if not any(method.runs_variants for method in self.members):
            return sets
        plans = [part.plan for part in sets]
        return [
            replace(
                part,
                variant=Variant(is_merged=plans.count(part.plan) == 1 and self._merges(part, state)),
                checked=self._checks(
                    planned.plans[part.plan].settings[part.settings],
                    (part.measurements.masks, part.measurements.flips),
                    state,
                ).parities(len(part.shots)),
            )
            for part in sets
        ]

    def _checks(self, settings: Settings, frames: tuple[Array, Array], state: CompiledState) -> Checks:
        verifications = [method for method in reversed(self.members) if isinstance(method, Verification)]
        system, is_expanded = state.target.system, self.residuals.readout < 1
        return find_checks(verifications, settings, frames, system, is_expanded=is_expanded)

    def _merges(self, circuits: CircuitSet, state: CompiledState) -> bool:
        task = self.task(circuits, state)
        if (joined := merged(task)) is task or state.variants.obstacle(True):
            return False
        return all(m.allows_merging(state, task.measurements, joined.measurements) for m in self.members)

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        """The circuits that are missing, given the qubits on which these are read."""
        return [added for method in self.members for added in method.further_circuits(executed, system)]

    def shared_kind(self, circuits: CircuitSet, state: CompiledState) -> Hashable | None:
        """Equal for calibrations of which one can serve all states of a submission, or else None."""
        if circuits.purpose != Readout.name or not self.shares_readout:
            return None
        qubits = frozenset(circuits.qubits or state.program.qubits)
        return qubits, circuits.noise_factor, circuits.measurements.offsets.tobytes()

    @property
    def shares_readout(self) -> bool:
        """Whether their rounds take the readout calibrations of others in their submission."""
        return any(method.shares_readout for method in self.members)

    def task(self, circuits: CircuitSet, state: CompiledState) -> Task:
        """What an executor has to run for some circuits of their round."""
        if circuits.variant is not None:
            task = state.variants.task(circuits)
        else:
            values = state.values if circuits.purpose == STATE else None
            task = Task(state.program, values, circuits.measurements, circuits.shots, circuits.qubits)
            task = replace(task, noise_factor=circuits.noise_factor)
        return reduce(lambda earlier, method: method.adapted(earlier), self.members, task)

    def calibrated(
        self,
        samples: Sequence[Samples],
        executed: Sequence[Executed],
        state: CompiledState,
        borrowed: Sequence[Executed] = (),
    ) -> list[Samples]:
        """A round's samples with all that is needed to correct them.

        The first is billed for it all, but for what is ``borrowed`` from other rounds.
        """
        spent = sum(len(part.bits) for part in executed if part.circuits.purpose != STATE)
        blocks = []
        for index, block in enumerate(samples):
            arrays = self._arrays(block, index, [*executed, *borrowed], state)
            further = np.array(0 if index else spent, dtype=np.int64)
            blocks.append(replace(block, calibration={FURTHER_SHOTS: further, **arrays}))
        return blocks

    def _arrays(
        self, block: Samples, index: int, executed: Sequence[Executed], state: CompiledState
    ) -> dict[str, Array]:
        of_plan = [part for part in executed if (part.circuits.purpose, part.circuits.plan) == (STATE, index)]
        order = PlanOrder(block, np.concatenate([part.circuits.settings for part in of_plan]))
        by_circuit = [
            (c.masks, c.flips, count_two_qubit_gates(c), part.qubits)
            for part in of_plan
            for c in [part.circuits.measurements]
        ]
        masks, flips, gates, qubits = (
            np.concatenate(p)[order.circuits] for p in zip(*by_circuit, strict=True)
        )
        measured = Measured(
            block.shots,
            as_words(np.concatenate([part.bits for part in of_plan]))[order.rows],
            qubits,
            draws=order.draws_for(of_plan, block.shots),
        )
        checks = self._checks(block.settings, (masks, flips), state)
        arrays = Calibration(measured=measured, masks=masks, flips=flips, gates=gates, checks=checks).arrays()
        arrays["methods"] = np.array([method.code for method in self.members], dtype=np.int64)
        for method in self.members:
            arrays |= method.keep(
                ExecutedPlan(index=index, order=order, measured=measured, executed=executed, state=state)
            )
        return arrays


def _foreseen(circuits: CircuitSet, state: CompiledState) -> Executed:
    """Circuits that have not run, with the qubits on which they will be read."""
    start, measurements = circuits.qubits or state.program.qubits, circuits.measurements
    qubits = [
        state.compiler.rotation(gates_of(measurements, m), start).qubits for m in range(len(measurements))
    ]
    return Executed(circuits, np.zeros((0, 1), dtype=np.uint8), np.array(qubits))


def check_numbers_are_known(choice: Choice, system: System) -> None:
    """Refuse a named method that rests on particle numbers which are neither declared nor proved."""
    for name in () if isinstance(choice, str) or system.num_particles is not None else choice:
        if METHODS[name].needs_numbers:
            raise ValueError(
                f"mitigation={name!r} needs to know the particle numbers, and the circuit's gates do not "
                'prove any that it could use. Declare num_particles=(alpha, beta), or use mitigation="full".'
            )


def measured_noise_factors(record: Record) -> list[int]:
    """The noise factors at which a record's settings ran, if its values can be read at any other."""
    blocks = [restored(block) for block in record.samples]
    factors = {k for _, calibration in blocks if calibration for k in noise_factors_of(calibration)}
    is_cancelled = any(Cancellation.name in methods.names for methods, _ in blocks)
    return sorted(factors) if is_cancelled or len(factors) > 1 else []


def restored(block: Samples, num_qubits: int | None = None) -> tuple[Methods, Calibration | None]:
    """A block's methods, and its calibration if it has any. Malformed arrays raise a ``ValueError``."""
    read = ArrayReader(block.calibration)
    if block.calibration:
        read(FURTHER_SHOTS, ())
    if not block.is_mitigated:
        return Methods(), None
    codes = set(read("methods", (None,)).tolist())
    methods = Methods.named(name for name, method in METHODS.items() if method.code in codes)
    require(
        codes == {method.code for method in methods.members}, "a method is unknown, or lacks one it needs"
    )
    calibration = Calibration.of(block, num_qubits)
    for method in methods.members:
        calibration = method.restore(calibration, read)
    return methods, calibration
