"""A dense dual simplex method for `max c z` subject to `G z <= 1`, with few columns.

The origin is feasible, so every iterate brackets the optimum. The multipliers give an upper bound,
and the iterate, pulled toward the origin until it meets every row, gives a lower one. The method
can therefore stop as soon as the bracket leaves a target, and both ends are checked against `G`.

Reading all of `G` costs more than a pivot. So each reading copies the worst row of every short run
to a pool, and the pivots draw on that for as long as it has much to offer.
"""

from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.jit import subroutine, vector_kernel

_CHUNK = 512  # rows whose values stay in the fastest cache
_RUN = 32
_SPENT = 0.1  # the pool is renewed when its best row cuts less than this share of its first
_ONE = int(np.float64(1.0).view(np.int64))
_ROUNDING = 1e-15


@subroutine
def _bits(value: float) -> Any:
    """Positive floats sort as the integers with the same bits, whose maximum vectorizes."""
    return np.float64(value).view(np.int64)


@subroutine
def _evaluate(columns: Array, start: Any, count: int, z: Array, values: Array) -> None:
    """Put the values at `z` of `count` rows from `start` on in `values`."""
    first, size = np.uint64(start), np.uint64(count)  # unsigned: no test for a negative index
    for j in range(size):
        values[j] = 0.0
    for k in range(0, len(z), 4):
        z0, z1, z2, z3 = z[k], z[k + 1], z[k + 2], z[k + 3]
        g0, g1, g2, g3 = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        for j in range(size):
            at = first + np.uint64(j)
            values[j] += z0 * g0[at] + z1 * g1[at] + z2 * g2[at] + z3 * g3[at]


@subroutine
def _fill_pool(
    columns: Array,
    starts: Indices,
    stops: Indices,
    z: Array,
    pool: Array,
    shortness: Array,
    values: Array,
) -> tuple[int, float]:
    """Copy each run's highest row at `z`, if it is above 1, and one over its length.

    Return how many there are, and the height of the highest, or 1.
    """
    found, height = 0, 1.0
    for block in range(len(starts)):
        for start in range(starts[block], stops[block], _CHUNK):
            size = min(_CHUNK, stops[block] - start)
            _evaluate(columns, start, size, z, values)
            for j in range(size, size + -size % _RUN):
                values[j] = 0.0
            for run in range(0, size, _RUN):
                top, peak, square = 0, run, 0.0
                for j in range(_RUN):
                    top = max(top, _bits(values[np.uint64(run + j)]))
                if top > _ONE:
                    while _bits(values[peak]) != top:
                        peak += 1
                    for k in range(len(z)):
                        pool[k, found] = entry = columns[k, start + peak]
                        square += entry * entry
                    shortness[found] = 1 / np.sqrt(square)
                    found, height = found + 1, max(height, values[peak])
    return found, height


@subroutine
def _deepest_cut(
    pool: Array, shortness: Array, count: int, z: Array, floor: float, values: Array
) -> tuple[int, float]:
    """Return the pool's row that lies furthest behind `z`, and how far; -1 if none is passed."""
    _evaluate(pool, np.intp(0), count, z, values)
    best, depth = -1, 0.0
    for i in range(count):
        if (values[i] - floor) * shortness[i] > depth:
            best, depth = i, (values[i] - floor) * shortness[i]
    return best, depth


@subroutine
def vertex(basis: Array, edges: Array, sides: Array, z: Array, residual: Array) -> None:
    """Solve `basis z = sides`, with one step of refinement."""
    n = len(sides)
    for j in range(n):
        z[j] = 0.0
    for k in range(n):
        for j in range(n):
            z[j] += sides[k] * edges[k, j]
    for k in range(n):
        total = sides[k]
        for j in range(n):
            total -= basis[k, j] * z[j]
        residual[k] = total
    for k in range(n):
        for j in range(n):
            z[j] += residual[k] * edges[k, j]


@subroutine
def _proven_bound(
    basis: Array,
    edges: Array,
    sides: Array,
    firm: Array,
    c: Array,
    weights: Array,
    reach: float,
    residual: Array,
) -> float:
    """Polish the multipliers, and return the bound that they prove, rounding included."""
    n = len(c)
    bound = 0.0
    for attempt in range(2):
        bound = 0.0
        for j in range(n):
            residual[j] = c[j]
        for k in range(n):
            weight = max(weights[k], 0.0) * firm[k]
            bound += weight * sides[k]
            for j in range(n):
                residual[j] -= weight * basis[k, j]
        for j in range(n):
            bound += abs(residual[j]) * reach
        for k in range(n * (1 - attempt)):
            weights[k] = max(weights[k], 0.0) * firm[k]
            for j in range(n):
                weights[k] += edges[k, j] * residual[j]
    for j in range(n):
        if abs(residual[j]) > 1e-11 * bound:
            return np.inf
    return bound


@subroutine
def exchange(edges: Array, row: Array, weights: Array, pivots: Array) -> int:
    """Bring a row into the basis, and return the place that it takes; -1 if there is none."""
    n = len(row)
    largest, total = 0.0, 0.0
    for k in range(n):
        pivot = 0.0
        for j in range(n):
            pivot += edges[k, j] * row[j]
        pivots[k] = pivot
        largest = max(largest, abs(pivot))
        weights[k] = max(weights[k], 0.0)
        total += weights[k]
    longest = np.inf  # Harris's rule: of the nearly shortest steps, take the largest pivot
    for k in range(n):
        if pivots[k] > 1e-13 * largest:
            longest = min(longest, (weights[k] + 1e-14 * total) / pivots[k])
    out, pivot = -1, 1e-13 * largest
    for k in range(n):
        if pivots[k] > pivot and weights[k] <= longest * pivots[k]:
            out, pivot = k, pivots[k]
    if out >= 0:
        step = weights[out] / pivot
        for j in range(n):
            edges[out, j] /= pivot
        pivots[out] = 0.0
        for k in range(n):
            weights[k] -= step * pivots[k]
            for j in range(n):
                edges[k, j] -= pivots[k] * edges[out, j]
        weights[out] = step
    return out


@vector_kernel
def bracket(
    columns: Array,
    starts: Indices,
    stops: Indices,
    box: Array,
    strong: int,
    c: Array,
    target: float,
    z: Array,
) -> tuple[float, float]:
    """Return a lower and an upper bound on the maximum, and leave the lower one's ray in `z`.

    Args:
        columns: `G` transposed, with no row of `G` longer than 1, and padded like `z`.
        starts: The first row of each block of rows in use.
        stops: The row after the last of each block.
        box: The method starts from a corner of `|z| <= box`.
        strong: The first so many sides of the box are only a start: no proof may use them.
        c: The objective.
        target: Stop once both bounds are on one side of this; NaN to find the optimum.
        z: Zeros beyond the length of `c`, up to a multiple of four.
    """
    n = len(c)
    basis, edges = np.empty((n, n)), np.empty((n, n))  # each is the other's inverse, transposed
    sides, firm, weights = np.empty(n), np.empty(n), np.empty(n)
    runs = len(starts)
    for block in range(len(starts)):
        runs += (stops[block] - starts[block]) // _RUN
    pool, values, shortness = np.empty((len(z), runs)), np.empty(max(runs, _CHUNK)), np.empty(runs)
    row, work = np.empty(n), np.empty(n)
    for k in range(n):
        for j in range(n):
            basis[k, j] = edges[k, j] = 0.0
        basis[k, k] = edges[k, k] = 1.0 if c[k] >= 0 else -1.0
        sides[k], firm[k], weights[k] = box[k], k >= strong, abs(c[k])
    lower, spent = 0.0, 0.0
    pooled = runs - runs  # from a literal 0, numba would compile the callees twice
    for _ in range(200 + 100 * n):
        vertex(basis, edges, sides, z, work)
        value, size, outside = 0.0, 0.0, 0
        for j in range(n):
            value += c[j] * z[j]
            size += abs(z[j])
            outside = j if abs(z[j]) * box[outside] > abs(z[outside]) * box[j] else outside
        reach = 1.0 + min(size, 1e3)
        if (
            value <= target
            and _proven_bound(basis, edges, sides, firm, c, weights, reach, work) <= target
        ):
            return 0.0, target
        past_box, noise = abs(z[outside]) / box[outside], _ROUNDING * size
        entering, depth = _deepest_cut(pool, shortness, pooled, z, 1 + 1e-12 + noise, values)
        if depth <= spent:
            pooled, height = _fill_pool(columns, starts, stops, z, pool, shortness, values)
            lower = (value - noise) / max(height + noise, past_box)
            if lower > target:
                return lower, np.inf
            entering, depth = _deepest_cut(pool, shortness, pooled, z, 1 + 1e-12 + noise, values)
            spent = _SPENT * depth
        on_box = past_box > (values[entering] if entering >= 0 else 1 + 1e-12)
        if entering < 0 and not on_box:
            return lower, _proven_bound(basis, edges, sides, firm, c, weights, reach, work)
        for j in range(n):
            row[j] = (j == outside) * np.sign(z[j]) if on_box else pool[j, entering]
        out = exchange(edges, row, weights, work)
        if out < 0:
            break
        sides[out], firm[out] = box[outside] if on_box else 1.0, not on_box or outside >= strong
        for j in range(n):
            basis[out, j] = row[j]
    return lower, np.inf
