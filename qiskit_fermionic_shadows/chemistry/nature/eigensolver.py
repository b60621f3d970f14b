"""qiskit-nature's ground-state solver, with all its properties taken from one shadow."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import MinimumEigensolver
from qiskit_nature.second_q.algorithms import GroundStateEigensolver
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import BaseProblem, EigenstateResult, ElectronicStructureProblem
from qiskit_nature.second_q.properties import ElectronicDensity

from ..._base.limits import checked_flag
from ..._base.progress import stage
from ...algebra.operators import is_hermitian, terms_of
from ...correction.two_body import TwoBodyHamiltonian
from ...estimator import FermionicShadowEstimator
from ..measurement import Measurement, RunBudget, Usage, keeping, property_precision
from .aux_operators import estimate_operators, with_energy

Operator: TypeAlias = FermionicOp | SparsePauliOp


class ShadowGroundStateEigensolver(GroundStateEigensolver):  # type: ignore[misc]
    """A ``GroundStateEigensolver`` that collects one shadow after the VQE, and fills the result from it.

    Args:
        mapper: The qiskit-nature mapper that the ansatz was built with.
        vqe: A minimum eigensolver, such as ``VQE`` or ``AdaptVQE``, on any estimator.
        estimator: Gives the backend and options for the shadow. By default they are those of the VQE's own.
            After an exact estimator, the shadow is simulated at a precision of 10⁻³.
        shots: The total shots of the shadow.
        precision: The standard error to reach on each RDM element. Without ``shots`` it defaults to the
            estimator's, and holds for the energy and every other operator too, with more shots where needed.
        accuracy: In place of ``shots`` and ``precision``: the standard error to reach on the energy, and on
            your own ``aux_operators``. The RDM and the problem's other properties reach √accuracy / 2.
        corrected: Give the energy of `corrected_energy`. The RDMs and all properties stay the circuit's own.
            A ``ShadowVQE`` that has this option has the same effect.
    """

    def __init__(
        self,
        mapper: QubitMapper,
        vqe: MinimumEigensolver,
        *,
        estimator: FermionicShadowEstimator | None = None,
        shots: int | None = None,
        precision: float | None = None,
        accuracy: float | None = None,
        corrected: bool = False,
    ):
        if not hasattr(vqe, "compute_minimum_eigenvalue"):
            raise TypeError(f"vqe must be a minimum eigensolver, such as VQE, not {type(vqe).__name__}.")
        self._measurement = Measurement(mapper, vqe, estimator, shots, precision, accuracy)
        self._is_corrected = checked_flag(corrected, "corrected")
        super().__init__(mapper, vqe)

    def supports_aux_operators(self) -> bool:
        """Always, as they are measured after the VQE."""
        return True

    @stage("Ground state")
    def solve(
        self, problem: BaseProblem, aux_operators: dict[str, Operator] | None = None
    ) -> EigenstateResult:
        """Find the ground state of a fermionic problem, and measure it.

        Args:
            problem: An ``ElectronicStructureProblem``, or any other problem with a ``FermionicOp``.
            aux_operators: More ``FermionicOp`` or qubit operators by name, of any order, Hermitian or not.

        Returns:
            qiskit-nature's result for the problem. Its energy is measured afresh, as the lowest value that
            an optimiser saw is biased; the VQE's own result is ``raw_result``. It also has ``shadow``,
            ``energy_std``, ``aux_operator_stds`` (by name), ``total_shots`` (after the VQE) and, where the
            modes have spins, ``electronic_density`` and ``electronic_density_std``. Its ``corrected``
            is what `corrected_energy` gave, or None.
        """
        hamiltonian, operators = operators_of(problem, aux_operators)
        qubit_hamiltonian, measurement = self._measurement.mapped(hamiltonian), self._measurement
        interleaved = isinstance(problem.hamiltonian, FermiHubbardModel)
        spins = isinstance(problem, ElectronicStructureProblem)
        encoding = measurement.checked_encoding(
            qubit_hamiltonian.num_qubits, hamiltonian.register_length, interleaved
        )
        terms = [terms_of(operator, encoding) for operator in (hamiltonian, *operators.values())]
        if self._is_corrected:
            TwoBodyHamiltonian.checked(terms[0], encoding)

        budget = RunBudget()
        raw = measurement.solve(self.solver, qubit_hamiltonian, budget)
        with keeping(raw):
            found = EigenstateResult.from_result(raw)
            [state] = measurement.states(found, encoding.num_modes, Usage(), budget)
            corrected = getattr(raw, "corrected", None)
            if (accuracy := measurement.accuracy) is None:
                shadow = measurement.whole_rdms(state)
                precisions = [measurement.precision or state.estimator.default_precision] * len(terms)
            else:
                coarse = property_precision(accuracy)
                # A corrected energy has shots of its own.
                plain = coarse if corrected or self._is_corrected else accuracy
                shadow = with_energy(state, measurement.whole_rdms(state, coarse), terms[0], plain)
                asked = aux_operators or {}
                precisions = [plain, *(accuracy if name in asked else coarse for name in operators)]
            energy, *others = estimate_operators(
                state, shadow, terms, precisions, refine=measurement.shots is None
            )
            if self._is_corrected and corrected is None:
                corrected = state.corrected(qubit_hamiltonian, accuracy or precisions[0])
            energy = energy if corrected is None else corrected.energy
            found.eigenvalues = np.array([energy.value.real])
            found.aux_operators_evaluated = [
                {
                    name: float(estimate.value.real) if is_hermitian(operator) else complex(estimate.value)
                    for name, estimate, operator in zip(operators, others, terms[1:], strict=True)
                }
            ]
            result = problem.interpret(found)
            result.shadow, result.total_shots = shadow, state.usage.shots
            result.energy_std, result.corrected = energy.std, corrected
            result.aux_operator_stds = {
                name: other.std for name, other in zip(operators, others, strict=True)
            }
            if spins or interleaved:
                result.electronic_density, result.electronic_density_std = shadow.to_electronic_density(
                    errors=True, interleaved=interleaved
                )
        return result

    def __repr__(self) -> str:
        names = (type(part).__name__ for part in (self.qubit_mapper, self.solver))
        return f"<ShadowGroundStateEigensolver: {', '.join(names)}>"


def operators_of(
    problem: BaseProblem, aux_operators: dict[str, Operator] | None
) -> tuple[FermionicOp, dict[str, Operator]]:
    """The Hamiltonian, and the other operators by name."""
    if not hasattr(problem, "hamiltonian"):
        raise TypeError(
            f"problem must be a qiskit-nature problem, such as driver.run(), not {type(problem).__name__}."
        )
    hamiltonian = problem.hamiltonian.second_q_op()
    if not isinstance(hamiltonian, FermionicOp):
        raise TypeError(
            f"The problem's Hamiltonian is a {type(hamiltonian).__name__}, and has no fermionic RDMs. Use "
            "qiskit-nature's GroundStateEigensolver, which runs on the FermionicShadowEstimator too."
        )
    if aux_operators is not None and not isinstance(aux_operators, dict):
        raise TypeError(
            f"aux_operators must be a dict of operators by name, not {type(aux_operators).__name__}."
        )
    operators: dict[str, Operator] = {}
    for item in problem.properties:
        # The density asks for each of its elements as an operator; the shadow gives them all at once.
        if not isinstance(item, ElectronicDensity):
            operators |= item.second_q_ops()
    return hamiltonian, operators | (aux_operators or {})
