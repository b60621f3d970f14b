"""The device seconds for chemical accuracy, beside Runtime's estimator: ``python -m benchmarks.bill``.

Neither side mitigates. No constant was chosen on these molecules or on these fake backends.
"""

from __future__ import annotations

import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_fermionic_shadows import FermionicShadowEstimator

from .full import CHEMICAL_ACCURACY, device
from .service import JOB_SECONDS, stand_in
from .states import State, hardware_efficient, lucj
from .tables import heading, row

SEEDS = 3


def runtime_seconds(state: State, name: str) -> float:
    """What Runtime's estimator is billed for one job of just the shots that the true error needs.

    It gives each group of qubit-wise commuting terms the same shots. The variances are exact, under the
    stand-in's noise, and it is charged for no mitigation.
    """
    service = stand_in(name).service
    compiled = generate_preset_pass_manager(3, service.noise.fake, seed_transpiler=0).run(state.circuit)
    qubits, variance = compiled.layout.final_index_layout(), 0.0
    groups = state.hamiltonian.group_commuting(qubit_wise=True)
    outcomes = np.arange(2 ** len(qubits))
    for group in groups:
        circuit = compiled.copy()
        circuit.add_register(*QuantumCircuit(1, len(qubits)).cregs)
        x, z = group.paulis.x.any(axis=0), group.paulis.z.any(axis=0)
        for q in np.flatnonzero(x):
            circuit.rz(0 if z[q] else np.pi / 2, qubits[q])
            circuit.sx(qubits[q])
        circuit.measure(qubits, circuit.cregs[-1])
        masks = (group.paulis.x | group.paulis.z) @ (1 << np.arange(len(qubits)))
        values = (1.0 - 2 * (np.bitwise_count(outcomes[:, None] & masks) & 1)) @ group.coeffs.real
        odds = service.noise.distribution(circuit)
        variance += odds @ values**2 - (odds @ values) ** 2
    return JOB_SECONDS + service.shot_seconds * len(groups) * variance / CHEMICAL_ACCURACY**2


def our_seconds(state: State, name: str) -> float:
    """The mean over first calls."""
    pubs = [(state.circuit, state.hamiltonian, None, CHEMICAL_ACCURACY)]
    estimators = (FermionicShadowEstimator(device(name), mitigation=None, seed=seed) for seed in range(SEEDS))
    return float(np.mean([each.run(pubs).result().metadata["device_seconds"] for each in estimators]))


def main() -> None:
    heading("Seconds without mitigation", "State", "Device", "Runtime's estimator", "Ours", "Ratio")
    for state, name in [
        (lucj("CH2O (4, 4)"), "FakePittsburgh"),
        (lucj("C2H4 (4, 4)"), "FakeMarrakesh"),
        (lucj("HCN (4, 4)"), "FakeBerlin"),
        (lucj("O3 (6, 4)", 2), "FakeAachen"),
        (lucj("C2H4 (2, 2)"), "FakePittsburgh"),
        (hardware_efficient("CH2O (4, 3)"), "FakeAachen"),
    ]:
        theirs, ours = runtime_seconds(state, name), our_seconds(state, name)
        row(state.name, name, f"{theirs:,.0f}", f"{ours:,.0f}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
