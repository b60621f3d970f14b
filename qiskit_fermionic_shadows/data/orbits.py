"""Rotations in orbits of sign changes, with the covariances by which least squares weighs their readings.

Changing the sign of a mode changes that of each RDM element that moves a particle from or to it. If every
rotation is run under a whole group of such changes, elements of different *charge* are measured
independently, and one large system of equations falls into many small ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array


def orbit_size(charges: Array) -> int:
    """The number of settings in each orbit: the power of two above all charges."""
    return 1 << int(charges.max()).bit_length()


def signs_of(charges: Array, size: int) -> Array:
    """The sign that each member of an orbit of this size gives each charge, with shape (members, charges)."""
    return np.asarray(1.0 - 2 * (np.bitwise_count(np.arange(size)[:, None] & charges) & 1))


def whole_orbits(leaders: Array, charges: Array) -> Array:
    """The rotations of all members, orbit after orbit."""
    signs = signs_of(charges, orbit_size(charges))
    members = leaders.real[:, None] + 1j * signs[:, -1, None, None] * leaders.imag[:, None]
    return np.asarray(signs[:, :-1, None] * members).reshape(-1, *leaders.shape[1:])


@dataclass(frozen=True, eq=False)
class Orbits:
    """How a round's rotations give the RDMs. It is fixed before the shots, and no choice of it adds bias.

    Attributes:
        order: The highest order of the RDMs.
        num_species: Each rotation keeps this many equal runs of modes apart.
        charges: One for each mode, and last that of the imaginary unit. Member g of an orbit is its first
            rotation with each of these negated whose charge shares an odd number of bits with g.
        covariances: For each orbit, those that its readings are taken to have.
    """

    order: int
    num_species: int
    charges: Array
    covariances: Array

    @property
    def size(self) -> int:
        return orbit_size(self.charges)
