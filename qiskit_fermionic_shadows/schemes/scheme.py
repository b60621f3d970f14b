"""What a scheme is asked, and the two kinds of answer that it can give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..algebra.terms import Terms
from .schedules import Schedule
from .splits import Grouping


@dataclass(frozen=True, eq=False)
class RdmRequest:
    """A whole RDM.

    Attributes:
        system: The encoding and the symmetries.
        order: The highest order.
        shots: About how many will be spent.
        gate_error: The device's error for each two-qubit gate.
        weights: How much the variance of each product counts, by rank. Those of weight zero need not be
            measured. None weighs the RDMs' elements alike. A scheme is free to ignore them.
    """

    system: System
    order: int
    shots: int
    gate_error: float = 0.0
    weights: Array | None = None

    def wanted_products(self) -> Array:
        """The products that have to be measured."""
        products = majorana.all_products(self.system.num_modes, self.order)[1:]
        wanted: Array = products[~self.system.vanishes(products)]
        return wanted


@dataclass(frozen=True, eq=False)
class ObservableRequest:
    """Hermitian observables, none of whose products vanishes.

    ``gate_error`` is the device's error for each two-qubit gate. Without ``may_search``, a search for good
    settings would take longer than all the shots that it could save.
    """

    system: System
    terms: Terms
    gate_error: float = 0.0
    may_search: bool = True


class Scheme(ABC):
    """A way to choose measurement settings. Schemes are frozen dataclasses of their options."""

    name: ClassVar[str]

    @abstractmethod
    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        """Plan for a whole RDM, or raise a ``ValueError`` that names a scheme that can."""

    @abstractmethod
    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule | Grouping:
        """Plan for given observables, or raise a ``ValueError`` that names a scheme that can."""

    def serves(self, products: Array, encoding: Encoding) -> Array:
        """Whether the scheme can measure each product. The others are left to ``"auto"``."""
        return np.ones(len(products), dtype=bool)
