"""A search tree over the regions (Tondel, Johansen and Bemporad, Automatica 39, 2003).

A tree with one region in each leaf grows with about the square of their number. This one has a
budget of nodes, which it spends on the fullest leaf first.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl.solvers import points_beyond

_NODES_PER_REGION = 2
_FEW = 2  # a leaf with so many regions is not split
_CANDIDATES = 48
_MARGIN = 1e-7  # a region that passes a plane by less does not count on that side


@dataclass(frozen=True)
class _Cell:
    """The regions that meet a polytope, with some points of each that lie in it."""

    rows: Array
    regions: Indices
    points: Array


def search_tree(rows: Array, starts: Indices, points: Array) -> tuple[Indices, Indices, Indices]:
    """Return the nodes, where each leaf starts among the members, and the members.

    Region `k` has the rows from `starts[k]` to `starts[k + 1]`, and `points[k]` are in it. A node
    is a row, the child where that holds, and the child where it does not. The child `-1 - k` is
    leaf `k`. Without any node, there is one leaf.
    """
    random, count = np.random.default_rng(0), len(points)
    nodes: list[list[int]] = []
    leaves: list[Indices] = []
    waiting = [(-count, -1, 1, _Cell(rows[:0], np.arange(count), points))]
    while waiting:
        _, parent, side, cell = heapq.heappop(waiting)
        if len(cell.regions) > _FEW and len(nodes) < _NODES_PER_REGION * count:
            row = _best_row(rows, starts, cell, random)
            parts = [_part(rows, starts, cell, sign * rows[row]) for sign in (1, -1)]
            if all(0 < len(part.regions) < len(cell.regions) for part in parts):
                if nodes:
                    nodes[parent][side] = len(nodes)
                for place, part in enumerate(parts, start=1):
                    heapq.heappush(waiting, (-len(part.regions), len(nodes), place, part))
                nodes.append([row, 0, 0])
                continue
        if nodes:
            nodes[parent][side] = -1 - len(leaves)
        leaves.append(cell.regions)
    firsts = np.cumsum([0, *map(len, leaves)])
    return np.array(nodes, dtype=int).reshape(-1, 3), firsts, np.concatenate(leaves)


def _best_row(rows: Array, starts: Indices, cell: _Cell, random: np.random.Generator) -> int:
    """Return the one of some facets that leaves the fewest regions on its fuller side."""
    owners = cell.regions[random.integers(len(cell.regions), size=_CANDIDATES)]
    sizes = starts[owners + 1] - starts[owners]
    tried = starts[owners] + (random.random(_CANDIDATES) * sizes).astype(int)
    points = cell.points.swapaxes(0, 1)
    heights = points.reshape(-1, points.shape[-1]) @ rows[tried, :-1].T
    heights = heights.reshape(len(points), -1, _CANDIDATES)
    below = (np.fmin.reduce(heights) < rows[tried, -1] - _MARGIN).sum(axis=0)
    above = (np.fmax.reduce(heights) > rows[tried, -1] + _MARGIN).sum(axis=0)
    return int(tried[(below**2 + above**2 + np.maximum(below, above) ** 2).argmin()])


def _part(rows: Array, starts: Indices, cell: _Cell, row: Array) -> _Cell:
    """Return the part of a cell in which a row holds."""
    depth = np.fmax(row[-1] - cell.points @ row[:-1], -np.inf)  # a point that was not found is NaN
    deepest = cell.points[np.arange(len(depth)), depth.argmax(axis=1)]
    meets = depth.max(axis=1) > _MARGIN
    doubtful = np.flatnonzero(~meets)
    found = points_beyond(rows, starts, cell.regions[doubtful], cell.rows, -row, _MARGIN)
    meets[doubtful], deepest[doubtful] = found
    # The points that are cut off move toward the deepest one, until they are back inside.
    points, depth, deepest = cell.points[meets], depth[meets], deepest[meets, None]
    room = row[-1] - deepest @ row[:-1]
    share = room / (room - np.minimum(depth, 0))
    moved = deepest + share[..., None] * (points - deepest)
    return _Cell(np.vstack([cell.rows, row]), cell.regions[meets], moved)
