"""The methods that are on, taken together. The rest of the package sees them only through `Methods`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, as_words
from ..algebra.system import System
from ..circuits.circuit_sets import STATE, CircuitSet, Executed, PlanOrder
from ..data.plan import FURTHER_SHOTS, Plan, Samples
from ..data.record import Record
from ..estimation.declarations import contradiction
from .calibration import ArrayReader, Calibration, Measured, require
from .choices import METHODS, Choice
from .method import ExecutedPlan, Mitigation, Outlook
from .methods.extrapolation import Extrapolation
from .methods.parity import Parity
from .methods.particle_number import ParticleNumber
from .methods.readout import Readout
from .methods.reference import Reference
from .methods.robust import Robust
from .methods.twirling import Twirling
from .mirrors import count_two_qubit_gates
from .stage import Stage
from .verification import Verification, find_checks

# The part of the faults' variance that post-selection leaves, as measured by benchmarks.bill. Past the last
# figure, a shot has too many faults for that to hold. All three only size a first round.
_KEPT_BY_NUMBER, _KEPT_BY_PARITY, _MOST_FAULTS = 0.17, 0.4, 1.5
# For each fault, the logarithm of the variance rises by this where shots are dropped, and where it is undone.
_LOST, _UNDONE = 1.4, 2.0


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
        wanted = {own for name in names for own in (name, *METHODS[name].requires)}
        return cls(tuple(method for name, method in METHODS.items() if name in wanted))

    @classmethod
    def chosen(cls, choice: Choice, system: System, *, is_noiseless: bool) -> Methods:
        """The methods for a system, or a ``ValueError`` if one that was named can do nothing for it."""
        names: Sequence[str] = choice
        if isinstance(choice, str):
            offered = [m for m in METHODS.values() if (m.is_automatic if choice == "auto" else m.is_in_full)]
            names = [] if is_noiseless else [method.name for method in offered]
        # The declarations do not hold for the circuits of a gradient, so even a named method may lack them.
        methods = cls.named(
            n for n in names if system.num_particles is not None or not METHODS[n].needs_numbers
        )
        methods = replace(methods, are_named=not isinstance(choice, str))
        return methods._without([method.objection(system) for method in methods.members])

    def on_stage(self, stage: Stage) -> Methods:
        """The methods, sized for a compiled circuit, or a ``ValueError`` if a named one cannot serve it."""
        members: list[Mitigation] = []
        for method in self.members:
            sized = method.on_stage(stage, members)
            if not isinstance(sized, str):
                members.append(sized)
            elif self.are_named:
                raise ValueError(sized)
        replaced = {name for method in members for name in method.replaces if not self.are_named}
        return replace(self, members=tuple(method for method in members if method.name not in replaced))

    def suited_to(self, outlook: Outlook, system: System) -> Methods:
        """The methods that a plan allows, or a ``ValueError`` if it does not allow one that was named."""
        return self._without([method.objection_to_plan(outlook, system) for method in self.members])

    def _without(self, objections: Sequence[str | None]) -> Methods:
        if self.are_named and (objection := next(filter(None, objections), None)):
            raise ValueError(objection)
        kept = (method for method, objection in zip(self.members, objections, strict=True) if not objection)
        return replace(self, members=tuple(kept))

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(method.name for method in self.members)

    @property
    def rest_on_numbers(self) -> bool:
        """Whether a false ``num_particles`` would bias their corrections."""
        return any(method.needs_numbers for method in self.members)

    @property
    def make_gates_harmless(self) -> bool:
        """Whether a plan should ignore the noise of its gates.

        To spare gates, a scheme turns to Pauli bases, which read no parity. Once the gates' noise is
        calibrated, verifying the ansatz's errors in every setting leaves less bias.
        """
        return Parity.name in self.names and not {Robust.name, Extrapolation.name}.isdisjoint(self.names)

    @property
    def correct_readout(self) -> bool:
        """Whether they undo misread bits."""
        return Readout.name in self.names

    @property
    def twirl(self) -> bool:
        """Whether circuits are to run in random Pauli frames."""
        return Twirling.name in self.names

    @property
    def run_reference(self) -> bool:
        """Whether every setting has to run on a reference too."""
        return Reference.name in self.names

    @property
    def measure_bias(self) -> bool:
        """Whether they run variants of the ansatz, and so give a systematic error."""
        return any(method.measures_bias for method in self.members)

    @property
    def inflation(self) -> float:
        """The factor by which they are sure to raise the variance for each shot of the state."""
        return float(np.prod([method.inflation for method in self.members]))

    def likely_inflation(self, faults: float, noise_part: float, system: System) -> float:
        """The factor to expect, where a shot meets these ``faults`` and they cause this part of its variance.

        Post-selection loses the shots with a fault, and with them most of the variance that those bring.
        """
        if not self:
            return 1.0
        kept = _KEPT_BY_NUMBER if self.count_particles else _KEPT_BY_PARITY if self.rest_on_numbers else None
        if kept is None:
            return self.inflation * float(np.exp(min(_UNDONE * faults, _MOST_FAULTS)))
        # A fault keeps the numbers most often at half filling.
        filling = sum(system.num_particles or ()) / system.num_modes
        kept *= 4 * filling * (1 - filling)
        return (
            self.inflation * (1 - (1 - kept) * noise_part) * float(np.exp(min(_LOST * faults, _MOST_FAULTS)))
        )

    @property
    def stretch(self) -> float:
        """The factor by which they lengthen the circuits of a round, on average over their shots."""
        return float(np.prod([method.stretch for method in self.members]))

    @property
    def calibrate_gates(self) -> bool:
        """Whether they correct the noise of Clifford settings' gates, which they cannot for rotations."""
        return Robust.name in self.names

    @property
    def count_particles(self) -> bool:
        """Whether they drop the shots that find wrong particle numbers."""
        return ParticleNumber.name in self.names

    def with_calibration(self, state_shots: int) -> int:
        """The most shots that a round of this size takes in all."""
        return state_shots + sum(method.most_shots(state_shots) for method in self.members)

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        """The shots that a round of these plans is expected to take in all."""
        return sum(plan.total_shots for plan in plans) + sum(own.likely_shots(plans) for own in self.members)

    def without_calibration(self, total: int) -> int:
        """The size of the largest round that takes at most ``total`` shots in all."""
        low, high = 0, max(total, 0)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self.with_calibration(middle) <= total else (low, middle - 1)
        return low

    def circuits(self, state: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        """The circuits to add to a round whose own are ``state``."""
        return [own for method in reversed(self.members) for own in method.circuits(state, system)]

    def variants(self, state: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        """Those to add after variants of the ansatz."""
        return [own for method in self.members for own in method.variants(state, is_random=is_random)]

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        """The circuits that are missing, given the qubits on which these are read."""
        return [own for method in self.members for own in method.further_circuits(executed, system)]

    def calibrated(
        self, samples: Sequence[Samples], executed: Sequence[Executed], system: System
    ) -> list[Samples]:
        """A round's samples with all that is needed to correct them. The first is billed for it all."""
        methods = self
        if contradiction(system, samples):
            # Post-selection would keep only the noise. The engine warns of the declaration.
            methods = Methods(tuple(method for method in self.members if not method.needs_numbers))
        spent = sum(len(own.bits) for own in executed if own.circuits.purpose != STATE)
        blocks = []
        for index, block in enumerate(samples):
            arrays = methods._arrays(block, index, executed, system) if methods else {}
            further = np.array(0 if index else spent, dtype=np.int64)
            blocks.append(replace(block, calibration={FURTHER_SHOTS: further, **arrays}))
        return blocks

    def _arrays(
        self, block: Samples, index: int, executed: Sequence[Executed], system: System
    ) -> dict[str, Array]:
        own = [part for part in executed if (part.circuits.purpose, part.circuits.plan) == (STATE, index)]
        order = PlanOrder(block, np.concatenate([part.circuits.settings for part in own]))
        by_circuit = [
            (c.masks, c.flips, count_two_qubit_gates(c), part.qubits)
            for part in own
            for c in [part.circuits.measurements]
        ]
        masks, flips, gates, qubits = (
            np.concatenate(p)[order.circuits] for p in zip(*by_circuit, strict=True)
        )
        measured = Measured(
            block.shots, as_words(np.concatenate([part.bits for part in own]))[order.rows], qubits
        )
        verifications = [method for method in reversed(self.members) if isinstance(method, Verification)]
        checks = find_checks(
            verifications, block.settings, (masks, flips), system, is_expanded=Readout.name in self.names
        )
        arrays = Calibration(measured=measured, masks=masks, flips=flips, gates=gates, checks=checks).arrays()
        arrays["methods"] = np.array([method.code for method in self.members], dtype=np.int64)
        for method in self.members:
            arrays |= method.keep(
                ExecutedPlan(index=index, order=order, measured=measured, executed=executed)
            )
        return arrays


def noise_factors_of(record: Record) -> list[int]:
    """The noise factors at which any of a record's settings ran."""
    calibrations = (restored(block)[1] for block in record.samples)
    return sorted({factor for own in calibrations if own for factor in own.factors})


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
