"""Random settings of each Clifford kind."""

import numpy as np
from qiskit.quantum_info import random_clifford

from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.data.settings import Matchings, PauliBases, Stabilizers

KINDS = ["matchings", "nearly diagonal", "pauli bases", "swapped pauli bases", "stabilizers"]


def random_permutations(count, size, rng):
    return rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)


def random_settings(kind, count, encoding, rng):
    n = encoding.num_modes
    if kind == "matchings":
        return Matchings.from_permutations(random_permutations(count, 2 * n, rng))
    if kind == "nearly diagonal":
        orders = np.tile(np.arange(2 * n), (count, 1))
        for order in orders[1:]:
            exchanged = rng.choice(2 * n, 2, replace=False)
            order[exchanged] = order[exchanged[::-1]]
        return Matchings.from_permutations(orders)
    if kind == "stabilizers":
        cliffords = [random_clifford(n, rng) for _ in range(count)]
        plain = Encoding.jordan_wigner(n)
        return Stabilizers(np.array([plain.products_of(c.stab_x, c.stab_z) for c in cliffords]))
    sources = random_permutations(count, n, rng) if kind == "swapped pauli bases" else None
    return PauliBases.from_axes(rng.integers(1, 4, (count, encoding.num_qubits)), n, sources)
