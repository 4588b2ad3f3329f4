"""Reading a drive cycle, or any other demand over time."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from optctl._core.atomic import PathLike
from optctl._core.errors import OptctlWarning
from optctl.simulation import Profile

from ._grid import Column
from ._headers import is_called
from ._table import Table, read_table
from ._units import quantity_of

_DEMANDS = {"speed": "m/s", "power": "kW", "current": "A"}


def read_profile(
    path: PathLike,
    *,
    signals: Mapping[str, str] | None = None,
    interpolation: Literal["hold", "linear"] | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> Profile:
    """Read signals over time from any file that `read_table` takes, with the same options.

    By default every column of numbers is kept. A vehicle's speed becomes `speed` in m/s, a power
    `power` in kW and a current `current` in A; these three must have a unit.

    Args:
        path: The file.
        signals: Keep only these, each in the unit given (`""` for any). The file must have at
            least one of them.
        interpolation: Between rows; by default `"linear"` with a speed in m/s, else `"hold"`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "cycle.csv")
        ...     _ = file.write_text("Time (s),Vehicle speed (km/h)\\n0,0\\n10,36\\n")
        ...     read_profile(file).columns["speed"]
        array([ 0., 10.])
    """
    table = read_table(
        path,
        columns=columns,
        units=units,
        sheet=sheet,
        dt=dt,
        decimal=decimal,
        encoding=encoding,
        skip=skip,
    )
    clock = table._time_column()
    if len(table._lines) < 2:
        raise table._error("it has one row of numbers, and a profile needs two or more")
    rest = {name: column for name, column in table._filled().items() if column is not clock}
    chosen = _all_signals(table, rest) if signals is None else _named_signals(table, rest, signals)
    values = {
        name: table._values(replace(column, name=name), unit)
        for name, (column, unit) in chosen.items()
    }
    given = {name: unit or column.unit for name, (column, unit) in chosen.items()}
    return Profile(
        table.time(),
        values,
        units={name: unit for name, unit in given.items() if unit not in ("", "-")},
        interpolation=interpolation or ("linear" if given.get("speed") == "m/s" else "hold"),
        name=table.path.stem,
    )


def _all_signals(table: Table, rest: dict[str, Column]) -> dict[str, tuple[Column, str]]:
    chosen = {}
    for name, unit in _DEMANDS.items():
        found = _candidates(table, rest, name, unit, by_unit=name == "speed")
        # Of several powers or currents, each keeps its own name.
        if len(found) == 1 or (found and name == "speed"):
            chosen[name] = (table._only(found, name), unit)
    taken = [column.position for column, _ in chosen.values()]
    for name, column in rest.items():
        if column.position in taken or not column.name:
            continue
        if taken and np.isnan(column.values).any():
            message = f"{table.path}: {column} is left out, since not every row has a number there"
            warnings.warn(message, OptctlWarning, stacklevel=3)
        else:
            chosen[name] = (column, _DEMANDS.get(quantity_of(column.unit) or "", ""))
    if not chosen:
        return _named_signals(table, rest, _DEMANDS)
    return chosen


def _named_signals(
    table: Table, rest: dict[str, Column], signals: Mapping[str, str]
) -> dict[str, tuple[Column, str]]:
    for by_unit in (False, True):
        found = {
            name: _candidates(table, rest, name, unit, by_unit=by_unit)
            for name, unit in signals.items()
        }
        if any(found.values()):
            return {n: (table._only(found[n], n), signals[n]) for n in signals if found[n]}
    name, unit = next(iter(signals.items()), ("signal", ""))
    if not rest:
        raise table._error("it has no column of numbers beside the time; add one")
    if len(rest) == 1 and unit and not (only := next(iter(rest.values()))).unit:
        example = "mph" if unit == "m/s" else unit
        raise table._error(
            f"{only} has no unit; say what it holds ({' or '.join(signals)}) and in which unit, "
            f"as in --unit {name}={example}"
        )
    raise table._error(
        f"no column is called {' or '.join(signals)}; choose from "
        f"{', '.join(map(str, list(rest.values())[:8]))} with --column {name}=N"
        + (f", and give its unit with --unit {name}=UNIT if the file does not" if unit else "")
    )


def _candidates(
    table: Table, rest: dict[str, Column], name: str, unit: str, *, by_unit: bool
) -> list[Column]:
    """Return the columns that may be a signal: by its name, else by a word or by the unit."""
    is_demand = _DEMANDS.get(name) == unit
    clock = table._time_column()
    named = [column for column in table._matches(name) if column is not clock]
    if not is_demand:
        return named
    if named := [column for column in named if quantity_of(column.unit) != "rotation"]:
        return named
    measured = [column for column in rest.values() if quantity_of(column.unit) == name]
    called = [c for c in rest.values() if is_called(c.name, name) and not quantity_of(c.unit)]
    if any(is_called(column.name, name) for column in measured) or (by_unit and measured):
        return measured
    return called
