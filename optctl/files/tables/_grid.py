"""From rows of cells to columns of numbers, whatever kind of file the rows came from."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from optctl._core.arrays import Array, Indices, count
from optctl._core.errors import FileError, SizeLimitError

from ._clock import clock_seconds, elapsed, is_clock, is_day_first
from ._headers import read_heading
from ._numbers import (
    SPREADSHEET_ERROR,
    Cell,
    Percent,
    decimal_mark,
    is_gap,
    is_number,
    split_unit,
    to_numbers,
)
from ._source import MAX_CELLS
from ._units import convert, find_unit

Row: TypeAlias = tuple[int, Sequence[Cell]]  # a line's number and its cells

MAX_COLUMNS = 2000
SAMPLE_ROWS = 400
_CHUNK_ROWS = 250  # with more, rows live long enough to set off full garbage collections
_TOTAL = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum|summe|average|mean):?\s*", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\s*(?:[-+(\u2212]?[.,]?\d|[-+]?inf(?:inity)?\s*$)", re.IGNORECASE)


@dataclass
class Column:
    """One column as it was read. `values` is NaN wherever a cell is not a number."""

    position: int  # counted from 1
    label: str
    name: str
    unit: str  # empty if the file does not say
    values: Array
    fault: tuple[int, str] | None = None  # the first line with text, and that text
    is_unit_certain: bool = False  # whether the cells themselves show the unit

    @property
    def is_filled(self) -> bool:
        """Whether this is a column of numbers, and not text or a note beside the table."""
        return 2 * int(np.isfinite(self.values).sum()) >= len(self.values)

    def __str__(self) -> str:
        return f"column {self.position}" + (f" ({self.label!r:.60})" if self.label else "")


def read_grid(
    rows: Callable[[], Iterator[Row]],
    decimal: str | None,
    separator: str = "",
    spare_header: Sequence[str] = (),
) -> tuple[list[Column], Indices]:
    """Return the columns, and the line that each row of numbers came from.

    Args:
        rows: Gives the rows that are not empty, each time from the start.
        decimal: The decimal mark, if the user gave it.
        separator: What the rows were split on, if they were text.
        spare_header: The names to use if there is nothing above the numbers.
    """
    sample = list(islice(rows(), SAMPLE_ROWS))
    if max((len(cells) for _, cells in sample), default=0) > MAX_COLUMNS:
        raise SizeLimitError(f"it has more than {MAX_COLUMNS} columns; give each signal one column")
    late = sample[len(sample) // 2 :][-20:]
    widest = max((len(cells) for _, cells in late), default=0)
    with_units = {j for j in range(widest) if _mostly(split_unit, late, j)}
    start, body = _find_numbers([cells for _, cells in _bare(sample, with_units)])
    heading = [[str(cell) for cell in cells] for _, cells in sample[:start]]
    longest = max(len(cells) for _, cells in sample[start:])
    heading = [row if _lines_up(row, longest, separator) else [" ".join(row)] for row in heading]
    width = Counter(len(cells) for _, cells in sample[start:]).most_common(1)[0][0]
    width = max(width, body[-1] + 1, len(heading[-1]) if heading else 0)
    plain = separator in (",", " ")
    mark = decimal or decimal_mark(
        _bare(islice(rows(), start, None), with_units), point_is_plain=plain
    )
    if not heading and len(spare_header) == width:
        heading = [list(spare_header)]
    columns = [
        Column(j + 1, label, name, unit, np.empty(0))
        for j, (label, name, unit) in enumerate(read_heading(heading, body, width))
    ]
    clocks = {
        j: is_day_first(cells[j] for _, cells in islice(rows(), start, None) if j < len(cells))
        for j in body
        if _mostly(is_clock, sample[start:], j)
    }
    for j in body:
        _take_unit(columns[j], [c[j] for _, c in sample[start:] if j < len(c)], j in with_units)
    lines = _fill(columns, islice(rows(), start, None), body, clocks, mark)
    for j in clocks:
        columns[j].values, columns[j].unit = elapsed(columns[j].values), "s"
    return columns, lines


def _mostly(test: Callable[[Cell], object], rows: Sequence[Row], j: int) -> bool:
    cells = [row[j] for _, row in rows if j < len(row)]
    return 2 * sum(1 for cell in cells if test(cell)) > len(cells)


def _bare(rows: Iterable[Row], with_units: set[int]) -> Iterator[Row]:
    """Leave out the units in the cells of some columns."""
    for line, cells in rows:
        if with_units:
            parts = (split_unit(c) if j in with_units else None for j, c in enumerate(cells))
            cells = [part[0] if part else c for part, c in zip(parts, cells, strict=True)]
        yield line, cells


def _take_unit(column: Column, cells: list[Cell], has_units: bool) -> None:
    """Give a column the unit of its cells, unless it has one. 5% is the ratio 0.05."""
    units = (parts[1] for parts in map(split_unit, cells) if parts)
    own = next(units, "") if has_units else "%" * (Percent in map(type, cells))
    column.is_unit_certain = bool(own)
    if own and not column.unit:
        column.unit = "-" if own == "%" and "%" not in column.label else own


def _numbers(cells: Sequence[Cell], mark: str, unit: str) -> Array:
    """Return a column's numbers in its unit, to which those with a unit of their own convert."""
    values = to_numbers(cells, mark)
    unit = "%" if "%" in unit else unit  # such as %RH or vol%
    if unit == "%":
        shown = [i for i, cell in enumerate(cells) if isinstance(cell, Percent)]
        values[shown] = [float(f"{100 * value:.15g}") for value in values[shown]]
    for i in np.flatnonzero(np.isnan(values)).tolist() if unit else ():
        if parts := split_unit(cells[i]):
            value = convert(to_numbers(parts[:1], mark), parts[1], unit)
            values[i] = np.nan if value is None else value[0]
    return values


def _lines_up(names: list[str], width: int, separator: str) -> bool:
    """Return False if a name seems split in two, which would put later ones over wrong columns."""
    is_split = separator == " " or any(find_unit(name) for name in names)
    return not (is_split and any(name.strip() for name in names[width:]))


def _find_numbers(rows: list[Sequence[Cell]]) -> tuple[int, list[int]]:
    """Return the first row of data, and the columns that hold numbers from there on."""
    numeric = [{j for j, cell in enumerate(row) if is_number(cell)} for row in rows]
    with_numbers = [found for found in numeric if found]
    if not with_numbers:
        where = f" in its first {SAMPLE_ROWS} lines" if len(rows) == SAMPLE_ROWS else ""
        raise FileError(
            f"it has no numbers{where}; give one row a sample, with bare numbers in the cells "
            "and units in the header"
        )
    late = with_numbers[-max(len(with_numbers) // 2, 3) :]
    counts = Counter(chain.from_iterable(late))
    body = {j for j, number in counts.items() if 2 * number > max(counts.values())}
    start = max(range(len(rows)), key=lambda i: len(numeric[i] & body))
    # A damaged first row is still data, and must not pass for a title.
    while start and (numeric[start - 1] & body or _is_damaged(rows[start - 1], body, start - 1)):
        start -= 1
    return start, sorted(body)


def _is_damaged(row: Sequence[Cell], body: set[int], index: int) -> bool:
    cells = [text for j in body if j < len(row) and (text := str(row[j]).strip())]
    if set(cells) <= {"-"} or len(row) <= max(body):
        return False
    return all(
        is_gap(cell) or SPREADSHEET_ERROR.match(cell) or (index and _STARTS_AS_NUMBER.match(cell))
        for cell in cells
    )


def _fill(
    columns: list[Column],
    rows: Iterator[Row],
    body: list[int],
    clocks: dict[int, bool | None],
    mark: str,
) -> Indices:
    """Convert the rows a chunk at a time, so that a long log is never held as separate texts."""
    width = len(columns)
    blocks, lines, total = [], [], 0
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        if (total := total + len(chunk) * width) > MAX_CELLS:
            raise SizeLimitError(f"it has more than {MAX_CELLS:,} cells; split it")
        cells = [row if len(row) == width else _fitted(n, row, width, body) for n, row in chunk]
        texts = list(zip(*cells, strict=True))
        block = np.empty((width, len(chunk)))
        for j, column in enumerate(columns):
            if j in clocks:
                block[j] = np.array([clock_seconds(cell, clocks[j]) for cell in texts[j]], float)
            else:
                block[j] = _numbers(texts[j], mark, column.unit)
        missing = np.isnan(block)
        keep = np.ones(len(chunk), dtype=bool)
        for i in np.flatnonzero(missing[body].all(axis=0)):
            keep[i] = any(str(cells[i][j]).strip() for j in body)
        for i in np.flatnonzero(missing[body[0]]):
            keep[i] &= not any(_TOTAL.fullmatch(str(cell)) for cell in cells[i][: body[0] + 1])
        for column, text, gaps in zip(columns, texts, missing, strict=True):
            if column.fault is None:
                faults = (i for i in np.flatnonzero(gaps & keep) if not is_gap(text[i]))
                column.fault = next(((chunk[i][0], str(text[i]).strip()) for i in faults), None)
        blocks.append(block[:, keep])
        lines.append(np.array([line for line, _ in chunk], dtype=np.intp)[keep])
    for column, values in zip(columns, np.hstack(blocks), strict=True):
        column.values = values
    return np.concatenate(lines)


def _fitted(line: int, row: Sequence[Cell], width: int, body: list[int]) -> Sequence[Cell]:
    """Pad or trim a row, if that cannot move a number to another column."""
    used = max((j + 1 for j, cell in enumerate(row) if str(cell).strip()), default=0)
    if len(row) <= body[-1] or (len(row) > width and used > body[-1] + 1):
        raise FileError(
            f"line {line} has {count(len(row), 'cell')} where the others have {width}, and starts "
            f"with {str(row[0])!r:.40}; mend or remove it, or look for a separator in a number"
        )
    return [*row, *[""] * width][:width]
