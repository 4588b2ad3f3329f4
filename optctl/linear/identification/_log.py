"""A log of inputs and outputs, checked and put on an even time step."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import parse_labels, split_label, unknown_name

_MOST_SAMPLES, _MOST_SIGNALS, _MOST_VALUES = 200_000, 16, 1_000_000
_LEAST_SAMPLES = 40
_JITTER = 0.05  # of a step
_LONGEST_GAP = 10  # steps


class Log(NamedTuple):
    """Inputs and outputs with one row a sample."""

    time: Array
    dt: float
    u: Array
    y: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str]


def as_log(source: Any, inputs: str | Iterable[str], outputs: str | Iterable[str]) -> Log:
    """Take the columns from a table, a profile, a simulation's result or a mapping with `time`."""
    input_names, input_units = parse_labels(inputs, "inputs")
    output_names, output_units = parse_labels(outputs, "outputs")
    names, _ = parse_labels(input_names + output_names, "inputs and outputs")
    if not (input_names and output_names):
        raise InputError("name one input or more, and one output or more")
    if len(names) > _MOST_SIGNALS:
        raise SizeLimitError(
            f"there are {len(names)} signals, and the limit is {_MOST_SIGNALS}; take fewer"
        )
    units = dict(getattr(source, "units", {}))
    if isinstance(source, Mapping) and not hasattr(source, "time"):
        keys, units = parse_labels(source, "the log")
        source = dict(zip(keys, source.values(), strict=True))
        if units.get("time", "s") != "s":
            raise InputError(f"the log's time is in {units['time']}; give it in seconds")
        if missing := [name for name in ("time", *names) if name not in source]:
            raise unknown_name("column of the log", missing[0], source)
    elif not (hasattr(source, "time") and hasattr(source, "__getitem__")):
        raise InputError(
            f"the log must hold `time` and columns by name, but is {source!r:.60}; "
            "open a file with read_table"
        )
    stamps = source.time if hasattr(source, "time") else source["time"]
    time = as_vector(stamps() if callable(stamps) else stamps, "time")
    columns = np.column_stack([as_vector(source[name], name, len(time)) for name in names])
    folded = {split_label(key)[0].casefold(): unit for key, unit in units.items()}
    units = {name: units.get(name) or folded.get(name.casefold(), "") for name in names}
    for name, unit in {**input_units, **output_units}.items():
        if units[name] not in ("", unit):
            raise InputError(f"the log gives {name} in {units[name]}, not {unit}; convert it first")
        units[name] = unit
    even, dt = _even_times(time, min(_MOST_SAMPLES, _MOST_VALUES // len(names)))
    u, y = np.split(columns, [len(input_names)], axis=1)
    if even is not time:
        u = u[np.searchsorted(time, even + _JITTER * dt, side="right") - 1]
        y = np.column_stack([np.interp(even, time, column) for column in y.T])
    return Log(even, dt, u, y, input_names, output_names, units)


def _even_times(time: Array, most: int) -> tuple[Array, float]:
    """Return the times, the same array if they are even enough already, and their step."""
    if len(time) < _LEAST_SAMPLES:
        raise InputError(
            f"the log has {len(time)} rows, but a model needs {_LEAST_SAMPLES} or more; log longer"
        )
    steps = np.diff(time)
    if (steps <= 0).any():
        raise InputError(f"time must rise, but does not after {time[steps.argmin()]:g} s; sort it")
    usual = float(np.median(steps))
    if steps.max() > _LONGEST_GAP * usual:
        raise InputError(
            f"the log has a gap of {steps.max():g} s after {time[steps.argmax()]:g} s, where its "
            f"usual step is {usual:g} s; keep the rows on one side of it"
        )
    is_even = (np.abs(steps - usual) < 0.5 * usual).all()
    dt = float(f"{steps.mean() if is_even else usual:.9g}")
    count = int((time[-1] - time[0]) / dt + _JITTER) + 1
    if count > most:
        raise SizeLimitError(
            f"the log has {count:,} samples, and the limit for so many signals is {most:,}; "
            "take a part of it, or every few rows"
        )
    even = time[0] + dt * np.arange(count)
    matches = count == len(time) and np.abs(even - time).max() <= _JITTER * dt
    return time if matches else even, dt


def check_excitation(log: Log, rows: int) -> None:
    """Raise unless each signal moves within the first rows, and each input in a way of its own."""
    both = np.hstack([log.u, log.y])[:rows]
    for name, column in zip(log.inputs + log.outputs, both.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise InputError(
                f"{name} is constant in the first {rows} rows, which the model is fitted to; "
                "leave it out, or log a test in which it moves"
            )
    u = log.u[:rows]
    _, sizes, directions = np.linalg.svd((u - u.mean(axis=0)) / u.std(axis=0), full_matrices=False)
    if sizes[-1] < 1e-3 * sizes[0]:
        tied = [n for n, share in zip(log.inputs, directions[-1], strict=True) if abs(share) > 0.05]
        raise InputError(
            f"{' and '.join(tied)} move together, so their effects cannot be told apart; "
            "log a test in which each moves by itself"
        )
