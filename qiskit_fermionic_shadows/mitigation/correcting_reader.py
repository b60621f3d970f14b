"""Reading samples with their calibration. Blocks need not all have the same methods, or any."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, count_bits, offsets_of, pack, unpack
from .._base.limits import MAX_ORDER
from ..algebra import majorana, rdm
from ..algebra.encoding import Encoding
from ..algebra.minors import minors, places_in, strings_of
from ..algebra.system import System
from ..circuits.circuit_sets import STATE
from ..classical.known_states import KnownState
from ..data.ensemble import Ensemble
from ..data.incidence import Incidence
from ..data.plan import Samples
from ..data.settings import OrbitalRotations, Settings
from ..data.split import Split
from ..estimation.fragments import RoundEstimate
from ..estimation.incidences import incidences_of
from ..estimation.products import ProductEstimates, averaged
from ..estimation.reader import Reader, Totals
from ..estimation.tally import Tally, tally
from .calibration import Calibration, Learned, require
from .corrections import post_selected
from .method import Summed
from .pipeline import Methods, restored
from .sums import Sums, add_up

# A group's methods, and its `Calibration.design`.
_GroupKey: TypeAlias = tuple[tuple[str, ...], tuple[bytes, ...]]
# Post-selection can lower the variance, but one round is not trusted to show more of a gain than this. It
# only sizes the next round, and enters no error bar.
_LEAST_INFLATION = 0.1


@dataclass(frozen=True, eq=False)
class _Group:
    """The sums of blocks that have the same methods and design, and what the methods learned in each."""

    sums: Mapping[str, Sums]
    learned: Mapping[str, tuple[Learned, ...]]

    @classmethod
    def of(cls, sums: Mapping[str, Sums], calibrations: Sequence[Calibration]) -> _Group:
        names = calibrations[0].learned
        return cls(sums, {name: tuple(block.learned[name] for block in calibrations) for name in names})

    def __add__(self, other: _Group) -> _Group:
        return _Group(
            {label: sums + other.sums[label] for label, sums in self.sums.items()},
            {name: blocks + other.learned[name] for name, blocks in self.learned.items()},
        )


@dataclass(frozen=True, eq=False)
class CorrectedTally:
    """The groups of mitigated blocks, by their methods and design, and the tally of the other blocks."""

    corrected: Mapping[_GroupKey, _Group]
    plain: Tally | None = None

    def __add__(self, other: CorrectedTally) -> CorrectedTally:
        corrected = {**self.corrected, **other.corrected}
        for key in self.corrected.keys() & other.corrected.keys():
            corrected[key] = self.corrected[key] + other.corrected[key]
        both = self.plain and other.plain and self.plain + other.plain
        return CorrectedTally(corrected, both or self.plain or other.plain)


class CorrectingReader(Reader):
    """Applies to each block the methods that it was measured with.

    An extrapolation is read at the noise factor ``read_at``. Any but 0 serves only to show the fit.
    """

    def __init__(self, read_at: float = 0.0):
        super().__init__()
        self._read_at = read_at

    def totals(
        self, blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool
    ) -> Totals:
        encoding = system.encoding
        groups: dict[_GroupKey, list[tuple[Samples, Calibration]]] = defaultdict(list)
        plain = []
        for block in blocks:
            methods, calibration = restored(block, encoding.num_qubits)
            if calibration is None:
                plain.append(block)
            else:
                groups[methods.names, calibration.design].append((block, calibration))
        corrected = {}
        for key, members in groups.items():
            products = _summed(wanted, Methods.named(key[0]), system)
            listed = wanted if isinstance(wanted, int) else products
            sources = [
                (block, calibration, incidences_of(block.settings, listed, encoding))
                for block, calibration in members
            ]
            corrected[key] = _Group.of(
                add_up(sources, len(products), is_random), [calibration for _, calibration in members]
            )
        return CorrectedTally(
            corrected, tally(plain, wanted, encoding, is_random) if plain or not groups else None
        )

    def means(
        self, totals: Totals, wanted: Array | int, system: System, ensemble: Ensemble | None
    ) -> ProductEstimates:
        assert isinstance(totals, CorrectedTally)
        parts = []
        for key in sorted(totals.corrected):
            group, methods = totals.corrected[key], Methods.named(key[0])
            products = _summed(wanted, methods, system)
            estimates = self._corrected(
                methods,
                group,
                partial(post_selected, products=products, ensemble=ensemble, encoding=system.encoding),
                degrees=majorana.degrees(products),
                products=products,
                system=system,
                exact=partial(_known_means, products, system),
            )
            parts.append(estimates if isinstance(wanted, int) else estimates.first(len(wanted)))
        if totals.plain is not None:
            parts.append(super().means(totals.plain, wanted, system, ensemble))
        return parts[0] if len(parts) == 1 else _pooled(parts)

    def _corrected(
        self, methods: Methods, group: _Group, select: Callable[[Sums], ProductEstimates], **terms: Any
    ) -> ProductEstimates:
        """A group's means, after ``select`` and then each method. ``terms`` are fields of `Summed`."""

        def after(count: int, summed: Summed) -> ProductEstimates:
            if not count:
                return select(summed.sums[STATE])
            summed = replace(summed, earlier=partial(after, count - 1))
            return methods.members[count - 1].correct(summed.earlier(summed), summed)

        summed = Summed(
            sums=group.sums,
            earlier=partial(after, len(methods.members)),
            learned=group.learned,
            read_at=self._read_at,
            **terms,
        )
        return summed.earlier(summed)

    def _round_estimate(self, split: Split, samples: Sequence[Samples], system: System) -> RoundEstimate:
        raw = super()._round_estimate(split, samples, system)
        if not samples[0].is_mitigated:
            return raw
        estimates = self._entry_estimates(split, samples, system)
        # The deviations are in single precision, and observables may have any unit.
        units = np.abs(split.weights).max(axis=0) + np.finfo(float).tiny
        pulls = csr_array((split.weights / units).T.astype(np.float32)) @ estimates.deviations
        variances = units**2 * np.sum(pulls.astype(float) ** 2, axis=1)
        # Corrections make a rare outcome weigh more, by as much as they do a completely random one.
        shots = np.repeat(np.concatenate([block.shots for block in samples]), np.diff(split.offsets))
        random = (1 / shots) @ split.weights**2
        gain = np.divide(
            estimates.ceilings @ split.weights**2, random, out=np.ones(len(units)), where=random > 0
        )
        corrected = replace(
            raw,
            values=estimates.means @ split.weights,
            variances=variances,
            unseen=gain * raw.unseen,
            event_variances=gain * raw.event_variances,
            floors=gain * raw.floors,
            systematics=estimates.systematics_of(split.weights.T),
        )
        plain = raw.allowed_variances
        inflation = np.divide(corrected.allowed_variances, plain, out=np.ones(len(plain)), where=plain > 0)
        return replace(corrected, inflation=np.maximum(inflation, _LEAST_INFLATION))

    def entry_means(self, split: Split, blocks: Sequence[Samples], system: System) -> ProductEstimates:
        groups: dict[_GroupKey | None, list[Samples]] = defaultdict(list)
        for block in blocks:
            methods, calibration = restored(block)
            groups[None if calibration is None else (methods.names, calibration.design)].append(block)
        plain = super().entry_means
        parts = [
            (self._entry_estimates if key else plain)(split, same, system) for key, same in groups.items()
        ]
        return parts[0] if len(parts) == 1 else _pooled(parts)

    def _entry_estimates(self, split: Split, samples: Sequence[Samples], system: System) -> ProductEstimates:
        """The corrected mean of each entry of a split, as if it were a separate product.

        The samples run through the split's lineup, once or several times.
        """
        count = len(split.masks)
        entries = Incidence(split.offsets, np.arange(count), split.masks, np.ones(count, dtype=np.int64))
        ends = offsets_of(np.array([len(block.shots) for block in samples]))
        sources = []
        for index, block in zip(cycle(range(len(split.lineup))), samples):
            methods, calibration = restored(block)
            assert calibration is not None
            sources.append((block, calibration, [entries.select(np.arange(ends[index], ends[index + 1]))]))
        calibrations = [calibration for _, calibration, _ in sources]
        labels = {tuple(calibration.variants) for calibration in calibrations}
        require(len(labels) == 1, "the blocks of a round have other variants")

        def exact(states: Sequence[KnownState]) -> Array:
            return np.concatenate(
                [
                    _known_parities(state, block.settings, part, system.encoding)
                    for state, (block, _, [part]) in zip(states, sources[: len(split.lineup)], strict=False)
                ]
            )

        group = _Group.of(add_up(sources, count, is_random=False), calibrations)
        select = partial(post_selected, products=split.masks, ensemble=None, encoding=system.encoding)
        return self._corrected(methods, group, select, degrees=count_bits(split.masks), exact=exact)


def _known_means(products: Array, system: System, states: Sequence[KnownState]) -> Array:
    """Blocks whose products are summed together have one design, and so one known state."""
    return states[0].means(products, system.encoding)


def _known_parities(state: KnownState, settings: Settings, entries: Incidence, encoding: Encoding) -> Array:
    """The mean of the parity of each entry's bits, in the setting that it belongs to."""
    owners = np.repeat(np.arange(len(settings)), np.diff(entries.offsets))
    chosen = unpack(entries.masks, encoding.num_modes).astype(bool)
    if isinstance(settings, OrbitalRotations):
        return _known_rotated_parities(state, settings, owners, chosen, encoding)
    generators = settings.generators(encoding)
    products, exponents = np.zeros((len(owners), generators.shape[2]), dtype=np.int64), np.zeros(len(owners))
    for bit in range(encoding.num_modes):
        products, gained = majorana.multiply(products, generators[owners, bit] * chosen[:, bit, None])
        exponents += gained
    # The generators commute, so their phases come to a sign.
    return np.asarray((1 - exponents % 4) * state.means(products, encoding))


def _known_rotated_parities(
    state: KnownState, settings: OrbitalRotations, owners: Array, chosen: Array, encoding: Encoding
) -> Array:
    n, sizes = encoding.num_modes, chosen.sum(axis=1)
    require(sizes.max(initial=0) <= MAX_ORDER, f"an entry of an orbital rotation has over {MAX_ORDER} bits")
    means, result = (
        state.means(majorana.all_products(n, int(sizes.max(initial=1))), encoding),
        np.ones(len(sizes)),
    )
    for order in np.unique(sizes[sizes > 0]).tolist():
        # The parities are the diagonal of the part of the RDM that has the most Majoranas.
        elements = rdm.element_matrix(n, order)
        longest = means[: elements.shape[1]] * (
            np.arange(elements.shape[1]) >= majorana.num_products(n, order - 1)
        )
        centred = (-2) ** order * rdm.to_packed(elements @ longest, n, order)
        turns = (minors(rotation[None], order)[0] for rotation in settings.table)
        diagonals = np.array([np.sum(turn * (centred @ turn.conj()), axis=0).real for turn in turns])
        [entries] = np.nonzero(sizes == order)
        places = places_in(strings_of(n, order), pack(chosen[entries])[:, 0])
        result[entries] = diagonals[owners[entries], places]
    return result


def _summed(wanted: Array | int, methods: Methods, system: System) -> Array:
    """The wanted products, and after them those that their correction needs."""
    if isinstance(wanted, int):
        return majorana.all_products(system.num_modes, wanted)
    return np.concatenate([wanted, *(method.further_products(wanted, system) for method in methods.members)])


def _pooled(parts: Sequence[ProductEstimates]) -> ProductEstimates:
    """The mean of independent estimates, weighted by their numbers of readings."""
    counts = np.array([part.counts for part in parts])
    return averaged(parts, counts / np.maximum(counts.sum(axis=0), 1e-300))
