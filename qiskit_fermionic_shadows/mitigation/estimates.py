"""Mitigated estimates of products, from blocks that need not all have the same methods."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, count_bits
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..estimation.products import ProductEstimates
from ..estimation.tally import Tally, tally
from ..measurement.ensemble import Ensemble
from ..measurement.incidence import Incidence
from ..measurement.plan import Samples
from ..measurement.split import Split
from ..statistics.estimate import Estimate
from .calibration import Calibration
from .corrections import post_selected, undamped
from .methods import SYMMETRY_ADJUSTED, Methods
from .sums import Source, Sums, add_up, incidences_of
from .symmetry import adjusted, with_symmetries

# Only an ensemble's eigenvalues depend on the encoding, and a split has no ensemble.
_UNUSED = Encoding.jordan_wigner(1)


@dataclass(frozen=True, eq=False)
class CorrectedTally:
    """The sums of the samples and mirrors of each choice of methods, and the tally of unmitigated blocks."""

    corrected: Mapping[Methods, tuple[Sums, Sums | None]]
    plain: Tally | None = None

    def __add__(self, other: CorrectedTally | Tally) -> CorrectedTally:
        other = CorrectedTally({}, other) if isinstance(other, Tally) else other
        corrected = {**self.corrected, **other.corrected}
        for methods in self.corrected.keys() & other.corrected.keys():
            (sums, mirror), (more, mirrored) = self.corrected[methods], other.corrected[methods]
            corrected[methods] = sums + more, mirror and mirrored and mirror + mirrored
        both = self.plain and other.plain and self.plain + other.plain
        return CorrectedTally(corrected, both or self.plain or other.plain)

    __radd__ = __add__


def corrected_tally(
    blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool
) -> CorrectedTally:
    """Sum the ``wanted`` products or, given an order, all products up to it by rank."""
    encoding = system.encoding
    groups: dict[Methods, list[tuple[Samples, Calibration]]] = defaultdict(list)
    plain = []
    for block in blocks:
        if (calibration := Calibration.of(block, encoding.num_qubits)) is None:
            plain.append(block)
        else:
            groups[calibration.methods].append((block, calibration))
    corrected = {}
    for methods, members in groups.items():
        products = _summed(wanted, methods, system)
        listed = wanted if isinstance(wanted, int) else products
        sources = [(block, own, incidences_of(block.settings, listed, encoding)) for block, own in members]
        corrected[methods] = add_up(sources, len(products), is_random)
    return CorrectedTally(corrected, tally(plain, wanted, encoding, is_random) if plain else None)


def corrected_estimates(
    tallied: CorrectedTally, wanted: Array | int, system: System, ensemble: Ensemble | None
) -> ProductEstimates:
    """The mitigated means of the products of a tally."""
    products = _summed(wanted, (), system)
    parts = []
    for methods, (sums, mirror) in sorted(tallied.corrected.items()):
        summed = _summed(wanted, methods, system)
        estimates = post_selected(sums, summed, ensemble, system.encoding)
        if mirror is not None:
            estimates = undamped(estimates, sums, mirror, majorana.degrees(summed))
        if SYMMETRY_ADJUSTED in methods:
            estimates = adjusted(estimates, summed, system)
        parts.append(replace(estimates, **{k: v[: len(products)] for k, v in vars(estimates).items()}))
    if tallied.plain is not None:
        parts.append(ProductEstimates.of(tallied.plain, products, ensemble, system.encoding))
    return parts[0] if len(parts) == 1 else _pooled(parts)


def corrected_split(split: Split, samples: Sequence[Samples]) -> Estimate:
    """One round's mitigated observables. Each entry of the split is estimated as a product of its own."""
    count = len(split.masks)
    entries = Incidence(split.offsets, np.arange(count), split.masks, np.ones(count, dtype=np.int64))

    def sources() -> Iterator[Source]:
        start = 0
        for block in samples:
            calibration = Calibration.of(block)
            assert calibration is not None
            yield block, calibration, [entries.select(np.arange(start, start := start + len(block.shots)))]

    sums, mirror = add_up(sources(), count, is_random=False)
    estimates = post_selected(sums, split.masks, None, _UNUSED)
    if mirror is not None:
        estimates = undamped(estimates, sums, mirror, count_bits(split.masks))
    values, stds = estimates.combine(csr_array(split.weights.T))
    return Estimate(values.real, stds)


def _summed(wanted: Array | int, methods: Methods, system: System) -> Array:
    if isinstance(wanted, int):
        return majorana.all_products(system.num_modes, wanted)
    return with_symmetries(wanted, system) if SYMMETRY_ADJUSTED in methods else wanted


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
