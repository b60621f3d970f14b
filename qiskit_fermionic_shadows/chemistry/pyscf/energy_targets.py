"""What the shadows of a CASCI or CASSCF need, for its energies to have the accuracy that was asked for.

Noise in the orbital gradient g leaves the orbitals a little off, and the energy too high by Σ var(g) /
curvature. While the orbitals are still on their way, that loss only has to be small beside what the next step
gains. Near the end it has to be small beside the accuracy. Only the last state gets the shots that are
planned for its energy.

The constants trade shots against the number of states, and change no error bar.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..measurement import property_precision
from .active_space import ActiveHamiltonian
from .call_context import CallingCalculation
from .ci_shadow import CIShadow
from .convergence import Convergence, MacroIteration, resolving_precision
from .orbitals import OrbitalModel, is_on_top, on_top_integrals
from .shot_allocation import (
    MOST_LINEARISATIONS,
    VarianceTarget,
    element_target,
    refined,
    sketch,
    warn_of_missed_target,
    with_sum,
)

# Far from the minimum, the orbitals' noise may cost this part of what the next step gains.
_OF_GAIN = 0.1
# Near it, that noise may cost this part of the accuracy.
_OF_ACCURACY = 0.05
#: After joint steps it may cost this part, as there is no slow progress that has to show above it.
JOINT_LOSS = 0.15
# The RDMs give the energy to this many times the accuracy. Shots planned for it do the rest more cheaply.
_COVER_SLACK = 3
# An energy that the orbitals do not minimise feels their noise in first order, for this part of its variance.
_ORBITAL_SHARE = 0.3
# One that they do minimise sets only this part aside, for the correction of their fit.
_FIT_SHARE = 0.06
# This part is set aside for the error of a VQE on shots, which ends about 0.4 accuracies above its minimum.
_VQE_SHARE = 0.16
# Where the orbital gradient is not known, all elements get this part of a property's error or less.
_BLIND_SHARE = 0.5
# There, an orbital that is nearly empty or full gets down to this part.
_BLIND_FAINT_SHARE = 0.2


def sharpened(step: MacroIteration, context: CallingCalculation, convergence: Convergence) -> MacroIteration:
    """The step with as many more shots as the calculation's next move needs."""
    if not _with_accuracy(step):
        return step
    for _ in range(MOST_LINEARISATIONS):
        targets, is_fine = _targets(step, context, convergence)
        step, roots = replace(step, is_fine=is_fine), list(step.roots)
        for place, root in _with_accuracy(step).items():
            assert root.state.prepared is not None
            if (better := refined(root.state.prepared, root.estimate, targets[place])) is not None:
                root.state.low, roots[place] = better, root.measured_by(better)
        if roots == list(step.roots):
            return step
        step = replace(step, roots=roots)
    warn_of_missed_target("the active space's state")
    return step


def finished(
    step: MacroIteration, hamiltonian: ActiveHamiltonian, optimises_orbitals: bool
) -> MacroIteration:
    """The last step, with the shots that its energies still lack."""
    roots = list(step.roots)
    share = optimises_orbitals * (_ORBITAL_SHARE if _is_average(step) else _FIT_SHARE)
    for place, root in _with_accuracy(step).items():
        state = root.state
        if root.estimate.planned is None and state.prepared is not None:
            precision = _accuracy(root) * np.sqrt(1 - share - _VQE_SHARE * state.is_from_noisy_search)
            state.low = with_sum(state.prepared, root.estimate, root.weights_of(hamiltonian), precision)
            roots[place] = root if state.low is root.estimate else root.measured_by(state.low)
    return replace(step, roots=roots)


def gradient_operators(model: OrbitalModel) -> list[ActiveHamiltonian]:
    """Operators whose variances add up to what the noise of the orbital gradient costs."""
    return [model.slope(row / np.sqrt(model.curvatures)) * 0.5 for row in sketch(len(model.gradient))]


def _with_accuracy(step: MacroIteration) -> dict[int, CIShadow]:
    """The roots that have an accuracy, by their places."""
    return {
        place: root
        for place, root in enumerate(step.roots)
        if isinstance(root, CIShadow) and root.state.tolerance.accuracy is not None
    }


def _accuracy(root: CIShadow) -> float:
    assert root.state.tolerance.accuracy is not None
    return root.state.tolerance.accuracy


def _is_average(step: MacroIteration) -> bool:
    return sum(root is not None for root in step.roots) > 1


def _targets(
    step: MacroIteration, context: CallingCalculation, convergence: Convergence
) -> tuple[dict[int, list[VarianceTarget]], bool]:
    """The targets of each root, and whether they are those of a last step."""
    roots, calculation = _with_accuracy(step), context.calculation
    targets: dict[int, list[VarianceTarget]] = {place: [] for place in roots}
    accuracy = min(map(_accuracy, roots.values()))

    def add(operators: dict[int, Sequence[ActiveHamiltonian]], variance: float, is_rough: bool) -> None:
        """Operators on several states, whose variances together may be this large."""
        for place, of_root in operators.items():
            rows = np.array([roots[place].weights_of(operator) for operator in of_root])
            targets[place].append(VarianceTarget(rows, variance / len(operators), is_rough))

    model = OrbitalModel(calculation, context.orbitals, step.rdms) if context.optimises_orbitals else None
    if model is not None and len(model.gradient):
        loss = _OF_GAIN * float(np.sum(model.gradient**2 / model.curvatures))
        # A coarse shadow's noise can look like a gain, and then throw good orbitals away.
        was_fine = convergence.is_approached or any(past.is_fine for past in convergence.steps[-1:])
        is_far = loss > _OF_ACCURACY * accuracy and not was_fine
        slopes = gradient_operators(model)
        add(
            {place: [slope * step.weights[place] for slope in slopes] for place in roots},
            loss if is_far else (JOINT_LOSS if convergence.is_approached else _OF_ACCURACY) * accuracy,
            is_rough=True,
        )
        if is_far:
            return targets, False
    else:
        model = None
    for place, root in roots.items():
        add({place: [step.hamiltonian]}, (_COVER_SLACK * _accuracy(root)) ** 2, is_rough=False)
        precision = property_precision(_accuracy(root))
        if convergence.optimises_orbitals and not context.is_attached:
            limits = _BLIND_FAINT_SHARE * precision, _BLIND_SHARE * precision
            precision = float(np.clip(resolving_precision(step), *limits))
        targets[place] += [element_target(root.estimate, order, precision) for order in (1, 2)]
        variance, direct, pull = _accuracy(root) ** 2, None, None
        if is_on_top(calculation) and model is not None:
            direct, pull = model.on_top_slopes(root.rdms)
        elif is_on_top(calculation):
            direct = on_top_integrals(calculation, context.orbitals, root.rdms)[0]
        elif model is not None and _is_average(step):
            variance, pull = _ORBITAL_SHARE * variance, model.gradient_for(root.rdms)
        # A change of the RDMs turns the orbitals by −H⁻¹ δg, which changes this root's energy by 2 pull·x.
        operators = {}
        if model is not None and pull is not None:
            through_orbitals = model.slope(-model.solved(pull)[0])
            operators = {other: through_orbitals * step.weights[other] for other in roots}
        if direct is not None:
            operators[place] = operators[place] + direct if operators else direct
        add({other: [operator] for other, operator in operators.items()}, variance, is_rough=True)
    return targets, True
