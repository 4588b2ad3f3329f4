"""Linear programs of a few variables in a box, at some microseconds each.

They share the pivots of `_simplex`, but need no point inside. The rows have about length 1.
"""

from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.jit import kernel, subroutine

from ._simplex import exchange, vertex

_MISS = 1e-13  # by how much a row may be passed, relative to the size of the point


@subroutine
def _most_broken(A: Array, b: Array, lower: Array, upper: Array, x: Array, excess: float) -> int:
    """Return the row that `x` passes most, or -1. The sides of the box count after the rows."""
    worst = -1
    for i in range(len(b)):
        load = -b[i]
        for j in range(len(x)):
            load += A[i, j] * x[j]
        if load > excess:
            worst, excess = i, load
    for j in range(len(x)):
        if max(x[j] - upper[j], lower[j] - x[j]) > excess:
            worst, excess = len(b) + j, max(x[j] - upper[j], lower[j] - x[j])
    return worst


@kernel
def maximize(
    A: Array, b: Array, c: Array, lower: Array, upper: Array, enough: float, x: Array, y: Array
) -> float:
    """Return the maximum of `c x` with `A x <= b` in a finite box, by the dual simplex method.

    It is minus infinity if no point is feasible, and NaN if the method has not ended. The search
    stops early at a bound that is below `enough`. It writes the point to `x`, and, unless `y` is
    empty, the rows' multipliers there. Nothing is checked.
    """
    n = len(c)
    basis, edges, source = np.zeros((n, n)), np.zeros((n, n)), np.full(n, -1)
    sides, weights, row, work = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for k in range(n):
        basis[k, k] = edges[k, k] = 1.0 if c[k] >= 0 else -1.0
        sides[k] = upper[k] if c[k] >= 0 else -lower[k]
        weights[k] = abs(c[k]) + 1e-13 * (1 + k / n)  # unequal, so that ties do not cycle
    for _ in range(50 + 30 * n):
        vertex(basis, edges, sides, x, work)
        value, size = 0.0, 1.0
        for j in range(n):
            value, size = value + c[j] * x[j], size + abs(x[j])
        worst = _most_broken(A, b, lower, upper, x, _MISS * size) if value >= enough else -1
        if worst < 0:
            for k in range(n * (len(y) > 0)):
                if 0 <= source[k] < len(b):
                    y[source[k]] = max(weights[k], 0.0)
            return value
        axis = worst - len(b)
        is_above = axis >= 0 and x[axis] > upper[axis]
        for j in range(n):
            row[j] = A[worst, j] if axis < 0 else (j == axis) * (1.0 if is_above else -1.0)
        out = exchange(edges, row, weights, work)
        if out < 0:
            return -np.inf
        sides[out] = b[worst] if axis < 0 else upper[axis] if is_above else -lower[axis]
        source[out] = worst
        for j in range(n):
            basis[out, j] = row[j]
    return np.nan


@kernel
def extreme_points(A: Array, b: Array, directions: Array) -> Array:
    """Return the maximizer of each direction (a row) in the unit box; NaN if none was found."""
    points, ones = np.empty(directions.shape), np.ones(A.shape[1])
    for k in range(len(points)):
        if not maximize(A, b, directions[k], -ones, ones, -np.inf, points[k], ones[:0]) > -np.inf:
            for j in range(len(ones)):
                points[k, j] = np.nan
    return points


@kernel
def overshoots(A: Array, b: Array, tolerance: float) -> Array:
    """Return by how much the other rows let each row be passed in the unit box.

    A row that is passed by no more than `tolerance` is left out from then on, so the rest are a
    minimal description. Values below minus that are only bounds. A failure gives infinity.
    """
    bounds, found = b.copy(), np.empty(len(b))
    ones, x = np.ones(A.shape[1]), np.empty(A.shape[1])
    for i in range(len(b)):
        bounds[i] = np.inf
        value = maximize(A, bounds, A[i], -ones, ones, b[i] - 2 * tolerance, x, ones[:0])
        found[i] = value - b[i] if value > -np.inf else np.inf
        if found[i] > tolerance:
            bounds[i] = b[i]
    return found


@kernel
def points_beyond(
    rows: Array, starts: Indices, chosen: Indices, shared: Array, plane: Array, margin: float
) -> Any:
    """Return, for some polytopes in the unit box, a point of each that passes a plane by a margin.

    A row holds `a` and then `b` of `a x <= b`. Polytope `k` has the rows from `starts[k]` to
    `starts[k + 1]`, and all have `shared`. The first result says which have such a point. Where
    the search fails, that is true, and the point is NaN.
    """
    n = len(plane) - 1
    passes, points, ones = np.zeros(len(chosen), np.bool_), np.empty((len(chosen), n)), np.ones(n)
    for k in range(len(chosen)):
        first, own = starts[chosen[k]], starts[chosen[k] + 1] - starts[chosen[k]]
        A, b = np.empty((own + len(shared), n)), np.empty(own + len(shared))
        for i in range(len(b)):
            row = rows[first + i] if i < own else shared[i - own]
            b[i] = row[n]
            for j in range(n):
                A[i, j] = row[j]
        value = maximize(A, b, plane[:n], -ones, ones, plane[n] + margin, points[k], ones[:0])
        passes[k] = not value < plane[n] + margin
        for j in range(n * np.isnan(value)):
            points[k, j] = np.nan
    return passes, points
