"""Where on a grid the local searches start."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices

from ._surface import TOLERANCE, Points, Surface

_MOST_PEAKS = 8  # for each load


def peaks(surface: Surface, grid: Points) -> tuple[Indices, Indices]:
    """Return the grid's local optima, as (load, flat position).

    A peak is left out if its cell cannot hold a feasible point that beats the load's best, were
    the value and the slacks to change by twice as much in it as they do toward its neighbors.
    """
    violation, value = surface.violation(grid), grid["value"]
    slack = grid["slack"] / surface.slack_scale
    rise, give = np.zeros(grid.shape), np.zeros(slack.shape)
    for here, there, _ in _neighbors(grid):
        rise[here] = np.fmax(rise[here], 2 * np.abs(value[there] - value[here]))
        give[here] = np.fmax(give[here], 2 * np.abs(slack[there] - slack[here]))
        give[here][grid["fault"][there] > 0] = np.inf
    axes = tuple(range(1, grid.ndim))
    record = np.where(violation == 0, value, -np.inf).max(axis=axes, keepdims=True)
    hopeful = (value + rise >= record) & (slack + give >= -TOLERANCE).all(axis=-1)
    nearest = (violation > 0) & (violation == violation.min(axis=axes, keepdims=True))
    chosen = _local_optima(grid, violation, slack >= -TOLERANCE) & (hopeful | nearest)
    rows, columns = np.nonzero(chosen.reshape(len(grid), -1))
    order = np.lexsort((-(value + rise)[chosen], rows))
    kept = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_PEAKS]
    return rows[kept], columns[kept]


def _local_optima(grid: Points, violation: Array, holds: Any) -> Any:
    """Mark the best points of each piece; past a limit, best is nearest to it.

    The pieces are cut by the jumps in the equations and by the limits, so that a band between two
    limits is entered from both sides, even if no point of the grid lies in it.
    """
    value, outcomes = grid["value"], grid["gap"] > 0
    sides = np.concatenate([outcomes, holds], axis=-1)
    is_best, has_company = grid["fault"] == 0, np.zeros(grid.shape, dtype=bool)
    for here, there, is_earlier in _neighbors(grid):
        same = (sides[here] == sides[there]).all(axis=-1) & (grid["fault"][there] == 0)
        higher = (np.greater_equal if is_earlier else np.greater)(value[there], value[here])
        level = violation[there] == violation[here]
        is_best[here] &= ~(same & (level & higher | (violation[there] < violation[here])))
        has_company[here] |= same
    # A start past a limit adds nothing beside a feasible point that is higher or climbs to it.
    climbs = is_best & has_company
    for here, there, _ in _neighbors(grid):
        beside = (outcomes[here] == outcomes[there]).all(axis=-1) & (violation[there] == 0)
        covered = beside & (climbs[there] | (value[there] >= value[here]))
        is_best[here] &= ~(covered & (violation[here] > 0))
    return is_best


def _neighbors(grid: Points) -> Iterator[tuple[Any, Any, bool]]:
    """Yield slices that pair points with those next to them at one load, and which comes first."""
    for offset in itertools.product((-1, 0, 1), repeat=grid.ndim - 1):
        if any(offset):
            here, there = (
                (slice(None), *(slice(max(s * k, 0), min(s * k, 0) or None) for k in offset))
                for s in (-1, 1)
            )
            yield here, there, offset < (0,) * len(offset)
