"""From the options of `optctl setpoints` to a result, for each kind of source."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.expressions import parse_expression
from optctl._core.limits import quoted
from optctl._core.names import unknown_name
from optctl.design import read_plant
from optctl.files import Table, letters, read_table
from optctl.offline import (
    MOST_BREAKPOINTS,
    SetpointResult,
    SmoothMap,
    optimize_setpoints,
    setpoints_from_measurements,
)
from optctl.plants import NonlinearPlant
from optctl.studies import TARGETS, find_target
from optctl.studies.setpoints import problem

from ._options import numbers, pairs, split
from ._table_options import no_table

_SCHEDULE = "--schedule NAME=FROM:TO:STEP"
_LOADS, _SETPOINTS = ("I_st", "load", "current"), ("p_sm", "setpoint", "pressure")
_MEASURED_OBJECTIVES = {"hydrogen": "P_net", "efficiency": "efficiency"}
_MAP_COLUMNS = ("flow", "W_cp"), ("ratio", "pressure_ratio", "PR"), ("efficiency", "eta_cp", "eta")


@dataclass(frozen=True)
class Request:
    """The options that state the problem, as they were typed."""

    objective: str | None
    maximize: str | None
    minimize: str | None
    exact: bool
    compressor_map: Path | None
    limit: list[str]
    schedule: list[str]
    free: list[str]
    fix: list[str]
    slope: list[str]
    monotonic: list[str]
    reserve: list[str]
    record: list[str]

    def refuse(self, names: tuple[str, ...], reason: str) -> None:
        """Raise if one of these options was given."""
        for name in names:
            if getattr(self, name):
                raise InputError(f"--{name.replace('_', '-')} {reason}; leave it out")

    def shape(self, loads: list[str]) -> dict[str, Any]:
        """Return the limits on slope and direction, by set-point and load."""
        if self.exact:
            self.refuse(("slope", "monotonic"), "has no effect with --exact")
        directions = pairs("--monotonic", self.monotonic, "NAME=rising")
        given: dict[str, Any] = {"slope": _values("--slope", self.slope), "monotonic": directions}
        return {key: _by_load(values, loads) for key, values in given.items()}

    def loads(self) -> tuple[list[str], list[Array | None]]:
        """Return the scheduling signals, and the breakpoints of those that have any."""
        given = [_schedule(text) for text in self.schedule]
        return [name for name, _ in given], [values for _, values in given]

    def goal(self) -> dict[str, Any]:
        """Return the objective, if it is given as an expression."""
        if sum(map(bool, (self.objective, self.maximize, self.minimize))) > 1:
            raise InputError("give only one of --objective, --maximize and --minimize")
        given = self.maximize or self.minimize
        return {"maximize": self.maximize, "minimize": self.minimize} if given else {}


def solve(source: str, request: Request, reading: dict[str, Any]) -> tuple[SetpointResult, str]:
    """Return the result, and what it optimizes in words."""
    is_target = source in TARGETS or Path(source).suffix.lower() == ".toml"
    if not (is_target or Path(source).suffix or Path(source).is_file()):
        raise unknown_name("target (and no file has that name):", source, TARGETS)
    if source != "fuel-cell":
        request.refuse(("compressor_map",), "is for fuel-cell alone")
    if is_target and reading and not request.compressor_map:
        raise no_table(source)
    if source == "fuel-cell":
        arguments = _fuel_cell(request, reading)
    elif is_target:
        arguments = _any_plant(source, request)
    else:
        arguments = _measured(read_table(source, **reading), request)
    result = (optimize_setpoints if is_target else setpoints_from_measurements)(**arguments)
    most = arguments.get("maximize")
    return result, f"the most {most}" if most else f"the least {arguments['minimize']}"


def _fuel_cell(request: Request, reading: dict[str, Any]) -> dict[str, Any]:
    loads, axes = request.loads()
    if loads in ([], ["p_atm"]):
        loads, axes = ["I_st", *loads], [None, *axes]
    if any(values is None and name != "I_st" for name, values in zip(loads, axes, strict=True)):
        raise InputError(f"give the breakpoints too: {_SCHEDULE}")
    if "I_st" not in loads and not (request.exact or request.slope):
        raise InputError("the usual slopes are per ampere; add --slope NAME=VALUE, or --exact")
    named = dict(map(split, request.free))
    fixed = _values("--fix", request.fix)
    measured = None
    if request.compressor_map:
        measured = _compressor_map(read_table(request.compressor_map, **reading))
    objective = request.objective or "hydrogen"
    ambient = axes[loads.index("p_atm")] if "p_atm" in loads else None
    arguments = problem(objective, request.exact, "oer" in named, request.limit, measured, ambient)
    free = {name: _range(name, text, arguments["free"].get(name)) for name, text in named.items()}
    arguments["free"] |= free
    arguments["fixed"] = {k: v for k, v in arguments["fixed"].items() if k not in loads} | fixed
    along = "I_st" if "I_st" in loads else loads[0]
    for key, given in request.shape(loads).items():
        usual = {name: {along: value} for name, value in arguments[key].items()}
        arguments[key] = {name: usual.get(name, {}) | given.get(name, {}) for name in usual | given}
    for name in fixed:
        for key in ("free", "slope", "monotonic"):
            if name not in free:
                arguments[key].pop(name, None)
    if not arguments["free"]:
        raise InputError("--fix leaves nothing to optimize; add a set-point, as with --free oer")
    currents = arguments["breakpoints"] if ambient is None else arguments["breakpoints"][0]
    arguments["schedule"] = ["p_atm [Pa]" if name == "p_atm" else name for name in loads]
    arguments["breakpoints"] = [currents if values is None else values for values in axes]
    arguments["record"] += tuple(request.record)
    return arguments | request.goal() | {"reserve": _values("--reserve", request.reserve)}


def _any_plant(source: str, request: Request) -> dict[str, Any]:
    request.refuse(("objective",), "is for the fuel cell, and here --maximize takes its place")
    plant = find_target(source).plant() if source in TARGETS else read_plant(Path(source))
    if not isinstance(plant, NonlinearPlant):
        raise InputError(
            f"{source} has a linear model, and set-points are optimized on nonlinear equations; "
            "give fuel-cell, a design file with [system.derivatives], or a table of measurements"
        )
    loads, axes = request.loads()
    if any(values is None for values in axes) or not (loads and request.free and request.goal()):
        raise InputError(
            f"{source} has no set-point problem of its own; state one with {_SCHEDULE}, "
            "--free NAME=LOW:HIGH and --maximize or --minimize, on its signals: "
            f"{', '.join(plant.signals)}"
        )
    return {
        "plant": plant,
        "schedule": loads,
        "breakpoints": axes,
        "record": request.record,
        "free": {name: _range(name, text) for name, text in map(split, request.free)},
        "fixed": _values("--fix", request.fix),
        "limits": request.limit,
        "reserve": _values("--reserve", request.reserve),
        **request.goal(),
        **request.shape(loads),
    }


def _measured(table: Table, request: Request) -> dict[str, Any]:
    request.refuse(("reserve", "record"), "needs a model, and this is a table of measurements")
    goal = request.goal()
    if not goal:
        wanted = request.objective or "efficiency"
        if wanted not in _MEASURED_OBJECTIVES:
            raise unknown_name("objective", wanted, _MEASURED_OBJECTIVES)
        if not (best := _called(table, (_MEASURED_OBJECTIVES[wanted],))):
            raise InputError(
                f"{table.path} has no column {_MEASURED_OBJECTIVES[wanted]}; name the objective "
                f"with --maximize or --minimize, from: {', '.join(table)}"
            )
        goal = {"maximize": quoted(best)}
    (loads, axes), free = request.loads(), [split(text) for text in request.free] or [("", "")]
    fixed = {_called(table, (n,)) or n: v for n, v in _values("--fix", request.fix).items()}
    roles = [(name, _LOADS) for name in loads or [""]] + [(name, _SETPOINTS) for name, _ in free]
    names = [_called(table, (given,) if given else usual) or given for given, usual in roles]
    scored = {
        leaf.name for text in goal.values() if text for leaf in parse_expression(text).leaves()
    }
    others = [name for name in table if name not in (*names, *scored, *fixed)]
    if names.count("") == 1 == len(others):
        names[names.index("")] = others[0]
    if "" in names:
        raise InputError(
            f"{table.path}: say which column is the load and which the set-point, with "
            f"--schedule NAME and --free NAME, from: {', '.join(table)}"
        )
    loads, setpoints, limits = names[: -len(free)], names[-len(free) :], list(request.limit)
    for name, (typed, bounds) in zip(setpoints, free, strict=True):
        if bounds:
            lowest, highest = _range(typed, bounds)
            limits.append(f"{lowest!r} <= {quoted(name)} <= {highest!r}")
    arguments = {"measurements": table, "schedule": loads, "setpoint": setpoints, "fixed": fixed}
    return arguments | {"breakpoints": axes or None, "limits": limits} | goal | request.shape(loads)


def _by_load(given: Mapping[str, Any], loads: list[str]) -> dict[str, dict[str, Any]]:
    """Sort values under `NAME/LOAD` by set-point and load. A bare name is for the first load."""
    found: dict[str, dict[str, Any]] = {}
    for key, value in given.items():
        name, _, load = key.rpartition("/") if "/" in key else (key, "", loads[0])
        found.setdefault(name.strip(), {})[load.strip()] = value
    return found


def _called(table: Table, usual: tuple[str, ...]) -> str:
    """Return the first column that has one of these names, however it is spelled; else nothing."""
    by_letters = {letters(name): name for name in table}
    return next((by_letters[key] for key in map(letters, usual) if key in by_letters), "")


def _compressor_map(table: Table) -> SmoothMap:
    flow, ratio, efficiency = (_called(table, usual) or usual[0] for usual in _MAP_COLUMNS)
    columns = table.column(flow, "g/s"), table.column(ratio, "-"), table.column(efficiency, "-")
    return SmoothMap(*columns, labels=("flow [g/s]", "ratio", "efficiency"))


def _values(flag: str, texts: list[str]) -> dict[str, float]:
    given = pairs(flag, texts, "NAME=0.1").items()
    return {name: numbers(text, f"{flag} {name}=NUMBER", 1)[0] for name, text in given}


def _range(name: str, text: str, usual: tuple[float, float] | None = None) -> tuple[float, ...]:
    return usual if usual and not text else tuple(numbers(text, f"--free {name}=LOW:HIGH", 2))


def _schedule(text: str) -> tuple[str, Array | None]:
    name, values = split(text)
    if not values:
        return name, None
    first, last, step = numbers(values, _SCHEDULE, 3)
    if step <= 0 or last < first:
        raise InputError(f"--schedule {text} does not rise; write {_SCHEDULE}, with STEP above 0")
    if (last - first) / step > MOST_BREAKPOINTS:
        raise SizeLimitError(f"--schedule gives over {MOST_BREAKPOINTS} breakpoints; raise STEP")
    return name, np.append(np.arange(first, last - 1e-6 * step, step), last)
