"""What `readings.py` sums, compiled: for so many settings that a step in NumPy for each would be slow.

Every function of NumPy's that a kernel calls is compiled with it, which takes up to seconds for each. So the
sorting, the projectors and all arrays are left to the caller.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._base.arrays import Array, count_bits, offsets_of
from .._base.compiled import float_kernel, kernel, lowest_bit, popcount
from .readings import projector_of

# A run of settings ends once its projectors have this many entries.
_MOST_PHASES = 2**20


@kernel
def _measured_mask(masks: Array, flips: Array, chosen: Array, result: Array) -> int:
    """Write the measured bits whose parity is that of one setting's ``chosen`` bits; return the offset."""
    flip = 0
    for w in range(len(result)):
        result[w] = 0
    for w in range(len(chosen)):
        members = chosen[w]
        while members:
            j = 64 * w + lowest_bit(members)
            members &= members - 1
            flip ^= int(flips[j])
            for v in range(len(result)):
                result[v] ^= masks[j, v]
    return flip


@kernel
def _parity(bits: Array, mask: Array) -> int:
    odd = 0
    for w in range(len(mask)):
        odd += popcount(bits[w] & mask[w])
    return odd & 1


@kernel
def _ones(bits: Array, masks: Array, flips: Array) -> int:
    ones = 0
    for r in range(len(flips)):
        ones += _parity(bits, masks[r]) ^ flips[r]
    return ones


@float_kernel
def _read(
    ones: Array,
    coefficients: Array,
    phases: Array,
    strings: Array,
    values: Array,
    gradients: Array,
    work: Array,
) -> None:
    """Each string's corrected reading in one shot, and its derivative by each w_q, which ``ones`` holds."""
    for e in range(len(strings)):
        values[e] = 0
        for q in range(len(ones)):
            gradients[e, q] = 0
    ratios, outside, inside = work[0], work[1], work[2]
    for k in range(len(coefficients)):
        base = coefficients[k]
        for q in range(len(ones)):
            plus, minus = 1 + (phases[k, q] - 1) * ones[q], 1 - (phases[k, q] + 1) * ones[q]
            base *= plus
            # Neither factor can vanish: w_q lies outside (0, 1).
            over_plus = plus.conjugate() * (1 / (plus.real**2 + plus.imag**2))
            over_minus = minus.conjugate() * (1 / (minus.real**2 + minus.imag**2))
            ratios[q], outside[q] = minus * over_plus, (phases[k, q] - 1) * over_plus
            inside[q] = -(phases[k, q] + 1) * over_minus - outside[q]
        for e in range(len(strings)):
            value = base
            for w in range(strings.shape[1]):
                members = strings[e, w]
                while members:
                    value *= ratios[64 * w + lowest_bit(members)]
                    members &= members - 1
            values[e] += value.real
            for q in range(np.uint64(len(ones))):
                gradients[e, q] += value.real * outside[q].real - value.imag * outside[q].imag
            for w in range(strings.shape[1]):
                members = strings[e, w]
                while members:
                    qubit = 64 * w + lowest_bit(members)
                    gradients[e, qubit] += (value * inside[qubit]).real
                    members &= members - 1


def add_many_readings(
    entries: tuple[Array, Array, Array, Array],
    frames: tuple[Array, Array, Array],
    measured: tuple[Array, Array, Array, Array],
    checks: tuple[Array, Array, Array, Array, Array],
    errors: Array,
    layout: tuple[Array, Array],
    tables: Array,
    totals: Array,
    slopes: Array,
) -> None:
    """`readings.add_readings`, with the same arguments and, up to rounding, the same sums."""
    shot_offsets, bits, qubits, prepared = measured
    check_offsets, rows, targets, check_masks, check_flips = checks
    width, most = qubits.shape[1], np.diff(entries[0]).max() + 1
    if len(prepared):
        targets = _prepared_counts(prepared, check_offsets, rows, check_masks, check_flips)
    checks = (check_offsets, rows, targets, check_masks, check_flips)
    # Equal outcomes of a setting come together, and are read once.
    owners = np.repeat(np.arange(len(shot_offsets) - 1), np.diff(shot_offsets))
    order = shot_offsets[0] + np.lexsort((bits[shot_offsets[0] : shot_offsets[-1], 0], owners))
    is_new = np.append(True, np.any(bits[order[1:]] != bits[order[:-1]], axis=1))
    scratch = (
        np.zeros((most, bits.shape[1]), dtype=np.int64),
        np.empty(most, dtype=np.int64),
        *np.empty((2, most)),
        np.empty((most, width)),
        np.empty((most, width, 2)),
        np.empty(width),
        np.empty((3, width), dtype=complex),
    )
    shared = (entries, frames, (*measured, order, is_new), errors, layout, tables, totals, slopes, scratch)
    # Numba compiles only the branches that an argument of None leaves.
    if not len(errors):
        _add(0, len(layout[0]), checks, None, *shared)
        return
    for start, stop, projectors in _projectors(checks, width):
        _add(start, stop, None, projectors, *shared)


def _prepared_counts(prepared: Array, check_offsets: Array, rows: Array, masks: Array, flips: Array) -> Array:
    """For each check of these settings, how many of its bits are 1 in its setting's prepared outcome."""
    spans, ones = rows[check_offsets], np.zeros(len(masks), dtype=np.int64)
    own = slice(spans[0], spans[-1])
    ones[own] = count_bits(np.repeat(prepared, np.diff(spans), axis=0) & masks[own]) & 1 ^ flips[own]
    return np.diff(offsets_of(ones)[rows])


def _projectors(checks: tuple[Array, ...], width: int) -> Iterator[tuple[int, int, tuple[Array, ...]]]:
    """Runs of settings, each setting's span in the tables, and tables of the distinct projectors' c and φ."""
    check_offsets, rows, targets, masks, flips = checks
    spans = np.zeros((len(check_offsets) - 1, 2), dtype=np.int64)
    known: dict[tuple[bytes, ...], tuple[int, int]] = {}
    tables: list[tuple[Array, Array]] = []
    start = length = 0
    for m, (low, high) in enumerate(pairwise(check_offsets.tolist())):
        own = slice(rows[low], rows[high])
        parts = rows[low : high + 1] - own.start, masks[own], flips[own], targets[low:high]
        if (key := tuple(part.tobytes() for part in parts)) not in known:
            tables.append(projector_of(*parts, width))
            known[key] = length, (length := length + len(tables[-1][0]))
        spans[m] = known[key]
        if length * width > _MOST_PHASES or m + 1 == len(spans):
            yield start, m + 1, (spans, *map(np.concatenate, zip(*tables, strict=True)))
            known, tables, start, length = {}, [], m + 1, 0


@float_kernel
def _add(
    begin: int,
    finish: int,
    checks: tuple[Array, ...] | None,
    projectors: tuple[Array, ...] | None,
    entries: tuple[Array, ...],
    frames: tuple[Array, ...],
    measured: tuple[Array, ...],
    errors: Array,
    layout: tuple[Array, ...],
    tables: Array,
    totals: Array,
    slopes: Array,
    scratch: tuple[Array, ...],
) -> None:
    """Add a run of settings, by their ``projectors`` if the readout is corrected, or else the ``checks``."""
    offsets, terms, chosen, signs = entries
    masks, flips, gates = frames
    shot_offsets, bits, qubits, prepared, order, is_new = measured
    first, pieces = layout
    strings, places, factors, values, gradients, pulls, ones, work = scratch
    width, is_mirror = qubits.shape[1], len(prepared) > 0
    for m in range(begin, finish):
        shots, last = shot_offsets[m + 1] - shot_offsets[m], offsets[m + 1] - offsets[m]
        if shots == 0:
            continue
        for e in range(last):
            flip = _measured_mask(masks[m], flips[m], chosen[offsets[m] + e], strings[e])
            sign = 1 - 2 * _parity(prepared[m], strings[e]) if is_mirror else 1 - 2 * flip
            places[e], factors[e] = terms[offsets[m] + e], sign if is_mirror else sign * signs[offsets[m] + e]
        places[last], factors[last] = tables.shape[2] - 1, 1
        for w in range(strings.shape[1]):
            strings[last, w] = 0
        if projectors is not None:
            for q in range(width):
                for e in range(last + 1):
                    pulls[e, q, 0] = pulls[e, q, 1] = 0
        scale = gates[m] if is_mirror else 1
        start, end = shot_offsets[m] - shot_offsets[0], shot_offsets[m + 1] - shot_offsets[0]
        while start < end:
            outcome, stop = bits[order[start]], start + 1
            while stop < end and not is_new[stop]:
                stop += 1
            if projectors is not None:
                spans, coefficients, phases = projectors
                for q in range(width):
                    zero, one = errors[qubits[m, q], 0], errors[qubits[m, q], 1]
                    ones[q] = (((outcome[q >> 6] >> (q & 63)) & 1) - zero) / (1 - zero - one)
                own = slice(spans[m, 0], spans[m, 1])
                _read(ones, coefficients[own], phases[own], strings[: last + 1], values, gradients, work)
                for q in range(width):
                    step = (stop - start) / (1 - errors[qubits[m, q], 0] - errors[qubits[m, q], 1])
                    for e in range(last + 1):
                        pulls[e, q, 0] += step * (ones[q] - 1) * gradients[e, q]
                        pulls[e, q, 1] += step * ones[q] * gradients[e, q]
            if checks is not None:
                check_offsets, rows, targets, check_masks, check_flips = checks
                passed = True
                for c in range(check_offsets[m], check_offsets[m + 1]):
                    span = slice(rows[c], rows[c + 1])
                    passed &= _ones(outcome, check_masks[span], check_flips[span]) == targets[c]
                for e in range(last + 1):
                    values[e] = passed * (1 - 2 * _parity(outcome, strings[e]))
            weight = values[last]
            for e in range(last + 1):
                values[e] = weight - factors[e] * values[e] if is_mirror else factors[e] * values[e]
                totals[0, places[e]] += (stop - start) * values[e] ** 2
                totals[1, places[e]] += (stop - start) * gates[m]
            for place in range(start, stop):
                batch = (first[m] + (order[place] - shot_offsets[m]) * pieces[m] // shots) % tables.shape[1]
                for e in range(last + 1):
                    tables[0, batch, places[e]] += values[e]
                    tables[1, batch, places[e]] += weight * scale
                    tables[2, batch, places[e]] += 1
            start = stop
        if projectors is None:
            continue
        for e in range(last + 1):
            for q in range(width):
                for a in range(2):
                    pull, whole = factors[e] * pulls[e, q, a], pulls[last, q, a]
                    slopes[0, places[e], 2 * qubits[m, q] + a] += whole - pull if is_mirror else pull
                    slopes[1, places[e], 2 * qubits[m, q] + a] += whole * scale
