"""Finding a line of good qubits."""

from __future__ import annotations

from collections.abc import Sequence
from heapq import nsmallest
from math import log1p

import rustworkx

from .device import Device

# The search keeps this many of the best lines that end on each qubit.
_BEAM = 24


def best_line(device: Device, uses: Sequence[float], spare: int = 0) -> list[int]:
    """Qubits in a line, followed by ``spare`` more beside them.

    The line has the least total error if its j-th coupling is used ``uses[j]`` times and each qubit is read.
    Where no line is long enough, the longest is extended by its neighbours.
    """
    length, typical = len(uses) + 1, sum(uses) / max(1, len(uses))
    # What is broken is used only where nothing else is left, and a faulty qubit never.
    for broken, avoided in ((False, device.broken_qubits), (False, device.faulty), (True, device.faulty)):
        graph = device.graph(broken)
        graph.remove_nodes_from(sorted(avoided))
        parts = [part for part in rustworkx.connected_components(graph) if len(part) >= length + spare]
        if parts:
            break
    else:
        raise ValueError(
            f"The circuit needs {length + spare} connected qubits, which {device.name} does not have. "
            "Choose a larger device or a smaller active space."
        )
    qubit_costs = {
        qubit: -log1p(-min(device.error("measure", qubit) + 2 * typical * device.error("sx", qubit), 0.999))
        for part in parts
        for qubit in sorted(part)
    }
    steps = {qubit: sorted(graph.adj(qubit).items()) for qubit in qubit_costs}
    lines: list[tuple[float, tuple[int, ...], int]] = [(qubit_costs[q], (q,), 1 << q) for q in qubit_costs]
    beam = _BEAM if graph.num_edges() < 4 * len(graph) else 2
    for use in uses:
        ending: dict[int, list[tuple[float, tuple[int, ...], int]]] = {}
        for cost, line, used in lines:
            for qubit, loss in steps[line[-1]]:
                if not used >> qubit & 1:
                    total = cost + use * loss + qubit_costs[qubit]
                    ending.setdefault(qubit, []).append((total, (*line, qubit), used | 1 << qubit))
        if not ending:
            break
        lines = [line for rivals in ending.values() for line in nsmallest(beam, rivals)]
    chosen = list(min(lines)[1])
    beside: list[int] = []
    while len(chosen) + len(beside) < length + spare:
        taken = {*chosen, *beside}
        _, qubit, anchor = min(
            (typical * loss + qubit_costs[q], q, at)
            for at in taken
            for q, loss in steps[at]
            if q not in taken
        )
        if len(chosen) < length:
            chosen.insert(chosen.index(anchor) + 1, qubit)
        else:
            beside.append(qubit)
    return chosen + beside
