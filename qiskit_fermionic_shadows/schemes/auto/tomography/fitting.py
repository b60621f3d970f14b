"""Whether rotations can give one state's RDMs, and their schedule for what is known of it."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import comb

import numpy as np

from ...._base.arrays import Array, as_words, pack, unpack
from ....algebra import majorana
from ....algebra.rdm_space import MOST_MODES, RdmSpace, num_coordinates, rdm_space
from ....algebra.system import System
from ....circuits.compile import compile_settings
from ....data.orbits import Orbits, whole_orbits
from ....data.plan import Plan, Samples, apportion
from ....data.readings import occupations_of
from ....data.round import Round
from ....data.settings import OrbitalRotations
from ...allocation import LEAST_SHOTS
from ...lifting import check_symmetries
from ...preparation import FLIP_VARIANCE, GATE_FLIPS, GATE_SCRAMBLES, PreparationModel
from ...schedules import FixedSchedule
from ..rotations.circuit_state import circuit_state
from ..rotations.noise import setting_errors
from .guess import Guess, Moments, Sector
from .search import Design, best_design, fewest_settings, random_rotations
from .variances import Demand

# A guess lists every string of each species. With more than this many, which are 6 particles in 12 orbitals,
# its covariances take too long.
_MOST_STRINGS = 924
# No space has more coordinates than this, which is the 2-RDM of 24 modes.
_MOST_COORDINATES = 30_000
# Nor has a setting more readings than this, as its covariances are dense.
_MOST_READINGS = 500
# Every guess is mixed with this much of a random determinant. With less, the weights would gain little, and
# the estimates would rest on outcomes too rare to show their variance.
_LEAST_BLUR = 0.002
# A pilot's shots are taken to miss this part of the weight of the determinants that came up once.
_MISSED = 0.5
# A pilot with fewer shots of the right particle numbers than this makes no guess.
_FEWEST_IN_SECTOR = 20
# Sums of readings that the particle numbers fix are given this variance, to keep the equations solvable.
_LEAST_RIDGE = 1e-4
# Counting the particles leaves about this part of the variance that faults add.
_LEFT_BY_COUNTING = 0.25
# A forecast, a plan under another mitigation and a repeated call ask for the same fit, so this many are kept.
_KEPT_FITS = 4
_LATEST: dict[Hashable, Fit] = {}


@dataclass(frozen=True, eq=False)
class RotatedSchedule(FixedSchedule):
    """Orbits of rotations. Their rounds give the RDMs by least squares, and read no product by itself."""

    orbits: Orbits | None = field(kw_only=True)

    @classmethod
    def of_round(cls, planned: Round, system: System) -> RotatedSchedule:
        """The one that goes on as an earlier round did."""
        assert planned.orbits is not None
        [plan] = planned.plans
        return cls([plan.settings], system.encoding, plan.shots.astype(float), orbits=planned.orbits)

    @property
    def least_shots(self) -> int:
        return LEAST_SHOTS * len(self.lineup[0])

    def num_settings(self, shots: float) -> float:
        return len(self.lineup[0])

    def plans(self, shots: int, rng: np.random.Generator) -> list[Plan]:
        assert self.fractions is not None
        return [Plan(self.lineup[0], apportion(self.fractions, shots, LEAST_SHOTS))]


@dataclass(frozen=True, eq=False)
class Fit:
    """A schedule, and the variance that each group of its demand is expected to have for one raw shot."""

    schedule: RotatedSchedule
    variances: Array


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits rotations for the RDMs of one state, up to an ``order``.

    ``load_shots`` is the time to load a circuit, counted in shots.
    """

    system: System
    order: int
    preparation: PreparationModel
    load_shots: float

    @property
    def is_possible(self) -> bool:
        """Whether the particle numbers are known, the mapper allows it, and the sizes are within reach."""
        system, n = self.system, self.system.num_modes
        if system.num_particles is None or not 0 < self.order <= n <= MOST_MODES:
            return False
        try:
            check_symmetries(system.encoding)
        except ValueError:
            return False
        species, size = len(system.num_particles), n // len(system.num_particles)
        return (
            (species == 2 or not system.encoding.is_reduced)
            and any(0 < count < size for count in system.num_particles)
            and comb(size, min(max(system.num_particles), size // 2)) <= _MOST_STRINGS
            and sum(comb(n, j) for j in range(1, self.order + 1)) <= _MOST_READINGS
            and num_coordinates(n, species, self.order) <= _MOST_COORDINATES
        )

    @cached_property
    def space(self) -> RdmSpace:
        return rdm_space(self.system.num_modes, len(self.system.species), self.order)

    @property
    def fewest_settings(self) -> int:
        return fewest_settings(self.space)

    @cached_property
    def example(self) -> OrbitalRotations:
        """A rotation with every gate that any may have."""
        return OrbitalRotations(random_rotations(Sector.of(self.system), 1))

    @cached_property
    def can_run(self) -> bool:
        return self.preparation.can_run(compile_settings(self.example, self.system.encoding))

    @cached_property
    def errors(self) -> float:
        """The faults that a rotation adds to a shot."""
        return float(setting_errors([self.example], self.system.encoding, self.preparation)[0])

    @cached_property
    def from_circuit(self) -> Guess | None:
        """The state that a classical simulation of the circuit finds."""
        ansatz, values = self.preparation.ansatz, self.preparation.values
        state = circuit_state(ansatz, values, self.system.encoding) if ansatz else None
        return Guess.of(Sector.of(self.system), state) if state else None

    def variances_of(self, products: Array, guess: Guess) -> Array:
        """About those of single readings of some products, on a guess with the device's faults."""
        variances = np.ones(len(products))
        [diagonal] = np.nonzero(~majorana.flips(products).any(axis=1))
        masks = pack(unpack(products[diagonal], 2 * self.system.num_modes)[:, ::2])[:, 0]
        alpha, beta = guess.sector.parities(guess.sector.halves(masks))
        means = np.sum(alpha * (guess.dephased().odds @ beta), axis=0) * np.exp(
            -self._part_left * self.preparation.faults
        )
        variances[diagonal] += _LEAST_BLUR - means**2
        return variances

    def from_shots(self, samples: Sequence[Samples]) -> Guess | None:
        """The mixture of the determinants that the diagonal setting has shown."""
        if not samples or not len(shots := occupations_of(samples)):
            return None
        sector = Sector.of(self.system)
        counts = sector.table(as_words(shots)[:, 0], np.ones(len(shots)))
        if (total := counts.sum()) < _FEWEST_IN_SECTOR:
            return None
        seen = Guess(sector, np.zeros(sector.shape, dtype=complex), counts / total)
        return seen.blurred(_MISSED * (1 + np.count_nonzero(counts == 1)) / total, 0.0)

    @property
    def _part_left(self) -> float:
        return _LEFT_BY_COUNTING if self.preparation.residuals.counted < 1 else 1.0

    def fit(self, demand: Demand, guess: Guess, shots: float) -> Fit:
        """For about this many shots."""
        preparation, left = self.preparation, self._part_left
        failed = 1 - np.exp(preparation.misread - preparation.faults - self.errors)
        flips = left * (preparation.misread + GATE_FLIPS * failed)
        ridge = min(FLIP_VARIANCE * flips / self.system.num_modes, 1)
        noisy = guess.blurred(GATE_SCRAMBLES * left * failed, ridge)
        # The faults that pass the checks, and those that a mitigation inserts, are in the variance at a far
        # greater weight than in the raw shots. Observables that hardly vary without them then need shots too.
        fitted = guess.blurred(1 - (1 - failed) * (1 - _LEAST_BLUR), ridge + _LEAST_RIDGE)
        rows, sizes = demand.rows, np.array([self.order, shots, self.load_shots, noisy.ridge])
        arrays = rows.data, rows.indices, rows.indptr, demand.groups, noisy.amplitudes, noisy.odds, sizes
        key = self.system.key, hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        if (fit := _LATEST.get(key)) is None:
            design = best_design(demand, fitted, shots, self.load_shots, self.system.real_state)
            fit = Fit(self._schedule(design), self._variances_on(noisy, design))
            if len(_LATEST) >= _KEPT_FITS:
                _LATEST.clear()
            _LATEST[key] = fit
        return fit

    def _schedule(self, design: Design) -> RotatedSchedule:
        covariances = design.variances.moments.covariances
        orbits = Orbits(self.order, self.space.num_species, design.charges, covariances)
        settings = OrbitalRotations(whole_orbits(design.leaders, design.charges))
        shares = np.repeat(design.shares, orbits.size)
        return RotatedSchedule([settings], self.system.encoding, shares, orbits=orbits)

    def _variances_on(self, guess: Guess, design: Design) -> Array:
        """Over an orbit, a state has about the covariances of the mixture of its determinants."""
        guess = guess if design.guess.amplitudes.any() else guess.dephased()
        return design.variances.with_covariances(Moments(guess, self.space, design.leaders).covariances)
