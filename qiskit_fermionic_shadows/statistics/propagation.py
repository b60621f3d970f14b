"""The errors and the bias of any function of measured numbers, from its values on resampled numbers.

A resample moves the numbers by every batch's pull on them, each with a sign from one row of a Hadamard
matrix (balanced repeated replication). It is as far from the measured numbers as those are from the true
ones, so it meets a kink or a small denominator as the noise itself would. Each resample is also taken with
the opposite signs. The odd part of the two values gives the variance of a linear function, and the even part
the bias of a quadratic one.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from .._base.arrays import Array
from .._base.limits import checked_count
from .._base.warning_kinds import AccuracyWarning
from .estimate import Estimate
from .systematics import Systematics

#: This many pairs of resamples tell a standard error to 6%.
RESAMPLES = 128
_FEWEST_RESAMPLES = 8
# Twice the noise gives a quadratic function four times the bias. Where the function has a kink, as the
# largest of some equal eigenvalues does, that rule fails by a quarter, and the correction leaves more bias
# than it removes. So the error takes in the correction, times this many times the part by which the rule
# fails. test_a_kink_widens_the_error_by_the_bias_that_is_left checks it.
_LEFT_AT_A_KINK = 6


@dataclass(frozen=True, eq=False)
class Uncertain:
    """Measured real numbers with all that is known of their errors, and what a function is given of them.

    Attributes:
        means: The numbers.
        deviations: Each independent batch's pull on each of them, of shape (numbers, batches).
        allowances: The variance of each that its batches cannot show.
        biases: An error of each whose sign is not known, and that counts towards the standard error.
        systematics: What bias the device's noise may have left in them.
        arranged: Makes a function's argument from such numbers.
    """

    means: Array
    deviations: Array
    allowances: Array
    biases: Array
    systematics: Systematics
    arranged: Callable[[Array], Any]


def propagated(
    function: Callable[..., Any], sources: Sequence[Uncertain], resamples: int = RESAMPLES
) -> Estimate:
    """``function`` of independent measurements, one an argument, less the bias that their noise gives it.

    The function returns a number, an array, or a tuple of those. The same data give the same result.
    """
    wanted = max(checked_count(resamples, "resamples"), _FEWEST_RESAMPLES)
    size = 1 << (min(wanted, max(source.deviations.shape[1] for source in sources)) - 1).bit_length()
    probe, rng = _Probe(function, sources), np.random.default_rng(0)
    pulls = np.concatenate([_folded(source.deviations, size, rng) for source in sources])
    signs, few = hadamard(size).astype(np.float32), max(size // 8, 4)
    with np.errstate(invalid="ignore", over="ignore"):
        odd, even = probe.parts(pulls @ row for row in signs)
        bias = even.mean(axis=0)
        # Slopes at the measured numbers hold the curvature's variance twice, and the function has it once.
        curved = even.var(axis=0)
        variance = np.maximum(np.mean(abs(odd) ** 2, axis=0) - curved, curved)
        misses = even[:few] - probe.parts(2 * (pulls @ row) for row in signs[:few])[1] / 4
        failure = np.linalg.norm(misses, axis=0) / (np.linalg.norm(even[:few], axis=0) + 1e-300)
        left = _LEFT_AT_A_KINK * np.minimum(failure, 1) * abs(bias)
        variance += np.where(np.isfinite(left), left, 2 * abs(bias)) ** 2

        unseen = np.sqrt(np.concatenate([source.allowances for source in sources]))
        reach = float(np.sqrt(np.sum(np.square(pulls), dtype=float) + unseen @ unseen))
        slopes = probe.slopes(_balanced(unseen, few, rng), reach)
        variance += np.mean(abs(slopes) ** 2, axis=0)

        def summed_sizes(bounds: Array) -> Array:
            """Σ |slope| · bound, which is the scale of a sum of Cauchy variables with those scales."""
            shifts = (bounds * rng.standard_cauchy(len(bounds)) for _ in range(2 * few))
            return np.asarray(np.median(abs(probe.slopes(shifts, reach)), axis=0))

        variance += summed_sizes(np.concatenate([source.biases for source in sources])) ** 2
        systematics = Systematics.stacked([source.systematics for source in sources])
        if np.isnan(systematics.bounds).any():
            systematic = np.full(len(variance), np.nan)
        else:
            shifts = probe.slopes(systematics.signed.T, reach).reshape(-1, len(variance)).T
            systematic = Systematics(summed_sizes(systematics.bounds), shifts).errors
    if (failed := ~np.isfinite(variance)).any():
        warnings.warn(
            f"{np.count_nonzero(failed)} of the function's values are not finite on RDMs that lie within the "
            "noise of the measured ones, so their errors are infinite. Take more shots, or make the function "
            "accept RDMs that noise has made slightly unphysical.",
            AccuracyWarning,
            stacklevel=3,
        )
    value, std = probe.centre - np.where(failed, 0, bias), np.sqrt(np.where(failed, np.inf, variance))
    return Estimate(*map(probe.shaped, (value, std, systematic)))


def covering(estimate: Estimate, corrected: Estimate) -> Estimate:
    """The estimate, with standard errors that also cover a correction which was measured but not applied.

    Given the data, the truth lies about ``corrected``. So the mean square error of the estimate is its
    squared distance from that, plus that one's variance. Both have a function's result as their value.
    """

    def widened(value: Any, std: Any, other: Any, other_std: Any) -> Any:
        wider = np.maximum(std, np.hypot(np.abs(np.subtract(value, other)), other_std))
        return wider if np.ndim(wider) else float(wider)

    if isinstance(estimate.value, tuple):
        return estimate._replace(std=tuple(map(widened, *estimate, *corrected)))
    return estimate._replace(std=widened(*estimate, *corrected))


def _folded(deviations: Array, size: int, rng: np.random.Generator) -> Array:
    """The pulls of ``size`` groups of batches. Random signs make the groups independent of each other."""
    batches = deviations.shape[1]
    groups, owners = np.zeros((batches, size), np.float32), rng.permutation(max(batches, size)) % size
    groups[np.arange(batches), owners[:batches]] = rng.choice((-1, 1), batches)
    return np.asarray(deviations @ groups)


def _balanced(sizes: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Shifts of ± ``sizes``, whose signs are exactly uncorrelated if at most ``count`` sizes are not zero."""
    columns, moved = np.zeros(len(sizes), dtype=int), np.flatnonzero(sizes)
    columns[moved] = rng.permutation(len(moved)) % count
    signed = sizes * rng.choice((-1, 1), len(sizes))
    return (signed * row[columns] for row in hadamard(count))


class _Probe:
    """A function of some measurements, as one flat array that depends on a shift of all their numbers."""

    def __init__(self, function: Callable[..., Any], sources: Sequence[Uncertain]):
        self._function, self._sources = function, sources
        self._means = np.concatenate([source.means for source in sources])
        result = self._result(self._means)
        self._is_tuple, self._shapes = (
            isinstance(result, tuple),
            [array.shape for array in result_arrays(result)],
        )
        self._is_real = [not np.iscomplexobj(array) for array in result_arrays(result)]
        self.centre = self._flat(result)

    def parts(self, shifts: Iterable[Array]) -> tuple[Array, Array]:
        """The odd and the even part of the function's change, with a row for each shift."""
        changes = np.array([[self._change(shift), self._change(-shift)] for shift in shifts])
        return (changes[:, 0] - changes[:, 1]) / 2, (changes[:, 0] + changes[:, 1]) / 2

    def slopes(self, shifts: Iterable[Array], reach: float) -> Array:
        """The change to first order for each shift, from a step of the length ``reach`` along it."""
        rows = []
        for shift in shifts:
            step = reach / length if (length := np.linalg.norm(shift)) and reach else 1
            rows.append(self.parts([step * shift])[0][0] / step)
        return np.array(rows)

    def shaped(self, flat: Array) -> Any:
        """Numbers laid out as the function's result is."""
        pieces = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1])
        arrays = [
            (piece.real if is_real else piece).reshape(shape)
            for piece, shape, is_real in zip(pieces, self._shapes, self._is_real, strict=True)
        ]
        results = tuple(array if array.ndim else array.item() for array in arrays)
        return results if self._is_tuple else results[0]

    def _change(self, shift: Array) -> Array:
        if not shift.any():
            return np.zeros_like(self.centre)
        flat = self._flat(self._result(self._means + shift))
        if np.iscomplexobj(flat) and not np.iscomplexobj(self.centre):
            flat = np.where(flat.imag == 0, flat.real, np.nan)
        return np.asarray(flat - self.centre)

    def _result(self, means: Array) -> Any:
        parts = np.split(means, np.cumsum([len(source.means) for source in self._sources])[:-1])
        return self._function(
            *(source.arranged(part) for source, part in zip(self._sources, parts, strict=True))
        )

    def _flat(self, result: Any) -> Array:
        arrays = result_arrays(result)
        if (shapes := [array.shape for array in arrays]) != self._shapes:
            raise ValueError(
                f"The function's result has the shapes {self._shapes} on the measured RDMs and {shapes} on "
                "resampled ones. Make it return the same shapes each time."
            )
        return np.concatenate([array.ravel().astype(np.result_type(array, float)) for array in arrays])


def result_arrays(result: Any) -> list[Array]:
    """What a propagated function has returned, checked."""
    try:
        arrays = [np.asarray(array) for array in (result if isinstance(result, tuple) else (result,))]
    except ValueError:
        arrays = []
    if not sum(array.size for array in arrays) or any(array.dtype.kind not in "biufc" for array in arrays):
        raise TypeError(
            f"The function must return a number, an array of numbers or a tuple of those, not {result!r:.80}."
        )
    return arrays
