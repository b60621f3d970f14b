"""Locally biased classical shadows (Hadfield, Bravyi, Raymond and Mezzacapo)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..randomized import RandomizedScheme
from ..schedules import RandomSchedule, Schedule
from ..scheme import ObservableRequest, RdmRequest
from .pauli_shadow import PauliEnsemble, axes_of

# The sweeps end once the biases stop moving, or after this many. Ending early only costs shots.
_MOST_SWEEPS = 500


def best_biases(axes: Array, weights: Array) -> Array:
    """Each qubit's probabilities β of Z, X and Y that make Σ weight / Π β least.

    That is the variance on a random state. It is convex, and each step is the exact minimum over one qubit.
    """
    biases = np.full((axes.shape[1], 4), 1 / 3)
    biases[:, 0] = 1
    costs = weights / weights.max() * 3.0 ** np.count_nonzero(axes, axis=1)
    for _ in range(_MOST_SWEEPS):
        before = biases.copy()
        for row, column in zip(biases, axes.T, strict=True):
            costs *= row[column]
            roots = np.sqrt(np.bincount(column, weights=costs, minlength=4)[1:])
            row[1:] = roots / roots.sum() if roots.any() else (1, 0, 0)
            costs /= row[column]
        if np.abs(biases - before).max() < 1e-7:
            break
    return biases[:, 1:]


@dataclass(frozen=True, kw_only=True)
class LbcsScheme(RandomizedScheme):
    """``"lbcs"``: random Pauli axes, with each qubit's probabilities fitted to the observables.

    Args:
        shots_per_setting: The shots of each draw. More than one loads fewer circuits, and needs more shots.
    """

    name = "lbcs"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        raise ValueError(
            'The scheme "lbcs" fits its biases to a Hamiltonian, and collect() has none. Pass the '
            'Hamiltonian to run(), or use scheme="pauli-shadow", its unbiased form, or "auto".'
        )

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule:
        encoding, terms = request.system.encoding, request.terms
        biases = best_biases(axes_of(terms.products, encoding), terms.weights)
        return RandomSchedule(PauliEnsemble(biases.ravel()), encoding, self.shots_per_setting)
