"""When a calculation that iterates, such as CASSCF, needs new states, and when the last ones will do.

PySCF stops when the energy no longer changes. On fresh shadows it always changes, so at some point one shadow
has to be kept while the orbitals settle on it. That the energy moves little is no reason to keep one: the
orbitals of nearly empty modes can turn far at almost no cost, and gain only once the state has followed them.
So a shadow is kept in two cases only.

- The integrals are so near to those that its state was found for, that another state would look the same.
- Several new states in a row have brought no progress, so that only noise moves the orbitals. That is
  known from the start if orbitals and angles were stepped together beforehand.

The energy pulls on an orbital in proportion to its amplitude, the root of its distance from empty or full.
Where the RDMs' noise is as large as that, the orbital drifts, and never finds the way off a plateau. So such
an orbital gets finer shadows for as long as it is faint, and more patience.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._base.warning_kinds import AccuracyWarning
from ...statistics.estimate import Estimate
from ..measurement import RunBudget
from .active_space import ActiveHamiltonian, SpinBlocks
from .ci_shadow import CIShadow, ClassicalState

# All of these were chosen on small molecules in 6-31G. benchmarks.calibration checks the errors that result.
# A state is kept if a new one would gain less than about this share of the energy's standard error.
_NEGLIGIBLE_GAIN = 0.05
# Forces feel the orbitals in first order. So where those are optimised, no integral may have moved by more
# than this many of the energy's standard errors either.
_NEGLIGIBLE_MOVE = 0.3
# At an accuracy, keeping a state buys the shots for its energy, which are lost if the orbitals move on.
_NEGLIGIBLE_MOVE_AT_ACCURACY = 0.02
# After joint steps, a state is kept while the orbitals gain less than this part of the accuracy on it, for
# each state so far. A new one would gain a third of that again, which is within the VQE's own error.
_GAIN_AFTER_APPROACH = 0.7
# Once the shots for its energy have been paid, it is kept up to this many times that.
_AFTER_ENERGY = 2
# Progress is judged over this many states. Each about halves the way that is left, and with three, what is
# left of it biases LiH's force by 0.4 standard errors (benchmarks.calibration).
_WINDOW = 4
# Progress counts if it exceeds this many of its standard errors.
_SIGNIFICANT = 2.0
# A rise of the energy is no noise if it exceeds this many.
_SURE = 3.0
# Shadows aim at an error of each RDM element this many times below the least amplitude.
_RESOLVED = 5.0
# An orbital is faint if a shadow misses that aim by more than this factor.
_SLACK = 1.5
# A faint orbital gets no finer shadows than this, to bound their cost.
_FINEST_PRECISION = 2e-3
# Shadows that aim at an accuracy resolve every orbital, but one this near to empty or full moves very slowly.
_FAINT_SHARE = 1.5e-3
# With a faint orbital, progress is judged over this many states.
_PATIENT_WINDOW = 8
# A CASSCF rarely ends on fewer states than this.
_FEWEST_STEPS = 6
# Integrals over the same orbitals agree to this many hartree.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class MacroIteration:
    """The states that were found for one Hamiltonian.

    Attributes:
        hamiltonian: What they were found for.
        roots: Those of all solvers. One that nothing uses is None.
        weights: Of each root, in the energy that the calculation reports or minimises.
        is_fine: Whether the shadows are fine enough to end on.
    """

    hamiltonian: ActiveHamiltonian
    roots: Sequence[CIShadow | ClassicalState | None]
    weights: Sequence[float]
    is_fine: bool = True

    @cached_property
    def energy(self) -> Estimate:
        return self.mean_of(self.hamiltonian)

    @property
    def shadows(self) -> list[CIShadow]:
        """The roots that have noise."""
        return [root for root in self.roots if isinstance(root, CIShadow) and not root.state.is_exact]

    @property
    def rdms(self) -> SpinBlocks:
        """The weighted mean."""
        pairs = [(root.rdms, weight) for root, weight in zip(self.roots, self.weights, strict=True) if root]
        return SpinBlocks.mean(*zip(*pairs, strict=True))

    def means_of(self, operator: ActiveHamiltonian) -> Estimate:
        """An operator's mean in each root, and 0 in those that are None."""
        means = [root.mean_of(operator) if root else Estimate(0.0, 0.0, 0.0) for root in self.roots]
        return Estimate(*np.transpose([(*mean, mean.systematic_error) for mean in means]))

    def mean_of(self, operator: ActiveHamiltonian) -> Estimate:
        """The weighted mean."""
        values, stds = self.means_of(operator)
        return Estimate(float(values @ self.weights), float(np.linalg.norm(stds * self.weights)))


@dataclass
class Convergence:
    """The states that one run of a calculation has measured.

    Attributes:
        log: PySCF's logger, which is a new object in each run.
        optimises_orbitals: Whether the integrals change because orbitals are fitted to the RDMs.
        asked: The precision that the user asked for, or None if that was shots or an accuracy.
        precision: That of the next shadow, which is finer for a faint orbital. None is the user's.
        budget: What the run has spent without a cap.
        is_approached: Whether orbitals and angles were stepped together to their minimum beforehand.
        steps: The last few.
        count: That of all steps.
        is_faint: Whether the last shadows are too coarse for one of the orbitals.
        is_settled: Whether only noise moves the orbitals.
        is_kept: Whether the last call was answered from the shadows of the one before.
    """

    log: object
    optimises_orbitals: bool
    asked: float | None
    precision: float | None = None
    budget: RunBudget = field(default_factory=RunBudget)
    is_approached: bool = False
    steps: list[MacroIteration] = field(default_factory=list)
    count: int = 0
    is_faint: bool = False
    is_settled: bool = False
    is_kept: bool = False

    def check_cost(self) -> None:
        """Before new states are found: refuse a CASSCF that heads for too long a run without a cap."""
        if self.is_approached:
            self.budget.check()
        elif self.optimises_orbitals and self.count:
            self.budget.check(max(_FEWEST_STEPS - self.count, 1) * self.budget.seconds / self.count)
        elif self.optimises_orbitals:
            # The later searches start near their minima, and cost about half as much as the first.
            self.budget.searches = (1 + _FEWEST_STEPS) / 2

    def has_other_orbitals(self, hamiltonian: ActiveHamiltonian) -> bool:
        """Whether the orbitals have turned since the last step. A solvent changes only the one-body part."""
        return bool(self.steps) and not np.allclose(
            self.steps[-1].hamiltonian.two_body, hamiltonian.two_body, rtol=0, atol=_ROUNDING
        )

    def keeps(self, hamiltonian: ActiveHamiltonian) -> bool:
        """Whether the last states will do for this Hamiltonian."""
        if not self.steps or not (last := self.steps[-1]).is_fine:
            return False
        moved, std = (last.hamiltonian - hamiltonian).size, last.energy.std
        # By perturbation theory, with the integrals' size for the gap to the excited states.
        is_near = moved**2 <= _NEGLIGIBLE_GAIN * std * hamiltonian.size
        if not self.optimises_orbitals:
            return bool(is_near)
        has_accuracy = any(root.state.tolerance.accuracy for root in last.shadows)
        most = (_NEGLIGIBLE_MOVE_AT_ACCURACY if has_accuracy else _NEGLIGIBLE_MOVE) * std
        if is_near and moved <= most and (self.is_settled or not self.is_faint):
            return True
        gain, most_fitted = self._gain(hamiltonian)
        for root in last.shadows if self.is_approached else ():
            most_fitted = _GAIN_AFTER_APPROACH * self.count * (root.state.tolerance.accuracy or 0.0)
            most_fitted *= 1 if root.estimate.planned is None else _AFTER_ENERGY
        return self.is_settled and gain <= most_fitted

    def bias(self, hamiltonian: ActiveHamiltonian) -> float:
        """How far the last shadows put the energy too low, in orbitals that were fitted to them.

        Orbitals that are fitted to a shadow's noise put its energy below the true minimum by some b. Those
        that were fitted to the shadow before put it above by the same b, on average. So b is half of what
        the fit has gained.
        """
        gain, most_fitted = self._gain(hamiltonian)
        return float(np.clip(gain, 0, most_fitted)) / 2 if self.optimises_orbitals else 0.0

    def explains(self, rise: float) -> bool:
        """Whether noise alone may have raised the energy this much since the call before."""
        noise = 0.0 if self.is_kept else np.linalg.norm([step.energy.std for step in self.steps[-2:]])
        return bool(rise <= _SURE * noise)

    def refine(self, step: MacroIteration) -> float | None:
        """The precision to measure these states again with, if they are too coarse to steer the orbitals.

        A plateau can lie between two minima, and one step that noise has steered can lead to the higher.
        """
        if not self.optimises_orbitals or self.asked is None or not step.shadows:
            return None
        used = self.precision or self.asked
        self.precision = min(max(resolving_precision(step), _FINEST_PRECISION), self.asked)
        return self.precision if used > _SLACK * self.precision else None

    def add(self, step: MacroIteration) -> None:
        """Take note of new states, and decide how to go on."""
        self.steps, self.count = [*self.steps[-_PATIENT_WINDOW:], step], self.count + 1
        if not self.optimises_orbitals or not step.shadows:
            return
        # Shadows that aim at an accuracy are fine where the orbitals need it, and coarse elsewhere.
        even = [root for root in step.shadows if root.state.tolerance.accuracy is None]
        noise = max((root.rdm(k, packed=True).std.max() for root in even for k in (1, 2)), default=0.0)
        self.is_faint = noise > _SLACK * resolving_precision(step)
        if not even and step.is_fine:
            shares = [_least_share(past) for past in self.steps[-_WINDOW:] if past.is_fine]
            self.is_faint = bool(np.mean(shares) < _FAINT_SHARE)
        window = _PATIENT_WINDOW if self.is_faint else _WINDOW
        self.is_settled = (self.is_approached and not self.is_faint) or (
            len(self.steps) > window
            and all(past.is_fine for past in self.steps[-1 - window :])
            and not _has_progressed(self.steps[-1 - window], step)
        )
        if self.is_settled and self.is_faint:
            warnings.warn(
                "An active orbital is so nearly empty or full that the shadows' noise decides its shape. "
                "CASSCF may stop above its minimum by more than energy_std, or not converge. Measure more "
                "finely, or start from better orbitals, such as MP2's natural ones.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _gain(self, hamiltonian: ActiveHamiltonian) -> tuple[float, float]:
        """What the orbitals have gained on the last shadows, and the most that a fit to their noise can."""
        gain, std = self.steps[-1].mean_of(self.steps[-1].hamiltonian - hamiltonian)
        # A fit to m noisy numbers gains about √m / 2 of the gain's standard errors, and real RDMs of n
        # orbitals have about n⁴ / 4 independent elements. What is gained beyond that is true progress.
        return gain, (_SIGNIFICANT + hamiltonian.num_orbitals**2 / 4) * std


def resolving_precision(step: MacroIteration) -> float:
    """The precision that resolves the faintest orbital."""
    return float(np.sqrt(max(_least_share(step), 0))) / _RESOLVED


def _least_share(step: MacroIteration) -> float:
    """How far the faintest spin orbital is from empty or full."""
    a, b = step.rdms.tensors[:2]
    shares = np.linalg.eigvalsh((a + b) / 2 if step.hamiltonian.is_restricted else np.array([a, b]))
    return float(np.minimum(shares, 1 - shares).min())


def _has_progressed(first: MacroIteration, last: MacroIteration) -> bool:
    """Whether the energy has fallen, through better states or through better orbitals."""
    if first.energy.value - last.energy.value > _SIGNIFICANT * np.hypot(first.energy.std, last.energy.std):
        return True
    # The difference of two Hamiltonians is measured far better than either. Each state favours its own, by
    # the same amount to second order, so the mean of the two is fair.
    fall = first.hamiltonian - last.hamiltonian
    values, stds = zip(first.mean_of(fall), last.mean_of(fall), strict=True)
    return bool(sum(values) > _SIGNIFICANT * np.hypot(*stds))
