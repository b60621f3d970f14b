"""Splits over Clifford settings, for covariances from a pilot, from each round, and from the last state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array, unique_rows, unpack
from ...data.plan import Plan, Samples
from ...data.readings import fragment_moments, occupations_of
from ...data.settings import Matchings, OrbitalRotations, are_same_settings
from ...data.split import Split
from ..preparation import FLIP_VARIANCE
from ..splits import Grouping, PilotValue, Splitter, VarianceSource
from .candidate_settings import CandidateSettings
from .clifford_design import CliffordDesign, CovarianceModel
from .refinement import MOST_SHOTS, refined_covariances
from .selection import LEAST_START_SHARE, Selection, Selector

# Near a determinant, a model from n shots wastes the part scale² / n of the later ones.
_PILOT_SCALE = 10
# Far from one, the model matters less.
_SPREAD_PILOT_SCALE = 2
# This many measured shots say more than simulated ones, and are kept of every state for the next.
_ENOUGH_SHOTS = 200
# The model is trusted if one determinant has this much of the weight.
_DOMINANT = 0.7
# It must also have predicted the variances of the last round within this factor.
_MISMATCH = 1.4
# The shares were good for the last model, so a few steps adapt them to the next.
_STEPS = 6
# With no pilot, the diagonal setting gets at least this part of the shots, for the next state to learn from.
_ONE_ROUND_DIAGONAL = 0.05
# A forecast that refuses a request must not be too high, so it hardly allows for outcomes that were not seen.
_UNSEEN_IN_FORECAST = 1e-3
# More shots of the diagonal setting than this improve no model, and only take time.
_MOST_OCCUPATIONS = 2**19


@dataclass(frozen=True, eq=False)
class _LastSelection:
    """The last state's shots of the diagonal setting, and the settings chosen for it."""

    occupations: Array
    selection: Selection


@dataclass(eq=False)
class CliffordGrouping(Grouping):
    """Keeps one state's shots and settings, for an optimiser's next step."""

    selector: Selector
    memory: _LastSelection | None = None

    def splitter(self) -> Splitter:
        return _CliffordSplitter(self)


class _CliffordSplitter(Splitter):
    def __init__(self, grouping: CliffordGrouping):
        self._grouping = grouping
        self._selector = grouping.selector
        self._families = grouping.selector.families
        self._memory = grouping.memory
        self._occupations = np.zeros((0, (self._families.num_modes + 7) // 8), dtype=np.uint8)
        self._piloted = self._has_prior = self._is_assumed = False
        # The shots that forecasts rest on, and their variances once they have been needed.
        self._forecast_from = self._occupations
        self._rough_variance: float | None = 0.0
        self._least_variance: float | None = None
        self._selection: Selection | None = None
        self._bits: list[Array] = []
        self._mismatch = 1.0
        self._rounds = 0
        self._precision = np.inf

    def use_prior(self, precision: float) -> None:
        self._has_prior, self._precision = True, precision

    def assume(self, occupations: Array) -> None:
        self._occupations, self._has_prior, self._is_assumed = occupations, True, True
        self._renew_forecasts()

    @property
    def rounds_to_learn(self) -> int:
        return max(1 + (not self._is_trusted) - self._rounds, 0)

    @property
    def _is_trusted(self) -> bool:
        return self._dominance() > _DOMINANT and 1 / _MISMATCH < self._mismatch < _MISMATCH

    def pilot_value(self, precision: float) -> PilotValue | None:
        families, is_first = self._families, not self._piloted
        self._piloted, self._precision = True, precision
        # Where each product is alone in its family, and none is diagonal, the model has nothing to learn.
        if np.diff(families.offsets).max() == 1 and not families.is_diagonal.any():
            return None
        # The first pilot also has to tell whether the last state's model still holds.
        remembered = self._memory.selection.shots if self._memory else 0.0
        is_spread = self._dominance() < _DOMINANT / 2
        # Even an eigenstate needs a pilot that grows as 1 / precision, to bring the ridge down.
        ridge = 0.5 * np.linalg.norm(families.coefficients[:, families.is_diagonal], axis=1).max() / precision
        return PilotValue(
            lineup=[Matchings.diagonal(families.num_modes)],
            fractions=np.ones(1),
            seen=len(self._occupations),
            shots=remembered if is_first else self.expected_shots(precision),
            scale=_SPREAD_PILOT_SCALE if is_spread else _PILOT_SCALE,
            floor=0.0 if is_spread else ridge,
        )

    def expected_shots(self, precision: float) -> float:
        if self._rough_variance is None:
            self._rough_variance = self._selector.rough_variance(self._forecast_model())
        # A search for better settings can halve what the plain cover needs.
        return 0.5 * self._rough_variance / precision**2

    def least_expected_shots(self, precision: float) -> float:
        if self._rough_variance is not None:
            return self.expected_shots(precision)
        if self._least_variance is None:
            self._least_variance = self._selector.least_variance(self._forecast_model())
        return self._least_variance / precision**2

    def _renew_forecasts(self) -> None:
        self._forecast_from, self._rough_variance, self._least_variance = self._occupations, None, None

    def _forecast_model(self) -> CovarianceModel:
        return self._model_of(self._forecast_from, _UNSEEN_IN_FORECAST)

    def split(self, precision: float) -> Split:
        if not self._piloted and not self._has_prior and self._memory is not None:
            self._occupations = self._memory.occupations
        selection, design = self._selected(self._model(), precision)
        if self._bits and not self._is_trusted:
            design.refine(refined_covariances(design, self._bits))
        shares, solution = design.improve(
            selection.shares + LEAST_START_SHARE / len(selection.shares), _STEPS
        )
        self._selection = replace(selection, shares=shares)
        weights, variances = design.weights(shares, solution)
        if self._is_assumed and design.errors.any():
            # A failed gate counts as one flipped bit.
            norms = np.add.reduceat(weights**2, selection.candidates.incidence.offsets[:-1], axis=1).T
            variances += (
                np.minimum(FLIP_VARIANCE / self._families.num_modes * design.errors, 1)[:, None] * norms
            )
        if not self._piloted:
            # With no pilot, the next state learns only from this round's shots of the diagonal setting.
            diagonal = selection.candidates.is_diagonal
            variances[diagonal] = np.maximum(
                variances[diagonal], (_ONE_ROUND_DIAGONAL * np.sqrt(variances).sum(axis=0)) ** 2
            )
        incidence = selection.candidates.incidence
        return Split(
            selection.candidates.lineup,
            incidence.offsets,
            incidence.masks,
            np.ascontiguousarray((weights * incidence.signs).T),
            variances,
        )

    def _model(self) -> CovarianceModel:
        return self._model_of(self._occupations, 1.0)

    def _model_of(self, occupations: Array, unseen: float) -> CovarianceModel:
        """An outcome that a pilot of N shots missed may well have a probability near 1 / N."""
        ridge = max(unseen / len(occupations), 1e-9) if len(occupations) else 0.0
        return CovarianceModel(self._families.covariances(occupations), ridge)

    def _dominance(self) -> float:
        """The weight of the commonest determinant."""
        counts = np.bincount(unique_rows(self._occupations[-MOST_SHOTS:])[1], minlength=1)
        return float(counts.max() / max(counts.sum(), 1))

    def _selected(self, model: CovarianceModel, precision: float) -> tuple[Selection, CliffordDesign]:
        """This state's settings: those of the last state, for as long as they need about as many shots."""
        if self._selection is None and self._memory is not None:
            selection = self._memory.selection
            design = self._selector.design(selection.candidates, model)
            if 0.5 < design.solve(selection.shares).variances.max() / precision**2 / selection.shots < 2:
                return selection, design
        selection = self._selection or self._selector.select(model, precision)
        return selection, self._selector.design(selection.candidates, model)

    def split_over(self, plans: Sequence[Plan]) -> Split:
        candidates = CandidateSettings.of(
            [plan.settings for plan in plans], self._families, self._selector.encoding
        )
        design, shots = (
            self._selector.design(candidates, self._model()),
            np.concatenate([p.shots for p in plans]),
        )
        weights, variances = design.weights(shares := shots / shots.sum(), design.solve(shares))
        incidence = candidates.incidence
        weights = np.ascontiguousarray((weights * incidence.signs).T)
        return Split(candidates.lineup, incidence.offsets, incidence.masks, weights, variances)

    def _adopts(self, split: Split, samples: Sequence[Samples]) -> bool:
        """Whether the settings of a split are now the selection. They may come from a checkpoint."""
        if self._selection is not None and self._selection.candidates.lineup is split.lineup:
            return True
        if any(isinstance(settings, OrbitalRotations) for settings in split.lineup):
            return False
        candidates = CandidateSettings.of(split.lineup, self._families, self._selector.encoding)
        shots, is_term = np.concatenate([block.shots for block in samples]), self._families.is_term
        if len(candidates) < len(shots) or not candidates.incidence.hits(shots, len(is_term))[is_term].all():
            return False
        if self._selection is None or not are_same_settings(self._selection.candidates.lineup, split.lineup):
            self._bits = []
        needed = float((shots.sum() / shots @ split.variances).max()) / self._precision**2
        self._selection = Selection(candidates, shots / shots.sum(), max(needed, 1.0))
        return True

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        fresh = occupations_of(samples)
        if self._is_assumed and len(fresh) >= _ENOUGH_SHOTS:
            self._occupations, self._is_assumed = fresh[:0], False
        if self._memory is not None and self._piloted and not len(self._occupations) and split is None:
            if are_alike(self._memory.occupations, fresh, self._families.num_modes):
                self._occupations = self._memory.occupations
            else:
                self._memory = None
        self._occupations = np.concatenate([self._occupations, fresh])[-_MOST_OCCUPATIONS:]
        if split is None or not self._adopts(split, samples):
            self._renew_forecasts()
            self.source = VarianceSource.PILOT
            return
        assert self._selection is not None
        self._rounds, self.source = self._rounds + 1, VarianceSource.ROUND
        latest = [
            part[-MOST_SHOTS:] for block in samples for part in np.split(block.bits, block.offsets[1:-1])
        ]
        self._bits = (
            [np.concatenate(both) for both in zip(self._bits, latest, strict=True)] if self._bits else latest
        )
        inverse_shots = 1 / np.concatenate([block.shots for block in samples])
        measured = inverse_shots @ fragment_moments(samples, split.offsets, split.masks, split.weights)[1]
        self._mismatch = float(measured.max() / (inverse_shots @ split.variances).max())
        # Older shots are forgotten, so that the model follows an optimiser as it moves.
        kept = _ENOUGH_SHOTS + int(3 * _PILOT_SCALE * np.sqrt(self._selection.shots))
        self._grouping.memory = _LastSelection(self._occupations[-kept:], self._selection)


def are_alike(old: Array, new: Array, num_modes: int) -> bool:
    """Whether two sets of shots agree on each mode's occupation, and on the odds of the commonest outcome."""
    if not len(old):
        return False
    both = np.concatenate([old, new])
    inverse = unique_rows(both)[1]
    events = np.column_stack([unpack(both, num_modes), inverse == np.argmax(np.bincount(inverse))])
    pooled = events.mean(axis=0)
    gap = np.abs(events[: len(old)].mean(axis=0) - events[len(old) :].mean(axis=0))
    spread = 1 / len(old) + 1 / len(new)
    return bool(np.all(gap < 4 * np.sqrt(pooled * (1 - pooled) * spread) + 2 * spread))
