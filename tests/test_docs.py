"""Every example runs, the manual builds, and it agrees with the package."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from matplotlib import pyplot

import qiskit_fermionic_shadows as package

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# A coarser precision runs every line. `make packaging` runs the README as it stands.
COARSER = {
    "README.md": ("precision=0.001", "precision=0.03"),
    "start-ffsim.md": ("precision=0.00", "precision=0.0"),
    "pyscf.md": ("accuracy=2e-3", "accuracy=2e-2"),
}


def modules_with_examples():
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    specs = [module.module_finder.find_spec(module.name) for module in found]
    return [spec.name for spec in [package.__spec__, *specs] if ">>>" in Path(spec.origin).read_text("utf-8")]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    if page.name in COARSER:
        assert COARSER[page.name][0] in text
        text = text.replace(*COARSER[page.name])
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # With the blank lines, a traceback gives the line of the page.
        code = "\n" * text.count("\n", 0, block.start(2)) + re.sub(f"(?m)^{block[1]}", "", block[2])
        exec(compile(code, page, "exec"), namespace)


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_of_a_module_print_what_they_show(name):
    failed, attempted = doctest.testmod(importlib.import_module(name), verbose=False)
    assert failed == 0 < attempted


def test_the_manual_builds_with_no_warning_and_documents_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert build.returncode == 0, build.stderr
    reference = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in package.__all__ if f'id="{package.__name__}.{name}"' not in reference] == []
    assert "<blockquote>\n<blockquote>" not in reference, "an example was taken for a quotation"
    assert not re.search(r'<(script|link)[^>]* (src|href)="(https?:)?//', reference)


def test_the_links_of_the_readme_lead_to_files():
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_version_is_the_same_everywhere():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert package.__version__ == PROJECT["version"] == citation["version"]


def test_each_lower_bound_is_the_version_that_is_tested_as_the_oldest():
    extras = [lines for name, lines in PROJECT["optional-dependencies"].items() if name != "dev"]
    bounds = {re.sub(r"\[.*\]", "", line) for lines in [PROJECT["dependencies"], *extras] for line in lines}
    pins = re.findall(r"(?m)^(\S+)==(\S+?)(?:\.0)?$", (ROOT / ".ci" / "oldest.txt").read_text("utf-8"))
    assert bounds == {f"{name}>={version}" for name, version in pins}
