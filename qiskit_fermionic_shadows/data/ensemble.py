"""Distributions of random settings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Ensemble(ABC):
    """A distribution of settings. Its samples are weighted by inverting its measurement channel.

    ``name`` and ``parameters`` are all that a saved shadow keeps of it.
    """

    parameters: Array = field(default_factory=lambda: np.zeros(0))
    name: ClassVar[str]

    @abstractmethod
    def draw(self, count: int, encoding: Encoding, rng: np.random.Generator) -> Settings:
        """Independent draws."""

    @abstractmethod
    def eigenvalues(self, products: Array, encoding: Encoding) -> Array:
        """The probability λ that a draw measures each product; its inverse is the squared shadow norm."""

    def relative_errors(self, products: Array, encoding: Encoding) -> Array:
        """The relative standard error of each eigenvalue, where they are not exact."""
        return np.zeros(len(products))
