"""Every scheme and every ensemble, by name."""

from __future__ import annotations

from .._base.limits import lower_case
from ..data.ensemble import Ensemble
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


def scheme_for(scheme: str | Scheme) -> Scheme:
    """The scheme object for what a user passed as ``scheme=``."""
    if isinstance(scheme, Scheme):
        return scheme
    if (name := lower_case(scheme)) not in SCHEMES:
        raise ValueError(
            f"Unknown scheme {scheme!r}. Pass a scheme object, or one of {', '.join(map(repr, SCHEMES))}."
        )
    return SCHEMES[name]()
