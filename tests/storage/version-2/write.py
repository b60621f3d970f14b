"""Writes the shadow files here, and the values that they gave when they were written.

The files stand for what users have saved in this version of the format. Do not write them again once it has
been released.
"""

import json
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.chemistry.calculations import solver
from tests.oracles import preparation, random_state
from tests.schemes.operators import on_qubits, two_body
from tests.test_planned_shadows import misreading

HERE = Path(__file__).parent
STATE = random_state(4, seed=7, num_particles=(1, 1))
ORBITALS = np.array([[0.8, -0.6], [0.6, 0.8]])
#: The state in those orbitals. With one electron of each spin, its amplitudes are a matrix.
TURNED, _FILLED = np.zeros_like(STATE), np.array([[5, 9], [6, 10]])
TURNED[_FILLED] = ORBITALS.T @ STATE[_FILLED] @ ORBITALS
OPERATOR = on_qubits(two_body(4, seed=7))
ODD = OPERATOR + SparsePauliOp("IIZX", 0.3)
#: For each file: the estimator's options, its observable, and its RDM order.
CASES = {
    "observables": ({}, OPERATOR, None),
    "with-rdm": ({}, OPERATOR, 2),
    "declared": ({"num_particles": (1, 1)}, OPERATOR, None),
    "rotations": ({"scheme": "basis-rotation"}, OPERATOR, None),
    "two-parts": ({"scheme": "fgu", "default_precision": 0.15}, ODD, 1),
    "mitigated": ({"backend": misreading(), "num_particles": (1, 1), "mitigation": "auto"}, OPERATOR, None),
    "other-orbitals": ({}, OPERATOR, 2),
}


def summary(name, shadow):
    """The shots, and the values and errors of all that the shadow was planned for."""
    _, operator, order = CASES[name]
    numbers = {"shots": shadow.shots, "observable": list(shadow.expectation(operator))}
    numbers["raw"] = list(shadow.unmitigated().expectation(operator))
    if order:
        value, std = shadow.rdm(1)
        numbers["rdm"] = [part.round(12).tolist() for part in (value.real, value.imag, std)]
    return numbers


if __name__ == "__main__":
    entries = []
    for seed, (name, (options, operator, order)) in enumerate(CASES.items()):
        estimator = FermionicShadowEstimator(seed=seed, **{"default_precision": 0.04, **options})
        first, second = (
            estimator.collect(preparation(STATE), observables=operator, order=order) for _ in range(2)
        )
        both = first + second
        if name == "other-orbitals":
            both = solver().states_transform_ci_for_orbital_rotation(both, 2, (1, 1), ORBITALS)
        both.save(HERE / name)
        entries.append(f'"{name}": {json.dumps(summary(name, both))}')
    (HERE / "values.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
