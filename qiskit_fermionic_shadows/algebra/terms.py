"""Observables as sums of Majorana products."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import SparseObservable
from scipy.sparse import block_diag, csr_array

from .._base.arrays import Array, offsets_of, unique_rows
from .._base.limits import MAX_TERMS, MOST_NARROW, check_memory
from . import majorana
from .encoding import Encoding
from .libraries import read_fermionic
from .qubit_operators import check_coefficients

# Sums that cancel leave rounding errors of this size, relative to an observable's largest coefficient.
_ROUNDING = 1e-14
# Pauli strings become products in chunks of this many letters, as each takes dozens of bytes on the way.
_LETTERS = 2**20
# A lattice's observable has up to this many terms for each mode. A wide molecule's energy has more.
_SPARSE_TERMS = 40


@dataclass(frozen=True, eq=False)
class Terms:
    """Observable o is ``constants[o] + Σ_t coefficients[o, t] · Γ(products[t])``.

    The products are distinct, none is the identity, and each has a coefficient in some observable.
    """

    products: Array
    coefficients: csr_array
    constants: Array

    @classmethod
    def gather(cls, owners: Array, products: Array, values: Array, num_observables: int) -> Terms:
        """Add up a list of summands, each with the observable that owns it."""
        check_coefficients(values)
        identity = ~products.any(axis=1)
        constants = np.zeros(num_observables, dtype=values.dtype)
        np.add.at(constants, owners[identity], values[identity])
        owners, products, values = owners[~identity], products[~identity], values[~identity]
        first, inverse = unique_rows(products)
        coefficients = csr_array((values, (owners, inverse)), shape=(num_observables, len(first)))
        largest = np.zeros(num_observables)
        np.maximum.at(largest, owners, np.abs(values))
        rounding = _ROUNDING * np.repeat(largest, np.diff(coefficients.indptr))
        coefficients.data[np.abs(coefficients.data) <= rounding] = 0
        coefficients.eliminate_zeros()
        used = np.bincount(coefficients.indices, minlength=len(first)) > 0
        return cls(products[first][used], coefficients if used.all() else coefficients[:, used], constants)

    @classmethod
    def stacked(cls, parts: Sequence[Terms]) -> Terms:
        """The observables of all parts, one after the other."""
        products = np.concatenate([part.products for part in parts])
        first, inverse = unique_rows(products)
        wide = csr_array(block_diag([part.coefficients for part in parts]))
        coefficients = csr_array((wide.data, inverse[wide.indices], wide.indptr), (wide.shape[0], len(first)))
        return cls(products[first], coefficients, np.concatenate([part.constants for part in parts]))

    def __len__(self) -> int:
        return len(self.products)

    @cached_property
    def largest_square(self) -> float:
        """The largest sum of an observable's squared coefficients: its variance on a random state."""
        squares, starts = np.abs(self.coefficients.data) ** 2, np.unique(self.coefficients.indptr)[:-1]
        return float(np.add.reduceat(squares, starts).max(initial=0))

    @property
    def num_observables(self) -> int:
        return len(self.constants)

    @cached_property
    def key(self) -> bytes:
        """Equal for equal sums, whatever their constants."""
        parts = (self.products, self.coefficients.indptr, self.coefficients.indices, self.coefficients.data)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()

    @cached_property
    def weights(self) -> Array:
        """Each product's squared coefficients, summed over the observables."""
        squares = np.abs(self.coefficients.data) ** 2
        return np.bincount(self.coefficients.indices, weights=squares, minlength=len(self))

    def are_of_wide_lattice(self, num_modes: int) -> bool:
        """Whether there are many modes, and no observable has many terms for each."""
        most = np.diff(self.coefficients.indptr).max(initial=0)
        return num_modes > MOST_NARROW and bool(most <= _SPARSE_TERMS * num_modes)

    def select(self, keep: Array) -> Terms:
        """The same observables with only some of the products."""
        if keep.dtype == bool and keep.all():
            return self
        return Terms(self.products[keep], self.coefficients[:, keep], self.constants)

    def places_of(self, products: Array) -> Array:
        """Where some of the products stand."""
        first, inverse = unique_rows(np.concatenate([self.products, products]))
        return np.asarray(first[inverse[len(self) :]])

    def of_observables(self, rows: Array) -> Terms:
        """Only these observables."""
        coefficients = self.coefficients[rows]
        used = np.bincount(coefficients.indices, minlength=len(self)) > 0
        return Terms(self.products, coefficients, self.constants[rows]).select(used)


def support(observable: SparseObservable) -> Array:
    """The qubits on which an observable acts."""
    return np.unique(np.asarray(observable.indices))


def qubit_terms(observables: Sequence[SparseObservable], qubits: Sequence[int], encoding: Encoding) -> Terms:
    """The terms of qubit observables, whose qubit ``qubits[j]`` is the encoding's qubit j."""
    place = np.zeros(observables[0].num_qubits, dtype=np.int64)
    place[list(qubits)] = np.arange(len(qubits))
    labels, values = [], []
    for observable in observables:
        paulis = _without_projectors(observable)
        lengths: Array = np.diff(np.asarray(paulis.boundaries).astype(np.int64))
        rows = np.zeros((len(lengths), len(qubits)), dtype=np.uint8)
        rows[np.repeat(np.arange(len(lengths)), lengths), place[np.asarray(paulis.indices)]] = (
            paulis.bit_terms
        )
        labels.append(rows)
        values.append(np.asarray(paulis.coeffs))
    # A `BitTerm` holds the Z part of a Pauli in its lowest bit, and the X part in the next.
    stacked = np.concatenate(labels)
    chunks = np.array_split(stacked, 1 + stacked.size // _LETTERS)
    parts = [encoding.from_paulis(chunk >> 1, chunk & 1) for chunk in chunks]
    products, signs = (np.concatenate(column) for column in zip(*parts, strict=True))
    owners = np.repeat(np.arange(len(observables)), [len(rows) for rows in labels])
    summands = signs * np.concatenate(values)
    return Terms.gather(
        owners, products, summands if summands.imag.any() else summands.real, len(observables)
    )


def standard_form(terms: Terms, encoding: Encoding) -> Terms:
    """The terms as `qubit_terms` would give them. None may break a symmetry of the encoding.

    Where qubits were removed, several products act alike, and a fermionic operator may have any of them.
    """
    if not encoding.is_reduced or not len(terms):
        return terms
    x, z, signs = encoding.to_paulis(terms.products)
    products, own_signs = encoding.from_paulis(x[:, : encoding.num_qubits], z[:, : encoding.num_qubits])
    entries = terms.coefficients.tocoo()
    values = entries.data * (signs * own_signs)[entries.col]
    result = Terms.gather(entries.row, products[entries.col], values, terms.num_observables)
    return Terms(result.products, result.coefficients, result.constants + terms.constants)


def _without_projectors(observable: SparseObservable) -> SparseObservable:
    projectors = np.asarray(observable.bit_terms) > 3
    if not projectors.any():
        return observable
    per_term = np.diff(offsets_of(projectors)[np.asarray(observable.boundaries).astype(np.int64)])
    if (count := float(np.sum(2.0**per_term))) > MAX_TERMS:
        raise ValueError(
            f"An observable's projectors expand to {count:.3g} Pauli strings, above the limit of "
            f"{MAX_TERMS:,}. Estimate the probability of a long bit string with a sampler."
        )
    return observable.as_paulis()


def fermionic_terms(operator: Any, num_modes: int) -> Terms:
    """The terms of any library's fermionic operator, which need not be Hermitian."""
    polynomial = read_fermionic(operator, num_modes)
    if polynomial.num_modes > num_modes:
        raise ValueError(
            f"The operator acts on {polynomial.num_modes} modes, but the state has {num_modes}. Build it for "
            "the same problem as the circuit, and pass the mapper that the circuit was built with."
        )
    by_length = defaultdict(list)
    for summand in polynomial.summands:
        by_length[len(summand[0])].append(summand)
    branches = 1 if polynomial.is_majorana else 2
    if branches ** (longest := max(by_length, default=0)) > MAX_TERMS:
        raise ValueError(
            f"A term of {longest} ladder operators expands to 2^{longest} Majorana products, above the "
            f"limit of {MAX_TERMS:,}. Shorten it with simplify(), or estimate a long string of occupations "
            "with a sampler."
        )
    count = sum(len(group) * branches**length for length, group in by_length.items())
    check_memory(
        count * (100 + 40 * majorana.num_words(num_modes)),
        f"Expanding the operator into {count:,} Majorana products",
        "Estimate it in parts, or contract its coefficients with the RDMs.",
    )
    singles = majorana.from_indices(np.arange(2 * num_modes)[:, None], num_modes)
    products, values = [singles[:0]], [np.zeros(0, dtype=complex)]
    for group in by_length.values():
        indices, factors = (np.array(column) for column in zip(*group, strict=True))
        check_coefficients(factors)
        if not polynomial.is_majorana:
            indices, factors = _as_majoranas(indices.astype(np.int64), factors)
        partial = np.zeros((len(indices), singles.shape[1]), dtype=np.int64)
        for column in indices.T:
            partial, exponents = majorana.multiply(partial, singles[column])
            factors = factors * np.array([1, 1j, -1, -1j])[exponents]
        products.append(partial)
        values.append(factors)
    summands = np.concatenate(values)
    return Terms.gather(np.zeros(len(summands), dtype=np.int64), np.concatenate(products), summands, 1)


def _as_majoranas(ladders: Array, coefficients: Array) -> tuple[Array, Array]:
    """A sum of equally long products of ladder operators, as the factors and coefficients of Majoranas.

    Summands on the same modes are expanded together, which saves a molecule nine tenths of the work.
    """
    if not (length := ladders.shape[1]):
        return ladders, coefficients
    modes = ladders >> 1
    # Operators of different modes anticommute, and those of one mode keep their order.
    exchanges = sum((modes[:, :j] > modes[:, j, None]).sum(axis=1) for j in range(length))
    ladders = np.take_along_axis(ladders, np.argsort(modes, axis=1, kind="stable"), axis=1)
    first, inverse = unique_rows((ladders >> 1).astype(np.min_scalar_type(modes.max())))
    table = np.zeros((len(first), *[2] * length), dtype=complex)
    np.add.at(table, (inverse, *(ladders & 1).T), np.where(exchanges % 2, -coefficients, coefficients))
    for _ in range(length):
        # a = (γ[2p] + i γ[2p+1]) / 2, and a† has −i.
        table = np.stack([table[:, 0] + table[:, 1], 1j * (table[:, 0] - table[:, 1])], axis=-1) / 2
    rows, *odd = np.nonzero(table)
    return ladders[first[rows]] & ~1 | np.column_stack(odd), table[table != 0]
