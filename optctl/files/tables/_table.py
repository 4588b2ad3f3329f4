"""The one reader of profiles, logs and measurement tables."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices, as_count, as_positive
from optctl._core.atomic import PathLike
from optctl._core.errors import FileError, InputError, OptctlWarning
from optctl._core.names import index_of, join_label, unknown_name

from ._clock import is_clock
from ._grid import Column
from ._headers import is_called, letters
from ._numbers import NO_RESULT, is_number
from ._source import archive_names, decode, named_arrays, read_bytes
from ._table_formats import array_columns, text_columns
from ._units import convert, find_unit, quantity_of, symbol_of, symbols_like
from ._workbook import workbook_columns

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Table(Mapping[str, Array]):
    """Columns of numbers by name, as `read_table` gives them.

    `table[name]` is `table.column(name)`. A cell that is not a number is an error only when its
    column is asked for, so text and notes beside the data do no harm. Iteration gives the columns
    that are mostly numbers.

    Attributes:
        path: The file.
    """

    def __init__(self, path: Path, columns: list[Column], lines: Indices) -> None:
        self.path = path
        self._columns = columns
        self._lines = lines
        self._dt: float | None = None

    def __getitem__(self, name: str) -> Array:
        return self.column(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._filled())

    def __len__(self) -> int:
        return len(self._filled())

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matches(name))

    def get(self, name: str, default: Any = None) -> Any:
        """Return a column, or `default` if there is none of that name."""
        return self[name] if name in self else default  # noqa: SIM401

    def __repr__(self) -> str:
        labels = [join_label(name, self.units.get(name)) for name in self]
        return f"Table({len(self._lines)} rows, columns={labels})"

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column that has one."""
        return {name: c.unit for name, c in self._filled().items() if c.unit not in ("", "-")}

    def column(
        self,
        name: str | int,
        unit: str | None = None,
        *,
        allow_missing: bool = False,
        as_logged: bool = False,
    ) -> Array:
        """Return a column by its name in any letter case, or by its position counted from 1.

        Args:
            name: The column.
            unit: Convert to this unit. The file or `units=` must then give the column's own.
            allow_missing: Give NaN for an empty cell, `NaN` or `n/a`, instead of an error.
            as_logged: Give NaN for those and for a logger's text too, such as `Bad`.
        """
        column = _without_text(self._find(name)) if as_logged else self._find(name)
        return self._values(column, unit, allow_missing=allow_missing or as_logged)

    def name_of(self, position: int) -> str:
        """Return the name of the column at a position, counted from 1."""
        column = self._find(position)
        is_its_own = column.name and len(self._matches(column.name)) == 1
        return column.name if is_its_own else f"column {position}"

    def time(self, *, as_logged: bool = False) -> Array:
        """Return the time in seconds, which rises from row to row but need not do so evenly.

        With `as_logged` it need not rise, and it is NaN in a row that has none.
        """
        column = self._time_column()
        if column is None:
            return np.arange(len(self._lines), dtype=float) * (self._dt or 0.0)
        if not column.unit and _is_in_days(column.values):
            raise self._error(
                f"{column} starts at {column.values[0]:.10g}, which may be a spreadsheet's date in "
                "days; give --unit time=d, or --unit time=s"
            )
        if not column.unit and not column.fault:
            warnings.warn(
                f"{self.path} gives no unit for its time, so it is read in seconds; "
                "say which it is with --unit time=s, or ms, min or h",
                OptctlWarning,
                stacklevel=2,
            )
        column = replace(column, name="time", unit=column.unit or "s")
        if as_logged:
            return self._values(_without_text(column), "s", allow_missing=True)
        time = self._values(column, "s")
        if len(back := np.flatnonzero(np.diff(time) <= 0)):
            raise self._error(
                f"the time goes from {time[back[0]]:g} to {time[back[0] + 1]:g} s in line "
                f"{self._lines[back[0] + 1]}, but must rise; mend that line, or choose another "
                "column with --column time=N"
            )
        return time

    def _error(self, message: str) -> FileError:
        return FileError(f"{self.path}: {message}")

    def _filled(self) -> dict[str, Column]:
        filled = [column for column in self._columns if column.is_filled]
        uses = Counter(text for column in filled for text in {column.name, column.label})
        return {
            next((t for t in (c.name, c.label) if t and uses[t] == 1), f"column {c.position}"): c
            for c in filled
        }

    def _matches(self, name: str) -> list[Column]:
        found = [c for c in self._columns if name in (c.name, c.label, f"column {c.position}")]
        if not found and (wanted := letters(name)):
            found = [c for c in self._columns if wanted in (letters(c.name), letters(c.label))]
        return [column for column in found if column.is_filled] or found

    def _find(self, name: str | int) -> Column:
        if not isinstance(name, str):
            if not 1 <= as_count(name, "a column's position") <= len(self._columns):
                raise self._error(f"there is no column {name}; give 1 to {len(self._columns)}")
            return self._columns[name - 1]
        if found := self._matches(name):
            return self._only(found, name)
        error = unknown_name("column", name, self)
        raise type(error)(f"{self.path}: {error}. Or say which it is with --column {name}=N")

    def _only(self, found: list[Column], name: str) -> Column:
        if len(found) > 1:
            raise self._error(
                f"{name} could be {' or '.join(map(str, found[:8]))}; "
                f"choose with an option such as --column {name}={found[0].position}"
            )
        return found[0]

    def _values(self, column: Column, unit: str | None, *, allow_missing: bool = False) -> Array:
        gaps = self._lines[np.isnan(column.values)]
        if column.fault:
            line, text = column.fault
            raise self._error(_fault(column, line, text, is_first=line == self._lines[0]))
        if len(gaps) and not allow_missing:
            raise self._error(f"line {gaps[0]} has no value in {column}; fill or remove that line")
        if not unit:
            return column.values.copy()
        converted = convert(column.values.copy(), column.unit or "-" * (unit == "-"), unit)
        if converted is None:
            has = f"is in {column.unit!r:.40}, which does not convert to {unit}"
            key = column.name if column.name.isidentifier() else column.position
            raise self._error(
                f"{column} {has if column.unit else 'has no unit'}; give --unit {key}=UNIT, "
                f"with one of: {', '.join(symbols_like(unit))}"
            )
        return converted

    def _time_column(self) -> Column | None:
        """Return the column of the time, or None if `dt` stands in for it."""
        filled = list(self._filled().values())
        found = (
            self._matches("time")
            or [c for c in filled if quantity_of(c.unit) == "time"]
            or [c for c in filled if is_called(c.name, "time") or (c.name, c.unit) == ("t", "")]
        )
        if self._dt is not None:
            if found := [column for column in found if column.is_filled and _rises(column)]:
                raise self._error(f"{found[0]} already gives the time; leave out --dt")
            return None
        first = filled[:1] if len(filled) > 1 else []
        found = found or [c for c in first if c.name in ("", "T") and not c.unit and _rises(c)]
        found = found or [c for c in self._columns if c.fault and is_called(c.name, "time")][:1]
        if not found:
            is_bare = len(filled) == 1 and not filled[0].unit
            further = ". Its one column has no unit either: add, for example, --unit speed=mph"
            raise self._error(
                "no column gives the time; name one with --column time=N, or give the step "
                f"between rows in seconds with --dt{further * is_bare}"
            )
        return self._only([c for c in found if _rises(c)] or found, "time")

    def _rename(self, names: Mapping[str, str | int]) -> None:
        chosen = {name: self._find(source) for name, source in names.items()}
        if len({column.position for column in chosen.values()}) < len(chosen):
            raise self._error("--column gives one column two names; give each its own column")
        for name in chosen:
            for other in self._matches(name):
                other.name = other.label = f"column {other.position}"
        for name, column in chosen.items():
            column.name = name

    def _set_unit(self, name: str | int, unit: str) -> None:
        column = self._column_for_unit(name, unit)
        converted = convert(column.values, column.unit, unit or "-")
        if column.is_unit_certain and converted is not None:
            column.values = converted
        elif find_unit(column.unit) and column.unit != symbol_of(unit):
            message = f"{self.path} gives {column} in {column.unit}, but it is read in {unit}"
            warnings.warn(message, OptctlWarning, stacklevel=3)
        column.unit = symbol_of(unit) or "-"

    def _column_for_unit(self, name: str | int, unit: str) -> Column:
        """Return the named column; or the only one that can be meant, which takes the name."""
        if not isinstance(name, str) or self._matches(name):
            return self._find(name)
        time = self._time_column()
        others = [column for column in self._filled().values() if column is not time]
        called = [column for column in others if is_called(column.name, name.lower())]
        bare = [column for column in others if not column.unit]
        found = [time] if time and name.lower() == "time" else called or bare
        if not found:
            return self._find(name)
        column = self._only(found, name)
        column.name = name
        return column


def _without_text(column: Column) -> Column:
    """Forgive words among numbers, but not a formula or a number that may have been misread."""
    text = column.fault[1] if column.fault else ""
    is_word = column.is_filled and text != NO_RESULT and not is_number(text)
    return replace(column, fault=None) if is_word else column


def _fault(column: Column, line: int, text: str, *, is_first: bool) -> str:
    """Return what is wrong with a cell, and the remedy."""
    if text == NO_RESULT:
        return (
            f"line {line} has a formula with no stored value in {column}; "
            "open the file in a spreadsheet program and save it again"
        )
    cause = "unlike the other cells" if is_number(text) else "not a finite number"
    remedy = "mend it, or pass over it with --skip N" if is_first else "mend it"
    if not column.is_filled and (is_clock(text) or is_clock(f"{text}:00")):
        cause = "a time that can be read in two ways"
        remedy = "write times as 14:05:30 and dates as 2024-03-04, or give the step with --dt"
    return f"line {line} has {text!r:.40} in {column}, which is {cause}; {remedy}"


def _is_in_days(time: Array) -> bool:
    """Return whether these are dates of the years 2000 to 2050, and too odd to be seconds."""
    is_odd = (np.abs(time - time.round(3)) > 1e-6).any()
    return bool(is_odd and time.min() >= 36526 and time.max() <= 55153)


def _rises(column: Column) -> bool:
    return bool((np.diff(column.values[np.isfinite(column.values)]) > 0).all())


def read_table(
    path: PathLike,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> Table:
    """Read columns of numbers from CSV, TSV, aligned text, .xlsx, .mat or .npz.

    The separator, the decimal mark, title lines, the header and its units are found from the
    content. Where that is ambiguous, the error names the option that settles it: `--column` and
    `--unit` are `columns` and `units` here, and the others have the same name.

    Args:
        path: The file, of at most 256 MB, 2,000 columns and 50 million cells.
        columns: New names for columns, each given by its header or its position counted from 1.
        units: The units of columns by name, in place of what the file says.
        sheet: The sheet of a workbook, or the variable of a .mat file.
        dt: The seconds between rows, for a file without a time column.
        decimal: `"point"` or `"comma"`.
        encoding: The code page of text that is not Unicode; by default Windows-1252.
        skip: How many lines at the top to pass over.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "log.csv")
        ...     _ = file.write_text("Rig 2\\nTime;Power\\nms;W\\n0;1500,5\\n20;1800\\n")
        ...     table = read_table(file)
        >>> table.time(), table.column("power", "kW")
        (array([0.  , 0.02]), array([1.5005, 1.8   ]))
    """
    file = Path(path)
    mark = decimal
    if decimal is not None and decimal not in (".", ","):
        mark = ".,"[index_of(decimal, ("point", "comma"), "decimal mark")]
    skip = as_count(skip, "skip", least=0)
    content = read_bytes(file)
    try:
        table = _parse(content, file, sheet, mark, encoding, skip)
    except InputError as error:
        raise (error if str(file) in str(error) else type(error)(f"{file}: {error}")) from None
    table._dt = None if dt is None else as_positive(dt, "dt")
    table._rename(columns or {})
    for name, unit in (units or {}).items():
        table._set_unit(int(name) if str(name).isdecimal() else name, unit)
    return table


def _parse(
    content: bytes, path: Path, sheet: str | None, mark: str | None, encoding: str | None, skip: int
) -> Table:
    if content.startswith(_OLD_WORKBOOK):
        raise FileError("it is an old or encrypted Excel file; save it as .xlsx or CSV")
    is_archive = content.startswith(b"PK\x03\x04")
    if is_archive and not any(name.endswith(".npy") for name in archive_names(content, path)):
        return Table(path, *workbook_columns(content, path, sheet, mark, skip))
    is_matlab = content.startswith(b"MATLAB") and b"\0" in content[:256]
    if is_archive or is_matlab or path.suffix.lower() == ".mat":
        return Table(path, *array_columns(named_arrays(content, path), sheet))
    if sheet is not None:
        raise FileError("it is text, which has no sheets; leave out --sheet")
    return Table(path, *text_columns(decode(content, path, encoding), mark, skip))
