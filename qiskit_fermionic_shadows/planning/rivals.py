"""Which targets rotated orbitals are tried for, and what the settings that they have to beat would take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from ..algebra import majorana, rdm
from ..algebra.sum_rules import sum_rule_projector
from ..algebra.terms import Terms
from ..data.settings import OrbitalRotations, Settings
from ..data.target import Target
from ..schemes.allocation import allocate
from ..schemes.auto import AutoScheme
from ..schemes.auto.rotations.noise import bias_of, setting_errors
from ..schemes.auto.tomography.demands import OBSERVABLES_SHARE, element_rows, order_of
from ..schemes.auto.tomography.fitting import Fit, Fitter
from ..schemes.auto.tomography.guess import Guess
from ..schemes.auto.tomography.search import MOST_COHERENT
from ..schemes.schedules import Schedule
from ..schemes.scheme import Scheme
from ..schemes.splits import Grouping, Splitter
from .planner import Conditions
from .rdm_bounds import RdmBounds
from .schedule_planner import MARGIN, blind_shots

# The constants of this file trade shots against classical time, and change no error bar. benchmarks.lists and
# benchmarks.rdms chose them.

#: Rotations are tried only if there are this many shots for each, so that all can show their variance.
SHOTS_PER_SETTING = 40
# For observables they are tried only if other settings would take this many shots, 5 s of a device's time.
_LEAST_SHOTS = 15_000
# And this many for each coordinate of the RDMs, so that a fit takes a small part of that time.
_SHOTS_PER_COORDINATE = 10
# Observables are small beside the largest if their squared coefficients add up to this part of its own.
_BESIDE_MAIN = 0.5
# One-body terms are fitted with the 2-RDM from this many for each of its coordinates on.
_SHOTS_FOR_PAIRS = 100
# With more terms than this, Clifford settings take minutes to find and thousands of circuits.
_MOST_TERMS = 5000
# Such observables are taken to need this part of the shots of a random state.
_PART_OF_BLIND = 0.2
# Rotations that take less than this part of a rough forecast for Clifford settings spare their search.
_CLEAR_GAIN = 0.6
# A cover of matchings takes about this many times the shots that counting gives.
_COVER_EXCESS = 3
# A rotation that merges with the ansatz adds less than this part to the faults of a shot.
_MOST_ADDED_FAULTS = 0.1
# Undoing the faults of a setting's gates raises the logarithm of the variance by this much for each.
_LOSS_PER_FAULT = 2.0


def fitter_for(scheme: Scheme, target: Target, conditions: Conditions) -> Fitter | None:
    """None unless the scheme is ``"auto"``, and RDMs within reach of rotations give the whole target."""
    if not isinstance(scheme, AutoScheme) or scheme.least_hits > 1 or target.system.num_particles is None:
        return None
    if target.system.cones_meet is not None:
        # A rotation of all orbitals would be deeper than the circuit.
        return None
    terms = _surviving(target)
    order = max(target.order or 0, order_of(terms, target.system) if terms else 0)
    fitter = Fitter(target.system, order, conditions.preparation, scheme.load_shots)
    if not fitter.is_possible:
        return None
    if terms and order == 1 and not target.order:
        fitter = _with_pairs(fitter, terms, target, conditions)
    # Mirror circuits correct the gates of Clifford settings only, so rotations must then add next to none.
    is_at_par = conditions.methods.residuals.clifford_gates == 1
    return fitter if is_at_par or fitter.errors < _MOST_ADDED_FAULTS * conditions.preparation.faults else None


def _with_pairs(fitter: Fitter, terms: Terms, target: Target, conditions: Conditions) -> Fitter:
    """That of the 2-RDM, if it pays for one-body terms: the pairs' parities cancel some of their noise."""
    wider, inflation = replace(fitter, order=2), conditions.methods.residuals.inflation
    shots = inflation * terms.largest_square / target.precision**2 if target.precision else np.inf
    if not wider.is_possible or wider.space.size > MOST_COHERENT:
        return fitter
    return wider if min(shots, target.shots or np.inf) > _SHOTS_FOR_PAIRS * wider.space.size else fitter


def _surviving(target: Target) -> Terms | None:
    terms = target.observables
    return terms.select(~target.system.vanishes(terms.products)) if terms else None


@dataclass(frozen=True)
class _Outlook:
    """The raw ``shots`` of some ``settings``, whose gates add these ``errors`` to a shot."""

    shots: float
    settings: int
    errors: float
    is_rotated: bool = False


@dataclass(frozen=True, eq=False)
class Rival:
    """The other settings of ``"auto"`` for a target.

    ``settings_of_terms`` makes those of its observables, and ``cover`` those of its RDM.
    """

    target: Target
    fitter: Fitter
    conditions: Conditions
    settings_of_terms: Callable[[], Schedule | Grouping]
    cover: Callable[[], Schedule]

    @cached_property
    def _terms(self) -> Terms | None:
        return _surviving(self.target) or None

    @cached_property
    def _precision(self) -> float:
        """The target's, or about what its shots allow."""
        target = self.target
        blind = np.sqrt((self._terms.largest_square if self._terms else 1) / (target.shots or np.inf))
        return max(target.precision or 0.0, float(blind))

    @property
    def is_worth_beating(self) -> bool:
        """Whether there are enough shots to save, by ever dearer checks."""
        terms, fitter = self._terms, self.fitter
        if terms is not None and not self.target.order:
            # One observable of two bodies has a search of its own, which serves small others beside it too.
            has_main = terms.weights.sum() < (1 + _BESIDE_MAIN) * terms.largest_square
            if (has_main and fitter.order < 3) or not majorana.flips(terms.products).any():
                return False
            if (
                not self.target.shots
                and abs(terms.coefficients).sum(axis=1).max() ** 2 < _LEAST_SHOTS * self._precision**2
            ):
                return False
        if terms is not None and fitter.from_circuit is None:
            return False
        least = SHOTS_PER_SETTING * fitter.fewest_settings * self._least_shots_factor
        if not self.target.order:
            has_rival = self._settings is not None
            least = max(least, _LEAST_SHOTS, has_rival * _SHOTS_PER_COORDINATE * fitter.space.size)
        shots = min(self.shots * self.conditions.methods.residuals.inflation, self._room)
        return shots >= least and fitter.can_run

    @property
    def _least_shots_factor(self) -> float:
        """A device may bill a least number of shots for each circuit."""
        return max(2 * self.conditions.least_shots / SHOTS_PER_SETTING, 1)

    @property
    def _room(self) -> float:
        shots = self.target.shots
        return np.inf if shots is None else self.conditions.methods.without_calibration(shots)

    @cached_property
    def shots(self) -> float:
        """About how many raw shots it takes."""
        if self.target.precision is None:
            return self._room
        of_rdm = (
            _COVER_EXCESS * self._bounds.least_variance / self.target.precision**2 if self._bounds else 0.0
        )
        return min(max(of_rdm, self._rough_of_terms), self._room)

    @cached_property
    def _bounds(self) -> RdmBounds | None:
        order = self.target.order
        return RdmBounds(self.target, order, 1, self.conditions.methods) if order else None

    def _of_matchings(self, guess: Guess) -> float:
        """The largest variance of an element for one shot or, with no precision, their squared error."""
        target, system, order = self.target, self.target.system, self.target.order
        assert order is not None
        products = majorana.all_products(system.num_modes, order)
        is_free = ~system.vanishes(products) & products.any(axis=1)
        rates = np.zeros(len(products))
        rates[is_free] = self.cover().hit_rates(products[is_free])
        if target.precision is not None:
            # Their first round is sized for a random state.
            return max(
                blind_shots(rdm.element_matrix(system.num_modes, k), rates, 1) for k in range(1, order + 1)
            )
        each = np.divide(self.fitter.variances_of(products, guess), rates, out=0 * rates, where=is_free)
        projector = sum_rule_projector(system, order, rates)
        rows = (element_rows(system, k, projector, is_each=False) for k in range(1, order + 1))
        return sum(float(np.sum(abs(part).power(2) @ each)) for part in rows)

    @property
    def _part_of_rdm(self) -> float:
        """What the RDM is taken to make up of a fit's variance."""
        return 1 - OBSERVABLES_SHARE if self._terms and self.target.precision is None else 1.0

    def _beats_matchings(self, variance: float, guess: Guess) -> bool:
        """The search for a cover is left out where counting settles it."""
        assert self._bounds is not None
        least = self._bounds.least_variance if self.target.precision else self._bounds.least_squared_error
        return variance < least or variance < self._of_matchings(guess)

    @cached_property
    def _settings(self) -> Schedule | Splitter | None:
        if self._terms is None or len(self._terms) > _MOST_TERMS:
            return None
        if isinstance(settings := self.settings_of_terms(), Schedule):
            return settings
        splitter = settings.copy().splitter_for(self.conditions.preparation)
        splitter.use_prior(self._precision)
        return splitter

    @cached_property
    def _rough_of_terms(self) -> float:
        if self._terms is None:
            return 0.0
        if isinstance(self._settings, Splitter):
            return self._settings.expected_shots(self._precision)
        return (
            self._outlook.shots
            if self._settings
            else _PART_OF_BLIND * self._terms.largest_square / self._precision**2
        )

    @cached_property
    def _outlook(self) -> _Outlook:
        """That of the observables."""
        terms, settings, preparation = self._terms, self._settings, self.conditions.preparation
        assert terms is not None
        assert settings is not None
        if isinstance(settings, Schedule):
            assert self.fitter.from_circuit is not None
            # Near a determinant, the diagonal terms hardly vary.
            rates = settings.hit_rates(terms.products) / self.fitter.variances_of(
                terms.products, self.fitter.from_circuit
            )
            shots = MARGIN * blind_shots(terms.coefficients, rates, self._precision)
            return self._outlook_of(settings.known_settings(), None, shots)
        split = settings.split(self._precision)
        each = allocate(split.variances, self._precision**2)
        with_noise, without = (
            preparation.residuals.likely_inflation(
                preparation.faults, preparation.misread, part, self.target.system
            )
            for part in (settings.noise_part(), 0.0)
        )
        return self._outlook_of(split.lineup, each + np.finfo(float).tiny, each.sum() * with_noise / without)

    def _outlook_of(self, lineup: Sequence[Settings], shares: Array | None, shots: float) -> _Outlook:
        errors = setting_errors(lineup, self.target.system.encoding, self.conditions.preparation)
        is_rotated = any(isinstance(settings, OrbitalRotations) for settings in lineup)
        return _Outlook(shots, len(errors), float(np.average(errors, weights=shares)), is_rotated)

    def _time(self, outlook: _Outlook) -> float:
        """In shots."""
        residuals = self.conditions.methods.residuals
        gain = np.exp(_LOSS_PER_FAULT * outlook.errors) if self.conditions.methods else 1
        return float(
            outlook.shots * gain * residuals.inflation + self.conditions.least_shots * outlook.settings
        )

    def is_beaten_by(self, fit: Fit, guess: Guess) -> bool:
        """Whether a fit takes less time, and its gates leave no more bias than that gains."""
        shots = fit.variances.max() / self._precision**2
        ours = _Outlook(shots, len(fit.schedule.lineup[0]), self.fitter.errors, True)
        if self.target.order and self._beats_matchings(fit.variances.max() * self._part_of_rdm, guess):
            return True
        if self.target.order and self.target.precision is None:
            return False
        if self._terms is None or self._settings is None:
            return self._terms is not None
        if not self.conditions.preparation.gate_error and shots < _CLEAR_GAIN * self._rough_of_terms:
            return True
        ratio, precision = self._time(ours) / max(self._time(self._outlook), 1), self._precision
        our_bias, their_bias = map(self._bias, (ours, self._outlook))
        return ratio < 1 and precision**2 * ratio + our_bias**2 < precision**2 + their_bias**2

    def _bias(self, outlook: _Outlook) -> float:
        assert self._terms is not None
        preparation, size = self.conditions.preparation, np.sqrt(self._terms.largest_square)
        faults = preparation.residuals.ansatz * (preparation.faults + outlook.errors)
        return bias_of(size * faults, outlook.is_rotated, self.target.system.num_modes, preparation)
