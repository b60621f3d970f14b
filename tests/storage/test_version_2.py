"""Files of shadows that were planned for observables."""

import json
import re
from importlib import import_module

import numpy as np
import pytest

from qiskit_fermionic_shadows import FermionicShadow
from tests.oracles import assert_agrees, exact_rdm
from tests.schemes.operators import mean

samples = import_module("tests.storage.version-2.write")
VALUES = json.loads((samples.HERE / "values.json").read_text())


def arrays_of(path):
    with np.load(path) as archive:
        return dict(archive)


def version_of(path):
    return json.loads(arrays_of(path)["header"].tobytes())["version"]


@pytest.mark.parametrize("name", samples.CASES)
def test_a_sample_opens_with_the_values_that_it_was_saved_with(name, tmp_path):
    path = samples.HERE / f"{name}.npz"
    assert version_of(path) == 2
    (shadow := FermionicShadow.load(path)).save(tmp_path / "again.npz")
    for own in (shadow, FermionicShadow.load(tmp_path / "again.npz")):
        summary = samples.summary(name, own)
        assert summary.pop("shots") == VALUES[name]["shots"]
        for key, (*values, stds) in summary.items():
            np.testing.assert_allclose(values, VALUES[name][key][:-1], rtol=1e-6, atol=1e-9)
            # A file holds no error bar, and the allowance for unseen outcomes is no part of the format.
            np.testing.assert_allclose(stds, VALUES[name][key][-1], rtol=0.1, atol=1e-9)
    _, operator, order = samples.CASES[name]
    state = samples.TURNED if name == "other-orbitals" else samples.STATE
    assert_agrees(shadow.expectation(operator), mean(operator, state))
    if order:
        assert_agrees(shadow.rdm(order), exact_rdm(state, order))


@pytest.mark.parametrize("name", ["with-rdm", "rotations", "two-parts", "mitigated"])
def test_a_file_with_a_missing_or_cut_array_is_refused_by_name(name, tmp_path):
    arrays, path = arrays_of(samples.HERE / f"{name}.npz"), tmp_path / "broken.npz"
    # A shorter list of methods is a list of methods too.
    lists = {f"array_{own}" for own in re.findall(r'"methods":(\d+)', arrays["header"].tobytes().decode())}
    for key in arrays:
        np.savez(path, **{own: array for own, array in arrays.items() if own != key})
        with pytest.raises(ValueError, match=r"broken\.npz"):
            FermionicShadow.load(path)
        if arrays[key].size and key not in lists:
            np.savez(path, **{**arrays, key: arrays[key].ravel()[:-1]})
            with pytest.raises(ValueError, match=r"broken\.npz"):
                FermionicShadow.load(path)
