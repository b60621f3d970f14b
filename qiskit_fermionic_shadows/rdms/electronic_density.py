"""RDMs as qiskit-nature's ``ElectronicDensity``. This file needs that package."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit_nature.second_q.operators import Tensor
from qiskit_nature.second_q.properties import ElectronicDensity

from .._base.arrays import Array


class _PicklableTensor(Tensor):  # type: ignore[misc]
    """qiskit-nature's ``Tensor`` recurses without end when it is unpickled by the default rules."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array,)


def electronic_density(blocks: list[Array]) -> ElectronicDensity:
    """The density with PySCF's spin blocks: a and b, and then aa, ab and bb if there are any.

    Its order is that of nature's integrals: [p, q, r, s] is ⟨a†_p a†_q a_r a_s⟩, with p and s beta in the
    mixed block.
    """

    def tensor(block: Array, *axes: int) -> Tensor:
        return _PicklableTensor(np.array(block.transpose(axes), order="C"))

    a, b = (tensor(block, 1, 0) for block in blocks[:2])
    aa = bb = ba = None
    if len(blocks) > 2:
        aa, ba, bb = (
            tensor(blocks[2], 0, 2, 3, 1),
            tensor(blocks[3], 2, 0, 1, 3),
            tensor(blocks[4], 0, 2, 3, 1),
        )
    return ElectronicDensity.from_raw_integrals(a, aa, b, bb, ba, auto_index_order=False)
