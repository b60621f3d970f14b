"""The paper's K_r schedule: random settings are drawn until every product is covered r times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.limits import checked_count, lower_case
from ...algebra.encoding import Encoding
from ...data.ensemble import Ensemble
from ...data.settings import Settings
from ..coverage import CoverSchedule, equal_shares, is_even, measured_terms
from ..schedules import Schedule
from ..scheme import ObservableRequest, RdmRequest, Scheme
from .fgu import FguEnsemble
from .nc import NcEnsemble

_ENSEMBLES: dict[str, type[Ensemble]] = {"fgu": FguEnsemble, "nc": NcEnsemble}
# A cover that is expected to take more draws than this is refused at once, as drawing it would take too long.
_MOST_DRAWS = 10**7


def random_cover(
    ensemble: Ensemble, products: Array, encoding: Encoding, r: int, rng: np.random.Generator
) -> Settings:
    """The K_r draws after which every product has been measured r times."""
    rarest = ensemble.eigenvalues(products, encoding).min()
    if r > _MOST_DRAWS * rarest:
        raise ValueError(
            f"Covering every term {r} times would take over {r / rarest:.2g} random settings, above the "
            f'limit of {_MOST_DRAWS:,}. Lower r, or use scheme="auto".'
        )
    missing = np.full(len(products), r)
    tables: list[Array] = []
    while True:
        chunk = ensemble.draw(int(np.clip(max(r / 10, 1) / rarest, 16, 2**16)), encoding, rng)
        last = 0
        for owners, terms in measured_terms(chunk, products, encoding):
            hits = np.bincount(terms, minlength=len(products))
            done = (missing > 0) & (hits >= missing)
            if done.any():
                # The draw that gives each of these products its last missing hit.
                entries = np.flatnonzero(done[terms])
                ordered = owners[entries[np.argsort(terms[entries], kind="stable")]]
                last = ordered[np.cumsum(hits[done]) - hits[done] + missing[done] - 1].max()
            missing -= hits
        products, missing = products[missing > 0], missing[missing > 0]
        if len(products) == 0:
            return type(chunk)(np.concatenate([*tables, chunk.table[: last + 1]]))
        tables.append(chunk.table)


@dataclass(frozen=True, kw_only=True)
class CoverScheme(Scheme):
    """``"cover"``: K_r random settings with equal shots. A term is averaged over the shots that measured it.

    Args:
        r: How often every term is covered. More needs fewer shots and more circuits.
        ensemble: ``"fgu"`` or ``"nc"``.
    """

    r: int = 50
    ensemble: str = "fgu"
    name = "cover"

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", checked_count(self.r, "r"))
        if lower_case(self.ensemble) not in _ENSEMBLES:
            raise ValueError(f'ensemble must be "fgu" or "nc", not {self.ensemble!r}.')
        object.__setattr__(self, "ensemble", lower_case(self.ensemble))

    def _draw(self, products: Array, encoding: Encoding, rng: np.random.Generator) -> Settings:
        return random_cover(_ENSEMBLES[self.ensemble](), products, encoding, self.r, rng)

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        encoding = request.system.encoding
        return CoverSchedule([self._draw(request.wanted_products(), encoding, rng)], encoding)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        products, encoding = request.terms.products, request.system.encoding
        return equal_shares(self._draw(products, encoding, rng), products, encoding)

    def serves(self, products: Array, encoding: Encoding) -> Array:
        return is_even(products) | (self.ensemble == "nc")
