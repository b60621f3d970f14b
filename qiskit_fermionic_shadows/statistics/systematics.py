"""The evidence for a systematic error, in a form that follows the values through every linear step.

Two estimates from the same shots that ought to agree show how far either may be off. Their difference is kept
with its sign, for each value, so that it cancels in a sum of terms wherever the bias itself would.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array

# A check counts only by as much as it passes this many of its standard errors. Noise alone then shows in one
# systematic error of a hundred.
_SIGNIFICANT = 3
# A check's standard error is kept as this many sums of batches, which tell it to 18%.
_NOISE_COLUMNS = 16
# The first columns hold differences between estimates, one for each kind of evidence.
_SHIFTS = 4
# The others hold the error of a check, and then its noise.
_CHECK = slice(_SHIFTS, _SHIFTS + 1 + _NOISE_COLUMNS)


@dataclass(frozen=True, eq=False)
class Systematics:
    """What bias may be left in some values.

    Attributes:
        bounds: For each value, an error whose sign is not known, so that it adds up over terms. It is NaN
            where nothing measured the bias.
        signed: A row for each value: differences that each count as one standard deviation, then by how much
            a check on a known state failed, and that check's noise. It has no columns if all are zero.
    """

    bounds: Array
    signed: Array

    @classmethod
    def none(cls, count: int) -> Systematics:
        """No bias in this many values."""
        return cls(np.zeros(count), np.zeros((count, 0)))

    @classmethod
    def unknown(cls, count: int) -> Systematics:
        """Nothing is known of the bias of this many values."""
        return cls(np.full(count, np.nan), np.zeros((count, 0)))

    @classmethod
    def of_shifts(cls, bounds: Array, shifts: dict[int, Array]) -> Systematics:
        """From differences by their column. Those that are to add up with their signs share one."""
        signed = np.zeros((len(bounds), _CHECK.stop))
        for column, shift in shifts.items():
            signed[:, :_SHIFTS][:, column] = shift
        return cls(bounds, signed)

    @classmethod
    def of_check(cls, errors: Array, deviations: Array) -> Systematics:
        """From the errors of values that are known, and each independent batch's pull on them."""
        signed = np.zeros((len(errors), _CHECK.stop))
        # A batch's pulls sum to zero, and the signs keep the columns from doing so.
        signs = np.where(np.arange(deviations.shape[1]) // _NOISE_COLUMNS % 2, -1, 1).astype(np.float32)
        noise = [deviations[:, c::_NOISE_COLUMNS] @ signs[c::_NOISE_COLUMNS] for c in range(_NOISE_COLUMNS)]
        signed[:, _CHECK] = np.column_stack([errors, *noise])
        return cls(np.zeros(len(errors)), signed)

    @classmethod
    def stacked(cls, parts: Sequence[Systematics]) -> Systematics:
        """That of the values of all parts, one after the other. One device biases them all alike."""
        width = max(part.signed.shape[1] for part in parts)
        signed = [np.pad(part.signed, ((0, 0), (0, width - part.signed.shape[1]))) for part in parts]
        return cls(np.concatenate([part.bounds for part in parts]), np.concatenate(signed))

    def __add__(self, other: Systematics) -> Systematics:
        parts = [term.signed for term in (self, other) if term.signed.shape[1]] or [self.signed]
        return Systematics(self.bounds + other.bounds, sum(parts[1:], parts[0]))

    def __getitem__(self, rows: Any) -> Systematics:
        return Systematics(self.bounds[rows], self.signed[rows])

    def scaled(self, factors: Array | complex) -> Systematics:
        """That of each value times its factor. A value of weight zero brings nothing in, not even a NaN."""
        sizes = np.abs(factors)
        return Systematics(
            np.where(sizes > 0, sizes * self.bounds, 0), np.reshape(factors, (-1, 1)) * self.signed
        )

    def mapped(self, matrix: Any) -> Systematics:
        """That of the linear combinations in the rows of a dense or sparse matrix."""
        return Systematics(abs(matrix) @ self.bounds, matrix @ self.signed)

    @property
    def errors(self) -> Array:
        """The systematic error of each value."""
        squares = abs(self.signed) ** 2
        check = squares[:, _CHECK][:, :1].sum(axis=1) - _SIGNIFICANT**2 * squares[:, _CHECK][:, 1:].sum(
            axis=1
        )
        return np.asarray(np.sqrt(self.bounds**2 + squares[:, :_SHIFTS].sum(axis=1) + np.maximum(check, 0)))
