"""Which modes a shallow circuit can have correlated.

Taken back through the circuit, an operator on one mode comes to act on some modes of the initial basis state:
its *light cone*. The cones are those of modes and not of qubits, so a Jordan-Wigner string adds nothing to
them. That needs every gate to keep the parity of the particle number.
"""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array, unpack
from ..algebra import majorana
from ..algebra.encoding import Encoding
from .pauli_rotations import PauliRotations, PauliString, masks


def cones_that_meet(circuit: PauliRotations, encoding: Encoding) -> Array | None:
    """For each two modes, whether their light cones meet. None if all do, or if there are no such cones."""
    n = encoding.num_modes
    # Only a mapper that keeps each occupation diagonal makes 0…0 a determinant.
    if encoding.is_reduced or circuit.width != n or np.any(encoding.x[::2] != encoding.x[1::2]):
        return None
    images = [circuit.before(x, z) for x, z in zip(masks(encoding.x), masks(encoding.z), strict=True)]
    last = _products(images, encoding)
    rotations = _products([string for layer in circuit.layers for string in layer.strings], encoding)
    if np.any(majorana.degrees(last) % 2 == 0) or np.any(majorana.degrees(rotations) % 2):
        return None
    # Row m says which modes have the initial mode m in their cone.
    holders = _modes(last[::2] | last[1::2], n).T.copy()
    supports = np.split(_modes(rotations, n), np.cumsum([len(layer.strings) for layer in circuit.layers]))
    for layer in reversed(supports):
        # A layer's rotations commute, so none passes a cone on to another.
        for support, reached in [(support, holders[support].any(axis=0)) for support in layer]:
            holders[support] |= reached
    meet: Array = holders.T.astype(np.float32) @ holders > 0
    return None if meet.all() else meet


def _products(strings: list[PauliString], encoding: Encoding) -> Array:
    n = encoding.num_modes
    size = (n + 7) // 8
    packed = b"".join(mask.to_bytes(size, "little") for string in strings for mask in string[:2])
    bits = unpack(np.frombuffer(packed, dtype=np.uint8).reshape(len(strings), 2, size), n)
    return encoding.products_of(bits[:, 0], bits[:, 1])


def _modes(products: Array, num_modes: int) -> Array:
    """Whether each product holds a Majorana of each mode."""
    return np.asarray(unpack(products, 2 * num_modes).reshape(len(products), num_modes, 2).any(axis=2))
