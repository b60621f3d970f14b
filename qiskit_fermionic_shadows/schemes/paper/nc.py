"""The paper's number-conserving ensemble: a random network of fermionic swaps, then random Pauli axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ...algebra.encoding import Encoding
from ...data.ensemble import Ensemble
from ...data.settings import PauliBases
from ..randomized import RandomizedScheme
from ..schedules import RandomSchedule, Schedule
from ..scheme import ObservableRequest, RdmRequest
from .locality import is_odd_permutation, visibilities


class NcEnsemble(Ensemble):
    """A uniform element u of Alt(n), and uniform axes. The eigenvalues are λ = E_u 3^(−locality of u Γ u†).

    Under a mapper that removes qubits, localities and axes are those of all n qubits.
    """

    name = "nc"

    def draw(self, count: int, encoding: Encoding, rng: np.random.Generator) -> PauliBases:
        n = encoding.num_modes
        sources = rng.permuted(np.tile(np.arange(n, dtype=np.int16), (count, 1)), axis=1)
        odd = is_odd_permutation(sources)
        sources[odd, :2] = sources[odd, 1::-1]
        return PauliBases.from_axes(rng.integers(1, 4, size=(count, n), dtype=np.int16), n, sources)

    def eigenvalues(self, products: Array, encoding: Encoding) -> Array:
        return visibilities([products], encoding)[:, 0]

    def relative_errors(self, products: Array, encoding: Encoding) -> Array:
        return visibilities([products], encoding)[:, 1]


@dataclass(frozen=True, kw_only=True)
class NcScheme(RandomizedScheme):
    """``"nc"``: the number-conserving ensemble, whose circuits have at most n layers under Jordan-Wigner.

    Args:
        shots_per_setting: The shots of each draw. More than one loads fewer circuits, and needs more shots.
    """

    name = "nc"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        return self._rdm_schedule(NcEnsemble(), request)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        return RandomSchedule(NcEnsemble(), request.system.encoding, self.shots_per_setting)
