"""The fields by which one experiment is told from another: all that shapes the shots of a device.

A description is JSON, and is equal in any process. It leaves out what may change without the shots meaning
anything else: a real device's calibration, random seeds, and options of speed and bookkeeping. Stored calls
are found by it, so neither a field's name nor the form of its value may change.
"""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Iterator, Mapping
from enum import Enum
from numbers import Integral, Number
from typing import Any

import numpy as np
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit.transpiler.passes import CheckGateDirection, GateDirection, SetLayout
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from .stock_backends import is_fake, is_runtime, noise_model_of

# Those of Aer's options that change the distribution of the shots.
_AER_OPTIONS = (
    "method",
    "precision",
    "noise_model",
    "matrix_product_state_max_bond_dimension",
    "matrix_product_state_truncation_threshold",
    "extended_stabilizer_approximation_error",
)
# Samplers and providers name their own options. Those with these names change no shot, or are secret.
_IRRELEVANT_OPTION = re.compile(
    r"(default_)?shots|memory|rng|.*seed.*|.*(token|password|secret|credentials).*|.*key|auth.*|environment"
    r"|max_execution_time|.*timeout.*|.*(poll|query)_.*|.*progress.*|job_.*|.*tags|verbose|log_level|executor"
    r"|max_(parallel_.*|memory_mb|job_size|shot_size)|.*_threads|.*parallel_threshold"
    r"|.*retr(y|ies).*|fail(ing|s)?(_(?!rate|prob).*)?|log(s|ger)?|(max|min)_(shots|circuits)|_version",
    re.IGNORECASE,
)


def describe_backend(backend: Any, noise_of_fake: NoiseModel | None = None) -> dict[str, Any] | None:
    """A backend's fields. For a fake one, ``noise_of_fake`` stands in for the noise model in its options."""
    if backend is None:
        return None
    fields = {"class": _class_name(type(backend)), "name": backend.name}
    if is_runtime(backend, "IBMBackend"):
        return {**fields, "calibration_id": backend.calibration_id}
    if is_fake(backend) or isinstance(backend, AerBackend):
        options = {name: getattr(backend.options, name, None) for name in _AER_OPTIONS}
        options |= {"noise_model": noise_of_fake} if is_fake(backend) else {}
        # Without couplings, Aer's target is as wide as this machine's memory allows.
        has_target = is_fake(backend) or backend.coupling_map is not None
        target = {**_gates(backend.target), "rates": _rates(backend.target)} if has_target else None
        return {**fields, "options": _plain(options), "target": target}
    # A provider's couplings and error rates come and go with its calibrations.
    options = _plain(dict(backend.options or {}))
    return {**held_settings(backend), **fields, "options": options, "target": _gates(backend.target)}


def describe_sampler(sampler: Any) -> dict[str, Any]:
    """A sampler's class and options."""
    kind, parent = type(sampler).__mro__[:2]
    # A call that was watched through a script's subclass of the user's own sampler resumes without that.
    is_wrapper = kind.__module__ == "__main__" and kind.__init__ is parent.__init__  # type: ignore[misc]
    is_users = issubclass(parent, BaseSamplerV2) and not parent.__module__.startswith(("qiskit", "__main__"))
    return {
        "class": _class_name(parent if is_wrapper and is_users else kind),
        "options": _plain(getattr(sampler, "options", None)),
    }


def held_settings(holder: Any) -> dict[str, Any]:
    """What a sampler or backend of unknown class was made with: plain arguments, and what it runs on.

    No list of fields can be had for such a class. Without these, ``Noisy(0.2)`` would get ``Noisy(0.1)``'s
    shots.
    """
    arguments = inspect.signature(type(holder)).parameters
    attributes = sorted(getattr(holder, "__dict__", {}).items())
    settings = {
        name.lstrip("_"): value
        for name, value in attributes
        if name.lstrip("_") in arguments
        and isinstance(value, Number if isinstance(holder, BackendV2) else Number | str | tuple | np.ndarray)
    }
    runs_on: list[Any] = []
    for _, inner in attributes:
        if isinstance(inner, NoiseModel):
            runs_on.append(_noise_model(inner))
        elif isinstance(inner, BackendV2) and not _holds(inner, holder):
            runs_on.append(describe_backend(inner, noise_model_of(inner) if is_fake(inner) else None))
        elif (
            isinstance(inner, BaseSamplerV2)
            and isinstance(holder, BaseSamplerV2)
            and not _holds(inner, holder)
        ):
            runs_on.append(describe_sampler(inner) | held_settings(inner))
    return {**_plain(settings), "runs_on": runs_on}


def _holds(holder: Any, thing: Any) -> bool:
    return any(value is thing for value in getattr(holder, "__dict__", {}).values())


def describe_pass_manager(manager: Any) -> dict[str, Any] | None:
    """A pass manager's class, the names of its passes, and the layout that it imposes."""
    if manager is None:
        return None
    passes = list(_passes(manager.to_flow_controller())) if isinstance(manager, BasePassManager) else []
    return {"class": _class_name(type(manager)), "steps": _digest(passes)}


def _passes(task: Any) -> Iterator[str]:
    inner = list(getattr(task, "tasks", ()))
    # Qiskit adds these only for couplings that work one way, which a calibration can change.
    if isinstance(task, CheckGateDirection) or (inner and isinstance(inner[0], GateDirection)):
        return
    yield type(task).__name__
    if isinstance(task, SetLayout):
        yield repr(task.layout)
    for step in inner:
        yield from _passes(step)


def _gates(target: Target) -> dict[str, Any]:
    return {"num_qubits": target.num_qubits, "instructions": sorted(target.operation_names)}


def _rates(target: Target) -> str:
    """A digest of the errors, durations and lifetimes from which a simulator takes its noise."""
    gates = sorted(
        repr((name, qubits, getattr(rates, "error", None), getattr(rates, "duration", None)))
        for name in target.operation_names
        for qubits, rates in target[name].items()
    )
    qubits = [_plain([getattr(q, "t1", None), getattr(q, "t2", None)]) for q in target.qubit_properties or ()]
    return _digest([gates, qubits, target.dt])


def _noise_model(model: NoiseModel) -> str | None:
    if model.is_ideal():
        return None
    # Each error carries a random id.
    errors = [{k: v for k, v in error.items() if k != "id"} for error in model.to_dict()["errors"]]
    # The empty list keeps the digest equal to that in checkpoints of version 2.
    return _digest([sorted(_digest(_plain(error)) for error in errors), [], sorted(model.basis_gates)])


def _class_name(kind: type) -> str:
    """A class by its package and name, as the modules in between change with versions."""
    package = kind.__module__.split(".")[0]
    return f"{'__main__' if package == '__mp_main__' else package}.{kind.__qualname__}"


def _digest(fields: Any) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    """An option's value as JSON. An object that is no container of options counts by its class alone."""
    if isinstance(value, Enum):
        return _plain(value.value)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, np.ndarray | np.bool_):
        return _plain(value.tolist())
    if isinstance(value, float | complex | np.number):
        # The last digits of a noise channel come from linear algebra, and depend on the machine.
        imaginary = f"{value.imag:+.9g}j" if abs(value.imag) > 1e-15 else ""
        return f"{round(value.real, 15) + 0.0:.9g}{imaginary}"
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, NoiseModel):
        return _noise_model(value)
    if dataclasses.is_dataclass(type(value)):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(type(value), "model_fields"):
        value = dict(value)
    if isinstance(value, Mapping) and not isinstance(value, Target):
        return {str(k): _plain(v) for k, v in value.items() if not _IRRELEVANT_OPTION.fullmatch(str(k))}
    # Runtime's server-side sampler marks with a false object the options that are not set.
    return None if type(value).__name__ == "UnsetType" else {"class": _class_name(type(value))}
