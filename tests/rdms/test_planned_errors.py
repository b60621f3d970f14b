"""What is computed from an RDM has that RDM's errors, whatever else the shadow was planned for."""

from itertools import combinations_with_replacement

import numpy as np
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state


def test_a_rough_rdm_does_not_take_the_errors_of_precise_observables():
    state = random_state(4, 1, (1, 1), real=True)
    circuit, one = preparation(state), exact_rdm(state, 1).real
    exact = one[:2, :2] + one[2:, 2:]
    elements = [
        FermionicOp({f"+_{a + s} -_{b + s}": 1 for a, b in ((p, q), (q, p)) for s in (0, 2)}, 4)
        for p, q in combinations_with_replacement(range(2), 2)
    ]
    planned = FermionicShadowEstimator(scheme="basis-rotation", seed=1).collect(
        circuit, observables=elements, precision=2e-3
    )
    shadow = planned + FermionicShadowEstimator(seed=2).collect(circuit, precision=0.1)

    value, std = shadow.to_pyscf(errors=True, real=True)
    assert_agrees((value[0], std[0]), exact)
    assert std[0][0, 1] > 5e-3
    assert_agrees(shadow.natural_orbitals()[0], np.linalg.eigvalsh(exact)[::-1])
    energy = shadow.energy([[0, 1], [1, 0]])
    assert_agrees(energy, 2 * exact[0, 1])
    assert energy.std <= 2e-3
