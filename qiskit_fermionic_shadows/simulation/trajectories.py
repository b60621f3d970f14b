"""Noisy circuits that are wide but shallow, sampled shot by shot on the few qubits that are alive at once.

The gates of each run on a pair of qubits are multiplied, with all their noise, into one channel. A shot meets
one of its Kraus operators, with the probability that this has in the shot's state. So any noise is exact,
relaxation and coherent errors too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.compiled import in_parallel
from ..circuits.native import NativeCircuit
from ..circuits.variants.steps import Step, steps_of
from . import transfer
from .aer_circuits import Simulated
from .channels import Channels
from .contraction import Channel, fused
from .distributions import Recent
from .lanes import LANES, follow
from .noise_models import Noise
from .sweeps import Pair, Sweep, blocks_on_pairs, sweep_of

#: The most qubits that are alive at once. Each core then needs 270 MB.
MOST_ALIVE = 20
# The seconds for one amplitude of one shot in one block, on one core of an AMD EPYC.
_SECONDS_PER_UPDATE = 6e-10
# Those for the rest of a move: its random number and its matrix.
_SECONDS_PER_MOVE = 2e-8
# With more live qubits than this, the state outgrows a core's cache,
_MOST_IN_CACHE = 16
# and an update takes this many times as long.
_OUT_OF_CACHE = 2
# A call can be cancelled after about this many seconds of one core's work.
_SECONDS_TOGETHER = 0.2
# That is at least this many groups of lanes, which so many cores can share.
_LEAST_GROUPS = 8
# The memory for the Kraus operators of blocks, which the settings of an ansatz share.
_KRAUS_BYTES = 2**27
# A block's key takes this many bytes for each of its channels.
_KEY_BYTES = 100
# The transfer matrices of inserted Pauli operators, which count X, Z, Y.
_PAULIS = [transfer.of_standard(name, ()) for name in ("id", "x", "z", "y")]
# The memory for the channels of ansatzes, at about this many bytes each.
_ANSATZ_BYTES, _CHANNEL_BYTES = 2**25, 300
# A smaller entry of a Kraus operator is rounding. Kept, it would lead to subnormal numbers, which are slow.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class _Block:
    """The ``kraus`` operators of some ``channels``, of which the first has at least the chance ``floor``."""

    channels: Sequence[Channel]
    kraus: Array
    floor: float


@dataclass(frozen=True, eq=False)
class NoisySteps:
    """Some ``steps`` and their ``channels``, of which ``firsts`` has the place of each step's own."""

    steps: Sequence[Step]
    channels: Sequence[Channel]
    firsts: Array
    is_twirled: bool


def shot_seconds(sweep: Sweep) -> float:
    """About the time of one shot on one core."""
    update = _SECONDS_PER_UPDATE * (_OUT_OF_CACHE if sweep.alive > _MOST_IN_CACHE else 1)
    return update * sweep.updates + _SECONDS_PER_MOVE * len(sweep.moves)


class Trajectories:
    """Simulates circuits under one noise model. Its methods may raise `NoTransferMatrixError`."""

    def __init__(self, noise: Noise):
        self._channels = Channels(noise)
        self._ansatzes: Recent[NoisySteps] = Recent(_ANSATZ_BYTES)
        self._blocks: Recent[_Block] = Recent(_KRAUS_BYTES)

    def ansatz(self, program: Simulated, values: Array, *, is_twirled: bool) -> NoisySteps:
        """An ansatz at these parameter values."""
        if (known := self._ansatzes.get(key := (program.token, values.tobytes(), is_twirled))) is not None:
            return known
        steps = steps_of(program.bind(program.circuit, values)) if len(values) else program.steps
        return self._ansatzes.put(key, self._noisy(steps, is_twirled), _CHANNEL_BYTES * len(steps))

    def _noisy(self, steps: Sequence[Step], is_twirled: bool) -> NoisySteps:
        placed = list(self._channels.placed(steps, {}, is_twirled=is_twirled))
        places = np.array([place for place, _ in placed], dtype=np.int64)
        channels = [channel for _, channel in placed]
        if any(len(qubits) > 2 for _, qubits in channels):
            raise transfer.NoTransferMatrixError("a gate on more than two qubits")
        return NoisySteps(steps, channels, np.searchsorted(places, np.arange(len(steps))), is_twirled)

    def sample(
        self,
        ansatz: NoisySteps,
        rotation: NativeCircuit,
        shots: int,
        rng: np.random.Generator,
        check: Callable[[], None],
        draw_insertions: Callable[..., Array] | None = None,
    ) -> Array:
        """A row of packed bytes for each shot, whose bit j is read on ``rotation.qubits[j]``.

        ``draw_insertions`` is `Insertions.draw` for this setting. Each shot has insertions of its own.
        """
        setting = self._noisy(rotation.steps, ansatz.is_twirled)
        steps, channels = [*ansatz.steps, *setting.steps], [*ansatz.channels, *setting.channels]
        firsts = np.concatenate([ansatz.firsts, len(ansatz.channels) + setting.firsts])
        pairs, members = blocks_on_pairs(qubits for _, qubits in channels)
        if (sweep := sweep_of(pairs, rotation.qubits)).alive > MOST_ALIVE:
            raise transfer.NoTransferMatrixError("too many live qubits")
        ones = np.array([self._chances_of_one(qubit, rotation) for qubit in rotation.qubits], np.float32)
        plain = [self._block([channels[j] for j in members[b]], pair) for b, pair in enumerate(pairs)]
        seconds = LANES * (shot_seconds(sweep) + _SECONDS_PER_MOVE * len(ones))
        together, rows = LANES * max(int(_SECONDS_TOGETHER / seconds), _LEAST_GROUPS), []
        for start in range(0, shots, together):
            check()
            count = min(together, shots - start)
            groups, draws, blocks = -(-count // LANES), len(sweep.moves) + len(pairs), list(plain)
            chosen = np.tile(np.arange(len(pairs), dtype=np.int32)[:, None], (groups, 1, LANES))
            if draw_insertions is not None:
                lines = draw_insertions(steps, rows=count, rng=rng)
                lines[:, 1] = firsts[lines[:, 1]]
                for b, altered, hit in _with_insertions(channels, members, lines):
                    chosen[hit // LANES, b, hit % LANES] = len(blocks)
                    blocks.append(self._block(altered, pairs[b]))
            uniforms = rng.random((groups, draws + len(ones), LANES), np.float32)
            bits = _followed(sweep, blocks, chosen, uniforms, len(ones))
            read = uniforms[:, draws:] < np.where(bits, ones[:, 1:], ones[:, :1])
            packed = np.packbits(read.transpose(0, 2, 1), axis=2, bitorder="little")
            rows.append(packed.reshape(groups * LANES, -1)[:count])
        return np.concatenate(rows)

    def _chances_of_one(self, qubit: int, rotation: NativeCircuit) -> Array:
        """The probability of recording 1, if the qubit is 0 and if it is 1."""
        one, x, y, z = self._channels.reading(qubit, is_twirled=rotation.is_padded)[1]
        if max(abs(x), abs(y)) > _ROUNDING:
            raise transfer.NoTransferMatrixError("a measurement along another axis")
        return np.array([one + z, one - z])

    def _block(self, channels: Sequence[Channel], pair: Pair) -> _Block:
        # Equal gates share one matrix. The block holds on to those, so no other can take their identities.
        key = (pair, *((id(matrix), qubits) for matrix, qubits in channels))
        if (known := self._blocks.get(key)) is not None:
            return known
        [block] = fused([(np.eye(16), pair[::-1]), *channels])
        kraus = transfer.kraus_of(block.tensor.reshape(16, 16))
        kraus = np.where(abs(kraus) < _ROUNDING, 0, kraus).astype(np.complex64)
        floor = float(np.linalg.eigvalsh(kraus[0].conj().T @ kraus[0])[0])
        return self._blocks.put(key, _Block(channels, kraus, floor), kraus.nbytes + _KEY_BYTES * len(key))


def _with_insertions(
    channels: Sequence[Channel], members: Sequence[Sequence[int]], lines: Array
) -> Iterator[tuple[int, list[Channel], Array]]:
    """Each block that some shots alter alike, its channels then, and those shots.

    A line has a shot, the place of a channel, a qubit, and the Pauli operator that follows the channel there.
    """
    block_of = {place: block for block, places in enumerate(members) for place in places}
    of_shot = defaultdict[tuple[int, int], list[tuple[int, int, int]]](list)
    for shot, place, qubit, pauli in lines.tolist():
        of_shot[shot, block_of[place]].append((place, qubit, pauli))
    alike = defaultdict[tuple[int, tuple[tuple[int, int, int], ...]], list[int]](list)
    for (shot, block), inserted in of_shot.items():
        alike[block, tuple(sorted(inserted))].append(shot)
    for (block, paulis), shots in alike.items():
        altered = []
        for place in members[block]:
            altered.append(channels[place])
            altered += [(_PAULIS[pauli], (qubit,)) for after, qubit, pauli in paulis if after == place]
        yield block, altered, np.array(shots)


def _followed(sweep: Sweep, blocks: Sequence[_Block], chosen: Array, uniforms: Array, width: int) -> Array:
    """The measured bits, before readout errors, with shape (groups, width, lanes)."""
    kraus = np.array([block.kraus for block in blocks], np.complex64).reshape(-1, 16, 4, 4)
    floors = np.array([block.floor for block in blocks], np.float32)
    bits = np.zeros((len(chosen), width, LANES), dtype=np.bool_)

    def share(worker: int, workers: int) -> None:
        part = slice(worker * len(bits) // workers, (worker + 1) * len(bits) // workers)
        follow(sweep.moves, sweep.alive, kraus, floors, chosen[part], uniforms[part], bits[part])

    in_parallel(share, work=sweep.updates * bits[:, 0].size)
    return bits
