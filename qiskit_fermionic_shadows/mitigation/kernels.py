"""What `readings.py` sums, compiled: for so many settings that a step in NumPy for each would be slow."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import float_kernel, kernel, lowest_bit, popcount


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
def _expand(masks: Array, flips: Array, target: int, width: int) -> tuple[Array, Array]:
    """One check's c and φ: a Fourier series in the count if each bit is one qubit, else a Walsh series."""
    size = len(flips)
    is_plain = size > 1
    for r in range(size):
        weight = 0
        for word in masks[r]:
            weight += popcount(word)
        is_plain &= weight == 1
    count = size + 1 if is_plain else 1 << size
    coefficients = np.zeros(count, dtype=np.complex128)
    phases = np.ones((count, width), dtype=np.complex128)
    for k in range(count):
        turn = np.exp(2j * np.pi * k / count) if is_plain else -1 + 0j
        if is_plain:
            coefficients[k] = np.exp(-2j * np.pi * k * target / count) / count
        else:
            for bits in range(count):
                if popcount(bits) == target:
                    coefficients[k] += (1 - 2 * (popcount(bits & k) & 1)) / count
        for r in range(size):
            if is_plain or (k >> r) & 1:
                if flips[r]:
                    coefficients[k] *= turn
                for q in range(width):
                    if (masks[r, q >> 6] >> (q & 63)) & 1:
                        phases[k, q] *= turn.conjugate() if flips[r] else turn
    return coefficients, phases


@kernel
def _projector(rows: Array, masks: Array, flips: Array, targets: Array, width: int) -> tuple[Array, Array]:
    """The c and φ of the product of one setting's checks."""
    coefficients, phases = np.ones(1, dtype=np.complex128), np.ones((1, width), dtype=np.complex128)
    for c in range(len(targets)):
        own, turns = _expand(masks[rows[c] : rows[c + 1]], flips[rows[c] : rows[c + 1]], targets[c], width)
        wider = np.empty((len(phases) * len(own), width), dtype=np.complex128)
        weights = np.empty(len(wider), dtype=np.complex128)
        for k in range(len(wider)):
            old, new = divmod(k, len(own))
            weights[k] = coefficients[old] * own[new]
            for q in range(width):
                wider[k, q] = phases[old, q] * turns[new, q]
        coefficients, phases = weights, wider
    return coefficients, phases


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
    values[:] = 0
    gradients[:] = 0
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


@float_kernel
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
    offsets, terms, chosen, signs = entries
    masks, flips, gates = frames
    shot_offsets, bits, qubits, prepared = measured
    check_offsets, rows, check_targets, check_masks, check_flips = checks
    first, pieces = layout
    width, is_mirror, most = qubits.shape[1], len(prepared) > 0, np.diff(offsets).max() + 1
    strings = np.zeros((most, bits.shape[1]), dtype=np.int64)
    places, factors, values = np.empty(most, dtype=np.int64), np.empty(most), np.empty(most)
    gradients, pulls = np.empty((most, width)), np.empty((most, width, 2))
    ones, work = np.empty(width), np.empty((3, width), dtype=np.complex128)
    for m in range(len(first)):
        own = bits[shot_offsets[m] : shot_offsets[m + 1]]
        if len(own) == 0:
            continue
        last = offsets[m + 1] - offsets[m]
        for e in range(last):
            flip = _measured_mask(masks[m], flips[m], chosen[offsets[m] + e], strings[e])
            sign = 1 - 2 * _parity(prepared[m], strings[e]) if is_mirror else 1 - 2 * flip
            places[e], factors[e] = terms[offsets[m] + e], sign if is_mirror else sign * signs[offsets[m] + e]
        strings[last], places[last], factors[last] = 0, tables.shape[2] - 1, 1
        spans = rows[check_offsets[m] : check_offsets[m + 1] + 1]
        targets = check_targets[check_offsets[m] : check_offsets[m + 1]].copy()
        for c in range(len(targets) if is_mirror else 0):
            span = slice(spans[c], spans[c + 1])
            targets[c] = _ones(prepared[m], check_masks[span], check_flips[span])
        expanded = targets if len(errors) else targets[:0]
        coefficients, phases = _projector(spans, check_masks, check_flips, expanded, width)
        scale = gates[m] if is_mirror else 1
        pulls[: last + 1] = 0
        # Equal outcomes are read once.
        order, start = np.argsort(own[:, 0]), 0
        while start < len(own):
            outcome, stop = own[order[start]], start + 1
            while stop < len(own) and _is_same(own[order[stop]], outcome):
                stop += 1
            if len(errors):
                for q in range(width):
                    zero, one = errors[qubits[m, q], 0], errors[qubits[m, q], 1]
                    ones[q] = (((outcome[q >> 6] >> (q & 63)) & 1) - zero) / (1 - zero - one)
                _read(ones, coefficients, phases, strings[: last + 1], values, gradients[: last + 1], work)
                for q in range(width):
                    step = (stop - start) / (1 - errors[qubits[m, q], 0] - errors[qubits[m, q], 1])
                    for e in range(last + 1):
                        pulls[e, q, 0] += step * (ones[q] - 1) * gradients[e, q]
                        pulls[e, q, 1] += step * ones[q] * gradients[e, q]
            else:
                passed = True
                for c in range(len(targets)):
                    span = slice(spans[c], spans[c + 1])
                    passed &= _ones(outcome, check_masks[span], check_flips[span]) == targets[c]
                for e in range(last + 1):
                    values[e] = passed * (1 - 2 * _parity(outcome, strings[e]))
            weight = values[last]
            for e in range(last + 1):
                values[e] = weight - factors[e] * values[e] if is_mirror else factors[e] * values[e]
                totals[0, places[e]] += (stop - start) * values[e] ** 2
                totals[1, places[e]] += (stop - start) * gates[m]
            for shot in order[start:stop]:
                batch = (first[m] + shot * pieces[m] // len(own)) % tables.shape[1]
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
