"""The faults that a circuit and the settings after it can expect on a device, from its reported errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import rustworkx
import scipy.sparse.csgraph
from qiskit import QuantumCircuit

from ..._base.arrays import Array
from ..device import Device
from ..variants.steps import Step

# The native two-qubit gates that a gate takes. Most others take two.
_COSTS = {"cx": 1, "cy": 1, "cz": 1, "ecr": 1, "swap": 3, "barrier": 0}
# No run of gates on two qubits takes more.
_MOST_FOR_PAIR = 3
# Every gate counts at least as this error, so that gates are saved on a device that reports none.
_LEAST_ERROR = 1e-5
# Gates are calibrated alone, and on an earlier day. In a circuit each is taken to have this share of the
# median error on top of its own, so that a few qubits that look good do not outweigh many saved gates.
_UNREPORTED_SHARE = 0.5
# A wrong bit counts as this share of a fault. Mitigation corrects it in full, but has to multiply the
# faults of gates, by three on average.
_READOUT_SHARE = 1 / 3
# A ZZ rate of up to this many times the median one is usual. Gates' reported errors account for that much.
_ZZ_SPREAD = 2
# A qubit with a broken readout or pulse counts as this many faults. So it is used only where nothing else is.
_BROKEN_QUBIT = 1e3


def two_qubit_cost(circuit: QuantumCircuit) -> int:
    """About how many native two-qubit gates a flat circuit takes, routing aside."""
    return sum(_COSTS.get(step.name, 2) for step in circuit.data if len(step.qubits) > 1)


@dataclass(frozen=True, eq=False)
class Load:
    """The native ``gates`` on each pair of qubits, lower first, and the layers that each qubit ``waits``."""

    gates: dict[tuple[int, int], float]
    waits: dict[int, float]

    @classmethod
    def of(cls, steps: Sequence[Step], *, by_reach: bool = False) -> Load:
        """The load of the two-qubit gates among these steps, if all run as late as they can.

        With ``by_reach``, each counts as often as its error can reach pairs of qubits through the later ones.
        """
        counts, waits = defaultdict[tuple[int, int], float](float), defaultdict[int, float](float)
        times, reach = defaultdict[int, int](int), dict[int, int]()
        # For each qubit, its partner in the run of gates that follows, and the native gates of that run.
        runs: dict[int, tuple[int, int]] = {}
        for name, a, b in reversed(
            [(g.name, *at) for g, at in steps if len(at) == 2 and g.name != "barrier"]
        ):
            partner, earlier = runs.get(a, (-1, 0))
            earlier *= partner == b and runs[b][0] == a
            cost = min(_COSTS.get(name, 2), _MOST_FOR_PAIR - earlier)
            runs[a], runs[b] = (b, earlier + cost), (a, earlier + cost)
            reach[a] = reach[b] = reach.get(a, 1 << a) | reach.get(b, 1 << b)
            weight, time = reach[a].bit_count() / 2 if by_reach else 1.0, max(times[a], times[b])
            counts[min(a, b), max(a, b)] += cost * weight
            for qubit in (a, b):
                waits[qubit] += (time - times[qubit]) * weight
                times[qubit] = time + cost
        return cls(dict(counts), dict(waits))

    def plus(self, uses: Iterable[tuple[tuple[int, int], float]]) -> Load:
        """The load with further gates on some pairs."""
        gates = dict(self.gates)
        for (a, b), count in uses:
            gates[min(a, b), max(a, b)] = gates.get((min(a, b), max(a, b)), 0.0) + count
        return Load(gates, self.waits)


class FaultRates:
    """The faults of a gate, a layer of waiting and a readout, on each qubit of a device."""

    def __init__(self, device: Device):
        self.device = device
        qubits = range(device.num_qubits or 0)
        errors = np.array([[device.error(name, q) for name in ("measure", "sx")] for q in qubits])
        readouts, pulses = -np.log1p(-errors.clip(max=0.999)).T
        self.readouts = _READOUT_SHARE * readouts
        self.readouts[sorted(device.broken_qubits)] += _BROKEN_QUBIT
        #: For each two qubits, a gate with a pulse on each. It is infinite if they are not coupled.
        self.gates = np.full((len(qubits), len(qubits)), np.inf)
        for a, b, loss in device.graph(broken=True).weighted_edge_list():
            self.gates[a, b] = self.gates[b, a] = loss + pulses[a] + pulses[b] + _LEAST_ERROR
        self.gates += _UNREPORTED_SHARE * np.median(self.gates[np.isfinite(self.gates)])
        layer = _layer_seconds(device)
        for (a, b), rate in device.zz.items():
            # What a pair has beyond the usual rate turns each qubit, and their product, for a layer.
            excess = max(rate**2 - (_ZZ_SPREAD * device.typical_zz) ** 2, 0) * (np.pi * layer / 2) ** 2
            self.gates[[a, b], [b, a]] += 3 * excess
        self.waits = layer * np.array([device.decay_rate(q) for q in qubits])

    @cached_property
    def working(self) -> rustworkx.PyGraph[None, float]:
        """The device's graph, in which broken couplings and those of broken qubits are left out."""
        graph, broken = self.device.graph(), self.device.broken_qubits
        graph.remove_edges_from([edge for edge in graph.edge_list() if not broken.isdisjoint(edge)])
        return graph

    @cached_property
    def distances(self) -> Array:
        """The fewest working couplings between each two qubits, or the number of qubits without a way."""
        return np.asarray(rustworkx.distance_matrix(self.working, null_value=len(self.gates)))

    @cached_property
    def routed_gates(self) -> Array:
        """For each two qubits, the native gates of one gate between them, with the swaps that it needs."""
        return np.where(np.isfinite(self.gates), 1, 1 + _COSTS["swap"] * (self.distances - 1).clip(min=0))

    @cached_property
    def routed(self) -> Array:
        """The faults of those."""
        of_path = scipy.sparse.csgraph.shortest_path(self.gates, directed=False)
        return np.asarray(of_path * self.routed_gates / (1 + (self.routed_gates - 1) / _COSTS["swap"]))

    def of_load(self, load: Load, places: Array) -> Array:
        """The faults of a load for each row of ``places``, which has a device's qubit for each wire."""
        pairs = np.array(list(load.gates), dtype=int).reshape(-1, 2)
        gates = self.gates[places[:, pairs[:, 0]], places[:, pairs[:, 1]]]
        waits = self.waits[places[:, list(load.waits)]]
        return np.asarray(gates @ list(load.gates.values()) + waits @ list(load.waits.values()))


def _layer_seconds(device: Device) -> float:
    """The median time of a two-qubit gate and a pulse, or 0 if the device does not say."""
    total = 0.0
    for names in (("cz", "ecr", "cx"), ("sx",)):
        properties = [
            each for name in device.gates.intersection(names) for each in device.target[name].values()
        ]
        total += float(np.median([each.duration for each in properties if each and each.duration] or [0.0]))
    return total
