"""Choosing the settings that are worth loading, with the covariances in hand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array
from ..._base.progress import stage
from ...algebra.encoding import Encoding
from .candidate_settings import (
    CandidateSettings,
    first_candidates,
    further_candidates,
    mutants,
    new_matchings,
)
from .clifford_design import CliffordDesign, CovarianceModel
from .families import Families

# The constants of this file trade shots against planning time: benchmarks.shots and benchmarks.speed show
# both.

# With fewer shots than this for each setting of a plain cover, a search saves little.
_SHOTS_FOR_SEARCH = 100
# The search adds mutants, small changes of the matchings in use, this many times.
_GENERATIONS = 3
# Each time it tries this many for each matching in use.
_MUTANTS_PER_SETTING = 8
# It never tries more than this many at once, which bounds the time on large molecules.
_MOST_MUTANTS = 1500
# A load of L shots is charged as this times L times the logarithm of a setting's shots.
_LOG_CHARGE = 0.1
# The shares of the shots are improved in steps. This many are enough to compare two designs.
_ROUGH_STEPS = 5
# Each generation takes this many, to show which settings are in use.
_STEPS = 8
# The design that will be run gets this many.
_FINAL_STEPS = 16
# Thinning ends when fewer than one setting in this many can be dropped.
_FINEST_CUT = 50
#: A share that has died away cannot come back, so each starts from this part of an even one.
LEAST_START_SHARE = 0.01
# A new setting starts from this part of an even share.
_NEW_SETTING_SHARE = 0.3
# A setting is taken to serve at most this many families for each mode. On the paper's molecules,
# half the variance of a plain cover is what 0.4 to 0.9 would give.
_FAMILIES_PER_MODE = 1.5


@dataclass(frozen=True, eq=False)
class Selection:
    """Settings and their shares of the shots, and the shots that were predicted when they were chosen."""

    candidates: CandidateSettings
    shares: Array
    shots: float


@dataclass(frozen=True, eq=False)
class Selector:
    """Chooses settings for one set of observables. What does not depend on the state is computed once."""

    families: Families
    encoding: Encoding
    gate_error: float
    load_shots: float

    @cached_property
    def first(self) -> CandidateSettings:
        return first_candidates(self.families, self.encoding, self.gate_error)

    @cached_property
    def pool(self) -> CandidateSettings:
        return further_candidates(self.families, self.encoding, self.gate_error, self.first)

    def design(self, candidates: CandidateSettings, model: CovarianceModel) -> CliffordDesign:
        return CliffordDesign(
            self.families, candidates, model, self.gate_error * candidates.gates(self.encoding)
        )

    def rough_variance(self, model: CovarianceModel) -> float:
        """The variance for one shot with the plain cover, which a search may halve."""
        _, solution = self.design(self.first, model).improve(_even(len(self.first)), _ROUGH_STEPS)
        return float(solution.variances.max())

    def least_variance(self, model: CovarianceModel) -> float:
        """A low estimate of the variance for one shot, which needs no settings.

        No split has less than the variance of the observable, which is the sum of its families'. And families
        of about the same size need many settings, since each setting serves only a few.
        """
        families = self.families
        parts = families.coefficients * model.covariances.times(families.coefficients)
        variances = np.maximum(np.add.reduceat(parts, families.offsets[:-1], axis=1), 0)
        spread = np.sqrt(variances).sum(axis=1) ** 2 / (_FAMILIES_PER_MODE * families.num_modes)
        return float(np.maximum(variances.sum(axis=1), spread).max())

    @stage("choosing settings")
    def select(self, model: CovarianceModel, precision: float) -> Selection:
        """The settings that make the shots and the loading together take the least time."""
        searching = self.rough_variance(model) / precision**2 > _SHOTS_FOR_SEARCH * len(self.first)
        design = self.design(self.pool if searching else self.first, model)
        charge = _LOG_CHARGE * self.load_shots * precision**2
        shares, _ = design.improve(_even(len(design.candidates)), _STEPS)
        rng = np.random.default_rng(0)
        for _ in range(_GENERATIONS if searching else 0):
            shares, solution = design.improve(shares, _STEPS, charge / 2)
            idle = int(np.sum(shares * solution.variances.max() / precision**2 < 2))
            design, shares = self._breed(
                *self._without(design, shares, self._weakest(design, shares, idle)), rng
            )
        shares, _ = design.improve(shares, _FINAL_STEPS, charge)
        return self._thin(design, shares, precision)

    def _thin(self, design: CliffordDesign, shares: Array, precision: float) -> Selection:
        """Drop the weakest settings, fewer at a time, for as long as that saves time."""

        def judged(design: CliffordDesign, shares: Array) -> tuple[float, Selection]:
            shares, solution = design.improve(shares, _ROUGH_STEPS)
            shots = solution.variances.max() / precision**2
            time = shots * (shares @ design.costs) + self.load_shots * len(shares)
            return time, Selection(design.candidates, shares, shots)

        time, best = judged(design, shares)
        count = len(shares) // 4 + 1
        while count > len(best.shares) // _FINEST_CUT:
            dropped = self._weakest(design, best.shares, count)
            if not dropped.any():
                break
            smaller, shares = self._without(design, best.shares, dropped)
            trial_time, trial = judged(smaller, shares)
            if trial_time < time:
                design, time, best = smaller, trial_time, trial
                count = min(count, len(shares) // 4 + 1)
            else:
                count //= 2
        return best

    def _weakest(self, design: CliffordDesign, shares: Array, count: int) -> Array:
        """Up to ``count`` settings with the smallest shares, without which every term is still measured."""
        incidence, is_term = design.candidates.incidence, self.families.is_term
        holders = np.bincount(incidence.terms, minlength=len(is_term))
        dropped = np.zeros(len(shares), dtype=bool)
        # The diagonal setting stays, because the model learns from it.
        for setting in np.argsort(shares)[~design.candidates.is_diagonal[np.argsort(shares)]]:
            terms = incidence.terms[incidence.offsets[setting] : incidence.offsets[setting + 1]]
            if count and np.all(holders[terms[is_term[terms]]] > 1):
                dropped[setting] = True
                holders[terms] -= 1
                count -= 1
        return dropped

    def _without(self, design: CliffordDesign, shares: Array, dropped: Array) -> tuple[CliffordDesign, Array]:
        # What only weak settings measure now needs shots.
        shares = shares[~dropped] + LEAST_START_SHARE / len(shares)
        return self.design(design.candidates.select(~dropped), design.model), shares / shares.sum()

    def _breed(
        self, design: CliffordDesign, shares: Array, rng: np.random.Generator
    ) -> tuple[CliffordDesign, Array]:
        """Column generation: add the neighbours of the matchings in use that would be worth the most."""
        candidates = design.candidates
        if not candidates.is_matching.any():
            return design, shares
        odds = np.sqrt(shares[candidates.is_matching])
        count = min(_MUTANTS_PER_SETTING * len(odds), _MOST_MUTANTS)
        parents = candidates.matchings[rng.choice(len(odds), count, p=odds / odds.sum())]
        offspring = new_matchings(mutants(parents, rng), candidates, self.families, self.encoding)
        if not len(offspring):
            return design, shares
        solution, trial = design.solve(shares), self.design(offspring, design.model)
        # A setting in use is worth the variance itself, so one that is worth more improves the design.
        gains = trial.worths(solution.duals)[1].sum(axis=1) / trial.costs * (shares @ design.costs)
        better = gains > max(solution.variances.sum(), np.sort(gains)[-min(len(gains), len(shares))])
        if not better.any():
            return design, shares
        shares = np.concatenate([shares, np.full(better.sum(), _NEW_SETTING_SHARE / len(shares))])
        return self.design(candidates + offspring.select(better), design.model), shares / shares.sum()


def _even(count: int) -> Array:
    return np.full(count, 1 / count)
