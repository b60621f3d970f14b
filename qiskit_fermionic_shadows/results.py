"""Gathering the estimates of a ``run()`` into Qiskit's results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.primitives import DataBin, EstimatorPub, PrimitiveResult, PubResult

from .driver.rounds import State
from .measurement.plan import count_distinct
from .measurement.settings import Settings
from .pubs import ObservableGroup, pub_result
from .statistics.estimate import Estimate


class Results:
    """Each pub's values and costs, filled in group by group. ``with_raw`` adds the unmitigated values."""

    def __init__(self, pubs: Sequence[EstimatorPub], with_raw: bool):
        self._pubs = pubs
        self._with_raw = with_raw
        # The rows are the values, their errors, the raw values, and theirs.
        self._numbers = [np.zeros((4, pub.size)) for pub in pubs]
        self._shots = [0] * len(pubs)
        self._most_shots = [0] * len(pubs)
        self._settings: list[list[Settings]] = [[] for _ in pubs]
        self._methods: list[list[str]] = [[] for _ in pubs]

    def add(self, group: ObservableGroup, state: State, estimate: Estimate, raw: Estimate) -> None:
        """Hand a group's estimates to the pubs that asked for them."""
        numbers, done = np.array([*estimate, *raw]), 0
        for index, asked in enumerate(group.slices):
            part = slice(done, done := done + len(asked.positions))
            self._numbers[asked.pub][:, asked.positions] = numbers[:, part]
            # Shots that several pubs share are shared out, so that the counts add up to the bill.
            self._shots[asked.pub] += (state.shots + index) // len(group.slices)
            self._most_shots[asked.pub] = max(self._most_shots[asked.pub], state.shots)
            self._settings[asked.pub] += [block.settings for block in state.samples]
            self._methods[asked.pub] = list(state.methods)

    def finished(self, job_ids: Sequence[str]) -> PrimitiveResult:
        """The result of the job."""
        return PrimitiveResult([self._result(i, job_ids) for i in range(len(self._pubs))], {"version": 2})

    def _result(self, index: int, job_ids: Sequence[str]) -> PubResult:
        pub, (values, stds, raw_values, raw_stds) = self._pubs[index], self._numbers[index]
        metadata = {
            "num_settings": count_distinct(self._settings[index]),
            "shots": self._most_shots[index],
            "total_shots": self._shots[index],
            "job_ids": list(job_ids),
        }
        result = pub_result(pub, values, stds, metadata)
        if not self._with_raw:
            return result
        raw = {"raw_evs": raw_values.reshape(pub.shape), "raw_stds": raw_stds.reshape(pub.shape)}
        data = DataBin(**dict(result.data.items()), **raw, shape=pub.shape)
        return PubResult(data, {**result.metadata, "mitigation": self._methods[index]})
