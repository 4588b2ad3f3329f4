"""Cells as numbers: decimal points and commas, grouped digits, clock times and gaps."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TypeAlias

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import FileError

Cell: TypeAlias = str | float

_SPACES = "'\u00a0\u202f\u2009\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eEdD][-+\u2212]?\d{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans(f"{mark}\u2212dD", ".-ee", other + _SPACES) for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d{1,9})?)")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_GAP = re.compile(r"|-+|nan|n/?a|null|none|#n/a|#nv", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#{2,}(?:[,;\t]|$))")


def is_gap(cell: Cell) -> bool:
    """Return whether a cell says that it has no value."""
    return bool(_GAP.fullmatch(cell.strip())) if isinstance(cell, str) else math.isnan(cell)


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number with either decimal mark, or a clock time."""
    if not isinstance(cell, str):
        return True
    text = cell.strip()
    spelled = any(pattern.fullmatch(text) for pattern in _NUMBER.values())
    return (spelled and not text.endswith(",")) or clock_seconds(text) is not None


def clock_seconds(cell: Cell) -> float | None:
    """Return the seconds in `12:05:30.5`, or in an ISO 8601 date and time."""
    text = cell.strip() if isinstance(cell, str) else ""
    if match := _CLOCK.fullmatch(text):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(text) if _STAMP.match(text) else None
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None


def decimal_mark(rows: Iterable[tuple[int, Sequence[Cell]]], *, point_is_plain: bool) -> str:
    """Return the decimal mark that the cells prove. `1,250` and `1.250` prove neither.

    With `point_is_plain`, as between commas, a point alone never groups thousands.
    """
    votes: Counter[str] = Counter()
    doubt = None
    for line, cells in rows:
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell.strip())]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits and ("," in cell or not point_is_plain):
                    doubt = doubt or (line, cell.strip())
        if votes.total() >= 100:
            break
    if votes or not doubt:
        return "," if votes[","] > votes["."] else "."
    raise FileError(
        f"line {doubt[0]} has {doubt[1]!r}, where the mark may set off decimals or thousands; "
        "give --decimal point or --decimal comma"
    )


def to_numbers(cells: Sequence[Cell], mark: str, *, clock: bool = False) -> Array:
    """Return a column's numbers, with NaN for each cell that is not a finite one."""
    if clock:
        return np.array([clock_seconds(cell) for cell in cells], dtype=float)
    try:
        joined = "\0".join(cells)  # type: ignore[arg-type]
        if "_" in joined or (mark == "," and "." in joined):
            raise ValueError  # float() would read these, and wrongly
        plain = joined.replace(",", ".").split("\0") if mark == "," else cells
        numbers = np.fromiter(map(float, plain), float, len(cells))
    except (TypeError, ValueError):
        known = {cell: _to_number(cell, mark) for cell in set(cells)}
        numbers = np.fromiter(map(known.__getitem__, cells), float, len(cells))
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def _to_number(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    text = cell.strip()
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else math.nan
