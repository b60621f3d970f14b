"""``mitigation="full"`` and its methods remove the ansatz's bias, and say what is left."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate, RZZGate, XXPlusYYGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import Estimate, FermionicShadow, FermionicShadowEstimator, plots
from qiskit_fermionic_shadows.storage.archive import open_archive
from qiskit_fermionic_shadows.storage.header import read_header
from tests.circuits.variants.cases import hardware_efficient, lucj, ucc
from tests.mitigation.noisy import hydrogen
from tests.oracles import exact_rdm
from tests.samplers import ForbiddenSampler

pytestmark = pytest.mark.filterwarnings(
    "ignore:The device's noise",
    "ignore:The circuit is too deep",
    "ignore::scipy.sparse.SparseEfficiencyWarning",
)
HAMILTONIAN = hydrogen()[1]
FOLDED = ["parity", "particle-number", "extrapolation", "reference"]


@cache
def device(gate=0.006, angle=0.0, readout=0.01):
    """Depolarising and over-rotated gates, and lopsided readout."""
    model = NoiseModel(basis_gates=["cz", "rz", "sx", "x"])
    for name, size, strength, turn in (("cz", 2, gate, RZZGate(angle)), ("sx", 1, gate / 10, RXGate(angle))):
        error = depolarizing_error(strength, size).compose(coherent_unitary_error(turn.to_matrix()))
        model.add_all_qubit_quantum_error(error, name)
    model.add_all_qubit_readout_error(ReadoutError([[1 - readout, readout], [2 * readout, 1 - 2 * readout]]))
    return AerSimulator(noise_model=model)


def exact(circuit, operator=HAMILTONIAN):
    return Statevector(circuit).expectation_value(operator).real


def near_ground_state():
    """Its interactions and hops nearly cancel, so that noise can only raise its energy."""
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for sign in (1, -1):
        circuit.append(XXPlusYYGate(sign * 1.5, 0.3), [0, 1])
        circuit.append(XXPlusYYGate(sign * 1.5, 0.1), [2, 3])
        circuit.cp(0.2, 1, 2)
    return circuit


def run(circuit, mitigation="full", precision=1e-3, backend=None, values=None, **options):
    options = {"num_particles": (1, 1), "seed": 1, **options}
    estimator = FermionicShadowEstimator(backend or device(), mitigation=mitigation, **options)
    operator = HAMILTONIAN.apply_layout(circuit.layout)
    return estimator.run([(circuit, operator, values)], precision=precision).result()[0]


def assert_right(data, truth, most_systematic):
    assert abs(data.evs - truth) < 4 * data.stds + 2 * data.systematic_errors
    assert data.systematic_errors < most_systematic


@pytest.mark.parametrize("angle", [0.0, 0.03])
@pytest.mark.parametrize(("level", "last"), [("full", ["cancellation"]), (FOLDED, FOLDED[2:])])
def test_full_removes_the_bias_that_auto_leaves(angle, level, last):
    circuit = lucj()
    auto, full = (run(circuit, choice, backend=device(angle=angle)) for choice in ("auto", level))
    assert abs(auto.data.evs - exact(circuit)) > 8 * auto.data.stds
    assert np.isnan(auto.data.systematic_errors)
    assert_right(full.data, exact(circuit), 2e-3)
    assert full.data.stds <= 1e-3
    assert set(full.data) == {"evs", "stds", "raw_evs", "raw_stds", "systematic_errors"}
    expected = ["readout", "parity", "particle-number", "twirling", *last]
    assert full.metadata["mitigation"] == expected


@pytest.mark.parametrize(
    ("mitigation", "options"),
    [
        ("extrapolation", {"num_particles": None}),
        (["extrapolation", "reference"], {"num_particles": None, "scheme": "fgu"}),
        (["parity", "robust", "extrapolation"], {}),
        ("full", {"scheme": "basis-rotation"}),
        ("full", {"scheme": "sorted-insertion"}),
    ],
)
def test_extrapolation_works_beside_other_methods_and_schemes(mitigation, options):
    circuit = near_ground_state()
    data = run(circuit, mitigation, 0.01, device(0.008), **options).data
    assert abs(data.raw_evs - exact(circuit)) > 8 * data.stds
    assert_right(data, exact(circuit), 0.01)


def test_a_reference_alone_corrects_a_state_near_it():
    data = run(ucc(0.1), "reference", 2e-3, num_particles=None).data
    assert abs(data.raw_evs - exact(ucc(0.1))) > 0.1
    assert abs(data.evs - exact(ucc(0.1))) < 0.02
    assert_right(data, exact(ucc(0.1)), 0.2)


def test_a_state_with_no_particle_number_has_a_clifford_reference():
    result = run(hardware_efficient(), FOLDED[2:], 2e-3, num_particles=None)
    assert "reference" in result.metadata["mitigation"]
    assert_right(result.data, exact(hardware_efficient()), 5e-3)


def with_interaction():
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for layer in range(2):
        circuit.append(XXPlusYYGate(0.9 - 2 * layer, 0.3), [0, 1])
        circuit.append(XXPlusYYGate(1.2, 0.1), [2, 3])
        circuit.cp(Parameter(f"u{layer}"), 1, 2)
    return circuit


@pytest.mark.parametrize("form", ["values", "names", "circuit", "bound circuit", "transpiled", "found"])
def test_a_reference_is_taken_in_each_form(form):
    circuit, values, backend = with_interaction(), [0.5, -0.3], device(0.02)
    truth, zero = exact(circuit.assign_parameters(values)), circuit.assign_parameters([0, 0])
    reference = {"names": {"u1": 0, "u0": 0}, "circuit": zero, "bound circuit": zero, "found": None}.get(
        form, [0, 0]
    )
    if form == "bound circuit":
        circuit, values = circuit.assign_parameters(values), None
    if form == "transpiled":
        circuit = transpile(
            circuit, backend := FakeManilaV2(), initial_layout=[3, 2, 1, 0], seed_transpiler=0
        )
    data = run(circuit, ["parity", "reference"], 2e-3, backend, values, reference=reference).data
    assert abs(data.evs - truth) < 4 * data.stds + abs(data.raw_evs - truth) / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": [0.0]}, "one value for each"),
        ({"reference": [0.4, 0.4]}, "neither a Gaussian"),
        ({"reference": lucj()}, "the ansatz's gates"),
        ({"reference": [0, np.nan]}, "finite number"),
        ({"reference": with_interaction()}, "has parameters"),
        ({"reference": [0, 0], "mitigation": "auto"}, "used only by"),
    ],
)
def test_a_reference_that_cannot_serve_is_refused_before_any_shot(options, message):
    with pytest.raises(ValueError, match=message):
        FermionicShadowEstimator(sampler=ForbiddenSampler(), **{"mitigation": "full", **options}).collect(
            with_interaction(), [0.1, 0.2]
        )


def test_a_reference_with_other_particle_numbers_than_declared_is_refused():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("t"), 0)
    estimator = FermionicShadowEstimator(sampler=ForbiddenSampler(), num_particles=1, reference=[0.0])
    with pytest.raises(ValueError, match="exactly num_particles"):
        estimator.collect(circuit, [np.pi])


def test_a_circuit_that_cannot_be_undone_is_refused_by_name_and_warned_of_under_full():
    circuit = lucj()
    circuit.x(3)
    circuit.reset(3)
    with pytest.raises(ValueError, match="'reset', which cannot be undone"):
        run(circuit, "extrapolation", 0.1, num_particles=None)
    with pytest.warns(UserWarning, match="no gate undoes"):
        result = run(circuit, "full", 0.002, num_particles=None)
    assert "robust" in result.metadata["mitigation"]
    assert np.isnan(result.data.systematic_errors)


@pytest.mark.parametrize("gate", [0.04, 0.1, 0.6])
@pytest.mark.parametrize(
    ("mitigation", "numbers"),
    [(FOLDED, (1, 1)), ("extrapolation", None)],
)
def test_a_circuit_that_is_too_deep_has_a_large_systematic_error_and_a_warning(gate, mitigation, numbers):
    circuit = ucc(0.1)
    with pytest.warns(UserWarning, match="too deep"):
        data = run(circuit, mitigation, 0.01, device(gate), num_particles=numbers).data
    assert_right(data, exact(circuit), np.inf)


def test_the_check_on_the_reference_sees_an_error_that_folding_does_not_amplify():
    """Crosstalk at the measurement, which the readout's calibration does not meet."""

    class Crosstalk(BackendSamplerV2):
        def run(self, pubs, *, shots=None):
            pubs = [(circuit.copy(), *rest) for circuit, *rest in pubs]
            for circuit in (circuit for circuit, *_ in pubs if "x" in circuit.count_ops()):
                del circuit.data[-4:]
                circuit.unitary(XXPlusYYGate(0.9), [0, 1])
                circuit.measure(range(4), range(4))
            return super().run(pubs, shots=shots)

    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    estimator = FermionicShadowEstimator(sampler=Crosstalk(backend=AerSimulator()), mitigation="full", seed=1)
    estimate = estimator.collect(circuit, observables=SparsePauliOp("IIIZ"), shots=30_000).expectation(
        SparsePauliOp("IIIZ")
    )
    # Twirled, the bits are swapped in half of the frames: 0.19 instead of 0.38.
    assert 0.15 < estimate.value + 1 < 2 * estimate.systematic_error


def test_standard_errors_hold_over_runs():
    circuit = lucj()
    estimator = FermionicShadowEstimator(device(), num_particles=(1, 1), mitigation=FOLDED, seed=1)
    data = [estimator.run([(circuit, HAMILTONIAN)], precision=0.01).result()[0].data for _ in range(20)]
    scores = np.array([(own.evs - exact(circuit)) / own.stds for own in data])
    assert abs(scores.mean()) < 4 / np.sqrt(20)
    assert 0.4 < scores.std() < 1.6


@cache
def shadows():
    estimators = [
        FermionicShadowEstimator(device(0.01), num_particles=(1, 1), mitigation=choice, seed=1)
        for choice in ("auto", "full")
    ]
    return [estimator.collect(lucj(), shots=1_500_000) for estimator in estimators]


def test_a_whole_rdm_loses_its_bias():
    truth = exact_rdm(Statevector(lucj()).data, 2, packed=True)
    auto, full = (shadow.rdm(2, packed=True) for shadow in shadows())
    assert shadows()[1].shots <= 1_500_000
    noise, before = np.linalg.norm(full.std), np.linalg.norm(auto.value - truth)
    assert np.linalg.norm(full.value - truth) < 2 * noise < before
    assert np.all(abs(full.value - truth) <= 4 * full.std + 2 * full.systematic_error + 1e-9)
    assert np.isnan(auto.systematic_error).all()


def test_every_estimate_of_a_shadow_has_its_systematic_error_also_after_saving(tmp_path):
    shadow = shadows()[1]
    shadow.save(tmp_path / "full.npz")
    loaded = FermionicShadow.load(tmp_path / "full.npz")
    with open_archive(tmp_path / "full.npz") as archive:
        assert read_header(archive)["version"] == 2
    for read in (
        lambda own: own.expectation(HAMILTONIAN),
        lambda own: own.energy(np.diag([1.0, 2.0]), np.ones((2, 2, 2, 2))),
        lambda own: own.rdm(1),
        lambda own: own.cumulant(),
        lambda own: own.natural_orbitals()[0],
    ):
        ours, theirs = read(shadow), pickle.loads(pickle.dumps(read(loaded)))
        assert np.shape(ours.systematic_error) == np.shape(ours.value)
        assert 0 < np.max(ours.systematic_error) < 0.01
        assert np.array_equal([*ours, ours.systematic_error], [*theirs, theirs.systematic_error])
    assert np.isnan(shadow.unmitigated().expectation(HAMILTONIAN).systematic_error)


def test_the_plot_shows_the_measured_points_and_ends_in_the_value():
    from matplotlib.figure import Figure

    shadow = shadows()[1]
    points = shadow.extrapolation(HAMILTONIAN)
    assert points[0] == shadow.expectation(HAMILTONIAN)
    assert np.all(np.diff([abs(own.value - exact(lucj())) for own in points.values()]) > 0)
    ax = plots.plot_extrapolation(shadow, HAMILTONIAN, exact=exact(lucj()), ax=Figure().subplots())
    fit, measured = ax.lines[:2]
    assert fit.get_ydata()[0] == pytest.approx(points[0].value)
    assert np.allclose(measured.get_ydata(), [own.value for own in points.values()][1:])
    with pytest.raises(ValueError, match="one noise level"):
        shadows()[0].extrapolation(HAMILTONIAN)


def test_without_noise_the_systematic_error_is_zero_and_nothing_is_spent(tmp_path):
    plain, full = (run(lucj(), choice, 0.02, AerSimulator()) for choice in (None, "full"))
    assert (plain.data.evs, plain.metadata["shots"]) == (full.data.evs, full.metadata["shots"])
    assert plain.data.systematic_errors == full.data.systematic_errors == 0
    assert set(plain.data) == {"evs", "stds", "systematic_errors"}
    FermionicShadowEstimator(seed=1).collect(lucj(), shots=2000).save(tmp_path / "ideal.npz")
    assert not FermionicShadow.load(tmp_path / "ideal.npz").rdm(2).systematic_error.any()
    named = run(lucj(), ["extrapolation", "reference"], 0.02, AerSimulator())
    assert_right(named.data, exact(lucj()), 0.04)


def test_an_estimate_is_still_a_pair():
    value, std = estimate = Estimate(1.0, 0.1, 0.2)
    assert (value, std) == estimate == Estimate(value=1.0, std=0.1)
    assert estimate._replace(std=0.3).systematic_error == 0.2
    assert np.isnan(Estimate(np.ones(3), np.ones(3)).systematic_error).all()


def test_noise_that_will_exceed_the_precision_is_warned_of_once_and_before_the_shots():
    estimator = FermionicShadowEstimator(FakeManilaV2(), sampler=ForbiddenSampler(), mitigation=None)
    for expected in (1, 0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with pytest.raises(Exception, match="A shot was spent"):
                estimator.collect(lucj(), observables=HAMILTONIAN, precision=1e-3)
        assert sum('mitigation="full"' in str(own.message) for own in caught) == expected
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(lucj(), None, 0.1, num_particles=None)


def tilted_pair():
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    circuit.cx(0, 1)
    circuit.ry(0.7, [0, 1])
    return circuit


@pytest.mark.parametrize("is_sampled", [False, True])
def test_twirling_removes_the_first_order_of_an_over_rotation(is_sampled):
    backend, operator, errors = device(0.0, 0.04, 0.0), SparsePauliOp("IZ"), []
    circuit = QuantumCircuit(2)
    circuit.sx([0] * 9)
    circuit = transpile(circuit, backend, optimization_level=0, initial_layout=[0, 1])
    for choice in (None, "twirling"):
        sampler = BackendSamplerV2(backend=backend) if is_sampled else None
        estimator = FermionicShadowEstimator(
            backend, sampler=sampler, mitigation=choice, seed=1, one_round=True
        )
        shadow = estimator.collect(circuit, observables=operator, shots=20_001)
        assert shadow.shots == 20_001
        value, std = shadow.expectation(operator)
        errors.append(abs(value))
    assert errors[0] == pytest.approx(np.sin(9 * 0.04), abs=4 * std)
    assert errors[1] < 4 * std


def test_full_runs_through_a_sampler_and_resumes_from_a_checkpoint(tmp_path):
    backend, operator = device(0.05, 0.03), SparsePauliOp(["ZI", "XX"])

    def estimate():
        estimator = FermionicShadowEstimator(backend, mitigation="full", checkpoint=tmp_path, one_round=True)
        return estimator.collect(tilted_pair(), observables=operator, shots=30_000).expectation(operator)

    first = estimate()
    assert abs(first.value - exact(tilted_pair(), operator)) < 4 * first.std + 2 * first.systematic_error
    with pytest.warns(UserWarning, match="already finished"):
        assert estimate() == first
