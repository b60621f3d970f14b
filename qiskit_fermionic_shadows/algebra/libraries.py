"""Reading the operators of qiskit-nature, ffsim, OpenFermion and qiskit-fermions, without importing them.

All four define γ[2p] = a_p + a†_p and γ[2p+1] = −i (a_p − a†_p), as this package does, and write a product's
factors from left to right. They differ in how they number the modes of the two spins.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.quantum_info import SparseObservable

from .._base.warning_kinds import InputWarning

_LIBRARIES = ("qiskit_nature", "ffsim", "openfermion", "qiskit_fermions")


@dataclass(frozen=True)
class Polynomial:
    """A sum of ``(factors, coefficient)``. A factor is the index of a Majorana if ``is_majorana``, and
    otherwise 2p for a_p and 2p + 1 for a†_p. The operator claims to act on ``num_modes``, or on fewer."""

    summands: list[tuple[list[int], complex]]
    num_modes: int
    is_majorana: bool = False


def is_foreign(operator: object) -> bool:
    """Whether the object comes from one of the four libraries, or follows ffsim's protocol."""
    return bool(_kinds(operator)) or hasattr(operator, "_fermion_operator_")


def _kinds(operator: object) -> set[str]:
    """The object's class and its bases, each as ``library.Class``."""
    homes = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(operator).__mro__)
    return {f"{library}.{name}" for library, name in homes if library in _LIBRARIES}


def is_on_qubits(operator: object) -> bool:
    """Whether it is one of OpenFermion's qubit operators."""
    names = ("QubitOperator", "IsingOperator", "DOCIHamiltonian")
    return not _kinds(operator).isdisjoint(f"openfermion.{name}" for name in names)


def read_qubit_operator(operator: Any, num_qubits: int | None) -> SparseObservable:
    """OpenFermion's qubit q is the logical qubit q, of ``num_qubits`` or else of as many as it needs."""
    terms = getattr(operator, "qubit_operator", operator).terms
    width = _width(qubit for term in terms for qubit, _ in term)
    if num_qubits is not None and width > num_qubits:
        raise ValueError(
            f"The {type(operator).__name__} acts on {width} qubits, but the state has {num_qubits} logical "
            "qubits. Number them as in the circuit before it was transpiled."
        )
    return SparseObservable.from_sparse_list(
        [
            ("".join(letter for _, letter in term), [qubit for qubit, _ in term], _coefficient(value))
            for term, value in terms.items()
        ],
        num_qubits or width,
    )


def read_fermionic(operator: Any, num_modes: int | None) -> Polynomial:
    """A fermionic operator on a state of ``num_modes``, or else on as many as it needs."""
    kinds = _kinds(operator)
    if "qiskit_nature.Hamiltonian" in kinds:
        whole = read_fermionic(operator.second_q_op(), num_modes)
        _check_same_size(operator, whole.num_modes, num_modes)
        return whole
    if "qiskit_nature.FermionicOp" in kinds:
        terms = [([2 * p + (sign == "+") for sign, p in term], value) for term, value in operator.terms()]
        # An operator with no ladder operator at all, such as FermionicOp.one(), may have no length.
        return _polynomial(terms, operator.register_length if any(operator) else 0)
    if "qiskit_nature.MajoranaOp" in kinds:
        terms = [([index for _, index in term], value) for term, value in operator.terms()]
        return _polynomial(terms, (operator.register_length + 1) // 2 if any(operator) else 0, True)
    if "ffsim.FermionOperator" in kinds:
        return _from_ffsim(operator, num_modes)
    if "qiskit_fermions.FermionOperator" in kinds:
        return _polynomial(([2 * p + creates for creates, p in term], c) for term, c in operator.iter_terms())
    if "qiskit_fermions.MajoranaOperator" in kinds:
        return _polynomial(operator.iter_terms(), is_majorana=True)
    if "openfermion.MajoranaOperator" in kinds:
        return _polynomial(operator.terms.items(), is_majorana=True)
    if (polynomial := _from_openfermion(operator, kinds)) is not None:
        _warn_if_spins_alternate(polynomial, num_modes or polynomial.num_modes)
        return polynomial
    if hasattr(operator, "_fermion_operator_"):
        if (orbitals := getattr(operator, "norb", None)) is not None:
            size = orbitals if "ffsim.MolecularHamiltonianSpinless" in kinds else 2 * orbitals
            _check_same_size(operator, size, num_modes)
            num_modes = size
        return read_fermionic(operator._fermion_operator_(), num_modes)
    raise TypeError(f"{type(operator).__name__} is no fermionic operator. {_way_out(operator, kinds)}")


def _way_out(operator: object, kinds: set[str]) -> str:
    if hasattr(operator, "second_q_ops"):
        return "Pass the operators that its second_q_ops() gives."
    if "qiskit_nature.SparseLabelOp" in kinds:
        return "Map it to qubits with mapper.map(operator), and give the estimator no mapper."
    if not kinds.isdisjoint(("qiskit_nature.PolynomialTensor", "qiskit_nature.ElectronicIntegrals")):
        return "Pass FermionicOp.from_polynomial_tensor(tensor), or ElectronicEnergy(integrals)."
    return "Pass a FermionicOp, a library's FermionOperator, or a qubit operator."


def _polynomial(
    terms: Iterable[tuple[Iterable[int], Any]], num_modes: int = 0, is_majorana: bool = False
) -> Polynomial:
    summands = [(list(factors), _coefficient(value)) for factors, value in terms]
    reach = _width(factor // 2 for factors, _ in summands for factor in factors)
    return Polynomial(summands, max(num_modes, reach), is_majorana)


def _width(indices: Iterable[int]) -> int:
    distinct = set(indices)
    if min(distinct, default=0) < 0:
        raise ValueError("The operator has a negative index. Number modes and qubits from 0.")
    return int(max(distinct, default=-1)) + 1


def _coefficient(value: Any) -> complex:
    try:
        return complex(value)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"The operator has unbound parameters, in the coefficient {value}. Bind them first, as with "
            "assign_parameters()."
        ) from error


def _check_same_size(operator: object, size: int, num_modes: int | None) -> None:
    """A Hamiltonian's beta modes start at half of its own size, so it fits no larger state."""
    if num_modes not in (None, size):
        raise ValueError(
            f"The {type(operator).__name__} acts on {size} modes, but the state has {num_modes}. Build it "
            "for the same problem as the circuit, and pass the mapper that the circuit was built with."
        )


def _from_ffsim(operator: Any, num_modes: int | None) -> Polynomial:
    """ffsim names an orbital and a spin. Alpha comes first, and its spinless operators have only alpha."""
    terms = list(operator.items())
    orbitals = _width(orbital for term, _ in terms for _, _, orbital in term)
    half = orbitals if num_modes is None else num_modes // 2
    has_beta = any(is_beta for term, _ in terms for _, is_beta, _ in term)
    if has_beta and num_modes is not None and (num_modes % 2 or orbitals > half):
        raise ValueError(
            f"ffsim's operator acts on {orbitals} orbitals with two spins, which do not fit the state's "
            f"{num_modes} modes: the first half is alpha, and the second beta. Build it for the same problem "
            "as the circuit, and pass the mapper that the circuit was built with."
        )
    return _polynomial(
        (([2 * (p + half * is_beta) + creates for creates, is_beta, p in term], c) for term, c in terms),
        num_modes or 2 * half,
    )


def _from_openfermion(operator: Any, kinds: set[str]) -> Polynomial | None:
    if "openfermion.FermionOperator" in kinds:
        return _polynomial(
            ([2 * p + creates for p, creates in term], c) for term, c in operator.terms.items()
        )
    if "openfermion.DiagonalCoulombHamiltonian" in kinds:
        terms = [([], operator.constant), *_entries(operator.one_body, (1, 0))]
        terms += [([p + 1, p, q + 1, q], value) for (p, q), value in _entries(operator.two_body, (0, 0))]
        return _polynomial(terms, len(operator.one_body))
    if "openfermion.PolynomialTensor" in kinds and "openfermion.InteractionRDM" not in kinds:
        tensors = operator.n_body_tensors.items()
        return _polynomial((term for key, part in tensors for term in _entries(part, key)), operator.n_qubits)
    return None


def _entries(tensor: Any, creates: tuple[int, ...]) -> list[tuple[list[int], Any]]:
    """The summands of a tensor whose axes stand for creators (1) and annihilators (0)."""
    if not creates:
        return [([], tensor)]
    modes = np.argwhere(tensor)
    return list(zip((2 * modes + creates).tolist(), np.asarray(tensor)[tuple(modes.T)], strict=True))


def _warn_if_spins_alternate(polynomial: Polynomial, num_modes: int) -> None:
    """OpenFermion's molecules and lattices have alpha on the even modes, and Qiskit's circuits rarely do.

    Such an operator keeps the number of particles on the even modes, but not that in the first half.
    """

    def keeps_number(members: range) -> bool:
        return not any(
            value and sum(2 * (factor % 2) - 1 for factor in factors if factor // 2 in members)
            for factors, value in polynomial.summands
        )

    fits = num_modes % 2 == 0 and polynomial.num_modes <= num_modes
    if fits and keeps_number(range(0, num_modes, 2)) and not keeps_number(range(num_modes // 2)):
        warnings.warn(
            "This OpenFermion operator seems to have interleaved spins, with alpha on the even modes. Its "
            "mode p is read as the state's mode p, which is right if the circuit has that order too. "
            "qiskit-nature's molecules and ffsim put all alpha first: for those, pass "
            "openfermion.reorder(operator, openfermion.up_then_down), with a FermionOperator.",
            InputWarning,
            stacklevel=2,
        )
