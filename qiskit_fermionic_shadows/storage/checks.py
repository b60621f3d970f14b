"""What a file's arrays must satisfy. The kernels check no index, so nothing reaches them unchecked."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from .._base.arrays import Array, pack
from .._base.compiled import deferred, lowest_bit, popcount
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..data.plan import Plan, Samples
from ..data.settings import Matchings, OrbitalRotations, PauliBases, Settings, Stabilizers, X, Y, Z
from ..mitigation.pipeline import restored
from .archive import Archive, FileError
from .header import newer

#: The type in which each kind of settings is stored.
SETTING_TYPES: dict[str, type] = {
    Matchings.kind: np.int16,
    PauliBases.kind: np.int16,
    Stabilizers.kind: np.int64,
    OrbitalRotations.kind: np.complex128,
}
#: A stored rotation is unitary to within this rounding error.
UNITARY_TOLERANCE = 1e-8


def read_array(archive: Archive, name: str, dtype: type, shape: tuple[int | None, ...]) -> Array:
    """An array of just this type and shape, where None stands for any positive length."""
    array = archive.read(name)
    fits = array.ndim == len(shape) and all(
        length > 0 and wanted in (None, length) for length, wanted in zip(array.shape, shape, strict=True)
    )
    if array.dtype != dtype or not fits:
        raise FileError(
            f"is damaged: the array {name!r} is {array.dtype.name} of shape {array.shape}, where "
            f"{np.dtype(dtype).name} of shape {str(shape).replace('None', 'any')} belongs."
        )
    return array


def require(holds: Array, name: str, what: str) -> None:
    """Name the first row of an array in which something does not hold."""
    if not holds.all():
        row = int(np.argmin(holds.reshape(len(holds), -1).all(axis=1)))
        raise FileError(f"is damaged: row {row} of {name!r} is not {what}.")


def read_settings(archive: Archive, name: str, kind: str, num_modes: int) -> Settings:
    """A table of settings of this kind."""
    if kind not in _READERS:
        raise newer(f"holds settings of the unknown kind {kind!r:.80}")
    return _READERS[kind](archive, name, num_modes)


def read_samples(
    archive: Archive, name: str, plan: Plan, calibration: Mapping[str, Array], encoding: Encoding
) -> Samples:
    """The samples of a plan, whose bits are the array of this name."""
    n = encoding.num_modes
    bits = read_array(archive, name, np.uint8, (None, (n + 7) // 8))
    # A sum of integers could wrap round to the right number.
    if (total := plan.shots.sum(dtype=float)) != len(bits):
        raise FileError(
            f"is damaged: block {name.rpartition('_')[2]} claims {total:,.0f} shots, and holds {len(bits):,}."
        )
    require(bits[:, -1] <= 255 >> (-n % 8), name, f"made of {n} bits")
    samples = Samples(plan.settings, plan.shots, bits, calibration)
    try:
        restored(samples, encoding.num_qubits)
    except ValueError as error:
        raise FileError(f"is damaged in block {name.rpartition('_')[2]}. {error}") from None
    return samples


def _read_matchings(archive: Archive, name: str, n: int) -> Settings:
    table = read_array(archive, name, np.int16, (None, 2 * n))
    require(np.sort(table, axis=1) == np.arange(2 * n, dtype=np.int16), name, "a matching of the Majoranas")
    require(table[:, ::2] < table[:, 1::2], name, "made of increasing pairs")
    require(table[:, :-2:2] < table[:, 2::2], name, "sorted by the first Majorana of each pair")
    return Matchings(table)


def _read_pauli_bases(archive: Archive, name: str, n: int) -> Settings:
    table = read_array(archive, name, np.int16, (None, 2, n))
    require(np.sort(table[:, 0], axis=1) == np.arange(n, dtype=np.int16), name, "a permutation of the modes")
    require(np.isin(table[:, 1], (Z, X, Y)), name, "made of the axes 1, 2 and 3")
    return PauliBases(table)


def _read_stabilizers(archive: Archive, name: str, n: int) -> Settings:
    table = read_array(archive, name, np.int64, (None, n, majorana.num_words(n)))
    require(table & ~pack(np.ones(2 * n, dtype=bool)) == 0, name, f"made of {2 * n} Majoranas")
    require(_are_stabilizers(table), name, "a set of commuting, independent products")
    return Stabilizers(table)


def _read_rotations(archive: Archive, name: str, n: int) -> Settings:
    table = read_array(archive, name, np.complex128, (None, n, n))
    require(abs(table) <= 1 + UNITARY_TOLERANCE, name, "a unitary matrix")
    require(
        abs(table @ table.conj().transpose(0, 2, 1) - np.eye(n)) < UNITARY_TOLERANCE, name, "a unitary matrix"
    )
    return OrbitalRotations(table)


_READERS: dict[str, Callable[[Archive, str, int], Settings]] = {
    Matchings.kind: _read_matchings,
    PauliBases.kind: _read_pauli_bases,
    Stabilizers.kind: _read_stabilizers,
    OrbitalRotations.kind: _read_rotations,
}


@deferred(lambda table: 1.5e-6 * table.size * table.shape[1])
def _are_stabilizers(table: Array) -> Array:
    """Gaussian elimination over GF(2). Its row operations change neither the rank nor whether all commute."""
    count, n, words = table.shape
    valid = np.ones(count, dtype=np.bool_)
    for m in range(count):
        rows = table[m].copy()
        for j in range(n):
            first = 0
            while first < words and rows[j, first] == 0:
                first += 1
            if first == words:
                valid[m] = False
                break
            pivot = lowest_bit(rows[j, first])
            for i in range(j + 1, n):
                ours = theirs = shared = 0
                for w in range(words):
                    ours += popcount(rows[j, w])
                    theirs += popcount(rows[i, w])
                    shared += popcount(rows[j, w] & rows[i, w])
                # Γ_μ Γ_ν = (−1)^(|μ||ν| + |μ ∩ ν|) Γ_ν Γ_μ.
                if (ours * theirs + shared) & 1:
                    valid[m] = False
                if (rows[i, first] >> pivot) & 1:
                    for w in range(words):
                        rows[i, w] ^= rows[j, w]
    return valid
