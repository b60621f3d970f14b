"""The shadow that stands where PySCF keeps its CI vector."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag

from ..._base.arrays import Array
from ...estimation.estimation import Estimation
from ...estimation.products import ProductEstimates
from ...estimation.rotated_orbitals import tabulated
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate, rearranged
from ..measurement import PreparedState, Tolerance
from .active_space import ActiveHamiltonian, SpinBlocks
from .rdm_estimate import DeterminantRdms, RdmEstimate
from .replicate import KNOWN, REPLICATE

_OF_ARRAYS = frozenset({"ravel", "reshape", "flatten", "size", "shape", "conj", "dot", "T"})
# PySCF mixes a natural orbital with the virtual or the core orbitals if its occupation is within 10⁻⁶ of 0 or
# of 2. Noise can put it there, and the state would then lose that orbital.
_LEAST_OCCUPATION = 1.01e-6


class NeedsCIVectorError(NotImplementedError, AttributeError):
    """A refusal. PySCF probes for what a solver can do with ``getattr``, so it is an ``AttributeError``."""

    @classmethod
    def of(cls, what: str) -> NeedsCIVectorError:
        return cls(
            f"{what} needs the CI vector, but ShadowFCISolver gives a shadow, which holds the RDMs of one "
            "state only. The gradients of MC-PDFT and of one state of an average, and mc.spin_square(), work "
            "after solver.attach(mc), which keeps the calculation's results. newton(), chk_ci, transition "
            "RDMs, methods that couple several states, mcscf.spin_square and the functions of pyscf.fci do "
            "not work. Use mc.fcisolver.make_rdm12(mc.ci, ...) or mc.ci.expectation(...)."
        )


@dataclass(eq=False)
class MeasuredState:
    """A state of an active space, and all that has been measured of it.

    Attributes:
        low: Its 1- and 2-RDM, which PySCF's calculation rests on.
        electrons: Its alpha and beta electrons.
        prepared: What measures more of it, or None if it is exact or its shadow came from elsewhere.
        tolerance: How well the user wants it measured.
        is_from_noisy_search: Whether the eigensolver that found it had noisy energies.
        likely_left: About how far it has left the state above its minimum, if it says.
        parameters: Where that search ended.
        operators: Those that an adaptive search had taken.
        request: What it was found for, but for the integrals.
        hamiltonian: The integrals that PySCF last asked with, in the measured orbitals.
        needs_attaching: Whether its errors depend on a calculation that the solver was not told of.
        high: Its RDMs up to the number of electrons or the order 4, from further shots, once asked for.
        serving: The estimate that each method that needs those has last used.
        noise: What methods have learned of the noise of its RDMs, which all replicates then share.
    """

    low: RdmEstimate
    electrons: tuple[int, int]
    prepared: PreparedState | None = None
    tolerance: Tolerance = field(default_factory=Tolerance)
    is_from_noisy_search: bool = False
    likely_left: float = 0.0
    parameters: Array | None = None
    operators: list[int] | None = None
    request: Hashable = None
    hamiltonian: ActiveHamiltonian | None = None
    needs_attaching: bool = False
    high: RdmEstimate | None = None
    serving: dict[str, RdmEstimate] = field(default_factory=dict)
    noise: dict[object, Any] = field(default_factory=dict)

    @property
    def is_exact(self) -> bool:
        """Whether it is the only state of its active space."""
        return isinstance(self.low, DeterminantRdms)

    def shift_replicate(self, shift: Array) -> None:
        """Add a change of the products' means, by rank, to each of its estimates in the present replicate."""
        replicate = REPLICATE.get()
        assert replicate is not None
        for estimate in {self.low, self.high, *self.serving.values()} & replicate.means.keys():
            means = replicate.means[estimate]
            replicate.means[estimate] = means + np.pad(shift, (0, len(means)))[: len(means)]


class CIShadow(FermionicShadow):
    """A `FermionicShadow` that can measure more of its state, follows the orbitals, and is no array.

    Attributes:
        state: What it is a shadow of.
        estimate: The state's measurement that it stands for.
        hamiltonian: The active space's integrals in the present orbitals, or None if they are not known.
        real_rdms: Whether PySCF is given real RDMs.
        orbitals: The present active orbitals of each spin in terms of the measured ones, or None.
        roots: The list in which PySCF got it, if it is one of several roots.
        unrotated: What it was rotated from, if that is such a root.
    """

    roots: list[Any] | None = None
    unrotated: CIShadow | None = None

    def __init__(
        self,
        state: MeasuredState,
        hamiltonian: ActiveHamiltonian | None,
        real_rdms: bool,
        estimate: RdmEstimate | None = None,
        orbitals: Array | None = None,
    ):
        self.state, self.hamiltonian, self.real_rdms, self.orbitals = state, hamiltonian, real_rdms, orbitals
        self.estimate = estimate or state.low
        record = self.estimate.shadow._record
        if orbitals is not None:
            before = np.eye(record.system.num_modes) if record.orbitals is None else record.orbitals
            record = replace(record, orbitals=before @ block_diag(*orbitals))
        super().__init__(record)

    @classmethod
    def of(cls, shadow: FermionicShadow, electrons: tuple[int, int]) -> CIShadow:
        """The shadow itself, or what stands for one that was collected or loaded by other means."""
        if isinstance(shadow, CIShadow):
            return shadow
        if shadow not in _STAND_INS:
            is_real = not np.iscomplexobj(shadow.to_pyscf()[1])
            estimate = RdmEstimate(FermionicShadow(shadow._record), 2)
            _STAND_INS[shadow] = cls(MeasuredState(estimate, electrons), None, is_real)
        return _STAND_INS[shadow]

    def measured_by(self, estimate: RdmEstimate) -> CIShadow:
        """The same state in the same orbitals, from other shots."""
        return CIShadow(self.state, self.hamiltonian, self.real_rdms, estimate, self.orbitals)

    def asked_with(self, hamiltonian: ActiveHamiltonian) -> CIShadow:
        """The same state in the same orbitals, as the result for other integrals."""
        return CIShadow(self.state, hamiltonian, self.real_rdms, self.estimate, self.orbitals)

    def rotated(self, orbitals: Array) -> CIShadow:
        """The same state in the real orbitals in the columns of an alpha and a beta matrix."""
        hamiltonian = self.hamiltonian and self.hamiltonian.rotated(orbitals)
        orbitals = orbitals if self.orbitals is None else self.orbitals @ orbitals
        rotated = CIShadow(self.state, hamiltonian, self.real_rdms, self.estimate, orbitals)
        rotated.unrotated = None if self.roots is None else self
        return rotated

    def leave_roots(self) -> None:
        """Give its place among a calculation's roots back to the state that it was rotated from.

        NEVPT2 puts its rotated state into the calculation's list, whose orbitals it leaves as they were.
        """
        roots = None if self.unrotated is None else self.unrotated.roots
        if roots is not None:
            roots[:] = [self.unrotated if root is self else root for root in roots]

    @property
    def means(self) -> Array:
        """Those of the Majorana products by rank, in the measured orbitals."""
        if (replicate := REPLICATE.get()) is not None:
            replicate.states[self.state] = True
        return self.estimate.means

    @property
    def rdms(self) -> SpinBlocks:
        """The 1- and 2-RDM that PySCF is given."""
        return self.as_given(SpinBlocks.of_products(self.means, self.num_modes // 2))

    def energy_shift(self, hamiltonian: ActiveHamiltonian) -> float:
        """What the replicate that is in force adds to the stored energy."""
        if (replicate := REPLICATE.get()) is not None:
            # The orbitals of a CASSCF make its energy stationary, so their noise has no part in this.
            replicate.states.setdefault(self.state, self.state not in KNOWN.fitted_states)
        return float(self.weights_of(hamiltonian) @ (self.estimate.means - self.estimate.measured_means))

    def as_given(self, rdms: SpinBlocks) -> SpinBlocks:
        """RDMs over the measured orbitals, taken to the present ones."""
        return (rdms.real if self.real_rdms else rdms).rotated(self.orbitals)

    def in_measured_orbitals(self, operator: ActiveHamiltonian) -> ActiveHamiltonian:
        """Integrals over the present orbitals, taken back to those that the estimate is in."""
        return operator if self.orbitals is None else operator.rotated(self.orbitals.swapaxes(1, 2))

    def weights_of(self, operator: ActiveHamiltonian) -> Array:
        """The weight of each of the estimate's products in an operator."""
        weights = self.in_measured_orbitals(operator).coefficients.product_weights()
        weights[0] += operator.core
        return self.estimate.padded(weights)

    def mean_of(self, operator: ActiveHamiltonian) -> Estimate:
        """The mean of an operator's Hermitian part, in the RDMs that PySCF is given."""
        return rearranged(self.estimate.sums(self.weights_of(operator)[None]), lambda part: float(part[0]))

    @property
    def _estimation(self) -> Estimation:
        if REPLICATE.get() is None:
            return self._measured_estimation
        estimate, means = self.estimate, self.means

        def table(order: int) -> ProductEstimates:
            if order > estimate.order:
                raise ValueError(f"propagate() resamples this shadow up to order {estimate.order} only.")
            return replace(estimate.pool.by_rank(estimate.order), means=means)

        orbitals = None if self.orbitals is None else block_diag(*self.orbitals)
        return tabulated(replace(self._record, orbitals=orbitals, order=estimate.order), table)

    @cached_property
    def _measured_estimation(self) -> Estimation:
        shadow = self.estimate.shadow if self.orbitals is None else FermionicShadow(self._record)
        return shadow._estimation

    def _physical(self, order: int) -> list[Estimate]:
        # A copy has none of the results that this one has kept.
        return FermionicShadow._physical(self.measured_by(self.estimate) if REPLICATE.get() else self, order)

    def __reduce__(self) -> tuple[Any, ...]:
        return CIShadow, (self.state, self.hamiltonian, self.real_rdms, self.estimate, self.orbitals)

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise NeedsCIVectorError.of("Using mc.ci as an array")

    def __getitem__(self, index: object) -> NoReturn:
        raise NeedsCIVectorError.of("Indexing mc.ci")

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_ARRAYS:
            raise NeedsCIVectorError.of(f"mc.ci.{name}")
        raise AttributeError(f"A FermionicShadow has no attribute {name!r}.")


# A replicate must know a user's shadow again, for as long as that lives.
_STAND_INS: WeakKeyDictionary[FermionicShadow, CIShadow] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ClassicalState:
    """The ``rdms`` of a state that one of PySCF's own solvers has found, in a mix with ours."""

    rdms: SpinBlocks

    def mean_of(self, operator: ActiveHamiltonian) -> Estimate:
        return Estimate(operator.energy(self.rdms), 0.0, 0.0)


def listed(ci: object) -> list[Any]:
    """The states of PySCF's ``ci``, which is one state or a list of them."""
    return list(ci) if isinstance(ci, list | tuple) else [ci]


def as_roots(roots: Sequence[CIShadow | None]) -> list[CIShadow | None]:
    """The list of several states that PySCF gets, of which each knows."""
    handed_out = list(roots)
    for root in filter(None, roots):
        root.roots = handed_out
    return handed_out


def has_shadows(ci: object) -> bool:
    """Whether any of the states of PySCF's ``ci`` is a shadow."""
    return any(isinstance(root, FermionicShadow) for root in listed(ci))


def with_possible_occupations(dm1: Array) -> Array:
    """A spin-summed 1-RDM as it is, or the nearest with its trace whose occupations lie between 0 and 2."""
    occupations, orbitals = np.linalg.eigh(dm1)
    least, most = _LEAST_OCCUPATION, 2 - _LEAST_OCCUPATION
    if least <= occupations[0] and occupations[-1] <= most:
        return dm1
    # All occupations move by one amount and are then clipped. The trace is piecewise linear in that amount.
    kinks = np.sort(np.append(least - occupations, most - occupations))
    traces = np.clip(occupations + kinks[:, None], least, most).sum(axis=1)
    possible = np.clip(occupations + np.interp(occupations.sum(), traces, kinks), least, most)
    return np.asarray((orbitals * possible) @ orbitals.conj().T)
