"""Cells as numbers: decimal points and commas, grouped digits, units and gaps."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import FileError

from ._clock import is_clock
from ._units import find_unit, symbol_of

Cell: TypeAlias = str | float
NO_RESULT = "#FORMULA!"  # stands for a formula that was never calculated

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
_WITH_UNIT = re.compile(r"([-+\u2212]?[\d.,]{1,30}+(?:[eE][-+]?\d{1,3})?)\s?(\D.{0,20})")
_GAP = re.compile(r"|-+|nan|n/?a|null|none|#n/a|#nv", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#{2,}(?:[,;\t]|$))")


class Percent(float):
    """A ratio that its workbook shows in percent."""


def is_gap(cell: Cell) -> bool:
    """Return whether a cell says that it has no value."""
    return bool(_GAP.fullmatch(cell.strip())) if isinstance(cell, str) else math.isnan(cell)


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number with either decimal mark, or a clock time."""
    if not isinstance(cell, str):
        return True
    text = cell.strip()
    spelled = any(pattern.fullmatch(text) for pattern in _NUMBER.values())
    return (spelled and not text.endswith(",")) or is_clock(text)


def split_unit(cell: Cell) -> tuple[str, str] | None:
    """Return the number and the unit in a cell such as `12.5 kW` or `5%`."""
    match = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if match and find_unit(match[2]) and match[2] != "-" and is_number(match[1]):
        return match[1], symbol_of(match[2])
    return None


def has_number(cell: Cell) -> bool:
    """Return whether a cell is a number, with or without a unit."""
    return is_number(cell) or split_unit(cell) is not None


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


def to_numbers(cells: Sequence[Cell], mark: str) -> Array:
    """Return a column's numbers, with NaN for each cell that is not a finite one."""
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
