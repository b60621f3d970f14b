"""Trotter circuits of lattice fermions, their local observables, and the exact values of those."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate
from qiskit.quantum_info import Pauli, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_nature.second_q.hamiltonians.lattices import SquareLattice
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_fermionic_shadows import LatticeObservables


@dataclass(frozen=True, eq=False)
class Quench:
    """A circuit, the lattice of its modes, the ``rows`` of a grid that fits it, and what is measured."""

    name: str
    circuit: QuantumCircuit
    lattice: LatticeObservables
    rows: int
    observables: list[SparsePauliOp] = field(default_factory=list)

    def measuring(self, operators: list, name: str = "") -> Quench:
        """The same state, with these fermionic operators as its observables."""
        return replace(self, name=name or self.name, observables=JordanWignerMapper().map(operators))

    def with_local_observables(self) -> Quench:
        """Each mode's 1 − 2n, their products on every bond and rung, and each spin's currents."""
        lattice, spins = self.lattice, range(self.lattice.num_modes // len(self.lattice.sites))
        one = lattice.density(0) ** 0
        z = [[one - 2 * n for n in lattice.density(lattice.sites, spin)] for spin in spins]
        operators = [each for row in z for each in row]
        operators += [row[i] @ row[j] for row in z for i, j in lattice.bonds.T]
        operators += [each for spin in spins for each in lattice.current(*lattice.bonds, spin)]
        operators += [up @ down for up, down in zip(*z, strict=True)] if len(z) == 2 else []
        return self.measuring(operators)

    @cached_property
    def exact(self) -> np.ndarray:
        """From a matrix product state, with the modes of one site side by side."""
        width, columns = self.circuit.num_qubits, self.circuit.num_qubits // self.rows
        places = [q % columns * self.rows + q // columns for q in range(width)]
        plain = transpile(self.circuit, basis_gates=["u", "cx", "cp"], optimization_level=0)
        moved = QuantumCircuit(width).compose(plain, places)
        sums = [[(f"{p}{q}", p, q, c) for p, q, c in each.to_sparse_list()] for each in self.observables]
        for label, (letters, qubits) in {t[0]: t[1:3] for terms in sums for t in terms if t[1]}.items():
            moved.save_expectation_value(Pauli(letters[::-1]), [places[q] for q in qubits], label=label)
        simulator = AerSimulator(
            method="matrix_product_state", matrix_product_state_truncation_threshold=1e-9
        )
        means = simulator.run(moved, shots=1).result().data()
        return np.array([sum(c * (means[t] if p else 1) for t, p, _, c in terms).real for terms in sums])


def _hop(circuit: QuantumCircuit, modes: np.ndarray, dt: float, interaction: float = 0.0) -> None:
    for i in [*range(0, len(modes) - 1, 2), *range(1, len(modes) - 1, 2)]:
        circuit.append(XXPlusYYGate(-2 * dt), modes[i : i + 2].tolist())
        if interaction:
            circuit.cp(-interaction * dt, *modes[i : i + 2].tolist())


def spinless(sites: int, steps: int, interaction: float = 2.0, dt: float = 0.25) -> Quench:
    """A chain of fermions that repel their neighbours, and start on every second site."""
    lattice, circuit = LatticeObservables(sites, spins=None), QuantumCircuit(sites)
    circuit.x(range(0, sites, 2))
    for _ in range(steps):
        _hop(circuit, lattice.sites, dt, interaction)
    return Quench(f"Spinless, {sites} sites, {steps} steps", circuit, lattice, 1).with_local_observables()


def hubbard(sites: int, steps: int, interaction: float = 4.0, *, in_pairs: bool = False) -> Quench:
    """A chain that starts with alternating spins or, ``in_pairs``, with every second site full."""
    lattice, circuit, dt = LatticeObservables(sites), QuantumCircuit(2 * sites), 0.25
    up, down = (lattice.mode(lattice.sites, spin) for spin in (0, 1))
    circuit.x([*up[::2].tolist(), *down[int(not in_pairs) :: 2].tolist()])
    for _ in range(steps):
        circuit.cp(-interaction * dt, up.tolist(), down.tolist())
        for modes in (up, down):
            _hop(circuit, modes, dt)
    name = f"Hubbard, {sites} sites, {steps} steps" + (f", U = {interaction:g}" * (interaction != 4))
    return Quench(name, circuit, lattice, 2).with_local_observables()


def _trotter(name: str, lattice: LatticeObservables, filled: list[int], terms: list, rows: int) -> Quench:
    """One step of 0.3 under each term in turn."""
    circuit = QuantumCircuit(lattice.num_modes)
    circuit.x(filled)
    for term in JordanWignerMapper().map(terms):
        circuit.append(PauliEvolutionGate(term.simplify(), 0.3), circuit.qubits)
    return Quench(name, circuit.decompose(), lattice, rows).with_local_observables()


def interleaved(sites: int) -> Quench:
    """A Hubbard chain with the two spins of a site side by side."""
    chain = LatticeObservables(sites, spins="interleaved")
    terms = [-hop for spin in (0, 1) for hop in chain.hopping(*chain.bonds, spin)]
    terms += [4 * each for each in chain.double_occupancy(chain.sites)]
    filled = [chain.mode(i, i % 2) for i in range(sites)]
    return _trotter(f"Hubbard, {sites} sites, interleaved", chain, filled, terms, 1)


def square(rows: int, columns: int) -> Quench:
    """Spinless fermions on a square lattice, which start on a chequerboard."""
    lattice = LatticeObservables(SquareLattice(columns, rows), spins=None)
    terms = [-hop for hop in lattice.hopping(*lattice.bonds)]
    terms += [2 * each for each in lattice.charge_correlation(*lattice.bonds)]
    filled = [i for i in range(rows * columns) if (i // columns + i % columns) % 2]
    return _trotter(f"Spinless, {rows} × {columns} sites", lattice, filled, terms, rows)
