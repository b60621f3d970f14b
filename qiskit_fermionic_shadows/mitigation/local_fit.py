"""The fit of ``"local-extrapolation"``, for each term by itself.

Under twirled noise a term's mean is a sum of exponentials in the noise factor λ, one for each Pauli path that
ends in it. Their rates count only the faults on that path, so they lie near one rate x that does not grow
with the width. Then y(λ) exp(x λ) is nearly straight, and the line through λ = 1 and λ = k gives

    y(0) = (k exp(x) y(1) − exp(k x) y(k)) / (k − 1).

That is exact to first order in the noise whatever x is, and a path whose rate is δ away loses only k δ² / 2
of itself. So x need only be roughly right. A large term shows its own, in y(k) / y(1). One near zero cannot,
and takes that of the mirror circuits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from ..statistics.systematics import Systematics

# The constants were chosen on exact noisy values of 13 circuits of 10 qubits, under uneven Pauli errors that
# are mostly of Z type. benchmarks.lattices tries them on wide circuits and other noise.

# A term of this size takes half of its rate from its own decay.
_OWN_SIZE = 0.2
# That size grows by this many standard errors of the line's slope, so that noise biases no value by 1%.
_OWN_NOISE = 14
# No value at the higher level is raised by more than this exponent, which bounds the variance.
_MOST_EXPONENT = 2.2

# The parts of one standard deviation of bias. The paths' rates are spread, which leaves this times k x² y.
_OF_DECAY = 0.02
# Paths may cancel, so a term counts as at least this large there.
_LEAST_SIZE = 0.2
# A line that is not flat shows paths of unlike rates, which leave this times k x times its slope.
_OF_SLOPE = 0.3
# It may also be a term that decays faster than was trusted. That counts in full down to this size.
_SMALL_SIZE = 0.15
# An undone gate has its errors before it, not after. No fit sees that; it leaves this of the correction.
_OF_CORRECTION = 0.025
# Together they come to about this times k x², for the worst terms.
_TYPICAL_BIAS = 0.025
# A term spreads as it is followed back, so its true rate may be this many times that of the mirrors.
_SPREADING = 1.5
# A term whose signal is gone has this error: half its largest possible size.
_LOST_SIZE = 0.5


def most_rate(factor: int) -> float:
    """The largest rate that a fit through this noise factor undoes."""
    return _MOST_EXPONENT / factor


def level_weights(factor: int, rates: Array | float, read_at: float = 0.0) -> tuple[Array, Array]:
    """The weights of the values at 1 and at ``factor``, in the fit at the noise factor ``read_at``."""
    return (
        (factor - read_at) / (factor - 1) * np.exp(rates * (1 - read_at)),
        (read_at - 1) / (factor - 1) * np.exp(rates * (factor - read_at)),
    )


def lost_signal(factor: int, mirrored: Array | float, own: Array | float = 0.0) -> Array:
    """The error of a term that decays faster than the fit undoes, by its mirrors' rate or by its own."""
    excess = np.maximum(np.maximum(_SPREADING * mirrored, own) - most_rate(factor), 0)
    kept = (factor * np.exp(-excess) - np.exp(-factor * excess)) / (factor - 1)
    return np.asarray(_LOST_SIZE * (1 - kept))


def expected_bias(factor: int, rate: float) -> float:
    """The systematic error to expect of a term of full size."""
    return float(np.hypot(_TYPICAL_BIAS * factor * rate**2, lost_signal(factor, rate)))


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The fits of some terms.

    Attributes:
        values: At the noise factor that was asked for.
        slopes: Their derivatives by the mean at each of the two levels, and by the mirrors' rate.
        systematics: What bias may be left at no noise.
    """

    values: Array
    slopes: tuple[Array, Array, Array]
    systematics: Systematics

    @classmethod
    def of(
        cls, factor: int, means: Array, ceilings: Array, mirrored: Array, doubts: Array, read_at: float
    ) -> LocalFit:
        """Fit each column.

        Args:
            factor: The higher noise factor.
            means: The terms' means, with a row for each of the two levels.
            ceilings: The variances that those would have if their readings were random.
            mirrored: Each term's rate in the mirror circuits.
            doubts: The variance of that rate.
            read_at: The noise factor at which the values are wanted.
        """
        levels, gap, most = np.array([[1], [factor]]), factor - 1, most_rate(factor)
        start = np.clip(mirrored, 0, most)
        gains = np.exp(levels * start)
        (low, high), noise = gains * means, _OWN_NOISE**2 * (gains**2 * ceilings).sum(axis=0) / gap**2
        prior = _OWN_SIZE**2 + noise
        square = low**2 + prior
        cross = np.maximum(low * high + prior, square * np.exp(-2 * _MOST_EXPONENT))
        own = start + np.log(square / cross) / gap
        rates = np.clip(own, 0, most)
        weights = np.array(level_weights(factor, rates, read_at))
        by_rate = ((levels - read_at) * weights * means).sum(axis=0) * (own == rates)
        by_low, by_high = (2 * low / square - high / cross) / gap, -low / cross / gap
        by_start = (1 + by_low * low + by_high * factor * high) * (start == mirrored)

        low, high = np.exp(levels * rates) * means
        slope, fitted = (low - high) / gap, (factor * low - high) / gap
        size = np.copysign(np.hypot(fitted, _LEAST_SIZE), fitted)
        # Noise in a rate lowers the value on average, as any error in it does.
        scatter = (prior / square) ** 2 * doubts / 2
        rival = slope**2 * low / (low**2 + _SMALL_SIZE**2 + noise)
        shifts = (
            factor * np.copysign(np.hypot(_OF_DECAY * rates**2 * size + scatter * fitted, rival), fitted),
            _OF_SLOPE * factor * rates * slope,
            _OF_CORRECTION * (fitted - means[0]),
        )
        return cls(
            (weights * means).sum(axis=0),
            (
                weights[0] + by_rate * by_low * gains[0],
                weights[1] + by_rate * by_high * gains[1],
                by_rate * by_start,
            ),
            Systematics.of_shifts(lost_signal(factor, mirrored, own), dict(enumerate(shifts))),
        )
