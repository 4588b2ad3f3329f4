"""Set-point tables as CSV: a header of `name [unit]` on the first line, and numbers below it."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from optctl._core.atomic import PathLike, write_atomic
from optctl._core.csv_text import csv_text
from optctl._core.errors import FileError, InputError
from optctl._core.names import join_label
from optctl.files.tables import Table, letters, read_table
from optctl.offline import SetpointTable

from ._setpoint_workbook import workbook_of

_VERSION_COLUMN = "format_version"
_VERSION = 1


def write_setpoints(table: SetpointTable, path: PathLike) -> Path:
    """Write a set-point table as CSV, to 12 digits, with `format_version` as its last column.

    A table over several loads has one row a cell: the loads, `feasible`, and the set-points. If
    its path ends in `.xlsx`, it is written as a workbook instead, with one grid a sheet.

    Examples:
        >>> import pathlib, tempfile
        >>> table = SetpointTable("I_st", {"I_st [A]": [50, 150], "p_sm [bar]": [1.2, 1.8]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(write_setpoints(table, pathlib.Path(folder, "table.csv")).read_text())
        I_st [A],p_sm [bar],format_version [-]
        50,1.2,1
        150,1.8,1
    """
    if not isinstance(table, SetpointTable):
        raise InputError(f"expected a SetpointTable, such as result.table, but got {table!r:.60}")
    if _VERSION_COLUMN in table:
        raise InputError(f"the file keeps the name {_VERSION_COLUMN} for itself; rename the column")
    if len(table.axes) > 1 and Path(path).suffix.lower() == ".xlsx":
        return write_atomic(path, workbook_of(table))
    columns = {**table.columns, _VERSION_COLUMN: np.full(len(table), _VERSION)}
    return write_atomic(path, csv_text(columns, table.units))


def read_setpoints(
    source: PathLike | Table,
    signals: Mapping[str, str] | None = None,
    *,
    optional: Mapping[str, str] | None = None,
) -> SetpointTable:
    """Read a set-point table that `write_setpoints` wrote, or one that was made by hand.

    The table is one over several loads if its first two or three columns form a full grid.

    Args:
        source: A file in any form that `read_table` takes, or what that function returned.
        signals: The columns that must be there, with the scheduling signal first, and the unit to
            convert each to (`""` for none). By default the first column is the scheduling signal.
            Names match in any letter case. Other columns of numbers are kept as they are.
        optional: As `signals`, for columns that may be missing.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "table.csv")
        ...     _ = file.write_text("I_st [A];p_sm [kPa]\\n50;120\\n150;180\\n")
        ...     read_setpoints(file, {"I_st": "A", "p_sm": "bar"})(100)
        {'p_sm': 1.5}
    """
    file = source if isinstance(source, Table) else read_table(source)
    _check_version(file)
    wanted = {**(signals or {}), **{k: unit for k, unit in (optional or {}).items() if k in file}}
    labeled = {letters(name) for name in file.units}
    for name, unit in wanted.items():
        if name not in file or (unit not in ("", "-") and letters(name) not in labeled):
            lack = f"{name} has no unit" if name in file else f"no column is called {name}"
            raise FileError(f"{file.path}: {lack}; head its column '{join_label(name, unit)}'")
    columns = {name: file.column(name, unit) for name, unit in wanted.items()}
    taken = {letters(name) for name in (*wanted, _VERSION_COLUMN)}
    columns |= {name: file[name] for name in file if letters(name) not in taken}
    if len(columns) < 2:
        raise FileError(
            f"{file.path}: a set-point table needs two columns of numbers or more, under a header "
            "such as 'I_st [A],p_sm [bar]'"
        )
    schedule = _grid_columns(file)
    if schedule and signals:
        raise FileError(
            f"{file.path} is a map over {' and '.join(schedule)}; here a table over "
            f"{next(iter(signals))} alone is needed"
        )
    if not schedule:
        schedule = [next(name for name in (*(signals or file), *columns) if name in columns)]
        if (np.diff(columns[schedule[0]]) < 0).all():
            columns = {name: values[::-1] for name, values in columns.items()}
    try:
        return SetpointTable(
            schedule, columns, file.units | {k: u for k, u in wanted.items() if u != "-"}
        )
    except InputError as error:
        raise FileError(f"{file.path}: {error}") from None


def _grid_columns(file: Table) -> list[str]:
    """Return the loads of a table over several of them; nothing if it is over one."""
    names = [name for name in file if letters(name) != letters(_VERSION_COLUMN)]
    sizes = [len(np.unique(file[name])) for name in names[:3]]
    rows = len(file[names[0]])
    for loads in (2, 3):
        is_marked = names[loads : loads + 1] == ["feasible"]
        # With a mark, a grid that lacks a row is still meant as one, and gets that message.
        if is_marked and (sizes[0] < rows or math.prod(sizes[:loads]) == rows):
            return names[:loads]
    grids = (k for k in (2, 3) if k < len(names) and sizes[0] < rows == math.prod(sizes[:k]))
    return names[: next(grids, 0)]


def _check_version(file: Table) -> None:
    if _VERSION_COLUMN not in file:
        return
    versions = file.column(_VERSION_COLUMN, allow_missing=True)  # rows may be added by hand
    if len(unknown := versions[~np.isnan(versions) & (versions != _VERSION)]):
        remedy = "upgrade optctl" if unknown[0] > _VERSION else "write the table again"
        raise FileError(
            f"{file.path} has format version {unknown[0]:g}, but this optctl reads version "
            f"{_VERSION}; {remedy}"
        )
