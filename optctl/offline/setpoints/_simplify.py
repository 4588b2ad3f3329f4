"""Choosing breakpoints: the fewest rows over one load, and few lines of cells over several."""

import heapq
import math
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices

from ._cells import resampled, sources
from ._surface import Points, Surface, loss_scale

_PENALTY = 10.0  # the harm of a relative violation, against that of a relative loss


def fewest_rows(surface: Surface, path: Points, least: Array) -> tuple[tuple[Indices, ...], Points]:
    """Return the fewest rows whose interpolation keeps the limits and a least value at all rows.

    This is a shortest path over the chords. The second result has the interpolated points.
    """
    loads, setpoints = path["at"][:, 0], path["at"][:, 1:]
    routes = [(1, 0.0, [0], path[:1])]  # to each row: its length, its cost, its rows, its points
    for end in range(1, len(path)):
        first, inner = np.triu_indices(end, 1)
        share = ((loads[inner] - loads[first]) / (loads[end] - loads[first]))[:, None]
        chords = setpoints[first] + share * (setpoints[end] - setpoints[first])
        points = surface.solve(np.column_stack([loads[inner], chords]), path[inner])
        bad = (surface.violation(points) > 0) | ~(points["value"] >= least[inner])
        options = [
            (length + 1, cost - points["value"][first == row].sum() - path["value"][end], row)
            for row, (length, cost, _, _) in enumerate(routes)
            if not bad[first == row].any()
        ]
        length, cost, row = min(options)
        along = np.concatenate([routes[row][3], points[first == row], path[end : end + 1]])
        routes.append((length, cost, [*routes[row][2], end], along))
    return (np.array(routes[-1][2]),), routes[-1][3]


def fewest_lines(
    surface: Surface,
    axes: list[Array],
    feasible: Any,
    path: Points,
    best: Array,
    least: Array | None = None,
    cells: int = 0,
) -> tuple[tuple[Indices, ...], Points]:
    """Drop one breakpoint after another, each time the one whose loss does the least harm.

    Returns the breakpoints that are left on each axis, and the points that they interpolate.

    Args:
        surface: What is optimized.
        axes: The breakpoints of each load.
        feasible: Which of their cells are feasible.
        path: The point of each feasible cell.
        best: The optimum's value there.
        least: The least value of each point, which is then kept, as are the limits.
        cells: The number of cells at which to stop.
    """
    given, size = np.zeros((*feasible.shape, len(surface.span))), loss_scale(best)
    given[feasible] = surface.setpoints(path)
    kept = [np.arange(len(axis)) for axis in axes]

    def without(axis: int, index: int) -> tuple[float, list[Indices], Points]:
        left = [rows[rows != index] if k == axis else rows for k, rows in enumerate(kept)]
        grid, loads = np.ix_(*left), [x[rows] for x, rows in zip(axes, left, strict=True)]
        if not feasible[grid].any():
            return math.inf, left, path
        filled = given[grid].reshape(-1, given.shape[-1])[sources(feasible[grid])]
        setpoints, points = resampled(filled, loads, axes)[feasible], path.copy()
        moved = (np.abs(setpoints - surface.setpoints(path)) > 1e-13 * surface.span).any(axis=1)
        at = np.hstack([path["at"][:, : surface.loads], setpoints])
        points[moved] = surface.solve(at[moved], path[moved])
        past, loss = surface.violation(points), np.nan_to_num((best - points["value"]) / size)
        if least is not None and (past.any() or not (points["value"] >= least).all()):
            return math.inf, left, path
        return float((loss + _PENALTY * past)[moved].max(initial=0)), left, points

    # The harm of dropping a breakpoint seldom shrinks as others go, so an old figure is a bound.
    queue = [(0.0, axis, index) for axis, rows in enumerate(kept) for index in rows[1:-1].tolist()]
    while queue and math.prod(map(len, kept)) > cells:
        _, axis, index = heapq.heappop(queue)
        harm, left, points = without(axis, index)
        if harm == math.inf:
            continue
        if queue and harm > queue[0][0]:
            heapq.heappush(queue, (harm, axis, index))
        else:
            kept, path = left, points
    return tuple(kept), path
