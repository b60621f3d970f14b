"""The tutorials run, and are stored with their outputs."""

import re

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

from tests.notebooks import NOTEBOOKS, executed

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# Smaller cases run every line that the stored ones do.
SHORTER = {
    "1-estimator": [
        ("; H 0 0 2; H 0 0 3", ""),
        ("for _ in range(100)", "for _ in range(3)"),
        ("linspace(0, 3, 7)", "linspace(0, 3, 3)"),
    ],
    "2-dissociation": [("[0.5, 0.735, 1.0, 1.3, 1.7, 2.1, 2.6]", "[1.0]"), ("shots=200_000", "shots=2000")],
    "3-rdms": [("precision=0.002", "shots=3000"), ("(2000, 8000, 32_000, 128_000, 512_000)", "(2000, 3000)")],
    "4-hardware": [
        ("frozen = 3", "frozen = 4"),
        ('"maxfun": 500', '"maxfun": 1'),
        ("(0.004, 0.002, 0.001)", "(0.001,)"),
        ("estimator.run(pubs, precision=0.001)", "estimator.run(pubs, precision=0.02)"),
        ("cheaper.run(pubs, precision=0.001)", "cheaper.run(pubs, precision=0.02)"),
    ],
    "5-schemes": [
        ('basis="631g"', 'basis="sto3g"'),
        ("QuantumCircuit(8)", "QuantumCircuit(4)"),
        ("20_000", "500"),
    ],
    "6-nitrogen": [
        ("linspace(0.95, 2.0, 15)", "linspace(0.95, 1.1, 2)"),
        ("chosen = [0, 2, 5, 9, 14]", "chosen = [1]"),
        ("CASSCF(mean_field, 4, 4)", "CASSCF(mean_field, 2, 2)"),
        ('"B3u": 1, "B2g": 1, "B3g": 1}, {"Ag": 3,', '"B3g": 1}, {"B3u": 1, "Ag": 3,'),
        (
            'UCC(4, (2, 2), "d", mapper, initial_state=HartreeFock(4, (2, 2),',
            'UCC(2, (1, 1), "d", mapper, initial_state=HartreeFock(2, (1, 1),',
        ),
        ("resamples=16", "resamples=4"),
        ('basis="6-31g"', 'basis="sto3g"'),
        ("accuracy=1e-3), accuracy=2e-3", "accuracy=1e-2), accuracy=2e-2"),
    ],
    "7-lattice": [("12, 2, 0.005", "7, 1, 0.05")],
}


@pytest.fixture(scope="session")
def kernel():
    manager = AsyncKernelManager()
    yield manager
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_a_notebook_runs_and_draws_the_plots_that_it_is_stored_with(path, kernel, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = executed(path, SHORTER.get(path.stem, ()), kernel)
    assert count_plots(notebook) == count_plots(nbformat.read(path, as_version=4)) > 0


def test_a_stored_notebook_shows_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"(^|\s)/\w+/", output.get("text") or output.data.get("text/plain", ""))


def test_the_links_of_a_notebook_lead_to_pages(path):
    targets = re.findall(r"\]\((\.\./[^)#]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
