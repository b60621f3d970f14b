"""A new method is one class and one line in the table, with many variants and a memory."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from qiskit_fermionic_shadows import FermionicShadow, FermionicShadowEstimator
from qiskit_fermionic_shadows.circuits.circuit_sets import STATE
from qiskit_fermionic_shadows.mitigation import variants
from qiskit_fermionic_shadows.mitigation.choices import METHODS
from qiskit_fermionic_shadows.mitigation.method import Mitigation
from tests.mitigation.noisy import hydrogen

LABELS = (2, 3, 5, 7, 11)


@dataclass(frozen=True)
class Learned:
    earlier_rounds: int
    key = b""


class Averaging(Mitigation):
    """Runs five labelled copies, and adds the number of its earlier rounds to the mean."""

    name, code = "averaging", 99
    levels, runs_variants = (), True

    def most_shots(self, state_shots):
        return len(LABELS) * variants.variant_shots(1, state_shots)

    def variants(self, circuits, *, is_random):
        copies = (variants.repeated(circuits, self.name, 1, is_random=is_random, label=k) for k in LABELS)
        return [part for copy in copies for part in copy]

    def keep(self, plan):
        rounds = plan.state.memory.setdefault(self.name, [])
        rounds += [plan.executed] * (not any(earlier is plan.executed for earlier in rounds))
        return variants.kept_variants(plan, self.name) | {"averaging_earlier": np.array(len(rounds) - 1)}

    def restore(self, calibration, read):
        labels, shots = variants.restored_variants(calibration, read, self.name)
        assert labels == LABELS
        return calibration.with_method(self.name, shots, Learned(int(read("averaging_earlier", ()))))

    def correct(self, estimates, summed):
        sums = (summed.sums[variants.variant_key(self.name, label)] for label in LABELS)
        copies = [summed.earlier(replace(summed, sums={STATE: copy})) for copy in sums]
        mean = variants.weighted_sum([estimates, *copies], [1 / 6] * 6)
        return replace(mean, means=mean.means + summed.learned[self.name][0].earlier_rounds)


@pytest.mark.parametrize("keeps_jobs", [False, True])
def test_a_new_method_is_run_saved_and_remembered_between_calls(keeps_jobs, monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, Averaging.name, Averaging())
    circuit, checkpoint = hydrogen()[0], tmp_path / "jobs" if keeps_jobs else None
    circuit.rx(0.5, 3)
    estimator = FermionicShadowEstimator(mitigation="averaging", seed=1, checkpoint=checkpoint)
    first, second = (estimator.collect(circuit, order=1, shots=shots) for shots in (30_000, 30_001))
    raw, averaged = first.unmitigated().expectation("IIIZ"), first.expectation("IIIZ")
    assert averaged.std == pytest.approx(raw.std / np.sqrt(6), rel=0.4)
    assert abs(averaged.value - raw.value) < 4 * raw.std
    # Only the second call finds an earlier round in the method's memory.
    assert abs(second.expectation("IIIZ").value - averaged.value) > 0.2
    second.save(tmp_path / "second")
    assert FermionicShadow.load(tmp_path / "second").expectation("IIIZ") == second.expectation("IIIZ")
