"""A record as the arrays of a file, and back."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..measurement.ensemble import Ensemble
from ..measurement.origins import Provenance
from ..measurement.plan import Samples
from ..measurement.record import Record
from ..measurement.settings import Stabilizers
from ..mitigation.calibration import SHOTS, Calibration
from ..schemes.table import ENSEMBLES
from .archive import Archive, FileError, FilePath, open_archive, write_archive
from .checks import read_array, read_settings, require
from .header import encode_header, newer, read_header


def write_record(record: Record, path: FilePath) -> None:
    """Write a record to one ``.npz`` file, atomically."""
    system, encoding = record.system, record.system.encoding
    arrays = {
        "encoding_x": encoding.x.astype(np.uint8),
        "encoding_z": encoding.z.astype(np.uint8),
        "encoding_signs": encoding.signs.astype(np.int8),
    }
    if record.ensemble is not None:
        arrays["ensemble_parameters"] = np.asarray(record.ensemble.parameters, dtype=np.float64)
    numbers: dict[tuple[str, tuple[int, ...], bytes], int] = {}

    def number_of(array: Array) -> int:
        """BlockDiagonal often share their calibration, and each array is stored once."""
        number = numbers.setdefault((array.dtype.str, array.shape, array.tobytes()), len(numbers))
        arrays[f"calibration_{number}"] = array
        return number

    blocks = []
    for index, block in enumerate(record.blocks):
        dtype = np.int64 if isinstance(block.settings, Stabilizers) else np.int16
        arrays[f"settings_{index}"] = np.asarray(block.settings.table, dtype=dtype)
        arrays[f"shots_{index}"] = np.asarray(block.shots, dtype=np.int64)
        arrays[f"bits_{index}"] = block.bits
        calibration = {name: number_of(np.asarray(array)) for name, array in block.calibration.items()}
        blocks.append({"kind": block.settings.kind, "calibration": calibration})
    header = {
        "num_modes": system.num_modes,
        "num_qubits": int(encoding.num_qubits),
        "num_particles": system.num_particles,
        "real_state": system.real_state,
        "order": record.order,
        "ensemble": None if record.ensemble is None else record.ensemble.name,
        "origins": sorted(origin.hex() for origin in record.origins),
        "blocks": blocks,
    }
    write_archive({"header": encode_header(header), **arrays}, path)


def read_record(path: FilePath) -> Record:
    """The record in a file, or a ``ValueError`` that says what is wrong with the file."""
    with open_archive(path) as archive:
        header = read_header(archive)
        known = _read_provenance(archive, header)
        calibration = cache(lambda number: archive.read(f"calibration_{number}"))
        blocks = tuple(
            _read_block(archive, index, entry, known.system.encoding, calibration)
            for index, entry in enumerate(header["blocks"])
        )
        return Record(known.system, blocks, known.ensemble, known.order, origins=known.origins)


def read_provenance(path: FilePath) -> Provenance:
    """What a file is of, without reading its samples."""
    with open_archive(path) as archive:
        return _read_provenance(archive, read_header(archive))


def _read_provenance(archive: Archive, header: dict[str, Any]) -> Provenance:
    encoding = _read_encoding(archive, header["num_modes"], header["num_qubits"])
    counts = header["num_particles"]
    try:
        system = System(encoding, None if counts is None else tuple(counts), header["real_state"])
    except ValueError:
        raise FileError(f"is damaged: {counts} particles do not fit in {encoding.num_modes} modes.") from None
    return Provenance(
        system,
        None if header["ensemble"] is None else _read_ensemble(archive, header, encoding),
        header["order"],
        frozenset(map(bytes.fromhex, header["origins"])),
        any(name != SHOTS for name in header["blocks"][0]["calibration"]),
    )


def _read_encoding(archive: Archive, n: int, num_qubits: int) -> Encoding:
    x, z = (read_array(archive, name, np.uint8, (2 * n, n)) for name in ("encoding_x", "encoding_z"))
    signs = read_array(archive, "encoding_signs", np.int8, (2 * n,))
    require(x <= 1, "encoding_x", "made of bits")
    require(z <= 1, "encoding_z", "made of bits")
    require(np.abs(signs) == 1, "encoding_signs", "1 or −1")
    encoding = Encoding(x.astype(bool), z.astype(bool), signs, num_qubits)
    if not encoding.is_fermionic():
        raise FileError("is damaged: the Pauli strings of its encoding do not anticommute, as Majoranas do.")
    return encoding


def _read_ensemble(archive: Archive, header: dict[str, Any], encoding: Encoding) -> Ensemble:
    name = header["ensemble"]
    if name not in ENSEMBLES:
        raise newer(f"holds draws from the unknown ensemble {name!r:.80}")
    parameters = archive.read("ensemble_parameters")
    if parameters.dtype != np.float64 or parameters.ndim != 1:
        raise FileError("is damaged: 'ensemble_parameters' is no vector of float64.")
    ensemble = ENSEMBLES[name](parameters)
    try:
        kind = ensemble.draw(1, encoding, np.random.default_rng(0)).kind
    except (ValueError, IndexError, TypeError):
        raise FileError(f"is damaged: its parameters are not those of the ensemble {name!r}.") from None
    if any(entry["kind"] != kind for entry in header["blocks"]):
        raise FileError(f"is damaged: it holds settings that the ensemble {name!r} does not draw.")
    return ensemble


def _read_block(
    archive: Archive,
    index: int,
    entry: dict[str, Any],
    encoding: Encoding,
    calibration: Callable[[int], Array],
) -> Samples:
    n = encoding.num_modes
    settings = read_settings(archive, f"settings_{index}", entry["kind"], n)
    shots = read_array(archive, f"shots_{index}", np.int64, (len(settings),))
    bits = read_array(archive, f"bits_{index}", np.uint8, (None, (n + 7) // 8))
    require(shots > 0, f"shots_{index}", "a positive number")
    # A sum of integers could wrap round to the right number.
    if (total := shots.sum(dtype=float)) != len(bits):
        raise FileError(f"is damaged: block {index} claims {total:,.0f} shots, and holds {len(bits):,}.")
    require(bits[:, -1] <= 255 >> (-n % 8), f"bits_{index}", f"made of {n} bits")
    arrays = {name: calibration(number) for name, number in entry["calibration"].items()}
    block = Samples(settings, shots, bits, arrays)
    try:
        Calibration.of(block, encoding.num_qubits)
    except ValueError as error:
        raise FileError(f"is damaged in block {index}. {error}") from None
    return block
