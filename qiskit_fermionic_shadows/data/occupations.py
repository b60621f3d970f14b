"""Bits that are occupations of orbitals: taking them in from elsewhere, and handing them out."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray
from scipy.special import bdtrc

from .._base.arrays import Array, as_words, parities, unpack
from .._base.limits import DEFAULT_MAX_SHOTS, check_modes, checked_count
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System, checked_num_particles
from .incidence import Incidence
from .origins import STREAM_BYTES, stamped
from .plan import Samples
from .record import Record, Series, Sources
from .round import MeasuredRound, Purpose, Round
from .settings import Matchings, OrbitalRotations, Settings

# Orbitals that were printed with six decimals are unitary to this, and are made exactly so.
_NEARLY_UNITARY = 1e-5
# An element of the orbitals below this is rounding.
_ROUNDING = 1e-12
# Bits are told from noise if noise would have the particle numbers as often with at most this chance,
_CHANCE = 1e-3
# and would make up at most this part of the shots that have them.
_MOST_NOISE = 0.5
# Fewer shots than this may be a piece of a sum, and are judged only with the rest of it.
_ENOUGH_SHOTS = 100


class OrbitalSamples(NamedTuple):
    """The shots of one setting that reads the occupations of orbitals.

    Attributes:
        bits: A row for each shot, in Qiskit's order: bit j, counted from the right, is 1 where orbital j is
            filled. They are as measured, with no mitigation or post-selection.
        orbitals: A unitary matrix over the modes, whose column j is orbital j:
            b†_j = Σ_p orbitals[p, j] a†_p.
    """

    bits: BitArray
    orbitals: Array


def orbital_samples(record: Record) -> list[OrbitalSamples]:
    """The shots of each setting that reads occupations: first the modes', and then by their number."""
    n, found = record.system.num_modes, defaultdict[bytes, list[Array]](list)
    for block in record.samples:
        for orbitals, bits in occupations_in(block, record.system.encoding):
            found[orbitals.tobytes()].append(bits)
    turn, plain = np.eye(n) if record.orbitals is None else record.orbitals.T, np.eye(n, dtype=complex)
    samples = []
    for key in sorted(found, key=lambda key: (key != plain.tobytes(), -sum(map(len, found[key])))):
        orbitals = turn @ np.frombuffer(key, dtype=complex).reshape(n, n)
        bits = BitArray(np.ascontiguousarray(np.concatenate(found[key])[:, ::-1]), n)
        samples.append(OrbitalSamples(bits, _real_if_possible(orbitals)))
    return samples


def _real_if_possible(orbitals: Array) -> Array:
    """An orbital's phase does not change its occupation, and most solvers take only real integrals."""
    leading = orbitals[abs(orbitals).argmax(axis=0), np.arange(len(orbitals))]
    for matrix in (orbitals, orbitals * abs(leading) / leading):
        if abs(matrix.imag).max() <= _ROUNDING:
            return np.ascontiguousarray(matrix.real)
    return orbitals


def occupations_in(block: Samples, encoding: Encoding) -> Iterator[tuple[Array, Array]]:
    """The complex orbitals and the packed occupations of each setting of a block that reads such."""
    n, settings = encoding.num_modes, block.settings

    def bits(setting: int) -> Array:
        return block.bits[block.offsets[setting] : block.offsets[setting + 1]]

    if isinstance(settings, OrbitalRotations):
        # Adding zero turns −0 into 0, so that equal orbitals have equal bytes.
        yield from ((orbitals + 0j, bits(m)) for m, orbitals in enumerate(settings.table))
    elif isinstance(settings, Matchings):
        if (is_diagonal := settings.is_diagonal()).any():
            yield np.eye(n, dtype=complex), block.bits[np.repeat(is_diagonal, block.shots)]
    else:
        incidence = Incidence.of([settings], majorana.occupation_products(n), encoding)
        for m in np.flatnonzero(np.diff(incidence.offsets) == n).tolist():
            entries = slice(incidence.offsets[m], incidence.offsets[m + 1])
            filled = parities(as_words(bits(m)), incidence.masks[entries]) ^ (incidence.signs[entries] < 0)
            yield np.eye(n, dtype=complex), np.packbits(filled, axis=1, bitorder="little")


def record_of_counts(counts: Any, orbitals: Any, num_particles: Any) -> Record:
    """The record of `FermionicShadow.from_counts`."""
    bits, n = _read_bits(counts)
    system = System(Encoding.jordan_wigner(n), checked_num_particles(num_particles))
    settings = _read_orbitals(orbitals, n)
    # Errors come from batches of shots, which sorted bits would make alike.
    samples = Samples(settings, np.array([len(bits)]), np.random.default_rng(0).permutation(bits))
    if system.num_particles is not None and len(bits) >= _ENOUGH_SHOTS:
        _check_signal(_numbers(samples, system))
    measured = MeasuredRound(Round(plans=(samples,), purpose=Purpose.COUNTS), (samples,))
    return stamped(Record(system, (Series((measured,)),)), os.urandom(STREAM_BYTES), simulated=True)


def without_wrong_numbers(record: Record) -> Record:
    """The record without the counts from elsewhere that break its particle numbers."""
    if record.system.num_particles is None or Sources.COUNTS not in record.sources:
        return record

    numbers = {
        block: _numbers(block, record.system)
        for measured in filter(_is_counts, record.rounds())
        for block in measured.samples
    }
    for wanted, size in {(each.wanted, each.size) for each in numbers.values()}:
        alike = [each.found for each in numbers.values() if each.wanted == wanted]
        _check_signal(_Numbers(np.concatenate(alike), wanted, size))

    def selected(measured: MeasuredRound) -> MeasuredRound:
        if not _is_counts(measured):
            return measured
        kept = ((block.settings, block.bits[numbers[block].are_right]) for block in measured.samples)
        blocks = (Samples(settings, np.array([len(bits)]), bits) for settings, bits in kept if len(bits))
        return replace(measured, samples=tuple(blocks))

    return replace(record, series=[replace(s, rounds=tuple(map(selected, s.rounds))) for s in record.series])


def mixes_spins(orbitals: Array) -> bool:
    """Whether some orbital has parts in both halves of the modes, or lies in the other half."""
    n = orbitals.shape[-1]
    is_beta = np.arange(n) >= n / 2
    return bool(np.any(abs(orbitals[..., is_beta[:, None] != is_beta]) > _ROUNDING))


def _is_counts(measured: MeasuredRound) -> bool:
    return measured.round.purpose == Purpose.COUNTS


class _Numbers(NamedTuple):
    """The particles that each shot ``found`` in groups of ``size`` orbitals, and those ``wanted``."""

    found: Array
    wanted: tuple[int, ...]
    size: int

    @property
    def are_right(self) -> Array:
        return np.asarray((self.found == self.wanted).all(axis=1))


def _numbers(block: Samples, system: System) -> _Numbers:
    n, wanted = system.num_modes, system.num_particles or ()
    if isinstance(block.settings, OrbitalRotations) and mixes_spins(block.settings.table):
        wanted = (sum(wanted),)
    found = unpack(block.bits, n).reshape(len(block.bits), len(wanted), -1).sum(axis=2, dtype=np.int16)
    return _Numbers(found, wanted, n // len(wanted))


def _check_signal(numbers: _Numbers) -> None:
    """Refuse bits that have the particle numbers hardly more often than independent ones would."""
    (found, wanted, size), right = numbers, int(numbers.are_right.sum())
    if right == (shots := len(found)):
        return
    sectors, repeats = np.unique(found, axis=0, return_counts=True)
    # Noise leaves bits that are fair coins or, where qubits decay, coins of the measured density. A full or
    # empty spin is itself such coins.
    densities = [
        mean / size if 0 < k < size else 0.5 for mean, k in zip(found.mean(axis=0), wanted, strict=True)
    ]
    chance = max(
        prod(comb(size, k) * p**k * (1 - p) ** (size - k) for k, p in zip(wanted, coins, strict=True))
        for coins in ([0.5] * len(wanted), densities)
    )
    noise = (shots - right) * chance / (1 - chance)
    if noise <= _MOST_NOISE * right and bdtrc(right - 1, shots, chance) <= _CHANCE:
        return
    if (usual := tuple(sectors[repeats.argmax()].tolist())) != wanted and 2 * repeats.max() > shots:
        raise ValueError(
            f"The bits contradict num_particles={wanted}: {repeats.max() / shots:.0%} of the shots have "
            f"{usual}. Bit j, counted from the right, must be the occupation of orbital j, with the alpha "
            "orbitals first. Where the spins alternate, declare one total."
        )
    raise ValueError(
        f"These bits cannot be told from noise: {right / shots:.2%} of the {shots:,} shots have "
        f"num_particles={wanted}, and {chance:.2%} of random bits would. Estimates from those shots would "
        "describe the noise, and not the state. Run a shorter circuit, or more shots if these are few."
    )


def _read_bits(counts: Any) -> tuple[Array, int]:
    """A row of bytes for each shot, lowest bit first, and the number of bits."""
    if isinstance(counts, BitArray):
        if counts.size != 1:
            raise ValueError(
                f"The BitArray has the shape {counts.shape}, one entry for each set of parameter values, "
                "but a shadow is of one state. Pass one entry, as bits[0]."
            )
        filled = unpack(counts.array.reshape(-1, counts.array.shape[-1])[:, ::-1], counts.num_bits)
        repeats = np.ones(len(filled), dtype=np.int64)
    elif isinstance(counts, Mapping):
        filled = _read_keys(list(counts))
        repeats = np.array(
            [checked_count(counts[key], f"The count of {key!r}", least=0) for key in counts], float
        )
    else:
        raise TypeError(
            "counts must be a dict of bit strings, or a BitArray such as result[0].data.meas, not "
            f"{type(counts).__name__}."
        )
    if not 0 < repeats.sum() <= DEFAULT_MAX_SHOTS:
        raise ValueError(f"counts must hold 1 to {DEFAULT_MAX_SHOTS:,} shots, not {repeats.sum():,.0f}.")
    check_modes(filled.shape[1])
    packed = np.packbits(filled, axis=1, bitorder="little")
    return np.repeat(packed, repeats.astype(np.int64), axis=0), filled.shape[1]


def _read_keys(keys: list[Any]) -> Array:
    strings = [key.replace(" ", "") if isinstance(key, str) else "?" for key in keys]
    for key, string in zip(keys, strings, strict=True):
        if string.strip("01") or len(string) != len(strings[0]):
            raise ValueError(
                f"The keys of counts must be strings of 0 and 1 of one length, and {key!r} is not. Numbers "
                "do not tell how many modes there are: pass BitArray.from_counts(counts, num_bits)."
            )
    letters = np.frombuffer("".join(strings).encode(), dtype=np.uint8)
    return np.asarray(letters.reshape(len(strings), len(strings[0]) if strings else 0)[:, ::-1] == ord("1"))


def _read_orbitals(orbitals: Any, n: int) -> Settings:
    if orbitals is None:
        return Matchings.diagonal(n)
    try:
        matrix, half = np.asarray(orbitals, dtype=complex), n // 2
    except (TypeError, ValueError):
        raise TypeError(f"orbitals must be an array of numbers, not {orbitals!r:.80}.") from None
    if n % 2 == 0 and matrix.shape in ((half, half), (2, half, half)):
        blocks, matrix = np.broadcast_to(matrix, (2, half, half)), np.zeros((n, n), dtype=complex)
        matrix[:half, :half], matrix[half:, half:] = blocks
    if matrix.shape != (n, n):
        raise ValueError(
            f"orbitals has the shape {matrix.shape}, but the shots have {n} bits. It must be a square matrix "
            "over the modes or over the spatial orbitals, or an (alpha, beta) pair of matrices."
        )
    if not (error := abs(matrix.conj().T @ matrix - np.eye(n)).max()) <= _NEARLY_UNITARY:
        raise ValueError(
            f"orbitals must be unitary, but its overlaps are off by {error:.2g}. Its columns are the "
            "measured orbitals in terms of the modes, and not of atomic orbitals: from PySCF, "
            "mo.T @ overlap @ other_mo."
        )
    if error > _ROUNDING:
        left, _, right = np.linalg.svd(matrix)
        matrix = left @ right
    is_plain = abs(matrix - np.eye(n)).max() <= _ROUNDING
    return Matchings.diagonal(n) if is_plain else OrbitalRotations(matrix[None].copy())
