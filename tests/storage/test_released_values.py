"""Files of version 0.1.0 give the numbers that it gave. ``values.json`` was written by that version."""

import json
from pathlib import Path

import numpy as np
import pytest

from qiskit_fermionic_shadows import FermionicShadow
from tests.scores import stacked_rdms

SAVED = Path(__file__).parent / "version-1"
# Each RDM is the upper triangle of the 1-RDM, and then that of the packed 2-RDM.
RELEASED = json.loads((SAVED / "values.json").read_text("utf-8"))
VIEWS = [(path.stem, "rdm") for path in sorted(SAVED.glob("*.npz"))] + [("mitigated", "raw_rdm")]


@pytest.mark.parametrize(("name", "view"), VIEWS)
def test_a_file_gives_the_values_and_errors_of_the_release_that_wrote_it(name, view):
    shadow, released = FermionicShadow.load(SAVED / name), RELEASED[name]
    assert (shadow.shots, shadow.num_settings) == (released["shots"], released["num_settings"])
    [values], [stds] = stacked_rdms([shadow if view == "rdm" else shadow.unmitigated()], (1, 2))
    np.testing.assert_allclose(values.real, released[view]["real"], atol=1e-7)
    np.testing.assert_allclose(values.imag, released[view]["imag"], atol=1e-7)
    # Deviations are summed in single precision.
    np.testing.assert_allclose(stds, released[view]["std"], rtol=1e-3, atol=1e-7)
