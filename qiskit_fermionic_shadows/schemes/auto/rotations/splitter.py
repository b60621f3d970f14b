"""A design of rotations in use: its weights are refitted to the shots of each round.

Clifford settings follow it, for the terms that rotations cannot measure.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array, as_words
from ....data.plan import Samples
from ....data.readings import fragment_moments
from ....data.settings import Matchings, OrbitalRotations
from ....data.split import Split
from ...allocation import allocate
from ...splits import Splitter
from ..refinement import MOST_SHOTS, shrunk_covariance
from .design import Designer, RotationDesign
from .frames import Frames
from .space import Space

# A design's lineup is the diagonal setting, and its rotations.
_DESIGN_BLOCKS = 2
# A design is trusted if a round's variance is at most this many times the predicted one.
_MISMATCH = 1.5
# No more adaptation rounds than this are run, as each means a wait.
_MOST_ROUNDS = 3
# The variance of every reading, times its setting's shots, for outcomes that those shots have missed.
_UNSEEN = 0.25


class AdaptiveDesign:
    """One state's design, round by round. ``is_trusted`` says that its covariances are likely right."""

    def __init__(self, designer: Designer, design: RotationDesign, is_trusted: bool):
        self.designer, self.design, self.is_trusted = designer, design, is_trusted
        self._prior_covariances = design.covariances
        self._bits: list[Array] = []
        self._rounds = self._refined = 0
        self._rounds_wanted = 1 if is_trusted else 2

    def learn(self, samples: Sequence[Samples]) -> None:
        """Take in a round of the design's settings."""
        split = self.design.split()
        inverse_shots = 1 / np.concatenate([block.shots for block in samples])
        measured = inverse_shots @ fragment_moments(samples, split.offsets, split.masks, split.weights)[1]
        predicted = inverse_shots @ split.variances
        mismatch = float(measured.max() / max(predicted.max(), 1e-9 * (inverse_shots @ split.norms).max()))
        latest = [part for block in samples for part in np.split(block.bits, block.offsets[1:-1])]
        earlier = self._bits or [part[:0] for part in latest]
        self._bits = [np.concatenate(both)[-MOST_SHOTS:] for both in zip(earlier, latest, strict=True)]
        self._rounds += 1
        if mismatch > _MISMATCH:
            # Whatever the prediction lacks is taken to be spread evenly over all readings.
            lacking = (measured - predicted) / np.maximum(inverse_shots @ split.norms, np.finfo(float).tiny)
            self._prior_covariances = self._prior_covariances + lacking[measured.argmax()] * np.eye(
                self._prior_covariances.shape[1]
            )
            self.is_trusted = False
        if mismatch > 2 * _MISMATCH:
            self._rounds_wanted = min(self._rounds + 1, _MOST_ROUNDS)

    def split(self) -> Split:
        """The split for the next round."""
        if not self.is_trusted and self._refined < self._rounds:
            self._refine()
        return self.design.split()

    @property
    def rounds_to_learn(self) -> int:
        """How many further rounds would each improve the weights."""
        return max(self._rounds_wanted - self._rounds, 0)

    def _refine(self) -> None:
        """Choose the weights again, for the covariances that were measured."""
        frames = self.design.frames
        covariances = []
        for bits, prior in zip(self._bits, self._prior_covariances, strict=True):
            readings, ridge = _readings(frames.space, bits), _UNSEEN / len(bits)
            prior = prior + ridge * np.eye(len(prior))
            covariances.append(shrunk_covariance(readings - readings.mean(axis=0), prior, ridge))
        same = RotationDesign(frames, self.design.weights, np.array(covariances), self.design.precision)
        self.design = self.designer.weighted(frames, same.covariances, (same.variances, same.norms)) or same
        self._refined = self._rounds


def _readings(space: Space, bits: Array) -> Array:
    masks, parities = space.parities
    odd = np.bitwise_count(as_words(bits)[:, :1] & masks[:, 0]) & 1
    return np.asarray((1.0 - 2 * odd) @ parities, dtype=np.float32)


def frames_of(space: Space, samples: Sequence[Samples]) -> Frames | None:
    """The frames of a round that begins as a design's does, if their rotations are of the space's kind."""
    if len(samples) < 2 or not isinstance(diagonal := samples[0].settings, Matchings):
        return None
    if diagonal.is_diagonal().tolist() != [True] or not isinstance(samples[1].settings, OrbitalRotations):
        return None
    table, modes = samples[1].settings.table, space.modes[0]
    rotations = table[:, modes[:, None], modes] * (space.groups[:, None] == space.groups)
    rotations = rotations.real if space.is_real else rotations
    if not np.array_equal(space.whole(rotations), table):
        return None
    return Frames(space, np.concatenate([np.eye(space.num_orbitals)[None], rotations]))


class RotatedSplitter(Splitter):
    """The ``adaptive`` design, and the splitter of the ``rest`` if there is any."""

    def __init__(self, adaptive: AdaptiveDesign, rest: Splitter | None):
        self.adaptive, self._rest = adaptive, rest

    @property
    def rounds_to_learn(self) -> int:
        return max(self.adaptive.rounds_to_learn, self._rest.rounds_to_learn if self._rest else 0)

    def expected_shots(self, precision: float) -> float:
        rotated = float(allocate(self.adaptive.design.variances, precision**2).sum())
        return max(rotated, self._rest.expected_shots(precision)) if self._rest else rotated

    def split(self, precision: float) -> Split:
        first = self.adaptive.split()
        if self._rest is None:
            return first
        second = self._rest.split(precision)
        return Split(
            [*first.lineup, *second.lineup],
            np.concatenate([first.offsets, first.offsets[-1] + second.offsets[1:]]),
            np.concatenate([first.masks, second.masks]),
            np.concatenate([first.weights, second.weights]),
            np.concatenate([first.variances, second.variances]),
        )

    def learn(self, samples: Sequence[Samples], split: Split | None) -> None:
        """Take in a round that begins with the design's settings."""
        self.adaptive.learn(samples[:_DESIGN_BLOCKS])
        if self._rest is None or split is None or len(samples) == _DESIGN_BLOCKS:
            return
        setting = len(self.adaptive.design.frames)
        entry = split.offsets[setting]
        later = Split(
            split.lineup[_DESIGN_BLOCKS:],
            split.offsets[setting:] - entry,
            split.masks[entry:],
            split.weights[entry:],
            split.variances[setting:],
        )
        self._rest.learn(samples[_DESIGN_BLOCKS:], later)
