"""Sums of parities that are corrected for readout, where no check ties all qubits together.

A string's corrected reading is then a product over its own qubits, and costs nothing for the others.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, unpack
from .readout_errors import BitErrors

# Shots are read in runs whose tables have about this many bytes, and so stay in the cache.
_BYTES = 2**20


def local_sums(
    bits: Array, strings: Array, ends: Array, width: int, errors: BitErrors | None
) -> tuple[Array, Array, Array]:
    """Each string's readings summed by piece, the sum of their squares, and that of their derivatives.

    Piece p has the shots from ``ends[p]`` to ``ends[p + 1]``. The derivatives are by the rates of ``errors``.
    """
    members = unpack(strings, width).astype(bool)
    rates = np.zeros((width, 2)) if errors is None else errors.rates
    contrast, is_symmetric = 1 - rates.sum(axis=1), errors is None or errors.is_symmetric
    # With the longest strings first, those that have a k-th qubit stand together.
    order = np.argsort(-members.sum(axis=1), kind="stable")
    lengths = members.sum(axis=1)[order]
    listed = np.argsort(~members[order], axis=1, kind="stable")
    columns = [listed[: np.count_nonzero(lengths > k), k] for k in range(lengths[0])]
    # A bit's factor is its sign plus an offset, over its contrast. Without offsets, small integers do.
    offsets, kind = (rates[:, 0] - rates[:, 1])[:, None], np.int8 if is_symmetric else np.float64
    sums, squares = np.zeros((len(strings), len(ends) - 1)), np.zeros(len(strings))
    without = np.zeros((len(strings), width))
    step = max(64, _BYTES // (np.dtype(kind).itemsize * max(len(strings), width)))
    for start in range(0, len(bits), step):
        factors: Array = 1 - 2 * np.ascontiguousarray(unpack(bits[start : start + step], width).T, dtype=kind)
        factors = factors if is_symmetric else factors + offsets
        values = np.ones((len(strings), factors.shape[1]), dtype=kind)
        for column in columns:
            values[: len(column)] *= factors[column]
        low, high = np.searchsorted(ends, start, side="right") - 1, np.searchsorted(ends[:-1], start + step)
        starts = np.maximum(ends[low:high] - start, 0)
        sums[:, low:high] += np.add.reduceat(values, starts, axis=1, dtype=np.result_type(kind, np.int32))
        if not is_symmetric:
            squares += np.einsum("es,es->e", values, values)
            inverses = 1 / factors
            for column in columns:
                removed = np.einsum("es,es->e", values[: len(column)], inverses[column])
                without[np.arange(len(column)), column] += removed
    back = np.argsort(order)
    sums, squares, without = (
        sums[back],
        np.full(len(strings), len(bits)) if is_symmetric else squares[back],
        without[back],
    )
    if errors is None:
        return sums.T, squares, np.zeros((len(strings), 0))
    # A pair's flip damps the strings with just one of its bits. Its effect on the offsets is second order.
    cuts, damping = (
        members.astype(np.float32) @ errors.members.T.astype(np.float32) % 2,
        1 - 2 * errors.pair_rates,
    )
    scales = np.exp(-members.astype(float) @ np.log(contrast) - cuts @ np.log(damping))[:, None]
    totals = sums.sum(axis=1, keepdims=True)
    singles = (members * totals / contrast)[:, :, None] + without[:, :, None] * np.array([1, -1])
    derivatives = np.hstack([singles.reshape(len(strings), -1), 2 * cuts * totals / damping])
    return (scales * sums).T, scales[:, 0] ** 2 * squares, scales * derivatives
