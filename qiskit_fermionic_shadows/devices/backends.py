"""The table of the kinds of device, and the choice of one for what the user passed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from .executor import Connection, Executor
from .job_executor import JobExecutor
from .provider import ProviderExecutor
from .runtime import RuntimeExecutor
from .sampler import SamplerExecutor
from .simulator import Simulator
from .stock_backends import is_fake, is_runtime

#: The first kind that accepts what the user passed is taken, so the special ones stand before the general.
KINDS: list[type[Executor]] = [
    Simulator,
    RuntimeExecutor,
    ProviderExecutor,
    SamplerExecutor,
]


def make_executor(
    backend: Any,
    sampler: Any,
    *,
    pass_manager: Any = None,
    sampler_options: Mapping[str, Any] | None = None,
    needs_jobs: bool = False,
) -> Executor:
    """The executor for a backend, a sampler, both or neither. With ``needs_jobs`` it is a `JobExecutor`."""
    _check_arguments(backend, sampler, pass_manager, sampler_options)
    given = Connection(
        backend=AerSimulator() if backend is None and sampler is None else backend,
        sampler=sampler,
        pass_manager=pass_manager,
        sampler_options=sampler_options,
        needs_jobs=needs_jobs,
    )
    executor = next(executor for kind in KINDS if (executor := kind.connect(given)) is not None)
    if isinstance(executor, JobExecutor) and needs_jobs:
        direct = Simulator.connect(replace(given, needs_jobs=False))
        executor.stand_in = direct if direct is not None and direct.has_own_noise else None
    return executor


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
    if options is not None and not (takes_options or is_fake(backend)):
        raise ValueError(
            "sampler_options are for IBM Runtime's sampler, so they need an IBM backend, a fake backend, "
            "a Session or a Batch. For any other backend, pass a sampler of your own."
        )
