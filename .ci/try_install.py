"""Try an installation.

``python try_install.py`` checks one that has no extra. ``python try_install.py README.md`` runs the README's
examples, which need PySCF and ffsim.
"""

import re
import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from qiskit import QuantumCircuit

import qiskit_fermionic_shadows as package
from qiskit_fermionic_shadows import plots


def try_without_extras():
    assert find_spec("pyscf") is None, "PySCF came with the plain installation"
    assert (files(package) / "py.typed").is_file()
    for name in package.__all__:
        getattr(package, name)

    circuit = QuantumCircuit(2)  # one particle, shared equally between two modes
    circuit.h(0)
    circuit.cx(0, 1, ctrl_state=0)
    estimator = package.FermionicShadowEstimator(seed=1)
    data = estimator.run([(circuit, {"XX": 1, "ZI": 1})], precision=0.01).result()[0].data
    assert abs(data.evs - 1) < 5 * data.stds
    value, std = estimator.collect(circuit, order=1, precision=0.01).rdm(1)
    assert (abs(value - 0.5) < 5 * std).all()

    for extra, use in {
        "plot": lambda: plots.plot_matching([0, 2, 1, 3]),
        "dask": lambda: package.reduce_rdm(["shadow.npz"], 1),
    }.items():
        try:
            use()
        except ImportError as error:
            message = str(error)
        else:
            message = "No ImportError was raised."
        assert f"[{extra}]" in message, message
        assert "pip install" in message, message
    print("The estimator runs with no extra, py.typed is there, and missing extras give their pip lines.")


def run_examples(page):
    examples = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    assert examples, f"{page} has no example"
    exec("\n".join(examples), {"__name__": "__main__"})
    print("The README's examples ran.")


assert Path(package.__file__).is_relative_to(sys.prefix), "the checkout was imported, not the installation"
if sys.argv[1:]:
    run_examples(Path(sys.argv[1]))
else:
    try_without_extras()
