"""A study uses only what a user has."""

import ast
from importlib import import_module
from pathlib import Path

import pytest

import optctl.studies

ROOT = Path(optctl.studies.__file__).parent
STUDY_FILES = sorted(ROOT.glob("*/*.py"))
# The files in `ROOT` itself are no studies: they check arguments, and write reports for them.
SHARED = (
    "optctl._core.",
    "optctl.report.",
    "optctl.design.",
    "optctl.export.",
    "optctl.offline.sweeps.",
    "optctl.offline.verification.",
)


def is_public(dotted):
    """Return whether each step from `optctl` to a name is in its package's `__all__`."""
    parts = dotted.split(".")
    return parts[0] != "optctl" or all(
        part in getattr(import_module(".".join(parts[:i])), "__all__", ())
        for i, part in enumerate(parts[1:], start=1)
    )


def private_imports(source, package):
    """Return the private names of other packages than `optctl.studies` that a module imports."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[0] if node.level else None
            names += [".".join(filter(None, [base, node.module, a.name])) for a in node.names]
    return [n for n in names if not (n.startswith("optctl.studies.") or is_public(n))]


def private_attributes(source, own):
    """Return the attributes with one underscore that a module uses, other than those in `own`."""
    used = (node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return [name for name in used if name[0] == "_" and name[-2:] != "__" and name not in own]


def defined_in(paths):
    """Return the functions and the attributes of `self` that some files define."""
    names = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return names


def test_private_names_are_noticed():
    source = (
        "from optctl import IMC\nfrom .._study import Finding\nfrom ...solvers import lp\n"
        "import optctl.linear._system\nself._mine = imc._output"
    )
    found = private_imports(source, "optctl.studies.hybrid")
    assert found == ["optctl.solvers.lp", "optctl.linear._system"]
    assert private_attributes(source, {"_mine"}) == ["_output"]
    assert len(STUDY_FILES) > 30


@pytest.mark.parametrize("path", STUDY_FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_study_uses_no_private_name(path):
    source = path.read_text("utf-8")
    assert not private_imports(source, f"optctl.studies.{path.parent.name}")
    assert not private_attributes(source, defined_in(path.parent.glob("*.py")))


def test_what_the_studies_share_needs_only_the_core_and_the_report():
    for path in ROOT.glob("*.py"):
        found = private_imports(path.read_text("utf-8"), "optctl.studies")
        assert not [name for name in found if not name.startswith(SHARED)], path.name
