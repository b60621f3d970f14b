"""When a calculation that iterates, such as CASSCF, needs a new state, and when the last one will do.

PySCF stops when the energy no longer changes. On fresh shadows it always changes, so at some point one shadow
has to be kept while the orbitals settle on it. That the energy moves little is no reason to keep one: the
orbitals of nearly empty modes can turn far at almost no cost, and gain only once the state has followed them.
So a shadow is kept in two cases only.

- The integrals are so near to those that its state was found for, that another state would gain nothing.
- Several new states in a row have brought no progress, so that only noise moves the orbitals.

The energy pulls on an orbital in proportion to its amplitude, the root of its distance from empty or full.
Where the RDMs' noise is as large as that, the orbital drifts, and never finds the way off a plateau. So such
an orbital gets finer shadows for as long as it is faint, and more patience.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np

from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate
from .active_space import ActiveHamiltonian
from .ci_shadow import CIShadow

# All of these were chosen with `python -m benchmarks.chemistry convergence`.
# A state is kept if a new one would gain less than about this share of the energy's standard error.
_NEGLIGIBLE_GAIN = 0.05
# Progress is judged over this many states. Over fewer, the orbitals still depend on the first one's noise.
_WINDOW = 3
# Progress counts if it exceeds this many of its own standard errors.
_SIGNIFICANT = 2.0
# Shadows aim at an error of each RDM element this many times below the least amplitude.
_RESOLVED = 5.0
# An orbital is faint if a shadow misses that aim by more than this factor.
_SLACK = 1.5
# A faint orbital gets no finer shadows than this, to bound their cost.
_FINEST_PRECISION = 2e-3
# With a faint orbital, progress is judged over this many states.
_PATIENT_WINDOW = 8


@dataclass(frozen=True)
class Step:
    """A state, the Hamiltonian that it was found for, and its energy there."""

    hamiltonian: ActiveHamiltonian
    shadow: CIShadow
    energy: Estimate


@dataclass
class Iteration:
    """The states that one run of a calculation has measured.

    Attributes:
        log: PySCF's logger, which is a new object in each run.
        optimises_orbitals: Whether the integrals change because orbitals are fitted to the RDMs.
        asked: The precision that the user asked for, or None if the shots are fixed.
        precision: That of the next shadow, which is finer for a faint orbital. None is the user's.
        steps: The last few states.
        is_faint: Whether the last shadow is too coarse for one of the orbitals.
        is_settled: Whether only noise moves the orbitals.
    """

    log: object
    optimises_orbitals: bool
    asked: float | None
    precision: float | None = None
    steps: list[Step] = field(default_factory=list)
    is_faint: bool = False
    is_settled: bool = False

    def kept_energy(self, hamiltonian: ActiveHamiltonian) -> Estimate | None:
        """The energy from the last shadow, or None if this Hamiltonian needs a new state.

        Orbitals that are fitted to a shadow's noise put its energy below the true minimum by some b. Those
        that were fitted to the shadow before put it above by the same b, on average. So the energy given is
        halfway between those before and after the fit, and b is added to its error too.
        """
        last = self.steps[-1]
        moved = last.hamiltonian - hamiltonian
        # By perturbation theory, with the integrals' size for the gap to the excited states.
        is_near = moved.size**2 <= _NEGLIGIBLE_GAIN * last.energy.std * hamiltonian.size
        if not (self.is_settled or (is_near and not self.is_faint)):
            return None
        value, std = hamiltonian.energy(last.shadow)
        if not self.optimises_orbitals:
            return Estimate(value, std)
        gain, gain_std = moved.energy(last.shadow)
        # A fit to m noisy numbers gains about √m / 2 of the gain's own standard errors, and real RDMs of n
        # orbitals have about n⁴ / 4 independent elements. What is gained beyond that is true progress.
        most_fitted = (_SIGNIFICANT + hamiltonian.num_orbitals**2 / 4) * gain_std
        if gain > most_fitted and not is_near:
            return None
        bias = float(np.clip(gain, 0, most_fitted)) / 2
        return Estimate(value + bias, float(np.hypot(std, bias)))

    def refine(self, hamiltonian: ActiveHamiltonian, shadow: FermionicShadow) -> float | None:
        """The precision to measure this state again with, if its shadow is too coarse to steer orbitals.

        A plateau can lie between two minima, and one step that noise has steered can lead to the higher.
        """
        if not self.optimises_orbitals or self.asked is None:
            return None
        used = self.precision or self.asked
        self.precision = min(max(_needed_precision(hamiltonian, shadow), _FINEST_PRECISION), self.asked)
        return self.precision if used > _SLACK * self.precision else None

    def add(self, step: Step) -> None:
        """Take note of a new state, and decide how to go on."""
        self.steps = [*self.steps[-_PATIENT_WINDOW:], step]
        if not self.optimises_orbitals:
            return
        needed = _needed_precision(step.hamiltonian, step.shadow)
        noise = max(step.shadow.rdm(order, packed=True).std.max() for order in (1, 2))
        self.is_faint = noise > _SLACK * needed
        window = _PATIENT_WINDOW if self.is_faint else _WINDOW
        self.is_settled = len(self.steps) > window and not _has_progressed(self.steps[-1 - window], step)
        if self.is_settled and self.is_faint:
            warnings.warn(
                "An active orbital is so nearly empty or full that the shadows' noise decides its shape. "
                "CASSCF may stop above its minimum by more than energy_std, or not converge. Use a finer "
                "precision or more shots, or start from better orbitals, such as MP2's natural ones.",
                stacklevel=2,
            )


def _needed_precision(hamiltonian: ActiveHamiltonian, shadow: FermionicShadow) -> float:
    """The precision that resolves the faintest orbital."""
    restricted = hamiltonian.is_restricted
    occupations, _ = shadow.natural_orbitals(spin_summed=restricted)
    shares = occupations.value / (2 if restricted else 1)
    return float(np.sqrt(max(np.minimum(shares, 1 - shares).min(), 0))) / _RESOLVED


def _has_progressed(first: Step, last: Step) -> bool:
    """Whether the energy has fallen, through a better state or through better orbitals."""
    if first.energy.value - last.energy.value > _SIGNIFICANT * np.hypot(first.energy.std, last.energy.std):
        return True
    # The difference of two Hamiltonians is measured far better than either. Each state favours its own, by
    # the same amount to second order, so the mean of the two is fair.
    fall = first.hamiltonian - last.hamiltonian
    values, stds = zip(fall.energy(first.shadow), fall.energy(last.shadow), strict=True)
    return bool(sum(values) > _SIGNIFICANT * np.hypot(*stds))
