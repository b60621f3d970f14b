"""Energies and reduced density matrices of fermionic systems, measured with classical shadows.

The public interface is the names listed here, and the modules ``analysis`` and ``plots``. The rest
may change.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._base.progress import show_progress as show_progress
    from ._base.warning_kinds import AccuracyWarning as AccuracyWarning
    from ._base.warning_kinds import CheckpointWarning as CheckpointWarning
    from ._base.warning_kinds import CostWarning as CostWarning
    from ._base.warning_kinds import InputWarning as InputWarning
    from ._base.warning_kinds import ShadowWarning as ShadowWarning
    from .analysis.cost import Cost as Cost
    from .analysis.cost import predict_cost as predict_cost
    from .chemistry.nature.eigensolver import ShadowGroundStateEigensolver as ShadowGroundStateEigensolver
    from .chemistry.nature.qeom.excited_states import ShadowQEOM as ShadowQEOM
    from .chemistry.pyscf.fci_solver import ShadowFCISolver as ShadowFCISolver
    from .circuits.template import MatchgateTemplate as MatchgateTemplate
    from .cluster import reduce_rdm as reduce_rdm
    from .correction.corrected import corrected_energy as corrected_energy
    from .data.occupations import OrbitalSamples as OrbitalSamples
    from .driver.sampling_error import SamplingError as SamplingError
    from .estimator import FermionicShadowEstimator as FermionicShadowEstimator
    from .lattice import LatticeObservables as LatticeObservables
    from .schemes.auto import AutoScheme as AutoScheme
    from .schemes.baselines.lbcs import LbcsScheme as LbcsScheme
    from .schemes.baselines.pauli_shadow import PauliShadowScheme as PauliShadowScheme
    from .schemes.paper.cover import CoverScheme as CoverScheme
    from .schemes.paper.fgu import FguScheme as FguScheme
    from .schemes.paper.nc import NcScheme as NcScheme
    from .shadow import FermionicShadow as FermionicShadow
    from .statistics.estimate import Estimate as Estimate
    from .storage.checkpoint.saved_jobs import SavedJob as SavedJob
    from .storage.checkpoint.saved_jobs import read_checkpoint as read_checkpoint
    from .vqe.adapt import ShadowAdaptVQE as ShadowAdaptVQE
    from .vqe.parametrization import parametrize as parametrize
    from .vqe.solver import ShadowVQE as ShadowVQE

# Each name is imported on first use, as some need qiskit-nature, PySCF or Dask.
_HOMES = {
    "AccuracyWarning": "_base.warning_kinds",
    "AutoScheme": "schemes.auto",
    "CheckpointWarning": "_base.warning_kinds",
    "Cost": "analysis.cost",
    "CostWarning": "_base.warning_kinds",
    "CoverScheme": "schemes.paper.cover",
    "Estimate": "statistics.estimate",
    "FermionicShadow": "shadow",
    "FermionicShadowEstimator": "estimator",
    "FguScheme": "schemes.paper.fgu",
    "InputWarning": "_base.warning_kinds",
    "LatticeObservables": "lattice",
    "LbcsScheme": "schemes.baselines.lbcs",
    "MatchgateTemplate": "circuits.template",
    "NcScheme": "schemes.paper.nc",
    "OrbitalSamples": "data.occupations",
    "PauliShadowScheme": "schemes.baselines.pauli_shadow",
    "SamplingError": "driver.sampling_error",
    "SavedJob": "storage.checkpoint.saved_jobs",
    "ShadowAdaptVQE": "vqe.adapt",
    "ShadowFCISolver": "chemistry.pyscf.fci_solver",
    "ShadowGroundStateEigensolver": "chemistry.nature.eigensolver",
    "ShadowQEOM": "chemistry.nature.qeom.excited_states",
    "ShadowVQE": "vqe.solver",
    "ShadowWarning": "_base.warning_kinds",
    "corrected_energy": "correction.corrected",
    "parametrize": "vqe.parametrization",
    "predict_cost": "analysis.cost",
    "read_checkpoint": "storage.checkpoint.saved_jobs",
    "reduce_rdm": "cluster",
    "show_progress": "_base.progress",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("analysis", "plots"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
