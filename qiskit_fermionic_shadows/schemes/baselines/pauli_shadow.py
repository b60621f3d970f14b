"""Classical shadows from random Pauli measurements (Huang, Kueng and Preskill)."""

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


def axes_of(products: Array, encoding: Encoding) -> Array:
    """Each product's Pauli on each of the circuit's qubits: 0 for the identity, or else `Z`, `X` or `Y`."""
    x, z, _ = encoding.to_paulis(products)
    axes: Array = (2 * x.astype(np.int8) + z)[:, : encoding.num_qubits]
    return axes


class PauliEnsemble(Ensemble):
    """An independent axis for each of the circuit's qubits.

    ``parameters`` holds the probabilities of Z, X and Y, qubit after qubit. Without any, they are all 1/3.
    """

    name = "pauli"

    def probabilities(self, encoding: Encoding) -> Array:
        """For each qubit, the probabilities of reading the identity, Z, X and Y."""
        table = np.ones((encoding.num_qubits, 4))
        table[:, 1:] = self.parameters.reshape(-1, 3) if self.parameters.size else 1 / 3
        return table

    def draw(self, count: int, encoding: Encoding, rng: np.random.Generator) -> PauliBases:
        axes = [rng.choice(3, size=count, p=row[1:]).astype(np.int8) for row in self.probabilities(encoding)]
        return PauliBases.from_axes(1 + np.column_stack(axes), encoding.num_modes)

    def eigenvalues(self, products: Array, encoding: Encoding) -> Array:
        rates = np.where(encoding.breaks_symmetry(products), 0.0, 1.0)
        for row, axes in zip(self.probabilities(encoding), axes_of(products, encoding).T, strict=True):
            rates *= row[axes]
        return rates


@dataclass(frozen=True, kw_only=True)
class PauliShadowScheme(RandomizedScheme):
    """``"pauli-shadow"``: each qubit along a random axis. A string on ℓ qubits is read once in 3^ℓ shots.

    Args:
        shots_per_setting: The shots of each draw. More than one loads fewer circuits, and needs more shots.
    """

    name = "pauli-shadow"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        return self._rdm_schedule(PauliEnsemble(), request)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        return RandomSchedule(PauliEnsemble(), request.system.encoding, self.shots_per_setting)
