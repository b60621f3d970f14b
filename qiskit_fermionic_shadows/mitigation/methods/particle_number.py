"""``"particle-number"``: discard the shots that count another number of particles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ...algebra import majorana
from ..residuals import Residuals
from ..verification import BIAS_LEFT, Verification

# The bias where every shot counts the particles, over that where most verify only a parity.
_COUNTED = 0.75
# The part of the faults' variance that it leaves, on LUCJ states.
_VARIANCE_LEFT = 0.17


class ParticleNumber(Verification):
    """Checks N, in the settings that read every occupation of a species."""

    name, code = "particle-number", 2

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(earlier, ansatz=BIAS_LEFT, counted=_COUNTED, fault_variance=_VARIANCE_LEFT)

    def products(self, members: Array) -> Array:
        return np.asarray(majorana.occupation_products(len(members))[members])

    def from_occupations(self, bits: Array) -> Array:
        return bits

    def target(self, particles: int) -> int:
        return particles
