"""Sums of readings that are corrected for readout and post-selected, in batches as in a `Tally`.


Inverting qubit q's assignment matrix gives a shot the quasi-probability w_q that the qubit was really 1. A
setting's checks are a projector Π(y) = Σ_k c_k Π_q φ_kq^(y_q) on the true bits y, so the corrected mean of Π
times the parity of the qubits in S is Σ_k c_k Π_q (1 − w_q ± φ_kq w_q), with the minus for q in S.
"""

from __future__ import annotations

import hashlib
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
from ..statistics.allowances import error_of_rate
from .calibration import Calibration, Measured

#: A block, its calibration, and what its settings measure, for one run of settings after another.
Source: TypeAlias = tuple[Samples, Calibration, Iterable[Incidence]]

#: A qubit whose two readout errors add up to more than this says little, and is corrected no further.
MOST_MISREAD = 0.9
# Outcomes are corrected in runs whose tables have about this many entries, and so stay in the cache.
_ENTRIES = 2**16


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


def readout_errors(counts: Array) -> tuple[Array, Array]:
    """The chance that each qubit is misread when it is 0 and when it is 1, and their standard errors."""
    shots, wrong = counts.sum(axis=2), counts[:, [0, 1], [1, 0]]
    rates = wrong / shots
    rates *= MOST_MISREAD / np.maximum(rates.sum(axis=1, keepdims=True), MOST_MISREAD)
    return np.ascontiguousarray(rates), error_of_rate(wrong, shots)


def add_up(sources: Iterable[Source], num_terms: int, is_random: bool) -> dict[str, Sums]:
    """The sums of the state's shots, under `STATE`, and of each variant. All blocks have the same ones."""
    batches, draws = num_batches(num_terms), Counter[str]()
    parts: dict[str, tuple[Array, Array, dict[bytes, Array]]] = {}
    for block, calibration, incidences in sources:
        errors, stds = readout_errors(calibration.counts)
        # The blocks of one round share a calibration, and so its noise.
        key = hashlib.sha256(calibration.qubits.tobytes() + calibration.counts.tobytes()).digest()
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
                _add_readings(incidence, start, calibration, measured, errors, (first, kind_cuts), outputs)
            start += len(incidence)
        for (_, _, known), kind_slopes in zip(parts.values(), slopes, strict=True):
            known[key] = known.get(key, 0) + (kind_slopes * stds.ravel()).astype(np.float32)
        draws.update({name: int(np.count_nonzero(kind.shots)) for name, kind in kinds.items()})
    return {name: Sums(*arrays, max(draws[name], 1)) for name, arrays in parts.items()}


class _Outputs(NamedTuple):
    """What readings are added to. The last term stands for the identity, which every setting reads.

    Attributes:
        tables: At ``[:, batch, term]``, the readings, the shots' weights, and the shots.
        totals: At ``[:, term]``, the squared readings, and the shots times their gates.
        slopes: At ``[:, term, 2 i + a]``, the derivatives of the first two tables by the chance that the i-th
            calibrated qubit is misread when it is a.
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
    errors: Array,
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
        errors: The chance that each calibrated qubit is misread as 0 and as 1. With none, no correction.
        layout: Each of the block's settings' first batch, and the number of pieces that its shots are cut in.
        outputs: What is added to.
    """
    (first, pieces), offsets = layout, offsets_of(measured.shots)
    num_batches = outputs.tables.shape[1]
    for setting, copies in _distinct_settings(incidence, start, calibration, measured):
        shots, piece = measured.shots[copies], runs(np.zeros_like(copies), pieces[copies])
        owners = np.repeat(np.arange(len(copies)), pieces[copies])
        # Shot i of a setting belongs to its piece i · pieces // shots.
        ends = offsets_of(shots)[owners] - (-(piece + 1) * shots[owners] // pieces[copies][owners])
        bits = measured.bits[runs(offsets[copies], shots)]
        batches = (first[copies][owners] + piece) % num_batches
        _add_setting(setting, bits, np.append(0, ends), batches, errors, outputs)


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


def _add_setting(
    setting: _Setting, bits: Array, ends: Array, batches: Array, errors: Array, outputs: _Outputs
) -> None:
    """Add one setting's shots, of which those from ``ends[p]`` to ``ends[p + 1]`` go to ``batches[p]``."""
    tables, totals, slopes = outputs
    strings = np.concatenate([setting.strings, np.zeros_like(bits[:1])])
    terms, signs = np.append(setting.terms, tables.shape[2] - 1), np.append(setting.signs, 1)
    checks, scale, is_mirror = setting.checks, 1, len(setting.prepared) > 0
    if is_mirror:
        signs, scale = 1.0 - 2 * parities(setting.prepared, strings)[0], setting.gates[0]
        checks = checks._replace(targets=_counts(setting.prepared, checks)[0])
    # Equal outcomes are read once.
    distinct, inverse = unique_rows(bits)
    outcomes, shots = bits[distinct], np.bincount(inverse)
    if len(errors):
        projector = _projector(checks, len(setting.qubits))
        values, pulls = _corrected(outcomes, shots, strings, errors[setting.qubits], *projector)
        pulls *= setting.weight
        whole, pulls = pulls[-1], signs[:, None] * pulls
        columns = (2 * setting.qubits[:, None] + np.arange(2)).ravel()
        slopes[0, terms[:, None], columns] += whole - pulls if is_mirror else pulls
        slopes[1, terms[:, None], columns] += scale * whole
    else:
        passed = (_counts(outcomes, checks) == checks.targets).all(axis=1)
        values = passed[:, None] * (1.0 - 2 * parities(outcomes, strings))
    values *= setting.weight
    weights = values[:, -1:]
    values = weights - signs * values if is_mirror else signs * values
    totals[0, terms] += shots @ values**2
    totals[1, terms] += len(bits) * setting.gates[0]
    in_pieces = csr_array((np.ones(len(bits)), inverse, ends), shape=(len(batches), len(outcomes)))
    lengths = np.diff(ends)[:, None].astype(float)
    in_pieces.sum_duplicates()
    cells = (batches[:, None] * tables.shape[2] + terms).ravel()
    for table, sums in zip(tables, (in_pieces @ values, in_pieces @ (scale * weights), lengths), strict=True):
        np.add.at(table.reshape(-1), cells, np.broadcast_to(sums, (len(batches), len(terms))).ravel())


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
