"""A set-point map as an Excel workbook, with one grid a sheet."""

import io
import re
from typing import Any

import numpy as np

from optctl.offline import SetpointTable

_NOT_IN_TITLES = re.compile(r"[\\/*?:\[\]'\x00-\x1f]")
_LONGEST_TITLE = 28  # Excel allows 31, and a title that is taken gets a number


def workbook_of(table: SetpointTable) -> bytes:
    """Return a sheet for each set-point, and one for `feasible`.

    The first load runs down and the second across, and a third has one grid below another. Cells
    that cannot be met are gray.
    """
    from openpyxl import Workbook
    from openpyxl.styles import Font, PatternFill

    (down, rows), (across, columns), *third = table.axes.items()
    shape = len(rows), len(columns), -1
    layers = [f" at {table._label(name)} = {x:.12g}" for name, values in third for x in values]
    bold, gray = Font(bold=True), PatternFill("solid", fgColor="D9D9D9")
    book = Workbook()
    book.remove(book.active)
    for name in (*table.names, "feasible"):
        sheet = book.create_sheet(_NOT_IN_TITLES.sub("_", name)[:_LONGEST_TITLE])
        grid, feasible = table[name].reshape(shape), table["feasible"].reshape(shape)
        corner = f"{table._label(down)} \\ {table._label(across)}"
        digits = int(np.clip(4 - np.floor(np.log10(np.abs(grid).max() or 1.0)), 0, 12))
        shown = "0" if name == "feasible" or not digits else "0." + "0" * digits
        for layer, where in enumerate(layers or [""]):
            top = 1 + layer * (len(rows) + 3)
            _put(sheet, top, 1, table._label(name) + where).font = bold
            for j, value in enumerate([corner, *columns.tolist()], start=1):
                _put(sheet, top + 1, j, value).font = bold
            for i, load in enumerate(rows.tolist()):
                _put(sheet, top + 2 + i, 1, load).font = bold
                for j, value in enumerate(grid[i, :, layer].tolist()):
                    cell = _put(sheet, top + 2 + i, 2 + j, value)
                    cell.number_format = shown
                    if not feasible[i, j, layer]:
                        cell.fill = gray
        sheet.column_dimensions["A"].width = min(len(corner) + 2, 60)
        sheet.freeze_panes = "B1" if third else "B3"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _put(sheet: Any, row: int, column: int, value: str | float) -> Any:
    """Write a cell. Text stays text, even if it starts like a formula."""
    if not isinstance(value, str):
        return sheet.cell(row, column, float(f"{value:.12g}"))
    cell = sheet.cell(row, column, re.sub(r"[\x00-\x1f]", " ", value))
    cell.data_type, cell.quotePrefix = "s", True
    return cell
