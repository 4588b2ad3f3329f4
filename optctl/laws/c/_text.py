"""Comments, numbers and arrays as C."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from optctl._core.errors import InputError

WIDTH = 100


def comment_text(text: str) -> str:
    """Return a user's text as printable ASCII that cannot end, open or extend a C comment."""
    printable = " ".join(text.split())[:400].encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)|(?<=\\)$", " .", printable)


def comment(text: str) -> list[str]:
    """Return the lines of a comment; none for no text."""
    lines = textwrap.wrap(comment_text(text.replace("`", "")), WIDTH - 10, break_long_words=False)
    return ("/* " + "\n * ".join(lines) + " */").split("\n") if lines else []


def described(cls: type, name: str) -> str:
    """Return what the docstring of a class, or of one of its bases, says of an attribute."""
    docs = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in cls.__mro__)
    found = re.search(rf"^    {name}: (.*(?:\n        .*)*)", docs, re.MULTILINE)
    return found[1] if found else ""


def literal(value: Any, real: str) -> str:
    """Return the shortest constant that gives a number. Infinity becomes the largest one."""
    if not isinstance(value, float):
        return str(int(value))
    if np.isnan(value):
        raise InputError("a constant is NaN, so this cannot be exported; check the design")
    if np.isinf(value):
        return "-" * bool(value < 0) + ("FLT_MAX" if real == "float" else "DBL_MAX")
    if real == "double":
        return repr(float(value) + 0.0)
    if abs(value) > float(np.finfo(np.float32).max):
        raise InputError(f"{value:g} is too large for a float; export it in double")
    return f"{np.float32(value if abs(value) >= np.finfo(np.float32).tiny else 0.0)!s}f"


def initializer(array: Any, real: str, notes: Sequence[str] = ()) -> str:
    """Return an array's values in braces. A note stands above each entry at which it changes."""
    if array.ndim == 2:
        rows = (_wrapped(row, real, "    {", "     ").rstrip(",") + "}," for row in array.tolist())
        return "\n".join(["{", *rows, "}"])
    starts = [i for i, note in enumerate(notes) if not i or note != notes[i - 1]] or [0]
    lines = []
    for start, part in zip(starts, np.split(array, starts[1:]), strict=True):
        lines += [f"    /* {comment_text(notes[start])} */"] if notes else []
        lines.append(_wrapped(part.tolist(), real, "    ", "    "))
    return "\n".join(["{", *lines, "}"])


def _wrapped(values: Iterable[float], real: str, first: str, later: str) -> str:
    lines = [first]
    for item in (literal(value, real) for value in values):
        if len(lines[-1]) + len(item) + 2 > WIDTH:
            lines.append(later)
        lines[-1] += f"{item}, "
    return "\n".join(line.rstrip() for line in lines)


def folded(line: str) -> str:
    """Return a line of code, broken at spaces if it is too long."""
    indent = " " * (len(line) - len(line.lstrip()) + 8)
    options = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(line, WIDTH, subsequent_indent=indent, **options)  # type: ignore[arg-type]


def identifiers(code: str) -> set[str]:
    """Return the names in some code, outside its comments and other than members."""
    return set(re.findall(r"(?<![\w.])(?<!->)[A-Za-z_]\w*", without_comments(code)))


def without_comments(code: str) -> str:
    """Return code with its comments taken out."""
    return re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)
