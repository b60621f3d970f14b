"""What `readings.py` sums, compiled: for so many settings that a step in NumPy for each would be slow.

Every function of NumPy's that a kernel calls is compiled with it, which takes up to seconds for each. So the
sorting and all arrays are left to the caller.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, count_bits, offsets_of
from .._base.compiled import as_word, float_kernel, kernel, lowest_bit, popcount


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


@kernel
def _add_check(
    masks: Array, flips: Array, target: int, is_plain: bool, length: int, coefficients: Array, phases: Array
) -> int:
    """Multiply the first ``length`` of the c and φ by one check's, and return how many there are then.

    A check is a Fourier series in the count if it ``is_plain``, with one qubit a bit, or else a Walsh series.
    """
    size = len(flips)
    count = size + 1 if is_plain else 1 << size
    # The terms so far are overwritten last.
    for k in range(count - 1, -1, -1):
        angle, own = 2 * np.pi * k / count, 0j
        turn = complex(np.cos(angle), np.sin(angle)) if is_plain else -1 + 0j
        if is_plain:
            own = complex(np.cos(angle * target), -np.sin(angle * target))
        for bits in range(0 if is_plain else count):
            if popcount(bits) == target:
                own += 1 - 2 * (popcount(bits & k) & 1)
        for old in range(length):
            new = k * length + old
            coefficients[new] = coefficients[old] * own * (1 / count)
            for q in range(phases.shape[1]):
                phases[new, q] = phases[old, q]
            for r in range(size):
                if is_plain or (k >> r) & 1:
                    if flips[r]:
                        coefficients[new] *= turn
                    for q in range(phases.shape[1]):
                        if (masks[r, q >> 6] >> (q & 63)) & 1:
                            phases[new, q] *= turn.conjugate() if flips[r] else turn
    return length * count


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
    shot_offsets, bits, qubits, _ = measured
    check_offsets, rows, targets, check_masks, check_flips = checks
    width, most, sizes = qubits.shape[1], np.diff(entries[0]).max() + 1, np.diff(rows)
    is_plain = (sizes > 1) & (np.diff(offsets_of(count_bits(check_masks) == 1)[rows]) == sizes)
    # A setting's projector has a term for each choice of one from each of its checks.
    lengths = np.where(is_plain, sizes + 1, 2.0**sizes)[: check_offsets[-1]]
    starts = np.unique(check_offsets)[:-1]
    longest = int(np.multiply.reduceat(lengths, starts).max(initial=1)) if len(errors) else 1
    # Equal outcomes of a setting come together, and are read once.
    owners = np.repeat(np.arange(len(shot_offsets) - 1), np.diff(shot_offsets))
    order = shot_offsets[0] + np.lexsort((bits[shot_offsets[0] : shot_offsets[-1], 0], owners))
    of_entries = (
        np.zeros((most, bits.shape[1]), dtype=np.int64),
        np.empty(most, dtype=np.int64),
        *np.empty((2, most)),
        np.empty((most, width)),
        np.empty((most, width, 2)),
    )
    of_projector = (
        np.empty(longest, dtype=complex),
        np.empty((longest, width), dtype=complex),
        np.empty(width),
        np.empty((3, width), dtype=complex),
    )
    own_checks = (check_offsets, rows, targets.copy(), check_masks, check_flips, is_plain)
    scratch = of_entries + of_projector
    _add(entries, frames, measured, order, own_checks, errors, layout, tables, totals, slopes, scratch)


@float_kernel
def _add(
    entries: tuple[Array, ...],
    frames: tuple[Array, ...],
    measured: tuple[Array, ...],
    order: Array,
    checks: tuple[Array, ...],
    errors: Array,
    layout: tuple[Array, ...],
    tables: Array,
    totals: Array,
    slopes: Array,
    scratch: tuple[Array, ...],
) -> None:
    offsets, terms, chosen, signs = entries
    masks, flips, gates = frames
    shot_offsets, bits, qubits, prepared = measured
    check_offsets, rows, targets, check_masks, check_flips, is_plain = checks
    first, pieces = layout
    strings, places, factors, values, gradients, pulls, coefficients, phases, ones, work = scratch
    width, is_mirror = qubits.shape[1], len(prepared) > 0
    for m in range(len(first)):
        shots, last = shot_offsets[m + 1] - shot_offsets[m], offsets[m + 1] - offsets[m]
        if shots == 0:
            continue
        for e in range(last):
            flip = _measured_mask(masks[m], flips[m], chosen[offsets[m] + e], strings[e])
            sign = 1 - 2 * _parity(prepared[m], strings[e]) if is_mirror else 1 - 2 * flip
            places[e], factors[e] = terms[offsets[m] + e], sign if is_mirror else sign * signs[offsets[m] + e]
        places[last], factors[last], coefficients[0], length = tables.shape[2] - 1, 1, 1, as_word(1)
        for w in range(strings.shape[1]):
            strings[last, w] = 0
        for q in range(width):
            phases[0, q] = 1
            for e in range(last + 1):
                pulls[e, q, 0] = pulls[e, q, 1] = 0
        for c in range(check_offsets[m], check_offsets[m + 1]):
            own_masks, own_flips = check_masks[rows[c] : rows[c + 1]], check_flips[rows[c] : rows[c + 1]]
            if is_mirror:
                targets[c] = _ones(prepared[m], own_masks, own_flips)
            if len(errors):
                length = _add_check(
                    own_masks, own_flips, targets[c], is_plain[c], length, coefficients, phases
                )
        scale = gates[m] if is_mirror else 1
        start, end = shot_offsets[m] - shot_offsets[0], shot_offsets[m + 1] - shot_offsets[0]
        while start < end:
            outcome, stop = bits[order[start]], start + 1
            while stop < end and _is_same(bits[order[stop]], outcome):
                stop += 1
            if len(errors):
                for q in range(width):
                    zero, one = errors[qubits[m, q], 0], errors[qubits[m, q], 1]
                    ones[q] = (((outcome[q >> 6] >> (q & 63)) & 1) - zero) / (1 - zero - one)
                _read(ones, coefficients[:length], phases, strings[: last + 1], values, gradients, work)
                for q in range(width):
                    step = (stop - start) / (1 - errors[qubits[m, q], 0] - errors[qubits[m, q], 1])
                    for e in range(last + 1):
                        pulls[e, q, 0] += step * (ones[q] - 1) * gradients[e, q]
                        pulls[e, q, 1] += step * ones[q] * gradients[e, q]
            else:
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
        for e in range(last + 1 if len(errors) else 0):
            for q in range(width):
                for a in range(2):
                    pull, whole = factors[e] * pulls[e, q, a], pulls[last, q, a]
                    slopes[0, places[e], 2 * qubits[m, q] + a] += whole - pull if is_mirror else pull
                    slopes[1, places[e], 2 * qubits[m, q] + a] += whole * scale


@kernel
def _is_same(left: Array, right: Array) -> bool:
    differs = 0
    for w in range(len(left)):
        differs |= left[w] ^ right[w]
    return differs == 0
