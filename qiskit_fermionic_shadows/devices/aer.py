"""The runs of Aer itself: for the state of an ansatz, for outcome distributions, and for whole circuits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer.library import SaveProbabilities, SetDensityMatrix

from .._base.arrays import Array
from ..circuits.native import NativeCircuit
from ..simulation.noise_models import Excerpt
from .executor import Call

# Aer seeds shot s of a run's circuit c with seed + 2113 c + s, so circuits with more shots share noise.
MOST_SHOTS_TOGETHER = 2048
# One run holds about this many bytes of states, which bounds the memory.
_BYTES_TOGETHER = 2**27
# And at most this many circuits, so that a call can be cancelled between runs.
_CIRCUITS_TOGETHER = 128


def next_seed(call: Call) -> int:
    """That of the next run, far from all others."""
    call.check()
    return int(call.rng.integers(2**62))


def run_aer(backend: Any, circuits: Sequence[QuantumCircuit], shots: int, call: Call, **options: Any) -> Any:
    """One run, with a seed of its own."""
    result = backend.run(list(circuits), shots=shots, seed_simulator=next_seed(call), **options).result()
    if not result.success:
        raise RuntimeError(f"Aer could not simulate the circuit: {result.status}")
    return result


def sample_density(
    backend: Any,
    density: Array,
    region: tuple[int, ...],
    noise: Excerpt,
    rotations: Sequence[NativeCircuit],
    shots: Array,
    call: Call,
) -> Array:
    """Rows of packed bytes, drawn from each noisy rotation's exact distribution on the region's state."""
    index = {qubit: j for j, qubit in enumerate(region)}
    start = QuantumCircuit(len(region))
    start.append(SetDensityMatrix(density), start.qubits, copy=False)
    width, drawn = len(rotations[0].qubits), []
    step = min(_CIRCUITS_TOGETHER, max(1, _BYTES_TOGETHER // density.nbytes))
    for first in range(0, len(rotations), step):
        circuits, places = [], []
        for rotation in rotations[first : first + step]:
            places.append([index[qubit] for qubit in rotation.qubits])
            circuit = start.copy_empty_like()
            circuit.append(start.data[0], copy=False)
            circuit.compose(rotation.circuit(circuit.qubits, index), inplace=True, copy=False)
            circuit.append(SaveProbabilities(width), places[-1], copy=False)
            circuits.append(circuit)
        result = run_aer(backend, circuits, 1, call, method="density_matrix", noise_model=noise)
        for m, place in enumerate(places):
            exact = np.clip(result.data(m)["probabilities"], 0, None)
            cumulative = np.cumsum(noise.misread(exact, place))
            uniforms = call.rng.random(shots[first + m]) * cumulative[-1]
            drawn.append(np.searchsorted(cumulative[:-1], uniforms, side="right").astype("<u4"))
    return np.ascontiguousarray(np.concatenate(drawn).view(np.uint8).reshape(-1, 4)[:, : (width + 7) // 8])


def sample_whole(
    backend: Any,
    circuit_of: Callable[[int], QuantumCircuit],
    width: int,
    shots: Array,
    call: Call,
    **options: Any,
) -> Array:
    """Rows of packed bytes: the last ``width`` classical bits of each circuit's shots."""
    size = (width + 7) // 8
    rows = [np.zeros((0, size), dtype=np.uint8)] * len(shots)
    for count in np.unique(shots[shots > 0]).tolist():
        alike = np.flatnonzero(shots == count).tolist()
        step = 1 if count > MOST_SHOTS_TOGETHER else _CIRCUITS_TOGETHER
        for first in range(0, len(alike), step):
            circuits = {m: circuit_of(m) for m in alike[first : first + step]}
            result = run_aer(backend, list(circuits.values()), count, call, memory=False, **options)
            for i, (m, circuit) in enumerate(circuits.items()):
                counts, skipped = result.data(i)["counts"], circuit.num_clbits - width
                words = [int(key, 16) >> skipped & (1 << width) - 1 for key in counts]
                distinct = np.frombuffer(b"".join(word.to_bytes(size, "little") for word in words), np.uint8)
                order = call.rng.permutation(np.repeat(np.arange(len(words)), list(counts.values())))
                rows[m] = distinct.reshape(-1, size)[order]
    return np.concatenate(rows)
