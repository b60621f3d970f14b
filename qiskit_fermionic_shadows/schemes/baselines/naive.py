"""One setting for each Pauli string."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ...algebra.encoding import Encoding
from ...data.settings import PauliBases, Z
from ..coverage import partition_plan, pooled
from ..schedules import Schedule
from ..scheme import ObservableRequest, RdmRequest, Scheme
from ..splits import Grouping
from .pauli_shadow import axes_of


def own_bases(products: Array, encoding: Encoding) -> PauliBases:
    """Each product's axes, with Z on the qubits that it leaves alone."""
    return PauliBases.from_axes(np.maximum(axes_of(products, encoding), Z), encoding.num_modes)


@dataclass(frozen=True)
class NaiveScheme(Scheme):
    """``"naive"``: every Pauli string is measured separately."""

    name = "naive"

    def for_rdm(self, request: RdmRequest, rng: np.random.Generator) -> Schedule:
        encoding, products = request.system.encoding, request.wanted_products()
        return pooled(own_bases(products, encoding), np.ones(len(products)), encoding)

    def for_observables(self, request: ObservableRequest, rng: np.random.Generator) -> Schedule | Grouping:
        encoding, terms = request.system.encoding, request.terms
        return partition_plan(own_bases(terms.products, encoding), np.arange(len(terms)), terms, encoding)
