"""A spectrum as qiskit-nature's result, with errors beside its values."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit_nature.second_q.algorithms.excited_states_solvers.qeom import QEOMResult
from qiskit_nature.second_q.problems import (
    EigenstateResult,
    ElectronicStructureProblem,
    ElectronicStructureResult,
)

from ...._base.arrays import Array
from ...._base.warning_kinds import AccuracyWarning
from ....algebra.operators import is_hermitian
from ....statistics.estimate import Estimate, rearranged
from .spectrum import Spectrum
from .transitions import DIPOLES, Property

# An imaginary part of this many standard errors is not the work of noise.
_UNSTABLE = 4
_NOT_EVALUATED = Estimate(np.nan, np.nan, np.nan)


def interpreted(
    problem: ElectronicStructureProblem, spectrum: Spectrum, properties: Mapping[str, Property], tol: float
) -> ElectronicStructureResult:
    """All that the spectrum gives. Excitation energies below ``tol`` are 0."""
    equation, energies = spectrum.equation, spectrum.energies
    imaginary = abs(spectrum.solution.energies.imag)
    is_unstable = imaginary > _UNSTABLE * energies.imaginary.std + tol
    _warn_of_missing_states(equation.size, imaginary, is_unstable)
    doubt = np.where(is_unstable, imaginary, 0)
    gaps = np.where(abs(energies.gaps.value) < tol, 0, energies.gaps.value)

    sandwiches = {name: equation.sandwich(wanted.terms, wanted.sides) for name, wanted in properties.items()}
    dipoles, is_state = [name for name in DIPOLES if name in properties], np.append(True, ~is_unstable)
    matrices, strengths = spectrum.transitions(sandwiches, dipoles)

    def elements(i: int, j: int) -> dict[str, Estimate]:
        found = dict.fromkeys(properties, _NOT_EVALUATED)
        for name, wanted in properties.items():
            is_known = (i, j) in wanted.pairs or (i == 0 and wanted.sides > 0)
            if is_known and is_state[i] and is_state[j]:
                value, std = (part[i, j].item() for part in matrices[name])
                value = value.real if i == j and is_hermitian(wanted.terms) else value
                found[name] = Estimate(value, std, matrices[name].systematic_error[i, j].item())
        return found

    states = range(len(is_state))
    pairs = {(i, j) for i in states for j in states[i + 1 :]}
    pairs |= {(i, j) for wanted in properties.values() for i, j in wanted.pairs if j < i < len(states)}
    means = [elements(i, i) for i in states]

    raw = _matrices(spectrum)
    raw.excitation_energies, raw.eigenvalues = gaps, energies.totals.value[0] + np.append(0, gaps)
    raw.aux_operators_evaluated = list(map(_with_metadata, means))
    raw.transition_amplitudes = {pair: _with_metadata(elements(*pair)) for pair in sorted(pairs)}

    result = problem.interpret(EigenstateResult.from_result(raw))
    result.total_energy_stds = np.hypot(energies.totals.std, np.append(0, doubt))
    result.total_energy_systematic_errors = energies.totals.systematic_error
    result.excitation_energies, result.excitation_energy_stds = gaps, np.hypot(energies.gaps.std, doubt)
    result.excitation_energy_systematic_errors = energies.gaps.systematic_error
    result.aux_operator_stds = [{name: mean.std for name, mean in of.items()} for of in means]
    result.aux_operator_systematic_errors = [
        {name: mean.systematic_error for name, mean in of.items()} for of in means
    ]
    strengths = rearranged(strengths, lambda part: np.where(is_unstable | (not dipoles), np.nan, part))
    result.oscillator_strengths, result.oscillator_strength_stds = strengths
    result.oscillator_strength_systematic_errors = strengths.systematic_error
    result.shadow = spectrum.shadow
    return result


def _with_metadata(elements: Mapping[str, Estimate]) -> dict[str, tuple[complex, dict[str, Any]]]:
    return {
        name: (element.value, {"std": element.std, "systematic_error": element.systematic_error})
        for name, element in elements.items()
    }


def _matrices(spectrum: Spectrum) -> QEOMResult:
    equation, raw = spectrum.equation, QEOMResult()

    def by_block(noises: Array) -> Array:
        variances = np.sum(abs(noises) ** 2, axis=0).reshape(2, equation.size, 2, equation.size)
        return np.asarray(np.sqrt(variances.mean(axis=(1, 3))))

    raw.h_matrix, raw.h_matrix_std = equation.h.at(spectrum.means), by_block(equation.h.at(spectrum.noise))
    raw.s_matrix, raw.s_matrix_std = equation.s.at(spectrum.means), by_block(equation.s.at(spectrum.noise))
    # qiskit-nature keeps the partner of each solution, at −ω, with the length 1.
    partners = -np.roll(spectrum.solution.vectors, equation.size, axis=0).conj()
    raw.expansion_coefficients = vectors = np.real_if_close(partners / np.linalg.norm(partners, axis=0))
    raw.gamma_square = abs(np.sum(vectors.conj() * (raw.s_matrix @ vectors), axis=0))
    return raw


def _warn_of_missing_states(size: int, imaginary: Array, is_unstable: Array) -> None:
    if len(imaginary) < size:
        warnings.warn(
            f"The {size} excitations give only {len(imaginary)} excited states. In the other directions the "
            "metric cannot be told from zero: the excitations are redundant, or they join orbitals of nearly "
            "equal occupation. Those that were found are of the smaller basis, and states may be missing "
            "between them.",
            AccuracyWarning,
            stacklevel=5,
        )
    if is_unstable.any():
        warnings.warn(
            f"The excited states {(1 + np.flatnonzero(is_unstable)).tolist()} have complex energies, with "
            f"imaginary parts of up to {imaginary.max():.2g}, so the ground state is no minimum of the "
            "energy. Their errors hold those parts, and their properties are NaN. Use a better ansatz.",
            AccuracyWarning,
            stacklevel=5,
        )
