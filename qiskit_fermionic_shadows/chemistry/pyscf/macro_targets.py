"""What the shadows of a CASCI or CASSCF need, for its energies to have the accuracy that was asked for.

Noise in the orbital gradient g leaves the orbitals a little off, and the energy too high by Σ var(g) /
curvature. While the orbitals are still on their way, that loss only has to be small beside what the next step
gains. Near the end it has to be small beside the accuracy. Only the last state gets the shots that are
planned for its energy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..measurement import property_precision
from .active_space import ActiveHamiltonian
from .call_context import Caller
from .ci_shadow import CIShadow
from .convergence import Step
from .orbitals import OrbitalModel, is_on_top, on_top_integrals
from .shot_allocation import Need, element_need, refined, sketch, with_sum

# These trade shots against the number of states, and change no error bar. benchmarks.casscf chose them.
# The orbitals' noise may cost this part of what the next step gains, or else this part of the accuracy.
_OF_GAIN, _OF_ACCURACY = 0.1, 0.05
# The RDMs give the energy to this many times the accuracy. Shots planned for it do the rest more cheaply.
_COVER_SLACK = 3
# An energy that is not the one that the orbitals minimise feels their noise in first order. That may be this
# part of its variance. Otherwise only the second part is set aside, for the fit of the orbitals.
_ORBITAL_SHARE, _FIT_SHARE = 0.3, 0.06


def sharpened(step: Step, caller: Caller, *, was_fine: bool) -> Step:
    """The step with as many more shots as the calculation's next move needs."""
    while _aimed(step):
        needs, is_fine = _needs(step, caller, was_fine)
        step, roots = replace(step, is_fine=is_fine), list(step.roots)
        for place, root in _aimed(step).items():
            assert root.state.prepared is not None
            if (better := refined(root.state.prepared, root.tomogram, needs[place])) is not None:
                root.state.low, roots[place] = better, root.measured_by(better)
        if roots == list(step.roots):
            break
        step = replace(step, roots=roots)
    return step


def finished(step: Step, hamiltonian: ActiveHamiltonian, caller: Caller) -> Step:
    """The last step, with the shots that its energies still lack."""
    roots = list(step.roots)
    share = _ORBITAL_SHARE if caller.optimises_orbitals and len(_weighted(step)) > 1 else _FIT_SHARE
    for place, root in _aimed(step).items():
        state, accuracy = root.state, _accuracy(root)
        if root.tomogram.planned is None and state.prepared is not None:
            precision = accuracy * np.sqrt(1 - share * caller.optimises_orbitals)
            state.low = with_sum(state.prepared, root.tomogram, root.weights_of(hamiltonian), precision)
            roots[place] = root if state.low is root.tomogram else root.measured_by(state.low)
    return replace(step, roots=roots)


def _aimed(step: Step) -> dict[int, CIShadow]:
    """The roots that have an accuracy, by their places."""
    return {
        place: root
        for place, root in enumerate(step.roots)
        if isinstance(root, CIShadow) and root.state.goal.accuracy is not None
    }


def _accuracy(root: CIShadow) -> float:
    assert root.state.goal.accuracy is not None
    return root.state.goal.accuracy


def _weighted(step: Step) -> list[int]:
    return [place for place, root in enumerate(step.roots) if root is not None]


def _needs(step: Step, caller: Caller, was_fine: bool) -> tuple[dict[int, list[Need]], bool]:
    """The needs of each root, and whether they are those of a last step."""
    roots, calculation = _aimed(step), caller.calculation
    needs: dict[int, list[Need]] = {place: [] for place in roots}
    accuracy = min(map(_accuracy, roots.values()))

    def add(operators: dict[int, Sequence[ActiveHamiltonian]], variance: float, is_rough: bool) -> None:
        """Operators on several states, whose variances together may be this large."""
        for place, own in operators.items():
            rows = np.array([roots[place].weights_of(operator) for operator in own])
            needs[place].append(Need(rows, variance / len(operators), is_rough))

    model = OrbitalModel(calculation, caller.orbitals, step.rdms) if caller.optimises_orbitals else None
    if model is not None and len(model.gradient):
        loss = _OF_GAIN * float(np.sum(model.gradient**2 / model.curvatures))
        # A coarse shadow's own noise can look like a gain, and then throw good orbitals away.
        is_far = loss > _OF_ACCURACY * accuracy and not was_fine
        slopes = [model.slope(own / np.sqrt(model.curvatures)) for own in sketch(len(model.gradient))]
        add(
            {place: [own * (step.weights[place] / 2) for own in slopes] for place in roots},
            loss if is_far else _OF_ACCURACY * accuracy,
            is_rough=True,
        )
        if is_far:
            return needs, False
    else:
        model = None
    for place, root in roots.items():
        add({place: [step.hamiltonian]}, (_COVER_SLACK * _accuracy(root)) ** 2, is_rough=False)
        needs[place] += [element_need(root.tomogram, k, property_precision(_accuracy(root))) for k in (1, 2)]
        variance, direct, pull = _accuracy(root) ** 2, None, None
        if is_on_top(calculation) and model is not None:
            direct, pull = model.on_top_slopes(root.rdms)
        elif is_on_top(calculation):
            direct = on_top_integrals(calculation, caller.orbitals, root.rdms)[0]
        elif model is not None and len(_weighted(step)) > 1:
            variance, pull = _ORBITAL_SHARE * variance, model.gradient_for(root.rdms)
        # A change of the RDMs turns the orbitals by −H⁻¹ δg, which changes this root's energy by 2 pull·x.
        operators = {}
        if model is not None and pull is not None:
            answer = model.slope(-model.solved(pull)[0])
            operators = {other: answer * step.weights[other] for other in roots}
        if direct is not None:
            operators[place] = operators[place] + direct if operators else direct
        add({other: [own] for other, own in operators.items()}, variance, is_rough=True)
    return needs, True
