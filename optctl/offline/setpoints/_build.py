"""From a surface to a result: the steps that tables from models and from measurements share."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive, as_vector
from optctl._core.errors import InfeasibleError, InputError, OptctlWarning, SizeLimitError
from optctl._core.names import index_of
from optctl._core.progress import progress

from ._cells import Links, links_along, mesh
from ._result import SetpointResult
from ._search import best_of_each_cell, best_table, step_excess
from ._surface import Points, Surface, typical

# By set-point, one value for the first load, or a value for each of several loads by name.
Slopes: TypeAlias = Mapping[str, float | Mapping[str, float]]
Directions: TypeAlias = Mapping[str, str | Mapping[str, str]]

MOST_BREAKPOINTS = 500
_MOST_PER_LOAD = 2500
_MOST_POINTS = 1_000_000
_TICKS = (41, 21, 9, 5)  # along each of one to four set-points
_MAP_TICKS = (21, 11, 7, 5)  # the same over several loads
_OFF_ROUND = 1.3e-6  # keeps the grid off round numbers, where equations tend to jump


def as_fixed(fixed: Mapping[str, float] | None) -> dict[str, float]:
    """Return the value of each signal that is held, checked."""
    if fixed and not isinstance(fixed, Mapping):
        raise InputError("give fixed by name, as in fixed={'temperature': 80}")
    return {name: as_vector(value, name, 1).item() for name, value in (fixed or {}).items()}


def for_each_load(schedule: str | Sequence[str], breakpoints: Any) -> list[Any]:
    """Return the breakpoints of each scheduling signal, as they were given."""
    if isinstance(schedule, str):
        return [breakpoints]
    is_list = isinstance(breakpoints, Sequence | np.ndarray) and len(breakpoints) == len(schedule)
    if not is_list or any(np.isscalar(values) for values in breakpoints):
        raise InputError(f"give breakpoints as one list for each of {', '.join(schedule)}")
    return list(breakpoints)


def as_breakpoints(values: ArrayLike) -> Array:
    """Return the values of one load, checked."""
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
    axes: list[Array],
    ticks: int | None,
    slope: Slopes,
    monotonic: Directions,
    columns: Iterable[str],
) -> SetpointResult:
    """Map the surface, find each cell's optimum, and then the best table within the slopes."""
    slopes, free = _slopes(surface, slope, monotonic), len(surface.span)
    if ticks is None:
        ticks = (_TICKS if len(axes) == 1 else _MAP_TICKS)[min(free, 4) - 1]
    per_cell, cells = as_count(ticks, "grid", least=3) ** free, math.prod(map(len, axes))
    if per_cell > _MOST_PER_LOAD or per_cell * cells > _MOST_POINTS:
        raise SizeLimitError(
            f"the grid has {per_cell:,} points at each of {cells:,} loads, and the limits are "
            f"{_MOST_PER_LOAD:,} a load and {_MOST_POINTS:,} in all; choose a coarser grid, or "
            "fewer breakpoints"
        )
    values = np.linspace(surface.bounds[0], surface.bounds[1], ticks)
    values[1:-1] += _OFF_ROUND * surface.span
    with progress("optimizing set-points", 3) as report:
        grid = surface.survey(mesh([*axes, *values.T]))
        by_cell = grid.reshape(cells, *[ticks] * free)
        surface.slack_scale = typical(grid.ravel()["slack"])
        report(1)
        best = best_of_each_cell(surface, by_cell)
        feasible, loads = surface.violation(best) == 0, best["at"][:, : len(axes)]
        places = [tuple(at) if len(at) > 1 else at[0] for at in loads[~feasible].tolist()]
        causes = dict(zip(places, surface.causes(best[~feasible]), strict=True))
        _report_infeasible(surface, causes, cells)
        report(2)
        best = best[feasible]
        along = [links_along(loads[feasible], axis, slopes[axis]) for axis in range(len(axes))]
        path = best_table(surface, by_cell[feasible], best, along)
    _check(surface, path, Links.join(along))
    best = np.where(path["value"] > best["value"], path, best)
    marks = feasible.reshape(grid.shape[: len(axes)])
    return SetpointResult(causes, surface, grid, marks, best, path, tuple(columns))


def _slopes(surface: Surface, slope: Slopes, monotonic: Directions) -> Array:
    """Return for each load the least and the greatest slope of each set-point, as two rows."""
    loads, free = surface.names[: surface.loads], surface.names[surface.loads :]
    if not isinstance(slope, Mapping) or not isinstance(monotonic, Mapping):
        raise InputError(
            f"give slope and monotonic by set-point, as in slope={{{free[0]!r}: 0.01}} and "
            f"monotonic={{{free[0]!r}: 'rising'}}"
        )

    def entries(given: Mapping[str, Any]) -> list[tuple[int, int, Any]]:
        return [
            (index_of(load, loads, "load"), index_of(name, free, "free set-point"), value)
            for name, values in given.items()
            for load, value in (
                values if isinstance(values, Mapping) else {loads[0]: values}
            ).items()
        ]

    slopes = np.tile([[-np.inf], [np.inf]], (len(loads), 1, len(free)))
    for axis, j, value in entries(slope):
        steepest = as_positive(value, f"the slope of {free[j]}", allow_zero=True)
        slopes[axis, :, j] = -steepest, steepest
    for axis, j, direction in entries(monotonic):
        slopes[axis, index_of(str(direction), ("rising", "falling"), "direction"), j] = 0.0
    return slopes


def _report_infeasible(surface: Surface, causes: dict[Any, str], total: int) -> None:
    if not causes or (surface.loads > 1 and len(causes) < total):  # such a table marks them
        return
    groups = []
    for cause in dict.fromkeys(causes.values()):
        loads = [_listed(np.ravel(load), "g") for load, text in causes.items() if text == cause]
        listed = loads if len(loads) <= 4 else [*loads[:2], "...", loads[-1]]
        groups.append(
            f"{_listed(surface.names[: surface.loads], 's')} = {', '.join(listed)} ({cause})"
        )
    message = f"no set-point is feasible at {'; '.join(groups)}"
    if len(causes) == total:
        raise InfeasibleError(f"{message}; loosen the limits, or widen the set-points' ranges")
    warnings.warn(f"{message}; the table has no rows there", OptctlWarning, stacklevel=4)


def _listed(items: Any, form: str) -> str:
    text = ", ".join(format(item, form) for item in items)
    return f"({text})" if len(items) > 1 else text


def _check(surface: Surface, path: Points, links: Links) -> None:
    excess = surface.violation(path)
    np.add.at(excess, links.second, step_excess(surface, path, links))
    if excess.any():
        loads, at = surface.names[: surface.loads], path["at"][excess.argmax(), : surface.loads]
        raise InfeasibleError(
            "no table keeps the limits within this slope and direction; they conflict near "
            f"{_listed(loads, 's')} = {_listed(at, 'g')}. Allow a steeper slope or "
            "either direction, or loosen the limits"
        )
