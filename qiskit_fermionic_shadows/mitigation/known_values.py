"""What the entries of a split read on a known state."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, unpack
from ..algebra import majorana, rdm
from ..algebra.encoding import Encoding
from ..classical.known_states import KnownState
from ..data.incidence import Incidence
from ..data.settings import OrbitalRotations, Settings
from .calibration import require


def known_parities(state: KnownState, settings: Settings, entries: Incidence, encoding: Encoding) -> Array:
    """The mean of the parity of each entry's bits, in its own setting."""
    owners = np.repeat(np.arange(len(settings)), np.diff(entries.offsets))
    chosen = unpack(entries.masks, encoding.num_modes).astype(bool)
    if isinstance(settings, OrbitalRotations):
        return _of_rotations(state, settings, owners, chosen, encoding)
    generators = settings.generators(encoding)
    products, exponents = np.zeros((len(owners), generators.shape[2]), dtype=np.int64), np.zeros(len(owners))
    for bit in range(encoding.num_modes):
        products, gained = majorana.multiply(products, generators[owners, bit] * chosen[:, bit, None])
        exponents += gained
    # The generators commute, so their phases come to a sign.
    return np.asarray((1 - exponents % 4) * state.means(products, encoding))


def _of_rotations(
    state: KnownState, settings: OrbitalRotations, owners: Array, chosen: Array, encoding: Encoding
) -> Array:
    n, sizes = encoding.num_modes, chosen.sum(axis=1)
    require(sizes.max(initial=0) <= 2, "an entry of an orbital rotation has more than two bits")
    means = state.means(majorana.all_products(n, min(n, 2)), encoding)

    def tensor(order: int) -> Array:
        elements = rdm.element_matrix(n, order)
        return rdm.to_tensor(rdm.to_packed(elements @ means[: elements.shape[1]], n, order), n, order)

    projectors = np.einsum("mpj,mqj->mjpq", settings.table, settings.table.conj()).reshape(-1, n, n * n)
    singles = (projectors @ tensor(1).ravel()).real
    two = tensor(2).transpose(0, 2, 1, 3).reshape(n * n, n * n) if n > 1 else np.zeros((1, 1))
    pairs = (projectors @ two @ projectors.transpose(0, 2, 1)).real
    first, last = chosen.argmax(axis=1), n - 1 - chosen[:, ::-1].argmax(axis=1)
    return np.asarray(
        1 - 2 * (singles[owners] * chosen).sum(axis=1) + 4 * (sizes == 2) * pairs[owners, first, last]
    )
