"""Running the tutorials. ``python -m tests.notebooks [notebook ...]`` stores their outputs."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def executed(path, changes=(), kernel=None):
    """The notebook with fresh outputs, from a run in an empty folder. A cell that fails raises.

    ``changes`` are pairs of a text that one cell has, and the text to run in its place. A ``kernel`` is the
    manager of one that is used again, which saves the imports. Its variables are cleared first.
    """
    notebook = nbformat.read(path, as_version=4)
    for old, new in changes:
        [cell] = (own for own in notebook.cells if old in own.source)
        cell.source = cell.source.replace(old, new)
    with TemporaryDirectory() as folder:
        options = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
        if kernel:
            start = f"import os\nos.chdir({folder!r})\n%reset -f"
            notebook.cells.insert(0, nbformat.v4.new_code_cell(start))
        client = NotebookClient(notebook, kernel, resources={"metadata": {"path": folder}}, **options)
        try:
            client.execute()
        finally:
            if kernel and client.kc:
                client.kc.stop_channels()
    return notebook


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"  # No line of progress is stored.
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(executed(path), path)
