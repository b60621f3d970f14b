"""qiskit-nature's excited-state solver, on one shadow that is planned for the energies."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from qiskit_nature.second_q.algorithms import QEOM, GroundStateEigensolver, GroundStateSolver
from qiskit_nature.second_q.circuit.library import UCC
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import (
    EigenstateResult,
    ElectronicStructureProblem,
    ElectronicStructureResult,
)

from ...._base.limits import checked_count, checked_flag, checked_precision
from ...._base.progress import stage
from ...._base.warning_kinds import AccuracyWarning
from ....algebra.encoding import Encoding
from ....algebra.libraries import is_foreign, is_on_qubits
from ....algebra.operators import terms_of
from ....algebra.product_space import stacked
from ....algebra.system import System
from ....algebra.terms import Terms, fermionic_terms
from ....data.budget import CapError
from ....estimation.pooled import UnmeasuredError
from ....estimator import FermionicShadowEstimator
from ...measurement import Measurement, PreparedState, RunBudget, Usage, keeping
from ..eigensolver import Operator, ShadowGroundStateEigensolver, operators_of
from .equation import EquationOfMotion
from .interpretation import interpreted
from .measured_means import uncertain_means
from .relaxation import Rotations
from .spectrum import Spectrum
from .transitions import Rules, properties_of, space_for

Excitations: TypeAlias = str | int | list[int] | Callable[..., list[tuple[tuple[int, ...], tuple[int, ...]]]]
# A rough call multiplies the shots by about ten, and a firm one ends at its aim. So this many pass any cap.
_MOST_CALLS = 12


class ShadowQEOM(QEOM):  # type: ignore[misc]
    """A ``QEOM`` that takes all its matrices from one shadow of the ground state, and gives errors.

    Args:
        ground_state_solver: A ``GroundStateEigensolver`` or `ShadowGroundStateEigensolver`, on any estimator.
        estimator: Gives the backend and the options for the shadow, whose shots its caps hold for together.
            The mapper is that of the solver.
        excitations: As for ``QEOM``: letters such as ``"sd"``, ranks, or a function that lists them.
        aux_eval_rules: As for ``QEOM``: the pairs of states between which each operator is wanted.
        accuracy: The standard error to reach on each total energy.
        num_states: How many of the lowest excited states are to reach it. None is all.
        relax: Move the measured state to the nearest minimum of its energy, along the excitations. None does
            so if the state was found from noisy energies, whose error would shift the excited states.
        tol: Excitation energies below this are given as 0.
    """

    def __init__(
        self,
        ground_state_solver: GroundStateSolver,
        estimator: FermionicShadowEstimator,
        excitations: Excitations = "sd",
        aux_eval_rules: Rules = None,
        *,
        accuracy: float = 1.6e-3,
        num_states: int | None = None,
        relax: bool | None = None,
        tol: float = 1e-6,
    ):
        if not isinstance(ground_state_solver, GroundStateSolver):
            raise TypeError(
                "ground_state_solver must be a GroundStateEigensolver(mapper, vqe), not "
                f"{type(ground_state_solver).__name__}."
            )
        if not isinstance(estimator, FermionicShadowEstimator):
            raise TypeError(f"estimator must be a FermionicShadowEstimator, not {type(estimator).__name__}.")
        super().__init__(ground_state_solver, estimator, excitations, aux_eval_rules, tol=tol)
        self._ground_state_solver = ground_state_solver
        self._measurement = Measurement(self.qubit_mapper, self.solver, estimator, None, None, None)
        self.accuracy, self.num_states, self.relax = accuracy, num_states, relax
        self._check_options()

    def _check_options(self) -> None:
        self.accuracy = checked_precision(self.accuracy, "accuracy")
        self.num_states = None if self.num_states is None else checked_count(self.num_states, "num_states")
        self.relax = None if self.relax is None else checked_flag(self.relax, "relax")

    def solve(
        self, problem: ElectronicStructureProblem, aux_operators: dict[str, Operator] | None = None
    ) -> ElectronicStructureResult:
        """Find the ground state, and measure it until the energies have their accuracy.

        Args:
            problem: An ``ElectronicStructureProblem``.
            aux_operators: More ``FermionicOp`` or qubit operators by name, for ``aux_eval_rules`` to name.

        Returns:
            What ``QEOM`` returns, with NaN for each element that was not asked for. It also has
            ``excitation_energies`` and ``oscillator_strengths``; ``total_energy_stds``,
            ``excitation_energy_stds``, ``oscillator_strength_stds`` and ``aux_operator_stds``, each with a
            twin such as ``total_energy_systematic_errors``; ``shadow``; and the ``total_shots`` and
            ``device_seconds`` after the VQE. The metadata of each of ``raw_result.transition_amplitudes``
            has its ``"std"`` and ``"systematic_error"``.
        """
        self._check_options()
        if not isinstance(problem, ElectronicStructureProblem):
            raise TypeError(
                f"problem must be an ElectronicStructureProblem, such as driver.run(), not "
                f"{type(problem).__name__}. qiskit-nature's QEOM takes vibrational problems."
            )
        operator, operators = operators_of(problem, aux_operators)
        measurement, budget, n = self._measurement, RunBudget(), operator.register_length
        width = measurement.mapped(FermionicOp({"+_0 -_0": 1}, n)).num_qubits
        encoding = measurement.checked_encoding(width, n, interleaved=False)
        hamiltonian, excitations = terms_of(operator, encoding), excitation_terms(problem, self.excitations)
        properties = properties_of(
            _property_terms(operators, encoding, excitations),
            self.aux_eval_rules,
            excitations.num_observables,
        )
        # What is out of reach even with the problem's particle numbers is refused before the VQE.
        space_for(System(encoding, problem.num_particles), hamiltonian, excitations, properties)

        if measurement.is_variational and type(self._ground_state_solver).solve in _PLAIN_SOLVES:
            solved = measurement.solve(self.solver, measurement.mapped(operator), budget)
            found = EigenstateResult.from_result(solved)
        else:
            found = self._ground_state_solver.solve(problem)

        def result_of(spectrum: Spectrum) -> ElectronicStructureResult:
            result = interpreted(problem, spectrum, properties, self.tol)
            result.raw_result.ground_state_raw_result = found.raw_result
            result.total_shots = spectrum.shadow.shots + getattr(found, "total_shots", 0)
            result.device_seconds = spectrum.shadow.device_seconds
            return result

        with keeping(found.raw_result), stage("Excited states"):
            state = measurement.states(found, n, Usage(), budget)[0]
            space = space_for(state.system(), hamiltonian, excitations, properties)
            equation = EquationOfMotion(space, hamiltonian, excitations)
            shadow, rotations = state.collect_functionals(space.order), None
            if measurement.is_noisy(found.raw_result) if self.relax is None else self.relax:
                source = uncertain_means(shadow._estimation, space)
                rotations = Rotations(space, excitations, source.arranged(source.means))
            return result_of(self._refined(state, Spectrum(equation, shadow, rotations), result_of))

    def _refined(
        self, state: PreparedState, spectrum: Spectrum, result_of: Callable[[Spectrum], object]
    ) -> Spectrum:
        """The spectrum of a shadow with as many more shots as the accuracy needs."""
        order = spectrum.equation.space.order
        for call in range(_MOST_CALLS):
            if not (functionals := spectrum.lacking(self.accuracy, self.num_states, is_first=not call)):
                return spectrum
            try:
                shadow = state.collect_functionals(order, functionals, earlier=spectrum.shadow)
            except BaseException as error:
                vars(error).setdefault("shadow", spectrum.shadow)
                if isinstance(error, CapError):
                    with suppress(UnmeasuredError), warnings.catch_warnings(action="ignore"):
                        vars(error)["result"] = result_of(spectrum.on(vars(error)["shadow"]))
                        error.add_note(
                            "The excited states from the shots so far are this exception's `result`. Its "
                            "total_energy_stds show which are dear, and num_states asks for fewer."
                        )
                raise
            if shadow.shots == spectrum.shadow.shots:
                break
            spectrum = spectrum.on(shadow)
        worst = spectrum.energies.totals.std[: self.num_states and self.num_states + 1].max()
        if worst > self.accuracy:
            warnings.warn(
                f"An energy's standard error is {worst:.2g}, and does not fall to "
                f"accuracy={self.accuracy:g}. The ground state may be degenerate, or no minimum.",
                AccuracyWarning,
                stacklevel=3,
            )
        return spectrum

    def __repr__(self) -> str:
        names = (type(part).__name__ for part in (self.qubit_mapper, self.solver))
        return f"<ShadowQEOM: {', '.join(names)}, excitations={self.excitations!r}>"


# After the VQE, these only measure what the shadow gives too.
_PLAIN_SOLVES = GroundStateEigensolver.solve, ShadowGroundStateEigensolver.solve


def excitation_terms(problem: ElectronicStructureProblem, excitations: Excitations) -> Terms:
    """The adjoints of qiskit-nature's hopping operators, in its order."""
    n, particles = problem.num_spin_orbitals, problem.num_particles
    if not (listed := UCC(n // 2, particles, excitations, JordanWignerMapper()).excitation_list):
        raise ValueError(
            f"excitations={excitations!r} gives none for {particles} particles in {n // 2} orbitals. Ask for "
            "a lower rank, or choose a larger active space."
        )
    labels = (" ".join([*(f"+_{p}" for p in filled), *(f"-_{p}" for p in empty)]) for filled, empty in listed)
    return stacked([fermionic_terms(FermionicOp({label: 1}, n).adjoint(), n) for label in labels])


def _property_terms(
    operators: Mapping[str, Operator], encoding: Encoding, excitations: Terms
) -> dict[str, Terms]:
    for name, operator in operators.items():
        is_fermionic = is_foreign(operator) and not is_on_qubits(operator)
        if not is_fermionic and np.any(encoding.breaks_symmetry(excitations.products)):
            raise ValueError(
                f"The operator {name!r} acts on tapered qubits, which hold only the ground state's symmetry, "
                "and some excited states have another. Pass it as a FermionicOp."
            )
    return {name: terms_of(operator, encoding) for name, operator in operators.items()}
