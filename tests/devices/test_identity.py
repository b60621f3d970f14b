"""What tells the shots of one experiment from those of another."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.server_side import SamplerV2 as ServerSideSampler

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.devices.backends import make_executor
from qiskit_fermionic_shadows.storage.checkpoint.checkpoint import CallIdentity
from qiskit_fermionic_shadows.storage.checkpoint.old_versions import call_of_version_2
from tests.devices.doubles import line_device
from tests.devices.service import ibm_backend
from tests.oracles import assert_agrees


def misreading(flip):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - flip, flip], [flip, 1 - flip]]))
    return model


def noisy(error, gate="x", qubit=0):
    model = NoiseModel()
    model.add_quantum_error(error, gate, [qubit])
    return AerSimulator(noise_model=model)


class Flipper(StatevectorSampler):
    def __init__(self, flip):
        super().__init__()
        self._flip, self.calls = flip, 0


def compiled(backend, level=1, seed=0, **options):
    manager = generate_preset_pass_manager(level, backend, seed_transpiler=seed, **options)
    return {"backend": backend, "pass_manager": manager}


def experiments():
    backends = [
        AerSimulator(),
        AerSimulator(method="matrix_product_state"),
        AerSimulator(method="matrix_product_state", matrix_product_state_max_bond_dimension=2),
        AerSimulator(noise_model=misreading(0.01)),
        AerSimulator(noise_model=misreading(0.02)),
        noisy(depolarizing_error(0.1, 1)),
        noisy(depolarizing_error(0.2, 1)),
        noisy(depolarizing_error(0.1, 1), "sx"),
        noisy(depolarizing_error(0.1, 1), qubit=1),
        noisy(amplitude_damping_error(0.1)),
        noisy(amplitude_damping_error(0.2)),
        GenericBackendV2(2, seed=0),
        GenericBackendV2(2, seed=1),
        AerSimulator.from_backend(GenericBackendV2(2, seed=0)),
        AerSimulator.from_backend(GenericBackendV2(2, seed=0), noise_model=None),
        line_device(3),
        line_device(3, two="ecr"),
        ibm_backend(),
        FakeManilaV2(),
    ]
    samplers = [
        StatevectorSampler(),
        Flipper(0.1),
        Flipper(0.2),
        AerSampler(),
        AerSampler(options={"backend_options": {"noise_model": misreading(0.01)}}),
        AerSampler(options={"run_options": {"noise_model": misreading(0.01)}}),
        AerSampler.from_backend(AerSimulator(noise_model=misreading(0.02))),
        BackendSamplerV2(backend=AerSimulator(), options={"run_options": {"noise_model": misreading(0.01)}}),
        SamplerV2(ibm_backend(), {"twirling": {"enable_gates": True}}),
        SamplerV2(ibm_backend(), {"dynamical_decoupling": {"enable": True}}),
        ServerSideSampler(ibm_backend()),
        ServerSideSampler(ibm_backend(), {"dynamical_decoupling": {"enable": True}}),
    ]
    line = line_device(3)
    return [
        *({"backend": backend} for backend in backends),
        *({"sampler": sampler} for sampler in samplers),
        compiled(line),
        compiled(line, 3),
        compiled(line, initial_layout=[0, 1]),
        compiled(line, initial_layout=[1, 2]),
    ]


def identity(backend=None, sampler=None, **options):
    executor = make_executor(backend, sampler, needs_jobs=True, **options)
    return json.dumps(executor.description(), sort_keys=True)


def test_experiments_differ_and_each_is_the_same_in_another_process():
    here = [identity(**options) for options in experiments()]
    assert [here.index(one) for one in here] == list(range(len(here)))
    script = (
        "from tests.devices.test_identity import experiments, identity\n"
        "for options in experiments(): print(identity(**options))"
    )
    there = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "random"},
    )
    assert there.stdout.splitlines() == here


def test_a_recalibration_changes_nothing_even_with_a_pass_manager():
    def recalibrate(properties):
        for entry in [*properties["qubits"][1], *properties["gates"][-6]["parameters"]]:
            entry["value"] *= 0.9
        properties["qubits"][4].append(
            {**properties["qubits"][4][0], "name": "operational", "unit": "", "value": 0}
        )

    for level in range(4):
        before, after = (compiled(ibm_backend(edit), level) for edit in (None, recalibrate))
        assert identity(**before) == identity(**after)


def test_seeds_speed_bookkeeping_and_mode_change_nothing():
    quick = AerSimulator(seed_simulator=1, max_parallel_threads=1, shots=7)
    assert identity(quick) == identity(AerSimulator())
    tagged = {"max_execution_time": 60, "environment": {"job_tags": ["again"]}}
    assert identity(Batch(ibm_backend()), sampler_options=tagged) == identity(ibm_backend())


@pytest.mark.parametrize("make", [FakeManilaV2, lambda: GenericBackendV2(2, seed=0)])
def test_use_changes_nothing(make):
    options, circuit = compiled(make(), 2), QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.measure_all()
    executor = make_executor(sampler=None, needs_jobs=True, **options)
    before = executor.description()
    options["backend"].run(options["pass_manager"].run(circuit), shots=1).result()
    assert executor.description() == before
    options["backend"].set_options(noise_model=misreading(0.1))
    assert json.loads(identity(**options)) != before


def test_one_folder_keeps_two_noise_models_apart(tmp_path):
    for flip in (0.01, 0.2):
        estimator = FermionicShadowEstimator(
            AerSimulator(noise_model=misreading(flip)), checkpoint=tmp_path, mitigation=None
        )
        data = estimator.run([(QuantumCircuit(1), "Z")], precision=0.02).result()[0].data
        assert_agrees((data.evs, data.stds), 1 - 2 * flip)


def test_a_call_of_version_2_is_found_for_its_own_device_and_no_other(tmp_path):
    """The file has what the release that wrote that version said of each of the experiments."""
    stored = json.loads((Path(__file__).parents[1] / "storage/checkpoint-2/devices.json").read_text())
    calls = [CallIdentity({"mitigation": []}, json.loads(identity(**each))) for each in experiments()]
    # Of a pass manager, that version's description tells only that there was one.
    calls = calls[: len(stored)]
    for number, device in enumerate(stored):
        folder = (tmp_path / calls[0].place(0)).with_name(f"{number:02}")
        (folder / "trip-1").mkdir(parents=True)
        (folder / "trip-1" / "0.json").touch()
        (folder / "finished").touch()
        (folder / "call.json").write_text(json.dumps({"device": device}))
    assert [int(call_of_version_2(tmp_path, call, 0).name) for call in calls] == list(range(len(stored)))
