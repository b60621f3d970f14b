"""The symmetries under which each state is measured: those that its gates prove, and those declared."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from operator import and_

import numpy as np

from .._base.arrays import Array
from .._base.limits import MOST_NARROW
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.system import System
from ..algebra.terms import Terms
from ..circuits.ansatz import Ansatz
from ..classical.amplitudes import WIDEST_DENSE
from ..classical.gate_list import GateList, OutOfReachError
from ..classical.light_cones import cones_that_meet
from ..classical.pauli_rotations import PauliRotations
from ..classical.proofs import MOST_DISTANCE, Proof, prove
from ..classical.violations import Violation, violations
from ..data.target import Target
from .request import Request

_LOGGER = logging.getLogger(__name__)
# How many circuits are remembered: as many as the engine keeps compiled.
_KEPT = 16
# Assuming a symmetry may bias a value by this part of its precision at most.
_BIAS_SHARE = 0.1
# The transpiler may change a gate by an infidelity of 1e-9, which is 3e-5 in an amplitude. A thousand such
# changes add up to about this, so a state that is nearer to its declaration is no mistake of the user's.
_FALSE_DISTANCE = 1e-3
# Angles that are moved by up to this are no longer special, and entangle little more than they did.
_NEARBY = 0.2
# A distance of this size is what rounding leaves over a long circuit.
_ROUNDING = 1e-9


class Symmetries:
    """Proves and refutes symmetries, and remembers enough that an optimiser's later steps cost nothing."""

    def __init__(self) -> None:
        self._circuits: list[_Circuit] = []

    def applied(
        self, requests: Sequence[Request], methods: Callable[[System], object], *, may_assume: bool
    ) -> list[Request]:
        """The requests, with the systems that they are to be measured under.

        Args:
            requests: The states of one call.
            methods: Gives a system's mitigation, or a ``ValueError`` if a named method does not suit it.
            may_assume: Whether symmetries that were not declared may be used.

        Raises:
            ValueError: If the gates show a declaration to be false.
        """
        batches: dict[Hashable, list[int]] = defaultdict(list)
        for index, request in enumerate(requests):
            if _has_symmetry(request.declared) or (may_assume and _can_gain(request, methods)):
                batches[request.ansatz, request.declared.key].append(index)
        applied = list(requests)
        for indices in batches.values():
            batch = [requests[index] for index in indices]
            circuit = self._circuit(batch[0].ansatz, batch[0].declared.encoding)
            for index, request in zip(indices, _applied(circuit, batch, methods, may_assume), strict=True):
                uses_cones = may_assume and _gains_by_cones(request.target, methods)
                applied[index] = _with_cones(request, circuit) if uses_cones else request
        return applied

    def _circuit(self, ansatz: Ansatz, encoding: Encoding) -> _Circuit:
        alike = (old for old in self._circuits if old.encoding.key == encoding.key)
        circuit = next((old for old in alike if old.ansatz.is_same(ansatz)), None) or _Circuit(
            ansatz, encoding
        )
        self._circuits = [circuit, *(old for old in self._circuits if old is not circuit)][:_KEPT]
        return circuit


class _Circuit:
    """What is known of one ansatz under one encoding."""

    def __init__(self, ansatz: Ansatz, encoding: Encoding):
        self.ansatz, self.encoding = ansatz, encoding
        self._found_nearby: dict[Hashable, list[Violation]] = {}

    @cached_property
    def _generic(self) -> Array:
        """Angles that nobody chose. What fails there holds only at special ones."""
        count = self.ansatz.circuit.num_parameters
        return np.random.default_rng(0).uniform(0.1, 0.9, count) if count else np.zeros(0)

    @cached_property
    def _gates(self) -> GateList | None:
        with suppress(OutOfReachError):
            return GateList.of(self.ansatz.circuit, self.ansatz.qubits)
        return None

    @cached_property
    def _always(self) -> Proof:
        """What holds at all parameter values."""
        if self._gates is None:
            return Proof()
        # An operator takes far longer to fail than the amplitudes of a few qubits do.
        is_small = bool(self._gates.parameters) and self._gates.width <= WIDEST_DENSE
        is_hopeless = is_small and self._at_generic.system(self.encoding).num_particles is None
        return prove(self._gates, self.encoding, tries_numbers=not is_hopeless)

    @cached_property
    def _at_generic(self) -> Proof:
        return self._at(self._generic)

    @cached_property
    def cones(self) -> tuple[Array | None, float]:
        """Which light cones meet at any parameter values, and the state's distance from one with those."""
        with suppress(OutOfReachError):
            if self._gates is not None:
                rotations = PauliRotations(self._gates)
                return cones_that_meet(rotations, self.encoding), rotations.error
        return None, 0.0

    def _at(self, values: Array) -> Proof:
        with suppress(OutOfReachError):
            return Proof() if self._gates is None else prove(self._gates.bound(values), self.encoding)
        return Proof()

    def proof(self, batch: Sequence[Request]) -> Proof:
        """What holds for all these states.

        Plans for observables are kept by system. So those gain no symmetry that holds only at special angles,
        such as zero, and all states of a sweep or an optimiser share one plan.
        """
        always = self._always.system(self.encoding)
        if not self._generic.size or (always.real_state and len(always.num_particles or ()) == 2):
            return self._always
        proofs = []
        if not any(request.target.order for request in batch):
            hoped = (self._always | self._at_generic).system(self.encoding)
            gains_real = hoped.real_state > always.real_state and any(_is_complex(r.target) for r in batch)
            if hoped.num_particles == always.num_particles and not gains_real:
                return self._always
            proofs.append(self._at_generic)
        proofs += map(self._at, np.unique([request.values for request in batch], axis=0))
        return self._always | reduce(and_, proofs)

    def violations(self, values: Array, system: System, terms: Terms | None) -> list[Violation]:
        """What is found against declared symmetries.

        A state is analytic in its angles. So what holds at generic angles near the first ones, or is out of
        reach there, is not tried again at each step of an optimiser. That is no proof, but it is declared.
        """
        if (key := (system.key, terms and terms.key)) not in self._found_nearby:
            self._found_nearby[key] = self._found(values + _NEARBY * self._generic, system, terms)
        usual = self._found_nearby[key]
        if not values.size or all(violation.distance <= _ROUNDING for violation in usual):
            return usual
        return self._found(values, system, terms)

    def _found(self, values: Array, system: System, terms: Terms | None) -> list[Violation]:
        try:
            return violations(self.ansatz, values, system, terms)
        except OutOfReachError:
            _LOGGER.info("The declarations cannot be checked on this circuit, only on its samples.")
            return []


def _applied(
    circuit: _Circuit, batch: Sequence[Request], methods: Callable[[System], object], may_assume: bool
) -> list[Request]:
    """For requests of one ansatz, with the same declarations."""
    declared = batch[0].declared
    tolerance = min(_tolerance(request.target) for request in batch)
    proved = circuit.proof(batch).system(circuit.encoding, tolerance)
    system, unproved = (
        _joined(declared, proved, methods) if may_assume else declared,
        _unproved(declared, proved),
    )
    if unproved.num_particles and proved.num_particles and not _implies(declared, proved.num_particles):
        evidence = f"its state has the particle numbers {proved.num_particles}"
        raise ValueError(_message(Violation("num_particles", 1.0, evidence), declared))
    if not _has_symmetry(unproved):
        return [_under(request, system, None) for request in batch]
    applied, is_gradient = [], False
    for request in batch:
        found = circuit.violations(request.values, unproved, request.target.observables)
        worst = max(found, key=lambda violation: violation.distance, default=None)
        if worst and worst.distance > _FALSE_DISTANCE:
            is_gradient = is_gradient or _is_gradient(circuit, batch, unproved)
            if not is_gradient:
                raise ValueError(_message(worst, declared))
        # What is false of a shifted circuit, or by a transpiler's approximation that matters, is not assumed.
        dropped = {v.option for v in found if v.distance > _tolerance(request.target, unproved)}
        is_checked = any(v.option == "real_state" and v.is_complete for v in found)
        if unproved.real_state and not (is_checked or request.target.order) and _is_complex(request.target):
            # No sample would show these terms' means either, so they are measured.
            dropped.add("real_state")
        applied.append(_under(request, _without(system, dropped), _without(unproved, dropped)))
    return applied


def _can_gain(request: Request, methods: Callable[[System], object]) -> bool:
    """Whether a symmetry would be of use. For a function of the occupations, only mitigation needs one."""
    terms = request.target.observables
    if request.target.order or terms is None or majorana.flips(terms.products).any():
        return True
    try:
        return bool(methods(request.declared))
    except ValueError:
        # A method that was named needs the particle numbers.
        return True


def _gains_by_cones(target: Target, methods: Callable[[System], object]) -> bool:
    """Whether it is a wide lattice under noise, which would wipe out the long strings of distant modes."""
    n, terms = target.system.num_modes, target.observables
    is_lattice = n > MOST_NARROW if terms is None else terms.are_of_wide_lattice(n)
    is_new = target.functionals is None and target.earlier is None
    return is_lattice and is_new and bool(methods(target.system))


def _with_cones(request: Request, circuit: _Circuit) -> Request:
    target, (cones_meet, distance) = request.target, circuit.cones
    if distance > _tolerance(target):
        return request
    return replace(request, target=replace(target, system=replace(target.system, cones_meet=cones_meet)))


def _under(request: Request, system: System, unproved: System | None) -> Request:
    unproved = unproved if unproved and _has_symmetry(unproved) else None
    if request.target.earlier is not None:
        # The new shots are added to those.
        system = request.target.earlier.system
    return replace(request, target=replace(request.target, system=system), unproved=unproved)


def _has_symmetry(system: System) -> bool:
    return system.num_particles is not None or system.real_state


def _is_complex(target: Target) -> bool:
    """Whether an observable has terms that vanish on real states."""
    return target.observables is not None and bool(majorana.is_imaginary(target.observables.products).any())


def _without(system: System, options: set[str]) -> System:
    if not options:
        return system
    numbers = None if "num_particles" in options else system.num_particles
    return System(system.encoding, numbers, system.real_state and "real_state" not in options)


def _implies(system: System, numbers: tuple[int, ...] | None) -> bool:
    """Whether these are the system's particle numbers, or their total."""
    known = system.num_particles
    return known is not None and numbers in (known, (sum(known),))


def _unproved(declared: System, proved: System) -> System:
    numbers = None if _implies(proved, declared.num_particles) else declared.num_particles
    return System(declared.encoding, numbers, declared.real_state and not proved.real_state)


def _joined(declared: System, proved: System, methods: Callable[[System], object]) -> System:
    """With the symmetries of both. A declared total gives way to a proved pair that suits the mitigation."""
    is_real = declared.real_state or proved.real_state
    if declared.num_particles is None or _implies(proved, declared.num_particles):
        with suppress(ValueError):
            methods(refined := System(declared.encoding, proved.num_particles, is_real))
            return refined
    return replace(declared, real_state=is_real)


def _tolerance(target: Target, declared: System | None = None) -> float:
    """How far a state may be from a symmetry that is assumed of it.

    A mean changes by at most twice the distance times the sum of its coefficients' sizes. Of a ``declared``
    symmetry the user has vouched for, only the terms count that it sets to zero.
    """
    terms, most = target.observables, MOST_DISTANCE if declared is None else _FALSE_DISTANCE
    if terms and declared is not None:
        terms = terms.select(declared.vanishes(terms.products))
    sizes = [1.0] * bool(target.order)
    if terms:
        starts = np.unique(terms.coefficients.indptr)[:-1]
        sizes.append(np.add.reduceat(np.abs(terms.coefficients.data), starts).max())
    if not sizes:
        return most
    if target.precision is None:
        return min(most, _BIAS_SHARE / 2 / float(np.sqrt(target.shots or 1)))
    return min(most, _BIAS_SHARE / 2 * target.precision / max(sizes))


def _is_gradient(circuit: _Circuit, batch: Sequence[Request], system: System) -> bool:
    """Whether each state is shifted in one parameter at most, from values at which the symmetries hold."""
    rows = np.array([request.values for request in batch])
    centre = np.median(rows, axis=0)
    if np.count_nonzero(~np.isclose(rows, centre, rtol=0, atol=1e-12), axis=1).max() != 1:
        return False
    found = circuit.violations(centre, system, batch[0].target.observables)
    return all(violation.distance <= _FALSE_DISTANCE for violation in found)


def _message(violation: Violation, declared: System) -> str:
    return (
        f"The circuit's gates contradict the declaration {violation.option}="
        f"{getattr(declared, violation.option)}: {violation.evidence}. Correct or drop the declaration, and "
        "check that the mapper is the circuit's. Symmetries that the gates prove need no declaration."
    )
