"""The tutorials run, and are stored with their outputs."""

import re

import nbformat
import pytest

from tests.notebooks import NOTEBOOKS, executed

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# One geometry runs every line that five do.
SHORTER = {"6-nitrogen": [("chosen = [0, 2, 5, 9, 14]", "chosen = [2]")]}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_a_notebook_runs_and_draws_the_plots_that_it_is_stored_with(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = executed(path, SHORTER.get(path.stem, ()))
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
