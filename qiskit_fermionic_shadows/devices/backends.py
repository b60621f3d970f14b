"""Choosing the executor for what the user passed."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from ..circuits.device import Device
from ..circuits.placement import for_state_vectors
from ..simulation.forms import for_aer, gates_of_method
from ..simulation.noise import Noise
from ..storage.checkpoint.folder import Checkpoint
from .aer import MOST_SHOTS_TOGETHER
from .allowance import Allowance, stated_allowance
from .dispatch import Dispatcher
from .executor import Executor
from .identity import shot_identity
from .packing import Limits
from .pricing import Tariff, repetition_delay
from .runtime import fixed_twirling_shots, is_runtime, is_runtime_sampler, service_of, twirling_of
from .sampling import SamplerExecutor
from .seeds import SeedHandle
from .simulator import Simulator

# The run() of these modules' backends only hands circuits to Aer, with the noise that their targets describe.
_FAKES = (
    "qiskit_ibm_runtime.fake_provider.fake_backend",
    "qiskit.providers.fake_provider.generic_backend_v2",
)
# In Runtime's local mode, each row is a simulation of its own.
_LOCAL_ROW_SHOTS = 50


def make_executor(
    backend: Any,
    sampler: Any,
    *,
    pass_manager: Any = None,
    sampler_options: Mapping[str, Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Executor:
    """The executor for a backend, a sampler, both or neither."""
    _check_arguments(backend, sampler, pass_manager, sampler_options)
    is_own = sampler is None
    if is_own:
        backend = AerSimulator() if backend is None else backend
        if sampler_options is None and checkpoint is None:
            backend = _outside_noisy_local_session(backend)
        is_ibm = is_runtime(backend, "Session", "IBMBackend")
        if is_ibm or sampler_options is not None or (checkpoint is not None and _is_fake(backend)):
            sampler = _runtime_sampler(backend, sampler_options)
        elif checkpoint is None and (isinstance(backend, AerSimulator) or _is_fake(backend)):
            simulator = _simulator(backend, pass_manager)
            simulator.tariff = _tariff(backend, None, is_remote=False)
            return simulator
        else:
            sampler = BackendSamplerV2(backend=backend)
    if backend is None or not isinstance(backend, BackendV2):
        backend = _backend_of(sampler)
    return _through(sampler, backend, is_own, pass_manager, checkpoint)


def _check_arguments(backend: Any, sampler: Any, pass_manager: Any, options: Any) -> None:
    if not (backend is None or isinstance(backend, BackendV2) or is_runtime(backend, "Session")):
        advice = " Pass a sampler as sampler=." if isinstance(backend, BaseSamplerV2) else ""
        advice = " Get the backend with service.backend(name)." if isinstance(backend, str) else advice
        raise TypeError(
            f"backend must be a BackendV2, a Runtime Session or Batch, or None, not {backend!r}.{advice}"
        )
    if not (sampler is None or isinstance(sampler, BaseSamplerV2)):
        raise TypeError(f"sampler must be a BaseSamplerV2, such as StatevectorSampler(), not {sampler!r}.")
    if any(kind.__name__ == "FfsimSampler" for kind in type(sampler).__mro__):
        raise TypeError(
            "FfsimSampler runs only gates that conserve the particles of each spin, and the measurement "
            "circuits do not. Leave sampler= out: ffsim's gates then run on Aer."
        )
    if not (pass_manager is None or callable(getattr(pass_manager, "run", None))) or isinstance(
        pass_manager, BackendV2
    ):
        raise TypeError(
            f"pass_manager must be a PassManager, not {pass_manager!r}. See generate_preset_pass_manager."
        )
    if sampler is not None and is_runtime(backend, "Session"):
        raise ValueError("Pass either a Session or Batch, or a sampler: give the sampler its own mode=.")
    if options is not None and sampler is not None:
        raise ValueError(
            "sampler_options are for the sampler that is made here. Set them on your own sampler."
        )
    takes_options = is_runtime(backend, "Session", "IBMBackend") or isinstance(backend, AerSimulator)
    if options is not None and not (takes_options or _is_fake(backend)):
        raise ValueError(
            "sampler_options are for IBM Runtime's sampler, so they need an IBM backend, a fake backend, "
            "a Session or a Batch. For any other backend, pass a sampler of your own."
        )


def _is_fake(backend: Any) -> bool:
    # A subclass with a run() of its own must get the circuits.
    return getattr(getattr(backend, "run", None), "__module__", None) in _FAKES


def _outside_noisy_local_session(mode: Any) -> Any:
    """The simulator of a Session or Batch in local mode, if it has noise; or else ``mode`` itself.

    Local mode would build the noise model again for each job, and simulate each row of a job on its own.
    """
    inner = _backend_of(_runtime_sampler(mode, None)) if is_runtime(mode, "Session") else None
    if isinstance(inner, AerSimulator):
        return inner if _noise_model(inner) else mode
    return inner if _is_fake(inner) and _reports_errors(inner) else mode


def _reports_errors(backend: Any) -> bool:
    target = backend.target
    return any(getattr(own, "error", None) for name in target for own in target[name].values())


def _runtime_sampler(mode: Any, options: Any) -> Any:
    from qiskit_ibm_runtime import SamplerV2

    try:
        return SamplerV2(
            mode=mode, options=deepcopy(dict(options) if isinstance(options, Mapping) else options)
        )
    except (TypeError, ValueError) as error:
        if options is None:
            raise
        raise ValueError(f"Runtime's SamplerV2 does not accept these sampler_options: {error}") from error


def _backend_of(sampler: Any) -> Any:
    backend = getattr(sampler, "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def _noise_model(backend: Any) -> Any:
    model = getattr(backend.options, "noise_model", None)
    return None if model is None or model.is_ideal() else model


def _device(backend: Any) -> Device:
    """What circuits are compiled to."""
    if backend is None:
        return Device.of_gates(gates_of_method("statevector"), "the sampler")
    device = Device(backend.target, backend.name)
    if device.couplings is not None or not isinstance(backend, AerSimulator):
        return device
    # Aer's own target has only as many qubits as fit in a state vector, whatever the method.
    gates, model = set(backend.configuration().basis_gates), _noise_model(backend)
    if model is None:
        return Device.of_gates(gates, backend.name)
    noisy = next((name for name in ("cx", "cz", "ecr") if name in model.noise_instructions), "cx")
    return Device.of_gates(gates - {"initialize"}, backend.name, noisy)


def _tariff(backend: Any, sampler: Any, *, is_remote: bool) -> Tariff:
    """A fake backend is planned for as its device would be, so that a call can be rehearsed on it."""
    is_device = is_remote or getattr(getattr(backend, "run", None), "__module__", None) == _FAKES[0]
    chosen = sampler.options.execution.rep_delay if is_runtime_sampler(sampler) else None
    return Tariff(repetition_delay(backend, chosen), getattr(backend, "target", None), is_device)


def _simulator(backend: Any, pass_manager: Any) -> Simulator:
    model, device = _noise_model(backend), _device(backend)
    noise = None if model is None else Noise(model)
    if isinstance(backend, AerSimulator):
        return Simulator(backend, device if noise or device.couplings else None, noise, pass_manager)
    if noise is None and _reports_errors(backend):
        noise = Noise(backend.target, backend.properties() if hasattr(backend, "properties") else None)
    options = {name: value for name, value in backend.options.items() if name in ("method", "seed_simulator")}
    return Simulator(AerSimulator(**options), device, noise, pass_manager)


def _through(sampler: Any, backend: Any, is_own: bool, pass_manager: Any, folder: Any) -> SamplerExecutor:
    # In local mode, Runtime's server-side sampler is no more than a BackendSamplerV2.
    is_ibm = is_runtime(sampler, "SamplerV2") or service_of(sampler) is not None
    own_backend = _backend_of(sampler)
    aer = sys.modules.get("qiskit_aer.primitives")
    on_aer = (aer is not None and isinstance(sampler, aer.SamplerV2)) or isinstance(
        own_backend, AerSimulator | GenericBackendV2
    )
    on_aer = on_aer or _is_fake(own_backend)
    is_ideal = isinstance(sampler, StatevectorSampler) or isinstance(own_backend, BasicSimulator)
    is_local = on_aer or is_ideal
    limits = Limits(job_cost=500 if is_ibm or own_backend is not None else 50)
    if is_local and not is_ibm:
        limits = Limits(job_cost=0, most_shots=10**6, most_pubs=256, large_rows_run_alone=True)
    elif isinstance(most := getattr(own_backend, "max_shots", None), int) and most > 0 and not is_local:
        limits = replace(limits, most_shots=min(most, limits.most_shots))
    if is_ibm:
        limits = replace(limits, row_shots=_LOCAL_ROW_SHOTS if is_local else 1, most_pubs=10_000)
    if on_aer:
        limits = replace(limits, most_shared=MOST_SHOTS_TOGETHER)
    if is_runtime_sampler(sampler) and (sampler.options.execution.meas_type or "classified") != "classified":
        raise ValueError('The estimator needs bits: leave the option execution.meas_type at "classified".')
    if (twirling := twirling_of(sampler)) is not None:
        limits = replace(limits, is_twirled=True, most_shots=fixed_twirling_shots(twirling) or 2**16)
        # Aer runs each randomisation as a circuit of its own.
        limits = replace(limits, most_shared=32 * MOST_SHOTS_TOGETHER) if on_aer else limits
    seeds = SeedHandle(sampler)
    takes_seed = is_own and not is_ibm and hasattr(backend.options, "seed_simulator")
    is_seeded = seeds.value is not None and (is_local or not is_ibm)
    if is_seeded:
        _warn_of_seed(seeds)
        if is_ibm:
            # Runtime's local mode starts from the seed again for every pub.
            limits = replace(limits, most_pubs=1)
    checkpoint = (
        None if folder is None else Checkpoint(folder, _old_context(sampler, backend), is_simulated=is_local)
    )
    # IBM's backends, and the simulators that copy them, still list limits that no longer apply.
    is_unlimited = is_ibm or _is_fake(own_backend) or type(own_backend) is AerSimulator
    stated = Allowance() if is_unlimited else stated_allowance(sampler, own_backend)
    dispatcher = Dispatcher(
        sampler, is_local, seeds if is_seeded or takes_seed else None, stated, is_resumable=folder is not None
    )
    executor = SamplerExecutor(dispatcher, _device(backend), limits, pass_manager, checkpoint)
    executor.identity = partial(shot_identity, sampler, backend, pass_manager)
    if isinstance(sampler, StatevectorSampler):
        executor.for_simulator = for_state_vectors
    elif on_aer and (_is_fake(own_backend) or not isinstance(own_backend, GenericBackendV2)):
        executor.for_simulator = partial(for_aer, keep_gates=True)
    executor.is_remote, executor.is_noiseless = is_ibm or not is_local, is_ideal
    executor.tariff, executor.is_paid = _tariff(backend, sampler, is_remote=executor.is_remote), not is_local
    executor.is_noisy = service_of(sampler) is not None or (is_own and _reports_errors(backend))
    executor.seed = backend.options.seed_simulator if takes_seed else seeds.value
    return executor


def _old_context(sampler: Any, backend: Any) -> str:
    """How checkpoint folders of version 1 name a backend and its options. It must never change."""
    context = [getattr(backend, "name", type(sampler).__name__)]
    if is_runtime(sampler, "SamplerV2"):
        context.append(sampler.options.model_dump(include={"dynamical_decoupling", "twirling", "execution"}))
    return repr(context)


def _warn_of_seed(seeds: SeedHandle) -> None:
    outcome = (
        "Each job gets a seed of its own in its place. Seed the estimator instead to silence this."
        if seeds.can_change
        else "Remove the sampler's seed, or give StatevectorSampler a numpy Generator as its seed."
    )
    warnings.warn(
        f"The sampler has the fixed seed {seeds.value}, with which it would repeat its random numbers in "
        f"every job and make the error bars too small. {outcome}",
        stacklevel=5,
    )
