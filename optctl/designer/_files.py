"""The examples on offer, and the one file that the designer reads and writes."""

import os
import re
from functools import cache
from pathlib import Path

from optctl._core.atomic import write_atomic
from optctl._core.errors import InputError
from optctl._core.names import unknown_name
from optctl.design import MAX_BYTES, parse_toml
from optctl.files import decode, read_bytes
from optctl.studies import TARGETS, find_target

from ._draft import Draft, bundled_draft

# A wheel has the examples inside this package, and a checkout has them at its root.
_HERE = Path(__file__).parent
_EXAMPLES = _HERE / "examples" if (_HERE / "examples").is_dir() else _HERE.parents[1] / "examples"
_NAME = re.compile(r"\w[\w .-]{0,100}\.toml")


class Source:
    """A design's file. It has no `path` or `text` until it is saved under a name."""

    def __init__(self, path: Path | None = None) -> None:
        self.path, self._content = path, b""
        self.text: str | None = None

    def read(self) -> str:
        """Return the file's text, and remember it as what a save may replace."""
        assert self.path
        text = decode(content := read_bytes(self.path, MAX_BYTES), self.path)
        parse_toml(text, self.path)
        self._content, self.text = content, text
        return text

    def save(self, text: str, name: str | None, overwrite: bool) -> str:
        """Write the text and return nothing; or return why that would destroy someone's work."""
        if (path := self.path) is None:
            if not _NAME.fullmatch(name or ""):
                raise InputError("give a name such as design.toml, without a folder")
            if os.path.lexists(path := Path(str(name))) and not overwrite:
                return f"{path} exists already."
        elif not overwrite and path.exists() and read_bytes(path, MAX_BYTES) != self._content:
            return f"{path.name} has changed on disk since it was opened."
        content = (text.replace("\n", "\r\n") if b"\r\n" in self._content else text).encode()
        write_atomic(path, content)
        self.path, self._content, self.text = path, content, text
        return ""


@cache
def examples() -> dict[str, str]:
    """Return a line on each example and on each bundled target, by name."""
    paths = _example_paths().values()
    titles = {p.name: parse_toml(p.read_text("utf-8"), p).get("title", "") for p in paths}
    return titles | {name: find_target(name).summary for name in TARGETS}


def _example_paths() -> dict[str, Path]:
    paths = sorted(_EXAMPLES.rglob("*.toml"), key=lambda path: (len(path.parts), path))
    return {path.name: path for path in paths}


def open_source(name: str, is_example: bool = False) -> tuple[Source, Draft]:
    """Return a bundled target, an example, or a user's design file."""
    if name in TARGETS:
        return Source(), bundled_draft(name)
    if is_example:
        path = _example_paths()[name]
        return Source(), Draft(path, path.read_text("utf-8"))
    if not ((path := Path(name)).suffix or path.is_file()):
        raise unknown_name("target (and no design file has that name):", name, TARGETS)
    source = Source(path)
    return source, Draft(path, source.read())
