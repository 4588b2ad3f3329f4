"""Set-point tables from measurements alone."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_vector
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import Limits, as_limits
from optctl._core.names import indices_of, parse_labels

from ._build import Directions, Slopes, as_breakpoints, as_fixed, build, for_each_load
from ._fitted import Regression, fitted_surface
from ._result import SetpointResult
from ._smooth_map import SmoothMap
from ._surface import Goal, Points, Surface
from ._table import as_loads

_TICKS = 121
_BREAKPOINTS = (21, 11, 7)  # along each of one, two or three loads
_UNMEASURED = 2  # the fault of a point that the measurements do not surround
_LEAST_PER_GROUP = 12


def setpoints_from_measurements(
    measurements: Mapping[str, ArrayLike],
    schedule: str | Sequence[str],
    setpoint: str | Sequence[str],
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    breakpoints: ArrayLike | Sequence[ArrayLike | None] | None = None,
    fixed: Mapping[str, float] | None = None,
    limits: Limits = (),
    slope: Slopes | None = None,
    monotonic: Directions | None = None,
) -> SetpointResult:
    """Return the best set-points for each load, from steady measurements.

    Each measured signal becomes a `SmoothMap` over the load and the set-point, and the search is
    that of `optimize_setpoints`. It never extrapolates: a set-point lies within the convex hull of
    the measurements, and within the range that was tried at the loads nearby.

    With more than two columns among the loads, the set-points and `fixed`, each signal is a
    quadratic with a smooth correction. The set-points then stay where that quadratic is as
    certain as at some measurement, and within the range of each column. The loads stay within the
    convex hull of those measured, give or take 5 % of their ranges. Up to eight such columns may
    be named; three need 20 rows, and eight need 90.

    Args:
        measurements: Columns by name, one row an operating point, scattered or not; for instance
            what `read_table` returns.
        schedule: The column of the load, or a list of up to three.
        setpoint: The column of the set-point, or a list of up to four.
        maximize: The objective, as a column or arithmetic on columns.
        minimize: The same, if less is better.
        breakpoints: The table's loads; by default 21, across those that were measured. For a
            list of loads, a list of those, in which None stands for 11 (of three loads, 7).
        fixed: Columns that varied in the measurements, and the value at which to hold each.
        limits: What must hold, over any of the columns.
        slope: As for `optimize_setpoints`.
        monotonic: The same.

    Examples:
        >>> load, pressure = np.random.default_rng(0).uniform([0, 1], [10, 3], (200, 2)).T
        >>> log = {"load": load, "p": pressure, "eta": 0.5 - (pressure - 1.5 - 0.1 * load) ** 2}
        >>> table = setpoints_from_measurements(log, "load", "p", maximize="eta").table
        >>> round(table(4.0)["p"], 3)
        1.9
    """
    if not hasattr(measurements, "keys"):
        raise InputError("measurements must map each column's name to its values")
    names, units = parse_labels(measurements.keys(), "measurements")
    labels = dict(zip(names, measurements.keys(), strict=True))
    loads, free = as_loads(schedule)[0], parse_labels(setpoint, "setpoint")[0]
    held = as_fixed(fixed)
    varied = (*loads, *free, *held)
    indices_of(dict.fromkeys(varied), names, "column")
    if twice := [name for name in varied if varied.count(name) > 1]:
        raise InputError(f"{twice[0]} cannot be both the load and the set-point, or be fixed too")
    if not free:
        raise InputError("no set-point is free; name the column of one")
    given = [None] * len(loads) if breakpoints is None else for_each_load(schedule, breakpoints)
    goal = Goal.of(maximize, minimize, as_limits(limits))
    fitted = [name for name in goal.signals(names) if name not in varied]
    if not fitted:
        raise InputError("the objective and the limits use no measured result; name such a column")
    size = len(as_vector(measurements[labels[loads[0]]], loads[0]))
    columns = {name: as_vector(measurements[labels[name]], name, size) for name in varied}
    maps: dict[str, Any] = {}
    for name in fitted:
        maps[name] = _smoothed(columns, name, as_vector(measurements[labels[name]], name, size))
        if outliers := maps[name].outliers:
            rows = ", ".join(str(row + 1) for row in outliers[:8])
            more = ", ..." * (len(outliers) > 8)
            message = f"{name} lies far off the rest in measurement {rows}{more}, which is left out"
            warnings.warn(message, OptctlWarning, stacklevel=2)
    units = {**getattr(measurements, "units", {}), **units}
    if len(varied) == 2:
        surface: Any = _MeasuredSurface(varied, maps, units, goal)
        usual, ticks = [surface.covered_loads()], _TICKS
    else:
        surface, ticks = fitted_surface(columns, len(loads), held, maps, units, goal), None
        ends = [(columns[name].min(), columns[name].max()) for name in loads]
        usual = [np.linspace(*pair, _BREAKPOINTS[len(loads) - 1]) for pair in ends]
    axes = [as_breakpoints(y if x is None else x) for x, y in zip(given, usual, strict=True)]
    return build(surface, axes, ticks, slope or {}, monotonic or {}, [*held, *fitted])


def _smoothed(columns: dict[str, Array], name: str, values: Array) -> SmoothMap | Regression:
    if len(columns) > 2:
        return Regression(columns, values)
    x, y = columns
    return SmoothMap(columns[x], columns[y], values, labels=(x, y, name))


class _MeasuredSurface(Surface):
    faults = ("not measured",)

    def __init__(
        self, names: Sequence[str], maps: dict[str, SmoothMap], units: dict[str, str], goal: Goal
    ) -> None:
        self._maps = list(maps.values())
        self.samples = self._maps[0].points
        x, y = self.samples[np.argsort(self.samples[:, 0])].T
        super().__init__(names, np.array([[y.min()], [y.max()]]), [*names, *maps], units, goal)
        self._loads = x[0], x[-1]
        self._A, self._b = self._maps[0].region()
        groups = _groups(x)
        self._edges = [
            (x[rows], y[rows])
            for rows in ([g[pick(y[g])] for g in groups] for pick in (np.argmin, np.argmax))
        ]

    def solve(self, at: Array, near: Points) -> Points:
        return self.survey(at)

    def survey(self, at: Array) -> Points:
        flat = at.reshape(-1, 2)
        x, y = flat.T
        lowest, highest = self._tried(x)
        slack = 1e-12 * self.span
        inside = (lowest - slack <= y) & (y <= highest + slack)
        inside &= (self._loads[0] <= x) & (x <= self._loads[1])
        signals = np.column_stack([flat, *(smooth(x, y) for smooth in self._maps)])
        return self.points(flat, signals, _UNMEASURED * ~inside).reshape(at.shape[:-1])

    def covered_loads(self) -> Array:
        """Return even breakpoints, short of the ends where the hull narrows to a few points."""
        x = np.linspace(*self._loads, 401)
        lowest, highest = self._tried(x)
        band = np.interp(x, *self._edges[1]) - np.interp(x, *self._edges[0])
        wide = x[highest - lowest >= 0.8 * band]
        first, last = wide[[0, -1]] if len(wide) else self._loads
        return np.unique(np.linspace(first, last, _BREAKPOINTS[0]))

    def _tried(self, x: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest set-point that the measurements surround."""
        lowest, highest = (np.interp(x, *edge) for edge in self._edges)
        for (a, c), b in zip(self._A, self._b, strict=True):
            if c * self.span[0] > 1e-9:
                highest = np.minimum(highest, (b - a * x) / c)
            elif c * self.span[0] < -1e-9:
                lowest = np.maximum(lowest, (b - a * x) / c)
        return lowest, highest


def _groups(x: Array) -> list[Indices]:
    """Split sorted loads into neighborhoods: the levels of a sweep, or else equal shares."""
    gaps = np.diff(x)
    levels = np.split(np.arange(len(x)), 1 + np.flatnonzero(gaps > 0.3 * gaps.max()))
    if min(map(len, levels)) >= 3 and max(np.ptp(x[rows]) for rows in levels) < gaps.max() / 2:
        return levels
    size = max(_LEAST_PER_GROUP, int(1.5 * np.sqrt(len(x))))
    cuts = np.unique(np.searchsorted(x, x[size : len(x) - size + 1 : size]))
    return np.split(np.arange(len(x)), cuts[cuts > 0])
