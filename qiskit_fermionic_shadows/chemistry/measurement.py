"""Measuring the state that a minimum eigensolver found, on the device that it ran on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import AlgorithmResult, Eigensolver, MinimumEigensolver
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import EigenstateResult

from .._base.limits import checked_count, checked_precision
from ..algebra.encoding import Encoding
from ..algebra.mappers import check_mapper, encoding_of
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz, final_qubits
from ..classical.proofs import conserved_numbers
from ..estimator import FermionicShadowEstimator
from ..schemes.auto import AutoScheme
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate
from .pyscf.active_space import pauli_sum

# The precision that follows an exact solver, which names none. Its shots are simulated, and cost nothing.
_AFTER_EXACT = 1e-3
# A state whose energy is right to ε hartree has amplitudes that are right to about √ε, and so are its other
# properties. Measuring those to this part of √ε adds a tenth to their error, and a finer measurement buys
# little.
_PROPERTY_SHARE = 0.5


@dataclass(frozen=True)
class Goal:
    """How well a state is to be measured: by an ``accuracy``, or by ``shots``, a ``precision`` or both."""

    shots: int | None = None
    precision: float | None = None
    accuracy: float | None = None


def property_precision(accuracy: float) -> float:
    """The standard error of RDM elements and other properties that goes with this accuracy of the energy."""
    return max(_PROPERTY_SHARE * float(np.sqrt(accuracy)), accuracy)


@dataclass(eq=False)
class Ledger:
    """What a solver's measurements have cost so far."""

    shots: int = 0
    seconds: float = 0.0

    def add(self, shots: int | None, seconds: float | None) -> None:
        self.shots += shots or 0
        self.seconds += seconds or 0.0


class _ThriftyScheme(AutoScheme):
    """``"auto"``, but not the default, which on an ideal simulator spends shots to save classical time."""


@dataclass(frozen=True, eq=False)
class PreparedState:
    """A bound circuit, and the estimator that measures it, with all that can be declared of the state."""

    circuit: QuantumCircuit
    estimator: FermionicShadowEstimator
    num_modes: int
    ledger: Ledger

    def collect(self, estimator: FermionicShadowEstimator | None = None, **options: Any) -> FermionicShadow:
        """`FermionicShadowEstimator.collect` of the state, by its own estimator unless another is given."""
        shadow = (estimator or self.estimator).collect(self.circuit, num_modes=self.num_modes, **options)
        self.ledger.add(shadow.shots, shadow.device_seconds)
        return shadow

    def collect_sum(self, observable: SparsePauliOp, precision: float) -> FermionicShadow:
        """A shadow that is planned for one observable, with as few shots as a device would get."""
        estimator = copy(self.estimator)
        if estimator.options.scheme == AutoScheme():
            estimator.options.scheme = _ThriftyScheme()
        return self.collect(estimator, observables=[observable], precision=precision)

    def run(self, operators: Sequence[SparsePauliOp], precision: float) -> Estimate:
        """The means of operators on the logical qubits."""
        layout, width = list(final_qubits(self.circuit)), self.circuit.num_qubits
        observables = [operator.apply_layout(layout, width) for operator in operators]
        [result] = self.estimator.run([(self.circuit, observables)], precision=precision).result()
        self.ledger.add(result.metadata["total_shots"], result.metadata["device_seconds"])
        return Estimate(result.data.evs, result.data.stds, result.data.systematic_errors)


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
        self.mapper, self.solver, self._estimator = mapper, solver, estimator
        self.shots = None if shots is None else checked_count(shots, "shots")
        self.precision = None if precision is None else checked_precision(precision)
        self.accuracy = None if accuracy is None else checked_precision(accuracy, "accuracy")

    @property
    def _vqe_estimator(self) -> BaseEstimatorV2 | None:
        # AdaptVQE wraps a VQE.
        return getattr(getattr(self.solver, "solver", self.solver), "estimator", None)

    @property
    def goal(self) -> Goal:
        """What the user has asked for, or the estimator's precision."""
        return Goal(self.shots, self.free_precision() or self.precision, self.accuracy)

    def free_precision(self) -> float | None:
        """The precision of the shadows, or None if their shots or an accuracy are given."""
        if self.shots is not None or self.accuracy is not None:
            return None
        estimator = self._vqe_estimator if self._estimator is None else self._estimator
        if self.precision is not None:
            return self.precision
        # Asking one of ours for all its options would draw from its random stream.
        if isinstance(estimator, FermionicShadowEstimator):
            return estimator.default_precision
        return FermionicShadowEstimator(**_options_like(estimator)).default_precision

    def mapped(self, operator: FermionicOp) -> SparsePauliOp:
        """The mapper's image of an operator that keeps its symmetries."""
        image = self.mapper.map(operator)
        if isinstance(image, list):
            raise ValueError(
                "The mapper's tapering values are not set. Use problem.get_tapered_mapper(mapper)."
            )
        return image

    def prepare(self, num_qubits: int, num_modes: int, interleaved: bool) -> tuple[Encoding, dict[str, Any]]:
        """The encoding, and the options of the estimator that will measure the state."""
        encoding = encoding_of(self.mapper, num_qubits, num_modes)
        own = self._vqe_estimator
        options = _options_like(own if self._estimator is None else self._estimator)
        own_options = own.__getstate__() if isinstance(own, FermionicShadowEstimator) else {}
        if interleaved and any(len(o.get("num_particles") or ()) == 2 for o in (options, own_options)):
            raise ValueError(
                "The estimator declares num_particles=(alpha, beta), which counts the first and second half "
                "of the modes, but this problem interleaves its spins. Declare one total."
            )
        if (
            own_options.get("num_particles")
            and encoding_of(own_options["mapper"], num_qubits).key != encoding.key
        ):
            raise ValueError(
                "The VQE's estimator declares num_particles but has another mapper than the solver, so "
                "it would count the particles wrongly. Pass it the same mapper."
            )
        return encoding, {**options, "mapper": self.mapper}

    def states(
        self,
        result: EigenstateResult,
        encoding: Encoding,
        options: dict[str, Any],
        spins: bool,
        ledger: Ledger,
    ) -> list[PreparedState]:
        """The result's states, by rising eigenvalue."""
        if not result.eigenstates or result.eigenstates[0][0] is None:
            raise ValueError(
                f"The result of {type(self.solver).__name__} holds no circuit or state to measure."
            )
        # Each state gets a random stream of its own.
        parent, states = FermionicShadowEstimator(**options), []
        for place in np.argsort(np.real(result.eigenvalues), kind="stable"):
            circuit, values = result.eigenstates[place]
            circuit = circuit if values is None else circuit.assign_parameters(np.asarray(values))
            declared = options.get("num_particles")
            if declared is None or (spins and len(declared) == 1):
                proved = conserved_numbers(Ansatz.of(circuit), encoding, spins)
                if proved is not None and (declared is None or sum(proved) == declared[0]):
                    declared = proved
            estimator = FermionicShadowEstimator(**{**parent.__getstate__(), "num_particles": declared})
            states.append(PreparedState(circuit, estimator, encoding.num_modes, ledger))
        return states

    def whole_rdms(self, state: PreparedState, precision: float | None = None) -> FermionicShadow:
        """A shadow of order 2 with the user's shots, and with the user's precision unless one is given."""
        order = min(2, state.num_modes)
        return state.collect(order=order, shots=self.shots, precision=precision or self.precision)


def _options_like(estimator: BaseEstimatorV2 | None) -> dict[str, Any]:
    """The options of a shadow estimator that runs where this one does."""
    if isinstance(estimator, FermionicShadowEstimator):
        return estimator.__getstate__()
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
