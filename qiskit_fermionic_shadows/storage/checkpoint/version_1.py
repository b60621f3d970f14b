"""Checkpoint folders of version 1, which are only ever read.

Such a folder holds each call's seed and its jobs, and no plan. ``calls/<name>/<trip>-<index>-<digest>.json``
notes a job's id, and the ``.npz`` file beside it has the job's bits. The digest is of the circuits that were
sent. So a call is resumed by planning it again from its seed, and the digests tell whether that gave the same
circuits.
"""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from .files import read_json, reading

JOB_NAME = re.compile(r"(\d+)-(\d+)-[0-9a-f]{24}")


def is_version_1(folder: Path) -> bool:
    """Whether a folder holds anything of that version."""
    return any(folder.glob("calls/*/call.json")) or any(folder.glob("circuits/" + "?" * 24 + ".qpy"))


def name_of(context: str, key: str) -> str:
    """The name of a call or a compiled circuit. ``context`` describes the backend."""
    return hashlib.sha256(repr((1, context, key)).encode()).hexdigest()[:24]


class OldCall:
    """The folder of one call."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.is_finished = (folder / "finished").exists()
        self._keys: dict[int, set[str]] = defaultdict(set)
        for path in folder.glob("*-*-*.*"):
            if match := JOB_NAME.fullmatch(path.stem):
                self._keys[int(match[1])].add(path.stem)
        #: The last trip of which a job was submitted, counted from 1, or 0.
        self.last_trip = max(self._keys, default=0)

    @property
    def seed(self) -> list[int]:
        fields = read_json(path := self.folder / "call.json")
        with reading(path):
            return [int(word) for word in fields["seed"]]

    def files_of(self, trip: int, keys: Sequence[str]) -> dict[str, bytes]:
        """The files of a trip whose jobs have these keys, by their names in version 2.

        A ``ValueError`` says that the trip was another one, so that its shots would be paid for again.
        """
        is_complete = self.is_finished or trip < self.last_trip
        lacks_results = not all((self.folder / f"{key}.npz").exists() for key in keys)
        if not self._keys[trip] <= set(keys) or (is_complete and lacks_results):
            raise ValueError(
                f"The checkpoint {self.folder} holds shots of this call, but they are in version 1 of the "
                "format, which has a seed and no plan, and this version of the package plans other circuits "
                "from that seed. No shot was run, and the folder is unchanged. The version that wrote it "
                "(0.1.0) can finish the call. read_checkpoint() gives its bits and job ids. To measure "
                "afresh, use a new folder."
            )
        return {
            f"{index}{suffix}": path.read_bytes()
            for index, key in enumerate(keys)
            for suffix in (".json", ".npz")
            if (path := self.folder / f"{key}{suffix}").exists()
        }
