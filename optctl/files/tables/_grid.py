"""From rows of cells to columns of numbers, whatever kind of file the rows came from."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from optctl._core.arrays import Array, Indices, count
from optctl._core.errors import FileError, SizeLimitError

from ._headers import read_heading
from ._numbers import (
    SPREADSHEET_ERROR,
    Cell,
    clock_seconds,
    decimal_mark,
    is_gap,
    is_number,
    to_numbers,
)
from ._source import MAX_CELLS
from ._units import find_unit

Row: TypeAlias = tuple[int, Sequence[Cell]]  # a line's number and its cells

MAX_COLUMNS = 2000
SAMPLE_ROWS = 400
_CHUNK_ROWS = 250  # with more, rows live long enough to set off full garbage collections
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
    start, body = _find_numbers([cells for _, cells in sample])
    heading = [[str(cell) for cell in cells] for _, cells in sample[:start]]
    longest = max(len(cells) for _, cells in sample[start:])
    heading = [row if _lines_up(row, longest, separator) else [" ".join(row)] for row in heading]
    width = Counter(len(cells) for _, cells in sample[start:]).most_common(1)[0][0]
    width = max(width, body[-1] + 1, len(heading[-1]) if heading else 0)
    plain = separator in (",", " ")
    mark = decimal or decimal_mark(islice(rows(), start, None), point_is_plain=plain)
    if not heading and len(spare_header) == width:
        heading = [list(spare_header)]
    columns = [
        Column(j + 1, label, name, unit, np.empty(0))
        for j, (label, name, unit) in enumerate(read_heading(heading, body, width))
    ]
    clocks = {j for j in body if _is_clock([c[j] for _, c in sample[start:] if j < len(c)])}
    lines = _fill(columns, islice(rows(), start, None), body, clocks, mark)
    for j in clocks:
        columns[j].values = np.round(columns[j].values - columns[j].values[0], 6)
        columns[j].unit = "s"
    return columns, lines


def _lines_up(names: list[str], width: int, separator: str) -> bool:
    """Return False if a name seems split in two, which would put later ones over wrong columns."""
    is_split = separator == " " or any(find_unit(name) for name in names)
    return not (is_split and any(name.strip() for name in names[width:]))


def _is_clock(cells: list[Cell]) -> bool:
    return 2 * sum(clock_seconds(cell) is not None for cell in cells) > len(cells)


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
    columns: list[Column], rows: Iterator[Row], body: list[int], clocks: set[int], mark: str
) -> Indices:
    """Convert the rows a chunk at a time, so that a long log is never held as separate texts."""
    width = len(columns)
    blocks, lines, total = [], [], 0
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        if (total := total + len(chunk) * width) > MAX_CELLS:
            raise SizeLimitError(f"it has more than {MAX_CELLS:,} cells; split it")
        cells = [row if len(row) == width else _fitted(n, row, width, body) for n, row in chunk]
        texts = list(zip(*cells, strict=True))
        block = np.array([to_numbers(texts[j], mark, clock=j in clocks) for j in range(width)])
        missing = np.isnan(block)
        keep = np.ones(len(chunk), dtype=bool)
        for i in np.flatnonzero(missing[body].all(axis=0)):
            keep[i] = any(str(cells[i][j]).strip() for j in body)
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
