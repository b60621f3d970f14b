"""What is known of the backends that come with Qiskit, Aer and Runtime."""

from __future__ import annotations

import sys
from typing import Any

from qiskit.providers import BackendV2
from qiskit.utils import apply_prefix
from qiskit_aer import AerSimulator

from ..circuits.device import Device
from ..simulation.aer_circuits import gates_of_method

# The run() of these modules' backends only hands circuits to Aer, with the noise that their targets describe.
_COPIES_OF_DEVICES = "qiskit_ibm_runtime.fake_provider.fake_backend"
_GENERIC_BACKENDS = "qiskit.providers.fake_provider.generic_backend_v2"
# Matrix product states that drop no more than this are exact to rounding.
_NO_TRUNCATION = 1e-16


def is_runtime(thing: Any, *names: str) -> bool:
    """Whether this is an instance of one of Runtime's classes, without the slow import of Runtime."""
    runtime = sys.modules.get("qiskit_ibm_runtime")
    return runtime is not None and isinstance(thing, tuple(getattr(runtime, name) for name in names))


def _module_of_run(backend: Any) -> str | None:
    # The method decides and not the class, as a subclass with a run() of its own must get the circuits.
    return getattr(getattr(backend, "run", None), "__module__", None)


def is_fake(backend: Any) -> bool:
    """Whether this is one of Runtime's fake backends, or a ``GenericBackendV2``."""
    return _module_of_run(backend) in (_COPIES_OF_DEVICES, _GENERIC_BACKENDS)


def copies_a_device(backend: Any) -> bool:
    """Whether this is one of Runtime's fake backends, on which calls are rehearsed at a device's prices."""
    return _module_of_run(backend) == _COPIES_OF_DEVICES


def reports_errors(backend: Any) -> bool:
    """Whether its target gives any gate an error rate."""
    target = backend.target
    return any(getattr(gate, "error", None) for name in target for gate in target[name].values())


def noise_model_of(backend: Any) -> Any:
    """The noise model in its options, or None if that has no noise."""
    model = getattr(backend.options, "noise_model", None)
    return None if model is None or model.is_ideal() else model


def is_exact(simulator: AerSimulator) -> bool:
    """Whether its method makes no approximation."""
    options = simulator.options
    if options.method == "matrix_product_state":
        truncates = options.matrix_product_state_truncation_threshold > _NO_TRUNCATION
        return not (truncates or options.matrix_product_state_max_bond_dimension)
    return bool(options.method != "extended_stabilizer")


def is_ideal_aer(backend: Any) -> bool:
    """Whether this is Aer's own simulator, exact and without noise."""
    return type(backend) is AerSimulator and is_exact(backend) and noise_model_of(backend) is None


def has_noise(backend: Any) -> bool:
    """Whether a backend has a noise model, or reports errors that are not just copied from another."""
    if isinstance(backend, AerSimulator):
        return noise_model_of(backend) is not None
    return reports_errors(backend)


def backend_of(sampler: Any) -> Any:
    """The backend that a sampler names, or None."""
    backend = getattr(sampler, "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def _general_properties(backend: Any) -> dict[str, float]:
    """The frequencies, in Hz, that one of Runtime's backends lists for the device as a whole."""
    read = getattr(backend, "properties", None)
    if read is None or not str(getattr(read, "__module__", "")).startswith("qiskit_ibm_runtime."):
        return {}
    figures = getattr(read(), "general", ())
    return {f.name: float(apply_prefix(f.value, f.unit)) for f in figures if f.unit.endswith("Hz")}


def device_of(backend: Any) -> Device:
    """What circuits are compiled to. Without a backend, that is the gates that Aer knows."""
    if backend is None:
        return Device.of_gates(gates_of_method("statevector"), "the sampler")
    device = Device(backend.target, backend.name, listed=_general_properties(backend))
    if device.couplings is not None or not isinstance(backend, AerSimulator):
        return device
    # Aer's own target has only as many qubits as fit in a state vector, whatever the method.
    gates, model = set(backend.configuration().basis_gates), noise_model_of(backend)
    if model is None:
        return Device.of_gates(gates, backend.name)
    noisy = next((name for name in ("cx", "cz", "ecr") if name in model.noise_instructions), "cx")
    return Device.of_gates(gates - {"initialize"}, backend.name, noisy)
