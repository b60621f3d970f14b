"""What mitigation keeps beside a block of samples, and its form as plain arrays.

The names and shapes of the arrays are part of the file format; docs/mitigation.md lists them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, as_words, count_bits, offsets_of, pack
from ..measurement.plan import Samples
from .checks import MOST_EXPANDED, Checks
from .methods import METHODS, READOUT, ROBUST, Methods

#: The name of the one array that an unmitigated view keeps.
SHOTS = "shots"


@dataclass(frozen=True, eq=False)
class Measured:
    """The device's bits, as words: ``shots[m]`` rows for setting m, whose bit q came from ``qubits[m, q]``.

    For mirror circuits, ``prepared[m]`` is what they would give without noise.
    """

    shots: Array
    bits: Array
    qubits: Array
    prepared: Array | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is needed to correct one block.

    Attributes:
        methods: The methods to apply.
        shots: The calibration shots that are counted with this block.
        measured: The block's shots as the device gave them.
        masks: Bit j of setting m is ``flips[m, j]`` plus the parity of the measured bits in ``masks[m, j]``.
        flips: See ``masks``.
        gates: The number of two-qubit gates of each setting.
        checks: The conditions that a shot has to pass.
        qubits: The device's qubits whose readout was calibrated, in increasing order.
        counts: ``counts[i, a, b]`` is how often ``qubits[i]`` was prepared as a and read as b.
        mirror: The shots of the settings' mirror circuits.
    """

    methods: Methods
    shots: int
    measured: Measured
    masks: Array
    flips: Array
    gates: Array
    checks: Checks
    qubits: Array
    counts: Array
    mirror: Measured | None

    def arrays(self) -> dict[str, Array]:
        """The form that `Samples.calibration` holds."""
        size = (self.measured.qubits.shape[1] + 7) // 8

        def packed(words: Array) -> Array:
            return np.ascontiguousarray(np.ascontiguousarray(words).view(np.uint8)[..., :size])

        arrays = {
            SHOTS: np.array(self.shots, dtype=np.int64),
            "methods": np.array([METHODS.index(name) for name in self.methods], dtype=np.int64),
            "bits": packed(self.measured.bits),
            "qubits": self.measured.qubits.astype(np.int16),
            "masks": packed(self.masks),
            "flips": self.flips.astype(np.uint8),
            "gates": self.gates.astype(np.int64),
            "check_settings": self.checks.settings.astype(np.int64),
            "check_sizes": self.checks.sizes.astype(np.int16),
            "check_targets": self.checks.targets.astype(np.int16),
            "check_masks": packed(self.checks.masks),
            "check_flips": self.checks.flips.astype(np.uint8),
        }
        if READOUT in self.methods:
            arrays["readout_qubits"] = self.qubits.astype(np.int16)
            arrays["readout_counts"] = self.counts.astype(np.int64)
        if self.mirror is not None and self.mirror.prepared is not None:
            arrays["mirror_shots"] = self.mirror.shots.astype(np.int64)
            arrays["mirror_bits"] = packed(self.mirror.bits)
            arrays["mirror_qubits"] = self.mirror.qubits.astype(np.int16)
            arrays["mirror_prepared"] = packed(self.mirror.prepared)
        return arrays

    @classmethod
    def of(cls, block: Samples, num_qubits: int | None = None) -> Calibration | None:
        """A block's calibration, or None if it is unmitigated. Malformed arrays raise a ``ValueError``."""
        if not block.calibration:
            return None
        read = _Reader(block.calibration)
        shots = int(read(SHOTS, ()))
        if set(block.calibration) == {SHOTS}:
            return None
        methods = tuple(METHODS[code] for code in np.unique(read("methods", (None,), len(METHODS))))
        count = len(block.shots)
        qubits = read("qubits", (count, num_qubits))
        width = qubits.shape[1]
        measured = Measured(block.shots, read.words("bits", (block.total_shots,), width), qubits)
        flips = read("flips", (count, None), 2).astype(np.uint8)
        _require(
            (flips.shape[1] + 7) // 8 == block.bits.shape[1], "'flips' does not have a bit for each mode"
        )
        mirror, known, counts = None, np.zeros(0, dtype=np.int64), np.zeros((0, 2, 2), dtype=np.int64)
        if ROBUST in methods:
            _require(READOUT in methods, "mirror circuits come without a readout calibration")
            repeats = read("mirror_shots", (count,), 2**40)
            mirror = Measured(
                repeats,
                read.words("mirror_bits", (int(repeats.sum()),), width),
                read("mirror_qubits", (count, width)),
                read.words("mirror_prepared", (count,), width),
            )
        if READOUT in methods:
            known = read("readout_qubits", (None,))
            counts = read("readout_counts", (len(known), 2, 2), 2**40)
            _require(np.all(np.diff(known) > 0), "'readout_qubits' does not increase")
            _require(counts.sum(axis=2).all(), "a qubit has no readout calibration shots")
            for part in (measured, mirror or measured):
                _require(np.isin(part.qubits, known).all(), "a measured qubit was not calibrated")
        masks = read.words("masks", flips.shape, width)
        checks = _read_checks(read, count, width, READOUT in methods)
        return cls(
            methods, shots, measured, masks, flips, read("gates", (count,)), checks, known, counts, mirror
        )


def is_mitigated(block: Samples) -> bool:
    """Whether a block has more calibration than the count of its shots."""
    return any(name != SHOTS for name in block.calibration)


def billed_shots(block: Samples) -> int:
    """A block's shots, and those of its calibration."""
    return block.total_shots + int(block.calibration.get(SHOTS, 0))


def with_further_shots(block: Samples, shots: int) -> Samples:
    """The same block, billed for more shots."""
    billed = np.array(int(block.calibration.get(SHOTS, 0)) + shots, dtype=np.int64)
    return replace(block, calibration={**block.calibration, SHOTS: billed})


def unmitigated(block: Samples) -> Samples:
    """The same samples, with nothing of their calibration but its cost."""
    kept = {name: value for name, value in block.calibration.items() if name == SHOTS}
    return Samples(block.settings, block.shots, block.bits, kept)


def _read_checks(read: _Reader, count: int, width: int, expanded: bool) -> Checks:
    settings = read("check_settings", (None,), count)
    sizes = read("check_sizes", settings.shape, 2**15)
    _require(np.all(np.diff(settings) >= 0) and sizes.all(), "the checks are out of order, or one is empty")
    _require(np.all(settings[2:] > settings[:-2]), "a setting has more than two checks")
    rows = (int(sizes.sum()),)
    checks = Checks(
        settings,
        sizes,
        read("check_targets", settings.shape, 2**15),
        read.words("check_masks", rows, width),
        read("check_flips", rows, 2).astype(np.uint8),
    )
    if expanded and len(sizes):
        mixed = np.maximum.reduceat(count_bits(checks.masks) != 1, offsets_of(sizes)[:-1])
        _require(np.all(sizes[mixed] <= MOST_EXPANDED), "a check is too long to be corrected for readout")
    return checks


@dataclass(frozen=True, eq=False)
class _Reader:
    """The kernels check no bounds, so every array is checked here."""

    arrays: Mapping[str, Array]

    def __call__(self, name: str, shape: tuple[int | None, ...], below: int = 2**62) -> Array:
        _require(name in self.arrays, f"{name!r} is missing")
        array = np.asarray(self.arrays[name])
        _require(
            array.dtype.kind in "iu"
            and array.ndim == len(shape)
            and all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)),
            f"{name!r} holds {array.dtype} of shape {array.shape}, where integers of shape {shape} belong",
        )
        _require(
            array.size == 0 or 0 <= int(array.min()) <= int(array.max()) < below, f"{name!r} is out of range"
        )
        return array if below == 256 else array.astype(np.int64, order="C")

    def words(self, name: str, shape: tuple[int, ...], width: int) -> Array:
        words = as_words(self(name, (*shape, (width + 7) // 8), 256))
        _require(not np.any(words & ~pack(np.ones(width))), f"{name!r} has bits past the last qubit")
        return words


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(f"The calibration data of this shadow is damaged or of a later version: {fault}.")
