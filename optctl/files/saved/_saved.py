"""Saving sets, governors, controllers and tables as versioned JSON."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import FileError, InputError
from optctl.files.tables import decode, read_bytes

from ._saved_kinds import decode_object, encode_object

VERSION = 1
_AGAIN = "restore it from a copy, or make it again"


def save(thing: Any, path: PathLike) -> Path:
    """Write a set, a governor, a controller, a table or a system as JSON, and return the path.

    The file has a format version and a checksum, holds no code, and loads to the same numbers.
    A controller is saved as it was designed, without the memory of its steps.

    Examples:
        >>> import pathlib, tempfile
        >>> from optctl import Polytope
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = save(Polytope.box([0, 0], [1, 2]), pathlib.Path(folder, "box.json"))
        ...     load(path).volume()
        2.0
    """
    content = encode_object(thing)
    whole = {"format": "optctl", "version": VERSION, "sha256": _digest(content), "content": content}
    return write_atomic(path, _layout(whole, "") + "\n")


def load(path: PathLike) -> Any:
    """Return what `save` or `optctl design` wrote.

    Raises:
        FileError: If the file is damaged, was edited, or is from a newer optctl.
    """
    file = Path(path)
    try:
        whole = json.loads(decode(read_bytes(file), file))
        if not isinstance(whole, dict) or whole.get("format") != "optctl":
            raise FileError(f"{file} was not saved by optctl; give a file from save() or `design`")
        check_version(whole.get("version"), VERSION, file)
        is_intact = whole.get("sha256") == _digest(whole.get("content"))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise FileError(f"{file} is not valid JSON ({str(error)[:120]}); {_AGAIN}") from None
    if not is_intact:
        raise FileError(f"{file} is damaged or was edited: its checksum does not match; {_AGAIN}")
    try:
        return decode_object(whole["content"])
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise FileError(f"{file} is damaged ({str(error)[:300]}); {_AGAIN}") from None


def check_version(version: Any, newest: int, path: Path) -> None:
    """Raise unless a file's format version is one that this optctl reads."""
    if type(version) not in (int, float) or version % 1 or version < 1:
        raise FileError(f"{path} has the version {version!r:.40}; that of this format is {newest}")
    if version > newest:
        raise FileError(
            f"{path} is in format version {version}, but this optctl reads only up to {newest}; "
            "install a newer optctl"
        )


def _digest(content: Any) -> str:
    """Hash the values and not the text, so that another program may lay the file out anew."""
    numbers_as_floats = json.loads(json.dumps(content), parse_int=lambda text: float(text) + 0.0)
    text = re.sub(r"-0\.0\b", "0.0", json.dumps(numbers_as_floats, sort_keys=True))
    return hashlib.sha256(text.encode()).hexdigest()


def _layout(value: Any, indent: str) -> str:
    """Return JSON with one row of a matrix a line."""
    inner = indent + " "
    if isinstance(value, dict):
        items = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
