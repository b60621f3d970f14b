"""A noisy simulator with a checkpoint is simulated directly, and resumes."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_fermionic_shadows import FermionicShadowEstimator
from qiskit_fermionic_shadows.devices.simulator import Simulator


@pytest.mark.filterwarnings("ignore::qiskit_fermionic_shadows.CheckpointWarning")
def test_a_rehearsal_resumes_and_repeats_from_its_folder(tmp_path, monkeypatch):
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    sample, shots, allowed = Simulator.sample, [], [1]

    def counted(self, tasks, call):
        if not allowed[0]:
            raise KeyboardInterrupt
        allowed[0] -= 1
        for outcome in sample(self, tasks, call):
            shots.append(len(outcome.bits))
            yield outcome

    def run():
        estimator = FermionicShadowEstimator(FakeManilaV2(), checkpoint=tmp_path, seed=1)
        return estimator.run([(circuit, ["XX", "ZI"])], precision=0.005).result()[0]

    monkeypatch.setattr(Simulator, "sample", counted)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert shots
    allowed[0] = 100
    resumed = run()
    assert sum(shots) == resumed.metadata["total_shots"]
    data = resumed.data
    assert np.all(
        abs(data.evs - [np.sin(0.8), np.cos(0.8)]) < 5 * np.hypot(data.stds, data.systematic_errors)
    )
    allowed[0] = 0
    np.testing.assert_array_equal(run().data.evs, data.evs)


def test_a_checkpoint_does_not_change_the_mitigation(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    for checkpoint in (None, tmp_path):
        estimator = FermionicShadowEstimator(FakeManilaV2(), checkpoint=checkpoint, seed=1)
        result = estimator.run([(circuit, "XX")], precision=0.002).result()[0]
        assert "cancellation" in result.metadata["mitigation"]
