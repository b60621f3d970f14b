"""The exact outcome distributions of noisy circuits, remembered for the rounds and calls that repeat them."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._base.arrays import Array
from ..circuits.native import NativeCircuit
from ..circuits.variants.steps import steps_of
from . import transfer
from .aer_circuits import Simulated
from .channels import Channels
from .contraction import (
    Channel,
    LinearMap,
    TensorState,
    condensed,
    digest,
    effort,
    evolved,
    fused,
    growing_late,
    shrinking_early,
)
from .inserted import AddedFaults
from .noise_models import Noise
from .pauli_paths import has_single_paths, path_distribution

V = TypeVar("V")

# The memory for the states of one call: seven of 12 qubits.
_STATE_BYTES = 2**30
# The memory for distributions, which later calls may repeat.
_DISTRIBUTION_BYTES = 2**28
# The memory for the blocks of circuits, likewise.
_BLOCK_BYTES = 2**26
# A sweep over many parameter values would fill the room for states with small ones.
_MOST_STATES = 32
# Python's own bytes for one remembered array and its key.
_OVERHEAD = 500


class Recent(Generic[V]):
    """The values that were used last, within a bound on their bytes. The very last is always kept."""

    def __init__(self, most_bytes: int):
        self._most_bytes, self._bytes = most_bytes, 0
        self._values: OrderedDict[Hashable, tuple[V, int]] = OrderedDict()

    def get(self, key: Hashable) -> V | None:
        if key not in self._values:
            return None
        self._values.move_to_end(key)
        return self._values[key][0]

    def put(self, key: Hashable, value: V, size: int) -> V:
        """Remember a value of ``size`` bytes under a new key."""
        while self._values and self._bytes + size > self._most_bytes:
            self._bytes -= self._values.popitem(last=False)[1][1]
        self._values[key], self._bytes = (value, size), self._bytes + size
        return value


@dataclass(frozen=True, eq=False)
class Preparation:
    """A noisy ansatz: its ``blocks`` act on the ``wires``, and leave a state on the ``kept`` ones.

    The ``region`` is where measurements may act. Those of its qubits that are not kept are still 0.
    """

    blocks: list[LinearMap]
    wires: tuple[int, ...]
    kept: frozenset[int]
    region: tuple[int, ...]
    is_twirled: bool

    @cached_property
    def key(self) -> Hashable:
        """Equal for programs that were compiled apart, if they run the same noisy gates."""
        return digest(self.blocks), self.wires, self.region, self.is_twirled

    @cached_property
    def is_clifford(self) -> bool:
        """Whether it has only Clifford gates and Pauli errors, so that no state is needed."""
        return self.is_twirled and has_single_paths(self.blocks)

    @cached_property
    def effort(self) -> tuple[int, int]:
        """The multiplications that it takes, and the most entries that its state has on the way."""
        return effort(self.blocks, 1)


class Distributions:
    """Simulates circuits under one noise model. Its methods may raise `NoTransferMatrixError`."""

    def __init__(self, noise: Noise):
        self._channels = Channels(noise)
        self._preparations: Recent[Preparation] = Recent(_BLOCK_BYTES)
        self._states: Recent[TensorState] = Recent(_STATE_BYTES)
        self._distributions: Recent[Array] = Recent(_DISTRIBUTION_BYTES)
        self._digests: WeakKeyDictionary[NativeCircuit, dict[Hashable, bytes]] = WeakKeyDictionary()

    def forget_states(self) -> None:
        """Free the large arrays."""
        self._states = Recent(_STATE_BYTES)

    def preparation(
        self,
        program: Simulated,
        values: Array,
        region: tuple[int, ...],
        added: AddedFaults | None = None,
        *,
        is_twirled: bool,
    ) -> Preparation:
        """The ansatz at these parameter values, for measurements on the region."""
        key = (program.token, values.tobytes(), region, is_twirled, added and added.key)
        if (known := self._preparations.get(key)) is not None:
            return known
        wires = program.wires(region)
        steps = steps_of(program.bind(program.circuit, values)) if len(values) else program.steps
        gates = list(self._channels.of_circuit(steps, wires, added, is_twirled=is_twirled))
        used = dict.fromkeys(qubit for _, qubits in gates for qubit in qubits)
        starts = [(transfer.ZERO, (qubit,)) for qubit in used]
        ends = [(transfer.TRACE, (qubit,)) for qubit in used if qubit not in region]
        blocks = fused([*starts, *gates, *ends])
        blocks = min(growing_late(blocks), shrinking_early(blocks), key=lambda order: effort(order, 1))
        preparation = Preparation(blocks, wires, frozenset(used).intersection(region), region, is_twirled)
        size = _OVERHEAD + sum(block.tensor.nbytes + _OVERHEAD for block in blocks)
        return self._preparations.put(key, preparation, size)

    def has_state(self, preparation: Preparation) -> bool:
        """Whether the ansatz need not be simulated again."""
        return self._states.get(preparation.key) is not None

    def remembered(
        self, preparation: Preparation, rotation: NativeCircuit, added: AddedFaults | None = None
    ) -> Array | None:
        """The result of `distribution`, if it takes no work."""
        known = self._digests.get(rotation, {}).get(_context(preparation, added))
        return self._distributions.get((preparation.key, known, rotation.qubits))

    def distribution(
        self,
        preparation: Preparation,
        rotation: NativeCircuit,
        check: Callable[[], None],
        added: AddedFaults | None = None,
    ) -> Array:
        """The probability of each outcome, whose bit j is read on ``rotation.qubits[j]``.

        Faults that are ``added`` to the rotation or to the preparation can make some of them negative.
        """
        if (known := self.remembered(preparation, rotation, added)) is not None:
            return known
        gates: list[Channel] = [
            (transfer.ZERO, (q,)) for q in preparation.region if q not in preparation.kept
        ]
        gates += self._channels.of_steps(rotation.steps, added, is_twirled=preparation.is_twirled)
        readings = {q: self._channels.reading(q, is_twirled=rotation.is_padded) for q in rotation.qubits}
        blocks = fused([*gates, *((readings.get(q, transfer.TRACE), (q,)) for q in preparation.region)])
        self._digests.setdefault(rotation, {})[_context(preparation, added)] = summary = digest(blocks)
        if (known := self.remembered(preparation, rotation, added)) is not None:
            return known
        if preparation.is_clifford and rotation.is_padded and has_single_paths(paths := fused(gates)):
            probabilities = path_distribution(
                [*preparation.blocks, *paths], rotation.qubits, [*readings.values()]
            )
        else:
            state = self._state(preparation, check)
            outcomes = evolved(state, shrinking_early(condensed(blocks, state)), check)
            probabilities = outcomes.ordered(rotation.qubits[::-1]).ravel().copy()
        probabilities /= probabilities.sum()
        key = (preparation.key, summary, rotation.qubits)
        return self._distributions.put(key, probabilities, probabilities.nbytes + _OVERHEAD)

    def _state(self, preparation: Preparation, check: Callable[[], None]) -> TensorState:
        if (known := self._states.get(preparation.key)) is not None:
            return known
        state = evolved(TensorState.blank(preparation.wires), preparation.blocks, check)
        state = TensorState(np.asarray(state.ordered(preparation.region), order="C"), preparation.region)
        return self._states.put(
            preparation.key, state, max(state.tensor.nbytes, _STATE_BYTES // _MOST_STATES)
        )


def _context(preparation: Preparation, added: AddedFaults | None) -> Hashable:
    """All that a measurement's blocks depend on, besides its gates."""
    return preparation.region, preparation.kept, preparation.is_twirled, added and added.key


def draw(distributions: Sequence[Array], shots: Sequence[int], width: int, rng: np.random.Generator) -> Array:
    """Rows of packed bytes: so many independent outcomes of ``width`` bits from each distribution."""
    rows, start = np.empty((sum(shots), (width + 7) // 8), dtype=np.uint8), 0
    for probabilities, count in zip(distributions, shots, strict=True):
        chances = np.clip(probabilities, 0, None)
        words = np.repeat(
            np.arange(len(chances), dtype="<u8"), rng.multinomial(count, chances / chances.sum())
        )
        rng.shuffle(words)
        rows[start : start + count] = words.view(np.uint8).reshape(-1, 8)[:, : rows.shape[1]]
        start += count
    return rows
