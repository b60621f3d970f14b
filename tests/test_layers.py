"""Imports go one way, as the data does. docs/architecture.md says what each layer is for."""

import ast
from dataclasses import fields
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import qiskit_fermionic_shadows
from qiskit_fermionic_shadows.mitigation.choices import METHODS
from qiskit_fermionic_shadows.mitigation.residuals import Residuals

ROOT = Path(qiskit_fermionic_shadows.__file__).parent
# A folder imports only from those before it. "" is the package's own files.
LAYERS = [
    *("_base", "algebra", "statistics", "data", "circuits", "classical", "estimation", "mitigation"),
    *(
        "schemes",
        "planning",
        "simulation",
        "storage",
        "devices",
        "driver",
        "rdms",
        "",
        "correction",
        "vqe",
        "chemistry",
        "analysis",
        "plots",
    ),
]


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(path): path for path in ROOT.rglob("*.py")}
tree_of = cache(lambda path: ast.parse(path.read_text()))


def imports(module):
    """The package's modules that one imports, also inside functions and for type checking."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(tree_of(path)):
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


def outside(folder):
    """The syntax trees of all files that are not in a folder."""
    return {module: tree_of(path) for module, path in FILES.items() if folder not in path.parts}


def test_no_other_folder_asks_which_mitigation_methods_are_on():
    """It can neither import a method, nor name one, nor go through those of a `Methods`."""
    others = outside("mitigation")
    assert not [(module, used) for module in others for used in GRAPH.get(module, ()) if ".methods" in used]
    # These are also options of Runtime and of the estimator, and a method of a shadow.
    names = METHODS.keys() - {"twirling", "reference", "extrapolation"}
    # Nothing that is left of `Methods` says yes or no to a kind of method.
    attributes = {"members", "are_named", "needs_numbers", "runs_variants"}
    found = [
        (module, node.lineno)
        for module, tree in others.items()
        for node in ast.walk(tree)
        if (isinstance(node, ast.Constant) and node.value in names)
        or (
            isinstance(node, ast.Attribute)
            and node.attr in attributes
            and "method" in ast.unparse(node.value)
        )
    ]
    assert not found
    assert not [field.name for field in fields(Residuals) if "bool" in field.type]


@cache
def calls_in(tree):
    return {
        ast.unparse(node.func).rpartition(".")[2] for node in ast.walk(tree) if isinstance(node, ast.Call)
    }


def modules_that_call(name):
    trees = {module.removeprefix(f"{ROOT.name}."): tree_of(path) for module, path in FILES.items()}
    return {module for module, tree in trees.items() if name in calls_in(tree)}


def test_only_planning_decides_on_rounds():
    # The others make the probe's round, and rounds of samples that were measured before.
    others = {"mitigation.probing", "data.record", "data.occupations", "storage.rounds"}
    assert {module.partition(".")[0] for module in modules_that_call("Round") - others} == {"planning"}
    assert {module.partition(".")[0] for module in modules_that_call("Forecast")} == {"planning"}


def test_only_the_one_loop_runs_rounds():
    # The second only counts the circuits that a round would have.
    assert modules_that_call("RunningRound") == {"driver.loop", "driver.least_shots"}
    assert modules_that_call("RoundLoop") == {"driver.engine"}
