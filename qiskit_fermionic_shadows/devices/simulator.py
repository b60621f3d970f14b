"""Local simulation: the ansatz once for each set of parameters, then each setting from that state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix, SaveStabilizer, SaveStatevector

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..circuits.device import Device
from ..circuits.gates import RZ, SettingCircuits
from ..circuits.native import NativeCircuit, NativeCompiler, gates_of
from ..circuits.placement import check_fits, is_compiled, place, run_pass_manager
from ..circuits.programs import (
    Compiled,
    Outcome,
    Program,
    Task,
    measured,
    merged,
    with_gaussian_tail,
)
from ..circuits.schedule import scheduled_circuit, wait_error
from ..circuits.vendor_instructions import purified
from ..simulation.aer_circuits import Simulated, for_aer, gates_of_method, most_qubits
from ..simulation.aer_waits import noisy_circuit, noisy_rotation
from ..simulation.basis_states import basis_bits, can_sample, sample_basis_state
from ..simulation.costs import SECONDS_PER_UPDATE, density_cost, fresh_cost, transfer_cost, whole_cost
from ..simulation.distributions import Distributions, draw
from ..simulation.inserted import AddedFaults, mean_distributions
from ..simulation.noise_models import Excerpt, Noise
from ..simulation.rehearsal_time import Effort, announce, effort_of, too_deep
from ..simulation.stabilizer import sample_stabilizer
from ..simulation.statevector import sample_statevector
from ..simulation.trajectories import MOST_ALIVE, Trajectories
from ..simulation.transfer import NoTransferMatrixError
from .aer import next_seed, run_aer, sample_density, sample_whole
from .cost_model import CostModel
from .executor import Call, Connection, Executor
from .runtime import backend_of_mode
from .stock_backends import device_of, is_exact, is_fake, is_runtime, noise_model_of, reports_errors

# The most qubits of a state vector that is kept, and copied for each setting: 1 GB.
_WIDEST_VECTOR = 26
# The same for a density matrix: a quarter of that.
_WIDEST_DENSITY = 12
# The most qubits in use at once in a state of Pauli coefficients: 2 GB, of which three copies are needed.
_WIDEST_PAULIS = 14
# Up to this many qubits, such a state is quicker than compiling the kernel of trajectories.
_WIDEST_UNFOLLOWED = 10
# The most qubits that such a state meets in all. Each is an axis, of which NumPy allows 64.
_MOST_WIRES = 32
# Past this many qubits, it pays to find out whether a circuit is Clifford.
_WIDEST_UNTESTED = 12
# Up to this many, orbital rotations are simulated on any state within seconds.
_WIDEST_ROTATED = 16
_MIXING = {"reset", "kraus", "quantum_channel", "superop", "roerror"}


class Simulator(Executor):
    """Runs on an ``AerSimulator``. With a ``device``, circuits are compiled for it as for the real one."""

    is_remote = False

    def __init__(self, backend: AerSimulator, device: Device | None, noise: Noise | None, pass_manager: Any):
        self._backend, self._device, self._noise, self._pass_manager = backend, device, noise, pass_manager
        self.compiler = NativeCompiler(device or Device.of_gates(["cx", "rz", "sx", "x"], backend.name))
        self.cost_model = CostModel()
        options = backend.options
        self._method = options.method or "automatic"
        self._is_exact = is_exact(backend)
        self.is_noiseless = noise is None and self._is_exact
        self.is_noisy = noise is not None
        self.has_free_shots = self.is_noiseless and device is None
        self.seed = options.seed_simulator
        # The states of the latest parameter values, which later rounds and calibrations come back to.
        self._states: dict[tuple[Any, ...], Any] = {}
        # A subclass with a run() of its own may change what circuits do.
        self._is_stock = type(backend).run is AerSimulator.run
        is_plain = self._is_exact and self._method != "stabilizer" and self._is_stock
        self._distributions = Distributions(noise) if noise is not None and is_plain else None
        self._trajectories = Trajectories(noise) if noise is not None and is_plain else None
        #: Whether it has noise, which the package's own simulators follow.
        self.has_own_noise = self._distributions is not None
        self._adopted: WeakKeyDictionary[Program, Simulated] = WeakKeyDictionary()
        self._has_announced = False
        self._checked: list[Simulated] = []

    @classmethod
    def connect(cls, given: Connection) -> Self | None:
        if given.sampler is not None or given.sampler_options is not None or given.needs_jobs:
            return None
        backend = _outside_noisy_local_session(given.backend)
        if not (isinstance(backend, AerSimulator) or is_fake(backend)):
            return None
        model, device = noise_model_of(backend), device_of(backend)
        noise = None if model is None else Noise(model)
        if isinstance(backend, AerSimulator):
            simulator = cls(backend, device if noise or device.couplings else None, noise, given.pass_manager)
        else:
            if noise is None and reports_errors(backend):
                properties = backend.properties() if hasattr(backend, "properties") else None
                noise = Noise(backend.target, properties, device)
            options = {k: v for k, v in backend.options.items() if k in ("method", "seed_simulator")}
            simulator = cls(AerSimulator(**options), device, noise, given.pass_manager)
        simulator.cost_model = CostModel.of(backend, is_remote=False)
        return simulator

    def check(self, ansatz: Ansatz, *, will_run: bool = True) -> None:
        if self._device is not None:
            check_fits(ansatz, self._device)
        if will_run and (self._method == "stabilizer" or ansatz.circuit.num_qubits > self._widest):
            program = next((p for p in self._checked if p.ansatz.is_same(ansatz)), None) or self.prepare(
                ansatz
            )
            self._checked = [program]
            if not _can_follow(self._effort(program, None)):
                self._check_size(program, program.wires(program.qubits), None)

    @cached_property
    def _widest(self) -> float:
        """The most qubits that the method can hold of a state that is not Clifford."""
        if self._method in ("matrix_product_state", "extended_stabilizer", "tensor_network"):
            return np.inf
        return 0 if self._method == "stabilizer" else most_qubits(self._method)

    def _effort(self, program: Simulated, task: Task | None) -> Effort | None:
        """That of trajectories, if they can serve an ansatz that is too wide for a quick density matrix."""
        if self._trajectories is None or program.is_dynamic:
            return None
        is_wide = len(program.wires(program.qubits)) > _WIDEST_UNFOLLOWED
        return effort_of(program, task, self.compiler) if is_wide else None

    def _check_size(
        self, program: Simulated, wires: tuple[int, ...], values: Array | None, task: Task | None = None
    ) -> None:
        """Refuse what Aer cannot simulate."""
        if len(wires) <= self._widest:
            return
        effort = self._effort(program, task)
        # Relaxation is no Clifford operation.
        may_be_clifford = effort is None or self._noise is None or self._noise.may_be_clifford(wires)
        if self._tries_clifford and may_be_clifford and program.clifford(wires, values) is not None:
            return
        if effort is not None and not _can_follow(effort):
            raise too_deep(effort, has_settings=task is not None)
        cause = "is not Clifford" if self._method == "stabilizer" else f"needs {len(wires)} qubits"
        raise ValueError(
            f"The circuit {cause}, which Aer's method {self._method!r} cannot simulate here. For a wide "
            'circuit with little entanglement, pass backend=AerSimulator(method="matrix_product_state").'
        )

    @property
    def _tries_clifford(self) -> bool:
        return self._method in ("stabilizer", "automatic") or self.is_noiseless

    def prepare(self, ansatz: Ansatz) -> Simulated:
        for program in self._checked:
            if program.ansatz is ansatz:
                return program
        if (device := self._device) is not None:
            program = self._placed(ansatz, device, None)
            if self._noise is None or self._pass_manager is not None or is_compiled(ansatz, device):
                return program
            return with_gaussian_tail(
                program, device, lambda head: self._placed(head, device, program.qubits)
            )
        wanted = self._pass_manager is not None and not ansatz.is_placed
        placed = run_pass_manager(ansatz, self._pass_manager) if wanted else ansatz
        circuit = for_aer(placed.circuit, keep_gates=False)
        return Simulated(ansatz, circuit, placed.qubits, 0.0, as_written=None if wanted else circuit)

    def _placed(self, ansatz: Ansatz, device: Device, line: tuple[int, ...] | None) -> Simulated:
        placed = place(ansatz, device, self._pass_manager, line)
        if self._noise is None:
            return Simulated(ansatz, for_aer(placed.circuit, keep_gates=False), placed.qubits, 0.0)
        error = device.gate_error(placed.qubits) or self._noise.gate_error(
            device.region(placed.qubits), device.entangler
        )
        circuit = scheduled_circuit(for_aer(placed.circuit, keep_gates=True), device)
        return Simulated(ansatz, circuit, placed.qubits, error, wait_error=wait_error(circuit, device))

    def adopted(self, program: Program) -> Simulated:
        """A program as it is, or one that was compiled for the same backend's jobs, without its ending."""
        if isinstance(program, Simulated):
            return program
        assert isinstance(program, Compiled)
        if program not in self._adopted:
            circuit = for_aer(program.circuit, keep_gates=True)
            self._adopted[program] = Simulated(program.ansatz, circuit, program.qubits, program.gate_error)
        return self._adopted[program]

    def can_run(self, program: Program, values: Array, measurements: SettingCircuits) -> bool:
        program = self.adopted(program)
        wires = program.wires(program.qubits)
        if self._method in ("stabilizer", "extended_stabilizer"):
            return False
        if len(wires) <= _WIDEST_ROTATED:
            return True
        if self._tries_clifford and (circuit := program.clifford(wires, values)) is not None:
            # Clifford settings would need no state vector at all.
            if not self.is_noiseless or program.is_dynamic or program.names & _MIXING:
                return False
            try:
                return _basis_bits_for(Clifford(circuit), measurements) is not None
            except QiskitError:
                return False
        # A rotation entangles far more than a matching does.
        is_by_trajectories = self._trajectories is not None and len(wires) > MOST_ALIVE
        return self._method != "matrix_product_state" and not is_by_trajectories

    def takes_insertions(self, program: Program) -> bool:
        program = self.adopted(program)
        if self.is_noiseless:
            return True
        wires = program.wires(self._device.region(program.qubits) if self._device else program.qubits)
        if self._distributions is not None and len(wires) <= self._widest_paulis:
            return True
        # With no more qubits than may be alive at once, no setting can be too deep for trajectories.
        return len(wires) <= MOST_ALIVE and self._effort(program, None) is not None

    def begin(self, call: Call) -> None:
        """Start a call, before it draws anything."""
        self._has_announced = False
        if self.seed is not None:
            call.rng = np.random.default_rng([abs(self.seed), *call.rng.integers(2**63, size=2).tolist()])

    def finish(self, call: Call) -> None:
        """End a call, and let go of its states."""
        self._states.clear()
        if self._distributions is not None:
            self._distributions.forget_states()

    def sample(self, tasks: Iterable[Task], call: Call) -> Iterator[Outcome]:
        """Give each task's outcome in order."""
        for task in tasks if self._noise is None else self._foreseen(map(merged, tasks)):
            call.check()
            program, values = _ansatz_of(task)
            qubits = task.qubits or program.qubits
            bits = self._sample_ideal(program, values, task, call) if self.is_noiseless else None
            if bits is None:
                yield self._sample_circuits(program, values, task, call)
            else:
                yield Outcome(bits, np.tile(qubits, (len(task.shots), 1)))

    def _foreseen(self, tasks: Iterator[Task]) -> Iterator[Task]:
        """The tasks. At the first wide one, all that are left are refused or announced if they have to be."""
        for task in tasks:
            program = _ansatz_of(task)[0]
            if len(program.wires(program.qubits)) <= _WIDEST_DENSITY or self._effort(program, None) is None:
                yield task
                continue
            left, efforts, shots = [task, *tasks], [], []
            for each in left:
                program, values = _ansatz_of(each)
                if (effort := self._effort(program, each)) is not None and _can_follow(effort):
                    efforts.append(effort)
                    shots.append(int(each.shots.sum()))
                else:
                    self._check_size(program, program.wires(program.qubits), values, each)
            self._has_announced = self._has_announced or announce(efforts, shots)
            yield from left

    def _state(self, program: Simulated, values: Array, kind: Any, compute: Callable[[], Any]) -> Any:
        if not program.active:
            return compute()
        key = (program, values.tobytes(), kind)
        if key not in self._states:
            self._states = {known: state for known, state in self._states.items() if known[:2] == key[:2]}
            self._states[key] = compute()
        return self._states[key]

    def _saved(self, circuit: QuantumCircuit, save: Any, qubits: Any, call: Call, **options: Any) -> Any:
        circuit.append(save, qubits)
        options.setdefault("noise_model", Excerpt([]))
        return run_aer(self._backend, [circuit], 1, call, **options).data(0)[save.label]

    def _sample_ideal(self, program: Simulated, values: Array, task: Task, call: Call) -> Array | None:
        """The bits, unless no one state that fits in memory stands for the ansatz."""
        wires = program.wires(program.qubits)
        n, is_pure = len(wires), not program.names & _MIXING

        def stabilizer() -> Any:
            circuit = program.clifford(wires, values)
            return circuit is not None and self._saved(
                circuit, SaveStabilizer(n), range(n), call, method="stabilizer"
            )

        def vector() -> Array:
            if not is_pure:
                return purified(self._density(program, values, program.qubits, call))
            if self._is_stock and (state := program.state_vector(values)) is not None:
                # The shots that follow are the same whichever way the state was computed.
                next_seed(call)
                return state
            circuit = program.bind(program.form(wires, "statevector"), values)
            state = self._saved(circuit, SaveStatevector(n), range(n), call, method="statevector")
            return np.asarray(state, dtype=complex)

        if program.is_dynamic:
            return None
        wide = n > _WIDEST_UNTESTED or self._method == "stabilizer"
        if (
            wide
            and is_pure
            and (state := self._state(program, values, "stabilizer", stabilizer)) is not False
        ):
            if task.measurements.is_clifford:
                return sample_stabilizer(state.clifford, task.measurements, task.shots, call.rng)
            if (bits := _basis_bits_for(state.clifford, task.measurements)) is not None:
                return sample_basis_state(bits, task.measurements, task.shots, call.rng)
        self._check_size(program, wires, values)
        widest = 20 if self._method == "matrix_product_state" else _WIDEST_VECTOR
        if n > (widest if is_pure else _WIDEST_DENSITY):
            return None
        state = self._state(program, values, "vector", vector)
        kept = self._state(program, values, "rotated", dict)
        return sample_statevector(state, task.measurements, task.shots, call.rng, kept)

    def _noisy_form(
        self, program: Simulated, values: Array, wires: tuple[int, ...], method: str, twirled: frozenset[str]
    ) -> tuple[QuantumCircuit, Excerpt]:
        """The bound ansatz on these wires alone, and the noise of the gates there."""
        if self._noise is None:
            return program.bind(program.form(wires, method), values), Excerpt([])
        circuit = program.bind(program.form(wires), values)
        if "delay" in program.names:
            circuit = noisy_circuit(circuit, wires, self._noise, is_twirled=bool(twirled))
        return circuit, self._noise.excerpt(wires, twirled)

    def _density(
        self,
        program: Simulated,
        values: Array,
        region: tuple[int, ...],
        call: Call,
        twirled: frozenset[str] = frozenset(),
    ) -> Array:
        circuit, noise = self._noisy_form(program, values, program.wires(region), "density_matrix", twirled)
        save, places = SaveDensityMatrix(len(region)), range(len(region))
        return np.asarray(
            self._saved(circuit, save, places, call, method="density_matrix", noise_model=noise)
        )

    def _sample_circuits(self, program: Simulated, values: Array, task: Task, call: Call) -> Outcome:
        """Simulate each setting's native gates, after the density matrix or after the ansatz itself."""
        measurements, qubits = task.measurements, program.qubits
        rotations = [
            self.compiler.rotation(gates_of(measurements, m), qubits, task.noise_factor)
            for m in range(len(measurements))
        ]
        if task.is_twirled and self._noise is not None:
            rotations = [self.compiler.padded(rotation) for rotation in rotations]
        routed = any(q not in qubits for rotation in rotations for _, at in rotation.steps for q in at)
        region = self._device.region(qubits) if routed and self._device else qubits
        wires, places = program.wires(region), np.array([rotation.qubits for rotation in rotations])
        if (bits := self._sample_paulis(program, values, region, rotations, task, call)) is not None:
            return Outcome(bits, places)
        if (bits := self._sample_trajectories(program, values, wires, rotations, task, call)) is not None:
            return Outcome(bits, places)
        assert task.insertions is None
        twirled = program.twirled_labels if task.is_twirled else frozenset()
        twirled |= {"measure"} if rotations[0].is_padded else set()
        if self._noise is not None:
            rotations = [noisy_rotation(each, self._noise, is_twirled=task.is_twirled) for each in rotations]
        if self._noise is not None and self._density_pays(program, wires, task):
            noise = self._noise.excerpt(region, twirled)
            if not noise.disturbs_measurement:
                state = self._state(
                    program,
                    values,
                    (region, twirled),
                    lambda: self._density(program, values, region, call, twirled),
                )
                return Outcome(
                    sample_density(self._backend, state, region, noise, rotations, task.shots, call), places
                )
        self._check_size(program, wires, values, task)
        circuit, noise = self._noisy_form(program, values, wires, self._method, twirled)
        bound = program.clifford(wires, values) if self._noise is None and len(wires) > self._widest else None
        start, index = circuit if bound is None else bound, {qubit: j for j, qubit in enumerate(wires)}
        options = {"noise_model": noise} | ({} if bound is None else {"method": "stabilizer"})

        def whole(m: int) -> QuantumCircuit:
            return measured(start, rotations[m], index)

        return Outcome(sample_whole(self._backend, whole, len(qubits), task.shots, call, **options), places)

    def _sample_paulis(
        self,
        program: Simulated,
        values: Array,
        region: tuple[int, ...],
        rotations: Sequence[NativeCircuit],
        task: Task,
        call: Call,
    ) -> Array | None:
        """The bits from exact distributions, unless Aer is needed or is faster."""
        exact, wires = self._distributions, program.wires(region)
        if (
            exact is None
            or program.is_dynamic
            or len(region) > self._widest_paulis
            or len(wires) > _MOST_WIRES
        ):
            return None
        wanted = [rotation for rotation, shots in zip(rotations, task.shots, strict=True) if shots]
        if task.insertions is not None:
            if (cost := self._trajectory_cost(program, task)) < np.inf:
                plain = exact.preparation(program, values, region, is_twirled=True)
                if plain.effort[1] > 4**self._widest_paulis:
                    return None
                # Other strata, settings and rounds share the states of the exponentials.
                shared = task.insertions.faults.of(int(task.shots.argmax()))[0]
                for a, b, _ in task.insertions.stratum.exponentials():
                    added = AddedFaults(shared, a, b) if a or b else None
                    faulty = exact.preparation(program, values, region, added, is_twirled=True)
                    if (cost := cost - fresh_cost(faulty, wanted, has_state=exact.has_state(faulty))) < 0:
                        return None

            def with_faults(m: int, shared: AddedFaults | None, own: AddedFaults | None) -> Array:
                preparation = exact.preparation(program, values, region, shared, is_twirled=True)
                return exact.distribution(preparation, rotations[m], call.check, own)

            found = mean_distributions(task.insertions, np.flatnonzero(task.shots).tolist(), with_faults)
            return draw(found, task.shots[task.shots > 0].tolist(), len(program.qubits), call.rng)
        try:
            preparation = exact.preparation(program, values, region, is_twirled=task.is_twirled)
            if preparation.effort[1] > 4**self._widest_paulis:
                return None
            others = self._whole_cost(program, values, wires, task), self._trajectory_cost(program, task)
            if transfer_cost(exact, preparation, wanted) > min(others):
                return None
            found = [exact.distribution(preparation, rotation, call.check) for rotation in wanted]
        except NoTransferMatrixError:
            return None
        return draw(found, task.shots[task.shots > 0].tolist(), len(program.qubits), call.rng)

    def _sample_trajectories(
        self,
        program: Simulated,
        values: Array,
        wires: tuple[int, ...],
        rotations: Sequence[NativeCircuit],
        task: Task,
        call: Call,
    ) -> Array | None:
        """The bits from trajectories on the live qubits, unless Aer is needed or is faster."""
        follower, cost = self._trajectories, self._trajectory_cost(program, task)
        if follower is None or cost == np.inf:
            return None
        if task.insertions is None and cost > self._whole_cost(program, values, wires, task):
            return None
        rows = [np.zeros((0, (len(program.qubits) + 7) // 8), dtype=np.uint8)]
        try:
            ansatz = follower.ansatz(program, values, is_twirled=task.is_twirled)
            for m in np.flatnonzero(task.shots).tolist():
                inserted = partial(task.insertions.draw, setting=m) if task.insertions else None
                shots = int(task.shots[m])
                rows.append(follower.sample(ansatz, rotations[m], shots, call.rng, call.check, inserted))
        except NoTransferMatrixError:
            if task.insertions is not None:
                raise
            return None
        return np.concatenate(rows)

    def _trajectory_cost(self, program: Simulated, task: Task) -> float:
        effort = self._effort(program, task)
        if effort is None or not _can_follow(effort):
            return np.inf
        return float(effort.total(int(task.shots.sum())) / SECONDS_PER_UPDATE)

    @cached_property
    def _widest_paulis(self) -> int:
        # Aer's limit is the density matrix that fills this machine's memory. One qubit less leaves room.
        fitting = most_qubits("density_matrix") - 1
        # Whoever chose matrix product states did so to save memory.
        return min(fitting, _WIDEST_DENSITY if self._method == "matrix_product_state" else _WIDEST_PAULIS)

    def _whole_cost(self, program: Simulated, values: Array, wires: tuple[int, ...], task: Task) -> float:
        """The cost of whole circuits, which is far lower where Aer would choose its stabilizer method."""
        is_clifford = (
            len(wires) > _WIDEST_UNTESTED
            and self._method == "automatic"
            and not np.any(task.measurements.gates[:, 0] == RZ)
            and self._noise is not None
            and program.clifford(wires, values) is not None
            and self._noise.may_be_clifford(wires)
        )
        return whole_cost(program, len(wires), task, is_clifford=is_clifford)

    def _density_pays(self, program: Simulated, wires: tuple[int, ...], task: Task) -> bool:
        """Whether density matrices are possible, and faster than following each shot through the ansatz."""
        exact = self._is_exact and self._method != "stabilizer"
        if (
            program.is_dynamic
            or not exact
            or len(wires) > _WIDEST_DENSITY
            or not program.names <= gates_of_method("density_matrix") | {"delay"}
        ):
            return False
        return density_cost(program, len(wires), task) < whole_cost(program, len(wires), task)


def _ansatz_of(task: Task) -> tuple[Simulated, Array]:
    """What a task's measurements follow, and its parameter values. For a calibration, that is no gate."""
    program = task.program
    assert isinstance(program, Simulated)
    if task.values is not None:
        return program, task.values
    qubits = task.qubits or program.qubits
    return Simulated(program.ansatz, QuantumCircuit(max(qubits) + 1), qubits, 0.0), np.zeros(0)


def _can_follow(effort: Effort | None) -> bool:
    return effort is not None and effort.alive <= MOST_ALIVE


def _outside_noisy_local_session(mode: Any) -> Any:
    """The simulator of a Session or Batch in local mode, if it has noise; or else ``mode`` itself.

    Local mode would build the noise model again for each job, and simulate each row of a job on its own.
    """
    inner = backend_of_mode(mode) if is_runtime(mode, "Session") else None
    if isinstance(inner, AerSimulator):
        return inner if noise_model_of(inner) else mode
    return inner if is_fake(inner) and reports_errors(inner) else mode


def _basis_bits_for(state: Clifford, measurements: SettingCircuits) -> Array | None:
    """The qubits' bits, if the state is a basis state on which these circuits are quick to sample."""
    return basis_bits(state) if not state.stab_x.any() and can_sample(measurements) else None
