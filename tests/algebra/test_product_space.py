"""Products and commutators as functionals of the RDMs, against dense matrices."""

import numpy as np
import pytest
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows._base.arrays import unpack
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.product_space import ProductSpace, determining_order, stacked
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import fermionic_terms
from tests.oracles import annihilators, majoranas, random_state

N = 6
LEFT = [{"+_0 +_4 -_5 -_1": 0.7j, "+_2 -_2": 1.0, "": 0.3}, {"+_1 +_3 -_3 -_0": 1.0, "+_4 -_5": -0.4}]
RIGHT = [{"+_1 +_5 -_3 -_2": 1.0, "": -2.0}, {"+_0 -_1": 1 + 1j}, {"+_5 +_2 -_2 -_5": 0.5}]


def dense(operator):
    total = np.zeros((2**N, 2**N), dtype=complex)
    for label, coefficient in operator.items():
        matrix = np.eye(2**N)
        for factor in label.split():
            lowering = annihilators(N)[int(factor[2:])]
            matrix = matrix @ (lowering.T if factor[0] == "+" else lowering)
        total += coefficient * matrix
    return total


def means_of(space, state):
    means = []
    for factors in unpack(space.products, 2 * N):
        image, degree = state, int(factors.sum())
        for index in np.flatnonzero(factors)[::-1]:
            image = majoranas(N)[index] @ image
        means.append(((-1j) ** (degree // 2) * np.vdot(state, image)).real)
    return np.array(means)


def pairs(space, state, commutator, **options):
    left, right = (stacked([fermionic_terms(FermionicOp(op, N), N) for op in ops]) for ops in (LEFT, RIGHT))
    found = space.rows_of_pairs(left, right, commutator=commutator, **options) @ means_of(space, state)
    matrices = [a @ b - commutator * b @ a for a in map(dense, LEFT) for b in map(dense, RIGHT)]
    return found, [np.vdot(state, matrix @ state) for matrix in matrices]


@pytest.mark.parametrize("commutator", [False, True])
@pytest.mark.parametrize(
    ("particles", "order"), [(None, 4), ((1, 1), 2), ((2, 1), 2), ((4,), 2), ((3, 1), 1)]
)
def test_products_of_any_order_follow_from_the_determining_one(particles, order, commutator):
    system = System(Encoding.jordan_wigner(N), particles)
    assert min(determining_order(system), 4) == order
    assert np.allclose(*pairs(ProductSpace(system, order), random_state(N, 1, particles), commutator))


def test_what_the_order_does_not_determine_is_refused_or_truncated_about_a_determinant():
    space, filled = ProductSpace(System(Encoding.jordan_wigner(N)), 2), np.array([1, 0, 1, 0, 0, 1], bool)
    state = np.eye(2**N)[0b100101] + 0.01 * random_state(N, 2, 3)
    with pytest.raises(ValueError, match="order 2 do not determine"):
        pairs(space, state, False)
    errors = [
        abs(np.subtract(*pairs(space, state / np.linalg.norm(state), False, filled=guess))).max()
        for guess in (filled, ~filled)
    ]
    assert errors[0] < 5e-3 < 0.1 < errors[1]
