"""What the solver knows of the calculation that is calling it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from ..._base.arrays import Array
from .orbitals import turns_orbitals


@dataclass(frozen=True)
class CallingCalculation:
    """PySCF passes a solver integrals and nothing else. The rest comes from `ShadowFCISolver.attach`.

    Attributes:
        calculation: The CASCI or CASSCF, or None if the solver is not attached to it.
        trial_orbitals: Those of a CASSCF's present step. It stores them only when it ends.
    """

    calculation: Any = None
    trial_orbitals: Any = None

    @property
    def is_attached(self) -> bool:
        return self.calculation is not None

    @property
    def orbitals(self) -> Any:
        """Those that the integrals are over."""
        return self.calculation.mo_coeff if self.trial_orbitals is None else self.trial_orbitals

    @property
    def optimises_orbitals(self) -> bool:
        """Whether it is known to be a CASSCF with orbitals to turn."""
        return self.is_attached and turns_orbitals(self.calculation)

    @property
    def group(self) -> str | None:
        """The name of the molecule's point group, if it was built with symmetry."""
        return self.calculation.mol.groupname if self.is_attached and self.calculation.mol.symmetry else None

    @property
    def irreps(self) -> Array | None:
        """Those of the active orbitals, if they are labelled."""
        labels = getattr(self.calculation.mo_coeff, "orbsym", None) if self.is_attached else None
        return (
            None if labels is None else np.asarray(labels)[self.calculation.ncore :][: self.calculation.ncas]
        )

    @property
    def stdout(self) -> TextIO | None:
        """Where the calculation prints."""
        return self.calculation.stdout if self.is_attached else None
