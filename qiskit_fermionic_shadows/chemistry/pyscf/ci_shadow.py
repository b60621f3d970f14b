"""The shadow that stands where PySCF keeps its CI vector."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy.linalg import block_diag

from ..._base.arrays import Array
from ...algebra import majorana
from ...estimation.estimation import Estimation
from ...estimation.products import ProductEstimates
from ...estimation.table import tabulated
from ...shadow import FermionicShadow
from ...statistics.estimate import Estimate
from ..measurement import Goal, PreparedState
from .active_space import ActiveHamiltonian
from .blocks import SpinBlocks
from .rdm_estimate import RESAMPLE, Tomogram
from .sectors import spin_operator

_OF_ARRAYS = frozenset({"ravel", "reshape", "flatten", "size", "shape", "conj", "dot", "T"})


class NeedsCIVectorError(NotImplementedError, AttributeError):
    """A refusal. PySCF probes for what a solver can do with ``getattr``, so it is an ``AttributeError``."""

    @classmethod
    def of(cls, what: str) -> NeedsCIVectorError:
        return cls(
            f"{what} needs the CI vector, but ShadowFCISolver gives a shadow, which holds the RDMs of one "
            "state only. So newton(), chk_ci, transition RDMs, methods that couple several states, and the "
            "functions of pyscf.fci do not work on it. Use mc.fcisolver.make_rdm12(mc.ci, ...) or "
            "mc.ci.expectation(...)."
        )


@dataclass(eq=False)
class FoundState:
    """A state of an active space, and all that has been measured of it.

    Attributes:
        low: Its 1- and 2-RDM, which PySCF's calculation rests on.
        electrons: Its alpha and beta electrons.
        prepared: What measures more of it, or None if the shadow came from elsewhere.
        goal: How well the user wants it measured.
        parameters: Where the search that found it ended.
        question: What it was found for, but for the integrals.
        high: Its RDMs up to the number of electrons or the order 4, from shots of their own, once asked for.
        serving: The tomogram that each method that needs those has last used.
        noise: What methods have learned of the noise of its RDMs, which resamples of those then share.
    """

    low: Tomogram
    electrons: tuple[int, int]
    prepared: PreparedState | None = None
    goal: Goal = field(default_factory=Goal)
    parameters: Array | None = None
    question: Hashable = None
    high: Tomogram | None = None
    serving: dict[str, Tomogram] = field(default_factory=dict)
    noise: dict[object, Any] = field(default_factory=dict)


class CIShadow(FermionicShadow):
    """A `FermionicShadow` that can measure more of its state, follows the orbitals, and is no array.

    Attributes:
        state: What it is a shadow of.
        tomogram: The state's measurement that it stands for.
        hamiltonian: The active space's integrals when PySCF last asked for the state, or None.
        real_rdms: Whether PySCF is given real RDMs.
        orbitals: The present active orbitals of each spin in terms of the measured ones, or None.
    """

    def __init__(
        self,
        state: FoundState,
        hamiltonian: ActiveHamiltonian | None,
        real_rdms: bool,
        tomogram: Tomogram | None = None,
        orbitals: Array | None = None,
    ):
        self.state, self.hamiltonian, self.real_rdms, self.orbitals = state, hamiltonian, real_rdms, orbitals
        self.tomogram = tomogram or state.low
        record = self.tomogram.shadow._record
        if orbitals is not None:
            before = np.eye(record.system.num_modes) if record.orbitals is None else record.orbitals
            record = replace(record, orbitals=before @ block_diag(*orbitals))
        super().__init__(record)

    @classmethod
    def of(cls, shadow: FermionicShadow, electrons: tuple[int, int]) -> CIShadow:
        """The shadow itself, or what stands for one that was collected or loaded by other means."""
        if isinstance(shadow, CIShadow):
            return shadow
        # It stays with the shadow, so that a resample knows it again.
        if "_stand_in" not in vars(shadow):
            is_real = not np.iscomplexobj(shadow.to_pyscf()[1])
            vars(shadow)["_stand_in"] = cls(FoundState(Tomogram(shadow, 2), electrons), None, is_real)
        stand_in: CIShadow = vars(shadow)["_stand_in"]
        return stand_in

    def measured_by(self, tomogram: Tomogram) -> CIShadow:
        """The same state in the same orbitals, from other shots."""
        return CIShadow(self.state, self.hamiltonian, self.real_rdms, tomogram, self.orbitals)

    def rotated(self, orbitals: Array) -> CIShadow:
        """The same state in the real orbitals in the columns of an alpha and a beta matrix."""
        hamiltonian = self.hamiltonian and self.hamiltonian.rotated(orbitals)
        orbitals = orbitals if self.orbitals is None else self.orbitals @ orbitals
        return CIShadow(self.state, hamiltonian, self.real_rdms, self.tomogram, orbitals)

    @property
    def rdms(self) -> SpinBlocks:
        """The 1- and 2-RDM that PySCF is given."""
        return self.as_given(SpinBlocks.of_products(self.tomogram.means, self.num_modes // 2))

    def as_given(self, rdms: SpinBlocks) -> SpinBlocks:
        """RDMs that follow from the tomogram, in the present orbitals and with a resample's lag."""
        if (resample := RESAMPLE.get()) is not None and self.state in resample.lags:
            rdms += resample.lags[self.state]
        return (rdms.real if self.real_rdms else rdms).rotated(self.orbitals)

    def in_measured_orbitals(self, operator: ActiveHamiltonian) -> ActiveHamiltonian:
        """Integrals over the present orbitals, taken back to those that the tomogram is in."""
        return operator if self.orbitals is None else operator.rotated(self.orbitals.swapaxes(1, 2))

    def weights_of(self, operator: ActiveHamiltonian) -> Array:
        """The weight of each of the tomogram's products in an operator."""
        weights = self.in_measured_orbitals(operator).coefficients.product_weights()
        weights[0] += operator.core
        return np.pad(weights, (0, majorana.num_products(self.num_modes, self.tomogram.order) - len(weights)))

    def mean_of(self, operator: ActiveHamiltonian) -> Estimate:
        """The mean of an operator's Hermitian part, in the RDMs that PySCF is given."""
        value, std = self.tomogram.estimates(self.weights_of(operator)[None])
        return Estimate(float(value[0]), float(std[0]))

    @property
    def _estimation(self) -> Estimation:
        if RESAMPLE.get() is None:
            return self._measured_estimation
        tomogram, means = self.tomogram, self.tomogram.means

        def table(order: int) -> ProductEstimates:
            if order > tomogram.order:
                raise ValueError(f"propagate() resamples this shadow up to order {tomogram.order} only.")
            return replace(tomogram.pool.by_rank(tomogram.order), means=means)

        orbitals = None if self.orbitals is None else block_diag(*self.orbitals)
        return tabulated(replace(self._record, orbitals=orbitals, order=tomogram.order), table)

    @cached_property
    def _measured_estimation(self) -> Estimation:
        shadow = self.tomogram.shadow if self.orbitals is None else FermionicShadow(self._record)
        return shadow._estimation

    def _physical(self, order: int) -> list[Estimate]:
        # A copy has none of the results that this one has kept.
        return FermionicShadow._physical(self.measured_by(self.tomogram) if RESAMPLE.get() else self, order)

    def __reduce__(self) -> tuple[Any, ...]:
        return CIShadow, (self.state, self.hamiltonian, self.real_rdms, self.tomogram, self.orbitals)

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise NeedsCIVectorError.of("Using mc.ci as an array")

    def __getitem__(self, index: object) -> NoReturn:
        raise NeedsCIVectorError.of("Indexing mc.ci")

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_ARRAYS:
            raise NeedsCIVectorError.of(f"mc.ci.{name}")
        raise AttributeError(f"A FermionicShadow has no attribute {name!r}.")


@dataclass(frozen=True, eq=False)
class ClassicalState:
    """The ``rdms`` of a state that one of PySCF's own solvers has found, in a mix with ours."""

    rdms: SpinBlocks

    def mean_of(self, operator: ActiveHamiltonian) -> Estimate:
        return Estimate(operator.energy(self.rdms), 0.0)


def listed(ci: object) -> list[Any]:
    """The states of PySCF's ``ci``, which is one state or a list of them."""
    return list(ci) if isinstance(ci, list | tuple) else [ci]


def has_shadows(ci: object) -> bool:
    """Whether any of the states of PySCF's ``ci`` is a shadow."""
    return any(isinstance(own, FermionicShadow) for own in listed(ci))


def spin_square(shadow: FermionicShadow) -> tuple[float, float]:
    """⟨S²⟩ and the multiplicity 2S + 1, for alpha and beta orbitals that are the same."""
    value = float(shadow.expectation(spin_operator(shadow.num_modes // 2)).value)
    return value, float(np.sqrt(1 + 4 * max(value, 0.0)))
