"""Estimates of the observables that a series of rounds was planned for, and of their combinations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, unique_rows
from ..algebra.system import System
from ..algebra.terms import Terms
from ..data.record import Record, Series
from ..data.round import MeasuredRound, Weighting
from ..statistics.systematics import Systematics
from .fragments import combined, combined_systematics
from .pooled import Pool
from .reader import Reader

# Mappers drop coefficients below about 1e-8, so one operator differs a little between its forms. Operators
# count as equal if the sizes of all their differences add up to this part of the coefficients' norm. That sum
# bounds the difference of their means, and is added to the error.
_MOST_DIFFERENCE = 1e-5
# A coefficient of a combination that is below this part of the largest is a rounding error of the solver.
_LEAST_COEFFICIENT = 1e-12


class TailoredSums(NamedTuple):
    """Estimates from the rounds that were planned for them, with one entry for each observable.

    Attributes:
        values: The complex values, less the observables' constants.
        variances: Their measured variances.
        aims: The variances that were expected before the shots were taken.
        systematics: What bias may be left.
    """

    values: Array
    variances: Array
    aims: Array
    systematics: Systematics


def combinations_of(planned: Terms, wanted: Terms) -> tuple[Array, Array, Array]:
    """Which of the wanted observables are combinations of the planned ones, constants aside.

    Returns:
        Their positions, their coefficients with a column for each, and a bound on what each leaves over.
    """
    count = planned.num_observables
    if _are_equal(planned, wanted):
        return np.arange(count), np.eye(count), np.zeros(count)
    columns = unique_rows(np.concatenate([planned.products, wanted.products]))[1]
    width = columns.max() + 1
    # SciPy sorts the entries of these in place, so they must not share the observables' own.
    known, asked = (
        csr_array((matrix.data, places[matrix.indices], matrix.indptr), (matrix.shape[0], width), copy=True)
        for matrix, places in zip(
            (planned.coefficients, wanted.coefficients), np.split(columns, [len(planned)]), strict=True
        )
    )
    # Observables may have any unit, so each is scaled to the norm 1.
    scales = np.sqrt(known.power(2).sum(axis=1))
    scales = np.divide(1, scales, out=np.zeros(count), where=scales > 0)[:, None]
    known = csr_array(known.multiply(scales))
    overlaps, squares = (known @ asked.T).toarray(), abs(asked).power(2).sum(axis=1)
    solutions = np.linalg.lstsq((known @ known.T).toarray(), overlaps, rcond=1e-13)[0]
    solutions[abs(solutions) < _LEAST_COEFFICIENT * abs(solutions).max(axis=0)] = 0
    explained = np.sum(overlaps.conj() * solutions, axis=0).real
    close = np.flatnonzero((squares > 0) & (explained > (1 - _MOST_DIFFERENCE) * squares))
    left = abs(asked[close] - csr_array(solutions[:, close].T) @ known).sum(axis=1)
    equal = left <= _MOST_DIFFERENCE * np.sqrt(squares[close])
    return close[equal], scales * solutions[:, close[equal]], left[equal]


def _are_equal(first: Terms, second: Terms) -> bool:
    return first is second or (
        first.num_observables == second.num_observables
        and np.array_equal(first.products, second.products)
        and not (first.coefficients - second.coefficients).count_nonzero()
    )


def tailored_sums(record: Record, combinations: Array, reader: Reader) -> TailoredSums:
    """Combinations of one call's observables. The parts have no shots in common, so their variances add."""
    [series] = record.series
    values = np.zeros(combinations.shape[1], dtype=complex)
    variances, aims = np.zeros((2, len(values)))
    systematics = Systematics.none(len(values))
    for part in np.unique(series.parts).tolist():
        rounds = series.rounds_of(part)
        if weighted := [
            (measured.round.weighting, measured) for measured in rounds if measured.round.weighting
        ]:
            value, variance, aim, bias = _blended(weighted, combinations, reader, record.system)
        else:
            pool = Pool(record.with_rounds(rounds), reader)
            value, variance, bias = pool.sums(_part(series, part, combinations))
            aim = variance
        values, variances, aims = values + value, variances + variance, aims + aim
        systematics += bias
    return TailoredSums(values, variances, aims, systematics)


def _part(series: Series, part: int, combinations: Array) -> Terms:
    assert series.observables is not None
    terms = series.observables.select(series.parts == part)
    coefficients = csr_array(csr_array(combinations.T) @ terms.coefficients)
    return replace(terms, coefficients=coefficients, constants=np.zeros(combinations.shape[1]))


def _blended(
    rounds: Sequence[tuple[Weighting, MeasuredRound]], combinations: Array, reader: Reader, system: System
) -> TailoredSums:
    # The weights of a call that was cut short add up to less than 1.
    done = rounds[-1][0].blend.sum(axis=0)
    blend, aims = rounds[-1][0].blend / done, (rounds[0][0].aim / done) @ abs(combinations) ** 2
    if np.count_nonzero(combinations, axis=0).max() <= 1:
        estimates = [
            reader.round_estimate(weighting.split, measured.samples, system) for weighting, measured in rounds
        ]
        values, variances = combined(estimates, blend)
        systematics = combined_systematics(estimates, blend).mapped(combinations.T)
        return TailoredSums(values @ combinations, variances @ abs(combinations) ** 2, aims, systematics)
    # Observables that share shots covary, so each combination is read as one, real and imaginary part apart.
    both = np.concatenate([combinations.real, combinations.imag], axis=1)
    estimates = [
        reader.round_estimate(
            weighting.split.of_combinations(weights[:, None] * both), measured.samples, system
        )
        for (weighting, measured), weights in zip(rounds, blend, strict=True)
    ]
    values, variances = (part.reshape(2, -1) for part in combined(estimates, np.ones((len(rounds), 1))))
    parts, count = combined_systematics(estimates, np.ones((len(rounds), 1))), combinations.shape[1]
    systematics = parts[:count] + parts[count:].scaled(1j)
    return TailoredSums(values[0] + 1j * values[1], variances.sum(axis=0), aims, systematics)
