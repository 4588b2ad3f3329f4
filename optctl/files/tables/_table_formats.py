"""The columns of delimited text, of a workbook, and of a .mat or .npz file."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import FileError, SizeLimitError
from optctl._core.names import unknown_name

from ._grid import MAX_COLUMNS, SAMPLE_ROWS, Column, Row, read_grid
from ._headers import split_header
from ._numbers import SPREADSHEET_ERROR, Cell, is_number
from ._source import MAX_CELLS, reading

_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+(?:[ \t]+(?:\[[^\[\]]*\]|\([^\d()][^()]*\)))?)')
_NAME_WITH_UNIT = re.compile(r"[^\[\]()]+(?:\[[^\[\]]*\]|\([^()]*\))")
_RULE = re.compile(r"(?=.*(?:---|===))[-=+|:,; \t]+")
_SAMPLE_CHARACTERS = 200_000
_LONGEST_HEADER = 2000


def text_columns(text: str, decimal: str | None, skip: int) -> tuple[list[Column], Indices]:
    """Return the columns of CSV, TSV or aligned text. The last `#` comment may be their header."""
    lines = text.removesuffix("\x1a").split("\n")
    lines[:skip] = [""] * min(skip, len(lines))
    lines[:SAMPLE_ROWS] = ["" if _RULE.fullmatch(line) else line for line in lines[:SAMPLE_ROWS]]
    comments = []
    if "#" in text:
        for i, line in enumerate(lines):
            if line.startswith(("#", '"#')) and _is_comment(line.lstrip('"')):
                comments.append(line.rstrip(",;\t ").strip('"').lstrip("#").strip())
                lines[i] = ""
    sample = list(islice((line for line in lines if line.strip()), SAMPLE_ROWS))
    separator = _separator(sample[len(sample) // 2 :], decimal)
    spare = next(_split(comments[-1:], separator), (0, []))[1]
    names = [str(cell) for cell in spare]
    return read_grid(lambda: _split(lines, separator), decimal, separator, names)


def _is_comment(line: str) -> bool:
    """`#N/A` is a cell, and `#,time,speed` is a header."""
    return not (SPREADSHEET_ERROR.match(line) or re.match(r'#"?[,;\t]+[^,;\t]', line))


def _separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator under which the largest share of the cells are numbers."""
    lines = lines[: 1 + _SAMPLE_CHARACTERS // max(map(len, lines), default=1)]

    def share(separator: str) -> float:
        try:
            rows = [cells for line in lines for _, cells in _split([line], separator)]
        except FileError:
            return -1.0
        if separator != " " and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1.0
        cells = [cell for row in rows for cell in row[:MAX_COLUMNS] if str(cell).strip()]
        found = sum(map(is_number, cells)) / max(len(cells), 1)
        # Commas and spaces also stand inside numbers and text, so they must do clearly better.
        return found + 0.5 * (found > 0 and separator in "\t;|")

    return max("\t;| ," if decimal == "," else "\t;|, ", key=share)


def _split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        yield from ((i, _spaced(line)) for i, line in enumerate(lines, start=1) if line.strip())
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if reader.line_num > last + 1 and any(map(is_number, cells)):
                raise csv.Error("a quote is not closed")
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise FileError(f"line {last + 1} cannot be split ({error}); check its quotes") from None


def _spaced(line: str) -> list[str]:
    """Split on spaces; a header's names may hold spaces if wider gaps or units part them."""
    if line.isascii() and not re.search(r"[^-+\d.,eE \t]", line):
        return line.split()
    cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line or any(map(is_number, cells)):
        return cells
    named = _NAME_WITH_UNIT.findall(line[:_LONGEST_HEADER])
    if len(wide := re.split(r"\s{2,}|\t", line.strip())) > 1:
        return wide
    return named if len(named) > 1 and "".join(named) == line.rstrip() else cells


def workbook_columns(
    content: bytes, path: Path, sheet: str | None, decimal: str | None, skip: int
) -> tuple[list[Column], Indices]:
    """Return the columns of the one sheet that holds numbers, or of the named one."""
    import openpyxl

    with reading(path, ".xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        filled = [
            title
            for title, page in sheets.items()
            if any(any(map(is_number, cells)) for _, cells in islice(_rows(page), SAMPLE_ROWS))
        ]
        page = sheets[_chosen(sheet, list(sheets), filled or list(sheets)[:1], "sheet")]
        rows = [row for row in _rows(page) if row[0] > skip]
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise SizeLimitError(f"it has more than {MAX_CELLS:,} cells; split it")
    padded: list[Row] = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
    return read_grid(lambda: iter(padded), decimal)


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size, which would cut the sheet short
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        cells = [_cell(value) for value in values]
        while cells and not str(cells[-1]).strip():
            cells.pop()
        if cells:
            yield line, cells


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value.isoformat() if isinstance(value, date | time) else str(value or "")


def _chosen(wanted: str | None, names: list[str], candidates: list[str], what: str) -> str:
    if wanted is None:
        if len(candidates) == 1:
            return candidates[0]
        raise FileError(
            f"it has numbers in the {what}s {', '.join(candidates[:24])}; "
            "choose one with --sheet NAME"
        )
    same = [name for name in names if name.casefold() == wanted.casefold()]
    if wanted in names or same:
        return wanted if wanted in names else same[0]
    raise unknown_name(what, wanted, names)


def array_columns(arrays: Mapping[str, Array], sheet: str | None) -> tuple[list[Column], Indices]:
    """Return vectors and matrices of one length as columns. The longer side is time."""
    series = {
        name: np.atleast_2d(array)
        for name, array in arrays.items()
        if array.ndim < 3 < array.size + 2
    }
    series = {name: a if len(a) >= a.shape[1] else a.T for name, a in series.items()}
    if not series:
        raise FileError("it has no vector or matrix of numbers; save the signals as plain arrays")
    if sheet is not None or len({len(array) for array in series.values()}) > 1:
        groups = list(dict.fromkeys(name.partition(".")[0] for name in series))
        group = _chosen(sheet, [*groups, *series], list(series), "variable")
        series = {n: a for n, a in series.items() if n == group or n.startswith(f"{group}.")}
        if len({len(array) for array in series.values()}) > 1:
            raise FileError(f"the fields of {group} differ in length; choose one with --sheet NAME")
    columns: list[Column] = []
    for name, array in series.items():
        label = name.rpartition(".")[2]
        labels = [f"{label}_{j + 1}" for j in range(array.shape[1])]
        if array.shape[1] == 1:
            labels = [label]
        elif len(series) == 1:
            # MATLAB keeps a signal beside its time, in a matrix that is named for the signal.
            labels = ["", label] if array.shape[1] == 2 else [""] * array.shape[1]
        for text, values in zip(labels, array.T, strict=True):
            finite = np.where(np.isfinite(values), values, np.nan)
            columns.append(Column(len(columns) + 1, text, *split_header(text), finite))
    return columns, np.arange(1, len(columns[0].values) + 1)
