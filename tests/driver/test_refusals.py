"""A large RDM that cannot be had is refused by counting, with advice that works."""

import re

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_fermionic_shadows import AutoScheme, FermionicShadowEstimator
from qiskit_fermionic_shadows._base.compiled import Kernel
from qiskit_fermionic_shadows.data.target import Target
from qiskit_fermionic_shadows.mitigation.pipeline import Methods
from qiskit_fermionic_shadows.planning.rdm_bounds import RdmBounds


def state(modes):
    circuit = QuantumCircuit(modes)
    circuit.ry(0.9, 1)
    circuit.cx(1, 0)
    circuit.x([0, modes // 2])
    return circuit


def collect(modes, options, **wanted):
    return FermionicShadowEstimator(seed=0, **options).collect(state(modes), **wanted)


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setattr(Kernel, "is_due", lambda *_: True)
    # Only a property also hides the kernels that earlier tests have compiled.
    refusal = property(lambda _: pytest.fail("The refusal waited for the compiler."))
    monkeypatch.setattr(Kernel, "_compiled", refusal)


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.parametrize(
    ("options", "wanted", "message"),
    [
        ({}, {"shots": 100}, "too few"),
        ({}, {"shots": 100, "order": 3}, "too few"),
        ({"num_particles": (1, 1)}, {"shots": 20, "precision": 0.1}, "too few"),
        ({}, {"precision": 1e-12}, "max_shots"),
        ({"max_shots": 10**6}, {"precision": 5e-4}, "max_shots"),
        ({"max_seconds": 10, "real_state": True}, {"precision": 1e-3}, "max_seconds"),
    ],
)
def test_a_hopeless_rdm_is_refused_without_a_kernel(options, wanted, message):
    with pytest.raises(ValueError, match=message):
        collect(20, options, **wanted)


CASES = {
    "plain": (10, 2, {}),
    "declared": (10, 2, {"num_particles": (1, 1), "real_state": True}),
    "order 3": (7, 3, {"scheme": AutoScheme(least_hits=2)}),
    "mitigated": (10, 2, {"num_particles": (1, 1), "mitigation": ["readout", "parity"]}),
}


def advised(error, pattern):
    return int(re.search(pattern + r" ([\d,]+\d)", str(error.value))[1].replace(",", ""))


@pytest.mark.parametrize("case", CASES)
def test_the_bounds_enclose_what_a_call_takes(case):
    (modes, order, options), precision = CASES[case], 0.03
    with pytest.raises(ValueError, match="max_shots") as error:
        collect(modes, options | {"max_shots": 10}, order=order, precision=precision)
    cap = advised(error, "raise max_shots to")
    shadow = collect(modes, options | {"max_shots": cap}, order=order, precision=precision)
    assert shadow.rdm(order, packed=True).std.max() <= precision
    target = Target(system=shadow._record.system, order=order, precision=precision)
    bounds = RdmBounds.of(target, options.get("scheme", AutoScheme()).least_hits, Methods())
    assert bounds.fewest_shots <= shadow.shots
    assert bounds.fewest_settings <= shadow.num_settings


@pytest.mark.parametrize("observables", [None, SparsePauliOp(["XX" + 8 * "I", "Z" + 9 * "I"])])
def test_the_shots_that_a_refusal_names_suffice(observables):
    with pytest.raises(ValueError, match="settings or more") as error:
        collect(10, {}, order=2, observables=observables, shots=10)
    shots = advised(error, "at least")
    assert collect(10, {}, order=2, observables=observables, shots=shots).shots <= shots
