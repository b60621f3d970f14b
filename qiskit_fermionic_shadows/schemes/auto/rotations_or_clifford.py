"""Rotated orbitals, Clifford settings, or both: whichever has the least error for a state on a device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.arrays import Array
from ...algebra.terms import Terms
from ...circuits.compile import compile_settings
from ...circuits.gates import SettingCircuits
from ...data.plan import Plan, Samples
from ...data.settings import Matchings, OrbitalRotations
from ...data.split import Split
from ..allocation import allocate
from ..preparation import PreparationModel
from ..scheme import ObservableRequest
from ..splits import Grouping, PilotValue, Splitter, VarianceSource
from .rotations.design import Designer, RotationDesign
from .rotations.frames import Frames
from .rotations.noise import bias, setting_errors
from .rotations.prior import StatePrior
from .rotations.problem import RotationProblem
from .rotations.splitter import AdaptiveDesign, RotatedSplitter, frames_of
from .rotations.starts import num_spanning, spanning_rotations
from .rotations.state_information import StateInformation

# The constants of this file trade shots against classical time and rounds, and change no error bar.
# They were chosen on the paper's molecules.


# Rotations are tried only if Clifford settings would take this many shots, about 2 s of a device's time.
_LEAST_SHOTS = 5000
# A circuit with parameters may be in a loop, and then needs a new simulation and new weights at every step.
# So it has to take this many.
_LEAST_SHOTS_IN_LOOP = 25_000
# Clifford settings also have to take this many for each rotation, which must be loaded and given some shots.
_SHOTS_PER_SETTING = 200
# For an observable of few terms, they have to take this many times the squared number of coordinates. On a
# device, those shots last about as long as the search for rotations does.
_SHOTS_PER_ENTRY = 0.002
# A design serves for precisions within this factor of the one that it was made for.
_NEAR_PRECISION = 1.4
# Where the state's phases are unknown, a prediction is rough, and a change of method has to gain this factor.
_CLEAR_GAIN = 1.15
# Rotations that won on the last state are not judged again unless they now take this many times the shots.
_STILL_GOOD = 1.5
# Where mitigation removes the bias, counting the particles and sparing gates are worth at most this factor.
_MOST_WORTH = 4
# After rotations have lost k times running, they are not tried on the next 2^k states, up to this many.
_LONGEST_PAUSE = 32
# Simulated shots of the diagonal setting show only some of the variance that faults add to Clifford settings.
# The prediction is raised by this part of what they show.
_UNSIMULATED = 0.45


@dataclass(frozen=True, eq=False)
class _LastDesign:
    """The last design in rotated orbitals, and the state that it was made for."""

    design: RotationDesign
    prior: StatePrior
    information: StateInformation


@dataclass(eq=False)
class ChoosingGrouping(Grouping):
    """Keeps both kinds of settings for one set of observables, and the design of the last state.

    ``clifford_for`` plans Clifford settings for other terms, or gives None if that takes a schedule.
    """

    request: ObservableRequest
    clifford: Grouping
    clifford_for: Callable[[Terms], Grouping | None]
    load_shots: int
    memory: _LastDesign | None = None
    latest: StateInformation | None = None
    losses: int = 0
    pause: int = 0

    def splitter(self) -> Splitter:
        return self.clifford.splitter()

    def splitter_for(self, preparation: PreparationModel) -> Splitter:
        return _ChoosingSplitter(self, preparation)

    def copy(self) -> Grouping:
        return copy(self)

    @cached_property
    def problem(self) -> RotationProblem | None:
        """What rotations can measure, or None."""
        return RotationProblem.of(self.request.terms, self.request.system)

    @cached_property
    def rest(self) -> Grouping | None:
        """The Clifford settings of what they leave, if there is any."""
        return self.clifford_for(self.problem.rest) if self.problem and len(self.problem.rest) else None

    @cached_property
    def general_rotation(self) -> SettingCircuits:
        """The circuit of a rotation that has every gate that any of the problem's may have."""
        assert self.problem is not None
        space = self.problem.space
        rotations = spanning_rotations(space, np.eye(space.num_orbitals)[None])[:2]
        return compile_settings(Frames(space, rotations).settings(), self.request.system.encoding)


class _ChoosingSplitter(Splitter):
    """Acts as the Clifford splitter, until the first shots or a classical simulation favour rotations."""

    def __init__(self, grouping: ChoosingGrouping, preparation: PreparationModel):
        self._grouping, self._request = grouping, grouping.request
        self._information = StateInformation(self._request.system, preparation)
        self._clifford = grouping.clifford.splitter()
        self._rotated: RotatedSplitter | None = None
        self._pilots: list[Sequence[Samples]] = []
        # The precision for which it was asked to use a prior, or for a pilot.
        self._precision: float | None = None
        self._simulated: Array | None = None
        # Against corrected Clifford gates, rotations can pay only if they add no gates or leave less bias.
        left = preparation.residuals
        can_gain = preparation.merged_gates or left.counted < 1
        self._is_decided = bool(left.clifford_gates < 1 and preparation.gate_error and not can_gain)
        self._is_unconfirmed = False

    def use_prior(self, precision: float) -> None:
        grouping, self._precision = self._grouping, precision
        self._clifford.use_prior(precision)
        self._simulated = self._information.simulated(lambda: grouping.problem, grouping.latest)
        if self._simulated is not None:
            self._clifford.assume(self._simulated)
            self.source = self._information.source

    def noise_part(self) -> float:
        if self._rotated is not None:
            return self._rotated.adaptive.designer.noise_part(self._rotated.adaptive.design)
        return self._clifford_noise_part

    @cached_property
    def _clifford_noise_part(self) -> float:
        if (
            not self._information.preparation.faults
            or (shots := self._information.simulated_without_noise()) is None
        ):
            return 0.0
        (noiseless := self._grouping.clifford.splitter()).assume(shots)
        clean, noisy = noiseless.expected_shots(1.0), self._clifford.expected_shots(1.0)
        return 1 - clean / noisy if noisy > clean else 0.0

    @property
    def rounds_to_learn(self) -> int:
        return (self._rotated or self._clifford).rounds_to_learn

    def pilot_value(self, precision: float) -> PilotValue | None:
        self._precision = precision
        self._decide_if_confirmed(precision)
        return None if self._rotated else self._clifford.pilot_value(precision)

    def expected_shots(self, precision: float) -> float:
        if precision == self._precision:
            self._decide_if_confirmed(precision)
        return (self._rotated or self._clifford).expected_shots(precision)

    def split_over(self, plans: Sequence[Plan]) -> Split | None:
        return self._clifford.split_over(plans)

    def split(self, precision: float) -> Split:
        if not self._is_decided:
            self._decide(precision)
        if self._rotated is not None:
            split = self._rotated.split(precision)
            if not self._is_unconfirmed or self._wins(split, precision, 1 / _CLEAR_GAIN):
                return split
            self._fall_back()
            self.source = VarianceSource.PILOT
        split = self._clifford.split(precision)
        if self.source in (VarianceSource.GROUND_STATE, VarianceSource.CIRCUIT):
            return replace(split, variances=(1 + _UNSIMULATED * self.noise_part()) * split.variances)
        return split

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        self._information.add(samples)
        self.source = VarianceSource.PILOT if split is None else VarianceSource.ROUND
        if split is None:
            self._pilots.append(samples)
            self._clifford.learn(samples, None)
            return
        if not any(isinstance(block.settings, OrbitalRotations) for block in samples):
            self._is_decided, self._rotated = True, None
            self._clifford.learn(samples, split)
        elif (rotated := self._adopted(samples)) is not None:
            rotated.learn(samples, split)
            adaptive = rotated.adaptive
            prior = adaptive.designer.prior
            self._grouping.memory = _LastDesign(adaptive.design, prior, self._information)
            # A design that the shots have not borne out is judged again, by what they showed.
            self._is_unconfirmed = not adaptive.is_trusted
            if self._is_unconfirmed:
                self._clifford.learn(samples[:1], None)
        else:
            self._clifford.learn(samples, None)
        self._grouping.latest = self._information

    def _adopted(self, samples: Sequence[Samples]) -> RotatedSplitter | None:
        """The splitter of a round's rotations, which may come from a checkpoint; None if they are no use."""
        if not self._has_problem or (frames := frames_of(self._problem.space, samples)) is None:
            return None
        if self._rotated and np.array_equal(self._rotated.adaptive.design.frames.rotations, frames.rotations):
            return self._rotated
        if self._precision is None or (prior := self._prior()) is None:
            return None
        designer = self._designer(prior, self._precision)
        design = designer.weighted(frames, designer.covariances(frames))
        return None if design is None else self._use(AdaptiveDesign(designer, design, prior.is_confirmed))

    @property
    def _has_problem(self) -> bool:
        problem = self._grouping.problem
        if problem is None or problem.is_one_excitation:
            return False
        return not len(problem.rest) or self._grouping.rest is not None

    @property
    def _problem(self) -> RotationProblem:
        assert self._grouping.problem is not None
        return self._grouping.problem

    @cached_property
    def _can_run(self) -> bool:
        preparation = self._information.preparation
        # The damping that mirror circuits measure for Clifford settings would be applied to rotations too.
        if preparation.residuals.clifford_gates < 1 and self._grouping.rest:
            return False
        return preparation.can_run(self._grouping.general_rotation)

    def _is_worth_trying(self, precision: float) -> bool:
        least: float = _LEAST_SHOTS_IN_LOOP if len(self._information.preparation.values) else _LEAST_SHOTS
        if self._grouping.pause or not self._cover_exceeds(least, precision) or not self._has_problem:
            return False
        space = self._problem.space
        least = _SHOTS_PER_SETTING * num_spanning(space)
        least = max(least, _SHOTS_PER_ENTRY * space.size**2) if self._problem.is_sparse else least
        return self._cover_exceeds(least, precision) and self._can_run

    def _cover_exceeds(self, shots: float, precision: float) -> bool:
        """Whether a plain cover would take more: by the pilot or the prior, or else on a random state."""
        if not self._pilots and self._simulated is None:
            return self._request.terms.largest_square / precision**2 > shots
        # Where a low estimate settles it, the cover need not be made.
        forecasts = self._clifford.least_expected_shots, self._clifford.expected_shots
        return any(2 * forecast(precision) > shots for forecast in forecasts)

    def _decide_if_confirmed(self, precision: float) -> None:
        """Decide after a pilot, unless a longer one would tell more."""
        if self._is_decided or not self._pilots or not self._is_worth_trying(precision):
            return
        if self._remembered(precision) or ((prior := self._prior()) and prior.is_confirmed):
            self._decide(precision)

    def _decide(self, precision: float) -> None:
        self._is_decided, grouping = True, self._grouping
        if not self._is_worth_trying(precision):
            grouping.pause = max(grouping.pause - 1, 0)
        elif memory := self._remembered(precision):
            self._use(AdaptiveDesign(self._designer(memory.prior, precision), memory.design, True))
            self.source = VarianceSource.LAST_STATE
        elif (prior := self._prior()) is not None:
            designer = self._designer(prior, precision)
            if (design := designer.best(grouping.memory.design if grouping.memory else None)) is not None:
                rotated = self._use(AdaptiveDesign(designer, design, prior.is_confirmed))
                margin = 1.0 if prior.state.is_coherent else _CLEAR_GAIN
                # Where a forecast has to sketch, Clifford settings take minutes to find, and seldom win.
                is_chosen = designer.is_sketchy or self._is_still_good(design)
                if is_chosen or self._wins(rotated.split(precision), precision, margin):
                    grouping.losses = 0
                    return
            self._fall_back()

    def _remembered(self, precision: float) -> _LastDesign | None:
        """The last design, if it serves as it is."""
        memory = self._grouping.memory
        if memory is None or abs(np.log(memory.design.precision / precision)) > np.log(_NEAR_PRECISION):
            return None
        serves = self._has_same_gates(memory) and self._information.is_like(
            memory.information, memory.prior.state
        )
        return memory if serves else None

    def _has_same_gates(self, memory: _LastDesign) -> bool:
        """Another circuit, even for the same state, may have other gates to merge with, and other noise."""
        before, now = memory.information.preparation, self._information.preparation
        return not now.gate_error or not before.ansatz or not now.ansatz or before.ansatz.is_same(now.ansatz)

    def _is_still_good(self, design: RotationDesign) -> bool:
        if (memory := self._grouping.memory) is None or not self._has_same_gates(memory):
            return False
        before = memory.design
        return design.shots * design.precision**2 < _STILL_GOOD * before.shots * before.precision**2

    def _prior(self) -> StatePrior | None:
        return self._information.prior(self._problem, self._grouping.latest)

    def _designer(self, prior: StatePrior, precision: float) -> Designer:
        encoding, preparation = self._request.system.encoding, self._information.preparation

        def errors(frames: Frames) -> Array:
            lineup = [Matchings.diagonal(encoding.num_modes), frames.settings()]
            return setting_errors(lineup, encoding, preparation)

        return Designer(self._problem, prior, precision, self._grouping.load_shots, errors, preparation)

    def _use(self, adaptive: AdaptiveDesign) -> RotatedSplitter:
        rest = self._grouping.rest.splitter() if self._grouping.rest else None
        if rest is not None and self._simulated is not None:
            rest.assume(self._simulated)
        elif rest is not None and self._precision is not None:
            rest.pilot_value(self._precision)
            for samples in self._pilots:
                rest.learn(samples, None)
        self._is_decided, self._rotated = True, RotatedSplitter(adaptive, rest)
        return self._rotated

    def _fall_back(self) -> None:
        grouping = self._grouping
        self._rotated = grouping.memory = None
        grouping.losses += 1
        grouping.pause = min(2**grouping.losses, _LONGEST_PAUSE)

    def _wins(self, split: Split, precision: float, margin: float) -> bool:
        """Whether a split has less error than Clifford settings would have in the same time."""

        def time(split: Split) -> float:
            shots = float(allocate(split.variances, precision**2).sum())
            return shots + self._grouping.load_shots * len(split.variances)

        preparation, rotated_time = self._information.preparation, margin * time(split)
        terms, encoding = self._request.terms, self._request.system.encoding
        rotated_bias = bias(split, terms, encoding, preparation) if preparation.gate_error else 0.0
        # A search for Clifford settings takes long. At best it halves the shots of a plain cover, and leaves
        # only the bias of the ansatz.
        is_as_clean = rotated_bias <= bias(None, terms, encoding, preparation)
        if is_as_clean and self._cover_exceeds(2 * rotated_time, precision):
            return True
        clifford = self._clifford.split(precision)
        if not preparation.gate_error:
            return rotated_time < time(clifford)
        # The rotations are searched for one observable, and may serve the others a hundred times worse.
        if terms.num_observables > 1 and rotated_time >= time(clifford):
            return False
        if not preparation.residuals.ansatz and rotated_time > _MOST_WORTH * time(clifford):
            return False
        clifford_bias = bias(clifford, terms, encoding, preparation)
        return (
            precision**2 * rotated_time / time(clifford) + rotated_bias**2 < precision**2 + clifford_bias**2
        )
