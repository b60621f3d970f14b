"""What one shadow says of the excited states, with its errors, and what more should be measured."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from ...._base.arrays import Array
from ....data.target import Functionals
from ....shadow import FermionicShadow
from ....statistics.estimate import Estimate, rearranged
from ....statistics.propagation import covering, propagated
from .equation import EquationOfMotion, Roots, Sandwich
from .measured_means import bias_probes, noise_probes, uncertain_means
from .relaxation import Relaxation, Rotations

# The metric is 1 on a determinant. Shots are added until noise can hide no eigenvalue above this. A state
# below it would take a hundred times the shots of the others.
_FINEST_METRIC = 0.1
# A plan aims at this part of what is wanted, as the slopes and the variances move with the new shots.
_AIM = 0.96
# While an error is this many times the accuracy, the slopes are too rough to spend the whole bill on.
_ROUGH = 8
# Shots that are placed for the slopes are worth several of the first ones, and the allowances fade as they
# come. So a variance that is far too large is first brought down to this many times what is wanted.
_LAST_GAIN = 3


@dataclass(frozen=True, eq=False)
class Energies:
    """Each is an `Estimate` of arrays.

    Attributes:
        totals: The electronic energies, from the ground state up.
        gaps: The excitation energies.
        imaginary: The sizes of their imaginary parts, which a state has that is no minimum.
    """

    totals: Estimate
    gaps: Estimate
    imaginary: Estimate


class Spectrum:
    """An equation of motion, solved on one shadow. With ``rotations``, the state is relaxed first."""

    def __init__(self, equation: EquationOfMotion, shadow: FermionicShadow, rotations: Rotations | None):
        self.equation, self.shadow, self._rotations = equation, shadow, rotations
        source = uncertain_means(shadow._estimation, equation.space)
        measured, noise, bias = source.arranged(source.means), noise_probes(source), bias_probes(source)
        self._relaxation, self._source = None, source
        if rotations is not None:
            relaxation = Relaxation(rotations, equation.energy, measured, np.vstack([noise, bias]))
            self._relaxation = relaxation
            self._source = replace(source, arranged=lambda means: relaxation.apply(source.arranged(means)))
            noise, bias = (relaxation.apply(probes.T).T for probes in (noise, bias))
        self.means, self.noise = self._source.arranged(source.means), noise
        self.subspace = equation.subspace(self.means, np.vstack([noise, bias]))
        # More shots resolve only what their own noise hides.
        self._resolution = (equation.subspace(self.means, noise) if len(bias) else self.subspace).resolution
        self.solution = equation.solve(self.means, self.subspace)

    def on(self, shadow: FermionicShadow) -> Spectrum:
        """The same equation, on a shadow of the same state."""
        return Spectrum(self.equation, shadow, self._rotations)

    @cached_property
    def energies(self) -> Energies:
        def parts(means: Array, solution: Roots) -> tuple[Array, ...]:
            gaps = solution.energies
            return self.equation.energy @ means + np.append(0, gaps.real), gaps.real, abs(gaps.imag)

        totals, gaps, imaginary = _split(self._propagated(parts))
        # Taking off the bias can swap levels that noise does not tell apart.
        order = np.argsort(gaps.value, kind="stable")
        return Energies(
            rearranged(totals, lambda part: part[np.append(0, order + 1)]),
            rearranged(gaps, lambda part: part[order]),
            imaginary,
        )

    def lacking(self, accuracy: float, num_states: int | None, *, is_first: bool) -> list[Functionals]:
        """What to measure for this standard error on the lowest energies. It is empty once they have it.

        The slopes from the first shots, which were not planned for any, are only good for one step.
        """
        space, chosen = self.equation.space, slice(num_states and num_states + 1)
        rows = self.equation.slopes(self.solution)[chosen]
        terms = space.terms(
            csr_array(rows if self._relaxation is None else self._relaxation.pulled_back(rows))
        )
        stds, groups = self.shadow._estimation.contractions(terms).std, []
        if self._resolution > _FINEST_METRIC:
            metric = space.terms(csr_array(vstack([self.equation.s.rows.real, self.equation.s.rows.imag])))
            variance = np.sum(self.shadow._estimation.contractions(metric).std ** 2)
            groups.append(Functionals(metric, variance * (_AIM * _FINEST_METRIC / self._resolution) ** 2))
        errors, is_steep = stds, np.append(False, self.solution.is_steep)[chosen]
        if is_steep.any():
            errors = np.where(is_steep, self.energies.totals.std[chosen], stds)
        if not groups and errors.max() <= accuracy:
            # The slopes miss what noise does to close levels.
            errors = self.energies.totals.std[chosen]
            if errors.max() <= accuracy:
                return []
        errors = np.where(np.isfinite(errors), errors, stds)
        is_far = errors.max() ** 2 > 2 * _LAST_GAIN * accuracy**2
        goal = _AIM * accuracy * np.sqrt(_LAST_GAIN if is_far else 1)
        groups += [
            Functionals(terms.of_observables(np.array([state])), (goal * stds[state] / errors[state]) ** 2)
            for state in np.flatnonzero(stds * errors).tolist()
        ]
        is_rough = (
            is_first
            or is_steep.any()
            or errors.max() > _ROUGH * accuracy
            or self._resolution > _FINEST_METRIC
        )
        return [replace(group, is_rough=bool(is_rough)) for group in groups]

    def transitions(
        self, operators: Mapping[str, Sandwich], dipoles: Sequence[str]
    ) -> tuple[dict[str, Estimate], Estimate]:
        """The matrix ⟨i|A|j⟩ of each operator, and each excited state's oscillator strength.

        That is ⅔ ω Σ |⟨0|μ|n⟩|² over the operators named in ``dipoles``, less what noise adds to a square.
        """

        def parts(means: Array, solution: Roots) -> tuple[Array, ...]:
            states = self.equation.states(means, solution)
            matrices = {name: operator.between(states, means) for name, operator in operators.items()}
            squares = sum(abs(matrices[name][0]) ** 2 for name in dipoles)
            return *matrices.values(), 2 / 3 * np.append(0, solution.energies.real) * squares

        if not operators:
            return {}, Estimate(*np.zeros((3, self.subspace.num_states)))
        *matrices, strengths = _split(self._propagated(parts))
        # Noise mixes close levels at random. Taking the mean of that off would leave no state at all.
        measured = zip(operators, parts(self.means, self.solution), matrices, strict=False)
        elements = {name: covering(matrix._replace(value=value), matrix) for name, value, matrix in measured}
        return elements, rearranged(strengths, lambda part: part[1:])

    def _propagated(self, function: Callable[[Array, Roots], tuple[Array, ...]]) -> Estimate:
        def of_means(means: Array) -> tuple[Array, ...]:
            return function(means, self.equation.solve(means, self.subspace, self.solution))

        return propagated(of_means, [self._source])


def _split(estimate: Estimate) -> list[Estimate]:
    """The estimates of the members of a tuple."""
    return [Estimate(*parts) for parts in zip(*estimate, estimate.systematic_error, strict=True)]
