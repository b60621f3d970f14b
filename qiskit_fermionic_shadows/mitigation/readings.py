"""Sums of readings that are corrected for readout and post-selected.

Inverting qubit q's assignment matrix gives a shot the quasi-probability w_q that the qubit was really 1. A
setting's checks are a projector Π(y) = Σ_k c_k Π_q φ_kq^(y_q) on the true bits y, so the corrected mean of Π
times the parity of the qubits in S is Σ_k c_k Π_q (1 − w_q ± φ_kq w_q), with the minus for q in S.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, parities, unique_rows, unpack
from .frames import measured_masks

# Outcomes are corrected in runs whose tables have about this many entries, and so stay in the cache.
_ENTRIES = 2**16


def add_readings(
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
    """Add some settings' readings. The last term stands for the identity, which every setting reads.

    ``tables[:, batch, term]`` gets the readings, the shots' weights, and the shots; ``totals[:, term]`` the
    squared readings and the shots times their gates; ``slopes[:, term, 2 i + a]`` the derivatives of the
    first two tables by ``errors[i, a]``, the chance that qubit i is misread when it is a.

    Shots with a prepared outcome are of mirror circuits. Their checks and signs are taken from that outcome,
    their reading is what was lost, 1 − reading, and their weight is multiplied by the setting's gates.
    """
    offsets, terms, chosen, signs = entries
    masks, flips, gates = frames
    shot_offsets, bits, qubits, prepared = measured
    check_offsets, rows, check_targets, check_masks, check_flips = checks
    first, pieces = layout
    is_mirror, owners = len(prepared) > 0, np.repeat(np.arange(len(first)), np.diff(offsets))
    all_strings, negated = measured_masks(masks, flips, owners, chosen)
    all_factors = signs * (1.0 - 2 * negated)
    for m in np.flatnonzero(np.diff(shot_offsets)):
        own, span = bits[shot_offsets[m] : shot_offsets[m + 1]], slice(offsets[m], offsets[m + 1])
        strings = np.concatenate([all_strings[span], np.zeros_like(own[:1])])
        places, factors = np.append(terms[span], tables.shape[2] - 1), np.append(all_factors[span], 1)
        spans = rows[check_offsets[m] : check_offsets[m + 1] + 1]
        own_checks = (spans - spans[0], check_masks[spans[0] : spans[-1]], check_flips[spans[0] : spans[-1]])
        targets, scale = check_targets[check_offsets[m] : check_offsets[m + 1]], 1
        if is_mirror:
            factors = 1.0 - 2 * parities(prepared[m, None], strings)[0]
            targets, scale = _counts(prepared[m, None], *own_checks)[0], gates[m]
        # Equal outcomes are read once.
        distinct, inverse = unique_rows(own)
        outcomes, shots = own[distinct], np.bincount(inverse)
        if len(errors):
            projector = projector_of(*own_checks, targets, qubits.shape[1])
            values, pulls = _corrected(outcomes, shots, strings, errors[qubits[m]], *projector)
            whole, pulls = pulls[-1], factors[:, None] * pulls
            columns = (2 * qubits[m, :, None] + np.arange(2)).ravel()
            slopes[0, places[:, None], columns] += whole - pulls if is_mirror else pulls
            slopes[1, places[:, None], columns] += scale * whole
        else:
            passed = (_counts(outcomes, *own_checks) == targets).all(axis=1)
            values = passed[:, None] * (1.0 - 2 * parities(outcomes, strings))
        weights = values[:, -1:]
        values = weights - factors * values if is_mirror else factors * values
        totals[0, places] += shots @ values**2
        totals[1, places] += len(own) * gates[m]
        # Shot i belongs to the piece i · pieces // shots.
        ends = -(-np.arange(pieces[m] + 1) * len(own) // pieces[m])
        lengths = np.diff(ends)[:, None]
        in_pieces = csr_array((np.ones(len(own)), inverse, ends), shape=(pieces[m], len(outcomes)))
        in_pieces.sum_duplicates()
        batches = (first[m] + np.arange(pieces[m])[:, None]) % tables.shape[1]
        cells = batches * tables.shape[2] + places
        sums = (in_pieces @ values, in_pieces @ (scale * weights), lengths)
        for table, own_sums in zip(tables, sums, strict=True):
            table.reshape(-1)[cells] += own_sums


def _counts(outcomes: Array, rows: Array, masks: Array, flips: Array) -> Array:
    """For each outcome and each check, how many of the check's bits are 1."""
    ones = np.zeros((len(outcomes), len(masks) + 1), dtype=np.int64)
    np.cumsum(parities(outcomes, masks) ^ flips, axis=1, out=ones[:, 1:])
    return np.diff(ones[:, rows], axis=1)


def projector_of(rows: Array, masks: Array, flips: Array, targets: Array, width: int) -> tuple[Array, Array]:
    """The c and φ of the product of one setting's checks."""
    coefficients, phases = np.ones(1, dtype=complex), np.ones((1, width), dtype=complex)
    members = unpack(masks, width).astype(np.int64)
    for start, stop, target in zip(rows[:-1], rows[1:], targets, strict=True):
        own, turns = _expanded(members[start:stop], flips[start:stop].astype(np.int64), int(target))
        coefficients = np.outer(coefficients, own).ravel()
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
        own_ratios = ratios[qubit, bits]
        terms = np.empty((len(strings), *own_ratios.shape[1:]), dtype=complex)
        terms[:] = coefficients * plus[qubit[:-1], bits[:-1]].prod(axis=0)
        for column in listed.T:
            terms *= own_ratios[column]
        values[part] = (terms @ np.ones(len(coefficients))).real.T
        # The shots are summed apart by the value of each bit, as w_q depends on the errors through it.
        counts = shots[part] * np.array([1 - bits[:-1], bits[:-1]])
        pulls = np.ascontiguousarray(logarithmic.transpose(0, 2, 1, 3)[:, :, :, None] * counts[..., None])
        products = terms.view(float).reshape(len(strings), -1) @ pulls.view(float).reshape(4 * width, -1).T
        by_ones += products.reshape(by_ones.shape)
    by_ones = np.where(members[:, None], by_ones[:, 1], by_ones[:, 0])
    by_errors = np.concatenate([ones - 1, ones], axis=2) / contrast
    return values, np.einsum("ebq,qba->eqa", by_ones, by_errors).reshape(len(strings), -1)
