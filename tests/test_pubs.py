"""Every form of pub and of observable that Qiskit's own estimators take."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, StatevectorEstimator
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_fermionic_shadows import FermionicShadowEstimator
from tests.oracles import assert_agrees, molecule
from tests.samplers import ForbiddenSampler, GatedSampler

A, B, THETA = Parameter("a"), Parameter("b"), ParameterVector("θ", 11)


def rotated(first, second):
    circuit = QuantumCircuit(2, metadata={"label": "mine"})
    circuit.ry(first, 0)
    circuit.cx(0, 1)
    circuit.rx(second, 1)
    circuit.ry(0.4, 0)
    return circuit


BOUND, ONE, TWO = rotated(0.9, 0.5), rotated(A, 0.5), rotated(B, A)
# θ[10] comes after θ[9] in a circuit, but before θ[2] in the alphabet.
MANY = rotated(THETA[2] + THETA[0] + THETA[1], THETA[10] - sum(THETA[3:10]) / 7)
H = SparsePauliOp(["II", "ZZ", "XI", "YX", "IZ"], [0.3, 1.0, -0.5, 0.7, 0.4])
ANGLES = np.random.default_rng(0).uniform(-3, 3, (2, 3, 2))

PUBS = {
    "label": (BOUND, "XI"),
    "pauli with a sign": (BOUND, Pauli("-ZZ")),
    "sum": (BOUND, H),
    "sparse observable": (BOUND, SparseObservable(H)),
    "mapping": (BOUND, {"ZZ": 2, "IX": -1.5}),
    "mapping of paulis": (BOUND, {Pauli("-ZZ"): 2, "IZ": 1}),
    "numpy coefficients": (BOUND, {"ZZ": np.float32(2), "IZ": np.int64(-1), "XX": np.complex128(0.5)}),
    "repeated terms": (BOUND, SparsePauliOp(["ZZ", "IZ", "ZZ"], [1, 1, 2])),
    "imaginary parts that cancel": (BOUND, SparsePauliOp(["ZZ", "XY", "XY"], [1, 1j, -1j])),
    "list of one": (BOUND, [H]),
    "mixed list": (BOUND, [H, "ZY", Pauli("IZ"), {"XX": 1}, H]),
    "pauli list": (BOUND, PauliList(["ZZ", "-IZ"])),
    "nested lists": (BOUND, [["ZZ", "XI", "II"], ["YX", H, "IZ"]]),
    "array of labels": (BOUND, np.array([["ZZ"], ["IZ"]])),
    "observables array": (BOUND, ObservablesArray([H, "ZY"])),
    "pub as a list": [BOUND, H],
    "values of none": (BOUND, H, None),
    "empty values": (BOUND, H, []),
    "empty dict of values": (BOUND, H, {}),
    "rows of no values": (BOUND, H, np.zeros((2, 0))),
    "scalar value": (ONE, H, 0.7),
    "one value in a list": (ONE, H, [0.7]),
    "sweep without a last axis": (ONE, H, [0.1, 1.1, 2.1]),
    "sweep with a last axis": (ONE, H, [[0.1], [1.1]]),
    "integer values": (TWO, H, [1, 2]),
    "dict in another order": (TWO, H, {B: 0.3, A: 2.0}),
    "dict of names": (TWO, H, {("b", "a"): ANGLES[0]}),
    "dict of sweeps": (TWO, H, {B: [0.3, 1.3], A: [2.0, -1.0]}),
    "parameter vector": (MANY, H, np.linspace(-1, 2, 11)),
    "parameter vector backwards": (MANY, H, {tuple(THETA)[::-1]: np.linspace(-1, 2, 11)}),
    "bindings array": (TWO, H, BindingsArray({(B, A): ANGLES})),
    "zipped": (TWO, ["ZZ", H, "XI"], ANGLES[0]),
    "outer product": (TWO, [["ZZ"], [H]], ANGLES[0]),
    "transposed outer product": (TWO, ["ZZ", H], ANGLES[0, :, None]),
    "three axes": (TWO, [[["ZZ"]], [["YX"]]], ANGLES[:, :2]),
    "repeated values": (TWO, ["ZZ", "IZ", "ZZ"], [[1, 2]] * 3),
    "estimator pub": EstimatorPub.coerce((TWO, [H, "XI"], [1, 2])),
    "no observables": (BOUND, []),
    "no parameter sets": (TWO, H, np.zeros((0, 2))),
}


def run(*pubs, precision=0.02, **options):
    return FermionicShadowEstimator(seed=0, **options).run(pubs, precision=precision).result()


def estimate(result):
    return result.data.evs, result.data.stds


def exact(*pubs):
    return [result.data.evs for result in StatevectorEstimator().run(pubs).result()]


@pytest.mark.parametrize("name", PUBS)
def test_a_pub_has_the_shape_and_values_of_the_statevector_estimator(name):
    [result], [expected] = run(PUBS[name]), StatevectorEstimator().run([PUBS[name]]).result()
    assert result.data.shape == expected.data.shape
    for found in estimate(result):
        assert (type(found), found.shape, found.dtype) == (np.ndarray, expected.data.shape, np.float64)
    assert_agrees(estimate(result), expected.data.evs)
    assert np.all(result.data.stds <= 0.02 * 1.1)
    assert result.metadata["circuit_metadata"] == expected.metadata["circuit_metadata"]


def test_all_forms_run_together_and_keep_their_order():
    results = FermionicShadowEstimator(seed=0).run(iter(PUBS.values()), precision=0.03).result()
    assert results.metadata["version"] == 2
    for result, expected in zip(results, exact(*PUBS.values()), strict=True):
        assert_agrees(estimate(result), expected)


def test_no_pubs_give_no_results():
    assert len(run(sampler=ForbiddenSampler())) == 0


def test_observables_may_come_as_a_tuple():
    assert_agrees(estimate(run((BOUND, (H, "ZZ")))[0]), exact((BOUND, [H, "ZZ"]))[0])


def test_projector_labels_give_probabilities():
    labels = ["00", "1+", "-r", "l0"]
    expected = [abs(Statevector.from_label(label).inner(Statevector(BOUND))) ** 2 for label in labels]
    mixed = (exact((BOUND, "ZI"))[0] - exact((BOUND, "ZZ"))[0]) / 2
    assert_agrees(estimate(run((BOUND, [*labels, {"Z1": 1}]))[0]), [*expected, mixed])


def test_constants_and_zero_operators_are_exact_and_take_no_shots():
    zeros = [SparsePauliOp("XZ", 0), SparseObservable.zero(2), H - H, {"ZZ": 0}]
    [result] = run((TWO, ["II", {"II": -2.5}, *zeros], [1, 2]), precision=1e-12, sampler=ForbiddenSampler())
    np.testing.assert_array_equal(estimate(result), [[1, -2.5, 0, 0, 0, 0], np.zeros(6)])
    assert result.metadata["total_shots"] == result.metadata["num_settings"] == 0


def test_the_zero_dipoles_that_nature_gives_a_linear_molecule_are_zero():
    operators = JordanWignerMapper().map(molecule("H2").second_q_ops()[1])
    assert not operators["XDipole"].coeffs.any()
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    [result] = run((circuit, [operators[name] for name in ("XDipole", "YDipole", "ParticleNumber")]))
    assert_agrees(estimate(result), [0, 0, 2])
    assert result.data.stds[:2].tolist() == [0, 0]


@pytest.mark.parametrize("scheme", ["auto", "fgu"])
@pytest.mark.parametrize("unit", [1e-100, 4.36e-18, 1e-9, 1e9, 6.58e15, 1e100])
def test_the_unit_of_the_coefficients_does_not_matter(unit, scheme):
    [result], [plain] = (run((BOUND, H * u), precision=0.02 * u, scheme=scheme) for u in (unit, 1))
    assert_agrees(np.divide(estimate(result), unit), exact((BOUND, H))[0])
    assert 0.01 < result.data.stds / unit <= 0.022
    assert result.metadata["total_shots"] == pytest.approx(plain.metadata["total_shots"], rel=0.5)


def test_observables_far_below_the_precision_still_have_honest_errors():
    [result] = run((BOUND, [H * 1e-12, H]))
    assert_agrees(np.divide(estimate(result), [1e-12, 1]), exact((BOUND, H))[0])


def test_a_huge_constant_costs_neither_shots_nor_digits():
    [shifted], [plain] = run((BOUND, H + SparsePauliOp("II", 1e9))), run((BOUND, H))
    assert shifted.data.evs - 1e9 == pytest.approx(plain.data.evs, abs=1e-6)
    assert shifted.metadata["total_shots"] == plain.metadata["total_shots"]


@pytest.mark.parametrize(
    ("observable", "scale"),
    [(H * (1 + 1e-12j), 1), (H + SparsePauliOp("XY", 9e-9j), 1), (H * (1e6 + 1e-9j), 1e6), (H * 1e-17j, 0)],
)
def test_imaginary_parts_of_the_size_of_rounding_are_dropped(observable, scale):
    [result] = run((BOUND, observable), precision=0.02 * max(scale, 1))
    assert_agrees(estimate(result), scale * exact((BOUND, H))[0])


def test_an_operator_whose_parameters_were_bound_works():
    observable = SparsePauliOp(["ZZ", "IZ"], np.array([A, 2 * A])).assign_parameters([0.5])
    assert_agrees(estimate(run((BOUND, observable))[0]), exact((BOUND, {"ZZ": 0.5, "IZ": 1}))[0])


def test_a_pubs_precision_overrides_the_runs_which_overrides_the_default():
    estimator = FermionicShadowEstimator(default_precision=0.1, seed=0)
    pubs = [(BOUND, H, None, np.float32(2**-7)), EstimatorPub.coerce((BOUND, H), 0.02), (BOUND, H)]
    results = [*estimator.run(pubs, precision=0.05).result(), *estimator.run(pubs[2:]).result()]
    for result, precision in zip(results, [2**-7, 0.02, 0.05, 0.1], strict=True):
        assert result.metadata["target_precision"] == precision
        assert precision / 3 < result.data.stds <= 1.1 * precision
    assert (estimator.default_precision, FermionicShadowEstimator().default_precision) == (0.1, 1 / 64)


@pytest.mark.parametrize(
    "pubs",
    [
        [(BOUND, [{"ZZ": 1}, {"ZZ": -1}, {"ZZ": 1, "II": 2}])],
        [(BOUND, {"ZZ": 1}), (BOUND.copy(), {"ZZ": -1}), (rotated(0.9, 0.5), {"ZZ": 1, "II": 2})],
        [(TWO, {"ZZ": 1}, [0.5, 0.9]), (TWO, [{"ZZ": -1}, {"ZZ": 1, "II": 2}], {B: 0.9, A: 0.5})],
    ],
    ids=["one pub", "equal circuits", "equal values"],
)
def test_observables_of_one_state_share_their_shots(pubs):
    results = run(*pubs)
    plain, negated, shifted = np.concatenate([result.data.evs.ravel() for result in results])
    assert plain == pytest.approx(-negated) == pytest.approx(shifted - 2)
    alone = run((BOUND, "ZZ"))[0].metadata["total_shots"]
    assert sum(result.metadata["total_shots"] for result in results) < 1.8 * alone


def test_circuits_that_differ_only_inside_a_gate_do_not_share_shots():
    circuits = [QuantumCircuit(2) for _ in range(6)]
    for circuit, label in zip(circuits, ["IX", "XI"], strict=False):
        circuit.append(PauliEvolutionGate(SparsePauliOp(label), 1.0, label="same"), [0, 1])
    for circuit, angle in zip(circuits[2:], [0.3, 2.0], strict=False):
        circuit.append(rotated(angle, 0).to_gate().to_mutable(), [0, 1])
        circuit.data[0].operation.name = "same"
    circuits[4].initialize("01")
    circuits[5].initialize("10")
    pubs = [(circuit, {"IZ": 1, "II": index}) for index, circuit in enumerate(circuits)]
    for result, expected in zip(run(*pubs), exact(*pubs), strict=True):
        assert_agrees(estimate(result), expected)


def test_the_same_question_asked_again_gets_an_independent_answer():
    [result] = run((TWO, H, [[0.5, 0.9]] * 60), precision=0.05)
    assert_agrees(estimate(result), exact((BOUND, H))[0], spread=(0.6, 1.4))
    assert 0.6 < result.data.evs.std() / result.data.stds.mean() < 1.4


def test_the_total_shots_of_the_pubs_add_up_to_those_that_the_sampler_ran():
    sampler = GatedSampler()
    results = run((TWO, H, ANGLES[0, :2]), (BOUND, "ZZ"), (BOUND, "XI"), precision=0.1, sampler=sampler)
    assert sum(result.metadata["total_shots"] for result in results) == sampler.shots
    assert all(0 < result.metadata["num_settings"] < result.metadata["total_shots"] for result in results)


def on_a_line(circuit, width, level):
    layout = [width - 1, width - 4, width - 3][: circuit.num_qubits]
    line = CouplingMap.from_line(width)
    return transpile(
        circuit, coupling_map=line, initial_layout=layout, optimization_level=level, seed_transpiler=0
    )


@pytest.mark.parametrize(("width", "level"), [(5, 0), (5, 3), (127, 1)])
def test_a_transpiled_circuit_works_with_its_layout_applied_to_the_observables(width, level):
    placed = on_a_line(TWO, width, level)
    [result] = run((placed, H.apply_layout(placed.layout), ANGLES[0]))
    assert_agrees(estimate(result), exact((TWO, H, ANGLES[0]))[0])


def test_swaps_that_the_transpiler_folded_into_the_layout_are_followed():
    circuit = BOUND.copy()
    circuit.swap(0, 1)
    folded = transpile(circuit, basis_gates=["u", "cx"], optimization_level=2)
    assert folded.layout.final_index_layout() == [1, 0]
    observables = [H.apply_layout(folded.layout), SparsePauliOp("IX").apply_layout(folded.layout)]
    assert_agrees(estimate(run((folded, observables))[0]), exact((circuit, [H, "IX"]))[0])


def test_an_observable_may_act_on_an_ancilla_unless_the_modes_were_declared():
    placed = on_a_line(BOUND, 5, 0)
    pub = (placed, H.apply_layout(placed.layout) + SparsePauliOp("IIIIZ"))
    assert_agrees(estimate(run(pub)[0]), exact(pub)[0])
    with pytest.raises(ValueError, match=r"qubits \[0\], which hold no mode"):
        run(pub, num_particles=1)


def test_a_wide_circuit_with_no_layout_is_measured_only_where_it_is_used():
    wide = QuantumCircuit(100).compose(BOUND, [70, 3])
    observables = [H.apply_layout([70, 3], 100), SparsePauliOp("ZX").apply_layout([70, 50], 100)]
    assert_agrees(estimate(run((wide, observables))[0]), exact((BOUND, [H, "IX"]))[0])


BAD_PUBS = {
    "wrong width": ((BOUND, "ZZZ"), r"circuit \(2\).*observable \(3\)"),
    "one wrong width": ((BOUND, ["ZZ", "Z"]), r"circuit \(2\).*observable \(1\)"),
    "layout not applied": ((on_a_line(BOUND, 5, 0), H), "apply_layout"),
    "no values": ((TWO, H), r"unbound parameters \(a, b\)"),
    "many unbound": ((MANY, H), r"θ\[3\] and 7 more"),
    "a value missing": ((TWO, H, {A: 1}), r"unbound parameters \(b\)"),
    "too few values": ((TWO, H, [1]), r"2 parameters.*shape \(1,\)"),
    "values for no parameters": ((BOUND, H, [1]), r"0 parameters.*shape \(1,\)"),
    "a stranger's value": ((ONE, H, {A: 1, B: 2}), r"lacks.*\(b\)"),
    "nan value": ((TWO, H, [1, np.nan]), "parameter value is NaN"),
    "infinite value": ((TWO, H, {A: 1, B: np.inf}), "NaN or infinite"),
    "nan coefficient": ((BOUND, SparsePauliOp(["ZZ", "XX"], [1, np.nan])), "coefficient that is NaN"),
    "nan constant": ((BOUND, {"II": np.nan}), "coefficient that is NaN"),
    "infinite coefficient": ((BOUND, {"ZZ": np.inf}), "NaN or infinite"),
    "non-hermitian": ((BOUND, SparsePauliOp(["ZZ", "XY"], [1, 1e-3j])), "Non-Hermitian.*0.001"),
    "imaginary pauli": ((BOUND, Pauli("iZZ")), "Non-Hermitian"),
    "tiny and non-hermitian": ((BOUND, H * 1e-12j, None, 1e-14), "Non-Hermitian"),
    "unbound coefficient": ((BOUND, SparsePauliOp(["ZZ"], np.array([A]))), "observable has unbound"),
    "unmapped": ((BOUND, FermionicOp({"+_0 -_1": 1})), r"FermionicOp.*mapper\.map"),
    "tapered away": ((BOUND, [H, None]), "TaperedQubitMapper gives None"),
    "matrix": ((BOUND, np.eye(4)), "must be a SparsePauliOp"),
    "empty mapping": ((BOUND, {}), "empty mapping"),
    "shapes": ((TWO, [H, H], ANGLES[0]), "not broadcastable"),
    "zero precision": ((BOUND, H, None, 0), "precision must be a positive"),
    "zero precision in an estimator pub": (
        EstimatorPub.coerce((BOUND, H), 0.0),
        "precision must be a positive",
    ),
    "no circuit": ((H, BOUND), "start with a QuantumCircuit, not SparsePauliOp"),
    "no observable": ((BOUND,), "list of pubs"),
    "not wrapped": (BOUND, "Wrap a single pub in a list"),
}


@pytest.mark.parametrize("name", BAD_PUBS)
def test_a_bad_pub_is_refused_by_its_cause_before_any_pub_runs(name):
    pub, message = BAD_PUBS[name]
    sampler = GatedSampler()
    with pytest.raises((ValueError, TypeError), match=message):
        FermionicShadowEstimator(sampler=sampler).run([(BOUND, H), pub])
    assert sampler.calls == 0
