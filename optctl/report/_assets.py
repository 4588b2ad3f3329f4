"""The scripts and styles that draw charts, to be inlined in a page."""

import json
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from optctl._core.errors import OptctlError

_BUNDLES = ("bokeh.min.js", "bokeh-api.min.js")


def chart_script() -> str:
    """Return BokehJS and our use of it. Bokeh's Python is not needed, so it is not imported."""
    if (spec := find_spec("bokeh")) is None or spec.origin is None:
        raise OptctlError("the interactive plots need Bokeh; run: pip install bokeh")
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    bundles = [(folder / name).read_text("utf-8") for name in _BUNDLES]
    return "\n".join([*bundles, _own("charts.js")])


def page_style() -> str:
    """Return the style of text, tables and charts."""
    return _own("style.css")


def script_json(value: Any) -> str:
    """Return JSON that cannot end the script element in which it stands."""
    return json.dumps(value, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def _own(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
