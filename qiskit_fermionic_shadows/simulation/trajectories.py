"""Noisy circuits that are wide but shallow, sampled shot by shot on the few qubits that are alive at once.

The gates of each run on a pair of qubits are multiplied, with all their noise, into one channel. A shot meets
one of its Kraus operators, with the probability that this has in the shot's state. So any noise is exact,
relaxation and coherent errors too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.compiled import in_parallel, num_workers
from ..circuits.native import NativeCircuit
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
# The seconds for one amplitude of one shot in one block, on one core of `python -m benchmarks.rehearsal`.
_SECONDS_PER_UPDATE = 6e-10
# Those for the rest of a move: its random number and its matrix.
_SECONDS_PER_MOVE = 2e-8
# With more live qubits than this, the state outgrows a core's cache,
_MOST_IN_CACHE = 14
# and an update takes this many times as long.
_OUT_OF_CACHE = 2
# A call can be cancelled after about this many seconds of work.
_SECONDS_TOGETHER = 0.1
# The memory for the Kraus operators of blocks, which the settings of an ansatz share.
_KRAUS_BYTES = 2**26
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


def shot_seconds(sweep: Sweep) -> float:
    """About the time of one shot on one core."""
    update = _SECONDS_PER_UPDATE * (_OUT_OF_CACHE if sweep.alive > _MOST_IN_CACHE else 1)
    return update * sweep.updates + _SECONDS_PER_MOVE * len(sweep.moves)


class Trajectories:
    """Simulates circuits under one noise model. Its methods may raise `NoTransferMatrixError`."""

    def __init__(self, noise: Noise):
        self._channels = Channels(noise)
        self._ansatzes: Recent[list[Channel]] = Recent(_ANSATZ_BYTES)
        self._blocks: Recent[_Block] = Recent(_KRAUS_BYTES)

    def ansatz(
        self, program: Simulated, values: Array, wires: tuple[int, ...], *, is_twirled: bool
    ) -> list[Channel]:
        """The channels of an ansatz at these parameter values."""
        key = (program.token, values.tobytes(), wires, is_twirled)
        if (known := self._ansatzes.get(key)) is not None:
            return known
        bound = program.bind(program.circuit, values) if len(values) else program.circuit
        channels = list(self._channels.of_circuit(bound, wires, None, is_twirled=is_twirled))
        return self._ansatzes.put(key, channels, _CHANNEL_BYTES * len(channels))

    def sample(
        self,
        ansatz: Sequence[Channel],
        rotation: NativeCircuit,
        shots: int,
        rng: np.random.Generator,
        check: Callable[[], None],
        *,
        is_twirled: bool,
    ) -> Array:
        """A row of packed bytes for each shot, whose bit j is read on ``rotation.qubits[j]``."""
        channels = [*ansatz, *self._channels.of_steps(rotation.steps, is_twirled=is_twirled)]
        if any(len(qubits) > 2 for _, qubits in channels):
            raise transfer.NoTransferMatrixError("a gate on more than two qubits")
        pairs, members = blocks_on_pairs(qubits for _, qubits in channels)
        if (sweep := sweep_of(pairs, rotation.qubits)).alive > MOST_ALIVE:
            raise transfer.NoTransferMatrixError("too many live qubits")
        ones = np.array([self._chances_of_one(qubit, rotation) for qubit in rotation.qubits], np.float32)
        blocks = [
            self._block([channels[place] for place in places], pair)
            for pair, places in zip(pairs, members, strict=True)
        ]
        kraus = np.array([block.kraus for block in blocks], np.complex64).reshape(-1, 16, 4, 4)
        floors, rows = np.array([block.floor for block in blocks], np.float32), []
        seconds = LANES * (shot_seconds(sweep) + _SECONDS_PER_MOVE * len(ones))
        together = LANES * num_workers() * max(int(_SECONDS_TOGETHER / seconds), 1)
        for start in range(0, shots, together):
            check()
            count = min(together, shots - start)
            groups, draws = -(-count // LANES), len(sweep.moves) + len(pairs)
            uniforms = rng.random((groups, draws + len(ones), LANES), np.float32)
            chosen = np.tile(np.arange(len(pairs), dtype=np.int32)[:, None], (groups, 1, LANES))
            bits = _followed(sweep, kraus, floors, chosen, uniforms, len(ones))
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
        kraus[abs(kraus) < _ROUNDING] = 0
        floor = float(np.linalg.eigvalsh(kraus[0].conj().T @ kraus[0])[0])
        return self._blocks.put(key, _Block(channels, kraus, floor), kraus.nbytes + _CHANNEL_BYTES * len(key))


def _followed(sweep: Sweep, kraus: Array, floors: Array, chosen: Array, uniforms: Array, width: int) -> Array:
    """The measured bits, before readout errors, with shape (groups, width, lanes)."""
    bits = np.zeros((len(chosen), width, LANES), dtype=np.bool_)

    def share(worker: int, workers: int) -> None:
        part = slice(worker * len(bits) // workers, (worker + 1) * len(bits) // workers)
        follow(sweep.moves, sweep.alive, kraus, floors, chosen[part], uniforms[part], bits[part])

    in_parallel(share, work=sweep.updates * bits[:, 0].size)
    return bits
