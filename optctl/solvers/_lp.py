"""Linear programs: a general one, and many over the same rows."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SolverError
from optctl._core.progress import progress

from ._highs import LPResult, Program, solve_lp
from ._region import Region
from ._small_lp import maximize

_BATCH = 256
_FEW_VARIABLES = 16
_FAR = 1e6  # stands in for no bound


def solve_dense_lp(
    c: Array, A: Array, b: Array, lower: Any = -np.inf, upper: Any = np.inf
) -> LPResult:
    """As `solve_lp`, for rows and a cost of about length 1.

    Setting up HiGHS takes a millisecond, so a small program goes to our own simplex method first.
    Its answer must pass the same check.
    """
    if len(c) <= _FEW_VARIABLES:
        low, high = np.full(len(c), lower, float), np.full(len(c), upper, float)
        x, y = np.empty(len(c)), np.zeros(len(b))
        box = np.maximum(low, -_FAR), np.minimum(high, _FAR)
        value = maximize(np.array(A, order="C"), np.array(b), -c, *box, -np.inf, x, y)
        program = Program(c, A, np.full(len(b), -np.inf), b, low, high)
        if value > -np.inf and np.abs(x).max() < _FAR / 1e3 and program.is_optimal(x, y):
            return LPResult("optimal", x, -value, y)
    return solve_lp(c, A, b, lower=lower, upper=upper)


def support_values(A: Array, b: Array, directions: Array, interior: Array) -> Array:
    """Return the maximum of each direction (a row) over `A x <= b`; `inf` if there is none.

    `interior` is a point strictly inside.
    """
    return support_points(A, b, directions, interior)[0]


def support_points(A: Array, b: Array, directions: Array, interior: Array) -> tuple[Array, Array]:
    """As `support_values`, and a point of the set for each, which reaches the value if finite."""
    G = _seen_from(interior, A, b)
    region = Region(G)
    inside = directions @ region.frame.basis
    values = directions @ interior
    if inside.shape[1] < len(interior):  # the set holds whole lines
        norms = np.linalg.norm(G, axis=0)
        per_unit = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        missed = np.linalg.norm((directions - inside @ region.frame.dual) * per_unit, axis=1)
        values[missed > 1e-11 * np.linalg.norm(directions * per_unit, axis=1)] = np.inf
        values[directions[:, norms == 0].any(axis=1)] = np.inf
    points = np.zeros(inside.shape)
    for i in np.flatnonzero(np.isfinite(values) & inside.any(axis=1)):
        values[i] += region.maximum(inside[i])
        points[i] = region.ray
    return values, interior + points @ region.frame.basis.T


def essential_rows(
    A: Array,
    b: Array,
    interior: Array,
    tolerance: float = 1e-9,
    *,
    settled: int = 0,
    radius: float = np.inf,
) -> Indices:
    """Return the sorted indices of a minimal set of rows that describes `A x <= b`.

    Each row is tested only against the facets known so far. If it cuts, the ray that shows this
    meets a new facet first (Clarkson's method). Of equal rows the first stays.

    Args:
        A: The rows of a set with an interior. It may be unbounded.
        b: Their bounds.
        interior: A point strictly inside.
        tolerance: A row goes if the rest pass it by at most this share of its slack at `interior`.
        settled: So many leading rows stay without a test.
        radius: Points further out than this many times the set's width are of no interest.
    """
    region = Region(_seen_from(interior, A, b), radius)
    rows = region.columns.T.copy()
    certain = _hit_by_own_normal(rows, settled, tolerance)
    kept = np.flatnonzero(certain).tolist()
    region.columns[:, : len(kept)] = rows[kept].T
    region.stops[0] = len(kept)
    waiting = ~certain
    with progress("Removing redundant rows", len(rows)) as report:
        for i in np.flatnonzero(waiting).tolist():
            report(i)
            while waiting[i] and not region.implies(rows[i], tolerance):
                heights = np.where(waiting, rows @ region.ray, -np.inf)
                highest = heights.max()
                first = int(np.argmax(heights >= highest - 1e-12 * abs(highest)))
                region.columns[:, len(kept)] = rows[first]
                region.stops[0] += 1
                kept.append(first)
                waiting[first] = False
            waiting[i] = False
    keep = np.ones(len(kept), dtype=bool)
    for place in np.argsort(kept)[::-1]:  # a ray may have met several rows at once
        if not certain[kept[place]]:
            row = rows[kept[place]]
            region.columns[:, place] = 0.0
            keep[place] = not region.implies(row, tolerance)
            region.columns[:, place] = row * keep[place]
    return np.sort(np.array(kept, dtype=np.intp)[keep])


def _seen_from(interior: Array, A: Array, b: Array) -> Array:
    """Return `G` for which `A x <= b` is `G (x - interior) <= 1`."""
    slack = b - A @ interior
    if not (slack[A.any(axis=1)] > 0).all() or (slack < 0).any():
        raise SolverError("the set is too thin to find a point inside it; check for equalities")
    return A / np.where(slack > 0, slack, 1.0)[:, None]


def _hit_by_own_normal(rows: Array, settled: int, tolerance: float) -> np.ndarray:
    """Mark the settled rows, and those that a ray along their normal meets clearly first."""
    certain = np.arange(len(rows)) < settled
    if len(rows) - settled <= 16 * _BATCH:  # the work grows with the square
        for start in range(settled, len(rows), _BATCH):
            heights = rows[start : start + _BATCH] @ rows.T
            own = heights.diagonal(start).copy()
            np.fill_diagonal(heights[:, start:], 0.0)
            certain[start : start + _BATCH] = own > heights.max(axis=1) * (1 + tolerance) + 1e-14
    return certain
