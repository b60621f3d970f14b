"""Running an eigensolver, and measuring the states that it found on the device that it ran on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil, nan
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import AlgorithmResult, Eigensolver, MinimumEigensolver, VQEResult
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import EigenstateResult

from .._base.limits import checked_count, checked_precision
from ..algebra.encoding import Encoding
from ..algebra.mappers import check_mapper, encoding_of
from ..algebra.operators import pauli_sum
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import final_qubits
from ..correction.corrected import CorrectedEnergy, corrected_energy
from ..data.budget import FORECAST_SAFETY, MOST_UNCAPPED_SECONDS, CapError
from ..data.target import Functionals
from ..estimator import FermionicShadowEstimator
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate
from ..vqe.solver import ShadowVQE

# The precision that follows an exact solver, which names none. Its shots are simulated, and cost nothing.
_AFTER_EXACT = 1e-3
# A state whose energy is right to ε hartree has amplitudes that are right to about √ε, and so are its other
# properties. Measuring those to this part of √ε adds a tenth to their error.
_PROPERTY_SHARE = 0.5


@dataclass(frozen=True)
class Tolerance:
    """How well a state is to be measured: by an ``accuracy``, or by ``shots``, a ``precision`` or both."""

    shots: int | None = None
    precision: float | None = None
    accuracy: float | None = None


def property_precision(accuracy: float) -> float:
    """The standard error of RDM elements and other properties that goes with this accuracy of the energy."""
    return max(_PROPERTY_SHARE * float(np.sqrt(accuracy)), accuracy)


def precision_to_add(known: float, wanted: float) -> float:
    """The standard error of a second measurement that brings a first one's down to the wanted."""
    return float((wanted**-2 - known**-2) ** -0.5)


@dataclass(eq=False)
class Usage:
    """The shots and the device seconds that have been spent."""

    shots: int = 0
    seconds: float = 0.0

    def add(self, shots: int | None, seconds: float | None) -> None:
        self.shots += shots or 0
        self.seconds += seconds or 0.0


@dataclass(eq=False)
class RunBudget:
    """The ``seconds`` that one calculation has spent on paid devices for which the user has set no cap.

    The estimator refuses a long call, but a calculation makes many short ones. So it is held to the same
    limit as a whole. All its runs of the VQE are expected to cost as much as ``searches`` first ones.
    """

    seconds: float = 0.0
    searches: float = 1

    def check(self, further: float = 0.0) -> None:
        """Refuse to go on if the calculation is too long with these further seconds."""
        if (total := self.seconds + further) > MOST_UNCAPPED_SECONDS:
            raise CapError(
                f"This calculation is likely to take {ceil(total):,} seconds of device time or more, and no "
                f"cap is set. It has used {self.seconds:,.1f} seconds. To go on, set max_seconds on the "
                f"estimator, such as {ceil(FORECAST_SAFETY * total):,}, and run it again: the VQE starts "
                "where it ended. That cap holds for each call. Or ask for a looser accuracy."
            )


@dataclass(frozen=True, eq=False)
class PreparedState:
    """A bound circuit, the estimator that measures it, and the accounts that its shots are charged to."""

    circuit: QuantumCircuit
    estimator: FermionicShadowEstimator
    num_modes: int
    usage: Usage
    budget: RunBudget

    def system(self) -> System:
        """The encoding and the symmetries that its RDMs will be measured under."""
        return self.estimator._system_of(self.circuit, self.num_modes)

    def collect(self, *, shots: int | None = None, precision: float | None = None) -> FermionicShadow:
        """A shadow of the 1- and 2-RDM."""
        order = min(2, self.num_modes)
        return self._charged(self.estimator.collect, order=order, shots=shots, precision=precision)

    def collect_sum(self, observable: SparsePauliOp, precision: float) -> FermionicShadow:
        """A shadow that is planned for one observable, with as few shots as a device would get."""
        collect = self.estimator._for_fewest_shots().collect
        return self._charged(collect, observables=[observable], precision=precision)

    def collect_functionals(
        self,
        order: int,
        functionals: Sequence[Functionals] = (),
        *,
        shots: int | None = None,
        earlier: FermionicShadow | None = None,
    ) -> FermionicShadow:
        """A shadow of the RDMs up to an order, for the sake of some sums. It includes the earlier shots."""
        collect = self.estimator._collect_functionals
        return self._charged(collect, order=order, functionals=functionals, shots=shots, earlier=earlier)

    def run(self, operators: Sequence[SparsePauliOp], precision: float) -> Estimate:
        """The means of operators on the logical qubits."""
        layout, width = list(final_qubits(self.circuit)), self.circuit.num_qubits
        observables = [operator.apply_layout(layout, width) for operator in operators]
        self._check_budget()
        [result] = self.estimator.run([(self.circuit, observables)], precision=precision).result()
        self._charge(result.metadata["total_shots"], result.metadata["device_seconds"])
        return Estimate(result.data.evs, result.data.stds, result.data.systematic_errors)

    def corrected(self, hamiltonian: SparsePauliOp, precision: float) -> CorrectedEnergy:
        """The energy of an operator on the logical qubits, corrected to second order."""
        self._check_budget()
        estimator = self.estimator._for_fewest_shots()
        result = corrected_energy(estimator, self.circuit, hamiltonian, precision=precision)
        self._charge(result.total_shots, result.device_seconds)
        return result

    def _charged(self, collect: Any, **options: Any) -> FermionicShadow:
        self._check_budget()
        try:
            shadow: FermionicShadow = collect(self.circuit, num_modes=self.num_modes, **options)
        except CapError as error:
            self._charge(error.spent, error.seconds)
            raise
        self._charge(shadow.shots, shadow.device_seconds or 0.0)
        if (earlier := options.get("earlier")) is not None:
            self._charge(-earlier.shots, -(earlier.device_seconds or 0.0))
        return shadow

    def _check_budget(self) -> None:
        if self.estimator._lacks_cap:
            self.budget.check()

    def _charge(self, shots: int, seconds: float) -> None:
        self.usage.add(shots, seconds)
        if self.estimator._lacks_cap:
            self.budget.seconds += seconds


class Measurement:
    """The options that both solvers share, checked before the first shot."""

    def __init__(
        self,
        mapper: QubitMapper,
        solver: MinimumEigensolver | Eigensolver,
        estimator: FermionicShadowEstimator | None,
        shots: int | None,
        precision: float | None,
        accuracy: float | None,
    ):
        if mapper is None:
            raise TypeError(
                "mapper must be the qiskit-nature mapper of the ansatz, such as JordanWignerMapper()."
            )
        check_mapper(mapper)
        if not hasattr(solver, "compute_minimum_eigenvalue") and not hasattr(solver, "compute_eigenvalues"):
            raise TypeError(f"vqe must be a minimum eigensolver, such as VQE, not {type(solver).__name__}.")
        if accuracy is not None and (shots is not None or precision is not None):
            raise ValueError(
                "accuracy decides the shots by itself, from the error that the energy may have. Pass it in "
                "place of precision and shots. To cap the cost, give the estimator max_shots or max_seconds."
            )
        if estimator is not None and not isinstance(estimator, FermionicShadowEstimator):
            raise TypeError(f"estimator must be a FermionicShadowEstimator, not {type(estimator).__name__}.")
        self.mapper, self.solver, self._given_estimator = mapper, solver, estimator
        self.shots = None if shots is None else checked_count(shots, "shots")
        self.precision = None if precision is None else checked_precision(precision)
        self.accuracy = None if accuracy is None else checked_precision(accuracy, "accuracy")
        self._stand_in: tuple[object, FermionicShadowEstimator] | None = None

    @property
    def _vqe(self) -> Any:
        # AdaptVQE wraps a VQE.
        return getattr(self.solver, "solver", self.solver)

    @property
    def _vqe_estimator(self) -> BaseEstimatorV2 | None:
        return getattr(self._vqe, "estimator", None)

    @property
    def is_variational(self) -> bool:
        """Whether the eigensolver runs on an estimator."""
        return self._vqe_estimator is not None

    @property
    def estimator(self) -> FermionicShadowEstimator:
        """That of the shadows: a view of the given one or of the VQE's, with the solver's mapper.

        All shadows share one workspace. A checkpoint tells equal calls apart by counting them there, and
        would hand a second estimator the shots of the first.
        """
        source = self._given_estimator or self._vqe_estimator
        if not isinstance(source, FermionicShadowEstimator):
            if self._stand_in is None or self._stand_in[0] is not source:
                self._stand_in = source, FermionicShadowEstimator(**_options_like(source))
            source = self._stand_in[1]
        return source._view(replace(source._options, mapper=self.mapper))

    @property
    def tolerance(self) -> Tolerance:
        """What the user has asked for, or the estimator's precision."""
        return Tolerance(self.shots, self.free_precision() or self.precision, self.accuracy)

    def free_precision(self) -> float | None:
        """The precision of the shadows, or None if their shots or an accuracy are given."""
        if self.shots is not None or self.accuracy is not None:
            return None
        return self.precision or self.estimator.default_precision

    def mapped(self, operator: FermionicOp) -> SparsePauliOp:
        """The mapper's image of an operator that keeps its symmetries."""
        image = self.mapper.map(operator)
        if isinstance(image, list):
            raise ValueError(
                "The mapper's tapering values are not set. Use problem.get_tapered_mapper(mapper)."
            )
        return image

    def checked_encoding(self, num_qubits: int, num_modes: int, interleaved: bool) -> Encoding:
        """The mapper's encoding, if the estimators' declarations fit it."""
        encoding, of_vqe = encoding_of(self.mapper, num_qubits, num_modes), self._vqe_estimator
        declared = of_vqe.options.num_particles if isinstance(of_vqe, FermionicShadowEstimator) else None
        counts = declared, self.estimator.options.num_particles
        if interleaved and any(len(numbers or ()) == 2 for numbers in counts):
            raise ValueError(
                "The estimator declares num_particles=(alpha, beta), which counts the first and second half "
                "of the modes, but this problem interleaves its spins. Declare one total."
            )
        if of_vqe is not None and declared and encoding_of(of_vqe.mapper, num_qubits).key != encoding.key:
            raise ValueError(
                "The VQE's estimator declares num_particles but has another mapper than the solver, so "
                "it would count the particles wrongly. Pass it the same mapper."
            )
        return encoding

    def solve(self, solver: Any, operator: SparsePauliOp, budget: RunBudget) -> AlgorithmResult:
        """Run the eigensolver, or a copy of it. An ansatz without parameters is its own optimum."""
        if finds_several(solver):
            compute = solver.compute_eigenvalues
        elif (circuit := _fixed_circuit(solver)) is not None:
            result = VQEResult()
            result.optimal_circuit, result.optimal_point, result.eigenvalue = circuit, np.zeros(0), nan
            return result
        else:
            compute = solver.compute_minimum_eigenvalue
        estimator = self._vqe_estimator
        has_cap = isinstance(solver, ShadowVQE) and not solver._lacks_cap
        if has_cap or not isinstance(estimator, FermionicShadowEstimator) or not estimator._lacks_cap:
            return compute(operator)
        # A ShadowVQE refuses one long run by itself.
        is_first_of_many = isinstance(solver, ShadowVQE) and budget.searches > 1 and not budget.seconds
        budget.check(budget.searches * solver._predicted_seconds(operator) if is_first_of_many else 0)
        before, result = estimator._device_seconds, compute(operator)
        budget.seconds += estimator._device_seconds - before
        return result

    def is_noisy(self, result: AlgorithmResult) -> bool:
        """Whether the eigensolver's states were found from noisy energies."""
        if hasattr(result, "eigenvalue_std"):
            return True
        if (estimator := self._vqe_estimator) is None or _fixed_circuit(self.solver) is not None:
            return False
        return not _is_exact(estimator)

    def states(
        self, result: EigenstateResult, num_modes: int, usage: Usage, budget: RunBudget
    ) -> list[PreparedState]:
        """The result's states, by rising eigenvalue."""
        if not result.eigenstates or result.eigenstates[0][0] is None:
            raise ValueError(
                f"The result of {type(self.solver).__name__} holds no circuit or state to measure."
            )
        states = []
        for place in np.argsort(np.real(result.eigenvalues), kind="stable"):
            circuit, values = result.eigenstates[place]
            circuit = circuit if values is None else circuit.assign_parameters(np.asarray(values))
            states.append(PreparedState(circuit, self.estimator, num_modes, usage, budget))
        return states

    def whole_rdms(self, state: PreparedState, precision: float | None = None) -> FermionicShadow:
        """A shadow of order 2 with the user's shots, and with the user's precision unless one is given."""
        return state.collect(shots=self.shots, precision=precision or self.precision)


def finds_several(solver: object) -> bool:
    """Whether it is an ``Eigensolver``, and not a ``MinimumEigensolver``."""
    return not hasattr(solver, "compute_minimum_eigenvalue")


def _fixed_circuit(solver: object) -> QuantumCircuit | None:
    """The state of a solver whose ansatz has nothing to optimise, or None."""
    ansatz = getattr(solver, "ansatz", None)
    # A UCC ansatz that finds no excitation is an empty circuit, which has lost its initial state too.
    if ansatz is not None and getattr(ansatz, "operators", None) == []:
        ansatz = ansatz.initial_state
    # An ansatz that has no width yet gets its parameters with the operator's.
    return ansatz if ansatz is not None and ansatz.num_qubits and not ansatz.num_parameters else None


def _is_exact(estimator: BaseEstimatorV2) -> bool:
    from qiskit_aer.primitives import EstimatorV2 as AerEstimator

    if isinstance(estimator, AerEstimator):
        return not estimator.options.default_precision
    return isinstance(estimator, StatevectorEstimator) and not estimator.default_precision


def _options_like(estimator: BaseEstimatorV2 | None) -> dict[str, Any]:
    """The options of a shadow estimator that runs where one of another kind does."""
    if estimator is None:
        return {"default_precision": _AFTER_EXACT}
    if isinstance(estimator, StatevectorEstimator):
        return {"default_precision": estimator.default_precision or _AFTER_EXACT, "seed": estimator.seed}
    if isinstance(estimator, BackendEstimatorV2):
        options = estimator.options
        return {
            "backend": estimator.backend,
            "default_precision": options.default_precision,
            "seed": options.seed_simulator,
        }
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import EstimatorV2 as AerEstimator

    if isinstance(estimator, AerEstimator):
        options = estimator.options
        backend = AerSimulator(**options.backend_options) if options.backend_options else None
        return {"backend": backend, "default_precision": options.default_precision or _AFTER_EXACT}
    from qiskit_ibm_runtime import EstimatorV2 as RuntimeEstimator

    if isinstance(estimator, RuntimeEstimator):
        return {"backend": estimator.mode or estimator.backend()}
    raise TypeError(
        f"There is no telling which device the VQE's {type(estimator).__name__} runs on. Say where "
        "the shadow is to be measured, with estimator=FermionicShadowEstimator(backend)."
    )


@contextmanager
def keeping(vqe_result: AlgorithmResult) -> Iterator[None]:
    """Hand the VQE's result, whose shots are paid for, to whoever catches an error."""
    try:
        yield
    except BaseException as error:
        error.vqe_result = vqe_result  # type: ignore[attr-defined]
        error.add_note("The VQE had finished. Its result is this exception's `vqe_result`.")
        raise


def qubit_observable(terms: Terms, system: System) -> SparsePauliOp:
    """One operator on the logical qubits, without its constant and the terms that vanish."""
    terms = terms.select(~system.vanishes(terms.products))
    return pauli_sum(terms.products, terms.coefficients.toarray()[0], system.encoding)
