"""What is known of a state before it is measured."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, count_bits, pack
from .._base.limits import checked_count
from . import majorana
from .clusters import has_odd_cluster
from .encoding import Encoding


def checked_num_particles(num_particles: Any) -> tuple[int, ...] | None:
    """``(alpha, beta)``, or ``(total,)``, from either as a user gives it."""
    if num_particles is None:
        return None
    counts = np.atleast_1d(np.asarray(num_particles, dtype=object))
    if counts.shape not in ((1,), (2,)):
        raise ValueError(f"num_particles must be (alpha, beta) or one total, not {num_particles!r}.")
    return tuple(checked_count(count, "num_particles", least=0) for count in counts)


@dataclass(frozen=True, eq=False)
class System:
    """The modes' encoding, and the state's symmetries, which are declared or proved.

    ``num_particles`` has one entry for each *species*: alpha and beta, each on half of the modes, or a
    single species on all of them. If the circuit is too shallow to correlate all modes, ``cones_meet`` says
    for each two whether their light cones meet.
    """

    encoding: Encoding
    num_particles: tuple[int, ...] | None = None
    real_state: bool = False
    cones_meet: Array | None = None

    def __post_init__(self) -> None:
        if self.num_particles is None:
            return
        size, extra = divmod(self.num_modes, len(self.num_particles))
        if extra:
            raise ValueError(
                f"num_particles={self.num_particles} needs as many alpha as beta orbitals, but there are "
                f"{self.num_modes} modes. Declare one total, or pass the mapper that the circuit "
                "was built with."
            )
        if max(self.num_particles) > size:
            raise ValueError(
                f"num_particles={self.num_particles} does not fit in {self.num_modes} modes: the most is "
                f"{size} each. If the circuit has fewer qubits than modes, pass the mapper that removed them."
            )
        if self.encoding.is_reduced and self._contradicts_mapper():
            raise ValueError(
                f"num_particles={self.num_particles} contradicts the mapper, which removed qubits for a "
                "state with other particle numbers. Give both the same numbers."
            )

    def _contradicts_mapper(self) -> bool:
        """Whether the mapper fixed (−1)^N of a species, or of all of them, at the other value."""
        groups = [*self.species, (np.ones(self.num_modes, dtype=bool), sum(self.num_particles or ()))]
        x, z, signs = self.encoding.to_paulis(pack(np.repeat([members for members, _ in groups], 2, axis=1)))
        fixed = ~x.any(axis=1) & ~z[:, : self.encoding.num_qubits].any(axis=1)
        return bool(np.any(fixed & (signs != [(-1) ** count for _, count in groups])))

    @property
    def num_modes(self) -> int:
        return self.encoding.num_modes

    @property
    def key(self) -> Hashable:
        """Equal for equal systems."""
        cones = None if self.cones_meet is None else self.cones_meet.tobytes()
        return self.encoding.key, self.num_particles, self.real_state, cones

    @property
    def species(self) -> list[tuple[Array, int]]:
        """For each species, whether each mode belongs to it, and its number of particles."""
        counts = self.num_particles or ()
        owner = np.arange(self.num_modes) * len(counts) // self.num_modes
        return [(owner == index, count) for index, count in enumerate(counts)]

    def vanishes(self, products: Array) -> Array:
        """Whether the mapper, a symmetry or the light cones force each product's mean to zero."""
        zero = self.breaks_symmetry(products)
        if self.cones_meet is not None:
            groups = np.array(
                [members for members, _ in self.species] or [np.ones(self.num_modes, dtype=bool)]
            )
            zero[~zero] = has_odd_cluster(products[~zero], self.cones_meet, groups)
        return zero

    def breaks_symmetry(self, products: Array) -> Array:
        """Whether the mapper or a symmetry does."""
        zero = self.encoding.breaks_symmetry(products)
        if self.real_state:
            zero |= majorana.is_imaginary(products)
        for members, count in self.species:
            # To keep the number, half of the flipped modes must be filled and the other half empty.
            flipped = count_bits(majorana.flips(products) & pack(np.repeat(members, 2)))
            zero |= (flipped % 2 == 1) | (flipped > 2 * min(count, members.sum() - count))
        return zero

    def shortest_forms(self, products: Array) -> tuple[Array, Array]:
        """For products that do not vanish, the shortest that the species' parities make equal, with signs."""
        shortest, signs = products, np.ones(len(products))
        groups = [*self.species, (np.ones(self.num_modes, dtype=bool), sum(self.num_particles or ()))]
        for members, count in groups if self.num_particles is not None else ():
            parity = np.broadcast_to(pack(np.repeat(members, 2)), products.shape)
            others, exponents = majorana.multiply(products, parity)
            is_shorter = majorana.degrees(others) < majorana.degrees(shortest)
            shortest = np.where(is_shorter[:, None], others, shortest)
            signs = np.where(is_shorter, (-1) ** count * (1 - exponents.astype(int) % 4), signs)
        return shortest, signs

    def vanishing_elements(self, order: int) -> Array:
        """Whether the particle numbers force each element of the RDM to zero."""
        tuples = majorana.subsets(self.num_modes, order)
        zero = np.zeros((len(tuples), len(tuples)), dtype=bool)
        for members, count in self.species:
            moved = members[tuples].sum(axis=1)
            held = np.zeros((len(tuples), self.num_modes), dtype=np.float32)
            np.put_along_axis(held, tuples, members[tuples], axis=1)
            # The modes that are filled without first being emptied each need a hole.
            zero |= (
                (moved[:, None] != moved) | (moved > count) | (held @ (1 - held.T) > members.sum() - count)
            )
        elements: Array = zero[np.tri(len(tuples), dtype=bool).T]
        return elements
