"""A new kind of device is one class and a line in a table. It knows nothing of what the driver does."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.primitives import SamplerV2

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError
from qiskit_fermionic_shadows.circuits.device import Device
from qiskit_fermionic_shadows.devices import backends
from qiskit_fermionic_shadows.devices.cost_model import CostModel
from qiskit_fermionic_shadows.devices.job_executor import JobExecutor
from qiskit_fermionic_shadows.devices.jobs import Job, Limits
from qiskit_fermionic_shadows.devices.replies import Reply
from tests.devices.doubles import PlainBackend, tangled
from tests.oracles import assert_agrees
from tests.test_layers import GRAPH

OBSERVABLE = SparsePauliOp(["XX", "ZI"], [1, 0.6])


class Machine(PlainBackend):
    """It is reached by its ``tickets``, and not by Qiskit's ``run``."""

    run = None

    def __init__(self):
        super().__init__(2, [(0, 1)])
        self.tickets, self.is_online = [], True


class Ticket(Job):
    def __init__(self, machine, number):
        self.id, self._machine = str(number), machine

    def read(self):
        if not self._machine.is_online:
            raise ConnectionError("offline")
        return Reply([(0, self._machine.tickets[int(self.id)])])

    def cancel(self):
        pass


class MachineExecutor(JobExecutor):
    can_fetch = is_noisy = True

    def __init__(self, machine):
        limits = Limits(most_shots=500, most_rows=50)
        super().__init__(Device(machine.target, "machine"), limits, CostModel(delay=0.01, weighs_rounds=True))
        self._machine = machine

    @classmethod
    def connect(cls, given):
        return cls(given.backend) if isinstance(given.backend, Machine) else None

    def description(self):
        return {"name": "machine"}

    def submit(self, pubs, rng, most_seconds):
        results = SamplerV2(seed=int(rng.integers(2**62))).run(pubs).result()
        rows = [result.join_data().array.reshape(-1, pubs[0][2], 1) for result in results]
        self._machine.tickets.append(np.concatenate(rows))
        return Ticket(self._machine, len(self._machine.tickets) - 1)

    def fetch(self, job_id, pubs):
        return Ticket(self._machine, job_id)


def test_it_gets_mitigation_packing_caps_and_resuming_for_nothing(monkeypatch):
    monkeypatch.setattr(backends, "KINDS", [MachineExecutor, *backends.KINDS])
    machine, pubs = Machine(), [(tangled(2), OBSERVABLE, None, 0.1)]
    with pytest.raises(ValueError, match="raise max_seconds"):
        FermionicShadowEstimator(machine, max_seconds=3).run(pubs).result()
    machine.is_online = False
    with pytest.raises(SamplingError, match="offline"):
        FermionicShadowEstimator(machine, seed=1).run(pubs).result()
    machine.is_online = True
    [result] = FermionicShadowEstimator(machine, seed=2).run(pubs).result()
    assert_agrees(
        (result.data.evs, result.data.stds), Statevector(tangled(2)).expectation_value(OBSERVABLE).real
    )
    assert result.metadata["mitigation"]
    assert result.metadata["total_shots"] == sum(bits.size for bits in machine.tickets)
    assert all(len(bits) <= 50 and bits.shape[1] <= 500 for bits in machine.tickets)


def test_no_device_imports_mitigation_planning_checkpoints_or_budgets_even_indirectly():
    reached = {module for module in GRAPH if ".devices." in module}
    assert reached
    while further := {other for module in reached for other in GRAPH.get(module, ())} - reached:
        reached |= further
    forbidden = (".mitigation", ".planning", ".storage", ".driver", ".data.budget")
    assert [module for module in reached if any(name in module for name in forbidden)] == []
