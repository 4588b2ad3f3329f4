"""Linear programs over the set of a loop with a long dead time, which has many coordinates.

The dense simplex method needs a pivot for each coordinate, and a pivot costs their number squared.
But such a set is nearly a box: each of the samples under way lies between its two limits. With
those rows as coordinates they become bounds, which cost nothing, and few other rows ever matter.
"""

from typing import Any

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SolverError
from optctl.solvers import solve_lp

_FAR = 1e6  # stands in for a missing bound in the search, and never in a proof
_UNSEEN = 1e10
_ROUNDING = 1e-11
_RUN = 16  # of so many neighboring rows, only the one that is broken most joins the program


class Slabs:
    """The set `G z <= 1`, in coordinates `w` that are the values of some of its rows.

    The frame must see every row that will be asked about. The attributes are those of `Region`,
    but `columns` stays over `z`.
    """

    def __init__(self, G: Array, frame: Any) -> None:
        n, weak = len(frame.limits), np.isfinite(frame.limits)
        # A direction that the rows barely see counts only out to a wall, as in `Region`.
        walls = frame.dual / np.where(weak, frame.limits, _UNSEEN)[:, None]
        self._walls = np.vstack([walls[weak], -walls[weak]])
        rows = np.vstack([G, walls])
        chosen = scipy.linalg.lu(rows @ frame.basis, p_indices=True, overwrite_a=True)[0] < n
        rows[len(G) :][~weak] = frame.dual[~weak]  # if no row sees one, it is a free coordinate
        self._axes = rows[chosen]
        # `z = basis inverse w`. Their product would spread a weak direction's rounding over all.
        self._basis, self._inverse = frame.basis, np.linalg.inv(self._axes @ frame.basis)
        self.ray = np.zeros(G.shape[1])
        self.use(G)

    def use(self, G: Array) -> None:
        """Take other rows, which see no further direction, and keep the coordinates."""
        self.starts: Indices = np.zeros(1, dtype=np.intp)
        self.stops: Indices = np.full(1, len(G), dtype=np.intp)
        G, n = np.vstack([G, self._walls]) if len(self._walls) else G, len(self._axes)
        self.columns, self._pressing = G.T, np.zeros(len(G), dtype=bool)
        # A row that is a multiple of `w[k]` is k times as high at the second point as at the first.
        first, second = np.array([np.ones(n), np.arange(n)]) @ self._inverse.T @ self._basis.T @ G.T
        place = second / np.where(first == 0, np.nan, first)
        near = np.flatnonzero(np.abs(place - place.round().clip(0, n - 1)) < 0.01)
        axis, sizes = place[near].round().astype(np.intp), np.abs(self._axes).max(axis=0) + 1e-300
        rows, axes = G[near] / sizes, self._axes[axis] / sizes
        factor = (rows * axes).sum(axis=1) / (axes * axes).sum(axis=1)
        exact = np.abs(rows - factor[:, None] * axes).max(axis=1) < 1e-14 * np.abs(factor)
        self._bounds, self._bound_axes = near[exact], axis[exact]
        self._bound_values = 1 / factor[exact]

    def implies(self, row: Array, tolerance: float) -> bool:
        """Return whether `row z <= 1 + tolerance` is proven all over the set."""
        return self.bracket(row, 1 + tolerance)[1] <= 1 + tolerance

    def bracket(self, row: Array, target: float) -> tuple[float, float]:
        """Return a value that `row z` reaches and one that it cannot pass.

        The program takes in the rows that its answer breaks, until both are on one side of the
        target. The first rests on a checked point, and the second on checked multipliers.
        """
        G, c = self.columns.T, self._over_w(row)
        if not c.any():
            return 0.0, 0.0
        used = np.arange(len(G)) >= len(G) - len(self._walls)
        for start, stop in zip(self.starts, self.stops, strict=True):
            used[start:stop] = True
        box = self._box(used)
        lower, upper = np.where(np.isinf(box), np.sign(box) * _FAR, box)
        taken, reached = np.flatnonzero(self._pressing & used), 0.0
        A = self._over_w(G[taken])
        while True:
            try:
                best = solve_lp(-c, A, np.ones(len(A)), lower=lower, upper=upper)
            except SolverError:
                return reached, np.inf
            self._pressing[:] = False
            self._pressing[taken] = best.multipliers > 0
            proven = best.multipliers.sum() + _most(c - best.multipliers @ A, box)
            if proven <= target:
                return reached, proven
            self.ray = self._basis @ (self._inverse @ best.x)
            heights = used * (G @ self.ray)
            reached = -best.value / heights.max(initial=1)
            heights[taken] = 0.0
            if reached > target or not len(broken := _peaks(heights)):
                return reached, proven
            taken, A = np.append(taken, broken), np.vstack([A, self._over_w(G[broken])])

    def _over_w(self, rows: Array) -> Array:
        return rows @ self._basis @ self._inverse

    def _box(self, used: np.ndarray) -> Array:
        """Return the lower and the upper bounds on `w` that the rows in use set."""
        axes, values = self._bound_axes[used[self._bounds]], self._bound_values[used[self._bounds]]
        box = np.outer([-np.inf, np.inf], np.ones(len(self._axes)))
        np.maximum.at(box[0], axes[values < 0], values[values < 0])
        np.minimum.at(box[1], axes[values > 0], values[values > 0])
        return box


def _most(c: Array, box: Array) -> float:
    """Return the largest value of `c w` in a box. Rounding along an open side does not count."""
    corner = np.where(c > 0, box[1], box[0])
    counts = np.isfinite(corner) | (np.abs(c) > _ROUNDING)
    return float(c[counts] @ corner[counts])


def _peaks(heights: Array) -> Indices:
    """Return the place of the highest row in each run, where that is above 1."""
    runs = np.pad(heights, (0, -len(heights) % _RUN)).reshape(-1, _RUN)
    return (runs.argmax(axis=1) + _RUN * np.arange(len(runs)))[runs.max(axis=1) > 1 + 1e-10]
