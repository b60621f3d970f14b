"""The energy of a circuit's state, with what single and double excitations would still gain."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from math import sqrt

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from .._base.limits import checked_flag, checked_precision
from .._base.progress import stage
from .._base.warning_kinds import AccuracyWarning
from ..algebra.operators import Operator, pauli_sum
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from ..circuits.roles import check_modes_are_known
from ..data.budget import CapError
from ..estimator import FermionicShadowEstimator
from ..observables import observable_terms, warn_of_other_mapper
from ..schemes.auto import AutoScheme
from ..schemes.auto.rotations.ci_state import CIState
from ..schemes.auto.rotations.circuit_state import circuit_state
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate, in_words
from .newton_step import MOST_CLIFFORD_MODES, NewtonStep, measured_step, simulated_step
from .two_body import TwoBodyHamiltonian

# Chemical accuracy, in hartree. The estimator's usual precision is larger than most corrections.
_COARSEST_DEFAULT = 1.6e-3
# The uncorrected energy is measured this many times as coarsely, at which it takes few further shots.
_COARSER = 2
# The departure from the determinant is measured to this precision, for the same reason.
_DEPARTURE_PRECISION = 0.008
# No determinant leads beyond this departure. Spatial orbitals then hold 0.2 and 1.8 electrons.
_MOST_DEPARTURE = 0.1
# An excitation by t radians gains the part t² less than a parabola says: a tenth at this amplitude.
_MOST_AMPLITUDE = 0.3
# The measured slope refutes the amplitudes only by as much as it is off beyond this many of its errors.
_SIGMAS = 3
# The last shots reach at least this part of the precision, however noisy the amplitudes have come out.
_FINEST = 0.5
# Fitted rotations serve a three-body operator on up to this many modes, if they can guess the state.
_MOST_ROTATED_MODES = 12
# The circuit's simulation may take this many times the effort of one for a plan: 65,536 amplitudes.
_EFFORT = 8
# It has to cancel a term of the slope, so it may lose no more weight than this on the way,
_MOST_LOST = 1e-4
# and of its amplitudes, only the smallest with this weight are left out afterwards.
_NEGLIGIBLE_WEIGHT = 1e-7
# As in Davidson's correction, the higher orders grow with the correction times the weight outside the leading
# determinant. This factor was chosen to cover the molecules of up to 12 modes in benchmarks.correction.
_HIGHER_ORDERS = 5


@dataclass(frozen=True, eq=False)
class CorrectedEnergy:
    """What `corrected_energy` returns.

    The errors are those of the measurement. What the method itself leaves is ``truncation_error``.

    Attributes:
        energy: The sum of the next two.
        uncorrected: The circuit's own energy, from the same shots.
        correction: What a Newton step along all single and double excitations gains.
        departure: The mean of the largest hole in the leading determinant's filled spin orbitals, and the
            largest occupation of an empty one. It is 0 for a determinant, and ½ where none leads.
        truncation_error: About how far the higher orders may put full CI from ``energy``, if it is trusted.
        doubts: In words, each reason that the data give not to trust the correction.
        total_shots: All shots.
        rounds: The waits for the device.
        device_seconds: The time that the device bills.
    """

    energy: Estimate
    uncorrected: Estimate
    correction: Estimate
    departure: Estimate
    truncation_error: float
    doubts: tuple[str, ...]
    total_shots: int
    rounds: int
    device_seconds: float

    @property
    def is_trusted(self) -> bool:
        """Whether there are no ``doubts``."""
        return not self.doubts

    def __str__(self) -> str:
        return (
            f"{in_words(self.energy)}, with a correction of "
            f"{self.correction.value:.6f} whose higher orders may be {self.truncation_error:.2g}, "
            f"from {self.total_shots:,} shots in {self.rounds} rounds. " + " ".join(self.doubts)
        ).rstrip()


@stage("Correcting the energy")
def corrected_energy(
    estimator: FermionicShadowEstimator,
    circuit: QuantumCircuit,
    hamiltonian: Operator,
    *,
    precision: float | None = None,
    guess_amplitudes: bool = True,
) -> CorrectedEnergy:
    """A circuit's energy, corrected to second order in all single and double excitations, with no more gates.

    It measures the energy's slope along the excitations, and takes their curvatures from the determinant that
    leads the state. The result is no upper bound. Where the data speak against it, it warns.

    >>> from qiskit_nature.second_q.operators import FermionicOp
    >>> hamiltonian = FermionicOp({"+_1 -_1": 1.0, "+_0 -_1": 0.1, "+_1 -_0": 0.1}, num_spin_orbitals=2)
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> result = corrected_energy(FermionicShadowEstimator(seed=1), circuit, hamiltonian, precision=1e-3)
    >>> round(result.correction.value, 2), result.is_trusted
    (-0.01, True)

    Args:
        estimator: Gives the backend, the mapper, the mitigation, and the caps, which hold for the whole.
        circuit: The state preparation, bound, and transpiled or not.
        hamiltonian: One-body and two-body terms that keep the particle number, in any form that
            `FermionicShadowEstimator.collect` takes.
        precision: The standard error to reach on the corrected energy. None is 0.0016, or the
            estimator's default if that is finer.
        guess_amplitudes: Whether a classical simulation of the circuit may supply the direction of the step.
            The slope along it is always measured. False, or a circuit that cannot be simulated, takes a
            shadow of the 3-RDM first, and many times the shots, and serves only about 10 modes.
    """
    if not isinstance(estimator, FermionicShadowEstimator):
        raise TypeError(f"estimator must be a FermionicShadowEstimator, not {type(estimator).__name__}.")
    default = min(estimator.default_precision, _COARSEST_DEFAULT)
    precision = default if precision is None else checked_precision(precision)
    guess_amplitudes = checked_flag(guess_amplitudes, "guess_amplitudes")
    checked, state = checked_problem(estimator, circuit, hamiltonian, precision, guess_amplitudes)
    if state is not None:
        result = _measured(estimator, circuit, checked, simulated_step(checked, state, precision), precision)
    else:
        step, first = measured_step(checked, estimator, circuit, precision)
        try:
            result = _measured(_after(estimator, first), circuit, checked, step, precision, first)
        except BaseException as error:
            error.amplitude_shadow = first  # type: ignore[attr-defined]
            error.add_note("The shadow that gave the amplitudes is this exception's `amplitude_shadow`.")
            raise
    if result.doubts:
        message = f"The corrected energy cannot be trusted. {' '.join(result.doubts)}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def checked_problem(
    estimator: FermionicShadowEstimator,
    circuit: QuantumCircuit,
    hamiltonian: Operator,
    precision: float,
    guess_amplitudes: bool,
) -> tuple[TwoBodyHamiltonian, CIState | None]:
    """The Hamiltonian on a bound circuit's modes, and its simulated state if that is to give the amplitudes.

    It is an error if the energy cannot be corrected.
    """
    workspace, ansatz = estimator._workspace, Ansatz.of(circuit)
    if circuit.num_parameters:
        raise ValueError("The circuit has parameters. Pass circuit.assign_parameters(values).")
    check_modes_are_known(circuit, workspace.executor.compiler.device, "Pass it before it is transpiled.")
    encoding = workspace.encoding(estimator.mapper, len(ansatz.qubits))
    warn_of_other_mapper(circuit, encoding)
    checked = TwoBodyHamiltonian.checked(
        observable_terms(circuit, hamiltonian, encoding, precision), encoding
    )
    state = circuit_state(ansatz, np.zeros(0), encoding, effort=_EFFORT, most_lost=_MOST_LOST)
    if state is not None and guess_amplitudes:
        weights = np.cumsum(np.sort(abs(state.amplitudes) ** 2))
        return checked, state.largest(int(np.sum(weights > _NEGLIGIBLE_WEIGHT)))
    has_guess = state is not None and not np.ptp(np.bitwise_count(state.determinants))
    most = _MOST_ROTATED_MODES if has_guess else MOST_CLIFFORD_MODES
    if encoding.num_modes > most and isinstance(estimator._options.scheme, AutoScheme):
        cause = "This circuit cannot be simulated" if state is None else "guess_amplitudes is False"
        raise ValueError(
            f'{cause}, so the amplitudes need the 3-RDM. The scheme "auto" plans that for up to {most} '
            f"modes, and here are {encoding.num_modes}. Choose a smaller active space, or give the estimator "
            'scheme="fgu", which takes far more shots.'
        )
    return checked, None


def _after(estimator: FermionicShadowEstimator, spent: FermionicShadow) -> FermionicShadowEstimator:
    """The view with what these shots have left of the caps."""
    shots, seconds = estimator.options.max_shots, estimator.options.max_seconds
    left = {
        "max_shots": shots and shots - spent.shots,
        "max_seconds": seconds and seconds - spent.device_seconds,
    }
    for name, value in left.items():
        if value is not None and value <= 0:
            raise CapError(f"The amplitudes have used up {name}. Raise that cap.")
    return estimator.with_options(**left)


def _measured(
    estimator: FermionicShadowEstimator,
    circuit: QuantumCircuit,
    hamiltonian: TwoBodyHamiltonian,
    step: NewtonStep,
    precision: float,
    *earlier: FermionicShadow,
) -> CorrectedEnergy:
    """Measure the energy and the slope along a step, in one shadow that is planned for their sum."""

    leading, encoding = step.model.determinant, hamiltonian.encoding
    aim = sqrt(max(precision**2 - step.loss_std**2, (_FINEST * precision) ** 2))
    parts = Terms.stacked([hamiltonian.terms, step.slope, leading.departure])

    def mixed(rows: list[list[float]]) -> Terms:
        """Sums of the energy, the slope and the departure."""
        return Terms(parts.products, csr_array(rows) @ parts.coefficients, np.array(rows) @ parts.constants)

    planned = mixed([[1, 1, 0], [1 / _COARSER, 0, 0], [0, 0, aim / _DEPARTURE_PRECISION]])
    is_needed = [True, bool(step.amplitudes.any()), len(step.amplitudes) > 0]
    observables = [
        pauli_sum(terms.products, terms.coefficients.toarray()[0], encoding)
        if terms
        else "I" * encoding.num_qubits
        for terms in map(planned.of_observables, np.flatnonzero(is_needed)[:, None])
    ]
    shadow = estimator.collect(circuit, observables=observables, precision=aim)
    found = shadow._estimation.expectations(mixed([[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]))
    both, energy, gradient, departure = (
        Estimate(*map(float, numbers))
        for numbers in zip(found.value.real, found.std, found.systematic_error, strict=True)
    )
    missed = _missed_gain(gradient, step)

    def corrected(estimate: Estimate) -> Estimate:
        std, bias = np.hypot(estimate.std, step.loss_std), np.hypot(estimate.systematic_error, missed)
        return Estimate(float(estimate.value + step.curvature / 2 - step.loss), float(std), float(bias))

    shadows = [*earlier, shadow]
    return CorrectedEnergy(
        energy=corrected(both),
        uncorrected=energy,
        correction=corrected(gradient),
        departure=departure,
        truncation_error=truncation_error(step, departure.value),
        doubts=tuple(doubts_of(step, departure, missed > precision)),
        total_shots=sum(each.shots for each in shadows),
        rounds=sum(each.rounds for each in shadows),
        device_seconds=sum(each.device_seconds for each in shadows),
    )


def _missed_gain(gradient: Estimate, step: NewtonStep) -> float:
    """What a longer or a shorter step would surely gain. At the right length, the slope is −t·ht."""
    if not step.curvature:
        return 0.0
    # Noise in the amplitudes adds twice its loss to t·ht, and moves the slope as if at random.
    expected = 2 * step.loss - step.curvature
    scatter = 4 * step.loss_std**2 + sqrt(2) * step.loss_std * step.curvature
    noise = sqrt(gradient.std**2 + np.nan_to_num(gradient.systematic_error) ** 2 + scatter)
    return float(max((gradient.value - expected) ** 2 - (_SIGMAS * noise) ** 2, 0) / (2 * step.curvature))


def truncation_error(step: NewtonStep, departure: float) -> float:
    """About the size of the orders beyond the second, and of the part of the slope that is left out."""
    weight = max(departure, 0) + np.abs(step.amplitudes).max(initial=0) ** 2
    return float(np.hypot(_HIGHER_ORDERS * weight * step.curvature / 2, step.left_out or 0.0))


def doubts_of(step: NewtonStep, departure: Estimate, is_refuted: bool) -> list[str]:
    """The reasons not to trust a step. It ``is_refuted`` if the measured slope along it was another."""
    doubts = []
    if departure.value > _MOST_DEPARTURE:
        doubts.append(
            f"No determinant leads: orbitals are up to {departure.value:.2f} away from filled and empty, "
            f"and second order fails beyond about {_MOST_DEPARTURE}. Use a deeper circuit instead."
        )
    if not step.model.is_lowest:
        doubts.append(
            "An excitation of the leading determinant has no higher energy than itself, so the state may be "
            "near an excited one or in a local minimum. Optimise it from another start."
        )
    if (largest := np.abs(step.amplitudes).max(initial=0)) > _MOST_AMPLITUDE:
        doubts.append(
            f"An amplitude of {largest:.2f} is too large for second order. Improve the circuit first."
        )
    if is_refuted:
        doubts.append(
            "The measured slope does not fit the amplitudes, so the device does not prepare the state that "
            'they were made for. Use mitigation="full", or guess_amplitudes=False.'
        )
    return doubts
