"""The JSON header of a saved shadow."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.limits import MAX_MODES, MAX_ORDER
from ..data.origins import ORIGIN_BYTES
from .archive import Archive, FileError

FORMAT = "qiskit-fermionic-shadows"
#: The latest version. All earlier ones are read.
VERSION = 3

# A header takes some hundred bytes a round, so this is that of a sum of very many shadows.
_MOST_HEADER_BYTES = 2**26


def encode_header(fields: dict[str, Any]) -> Array:
    """The bytes of the header with these fields, in version 2 wherever that can hold them."""
    has_orbits = any("orbits" in entry for series in fields.get("series", ()) for entry in series["rounds"])
    version = 3 if has_orbits or "light_cones" in fields else 2
    text = json.dumps({"format": FORMAT, "version": version, **fields}, separators=(",", ":"))
    return np.frombuffer(text.encode(), dtype=np.uint8)


def read_header(archive: Archive) -> dict[str, Any]:
    """The header, with the type and the range of every field checked."""
    try:
        header = json.loads(archive.read("header", _MOST_HEADER_BYTES).tobytes())
    except FileError:
        # An unreadable header is damage in a file that has our other arrays, and otherwise someone else's.
        if "encoding_x" in archive:
            raise
        header = {}
    except (ValueError, RecursionError):
        header = {}
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FileError("is not a saved shadow: it lacks the header that FermionicShadow.save writes.")

    def check(name: str, is_valid: Callable[[Any], object], optional: bool = False) -> None:
        if name not in header:
            raise FileError(f"is damaged: its header has no {name!r}.")
        if not (optional and header[name] is None) and not is_valid(header[name]):
            raise FileError(f"is damaged: its header gives {name!r} as {header[name]!r:.80}.")

    check("version", lambda version: _is_count(version, 1))
    if header["version"] > VERSION:
        raise newer(
            f"is in version {header['version']} of the format, and this package reads up to {VERSION}"
        )
    if (version := header["version"]) > 1 and "series" not in header:
        raise FileError(
            f"is damaged, or comes from a newer release: it says version {version}, and has no 'series'."
        )
    check("num_modes", lambda count: _is_count(count, 1))
    if (n := header["num_modes"]) > MAX_MODES:
        raise FileError(f"claims an absurd size: {n:,} modes, where at most {MAX_MODES} are supported.")
    check("num_qubits", lambda count: _is_count(count, 0, n))
    check("num_particles", lambda counts: _is_list(counts, _is_count) and len(counts) <= 2, optional=True)
    check("real_state", lambda declared: isinstance(declared, bool))
    check("order", lambda order: _is_count(order, 1, min(MAX_ORDER, n)), optional=True)
    check("ensemble", lambda name: isinstance(name, str), optional=True)
    check("origins", lambda origins: _is_list(origins, _is_origin))
    if "bill" in header:
        check("bill", _is_bill)
    if header["version"] == 1:
        check("blocks", lambda blocks: _is_list(blocks, _is_block))
    else:
        check("series", lambda series: _is_list(series, lambda entry: isinstance(entry, dict)))
    archive.check_size()
    return header


def newer(reason: str) -> FileError:
    """The error for a file that a later release wrote."""
    return FileError(f"comes from a newer release: it {reason}. Upgrade {FORMAT}.")


def _is_count(value: Any, least: int = 0, most: float = np.inf) -> bool:
    return type(value) is int and least <= value <= most


def _is_list(value: Any, is_valid: Callable[[Any], object]) -> bool:
    return isinstance(value, list) and len(value) > 0 and all(map(is_valid, value))


def _is_origin(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch("[0-9a-f]{2}" * ORIGIN_BYTES, value))


def _is_bill(value: Any) -> bool:
    if not isinstance(value, dict) or not _is_count(value.get("rounds")) or "seconds" not in value:
        return False
    return value["seconds"] is None or (
        type(value["seconds"]) in (int, float) and 0 <= value["seconds"] < 1e300
    )


def _is_block(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("kind"), str)
        and isinstance(value.get("calibration"), dict)
        and all(map(_is_count, value["calibration"].values()))
    )
