"""What a folder that the user names has in common with the default one."""

from __future__ import annotations

import uuid
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.warning_kinds import CheckpointWarning
from ..header import FORMAT
from .files import digest, json_bytes, read_json, write_file
from .journal import Journal

VERSION = 3
#: The file that marks a folder as a checkpoint of version 2 or later.
MARK = "checkpoint.json"


@dataclass(frozen=True)
class CallIdentity:
    """What makes two calls the same one, in any process: what was requested, and on which device, as JSON."""

    request: Mapping[str, Any]
    device: Mapping[str, Any]

    def place(self, repeat: int | str) -> str:
        """The folder, within a checkpoint, of a call that has had ``repeat`` equal ones before."""
        return f"requests/{digest(self.request)}-{repeat}/{digest(self.device)}"


class Checkpoint(ABC):
    """One estimator's way to its journals."""

    #: Whether the user chose its folder.
    is_named: bool

    def __init__(self) -> None:
        self._estimator = uuid.uuid4().hex[:12]
        self._finished: Counter[str] = Counter()

    @contextmanager
    def journal(
        self, identity: CallIdentity, systems: Sequence[Mapping[str, Any]], rng: np.random.Generator
    ) -> Iterator[Journal]:
        """The journal of a call, which nobody else can open meanwhile. Leaving without an error finishes it.

        If the call is new, the ``systems`` of its states and a seed from ``rng`` go into its header.
        """
        repeat, seed = self._finished[identity.place(0)], rng.integers(2**63, size=4).tolist()
        if repeat:
            # A seeded script that has since dropped a call would draw the seed of the equal call before.
            seed = np.random.default_rng([*seed, 0, repeat]).integers(2**63, size=4).tolist()
        header = {
            "request": identity.request,
            "device": identity.device,
            "systems": list(systems),
            "estimator": self._estimator,
            "seed": seed,
            "attempt": 0,
        }
        with self._locked_folder(identity, repeat) as folder:
            journal = Journal(folder, header, is_named=self.is_named)
            yield journal
            journal.finish()
        self._finished[identity.place(0)] += 1
        if journal.was_finished and journal.has_reused:
            warnings.warn(
                f"This call had already finished, and its shots were read again from {folder.parents[2]}. "
                "The result is no new measurement: do not pool it with the earlier one. "
                f"{self._way_to_new_shots}",
                CheckpointWarning,
                stacklevel=2,
            )

    @property
    @abstractmethod
    def _way_to_new_shots(self) -> str:
        """The advice for one who has been given old shots."""

    @abstractmethod
    def _locked_folder(self, identity: CallIdentity, repeat: int) -> AbstractContextManager[Path]:
        """The folder of a call that the estimator has finished ``repeat`` times before."""


def stored_version(folder: Path) -> int | None:
    """The version in a folder's mark, or None if it has none. One of a later release is refused."""
    if not (folder / MARK).exists():
        return None
    if (version := read_json(folder / MARK).get("version")) not in range(2, VERSION + 1):
        raise ValueError(
            f"The checkpoint {folder} comes from a newer release: it is in version {version} of the format, "
            f"and this package reads up to {VERSION}. Upgrade {FORMAT}."
        )
    return version


def write_mark(folder: Path) -> None:
    """Make a folder a checkpoint of the present version, which earlier releases refuse."""
    if stored_version(folder) != VERSION:
        write_file(folder / MARK, json_bytes({"format": f"{FORMAT} checkpoint", "version": VERSION}))
