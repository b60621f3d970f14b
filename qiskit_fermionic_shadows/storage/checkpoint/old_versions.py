"""Folders of version 1, which are only read, and calls of version 2, which are resumed."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .checkpoint import CallIdentity
from .files import digest, read_json
from .journal import FINISHED, HEADER, has_jobs

# The file that marks a call of version 2 as one that a script has since asked for with mitigation=None.
_MEANT_RAW = "meant-raw"


def has_version_1(folder: Path) -> bool:
    """Whether a folder holds anything of that version."""
    return any(folder.glob("calls/*/call.json")) or any(folder.glob("circuits/" + "?" * 24 + ".qpy"))


def beside_version_1(folder: Path) -> Path:
    """Where release 0.1.0 wrote its new files, if it was given a folder of version 1."""
    return folder.with_name(f"{folder.name}.v2")


def refuse_version_1(folder: Path) -> None:
    """Raise if a folder is of version 1, which has each call's seed but not its plan."""
    if has_version_1(folder):
        beside = beside_version_1(folder)
        later = (
            f" The calls that were kept beside it resume with checkpoint={str(beside)!r}." * beside.exists()
        )
        raise ValueError(
            f"The checkpoint {folder} is in version 1 of the format, on which no call can be made. No shot "
            "was run, and the folder is unchanged. Version 0.1.0 of this package (commit ea6276f) can finish "
            "its calls, and read_checkpoint() gives its bits and job ids. To measure afresh, use a new "
            f"folder.{later}"
        )


def call_of_version_2(folder: Path, identity: CallIdentity, repeat: int) -> Path | None:
    """The folder in which version 2 kept this call, if it has sent a job.

    The default of ``mitigation`` was None then, and is ``"full"`` now. So an unchanged script asks for the
    one where it had asked for the other, and such a call is found as well.
    """
    request, mitigation = identity.request, identity.request["mitigation"]
    if (call := _find(folder, request, identity.device, repeat)) is not None:
        if not mitigation:
            with suppress(OSError):
                (call / _MEANT_RAW).touch()
        return call
    call = (
        _find(folder, {**request, "mitigation": []}, identity.device, repeat)
        if mitigation == "full"
        else None
    )
    return None if call is None or (call / _MEANT_RAW).exists() else call


def _find(folder: Path, request: Mapping[str, Any], device: Mapping[str, Any], repeat: int) -> Path | None:
    """Version 2 named a folder after more fields of the device than count now, so those are compared."""
    calls = {
        path.parent: header["device"]
        for path in sorted(folder.glob(f"requests/{digest(request)}-{repeat}/*/{HEADER}"))
        if "systems" not in (header := read_json(path)) and has_jobs(path.parent)
    }
    same = [call for call, stored in calls.items() if _agree(stored, device, compares_noise=True)]
    # Its digest of a noise model took in the relaxation during delays, which Aer does not show. Such a model
    # is known by the error rates that it was made from, and an unfinished call gets the benefit of the doubt.
    has_rates = bool(((device["backend"] or {}).get("target") or {}).get("rates"))
    same += [
        call
        for call, stored in calls.items()
        if _agree(stored, device, compares_noise=False) and (has_rates or not (call / FINISHED).exists())
    ]
    return same[0] if same else None


def _agree(stored: Any, present: Any, *, compares_noise: bool) -> bool:
    """Whether a stored description has all the present one's fields. It left out those that were empty."""
    if isinstance(present, Mapping):
        if stored is not None and not isinstance(stored, Mapping):
            return False
        stored = stored or {}
        noise = [fields.get("noise_model") for fields in (stored, present)]
        is_noise_alike = noise[0] == noise[1] or (not compares_noise and all(noise))
        # It described the passes of a pass manager in another way than by their "steps".
        return is_noise_alike and all(
            _agree(stored.get(name), present[name], compares_noise=compares_noise)
            for name in present.keys() - {"steps", "noise_model"}
        )
    if isinstance(present, list):
        stored = stored or []
        return len(stored) == len(present) and all(
            _agree(*pair, compares_noise=compares_noise) for pair in zip(stored, present, strict=True)
        )
    return bool(stored == present)
