"""``"local-extrapolation"``: each term pays for, and reports, only the faults that reach it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.primitives import BaseSamplerV2, SamplerPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2

from qiskit_fermionic_shadows import (
    AccuracyWarning,
    AutoScheme,
    FermionicShadow,
    FermionicShadowEstimator,
    LatticeObservables,
)
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.algebra.operators import terms_of
from qiskit_fermionic_shadows.algebra.system import System
from qiskit_fermionic_shadows.algebra.terms import Terms
from qiskit_fermionic_shadows.circuits.circuit_sets import count_two_qubit_gates
from qiskit_fermionic_shadows.circuits.compile import compile_settings
from qiskit_fermionic_shadows.mitigation.local_fit import LocalFit
from qiskit_fermionic_shadows.schemes.scheme import ObservableRequest
from tests.oracles import exact_rdm
from tests.samplers import ForbiddenSampler

LOCAL = "local-extrapolation"


def device(error, bad_pair=None):
    """Errors that are mostly of Z type, on every pair or on one alone, and lopsided readout."""
    model = NoiseModel(basis_gates=["cz", "rz", "sx", "x"])
    odds = {a + b: (3 if a == "Z" else 1) * (3 if b == "Z" else 1) for a in "IXYZ" for b in "IXYZ"}
    noise = pauli_error([(label, error * odds[label] / 35) for label in list(odds)[1:]] + [("II", 1 - error)])
    if bad_pair is None:
        model.add_all_qubit_quantum_error(noise, "cz")
    for pair in () if bad_pair is None else (bad_pair, bad_pair[::-1]):
        model.add_quantum_error(noise, "cz", pair)
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    return AerSimulator(noise_model=model)


def quench(sites, steps):
    circuit = QuantumCircuit(sites)
    circuit.x(range(0, sites, 2))
    for p in [*range(0, sites - 1, 2), *range(1, sites - 1, 2)] * steps:
        circuit.append(XXPlusYYGate(-0.5, 0.2), [p, p + 1])
        circuit.cp(-0.5, p, p + 1)
    return circuit


def local_terms(sites):
    labels = [(label, range(p, p + len(label))) for label in ("Z", "ZZ", "XY") for p in range(sites)]
    return [SparsePauliOp.from_sparse_list([(*term, 1)], sites) for term in labels if term[1].stop <= sites]


def exact(circuit, observables):
    return np.array([Statevector(circuit).expectation_value(each).real for each in observables])


def fit(means, mirrored, factor=3):
    none = np.zeros(len(mirrored))
    return LocalFit.of(factor, np.array(means), np.array([none, none]), np.array(mirrored), none, 0.0)


@pytest.mark.parametrize("factor", [3, 5, 7])
def test_the_systematic_error_of_the_fit_covers_paths_of_unlike_rates_and_is_not_far_too_large(factor):
    rng = np.random.default_rng(0)
    mirrored = rng.uniform(0.02, 0.25, 2000)
    sizes, rates = rng.normal(0, 0.2, (4, 2000)), mirrored * rng.lognormal(0, 0.25, (4, 2000))
    means = [np.sum(sizes * np.exp(-k * rates), axis=0) for k in (1, factor)]
    fitted = fit(means, mirrored, factor)
    errors, reported = fitted.values - sizes.sum(axis=0), fitted.systematics.errors
    assert errors.std() < (means[0] - sizes.sum(axis=0)).std() / 10
    assert np.mean(abs(errors) < 2 * reported) > 0.8
    assert np.linalg.norm(reported) < 3 * np.linalg.norm(errors)


def test_the_errors_of_the_fit_follow_its_derivatives():
    point = np.array([[0.8, 0.1, -0.02, -0.4, 0.05], [0.5, 0.09, 0.01, -0.1, 0.0], [0.1, 0.2, 0.3, 0.4, 1.5]])
    for nudge, slopes in zip(1e-6 * np.eye(3)[..., None], fit(point[:2], point[2]).slopes, strict=True):
        above, below = (fit(moved[:2], moved[2]).values for moved in (point + nudge, point - nudge))
        np.testing.assert_allclose(slopes, (above - below) / 2e-6, atol=1e-6)


def test_it_removes_the_bias_and_its_errors_hold_with_no_symmetry():
    circuit, observables = quench(5, 3), local_terms(5)
    circuit.rx(0.7, [1, 2])
    estimator = FermionicShadowEstimator(device(0.008), mitigation=LOCAL, seed=1)
    data = estimator.run([(circuit, observables)], precision=0.005).result()[0].data
    errors, raw = data.evs - exact(circuit, observables), data.raw_evs - exact(circuit, observables)
    assert np.linalg.norm(errors) < np.linalg.norm(raw) / 6
    assert np.all(abs(errors) < 4 * np.hypot(data.stds, data.systematic_errors))
    assert data.stds.max() <= 0.005
    assert 0 < data.systematic_errors.max() < 0.01


def test_a_term_whose_signal_is_gone_says_so_and_spoils_no_other():
    circuit = QuantumCircuit(4)
    for _ in range(30):
        for pair in ((0, 1), (2, 3)):
            circuit.append(XXPlusYYGate(0.3), pair)
        circuit.barrier()
    observables = [SparsePauliOp("IIIZ"), SparsePauliOp("ZIII")]
    estimator = FermionicShadowEstimator(device(0.1, bad_pair=(0, 1)), mitigation=LOCAL, seed=1)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        shadow = estimator.collect(circuit, observables=observables, shots=40_000)
    lost, kept = map(shadow.expectation, observables)
    assert lost.value < 0.5
    assert lost.systematic_error > 0.25
    assert abs(kept.value - 1) < 4 * kept.std
    assert kept.systematic_error < 0.002


@pytest.mark.parametrize("methods", [[LOCAL], [LOCAL, "reference"]])
def test_a_whole_rdm_is_corrected_saved_and_shows_its_fit(methods, tmp_path):
    circuit = quench(3, 3)
    estimator = FermionicShadowEstimator(device(0.01), mitigation=methods, seed=1)
    shadow = estimator.collect(circuit, order=1, shots=200_000)
    rdm, wanted = shadow.rdm(1), exact_rdm(Statevector(circuit).data, 1)
    assert np.all(abs(rdm.value - wanted) < 4 * np.hypot(rdm.std, rdm.systematic_error))
    assert np.linalg.norm(rdm.value - wanted) < np.linalg.norm(shadow.unmitigated().rdm(1).value - wanted) / 3
    shadow.save(tmp_path / "shadow")
    points = FermionicShadow.load(tmp_path / "shadow").extrapolation("IZI")
    assert list(points) == [0, 1, 3]
    assert points[0] == shadow.expectation("IZI")


def test_it_works_on_random_settings_and_after_post_selection():
    circuit = quench(2, 4)
    estimator = FermionicShadowEstimator(device(0.02), mitigation=[LOCAL, "parity"], scheme="fgu", seed=1)
    rdm = estimator.collect(circuit, order=1, shots=10_000).rdm(1)
    errors = abs(rdm.value - exact_rdm(Statevector(circuit).data, 1))
    assert np.all(errors < 4 * np.hypot(rdm.std, rdm.systematic_error))
    assert rdm.std.max() < 0.05


def wide_estimator(**options):
    backend = GenericBackendV2(60, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(60), seed=1)
    for pair in backend.target["cz"]:
        backend.target.update_instruction_properties("cz", pair, InstructionProperties(7e-8, 0.003))
    return FermionicShadowEstimator(backend, sampler=ForbiddenSampler(), **options)


def test_by_default_the_cost_does_not_grow_with_the_width():
    narrow, wide = (
        wide_estimator().predict_cost([(quench(n, 2), local_terms(n))], precision=0.01) for n in (24, 60)
    )
    assert wide.shots < 1.2 * narrow.shots < 300_000


def test_a_finer_precision_does_not_bring_in_a_method_that_needs_shots_without_faults():
    coarse, fine = (
        wide_estimator().predict_cost([(quench(24, 5), local_terms(24))], precision=p) for p in (0.04, 0.004)
    )
    assert 50 * coarse.shots < fine.shots < 200 * coarse.shots


def test_pair_correlations_after_a_shallow_circuit_get_no_deep_settings():
    circuit, chain = QuantumCircuit(20), LatticeObservables(10)
    circuit.compose(quench(10, 1), range(10), inplace=True)
    circuit.compose(quench(10, 1), range(10, 20), inplace=True)
    pairs = [*chain.pair_correlation(*chain.bonds), *chain.pair_correlation(range(8), range(2, 10))]
    near, far = (
        wide_estimator().predict_cost([(circuit, some)], precision=0.01)
        for some in (pairs, [*pairs, *chain.pair_correlation(0, range(4, 10))])
    )
    # The eight strings of each bond in turn, and those of each two bonds.
    assert near.circuits == far.circuits == 8 + 16


def test_the_cost_of_a_whole_1_rdm_does_not_grow_with_the_width():
    narrow, wide = (wide_estimator().predict_cost(quench(n, 1), order=1, precision=0.02) for n in (20, 60))
    assert wide.circuits == narrow.circuits
    assert wide.shots < 1.1 * narrow.shots < 200_000


def test_a_wide_1_rdm_is_right_near_the_diagonal_and_exactly_zero_far_from_it():
    circuit = quench(14, 1)
    rdm = FermionicShadowEstimator(device(0.005), seed=1).collect(circuit, order=1, precision=0.05).rdm(1)
    errors = abs(rdm.value - exact_rdm(Statevector(circuit).data, 1))
    assert np.all(errors < 4.5 * np.hypot(rdm.std, rdm.systematic_error) + 1e-12)
    assert np.diag(rdm.std, 1).all()
    assert not np.triu(rdm.std, 4).any()


def test_a_later_round_goes_to_the_settings_whose_observables_lack_it():
    encoding = Encoding.jordan_wigner(14)
    observables = [each for each in local_terms(14) if "ZZ" not in each.paulis[0].to_label()]
    terms = Terms.stacked([terms_of(each, encoding) for each in observables * 2])
    request = ObservableRequest(System(encoding), replace(terms, coefficients=terms.coefficients.real), 0.002)
    schedule = AutoScheme().for_observables(request, rng := np.random.default_rng(0))
    is_diagonal = np.array([not each.paulis.x.any() for each in observables * 2])
    hits = abs(terms.coefficients) @ schedule.hit_rates(terms.products) * 10_000
    needed = np.where(is_diagonal, 5.0, 0.9) * hits.min()
    later, shots = schedule.top_up(schedule.plans(10_000, rng), needed / hits)
    assert np.all(hits + abs(terms.coefficients) @ later.hit_rates(terms.products) * shots > 0.99 * needed)
    assert shots < 0.5 * 4 * 10_000


def test_the_hops_that_end_a_trotter_step_are_not_merged_into_a_staircase():
    circuit, chain = quench(8, 1), LatticeObservables(8, spins=None)
    for p in [0, 2, 4, 6, 1, 3, 5]:
        circuit.append(XXPlusYYGate(-0.5), [p, p + 1])
    currents = [chain.current(p, p + 1) * (1 if p % 2 else 0.1) for p in range(7)]
    backend = GenericBackendV2(
        8, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(8), noise_info=False
    )
    estimator = FermionicShadowEstimator(backend, sampler=(sampler := Counting()), mitigation=LOCAL, seed=1)
    estimator.collect(circuit, observables=5 * currents, shots=600)
    # Each hop takes two gates, or three with its interaction, and a setting takes one.
    assert sampler.depth <= 7 * (2 * 3 + 2 * 2 + 1)


def test_a_step_that_is_too_deep_is_named_before_any_shot_and_takes_few():
    pubs = [(quench(14, steps), local_terms(14)[:14] * 3) for steps in (2, 25)]
    estimator = wide_estimator(mitigation=LOCAL)
    shallow, both = (estimator.predict_cost(some, precision=0.01).shots for some in (pubs[:1], pubs))
    assert both < 2 * shallow
    with warnings.catch_warnings(action="error"), pytest.raises(AccuracyWarning, match=r"states \[1\]"):
        estimator.run(pubs, precision=0.01).result()


def test_two_extrapolations_are_refused():
    with pytest.raises(ValueError, match="Pass either"):
        FermionicShadowEstimator(device(0.01), mitigation=[LOCAL, "extrapolation"]).collect(
            quench(2, 1), shots=9999
        )


class Counting(BaseSamplerV2):
    shots = depth = 0

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        self.shots += sum(pub.shots * pub.size for pub in pubs)
        self.depth = max(self.depth, *(pub.circuit.depth(lambda step: step.name == "cz") for pub in pubs))
        return SamplerV2(seed=self.shots).run(pubs)


def test_a_time_series_shares_its_readout_calibration_and_is_billed_for_it_once():
    def bills(count):
        estimator = FermionicShadowEstimator(
            sampler=(sampler := Counting()), mitigation=LOCAL, one_round=True
        )
        results = estimator.run([(quench(2, 1), "IZ")] * count, precision=0.2).result()
        for result in results:
            assert abs(result.data.evs - exact(quench(2, 1), [SparsePauliOp("IZ")])) < 4 * result.data.stds
        shots = [result.metadata["total_shots"] for result in results]
        assert sum(shots) == sampler.shots
        return shots

    first, second = bills(2)
    assert second < first == bills(1)[0]


@pytest.mark.parametrize("count", [4, 36])
def test_pair_correlations_of_a_long_chain_get_no_deep_settings(count):
    chain = LatticeObservables(20)
    pairs = [
        *chain.pair_correlation(*chain.bonds),
        *chain.bond_pair_correlation(chain.bonds[:, :-2], chain.bonds[:, 2:]),
    ]
    terms = Terms.stacked([terms_of(pair, Encoding.jordan_wigner(40)) for pair in pairs[-count:]])
    terms = replace(terms, coefficients=terms.coefficients.real)
    request = ObservableRequest(System(Encoding.jordan_wigner(40)), terms, 0.002)
    schedule = AutoScheme().for_observables(request, np.random.default_rng(0))
    for settings in schedule.known_settings():
        assert count_two_qubit_gates(compile_settings(settings, request.system.encoding)).max() < 80
    assert schedule.hit_rates(terms.products).min() > 0
