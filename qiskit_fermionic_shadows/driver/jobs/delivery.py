"""Getting all the shots of one planned job, however many real jobs the provider makes that take."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...devices.jobs import Limits
from ...devices.replies import Reply
from ...storage.checkpoint.job_plans import JobPlan

# After a short delivery, this many times the missing shots are asked for, so that a provider that loses up
# to a fifth of its shots needs one further job.
_MARGIN = 1.25
# And this many more, since a small count scatters by more than that share.
_SPARE_SHOTS = 4
# Fewer shots than this in a short delivery are not taken for a limit that the provider applies silently.
_LEAST_SILENT_LIMIT = 16


@dataclass(frozen=True, eq=False)
class JobRequest:
    """One real job, with a row of ``shots`` shots for each of its ``slots``.

    ``label`` tells it from the other requests for its planned job, and is empty for the first.
    """

    shots: int
    slots: Array
    label: tuple[int, ...]

    @property
    def executions(self) -> int:
        return self.shots * len(self.slots)


class Delivery:
    """The shots that have arrived for a planned job. A slot is one setting of one of the plan's pubs.

    As a rule one request, equal to the plan, brings them all. Others are needed where the provider
    returns too few shots, or where the limits have been narrowed since the plan was stored.
    """

    def __init__(self, plan: JobPlan, num_bytes: int):
        self.plan = plan
        self.job_ids: list[str] = []
        #: The most shots of a row in the last reply that was short, or None if none was.
        self.short_rows: int | None = None
        distinct = [np.unique(rows, return_counts=True) for _, rows in plan.pubs]
        self._pub = np.repeat(np.arange(len(distinct)), [len(settings) for settings, _ in distinct])
        self._setting, self._rows = (np.concatenate(arrays) for arrays in zip(*distinct, strict=True))
        self._have = np.zeros(len(self._rows), dtype=np.int64)
        self._slots: list[Array] = [np.zeros(0, dtype=np.int32)]
        self._bits: list[Array] = [np.zeros((0, num_bytes), dtype=np.uint8)]

    @property
    def missing(self) -> Array:
        """The shots that each slot still lacks."""
        missing: Array = np.maximum(self._rows * self.plan.shots - self._have, 0)
        return missing

    def requests(self, limits: Limits) -> list[JobRequest]:
        """The jobs that would bring the missing shots."""
        missing, least, most = self.missing, limits.least_shots, limits.most_shots
        if not missing.any():
            return []
        if self.short_rows is not None:
            missing = np.where(missing, np.ceil(_MARGIN * missing).astype(np.int64) + _SPARE_SHOTS, 0)
            most = min(most, self.short_rows) if self.short_rows >= _LEAST_SILENT_LIMIT else most
        shots, sizes = int((-(-missing // self._rows)).max()), []
        if shots > most and self.short_rows is None:
            rows = self._rows * (missing // self._rows // most)
            sizes.append((most, rows))
            missing = missing - most * rows
            shots = int((-(-missing // self._rows)).max())
        shots = max(min(shots, most), least)
        sizes.append((shots, -(-missing // shots)))
        have, requests = int(self._have.sum()), list[JobRequest]()
        for shots, rows in sizes:
            slots = np.repeat(np.arange(len(rows), dtype=np.int32), rows)
            for start in range(0, len(slots), limits.most_rows):
                label = (have, len(requests)) if have or requests else ()
                requests.append(JobRequest(shots, slots[start:][: limits.most_rows], label))
        return requests

    def pubs(self, request: JobRequest) -> dict[int, tuple[int, Array]]:
        """A request as the plan's pubs, by their position: a task's index, and each row's setting."""
        parts = np.split(request.slots, np.flatnonzero(np.diff(self._pub[request.slots])) + 1)
        positions = [int(self._pub[slots[0]]) for slots in parts]
        return {
            position: (self.plan.pubs[position][0], self._setting[slots])
            for position, slots in zip(positions, parts, strict=True)
        }

    def add(self, request: JobRequest, reply: Reply, job_id: str) -> int | None:
        """Take in a reply. If it is short, return the fewest shots that a row got."""
        num_bytes = self._bits[0].shape[1]
        for start, bits in reply.blocks:
            slots = request.slots[start : start + len(bits)]
            np.add.at(self._have, slots, bits.shape[1])
            self._slots.append(np.repeat(slots, bits.shape[1]))
            flat = bits.reshape(-1, bits.shape[2])
            self._bits.append(np.pad(flat, ((0, 0), (0, num_bytes - flat.shape[1]))))
        self.job_ids.append(job_id)
        short = [bits.shape[1] for _, bits in reply.blocks if bits.shape[1] < request.shots]
        if short:
            self.short_rows = max(bits.shape[1] for _, bits in reply.blocks)
        return min(short, default=None)

    def _kept(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The slots and bits of the shots that the plan asked for, slot after slot."""
        slots, bits = np.concatenate(self._slots), np.concatenate(self._bits)
        wanted = self._rows * self.plan.shots
        # Those that are dropped are chosen at random, as shots that were made from counts are sorted.
        order = rng.permutation(len(slots)) if (self._have > wanted).any() else np.arange(len(slots))
        order = order[np.argsort(slots[order], kind="stable")]
        rank = np.arange(len(slots)) - np.repeat(np.cumsum(self._have) - self._have, self._have)
        # The rest keep their order, in which the shots of a row stand together.
        order = np.sort(order[rank < wanted[slots[order]]])
        order = order[np.argsort(slots[order], kind="stable")]
        return slots[order], bits[order]

    def result(self, rng: np.random.Generator) -> dict[str, Array]:
        """Once nothing is missing: ``bits`` with shape (rows, shots, bytes), and the shots beyond those."""
        bits = self._kept(rng)[1]
        return {
            "bits": bits.reshape(-1, self.plan.shots, bits.shape[1]),
            "extra_shots": np.array(self._have.sum() - len(bits)),
            "job_id": np.array(self.job_ids[0]),
            "further_job_ids": np.array(self.job_ids[1:], dtype=str),
        }

    def pieces(self, rng: np.random.Generator) -> Iterator[tuple[int, Array, Array]]:
        """What there is of an unfinished job: a pub's position, a setting as one row, and that row's bits."""
        slots, bits = self._kept(rng)
        present, starts = np.unique(slots, return_index=True)
        for slot, piece in zip(present, np.split(bits, starts)[1:], strict=True):
            yield int(self._pub[slot]), self._setting[[slot]], piece[None]

    def state(self) -> dict[str, Array]:
        """All that has arrived, for `restore`."""
        return {
            "slots": np.concatenate(self._slots),
            "bits": np.concatenate(self._bits),
            "job_ids": np.array(self.job_ids, dtype=str),
            "short_rows": np.array(-1 if self.short_rows is None else self.short_rows),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from the `state` of an earlier attempt at the same plan."""
        self._slots, self._bits, self.job_ids = [state["slots"]], [state["bits"]], state["job_ids"].tolist()
        self._have = np.bincount(state["slots"], minlength=len(self._rows))
        self.short_rows = None if state["short_rows"] < 0 else int(state["short_rows"])
