"""Every scheme and every ensemble, by name."""

from __future__ import annotations

import sys

from .._base.limits import folded
from ..measurement.ensemble import Ensemble
from .auto import AutoScheme
from .baselines.basis_rotation import BasisRotationScheme
from .baselines.clique_cover import CliqueCoverScheme
from .baselines.lbcs import LbcsScheme
from .baselines.naive import NaiveScheme
from .baselines.pauli_shadow import PauliEnsemble, PauliShadowScheme
from .baselines.sorted_insertion import SortedInsertionScheme
from .paper.cover import CoverScheme
from .paper.fgu import FguEnsemble, FguScheme
from .paper.nc import NcEnsemble, NcScheme
from .paper.swap_network import SwapNetworkScheme
from .scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (
        AutoScheme,
        FguScheme,
        NcScheme,
        CoverScheme,
        CliqueCoverScheme,
        SwapNetworkScheme,
        SortedInsertionScheme,
        NaiveScheme,
        PauliShadowScheme,
        LbcsScheme,
        BasisRotationScheme,
    )
}
ENSEMBLES: dict[str, type[Ensemble]] = {
    ensemble.name: ensemble for ensemble in (FguEnsemble, NcEnsemble, PauliEnsemble)
}

# An estimator that version 0.1 pickled names its scheme's module without the folder "paper" or "baselines".
for _scheme in SCHEMES.values():
    _folder, _, _module = _scheme.__module__.rpartition(".")
    if _folder.endswith((".paper", ".baselines")):
        sys.modules.setdefault(f"{__package__}.{_module}", sys.modules[_scheme.__module__])


def scheme_for(scheme: str | Scheme) -> Scheme:
    """The scheme object for what a user passed as ``scheme=``."""
    if isinstance(scheme, Scheme):
        return scheme
    if (name := folded(scheme)) not in SCHEMES:
        raise ValueError(
            f"Unknown scheme {scheme!r}. Pass a scheme object, or one of {', '.join(map(repr, SCHEMES))}."
        )
    return SCHEMES[name]()
