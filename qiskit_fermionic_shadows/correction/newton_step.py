"""The amplitudes t = −h⁻¹g of the step that lowers the energy most, from simulated or from measured slopes.

The gain t·g + t·ht / 2 is stationary there. So an error δ of t costs only δ·hδ / 2, its *loss*.

The slope t·g is a three-body operator, which takes hundreds of settings. But in normal order with respect to
the determinant, its three-body part has a small mean wherever the state is near that determinant. Elsewhere,
simulated amplitudes are shifted until that mean vanishes, which is one condition on hundreds of them, and
loses little. What is left to measure has two bodies, and costs about as much as an energy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..algebra.terms import Terms
from ..data.target import Functionals
from ..estimator import FermionicShadowEstimator
from ..schemes.auto.rotations.ci_state import CIState
from ..shadow import FermionicShadow
from .leading_determinant import LeadingDeterminant
from .slopes import (
    curvatures,
    one_by_one,
    overlaps,
    simulated_slopes,
    slope_operators,
    two_body_slope,
    two_body_slopes,
)
from .two_body import TwoBodyHamiltonian

# A determinant has soft and unstable directions, as towards unrestricted orbitals, which a correlated state
# lacks. So no curvature counts as less than this part of the least along a single generator,
_SOFTEST = 0.5
# nor as less than this part of a typical one.
_SOFTEST_OF_TYPICAL = 0.025
# The smallest amplitudes are dropped until that loses this part of the precision, which saves their terms.
_DROPPED_LOSS = 0.01
# The others are rounded to this many decimals, so that a checkpoint knows the call again.
_DECIMALS = 6
# A slope that gains less than this part of the precision is zero, as by symmetry.
_NO_GAIN = 1e-9
#: Clifford settings for a three-body operator take many minutes to find beyond this many modes.
MOST_CLIFFORD_MODES = 10
# Up to there, the three-body part is measured if leaving it out would cost more than this part of the gain.
_MOST_LEFT_OUT = 0.1
# Slopes are measured until the loss from their noise is this part of the precision. Its mean is taken out,
# and its scatter is then at most 0.7 of the precision, if one direction has all the noise.
_NOISE_LOSS = 0.5
# The shots are planned for this many random sums of the slopes, whose variance stands for that of all.
_PLANNED_SUMS = 8


@dataclass(frozen=True, eq=False)
class SecondOrderModel:
    """The curvatures of a ``hamiltonian`` at a ``determinant``."""

    hamiltonian: Terms
    determinant: LeadingDeterminant

    @cached_property
    def own_hamiltonian(self) -> Terms:
        """In the determinant's orbitals."""
        return self.determinant.own(self.hamiltonian)

    @cached_property
    def _curvatures(self) -> Array:
        leading = self.determinant
        if not len(leading.generators) or not len(self.hamiltonian):
            return np.eye(leading.generators.num_observables)
        return curvatures(self.own_hamiltonian, leading.generators, leading.index, leading.num_modes)

    @property
    def is_lowest(self) -> bool:
        """Whether every excitation of the determinant has a higher energy."""
        return bool(self._curvatures.diagonal().min(initial=1) > 0)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The positive curvatures that are used, and their directions as columns."""
        values, vectors = np.linalg.eigh(self._curvatures)
        if not len(diagonal := self._curvatures.diagonal()):
            return values, vectors
        typical = np.abs(diagonal).mean() or np.sqrt(self.hamiltonian.largest_square)
        return np.maximum(
            np.abs(values), max(_SOFTEST * diagonal.min(), _SOFTEST_OF_TYPICAL * typical)
        ), vectors

    def whitened(self, slopes: Array) -> Array:
        """Columns of slopes, scaled so that the square of each is what a Newton step gains from it."""
        values, vectors = self.spectrum
        return np.asarray(vectors.T @ slopes / np.sqrt(2 * values)[:, None])

    def solved(self, slopes: Array) -> Array:
        """h⁻¹g."""
        values, vectors = self.spectrum
        return np.asarray(vectors @ (slopes @ vectors / values))

    def own_generator(self, amplitudes: Array) -> Terms:
        """Σ t_k G_k, in the determinant's orbitals."""
        generators = self.determinant.generators
        weights = amplitudes @ generators.coefficients
        return Terms(generators.products, csr_array(weights[None]), np.zeros(1)).select(weights != 0)

    def generator(self, amplitudes: Array) -> Terms:
        """The same on the given modes."""
        return self.determinant.given(self.own_generator(amplitudes))

    def step(self, slopes: Array, precision: float) -> NewtonStep:
        """The step for these slopes."""
        values, vectors = self.spectrum
        amplitudes = np.round(-self.solved(slopes), _DECIMALS)
        gains = amplitudes**2 * (vectors**2 @ values) / 2
        order = np.argsort(gains, kind="stable")
        amplitudes[order[np.cumsum(gains[order]) <= _DROPPED_LOSS * precision]] = 0
        return NewtonStep(self, amplitudes)


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """Amplitudes, and what they make of the correction but for the measured slope along them.

    Attributes:
        model: Where they come from.
        amplitudes: t.
        left_out: What it costs that the slope's three-body part is not measured, or None if it is.
        loss: What the noise of measured amplitudes is expected to lose of the gain.
        loss_std: The standard error of that.
    """

    model: SecondOrderModel
    amplitudes: Array
    left_out: float | None = None
    loss: float = 0.0
    loss_std: float = 0.0

    @property
    def curvature(self) -> float:
        """t·ht."""
        values, vectors = self.model.spectrum
        return float((self.amplitudes @ vectors) ** 2 @ values)

    @property
    def slope(self) -> Terms:
        """The operator whose mean is t·g."""
        model, leading = self.model, self.model.determinant
        if self.left_out is None:
            return slope_operators(model.hamiltonian, model.generator(self.amplitudes))
        own = two_body_slope(model.own_hamiltonian, model.own_generator(self.amplitudes), leading.is_filled)
        return leading.given(own)


def simulated_step(hamiltonian: TwoBodyHamiltonian, state: CIState, precision: float) -> NewtonStep:
    """From a classical simulation of the circuit."""
    n = hamiltonian.encoding.num_modes
    means = overlaps(state, majorana.all_products(n, 2), state, n).real
    model = _model(hamiltonian, means)
    leading = model.determinant
    if not len(hamiltonian.terms) or not len(leading.generators):
        return NewtonStep(model, np.zeros(leading.generators.num_observables))
    of_products = simulated_slopes(hamiltonian.terms, leading.needed_products, state, n)
    slopes = leading.along_generators(of_products[:, None])[:, 0]
    if not (whole := model.step(slopes, precision)).amplitudes.any():
        return whole
    is_used = abs(model.solved(slopes) * slopes) > _NO_GAIN * precision
    generators, rest = leading.generators.of_observables(np.flatnonzero(is_used)), slopes * is_used
    rest[is_used] -= two_body_slopes(
        model.own_hamiltonian, generators, leading.is_filled, leading.own_means(means)
    )
    amplitudes, way = -model.solved(slopes) * is_used, model.solved(rest) * is_used
    # A shift by x along this way takes x (way·rest) off the three-body part, and loses x² (way·rest) / 2.
    # Past x = 1, it would lose more than it takes off.
    stiffness = way @ rest
    shift = np.clip(amplitudes @ rest / stiffness, -1, 1) if stiffness > _NO_GAIN * precision else 0.0
    amplitudes = np.round(amplitudes - shift * way, _DECIMALS)
    left_out = float(shift**2 * stiffness / 2 + abs(amplitudes @ rest))
    if n <= MOST_CLIFFORD_MODES and left_out > _MOST_LEFT_OUT * whole.curvature / 2:
        return whole
    return NewtonStep(model, amplitudes, left_out)


def measured_step(
    hamiltonian: TwoBodyHamiltonian,
    estimator: FermionicShadowEstimator,
    circuit: QuantumCircuit,
    precision: float,
) -> tuple[NewtonStep, FermionicShadow]:
    """From one shadow of the 3-RDM, whose first shots show the determinant."""
    n, order = hamiltonian.encoding.num_modes, min(3, hamiltonian.encoding.num_modes)
    shadow = estimator._collect_functionals(circuit, num_modes=n, order=order)
    model = _model(hamiltonian, shadow._estimation.pool.constrained(1).means)
    values, vectors = model.spectrum
    if not len(values) or not len(hamiltonian.terms):
        return model.step(np.zeros(len(values)), precision), shadow
    signs = np.random.default_rng(0).normal(size=(len(values), _PLANNED_SUMS))
    sums = (vectors / np.sqrt(2 * values * _PLANNED_SUMS)) @ signs
    generators = Terms.stacked([model.generator(column) for column in sums.T])
    planned = Functionals(slope_operators(hamiltonian.terms, generators), _NOISE_LOSS * precision)
    shadow = estimator._collect_functionals(
        circuit, num_modes=n, order=order, functionals=[planned], earlier=shadow
    )
    operators = slope_operators(hamiltonian.terms, one_by_one(model.determinant.needed_products))
    table, places = shadow._estimation.pool.constrained(order), majorana.ranks(operators.products, n)
    columns = operators.coefficients @ np.column_stack([table.means[places], table.deviations[places]])
    columns = model.determinant.along_generators(columns)
    # Each batch's pull gives the slopes' covariance, and the loss is a sum of squares of Gaussian errors.
    pulls = model.whitened(columns[:, 1:])
    loss, loss_std = float(np.sum(pulls**2)), float(np.sqrt(2) * np.linalg.norm(pulls.T @ pulls))
    return replace(model.step(columns[:, 0], precision), loss=loss, loss_std=loss_std), shadow


def _model(hamiltonian: TwoBodyHamiltonian, means: Array) -> SecondOrderModel:
    """For a state with these means of the first products, by rank."""
    n = hamiltonian.encoding.num_modes
    elements = rdm.element_matrix(n, 1)
    one_body = np.real_if_close(rdm.to_packed(elements @ means[: elements.shape[1]], n, 1), tol=1e6)
    determinant = LeadingDeterminant.of(one_body, hamiltonian.species, hamiltonian.encoding)
    return SecondOrderModel(hamiltonian.terms, determinant)
