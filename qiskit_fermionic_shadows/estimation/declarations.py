"""Checking what the user declared against what was measured."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, pack, unpack
from ..algebra import majorana
from ..algebra.system import System
from ..data.plan import Samples
from ..data.readings import occupations_of
from ..data.record import Record
from ..data.settings import OrbitalRotations
from .pooled import Pool
from .reader import Reader
from .tally import tally

# No product of a true declaration strays this many standard errors from zero, even among millions.
_SIGMAS = 7
# That rests on a normal distribution, which fewer readings of a product than this do not have.
_ENOUGH_READINGS = 10
# On a device, this part of the shots may have a wrong particle number without a warning, and a product that
# vanishes may have a mean of this size. With mitigation on, the user expects noise.
_TOLERATED_NOISE = 0.05
_TOLERATED_MITIGATED = 0.25
_ENOUGH_COUNTED = 100
_ENOUGH_SETTINGS = 50_000
# Of a run's samples, only the largest blocks and settings are searched for a complex state, and only so many
# shots of each. That takes a few milliseconds, and shows a mean of 0.1.
_BLOCKS_READ, _SETTINGS_READ, _SHOTS_READ = 2, 16, 10_000


def check_samples(system: System, blocks: Sequence[Samples], is_noiseless: bool, is_mitigated: bool) -> None:
    """Warn if shots that were planned for observables contradict the declarations."""
    if system.real_state and (size := _imaginary_mean(system, blocks, is_noiseless)):
        _warn_of_complex_state(size, is_mitigated)
    if is_mitigated and (evidence := contradiction(system, blocks)):
        _warn(f"num_particles={system.num_particles}", evidence, is_mitigated)
    elif is_noiseless or not is_mitigated:
        _check_particle_numbers(system, blocks, 0.0 if is_noiseless else _TOLERATED_NOISE, is_mitigated)


def contradiction(system: System, blocks: Sequence[Samples]) -> str | None:
    """Evidence against the declared particle numbers that noise does not explain, if there is any.

    Noise spreads the numbers, but leaves the true ones the most frequent, and the true parity the likelier.
    """
    if system.num_particles is None or not blocks:
        return None
    numbers = _counted(system, blocks)
    if len(numbers):
        shape = (system.num_modes + 1,) * len(system.species)
        counts = np.bincount(np.ravel_multi_index(tuple(numbers.T), shape), minlength=np.prod(shape)).reshape(
            shape
        )
        most, declared = counts.max(), counts[system.num_particles]
        if most - declared > 4 * np.sqrt(most + declared):
            sector = tuple(np.argwhere(counts == most)[0].tolist())
            return (
                f"{most / len(numbers):.0%} of the shots that count particles found {sector}, and "
                f"{declared / len(numbers):.0%} the declared numbers"
            )
    blocks = [_head(block) for block in blocks if not isinstance(block.settings, OrbitalRotations)]
    n = system.num_modes
    groups = [*system.species, (np.ones(n, dtype=bool), sum(system.num_particles))]
    parities = pack(np.repeat([members for members, _ in groups], 2, axis=1))
    products = np.concatenate([majorana.occupation_products(n), parities])
    summed = tally(blocks, products, system.encoding, is_random=False)
    sums, hits = summed.sums.sum(axis=0), summed.hits.sum(axis=0)
    for total, shots, (_, count) in zip(sums[n:], hits[n:], groups, strict=True):
        if (-1) ** count * total < -4 * np.sqrt(shots):
            return f"{(1 + abs(total) / shots) / 2:.0%} of the shots that read a parity found the other one"
    for members, count in system.species if len(numbers) < _ENOUGH_COUNTED and hits[:n].all() else ():
        found = (1 - sums[:n] / hits[:n])[members].sum() / 2
        error = np.sqrt(1 / hits[:n])[members].sum() / 2
        # Noise draws the mean towards half filling.
        if abs(found - count) > 0.5 + abs(members.sum() / 2 - count) / 4 + 2 * error:
            return f"a mean of {found:.2f} was measured for {count}"
    return None


def _head(block: Samples) -> Samples:
    """Enough of a block's settings to judge by."""
    head = slice(_ENOUGH_SETTINGS)
    return Samples(block.settings[head], block.shots[head], block.bits[: block.shots[head].sum()])


def _counted(system: System, blocks: Sequence[Samples]) -> Array:
    """The number of particles of each species, in each shot of the diagonal setting."""
    if not blocks:
        return np.zeros((0, len(system.species)), dtype=np.int64)
    occupations = unpack(occupations_of(blocks), system.num_modes)
    return np.column_stack([occupations[:, members].sum(axis=1) for members, _ in system.species])


def _check_particle_numbers(
    system: System, blocks: Sequence[Samples], tolerated: float, is_mitigated: bool
) -> bool:
    """Warn if more than the ``tolerated`` part of the shots of the diagonal setting have other numbers.

    Returns whether there were such shots to judge by.
    """
    if system.num_particles is None or not len(numbers := _counted(system, blocks)):
        return False
    wrong = np.any(numbers != system.num_particles, axis=1).mean()
    if wrong > tolerated + 3 * np.sqrt(tolerated / len(numbers)):
        _warn(
            f"num_particles={system.num_particles}",
            f"{wrong:.1%} of the shots that count particles found other numbers, with the mean "
            f"{np.round(numbers.mean(axis=0), 2).tolist()}",
            is_mitigated,
        )
    return True


def check_record(record: Record, is_noiseless: bool, is_mitigated: bool) -> None:
    """Warn if a shadow's samples contradict its declarations."""
    system = record.system
    if system.num_particles is None and not system.real_state:
        return
    if record.order is None:
        check_samples(system, record.samples, is_noiseless, is_mitigated)
        return
    tolerated = 0.0 if is_noiseless else _TOLERATED_MITIGATED if is_mitigated else _TOLERATED_NOISE
    if is_mitigated and (evidence := contradiction(system, record.samples)):
        _warn(f"num_particles={system.num_particles}", evidence, is_mitigated)
        counted = True
    elif is_mitigated and not is_noiseless:
        counted = True
    else:
        counted = record.ensemble is None and _check_particle_numbers(
            system, record.samples, tolerated, is_mitigated
        )
    if counted and not system.real_state:
        return
    n, order = system.num_modes, min(record.order or 1, 2)
    products, raw = majorana.all_products(n, order), Pool(record, Reader()).raw_estimates(order)
    if not counted:
        occupations = majorana.ranks(majorana.occupation_products(n), n)
        for members, count in system.species:
            ranks = occupations[members]
            found, error = (1 - raw.means[ranks]).sum() / 2, np.sqrt(raw.ceilings[ranks]).sum() / 2
            if abs(found - count) > 4 * error + tolerated * max(count, 1):
                _warn(
                    f"num_particles={system.num_particles}",
                    f"a mean of {found:.2f} was measured for {count}",
                    is_mitigated,
                )
    if system.real_state:
        imaginary = majorana.is_imaginary(products) & ~system.encoding.breaks_symmetry(products)
        excess = np.abs(raw.means) - _SIGMAS * np.sqrt(raw.ceilings) - tolerated
        if np.any(stray := imaginary & (raw.counts > _ENOUGH_READINGS) & (excess > 0)):
            _warn_of_complex_state(np.abs(raw.means[stray]).max(), is_mitigated)


def _imaginary_mean(system: System, blocks: Sequence[Samples], is_noiseless: bool) -> float:
    """The largest mean that a real state rules out, among a setting's bits and their pairs, or 0."""
    n, largest = system.num_modes, 0.0
    # A readout that favours one outcome gives such a product a mean too.
    tolerated = 0.0 if is_noiseless else _TOLERATED_MITIGATED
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


def _warn_of_complex_state(size: float, is_mitigated: bool) -> None:
    evidence = f"a product that vanishes on real states has a mean of size {size:.2f}"
    _warn("real_state=True", evidence, is_mitigated)


def _warn(declaration: str, evidence: str, is_mitigated: bool) -> None:
    advice = ", or run a less noisy circuit" if is_mitigated else " or, if noise is the cause, use mitigation"
    warnings.warn(
        f"The data contradict the declaration {declaration}: {evidence}. The estimates assume it, so they "
        f"are biased. Correct or drop the declaration{advice}.",
        stacklevel=2,
    )
