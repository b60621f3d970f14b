"""All that the user chose for an estimator, and the handle through which some of it can be changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit

from ._base.arrays import Array
from ._base.limits import Seed, checked_count, checked_flag, checked_precision, checked_seconds, random_stream
from .algebra.mappers import check_mapper
from .algebra.system import checked_num_particles
from .data.budget import Caps
from .mitigation.choices import Choice, check_reference_is_used, checked_mitigation, for_steps
from .schemes.scheme import Scheme
from .schemes.table import scheme_for

if TYPE_CHECKING:
    from qiskit.primitives import BaseSamplerV2
    from qiskit.providers import BackendV2
    from qiskit.transpiler import PassManager
    from qiskit_ibm_runtime import Session
    from qiskit_nature.second_q.mappers import QubitMapper


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The arguments of `FermionicShadowEstimator`, each checked and brought to one form.

    Whether the backend, the sampler and their options suit each other is checked by ``make_executor``.
    """

    backend: BackendV2 | Session | None
    mapper: QubitMapper | None
    sampler: BaseSamplerV2 | None
    default_precision: float
    scheme: Scheme
    num_particles: tuple[int, ...] | None
    real_state: bool
    mitigation: Choice
    reference: QuantumCircuit | Array | Mapping[str, float] | None
    seed: Seed
    one_round: bool
    max_shots: int | None
    max_seconds: float | None
    pass_manager: PassManager | None
    sampler_options: Mapping[str, Any] | None
    checkpoint: str | PathLike[str] | None

    @classmethod
    def checked(cls, **given: Any) -> Options:
        """From every argument as a user gives it, or as `as_arguments` does."""
        check_mapper(given["mapper"])
        random_stream(given["seed"])
        num_particles = checked_num_particles(given["num_particles"])
        mitigation = checked_mitigation(given["mitigation"])
        given.update(
            default_precision=checked_precision(given["default_precision"], "default_precision"),
            scheme=scheme_for(given["scheme"]),
            num_particles=num_particles,
            real_state=checked_flag(given["real_state"], "real_state"),
            mitigation=mitigation,
            reference=checked_reference(given.get("reference"), mitigation),
            one_round=checked_flag(given["one_round"], "one_round"),
            max_shots=None if given["max_shots"] is None else checked_count(given["max_shots"], "max_shots"),
            max_seconds=checked_seconds(given.get("max_seconds"), "max_seconds"),
        )
        return cls(**given)

    @property
    def caps(self) -> Caps:
        """What limits each call."""
        return Caps(shots=self.max_shots, seconds=self.max_seconds, one_round=self.one_round)

    def as_arguments(self) -> dict[str, Any]:
        """The keyword arguments of an estimator with these options."""
        return {name: getattr(self, name) for name in _NAMES}

    def changed(self, changes: Mapping[str, Any]) -> Options:
        """These options with some replaced, if a living estimator can follow."""
        for name in changes:
            if name not in _NAMES:
                raise AttributeError(_unknown(name))
            if name in _FIXED:
                raise AttributeError(
                    f"The option {name} is fixed once the estimator is made. Make another with "
                    f"FermionicShadowEstimator({name}=...)."
                )
        return self.checked(**{**self.as_arguments(), **changes})

    def for_steps(self) -> Options:
        """Those of an optimiser's steps, which take one rough round with cheap mitigation."""
        changes = {"one_round": True, "mitigation": for_steps(self.mitigation), "reference": None}
        return RoughOptions(**{**self.as_arguments(), **changes})


class RoughOptions(Options):
    """Those of an optimiser's step, for which any standard error near the precision will do."""

    @property
    def caps(self) -> Caps:
        return replace(super().caps, is_rough=True)


def checked_reference(reference: Any, mitigation: Choice) -> QuantumCircuit | Array | dict[str, float] | None:
    """A private copy of what a user passed as ``reference=``."""
    if reference is None:
        return None
    check_reference_is_used(mitigation)
    if isinstance(reference, QuantumCircuit):
        if reference.num_parameters:
            raise ValueError("The reference circuit has parameters. Bind them, or pass their values alone.")
        return reference.copy()
    is_named = isinstance(reference, Mapping)
    values = np.array(list(reference.values()) if is_named else reference, dtype=object)
    if values.ndim != 1 or not all(
        isinstance(value, Real) and np.isfinite(float(value)) for value in values.flat
    ):
        raise ValueError(
            f"reference must be a circuit, or one finite number for each parameter, not {reference!r:.200}."
        )
    if is_named:
        return {getattr(key, "name", key): float(value) for key, value in reference.items()}
    return values.astype(float).ravel()


_NAMES = tuple(field.name for field in fields(Options))
# Compiled circuits, encodings, a checkpoint's count of calls and the random stream are built on these.
_FIXED = ("backend", "mapper", "sampler", "seed", "pass_manager", "sampler_options", "checkpoint")
# The options of Qiskit's, Aer's and Runtime's estimators, and what takes their place.
_ELSEWHERE = {
    ("default_shots", "shots"): (
        "Shots follow from the precision: set default_precision to the standard error that you want, and "
        "max_shots to cap them."
    ),
    ("resilience_level", "resilience"): 'Set mitigation, for example to "auto" or "full".',
    ("seed_simulator", "seed_estimator"): "Pass seed= to FermionicShadowEstimator.",
    ("abelian_grouping",): "The option scheme says how terms are grouped.",
    ("backend_options", "run_options"): "Set them on an AerSimulator, and pass that as the backend.",
    ("dynamical_decoupling", "twirling", "execution", "environment", "simulator", "max_execution_time"): (
        "It is an option of Runtime's sampler: pass it to FermionicShadowEstimator in sampler_options."
    ),
}


def _unknown(name: str) -> str:
    way_out = next((advice for names, advice in _ELSEWHERE.items() if name in names), None)
    if way_out is None:
        close = get_close_matches(name.lower(), _NAMES, n=1)
        way_out = f"Did you mean {close[0]}?" if close else f"Its options are {', '.join(_NAMES)}."
    return f"FermionicShadowEstimator has no option {name}. {way_out}"


class OptionsHandle:
    """``estimator.options``: the estimator's arguments as attributes.

    ``default_precision``, ``scheme``, ``num_particles``, ``real_state``, ``mitigation``, ``reference``,
    ``one_round``, ``max_shots`` and ``max_seconds`` can be set, and are checked as in the constructor. Jobs
    that were already submitted keep the options that they had.
    """

    _read: Callable[[], Options]
    _change: Callable[[Mapping[str, Any]], None]

    def __init__(self, read: Callable[[], Options], change: Callable[[Mapping[str, Any]], None]):
        self.__dict__.update(_read=read, _change=change)

    def update(self, **options: object) -> None:
        """Set several options. If one is refused, none is changed."""
        self._change(options)

    def __getattr__(self, name: str) -> Any:
        if name not in _NAMES:
            raise AttributeError(_unknown(name))
        return getattr(self._read(), name)

    def __setattr__(self, name: str, value: object) -> None:
        self._change({name: value})

    def __dir__(self) -> list[str]:
        return [*_NAMES, "update"]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a frozen record of the options, and changes no estimator."""
        return _frozen, (self._read().as_arguments(),)

    def __repr__(self) -> str:
        return repr(self._read())


def _frozen(arguments: Mapping[str, Any]) -> Options:
    return Options(**arguments)
