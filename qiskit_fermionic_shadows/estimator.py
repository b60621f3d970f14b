"""The estimator: the two entrances to the pipeline, and the checks of what comes in."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, EstimatorPubLike

from ._base.limits import DEFAULT_MAX_SHOTS, checked_count, checked_order, checked_precision
from .algebra.encoding import Encoding
from .algebra.mappers import check_mapper, encoding_of
from .algebra.system import System, checked_num_particles
from .algebra.terms import Terms, qubit_terms
from .circuits.ansatz import Ansatz
from .driver.engine import Engine, Order
from .driver.observables import fewest_shots
from .driver.rounds import Budget
from .execution.backends import make_executor
from .execution.executor import Call
from .job import ShadowJob
from .mitigation.methods import checked_mitigation
from .pubs import coerce_pubs, group_pubs, parameter_rows
from .schemes.scheme import Scheme
from .schemes.table import scheme_for
from .shadow import FermionicShadow


class FermionicShadowEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """A Qiskit estimator that measures with fermionic Gaussian circuits.

    ``precision`` is the standard error to reach on every value, whatever the coefficients are.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.quantum_info import SparsePauliOp
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0), circuit.h(1), circuit.cx(1, 0)
    >>> hopping = SparsePauliOp(["XX", "YY"], [0.5, 0.5])
    >>> data = FermionicShadowEstimator(seed=1).run([(circuit, hopping)], precision=0.01).result()[0].data
    >>> round(float(data.evs), 1), bool(data.stds <= 0.01)
    (1.0, True)

    Args:
        backend: A ``BackendV2``, or a Runtime ``Session`` or ``Batch``. None is a local ``AerSimulator``.
        mapper: The qiskit-nature mapper that the circuits were built with. None is Jordan-Wigner. ``run()``
            is right with any mapper, and cheapest with the true one; ``collect()`` needs the true one.
        sampler: A ``BaseSamplerV2`` that is to run every shot. With ``backend`` too, the circuits are
            compiled for that backend.
        default_precision: The precision of a call that names none.
        scheme: The name of a measurement scheme, or a scheme object that carries options.
        num_particles: Declares that every state has exactly ``(alpha, beta)`` particles, or one total.
        real_state: Declares that every state has real amplitudes, up to a global phase.
        mitigation: None, ``"auto"``, or one or several of ``"readout"``, ``"robust"`` and, with
            ``num_particles``, ``"parity"``, ``"particle-number"`` and ``"symmetry-adjusted"``. Standard
            errors include the calibration's noise, but not the bias that remains.
        seed: Anything that ``numpy.random.default_rng`` takes. The same seed and the same calls give the
            same results, with one version of this package and one simulator.
        one_round: Send all shots at once, for devices where each round waits in a queue. With no pilot to
            learn from, that takes more shots, and a precision that was missed is only warned of.
        max_shots: The most shots of one call. A request that needs more is refused.
        pass_manager: Compiles circuits that are not yet transpiled for ``backend``.
        sampler_options: Options for Runtime's ``SamplerV2``, such as dynamical decoupling and twirling.
        checkpoint: A folder where jobs and results are kept, so that the same call resumes after a failure.
    """

    def __init__(
        self,
        backend: Any = None,
        mapper: Any = None,
        *,
        sampler: BaseSamplerV2 | None = None,
        default_precision: float = 1 / 64,
        scheme: str | Scheme = "auto",
        num_particles: int | Sequence[int] | None = None,
        real_state: bool = False,
        mitigation: str | Iterable[str] | None = None,
        seed: int | np.random.Generator | None = None,
        one_round: bool = False,
        max_shots: int = DEFAULT_MAX_SHOTS,
        pass_manager: Any = None,
        sampler_options: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ):
        check_mapper(mapper)
        self._options: dict[str, Any] = {
            "backend": backend,
            "mapper": mapper,
            "sampler": sampler,
            "default_precision": checked_precision(default_precision, "default_precision"),
            "scheme": scheme_for(scheme),
            "num_particles": checked_num_particles(num_particles),
            "real_state": _checked_flag(real_state, "real_state"),
            "mitigation": checked_mitigation(mitigation, num_particles is not None),
            "one_round": _checked_flag(one_round, "one_round"),
            "max_shots": checked_count(max_shots, "max_shots"),
            "pass_manager": pass_manager,
            "sampler_options": sampler_options,
            "checkpoint": checkpoint,
        }
        executor = make_executor(
            backend,
            sampler,
            pass_manager=pass_manager,
            sampler_options=sampler_options,
            checkpoint=checkpoint,
        )
        self._engine = Engine(
            executor,
            self._options["scheme"],
            self._options["max_shots"],
            bool(one_round),
            self._options["mitigation"],
        )
        self._rng = np.random.default_rng(executor.seed if seed is None else seed)
        self._lock = threading.Lock()
        # Jobs run in the order of submission, so what one learns for the next does not depend on timing.
        self._queue = ThreadPoolExecutor(max_workers=1, thread_name_prefix="fermionic-shadows")
        self._encodings: dict[tuple[int, int | None], Encoding] = {}

    @property
    def backend(self) -> Any:
        """The backend, Session or Batch that was given, or None."""
        return self._options["backend"]

    @property
    def mapper(self) -> Any:
        """The mapper that was given, or None."""
        return self._options["mapper"]

    @property
    def default_precision(self) -> float:
        """The precision of a call that names none."""
        return float(self._options["default_precision"])

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> ShadowJob:
        """Estimate observables, in the background.

        Args:
            pubs: Qiskit's ``(circuit, observables, parameter_values, precision)``; the last two are optional.
            precision: The standard error to reach in the pubs that name none.

        Returns:
            A job. Each pub's result has ``data.evs``, ``data.stds``, and in its metadata
            ``"target_precision"``, ``"num_settings"``, ``"total_shots"`` and ``"job_ids"``. Pubs that share
            shots divide them among their ``"total_shots"``. With ``mitigation``, ``data.raw_evs`` and
            ``data.raw_stds`` are what the same shots give without it, and ``"mitigation"`` lists the methods.
        """
        coerced = coerce_pubs(
            pubs, self.default_precision if precision is None else checked_precision(precision)
        )
        keep_idle = self.mapper is not None or self._options["num_particles"] is not None
        orders = []
        known: dict[tuple[Ansatz, bytes], tuple[System, Terms]] = {}
        for group in group_pubs(coerced, keep_idle):
            if (key := (group.ansatz, group.key)) not in known:
                self._engine.executor.check(group.ansatz)
                system = self._system(len(group.ansatz.qubits))
                self._engine.methods(system)
                known[key] = system, qubit_terms(group.observables, group.ansatz.qubits, system.encoding)
            orders.append(Order(group, *known[key]))
        Budget(self._options["max_shots"]).check(
            sum(fewest_shots(o.terms, o.group.precision) for o in orders)
        )
        asked = [(o.group.values.tobytes(), o.group.precision, o.system.key, o.terms.key) for o in orders]
        with self._lock:
            call = self._new_call([order.group.ansatz for order in orders], "run", asked)
            return ShadowJob(self._queue.submit(self._engine.estimate, coerced, orders, call), call)

    def collect(
        self,
        circuit: QuantumCircuit,
        parameter_values: Any = None,
        *,
        order: int = 2,
        shots: int | None = None,
        precision: float | None = None,
        num_modes: int | None = None,
    ) -> FermionicShadow:
        """Measure a state for its RDMs up to an order.

        Args:
            circuit: The state preparation, transpiled or not.
            parameter_values: One value for each of ``circuit.parameters``, in that order or as a dict.
            order: The highest RDM order wanted, from 1 to 4.
            shots: The total number of shots, which is never exceeded. With ``precision`` too, it is a cap.
            precision: The standard error to reach on every element. Without ``shots``, it defaults to
                ``default_precision``.
            num_modes: The number of modes that the circuit should hold, to be checked against the mapper.
        """
        ansatz = Ansatz.of(circuit)
        values = parameter_rows(circuit, parameter_values)
        if values.size != circuit.num_parameters:
            raise ValueError(
                f"collect() measures one state, but the parameter values have shape {values.shape}. "
                "Call it once for each set of values."
            )
        system = self._system(
            len(ansatz.qubits), None if num_modes is None else checked_count(num_modes, "num_modes")
        )
        order = checked_order(order, system.num_modes)
        shots = None if shots is None else checked_count(shots, "shots")
        if precision is not None or shots is None:
            precision = self.default_precision if precision is None else checked_precision(precision)
        self._engine.executor.check(ansatz)
        with self._lock:
            call = self._new_call([ansatz], "collect", values.tobytes(), system.key, order, shots, precision)
        try:
            return FermionicShadow(
                self._engine.collect(ansatz, values.ravel(), system, order, shots, precision, call)
            )
        except KeyboardInterrupt:
            call.cancel()
            raise

    def _system(self, num_qubits: int, num_modes: int | None = None) -> System:
        if (num_qubits, num_modes) not in self._encodings:
            self._encodings[num_qubits, num_modes] = encoding_of(self.mapper, num_qubits, num_modes)
        return System(
            self._encodings[num_qubits, num_modes],
            self._options["num_particles"],
            self._options["real_state"],
        )

    def _fresh_stream(self) -> np.random.Generator:
        return np.random.default_rng(self._rng.integers(2**63, size=4))

    def _new_call(self, ansatzes: Sequence[Ansatz], *asked: object) -> Call:
        how = [self._options[name] for name in ("scheme", "mitigation", "one_round")]
        if self._engine.executor.is_resumable:
            how += [ansatz.digest for ansatz in ansatzes]
        return Call(self._fresh_stream(), hashlib.sha256(repr((asked, how)).encode()).hexdigest())

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the same options, and a random stream of its own."""
        with self._lock:
            return {**self._options, "seed": self._fresh_stream()}

    def __setstate__(self, options: dict[str, Any]) -> None:
        FermionicShadowEstimator.__init__(self, **options)

    def __deepcopy__(self, memo: dict[int, Any]) -> FermionicShadowEstimator:
        # The options are never changed, and a backend or a Session is a connection that has to be shared.
        return type(self)(**self.__getstate__())

    def __repr__(self) -> str:
        shown = {**self._options, "mapper": self.mapper and type(self.mapper).__name__}
        if shown["max_shots"] == DEFAULT_MAX_SHOTS:
            del shown["max_shots"]
        return f"FermionicShadowEstimator({', '.join(f'{k}={v}' for k, v in shown.items() if v)})"


def _checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
