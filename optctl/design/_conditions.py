"""The `[demands]` and the `[uncertainty]` of a design file."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl._core.conditions import Demands, Range, Uncertainty
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem

from . import _schema as schema
from ._schema import at_key
from ._variants import dead_times

_TIMES = ("dwell", "duration")


def build_demands(given: Mapping[str, Any], ports: Mapping[str, str], dt: float) -> Demands:
    """Return a checked `[demands]`. `ports` has the port that each allowed key stands for."""
    ranges: dict[str, Range] = {}
    with at_key("demands"):
        indices_of(given, [*ports, *_TIMES], "reference or disturbance")
    for key in (key for key in given if key not in _TIMES):
        with at_key(f"demands.{key}"):
            if ports[key] in ranges:
                raise InputError(f"{ports[key]} has a range under its other name; keep one")
            ranges[ports[key]] = _pair(given[key], "[low, high]")
    dwell = duration = None
    if "dwell" in given:
        with at_key("demands.dwell"):
            dwell = _seconds(given["dwell"], dt)
    if "duration" in given:
        with at_key("demands.duration"):
            if not _is_number(duration := given["duration"]):
                raise InputError("give the seconds of a run as one number")
            duration = _seconds(duration, dt)[0]
    return Demands(ranges, dwell, duration)


def build_uncertainty(
    section: schema.Uncertainty,
    system: schema.System,
    model: LinearSystem,
    sensors: tuple[str, ...],
) -> Uncertainty:
    """Return a checked `[uncertainty]`, for a `[system]` and its discrete model."""
    linear = section.given("gain", "time_scale", "dead_time")
    with at_key("uncertainty"):
        if linear and system.derivatives is not None:
            raise InputError(
                f"{next(iter(linear))} is for a linear model; for equations, name a parameter in "
                "parameters, or give the actuators' delay"
            )
        if section.parameters and system.derivatives is None:
            raise InputError("a linear model has no parameters; use gain, time_scale or dead_time")
        indices_of(section.parameters, list(system.parameters), "parameter")
        indices_of(section.noise, sensors, "sensor in noise:")
        if negative := [name for name, deviation in section.noise.items() if deviation < 0]:
            raise InputError(f"noise.{negative[0]} is a standard deviation; give 0 or more")
    found: dict[str, Any] = {"parameters": {}, "noise": dict(section.noise)}
    for name, value in section.parameters.items():
        with at_key(f"uncertainty.parameters.{name}"):
            found["parameters"][name] = _around(value, system.parameters[name])
    for key, value in linear.items():
        with at_key(f"uncertainty.{key}"):
            if key == "dead_time":
                own = _dead_times(system, model)
                found[key] = _by_input(value, model, own, allow_zero=True)
            else:
                found[key] = _by_input(value, model, dict.fromkeys(model.inputs, 1.0))
    if section.delay is not None:
        with at_key("uncertainty.delay"):
            found["delay"] = delay if (delay := _seconds(section.delay, 0.0))[1] else None
    return Uncertainty(**found)


def _by_input(
    value: Any, model: LinearSystem, nominal: Mapping[str, float], allow_zero: bool = False
) -> dict[str, Range]:
    """Return the ranges of a key that is one value for every input, or a table by input."""
    table = value if isinstance(value, dict) else dict.fromkeys(model.inputs, value)
    indices_of(table, model.inputs, "input")
    if isinstance(value, str):  # a share of no dead time is none
        table = {name: value for name in table if nominal[name]} or table
    ranges = {name: _around(one, nominal[name]) for name, one in table.items()}
    for name, (low, _) in ranges.items():
        if low < 0 or (low == 0 and not allow_zero):
            meaning = "seconds, from 0 up" if allow_zero else "factors above 0, as in [0.8, 1.25]"
            raise InputError(f"that of {name} goes down to {low:g}; give {meaning}")
    return ranges


def _dead_times(system: schema.System, model: LinearSystem) -> dict[str, float]:
    """Return the seconds before each input has any effect on an output."""
    if system.delay is not None:
        table = np.broadcast_to(system.delay, model.D.shape)
        acts = np.broadcast_to(np.not_equal(system.gain or 1, 0), table.shape)
        least = table.min(axis=0, where=acts, initial=table.max())
        return dict(zip(model.inputs, least.tolist(), strict=True))
    return dead_times(model)


def _around(value: Any, nominal: float) -> Range:
    """Return the range that `"10%"` or `[low, high]` stands for."""
    forms = 'a share such as "10%", or [low, high]'
    if not isinstance(value, str):
        return _pair(value, forms)
    try:
        share = float(value.strip().lstrip("±")[:-1]) / 100
    except ValueError:
        share = math.nan
    if not (value.strip().endswith("%") and 0 <= share < math.inf):
        raise InputError(f"{value!r:.40} is not understood; give {forms}")
    if not nominal:
        raise InputError("the model's value is 0, so a share of it is nothing; give [low, high]")
    return _pair([nominal - share * abs(nominal), nominal + share * abs(nominal)], forms)


def _seconds(value: Any, least: float) -> Range:
    pair = _pair([value] * 2 if _is_number(value) else value, "seconds, or [low, high]")
    if pair[0] < least:
        raise InputError(f"{pair[0]:g} s is too short; give at least {least:g}")
    return pair


def _pair(value: Any, forms: str) -> Range:
    if not (isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))):
        raise InputError(f"{value!r:.40} is not understood; give {forms}, in finite numbers")
    if value[0] > value[1]:
        raise InputError(f"{value[0]:g} is above {value[1]:g}; give the low end first")
    return float(value[0]), float(value[1])


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
