"""The kernels that follow shots through a sweep, several at a time.

Each shot is a *lane*. An amplitude is the real parts of all lanes and then their imaginary parts, in single
precision, so that one machine instruction serves several shots.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import fused_multiplying, inlined, kernel
from .sweeps import ADD, APPLY

#: The shots that run together. With more, the state of a dozen qubits would outgrow a core's cache.
LANES = 16
# The numbers of one amplitude.
_ROW = 2 * LANES


@kernel
def follow(
    moves: Array, alive: int, kraus: Array, floors: Array, chosen: Array, uniforms: Array, bits: Array
) -> None:
    """Fill in ``bits[group, bit, lane]``.

    Block b of a shot is the channel ``chosen[group, b, lane]``. Channel c has the 4×4 operators ``kraus[c]``,
    and in any state the first has at least the probability ``floors[c]``. Each move takes one of the
    ``uniforms[group, move, lane]``, and each block one more of those that follow.
    """
    state, spare = np.zeros(_ROW << alive, np.float32), np.zeros(_ROW << alive, np.float32)
    matrices, weights = np.zeros(16 * _ROW, np.float32), np.zeros(_ROW, np.float32)
    for group in range(len(bits)):
        size = 1
        for lane in range(LANES):
            state[lane], state[LANES + lane] = 1, 0
        for m in range(len(moves)):
            kind, subject, high, low = moves[m, 0], moves[m, 1], moves[m, 2], moves[m, 3]
            if kind == ADD:
                for i in range(size * _ROW, 2 * size * _ROW):
                    state[np.uint64(i)] = 0
                size *= 2
            elif kind == APPLY:
                for lane in range(LANES):
                    channel, k, scale = chosen[group, subject, lane], 0, 1.0
                    draw = uniforms[group, m, lane]
                    if draw >= floors[channel]:
                        place = uniforms[group, len(moves) + subject, lane]
                        k, scale = _jump(state, size, high, low, lane, kraus[channel], draw, place)
                    for entry in range(16):
                        value = kraus[channel, k, entry >> 2, entry & 3]
                        matrices[entry * _ROW + lane] = scale * value.real
                        matrices[entry * _ROW + LANES + lane] = scale * value.imag
                _apply(state, spare, size, high, low, matrices)
                state, spare = spare, state
            else:
                _weigh(state, size, high, weights)
                for lane in range(LANES):
                    zero, one = weights[lane], weights[LANES + lane]
                    is_one = uniforms[group, m, lane] * (zero + one) < one or zero == 0
                    weights[lane] = 0 if is_one else 1 / np.sqrt(zero)
                    weights[LANES + lane] = 1 / np.sqrt(one) if is_one else 0
                    if subject >= 0:
                        bits[group, subject, lane] = is_one
                _collapse(state, spare, size, high, weights)
                state, spare, size = spare, state, size // 2


@inlined
def _square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@kernel
def _jump(
    state: Array, size: int, high: int, low: int, lane: int, operators: Array, draw: float, place: float
) -> tuple[int, float]:
    """The Kraus operator that one lane meets, and a factor that keeps its norm near 1.

    The operators' probabilities are a mean over the other qubits' bits. So it is enough to draw those bits,
    by ``place``, and to weigh the operators on the four amplitudes that go with them.
    """
    total = 0.0
    for i in range(2 * size):
        part = state[np.uint64(i * LANES + lane)]
        total += part * part
    left, found = place * total, 0
    for i in range(2 * size):
        part = state[np.uint64(i * LANES + lane)]
        if part != 0:
            left, found = left - part * part, i >> 1
            if left < 0:
                break
    base, vector, norm = found & ~(1 << high | 1 << low), np.empty(4, np.complex128), 0.0
    for c in range(4):
        at = (base | (c >> 1) << high | (c & 1) << low) * _ROW + lane
        vector[c] = complex(state[at], state[at + LANES])
        norm += _square(vector[c])
    left, picked = draw * norm, 0
    for k in range(len(operators)):
        chance = 0.0
        for r in range(4):
            image = 0j
            for c in range(4):
                image += operators[k, r, c] * vector[c]
            chance += _square(image)
        if chance > 0:
            left, picked = left - chance, k
            if left < 0:
                break
    size_of_operator = 0.0
    for entry in range(16):
        size_of_operator += _square(operators[picked, entry >> 2, entry & 3]) / 4
    return picked, 1 / np.sqrt(total * size_of_operator)


@fused_multiplying
def _apply(state: Array, out: Array, size: int, high: int, low: int, matrices: Array) -> None:
    """Apply each lane's 4×4 matrix to two digits, which become the lowest."""
    rest, base = (size - 1) & ~(1 << high | 1 << low), 0
    for j in range(size >> 2):
        a, b = base * _ROW, (base | 1 << low) * _ROW
        c, d = (base | 1 << high) * _ROW, (base | 1 << high | 1 << low) * _ROW
        for lane in range(LANES):
            ax, ay = state[np.uint64(a + lane)], state[np.uint64(a + LANES + lane)]
            bx, by = state[np.uint64(b + lane)], state[np.uint64(b + LANES + lane)]
            cx, cy = state[np.uint64(c + lane)], state[np.uint64(c + LANES + lane)]
            dx, dy = state[np.uint64(d + lane)], state[np.uint64(d + LANES + lane)]
            for r in range(4):
                at = 4 * r * _ROW + lane
                p, q = matrices[np.uint64(at)], matrices[np.uint64(at + LANES)]
                x, y = p * ax - q * ay, p * ay + q * ax
                p, q = matrices[np.uint64(at + _ROW)], matrices[np.uint64(at + _ROW + LANES)]
                x, y = x + p * bx - q * by, y + p * by + q * bx
                p, q = matrices[np.uint64(at + 2 * _ROW)], matrices[np.uint64(at + 2 * _ROW + LANES)]
                x, y = x + p * cx - q * cy, y + p * cy + q * cx
                p, q = matrices[np.uint64(at + 3 * _ROW)], matrices[np.uint64(at + 3 * _ROW + LANES)]
                out[np.uint64((4 * j + r) * _ROW + lane)] = x + p * dx - q * dy
                out[np.uint64((4 * j + r) * _ROW + LANES + lane)] = y + p * dy + q * dx
        base = (base - rest) & rest


@fused_multiplying
def _weigh(state: Array, size: int, digit: int, weights: Array) -> None:
    """Each lane's squared norm where a digit is 0, and then where it is 1."""
    weights[:] = 0
    for i in range(size):
        side = (i >> digit & 1) * LANES
        for lane in range(len(weights) // 2):
            x, y = state[np.uint64(i * _ROW + lane)], state[np.uint64(i * _ROW + LANES + lane)]
            weights[np.uint64(side + lane)] += x * x + y * y


@fused_multiplying
def _collapse(state: Array, out: Array, size: int, digit: int, weights: Array) -> None:
    """Remove a digit, by adding its two halves with each lane's weights."""
    for j in range(size >> 1):
        zero = (j >> digit << digit + 1 | j & (1 << digit) - 1) * _ROW
        one = zero + (_ROW << digit)
        for lane in range(len(weights) // 2):
            p, q = weights[np.uint64(lane)], weights[np.uint64(LANES + lane)]
            x = p * state[np.uint64(zero + lane)] + q * state[np.uint64(one + lane)]
            y = p * state[np.uint64(zero + LANES + lane)] + q * state[np.uint64(one + LANES + lane)]
            out[np.uint64(j * _ROW + lane)], out[np.uint64(j * _ROW + LANES + lane)] = x, y
