"""Measuring the state that a minimum eigensolver found, on the device that it ran on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_algorithms import MinimumEigensolver, MinimumEigensolverResult
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import EigenstateResult

from .._base.limits import checked_count, checked_precision
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.mappers import check_mapper, encoding_of
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz, final_qubits
from ..circuits.conservation import conserved_numbers
from ..estimator import FermionicShadowEstimator
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate, rearranged

# The precision that follows an exact solver, which names none. Its shots are simulated, and cost nothing.
_AFTER_EXACT = 1e-3


@dataclass(frozen=True)
class MeasuredState:
    """A bound circuit, its shadow, and the estimator that collected it, with all that it declared."""

    circuit: QuantumCircuit
    shadow: FermionicShadow
    estimator: FermionicShadowEstimator

    def on_circuit(self, operator: SparsePauliOp) -> SparsePauliOp:
        """An operator on the logical qubits, moved to where the circuit leaves them."""
        return operator.apply_layout(list(final_qubits(self.circuit)), self.circuit.num_qubits)


class Measurement:
    """The options that both solvers share, checked before the first shot."""

    def __init__(
        self,
        mapper: QubitMapper,
        solver: MinimumEigensolver,
        estimator: FermionicShadowEstimator | None,
        shots: int | None,
        precision: float | None,
    ):
        if mapper is None:
            raise TypeError(
                "mapper must be the qiskit-nature mapper of the ansatz, such as JordanWignerMapper()."
            )
        check_mapper(mapper)
        if not hasattr(solver, "compute_minimum_eigenvalue"):
            raise TypeError(f"vqe must be a minimum eigensolver, such as VQE, not {type(solver).__name__}.")
        if estimator is not None and not isinstance(estimator, FermionicShadowEstimator):
            raise TypeError(f"estimator must be a FermionicShadowEstimator, not {type(estimator).__name__}.")
        self.mapper, self.solver, self._estimator = mapper, solver, estimator
        self.shots = None if shots is None else checked_count(shots, "shots")
        self.precision = None if precision is None else checked_precision(precision)

    @property
    def _vqe_estimator(self) -> BaseEstimatorV2 | None:
        # AdaptVQE wraps a VQE.
        return getattr(getattr(self.solver, "solver", self.solver), "estimator", None)

    def free_precision(self) -> float | None:
        """The precision of the shadows, or None if their shots are given."""
        if self.shots is not None:
            return None
        estimator = self._vqe_estimator if self._estimator is None else self._estimator
        if self.precision is not None:
            return self.precision
        # Asking one of ours for all its options would draw from its random stream.
        if isinstance(estimator, FermionicShadowEstimator):
            return estimator.default_precision
        return FermionicShadowEstimator(**_options_like(estimator)).default_precision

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

    def collect(
        self,
        result: EigenstateResult,
        encoding: Encoding,
        options: dict[str, Any],
        spins: bool,
        *,
        precision: float | None = None,
    ) -> MeasuredState:
        """The shadow of the result's ground state, to the user's precision unless one is given."""
        if result.groundstate is None or result.groundstate[0] is None:
            raise ValueError(
                f"The result of {type(self.solver).__name__} holds no circuit or state to measure."
            )
        circuit, values = result.groundstate
        circuit = circuit if values is None else circuit.assign_parameters(np.asarray(values))
        declared = options.get("num_particles")
        if declared is None or (spins and len(declared) == 1):
            proved = conserved_numbers(Ansatz.of(circuit), encoding, spins)
            if proved is not None and (declared is None or sum(proved) == declared[0]):
                declared = proved
        estimator = FermionicShadowEstimator(**{**options, "num_particles": declared})
        n = encoding.num_modes
        shadow = estimator.collect(
            circuit, order=min(2, n), shots=self.shots, precision=precision or self.precision, num_modes=n
        )
        return MeasuredState(circuit, shadow, estimator)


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
def keeping(vqe_result: MinimumEigensolverResult) -> Iterator[None]:
    """Hand the VQE's result, whose shots are paid for, to whoever catches an error."""
    try:
        yield
    except BaseException as error:
        error.vqe_result = vqe_result  # type: ignore[attr-defined]
        error.add_note("The VQE had finished. Its result is this exception's `vqe_result`.")
        raise


def estimate_operators(
    state: MeasuredState, operators: list[Terms], precision: float | None, refine: bool
) -> tuple[list[Estimate], int]:
    """Each operator's complex value, and the shots that were run beyond the shadow.

    Those that the 2-RDM does not determine, and with ``refine`` those that it gives less precisely than
    asked, are measured by ``run()``.
    """
    record, precision = state.shadow._estimation, precision or state.estimator.default_precision
    estimates: dict[int, Estimate] = {}
    left: dict[int, Terms] = {}
    for index, terms in enumerate(operators):
        terms = terms.select(~record.system.vanishes(terms.products))
        if np.isin(majorana.degrees(terms.products), (2, 4)).all():
            estimates[index] = rearranged(record.expectations(terms), lambda part: part.item())
        if index not in estimates or (refine and estimates[index].std > precision):
            left[index] = terms
    if not left:
        return list(estimates.values()), 0
    parts = [
        (index, phase, operator)
        for index, terms in left.items()
        for phase, operator in _hermitian_parts(terms, record.system.encoding)
    ]
    if len(parts) > len(left):
        # The variances of a real and an imaginary part add.
        precision /= np.sqrt(2)
    observables = [state.on_circuit(operator) for _, _, operator in parts]
    [result] = state.estimator.run([(state.circuit, observables)], precision=precision).result()
    estimates |= {index: Estimate(complex(terms.constants[0]), 0.0, 0.0) for index, terms in left.items()}
    for place, (index, phase, _) in enumerate(parts):
        known, data = estimates[index], result.data
        estimates[index] = Estimate(
            known.value + phase * data.evs[place],
            float(np.hypot(known.std, data.stds[place])),
            float(np.hypot(known.systematic_error, data.systematic_errors[place])),
        )
    return [estimates[index] for index in range(len(operators))], result.metadata["total_shots"]


def _hermitian_parts(terms: Terms, encoding: Encoding) -> Iterator[tuple[complex, SparsePauliOp]]:
    """The operator less its constant, as 1 and i times qubit operators. No term breaks a symmetry."""
    x, z, signs = encoding.to_paulis(terms.products)
    paulis = PauliList.from_symplectic(z[:, : encoding.num_qubits], x[:, : encoding.num_qubits])
    operator = SparsePauliOp(paulis, signs * terms.coefficients.toarray()[0])
    rounding = 1e-12 * np.abs(operator.coeffs).max()
    for phase in (1, 1j):
        part = SparsePauliOp(paulis, (operator.coeffs / phase).real).simplify(atol=rounding, rtol=0)
        if part.coeffs.any():
            yield phase, part
