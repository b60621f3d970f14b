"""ADAPT-VQE that ranks its whole pool from one shadow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from .._base.arrays import Array
from ..estimator import FermionicShadowEstimator
from ..pubs import parameter_rows
from ..request_maker import RequestMaker
from .growth import GatePrice, Growth
from .inputs import Problem
from .operator_pool import OperatorPool, start_and_operators
from .run import Callback
from .solver import ShadowVQE

# Even a mitigation that aims at no bias leaves about this part of it.
_LEAST_LEFT = 0.01


class ShadowAdaptVQE(ShadowVQE):
    """Grows the shallowest circuit that reaches an accuracy. It takes the place of ``AdaptVQE``.

    Each call measures the energy's slopes along the whole pool. It then adds the operators that gain most for
    each of their gates, and steps all angles. The run stops when the data show that the pool offers less than
    ``accuracy``, or when more gates would cost more on the device than they give. The result's
    ``optimal_circuit`` is the grown ansatz, and its ``operators`` are their places in the pool.

    >>> from qiskit.circuit.library import evolved_operator_ansatz
    >>> from qiskit.quantum_info import SparsePauliOp
    >>> pool = evolved_operator_ansatz([SparsePauliOp("YI"), SparsePauliOp("XY")], flatten=False)
    >>> adapt = ShadowAdaptVQE(FermionicShadowEstimator(seed=1), pool, accuracy=0.01)
    >>> result = adapt.compute_minimum_eigenvalue(SparsePauliOp(["ZI", "XX"], [-0.8, 0.6]))
    >>> round(result.eigenvalue, 1), result.operators
    (-1.0, [1])

    Args:
        estimator: As for `ShadowVQE`.
        ucc: An evolved-operator ansatz such as ``UCCSD``, not transpiled. It gives the pool and the initial
            state. An operator may be taken more than once.
        accuracy: How much the pool may still offer at the end, and the most standard error of the energy.
        initial_point: An angle for each operator of the pool. The circuit starts with those that are not 0.
        callback: As for `ShadowVQE`. Its points grow with the circuit.
        max_shots: As for `ShadowVQE`.
        max_seconds: As for `ShadowVQE`.
        guess_curvature: As for `ShadowVQE`. With False, the angles are found by its search after each step.
        corrected: End with `corrected_energy`, which gains what the circuit has left.
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        ucc: QuantumCircuit,
        *,
        accuracy: float = 1.6e-3,
        initial_point: ArrayLike | None = None,
        callback: Callback | None = None,
        max_shots: int | None = None,
        max_seconds: float | None = None,
        guess_curvature: bool = True,
        corrected: bool = False,
    ):
        super().__init__(
            estimator,
            ucc,
            accuracy=accuracy,
            initial_point=initial_point,
            callback=callback,
            max_shots=max_shots,
            max_seconds=max_seconds,
            guess_curvature=guess_curvature,
            corrected=corrected,
        )
        if ucc.num_qubits and getattr(ucc, "operators", None) != []:
            start_and_operators(ucc)
        # The operators and angles of an earlier result, for a caller that goes on from there.
        self._grown: tuple[Sequence[int], Array] | None = None

    def _problem(self, operator: Any, aux_operators: Any) -> Problem:
        whole = Problem.checked(self.ansatz, operator, None, aux_operators, self.estimator)
        if np.isfinite(whole.bounds).any():
            raise ValueError("A grown circuit cannot keep the pool's parameter_bounds. Set them to None.")
        return whole

    def _search(self, problem: Problem) -> Growth:
        pool, start = OperatorPool.of(self.ansatz, problem), self._grown
        if start is None:
            angles = np.zeros(len(pool.operators))
            if self.initial_point is not None:
                angles = parameter_rows(pool.problem(range(len(angles)), angles).ansatz, self.initial_point)
            if angles.size != len(pool.operators):
                raise ValueError(
                    f"initial_point must be one angle for each operator, not of shape {angles.shape}."
                )
            start = np.flatnonzero(angles).tolist(), angles[angles != 0]
        return Growth(pool, start, self.accuracy, self._gate_price(pool), may_simulate=self.guess_curvature)

    def _gate_price(self, pool: OperatorPool) -> GatePrice:
        """From the errors that the device reports, and what the last energy's mitigation is to leave."""
        estimator = self.estimator
        if not isinstance(estimator, FermionicShadowEstimator) or not pool.whole.norm:
            return GatePrice()
        maker = RequestMaker(estimator._options, estimator._workspace)
        couplings = maker.engine.executor.compiler.device.couplings
        if maker.engine.executor.is_noiseless or not couplings:
            return GatePrice()
        pub = pool.problem([0], np.ones(1)).ansatz, pool.whole.operator, [1.0]
        [(_, request)] = maker.of_pubs([pub], self.accuracy, will_run=False)[1]
        left = max(maker.engine.planner.methods(request.target.system).residuals.ansatz, _LEAST_LEFT)
        # The layout finds the better pairs. One digit keeps a resumed run on its path after a calibration.
        error = float(f"{np.quantile(list(couplings.values()), 0.25):.0e}")
        return GatePrice(error, left * pool.whole.norm)

    def __repr__(self) -> str:
        return f"<ShadowAdaptVQE: accuracy {self.accuracy:g}>"
