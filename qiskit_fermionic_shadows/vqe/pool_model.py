"""What a circuit's angles and further operators can gain, given the slopes along a pool of operators.

The slopes and the curvatures tell the state's error, as far as it lies in the directions that the pool spans.
In coordinates where the square of a length is an energy, that error is one vector. Each angle, old or new,
can move the state along another vector, so choosing operators and angles is a least-squares fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.stats import norm

from .._base.arrays import Array
from .operator_pool import OperatorPool
from .search import ROUGH_CURVATURE
from .subspace import MOST_STATES, Subspace
from .surrogate import CONFIDENCE

# Tangents are central differences over this angle.
_STEP = 1e-4
# A combination of operators that turns the state by less than this part of their angles is left out.
_LEAST_TURN = 0.1
# No curvature counts as less than this part of the mean. Far from the minimum some are near zero, or below.
_SOFTEST = 0.05
# Without a simulation, curvatures count as this part of typical ones, so that no gain is taken too lightly.
_OF_TYPICAL = 0.5
# A step's angles are damped by this part of the mean curvature, for those that do nearly the same.
_DAMPING = 0.003
# The pool's slopes steer the circuit's angles if it spans this part of what each of them does to the state.
_SPANNED = 0.8
# An operator is taken only if its slope is this many standard errors from zero.
_SIGMAS = 2.5
# One step takes no operator that gains less for each gate than this part of the best. It waits for the next
# slopes, which often show that it is not needed.
_OF_BEST = 0.1
# This part of a step's promised gain may be wrong, and so be left after it.
_MODEL_ERROR = 0.2


@dataclass(frozen=True, eq=False)
class Extension:
    """The operators to add, and a step.

    Attributes:
        added: Their places in the pool.
        move: The change of the circuit's angles, and then the new ones.
        gain: What that promises.
        likely_left: What the pool would still offer afterwards.
        most_left: The bound on that, at the `CONFIDENCE`.
        is_too_dear: Whether an operator was left out because its gates would cost more than it gives.
    """

    added: list[int]
    move: Array
    gain: float
    likely_left: float
    most_left: float
    is_too_dear: bool


@dataclass(frozen=True, eq=False)
class PoolModel:
    """The energy around one state.

    Attributes:
        active: The places in the pool of the operators whose slopes matter.
        to_error: Takes their slopes to the state's error.
        unseen_error: The rest of that error, from the simulation. It lies where only the circuit's angles
            lead, and not the pool. Far from a determinant it keeps a run from stopping too early.
        moves: For each of the circuit's angles and then each active operator, what a unit angle takes away.
        dampings: For each of those, the energy of a unit angle that ``moves`` does not show.
        slopes: The simulated ones, which only size the first shots. None if there is no simulation here.
        steers_angles: Whether the slopes tell the circuit's own angles where to go.
        curves_down: Whether some direction has a clearly negative curvature.
    """

    active: Array
    to_error: Array
    unseen_error: Array
    moves: Array
    dampings: Array
    slopes: Array | None
    steers_angles: bool
    curves_down: bool

    @classmethod
    def of(cls, pool: OperatorPool, chosen: Sequence[int], point: Array, *, may_simulate: bool) -> PoolModel:
        """With the curvatures of this state, or else those of the initial state, or else typical ones."""
        size, count = len(chosen), len(pool.operators)
        values = np.concatenate([point, np.zeros(count)])
        form = pool.problem([*chosen, *range(count)], values).form
        is_active = np.array([slope is not None for slope in pool.slopes])
        if form is not None:
            is_active &= ~form.symmetric(values)[size:]
        active = np.flatnonzero(is_active)
        for is_here in (True, False) if form is not None and may_simulate and len(active) else ():
            assert form is not None
            is_free, at = np.concatenate([np.full(size, is_here), is_active]), values * is_here
            if (subspace := Subspace.of(form, at, is_free, MOST_STATES)) is not None:
                return cls._simulated(subspace, at, is_free, pool.sizes[active], active, size, is_here)
        root = sqrt(_OF_TYPICAL * ROUGH_CURVATURE * pool.whole.norm / 2)
        moves = np.hstack([np.zeros((len(active), size)), root * np.diag(pool.sizes[active])])
        to_error = -np.eye(len(active)) / (2 * root or 1)
        dampings = 1.0 * (np.arange(moves.shape[1]) < size)
        return cls(active, to_error, np.zeros(len(active)), moves, dampings, None, not size, False)

    @classmethod
    def _simulated(
        cls,
        subspace: Subspace,
        values: Array,
        is_free: Array,
        sizes: Array,
        active: Array,
        size: int,
        is_here: bool,
    ) -> PoolModel:
        steps = _STEP * np.eye(len(values))[is_free]
        [state], operator = subspace.states(values[None]).T, subspace.operator
        tangents = (subspace.states(values + steps) - subspace.states(values - steps)) / (2 * _STEP)
        tangents -= np.outer(state, state.conj() @ tangents)
        if not is_here:
            tangents = np.hstack([np.zeros((len(state), size)), tangents])
        of_pool = tangents[:, size:] / sizes
        mixtures = _orthonormalising(of_pool)
        spanned, of_angles = of_pool @ mixtures, tangents[:, :size]
        beyond = of_angles - spanned @ (spanned.conj().T @ of_angles).real
        squares = np.sum(np.abs(tangents) ** 2, axis=0)
        is_spanned = np.sum(np.abs(beyond) ** 2, axis=0) <= (1 - _SPANNED) * squares[:size] + _STEP
        beyond = beyond / np.sqrt(np.maximum(squares[:size], _STEP))
        beyond = beyond @ _orthonormalising(beyond)
        basis, image = np.hstack([spanned, beyond]), operator @ state
        shifted = operator @ basis - (state.conj() @ image).real * basis
        curvatures, axes = np.linalg.eigh(2 * (basis.conj().T @ shifted).real)
        mean = float(np.abs(curvatures).sum()) / max(len(curvatures), 1) or 1.0
        roots = np.sqrt(np.maximum(np.abs(curvatures), _SOFTEST * mean) / 2)
        inside, to_error = (basis.conj().T @ tangents).real, -axes.T / (2 * roots[:, None])
        outside = np.maximum(squares - np.sum(inside**2, axis=0), 0)
        return cls(
            active=active,
            to_error=to_error[:, : spanned.shape[1]] @ mixtures.T,
            unseen_error=to_error[:, spanned.shape[1] :] @ (2 * (image.conj() @ beyond).real),
            moves=roots[:, None] * (axes.T @ inside),
            dampings=mean / 2 * (outside + _DAMPING * np.where(squares > _STEP, squares, 1)),
            slopes=2 * (image.conj() @ of_pool).real if is_here else None,
            steers_angles=not size or (is_here and bool(is_spanned.all())),
            curves_down=is_here and bool(curvatures.min(initial=0) < -_SOFTEST * mean),
        )

    def precision(self, loss: float) -> float:
        """The standard error of each slope at which their noise leaves a step this far above the minimum."""
        return sqrt(loss / np.sum(self.to_error**2))

    def extension(self, slopes: Array, stds: Array, gates: Array, price: float, enough: float) -> Extension:
        """Take operators one by one, by their gain for each gate, until no more than ``enough`` is left.

        Args:
            slopes: Those that were measured along the active operators.
            stds: Their standard errors.
            gates: Those of each operator of the pool.
            price: The error that a gate leaves in the energy.
            enough: What may be left to gain.
        """
        error, noise = self.to_error @ slopes + self.unseen_error, self.to_error * stds
        size, rows = self.moves.shape[1] - len(self.active), len(error)
        columns = np.vstack([self.moves, np.diag(np.sqrt(self.dampings))])
        wanted = np.pad(np.column_stack([error, noise]), ((0, len(self.dampings)), (0, 0)))
        taken, best, is_too_dear = list(range(size)), 0.0, False
        while True:
            spanned = np.linalg.qr(columns[:, taken])[0]
            rest, others = (each - spanned @ (spanned.T @ each) for each in (wanted, columns[:, size:]))
            likely = max(float(rest[:, 0] @ rest[:, 0] - np.sum(rest[:, 1:] ** 2)), 0)
            parts = (others / np.maximum(np.linalg.norm(others, axis=0), 1e-150)).T @ rest
            gains, variances = parts[:, 0] ** 2, np.sum(parts[:, 1:] ** 2, axis=1)
            is_clear = gains > _SIGMAS**2 * variances
            is_clear[[place - size for place in taken if place >= size]] = False
            rates = np.where(is_clear, (gains - variances) / gates[self.active], 0)
            best = max(best, rate := rates.max(initial=0))
            if likely <= enough or rate <= max(price, _OF_BEST * best):
                is_too_dear = likely > enough and 0 < rate <= price
                break
            taken.append(size + int(rates.argmax()))
        move = np.zeros(len(self.dampings))
        move[taken] = np.linalg.lstsq(columns[:, taken], wanted[:, 0])[0]
        gain = float(error @ error - rest[:, 0] @ rest[:, 0])
        # The square of a noisy vector is too long by the noise's, and scatters. The step also follows noise.
        scatter = 4 * np.sum((rest[:, 0] @ rest[:, 1:]) ** 2) + 2 * np.sum(
            (rest[:rows, 1:].T @ rest[:rows, 1:]) ** 2
        )
        followed = spanned.T @ wanted[:, 1:]
        scatter += 2 * np.sum((followed @ followed.T) ** 2)
        likely += float(np.sum(followed**2)) + _MODEL_ERROR * gain
        # What gains most acts first, on the state that it was weighed for.
        new = [place for place in taken if place >= size]
        return Extension(
            added=[int(self.active[place - size]) for place in new],
            move=np.concatenate([move[:size], move[new]]),
            gain=gain,
            likely_left=likely,
            most_left=likely + float(norm.ppf(CONFIDENCE)) * sqrt(scatter),
            is_too_dear=bool(is_too_dear),
        )


def _orthonormalising(tangents: Array) -> Array:
    """The real combinations of some tangents that are an orthonormal basis of all that they clearly span."""
    weights, mixtures = np.linalg.eigh((tangents.conj().T @ tangents).real)
    is_clear = weights > _LEAST_TURN**2
    return np.asarray(mixtures[:, is_clear] / np.sqrt(weights[is_clear]))
