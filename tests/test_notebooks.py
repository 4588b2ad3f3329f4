"""The notebooks run from top to bottom, on the public API alone."""

import ast
import json
from importlib import import_module
from pathlib import Path

import pytest

import optctl

NOTEBOOKS = sorted((Path(__file__).resolve().parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def is_public(dotted):
    """Return whether each step from `optctl` to a name is in its package's `__all__`."""
    parts = dotted.split(".")
    if parts[0] != optctl.__name__:
        return True
    return all(
        part in getattr(import_module(".".join(parts[:i])), "__all__", ())
        for i, part in enumerate(parts[1:], start=1)
    )


def private_names(source):
    """Return the imports that are not public, and the attributes that start with one underscore."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found += [prefix + one.name for one in node.names if not is_public(prefix + one.name)]
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-2:] != "__":
            found.append(node.attr)
    return found


def test_a_private_name_is_noticed():
    source = "from optctl.sets import Polytope\nfrom optctl.solvers import lp\nPolytope._frame"
    assert private_names(source) == ["optctl.solvers.lp", "_frame"]


@each_notebook
def test_a_notebook_uses_no_private_name_and_holds_no_output(path):
    cells = code_cells(path)
    assert not private_names("\n".join("".join(cell["source"]) for cell in cells))
    assert not any(cell["outputs"] for cell in cells)


@each_notebook
def test_a_notebook_runs_and_its_page_shows_its_plots(path, tmp_path):
    reason = "running notebooks needs the docs extra: pip install 'optctl[docs]'"
    pytest.importorskip("nbclient", reason=reason)
    pytest.importorskip("ipykernel", reason=reason)
    from docs.render_notebooks import render

    page = render(path, tmp_path).read_text(encoding="utf-8")
    pictures = list(tmp_path.glob("*.png"))
    assert page.count("```python") == len(code_cells(path))
    assert pictures and all(f"({picture.name})" in page for picture in pictures)
