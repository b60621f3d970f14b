"""Gathering the estimates of a ``run()`` into Qiskit's results, and keeping its shadows."""

from __future__ import annotations

from collections.abc import Sequence
from operator import ne

import numpy as np
from qiskit.primitives import DataBin, EstimatorPub, PrimitiveResult, PubResult

from ._base.arrays import Array
from .circuits.ansatz import final_qubits
from .circuits.roles import Role
from .data.bill import Bill
from .data.plan import count_distinct
from .data.record import Record
from .data.settings import Settings
from .driver.engine import Finished
from .driver.request import Request
from .estimation.estimation import Estimation
from .estimation.reader import Reader
from .pubs import ObservableGroup, pub_result
from .shadow import FermionicShadow

# A simulator's samples are kept up to this many bytes a call: a sweep over thousands of parameter sets would
# fill the memory. Those of a device were paid for, and are always kept.
_MOST_SIMULATED_BYTES = 2**28


class Results:
    """Each pub's values, costs and shadows, filled in group by group.

    Args:
        pubs: Those of the call.
        groups: Their observables by state, with the request that measures each group.
        with_raw: Whether the results have the unmitigated values too.
        is_simulated: Whether the shots are free.
    """

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        groups: Sequence[tuple[ObservableGroup, Request]],
        *,
        with_raw: bool,
        is_simulated: bool,
    ):
        self._pubs, self._groups, self._with_raw = pubs, groups, with_raw
        # The rows are the values, their errors, the raw values, theirs, and the systematic errors.
        self._numbers = [np.zeros((5, pub.size)) for pub in pubs]
        self._shots = [0] * len(pubs)
        self._most_shots = [0] * len(pubs)
        self._settings: list[list[Settings]] = [[] for _ in pubs]
        self._methods: list[list[str]] = [[] for _ in pubs]
        self._room = _MOST_SIMULATED_BYTES if is_simulated else np.inf
        logical = [final_qubits(pub.circuit) for pub in pubs]
        #: For each pub, the shadow behind each of its values. The list is emptied if they prove too large.
        self.shadows: list[Array] = [np.empty(pub.shape, dtype=object) for pub in pubs]
        #: The qubits behind the modes, for each pub whose shadows leave out idle qubits before measured ones.
        self.renumbered = {
            asked.pub: group.ansatz.qubits
            for group, _ in groups
            for asked in group.slices
            if group.role is Role.PERMUTED or any(map(ne, group.ansatz.qubits, logical[asked.pub]))
        }

    def add(self, finished: Finished) -> None:
        """Hand a group's estimates to the pubs that asked for them."""
        (group, request), record = self._groups[finished.index], finished.estimation.record
        assert request.target.observables is not None
        raw = estimate = finished.estimation.expectations(request.target.observables)
        if finished.mitigation:
            raw = Estimation(record, Reader()).expectations(request.target.observables)
        numbers, done, shots = np.real([*estimate, *raw, estimate.systematic_error]), 0, record.shots
        self._room -= _size(record)
        if self._room < 0:
            self.shadows.clear()
        shadow = FermionicShadow(record)
        for index, asked in enumerate(group.slices):
            part = slice(done, done := done + len(asked.positions))
            self._numbers[asked.pub][:, asked.positions] = numbers[:, part]
            # Shots that several pubs share are shared out, so that the counts add up to the bill.
            self._shots[asked.pub] += (shots + index) // len(group.slices)
            self._most_shots[asked.pub] = max(self._most_shots[asked.pub], shots)
            self._settings[asked.pub] += [block.settings for block in record.samples]
            self._methods[asked.pub] = list(finished.mitigation)
            if self.shadows:
                self.shadows[asked.pub].flat[asked.positions] = shadow

    def finished(self, job_ids: Sequence[str], bill: Bill) -> PrimitiveResult:
        """The result of the job."""
        cost = {"rounds": bill.rounds, "device_seconds": float(bill.seconds)}
        results = [self._result(i, {"job_ids": list(job_ids), **cost}) for i in range(len(self._pubs))]
        return PrimitiveResult(results, {"version": 2, **cost})

    def _result(self, index: int, of_call: dict[str, object]) -> PubResult:
        pub, (values, stds, raw_values, raw_stds, errors) = self._pubs[index], self._numbers[index]
        metadata = {
            "num_settings": count_distinct(self._settings[index]),
            "shots": self._most_shots[index],
            "total_shots": self._shots[index],
            **of_call,
        }
        result = pub_result(pub, values, stds, metadata)
        data, metadata, errors = dict(result.data.items()), result.metadata, errors.reshape(pub.shape)
        if self._with_raw:
            data |= {"raw_evs": raw_values.reshape(pub.shape), "raw_stds": raw_stds.reshape(pub.shape)}
            metadata = {**metadata, "mitigation": self._methods[index]}
        return PubResult(DataBin(**data, systematic_errors=errors, shape=pub.shape), metadata)


def _size(record: Record) -> int:
    """About how many bytes a record holds."""
    arrays = [
        a for block in record.samples for a in (block.bits, block.settings.table, *block.calibration.values())
    ]
    splits = [measured.round.weighting.split for measured in record.rounds() if measured.round.weighting]
    return sum(array.nbytes for array in arrays) + sum(
        split.weights.nbytes + split.masks.nbytes for split in splits
    )
