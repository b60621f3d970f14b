"""Finding good qubits: a line, a ladder, or any other graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import rustworkx

from ..._base.arrays import Array
from .faults import FaultRates, Load

# The search for a line keeps this many of the best ones that end on each qubit,
_BEAM = 24
# and fewer on a long one, so that their number times its length stays below this.
_BEAM_EFFORT = 600
# The search for a ladder keeps the best one that ends on each rung. From a rung to the next, its two rails
# together span at most this many couplings, as they do where a ladder lies on a line,
_RAIL_SPAN = 4
# or this many on a device that is too crowded for that.
_LONGEST_RAIL_SPAN = 12
# The gates that each coupling of a ladder is expected to carry, as in a few Trotter steps.
_LADDER_GATES = 6
# What a walk that has to be long pays for each way on that it leaves open, in typical steps.
_TOLL = 10
# At most this many embeddings of a graph are weighed,
_MOST_EMBEDDINGS = 3000
# and their search ends after this many steps.
_MOST_VF2_CALLS = 200_000


def best_line(
    rates: FaultRates, uses: Sequence[float], waits: Sequence[float] = (), spare: int = 0
) -> list[int]:
    """Qubits in a line, followed by ``spare`` more beside them.

    The line has the fewest faults if its j-th coupling is used ``uses[j]`` times, and its j-th qubit waits
    ``waits[j]`` layers and is read. Where no line is long enough, the longest is extended by its neighbours.
    """
    device, length, waits = rates.device, len(uses) + 1, waits or [0.0] * (len(uses) + 1)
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
    qubits = np.array(sorted(set().union(*parts)))
    coupled = np.zeros(rates.gates.shape, dtype=bool)
    for a, b in graph.edge_list():
        coupled[a, b] = coupled[b, a] = True

    def cost(j: int, last: Array, new: Array) -> Array:
        gates = uses[j - 1] * rates.gates[qubits[last], qubits[new]] if j else 0.0
        return np.asarray(gates + rates.readouts[qubits[new]] + waits[j] * rates.waits[qubits[new]])

    beam = min(_BEAM, _BEAM_EFFORT // length + 1) if graph.num_edges() < 4 * len(graph) else 2
    chosen = _best_walk(qubits[:, None], coupled[np.ix_(qubits, qubits)], cost, length, beam).ravel().tolist()
    beside: list[int] = []
    typical = sum(uses) / max(1, len(uses))
    while len(chosen) + len(beside) < length + spare:
        taken = {*chosen, *beside}
        _, qubit, anchor = min(
            (typical * rates.gates[at, q] + rates.readouts[q], q, at)
            for at in taken
            for q in graph.neighbors(at)
            if q not in taken
        )
        if len(chosen) < length:
            chosen.insert(chosen.index(anchor) + 1, qubit)
        else:
            beside.append(qubit)
    return [*chosen, *beside]


def best_ladder(rates: FaultRates, length: int) -> list[int] | None:
    """Two rails of ``length`` qubits, one after the other, whose j-th qubits are coupled; or None.

    Neighbours on a rail are as close as the device allows. On a square lattice most are coupled.
    """
    edges = np.array(rates.working.edge_list(), dtype=int).reshape(-1, 2)
    rungs = np.concatenate([edges, edges[:, ::-1]])
    spans = sum(rates.distances[np.ix_(rail, rail)] for rail in rungs.T)
    steps = np.sum([rates.routed[np.ix_(rail, rail)] for rail in rungs.T], axis=0)
    sites = rates.gates[tuple(rungs.T)] + (rates.readouts[rungs] / _LADDER_GATES + rates.waits[rungs]).sum(
        axis=1
    )

    def cost(j: int, last: Array, new: Array) -> Array:
        return np.asarray(sites[new] + (steps[last, new] if j else 0.0))

    for span in (_RAIL_SPAN, _LONGEST_RAIL_SPAN) if len(rungs) >= 2 * length else ():
        if len(ladder := _best_walk(rungs, np.asarray(spans <= span), cost, length, 1)) == length:
            return list(ladder.T.ravel().tolist())
    return None


def _best_walk(
    nodes: Array, follows: Array, cost: Callable[[int, Array, Array], Array], length: int, beam: int
) -> Array:
    """The cheapest walk that uses no qubit twice, as rows of ``nodes``. It is shorter if none is that long.

    Args:
        nodes: A row of qubits for each node.
        follows: Whether the node of a column may follow that of a row.
        cost: What some new nodes add as the j-th of their walks, given j, the last nodes and the new ones.
        length: The number of nodes wanted.
        beam: How many walks are kept for each last node.
    """
    follows = follows & ~(nodes[:, None, :, None] == nodes[None, :, None, :]).any(axis=(2, 3))
    successors = np.argsort(~follows, axis=1, kind="stable")[:, : follows.sum(axis=1).max()]
    is_successor = np.take_along_axis(follows, successors, axis=1)

    def search(toll: float) -> Array:
        """The best walk, if each pays a ``toll`` for every way on that it leaves open."""
        last = np.arange(len(nodes))
        walks, totals = last[:, None].astype(np.int16), cost(0, last, last)
        used = np.zeros((len(nodes), nodes.max() + 1), dtype=bool)
        used[last[:, None], nodes] = True
        for j in range(1, length):
            rows, slots = np.nonzero(is_successor[last])
            new = successors[last[rows], slots]
            is_free = ~used[rows[:, None], nodes[new]].any(axis=1)
            if not is_free.any():
                break
            rows, new = rows[is_free], new[is_free]
            extended = totals[rows] + cost(j, last[rows], new) + toll * np.bincount(rows)[rows]
            ranked = np.lexsort((extended, new))
            kept = ranked[np.arange(len(ranked)) - np.searchsorted(new[ranked], new[ranked]) < beam]
            last, totals, used = new[kept], extended[kept], used[rows[kept]]
            walks = np.column_stack([walks[rows[kept]], last.astype(np.int16)])
            used[np.arange(len(last))[:, None], nodes[last]] = True
        return np.asarray(nodes[walks[totals.argmin()]])

    best = search(0.0)
    if len(best) < length:
        # On a crowded device the cheapest walks wall themselves in. Those that keep to the walls get further.
        best = max(best, search(_TOLL * float(np.median(cost(1, *np.nonzero(follows))))), key=len)
    return best


def embeddings(rates: FaultRates, pairs: Sequence[tuple[int, int]], size: int) -> Array:
    """Rows with the device's qubit for each of ``size`` qubits, such that all these pairs are coupled."""
    pattern: rustworkx.PyGraph[None, float] = rustworkx.PyGraph()
    pattern.add_nodes_from([None] * size)
    pattern.add_edges_from([(a, b, 0.0) for a, b in pairs])
    found = rustworkx.vf2_mapping(
        rates.working, pattern, subgraph=True, induced=False, id_order=False, call_limit=_MOST_VF2_CALLS
    )
    rows = [sorted(mapping, key=mapping.__getitem__) for mapping in islice(found, _MOST_EMBEDDINGS)]
    return np.array(rows, dtype=int).reshape(-1, size)


def best_embedding(rates: FaultRates, load: Load, places: Array) -> list[int]:
    """The row of `embeddings` with the fewest faults of the load and of readout."""
    return list(places[np.argmin(rates.of_load(load, places) + rates.readouts[places].sum(axis=1))].tolist())
