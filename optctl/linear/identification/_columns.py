"""The time and the named signals of one log, from whatever holds them."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import parse_labels, split_label, unknown_name

Signals: TypeAlias = str | int | Iterable[str | int]

_MOST_SIGNALS = 16


class Columns(NamedTuple):
    """One row a reading, the inputs first. A cell without a number is NaN."""

    time: Array
    values: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str]


def read_columns(source: Any, inputs: Signals, outputs: Signals) -> Columns:
    """Take the columns from a table, a profile, a simulation's result or a mapping with `time`."""
    is_mapping = isinstance(source, Mapping) and not hasattr(source, "time")
    if not (is_mapping or (hasattr(source, "time") and hasattr(source, "__getitem__"))):
        raise InputError(
            f"the log must hold `time` and columns by name, but is {source!r:.60}; "
            "open a file with read_table"
        )
    input_names, input_units = parse_labels(_labels(source, inputs), "inputs")
    output_names, output_units = parse_labels(_labels(source, outputs), "outputs")
    names, _ = parse_labels(input_names + output_names, "inputs and outputs")
    if not (input_names and output_names):
        raise InputError("name one input or more, and one output or more")
    if len(names) > _MOST_SIGNALS:
        raise SizeLimitError(
            f"there are {len(names)} signals, and the limit is {_MOST_SIGNALS}; take fewer"
        )
    units = dict(getattr(source, "units", {}))
    if is_mapping:
        keys, units = parse_labels(source, "the log")
        source = dict(zip(keys, source.values(), strict=True))
        if units.get("time", "s") != "s":
            raise InputError(f"the log's time is in {units['time']}; give it in seconds")
        if missing := [name for name in ("time", *names) if name not in source]:
            raise unknown_name("column of the log", missing[0], source)
    if _is_table(source):
        stamps = source.time(as_logged=True)
        cells = [source.column(name, as_logged=True) for name in names]
    else:
        stamps, cells = source["time"] if is_mapping else source.time, [source[n] for n in names]
    time = _readings(stamps() if callable(stamps) else stamps, "time", None)
    values = [_readings(cell, name, len(time)) for name, cell in zip(names, cells, strict=True)]
    folded = {split_label(key)[0].casefold(): unit for key, unit in units.items()}
    units = {name: units.get(name) or folded.get(name.casefold(), "") for name in names}
    for name, unit in {**input_units, **output_units}.items():
        if units[name] not in ("", unit):
            raise InputError(f"the log gives {name} in {units[name]}, not {unit}; convert it first")
        units[name] = unit
    return Columns(time, np.column_stack(values), input_names, output_names, units)


def _is_table(source: Any) -> bool:
    return isinstance(source, Mapping) and hasattr(source, "column")


def _readings(cells: Any, name: str, size: int | None) -> Array:
    values = as_vector(cells, name, size, allow_nan=True, allow_inf=True)
    return np.where(np.isfinite(values), values, np.nan)


def _labels(source: Any, signals: Signals) -> list[Any]:
    """Return the signals' labels, with a name in place of each column number."""
    several = isinstance(signals, Iterable) and not isinstance(signals, str)
    given: list[Any] = list(signals) if several else [signals]  # type: ignore[arg-type]
    return [_name_at(source, int(s)) if isinstance(s, Integral) else s for s in given]


def _name_at(source: Any, position: int) -> str:
    if _is_table(source):
        return source.name_of(position)
    if not isinstance(source, Mapping) or hasattr(source, "time"):
        raise InputError(f"this log's columns have no numbers; give a name in place of {position}")
    if not 1 <= position <= len(source):
        raise InputError(f"the log has no column {position}; give 1 to {len(source)}, or a name")
    return str(list(source)[position - 1])
