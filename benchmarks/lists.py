"""Device seconds for lists of observables: the default scheme against the best of the named ones.

Run ``python -m benchmarks.lists``, and add parts of names to choose lists. Every observable is asked for to
0.003, on a simulated ``FakeKingston`` under the default mitigation.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.schemes.table import SCHEMES

from . import states
from .molecules import molecule

PRECISION = 3e-3
# Every named scheme first runs without noise, at this precision.
_SCREENING = 1e-2
# Those with at most this many times the shots of the best are then billed.
_CONTENDER = 1.5
_MAPPER = JordanWignerMapper()

Case = tuple[str, QuantumCircuit, list[SparsePauliOp]]


def _mapped(label: str, modes: int) -> SparsePauliOp:
    return _MAPPER.map(FermionicOp({label: 1}, modes))


def _hermitian_parts(operators: list[SparsePauliOp]) -> list[SparsePauliOp]:
    """The real and the imaginary part of each, unless it is a constant."""
    parts = [SparsePauliOp(op.paulis, side(op.coeffs)) for op in operators for side in (np.real, np.imag)]
    simple = (part.simplify(1e-9) for part in parts)
    return [part for part in simple if (part.paulis.x | part.paulis.z).any()]


def _commutator(first: SparsePauliOp, second: SparsePauliOp) -> SparsePauliOp:
    return (first @ second - second @ first).simplify(1e-12)


def _uccsd(size: int, numbers: tuple[int, int]) -> UCCSD:
    return UCCSD(size, numbers, _MAPPER, initial_state=HartreeFock(size, numbers, _MAPPER))


def qeom_matrices() -> list[SparsePauliOp]:
    """The elements of the equation of motion's matrices for H2, in singles and doubles."""
    hamiltonian = molecule("H2/STO-3G").hamiltonian
    raising = [_mapped(label, 4) for label in ("+_1 -_0", "+_3 -_2", "+_1 +_3 -_2 -_0")]
    elements = []
    for first, second in combinations_with_replacement(raising, 2):
        left = first.adjoint()
        for right in (second, second.adjoint()):
            inner = _commutator(_commutator(left, hamiltonian), right)
            elements += [(inner + _commutator(left, _commutator(hamiltonian, right))) / 2]
            elements += [_commutator(left, right)]
    return _hermitian_parts([element.simplify(1e-12) for element in elements])


def _one_body(size: int) -> list[SparsePauliOp]:
    """The real part of the spin-summed 1-RDM."""
    pairs = combinations_with_replacement(range(size), 2)
    sums = [sum(_mapped(f"+_{p + s} -_{q + s}", 2 * size) for s in (0, size)) for p, q in pairs]
    return [((op + op.adjoint()) / 2).simplify() for op in sums]


def _slopes(state: states.State) -> list[SparsePauliOp]:
    """The energy's slope along each excitation of UCCSD."""
    pool = _uccsd(state.circuit.num_qubits // 2, state.num_particles).operators
    return _hermitian_parts([1j * _commutator(state.hamiltonian, generator) for generator in pool])


def _quench(sites: int, steps: int, step: float) -> QuantumCircuit:
    """A Néel state under the Hubbard chain at U = 4t."""
    circuit = QuantumCircuit(2 * sites)
    circuit.x([site + sites * (site % 2) for site in range(sites)])
    for _ in range(steps):
        for site in (*range(0, sites - 1, 2), *range(1, sites - 1, 2)):
            for q in (site, site + sites):
                circuit.rxx(-step, q, q + 1)
                circuit.ryy(-step, q, q + 1)
        for site in range(sites):
            circuit.cp(-4 * step, site, site + sites)
    return circuit


def _correlators(sites: int) -> dict[str, list[SparsePauliOp]]:
    n = 2 * sites
    spins = [(_mapped(f"+_{p} -_{p}", n) - _mapped(f"+_{p + sites} -_{p + sites}", n)) for p in range(sites)]
    hops = [_mapped(f"+_{p} -_{q}", n) for p, q in combinations(range(sites), 2)]
    pairs = [_mapped(f"+_0 +_{sites} -_{p + sites} -_{p}", n) for p in range(1, sites)]
    real = [(op + op.adjoint()).simplify() for op in (*hops[: sites - 1], *pairs)]
    return {
        "correlators": [*real, *((spins[0] @ spin).simplify() for spin in spins[1:3])],
        "Green's function": _hermitian_parts(hops),
        "spin correlations": [(a @ b).simplify() / 4 for a, b in combinations(spins, 2)],
    }


def cases() -> Iterator[Case]:
    """Each list, on states at several angles."""
    for angle in (-0.11, -0.23, -0.246):
        circuit = _uccsd(2, (1, 1)).assign_parameters([0, 0, angle])
        yield f"H2, QEOM, {angle}", circuit, qeom_matrices()
    for name, observables in _correlators(4).items():
        for step in (0.3,) if name == "spin correlations" else (0.15, 0.3):
            yield f"Hubbard, {name}, {step}", _quench(4, 3, step), observables
    yield "H4, 1-RDM", states.lucj("H4").circuit, _one_body(4)
    water = states.lucj("H2O")
    yield "H2O, energy and 1-RDM", water.circuit, [water.hamiltonian, *_one_body(4)]
    small = states.lucj("LiH, 3 orbitals")
    yield "LiH, slopes", small.circuit, _slopes(small)
    bonds = [states.lucj(name).hamiltonian for name in ("H4", "H4 stretched")]
    yield "H4, two geometries", states.lucj("H4").circuit, bonds
    two_body = [
        f"+_{p} +_{q + 3} -_{s + 3} -_{r}" for p, q, r, s in np.ndindex(3, 3, 3, 3) if (p, q) <= (r, s)
    ]
    elements = [_mapped(label, 6) for label in two_body]
    yield "LiH, 45 elements", small.circuit, [((op + op.adjoint()) / 2).simplify() for op in elements]
    spins = efficient_su2(6, reps=2, entanglement="linear")
    exchange = [
        SparsePauliOp.from_sparse_list([(2 * axis, pair, 0.25) for axis in "XYZ"], 6)
        for pair in combinations(range(6), 2)
    ]
    for scale in (0.3, 1.0):
        angles = np.random.default_rng(0).normal(scale=scale, size=spins.num_parameters)
        yield f"Qubits, exchange, {scale}", spins.assign_parameters(angles), exchange


@cache
def _device() -> FakeKingston:
    return FakeKingston()


def contenders(circuit: QuantumCircuit, observables: list[SparsePauliOp]) -> list[str]:
    """The named schemes that come near the fewest shots without noise. Some refuse some lists."""
    shots: dict[str, int] = {}
    for scheme in sorted(SCHEMES.keys() - {"auto"}, key=lambda name: (name != "sorted-insertion", name)):
        most = int(3 * min(shots.values(), default=10**8))
        estimator = FermionicShadowEstimator(scheme=scheme, seed=0, max_shots=most)
        with suppress(ValueError):
            result = estimator.run([(circuit, observables)], precision=_SCREENING).result()
            shots[scheme] = result[0].metadata["total_shots"] * (result[0].data.stds.max() / _SCREENING) ** 2
    return [scheme for scheme, count in shots.items() if count <= _CONTENDER * min(shots.values())]


def billed(circuit: QuantumCircuit, observables: list[SparsePauliOp], scheme: str) -> tuple[float, float]:
    """The seconds, and the root mean square of the true errors over the reported ones."""
    estimator = FermionicShadowEstimator(_device(), scheme=scheme, seed=0, max_seconds=1e6)
    result = estimator.run([(circuit, observables)], precision=PRECISION).result()
    data, state = result[0].data, Statevector(circuit)
    misses = data.evs - [state.expectation_value(observable).real for observable in observables]
    ratio = np.linalg.norm(misses) / np.linalg.norm([data.stds, data.systematic_errors])
    return result.metadata["device_seconds"], float(ratio)


def compare(chosen: list[str]) -> None:
    """One row for each list whose name holds one of the ``chosen`` words, or for all."""
    print("| List | Observables | Default, s | Best named scheme, s | Ratio | True / reported error |")
    print("| --- " * 6 + "|")
    ratios = []
    for name, *pub in cases():
        if chosen and not any(word in name for word in chosen):
            continue
        theirs, best = min((billed(*pub, scheme)[0], scheme) for scheme in contenders(*pub))
        ours, honesty = billed(*pub, "auto")
        ratios.append(ours / theirs)
        row = f"{name} | {len(pub[1])} | {ours:.0f} | {theirs:.0f}, {best} | {ratios[-1]:.2f} | {honesty:.1f}"
        print(f"| {row} |", flush=True)
    print(f"The median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    compare(sys.argv[1:])
