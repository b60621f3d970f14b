"""The spin and the spatial symmetry that PySCF asks of a state, as operators for a VQE."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.properties import AngularMomentum

from ..._base.arrays import Array
from .active_space import ActiveHamiltonian

# Integrals have a symmetry if those that it forbids are below this share of the largest. A wrong label leaves
# integrals of ordinary size; a solvent that answers noisy RDMs leaves about 1e-4.
_BROKEN = 1e-3
_LINEAR_GROUPS = ("Dooh", "Coov")


@dataclass(frozen=True)
class Sector:
    """One quantum number that the state must have.

    Attributes:
        name: The option that asks for it, as the user wrote it.
        stray: An operator that is 0 in the sector, and 1 in size in the nearest other one.
        penalty: An operator that is 0 in the sector, and lifts the energy of all others.
        is_usual: Whether a VQE is likely to end in the sector without the penalty, which costs it shots.
    """

    name: str
    stray: SparsePauliOp
    penalty: SparsePauliOp
    is_usual: bool


def spin_operator(norb: int) -> FermionicOp:
    """S², for alpha and beta orbitals that are the same."""
    [operator] = AngularMomentum(norb).second_q_ops().values()
    return operator


def allowed_spins(electrons: tuple[int, int], norb: int) -> Array:
    """The rising values of S(S + 1) that these alpha and beta electrons can have."""
    unpaired = min(sum(electrons), 2 * norb - sum(electrons))
    spins = np.arange(abs(electrons[0] - electrons[1]), unpaired + 1, 2) / 2
    return spins * (spins + 1)


def spin_sector(
    mapper: QubitMapper,
    hamiltonian: ActiveHamiltonian,
    electrons: tuple[int, int],
    ss: float | None,
    shift: float,
) -> Sector:
    """The sector of ``fix_spin_(shift, ss)``, with PySCF's own penalty."""
    name, norb = f"fix_spin_(shift={shift}, ss={ss})", hamiltonian.num_orbitals
    if not hamiltonian.is_restricted:
        raise ValueError(f"{name} needs restricted orbitals.")
    allowed = allowed_spins(electrons, norb)
    wanted = allowed[0] if ss is None else ss
    if not np.isclose(allowed, wanted, atol=0.1).any():
        raise ValueError(
            f"{name} asks for an S(S + 1) that {electrons} electrons in {norb} orbitals cannot have. They "
            f"can have {allowed.tolist()}."
        )
    excess = _less(_mapped(mapper, spin_operator(norb), name), wanted)
    penalty = excess if wanted < allowed[0] + 0.1 else (excess @ excess).simplify()
    return Sector(name, excess / 2, shift * penalty, is_usual=False)


def symmetry_sectors(
    mapper: QubitMapper,
    hamiltonian: ActiveHamiltonian,
    electrons: tuple[int, int],
    wfnsym: str | int | None,
    *,
    labels: Iterable[ArrayLike | None],
    group: str | None,
) -> list[Sector]:
    """The sectors that make up an irrep.

    Args:
        mapper: The ansatz's mapper.
        hamiltonian: The active space's integrals.
        electrons: The numbers of alpha and beta electrons.
        wfnsym: PySCF's name or number of the irrep. None is that of the lowest determinant, as in PySCF.
        labels: Candidates for ``orbsym``. The first that the integrals bear out is taken, since PySCF leaves
            the old one on a solver when the orbitals change.
        group: The name of the point group, if known.
    """
    name, norb = f"wfnsym={wfnsym!r}", hamiltonian.num_orbitals
    given = (label for label in labels if label is not None)
    fitting = next((label for label in given if _is_borne_out(np.asarray(label), hamiltonian)), None)
    if fitting is None:
        if wfnsym in (None, 0):
            return []
        raise ValueError(
            f"{name} needs orbitals with symmetry labels, but no orbsym fits these integrals. Build the "
            "molecule with symmetry=True, or set wfnsym=None."
        )
    orbsym, groups = np.asarray(fitting), [group] if group else _possible_groups(fitting)
    # PySCF numbers the irreps of D2h and its subgroups so that each bit is the sign under one operation.
    lowest = int(np.bitwise_xor.reduce(orbsym[min(electrons) : max(electrons)] % 10, initial=0))
    irrep = lowest if wfnsym is None else _irrep_number(wfnsym, groups)
    # More than the active space's excitation energies, so that the penalty outweighs them.
    lift = 4 * hamiltonian.size
    sectors = []
    for bit in (1, 2, 4):
        odd, sign = np.flatnonzero(np.tile(orbsym % 10 & bit, 2)), -1 if irrep % 10 & bit else 1
        if len(odd) in (0, 2 * norb):
            if sign != (-1) ** (sum(electrons) if len(odd) else 0):
                raise ValueError(f"No state of {electrons} electrons in the orbitals {orbsym} has {name}.")
            continue
        flips = (FermionicOp({"": 1, f"+_{p} -_{p}": -2}, num_spin_orbitals=2 * norb) for p in odd)
        parity = reduce(SparsePauliOp.dot, (_mapped(mapper, flip, name) for flip in flips))
        stray = _less(-sign * parity / 2, -0.5)
        sectors.append(Sector(name, stray, lift * stray, is_usual=irrep == lowest))
    if groups[0] in _LINEAR_GROUPS and wfnsym is not None:
        sectors += _axial_sector(mapper, hamiltonian, orbsym, irrep, name, lift)
    return sectors


def _axial_sector(
    mapper: QubitMapper, hamiltonian: ActiveHamiltonian, orbsym: Array, irrep: int, name: str, lift: float
) -> list[Sector]:
    """L_z² of a linear molecule, which tells Σ from Δ where the signs under reflections do not."""
    from pyscf.symm.basis import linearmole_irrep2momentum

    wanted, norb = abs(linearmole_irrep2momentum(irrep)), hamiltonian.num_orbitals
    turn = _turn_about_axis(hamiltonian, orbsym, np.array([linearmole_irrep2momentum(i) for i in orbsym]))
    if turn is None:
        if wanted < 2:
            return []
        raise ValueError(f"{name} needs degenerate orbitals in the active space, and both of each pair.")
    matrix = np.kron(np.eye(2), 1j * turn)
    terms = {f"+_{p} -_{q}": matrix[p, q] for p, q in zip(*np.nonzero(matrix), strict=True)}
    momentum = FermionicOp(terms, num_spin_orbitals=2 * norb)
    excess = _less(_mapped(mapper, momentum @ momentum, name), wanted**2) / 4
    penalty = excess if wanted < 2 else (excess @ excess).simplify()
    return [Sector(name, excess, lift * penalty, is_usual=wanted < 2)]


def _turn_about_axis(hamiltonian: ActiveHamiltonian, orbsym: Array, momenta: Array) -> Array | None:
    """The generator of rotations about the axis, or None unless the orbitals hold whole degenerate pairs."""
    by_energy, pairs = np.argsort(hamiltonian.one_body[0].diagonal().real), []
    for irrep in set(orbsym[momenta != 0]):
        # The numbers of an x and a y irrep differ in their last bit.
        orbitals, partners = (by_energy[orbsym[by_energy] == label] for label in (irrep, irrep ^ 1))
        if len(orbitals) != len(partners):
            return None
        pairs += [(x, y) for x, y in zip(orbitals, partners, strict=True) if momenta[x] > 0]
    if not pairs:
        return None
    x, y = np.transpose(pairs)

    def generator(signs: tuple[int, ...]) -> Array:
        turn = np.zeros((len(orbsym),) * 2)
        turn[x, y] = momenta[x] * signs
        return turn - turn.T

    def change(turn: Array) -> float:
        tensor = hamiltonian.two_body[0]
        return float(
            np.linalg.norm(sum(np.moveaxis(np.tensordot(turn, tensor, (1, k)), 0, k) for k in range(4)))
        )

    # An orbital's sign is arbitrary. With the right ones, the rotation leaves the integrals as they are.
    return min((generator((1, *signs)) for signs in product((1, -1), repeat=len(pairs) - 1)), key=change)


def _is_borne_out(orbsym: Array, hamiltonian: ActiveHamiltonian) -> bool:
    if orbsym.shape != (hamiltonian.num_orbitals,):
        return False
    if orbsym.dtype.kind not in "iu":
        raise ValueError(f"orbsym must hold PySCF's numbers of the irreps, not {orbsym}.")
    pairs = np.bitwise_xor.outer(orbsym % 10, orbsym % 10)
    forbidden = hamiltonian.one_body[:, pairs != 0], hamiltonian.two_body[:, np.not_equal.outer(pairs, pairs)]
    return all(abs(part).max(initial=0) <= _BROKEN * hamiltonian.size for part in forbidden)


def _possible_groups(orbsym: Any) -> list[str]:
    """The point groups that these labels may belong to. PySCF tags those of a linear molecule."""
    from pyscf.symm.param import IRREP_ID_TABLE

    if hasattr(orbsym, "degen_mapping") or max(orbsym) >= 10:
        return list(_LINEAR_GROUPS)
    return [group for group, irreps in IRREP_ID_TABLE.items() if set(orbsym) <= set(irreps.values())]


def _irrep_number(wfnsym: str | int, groups: Sequence[str]) -> int:
    if not isinstance(wfnsym, str):
        return int(wfnsym)
    from pyscf import symm

    numbers = set()
    for group in groups:
        with suppress(KeyError, RuntimeError, ValueError):
            numbers.add(int(symm.irrep_name2id(group, wfnsym)))
    if not numbers:
        raise ValueError(f"wfnsym={wfnsym!r} is not an irrep of the point group {' or '.join(groups)}.")
    if len(numbers) > 1:
        raise ValueError(
            f"wfnsym={wfnsym!r} has another meaning in each point group that these orbitals may have. Tell "
            "the solver the molecule with solver.attach(mc), or give the irrep's number."
        )
    return numbers.pop()


def _mapped(mapper: QubitMapper, operator: FermionicOp, name: str) -> SparsePauliOp:
    mapped = mapper.map(operator)
    if mapped is None:
        raise ValueError(f"{name} needs an operator that the mapper's tapering removes. Do not taper.")
    return mapped


def _less(operator: SparsePauliOp, number: float) -> SparsePauliOp:
    return (operator - SparsePauliOp("I" * operator.num_qubits, number)).simplify()
