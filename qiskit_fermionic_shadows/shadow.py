"""The measured shadow of one state."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from inspect import signature
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from numpy.typing import ArrayLike

from . import storage
from ._base.arrays import Array
from ._base.limits import checked_order
from ._base.progress import stage
from .algebra import rdm
from .algebra.mappers import encoding_of
from .algebra.operators import Operator, is_hermitian, terms_of
from .algebra.system import System
from .data.foreign import read_samples
from .data.occupations import OrbitalSamples, orbital_samples, record_of_counts
from .data.origins import merged, stamped, with_contents_marked
from .data.record import Record
from .estimation.estimation import Estimation
from .estimation.reader import Reader
from .estimation.rotated_orbitals import estimation_of
from .mitigation.correcting_reader import CorrectingReader
from .mitigation.pipeline import measured_noise_factors
from .rdms import properties
from .rdms.linear_functions import rdm_tensor
from .rdms.spin_blocks import spatial_rdms
from .schemes.paper.fgu import FguEnsemble
from .statistics.estimate import Estimate, rearranged
from .statistics.propagation import RESAMPLES, propagated

if TYPE_CHECKING:
    from qiskit.primitives import BitArray
    from qiskit_nature.second_q.properties import ElectronicDensity

#: ``(dm1, dm2)``, each an array or a tuple of spin blocks.
PyscfRdms: TypeAlias = tuple[Array | tuple[Array, ...], ...]


class FermionicShadow:
    """The measured samples of one state, from which its RDMs and expectation values are estimated.

    Get one from `FermionicShadowEstimator.collect`, `from_samples`, `from_counts` or `load`. Mode p is
    qiskit-nature's spin orbital p, whatever the mapper.
    """

    def __init__(self, _record: Record, _reader: Reader | None = None):
        # The reader of the call that measured it has done much of the work already.
        self._record, self._reader = _record, _reader or CorrectingReader()

    @cached_property
    def _estimation(self) -> Estimation:
        return estimation_of(self._record, self._reader)

    @cached_property
    def _marked(self) -> Record:
        return with_contents_marked(self._record)

    def __getstate__(self) -> bytes:
        # A pickle holds what `save` writes, so it names no private class, and later releases can load it.
        return storage.record_to_bytes(self._marked)

    def __setstate__(self, state: bytes) -> None:
        self._record, self._reader = storage.record_from_bytes(state), CorrectingReader()

    @classmethod
    @stage("Reading samples")
    def from_samples(cls, permutations: ArrayLike, outcomes: ArrayLike) -> FermionicShadow:
        """The shadow of uniformly random settings that were measured elsewhere.

        Args:
            permutations: Integers of shape (M, 2n). Row π stands for the setting whose j-th bit b is the
                eigenvalue (−1)^b of −i γ[π(2j)] γ[π(2j+1)]. Rows are independent draws, in the order drawn.
                Rows that repeat more often than chance allows count as one draw.
            outcomes: Bits of shape (M, n), or (M, shots, n).
        """
        samples = read_samples(permutations, outcomes)
        system = System(encoding_of(None, samples.settings.table.shape[1] // 2))
        return cls(stamped(Record.of_samples(system, [samples], FguEnsemble())))

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[str, int] | BitArray,
        orbitals: ArrayLike | None = None,
        num_particles: int | Sequence[int] | None = None,
    ) -> FermionicShadow:
        """The shadow of occupations that were measured elsewhere, in one set of orbitals.

        Add those of other orbitals with ``+`` or ``sum``. The sum gives every operator, and every RDM, that
        its occupations determine.

        >>> shadow = FermionicShadow.from_counts({"01": 900, "10": 100, "11": 7}, num_particles=1)
        >>> round(shadow.expectation("IZ").value, 6)
        -0.8

        Args:
            counts: A dict of bit strings, or a ``BitArray``. Bit j, counted from the right, is the occupation
                of orbital j, as under the Jordan-Wigner mapper.
            orbitals: A unitary matrix whose column j is orbital j, in terms of the modes. It may also be over
                the spatial orbitals, for both spins or as an ``(alpha, beta)`` pair. None is the modes.
            num_particles: ``(alpha, beta)`` or one total. Shots with other numbers enter no estimate, and
                bits that have them hardly more often than noise would are refused.
        """
        return cls(record_of_counts(counts, orbitals, num_particles))

    def samples(self) -> list[OrbitalSamples]:
        """The measured bits of each setting that reads the occupations of orbitals, with those orbitals.

        The setting of the modes themselves comes first if it was measured, and then the others by falling
        shots. Settings that read other operators, and the circuits of any mitigation, are left out.
        """
        return orbital_samples(self._record)

    @property
    def num_modes(self) -> int:
        """The number of fermionic modes."""
        return self._record.system.num_modes

    @property
    def shots(self) -> int:
        """All shots that were run, those for calibration included."""
        return self._record.shots

    @property
    def rounds(self) -> int:
        """How often the device was waited for. Shots from elsewhere, or from an older file, count as 0."""
        return self._record.bill.rounds

    @property
    def device_seconds(self) -> float:
        """The device time of these shots: the service's own figure where it gave one, and else an estimate.

        States that shared a job share its time. It is NaN for shots from elsewhere, or from an older file.
        """
        return self._record.bill.seconds

    @property
    def num_settings(self) -> int:
        """The number of different measurement settings."""
        return self._record.num_settings

    def rdm(self, order: int, *, packed: bool = False, physical: bool = False) -> Estimate:
        """The k-RDM, ``value[p1, …, pk, q1, …, qk]`` = ⟨a†_p1 … a†_pk a_qk … a_q1⟩, which is complex.

        For n modes the value and both errors have the shape (n,) * 2k. Its trace is N! / (N − k)! for N
        particles.

        Args:
            order: k, from 1 to 4.
            packed: Give the C(n, k) × C(n, k) matrix whose rows and columns are the increasing index tuples,
                in lexicographic order.
            physical: For k = 1 or 2, give the nearest RDM that has the known particle numbers, or else the
                measured mean, and whose D, Q and G matrices are positive semidefinite. It is closer to the
                truth but biased, so take energies from the raw one. Its ``std`` is the raw one and the
                distance moved, added in quadrature.
        """
        n = self.num_modes
        order = checked_order(order, n)
        if physical and order > 2:
            raise ValueError(f"physical=True is for the 1-RDM and the 2-RDM, not for order {order}.")
        rdm.check_size(n, order, packed)
        if physical:
            estimate = rearranged(self._physical(order)[order - 1], lambda part: part.copy())
        else:
            estimate = self._estimation.rdm(order)
        return estimate if packed else rdm_tensor(estimate, n, order)

    def expectation(self, operator: Operator) -> Estimate:
        """An operator's mean, in the unit of its coefficients: a float if it is Hermitian, else complex.

        Args:
            operator: A fermionic operator of qiskit-nature, ffsim, OpenFermion or qiskit-fermions, or a qubit
                operator on the logical qubits.
        """
        return self._expectation(self._estimation, operator)

    def _expectation(self, estimation: Estimation, operator: Operator) -> Estimate:
        terms = terms_of(operator, self._record.system.encoding)
        estimate = rearranged(estimation.expectations(terms), lambda part: part.item())
        return estimate._replace(value=estimate.value.real) if is_hermitian(terms) else estimate

    def energy(
        self,
        one_body: ArrayLike,
        two_body: ArrayLike | None = None,
        constant: complex = 0.0,
        *,
        interleaved: bool = False,
        index_order: str | None = None,
    ) -> Estimate:
        """Σ h[p, q] ⟨a†_p a_q⟩ + ½ Σ (pq|rs) ⟨a†_p a†_r a_s a_q⟩ + constant, for a Hermitian Hamiltonian.

        The value and its errors are floats in the unit of the integrals, which is hartree for PySCF's.

        Args:
            one_body: h of shape (m, m), where m counts the spatial orbitals or else the modes. Or its
                ``(alpha, beta)`` blocks, of shape (2, m, m).
            two_body: (pq|rs) in chemists' order, of shape (m, m, m, m) or packed as by ``ao2mo``. With
                blocks as ``one_body``, it is the blocks ``(aa, ab, bb)``.
            constant: The core energy or nuclear repulsion.
            interleaved: The modes alternate between alpha and beta, as in ``FermiHubbardModel``.
            index_order: The order of ``two_body``: ``"chemist"``, ``"dirac"`` for ⟨pq|rs⟩, or ``"nature"`` or
                ``"openfermion"`` for the coefficient of ½ a†_p a†_q a_r a_s. None is chemists' order, with a
                warning or a refusal if the symmetries speak against it; nature's own tensors are recognised.
        """
        return properties.energy(self._estimation, one_body, two_body, constant, interleaved, index_order)

    def natural_orbitals(
        self, *, spin_summed: bool = True, interleaved: bool = False
    ) -> tuple[Estimate, Estimate]:
        """The natural occupations in falling order, and the natural orbitals as the columns of a matrix.

        Their shapes are (m,) and (m, m), for m spatial orbitals or modes.
        The orbitals are real unless the data show an imaginary part. The occupations' errors include the
        amount by which noise splits equal ones, whose orbitals then have errors of order one.

        Args:
            spin_summed: Give spatial orbitals, which hold up to two particles, and not spin orbitals.
            interleaved: The modes alternate between alpha and beta, as in ``FermiHubbardModel``.
        """
        with stage("Natural orbitals"):
            return properties.natural_orbitals(self._estimation, spin_summed, interleaved)

    def cumulant(self, *, packed: bool = False) -> Estimate:
        """The two-body cumulant, D[p, q, r, s] − γ[p, r] γ[q, s] + γ[p, s] γ[q, r].

        Args:
            packed: As for `rdm`, whose shape it has.
        """
        rdm.check_size(self.num_modes, checked_order(2, self.num_modes), packed)
        with stage("Cumulant"):
            estimate = properties.cumulant(self._estimation)
            return estimate if packed else rdm_tensor(estimate, self.num_modes, 2)

    def propagate(
        self,
        function: Callable[..., Any],
        *,
        order: int = 2,
        packed: bool = False,
        resamples: int = RESAMPLES,
    ) -> Estimate:
        """Any function of the RDMs, with its errors. It is run again on resampled RDMs, with no new shot.

        The errors include the covariances of the elements, and the noise of any calibration. The bias that
        noise gives a function that is not linear is subtracted, and what may be left of it is in ``std``.

        Args:
            function: Takes ``rdm(1).value`` up to ``rdm(order).value``, and returns a number, an array, or a
                tuple of those. The value and both errors of the result are laid out in the same way.
            order: The highest order that the function takes, which is also the number of its arguments.
            packed: Give it the packed matrices, as for `rdm`. That is much faster at the orders 3 and 4.
            resamples: The function is called about 2.5 times this often, and up to 100 more times under
                ``mitigation="full"``. The standard error is good to 1 / √(2 resamples) of itself.
        """
        n = self.num_modes
        order = checked_order(order, n)
        rdm.check_size(n, order, packed)
        _check_takes_rdms(function, order)

        def of_packed(rdms: list[Array]) -> Any:
            return function(
                *(rdms if packed else (rdm.to_tensor(matrix, n, k) for k, matrix in enumerate(rdms, 1)))
            )

        with stage("Propagating errors"):
            return propagated(of_packed, [self._estimation.uncertain_rdms(order)], resamples)

    def to_electronic_density(
        self,
        *,
        physical: bool = False,
        errors: bool = False,
        real: bool | None = None,
        interleaved: bool = False,
    ) -> ElectronicDensity | Estimate:
        """qiskit-nature's ``ElectronicDensity``, with no two-body part if the shadow has order 1.

        ``["+-"][p, q]`` is ⟨a†_p a_q⟩ and ``["++--"][p, q, r, s]`` is ⟨a†_p a†_q a_r a_s⟩, where p and s
        are beta in ``beta_alpha``. Each index runs over the spatial orbitals.

        Args:
            physical: Start from ``rdm(k, physical=True)``.
            errors: Give an `Estimate`, whose ``value`` and ``std`` are both densities.
            real: As for `to_pyscf`.
            interleaved: The modes alternate between alpha and beta, as in ``FermiHubbardModel``.
        """
        from .rdms.electronic_density import electronic_density

        order = min(self._record.order or 2, 2)
        blocks = spatial_rdms(
            self._estimation,
            self._physical(order)[:order] if physical else None,
            order=order,
            spin_blocks=True,
            errors=errors,
            real=real,
            interleaved=interleaved,
        )
        return rearranged(blocks, electronic_density) if errors else electronic_density(blocks.value)

    @overload
    def to_pyscf(
        self,
        *,
        spin_blocks: Literal[False] = ...,
        physical: bool = ...,
        errors: Literal[False] = ...,
        real: bool | None = ...,
        interleaved: bool = ...,
    ) -> tuple[Array, Array]: ...

    @overload
    def to_pyscf(
        self,
        *,
        spin_blocks: bool = ...,
        physical: bool = ...,
        errors: Literal[False] = ...,
        real: bool | None = ...,
        interleaved: bool = ...,
    ) -> PyscfRdms: ...

    @overload
    def to_pyscf(
        self,
        *,
        spin_blocks: bool = ...,
        physical: bool = ...,
        errors: Literal[True],
        real: bool | None = ...,
        interleaved: bool = ...,
    ) -> Estimate: ...

    def to_pyscf(
        self,
        *,
        spin_blocks: bool = False,
        physical: bool = False,
        errors: bool = False,
        real: bool | None = None,
        interleaved: bool = False,
    ) -> PyscfRdms | Estimate:
        """``(dm1, dm2)`` as from PySCF's ``make_rdm12``: ⟨a†_q a_p⟩ and ⟨a†_p a†_r a_s a_q⟩, spin-summed.

        For m spatial orbitals, their shapes are (m, m) and (m, m, m, m).

        Args:
            spin_blocks: Give ``((a, b), (aa, ab, bb))``, as from ``make_rdm12s``.
            physical: Start from ``rdm(k, physical=True)``.
            errors: Give an `Estimate`, whose ``std`` has the same layout as its ``value``.
            real: Keep only the real parts, which are all that real integrals see. By default they are real
                unless the data show an imaginary part.
            interleaved: The modes alternate between alpha and beta, as in ``FermiHubbardModel``.
        """
        blocks = spatial_rdms(
            self._estimation,
            self._physical(2) if physical else None,
            order=2,
            spin_blocks=spin_blocks,
            errors=errors,
            real=real,
            interleaved=interleaved,
        )

        def grouped(arrays: list[Array]) -> PyscfRdms:
            return (tuple(arrays[:2]), tuple(arrays[2:])) if spin_blocks else tuple(arrays)

        return rearranged(blocks, grouped) if errors else grouped(blocks.value)

    def extrapolation(
        self, operator: Operator, noise_factors: Sequence[float] | None = None
    ) -> dict[float, Estimate]:
        """An operator's mean against the noise, from a shadow with extrapolation or cancellation.

        Each key is a noise factor, where 1 is the device as it is. Each value is as from `expectation`.

        Args:
            operator: As for `expectation`.
            noise_factors: Where to read the fit. None is 0, which gives what `expectation` does, and the
                factors that were run, which give the measured points after all other corrections.
        """
        if not (factors := measured_noise_factors(self._record)):
            raise ValueError('This shadow ran at one noise level only. Collect it with mitigation="full".')
        return {
            factor: self._expectation(estimation_of(self._record, CorrectingReader(factor)), operator)
            for factor in ((0, *factors) if noise_factors is None else noise_factors)
        }

    def unmitigated(self) -> FermionicShadow:
        """The same samples, estimated with no mitigation."""
        return FermionicShadow(self._record.unmitigated())

    @stage("Saving")
    def save(self, path: str | PathLike[str]) -> None:
        """Write one ``.npz`` file at ``path``, atomically. The suffix is added if it is missing."""
        storage.write_record(self._marked, path)

    @classmethod
    @stage("Loading")
    def load(cls, path: str | PathLike[str]) -> FermionicShadow:
        """Read what `save` wrote at ``path``."""
        return cls(storage.read_record(path))

    def __add__(self, other: FermionicShadow) -> FermionicShadow:
        """The samples of both, which must be of the same state."""
        if not isinstance(other, FermionicShadow):
            return NotImplemented
        return FermionicShadow(merged(self._marked, other._marked))

    def __radd__(self, other: int) -> FermionicShadow:
        """The start of ``sum(shadows)``."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _physical(self, order: int) -> list[Estimate]:
        """The packed physical RDMs, up to at least this order."""
        from .rdms.physical import physical_one_body, stands_alone

        return (
            [physical_one_body(self._estimation)]
            if order == 1 and stands_alone(self._estimation)
            else self._physical_pair
        )

    @cached_property
    def _physical_pair(self) -> list[Estimate]:
        from .rdms.physical import physical_rdms

        return physical_rdms(self._estimation)

    def __repr__(self) -> str:
        order = "" if self._record.order is None else f", order {self._record.order}"
        return f"<FermionicShadow: {self.num_modes} modes{order}, {self.shots:,} shots>"


def _check_takes_rdms(function: Callable[..., Any], order: int) -> None:
    try:
        signature(function).bind(*range(order))
    except ValueError:
        return  # A built-in function may have no signature.
    except TypeError:
        raise TypeError(
            f"propagate() with order={order} needs a function of {order} arguments, the RDMs from the 1-RDM "
            "up. Make it take that many, or change the order."
        ) from None
