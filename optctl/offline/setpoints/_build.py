"""From a surface to a result: the steps that tables from models and from measurements share."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive, as_vector
from optctl._core.errors import InfeasibleError, InputError, OptctlWarning, SizeLimitError
from optctl._core.names import index_of
from optctl._core.progress import progress

from ._result import SetpointResult
from ._search import best_of_each_load, best_table, step_excess
from ._surface import Points, Surface, typical

MOST_BREAKPOINTS = 500
_MOST_PER_LOAD = 2500
_MOST_POINTS = 250_000
_OFF_ROUND = 1.3e-6  # keeps the grid off round numbers, where equations tend to jump


def as_breakpoints(values: ArrayLike) -> Array:
    """Return the loads of a table, checked."""
    loads = as_vector(values, "breakpoints")
    if not len(loads) or (np.diff(loads) <= 0).any():
        raise InputError("breakpoints must be one value or more, rising; sort them")
    if len(loads) > MOST_BREAKPOINTS:
        raise SizeLimitError(
            f"there are {len(loads)} breakpoints, and the limit is {MOST_BREAKPOINTS}; give fewer"
        )
    return loads


def build(
    surface: Surface,
    loads: Array,
    ticks: int,
    slope: Mapping[str, float],
    monotonic: Mapping[str, str],
    columns: Iterable[str],
) -> SetpointResult:
    """Map the surface, find each load's optimum, and then the best table within the slopes."""
    slopes = _slopes(surface.names[1:], slope, monotonic)
    per_load = as_count(ticks, "grid", least=3) ** len(surface.span)
    if per_load > _MOST_PER_LOAD or per_load * len(loads) > _MOST_POINTS:
        raise SizeLimitError(
            f"the grid has {per_load:,} points at each of {len(loads)} loads, and the limits are "
            f"{_MOST_PER_LOAD:,} a load and {_MOST_POINTS:,} in all; choose a coarser grid"
        )
    values = np.linspace(surface.bounds[0], surface.bounds[1], ticks)
    values[1:-1] += _OFF_ROUND * surface.span
    axes = [loads, *values.T]
    with progress("optimizing set-points", 3) as report:
        grid = surface.survey(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        surface.slack_scale = typical(grid.ravel()["slack"])
        report(1)
        best = best_of_each_load(surface, grid)
        feasible = surface.violation(best) == 0
        causes = dict(zip(loads[~feasible].tolist(), surface.causes(best[~feasible]), strict=True))
        _report_infeasible(surface.names[0], causes, len(loads))
        report(2)
        best = best[feasible]
        steps = slopes[:, None] * np.diff(loads[feasible])[:, None]
        path = best_table(surface, grid[feasible], best, steps)
    _check(surface, path, steps)
    best = np.where(path["value"] > best["value"], path, best)
    return SetpointResult(causes, surface, grid, best, path, tuple(columns))


def _slopes(
    free: tuple[str, ...], slope: Mapping[str, float], monotonic: Mapping[str, str]
) -> Array:
    """Return the least and the greatest slope of each set-point, as two rows."""
    if not isinstance(slope, Mapping) or not isinstance(monotonic, Mapping):
        raise InputError(
            f"give slope and monotonic by set-point, as in slope={{{free[0]!r}: 0.01}} and "
            f"monotonic={{{free[0]!r}: 'rising'}}"
        )
    slopes = np.tile([[-np.inf], [np.inf]], len(free))
    for name, value in slope.items():
        steepest = as_positive(value, f"the slope of {name}", allow_zero=True)
        slopes[:, index_of(name, free, "free set-point")] = -steepest, steepest
    for name, direction in monotonic.items():
        side = index_of(str(direction), ("rising", "falling"), "direction")
        slopes[side, index_of(name, free, "free set-point")] = 0.0
    return slopes


def _report_infeasible(schedule: str, causes: dict[float, str], total: int) -> None:
    if not causes:
        return
    groups = []
    for cause in dict.fromkeys(causes.values()):
        loads = [f"{load:g}" for load, text in causes.items() if text == cause]
        listed = loads if len(loads) <= 4 else [*loads[:2], "...", loads[-1]]
        groups.append(f"{schedule} = {', '.join(listed)} ({cause})")
    message = f"no set-point is feasible at {'; '.join(groups)}"
    if len(causes) == total:
        raise InfeasibleError(f"{message}; loosen the limits, or widen the set-points' ranges")
    warnings.warn(f"{message}; the table has no rows there", OptctlWarning, stacklevel=4)


def _check(surface: Surface, path: Points, steps: Array) -> None:
    excess = np.append(0, step_excess(surface, path, steps)) + surface.violation(path)
    if excess.any():
        raise InfeasibleError(
            "no table keeps the limits within this slope and direction; they conflict near "
            f"{surface.names[0]} = {path['at'][excess.argmax(), 0]:g}. Allow a steeper slope or "
            "either direction, or loosen the limits"
        )
