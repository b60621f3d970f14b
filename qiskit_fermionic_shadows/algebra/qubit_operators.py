"""Qubit observables in the forms that Qiskit's estimators take, checked and brought to one form.

Qiskit's own coercion drops every coefficient below 1e-8 and refuses what is left if that is nothing. Here the
unit of an observable is the user's choice, and the zero operator has the value 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from .._base.arrays import Array
from .._base.limits import MAX_MAGNITUDE
from .libraries import is_foreign

# An imaginary part this small beside the largest coefficient is rounding: mappers drop terms of that size.
_ROUNDING_OF_LARGEST = 1e-8
# One this small beside the precision cannot matter, even in thousands of terms.
_ROUNDING_OF_PRECISION = 1e-5


def check_coefficients(coefficients: Array) -> None:
    """Refuse NaN, infinity, and what is too large to square."""
    if not np.all(np.isfinite(coefficients)):
        raise ValueError("An observable has a coefficient that is NaN or infinite. Check how it was built.")
    if (largest := np.abs(coefficients).max(initial=0)) > MAX_MAGNITUDE:
        raise ValueError(
            f"An observable has a coefficient of size {largest:.1e}, above the limit of {MAX_MAGNITUDE:.0e}. "
            "Give it in a larger unit."
        )


def is_rounding(imaginary: float, largest: float, precision: float) -> bool:
    """Whether an imaginary part of this size may be dropped from an observable."""
    return bool(imaginary <= max(_ROUNDING_OF_LARGEST * largest, _ROUNDING_OF_PRECISION * precision))


def hermitian_observable(observable: Any, precision: float) -> SparseObservable:
    """A simplified copy with real coefficients."""
    raw = sparse_observable(observable)
    sizes = np.abs(np.asarray(raw.coeffs))
    check_coefficients(sizes)
    # `simplify` compares squares, so a power of two first brings the coefficients near 1.
    scale = np.ldexp(1.0, int(np.clip(np.frexp(sizes.max(initial=0))[1], -1000, 1000)))
    simple = (raw * (1 / scale)).simplify(0.0)
    coefficients = np.asarray(simple.coeffs) * scale
    if not is_rounding(
        imaginary := np.abs(coefficients.imag).max(initial=0), sizes.max(initial=0), precision
    ):
        raise ValueError(
            f"Non-Hermitian observable: a coefficient has an imaginary part of size {imaginary:.3g}. Pass "
            "(A + A†)/2 and (A − A†)/2i as two observables, or use collect() and expectation(A)."
        )
    simple.coeffs[:] = coefficients.real.astype(complex)
    return simple


def sparse_observable(observable: Any) -> SparseObservable:
    """One of Qiskit's forms of a qubit operator, as it stands."""
    if isinstance(observable, SparsePauliOp) and observable.coeffs.dtype == object:
        if observable.parameters:
            raise ValueError(
                "An observable has unbound parameters. Bind them with assign_parameters() first."
            )
        observable = SparsePauliOp(observable.paulis, observable.coeffs.astype(complex))
    if isinstance(observable, str | Pauli | SparsePauliOp | SparseObservable):
        return SparseObservable(observable)
    if isinstance(observable, Mapping):
        if not observable:
            raise ValueError("An observable is an empty mapping. Give it a label, such as {'II': 0}.")
        return SparseObservable.from_list([_term(basis, value) for basis, value in observable.items()])
    hint = " A TaperedQubitMapper gives None for an operator that breaks a symmetry." * (observable is None)
    raise TypeError(
        "An observable must be a SparsePauliOp, SparseObservable, Pauli, label, or mapping from labels to "
        "coefficients, or a fermionic operator such as a FermionicOp, "
        f"not {type(observable).__name__}.{hint}"
    )


def _term(basis: Any, value: Any) -> tuple[str, complex]:
    if isinstance(basis, Pauli):
        return Pauli((basis.z, basis.x)).to_label(), complex(value) * (1, -1j, -1, 1j)[basis.phase]
    if not isinstance(basis, str):
        raise TypeError(f"An observable's keys must be labels or Paulis, not {type(basis).__name__}.")
    if not isinstance(value, Number) and is_foreign(value):
        raise TypeError("The observables are a dict of operators. Pass list(operators.values()).")
    return basis, complex(value)
