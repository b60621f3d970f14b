"""A result does not depend on the form in which its kernels ran, and small work needs no compiler."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_pauli_list
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, ParityMapper

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator, MatchgateTemplate
from qiskit_fermionic_shadows._base import compiled
from qiskit_fermionic_shadows._base.compiled import Kernel, deferred


def state(width):
    circuit = efficient_su2(width, reps=1)
    return circuit.assign_parameters(np.random.default_rng(width).normal(size=circuit.num_parameters))


def energy(circuit, **options):
    paulis = random_pauli_list(circuit.num_qubits, 40, seed=1, phase=False)
    pub = (circuit, SparsePauliOp(paulis, np.random.default_rng(2).normal(size=40)))
    [result] = FermionicShadowEstimator(seed=0, **options).run([pub], precision=0.1).result()
    return result.data.evs, result.data.stds, result.metadata["total_shots"]


def rdm(circuit, order=2, shots=3000, **options):
    shadow = FermionicShadowEstimator(seed=0, **options).collect(circuit, order=order, shots=shots)
    return shadow.rdm(order, packed=True)


def wide_clifford_state():
    circuit = QuantumCircuit(14)
    circuit.compose(random_clifford(6, seed=0).to_circuit(), range(8, 14), inplace=True)
    return circuit


def foreign_samples(n, shots):
    rng = np.random.default_rng(0)
    permutations = np.array([rng.permutation(2 * n) for _ in range(3)])
    return FermionicShadow.from_samples(permutations, rng.integers(2, size=(3, shots, n))).rdm(1)


def template():
    return MatchgateTemplate(5).bind(
        np.random.default_rng(0).permuted(np.tile(np.arange(10), (20, 1)), axis=1)
    )


WORK = {
    "energy": lambda: energy(state(5)),
    "sorted insertion": lambda: energy(state(4), scheme="sorted-insertion", mapper=BravyiKitaevMapper()),
    "reduced mapper": lambda: rdm(state(4), mapper=ParityMapper((1, 1))),
    "2-RDM": lambda: rdm(state(6)),
    "3-RDM": lambda: rdm(state(4), 3),
    "random matchings": lambda: rdm(state(4), shots=300, scheme="fgu"),
    "number-conserving": lambda: rdm(state(4), shots=300, scheme="nc"),
    "stabilizer state": lambda: rdm(wide_clifford_state(), 1),
    "template": template,
    "foreign samples": lambda: foreign_samples(33, 3),
    "foreign samples with many shots": lambda: foreign_samples(64, 100),
}


@pytest.mark.parametrize("name", WORK)
def test_a_seed_gives_the_same_result_compiled_and_uncompiled(name, monkeypatch):
    results = []
    for is_due in (False, True):
        monkeypatch.setattr(Kernel, "is_due", lambda self, seconds, is_due=is_due: is_due)
        results.append(WORK[name]())
    for one, other in zip(*results, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_kernel_is_compiled_once_its_work_has_added_up(monkeypatch):
    monkeypatch.setattr(Kernel, "_is_on_disk", False)
    monkeypatch.setattr(Kernel, "_compiled", staticmethod(lambda: "compiled"))
    kernel = deferred(lambda: 0.4 * compiled._COMPILING)(lambda: "uncompiled")
    assert [kernel() for _ in range(4)] == 2 * ["uncompiled"] + 2 * ["compiled"]


def test_a_first_energy_rdm_and_refusal_do_not_start_numba(tmp_path):
    program = """
import sys
import pytest
from tests.test_compiled import WORK, energy, rdm, state

WORK["energy"](), rdm(state(4))
with pytest.raises(ValueError, match="max_shots"):
    energy(state(6), max_shots=500)
assert "numba" not in sys.modules
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[1], env=environment, check=True
    )
