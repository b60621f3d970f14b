"""The energy of a circuit's state, with what single and double excitations would still gain."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from math import sqrt

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from .._base.limits import checked_flag, checked_precision
from .._base.warning_kinds import AccuracyWarning
from ..algebra.encoding import Encoding
from ..algebra.operators import Operator, pauli_sum
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from ..circuits.roles import check_modes_are_known
from ..data.budget import CapError
from ..estimator import FermionicShadowEstimator
from ..observables import observable_terms, warn_of_other_mapper
from ..schemes.auto import AutoScheme
from ..schemes.auto.rotations.circuit_state import circuit_state
from ..shadow import FermionicShadow
from ..statistics.estimate import Estimate
from .newton_step import NewtonStep, measured_step, simulated_step
from .two_body import TwoBodyHamiltonian

# The uncorrected energy is measured this many times as coarsely, at which it takes no shots of its own.
_COARSER = 2
# The departure from the determinant is measured to this precision, for the same reason.
_DEPARTURE_PRECISION = 0.02
# No determinant leads beyond this departure. Spatial orbitals then hold 0.2 and 1.8 electrons.
_MOST_DEPARTURE = 0.1
# An excitation by t radians gains the part t² less than a parabola says: a tenth at this amplitude.
_MOST_AMPLITUDE = 0.3
# The measured slope refutes the amplitudes only by as much as it is off beyond this many of its errors.
_SIGMAS = 3
# The last shots reach at least this part of the precision, however noisy the amplitudes have come out.
_FINEST = 0.5
# Fitted rotations serve a three-body operator on up to this many modes.
_MOST_ROTATED_MODES = 12
# Where they cannot, the search for Clifford settings takes many minutes beyond this many.
_MOST_CLIFFORD_MODES = 10


@dataclass(frozen=True, eq=False)
class CorrectedEnergy:
    """What `corrected_energy` returns.

    The errors are those of the measurement. They leave out the orders beyond the second.

    Attributes:
        energy: The sum of the next two.
        uncorrected: The circuit's own energy, from the same shots.
        correction: What a Newton step along all single and double excitations gains.
        departure: The mean of the largest hole in the leading determinant's filled spin orbitals, and the
            largest occupation of an empty one. It is 0 for a determinant, and ½ where none leads.
        doubts: In words, each reason that the data give not to trust the correction.
        total_shots: All shots.
        rounds: The waits for the device.
        device_seconds: The time that the device bills.
    """

    energy: Estimate
    uncorrected: Estimate
    correction: Estimate
    departure: Estimate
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
            f"{self.energy.value:.6f} ± {self.energy.std:.6f}, with a correction of "
            f"{self.correction.value:.6f}, from {self.total_shots:,} shots in {self.rounds} rounds. "
            + " ".join(self.doubts)
        ).rstrip()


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
        precision: The standard error to reach on the corrected energy. None is the estimator's default.
        guess_amplitudes: Whether a classical simulation of the circuit may supply the direction of the step.
            The slope along it is always measured. False, or a circuit that cannot be simulated, takes a
            shadow of the 3-RDM first, and several times the shots.
    """
    if not isinstance(estimator, FermionicShadowEstimator):
        raise TypeError(f"estimator must be a FermionicShadowEstimator, not {type(estimator).__name__}.")
    precision = estimator.default_precision if precision is None else checked_precision(precision)
    guess_amplitudes = checked_flag(guess_amplitudes, "guess_amplitudes")
    ansatz = Ansatz.of(circuit)
    if circuit.num_parameters:
        raise ValueError("The circuit has parameters. Pass circuit.assign_parameters(values).")
    checked = checked_hamiltonian(estimator, circuit, hamiltonian, precision)
    state = circuit_state(ansatz, np.zeros(0), checked.encoding)
    if state is None or np.ptp(np.bitwise_count(state.determinants)):
        _check_size(estimator, checked.encoding, _MOST_CLIFFORD_MODES)
    if state is not None and guess_amplitudes:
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


def checked_hamiltonian(
    estimator: FermionicShadowEstimator, circuit: QuantumCircuit, hamiltonian: Operator, precision: float
) -> TwoBodyHamiltonian:
    """The Hamiltonian on the circuit's modes, or an error if its energy cannot be corrected."""
    workspace = estimator._workspace
    check_modes_are_known(circuit, workspace.executor.compiler.device, "Pass it before it is transpiled.")
    encoding = workspace.encoding(estimator.mapper, len(Ansatz.of(circuit).qubits))
    warn_of_other_mapper(circuit, encoding)
    _check_size(estimator, encoding, _MOST_ROTATED_MODES)
    return TwoBodyHamiltonian.checked(observable_terms(circuit, hamiltonian, encoding, precision), encoding)


def _check_size(estimator: FermionicShadowEstimator, encoding: Encoding, most_modes: int) -> None:
    """Refuse a three-body operator for which ``"auto"`` would search for settings without end."""
    if encoding.num_modes > most_modes and isinstance(estimator._options.scheme, AutoScheme):
        raise ValueError(
            f'The scheme "auto" plans the correction for up to {_MOST_ROTATED_MODES} modes, or '
            f"{_MOST_CLIFFORD_MODES} if the circuit cannot be simulated or changes the particle number, and "
            f"here are {encoding.num_modes}. Choose a smaller active space, or give the estimator "
            'scheme="fgu", which takes far more shots.'
        )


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

    def on_qubits(terms: Terms) -> SparsePauliOp:
        products = np.concatenate([terms.products, np.zeros((1, terms.products.shape[1]), dtype=np.int64)])
        weights = np.append(terms.coefficients.toarray()[0], terms.constants)
        return pauli_sum(products, weights, hamiltonian.encoding).simplify(atol=0, rtol=0)

    leading, aim = (
        step.model.determinant,
        sqrt(max(precision**2 - step.loss_std**2, (_FINEST * precision) ** 2)),
    )
    energy, slope = on_qubits(hamiltonian.terms), on_qubits(step.slope)
    both = (energy + slope).simplify(atol=0, rtol=0)
    holes = on_qubits(leading.given(leading.departure)) if len(step.amplitudes) else None
    observables = [both, *([energy / _COARSER] if step.amplitudes.any() else [])]
    observables += [] if holes is None else [holes * (aim / _DEPARTURE_PRECISION)]
    shadow = estimator.collect(circuit, observables=observables, precision=aim)

    nothing = Estimate(0.0, 0.0, 0.0)
    gradient = shadow.expectation(slope) if step.amplitudes.any() else nothing
    departure = nothing if holes is None else shadow.expectation(holes)
    missed = _missed_gain(gradient, step)

    def corrected(estimate: Estimate) -> Estimate:
        std, bias = np.hypot(estimate.std, step.loss_std), np.hypot(estimate.systematic_error, missed)
        return Estimate(float(estimate.value + step.curvature / 2 - step.loss), float(std), float(bias))

    shadows = [*earlier, shadow]
    return CorrectedEnergy(
        energy=corrected(shadow.expectation(both)),
        uncorrected=shadow.expectation(energy),
        correction=corrected(gradient),
        departure=departure,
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
