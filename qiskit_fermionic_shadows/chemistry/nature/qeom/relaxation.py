"""Moving a measured state to the nearest minimum of its energy, with no further circuit.

An optimiser that ends ε above the minimum leaves amplitudes that are off by √ε. The ground state's energy
forgives that, but excitation energies are off in the first order. The slopes g_a = ⟨[H, A_a]⟩ along the
anti-Hermitian parts A_a of the excitations show how far the state is off. Under exp(Σ t_a A_a) the means of
the products change linearly, by d⟨Γ⟩/dt_a = ⟨[Γ, A_a]⟩, so those of the state with g = 0 follow from the
measured ones.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from ...._base.arrays import Array
from ....algebra import majorana
from ....algebra.product_space import ProductSpace, stacked
from ....algebra.terms import Terms
from .measured_means import spectrum

# A Newton step is cut to this length in radians, within which the energy is near its parabola.
_LONGEST_STEP = 0.25
# A step this short leaves an error of its square, and is taken to first order.
_LINEAR_STEP = 1e-3
# This many steps reach any state, as an angle has a period of π.
_MOST_STEPS = 20
# The series of the exponential ends with a term this small, which is far below any shot noise.
_LAST_TERM = 1e-8


class Rotations:
    """The rows of [Γ, A_a], for each product Γ of a space and each generator A_a."""

    def __init__(self, space: ProductSpace, excitations: Terms, means: Array):
        # T − T†, and i (T + T†), which only turns a real state complex.
        parts = [excitations.coefficients.imag, excitations.coefficients.real][: 2 - space.system.real_state]
        nothing = np.zeros(excitations.num_observables)
        generators = stacked([Terms(excitations.products, csr_array(2j * part), nothing) for part in parts])
        products = space.terms(csr_array(eye_array(len(means))))
        occupations = space.rows(
            Terms(
                majorana.occupation_products(n := space.system.num_modes),
                csr_array(-eye_array(n) / 2),
                np.full(n, 0.5),
            )
        )
        self.count = generators.num_observables
        self._rows = space.rows_of_pairs(
            products, generators, commutator=True, filled=occupations @ means > 0.5
        )

    def tangents(self, means: Array) -> Array:
        """The change of the means along each generator, in columns."""
        return np.asarray(self._rows @ means).reshape(-1, self.count)

    def generator(self, angles: Array) -> csr_array:
        """The matrix whose exponential turns the means by these angles."""
        size = self._rows.shape[1]
        return csr_array(kron(eye_array(size), csr_array(angles[None]), format="csr") @ self._rows)

    def slopes_of(self, row: Array) -> Array:
        """The rows of an operator's slope along each generator."""
        return np.asarray(
            (kron(csr_array(row[None]), eye_array(self.count), format="csr") @ self._rows).toarray()
        )


class Relaxation:
    """A linear map of the means: a fixed rotation, and then a Newton step, which follows their noise.

    It moves only in directions in which the data show the energy to curve upwards.
    """

    def __init__(self, rotations: Rotations, energy: Array, means: Array, probes: Array):
        self._slopes = rotations.slopes_of(energy)
        noises = np.array([self._curvature(rotations.tangents(probe)) for probe in probes])
        angles = np.zeros(rotations.count)
        for _ in range(_MOST_STEPS):
            self._generator = rotations.generator(angles)
            turned = _exponential(self._generator, means)
            tangents = rotations.tangents(turned)
            curvatures, directions, floors = spectrum(self._curvature(tangents), noises)
            kept = directions[:, curvatures > floors]
            inverse = kept / curvatures[curvatures > floors] @ kept.T
            step = -inverse @ (self._slopes @ turned)
            self._response = -tangents @ inverse
            if (length := float(np.linalg.norm(step))) < _LINEAR_STEP:
                break
            angles = angles + step * min(1, _LONGEST_STEP / length)
        else:
            self._response *= 0

    def _curvature(self, tangents: Array) -> Array:
        curvature = self._slopes @ tangents
        return np.asarray((curvature + curvature.T) / 2)

    def apply(self, means: Array) -> Array:
        """The means of the relaxed state. They may be the columns of a matrix."""
        turned = _exponential(self._generator, means)
        return np.asarray(turned + self._response @ (self._slopes @ turned))

    def pulled_back(self, rows: Array) -> Array:
        """The rows that read from the measured means what these read from the relaxed ones."""
        return _exponential(csr_array(self._generator.T), (rows + rows @ self._response @ self._slopes).T).T


def _exponential(matrix: csr_array, vectors: Array) -> Array:
    """exp(matrix) @ vectors, by its series, which is short for the generator of a small rotation."""
    total, term, power, least = vectors.copy(), vectors, 0, _LAST_TERM * abs(vectors).max(initial=0)
    while abs(term).max(initial=0) > least:
        power += 1
        term = matrix @ term / power
        total += term
    return total
