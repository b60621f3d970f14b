"""Files of shadows whose rotations give the RDMs by least squares, or that rest on light cones."""

import json
from importlib import import_module

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from qiskit_fermionic_shadows import FermionicShadow
from tests.oracles import assert_agrees, exact_rdm
from tests.storage.test_version_2 import arrays_of, version_of

sample = import_module("tests.storage.version-3.write")
PATH = sample.HERE / "orbits.npz"


def test_the_sample_opens_with_the_values_that_it_was_saved_with(tmp_path):
    FermionicShadow.load(PATH).save(again := tmp_path / "again.npz")
    for path in (PATH, again):
        assert version_of(path) == 3
        estimate = FermionicShadow.load(path).rdm(2, packed=True)
        np.testing.assert_allclose(estimate.value, np.load(sample.HERE / "rdm.npy"), atol=1e-7)
        assert_agrees(estimate, exact_rdm(sample.STATE, 2, packed=True))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("charges", lambda charges: charges[::-1]),
        ("charges", lambda charges: charges << 40),
        ("covariances", np.negative),
        ("covariances", lambda covariances: covariances[1:]),
    ],
)
def test_orbits_that_do_not_fit_the_rotations_are_refused(name, change, tmp_path):
    arrays = arrays_of(PATH)
    orbits = json.loads(arrays["header"].tobytes())["series"][0]["rounds"][-1]["orbits"]
    arrays[f"array_{orbits[name]}"] = change(arrays[f"array_{orbits[name]}"]).copy()
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=f"damaged.*{name}"):
        FermionicShadow.load(tmp_path / "bad.npz")


def test_the_sample_with_light_cones_gives_the_elements_that_it_never_measured(tmp_path):
    FermionicShadow.load(sample.HERE / "light-cones.npz").save(again := tmp_path / "again.npz")
    assert version_of(again) == 3
    estimate = FermionicShadow.load(again).rdm(1)
    assert_agrees(estimate, exact_rdm(Statevector(sample.PAIRS).data, 1))
    assert estimate.std[2, 3] > estimate.std[3, 4] == 0
