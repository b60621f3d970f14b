"""What mitigation keeps beside a block of samples, and its form as plain arrays.

The names and shapes of the arrays are part of the file format; docs/file-format.md lists them.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._base.arrays import Array, as_words, offsets_of, pack, runs
from ..data.plan import Samples
from .readout_errors import ReadoutErrors


@dataclass(frozen=True, eq=False)
class Measured:
    """The device's bits, as words: ``shots[m]`` rows for setting m, whose bit q came from ``qubits[m, q]``.

    For mirror circuits, ``prepared[m]`` is what they would give without noise. The readings and weights of
    setting m's shots count ``weights[m]`` times. They are ``draws[m]`` independent runs, as in an `Outcome`.
    """

    shots: Array
    bits: Array
    qubits: Array
    prepared: Array | None = None
    weights: Array | None = None
    draws: Array | None = None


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

    def parities(self, num_settings: int) -> Array:
        """For each setting, the measured bits whose parity is fixed by all its checks together."""
        masks = np.zeros((num_settings, self.masks.shape[1]), dtype=np.int64)
        np.bitwise_xor.at(masks, np.repeat(self.settings, self.sizes), self.masks)
        return masks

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


class Learned(Protocol):
    """What one method has learned in one block."""

    @property
    def key(self) -> bytes:
        """Equal for blocks whose variants can be summed together."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """All that is needed to correct the shots of one block, one by one.

    Attributes:
        measured: The block's shots as the device gave them.
        masks: Bit j of setting m is ``flips[m, j]`` plus the parity of the measured bits in ``masks[m, j]``.
        flips: See ``masks``.
        gates: The number of two-qubit gates of each setting.
        checks: The conditions that a shot has to pass.
        qubits: The device's qubits whose readout was calibrated, in increasing order.
        errors: Their readout errors.
        variants: Shots of other circuits with the same settings, by their label. They are summed alike.
        learned: Whatever else the methods need for their corrections, by their name.
    """

    measured: Measured
    masks: Array
    flips: Array
    gates: Array
    checks: Checks
    qubits: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    errors: ReadoutErrors = field(default_factory=ReadoutErrors)
    variants: Mapping[str, Measured] = field(default_factory=dict)
    learned: Mapping[str, Learned] = field(default_factory=dict)

    @property
    def design(self) -> tuple[bytes, ...]:
        """Equal for blocks of the same methods whose shots can be summed together."""
        return (*(label.encode() for label in self.variants), *(entry.key for entry in self.learned.values()))

    @property
    def key(self) -> bytes:
        """Equal for blocks that share their readout calibration."""
        return hashlib.sha256(self.qubits.tobytes() + self.errors.counts.tobytes()).digest()

    def with_method(
        self, name: str, variants: Mapping[str, Measured], learned: Learned | None = None
    ) -> Calibration:
        """With the variants of one more method, and what else that has learned."""
        entry = {} if learned is None else {name: learned}
        return replace(self, variants={**self.variants, **variants}, learned={**self.learned, **entry})

    @property
    def width(self) -> int:
        """The number of measured qubits."""
        return int(self.measured.qubits.shape[1])

    def arrays(self) -> dict[str, Array]:
        """The arrays that every mitigated block has, whatever its methods."""
        return {
            "bits": as_bytes(self.measured.bits, self.width),
            "qubits": self.measured.qubits.astype(np.int16),
            "masks": as_bytes(self.masks, self.width),
            "flips": self.flips.astype(np.uint8),
            "gates": self.gates.astype(np.int64),
            "check_settings": self.checks.settings.astype(np.int64),
            "check_sizes": self.checks.sizes.astype(np.int16),
            "check_targets": self.checks.targets.astype(np.int16),
            "check_masks": as_bytes(self.checks.masks, self.width),
            "check_flips": self.checks.flips.astype(np.uint8),
            **({} if self.measured.draws is None else {"draws": self.measured.draws.astype(np.int64)}),
        }

    @classmethod
    def of(cls, block: Samples, num_qubits: int | None) -> Calibration:
        """The inverse of `arrays`. Malformed arrays raise a ``ValueError``."""
        read, count = ArrayReader(block.calibration), len(block.shots)
        qubits = read("qubits", (count, num_qubits))
        width = qubits.shape[1]
        flips = read("flips", (count, None), 2).astype(np.uint8)
        require((flips.shape[1] + 7) // 8 == block.bits.shape[1], "'flips' does not have a bit for each mode")
        bits, draws = read.words("bits", (block.total_shots,), width), read.optional("draws", (count,))
        return cls(
            measured=Measured(block.shots, bits, qubits, draws=draws),
            masks=read.words("masks", flips.shape, width),
            flips=flips,
            gates=read("gates", (count,)),
            checks=_read_checks(read, count, width),
        )


def as_bytes(words: Array, width: int) -> Array:
    """Rows of ``width`` bits, narrowed from words to packed bytes."""
    return np.ascontiguousarray(np.ascontiguousarray(words).view(np.uint8)[..., : (width + 7) // 8])


def _read_checks(read: ArrayReader, count: int, width: int) -> Checks:
    settings = read("check_settings", (None,), count)
    sizes = read("check_sizes", settings.shape, 2**15)
    require(np.all(np.diff(settings) >= 0) and sizes.all(), "the checks are out of order, or one is empty")
    require(np.all(settings[2:] > settings[:-2]), "a setting has more than two checks")
    rows = (int(sizes.sum()),)
    return Checks(
        settings,
        sizes,
        read("check_targets", settings.shape, 2**15),
        read.words("check_masks", rows, width),
        read("check_flips", rows, 2).astype(np.uint8),
    )


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """Reads a calibration's arrays. The kernels check no bounds, so every array is checked here."""

    arrays: Mapping[str, Array]

    def __call__(self, name: str, shape: tuple[int | None, ...], below: int = 2**62) -> Array:
        """Integers from 0 to ``below``, of a shape in which None stands for any length."""
        require(name in self.arrays, f"{name!r} is missing")
        array = np.asarray(self.arrays[name])
        require(
            array.dtype.kind in "iu"
            and array.ndim == len(shape)
            and all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)),
            f"{name!r} holds {array.dtype} of shape {array.shape}, where integers of shape {shape} belong",
        )
        require(
            array.size == 0 or 0 <= int(array.min()) <= int(array.max()) < below, f"{name!r} is out of range"
        )
        return array if below == 256 else array.astype(np.int64, order="C")

    def optional(self, name: str, shape: tuple[int | None, ...]) -> Array | None:
        """Counts that a block need not have."""
        return self(name, shape, 2**40) if name in self.arrays else None

    def words(self, name: str, shape: tuple[int, ...], width: int) -> Array:
        """Rows of ``width`` packed bits."""
        words = as_words(self(name, (*shape, (width + 7) // 8), 256))
        require(not np.any(words & ~pack(np.ones(width))), f"{name!r} has bits past the last qubit")
        return words


def require(holds: object, fault: str) -> None:
    """Refuse calibration data of which something does not hold."""
    if not holds:
        raise ValueError(f"The calibration data of this shadow is damaged or of a later version: {fault}.")
