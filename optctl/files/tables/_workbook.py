"""The columns of an Excel workbook, with each cell read as the sheet shows it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from optctl._core.arrays import Indices, count
from optctl._core.errors import OptctlWarning, SizeLimitError

from ._clock import DAY
from ._grid import SAMPLE_ROWS, Column, Row, read_grid
from ._numbers import NO_RESULT, Cell, Percent, has_number
from ._source import MAX_CELLS, reading
from ._table_formats import chosen_part

_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # the parts of a number format that are only shown
_FORMULA = re.compile(rb"[<:]f[\s/>]")
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_LONGEST_DURATION = 10_000  # in days; a larger number is a date


def workbook_columns(
    content: bytes, path: Path, sheet: str | None, decimal: str | None, skip: int
) -> tuple[list[Column], Indices]:
    """Return the columns of the one sheet that holds numbers, or of the named one."""
    import openpyxl

    with reading(path, ".xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        book._date_formats = set()  # or openpyxl would round every clock time to a millisecond
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
            is_stale = any(map(_TO_BE_CALCULATED.search, parts))
        sheets = {page.title: page for page in book.worksheets}
        filled = [title for title, page in sheets.items() if _has_numbers(page)]
        page = sheets[chosen_part(sheet, list(sheets), filled or list(sheets)[:1], "sheet")]
        formulas = _without_result(page, is_stale)
        rows = [row for row in _rows(page, set(formulas)) if row[0] > skip]
    if formulas:
        warnings.warn(
            f"{path} has {count(len(formulas), 'formula')} with no stored value, the first in "
            f"{formulas[0]}; open it in a spreadsheet program and save it again",
            OptctlWarning,
            stacklevel=4,
        )
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise SizeLimitError(f"it has more than {MAX_CELLS:,} cells; split it")
    padded: list[Row] = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
    return read_grid(lambda: iter(padded), decimal)


def _has_numbers(page: Any) -> bool:
    """A sheet of formulas counts too, so that another is not silently taken in its place."""
    rows = islice(_rows(page, set()), SAMPLE_ROWS)
    found = any(any(map(has_number, cells)) for _, cells in rows)
    return found or bool(_without_result(page, is_stale=False))


def _without_result(page: Any, is_stale: bool) -> list[str]:
    """Return the cells whose formulas were never calculated.

    Programs that write workbooks store nothing there. Some store 0 in all of them instead, and
    mark the workbook as stale.
    """
    with page._get_source() as source:
        xml = source.read()
    results = {}
    for _, element in iterparse(io.BytesIO(xml)) if _FORMULA.search(xml) else ():
        if element.tag.endswith("}row"):
            for cell in element:
                if cell.find("{*}f") is not None and cell.get("t") not in ("str", "inlineStr"):
                    results[cell.get("r", "?")] = cell.findtext("{*}v") or ""
            element.clear()
    are_placeholders = is_stale and set(results.values()) <= {"", "0"}
    return [place for place, result in results.items() if are_placeholders or not result]


def _rows(page: Any, formulas: set[str]) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size, which would cut the sheet short
    epoch = page.parent.epoch
    for line, row in enumerate(page.iter_rows(), start=1):
        cells = [
            NO_RESULT if formulas and getattr(c, "coordinate", "") in formulas else _cell(c, epoch)
            for c in row
        ]
        while cells and not str(cells[-1]).strip():
            cells.pop()
        if cells:
            yield line, cells


def _cell(cell: Any, epoch: datetime) -> Cell:
    value = cell.value
    if isinstance(value, int | float):
        kind = _format_kind(cell.number_format)
        if kind == "clock":
            return _clock_text(value * DAY, epoch)
        return Percent(value) if kind == "percent" else float(value)
    if isinstance(value, timedelta):
        return _clock_text(value.total_seconds(), epoch)
    return value.isoformat() if isinstance(value, date | time) else str(value or "")


@lru_cache(maxsize=256)
def _format_kind(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format

    if is_date_format(number_format):
        return "clock"
    return "percent" if "%" in _LITERAL.sub("", number_format).partition(";")[0] else "number"


def _clock_text(seconds: float, epoch: datetime) -> str:
    # A date is stored with as few as 15 digits, which leaves an error of some microseconds.
    if abs(seconds - round(seconds, 3)) <= 5e-15 * abs(seconds):
        seconds = round(seconds, 3)
    if seconds <= _LONGEST_DURATION * DAY:
        minutes, rest = divmod(round(abs(seconds), 6), 60)
        return f"{'-' * (seconds < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
    try:
        return (epoch + timedelta(seconds=seconds)).isoformat()
    except OverflowError:
        return "#VALUE!"
