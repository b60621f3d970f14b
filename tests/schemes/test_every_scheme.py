"""Every scheme under every mapper, against dense matrices."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.schemes.table import SCHEMES
from tests.mapper_cases import case
from tests.oracles import assert_agrees, exact_rdm, preparation, random_state
from tests.schemes.operators import FOR_OBSERVABLES, FOR_RDMS, initialized, mean, on_qubits, two_body

MAPPERS = [
    "jordan-wigner",
    "bravyi-kitaev",
    "parity",
    "interleaved",
    "interleaved bravyi-kitaev",
    "scrambled",
    "reduced parity, open shell",
    "tapered bravyi-kitaev",
]


@cache
def energy_under(name):
    """An operator whose terms all add to its mean in the case's state. Random ones would cancel to noise."""
    n, weights = case(name).num_modes, {}
    for label in two_body(n, 3):
        term = on_qubits(FermionicOp({label: 1}, num_spin_orbitals=n)).to_matrix(sparse=True)
        weights[label] = np.conj(np.vdot(case(name).state, term @ case(name).state) - term.trace() / 2**n)
    operator = FermionicOp(weights, num_spin_orbitals=n).chop(1e-12)
    return on_qubits(operator + operator.adjoint(), case(name).mapper)


def test_the_lists_here_hold_every_scheme_but_auto():
    assert set(SCHEMES) - set(FOR_OBSERVABLES) == {"auto"}


@pytest.mark.parametrize("name", MAPPERS)
@pytest.mark.parametrize("scheme", FOR_RDMS)
def test_rdms_agree_with_dense_matrices_within_errors_of_the_right_size(scheme, name):
    mapper, state, vector = case(name)
    estimator = FermionicShadowEstimator(mapper=mapper, scheme=FOR_RDMS[scheme], seed=1)
    shadow = estimator.collect(initialized(vector), shots=8000)
    assert_agrees(shadow.rdm(1), exact_rdm(state, 1))
    # Each of the few elements on 4 modes is a sum of the same products, so their errors scatter together.
    spread = (0.3, 1.9) if len(state) < 64 or len(vector) < 64 else (0.6, 1.4)
    assert_agrees(shadow.rdm(2, packed=True), exact_rdm(state, 2, packed=True), spread)


@pytest.mark.parametrize("name", MAPPERS)
@pytest.mark.parametrize("scheme", FOR_OBSERVABLES)
def test_energies_agree_with_dense_matrices_at_the_precision_asked_for(scheme, name):
    mapper, _, vector = example = case(name)
    estimator = FermionicShadowEstimator(mapper=mapper, scheme=FOR_OBSERVABLES[scheme], seed=2)
    operator = energy_under(name)
    if scheme == "basis-rotation" and example.num_qubits < example.num_modes - 2:
        with pytest.raises(ValueError, match=r"TaperedQubitMapper.*auto"):
            estimator.run([(initialized(vector), operator)]).result()
        return
    # What is measured, the mean less the operator's constant, is this many standard errors.
    precision = abs(mean(operator, vector) - operator.to_matrix().trace().real / len(vector)) / 16
    data = estimator.run([(initialized(vector), operator)], precision=precision).result()[0].data
    assert data.stds <= precision
    assert_agrees((data.evs, data.stds), mean(operator, vector))


@pytest.mark.parametrize("scheme", FOR_RDMS)
def test_declarations_and_a_saved_file_keep_the_rdm_right(scheme, tmp_path):
    state = random_state(6, 4, (2, 1), real=True)
    estimator = FermionicShadowEstimator(
        scheme=FOR_RDMS[scheme], num_particles=(2, 1), real_state=True, seed=3
    )
    shadow = estimator.collect(preparation(state), precision=0.06)
    assert shadow.rdm(2).std.max() <= 0.06
    assert_agrees(shadow.rdm(2), exact_rdm(state, 2))
    shadow.save(tmp_path / "shadow")
    np.testing.assert_array_equal(FermionicShadow.load(tmp_path / "shadow").rdm(2), shadow.rdm(2))


@pytest.mark.parametrize("scheme", FOR_OBSERVABLES)
@pytest.mark.parametrize("num_qubits", [1, 2, 3])
def test_odd_strings_and_the_fewest_qubits_work(scheme, num_qubits):
    state = random_state(num_qubits, 5)
    labels = [pauli.rjust(num_qubits, "I") for pauli in "XYZ"]
    operators = [*map(SparsePauliOp, labels), SparsePauliOp([*labels, "X".ljust(num_qubits, "I")])]
    estimator = FermionicShadowEstimator(scheme=FOR_OBSERVABLES[scheme], seed=4)
    data = estimator.run([(preparation(state), operators)], precision=0.1).result()[0].data
    assert_agrees((data.evs, data.stds), [mean(operator, state) for operator in operators])


@pytest.mark.parametrize("scheme", ["sorted-insertion", "naive"])
def test_many_observables_share_their_shots(scheme):
    state = random_state(4, 6)
    operators = [on_qubits(two_body(4, seed, density=0.3)) for seed in range(40)]
    estimator = FermionicShadowEstimator(scheme=scheme, seed=5)
    data = estimator.run([(preparation(state), operators)], precision=0.03).result()[0].data
    assert_agrees((data.evs, data.stds), [mean(operator, state) for operator in operators], (0.3, 1.9))


@pytest.mark.parametrize("scheme", ["auto", *(name for name in FOR_RDMS if name[:4] not in ("cliq", "swap"))])
def test_a_shadow_of_order_four_gives_every_order(scheme):
    mapper, state, vector = case("bravyi-kitaev")
    estimator = FermionicShadowEstimator(mapper=mapper, scheme=FOR_RDMS.get(scheme, scheme), seed=6)
    shadow = estimator.collect(initialized(vector), order=4, shots=8000)
    for order in range(1, 5):
        spread = (0.5, 1.5) if order in (2, 3) else None
        assert_agrees(shadow.rdm(order, packed=True), exact_rdm(state, order, packed=True), spread)


@pytest.mark.parametrize("scheme", ["clique-cover", "swap-network", "sorted-insertion", "naive"])
def test_an_order_that_the_settings_do_not_cover_is_an_error(scheme):
    shadow = FermionicShadowEstimator(scheme=scheme, seed=7).collect(
        preparation(random_state(5, 1)), order=1, shots=1000
    )
    with pytest.raises(ValueError, match="order=2"):
        shadow.rdm(2)


@pytest.mark.parametrize("scheme", ["lbcs", "basis-rotation"])
def test_a_scheme_that_needs_a_hamiltonian_refuses_collect(scheme):
    with pytest.raises(ValueError, match=rf"{scheme}.*collect\(\) has none.*auto"):
        FermionicShadowEstimator(scheme=scheme).collect(preparation(random_state(2, 1)))


@pytest.mark.parametrize("scheme", ["clique-cover", "swap-network"])
def test_a_two_body_scheme_refuses_order_three(scheme):
    estimator, circuit = FermionicShadowEstimator(scheme=scheme), preparation(random_state(3, 1))
    with pytest.raises(ValueError, match=rf"{scheme}.*2-RDM.*auto"):
        estimator.collect(circuit, order=3)
    with pytest.raises(ValueError, match=rf"{scheme}.*2-RDM.*auto"):
        estimator.run([(circuit, "ZZZ")]).result()
