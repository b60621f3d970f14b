"""The paper's ensemble of fermionic Gaussian Clifford unitaries."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np

from ..._base.arrays import Array
from ...algebra import majorana
from ...algebra.encoding import Encoding
from ...data.ensemble import Ensemble
from ...data.settings import Matchings
from ..coverage import is_even
from ..randomized import RandomizedScheme
from ..schedules import RandomSchedule, Schedule
from ..scheme import ObservableRequest, RdmRequest


def fgu_shadow_norm(num_modes: int, order: int) -> float:
    """Theorem 1: the squared shadow norm C(2n, 2k) / C(n, k) of a product of degree 2k.

    It is also the counting bound on the settings that cover all such products once.
    """
    return comb(2 * num_modes, 2 * order) / comb(num_modes, order)


class FguEnsemble(Ensemble):
    """Uniformly random matchings, whose statistics are those of the paper's Alt(2n)."""

    name = "fgu"

    def draw(self, count: int, encoding: Encoding, rng: np.random.Generator) -> Matchings:
        ordered = np.tile(np.arange(2 * encoding.num_modes, dtype=np.int16), (count, 1))
        return Matchings.from_permutations(rng.permuted(ordered, axis=1, out=ordered))

    def eigenvalues(self, products: Array, encoding: Encoding) -> Array:
        n = encoding.num_modes
        by_degree = np.zeros(2 * n + 1)
        by_degree[::2] = [comb(n, k) / comb(2 * n, 2 * k) for k in range(n + 1)]
        return np.asarray(by_degree[majorana.degrees(products)])


@dataclass(frozen=True, kw_only=True)
class FguScheme(RandomizedScheme):
    """``"fgu"``: uniformly random Gaussian Clifford settings, with the paper's estimator.

    Args:
        shots_per_setting: The shots of each draw. More than one loads fewer circuits, and needs more shots.
    """

    name = "fgu"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        return self._rdm_schedule(FguEnsemble(), request)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        return RandomSchedule(FguEnsemble(), request.system.encoding, self.shots_per_setting)

    def serves(self, products: Array, encoding: Encoding) -> Array:
        return is_even(products)
