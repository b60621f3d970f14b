"""Parities of measured bits, and the moments of the fragments that are made of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, as_words, offsets_of
from .._base.compiled import as_word, float_kernel, in_parallel, kernel, lowest_bit, popcount
from .plan import Samples
from .settings import Matchings


@kernel
def slice_bits(bits: Array, start: int, stop: int, sliced: Array) -> int:
    """Transpose shots ``start`` to ``stop`` into one bit vector a mode, and return its length in words."""
    words = (stop - start + 63) >> 6
    octets = sliced.view(np.uint8)
    for column in range(np.uint64(bits.shape[1])):
        for octet in range(np.uint64(8 * words)):
            first, block = start + 8 * as_word(octet), 0
            if first + 8 <= stop:
                for k in range(8):
                    block |= as_word(bits[np.uint64(first + k), column]) << (8 * k)
            else:
                for k in range(stop - first):
                    block |= as_word(bits[first + k, column]) << (8 * k)
            # Three exchanges of blocks transpose the 8 × 8 bits of a word.
            for shift, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0)):
                moved = (block ^ (block >> shift)) & mask
                block ^= moved ^ (moved << shift)
            for bit in range(8):
                octets[np.uint64(8 * as_word(column) + bit), octet] = block >> (8 * bit)
    return words


@kernel
def sliced_parities(sliced: Array, words: int, masks: Array, count: int, parities: Array) -> None:
    """For each of the first ``count`` masks, the bit vector of its parity over the sliced shots."""
    for e in range(count):
        for word in range(words):
            parities[e, word] = 0
        for w in range(masks.shape[1]):
            members = masks[e, w]
            while members:
                mode = 64 * w + lowest_bit(members)
                members &= members - 1
                for word in range(words):
                    parities[e, word] ^= sliced[mode, word]


def occupations_of(samples: Sequence[Samples]) -> Array:
    """The bits of all shots of the diagonal setting."""
    rows = [
        block.bits[np.repeat(block.settings.is_diagonal(), block.shots)]
        for block in samples
        if isinstance(block.settings, Matchings)
    ]
    return np.concatenate([samples[0].bits[:0], *rows])


def joined(samples: Sequence[Samples]) -> tuple[Array, Array]:
    """The bits of all samples, and the first row of each setting."""
    shots = np.concatenate([block.shots for block in samples])
    return np.concatenate([block.bits for block in samples]), offsets_of(shots)


def fragment_moments(
    samples: Sequence[Samples], offsets: Array, masks: Array, weights: Array
) -> tuple[Array, Array]:
    """The sample mean and sample variance of each setting's fragment of each observable of a `Split`."""
    bits, shot_offsets = joined(samples)
    shape = (len(offsets) - 1, weights.shape[1])
    means, variances = np.zeros(shape), np.zeros(shape)
    arguments = (
        as_words(bits),
        shot_offsets,
        offsets,
        masks,
        np.ascontiguousarray(weights.T),
        means,
        variances,
    )
    work = np.diff(shot_offsets) @ np.diff(offsets) * shape[1]
    in_parallel(lambda worker, workers: _fragment_moments(*arguments, worker, workers), work)
    return means, variances


@float_kernel
def _fragment_moments(
    words: Array,
    shot_offsets: Array,
    offsets: Array,
    masks: Array,
    weights: Array,
    means: Array,
    variances: Array,
    worker: int,
    workers: int,
) -> None:
    for s in range(worker, len(means), workers):
        own = masks[offsets[s] : offsets[s + 1]].T.copy()
        own_weights = weights[:, offsets[s] : offsets[s + 1]].copy()
        odd = np.zeros(own.shape[1], dtype=np.int64)
        mean, squares = np.zeros(len(weights)), np.zeros(len(weights))
        count = shot_offsets[s + 1] - shot_offsets[s]
        for shot in range(count):
            for e in range(len(odd)):
                odd[e] = 0
            for w in range(len(own)):
                word = words[shot_offsets[s] + shot, w]
                for e in range(len(odd)):
                    odd[e] += popcount(word & own[w, e])
            for o in range(len(weights)):
                value = 0.0
                for e in range(len(odd)):
                    value += -own_weights[o, e] if odd[e] & 1 else own_weights[o, e]
                step = value - mean[o]
                mean[o] += step / (shot + 1)
                squares[o] += step * (value - mean[o])
        for o in range(len(weights)):
            means[s, o], variances[s, o] = mean[o], max(squares[o], 0.0) / max(count - 1, 1)
