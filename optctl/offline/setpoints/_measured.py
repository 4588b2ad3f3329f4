"""Set-point tables from measurements alone."""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_vector
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import Limits, as_limits
from optctl._core.names import indices_of, parse_labels

from ._build import as_breakpoints, build
from ._result import SetpointResult
from ._smooth_map import SmoothMap
from ._surface import Goal, Points, Surface

_TICKS = 121
_BREAKPOINTS = 21
_UNMEASURED = 2  # the fault of a point that the measurements do not surround
_LEAST_PER_GROUP = 12


def setpoints_from_measurements(
    measurements: Mapping[str, ArrayLike],
    schedule: str,
    setpoint: str,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    breakpoints: ArrayLike | None = None,
    limits: Limits = (),
    slope: Mapping[str, float] | None = None,
    monotonic: Mapping[str, str] | None = None,
) -> SetpointResult:
    """Return the best value of one set-point for each load, from steady measurements.

    Each measured signal becomes a `SmoothMap` over the load and the set-point, and the search is
    that of `optimize_setpoints`. It never extrapolates: a set-point lies within the convex hull of
    the measurements, and within the range that was tried at the loads nearby.

    Args:
        measurements: Columns by name, one row an operating point, scattered or not; for instance
            what `read_table` returns.
        schedule: The column of the load.
        setpoint: The column of the set-point.
        maximize: The objective, as a column or arithmetic on columns.
        minimize: The same, if less is better.
        breakpoints: The table's loads; by default 21, across those that were measured.
        limits: What must hold, over any of the columns.
        slope: The set-point's largest change per unit of load, under its name.
        monotonic: `"rising"` or `"falling"`, under its name.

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
    if len(set(indices_of([schedule, setpoint], names, "column"))) < 2:
        raise InputError(f"{schedule} cannot be both the load and the set-point; name two columns")
    goal = Goal.of(maximize, minimize, as_limits(limits))
    fitted = [name for name in goal.signals(names) if name not in (schedule, setpoint)]
    if not fitted:
        raise InputError("the objective and the limits use no measured result; name such a column")
    x, y = (as_vector(measurements[labels[name]], name) for name in (schedule, setpoint))
    maps = {
        n: SmoothMap(x, y, measurements[labels[n]], labels=(schedule, setpoint, n)) for n in fitted
    }
    for name, smooth in maps.items():
        if smooth.outliers:
            rows = ", ".join(str(row + 1) for row in smooth.outliers[:8])
            more = ", ..." * (len(smooth.outliers) > 8)
            message = f"{name} lies far off the rest in measurement {rows}{more}, which is left out"
            warnings.warn(message, OptctlWarning, stacklevel=2)
    units = {**getattr(measurements, "units", {}), **units}
    surface = _MeasuredSurface((schedule, setpoint), maps, units, goal)
    loads = surface.covered_loads() if breakpoints is None else as_breakpoints(breakpoints)
    return build(surface, loads, _TICKS, slope or {}, monotonic or {}, fitted)


class _MeasuredSurface(Surface):
    faults = ("the objective or a limit is not a number", "not measured")

    def __init__(
        self, names: tuple[str, str], maps: dict[str, SmoothMap], units: dict[str, str], goal: Goal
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
        return np.unique(np.linspace(first, last, _BREAKPOINTS))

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
