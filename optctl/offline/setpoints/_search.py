"""The global searches: each cell's best peak, and the best whole table."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl._core.arrays import Array

from ._cells import Links
from ._peaks import peaks
from ._surface import TOLERANCE, Points, Surface, loss_scale

_PENALTY = 1e4  # the cost of a relative violation, against that of a relative loss
_MOST_ZOOMS = 150
_COARSE, _FINE = 2e-3, 1e-8  # where a zoom ends, relative to each set-point's range


def best_of_each_cell(surface: Surface, grid: Points) -> Points:
    """Refine every peak that could be the highest, and return the best point of each cell.

    The grid has one axis for the cells, and one for each set-point. Where a cell has no feasible
    point, the result is the one that is nearest to being so.
    """
    flat = grid.reshape(len(grid), -1)
    rows, columns = peaks(surface, grid)
    start = flat[rows, columns]
    found, size = start.copy(), loss_scale(start["value"])
    before = _cost(surface, start, size)
    same_piece = ((flat["gap"][rows] > 0) == (start["gap"][:, None] > 0)).all(axis=-1)
    solvable = (same_piece & (surface.violation(flat)[rows] == 0)).any(axis=1)
    left = np.ones(len(start), dtype=bool)
    if len(start):
        many, settled = surface.refine_many(start, 2 * _cell(grid))
        left = ~(settled & (_cost(surface, many, size) <= before + 1e-8))
        found[~left] = many[~left]
    # The few that did not settle go to IPOPT, and where that fails too, to a shrinking grid.
    failed = []
    for k in np.flatnonzero(left).tolist():
        refined = surface.refine(start[[k]], size[[k]])
        if refined is not None and _cost(surface, refined, size[k])[0] <= before[k] + 1e-8:
            found[k] = refined[0]
        else:
            failed.append(k)
    served = set(rows[surface.violation(found) == 0])
    if failed := [k for k in failed if solvable[k] or rows[k] not in served]:
        found[failed] = _zoom(surface, start[failed], size[failed], None, _cell(grid), _FINE)
    cells = np.arange(len(grid))
    on_grid = flat[cells, np.lexsort((-flat["value"], surface.violation(flat)))[:, 0]]
    both, owners = np.concatenate([found, on_grid]), np.append(rows, cells)
    order = np.lexsort((-both["value"], surface.violation(both), owners))
    return both[order[np.searchsorted(owners[order], cells)]]


def best_table(surface: Surface, grid: Points, best: Points, along: list[Links]) -> Points:
    """Return the points of least mean relative loss that keep the links along each load.

    Dynamic programming along the first load picks the ridge to follow: over the grid, and then
    over ever finer grids about that path. IPOPT then moves all points together, under all links.
    If the limits conflict, the result breaks some.
    """
    links, chain, path = Links.join(along), along[0], best
    if not step_excess(surface, best, links).any():
        return best
    size = loss_scale(best["value"])
    if step_excess(surface, best, chain).any():
        options = np.hstack([best[:, None], grid.reshape(len(grid), -1)])
        path = _choose(surface, options, size, chain)
        path = _zoom(surface, path, size, chain, _cell(grid), _COARSE)
    tried = []
    for start in [path] if surface.loads == 1 else _evened(surface, path, links):
        refined = surface.refine(start, size, links)
        allowed = _total(surface, start, size, links) + 1e-7 * len(path)
        if refined is not None and _total(surface, refined, size, links) <= allowed:
            return refined
        tried.append(start)
    tried.append(_zoom(surface, path, size, chain, 2 * _COARSE, _FINE))
    return min(reversed(tried), key=lambda points: _total(surface, points, size, links))


def step_excess(surface: Surface, path: Points, links: Links) -> Array:
    """Return by how much the change along each link passes its steps, relative to the ranges."""
    setpoints = surface.setpoints(path)
    return _excess(setpoints[links.second] - setpoints[links.first], links.steps, surface.span)


def _evened(surface: Surface, path: Points, links: Links) -> Iterator[Points]:
    """Yield tables near a path that keep the links: one through it, one below and one above."""
    below, above = surface.setpoints(path).copy(), surface.setpoints(path).copy()
    for _ in range(len(path)):  # the method of Bellman and Ford
        before = above - below
        np.minimum.at(below, links.second, below[links.first] + links.steps[1])
        np.minimum.at(below, links.first, below[links.second] - links.steps[0])
        np.maximum.at(above, links.second, above[links.first] + links.steps[0])
        np.maximum.at(above, links.first, above[links.second] - links.steps[1])
        if (above - below - before <= 1e-13 * surface.span).all():
            break
    for setpoints in ((below + above) / 2, below, above):
        points = surface.solve(np.hstack([path["at"][:, : surface.loads], setpoints]), path)
        yield np.where(points["fault"] > 0, path, points)


def _excess(change: Array, steps: Array, span: Array) -> Array:
    past = np.maximum(steps[0] - change, change - steps[1]) / span
    return np.maximum(past - TOLERANCE, 0).sum(axis=-1)


def _cell(grid: Points) -> float:
    return 1 / (grid.shape[1] - 1)


def _cost(surface: Surface, points: Points, size: Any) -> Array:
    return _PENALTY * surface.violation(points) - np.nan_to_num(points["value"]) / size


def _total(surface: Surface, path: Points, size: Array, links: Links | None) -> float:
    excess = 0.0 if links is None else step_excess(surface, path, links).sum()
    return float(_cost(surface, path, size).sum() + _PENALTY * excess)


def _choose(surface: Surface, options: Points, size: Array, chain: Links | None) -> Points:
    """Return the cheapest choice of one option in each row (Bellman's recursion).

    The links of `chain` run along lines that do not meet, each line in order.
    """
    total, setpoints = _cost(surface, options, size[:, None]), surface.setpoints(options)
    pairs = zip(chain.first, chain.second, chain.steps.swapaxes(0, 1), strict=True) if chain else ()
    came_from = []
    for earlier, row, steps in pairs:
        change = setpoints[row][:, None] - setpoints[earlier]
        through = total[earlier] + _PENALTY * _excess(change, steps, surface.span)
        came_from.append((earlier, row, through.argmin(axis=1)))
        total[row] += through.min(axis=1)
    picks = total.argmin(axis=1)
    for earlier, row, previous in reversed(came_from):
        picks[earlier] = previous[picks[row]]
    return options[np.arange(len(options)), picks]


def _zoom(
    surface: Surface, path: Points, size: Array, chain: Links | None, radius: float, end: float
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
        moved = surface.setpoints(near) + radius * np.tile(offsets, (len(path), 1))
        at[:, surface.loads :] = np.clip(moved, *surface.bounds)
        options = np.hstack([path[:, None], surface.solve(at, near).reshape(len(path), -1)])
        chosen = _choose(surface, options, size, chain)
        reach = (np.abs(surface.setpoints(chosen) - surface.setpoints(path)) / surface.span).max()
        gain = _total(surface, path, size, chain) - _total(surface, chosen, size, chain)
        if reach < 0.75 * radius or gain < 1e-11:
            radius /= 2
        path = chosen
    return path
