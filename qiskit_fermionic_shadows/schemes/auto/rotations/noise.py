"""What the gates of a setting cost on a noisy device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array
from ....algebra.encoding import Encoding
from ....algebra.terms import Terms
from ....circuits.compile import compile_settings
from ....data.settings import OrbitalRotations, Settings
from ....data.split import Split
from ....mitigation.mirrors import count_two_qubit_gates
from ...preparation import Preparation

# A fault flips about one bit in n, which changes the sign of a product of two with the chance 2 / n.
_DAMAGE = 4
# The part of the gates' bias that mirror circuits leave, and the part of all bias that is left where every
# shot counts the particles, relative to where most verify only a parity. With these, the choice had the
# smaller bias, or one within the errors, on the 8-qubit cases of benchmarks.noise and on LUCJ circuits.
_CALIBRATED = 0.25
_COUNTED = 0.75


def setting_errors(lineup: Sequence[Settings], encoding: Encoding, preparation: Preparation) -> Array:
    """The expected number of faults in the gates that each setting adds to the ansatz."""
    if not preparation.gate_error:
        return np.zeros(sum(map(len, lineup)))
    counts = []
    for settings in lineup:
        circuits = compile_settings(settings, encoding)
        gates = count_two_qubit_gates(circuits)
        if preparation.calibrates_gates and not isinstance(settings, OrbitalRotations):
            gates = _CALIBRATED * gates
        elif preparation.merged_gates is not None:
            gates = np.clip(preparation.merged_gates(circuits), 0, gates)
        counts.append(gates)
    return np.asarray(preparation.gate_error * np.concatenate(counts))


def bias(split: Split, terms: Terms, encoding: Encoding, preparation: Preparation) -> float:
    """About how far noise shifts the largest observable, in the ansatz and in the settings' own gates."""
    own = setting_errors(split.lineup, encoding, preparation) @ np.sqrt(split.norms)
    shared = preparation.faults * np.sqrt(terms.coefficients.power(2).sum(axis=1))
    is_counted = preparation.counts_particles and any(isinstance(s, OrbitalRotations) for s in split.lineup)
    return float((_COUNTED if is_counted else 1) * _DAMAGE / encoding.num_modes * (own + shared).max())
