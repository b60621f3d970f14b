"""Learning a state's covariances from a pilot, from each round, and from the state before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array, unique_rows, unpack
from ...data.plan import Plan, Samples
from ...data.readings import fragment_moments, occupations_of
from ...data.settings import Matchings, OrbitalRotations, are_same_settings
from ...data.split import Split
from ..allocation import LEAST_SHOTS
from ..splits import Grounds, Grouping, Splitter
from .candidates import Candidates
from .design import Design, Model
from .refinement import MOST_SHOTS, refined_covariances
from .selection import REVIVAL, Selection, Selector

# The constants of this file trade shots against rounds, and enter no error bar. benchmarks.shots shows their
# cost. The first pilot only has to size the second, and takes at most a part of what a blind plan would.
_FIRST_PILOT, _MOST_OF_BLIND = 200, 0.25
# Near a determinant, the model's noise costs about this squared over the pilot's shots, as a part of all
# shots. So the best pilot is this times the root of all shots. Far from one, a fifth of that does.
_PILOT_SCALE, _SPREAD_PILOT_SCALE = 10, 2
# A pilot takes at most this part of all shots. It grows by a factor between these two: less is not worth a
# round, and more would rest on too few shots.
_MOST_PILOT_SHARE = 0.1
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 200
# The model is trusted if one determinant has this much of the weight, and it predicts variances this well.
_DOMINANT = 0.7
_MISMATCH = 1.4
# The share of the round before the last. Without trust a small one comes first, of this many shots a setting.
_REHEARSAL = 0.3
_PROBE_SHOTS, _PROBE_SHARES = 300, (0.003, 0.05)
# The shares were good for the last model, so a few steps adapt them to the next.
_STEPS = 6
# With no second round to make up for a poor model, it is taken to be this much too low.
_ONE_ROUND_MARGIN = 1.5
# The diagonal setting then gets at least this part of the shots, for the next state to learn from.
_ONE_ROUND_DIAGONAL = 0.05
# A forecast that refuses a request must not be too high, so it hardly allows for outcomes that were not seen.
_UNSEEN_IN_FORECAST = 1e-3
# The margin on a variance that rests on R rare outcomes is floor + slope / √(R + 1), between 1 and 2:
# test_rare_outcomes_neither_bias_the_value_nor_break_the_promise bounds the bias that it leaves.
_MARGIN_FLOOR, _MARGIN_SLOPE = 0.7, 3
# More shots of the diagonal setting than this improve no model, and only take time.
_MOST_OCCUPATIONS = 2**19


@dataclass(frozen=True, eq=False)
class _Memory:
    """The last state's shots of the diagonal setting, and the settings chosen for it."""

    occupations: Array
    selection: Selection


@dataclass(eq=False)
class AutoGrouping(Grouping):
    """Keeps what one state taught, for an optimiser's next step."""

    selector: Selector
    memory: _Memory | None = None

    def splitter(self) -> Splitter:
        return _AutoSplitter(self)


class _AutoSplitter(Splitter):
    def __init__(self, grouping: AutoGrouping):
        self._grouping = grouping
        self._selector = grouping.selector
        self._families = grouping.selector.families
        self._memory = grouping.memory
        self._occupations = np.zeros((0, (self._families.num_modes + 7) // 8), dtype=np.uint8)
        self._piloted = self._has_looked = self._is_imagined = False
        # The shots that forecasts rest on, and their variances once they have been needed.
        self._forecast_from = self._occupations
        self._rough_variance: float | None = 0.0
        self._least_variance: float | None = None
        self._selection: Selection | None = None
        self._bits: list[Array] = []
        self._mismatch = self._last_margin = 1.0
        self._rounds = 0
        self._precision = np.inf

    def look(self, precision: float) -> None:
        self._has_looked, self._precision = True, precision

    def imagine(self, occupations: Array) -> None:
        self._occupations, self._has_looked, self._is_imagined = occupations, True, True
        self._renew_forecasts()

    def pilot(self, precision: float) -> list[Plan]:
        shots = self._further_pilot(precision) if self._piloted else self._first_pilot(precision)
        self._piloted, self._precision = True, precision
        return [Plan(Matchings.diagonal(self._families.num_modes), np.array([shots]))] if shots else []

    def _first_pilot(self, precision: float) -> int:
        """Enough to size the real pilot, or to tell whether the last state's model still holds."""
        families = self._families
        blind = np.sum(families.coefficients**2, axis=1).max() / precision**2
        remembered = 0 if self._memory is None else np.sqrt(self._memory.selection.shots)
        shots = int(min(max(_FIRST_PILOT, remembered), blind * _MOST_OF_BLIND))
        # Where each product is alone in its family, and none is diagonal, the model has nothing to learn.
        pointless = np.diff(families.offsets).max() == 1 and not families.is_diagonal.any()
        return 0 if pointless or shots < LEAST_SHOTS else shots

    def _further_pilot(self, precision: float) -> int:
        seen, shots = len(self._occupations), self.forecast(precision)
        if self._dominance() < _DOMINANT / 2:
            wanted = _SPREAD_PILOT_SCALE * np.sqrt(shots)
        else:
            # Even an eigenstate needs a pilot that grows as 1 / precision, to bring the ridge down.
            diagonal = self._families.coefficients[:, self._families.is_diagonal]
            wanted = min(_PILOT_SCALE * np.sqrt(shots), shots * _MOST_PILOT_SHARE)
            wanted += 0.5 * np.linalg.norm(diagonal, axis=1).max() / precision
        wanted = min(wanted, _MOST_GROWTH * seen, _MOST_OCCUPATIONS)
        return int(wanted) - seen if wanted > _LEAST_GROWTH * seen else 0

    def forecast(self, precision: float) -> float:
        if self._rough_variance is None:
            self._rough_variance = self._selector.rough_variance(self._forecast_model())
        # A search for better settings can halve what the plain cover needs.
        return 0.5 * self._rough_variance / precision**2

    def least_forecast(self, precision: float) -> float:
        if self._rough_variance is not None:
            return self.forecast(precision)
        if self._least_variance is None:
            self._least_variance = self._selector.least_variance(self._forecast_model())
        return self._least_variance / precision**2

    def _renew_forecasts(self) -> None:
        self._forecast_from, self._rough_variance, self._least_variance = self._occupations, None, None

    def _forecast_model(self) -> Model:
        return self._model_of(self._forecast_from, _UNSEEN_IN_FORECAST)

    def split(self, precision: float) -> Split:
        if not self._piloted and not self._has_looked and self._memory is not None:
            self._occupations = self._memory.occupations
        selection, design = self._selected(self._model(), precision)
        trusted = self._dominance() > _DOMINANT and 1 / _MISMATCH < self._mismatch < _MISMATCH
        if self._bits and not trusted and not self._is_only_cautious():
            design.refine(refined_covariances(design, self._bits))
        shares, solution = design.improve(selection.shares + REVIVAL / len(selection.shares), _STEPS)
        self._selection = replace(selection, shares=shares)
        weights, variances = design.weights(shares, solution)
        if self._is_imagined and design.errors.any():
            # A failed gate flips about one bit in n, which changes the sign of two parities in n.
            norms = np.add.reduceat(weights**2, selection.candidates.incidence.offsets[:-1], axis=1).T
            variances += np.minimum(8 / self._families.num_modes * design.errors, 1)[:, None] * norms
        if not self._piloted:
            variances *= 1 if self._has_looked else _ONE_ROUND_MARGIN
            # With no pilot, the next state learns only from this round's shots of the diagonal setting.
            diagonal = selection.candidates.is_diagonal
            variances[diagonal] = np.maximum(
                variances[diagonal], (_ONE_ROUND_DIAGONAL * np.sqrt(variances).sum(axis=0)) ** 2
            )
        elif trusted:
            variances *= np.sqrt(self._mismatch)
        self._last_margin = 1.0
        if self._piloted and self._dominance() > _DOMINANT:
            self._last_margin = _margin(len(self._occupations) * (1 - self._dominance()))
            variances *= self._last_margin
        probe = np.clip(_PROBE_SHOTS * len(shares) / selection.shots, *_PROBE_SHARES)
        shares_of_rounds = [_REHEARSAL] if trusted else [probe, _REHEARSAL]
        incidence = selection.candidates.incidence
        return Split(
            selection.candidates.lineup,
            incidence.offsets,
            incidence.masks,
            np.ascontiguousarray((weights * incidence.signs).T),
            variances,
            shares_of_rounds[self._rounds] if self._rounds < len(shares_of_rounds) else 1.0,
        )

    def _is_only_cautious(self) -> bool:
        """Whether the model was right but for its margin. Measured covariances then only cost time."""
        is_right = 1 / _MISMATCH < self._mismatch * self._last_margin < _MISMATCH
        return is_right and self._last_margin > 1

    def _model(self) -> Model:
        return self._model_of(self._occupations, 1.0)

    def _model_of(self, occupations: Array, unseen: float) -> Model:
        """An outcome that a pilot of N shots missed may well have a probability near 1 / N."""
        ridge = max(unseen / len(occupations), 1e-9) if len(occupations) else 0.0
        return Model(self._families.covariances(occupations), ridge)

    def _dominance(self) -> float:
        """The weight of the commonest determinant."""
        counts = np.bincount(unique_rows(self._occupations[-MOST_SHOTS:])[1], minlength=1)
        return float(counts.max() / max(counts.sum(), 1))

    def _selected(self, model: Model, precision: float) -> tuple[Selection, Design]:
        """This state's settings: those of the last state, for as long as they need about as many shots."""
        if self._selection is None and self._memory is not None:
            selection = self._memory.selection
            design = self._selector.design(selection.candidates, model)
            if 0.5 < design.solve(selection.shares).variances.max() / precision**2 / selection.shots < 2:
                return selection, design
        selection = self._selection or self._selector.select(model, precision)
        return selection, self._selector.design(selection.candidates, model)

    def split_over(self, plans: Sequence[Plan]) -> Split:
        candidates = Candidates.of([plan.settings for plan in plans], self._families, self._selector.encoding)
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
        candidates = Candidates.of(split.lineup, self._families, self._selector.encoding)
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
        if self._is_imagined and len(fresh) >= _FIRST_PILOT:
            self._occupations, self._is_imagined = fresh[:0], False
        if self._memory is not None and self._piloted and not len(self._occupations) and split is None:
            if are_alike(self._memory.occupations, fresh, self._families.num_modes):
                self._occupations = self._memory.occupations
            else:
                self._memory = None
        self._occupations = np.concatenate([self._occupations, fresh])[-_MOST_OCCUPATIONS:]
        if split is None or not self._adopts(split, samples):
            self._renew_forecasts()
            self.grounds = Grounds.PILOT
            return
        assert self._selection is not None
        self._rounds, self.grounds = self._rounds + 1, Grounds.ROUND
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
        kept = _FIRST_PILOT + int(3 * _PILOT_SCALE * np.sqrt(self._selection.shots))
        self._grouping.memory = _Memory(self._occupations[-kept:], self._selection)


def _margin(rare_outcomes: float) -> float:
    """A variance that rests on few rare outcomes is taken to be higher, up to twice.

    A precision that is then missed makes the noisier rounds count for less, which favours samples with fewer
    rare outcomes. The margin keeps that bias small.
    """
    return float(np.clip(_MARGIN_FLOOR + _MARGIN_SLOPE / np.sqrt(rare_outcomes + 1), 1, 2))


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
