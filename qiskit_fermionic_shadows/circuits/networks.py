"""Networks of neighbouring gates that permute Majoranas or modes, under Jordan-Wigner on a line.

Each ``_networks`` function returns a padded array of gates for each setting, and how many of them count.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .._base.compiled import deferred, kernel
from .gates import FSWAP, RXX, S, put


def matchgate_networks(pairs: Array) -> tuple[Array, Array]:
    """Bring the two Majoranas of each pair onto one qubit; ``pairs[m, j]`` holds their places on the line.

    An S gate exchanges a qubit's two Majoranas, and RXX(π/2) exchanges its second with the next qubit's
    first. The two-qubit depth is at most 2n.
    """
    count, n, _ = pairs.shape
    gates = np.empty((count, 3 * n * n, 3), dtype=np.int16)
    lengths = _greedy_networks(np.ascontiguousarray(pairs, dtype=np.int64), gates)
    for m in np.flatnonzero(lengths < 0):
        lengths[m] = sorting_network(pairs[m], gates[m])
    return gates, lengths


@deferred(lambda pairs, _: 1e-6 * len(pairs) * pairs.shape[1] ** 3)
def _greedy_networks(pairs: Array, gates: Array) -> Array:
    lengths = np.empty(len(pairs), dtype=np.int64)
    for m in range(len(pairs)):
        lengths[m] = _greedy_network(pairs[m], gates[m])
    return lengths


@kernel
def _exchange(partner: Array, a: int, b: int) -> None:
    of_a, of_b = partner[a], partner[b]
    partner[b], partner[of_a], partner[a], partner[of_b] = of_a, b, of_b, a


@kernel
def _best_exchange(partner: Array, crossing: Array, depth: Array, q: int) -> tuple[int, int, int]:
    """The Majoranas to exchange between qubits q and q + 1, and how urgent that is. None is −1, −1."""
    a, b = (
        2 * q + (partner[2 * q + 1] > partner[2 * q]),
        2 * q + 2 + (partner[2 * q + 3] < partner[2 * q + 2]),
    )
    if partner[a] == b:
        a, b = (a ^ 1, b) if partner[a ^ 1] >> 1 > q else (a, b ^ 1)
    rightward, leftward = (partner[a] >> 1) - q, q + 1 - (partner[b] >> 1)
    # Only exchanges that lower the sum of the pairs' squared lengths are made, so the search ends.
    if rightward + leftward < 2:
        return -1, -1, 0
    # A finished qubit is in the way of every pair that still spans it.
    blocks = int(rightward == 1 and crossing[q + 2] > 0) + int(leftward == 1 and crossing[q] > 0)
    follow = int(partner[a ^ 1] >> 1 > q) + int(partner[b ^ 1] >> 1 <= q)
    # These weights were fitted to random matchings of 8 to 40 modes.
    urgency = 3 * max(rightward, leftward) + 6 * min(rightward, leftward) + 5 * crossing[q + 1] + 4 * follow
    urgency -= 19 * blocks + 2 * max(depth[q], depth[q + 1]) + 5 * int(min(rightward, leftward) > 0)
    return a, b, urgency


@kernel
def _greedy_network(pairs: Array, gates: Array) -> int:
    """Always make the most urgent exchange. Returns the number of gates, or −1 if they are too deep.

    No circuit on a line has fewer two-qubit gates than half the sum of the pairs' lengths: that is the sum
    of the entanglement across all cuts, which a gate lowers by at most one bit.
    """
    n = len(pairs)
    partner, depth = np.empty(2 * n, dtype=np.int64), np.zeros(n, dtype=np.int64)
    # crossing[q] pairs have one Majorana before qubit q, and the other on it or after it.
    crossing = np.zeros(n + 1, dtype=np.int64)
    for j in range(n):
        a, b = min(pairs[j, 0], pairs[j, 1]), max(pairs[j, 0], pairs[j, 1])
        partner[a], partner[b] = b, a
        for q in range(a >> 1, b >> 1):
            crossing[q + 1] += 1
    length = 0
    while True:
        q = a = b = most = -1
        for cut in range(n - 1):
            if crossing[cut + 1]:
                left, right, urgency = _best_exchange(partner, crossing, depth, cut)
                if left >= 0 and (q < 0 or urgency > most):
                    q, a, b, most = cut, left, right, urgency
        if q < 0:
            return length
        depth[q] = depth[q + 1] = max(depth[q], depth[q + 1]) + 1
        if depth[q] > 2 * n:
            return -1
        crossing[q + 1] -= 2 * (partner[a] >> 1 > q and partner[b] >> 1 <= q)
        for side, misplaced in ((q, a == 2 * q), (q + 1, b == 2 * q + 3)):
            if misplaced and partner[2 * side] != 2 * side + 1:
                _exchange(partner, 2 * side, 2 * side + 1)
                length = put(gates, length, S, side, side)
        _exchange(partner, 2 * q + 1, 2 * q + 2)
        length = put(gates, length, RXX, q, q + 1)


def sorting_network(pairs: Array, gates: Array) -> int:
    """Give the pairs their qubits in the order of their centres, and sort in at most 2n layers."""
    n = len(pairs)
    bound = np.empty(2 * n, dtype=np.int64)
    bound[pairs[np.argsort((pairs >> 1).sum(axis=1), kind="stable")]] = np.arange(n)[:, None]
    length = layer = idle = 0
    while idle < 2:
        idle += 1
        for q in range(layer & 1, n - 1, 2):
            if max(bound[2 * q], bound[2 * q + 1]) <= min(bound[2 * q + 2], bound[2 * q + 3]):
                continue
            for side in (q, q + 1):
                if bound[2 * side] > bound[2 * side + 1]:
                    bound[2 * side], bound[2 * side + 1] = bound[2 * side + 1], bound[2 * side]
                    length = put(gates, length, S, side, side)
            bound[2 * q + 1], bound[2 * q + 2] = bound[2 * q + 2], bound[2 * q + 1]
            length = put(gates, length, RXX, q, q + 1)
            idle = 0
        layer += 1
    return length


@deferred(lambda destinations: 3e-7 * destinations.size * destinations.shape[1])
def swap_networks(destinations: Array) -> tuple[Array, Array]:
    """Move the mode on qubit q to qubit ``destinations[m, q]``, in at most n layers of fermionic swaps."""
    count, n = destinations.shape
    gates = np.empty((count, n * (n - 1) // 2, 3), dtype=np.int16)
    lengths = np.zeros(count, dtype=np.int64)
    for m in range(count):
        bound = destinations[m].copy()
        for layer in range(n):
            for q in range(layer & 1, n - 1, 2):
                if bound[q] > bound[q + 1]:
                    bound[q], bound[q + 1] = bound[q + 1], bound[q]
                    lengths[m] = put(gates[m], lengths[m], FSWAP, q, q + 1)
    return gates, lengths
