"""Reading an `Encoding` from a qiskit-nature mapper."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from .._base.limits import check_modes
from .encoding import Encoding
from .majorana import from_indices
from .terms import fermionic_terms

_WORKING = (
    "JordanWignerMapper, BravyiKitaevMapper, ParityMapper, or an InterleavedQubitMapper or "
    "TaperedQubitMapper around one of them, or a FermionicMapper of your own that keeps a qubit for each mode"
)


def check_mapper(mapper: Any) -> None:
    """Refuse, by name, a mapper under which a Majorana is no Pauli string."""
    if mapper is None:
        return
    from qiskit_nature.second_q import mappers
    from qiskit_nature.second_q.mappers.fermionic_mapper import FermionicMapper

    if isinstance(mapper, type):
        raise TypeError(f"mapper is the class {mapper.__name__}. Pass an instance: {mapper.__name__}().")
    if isinstance(mapper, mappers.InterleavedQubitMapper | mappers.TaperedQubitMapper):
        check_mapper(mapper.mapper)
        if isinstance(mapper, mappers.InterleavedQubitMapper) and _num_removed(mapper.mapper):
            raise ValueError(
                "InterleavedQubitMapper cannot go around a mapper that removes qubits: the removed qubits "
                "then hold no symmetry. Put it around ParityMapper() without num_particles."
            )
    elif not isinstance(mapper, FermionicMapper) or isinstance(mapper, mappers.BravyiKitaevSuperFastMapper):
        raise ValueError(
            f"{type(mapper).__name__} does not map each ladder operator of a FermionicOp to qubits, so it "
            f"cannot serve as mapper. Use {_WORKING}. Qubit operators need no mapper: leave it out."
        )


def has_qubit_for_each_occupation(mapper: Any) -> bool:
    """Whether each qubit is the occupation of one mode, as under Jordan-Wigner in any order."""
    if mapper is None:
        return True
    from qiskit_nature.second_q.mappers import InterleavedQubitMapper, JordanWignerMapper

    return isinstance(
        mapper.mapper if isinstance(mapper, InterleavedQubitMapper) else mapper, JordanWignerMapper
    )


def encoding_of(mapper: Any, num_qubits: int, num_modes: int | None = None) -> Encoding:
    """The encoding of the modes that ``mapper`` puts on a circuit of ``num_qubits``."""
    check_mapper(mapper)
    check_modes(num_qubits)
    if num_modes is None:
        num_modes = num_qubits + (0 if mapper is None else _num_removed(mapper))
    check_modes(num_modes)
    if mapper is None:
        encoding = Encoding.jordan_wigner(num_modes)
    else:
        strings, kept = _majorana_strings(mapper, num_modes, num_qubits)
        encoding = Encoding(strings.x, strings.z, (1 - strings.phase).astype(np.int8), kept)
        if strings.num_qubits != num_modes or np.any(strings.phase % 2) or not encoding.is_fermionic():
            raise ValueError(
                f"{type(mapper).__name__} does not map the Majoranas of {num_modes} modes to anticommuting "
                f"Pauli strings on {num_modes} qubits. Use {_WORKING}."
            )
        if encoding.is_reduced and _is_custom(mapper):
            _check_reduction(mapper, encoding)
    if encoding.num_qubits != num_qubits:
        raise ValueError(
            f"The circuit has {num_qubits} qubits, but this mapper puts {num_modes} modes on "
            f"{encoding.num_qubits}. Pass the same mapper that the circuit was built with."
        )
    return encoding


def _is_custom(mapper: Any) -> bool:
    from qiskit_nature.second_q import mappers

    if type(mapper) in (mappers.InterleavedQubitMapper, mappers.TaperedQubitMapper):
        return _is_custom(mapper.mapper)
    return type(mapper) not in (mappers.JordanWignerMapper, mappers.BravyiKitaevMapper, mappers.ParityMapper)


def _check_reduction(mapper: Any, encoding: Encoding) -> None:
    """A mapper that removes qubits cannot be asked for single Majoranas, so its encoding is inferred from its
    base class. Refuse a subclass that maps occupations and hoppings otherwise."""
    from qiskit_nature.second_q.operators import FermionicOp

    n = encoding.num_modes
    candidates = [(p, q) for p in range(n) for q in range(p, n)]
    broken = encoding.breaks_symmetry(from_indices(2 * np.array(candidates) + [0, 1], n))
    pairs = [pair for pair, breaks in zip(candidates, broken, strict=True) if not breaks]
    probe = FermionicOp(
        {f"+_{p} -_{q}": np.sqrt(2 + i) for i, (p, q) in enumerate(pairs)}, num_spin_orbitals=n
    )
    terms = fermionic_terms(probe, n)
    x, z, signs = encoding.to_paulis(terms.products)
    strings = PauliList.from_symplectic(z[:, : encoding.num_qubits], x[:, : encoding.num_qubits])
    expected = SparsePauliOp(strings, signs * terms.coefficients.toarray()[0])
    expected += SparsePauliOp("I" * encoding.num_qubits, terms.constants)
    mapped = mapper.map(probe)
    if mapped is None or mapped.num_qubits != encoding.num_qubits or not mapped.equiv(expected):
        raise ValueError(
            f"{type(mapper).__name__} removes qubits, but not in the way of qiskit-nature's own mappers. "
            f"Use {_WORKING}."
        )


def _num_removed(mapper: Any) -> int:
    from qiskit_nature.second_q import mappers

    if isinstance(mapper, mappers.TaperedQubitMapper):
        symmetries = mapper.z2symmetries
        tapered = 0 if symmetries.tapering_values is None else len(symmetries.sq_list)
        return tapered + _num_removed(mapper.mapper)
    return 2 if isinstance(mapper, mappers.ParityMapper) and mapper.num_particles is not None else 0


def _majorana_strings(mapper: Any, num_modes: int, num_qubits: int) -> tuple[PauliList, int]:
    """Each Majorana's string, with the removed qubits last, and the number of qubits that stay."""
    from qiskit_nature.second_q import mappers
    from qiskit_nature.second_q.operators import FermionicOp

    if isinstance(mapper, mappers.TaperedQubitMapper):
        return _taper(
            *_majorana_strings(mapper.mapper, num_modes, num_qubits), mapper.z2symmetries, num_qubits
        )
    interleaved = isinstance(mapper, mappers.InterleavedQubitMapper)
    if num_modes % 2 and (interleaved or _num_removed(mapper)):
        raise ValueError(
            f"This {type(mapper).__name__} needs as many alpha as beta orbitals, but a circuit of "
            f"{num_qubits} qubits would hold {num_modes} modes. Pass the mapper that it was built with."
        )
    if interleaved and not _is_custom(mapper):
        strings, kept = _majorana_strings(mapper.mapper, num_modes, num_qubits)
        places = np.r_[0:num_modes:2, 1:num_modes:2]
        return strings[np.column_stack([2 * places, 2 * places + 1]).ravel()], kept
    tabled = (mappers.JordanWignerMapper, mappers.BravyiKitaevMapper, mappers.ParityMapper)
    if type(mapper) in tabled or _num_removed(mapper):
        strings = PauliList([string for pair in mapper.pauli_table(num_modes) for string in pair])
        if not _num_removed(mapper) or num_modes <= 2:
            return strings, num_modes
        alpha, beta = mapper.num_particles
        fixed = {num_modes // 2 - 1: ("Z", (-1) ** alpha), num_modes - 1: ("Z", (-1) ** (alpha + beta))}
        return _remove(strings, num_modes, fixed)
    images = mapper.map(
        [
            FermionicOp({f"+_{mode}": phase, f"-_{mode}": np.conj(phase)}, num_spin_orbitals=num_modes)
            for mode in range(num_modes)
            for phase in (1, 1j)
        ]
    )
    return PauliList([_single_string(image, mapper) for image in images]), num_modes


def _single_string(operator: SparsePauliOp, origin: object) -> Pauli:
    operator = operator.simplify()
    if len(operator) != 1 or not np.isclose(operator.coeffs[0] ** 2, 1):
        raise ValueError(
            f"{type(origin).__name__} does not map a Majorana to one Pauli string. Use {_WORKING}."
        )
    return operator.paulis[0] * round(operator.coeffs[0].real)


def _taper(strings: PauliList, kept: int, symmetries: Any, num_qubits: int) -> tuple[PauliList, int]:
    if symmetries.is_empty():
        return strings, kept
    if (width := symmetries.symmetries[0].num_qubits) != kept:
        removed = 0 if symmetries.tapering_values is None else len(symmetries.sq_list)
        raise ValueError(
            f"The circuit has {num_qubits} qubits, but this TaperedQubitMapper gives operators on "
            f"{width - removed}. Pass the mapper that the circuit was built with."
        )
    for clifford in symmetries.cliffords:
        wide = clifford.apply_layout(None, strings.num_qubits)
        strings = PauliList([_single_string(wide @ SparsePauliOp(p) @ wide, symmetries) for p in strings])
    if symmetries.tapering_values is None:
        return strings, kept
    fixed = {
        int(qubit): (pauli[int(qubit)].to_label(), value)
        for qubit, pauli, value in zip(
            symmetries.sq_list, symmetries.sq_paulis, symmetries.tapering_values, strict=True
        )
    }
    return _remove(strings, kept, fixed)


def _remove(strings: PauliList, kept: int, fixed: dict[int, tuple[str, int]]) -> tuple[PauliList, int]:
    """Turn each qubit with a fixed ``(axis, eigenvalue)`` to the state 0, and move it to the end."""
    turn = QuantumCircuit(strings.num_qubits)
    for qubit, (axis, value) in fixed.items():
        if axis == "Y":
            turn.sdg(qubit)
        if axis != "Z":
            turn.h(qubit)
        if value < 0:
            turn.x(qubit)
    turned = strings.evolve(turn, frame="s")
    order = sorted(range(strings.num_qubits), key=lambda qubit: qubit in fixed)
    return PauliList.from_symplectic(turned.z[:, order], turned.x[:, order], turned.phase), kept - len(fixed)
