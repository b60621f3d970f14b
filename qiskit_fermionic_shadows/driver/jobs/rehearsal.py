"""The submissions of a rehearsal with a checkpoint: simulated directly, and kept whole in the journal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ...circuits.programs import Outcome, Task, merged
from ...devices.executor import Call
from ...devices.simulator import Simulator
from ...storage.checkpoint.journal import SIMULATED, Journal


class Rehearsal:
    """Runs one call's submissions on the ``simulator`` that stands in for a backend's jobs."""

    def __init__(self, simulator: Simulator, call: Call, journal: Journal):
        self.simulator, self._call, self._journal = simulator, call, journal
        simulator.begin(Call(np.random.default_rng(0)))

    def sample(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Each task's outcome, from the journal if an earlier attempt has simulated this submission."""
        # The call's stream advances alike whether or not there is anything to simulate.
        call = replace(self._call, rng=np.random.default_rng(self._call.rng.integers(2**63, size=2)))
        if (kept := self._journal.result(SIMULATED)) is not None:
            for index, task in enumerate(tasks):
                if len(bits := kept.get(f"bits_{index}", ())) != task.shots.sum():
                    raise ValueError(
                        f"The simulated shots in {self._journal.folder} are not those of its plan. "
                        "Delete that folder to run the call afresh."
                    )
                yield Outcome(np.asarray(bits), kept[f"qubits_{index}"])
            return
        arrays: dict[str, Array] = {}
        adopted = (replace(task, program=self.simulator.adopted(task.program)) for task in map(merged, tasks))
        for index, outcome in enumerate(self.simulator.sample(adopted, call)):
            arrays |= {f"bits_{index}": outcome.bits, f"qubits_{index}": outcome.qubits}
            yield outcome
        self._journal.save_result(SIMULATED, arrays, can_be_fetched=False)
