"""Changes to the text of a design file that keep its comments and its order."""

import math
import re
from collections.abc import Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array, InlineTable

from optctl._core.errors import InputError, OptctlError
from optctl.design import parse_toml, plain_toml

# The page changes neither the model nor any key that names a file.
_SECTIONS = ("governor", "mpc", "controller", "profiles", "replay", "uncertainty", "tuning")
_WORD = re.compile(r"[A-Za-z][\w-]*")


def edited(text: str, path: Path, edits: Sequence[tuple[Sequence[Any], Any]]) -> str:
    """Return a file's text with values put at paths of keys and indices. None removes a value."""
    document = tomlkit.parse(plain_toml(text, path))
    for keys, value in edits:
        if keys[0] not in _SECTIONS or "file" in keys:
            raise InputError("the designer does not change that key; edit the file itself")
        _check(value)
        _put(document, keys, value)
    changed = tomlkit.dumps(document)
    return changed if changed.endswith("\n") else changed + "\n"


def typed_value(text: str) -> Any:
    """Return the value that a user typed as TOML. A bare word is text, and nothing is None."""
    if not (text := text.strip()):
        return None
    try:
        (value,) = parse_toml(f"value = {text}", Path("this")).values()
    except (OptctlError, ValueError):
        if _WORD.fullmatch(text):
            return text
        try:
            return float(text)
        except ValueError:
            raise InputError(
                f"{text!r:.60} is not understood; write a number as 0.5, a list as [1, 2], "
                "and a table as { name = 0.1 }"
            ) from None
    return value


def as_typed(value: Any) -> str:
    """Return a value as a user would type it."""
    is_word = isinstance(value, str) and _WORD.fullmatch(value) and typed_value(value) == value
    return value if is_word else _item(value).as_string()


def _check(value: Any) -> None:
    if isinstance(value, Mapping) and "file" in value:
        raise InputError("the designer does not change which files are read; edit the file itself")
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            _check(item)
    elif isinstance(value, float) and math.isnan(value):
        raise InputError("that is not a number; write one as 0.5")


def _put(document: Any, keys: Sequence[Any], value: Any) -> None:
    parent = document
    for key in keys[:-1]:
        if isinstance(key, str) and key not in parent:
            if value is None:
                return
            parent[key] = _blank(parent, key)
        elif key == "limits" and isinstance(parent[key], str):
            parent[key] = [str(parent[key])]
        parent = parent[key]
    last = keys[-1]
    is_there = last < len(parent) if isinstance(last, int) else last in parent
    if isinstance(parent, AoT) and isinstance(value, str):
        value = {"text": value}
    if value is None:
        if is_there:
            del parent[last]
    elif is_there:
        _replace(parent, last, value)
    elif isinstance(last, int):
        parent.append(value if isinstance(parent, AoT) else _item(value))
    elif isinstance(value, Mapping) and len(keys) <= 2 and keys[0] in (last, "profiles"):
        parent[last] = _blank(parent, last)
        for key, item in value.items():
            parent[last][key] = _item(item)
    else:
        parent[last] = _item(value)


def _blank(parent: Any, key: str) -> Any:
    if key == "limits":
        return tomlkit.array()
    if key in ("noise", "values") or isinstance(parent, InlineTable):
        return tomlkit.inline_table()
    return tomlkit.table(is_super_table=key in ("profiles", "tuning"))


def _replace(parent: Any, key: Any, value: Any) -> None:
    """Change only the parts that differ, so that the comments among them stay."""
    old = parent[key]
    if old == value and isinstance(old, bool) == isinstance(value, bool):
        return
    is_table = isinstance(old, MutableMapping) and not isinstance(old, InlineTable)
    if is_table and isinstance(value, Mapping):
        for name in [*(name for name in old if name not in value), *value]:
            if name in old:
                _put(old, [name], value.get(name))
            else:
                old[name] = _item(value[name])
    elif isinstance(old, Array) and isinstance(value, list) and len(old) == len(value):
        for i, item in enumerate(value):
            _replace(old, i, item)
    else:
        parent[key] = _item(value)


def _item(value: Any) -> Any:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _item(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        return tomlkit.array(f"[{', '.join(_item(item).as_string() for item in value)}]")
    return tomlkit.item(value)
