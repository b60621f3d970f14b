"""PySCF's strongly contracted NEVPT2 on measured RDMs.

The correction is a sum over *perturbers* of −N² / Q. Each one's norm N and its Q = N × denominator are linear
in the RDMs. A perturber is also described by its amplitude t = N / Q, and for any t the form −2tN + t²Q gives
its term up to Q (t − N / Q)². That has two uses.

- With t fixed, the correction is one linear function of the RDMs, and the shots are planned for that.
- Where noise could take Q through zero, the term would have no finite variance. There t is drawn towards the
  typical amplitude of the perturber's class. That is exact for the many perturbers that are truly zero.

PySCF asks a DMRG solver for RDMs, and does all contractions itself. Ours gives it arrays that record those
contractions. For each class of perturbers, PySCF ends with −Σ N / (gap + excess / N), and that division gives
a `_ClassEnergy`. When PySCF adds up the classes, the whole correction has been recorded as a function of the
RDMs. Only then are the shots planned and taken, and the terms damped.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..._base.arrays import Array
from ..._base.warning_kinds import AccuracyWarning
from ...rdms.spin_free import excitation_means, in_orbitals, product_weights, spin_free_rdm
from .autodiff import Tape, Traced
from .ci_shadow import CIShadow
from .rdm_estimate import RdmEstimate
from .replicate import REPLICATE, MeasuredFloat, is_resampled
from .shot_allocation import VarianceTarget, first_higher_rdms, higher_rdms, wanted_error

_NAME = "NEVPT2"
# The noise of each perturber is judged from this many replicates, which tell it to 20%.
_REPLICATES = 12
# An amplitude is half drawn to the typical one where Q is this many of its standard errors. Noise alone takes
# Q that far in one case of 2000. benchmarks.calibration checks the errors that result.
_DOUBT = 3.5
# Noise mixes orbitals whose energies are within this many hartree, so their perturbers share their doubts.
_DEGENERATE = 5e-3
# The typical denominator of a class is at least this many hartree.
_LEAST_DENOMINATOR = 0.3
# A denominator that cannot be told from zero is warned of if it is this many times below the typical one.
_INTRUDER = 3
# This many standard errors must show that it is below the typical one, and that its norm is not zero.
_SURE = 4
# Integrals over the same orbitals agree to this part of the largest, even if only one is density-fitted.
_SAME_INTEGRALS = 0.02
# The rest only steer the shots. The linear part may take this share of the standard error.
_LINEAR_SHARE = 0.85
# The bias from each term's curvature may take this share.
_CURVED_SHARE = 0.2
# That bias is judged from this many random combinations of the terms.
_CURVED_ROWS = 6


class Correction(Tape):
    """One run of PySCF's NEVPT2 kernel, on a state in its natural orbitals.

    Attributes:
        excitation_means: ⟨E⟩, ⟨EE⟩, ⟨EEE⟩ and two contractions of ⟨EEEE⟩, by PySCF's names.
    """

    def __init__(self, root: CIShadow):
        super().__init__()
        if root.hamiltonian is None:
            raise ValueError(
                "NEVPT2 on a shadow that was loaded or collected by other means needs the calculation's "
                "integrals. Call solver.attach(mc) first."
            )
        self._root = root = root.measured_by(first_higher_rdms(root.state, _NAME))
        assert root.hamiltonian is not None
        self._one_body, self._eri = root.hamiltonian.one_body[0], root.hamiltonian.two_body[0]
        self._has_met_integrals = False
        self._recorded: list[_RecordedClass] = []
        self._linearisations: dict[RdmEstimate, _Linearisation] = {}
        rdms = [_Contraction(self, rdm) for rdm in _rdms(root, root.means)]
        self.excitation_means = {str(k): excitation_means(rdms, "pqrstu"[: 2 * k]) for k in (1, 2, 3)}
        self.excitation_means["f3ca"] = excitation_means(rdms, "pqrsaedf", ",cedf->pqrsac", self._eri)
        self.excitation_means["f3ac"] = excitation_means(rdms, "pqrsecdf", ",aedf->pqrsac", self._eri)

    def intermediate(self, name: str, norb: int, nelec: object) -> Any:
        """One of the two tensors that need the 4-RDM."""
        from pyscf.mrpt import nevpt2

        make = {"A16": nevpt2.make_a16, "A22": nevpt2.make_a22}[name]
        return make(self._one_body, self._eri.transpose(0, 2, 1, 3), self.excitation_means, None, norb, nelec)

    def note_factor(self, factor: object) -> None:
        """Look among the arrays that PySCF contracts with the RDMs for its active space's integrals."""
        ours = self._eri.transpose(0, 2, 1, 3)
        if self._has_met_integrals:
            return
        if (
            isinstance(factor, np.ndarray)
            and factor.shape == ours.shape
            and not np.shares_memory(factor, ours)
        ):
            self._has_met_integrals = bool(abs(factor - ours).max() <= _SAME_INTEGRALS * abs(ours).max())

    def add_class(self, norms: Traced, excesses: Traced, gaps: Array) -> _ClassEnergy:
        perturbers = _Perturbers(norms.value, excesses.value, gaps)
        self._recorded.append(_RecordedClass(norms.place, excesses.place, perturbers))
        return _ClassEnergy(self, len(self._recorded) - 1, -1)

    def energy_so_far(self, index: int) -> float:
        """That of one class, from the shots that there are. PySCF prints it before it comes to the others."""
        recorded = self._recorded[index]
        if is_resampled():
            return float(self._root.state.noise[_NAME][index].energy(recorded.perturbers))
        return _Linearisation(self, [recorded], self._root).energies[0]

    @cached_property
    def energies(self) -> list[float]:
        """Those of all classes, from the shots that their sum needs."""
        state = self._root.state
        if is_resampled():
            return [self.energy_so_far(index) for index in range(len(self._recorded))]
        if not self._has_met_integrals:
            raise ValueError(
                "NEVPT2's orbitals are not those that this shadow is in. If its kernel() has run before, "
                "make a new mrpt.NEVPT object, or call solver.attach(mc) first."
            )
        error = wanted_error(state)
        final = self._linearised(
            higher_rdms(state, _NAME, lambda item: self._linearised(item).targets(error))
        )
        state.noise[_NAME] = final.dampings
        final.warn_of_intruders()
        return final.energies

    def _linearised(self, estimate: RdmEstimate) -> _Linearisation:
        if estimate not in self._linearisations:
            root = self._root.measured_by(estimate)
            self._linearisations = {estimate: _Linearisation(self, self._recorded, root)}
        return self._linearisations[estimate]


class _Contraction(Traced):
    """A linear function of the RDMs, which also takes the last steps of PySCF's sum over a class."""

    tape: Correction

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        for factor in arguments:
            self.tape.note_factor(factor)
        return super().__array_function__(function, types, arguments, options)

    def __abs__(self) -> Array:
        """PySCF drops the perturbers whose norm is zero. Noise hides that, so all are kept."""
        return np.ones(self.shape)

    def sum(self) -> float:
        return float(self.value.sum())

    def __truediv__(self, other: _Contraction | _Denominators) -> _Denominators | _ClassEnergy:
        if isinstance(other, _Denominators):
            return self.tape.add_class(self, other.excesses, other.gaps)
        return _Denominators(self, np.zeros(self.shape))


@dataclass(frozen=True, eq=False)
class _Denominators:
    """gaps + excesses / N."""

    excesses: _Contraction
    gaps: Array
    __array_ufunc__ = None

    def __radd__(self, gaps: Array) -> _Denominators:
        return replace(self, gaps=self.gaps + gaps)


@dataclass(frozen=True, eq=False)
class _ClassEnergy:
    """The energy of one class of perturbers, times a ``sign``. It becomes a number when it is added."""

    correction: Correction
    index: int
    sign: int
    __array_ufunc__ = None

    def sum(self) -> _ClassEnergy:
        return self

    def __neg__(self) -> _ClassEnergy:
        return replace(self, sign=-self.sign)

    def __float__(self) -> float:
        return self.sign * self.correction.energy_so_far(self.index)

    def __add__(self, other: Any) -> Any:
        energy = self.sign * self.correction.energies[self.index]
        return other + (np.float64(energy) if REPLICATE.get() else MeasuredFloat(energy, _refuse_stored))

    __radd__ = __add__


def _refuse_stored() -> NoReturn:
    raise ValueError(
        "The function of propagate() uses an NEVPT2 correction that was computed beforehand, and its noise "
        "would be lost. Call mrpt.NEVPT(mc).kernel() inside the function, which takes no new shots."
    )


@dataclass(frozen=True, eq=False)
class _Perturbers:
    """One class: the ``norms`` N, the ``excesses`` Q − gap × N, and the ``gaps`` between orbital energies."""

    norms: Array
    excesses: Array
    gaps: Array

    @property
    def products(self) -> Array:
        """Q."""
        return np.asarray(self.gaps * self.norms + self.excesses)


@dataclass(frozen=True, eq=False)
class _RecordedClass:
    """The places of a class's ``norms`` and ``excesses`` on the tape, and their values in PySCF's run."""

    norms: int
    excesses: int
    perturbers: _Perturbers


class _Damping:
    """How far noise puts the amplitudes of one class in doubt.

    Attributes:
        spreads: Below which each Q is in doubt.
        amplitudes: Those of the measured RDMs.
        cautious: Those to plan with. An amplitude that noise has made small must not end the measuring.
    """

    def __init__(self, measured: _Perturbers, replicates: Sequence[_Perturbers]):
        # Perturbers with about the same gap form a group, within which noise can exchange them.
        order, groups = np.argsort(measured.gaps), np.zeros(len(measured.gaps), dtype=int)
        gaps = measured.gaps[order]
        groups[order[1:]] = np.cumsum(np.diff(gaps) > _DEGENERATE)
        variances = np.mean([(other.products - measured.products) ** 2 for other in replicates], axis=0)
        totals = np.append(0, np.cumsum(variances[order]))
        low, high = (np.searchsorted(gaps, measured.gaps + side * _DEGENERATE) for side in (-1, 1))
        variances = np.maximum(variances, (totals[high] - totals[low]) / (high - low))
        self.spreads: Array = _DOUBT * np.sqrt(variances) + 1e-14

        norm = measured.norms.sum()
        noise = _DOUBT**2 * np.mean([(other.norms.sum() - norm) ** 2 for other in replicates])
        self._shift = measured.excesses.sum() * norm / (norm**2 + noise + 1e-28)
        self.amplitudes, usual = self._damped(measured), 1 / self._typical(measured)
        trust = (1 - self._doubt(measured)) ** 2
        self.cautious = self.amplitudes + (1 - trust) * (usual - self.amplitudes) * (
            abs(self.amplitudes) < usual
        )
        most = np.zeros(groups.max(initial=0) + 1)
        np.maximum.at(most, groups, trust)
        self._trust = most[groups]

    def _typical(self, perturbers: _Perturbers) -> Array:
        """The typical denominators."""
        return np.asarray(np.maximum(perturbers.gaps + self._shift, _LEAST_DENOMINATOR))

    def _damped(self, perturbers: _Perturbers) -> Array:
        measured = perturbers.norms / self.spreads * (perturbers.products / self.spreads) ** 3
        return np.asarray(self._doubt(perturbers) * (measured + 1 / self._typical(perturbers)))

    def _doubt(self, perturbers: _Perturbers) -> Array:
        """The share of the typical amplitude in each. A gentler fall would make the errors too large."""
        return np.asarray(1 / (1 + (perturbers.products / self.spreads) ** 4))

    def intruders(self, perturbers: _Perturbers, replicates: Sequence[_Perturbers]) -> int:
        """How many perturbers are damped, though they surely exist and have a denominator that is low."""
        typical = self._typical(perturbers)
        measured, *others = (
            np.array([each.norms, each.norms * typical - each.products]) for each in (perturbers, *replicates)
        )
        noise = np.sqrt(np.mean(np.square(np.array(others) - measured), axis=0))
        limits = np.minimum(perturbers.norms * typical / _INTRUDER, 1.5 * self.spreads)
        is_low = abs(perturbers.products) < limits
        return int(np.sum(is_low & np.all(measured > _SURE * noise + 1e-10, axis=0)))

    def energy(self, perturbers: _Perturbers) -> float:
        """That of the class. In a replicate, an amplitude that is all noise stays as it was."""
        t = self.amplitudes + self._trust * (self._damped(perturbers) - self.amplitudes)
        return float(np.sum(t * (t * perturbers.products - 2 * perturbers.norms)))


class _Linearisation:
    """Some classes of perturbers on one estimate of the RDMs, with their noise and their slopes."""

    def __init__(self, tape: Tape, recorded: Sequence[_RecordedClass], root: CIShadow):
        self._tape, self._recorded, self._root = tape, recorded, root
        rng = np.random.default_rng(0)
        self._classes = self._evaluated(root.means)
        replicates = [self._evaluated(root.estimate.replicate(rng)) for _ in range(_REPLICATES)]
        self._replicates = list(zip(*replicates, strict=True))
        self.dampings = list(map(_Damping, self._classes, self._replicates))
        self.energies = list(map(_Damping.energy, self.dampings, self._classes))

    def targets(self, error: float) -> list[VarianceTarget]:
        """What the RDMs need for the correction to have this standard error."""
        rng, root = np.random.default_rng(0), self._root
        amplitudes = [damping.cautious for damping in self.dampings]

        def row(of_norms: Iterable[Array], of_products: Iterable[Array]) -> Array:
            """The weights of the Majorana products in a sum of all N and Q."""
            weighted = []
            for places, first, second in zip(self._recorded, of_norms, of_products, strict=True):
                weighted += [
                    (places.norms, first + second * places.perturbers.gaps),
                    (places.excesses, second),
                ]
            slopes = self._tape.gradient(weighted)
            if root.orbitals is not None:
                slopes = [in_orbitals(slope, root.orbitals[0].T) for slope in slopes]
            return root.estimate.padded(product_weights(slopes))

        def curved_row() -> Array:
            """Noise lowers a term by (δN − t δQ)² / Q."""
            scales = [
                rng.choice((-1, 1), len(perturbers.gaps))
                * np.sqrt(abs(perturbers.products))
                / np.hypot(perturbers.products, damping.spreads)
                for damping, perturbers in zip(self.dampings, self._classes, strict=True)
            ]
            return row(scales, (-t * scale for t, scale in zip(amplitudes, scales, strict=True)))

        linear = row((-2 * t for t in amplitudes), (t**2 for t in amplitudes))
        curved = np.array([curved_row() for _ in range(_CURVED_ROWS)])
        return [
            VarianceTarget(linear[None], (_LINEAR_SHARE * error) ** 2, is_rough=True),
            VarianceTarget(curved, _CURVED_ROWS * _CURVED_SHARE * error, is_rough=True),
        ]

    def warn_of_intruders(self) -> None:
        if count := sum(map(_Damping.intruders, self.dampings, self._classes, self._replicates)):
            warnings.warn(
                f"{count} of NEVPT2's denominators are small, and too noisy to be told from zero. Their "
                "terms were damped, so the correction may be off by more than its error bar. Ask for a finer "
                "accuracy. If that does not help, they are intruder states: enlarge the active space.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _evaluated(self, means: Array) -> list[_Perturbers]:
        places = [place for recorded in self._recorded for place in (recorded.norms, recorded.excesses)]
        arrays = iter(self._tape.evaluate(places, _rdms(self._root, means)))
        return [_Perturbers(next(arrays), next(arrays), item.perturbers.gaps) for item in self._recorded]


def _rdms(root: CIShadow, means: Array) -> list[Array]:
    """The spin-summed RDMs in the root's orbitals, as far as its electrons make them non-zero."""
    orders = range(1, min(root.estimate.order, max(sum(root.state.electrons), 1)) + 1)
    rdms = [spin_free_rdm(means, root.num_modes // 2, order) for order in orders]
    return rdms if root.orbitals is None else [in_orbitals(rdm, root.orbitals[0]) for rdm in rdms]
