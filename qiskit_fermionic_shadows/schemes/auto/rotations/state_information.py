"""All that is known of one state: its circuit, its shots of the diagonal setting, and the state before it.

Its prior comes from the first of these that there is: its shots, a classical simulation of its circuit, the
shots of the state before it, and the lowest state of the main observable.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...._base.arrays import Array, as_words, pack
from ....algebra.system import System
from ....circuits.ansatz import Ansatz
from ....classical.proofs import conserved_numbers
from ....data.plan import Samples
from ....data.readings import occupations_of
from ...preparation import GATE_FLIPS, GATE_SCRAMBLES, SCRAMBLED_MODES, PreparationModel
from ...splits import VarianceSource
from ..clifford_splitter import are_alike
from .ci_state import CIState
from .circuit_state import circuit_state, listed_state
from .prior import MOST_DETERMINANTS, StatePrior, ground_state_of, prior_from_shots
from .problem import RotationProblem

# Two simulated states with this fidelity are so alike that one design serves both.
_SAME_STATE = 1 - 1e-4
# A prior is dropped if its fidelity with the amplitudes that a circuit lists is not above this.
_NOT_REFUTED = 0.9
# An ansatz is seldom the ground state, so a ground state that no shot has checked gets this much dephasing.
# That allows for an ansatz with half the correlation amplitudes, as
# test_one_round_allows_for_an_ansatz_that_falls_short_of_the_guess checks.
_UNCHECKED_DEPHASING = 0.1
# Where the circuit lists its amplitudes, they check the prior. It then gets this many times its infidelity,
# which is about 0.007 for such an ansatz.
_DEPHASING_PER_MISMATCH = 15
# Only this many of the latest shots are kept. They are some fifty for each determinant that a prior can hold.
_MOST_PRIOR_SHOTS = 2**15
# A prior stands in for a pilot of this many shots, which resolve probabilities down to about 1e-4.
_SIMULATED_SHOTS = 2**14
# The particle numbers that a circuit's gates prove, for as long as its states are being planned.
_PROVED: WeakKeyDictionary[Ansatz, tuple[int, ...] | None] = WeakKeyDictionary()


class StateInformation:
    """Gathers one state's shots of the diagonal setting, as ``occupations``, and makes a prior of them."""

    def __init__(self, system: System, preparation: PreparationModel):
        self._system, self._preparation = system, preparation
        self.occupations = np.zeros((0, (system.num_modes + 7) // 8), dtype=np.uint8)
        self._priors: list[StatePrior | None] = []
        #: What the prior rests on, as long as there are no shots.
        self.source = VarianceSource.RANDOM_STATE
        self._simulated: CIState | None = None

    def add(self, samples: Sequence[Samples]) -> None:
        self.occupations = np.concatenate([self.occupations, occupations_of(samples)])[-_MOST_PRIOR_SHOTS:]
        self._priors.clear()

    @property
    def preparation(self) -> PreparationModel:
        """As given, but without noise that was only assumed, once the shots all have one particle number."""
        given = self._preparation
        if given.is_noise_assumed and len(np.unique(np.bitwise_count(self.occupations).sum(axis=1))) == 1:
            return replace(given, gate_error=0.0, faults=0.0, misread=0.0)
        return given

    @cached_property
    def prepared(self) -> CIState | None:
        """The state that a classical simulation of the circuit finds."""
        ansatz = self._preparation.ansatz
        return circuit_state(ansatz, self._preparation.values, self._system.encoding) if ansatz else None

    def prior(self, problem: RotationProblem, earlier: StateInformation | None) -> StatePrior | None:
        """None if nothing is known. ``earlier`` is of the last state, and serves where this has no shots."""
        if not self._priors:
            self._priors.append(self._prior(problem, earlier))
        return self._priors[0]

    def _prior(self, problem: RotationProblem, earlier: StateInformation | None) -> StatePrior | None:
        if len(self.occupations):
            return prior_from_shots(problem, self.prepared, as_words(self.occupations)[:, 0])
        faults = self._preparation.faults
        if self.prepared is not None:
            return StatePrior(self.prepared.largest(MOST_DETERMINANTS), faults, True)
        if earlier is not None and len(earlier.occupations):
            prior = prior_from_shots(problem, None, as_words(earlier.occupations)[:, 0])
            if self._allows(prior.state):
                self.source = VarianceSource.LAST_STATE
                return prior
        likely = None if self._listed is None else int(self._listed.largest(1).determinants[0])
        system, ansatz = self._system, self._preparation.ansatz
        if system.num_particles is None and ansatz and likely is None:
            # A circuit that spreads its state over many particle numbers is nowhere near a lowest state.
            if ansatz not in _PROVED:
                bound = ansatz.circuit.assign_parameters(self._preparation.values.tolist())
                _PROVED[ansatz] = conserved_numbers(replace(ansatz, circuit=bound), system.encoding, True)
            if _PROVED[ansatz] is None:
                return None
            system = replace(system, num_particles=_PROVED[ansatz])
        if not self._allows(state := ground_state_of(problem, system, likely)):
            return None
        self.source = VarianceSource.GROUND_STATE
        mismatch = 1.0 if self._listed is None else max(1 - state.fidelity(self._listed), 0.0)
        return StatePrior(state, faults, True, min(_UNCHECKED_DEPHASING, _DEPHASING_PER_MISMATCH * mismatch))

    def simulated(
        self, problem: Callable[[], RotationProblem | None], earlier: StateInformation | None
    ) -> Array | None:
        """Shots that the diagonal setting is likely to give, or None. The ``problem`` may be slow to make."""
        if (state := self.prepared) is not None:
            self.source = VarianceSource.CIRCUIT
        elif (known := problem()) is not None:
            if (prior := self.prior(known, earlier)) is None:
                return None
            state = prior.state
        elif earlier is not None and len(earlier.occupations) and self._listed is None:
            self.source = VarianceSource.LAST_STATE
        if earlier is not None and self.source is VarianceSource.LAST_STATE:
            return earlier.occupations
        self._simulated = state
        return _shots_of(state, self._system.num_modes, self._preparation) if state else None

    def simulated_without_noise(self) -> Array | None:
        """The same shots as a perfect device would give them, if they were drawn from a prior."""
        return (
            _shots_of(self._simulated, self._system.num_modes, PreparationModel())
            if self._simulated
            else None
        )

    def is_like(self, earlier: StateInformation, state: CIState) -> bool:
        """Whether nothing shows this state to differ from an earlier one, which was taken to be ``state``."""
        if self.prepared is not None and earlier.prepared is not None:
            if self.prepared.fidelity(earlier.prepared) < _SAME_STATE:
                return False
        elif self.prepared is not earlier.prepared:
            return False
        if len(self.occupations):
            return are_alike(earlier.occupations, self.occupations, self._system.num_modes)
        return self.prepared is not None or self._allows(state)

    @cached_property
    def _listed(self) -> CIState | None:
        ansatz = self._preparation.ansatz
        return listed_state(ansatz, self._system.encoding) if ansatz else None

    def _allows(self, state: CIState) -> bool:
        return self._listed is None or state.fidelity(self._listed) > _NOT_REFUTED


def _shots_of(state: CIState, num_modes: int, preparation: PreparationModel) -> Array:
    """Shots of the diagonal setting on a state, with the faults of its preparation."""
    rng, odds = np.random.default_rng(0), np.cumsum(np.abs(state.amplitudes) ** 2)
    evenly = (np.arange(_SIMULATED_SHOTS) + 0.5) / _SIMULATED_SHOTS * odds[-1]
    shots = rng.permutation(state.determinants[np.searchsorted(odds, evenly)])
    if preparation.faults:
        failed, shape = preparation.faults - preparation.misread, (len(shots), num_modes)
        is_hit = rng.random(len(shots)) < GATE_SCRAMBLES * failed
        lost = pack(is_hit[:, None] & (rng.random(shape) < SCRAMBLED_MODES / num_modes))[:, 0]
        filling = np.bitwise_count(shots).mean() / num_modes
        shots = shots & ~lost | pack(rng.random(shape) < filling)[:, 0] & lost
        flips = preparation.misread + GATE_FLIPS * failed
        shots ^= pack(rng.random(shape) < min(flips / num_modes, 0.5))[:, 0]
    return np.ascontiguousarray(shots.astype("<i8")[:, None].view(np.uint8)[:, : (num_modes + 7) // 8])
