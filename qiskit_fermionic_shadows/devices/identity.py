"""A description of all that shapes the shots, by which a checkpoint tells one experiment from another.

It is made of dicts, lists, strings and numbers, and is equal in any process. It leaves out what a resumed
call may find changed without its shots meaning anything else: a real device's calibration, random seeds,
and options of speed, bookkeeping, handling of failures and default shots.
"""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from enum import Enum
from functools import partial
from numbers import Integral, Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterExpression
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, Layout, Target
from qiskit.transpiler.passes import CheckGateDirection, GateDirection
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel

from .runtime import is_runtime, is_runtime_sampler

_IRRELEVANT = re.compile(
    r"(default_)?shots|memory|rng|.*seed.*|.*(token|password|secret|credentials).*|.*key|auth.*|environment"
    r"|max_execution_time|.*timeout.*|.*(poll|query)_.*|.*progress.*|job_.*|.*tags|verbose|log_level|executor"
    r"|max_(parallel_.*|memory_mb|job_size|shot_size)|.*_threads|.*parallel_threshold"
    r"|.*retr(y|ies).*|fail(ing|s)?(_(?!rate|prob).*)?|log(s|ger)?",
    re.IGNORECASE,
)
# What a transpiler pass holds of its last run, of a calibration, or of the order of passes.
_PASS_STATE = re.compile(r"property_set|requires|preserves|hash|.*(target|durations?|error_map|coupling.*)")
# Objects of unknown classes are followed this deep, which also ends any cycle.
_MOST_DEPTH = 8


def shot_identity(sampler: Any, backend: Any, pass_manager: Any) -> dict[str, Any]:
    """What shapes the shots that this sampler takes of circuits compiled for this backend, as it is now."""
    return {
        "sampler": _plain(sampler),
        "backend": _plain(backend),
        "pass_manager": _pass_manager(pass_manager),
    }


def _name(kind: Any) -> str:
    """A class or function by its package and name, as the modules in between change with versions."""
    package = str(getattr(kind, "__module__", "")).split(".")[0]
    return f"{'__main__' if package == '__mp_main__' else package}.{kind.__qualname__}"


def _digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:24]


def _sampler(sampler: Any, depth: int) -> dict[str, Any]:
    if is_runtime_sampler(sampler):
        held = {"backend": sampler.backend(), "options": sampler.options}
    else:
        held = {**_arguments(sampler), "options": getattr(sampler, "options", None)}
        # Aer's sampler, and many that wrap another, have no public way to what they run on.
        attributes = sorted(getattr(sampler, "__dict__", {}).items())
        held["runs_on"] = [v for _, v in attributes if isinstance(v, BackendV2 | BaseSamplerV2 | NoiseModel)]
    return {"class": _name(_sampler_class(type(sampler))), **_settings(held, depth)}


def _sampler_class(kind: type) -> type:
    """A sampler's class, or its parent if a script has only wrapped a sampler of the user's own modules.

    A call that was watched through such a subclass, which takes no new argument, resumes without it.
    """
    parent = kind.__mro__[1]
    is_wrapper = kind.__module__ == "__main__" and "__init__" not in vars(kind)
    is_users = issubclass(parent, BaseSamplerV2) and not parent.__module__.startswith(("qiskit", "__main__"))
    return parent if is_wrapper and is_users else kind


def _arguments(thing: Any) -> dict[str, Any]:
    """The attributes that are named like the arguments of an object's class. Others may be mere state."""
    attributes = {name.lstrip("_"): value for name, value in getattr(thing, "__dict__", {}).items()}
    names = {
        name
        for kind in type(thing).__mro__
        if inspect.isfunction(initializer := vars(kind).get("__init__"))
        for name in inspect.signature(initializer).parameters
    }
    return {name: value for name, value in attributes.items() if name in names}


def _backend(backend: Any, depth: int) -> dict[str, Any]:
    options = _settings(_fields(backend.options), depth)
    description = {"class": _name(type(backend)), "name": backend.name, "options": options}
    is_fake = any(kind.__name__ == "FakeBackendV2" for kind in type(backend).__mro__)
    if is_fake or isinstance(backend, GenericBackendV2):
        # Their first run derives a noise model from the target, and leaves it in the options.
        derive = getattr(
            backend, "_get_noise_model_from_backend_v2", partial(NoiseModel.from_backend, backend)
        )
        if "noise_model" in options and options["noise_model"] == _noise_model(derive(), depth + 1):
            del options["noise_model"]
        description["target"] = _target(backend.target, with_rates=True)
        description["noise_info"] = getattr(backend, "_noise_info", True)
    elif isinstance(backend, AerBackend):
        # Aer's own target is as wide as this machine's memory allows.
        if backend.coupling_map is not None:
            description["target"] = _target(backend.target, with_rates=True)
    elif is_runtime(backend, "IBMBackend"):
        description["calibration_id"] = getattr(backend, "calibration_id", None)
    else:
        # Couplings come and go with calibrations.
        description["target"] = _target(backend.target, with_rates=False)
        attributes = sorted(vars(backend).items())
        inner = [v for _, v in attributes if isinstance(v, BackendV2 | NoiseModel)]
        numbers = {name: v for name, v in _arguments(backend).items() if isinstance(v, Number)}
        description |= _settings({**numbers, "runs_on": inner}, depth)
    return description


def _target(target: Target, *, with_rates: bool) -> dict[str, Any]:
    description = {"num_qubits": target.num_qubits, "instructions": sorted(target.operation_names)}
    if with_rates:
        gates = sorted(
            repr((name, qubits, getattr(rates, "error", None), getattr(rates, "duration", None)))
            for name in target.operation_names
            for qubits, rates in target[name].items()
        )
        qubits = [
            _plain([getattr(q, "t1", None), getattr(q, "t2", None)]) for q in target.qubit_properties or ()
        ]
        description["rates"] = _digest([gates, qubits, target.dt])
    return description


def _noise_model(model: NoiseModel, depth: int) -> str | None:
    if model.is_ideal():
        return None
    # Each error carries a random id. Relaxation during delays is a pass, which to_dict() leaves out.
    errors = [{k: v for k, v in error.items() if k != "id"} for error in model.to_dict()["errors"]]
    passes = [
        _plain({k: v for k, v in vars(noise).items() if not _PASS_STATE.fullmatch(k.lstrip("_"))}, depth)
        for noise in getattr(model, "_custom_noise_passes", ())
    ]
    return _digest([sorted(_digest(_plain(error)) for error in errors), passes, sorted(model.basis_gates)])


def _pass_manager(manager: Any) -> Any:
    if not isinstance(manager, BasePassManager):
        return _plain(manager)
    return {"class": _name(type(manager)), "passes": _digest(_passes(manager.to_flow_controller()))}


def _passes(task: Any) -> Any:
    if hasattr(task, "tasks"):
        return [_name(type(task)), [_passes(inner) for inner in task.tasks if not _turns_gates(inner)]]
    arguments = {k: v for k, v in _arguments(task).items() if not _PASS_STATE.fullmatch(k)}
    for name, value in arguments.items():
        if "basis" in name and isinstance(value, list | tuple):
            arguments[name] = set(map(str, value))
    # A transpiler's seed chooses the circuit, where a simulator's only chooses among equivalent shots.
    return [_name(type(task)), {name: _plain(value, _MOST_DEPTH - 3) for name, value in arguments.items()}]


def _turns_gates(task: Any) -> bool:
    """Whether Qiskit adds this step only for couplings that work one way, which a calibration can change."""
    first = next(iter(getattr(task, "tasks", ())), None)
    return isinstance(task, CheckGateDirection) or isinstance(first, GateDirection)


def _fields(options: Any) -> Mapping[str, Any]:
    if isinstance(options, Mapping):
        return options
    return {name: value for name, value in getattr(options, "__dict__", {}).items() if name[0] != "_"}


def _settings(options: Mapping[Any, Any], depth: int) -> dict[str, Any]:
    """The options that are set and can change a shot."""
    plain = {str(k): _plain(v, depth + 1) for k, v in options.items() if not _IRRELEVANT.fullmatch(str(k))}
    return {name: value for name, value in sorted(plain.items()) if value not in (None, {}, [])}


def _plain(value: Any, depth: int = 0) -> Any:
    """Any value as JSON, without addresses, random ids or the order of sets."""
    if isinstance(value, Enum):
        return _plain(value.value, depth)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, np.ndarray | np.bool_):
        return _plain(value.tolist(), depth)
    if isinstance(value, float | complex | np.number):
        # The last digits of a noise channel come from linear algebra, and depend on the machine.
        return f"{round(value.real, 15) + 0.0:.9g}" + (
            f"{value.imag:+.9g}j" if abs(value.imag) > 1e-15 else ""
        )
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value] if depth < 2 * _MOST_DEPTH else []
    if isinstance(value, set | frozenset):
        return sorted((_plain(item, depth + 1) for item in value), key=json.dumps)
    if depth > _MOST_DEPTH:
        return _name(type(value))
    if isinstance(value, Mapping) and not isinstance(value, Target):
        return _settings(value, depth)
    return _object(value, depth)


def _object(value: Any, depth: int) -> Any:
    if isinstance(value, BaseSamplerV2):
        return _sampler(value, depth)
    if isinstance(value, BackendV2):
        return _backend(value, depth)
    if isinstance(value, NoiseModel):
        return _noise_model(value, depth)
    if isinstance(value, Target):
        return _target(value, with_rates=False)
    if isinstance(value, CouplingMap):
        return sorted(map(list, value.get_edges()))
    if isinstance(value, Layout):
        return sorted(f"{place}: {bit!r}" for place, bit in value.get_physical_bits().items())
    if isinstance(value, QuantumCircuit):
        return [[_plain(s.operation), [value.find_bit(q).index for q in s.qubits]] for s in value.data]
    if isinstance(value, Instruction):
        return [value.name, _plain(value.params, depth)]
    if isinstance(value, ParameterExpression):
        return str(value)
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords], depth)
    if isinstance(value, type) or inspect.isroutine(value):
        return _name(value)
    if type(value).__name__ == "UnsetType":
        return None
    if dataclasses.is_dataclass(value) or hasattr(type(value), "model_fields"):
        return _settings(_fields(value), depth)
    return {"class": _name(type(value)), **_settings(_arguments(value), depth)}
