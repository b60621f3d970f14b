"""Imports go one way, as the data does. docs/architecture.md says what each layer is for."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import qiskit_fermionic_shadows

ROOT = Path(qiskit_fermionic_shadows.__file__).parent
# A folder imports only from those before it. "" is the package's own files.
LAYERS = [
    *("_base", "algebra", "statistics", "data", "classical", "circuits", "estimation", "mitigation"),
    *(
        "schemes",
        "planning",
        "simulation",
        "storage",
        "devices",
        "driver",
        "rdms",
        "",
        "vqe",
        "chemistry",
        "analysis",
        "plots",
    ),
]


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(path): path for path in ROOT.rglob("*.py")}


def imports(module):
    """The package's modules that one imports, also inside functions and for type checking."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            yield from {name if name in FILES else source for name in names} & FILES.keys()
        elif isinstance(node, ast.Import):
            yield from {alias.name for alias in node.names} & FILES.keys()


def layer(module):
    name = [*module.split("."), ""][1]
    is_folder = (ROOT / name).is_dir()
    return LAYERS.index(name if is_folder or name in LAYERS else "")


GRAPH = {module: set(imports(module)) for module in FILES if module != ROOT.name}


def test_no_folder_imports_from_a_later_one():
    assert sum(map(len, GRAPH.values())) > len(GRAPH)
    assert not [(module, own) for module in GRAPH for own in GRAPH[module] if layer(own) > layer(module)]


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(GRAPH).static_order()) >= set(GRAPH)


def test_only_the_mitigation_folder_knows_the_methods():
    methods = ("readout", "robust", "parity", "particle-number", "symmetry-adjusted")
    outside = [path for path in FILES.values() if path.parent.name != "mitigation"]
    named = {
        (path.name, node.value)
        for path in outside
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and node.value in methods
    }
    assert not named
