"""Twirled tasks on their way through jobs: flips, insertions, draws, and the order of the rows."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_fermionic_shadows.circuits.ansatz import Ansatz
from qiskit_fermionic_shadows.circuits.programs import Task
from qiskit_fermionic_shadows.data.budget import Headroom
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.devices.executor import Call
from qiskit_fermionic_shadows.devices.jobs import Limits
from qiskit_fermionic_shadows.driver.jobs.packing import pack
from qiskit_fermionic_shadows.driver.jobs.runner import JobRunner
from qiskit_fermionic_shadows.driver.jobs.task_sizes import TaskSize
from qiskit_fermionic_shadows.mitigation.methods.readout import basis_states
from tests.devices.doubles import Recorder, line_device


class EveryFourth:
    """Flips qubit 1 at the end, in exactly a quarter of the rows."""

    def __init__(self):
        self.rows = []

    def draw(self, steps, setting, rows, rng):
        self.rows.append(rows)
        return np.array([[row, len(steps) - 1, 1, 1] for row in rng.permutation(rows)[: rows // 4]])


def outcome_of(backend, sampler, shots, **options):
    """That of a circuit which gives 011, or with its second setting 111."""
    circuit, executor = QuantumCircuit(3), make_executor(backend, sampler)
    circuit.x(0)
    circuit.cx(0, 1)
    program, settings = executor.prepare(Ansatz.of(circuit)), basis_states(np.array([[0, 0, 0], [0, 0, 1]]))
    task = Task(program, np.zeros(0), settings, np.array(shots), is_twirled=True, **options)
    return JobRunner(executor, Call(np.random.default_rng(0)), None).sample([task], Headroom())[0]


@pytest.mark.parametrize("gates", [None, ("u",), ("r",)])
def test_flips_are_undone_on_any_device(gates):
    backend, sampler = (None, Recorder()) if gates is None else (line_device(3, one=gates), None)
    assert outcome_of(backend, sampler, [37, 5]).bits[:, 0].tolist() == 37 * [3] + 5 * [7]


def test_flips_are_undone_in_the_jobs_that_make_up_for_missing_shots():
    class Short(Recorder):
        def run(self, pubs, *, shots=None):
            return super().run([(*pub[:2], pub[2] - (not self.jobs)) for pub in pubs])

    with pytest.warns(UserWarning, match="made up for"):
        assert outcome_of(None, Short(), [64, 64]).bits[:, 0].tolist() == 64 * [3] + 64 * [7]


def test_insertions_are_drawn_once_for_a_setting_and_its_shots_come_row_by_row():
    outcome = outcome_of(None, Recorder(), [320, 96], insertions=(insertions := EveryFourth()))
    assert outcome.draws.tolist() == insertions.rows == [40, 12]
    rows = outcome.bits[:, 0].reshape(-1, 8)
    assert np.all(rows == rows[:, :1])
    assert np.bincount(rows[:, 0]).tolist() == [0, 10, 0, 30, 0, 3, 0, 9]


IBM = Limits(most_pubs=10_000, most_instructions=26_800_000, row_seconds=2.5e-4)


@pytest.mark.parametrize("limits", [Limits(), IBM, Limits(most_executions=300_000)])
@pytest.mark.parametrize("kind", ["untwirled", "twirled", "insertions"])
def test_every_task_meets_the_same_mean_drift_from_row_to_row_and_from_job_to_job(kind, limits):
    shares, twirls = np.random.default_rng(0).dirichlet(np.ones(20)), 1 if kind == "untwirled" else 16
    loads = [
        TaskSize((shots * shares).astype(int), 900, False, True, twirls, 600, is_compared=True)
        for shots in (700_000, 300_000)
    ]
    loads.append(TaskSize(np.array([90_001]), 12, False, True, twirls, 30, is_compared=True))
    if kind == "insertions":
        loads[1] = TaskSize(loads[1].shots, 900, False, True, 1, 600, has_insertions=True)
    jobs = pack(loads, limits, Headroom(spare=100_000))
    pubs = [
        (number, task, len(rows) * job.shots) for number, job in enumerate(jobs) for task, rows in job.pubs
    ]
    numbers, tasks, shots = np.array(pubs).T
    totals = np.bincount(tasks, shots)
    assert np.all(totals >= [load.shots.sum() for load in loads])
    assert np.ptp(np.bincount(tasks, shots * (np.cumsum(shots) - shots / 2)) / totals) < 0.03 * shots.sum()
    assert np.ptp(np.bincount(tasks, shots * numbers) / totals) < 0.05 * len(jobs)
    if kind == "insertions":
        assert {job.shots for job in jobs if any(task == 1 for task, _ in job.pubs)} <= set(range(1, 17))
        assert sum(len(rows) for job in jobs for task, rows in job.pubs if task != 1) < 30_000


@pytest.mark.parametrize("shots", [[4000, 192], [1003] * 40 + [7001], [77_777, 31_234, 5001, 9]])
def test_exact_shots_of_deep_twirled_circuits_take_few_rows(shots):
    jobs = pack([TaskSize(np.array(shots), 1000, False, True, 16, is_compared=True)], Limits(), Headroom())
    settings = np.concatenate([rows for job in jobs for _, rows in job.pubs])
    sizes = [job.shots for job in jobs for _, rows in job.pubs for _ in rows]
    assert np.bincount(settings, sizes).tolist() == shots
    assert len(settings) < 50 * len(shots) + max(shots) / 30
    assert len(jobs) <= 5


def test_a_small_surplus_saves_twirled_circuits_the_job_of_their_smallest_rows():
    loads = [TaskSize(np.array([77_777, 31_234, 5001]), 1000, False, True, 16, is_compared=True)]
    exact, rounded = (pack(loads, Limits(), Headroom(spare=spare)) for spare in (0, np.inf))
    assert len(rounded) < len(exact)
    assert 1 < sum(job.executions for job in rounded) / loads[0].shots.sum() <= 1.015
