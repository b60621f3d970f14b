"""Which faults a parity sees, what they flip, and the signed strata that cancel them."""

from math import factorial

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Pauli, Statevector, random_unitary

from qiskit_fermionic_shadows.circuits.variants.insertions import (
    STRATA,
    CircuitFaults,
    FaultModel,
    Insertions,
    left_out,
)
from qiskit_fermionic_shadows.circuits.variants.pulses import (
    FaultRates,
    flipped_bits,
    noisy_steps,
    steps_of_table,
)
from qiskit_fermionic_shadows.circuits.variants.steps import circuit_of, steps_of
from qiskit_fermionic_shadows.circuits.variants.syndromes import parity_of, seen_faults
from qiskit_fermionic_shadows.mitigation.learning.scale import clifford_echo

WIRES = QuantumCircuit(3).qubits


def compiled(entangler, *, conserves=True):
    circuit = QuantumCircuit(3)
    circuit.x(1)
    if not conserves:
        circuit.unitary(random_unitary(4, seed=1), [0, 1])
        circuit.unitary(random_unitary(4, seed=2), [1, 2])
    circuit.append(XXPlusYYGate(0.7, 0.3), [0, 1])
    circuit.cp(0.9, 1, 2)
    circuit.append(XXPlusYYGate(1.1, -0.5), [2, 1])
    return steps_of(transpile(circuit, basis_gates=[entangler, "rz", "sx", "x"], seed_transpiler=0))


def after_fault(steps, place, pauli):
    qubits = steps[place][1]
    label = "".join("IXZY"[pauli >> 2 * j & 3] for j in reversed(range(len(qubits))))
    fault = (Pauli(label).to_instruction(), qubits)
    return Statevector(circuit_of([*steps[: place + 1], fault, *steps[place + 1 :]], WIRES))


def faults_in(steps):
    return [(place, p) for place, *_ in noisy_steps(steps) for p in range(1, 4 ** len(steps[place][1]))]


@pytest.mark.parametrize("entangler", ["cz", "cx", "ecr"])
def test_a_seen_fault_is_sure_to_flip_the_parity_and_few_such_are_missed(entangler):
    steps = compiled(entangler)
    seen, first = seen_faults(steps, parity_of(range(3)))
    assert first == parity_of(range(3))
    for place, pauli in faults_in(steps):
        flips = after_fault(steps, place, pauli).expectation_value(Pauli("ZZZ")).real > 1 - 1e-9
        assert seen[place, pauli] == flips


def test_no_fault_counts_as_seen_before_the_parity_is_lost():
    steps = compiled("cz", conserves=False)
    seen, first = seen_faults(steps, parity_of(range(3)))
    assert first is None
    assert not seen[:5].any()
    assert seen[-5:].any()


@pytest.mark.parametrize("entangler", ["cz", "ecr"])
def test_an_echo_returns_to_zero_but_for_the_bits_that_each_fault_is_said_to_flip(entangler):
    table = clifford_echo(compiled(entangler), 1.0, np.random.default_rng(0))
    steps, measured = steps_of_table(table), [2, 0, 1]
    assert Statevector(circuit_of(steps, WIRES)).probabilities()[0] == pytest.approx(1)
    patterns = dict(zip(*flipped_bits(table, measured), strict=True))
    for place, pauli in faults_in(steps)[::7]:
        assert after_fault(steps, place, pauli).probabilities(measured)[patterns[place][pauli]] > 1 - 1e-9


@pytest.mark.parametrize(("unseen", "seen"), [(0.1, 0.1), (0.6, 0.45)])
def test_the_strata_invert_the_noise_that_passes_the_check(unseen, seen):
    """Faults commute, so they can stand in as numbers: each kind multiplies a result by its harm."""
    for u, a in [(1.0, 1.0), (0.3, -0.6), (-0.8, 0.9)]:
        inverse = 1.0
        for stratum in STRATA:
            terms = list(stratum.exponentials())
            mean, norm = (
                sum(c * np.exp(x * unseen * s + y * seen * t) for x, y, c in terms)
                for s, t in ((u, a), (1, 1))
            )
            inverse += stratum.weight(unseen, seen) * mean / norm
        residual = inverse * np.exp(unseen * u) * np.cosh(seen * a) - 1
        assert abs(residual) < 2 * np.exp(unseen) * left_out(STRATA, unseen, seen) + 1e-5


@pytest.mark.parametrize("stratum", STRATA)
def test_drawn_rows_have_the_numbers_and_the_kinds_of_faults_of_their_stratum(stratum):
    steps, rng, rows = compiled("cz"), np.random.default_rng(1), 4000
    rates = {
        pulse: np.pad(0.02 * rng.random(15 if pulse[1] != pulse[2] else 3), (1, 12))[:16]
        for _, pulse, *_ in noisy_steps(steps)
    }
    faults = CircuitFaults(FaultModel(FaultRates(rates), np.array([7])), steps, [([], (0, 1, 2))])
    lines = Insertions(faults, stratum).draw(steps, 0, rows, rng)
    shared, unseen = faults.of(0)[0], faults.totals(0)[0]
    numbers = np.array([k for k in range(14) if k % 2 == stratum.is_odd and k + stratum.seen])
    count = np.average(numbers, weights=unseen**numbers / [factorial(k) for k in numbers])
    expected = count * shared.unseen / unseen + stratum.seen * shared.seen / shared.seen.sum()
    for place, own in zip(shared.places, expected.reshape(-1, 4, 4), strict=True):
        for qubit, marginal in zip(steps[place][1], (own.sum(axis=0), own.sum(axis=1)), strict=False):
            drawn = np.bincount(lines[(lines[:, 1] == place) & (lines[:, 2] == qubit), 3], minlength=4)
            # Independent draws would miss by the root of the count.
            assert np.allclose(drawn[1:], rows * marginal[1:], atol=20)
