"""Sums of readings that are corrected for readout and post-selected, in batches as in a `Tally`.

Inverting qubit q's assignment matrix gives a shot the quasi-probability w_q that the qubit was really 1. A
setting's checks are a projector Π(y) = Σ_k c_k Π_q φ_kq^(y_q) on the true bits y, so the corrected mean of Π
times the parity of the qubits in S is Σ_k c_k Π_q (1 − w_q ± φ_kq w_q), with the minus for q in S.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, offsets_of, parities, runs, unique_rows, unpack
from ..circuits.circuit_sets import STATE
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..estimation.tally import assign_batches, num_batches
from .calibration import Calibration, Measured
from .local_sums import local_sums
from .pieces import cut, draws_differ
from .readout_errors import BitErrors, ReadoutErrors

#: A block, its calibration, and what its settings measure, for one run of settings after another.
Source: TypeAlias = tuple[Samples, Calibration, Iterable[Incidence]]

# Outcomes are corrected in runs whose tables have about this many entries, and so stay in the cache.
_ENTRIES = 2**16
# Up to this many qubits, so many outcomes are equal that it pays to read each once, even with no check.
_WIDEST_TABLE = 14
# Undoing the flips of pairs multiplies a setting's outcomes, to about this many at most.
_MOST_FLIPPED = 2**21


@dataclass(frozen=True, eq=False)
class Sums:
    """The `_Outputs` of some blocks. They add up, in any order.

    ``slopes`` has an entry for each readout calibration: the change from one standard error of each rate.
    """

    tables: Array
    totals: Array
    slopes: Mapping[bytes, Array]
    draws: int

    def __add__(self, other: Sums) -> Sums:
        slopes = {**self.slopes, **other.slopes}
        slopes.update(
            {key: self.slopes[key] + other.slopes[key] for key in self.slopes if key in other.slopes}
        )
        return Sums(self.tables + other.tables, self.totals + other.totals, slopes, self.draws + other.draws)

    def pulls(self, table: int) -> Array:
        """The slopes of one table, with a row for each term and a column for each calibrated rate."""
        none = np.zeros((self.tables.shape[2], 0))
        return np.concatenate([none, *(self.slopes[key][table] for key in sorted(self.slopes))], axis=1)


def add_up(sources: Iterable[Source], num_terms: int, is_random: bool) -> dict[str, Sums]:
    """The sums of the state's shots, under `STATE`, and of each variant. All blocks have the same ones."""
    batches, draws = num_batches(num_terms), Counter[str]()
    parts: dict[str, tuple[Array, Array, dict[bytes, Array]]] = {}
    for block, calibration, incidences in sources:
        # The blocks of one round share a calibration, and so its noise.
        errors, key = calibration.errors, calibration.key
        kinds = {STATE: calibration.measured, **calibration.variants}
        parts = parts or {
            name: (np.zeros((3, batches, num_terms + 1)), np.zeros((2, num_terms + 1)), {}) for name in kinds
        }
        slopes = np.zeros((len(kinds), 2, num_terms + 1, errors.size))
        first, pieces = assign_batches(block, batches, is_random)
        # A variant's shots share the batches of the state's, since they share the luck of a random draw.
        cuts = [
            np.clip(kind.shots, 1, pieces if kind.prepared is None else batches) for kind in kinds.values()
        ]
        start = 0
        for incidence in incidences:
            for (name, measured), kind_cuts, kind_slopes in zip(kinds.items(), cuts, slopes, strict=True):
                outputs = _Outputs(*parts[name][:2], kind_slopes)
                _add_readings(incidence, start, calibration, measured, (first, kind_cuts), outputs)
            start += len(incidence)
        for (_, _, known), kind_slopes in zip(parts.values(), slopes, strict=True):
            known[key] = known.get(key, 0) + errors.changes(kind_slopes)
        draws.update({name: int(np.count_nonzero(kind.shots)) for name, kind in kinds.items()})
    return {name: Sums(*arrays, max(draws[name], 1)) for name, arrays in parts.items()}


class _Outputs(NamedTuple):
    """What readings are added to. The last term stands for the identity, which every setting reads.

    Attributes:
        tables: At ``[:, batch, term]``, the readings, the shots' weights, and the shots.
        totals: At ``[:, term]``, the squared readings, and the shots times their gates.
        slopes: At ``[:, term]``, the derivatives of the first two tables by the rates of `ReadoutErrors`.
    """

    tables: Array
    totals: Array
    slopes: Array


class _Checks(NamedTuple):
    """One setting's checks. Check c has the rows from ``offsets[c]`` to ``offsets[c + 1]``."""

    offsets: Array
    masks: Array
    flips: Array
    targets: Array


class _Setting(NamedTuple):
    """How one setting is read: term ``terms[e]`` is ``signs[e]`` times the parity of ``strings[e]``."""

    terms: Array
    strings: Array
    signs: Array
    qubits: Array
    gates: Array
    prepared: Array
    weight: Array
    checks: _Checks


def measured_masks(masks: Array, flips: Array, settings: Array, chosen: Array) -> tuple[Array, Array]:
    """For rows of chosen bits, each with a setting: the measured bits of equal parity, and the offset."""
    result = np.zeros((len(settings), masks.shape[2]), dtype=np.int64)
    offsets = np.zeros(len(settings), dtype=np.uint8)
    for j in range(masks.shape[1]):
        [rows] = np.nonzero(chosen[:, j >> 6] >> (j & 63) & 1)
        result[rows] ^= masks[settings[rows], j]
        offsets[rows] ^= flips[settings[rows], j]
    return result, offsets


def _add_readings(
    incidence: Incidence,
    start: int,
    calibration: Calibration,
    measured: Measured,
    layout: tuple[Array, Array],
    outputs: _Outputs,
) -> None:
    """Add the readings of a run of a block's settings.

    Shots with a prepared outcome are of mirror circuits. Their checks and signs are taken from that outcome,
    their reading is what was lost, 1 − reading, and their weight is multiplied by the setting's gates.

    Args:
        incidence: What the settings from ``start`` on measure.
        start: The first of these settings in the block.
        calibration: That of the block.
        measured: The state's shots, or those of a variant.
        layout: Each of the block's settings' first batch, and the number of pieces that its shots are cut in.
        outputs: What is added to.
    """
    (first, pieces), offsets = layout, offsets_of(measured.shots)
    num_batches, draws = outputs.tables.shape[1], measured.shots if measured.draws is None else measured.draws
    for setting, copies in _distinct_settings(incidence, start, calibration, measured):
        owners, piece, ends, parts = cut(
            measured.shots[copies], draws[copies], pieces[copies], len(setting.qubits)
        )
        bits, lengths = measured.bits[runs(offsets[copies], measured.shots[copies])], np.diff(ends)
        terms, readings, weights = _read_setting(setting, bits, ends, calibration.errors, outputs)
        if parts > 1 and draws_differ(readings, lengths, parts):
            piece //= parts
        cells = (
            (first[copies][owners] + piece)[:, None] % num_batches * outputs.tables.shape[2] + terms
        ).ravel()
        for table, sums in zip(
            outputs.tables, (readings, weights, lengths[:, None].astype(float)), strict=True
        ):
            np.add.at(table.reshape(-1), cells, np.broadcast_to(sums, readings.shape).ravel())


def _distinct_settings(
    incidence: Incidence, start: int, calibration: Calibration, measured: Measured
) -> Iterator[tuple[_Setting, Array]]:
    """Each setting that has shots, with the places of all its copies. A random ensemble repeats settings."""
    checks, stop = calibration.checks, start + len(incidence)
    strings, flips = measured_masks(
        calibration.masks, calibration.flips, start + incidence.owners, incidence.masks
    )
    signs, qubits = (
        incidence.signs * (1.0 - 2 * flips),
        np.searchsorted(calibration.qubits, measured.qubits[start:stop]),
    )
    prepared = measured.bits[:0] if measured.prepared is None else measured.prepared
    entry_offsets, row_offsets = incidence.offsets.tolist(), offsets_of(checks.sizes)
    check_offsets = np.searchsorted(checks.settings, np.arange(start, stop + 1)).tolist()
    settings: dict[tuple[bytes, ...], _Setting] = {}
    copies = defaultdict(list)
    for m in np.flatnonzero(measured.shots[start:stop]).tolist():
        entries, place = slice(*entry_offsets[m : m + 2]), slice(start + m, start + m + 1)
        low, high = check_offsets[m : m + 2]
        rows = slice(row_offsets[low], row_offsets[high])
        read = (
            incidence.terms[entries],
            strings[entries],
            signs[entries],
            qubits[m],
            calibration.gates[place],
            prepared[place],
            np.ones(1) if measured.weights is None else measured.weights[place],
        )
        checked = (
            row_offsets[low : high + 1] - rows.start,
            checks.masks[rows],
            checks.flips[rows],
            checks.targets[low:high],
        )
        if (key := tuple([part.tobytes() for part in read + checked])) not in settings:
            settings[key] = _Setting(*read, _Checks(*checked))
        copies[key].append(start + m)
    return ((setting, np.array(copies[key])) for key, setting in settings.items())


def _read_setting(
    setting: _Setting, bits: Array, ends: Array, errors: ReadoutErrors, outputs: _Outputs
) -> tuple[Array, Array, Array]:
    """Add one setting's totals and slopes, and give its terms, and its readings and weights by piece.

    Piece p has the shots from ``ends[p]`` to ``ends[p + 1]``.
    """
    tables, totals, slopes = outputs
    strings = np.concatenate([setting.strings, np.zeros_like(bits[:1])])
    terms, signs = np.append(setting.terms, tables.shape[2] - 1), np.append(setting.signs, 1)
    checks, scale, is_mirror = setting.checks, 1, len(setting.prepared) > 0
    if is_mirror:
        signs, scale = 1.0 - 2 * parities(setting.prepared, strings)[0], setting.gates[0]
        checks = checks._replace(targets=_counts(setting.prepared, checks)[0])
    own, width = errors.of_bits(setting.qubits) if errors else None, len(setting.qubits)
    if len(checks.targets) or width <= _WIDEST_TABLE:
        # Equal outcomes are read once.
        distinct, inverse = unique_rows(bits)
        shots = np.bincount(inverse)
        values, pulls = _read_outcomes(bits[distinct], shots, strings, checks, own)
        in_pieces = csr_array((np.ones(len(bits)), inverse, ends), shape=(len(ends) - 1, len(shots)))
        in_pieces.sum_duplicates()
        sums, squares = (
            in_pieces @ values,
            shots @ (values[:, -1:] - signs * values if is_mirror else values) ** 2,
        )
    else:
        sums, squares, pulls = local_sums(bits, strings, ends, width, own)
        squares = len(bits) - 2 * signs * sums.sum(axis=0) + squares if is_mirror else squares
    sums, pulls = setting.weight * sums, setting.weight * pulls
    if own is not None:
        whole, pulls = pulls[-1], signs[:, None] * pulls
        slopes[0, terms[:, None], own.places] += whole - pulls if is_mirror else pulls
        slopes[1, terms[:, None], own.places] += scale * whole
    totals[0, terms] += setting.weight**2 * squares
    totals[1, terms] += len(bits) * setting.gates[0]
    return terms, sums[:, -1:] - signs * sums if is_mirror else signs * sums, scale * sums[:, -1:]


def _read_outcomes(
    outcomes: Array, shots: Array, strings: Array, checks: _Checks, errors: BitErrors | None
) -> tuple[Array, Array]:
    """Each outcome's checked and corrected reading of each string, and the derivatives of their sums."""
    if errors is None:
        passed = (_counts(outcomes, checks) == checks.targets).all(axis=1)
        return passed[:, None] * (1.0 - 2 * parities(outcomes, strings)), np.zeros((len(strings), 0))
    projector = _projector(checks, len(errors.rates))
    if not (count := len(errors.pair_rates)):
        return _corrected(outcomes, shots, strings, errors.rates, *projector)
    # An outcome stands for those that it may have been before pairs flipped, with signed weights.
    flips, weights = errors.undoing_pairs(_MOST_FLIPPED // len(outcomes))
    flipped = (outcomes[:, None] ^ flips).reshape(-1, outcomes.shape[1])
    distinct, inverse = unique_rows(flipped)
    starts = len(flips) * np.arange(len(outcomes) + 1)
    spread = csr_array(
        (np.tile(weights, len(outcomes)), inverse, starts), shape=(len(outcomes), len(distinct))
    )
    values, pulls = _corrected(flipped[distinct], spread.T @ shots, strings, errors.rates, *projector)
    after = [
        np.bincount(column, shots, len(distinct))
        for column in inverse.reshape(len(outcomes), -1).T[: count + 1]
    ]
    by_pairs = (after[0] - np.array(after[1:])) @ values / (1 - 2 * errors.pair_rates[:, None]) ** 2
    return spread @ values, np.hstack([pulls, by_pairs.T])


def _counts(outcomes: Array, checks: _Checks) -> Array:
    """For each outcome and each check, how many of the check's bits are 1."""
    ones = np.zeros((len(outcomes), len(checks.masks) + 1), dtype=np.int64)
    np.cumsum(parities(outcomes, checks.masks) ^ checks.flips, axis=1, out=ones[:, 1:])
    return np.diff(ones[:, checks.offsets], axis=1)


def _projector(checks: _Checks, width: int) -> tuple[Array, Array]:
    """The c and φ of the product of one setting's checks."""
    coefficients, phases = np.ones(1, dtype=complex), np.ones((1, width), dtype=complex)
    members, flips = unpack(checks.masks, width).astype(np.int64), checks.flips.astype(np.int64)
    for start, stop, target in zip(checks.offsets[:-1], checks.offsets[1:], checks.targets, strict=True):
        factors, turns = _expanded(members[start:stop], flips[start:stop], int(target))
        coefficients = np.outer(coefficients, factors).ravel()
        phases = (phases[:, None] * turns).reshape(-1, width)
    return coefficients, phases


def _expanded(members: Array, flips: Array, target: int) -> tuple[Array, Array]:
    """One check's c and φ: a Fourier series in the count if each bit is one qubit, else a Walsh series."""
    size = len(flips)
    if size > 1 and np.all(members.sum(axis=1) == 1):
        angles = 2j * np.pi * np.arange(size + 1) / (size + 1)
        coefficients = np.exp(angles * (flips.sum() - target)) / (size + 1)
        return coefficients, np.exp(angles[:, None] * ((1 - 2 * flips) @ members))
    subsets, coefficients = _walsh_series(size, target)
    return coefficients * (1 - 2 * (subsets @ flips & 1)), 1 - 2 * (subsets @ members & 1)


@lru_cache(maxsize=64)
def _walsh_series(size: int, target: int) -> tuple[Array, Array]:
    """Each subset of some bits, and its parity's coefficient in the projector on ``target`` ones."""
    subsets = np.arange(2**size)[:, None] >> np.arange(size) & 1
    allowed = subsets[subsets.sum(axis=1) == target]
    by_size = (1 - 2 * (np.tri(size + 1, size, -1, dtype=int) @ allowed.T & 1)).sum(axis=1)
    return subsets, by_size[subsets.sum(axis=1)] / 2**size


def _corrected(
    outcomes: Array, shots: Array, strings: Array, errors: Array, coefficients: Array, phases: Array
) -> tuple[Array, Array]:
    """Each outcome's corrected reading of each string, and the derivatives of their sums by ``errors``."""
    width = len(errors)
    members = unpack(strings, width).astype(bool)
    # Each string's qubits, filled up with a further one whose factor is 1.
    listed = np.sort(np.where(members, np.arange(width), width), axis=1)[:, : members.sum(axis=1).max()]
    # What follows has one entry for each qubit, each value of its bit, and each term k.
    contrast = (1 - errors.sum(axis=1))[:, None, None]
    ones, turns = (np.arange(2)[:, None] - errors[:, :1, None]) / contrast, phases.T[:, None]
    # Neither factor can vanish: w_q lies outside (0, 1).
    plus, minus = 1 + (turns - 1) * ones, 1 - (turns + 1) * ones
    ratios = np.concatenate([minus / plus, np.ones_like(plus[:1])])
    # The derivative of a term's logarithm by w_q, for q outside the string and inside it.
    logarithmic = np.array([(turns - 1) / plus, -(turns + 1) / minus]).conj()
    values, by_ones = np.empty((len(outcomes), len(strings))), np.zeros((len(strings), 2, 2, width))
    step, qubit = max(1, _ENTRIES // (len(strings) * len(coefficients))), np.arange(width + 1)[:, None]
    for start in range(0, len(outcomes), step):
        part = slice(start, start + step)
        bits = np.vstack([unpack(outcomes[part], width).T, np.zeros(len(shots[part]), dtype=np.uint8)])
        shot_ratios = ratios[qubit, bits]
        terms = np.empty((len(strings), *shot_ratios.shape[1:]), dtype=complex)
        terms[:] = coefficients * plus[qubit[:-1], bits[:-1]].prod(axis=0)
        for column in listed.T:
            terms *= shot_ratios[column]
        values[part] = (terms @ np.ones(len(coefficients))).real.T
        # The shots are summed apart by the value of each bit, as w_q depends on the errors through it.
        counts = shots[part] * np.array([1 - bits[:-1], bits[:-1]])
        pulls = np.ascontiguousarray(logarithmic.transpose(0, 2, 1, 3)[:, :, :, None] * counts[..., None])
        products = terms.view(float).reshape(len(strings), -1) @ pulls.view(float).reshape(4 * width, -1).T
        by_ones += products.reshape(by_ones.shape)
    by_ones = np.where(members[:, None], by_ones[:, 1], by_ones[:, 0])
    by_errors = np.concatenate([ones - 1, ones], axis=2) / contrast
    return values, np.einsum("ebq,qba->eqa", by_ones, by_errors).reshape(len(strings), -1)
