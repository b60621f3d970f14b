"""``"particle-number"``: discard the shots that count another number of particles."""

from __future__ import annotations

import numpy as np

from ..._base.arrays import Array
from ...algebra import majorana
from ..verification import Verification


class ParticleNumber(Verification):
    """Checks N, in the settings that read every occupation of a species."""

    name, code = "particle-number", 2

    def products(self, members: Array) -> Array:
        return np.asarray(majorana.occupation_products(len(members))[members])

    def from_occupations(self, bits: Array) -> Array:
        return bits

    def target(self, particles: int) -> int:
        return particles
