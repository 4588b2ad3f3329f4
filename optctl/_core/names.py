"""Signal names and units, and the error for a name that does not exist."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .arrays import count
from .errors import InputError, UnknownNameError

_LABEL = re.compile(r"(.*\S)\s+\[([^\[\]]*)\]", re.DOTALL)
_MOST_LISTED = 24


def unknown_name(what: str, name: object, valid: Iterable[str]) -> UnknownNameError:
    """Return the error for an unknown name, with the nearest valid names and the whole list."""
    names = list(dict.fromkeys(valid))
    by_lower = {candidate.lower(): candidate for candidate in names}
    near = difflib.get_close_matches(str(name).lower()[:100], by_lower, n=2, cutoff=0.6)
    hint = f" did you mean {' or '.join(repr(by_lower[n]) for n in near)}?" if near else ""
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    choose = f"{' Choose' if near else ' choose'} from: {listed}" if names else " there is none"
    return UnknownNameError(f"unknown {what} {name!r:.80};{hint}{choose}")


def index_of(name: str | int, names: Sequence[str], what: str = "signal") -> int:
    """Return the position of a name. A position is passed through, once checked."""
    if isinstance(name, str):
        if name in names:
            return names.index(name)
    elif hasattr(name, "__index__") and 0 <= name < len(names):
        return int(name)
    raise unknown_name(what, name, names)


def indices_of(
    wanted: str | int | Iterable[str | int], names: Sequence[str], what: str = "signal"
) -> list[int]:
    """Return the positions of one name or of several."""
    several = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
    return [index_of(name, names, what) for name in several]


def split_label(label: str) -> tuple[str, str]:
    """Split `"p_sm [bar]"` into its name and its unit, which is empty if there is none."""
    match = _LABEL.fullmatch(label.strip())
    name, unit = (match[1], match[2].strip()) if match else (label.strip(), "")
    return name, "" if unit == "-" else unit


def join_label(name: str, unit: str | None) -> str:
    """Return `"name [unit]"`, or the name alone."""
    return f"{name} [{unit}]" if unit else name


def parse_labels(
    labels: str | Iterable[str] | None, what: str, size: int | None = None, prefix: str = ""
) -> tuple[tuple[str, ...], dict[str, str]]:
    """Return the names and the units in a list of labels; by default `prefix1`, `prefix2`, ..."""
    if labels is None:
        return tuple(f"{prefix}{i + 1}" for i in range(size or 0)), {}
    given = (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
    if not all(isinstance(label, str) and label.strip() for label in given):
        raise InputError(f"{what} must be a list of names, but is {given!r:.80}")
    if size is not None and len(given) != size:
        raise InputError(
            f"{what} has {count(len(given), 'name')}, but the matrices have {size}; name each once"
        )
    pairs = [split_label(label) for label in given]
    names = tuple(name for name, _ in pairs)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{what} names {twice!r} twice; give each signal its own name")
    return names, {name: unit for name, unit in pairs if unit}


def reference_name(output: str) -> str:
    """Return the name of the reference that an output follows."""
    return f"{output}_ref"


def with_references(signals: Mapping[str, Any]) -> dict[str, Any]:
    """Return signals at rest together with their references, which have the same values."""
    return {reference_name(name): value for name, value in signals.items()} | dict(signals)
