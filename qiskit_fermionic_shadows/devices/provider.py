"""Running pubs through a backend's own ``run``.

Qiskit's ``BackendSamplerV2`` does that too, but it reads only lists of hexadecimal shots. Where a provider
gives counts alone it returns zeros, and it takes binary strings for hexadecimal, both without an error.
"""

from __future__ import annotations

import inspect
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.primitives import BackendSamplerV2, SamplerPub, SamplerPubLike

from ..circuits.device import Device
from ..circuits.programs import REGISTER
from .replies import Reply, read_backend_result


def is_plain_backend_sampler(sampler: Any) -> bool:
    """Whether this is a ``BackendSamplerV2`` that does nothing of its own, so that it can be stood in for."""
    if not isinstance(sampler, BackendSamplerV2):
        return False
    methods = [name for name, value in vars(BackendSamplerV2).items() if inspect.isfunction(value)]
    return all(
        getattr(getattr(sampler, name), "__func__", None) is getattr(BackendSamplerV2, name)
        for name in methods
        if name != "__init__"
    )


class ProviderJob:
    """A backend's job. Its id is our own, as providers' ids need not be unique."""

    def __init__(self, job: Any, names: list[str], widths: list[tuple[int, int]], memory: bool):
        self._job, self._names, self._widths, self._memory = job, names, widths, memory
        self._id = str(uuid.uuid4())

    def job_id(self) -> str:
        return self._id

    def in_final_state(self) -> bool:
        return bool(self._job.in_final_state())

    def cancel(self) -> None:
        self._job.cancel()

    def reply(self) -> Reply:
        """Wait for the shots."""
        return read_backend_result(self._job.result(), self._names, self._widths, self._memory)


def run_on_backend(sampler: BackendSamplerV2, pubs: Iterable[SamplerPubLike], shots: int) -> ProviderJob:
    """Submit the pubs as one job to a sampler's backend, with the sampler's options."""
    backend, circuits = sampler.backend, []
    for pub in map(SamplerPub.coerce, pubs):
        circuits += np.ravel(pub.parameter_values.bind_all(pub.circuit)).tolist()
    for number, circuit in enumerate(circuits):
        circuit.name = f"shadow_{number}"
    options: dict[str, Any] = {"memory": True}
    if sampler.options.seed_simulator is not None or hasattr(backend.options, "seed_simulator"):
        options["seed_simulator"] = sampler.options.seed_simulator
    accepted = inspect.signature(backend.run).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        options = {name: value for name, value in options.items() if name in accepted}
    options = {**options, **(sampler.options.run_options or {}), "shots": shots}
    try:
        job = backend.run(circuits, **options)
    except Exception as error:
        if "memory" not in str(error).lower() or not options.pop("memory", False):
            raise
        # The provider keeps no list of shots, and refuses to be asked for one.
        job = backend.run(circuits, **options)
    # The modes' register is the last, after any that the ansatz measures into.
    widths = [(circuit.num_clbits, circuit.cregs[-1].size) for circuit in circuits]
    return ProviderJob(job, [circuit.name for circuit in circuits], widths, options.get("memory", True))


def may_invent_zeros(sampler: Any) -> bool:
    """Whether a sampler leaves it to ``BackendSamplerV2``'s own code to read what a backend returns."""
    parts = [sampler, *getattr(sampler, "__dict__", {}).values()]
    return not is_plain_backend_sampler(sampler) and any(isinstance(p, BackendSamplerV2) for p in parts)


def check_reads_ones(sampler: Any, device: Device, qubit: int, shots: int) -> None:
    """Refuse a sampler that reads only zeros even from a qubit that was flipped."""
    circuit = QuantumCircuit(QuantumRegister(qubit + 1, "q"), ClassicalRegister(1, REGISTER))
    circuit.x(qubit)
    circuit.measure(qubit, 0)
    circuit = transpile(circuit, target=device.target, optimization_level=0)
    if not sampler.run([(circuit, None, shots)]).result()[0].data[REGISTER].array.any():
        raise ValueError(
            f"{type(sampler).__name__} gives only zeros, even for a qubit in the state 1. "
            "BackendSamplerV2 does so when a backend returns counts and no list of shots (memory). Pass the "
            "backend itself, without sampler=."
        )
