"""The conditions that declared particle numbers put on each setting's measured bits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, count_bits, offsets_of, pack, runs
from ..algebra import majorana
from ..algebra.system import System
from ..measurement.incidence import Incidence
from ..measurement.settings import OrbitalRotations, Settings
from .frames import measured_masks

#: To be corrected for readout, a count of k parities is expanded in 2^k terms, unless each is a single qubit.
MOST_EXPANDED = 10


@dataclass(frozen=True, eq=False)
class Checks:
    """A shot of setting ``settings[c]`` passes check c if ``targets[c]`` of the check's bits are 1.

    The check has ``sizes[c]`` bits, in consecutive rows: row r is ``flips[r]`` plus the parity of the
    measured bits in ``masks[r]``. A check of one bit verifies a parity. ``settings`` does not decrease.
    """

    settings: Array
    sizes: Array
    targets: Array
    masks: Array
    flips: Array

    def select(self, checks: Array) -> Checks:
        """Only these checks, in this order."""
        rows = runs(offsets_of(self.sizes)[checks], self.sizes[checks])
        return Checks(
            self.settings[checks],
            self.sizes[checks],
            self.targets[checks],
            self.masks[rows],
            self.flips[rows],
        )


def _parity_products(groups: list[Array]) -> Array:
    """The products Π (1 − 2n) = (−1)^N over each group of modes."""
    return pack(np.repeat(np.array(groups), 2, axis=1))


def parities_are_fixed(system: System) -> bool:
    """Whether the mapper has removed the qubits that hold all declared parities."""
    x, z, _ = system.encoding.to_paulis(_parity_products([members for members, _ in system.species]))
    return not (x | z)[:, : system.encoding.num_qubits].any()


def find_checks(
    settings: Settings, masks: Array, flips: Array, system: System, parity: bool, number: bool, expanded: bool
) -> Checks:
    """The strongest check of each species that each setting allows, or else one of all species together.

    ``masks`` and ``flips`` give the settings' bits from the measured ones. ``expanded`` says that the checks
    will be corrected for readout.
    """
    n, species = system.num_modes, system.species
    groups = [*species, (np.ones(n, dtype=bool), sum(count for _, count in species))]
    found: list[Checks] = []
    unchecked = np.zeros(len(settings), dtype=bool)
    for index, (members, count) in enumerate(groups):
        is_open = unchecked if index == len(species) else np.ones(len(settings), dtype=bool)
        for counts in [True] * number + [False] * parity:
            owners, chosen, minus = _find_bits(settings, system, members, counts, is_open)
            size = chosen.shape[1]
            rows, offsets = measured_masks(
                masks, flips, np.repeat(owners, size), chosen.reshape(-1, chosen.shape[2])
            )
            targets = np.full(len(owners), count if counts else count % 2)
            checks = Checks(owners, np.full(len(owners), size), targets, rows, offsets ^ minus.ravel())
            lengths = count_bits(rows).reshape(len(owners), size)
            usable = np.ones(len(owners), dtype=bool)
            if expanded and size * (1 if index == len(species) else len(species)) > MOST_EXPANDED:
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


def _find_bits(
    settings: Settings, system: System, members: Array, counts: bool, is_open: Array
) -> tuple[Array, Array, Array]:
    """The open settings that read a group's occupations, or else its parity.

    For each of them, and each of those quantities: which of the setting's bits add up to it, and an offset.
    """
    n, size = system.num_modes, int(members.sum()) if counts else 1
    candidates = np.flatnonzero(is_open)
    singles = pack(np.eye(n, dtype=bool))
    if not len(candidates):
        return candidates, np.zeros((0, size, singles.shape[1]), np.int64), np.zeros((0, size), np.uint8)
    if isinstance(settings, OrbitalRotations):
        inside = (np.abs(settings.table[candidates][:, members]) ** 2).sum(axis=1)
        reads = (np.abs(inside - np.round(inside)) < 1e-9).all(axis=1)
        chosen = singles[np.nonzero(inside[reads] > 0.5)[1]].reshape(-1, members.sum(), singles.shape[1])
        chosen = chosen if counts else np.bitwise_or.reduce(chosen, axis=1, keepdims=True)
        return candidates[reads], chosen, np.zeros(chosen.shape[:2], dtype=np.uint8)
    products = majorana.occupation_products(n)[members] if counts else _parity_products([members])
    incidence = Incidence.of([settings[candidates]], products, system.encoding)
    reads = np.flatnonzero(np.diff(incidence.offsets) == size)
    entries = incidence.entries_of(reads).reshape(-1, size)
    return candidates[reads], incidence.masks[entries], (incidence.signs[entries] < 0).astype(np.uint8)
