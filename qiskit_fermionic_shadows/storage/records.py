"""A record as the arrays of a file, and back."""

from __future__ import annotations

import io
from functools import cache
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..data.bill import Bill
from ..data.ensemble import Ensemble
from ..data.origins import Provenance
from ..data.plan import FURTHER_SHOTS, Plan, Samples
from ..data.record import Record, Sources
from ..data.settings import OrbitalRotations
from ..schemes.table import ENSEMBLES
from .archive import Archive, FileError, FilePath, open_archive, read_archive, write_archive, write_arrays
from .checks import UNITARY_TOLERANCE, read_array, read_samples, read_settings, require
from .fields import ArrayTable, Fields
from .header import encode_header, newer, read_header
from .rounds import read_series, series_fields


def write_record(record: Record, path: FilePath) -> None:
    """Write a record to one ``.npz`` file, atomically."""
    write_archive(_arrays_of(record), path)


def record_to_bytes(record: Record) -> bytes:
    """The bytes that `write_record` would write."""
    file = io.BytesIO()
    write_arrays(_arrays_of(record), file)
    return file.getvalue()


def _arrays_of(record: Record) -> dict[str, Array]:
    system, encoding = record.system, record.system.encoding
    arrays = {
        "encoding_x": encoding.x.astype(np.uint8),
        "encoding_z": encoding.z.astype(np.uint8),
        "encoding_signs": encoding.signs.astype(np.int8),
    }
    if record.ensemble is not None:
        arrays["ensemble_parameters"] = np.asarray(record.ensemble.parameters, dtype=np.float64)
    if record.orbitals is not None:
        arrays["orbitals"] = np.asarray(record.orbitals, dtype=np.float64)
    if system.cones_meet is not None:
        arrays["cones_meet"] = system.cones_meet.astype(np.uint8)
    header: dict[str, Any] = {
        "num_modes": system.num_modes,
        "num_qubits": int(encoding.num_qubits),
        "num_particles": system.num_particles,
        "real_state": system.real_state,
        "order": record.order,
        "ensemble": None if record.ensemble is None else record.ensemble.name,
        "origins": sorted(origin.hex() for origin in record.origins),
    }
    header |= {"noiseless": True} if record.is_noiseless else {}
    header |= {} if record.orbitals is None else {"rotated": True}
    header |= {} if system.cones_meet is None else {"light_cones": True}
    if record.bill.rounds:
        seconds = float(record.bill.seconds)
        header["bill"] = {"rounds": record.bill.rounds, "seconds": None if np.isnan(seconds) else seconds}
    table = ArrayTable()
    header["series"] = [series_fields(series, table) for series in record.series]
    return {"header": encode_header(header), **arrays, **table.arrays}


def read_record(path: FilePath) -> Record:
    """The record in a file, or a ``ValueError`` that says what is wrong with the file."""
    with open_archive(path) as archive:
        return _read_record(archive)


def record_from_bytes(contents: bytes) -> Record:
    """The inverse of `record_to_bytes`."""
    with read_archive(io.BytesIO(contents), "The pickled shadow") as archive:
        return _read_record(archive)


def _read_record(archive: Archive) -> Record:
    header = read_header(archive)
    known = _read_provenance(archive, header)
    encoding = known.system.encoding
    if header["version"] == 1:
        blocks = _read_blocks(archive, header, encoding)
        series = Record.of_samples(known.system, blocks, known.ensemble).series
    else:
        entries = Fields.of(header, archive).children("series")
        series = [read_series(entry, archive, encoding) for entry in entries]
    bill = header.get("bill", {"rounds": 0, "seconds": None})
    return Record(
        known.system,
        tuple(series),
        known.ensemble,
        known.order,
        known.origins,
        known.is_noiseless,
        Bill(bill["rounds"], np.nan if bill["seconds"] is None else float(bill["seconds"])),
        known.orbitals,
    )


def _read_blocks(archive: Archive, header: dict[str, Any], encoding: Encoding) -> list[Samples]:
    calibration, blocks = cache(lambda number: archive.read(f"calibration_{number}")), []
    for index, entry in enumerate(header["blocks"]):
        if entry["kind"] == OrbitalRotations.kind:
            raise FileError("is damaged: it holds orbital rotations, which version 1 does not have.")
        settings = read_settings(archive, f"settings_{index}", entry["kind"], encoding.num_modes)
        shots = read_array(archive, f"shots_{index}", np.int64, (len(settings),))
        require(shots > 0, f"shots_{index}", "a positive number")
        arrays = {name: calibration(number) for name, number in entry["calibration"].items()}
        blocks.append(read_samples(archive, f"bits_{index}", Plan(settings, shots), arrays, encoding))
    return blocks


def read_provenance(path: FilePath) -> Provenance:
    """What a file is of, without reading its samples."""
    with open_archive(path) as archive:
        return _read_provenance(archive, read_header(archive))


def _read_provenance(archive: Archive, header: dict[str, Any]) -> Provenance:
    encoding = _read_encoding(archive, header["num_modes"], header["num_qubits"])
    counts = header["num_particles"]
    cones_meet = _read_cones(archive, encoding.num_modes) if header.get("light_cones") is True else None
    try:
        system = System(encoding, None if counts is None else tuple(counts), header["real_state"], cones_meet)
    except ValueError:
        raise FileError(f"is damaged: {counts} particles do not fit in {encoding.num_modes} modes.") from None
    blocks = _list_blocks(archive, header)
    drawn = {kind for kind, is_random, _ in blocks if is_random}
    if drawn and header["ensemble"] is None:
        raise FileError("is damaged: it has random rounds, and names no ensemble.")
    return Provenance(
        system,
        None if header["ensemble"] is None else _read_ensemble(archive, header["ensemble"], drawn, encoding),
        header["order"],
        frozenset(map(bytes.fromhex, header["origins"])),
        any(name != FURTHER_SHOTS for _, _, names in blocks for name in names),
        header.get("noiseless") is True,
        _read_orbitals(archive, encoding.num_modes) if header.get("rotated") is True else None,
        _read_sources(archive, header),
    )


def _read_sources(archive: Archive, header: dict[str, Any]) -> Sources:
    sources = Sources.COLLECTED if header["version"] == 1 else Sources(0)
    for series in () if sources else Fields.of(header, archive).children("series"):
        for planned in series.children("rounds"):
            purpose, has_orbits = planned.value("purpose", str), "orbits" in planned.names()
            for plan in planned.children("plans"):
                sources |= Sources.of_round(purpose, plan.value("kind", str), has_orbits=has_orbits)
    return sources


def _read_cones(archive: Archive, n: int) -> Array:
    meet = read_array(archive, "cones_meet", np.uint8, (n, n)) > 0
    require((meet == meet.T) & meet.diagonal(), "cones_meet", "symmetric, with ones on its diagonal")
    return np.asarray(meet)


def _read_orbitals(archive: Archive, n: int) -> Array:
    orbitals = read_array(archive, "orbitals", np.float64, (n, n))
    with np.errstate(all="ignore"):
        require(
            abs(orbitals.T @ orbitals - np.eye(n)) < UNITARY_TOLERANCE, "orbitals", "an orthogonal matrix"
        )
    return orbitals


def _list_blocks(archive: Archive, header: dict[str, Any]) -> list[tuple[str, bool, list[str]]]:
    """For each block: its kind of settings, whether they are random, and the names in its calibration."""
    if header["version"] == 1:
        return [
            (block["kind"], header["ensemble"] is not None, list(block["calibration"]))
            for block in header["blocks"]
        ]
    return [
        (plan.value("kind", str), planned.value("random", bool), plan.child("calibration").names())
        for series in Fields.of(header, archive).children("series")
        for planned in series.children("rounds")
        for plan in planned.children("plans")
    ]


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


def _read_ensemble(archive: Archive, name: str, drawn: set[str], encoding: Encoding) -> Ensemble:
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
    if drawn - {kind}:
        raise FileError(f"is damaged: it holds settings that the ensemble {name!r} does not draw.")
    return ensemble
