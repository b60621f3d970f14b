"""The ways in which a circuit could be laid on a device."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.passmanager import PropertySet
from qiskit.transpiler import CouplingMap, Layout, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap, Unroll3qOrMore

from ..fermionic.excitations import Excitation, excitation_steps, excitations_of
from ..fermionic.hops import as_hops, from_basis_state, with_merged_interactions
from ..fermionic.layers import Layers
from ..fermionic.swap_networks import swap_network
from ..flatten import flatten, restrict
from ..variants.steps import Step, circuit_of, steps_of
from .faults import FaultRates, Load
from .lines import best_embedding, best_ladder, best_line, embeddings

#: A noisy circuit of up to this many qubits is simulated directly, where each further one takes four times
#: the time and the memory. So routing is kept off other qubits, unless they save much.
WIDEST_SIMULATED = 14
# Past this many qubits, level 3 takes longer than all else, and cannot better a line or a ladder.
_WIDE = 24
# Nor can a general method compete on more double excitations than this, as each saves dozens of gates.
_MANY_DOUBLES = 8
# A random matching of n modes has about n/5 gates on each bond of the line. No more than this many are
# expected: wide circuits are measured with short settings, as they could not bear the others.
_MOST_SETTING_GATES = 2.0
# Trotter steps on more qubits than can be simulated are measured for local observables, with this many.
_LOCAL_SETTING_GATES = 0.5
# Settings of a circuit that never mixes the spins use the bond between them this much less than the others.
_JUNCTION_SHARE = 0.25
# Sabre routes this many times from a ladder, and each result is a candidate.
_LADDER_SEEDS = 3
# So many lengths of a ring are tried, of which a heavy hexagon lattice has at least one.
_RINGS_TRIED = 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """Gates on coupled wires. Wire w is the device's qubit ``region[w]``; qubit j ends on wire ``ends[j]``.

    ``merged_gates`` of its two-qubit gates vanish once its Gaussian tail is merged with a setting.
    """

    steps: list[Step]
    region: Sequence[int]
    ends: Sequence[int]
    merged_gates: int = 0


class Candidates:
    """The candidates for a circuit of gates, whose first ``width`` qubits are measured."""

    def __init__(self, circuit: QuantumCircuit, width: int, rates: FaultRates):
        self._circuit, self._width, self._rates = circuit, width, rates
        self._size = circuit.num_qubits

    @cached_property
    def _written(self) -> list[Step]:
        """The circuit in standard gates of one and two qubits."""
        flat = flatten(self._circuit, short=False, native=self._rates.device.gates)
        if any(len(step.qubits) > 2 for step in flat.data):
            flat = PassManager([Unroll3qOrMore()]).run(flat)
        return steps_of(flat)

    @cached_property
    def _steps(self) -> list[Step]:
        """The same without the gates that do nothing to its first state."""
        return from_basis_state(as_hops(self._written), self._size, keeps_hops=True)

    @cached_property
    def _layers(self) -> Layers | None:
        return Layers.of(self._steps, self._size) if self._size == self._width else None

    @cached_property
    def _excitations(self) -> tuple[set[int], list[Excitation]] | None:
        return None if self._layers else excitations_of(self._written, self._size)

    @cached_property
    def _doubles(self) -> int:
        """The number of double excitations."""
        return sum(len(each.modes) == 4 for each in self._excitations[1]) if self._excitations else 0

    @cached_property
    def _has_networks(self) -> bool:
        """Whether swap networks may pay. Their swaps are as many as the hops of a dense rotation."""
        return self._layers is not None and (
            self._layers.has_dense_rotations or self._size <= WIDEST_SIMULATED
        )

    @cached_property
    def _pairs(self) -> set[tuple[int, int]]:
        return {(min(at), max(at)) for gate, at in self._steps if len(at) == 2 and gate.name != "barrier"}

    @cached_property
    def _fits_line(self) -> bool:
        return all(b - a == 1 for a, b in self._pairs)

    @cached_property
    def needs_general_methods(self) -> bool:
        """Whether methods that know nothing of fermions or of lines are worth their time."""
        if not self._pairs or self._doubles > _MANY_DOUBLES:
            return False
        return self._size <= _WIDE or not (self._layers or self._fits_line)

    @cached_property
    def setting_gates(self) -> list[float]:
        """The two-qubit gates that a setting is expected to have between each qubit and the next."""
        is_local = self._layers and not self._has_networks
        each = _LOCAL_SETTING_GATES if is_local else min(self._width / 5, _MOST_SETTING_GATES)
        gates = [each] * (self._width - 1)
        if self._layers and len(self._layers.chains) == 2:
            gates[self._width // 2 - 1] *= _JUNCTION_SHARE
        return gates

    def anywhere(self) -> Iterator[Candidate]:
        """The candidates on any qubits of the device."""
        straight, layers = CouplingMap.from_line(self._size), self._layers
        ladders = (
            list(self._on_ladder()) if layers and len(layers.chains) == 2 and not self._fits_line else []
        )
        if layers and self._has_networks:
            yield from self._networks(layers)
        if self.needs_general_methods or not (self._has_networks or ladders):
            for steps in self._forms():
                yield self._on_line(steps, _routed_backwards(steps, straight))
        yield from ladders
        if self.needs_general_methods and not self._fits_line:
            yield from self._on_own_graph()

    def ending_on(self, qubits: Sequence[int]) -> Iterator[Candidate]:
        """The candidates that end on these qubits, though perhaps with the modes swapped among them."""
        device, size = self._rates.device, self._size
        if (
            self._layers
            and self._has_networks
            and (contacts := self._contacts_on(self._layers, qubits)) is not None
        ):
            network = swap_network(self._layers, contacts, ends_in_order=False)
            yield Candidate(
                _shortened(network.steps, size), qubits, list(map(network.order.index, range(size)))
            )
        region = device.region(tuple(qubits))
        for steps in self._forms():
            yield Candidate(_routed_backwards(steps, device.coupling_map(region)), region, range(size))

    def _contacts_on(self, layers: Layers, qubits: Sequence[int]) -> list[tuple[int, int]] | None:
        """The couplings between the chains if their modes lie on these qubits, or None if they cannot."""
        are_coupled, first = self._rates.device.are_coupled, layers.chains[0]
        pairs = product(first, range(first.stop, self._size))
        contacts = [(a, b) for a, b in pairs if are_coupled(qubits[a], qubits[b])]
        has_bonds = all(
            are_coupled(qubits[a], qubits[b]) for chain in layers.chains for a, b in pairwise(chain)
        )
        return contacts if has_bonds and (contacts or len(layers.chains) == 1) else None

    def _forms(self) -> Iterator[list[Step]]:
        """Gates for the same state on the logical qubits, of which any may route best."""
        if self._excitations and (self._doubles or self._size <= _WIDE):
            yield as_hops(excitation_steps(*self._excitations, self._size))
        if self._doubles <= _MANY_DOUBLES:
            yield self._steps
        if self.needs_general_methods and self._layers is None:
            # Optimising as if all qubits were coupled can halve a circuit, or spoil one made for a line.
            options = {"basis_gates": ["u", "rz", "cx"], "dt": self._rates.device.target.dt}
            free = transpile(flatten(self._circuit), optimization_level=2, seed_transpiler=0, **options)
            yield steps_of(restrict(free, free.layout.final_index_layout()) if free.layout else free)

    def _on_line(self, steps: list[Step], routed: list[Step], merged_gates: int = 0) -> Candidate:
        """Gates that are ``routed`` for a line, on the best one. Without any, ``steps`` are routed anew."""
        load, width = Load.of(routed, by_reach=True), self._width
        uses = [count + load.gates.get((q, q + 1), 0.0) for q, count in enumerate(self.setting_gates)]
        region = best_line(
            self._rates, uses, [load.waits.get(q, 0.0) for q in range(width)], self._size - width
        )
        coupling = self._rates.device.coupling_map(region)
        if not set(pairwise(range(self._size))) <= set(coupling):
            routed = _routed_backwards(steps, coupling)
        return Candidate(routed, region, range(width), merged_gates)

    def _networks(self, layers: Layers) -> Iterator[Candidate]:
        """Swap networks on a line, and on the rings and ladders that the device has."""
        size, half = self._size, self._size // 2
        junction = [(half - 1, half)] * (len(layers.chains) - 1)
        network = swap_network(layers, junction, ends_in_order=True)
        yield self._on_line(network.steps, _shortened(network.steps, size), network.surplus)
        if self._fits_line or not junction:
            return
        bonds = [bond for chain in layers.chains for bond in pairwise(chain)]
        for shapes in _shapes(half):
            for contacts in shapes:
                if len(places := embeddings(self._rates, [*bonds, *contacts], size)):
                    network = swap_network(layers, contacts, ends_in_order=True)
                    steps = _shortened(network.steps, size)
                    region = best_embedding(self._rates, self._load(steps, [*bonds, *contacts]), places)
                    yield Candidate(steps, region, range(size), network.surplus)
                    if len(found := self._contacts_on(layers, region) or []) > len(contacts):
                        network = swap_network(layers, found, ends_in_order=True)
                        yield Candidate(_shortened(network.steps, size), region, range(size), network.surplus)
                    break

    def _on_own_graph(self) -> Iterator[Candidate]:
        """The circuit as it is, if the device has its graph along with the line or with both its halves."""
        line, middle = list(pairwise(range(self._size))), self._width // 2
        for bonds in (line, [bond for bond in line if bond[1] != middle]):
            if len(places := embeddings(self._rates, sorted({*bonds, *self._pairs}), self._size)):
                steps = _shortened(self._steps, self._size)
                region = best_embedding(self._rates, self._load(steps, bonds), places)
                yield Candidate(steps, region, range(self._width))
                return

    def _load(self, steps: list[Step], coupled: Sequence[tuple[int, int]]) -> Load:
        """The load of these gates, and of a setting's on those bonds of the line that are coupled."""
        bonds = zip(pairwise(range(self._width)), self.setting_gates, strict=True)
        return Load.of(steps, by_reach=True).plus((bond, count) for bond, count in bonds if bond in coupled)

    def _on_ladder(self) -> Iterator[Candidate]:
        """Sabre's routings, started with the two spins of each site side by side."""
        rates, size = self._rates, self._size
        if (ladder := best_ladder(rates, size // 2)) is None:
            return
        region = dict.fromkeys(rates.device.region(tuple(ladder)) if size <= WIDEST_SIMULATED else ladder)
        if size > WIDEST_SIMULATED:
            # The qubits beside the ladder, and those on the way from one rung to the next.
            for a, b in (*pairwise(ladder[: size // 2]), *pairwise(ladder[size // 2 :])):
                region.update(dict.fromkeys(rustworkx.dijkstra_shortest_paths(rates.working, a, b)[b]))
            region.update(dict.fromkeys(sorted(q for at in ladder for q in rates.working.neighbors(at))))
        coupling = rates.device.coupling_map(list(region))
        circuit = _circuit(from_basis_state(self._steps, size), size)
        start = Layout(dict(zip(circuit.qubits, range(size), strict=True)))
        for seed in range(_LADDER_SEEDS):
            router = SabreLayout(coupling, seed=seed, max_iterations=seed + 1, swap_trials=8, layout_trials=1)
            routed = router(circuit, PropertySet(sabre_starting_layouts=[start]))
            steps = _shortened(steps_of(routed), len(region))
            yield Candidate(steps, list(region), routed.layout.final_index_layout())


def _shapes(length: int) -> Iterator[list[list[tuple[int, int]]]]:
    """Couplings that might join two chains of this length. Of each list, the first that exists is used."""
    last = 2 * length - 1
    # This ladder, unlike the next, also has the whole line.
    folded = [(p, last - p) for p in range(length)]
    yield [folded]
    yield [[(p, length + p) for p in range(length)]]
    yield [[folded[-1], (0, end)] for end in range(last, length, -2)[:_RINGS_TRIED]]
    for corner in sorted({2, length // 4 + 1, length // 2}.intersection(range(2, length - 2))):
        # Where a ladder turns a corner, its outer rail falls two qubits behind.
        yield [[*folded[corner:], *((a, b + 2) for a, b in folded[2 : corner + 1])]]


def _shortened(routed: list[Step], size: int) -> list[Step]:
    return with_merged_interactions(from_basis_state(routed, size))


def _circuit(steps: Sequence[Step], size: int) -> QuantumCircuit:
    circuit = QuantumCircuit(size)
    circuit.compose(circuit_of(steps, circuit.qubits), inplace=True, copy=False)
    return circuit


def _routed_backwards(steps: list[Step], coupling: CouplingMap) -> list[Step]:
    """A routing that ends with each qubit in its own place. The start is free, as all qubits are 0 there."""
    size, coupled = max(1, coupling.size()), set(coupling)
    steps = from_basis_state(steps, size)
    if any(len(at) == 2 and at not in coupled and gate.name != "barrier" for gate, at in steps):
        router = SabreSwap(coupling, heuristic="decay", seed=0, trials=8)
        steps = steps_of(router(_circuit(steps[::-1], size)))[::-1]
    return _shortened(steps, size)
