"""Scaling a QP's data for a solver, and checking what the solver returns.

In the scaled problem each variable is in units of its usual size, every row has length 1, and the
data is divided by its own size, so that no tolerance depends on the caller's units.
"""

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.jit import kernel, vector_kernel

NO_BOUND = 1e30
NOT_A_NUMBER = -1.0
CONTRADICTION = -2.0

# One direction may cost 1e10 times as much as another. A tolerance of 1e-7 of the whole solution
# would then hide any error in the cheap one, so these are close to rounding.
_OF_BOUND = 1e-9  # how far a row may miss its bound, relative to that
_OF_SOLUTION = 1e-11  # and relative to the solution, or to the terms of the gradient
_ROUNDING = 2e-12  # relative to the data
_CANCELED = 1e-14  # what is left of a sum that is zero, relative to its terms


@kernel
def scale_data(
    q: Array, lower: Array, upper: Array, columns: Array, rows: Array, misses: Array, data: Array
) -> float:
    """Write the scaled `q`, `lower` and `upper` into `data`, one after the other.

    Returns the size by which they were divided, or `NOT_A_NUMBER`, or `CONTRADICTION` if some row
    cannot hold whatever `x` is. `rows` is 0 for a zero row, which may miss its bounds by `misses`.
    """
    n, m = len(columns), len(rows)
    size = 0.0
    contradiction = False
    for j in range(n):
        if not np.isfinite(q[j]):
            return NOT_A_NUMBER
        size = max(size, abs(q[j] * columns[j]))
    for i in range(m):
        low, high = lower[i], upper[i]
        if np.isnan(low) or np.isnan(high):
            return NOT_A_NUMBER
        if low - high > _ROUNDING * abs(high) or low == np.inf or high == -np.inf:
            contradiction = True
        elif rows[i] == 0:
            contradiction |= low > misses[i] or high < -misses[i]
        else:
            size = max(size, low * rows[i], -high * rows[i])
    if contradiction:
        return CONTRADICTION
    # A power of two adds no rounding, and changes seldom, which keeps a warm start useful.
    size = 2.0 ** np.ceil(np.log2(size)) if size > 1e-200 else 1.0
    for j in range(n):
        data[j] = q[j] * columns[j] / size
    for i in range(m):
        factor = rows[i] / size
        high = min(upper[i] * factor, NO_BOUND) if factor else NO_BOUND
        data[n + i] = min(max(lower[i] * factor, -NO_BOUND), high) if factor else -NO_BOUND
        data[n + m + i] = high
    return size


@kernel
def is_optimal(data: Array, x: Array, y: Array, Px: Array, Ax: Array, Aty: Array) -> bool:
    """Return whether `x` and the multipliers `y` meet the Karush-Kuhn-Tucker conditions."""
    n, m = len(x), len(y)
    reach, terms, pushes = 0.0, 0.0, 0.0
    for j in range(n):
        reach = max(reach, abs(x[j]))
        terms = max(terms, abs(data[j]), abs(Px[j]), abs(Aty[j]))
    for i in range(m):
        pushes = max(pushes, abs(y[i]))
    passed = reach + terms + pushes < NO_BOUND
    # Large multipliers, or variables without a cost, excuse only so much rounding.
    reach, pushes = min(reach, 1e2 * (1 + terms)), min(pushes, 1e8 * (1 + terms))
    gradient_tolerance = _OF_SOLUTION * terms + _CANCELED * (pushes + reach) + _ROUNDING
    for j in range(n):
        passed &= abs(Px[j] + data[j] + Aty[j]) <= gradient_tolerance
    for i in range(m):
        tolerance = _OF_BOUND * abs(Ax[i]) + _OF_SOLUTION * reach + _ROUNDING
        above, below = Ax[i] - data[n + i], data[n + m + i] - Ax[i]
        passed &= (above >= -tolerance) & (below >= -tolerance)
        passed &= (y[i] <= gradient_tolerance) | (below <= tolerance)
        passed &= (y[i] >= -gradient_tolerance) | (above <= tolerance)
    return passed


def leeway(bounds: Array) -> Array:
    """Return by how much any solution may miss these bounds."""
    return _OF_BOUND * np.abs(bounds) + _ROUNDING


def proves_conflict(data: Array, y: Array, Aty: Array) -> bool:
    """Return whether the rows, weighted by `y`, add up to `0 <= a negative number` (Farkas).

    A weight is positive on an upper bound, and negative on a lower one.
    """
    n, m = len(Aty), len(y)
    bounds = np.where(y > 0, data[n + m :], data[n : n + m])
    gap, left = -(y @ bounds + np.abs(y) @ leeway(bounds) / 2), np.abs(Aty).max()
    return bool(left <= _CANCELED * np.abs(y).sum() and gap > left)


@vector_kernel
def is_optimal_dense(data: Array, x: Array, y: Array, stacked: Array, spans: Indices) -> bool:
    """As `is_optimal`, from `P` stacked on `A`. Each row is zero outside its span of columns."""
    n, m = len(x), len(y)
    products, Aty = np.empty(n + m), np.zeros(n)
    for i in range(n + m):
        row, part = stacked[i, spans[i, 0] : spans[i, 1]], x[spans[i, 0] :]
        total = 0.0
        for j in range(len(row)):
            total += row[j] * part[j]
        products[i] = total
    for i in range(m):
        if y[i] != 0:
            for j in range(n):
                Aty[j] += stacked[n + i, j] * y[i]
    return is_optimal(data, x, y, products[:n], products[n:], Aty)


@kernel
def unscale(x: Array, y: Array, columns: Array, rows: Array, size: float) -> None:
    """Turn a scaled solution and its multipliers into the caller's units, in place."""
    for j in range(len(x)):
        x[j] *= columns[j] * size
    for i in range(len(y)):
        y[i] *= rows[i] * size
