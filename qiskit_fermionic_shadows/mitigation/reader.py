"""Reading samples with their calibration. Blocks need not all have the same methods, or any."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, count_bits, offsets_of
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..circuits.circuit_sets import STATE
from ..estimation.fragments import RoundEstimate
from ..estimation.products import ProductEstimates
from ..estimation.reader import Reader, Totals
from ..estimation.tally import Tally, tally
from ..measurement.ensemble import Ensemble
from ..measurement.incidence import Incidence
from ..measurement.plan import Samples
from ..measurement.split import Split
from .calibration import Calibration
from .corrections import post_selected
from .method import Summed
from .methods import Methods, restored
from .sums import Source, Sums, add_up, incidences_of

# Only an ensemble's eigenvalues depend on the encoding, and a split has no ensemble.
_UNUSED = Encoding.jordan_wigner(1)
# Post-selection can lower the variance, but one round is not trusted to show more of a gain than this. It
# only sizes the next round, and enters no error bar.
_LEAST_INFLATION = 0.1


@dataclass(frozen=True, eq=False)
class CorrectedTally:
    """The sums of the blocks of each list of methods, and the tally of the unmitigated blocks."""

    corrected: Mapping[tuple[str, ...], Mapping[str, Sums]]
    plain: Tally | None = None

    def __add__(self, other: CorrectedTally) -> CorrectedTally:
        corrected = {**self.corrected, **other.corrected}
        for names in self.corrected.keys() & other.corrected.keys():
            corrected[names] = {
                k: sums + other.corrected[names][k] for k, sums in self.corrected[names].items()
            }
        both = self.plain and other.plain and self.plain + other.plain
        return CorrectedTally(corrected, both or self.plain or other.plain)


class CorrectingReader(Reader):
    """Applies to each block the methods that it was measured with."""

    def totals(
        self, blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool
    ) -> Totals:
        encoding = system.encoding
        groups: dict[tuple[str, ...], list[tuple[Samples, Calibration]]] = defaultdict(list)
        plain = []
        for block in blocks:
            methods, calibration = restored(block, encoding.num_qubits)
            if calibration is None:
                plain.append(block)
            else:
                groups[methods.names].append((block, calibration))
        corrected = {}
        for names, members in groups.items():
            products = _summed(wanted, Methods.named(names), system)
            listed = wanted if isinstance(wanted, int) else products
            sources = [
                (block, own, incidences_of(block.settings, listed, encoding)) for block, own in members
            ]
            corrected[names] = add_up(sources, len(products), is_random)
        return CorrectedTally(
            corrected, tally(plain, wanted, encoding, is_random) if plain or not groups else None
        )

    def means(
        self, totals: Totals, wanted: Array | int, system: System, ensemble: Ensemble | None
    ) -> ProductEstimates:
        assert isinstance(totals, CorrectedTally)
        parts = []
        for names, sums in sorted(totals.corrected.items()):
            methods = Methods.named(names)
            products = _summed(wanted, methods, system)
            estimates = post_selected(sums[STATE], products, ensemble, system.encoding)
            summed = Summed(sums=sums, degrees=majorana.degrees(products), products=products, system=system)
            for method in methods.members:
                estimates = method.correct(estimates, summed)
            kept = slice(None if isinstance(wanted, int) else len(wanted))
            parts.append(replace(estimates, **{k: v[kept] for k, v in vars(estimates).items()}))
        if totals.plain is not None:
            parts.append(super().means(totals.plain, wanted, system, ensemble))
        return parts[0] if len(parts) == 1 else _pooled(parts)

    def _round_estimate(self, split: Split, samples: Sequence[Samples]) -> RoundEstimate:
        raw = super()._round_estimate(split, samples)
        if not samples[0].is_mitigated:
            return raw
        estimates = _entry_estimates(split, samples)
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
            raw, values=estimates.means @ split.weights, variances=variances, unseen=gain * raw.unseen
        )
        plain = raw.allowed_variances
        inflation = np.divide(corrected.allowed_variances, plain, out=np.ones(len(plain)), where=plain > 0)
        return replace(corrected, inflation=np.maximum(inflation, _LEAST_INFLATION))


def _entry_estimates(split: Split, samples: Sequence[Samples]) -> ProductEstimates:
    """The corrected mean of each entry of a split, as if it were a product of its own."""
    count = len(split.masks)
    entries = Incidence(split.offsets, np.arange(count), split.masks, np.ones(count, dtype=np.int64))
    calibrations = [restored(block) for block in samples]
    ends = offsets_of(np.array([len(block.shots) for block in samples]))

    def sources() -> Iterator[Source]:
        for index, (block, (_, calibration)) in enumerate(zip(samples, calibrations, strict=True)):
            assert calibration is not None
            yield block, calibration, [entries.select(np.arange(ends[index], ends[index + 1]))]

    sums = add_up(sources(), count, is_random=False)
    estimates = post_selected(sums[STATE], split.masks, None, _UNUSED)
    for method in calibrations[0][0].members:
        estimates = method.correct(estimates, Summed(sums=sums, degrees=count_bits(split.masks)))
    return estimates


def _summed(wanted: Array | int, methods: Methods, system: System) -> Array:
    """The wanted products, and after them those that their correction needs."""
    if isinstance(wanted, int):
        return majorana.all_products(system.num_modes, wanted)
    return np.concatenate([wanted, *(method.further_products(wanted, system) for method in methods.members)])


def _pooled(parts: Sequence[ProductEstimates]) -> ProductEstimates:
    """The mean of independent estimates, weighted by their numbers of readings."""
    counts = np.array([part.counts for part in parts])
    shares = counts / np.maximum(counts.sum(axis=0), 1e-300)
    weighted = list(zip(shares, parts, strict=True))
    return replace(
        parts[0],
        means=(shares * [part.means for part in parts]).sum(axis=0),
        deviations=np.concatenate([s[:, None] * p.deviations for s, p in weighted], axis=1, dtype=np.float32),
        ceilings=(shares**2 * [part.ceilings for part in parts]).sum(axis=0),
        counts=counts.sum(axis=0),
        biases=(shares * [part.biases for part in parts]).sum(axis=0),
    )
