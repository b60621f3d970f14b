"""The prior of a state: a classical approximation, checked against shots of the diagonal setting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._base.arrays import Array, pack
from ....algebra.system import System
from .ci_state import CIState, positions
from .ground_state import lowest_determinant, lowest_state
from .problem import RotationProblem

#: A prior has at most this many determinants. Its covariances then take about a second at 24 modes.
MOST_DETERMINANTS = 600
# The search for a lowest state starts from at most this many of the pilot's commonest determinants.
_SEEDS = 32
# Shots agree with a state if their fidelity with it is within this many standard deviations of that of shots
# drawn from the state itself.
_SIGMAS = 3
# That standard deviation is estimated from this many draws. It needs only one digit.
_RESAMPLES = 24
# A state whose infidelity with the shots is above this is not trusted for its phases either.
_MOST_INFIDELITY = 0.3


@dataclass(frozen=True, eq=False)
class StatePrior:
    """What a plan takes a state to be.

    Attributes:
        state: The classical approximation.
        infidelity: The part of the shots that it is not expected to explain, because of noise or error.
        is_confirmed: Whether more shots of the diagonal setting would not improve it.
        dephasing: The chance that it has the right determinants but not the right phases.
    """

    state: CIState
    infidelity: float
    is_confirmed: bool
    dephasing: float = 0.0


def prior_from_shots(problem: RotationProblem, prepared: CIState | None, shots: Array) -> StatePrior:
    """From the determinants that ``shots`` found, and the state that the circuit is thought to prepare.

    The prior is that state, or the main observable's lowest, or else the mixture that the shots show.
    """
    seen, counts = np.unique(shots, return_counts=True)
    if prepared is not None and (mismatch := distance(prepared, seen, counts)) < 2 * _MOST_INFIDELITY:
        # What the circuit does not explain is noise.
        return StatePrior(prepared.largest(MOST_DETERMINANTS), mismatch, True)
    sectors = np.bitwise_count(seen[:, None] & pack(np.array(species_of(problem)))[:, 0])
    sector = np.unique(sectors, axis=0, return_inverse=True)[1].ravel()
    weights = counts * (sector == np.bincount(sector, counts).argmax())
    mixture = StatePrior(
        CIState(seen, np.sqrt(counts), False).largest(MOST_DETERMINANTS), 1 / len(shots), False
    )
    if weights.sum() < (1 - _MOST_INFIDELITY) * len(shots):
        return mixture
    seeds = np.argsort(-weights, kind="stable")[: min(_SEEDS, np.count_nonzero(weights))]
    lowest = lowest_state(problem.hamiltonian, seen[seeds], MOST_DETERMINANTS)
    if not (mismatch := distance(lowest, seen, counts)):
        return StatePrior(lowest, 0.0, True)
    if mismatch > _MOST_INFIDELITY:
        return mixture
    # The sizes come from the shots, and from the lowest state where that expects less than one shot.
    places, sizes = positions(lowest.determinants, seen), np.abs(lowest.amplitudes)
    odds = np.minimum(len(shots) * sizes**2, 0.5)
    odds[places[places >= 0]] = counts[places >= 0]
    phases = lowest.amplitudes / np.maximum(sizes, np.finfo(float).tiny)
    infidelity = (counts[places < 0].sum() + len(seen) / 4) / len(shots)
    return StatePrior(
        CIState(lowest.determinants, phases * np.sqrt(odds)).largest(len(odds)), infidelity, False
    )


def ground_state_of(problem: RotationProblem, system: System, likely: int | None = None) -> CIState:
    """The main observable's lowest state with the system's particle numbers.

    If none are known, it has those of a ``likely`` determinant, or else those with the lowest energy.
    """
    species, sets = system.species, species_of(problem)
    if len(species) == 1 and len(sets) == 2:
        species = _filled(sets, species[0][1])
    if not species and likely is not None:
        species = [(members, (likely & int(pack(members)[0])).bit_count()) for members in sets]
    start = lowest_determinant(problem.hamiltonian, species) if species else _lowest_of_all(problem)
    return lowest_state(problem.hamiltonian, np.array([start]), MOST_DETERMINANTS)


def _filled(sets: list[Array], total: int) -> list[tuple[Array, int]]:
    """The particles of each set of modes, if they are shared as evenly as can be."""
    return [(members, (total + len(sets) - 1 - place) // len(sets)) for place, members in enumerate(sets)]


def _lowest_of_all(problem: RotationProblem) -> int:
    """The lowest determinant, once a further particle no longer lowers it."""
    sets, hamiltonian, best = species_of(problem), problem.hamiltonian, 0
    for total in range(1, problem.space.modes.size + 1):
        trial = lowest_determinant(hamiltonian, _filled(sets, total))
        if np.diff(hamiltonian.diagonal(np.array([best, trial])))[0] >= 0:
            break
        best = trial
    return best


def species_of(problem: RotationProblem) -> list[Array]:
    """For each set of modes whose particles the rotations keep, whether each mode belongs to it."""
    space = problem.space
    sets = [modes[space.groups == group] for modes in space.modes for group in np.unique(space.groups)]
    return [np.isin(np.arange(space.modes.size), members) for members in sets]


def distance(state: CIState, seen: Array, counts: Array) -> float:
    """One less the fidelity of the shots' frequencies with a state; 0 if chance explains the difference."""
    sizes, total = np.abs(state.amplitudes), int(counts.sum())
    places = positions(state.determinants, seen)
    fidelity = np.sum(sizes[places] * np.sqrt(counts) * (places >= 0)) ** 2 / total
    trials = np.random.default_rng(0).multinomial(total, sizes**2 / np.sum(sizes**2), _RESAMPLES)
    chance = (np.sqrt(trials) @ sizes) ** 2 / total
    explained = fidelity >= chance.mean() - _SIGMAS * chance.std() - 1 / total
    return 0.0 if explained else float(1 - fidelity / chance.mean())
