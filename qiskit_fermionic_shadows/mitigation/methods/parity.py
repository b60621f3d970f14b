"""``"parity"``: discard the shots in which a particle number has the wrong parity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, pack
from ...algebra.system import System
from ..residuals import Residuals
from ..verification import BIAS_LEFT, Verification

# The part of the faults' variance that it leaves, on LUCJ states.
_VARIANCE_LEFT = 0.4


class Parity(Verification):
    """Checks (−1)^N, which every fermionic Gaussian setting reads for all modes together."""

    name, code = "parity", 1

    def objection(self, system: System) -> str | None:
        parities = np.concatenate([self.products(members) for members, _ in system.species])
        x, z, _ = system.encoding.to_paulis(parities)
        if (x | z)[:, : system.encoding.num_qubits].any():
            return None
        return (
            'mitigation="parity" has nothing to verify: the mapper removed the parities\' qubits, '
            'so every shot passes. Leave it out, or use mitigation="auto".'
        )

    def residuals(self, earlier: Residuals) -> Residuals:
        return replace(earlier, ansatz=BIAS_LEFT, unverified=1 / BIAS_LEFT, fault_variance=_VARIANCE_LEFT)

    def products(self, members: Array) -> Array:
        return pack(np.repeat(members, 2)[None])

    def from_occupations(self, bits: Array) -> Array:
        return np.asarray(np.bitwise_or.reduce(bits, axis=1, keepdims=True))

    def target(self, particles: int) -> int:
        return particles % 2
