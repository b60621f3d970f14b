"""The estimator: the two entrances to the pipeline, and the checks of what comes in."""

from __future__ import annotations

import copyreg
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import ceil, isnan
from multiprocessing.reduction import ForkingPickler
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Self

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, EstimatorPubLike, PrimitiveResult

from ._base import processes
from ._base.arrays import Array
from ._base.limits import (
    Seed,
    checked_count,
    checked_order,
    checked_precision,
    lower_case,
)
from ._base.progress import stage
from .algebra.operators import Operators
from .algebra.system import System
from .circuits.ansatz import Ansatz
from .circuits.roles import check_modes_are_known
from .data.bill import Cost
from .data.record import Record
from .data.target import Functionals, Target
from .driver.engine import Finished
from .job import ShadowJob
from .observables import observable_terms, warn_of_other_mapper
from .options import Options, OptionsHandle
from .pubs import parameter_rows
from .request_maker import RequestMaker
from .results import Results
from .schemes.scheme import Scheme
from .shadow import FermionicShadow
from .workspace import Workspace

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from qiskit.circuit import Parameter
    from qiskit.providers import BackendV2
    from qiskit.transpiler import PassManager
    from qiskit_ibm_runtime import Session
    from qiskit_nature.second_q.mappers import QubitMapper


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
        mapper: The qiskit-nature mapper that the circuits were built with. None is Jordan-Wigner. Qubit
            operators are right with any mapper, and cheapest with the true one. Fermionic operators and
            ``collect()`` need the true one.
        sampler: A ``BaseSamplerV2`` that is to run every shot. With ``backend`` too, the circuits are
            compiled for that backend.
        default_precision: The precision of a call that names none.
        scheme: The name of a measurement scheme in any letter case, or a scheme object that carries options.
        num_particles: Declares that every state has exactly ``(alpha, beta)`` particles, or one total. It is
            needed only where the gates do not prove that, and is refused if it is shown to be false.
        real_state: Declares in the same way that every state has real amplitudes, up to a global phase.
        mitigation: ``"full"``, which aims at no bias and measures what is left; ``"auto"``, which is cheap
            and leaves the bias of the ansatz's gates; None, for the raw value; or one or several of
            ``"readout"``, ``"parity"``, ``"particle-number"``, ``"robust"``, ``"symmetry-adjusted"``,
            ``"twirling"``, ``"cancellation"``, ``"local-extrapolation"``, ``"extrapolation"`` and
            ``"reference"``. Standard errors include the noise of all that.
            Where there is no noise, ``"full"`` and ``"auto"`` do nothing.
        reference: A Gaussian or stabilizer state that the ansatz's gates prepare, as parameter values or as a
            circuit that differs only in its angles. None looks for one, where the mitigation needs it.
        seed: Anything that ``numpy.random.default_rng`` takes. The same seed and the same calls give the
            same results, with one version of this package and one simulator.
        one_round: Send all shots at once, sized by a classical guess at the state, so that a call waits in
            the queue only once. That takes some more shots, and a missed precision is only warned of.
        max_shots: The most shots of one call. A request that needs more is refused. None allows 10⁹.
        max_seconds: The most device time of one call. A request that needs more is refused before the cap is
            passed. With neither cap, a paid call that is predicted to pass ten minutes is refused.
        pass_manager: Compiles circuits that are not yet transpiled for ``backend``.
        sampler_options: Options for Runtime's ``SamplerV2``, such as dynamical decoupling and twirling.
        checkpoint: A folder where jobs and results are kept, so that the same call resumes after a failure.
            Without one, a paid device's unfinished calls are kept in the user's data folder.
    """

    def __init__(
        self,
        backend: BackendV2 | Session | None = None,
        mapper: QubitMapper | None = None,
        *,
        sampler: BaseSamplerV2 | None = None,
        default_precision: float = 1 / 64,
        scheme: str | Scheme = "auto",
        num_particles: int | Sequence[int] | None = None,
        real_state: bool = False,
        mitigation: str | Iterable[str] | None = "full",
        reference: QuantumCircuit | ArrayLike | Mapping[Parameter | str, float] | None = None,
        seed: Seed = None,
        one_round: bool = False,
        max_shots: int | None = None,
        max_seconds: float | None = None,
        pass_manager: PassManager | None = None,
        sampler_options: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ):
        self._options = Options.checked(
            backend=backend,
            mapper=mapper,
            sampler=sampler,
            default_precision=default_precision,
            scheme=scheme,
            num_particles=num_particles,
            real_state=real_state,
            mitigation=mitigation,
            reference=reference,
            seed=seed,
            one_round=one_round,
            max_shots=max_shots,
            max_seconds=max_seconds,
            pass_manager=pass_manager,
            sampler_options=sampler_options,
            checkpoint=checkpoint,
        )
        self._workspace, self._saves_shots = Workspace(self._options), False
        self._guards_steps = True

    def with_options(self, **options: object) -> Self:
        """A view of this estimator with other options: ``estimator.with_options(one_round=True).run(...)``.

        It takes any option that `options` can set, and leaves those of this estimator as they are. Both share
        their compiled circuits, plans, calibration, random stream and checkpoint.
        """
        return self._view(self._options.changed(options))

    def _view(self, options: Options) -> Self:
        view = object.__new__(type(self))
        view.__dict__.update(self.__dict__, _options=options)
        return view

    def _for_vqe(self, *, is_step: bool) -> Self:
        """The view for `ShadowVQE`, which allows for noise. A step is one rough, cheaply mitigated round."""
        view = self._view(self._options.for_steps() if is_step else self._options)
        view._guards_steps = False
        return view

    def _for_fewest_shots(self) -> Self:
        """The view whose ``collect()`` takes as few shots as on a device, even where they cost nothing."""
        view = self._view(self._options)
        view._saves_shots = True
        return view

    @property
    def _device_seconds(self) -> float:
        """The device time of all finished calls, those of its views included."""
        return self._workspace.device_seconds

    @property
    def _lacks_cap(self) -> bool:
        """Whether the device is paid for, and the user has set neither cap."""
        return self._is_paid and self._options.max_shots is None and self._options.max_seconds is None

    @property
    def _is_paid(self) -> bool:
        """Whether somebody pays for the device's time."""
        return self._workspace.executor.is_paid

    @property
    def options(self) -> OptionsHandle:
        """The constructor's arguments, to read and to set: ``estimator.options.default_precision = 0.05``.

        ``options.update(...)`` sets several. The backend, the mapper, the sampler and its options, the seed,
        the pass manager and the checkpoint are fixed.
        """
        return OptionsHandle(lambda: self._options, self._change_options)

    @property
    def backend(self) -> BackendV2 | Session | None:
        """The backend, Session or Batch that was given, or None."""
        return self._options.backend

    @property
    def mapper(self) -> QubitMapper | None:
        """The mapper that was given, or None."""
        return self._options.mapper

    @property
    def default_precision(self) -> float:
        """The precision of a call that names none."""
        return self._options.default_precision

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> ShadowJob:
        """Estimate observables, in the background.

        Args:
            pubs: Qiskit's ``(circuit, observables, parameter_values, precision)``; the last two are optional.
                An observable may also be a fermionic operator of qiskit-nature, ffsim, OpenFermion or
                qiskit-fermions, to which the mapper and the circuit's layout are applied here.
            precision: The standard error to reach in the pubs that name none.

        Returns:
            A job. Each pub's result has ``data.evs``, ``data.stds`` and ``data.systematic_errors``, which
            are 0 without noise and NaN where nothing measured the bias. Its metadata has
            ``"target_precision"``, ``"shots"``, ``"total_shots"``, ``"num_settings"`` and ``"job_ids"``.
            ``"shots"`` is what one parameter set took, or the most that any did. ``"total_shots"`` is the
            pub's part of the bill: pubs that share shots divide them. Unless ``mitigation`` is None,
            ``data.raw_evs`` and ``data.raw_stds`` are what the same shots give without it, and
            ``"mitigation"`` lists the methods. ``job.shadows()`` gives the shots themselves, to be saved.
            The metadata of the whole result, and of each pub's, has the whole call's ``"rounds"``, which are
            its waits for the device, and its ``"device_seconds"``.
        """
        options, maker = self._options, RequestMaker(self._options, self._workspace)
        with stage("Reading the pubs"):
            engine, (coerced, groups) = maker.engine, maker.of_pubs(pubs, precision)
            requests = [request for _, request in groups]
            engine.planner.check_affordable(requests, options.caps)
        if self._guards_steps:
            self._workspace.steps.check(requests)
        call = self._workspace.new_call()
        results = Results(
            coerced,
            groups,
            with_raw=bool(options.mitigation),
            is_simulated=not engine.executor.is_remote,
        )

        def work() -> PrimitiveResult:
            bill = engine.measure(requests, options.caps, call, results.add, _attach_to_shadows)
            self._workspace.device_seconds += bill.seconds
            return results.finished(call.job_ids, bill)

        return ShadowJob(
            self._workspace.queue.submit(work), call, shadows=results.shadows, renumbered=results.renumbered
        )

    def collect(
        self,
        circuit: QuantumCircuit,
        parameter_values: ArrayLike | Mapping[Parameter | str, float] | None = None,
        *,
        observables: Operators | None = None,
        order: int | Literal["auto"] | None = "auto",
        shots: int | None = None,
        precision: float | None = None,
        num_modes: int | None = None,
    ) -> FermionicShadow:
        """Measure a state for given observables, for its RDMs up to an order, or for both.

        Args:
            circuit: The state preparation, transpiled or not.
            parameter_values: One value for each of ``circuit.parameters``, in that order or as a dict.
            observables: A Hermitian operator or a list of them, in any form that
                `FermionicShadow.expectation` takes. They cost the same shots as in `run`.
            order: The highest RDM order wanted, from 1 to 4, or None for no RDM. ``"auto"`` is 2 without
                ``observables``, and None with them.
            shots: The total number of shots, which is never exceeded. With ``precision`` too, it is a cap.
            precision: The standard error to reach on every observable and every element. Without ``shots``,
                it defaults to ``default_precision``.
            num_modes: The number of modes that the circuit should hold, to be checked against the mapper.
        """
        maker = RequestMaker(self._options, self._workspace)
        wanted = self._collected(
            maker,
            circuit,
            parameter_values,
            observables=observables,
            order=order,
            shots=shots,
            precision=precision,
            num_modes=num_modes,
        )
        return self._collect(*wanted, maker)

    def _collected(
        self,
        maker: RequestMaker,
        circuit: QuantumCircuit,
        parameter_values: ArrayLike | Mapping[Parameter | str, float] | None = None,
        *,
        observables: Operators | None = None,
        order: int | Literal["auto"] | None = "auto",
        shots: int | None = None,
        precision: float | None = None,
        num_modes: int | None = None,
    ) -> tuple[Ansatz, Array, Target]:
        """The state and the target that the arguments of `collect` ask for."""
        options, ansatz = self._options, Ansatz.of(circuit)
        if num_modes is None:
            check_modes_are_known(
                circuit, maker.engine.executor.compiler.device, "If qubit j holds mode j, pass num_modes."
            )
        values = parameter_rows(circuit, parameter_values)
        if values.size != circuit.num_parameters:
            raise ValueError(
                f"collect() measures one state, but the parameter values have shape {values.shape}. "
                "Call it once for each set of values."
            )
        ansatz, values = ansatz.for_values(values)
        system = maker.system(
            len(ansatz.qubits), None if num_modes is None else checked_count(num_modes, "num_modes")
        )
        if lower_case(order) == "auto":
            order = 2 if observables is None else None
        if order is None and observables is None:
            raise ValueError(
                "The RDM order is None, so there is nothing to measure. Pass observables or an order."
            )
        shots = None if shots is None else checked_count(shots, "shots")
        if precision is not None or shots is None:
            precision = options.default_precision if precision is None else checked_precision(precision)
        warn_of_other_mapper(circuit, system.encoding)
        terms = (
            None
            if observables is None
            else observable_terms(circuit, observables, system.encoding, precision or 0)
        )
        order = None if order is None else checked_order(order, system.num_modes)
        return (
            ansatz,
            values,
            Target(system=system, observables=terms, order=order, precision=precision, shots=shots),
        )

    def _system_of(self, circuit: QuantumCircuit, num_modes: int) -> System:
        """The symmetries, declared or proved, that `_collect_functionals` would measure a state under."""
        maker = RequestMaker(self._options, self._workspace)
        ansatz, values = Ansatz.of(circuit).for_values(parameter_rows(circuit, None))
        target = Target(system=maker.system(len(ansatz.qubits), num_modes), order=1)
        return maker.of_state(ansatz, values, target).target.system

    def _collect_functionals(
        self,
        circuit: QuantumCircuit,
        *,
        num_modes: int,
        order: int,
        functionals: Sequence[Functionals] = (),
        shots: int | None = None,
        earlier: FermionicShadow | None = None,
    ) -> FermionicShadow:
        """Measure the RDMs up to an order, for the sake of some sums of their elements: see `Target`.

        The result, and the ``shadow`` of an error, include the ``earlier`` shots, and so do the caps.
        """
        maker, values = RequestMaker(self._options, self._workspace), parameter_rows(circuit, None)
        ansatz, values = Ansatz.of(circuit).for_values(values)
        target = Target(
            system=maker.system(len(ansatz.qubits), num_modes),
            order=order,
            shots=shots,
            functionals=tuple(functionals),
            earlier=None if earlier is None else earlier._record,
        )
        try:
            shadow = self._collect(ansatz, values, target, maker)
        except BaseException as error:
            if earlier is not None:
                part = getattr(error, "shadow", None)
                is_alike = part is not None and part._record.is_mitigated == earlier._record.is_mitigated
                error.shadow = earlier + part if part and is_alike else earlier  # type: ignore[attr-defined]
            raise
        return shadow if earlier is None else earlier + shadow if shadow.shots else earlier

    @stage("Measuring")
    def _collect(self, ansatz: Ansatz, values: Array, target: Target, maker: RequestMaker) -> FermionicShadow:
        caps, engine = self._options.caps, maker.engine
        if (earlier := target.earlier) is not None:
            caps = replace(
                caps, earlier=(earlier.shots, 0.0 if isnan(earlier.bill.seconds) else earlier.bill.seconds)
            )
        requests = [maker.of_state(ansatz, values, replace(target, saves_shots=self._saves_shots))]
        engine.planner.check_affordable(requests, caps)
        call, finished = self._workspace.new_call(), list[Finished]()
        try:
            bill = self._workspace.queue.call(
                engine.measure, requests, caps, call, finished.append, _attach_shadow
            )
        except KeyboardInterrupt:
            call.cancel()
            raise
        self._workspace.device_seconds += bill.seconds
        return FermionicShadow(finished[0].estimation.record, finished[0].estimation.pool.reader)

    @stage("Predicting the cost")
    def predict_cost(
        self,
        pubs: Iterable[EstimatorPubLike] | QuantumCircuit,
        parameter_values: ArrayLike | Mapping[Parameter | str, float] | None = None,
        *,
        precision: float | None = None,
        **wanted: Any,
    ) -> Cost:
        """What a call would cost, and the systematic error that it would report. Nothing is run.

        With pubs first, it takes the arguments of `run`. With a circuit first, it takes those of `collect`.

        It plans the call as they would, from a classical simulation of the circuits, the backend's reported
        errors, and what earlier calls have taught. The caps play no part. On a simulator that stands for no
        device, the seconds are those that a usual device of IBM's would bill for the same shots.
        """
        maker = RequestMaker(self._options, self._workspace)
        if isinstance(pubs, QuantumCircuit):
            state = self._collected(maker, pubs, parameter_values, precision=precision, **wanted)
            requests = [maker.of_state(*state, will_run=False)]
        elif given := [*wanted, *["parameter_values"] * (parameter_values is not None)]:
            raise TypeError(
                f"{given[0]} is no argument of run(). To price collect(), pass its circuit first."
            )
        else:
            requests = [request for _, request in maker.of_pubs(pubs, precision, will_run=False)[1]]
        forecast = self._workspace.queue.call(maker.engine.foresee, requests, self._options.caps)
        device = maker.engine.executor.compiler.device.name
        return Cost(
            ceil(forecast.shots),
            forecast.circuits,
            forecast.seconds,
            forecast.rounds,
            device,
            forecast.systematic_error,
        )

    def _change_options(self, changes: Mapping[str, Any]) -> None:
        with processes.process_lock():
            self._options = self._options.changed(changes)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments of a copy, which has the same options and a random stream of its own."""
        return {**self._options.as_arguments(), "seed": self._workspace.fresh_stream()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt(self, self._workspace.pickled_stream())

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        FermionicShadowEstimator.__init__(self, **arguments)
        self._workspace.reseed_sampler()

    def __dask_tokenize__(self) -> str:
        """Never the same twice, or Dask would run equal tasks once and hand out the same shots."""
        return uuid.uuid4().hex

    def __copy__(self) -> FermionicShadowEstimator:
        twin = object.__new__(type(self))
        FermionicShadowEstimator.__init__(twin, **self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> FermionicShadowEstimator:
        # The options are frozen, and a backend or a Session is a connection that has to be shared.
        return type(self)(**self.__getstate__())

    def __repr__(self) -> str:
        shown = {**self._options.as_arguments(), "mapper": self.mapper and type(self.mapper).__name__}
        del shown["seed"]
        shown["reference"] = None if shown["reference"] is None else "..."
        return f"FermionicShadowEstimator({', '.join(f'{k}={v}' for k, v in shown.items() if v)})"


def _attach_shadow(error: BaseException, record: Record) -> None:
    """Hand the shots that were paid for to whoever catches the error."""
    error.shadow = FermionicShadow(record)  # type: ignore[attr-defined]


def _attach_to_shadows(error: BaseException, record: Record) -> None:
    """The same for a ``run()``, which has a shadow for each state that did not finish."""
    vars(error).setdefault("shadows", []).append(FermionicShadow(record))


def _rebuilt(estimator: FermionicShadowEstimator, seed: object) -> tuple[Any, ...]:
    state = {**estimator._options.as_arguments(), "seed": seed}
    if state["pass_manager"] is not None:
        state["pass_manager"] = processes.WithLambdas(state["pass_manager"])
    return copyreg.__newobj__, (type(estimator),), state  # type: ignore[attr-defined]


# What multiprocessing sends is loaded once, so a seeded estimator stays repeatable as a task's argument.
ForkingPickler.register(FermionicShadowEstimator, lambda sent: _rebuilt(sent, sent._workspace.fresh_stream()))
