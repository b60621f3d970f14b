"""Finished calls that a later version describes or plans in another way than version 0.1.0, which wrote them.

Run as a script with version 0.1.0 installed, this file writes the folders again, and ``further_values.json``.
"""

import json
import shutil
from importlib import import_module

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient

from qiskit_fermionic_shadows import FermionicShadowEstimator

calls = import_module(f"{__package__}.calls" if __package__ else "calls")


def mitigated_run(folder):
    estimator = FermionicShadowEstimator(
        calls.noisy_simulator(), num_particles=(1, 1), mitigation="auto", checkpoint=folder, seed=5
    )
    data = estimator.run([(calls.circuit(), calls.hamiltonian())], precision=0.02).result()[0].data
    return [float(data.evs), float(data.stds)]


def declared_gradient(folder):
    circuit = QuantumCircuit(4)
    circuit.ry(Parameter("angle"), 1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    circuit.x([0, 2])
    estimator = FermionicShadowEstimator(real_state=True, one_round=True, checkpoint=folder, seed=6)
    gradient = ParamShiftEstimatorGradient(estimator, precision=0.05)
    return gradient.run([circuit], [calls.hamiltonian()], [[0.25]]).result().gradients[0].tolist()


def timed_box(folder):
    circuit = QuantumCircuit(2)
    with circuit.box(duration=100, unit="dt"):
        circuit.h(0)
    estimator = FermionicShadowEstimator(one_round=True, checkpoint=folder, seed=7)
    return [float(estimator.run([(circuit, "IZ")], precision=0.05).result()[0].data.evs)]


CALLS = {"mitigated-run": mitigated_run, "declared-gradient": declared_gradient, "timed-box": timed_box}

if __name__ == "__main__":
    for name in CALLS:
        shutil.rmtree(calls.HERE / name, ignore_errors=True)
    values = {name: call(calls.HERE / name) for name, call in CALLS.items()}
    (calls.HERE / "further_values.json").write_text(json.dumps(values) + "\n")
