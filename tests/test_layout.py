"""A package uses another only through its `__init__`, and no modules import in a circle."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import optctl

ROOT = Path(optctl.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in ROOT.rglob("*.py")
}


def package_of(module):
    return module.rpartition(".")[0]


def imported(module, source):
    """Return the modules of optctl that a module imports, other than packages."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package_of(module))
            names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return names & MODULES.keys()


def trespasses(module, source):
    # `_core` is a shelf of small tools, whose modules are there for everybody.
    allowed = (package_of(module), "optctl._core")
    return {name for name in imported(module, source) if package_of(name) not in allowed}


def test_no_package_imports_a_module_of_another():
    assert not {name: found for name, text in MODULES.items() if (found := trespasses(name, text))}


def test_a_trespass_is_noticed():
    source = "from optctl.linear import _system, connect\nfrom ..sets.polytope._hull import x"
    expected = {"optctl.linear._system", "optctl.sets.polytope._hull"}
    assert trespasses("optctl.mpc._mpc", source) == expected


def circle(modules):
    """Return some modules that import each other, if only for annotations or inside a function."""
    graph = {name: imported(name, source) for name, source in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_no_modules_import_each_other_in_a_circle():
    assert not circle(MODULES)


def test_a_circle_is_noticed():
    trim, plant = "optctl.plants._trim", "optctl.plants._plant"
    for_annotations = "if TYPE_CHECKING:\n    from ._plant import NonlinearPlant"
    assert circle({trim: for_annotations, plant: "from . import _trim"}) == {trim, plant}
