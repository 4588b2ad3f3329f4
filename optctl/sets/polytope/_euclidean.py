"""The two questions whose answers depend on the units: the largest ball, and the nearest point."""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load when they are first used

from optctl._core.arrays import Array
from optctl._core.errors import SolverError
from optctl.solvers import solve_dense_lp

from ._frame import Frame
from ._rounding import ROUNDING, lengths


class Ball(NamedTuple):
    """The points within `radius` of `center`."""

    center: Array
    radius: float


def chebyshev_ball(A: Array, frame: Frame) -> Ball:
    """Return the largest ball inside the set, whose rows are `A`."""
    if len(frame.equalities):
        return Ball(frame.center.copy(), 0.0)
    rates = frame.G @ frame.ray
    walls = rates == 0  # a ball of any size gets clear of the other rows
    if not walls.any():
        return Ball(frame.center.copy(), np.inf)
    use = lengths(A[frame.rows]) / lengths(frame.directions(A[frame.rows]))
    unit = (frame.h / use)[walls].min()
    cost = np.append(np.zeros(len(frame.ray)), -1.0)
    best = solve_dense_lp(cost, np.column_stack([frame.G, use * unit])[walls], frame.h[walls]).x
    z, radius = best[:-1], float(best[-1] * unit)
    excess = frame.G @ z + use * radius - frame.h
    z = z + (excess[~walls] / -rates[~walls]).max(initial=0.0) * frame.ray
    return Ball(frame.center + frame.axes @ z, radius)


def nearest_point(A: Array, b: Array, frame: Frame, x: Array, weight: Array) -> Array:
    """Return the point `y` of the set with the least `(y - x)' weight (y - x)`."""
    root = np.linalg.cholesky(weight).T
    free = np.hstack([frame.basis, frame.lines])
    if not free.size:
        return frame.center.copy()
    Q, R = np.linalg.qr(root @ free)
    axes = free @ np.linalg.inv(R)
    point = frame.center + axes @ (Q.T @ (root @ (x - frame.center)))
    A, b = A[frame.rows], b[frame.rows]
    G = A @ axes
    length = lengths(G)
    # Each pass starts from the last, and so repairs what rounding left of it at a finer scale.
    for _ in range(6):
        noise = ROUNDING * (np.abs(A) @ (np.abs(point) + frame.extent) + np.abs(b))
        excess = A @ point - b
        if (excess <= noise).all():
            size = np.abs(x) + np.abs(frame.center) + frame.extent
            return np.where(np.abs(point - x) <= ROUNDING * size, x, point)
        far = lengths((root @ (point - frame.center))[None])[0]
        point = point + axes @ _shortest_move(G / length[:, None], -excess / length, far)
    raise SolverError("rounding hides the nearest point; give a weight that suits the units")


def _shortest_move(G: Array, room: Array, far: float) -> Array:
    """Return the shortest `d` with `G d <= room`, which is at most `far` long."""
    target = np.append(np.zeros(G.shape[1]), 1.0)
    scale = -room.min()
    while True:
        stacked = -np.vstack([G.T, (room + ROUNDING * scale) / scale])
        weights, miss = scipy.optimize.nnls(stacked, target, maxiter=50 * len(G))
        if miss > 1e-2 or scale >= far:
            active = weights > 0
            return np.linalg.lstsq(G[active], room[active], rcond=1e-15)[0]
        scale *= 50
