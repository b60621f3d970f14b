"""PySCF's strongly contracted NEVPT2 on measured RDMs.

The correction is a sum over *perturbers* of −N² / Q. Each one's norm N and its Q = N × denominator are linear
in the RDMs. A perturber is also described by its amplitude t = N / Q, and for any t the form −2tN + t²Q gives
its term up to Q (t − N / Q)². That has two uses.

- With t fixed, the correction is one linear function of the RDMs, and the shots are planned for that.
- Where noise could take Q through zero, the term would have no finite variance. There t is drawn towards the
  typical amplitude of the perturber's class. That is exact for the many perturbers that are truly zero.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...algebra import majorana
from ...rdms.spin_free import excitation_means, in_orbitals, product_weights, spin_free_rdm
from .autodiff import Traced, gradient
from .ci_shadow import CIShadow, listed
from .higher import with_higher_rdms
from .orbitals import active_hamiltonian
from .rdm_estimate import RESAMPLE, Tomogram, is_resampled
from .replicate import SERVED
from .shot_allocation import Need, element_need

#: What stands in for PySCF's sum over one class of perturbers. It is given their N, their Q less the orbital
#: energies' part, and those energies, and returns the class's norm and energy.
CLASS_SUM: ContextVar[Callable[[Any, Any, Array], tuple[float, float]] | None] = ContextVar(
    "sum", default=None
)

_NAME = "NEVPT2"
# The noise of each perturber is judged from this many resamples, which tell it to 20%.
_RESAMPLES = 12
# An amplitude is half drawn to the typical one where Q is this many of its standard errors. Noise alone takes
# Q that far in one case of 2000. benchmarks.calibration checks the errors that result.
_DOUBT = 3.5
# Noise mixes orbitals whose energies are within this many hartree, so their perturbers share their doubts.
_DEGENERATE = 5e-3
# The typical denominator of a class is at least this many hartree.
_LEAST_DENOMINATOR = 0.3
# A denominator that cannot be told from zero is warned of if it is this many times below the typical one,
# and if this many standard errors show that it is below that, and that its norm is not zero.
_INTRUDER, _SURE = 3, 4
# The rest only steer the shots. The linear part may take this share of the standard error, and the bias from
# each term's curvature this share. That bias is judged from this many random combinations of the terms.
_LINEAR_SHARE, _CURVED_SHARE, _CURVED_ROWS = 0.85, 0.2, 6
# The 1-RDM also sets the orbital energies. Its entries may have this many times the wanted error.
_FOCK_SLACK = 8


def run_nevpt2(nevpt: Any, kernel: Callable[[Any], float]) -> float:
    """``nevpt.kernel()`` for a shadow, where ``kernel`` is PySCF's own."""
    # An object that was built before a propagation still holds the orbitals from before.
    source = nevpt if RESAMPLE.get() is None else nevpt._mc
    roots = listed(source.ci)
    place = nevpt.root if len(roots) > 1 else 0
    start = nevpt.copy().set(mo_coeff=source.mo_coeff, mo_energy=source.mo_energy)
    root = CIShadow.of(roots[place], nevpt.nelecas)
    looks: dict[Tomogram, _Look] = {}

    def look(tomogram: Tomogram) -> _Look:
        if tomogram not in looks:
            looks.clear()
            looks[tomogram] = _Look(start, root.measured_by(tomogram), kernel)
        return looks[tomogram]

    root = with_higher_rdms(root, _NAME, lambda tomogram, error: look(tomogram).needs(error))
    if not is_resampled():
        root.state.noise[_NAME] = look(root.tomogram).doubts
        look(root.tomogram).warn_of_intruders()
    doubts = iter(root.state.noise[_NAME])
    done = _run(
        start.set(verbose=0) if is_resampled() else start, root, kernel, lambda own: next(doubts).summed(own)
    )
    nevpt.e_corr = done.e_corr
    if RESAMPLE.get() is None:
        SERVED.methods.add(nevpt)
        roots[place] = done.ci
        nevpt.set(mo_coeff=done.mo_coeff, mo_energy=done.mo_energy, ci=roots if len(roots) > 1 else done.ci)
    return np.float64(done.e_corr)


@dataclass(frozen=True, eq=False)
class _Perturbers:
    """One class: the ``norms`` N, the ``excesses`` Q − gap × N, and the ``gaps`` between orbital energies."""

    norms: Any
    excesses: Any
    gaps: Array

    @property
    def products(self) -> Array:
        """Q."""
        return np.asarray(self.gaps * self.norms + self.excesses)


class _Doubt:
    """How far noise puts the amplitudes of one class in doubt.

    Attributes:
        spreads: Below which each Q is in doubt.
        amplitudes: Those of the measured RDMs.
        cautious: Those to plan with. An amplitude that noise has made small must not end the measuring.
    """

    def __init__(self, measured: _Perturbers, shaken: Sequence[_Perturbers]):
        # Perturbers with about the same gap form a group, within which noise can exchange them.
        order, groups = np.argsort(measured.gaps, axis=None), np.zeros(measured.gaps.shape, dtype=int)
        groups.flat[order[1:]] = np.cumsum(np.diff(measured.gaps.flat[order]) > _DEGENERATE)
        variances = np.mean([(own.products - measured.products) ** 2 for own in shaken], axis=0)
        gaps, totals = measured.gaps.ravel()[order], np.append(0, np.cumsum(variances.ravel()[order]))
        low, high = (np.searchsorted(gaps, measured.gaps + side * _DEGENERATE) for side in (-1, 1))
        variances = np.maximum(variances, (totals[high] - totals[low]) / (high - low))
        self.spreads: Array = _DOUBT * np.sqrt(variances) + 1e-14

        norm = measured.norms.sum()
        noise = _DOUBT**2 * np.mean([(own.norms.sum() - norm) ** 2 for own in shaken])
        self._shift = measured.excesses.sum() * norm / (norm**2 + noise + 1e-28)
        self.amplitudes, usual = self._damped(measured), 1 / self.typical(measured)
        trust = (1 - self._doubt(measured)) ** 2
        self.cautious = self.amplitudes + (1 - trust) * (usual - self.amplitudes) * (
            abs(self.amplitudes) < usual
        )
        most = np.zeros(groups.max(initial=0) + 1)
        np.maximum.at(most, groups, trust)
        self._trust = most[groups]

    def typical(self, own: _Perturbers) -> Array:
        """The typical denominators."""
        return np.asarray(np.maximum(own.gaps + self._shift, _LEAST_DENOMINATOR))

    def _damped(self, own: _Perturbers) -> Array:
        own_part = own.norms / self.spreads * (own.products / self.spreads) ** 3
        return np.asarray(self._doubt(own) * (own_part + 1 / self.typical(own)))

    def _doubt(self, own: _Perturbers) -> Array:
        """The share of the typical amplitude in each. A gentler fall would make the errors too large."""
        return np.asarray(1 / (1 + (own.products / self.spreads) ** 4))

    def intruders(self, own: _Perturbers, shaken: Sequence[_Perturbers]) -> int:
        """How many perturbers are damped, though they surely exist and have a denominator that is low."""
        typical = self.typical(own)
        measured, *others = (np.array([p.norms, p.norms * typical - p.products]) for p in (own, *shaken))
        noise = np.sqrt(np.mean(np.square(np.array(others) - measured), axis=0))
        is_low = abs(own.products) < np.minimum(own.norms * typical / _INTRUDER, 1.5 * self.spreads)
        return int(np.sum(is_low & np.all(measured > _SURE * noise + 1e-10, axis=0)))

    def summed(self, own: _Perturbers) -> tuple[float, float]:
        """The class's norm and energy. On resampled RDMs, an amplitude that is all noise stays as it was."""
        t = self.amplitudes + self._trust * (self._damped(own) - self.amplitudes)
        return own.norms.sum(), np.sum(t * (t * own.products - 2 * own.norms))


class _Look:
    """The perturbers on one tomogram, with their noise and their slopes."""

    def __init__(self, start: Any, root: CIShadow, kernel: Callable[[Any], float]):
        self._kernel, self._classes = kernel, list[_Perturbers]()
        done = _run(start.copy().set(verbose=0), root, kernel, _into(self._classes))
        self._canonical, self._root = done.set(canonicalized=True), done.ci

    @cached_property
    def doubts(self) -> list[_Doubt]:
        return [_Doubt(own, others) for own, others in zip(self._classes, self._shaken, strict=True)]

    @cached_property
    def _shaken(self) -> list[tuple[_Perturbers, ...]]:
        """The resamples of each class."""
        rng, root = np.random.default_rng(0), self._root
        runs = (self._perturbers(_rdms(root, root.tomogram.shaken(rng))) for _ in range(_RESAMPLES))
        return list(zip(*runs, strict=True))

    def needs(self, error: float) -> list[Need]:
        rng, root = np.random.default_rng(0), self._root
        inputs = [Traced(own) for own in _rdms(root)]
        traced = self._perturbers(inputs)
        amplitudes = [doubt.cautious for doubt in self.doubts]

        def row(of_norms: Iterator[Array], of_products: Iterator[Array]) -> Array:
            """The weights of the Majorana products in a sum of all N and Q."""
            weighted = []
            for own, first, second in zip(traced, of_norms, of_products, strict=True):
                weighted += [(own.norms, first + second * own.gaps), (own.excesses, second)]
            slopes = gradient(weighted, inputs)
            if root.orbitals is not None:
                slopes = [in_orbitals(own, root.orbitals[0].T) for own in slopes]
            weights, size = (
                product_weights(slopes),
                majorana.num_products(root.num_modes, root.tomogram.order),
            )
            return np.pad(weights, (0, size - len(weights)))

        def curved_row() -> Array:
            """Noise lowers a term by (δN − t δQ)² / Q."""
            scales = [
                rng.choice((-1, 1), own.gaps.shape)
                * np.sqrt(abs(own.products))
                / np.hypot(own.products, doubt.spreads)
                for doubt, own in zip(self.doubts, self._classes, strict=True)
            ]
            return row(iter(scales), (-t * own for t, own in zip(amplitudes, scales, strict=True)))

        linear = row((-2 * t for t in amplitudes), (t**2 for t in amplitudes))
        curved = np.array([curved_row() for _ in range(_CURVED_ROWS)])
        return [
            Need(linear[None], (_LINEAR_SHARE * error) ** 2, is_rough=True),
            Need(curved, _CURVED_ROWS * _CURVED_SHARE * error, is_rough=True),
            element_need(root.tomogram, 1, _FOCK_SLACK * error),
        ]

    def warn_of_intruders(self) -> None:
        count = sum(map(_Doubt.intruders, self.doubts, self._classes, self._shaken))
        if count:
            warnings.warn(
                f"{count} of NEVPT2's denominators are small, and too noisy to be told from zero. Their "
                "terms were damped, so the correction may be off by more than its error bar. Ask for a finer "
                "accuracy. If that does not help, they are intruder states: enlarge the active space.",
                stacklevel=2,
            )

    def _perturbers(self, rdms: Sequence[Any]) -> list[_Perturbers]:
        classes: list[_Perturbers] = []
        _run(self._canonical, self._root, self._kernel, _into(classes), rdms)
        return classes


def _into(classes: list[_Perturbers]) -> Callable[[_Perturbers], tuple[float, float]]:
    """A sum that only keeps what it is given."""

    def keep(own: _Perturbers) -> tuple[float, float]:
        classes.append(own)
        return 0.0, 0.0

    return keep


def _run(
    nevpt: Any,
    root: CIShadow,
    kernel: Callable[[Any], float],
    summed: Callable[[_Perturbers], tuple[float, float]],
    rdms: Sequence[Any] | None = None,
) -> Any:
    """A copy of the calculation after PySCF's kernel has run on it, with the state's RDMs or with others."""
    nevpt = nevpt.copy()
    nevpt.set(ci=root, root=0, fcisolver=_Intermediates(nevpt, rdms))
    token = CLASS_SUM.set(lambda *arrays: summed(_Perturbers(*arrays)))
    try:
        kernel(nevpt)
    finally:
        CLASS_SUM.reset(token)
        nevpt.fcisolver = None
    return nevpt


def _rdms(root: CIShadow, means: Array | None = None) -> list[Array]:
    """The spin-summed RDMs in the root's orbitals, as far as its electrons make them non-zero."""
    if means is None and root.tomogram.order == 2:
        return list(root.rdms.real.summed())[: max(sum(root.state.electrons), 1)]
    means = root.tomogram.means if means is None else means
    orders = range(1, min(root.tomogram.order, max(sum(root.state.electrons), 1)) + 1)
    rdms = [spin_free_rdm(means, root.num_modes // 2, order) for order in orders]
    return rdms if root.orbitals is None else [in_orbitals(own, root.orbitals[0]) for own in rdms]


class _Intermediates:
    """The solver that PySCF's kernel sees. It answers as a DMRG solver does, with no CI vector."""

    nroots = 1

    def __init__(self, nevpt: Any, rdms: Sequence[Any] | None):
        self._nevpt, self._given = nevpt, rdms

    def _make_dm123(self, root: CIShadow, *_: object) -> list[Any]:
        rdms = self._given or _rdms(root)
        hamiltonian = active_hamiltonian(self._nevpt._mc, self._nevpt.mo_coeff)
        self._one_body, eri = hamiltonian.one_body[0], hamiltonian.two_body[0]
        self._two_body = eri.transpose(0, 2, 1, 3)
        self._means = {str(k): excitation_means(rdms, "pqrstu"[: 2 * k]) for k in (1, 2, 3)}
        self._means["f3ca"] = excitation_means(rdms, "pqrsaedf", ",cedf->pqrsac", eri)
        self._means["f3ac"] = excitation_means(rdms, "pqrsecdf", ",aedf->pqrsac", eri)
        return [self._means[k] for k in "123"]

    def nevpt_intermediate(self, name: str, norb: int, nelec: object, root: CIShadow) -> Any:
        from pyscf.mrpt import nevpt2

        make = {"A16": nevpt2.make_a16, "A22": nevpt2.make_a22}[name]
        return make(self._one_body, self._two_body, self._means, None, norb, nelec)
