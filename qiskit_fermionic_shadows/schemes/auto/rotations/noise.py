"""What failed gates and misread bits add to the bias and to the covariances of rotated settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array, count_bits, unpack
from ....algebra.encoding import Encoding
from ....algebra.terms import Terms
from ....circuits.circuit_sets import count_two_qubit_gates
from ....circuits.compile import compile_settings
from ....data.settings import OrbitalRotations, Settings
from ....data.split import Split
from ...preparation import PreparationModel
from .space import Space

# A fault flips about one bit in n, which changes the sign of a product of two with the chance 2 / n.
_BIAS_PER_FAULT = 4


def setting_errors(lineup: Sequence[Settings], encoding: Encoding, preparation: PreparationModel) -> Array:
    """The expected number of faults in the gates that each setting adds to the ansatz."""
    if not preparation.gate_error:
        return np.zeros(sum(map(len, lineup)))
    counts = []
    for settings in lineup:
        circuits = compile_settings(settings, encoding)
        gates = count_two_qubit_gates(circuits)
        if (left := preparation.residuals.clifford_gates) < 1 and not isinstance(settings, OrbitalRotations):
            gates = left * gates
        elif preparation.merged_gates is not None:
            gates = np.clip(preparation.merged_gates(circuits), 0, gates)
        counts.append(gates)
    return np.asarray(preparation.gate_error * np.concatenate(counts))


def bias(split: Split | None, terms: Terms, encoding: Encoding, preparation: PreparationModel) -> float:
    """About how far noise shifts the largest observable, in the ansatz and in the gates of the settings.

    A ``split`` of None stands for Clifford settings that have no gates.
    """
    exposure, is_counted = preparation.faults * np.sqrt(terms.coefficients.power(2).sum(axis=1)), False
    if split is not None:
        exposure = exposure + setting_errors(split.lineup, encoding, preparation) @ np.sqrt(split.norms)
        is_counted = any(isinstance(s, OrbitalRotations) for s in split.lineup)
    return bias_of(float(exposure.max()), is_counted, encoding.num_modes, preparation)


def bias_of(exposure: float, is_counted: bool, num_modes: int, preparation: PreparationModel) -> float:
    """The same from the faults in a shot times the norm of the weights, in settings that may count."""
    return (preparation.residuals.counted if is_counted else 1) * _BIAS_PER_FAULT / num_modes * exposure


def flip_covariances(space: Space, means: Array) -> Array:
    """For each row of the readings' ``means``, what one flip of a random bit adds to their covariances.

    A flip of bit i changes a fragment by 2 Z_i (a_i + Σ_j b_ij Z_j), where a and b are its weights. The mean
    square of that needs only the means of Z_j and of Z_j Z_k, which are readings themselves.
    """
    masks, parities = space.parities
    n = space.modes.size
    bits = unpack(masks, n).astype(bool)
    # Place n stands for the constant 1, which is the partner of a single bit.
    first = bits.argmax(axis=1)
    second = np.where(bits.sum(axis=1) == 2, n - 1 - bits[:, ::-1].argmax(axis=1), n)
    weights = np.zeros((n + 1, n + 1, space.num_readings))
    weights[first, second] = weights[second, first] = parities.toarray()
    flat = weights[:n].reshape(-1, space.num_readings)
    moments = np.eye(n + 1) + np.moveaxis(weights @ means.T, -1, 0)
    return np.array([4 / n * flat.T @ (moment @ weights[:n]).reshape(flat.shape) for moment in moments])


def scramble_covariances(space: Space, means: Array) -> Array:
    """For each row of ``means``, the second moments about it of random bits with the same mean filling.

    That is about what a failed gate leaves, as the gates after it spread the error.
    """
    masks, parities = space.parities
    sizes = count_bits(masks)
    level = np.mean((parities @ means[0])[sizes == 1])
    second = parities.T @ (parities.T @ level ** np.bitwise_count(masks[:, :1] ^ masks[:, 0])).T
    centre = parities.T @ level**sizes
    shifts = centre - means
    return np.asarray(second - np.outer(centre, centre) + shifts[:, :, None] * shifts[:, None])
