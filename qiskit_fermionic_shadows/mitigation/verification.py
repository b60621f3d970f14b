"""What the methods that discard shots have in common: finding the checks that each setting allows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, count_bits, offsets_of, pack
from ..algebra.system import System
from ..data.incidence import Incidence
from ..data.settings import OrbitalRotations, Settings
from .calibration import Checks
from .compiled_state import CompiledState
from .method import Mitigation
from .sums import measured_masks

# To be corrected for readout, a count of k parities is expanded in 2^k terms, unless each is a single qubit.
# At this many, a shot takes a thousand times as long as without.
_MOST_EXPANDED = 10
# With more faults than this in a shot of a wide circuit, misread bits included, most of the shots that pass
# have had several, and the checks only lose shots.
_MOST_FAULTS = 2.5
#: The part of the faults' bias that post-selection leaves, at the low end of what LUCJ states show.
BIAS_LEFT = 0.2


class Verification(Mitigation, ABC):
    """A method that discards the shots in which something that the particle numbers fix reads otherwise."""

    needs_numbers = True

    def pays(self, state: CompiledState, earlier: Sequence[Mitigation]) -> bool:
        misread = state.compiler.device.misread(state.program.qubits)
        return not state.is_wide or state.faults + misread <= _MOST_FAULTS

    @abstractmethod
    def products(self, members: Array) -> Array:
        """The products of which a known number read −1, for a group of modes."""

    @abstractmethod
    def from_occupations(self, bits: Array) -> Array:
        """The masks of those products, given the masks of the group's occupations along axis 1."""

    @abstractmethod
    def target(self, particles: int) -> int:
        """That number, if the group holds these particles."""


def find_checks(
    methods: Sequence[Verification],
    settings: Settings,
    frames: tuple[Array, Array],
    system: System,
    *,
    is_expanded: bool,
) -> Checks:
    """For each setting, the check of each species that it allows, or else one of all species together.

    Args:
        methods: The kinds of check, the strongest first.
        settings: The settings of a block.
        frames: The masks and flips that give the settings' bits from the measured ones.
        system: Its particle numbers are checked.
        is_expanded: Whether the checks will be corrected for readout.
    """
    (masks, flips), species, none = frames, system.species, np.zeros(0, dtype=np.int64)
    groups = [*species, (np.ones(system.num_modes, dtype=bool), sum(count for _, count in species))]
    found = [Checks(none, none, none, masks[:0, 0], none.astype(np.uint8))]
    unchecked = np.zeros(len(settings), dtype=bool)
    for index, (members, count) in enumerate(groups):
        is_open = unchecked if index == len(species) else np.ones(len(settings), dtype=bool)
        for method in methods:
            if not is_open.any():
                break
            owners, chosen, minus = _find_bits(method, settings, members, np.flatnonzero(is_open), system)
            size = chosen.shape[1]
            rows, offsets = measured_masks(
                masks, flips, np.repeat(owners, size), chosen.reshape(-1, chosen.shape[2])
            )
            targets = np.full(len(owners), method.target(count))
            checks = Checks(owners, np.full(len(owners), size), targets, rows, offsets ^ minus.ravel())
            lengths = count_bits(rows).reshape(len(owners), size)
            usable = np.ones(len(owners), dtype=bool)
            if is_expanded and size * (1 if index == len(species) else len(species)) > _MOST_EXPANDED:
                spread = count_bits(np.bitwise_or.reduce(rows.reshape(-1, size, rows.shape[1]), axis=1))
                usable = (lengths == 1).all(axis=1) & (spread == size)
            # What the mapper has fixed depends on no measured bit.
            found.append(checks.select(np.flatnonzero(usable & lengths.any(axis=1))))
            is_open[owners[usable]] = False
        unchecked = is_open if index == 0 else unchecked & is_open
    joined = Checks(
        *(np.concatenate(parts) for parts in zip(*(vars(c).values() for c in found), strict=True))
    )
    return joined.select(np.argsort(joined.settings, kind="stable"))


def can_be_expanded(checks: Checks) -> bool:
    """Whether every check is short enough to be corrected for readout."""
    if not len(checks.sizes):
        return True
    mixed = np.maximum.reduceat(count_bits(checks.masks) != 1, offsets_of(checks.sizes)[:-1])
    return bool(np.all(checks.sizes[mixed] <= _MOST_EXPANDED))


def _find_bits(
    method: Verification, settings: Settings, members: Array, candidates: Array, system: System
) -> tuple[Array, Array, Array]:
    """Those of the candidate settings that read all of a method's products for a group of modes.

    For each of them, and each product: which of the setting's bits add up to it, and an offset.
    """
    if isinstance(settings, OrbitalRotations):
        singles = pack(np.eye(system.num_modes, dtype=bool))
        inside = (np.abs(settings.table[candidates][:, members]) ** 2).sum(axis=1)
        reads = (np.abs(inside - np.round(inside)) < 1e-9).all(axis=1)
        bits = singles[np.nonzero(inside[reads] > 0.5)[1]].reshape(-1, members.sum(), singles.shape[1])
        chosen = method.from_occupations(bits)
        return candidates[reads], chosen, np.zeros(chosen.shape[:2], dtype=np.uint8)
    products = method.products(members)
    incidence = Incidence.of([settings[candidates]], products, system.encoding)
    reads = np.flatnonzero(np.diff(incidence.offsets) == len(products))
    entries = incidence.entries_of(reads).reshape(-1, len(products))
    return candidates[reads], incidence.masks[entries], (incidence.signs[entries] < 0).astype(np.uint8)
