"""The global searches: each load's best peak, the best whole table, and its fewest rows."""

import itertools
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices

from ._peaks import peaks
from ._surface import TOLERANCE, Points, Surface, loss_scale

_PENALTY = 1e4  # the cost of a relative violation, against that of a relative loss
_TOGETHER = 12
_MOST_ZOOMS = 150
_COARSE, _FINE = 2e-3, 1e-8  # where a zoom ends, relative to each set-point's range


def best_of_each_load(surface: Surface, grid: Points) -> Points:
    """Refine every peak that could be the highest, and return the best point of each load.

    Where a load has no feasible point, it is the one that is nearest to being so.
    """
    flat = grid.reshape(len(grid), -1)
    rows, columns = peaks(surface, grid)
    start = flat[rows, columns]
    found, size = start.copy(), loss_scale(start["value"])
    before = _cost(surface, start, size)
    same_piece = ((flat["gap"][rows] > 0) == (start["gap"][:, None] > 0)).all(axis=-1)
    solvable = (same_piece & (surface.violation(flat)[rows] == 0)).any(axis=1)
    # Several peaks in one program are quickest, but a piece with no feasible point would spoil it.
    pending = np.split(np.flatnonzero(solvable), range(_TOGETHER, solvable.sum(), _TOGETHER))
    pending += list(np.flatnonzero(~solvable)[:, None])
    failed: list[int] = []
    while pending:
        if not len(group := pending.pop()):
            continue
        refined = surface.refine(start[group], size[group])
        if refined is None and len(group) > 1:
            pending += list(group[:, None])
        elif refined is None:
            failed += list(group)
        else:
            good = _cost(surface, refined, size[group]) <= before[group] + 1e-8
            found[group[good]] = refined[good]
            failed += list(group[~good])
    served = set(rows[surface.violation(found) == 0])
    if failed := [k for k in failed if solvable[k] or rows[k] not in served]:
        found[failed] = _zoom(surface, start[failed], size[failed], None, _cell(grid), _FINE)
    best = flat[:, 0].copy()
    for row in range(len(grid)):
        both = np.concatenate([found[rows == row], flat[row]])
        best[row] = both[np.lexsort((-both["value"], surface.violation(both)))[0]]
    return best


def best_table(surface: Surface, grid: Points, best: Points, steps: Array) -> Points:
    """Return the points of least mean relative loss whose changes lie within `steps`.

    Dynamic programming over the grid picks the ridge to follow, and then over ever finer grids
    about that path. If the limits conflict, the result is the table that breaks them least.
    """
    if not step_excess(surface, best, steps).any():
        return best
    size = loss_scale(best["value"])
    path = _choose(surface, np.hstack([best[:, None], grid.reshape(len(grid), -1)]), size, steps)
    path = _zoom(surface, path, size, steps, _cell(grid), _COARSE)
    refined = surface.refine(path, size, steps)
    if refined is not None:
        before, after = (_total(surface, points, size, steps) for points in (path, refined))
        if after <= before + 1e-7 * len(path):
            return refined
    return _zoom(surface, path, size, steps, 2 * _COARSE, _FINE)


def fewest_rows(surface: Surface, path: Points, least: Array) -> tuple[Indices, Points]:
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
    return np.array(routes[-1][2]), routes[-1][3]


def step_excess(surface: Surface, path: Points, steps: Array) -> Array:
    """Return by how much each change of a path passes `steps`, relative to the ranges."""
    return _excess(np.diff(path["at"][:, 1:], axis=0), steps, surface.span)


def _excess(change: Array, steps: Array, span: Array) -> Array:
    past = np.maximum(steps[0] - change, change - steps[1]) / span
    return np.maximum(past - TOLERANCE, 0).sum(axis=-1)


def _cell(grid: Points) -> float:
    return 1 / (grid.shape[1] - 1)


def _cost(surface: Surface, points: Points, size: Any) -> Array:
    return _PENALTY * surface.violation(points) - np.nan_to_num(points["value"]) / size


def _total(surface: Surface, path: Points, size: Array, steps: Array | None) -> float:
    excess = 0.0 if steps is None else step_excess(surface, path, steps).sum()
    return float(_cost(surface, path, size).sum() + _PENALTY * excess)


def _choose(surface: Surface, options: Points, size: Array, steps: Array | None) -> Points:
    """Return the cheapest choice of one option in each row (Bellman's recursion)."""
    cost = _cost(surface, options, size[:, None])
    rows = np.arange(len(options))
    if steps is None:
        return options[rows, cost.argmin(axis=1)]
    setpoints, total, came_from = options["at"][..., 1:], cost[0], []
    for row in rows[1:]:
        change = setpoints[row][:, None] - setpoints[row - 1]
        through = total + _PENALTY * _excess(change, steps[:, row - 1], surface.span)
        came_from.append(through.argmin(axis=1))
        total = through.min(axis=1) + cost[row]
    picks = [total.argmin()]
    for previous in reversed(came_from):
        picks.append(previous[picks[-1]])
    return options[rows, picks[::-1]]


def _zoom(
    surface: Surface, path: Points, size: Array, steps: Array | None, radius: float, end: float
) -> Points:
    """Search without derivatives, on a small grid about each point that shrinks as it settles."""
    free = len(surface.span)
    ticks = (0.0, -0.5, 0.5, -1.0, 1.0) if free < 3 else (0.0, -1.0, 1.0)
    offsets = np.array(list(itertools.product(ticks, repeat=free)))[1:] * surface.span
    for _ in range(_MOST_ZOOMS):
        if radius < end:
            break
        near = np.repeat(path, len(offsets))
        at = near["at"].copy()
        at[:, 1:] = np.clip(at[:, 1:] + radius * np.tile(offsets, (len(path), 1)), *surface.bounds)
        options = np.hstack([path[:, None], surface.solve(at, near).reshape(len(path), -1)])
        chosen = _choose(surface, options, size, steps)
        reach = (np.abs(chosen["at"] - path["at"])[:, 1:] / surface.span).max()
        gain = _total(surface, path, size, steps) - _total(surface, chosen, size, steps)
        if reach < 0.75 * radius or gain < 1e-11:
            radius /= 2
        path = chosen
    return path
