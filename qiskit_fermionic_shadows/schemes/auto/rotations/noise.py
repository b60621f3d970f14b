"""What the gates of a setting cost on a noisy device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array
from ....algebra.encoding import Encoding
from ....algebra.terms import Terms
from ....circuits.circuit_sets import count_two_qubit_gates
from ....circuits.compile import compile_settings
from ....data.settings import OrbitalRotations, Settings
from ....data.split import Split
from ...preparation import Preparation

# A fault flips about one bit in n, which changes the sign of a product of two with the chance 2 / n.
_DAMAGE = 4


def setting_errors(lineup: Sequence[Settings], encoding: Encoding, preparation: Preparation) -> Array:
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


def bias(split: Split, terms: Terms, encoding: Encoding, preparation: Preparation) -> float:
    """About how far noise shifts the largest observable, in the ansatz and in the settings' own gates."""
    own = setting_errors(split.lineup, encoding, preparation) @ np.sqrt(split.norms)
    shared = preparation.faults * np.sqrt(terms.coefficients.power(2).sum(axis=1))
    is_counted = any(isinstance(s, OrbitalRotations) for s in split.lineup)
    return float(
        (preparation.residuals.counted if is_counted else 1)
        * _DAMAGE
        / encoding.num_modes
        * (own + shared).max()
    )
