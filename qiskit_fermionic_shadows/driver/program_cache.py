"""The compiled ansatzes that an estimator keeps, and that a resumed call takes from its journal."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from .._base.progress import stage
from ..circuits.ansatz import Ansatz
from ..circuits.programs import Compiled, Program, with_gaussian_tail
from ..circuits.schedule import wait_error
from ..devices.executor import Executor
from ..devices.job_executor import JobExecutor
from ..storage.checkpoint.journal import Journal
from .request import Request

# How many compiled circuits are kept: enough for the states of a call, and few enough to bound the memory.
_KEPT = 16


class ProgramCache:
    """Compiles each ansatz once."""

    def __init__(self, executor: Executor):
        self._executor = executor
        # The latest first, each with the folder of a checkpoint that is known to hold it.
        self._known: list[tuple[Program, Path | None]] = []

    @stage("compiling")
    def programs(self, requests: Sequence[Request], journal: Journal | None = None) -> list[Program]:
        """Each request's ansatz, compiled if it has to run."""
        wanted = (request for request in requests if request.target.order or request.target.observables)
        ansatzes = dict.fromkeys(request.ansatz for request in wanted)
        programs = {ansatz: self._program(ansatz, journal) for ansatz in ansatzes}
        return [programs.get(request.ansatz) or Program(request.ansatz) for request in requests]

    def _program(self, ansatz: Ansatz, journal: Journal | None) -> Program:
        executor = self._executor
        entry = next((entry for entry in self._known if entry[0].ansatz.is_same(ansatz)), None)
        program, folder = entry or (None, None)
        # Only where there are qubits to choose would a recalibration lead to another circuit.
        has_layout = isinstance(executor, JobExecutor) and executor.device.couplings
        if has_layout and journal is not None and folder != journal.compiled_folder:
            assert isinstance(executor, JobExecutor)
            stored = _load(ansatz, executor, journal)
            program, folder = stored or program or executor.prepare(ansatz), journal.compiled_folder
            if stored is None:
                _save(program, executor, journal)
        program = program or executor.prepare(ansatz)
        self._known = [(program, folder), *(other for other in self._known if other is not entry)][:_KEPT]
        return program


def _key(ansatz: Ansatz, line: tuple[int, ...] | None, executor: JobExecutor) -> str:
    return repr((executor.pass_manager is None, line)) + ansatz.digest


def _load(ansatz: Ansatz, executor: JobExecutor, journal: Journal) -> Compiled | None:
    """The program that the journal has, unless the device can no longer run it."""

    def part(piece: Ansatz, line: tuple[int, ...] | None) -> Compiled | None:
        if (circuit := journal.compiled(_key(piece, line, executor))) is None:
            return None
        notes, circuit.metadata = circuit.metadata, {}
        is_usable = executor.device.is_isa(circuit) and not executor.device.faulty.intersection(
            notes["qubits"]
        )
        if not is_usable:
            return None
        waits = wait_error(circuit, executor.device)
        return Compiled(piece, circuit, tuple(notes["qubits"]), notes["gate_error"], wait_error=waits)

    if (whole := part(ansatz, None)) is None or not executor.may_split(ansatz):
        return whole
    line = whole.qubits
    return with_gaussian_tail(
        whole, executor.device, lambda head: part(head, line) or executor.compile(head, line)
    )


def _save(program: Program, executor: JobExecutor, journal: Journal) -> None:
    assert isinstance(program, Compiled)
    # The head goes first, so that whoever finds the whole circuit finds that too.
    ending = program.ending
    heads = [] if ending is None else [(ending.head, ending.head_qubits, program.qubits)]
    for part, qubits, line in (*heads, (program, program.qubits, None)):
        circuit = part.circuit.copy()
        circuit.metadata = {"qubits": [int(qubit) for qubit in qubits], "gate_error": part.gate_error}
        journal.save_compiled(_key(part.ansatz, line, executor), circuit)
