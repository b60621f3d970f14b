"""Taking an operator backwards through a circuit, to the state 0…0, for all parameter values at once.

A sum of Pauli strings grows at each rotation, and shrinks again at the end of a block that commutes with it.
Its coefficients are sums of waves exp(i Σ frequency · symbol), so what cancels does so at every value.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from math import cos, frexp, hypot, ldexp, sin
from typing import TypeAlias

from .gate_list import OutOfReachError
from .pauli_rotations import Layer, PauliRotations, PauliString, Symbol

# Sums that cancel leave rounding errors of this relative size.
_ROUNDING = 1e-14
# Rates are rounded to this many bits, so that those which differ by rounding cancel exactly.
_RATE_BITS = 44
# Finding out whether a string commutes with a rotation takes this part of the time of updating a term.
_SCAN_EFFORT = 1 / 30

#: The frequency of each symbol that has one.
Wave: TypeAlias = frozenset[tuple[Symbol, float]]
_CONSTANT: Wave = frozenset()


@dataclass(frozen=True)
class PropagationLimits:
    """How far an operator is followed.

    Attributes:
        terms: The most that it may have at once.
        effort: The most updates of a term, of which a core does about 10⁶ a second.
        negligible: Coefficients of this times the largest are dropped, and counted as error.
    """

    terms: int
    effort: float
    negligible: float


@dataclass(frozen=True)
class Moments:
    """An operator O has ‖(O − ``mean``) ψ‖ ≤ ``spread`` + ``error``, at all parameter values.

    Without parameters, these are its mean and its standard deviation, each to within the ``error``.
    """

    mean: float
    spread: float
    error: float


def moments(
    circuit: PauliRotations, terms: Iterable[tuple[int, int, float]], limits: PropagationLimits
) -> Moments:
    """Of the sum of ``(x, z, coefficient)``: Hermitian strings, with a bit of x and z for each qubit.

    Raises:
        OutOfReachError: If that would pass the limits.
    """
    strings = [(circuit.before(x, z), size) for x, z, size in terms]
    operator = _Operator(circuit.width, strings, limits.negligible)
    for layer in reversed(circuit.layers):
        if len(layer.strings) > 1 and operator.commutes_with(layer):
            continue
        for axis, rate in zip(layer.strings, layer.rates, strict=True):
            operator.rotate(axis, rate, layer.symbol)
            if operator.count > limits.terms or operator.effort > limits.effort:
                raise OutOfReachError
    # The amplitudes of O |0…0⟩, wave by wave.
    waves: dict[Wave, dict[int, complex]] = defaultdict(lambda: defaultdict(complex))
    for string, coefficients in operator.terms.items():
        for wave, coefficient in coefficients.items():
            waves[wave][string >> circuit.width] += coefficient
    mean = waves[_CONSTANT].pop(0, 0j).real
    spread = sum(hypot(*map(abs, amplitudes.values())) for amplitudes in waves.values())
    return Moments(mean, spread, operator.error + 2 * circuit.error * operator.norm)


class _Operator:
    """``terms[x << width | z]`` has the coefficient of X^x Z^z in each wave. There are ``count`` in all."""

    def __init__(self, width: int, terms: list[tuple[PauliString, float]], negligible: float):
        self._width, self.effort, self.error = width, 0.0, 0.0
        self.terms: dict[int, dict[Wave, complex]] = {}
        for string, size in terms:
            held = self.terms.setdefault(string.x << width | string.z, {_CONSTANT: 0j})
            held[_CONSTANT] += size * 1j**string.power
        self.count, self.norm = len(self.terms), sum(abs(size) for _, size in terms)
        largest = max((abs(size) for _, size in terms), default=0)
        self._negligible, self._rounding = negligible * largest, _ROUNDING * largest

    def _anticommuting(self, axis: PauliString) -> list[tuple[int, int, complex]]:
        """Each string S that anticommutes with the axis A, and the string and the phase of A S."""
        width, phase = self._width, 1j**axis.power
        dual, same, passed = axis.z << width | axis.x, axis.x << width | axis.z, axis.z << width
        found = [string for string in self.terms if (string & dual).bit_count() & 1]
        self.effort += _SCAN_EFFORT * len(self.terms)
        return [(s, s ^ same, -phase if (s & passed).bit_count() & 1 else phase) for s in found]

    def commutes_with(self, layer: Layer) -> bool:
        """Whether the layer's generator commutes with it. That spares the rotations one by one."""
        commutator: dict[tuple[int, Wave], complex] = defaultdict(complex)
        for axis, rate in zip(layer.strings, layer.rates, strict=True):
            rate = rate if layer.symbol is None else _rounded(rate)
            for string, product, phase in self._anticommuting(axis):
                for wave, coefficient in self.terms[string].items():
                    commutator[product, wave] += rate * phase * coefficient
        self.effort += len(commutator)
        size = sum(map(abs, commutator.values()))
        if layer.symbol is not None and size:
            # What is left grows with the symbol's value, so it must be no more than rounding.
            size /= max(map(abs, layer.rates))
        if size > (self._negligible if layer.symbol is None else self._rounding):
            return False
        self.error += size
        return True

    def rotate(self, axis: PauliString, rate: float, symbol: Symbol) -> None:
        """For the angle θ = rate · symbol, a string S that anticommutes becomes S cos θ + i A S sin θ."""
        changed: dict[int, dict[Wave, complex]] = defaultdict(lambda: defaultdict(complex))
        cosine, sine, frequency = cos(rate), 1j * sin(rate), _rounded(rate)
        for string, product, phase in self._anticommuting(axis):
            kept, turned, waves = changed[string], changed[product], self.terms.pop(string)
            self.count -= len(waves)
            for wave, coefficient in waves.items():
                if symbol is None:
                    kept[wave] += cosine * coefficient
                    turned[wave] += sine * phase * coefficient
                    continue
                for sign in (1, -1):
                    shifted = _shifted(wave, symbol, sign * frequency)
                    kept[shifted] += coefficient / 2
                    turned[shifted] += sign * phase * coefficient / 2
        for string, waves in changed.items():
            self.effort += len(waves)
            for wave in [wave for wave, coefficient in waves.items() if abs(coefficient) <= self._negligible]:
                self.error += abs(waves.pop(wave))
            if waves:
                self.terms[string] = waves
                self.count += len(waves)


def _rounded(rate: float) -> float:
    mantissa, exponent = frexp(rate)
    return ldexp(round(ldexp(mantissa, _RATE_BITS)), exponent - _RATE_BITS)


def _shifted(wave: Wave, symbol: Symbol, change: float) -> Wave:
    frequencies = dict(wave)
    if frequency := frequencies.pop(symbol, 0.0) + change:
        frequencies[symbol] = frequency
    return frozenset(frequencies.items())
