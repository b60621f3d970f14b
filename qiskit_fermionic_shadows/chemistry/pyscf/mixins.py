"""The few functions of PySCF that go past a solver to its CI vector, or that take its numbers for exact.

Each gets a case for shadows, and stays as it is for every other argument.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from importlib import import_module
from typing import Any

from ...shadow import FermionicShadow
from .call_context import optimises_geometry
from .ci_shadow import has_shadows, spin_square
from .geometry import steering_energy
from .gradients import run_gradient
from .history import History
from .nevpt2 import CLASS_SUM, run_nevpt2

_Function = Callable[..., Any]
_THRESHOLD_LOCK = threading.RLock()


def install() -> None:
    """Add the cases. It is done once, when the solver is imported."""
    from pyscf.fci import spin_op
    from pyscf.grad import lagrange
    from pyscf.mcscf import casci, mc1step, umc1step
    from pyscf.mrpt import nevpt2

    _extend(spin_op, "spin_square0", _spin_square)
    _extend(spin_op, "spin_square", _spin_square)
    _extend(casci, "cas_natorb", _natural_orbitals)
    _extend(mc1step.CASSCF, "max_stepsize_scheduler", _step_size)
    _extend(umc1step.UCASSCF, "max_stepsize_scheduler", _step_size)
    _extend(nevpt2.NEVPT, "kernel", _nevpt2)
    _extend(nevpt2, "_norm_to_energy", _class_sum)
    _extend(lagrange.Gradients, "kernel", _gradient)
    _extend(import_module("pyscf.grad.casci").CASCI_GradScanner, "__call__", _scanned)
    for name in ("grad.casscf", "grad.sacasscf", "df.grad.casscf", "df.grad.sacasscf"):
        _extend(import_module(f"pyscf.{name}").CASSCF_GradScanner, "__call__", _scanned)


def _extend(owner: object, name: str, case: _Function) -> None:
    original = getattr(owner, name)

    @wraps(original)
    def function(*arguments: Any, **options: Any) -> Any:
        return case(original, *arguments, **options)

    setattr(owner, name, function)


def _spin_square(original: _Function, fcivec: Any, *arguments: Any, **options: Any) -> Any:
    if not isinstance(fcivec, FermionicShadow):
        return original(fcivec, *arguments, **options)
    from pyscf.fci import spin_op

    given = dict(zip(("norb", "nelec", "mo_coeff", "ovlp"), arguments, strict=False)) | options
    if given.get("mo_coeff") is None:
        return spin_square(fcivec)
    one, two = fcivec.to_pyscf(spin_blocks=True, real=True)
    return spin_op.spin_square_general(*one, *two, given["mo_coeff"], given.get("ovlp", 1))


def _natural_orbitals(
    original: _Function, mc: Any, mo_coeff: Any = None, ci: Any = None, *arguments: Any, **options: Any
) -> Any:
    if not has_shadows(mc.ci if ci is None else ci):
        return original(mc, mo_coeff, ci, *arguments, **options)
    with _keeping_the_active_space(), _rotating_each(mc.fcisolver):
        return original(mc, mo_coeff, ci, *arguments, **options)


def _rotating_each(mix: Any) -> AbstractContextManager[object]:
    """Let each solver of a mix rotate its own states, whichever of them the mix has its class from."""
    from pyscf import lib
    from pyscf.fci.addons import transform_ci

    if not (solvers := [own for own in getattr(mix, "fcisolvers", ()) for _ in range(own.nroots)]):
        return nullcontext()

    def rotated(ci: list[Any], norb: int, nelec: Any, u: Any) -> list[Any]:
        return [
            solver.states_transform_ci_for_orbital_rotation(own, norb, nelec, u)
            if has_shadows(own)
            else transform_ci(own, mix._get_nelec(solver, nelec), u)
            for solver, own in zip(solvers, ci, strict=True)
        ]

    methods = {"transform_ci_for_orbital_rotation": None, "states_transform_ci_for_orbital_rotation": rotated}
    context: AbstractContextManager[object] = lib.temporary_env(mix, **methods)
    return context


def _step_size(original: _Function, mc: Any, envs: dict[str, Any]) -> Any:
    """PySCF cuts its steps whenever the energy fails to fall, so noise would soon stall it."""
    solvers = getattr(mc.fcisolver, "fcisolvers", [mc.fcisolver])
    history = next(
        (own._history for own in solvers if isinstance(getattr(own, "_history", None), History)), None
    )
    if history and history.iteration and history.iteration.explains(envs["de"]):
        envs = {**envs, "de": -float("inf")}
    return original(mc, envs)


def _nevpt2(original: _Function, nevpt: Any) -> Any:
    # PySCF refuses these two by itself, before it reads the state.
    is_refused = hasattr(nevpt.fcisolver, "weights") or getattr(nevpt._mc, "frozen", None) is not None
    return original(nevpt) if is_refused or not has_shadows(nevpt.ci) else run_nevpt2(nevpt, original)


def _class_sum(original: _Function, *arrays: Any, **options: Any) -> Any:
    return (CLASS_SUM.get() or original)(*arrays, **options)


def _gradient(original: _Function, method: Any, *arguments: Any, **options: Any) -> Any:
    if not has_shadows(options.get("ci")):
        return original(method, *arguments, **options)
    with _keeping_the_active_space():
        return run_gradient(method, options)


def _scanned(original: _Function, scanner: Any, *arguments: Any, **options: Any) -> Any:
    energy, gradient = original(scanner, *arguments, **options)
    if has_shadows(scanner.base.ci) and optimises_geometry():
        energy = steering_energy(scanner, energy, gradient)
    return energy, gradient


@contextmanager
def _keeping_the_active_space() -> Iterator[None]:
    """PySCF mixes a natural orbital whose occupation is below 10⁻⁶ with the virtual ones.

    Noise can make a small occupation negative, and the state would then lose that orbital. The same holds
    near 2.
    """
    from pyscf import lib
    from pyscf.mcscf import casci

    with _THRESHOLD_LOCK, lib.temporary_env(casci, FRAC_OCC_THRESHOLD=-float("inf")):
        yield
