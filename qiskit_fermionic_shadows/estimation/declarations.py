"""Checking the declarations that a circuit's gates leave open against what was measured.

Noise breaks symmetries too, and the more so the wider a circuit is. But it blurs the outcomes. So where there
may be noise, only a sharp outcome that a declaration rules out counts against it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import pack, unpack
from ..algebra import majorana
from ..algebra.system import System
from ..data.plan import Samples
from ..data.readings import occupations_of
from ..data.record import Record
from ..data.settings import OrbitalRotations
from .pooled import Pool
from .reader import Reader
from .tally import tally

# No mean strays this many standard errors from its true value, even among millions.
_SIGMAS = 7
# That rests on a normal distribution, which fewer readings of a product than this do not have.
_ENOUGH_READINGS = 10
# Without noise, this part of the shots may have other particle numbers: a transpiler's approximations move
# a weight of 1e-6 at most, and a hundred times that is beyond them.
_STRAY_SHOTS = 1e-4
# With noise, a mean of ±1 is shrunk. To push it past this on the other side, most qubits would have to decay.
_SHARP_MEAN = 0.5
# Random schemes draw a setting for each shot, and this many are enough to judge by.
_ENOUGH_SETTINGS = 50_000
# Of a run's samples, only so many of the largest blocks and settings are searched for a complex state, and so
# many shots of each. That takes a few milliseconds, and shows a mean of 0.1.
_BLOCKS_READ = 2
_SETTINGS_READ = 16
_SHOTS_READ = 10_000


class FalseDeclarationError(ValueError):
    """The samples show that the declaration of this ``option`` is false."""

    option = ""


def check_record(record: Record, unproved: System, is_noiseless: bool) -> None:
    """Raise a `FalseDeclarationError` if the samples contradict a declaration of ``unproved``."""
    option, evidence = "num_particles", contradiction(unproved, record.samples, is_noiseless)
    if evidence is None and unproved.real_state:
        tolerated = 0.0 if is_noiseless else _SHARP_MEAN
        if record.order is None:
            size = _imaginary_mean(unproved, record.samples, tolerated)
        else:
            size = _imaginary_element(record, tolerated)
        option = "real_state"
        evidence = f"a product that vanishes on real states has a mean of size {size:.2f}" if size else None
    if evidence is not None:
        error = FalseDeclarationError(
            f"The data contradict the declaration {option}={getattr(unproved, option)}: {evidence}. Correct "
            "or drop the declaration, and check that the mapper is the circuit's. The shots are attached to "
            "this error, without the declaration."
        )
        error.option = option
        raise error


def without_refuted(record: Record, error: BaseException) -> Record:
    """The record of a call that has failed, without a declaration that the error has shown to be false."""
    if not isinstance(error, FalseDeclarationError):
        return record
    # The settings were chosen under the declaration, so without it they cover no whole RDM.
    record = replace(record, order=None)
    if error.option == "real_state":
        return replace(record, system=replace(record.system, real_state=False))
    return replace(record.unmitigated(), system=replace(record.system, num_particles=None))


def contradiction(system: System, blocks: Sequence[Samples], is_noiseless: bool = False) -> str | None:
    """Evidence against the system's particle numbers that noise does not explain, if there is any."""
    if system.num_particles is None or not blocks:
        return None
    return _other_numbers(system, blocks, is_noiseless) or _other_means(system, blocks, is_noiseless)


def _other_numbers(system: System, blocks: Sequence[Samples], is_noiseless: bool) -> str | None:
    """From the shots that count the particles. The gates of rotations blur them, so those come second."""
    counted = [occupations_of(blocks)]
    if is_noiseless or not len(counted[0]):
        counted += [block.bits for block in blocks if _rotates_within_species(block, system)]
    occupations = unpack(np.concatenate(counted), system.num_modes)
    numbers = np.column_stack([occupations[:, members].sum(axis=1) for members, _ in system.species])
    wrong = numbers[np.any(numbers != system.num_particles, axis=1)].astype(np.int64)
    if not len(wrong):
        return None
    shape, shots = (system.num_modes + 1,) * len(system.species), len(numbers)
    counts = np.bincount(np.ravel_multi_index(tuple(wrong.T), shape))
    if is_noiseless:
        is_false = len(wrong) > max(1, _STRAY_SHOTS * shots)
    else:
        is_false = 2 * counts.max() / shots - 1 > _SHARP_MEAN + _SIGMAS / 2 / np.sqrt(shots)
    sector = tuple(map(int, np.unravel_index(counts.argmax(), shape)))
    found = f"{len(wrong) / shots:.1%} of the shots that count particles found others, most often {sector}"
    return found if is_false else None


def _rotates_within_species(block: Samples, system: System) -> bool:
    settings, (members, _) = block.settings, system.species[0]
    return isinstance(settings, OrbitalRotations) and not settings.table[:, members[:, None] != members].any()


def _other_means(system: System, blocks: Sequence[Samples], is_noiseless: bool) -> str | None:
    """From the parities and the single occupations, which other settings read too."""
    n, tolerated = system.num_modes, 0.0 if is_noiseless else _SHARP_MEAN
    blocks = [_head(block) for block in blocks if not isinstance(block.settings, OrbitalRotations)]
    groups = [*system.species, (np.ones(n, dtype=bool), sum(system.num_particles or ()))]
    parities = pack(np.repeat([members for members, _ in groups], 2, axis=1))
    products = np.concatenate([majorana.occupation_products(n), parities])
    summed = tally(blocks, products, system.encoding, is_random=False)
    hits = summed.hits.sum(axis=0)
    means, errors = summed.sums.sum(axis=0) / np.maximum(hits, 1), 1 / np.sqrt(np.maximum(hits, 1))
    for mean, error, (_, count) in zip(means[n:], errors[n:], groups, strict=True):
        if -((-1) ** count) * mean > tolerated + _SIGMAS * error:
            return f"{(1 + abs(mean)) / 2:.0%} of the shots that read a parity found the other one"
    for members, count in system.species if hits[:n].all() else ():
        found = (1 - means[:n][members]).sum() / 2
        # Noise that moves an occupation also blurs it, by at least as much unless most qubits decay.
        blur = 0.0 if is_noiseless else _SHARP_MEAN + (1 - np.abs(means[:n][members])).sum()
        if abs(found - count) > blur + _SIGMAS * errors[:n][members].sum() / 2:
            return f"a mean of {found:.2f} was measured for {count}"
    return None


def _head(block: Samples) -> Samples:
    """Enough of a block's settings to judge by."""
    head = slice(_ENOUGH_SETTINGS)
    return Samples(block.settings[head], block.shots[head], block.bits[: block.shots[head].sum()])


def _imaginary_element(record: Record, tolerated: float) -> float:
    """The largest mean that a real state rules out, among the products of the 1-RDM and 2-RDM, or 0."""
    system, order = record.system, min(record.order or 1, 2)
    products = majorana.all_products(system.num_modes, order)
    raw = Pool(record, Reader()).raw_estimates(order)
    imaginary = majorana.is_imaginary(products) & ~system.encoding.breaks_symmetry(products)
    is_stray = np.abs(raw.means) > tolerated + _SIGMAS * np.sqrt(raw.ceilings)
    return float(np.abs(raw.means[imaginary & (raw.counts > _ENOUGH_READINGS) & is_stray]).max(initial=0))


def _imaginary_mean(system: System, blocks: Sequence[Samples], tolerated: float) -> float:
    """The largest mean that a real state rules out, among a setting's bits and their pairs, or 0."""
    n, largest = system.num_modes, 0.0
    readable = [block for block in blocks if not isinstance(block.settings, OrbitalRotations)]
    for block in sorted(readable, key=lambda block: -block.total_shots)[:_BLOCKS_READ]:
        chosen, starts = np.argsort(-block.shots, kind="stable")[:_SETTINGS_READ], block.offsets
        for m, generators in zip(chosen, block.settings[chosen].generators(system.encoding), strict=True):
            # A column of ones for the identity makes the single bits pairs too.
            factors = np.pad(generators, ((1, 0), (0, 0)))
            products = (factors[:, None] ^ factors).reshape((n + 1) ** 2, -1)
            imaginary = majorana.is_imaginary(products) & ~system.encoding.breaks_symmetry(products)
            if imaginary.any() and len(bits := block.bits[starts[m] : starts[m + 1]][:_SHOTS_READ]):
                signs = 1 - 2 * np.pad(unpack(bits, n), ((0, 0), (1, 0))).astype(np.float32)
                size = float(np.abs(signs.T @ signs).ravel()[imaginary].max()) / len(bits)
                if size > tolerated + _SIGMAS / np.sqrt(len(bits)):
                    largest = max(largest, size)
    return largest
