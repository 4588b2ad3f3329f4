"""The .ine and .ext files of cdd and lrs."""

import math
import re
from pathlib import Path

import numpy as np

from optctl._core.arrays import Array, count
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import FileError
from optctl.files.tables import decode, read_bytes
from optctl.sets import Polytope, as_polytope

_MAX_BYTES = 32 * 2**20
_MAX_COLUMNS = 1001
_NUMBER = re.compile(r"[+-]?(\d+/\d+|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)", re.ASCII)
_WHOLE = re.compile(r"\d{1,9}", re.ASCII)
_KINDS = {"h-representation": "H", "v-representation": "V"}
_LINEARITY = ("linearity", "equality", "partial_enum")  # cdd still reads the older two

Word = tuple[int, str]  # with its line number


def read_cdd(path: PathLike) -> Polytope:
    """Return the polytope in a cdd or lrs file: half-spaces (.ine) or generators (.ext).

    A half-space row `b, -a` stands for `a x <= b`. A generator row `1, x` is a point and `0, r` a
    ray. Rows named by `linearity` are equalities or lines. Fractions become floats. Of the other
    options only `nonnegative` and `hull` are read. A file may have up to 32 MB.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     read_cdd(write_cdd(f"{folder}/box.ext", Polytope.box([0, 0], [2, 3]))).volume()
        6.0
    """
    file = Path(path)
    text = decode(read_bytes(file, _MAX_BYTES), file).replace("\N{MINUS SIGN}", "-")
    try:
        return _parse(text, file.suffix.lower())
    except FileError as error:
        raise FileError(f"{file}: {error}") from None


def write_cdd(path: PathLike, polytope: Polytope) -> Path:
    """Write a polytope's rows to an .ine file, or its vertices, rays and lines to an .ext file."""
    polytope = as_polytope(polytope, "the set to write")
    suffix = Path(path).suffix.lower()
    if suffix == ".ine":
        kind, rows, linear = "H", np.column_stack([polytope.b, -polytope.A]), 0
    elif suffix == ".ext":
        points, rays, lines = polytope.generators()
        rows = np.vstack([lines, rays, points])
        rows = np.column_stack([np.arange(len(rows)) >= len(rows) - len(points), rows])
        kind, linear = "V", len(lines)
    else:
        raise FileError(f"cannot tell what to write to {path}; end its name with .ine or .ext")
    whole = bool(((rows == rows.round()) & (np.abs(rows) < 2**53)).all())
    text = [
        f"{kind}-representation",
        *([f"linearity {linear} {' '.join(map(str, range(1, linear + 1)))}"] if linear else []),
        "begin",
        f"{len(rows)} {polytope.dim + 1} {'integer' if whole else 'real'}",
        *(" ".join(repr(int(x) if whole else x + 0.0) for x in row) for row in rows.tolist()),
        "end\n",
    ]
    return write_atomic(path, "\n".join(text))


def _parse(text: str, suffix: str) -> Polytope:
    options, body = _sections(text)
    rows = _matrix(body)
    kinds = {_KINDS[words[0]] for _, words in options if words[0] in _KINDS}
    if any(words == ["hull"] for _, words in options):  # cdd's older word for generators
        kinds.add("V")
    if len(kinds) > 1 or (not kinds and suffix == ".ext"):
        raise FileError(
            "put one line, H-representation or V-representation, above begin; "
            "the option hull means the latter"
        )
    linear = np.zeros(len(rows), dtype=bool)
    for line, words in options:
        if words[0] in _LINEARITY:
            linear[_linearity(line, words[1:], len(rows))] = True
    first, rest = rows[:, 0], rows[:, 1:]
    if kinds != {"V"}:
        equalities = 0.0 - rest[linear], first[linear]
        result = Polytope(0.0 - rest[~linear], first[~linear], equalities=equalities)
        if any(words == ["nonnegative"] for _, words in options):
            return result & Polytope.box(np.zeros(result.dim), np.inf)
        return result
    if (bad := (first < 0) | (linear & (first != 0))).any():
        raise FileError(
            f"row {bad.argmax() + 1} starts with {first[bad][0]:g}; "
            "start a point with 1, and a ray or a line with 0"
        )
    points = rest[first > 0] / first[first > 0, None]
    if len(rows) and not len(points):  # rays alone start from the origin
        points = np.zeros((1, rest.shape[1]))
    return Polytope.from_vertices(points, rays=rest[(first == 0) & ~linear], lines=rest[linear])


def _sections(text: str) -> tuple[list[tuple[int, list[str]]], list[Word]]:
    """Return the lines outside `begin` and `end`, and the words between them."""
    options: list[tuple[int, list[str]]] = []
    body: list[Word] = []
    expected = ["begin", "end"]
    for number, line in enumerate(text.lower().split("\n"), start=1):
        words = line.split()
        if not words or (words[0][0] in "*#%" and not (expected == ["end"] and _is_size(words))):
            continue
        if words == expected[:1]:
            expected.pop(0)
        elif words == ["begin"]:
            raise FileError(f"line {number} begins a second polytope; keep one in each file")
        elif expected == ["end"]:
            body += [(number, word) for word in words]
        else:
            options.append((number, line.replace(",", " ").split() or words))
    if expected:
        raise FileError(
            f"there is no line that says {expected[0]}, so it is cut short or is not a cdd file; "
            "the rows must stand between a line begin and a line end"
        )
    return options, body


def _is_size(words: list[str]) -> bool:
    """Return whether this is `rows columns type`. lrs writes stars for rows it did not count."""
    return (
        len(words) == 3
        and bool(_WHOLE.fullmatch(words[0]) or words[0] == "*****")
        and bool(_WHOLE.fullmatch(words[1]))
        and words[2] in ("integer", "rational", "real")
    )


def _matrix(body: list[Word]) -> Array:
    size = [word for _, word in body[:3]]
    if not _is_size(size) or not 2 <= int(size[1]) <= _MAX_COLUMNS:
        raise FileError(
            f"begin is followed by {' '.join(size)!r:.40}; give the number of rows, the number of "
            f"columns (2 to {_MAX_COLUMNS}) and integer, rational or real"
        )
    values = [_number(line, word) for line, word in body[3:]]
    columns = int(size[1])
    rows = int(size[0]) if size[0].isdigit() else len(values) // columns
    if rows * columns != len(values):
        raise FileError(
            f"line {body[0][0]} announces {count(rows, 'row')} of {columns} numbers, but "
            f"{len(values)} numbers follow; correct that line, or the rows"
        )
    return np.array(values).reshape(rows, columns)


def _number(line: int, word: str) -> float:
    if _NUMBER.fullmatch(word):
        top, _, bottom = word.partition("/")
        try:
            value = int(top) / int(bottom) if bottom else float(top)
        except (ArithmeticError, ValueError):
            value = math.nan
        if math.isfinite(value):
            return value
    raise FileError(
        f"line {line} has {word!r:.40}, which is not a finite number; write numbers as 3, -1/2 or "
        "2.5e-3, with spaces between them"
    )


def _linearity(line: int, words: list[str], rows: int) -> list[int]:
    numbers = [int(word) if _WHOLE.fullmatch(word) else -1 for word in words]
    if numbers[:1] != [len(numbers) - 1] or not all(1 <= row <= rows for row in numbers[1:]):
        raise FileError(
            f"line {line} is not a valid linearity; give how many rows it names, then their "
            f"numbers, from 1 to {rows}"
        )
    return [row - 1 for row in numbers[1:]]
