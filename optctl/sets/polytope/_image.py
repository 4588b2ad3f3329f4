"""The image of a polytope under a linear map, which covers projections and Minkowski sums.

Directions are eliminated one by one (Fourier-Motzkin) while that is cheap. A bounded image
is otherwise found from inside, by linear programs that push out the facets of a growing hull,
at a cost that depends on the image and not on the dimensions lost.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from optctl._core.arrays import Array
from optctl._core.errors import SizeLimitError, SolverError
from optctl._core.progress import progress
from optctl.solvers import essential_rows, support_points, support_values

from ._elimination import null_space
from ._frame import Frame
from ._hull import QHULL_DIMENSIONS, corners, halfspaces
from ._rounding import ROUNDING, TOLERANCE, lengths, parallel_to, positive, product, snapped, tidied

_LOW_DIMENSION = 4
_FEW_PAIRS = 400
_MANY_PAIRS = 5000
_MOST_PAIRS = 40_000  # only for the last direction, as the next would square the result
_MOST_FACETS = 25_000
_MOST_WORK = 1e9  # linear programs times the entries of their matrix

Pairs = tuple[Any, ...]  # the indices of the rising rows, and those of the falling ones


def image(frame: Frame, M: Array) -> tuple[Array, Array]:
    """Return minimal rows `A y <= b` of the set of `y = M x`; an equality is two rows."""
    spread = lengths(frame.directions(M))
    # Only functions of y that are constant along the lines can be limited.
    terms = np.abs(M) @ np.abs(frame.lines)
    limited = null_space(product(M, frame.lines).T, 1 / positive(spread), terms.T)[0].T
    mapped = product(limited, M)
    Y = product(mapped, frame.basis)
    size = np.abs(limited) @ np.abs(M) @ np.abs(frame.basis)
    constant, varying = null_space(Y.T, 1 / positive(lengths(Y @ frame.shape)), size.T)
    normals = np.vstack([constant.T, -constant.T])
    room = np.zeros(len(normals))
    if len(varying):
        kept, R = np.linalg.qr((Y[varying] @ frame.shape).T)
        lost = null_space(Y[varying], lengths(frame.shape), size[varying])[0]
        G, h = _shadow(frame, kept, scipy.linalg.solve_triangular(frame.shape, lost))
        facets = np.zeros((len(h), len(Y)))
        found = G @ np.linalg.inv(R).T
        facets[:, varying] = snapped(found, 1e-3 * frame.tolerance / lengths(R.T))
        if frame.ray.any():
            open_ways = ~frame.G[frame.G @ frame.ray == 0].any(axis=0)
            rates = G @ (frame.ray @ kept) / lengths(frame.ray[None])
            for wall in np.flatnonzero(rates > -frame.tolerance / 100):
                facets[wall] = parallel_to(facets[wall], Y[:, open_ways].T)
        normals, room = np.vstack([facets, normals]), np.concatenate([h, room])
    A = product(normals, limited)
    terms = np.abs(A) @ (np.abs(M) @ np.abs(frame.center)) + room
    b = snapped(A @ (M @ frame.center) + room, ROUNDING * terms)
    largest = np.abs(A).max(axis=1, initial=0.0)
    return tidied(A / largest[:, None]), tidied(b / largest)


def sum_of_hulls(clouds: list[Array]) -> tuple[Array, Array]:
    """Return minimal rows of the Minkowski sum of the hulls of some arrays of points."""
    n = clouds[0].shape[1]
    middles = [cloud.mean(axis=0) for cloud in clouds]
    size = sum(np.abs(cloud).max(axis=0) for cloud in clouds)
    clouds = [cloud - middle for cloud, middle in zip(clouds, middles, strict=True)]
    points = np.zeros((0, n))
    A, b = np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, -np.inf)
    with progress("Adding sets") as report:
        while len(b) <= _MOST_FACETS:
            offsets = np.zeros(A.shape)
            for cloud in clouds:
                parts = np.array_split(A, 1 + len(A) * len(cloud) // 10**6)
                farthest = np.concatenate([(part @ cloud.T).argmax(axis=1) for part in parts])
                offsets += cloud[farthest]
            reached = snapped(offsets + sum(middles), ROUNDING * size)
            room = TOLERANCE * (A * offsets).sum(axis=1) + ROUNDING * np.abs(A) @ size
            beyond = (A * reached).sum(axis=1) > b + room
            grown = np.unique(np.vstack([points, reached[beyond]]), axis=0)
            if len(grown) == len(points):
                return A, b
            points = grown
            A, b = halfspaces(points, points[:0])
            report(len(b))
    raise _too_large(n, "")


def both(first: Frame, second: Frame) -> Frame:
    """Return the frame of the Cartesian product, for `image`."""
    blocks = {
        name: scipy.linalg.block_diag(getattr(first, name), getattr(second, name))
        for name in ("basis", "shape", "lines", "G")
    }
    return replace(
        first,
        center=np.concatenate([first.center, second.center]),
        h=np.concatenate([first.h, second.h]),
        ray=np.concatenate([first.ray, second.ray]),
        tolerance=max(first.tolerance, second.tolerance),
        **blocks,
    )


def _shadow(frame: Frame, kept: Array, lost: Array) -> tuple[Array, Array]:
    """Return minimal rows of the set of `kept' z`. The columns of `lost` span what is not kept."""
    tolerance, r = frame.tolerance, kept.shape[1]
    G, h = frame.G[frame.essential], frame.h[frame.essential]
    bounded = _is_bounded(frame, kept)
    total = lost.shape[1]
    with progress("Projecting", total) as report:
        while len(kept) > r and len(h):
            lost = lost / lengths(lost.T)
            rates = snapped(G @ lost, tolerance / 100)
            counts = (rates > 0).sum(axis=0) * (rates < 0).sum(axis=0)
            best = (counts - (rates != 0).sum(axis=0)).argmin()
            rate, last = rates[:, best], len(counts) == 1
            cheap = len(h) if bounded and r <= _LOW_DIMENSION else _MANY_PAIRS
            suits_vertices = len(kept) <= QHULL_DIMENSIONS and (last or not bounded)
            if counts[best] > _FEW_PAIRS and suits_vertices:
                pairs = _neighbors(G, h, rate, frame.bounded, tolerance)
            elif counts[best] <= (_MOST_PAIRS if last else cheap):
                pairs = np.nonzero(np.outer(rate > 0, rate < 0))
            elif bounded:
                return _from_inside(G, h, kept, tolerance)
            else:
                raise _too_large(r, "intersect the set with a box first, or ")
            rest = scipy.linalg.qr(lost[:, [best]])[0][:, 1:]
            G, h = _eliminate(G @ rest, h, rate, pairs, tolerance)
            kept, lost = rest.T @ kept, rest.T @ np.delete(lost, best, axis=1)
            report(total - lost.shape[1])
    return G @ kept, h


def _is_bounded(frame: Frame, kept: Array) -> bool:
    if not frame.ray.any():
        return True
    if np.abs(frame.ray @ kept).max() > frame.tolerance * np.abs(frame.ray).max():
        return False
    sides = np.vstack([kept.T, -kept.T])
    return bool(np.isfinite(support_values(frame.G, frame.h, sides, 0 * frame.ray)).all())


def _neighbors(G: Array, h: Array, rate: Array, bounded: bool, tolerance: float) -> Pairs:
    """Return the pairs of rows with rates of opposite sign that meet in a vertex."""
    _, strengths, axes = np.linalg.svd(G, full_matrices=False)
    G = G @ axes[strengths > tolerance / 100].T  # an earlier step may have opened up a line
    points = corners(G, h, bounded, tolerance)[0]
    touching = scipy.sparse.vstack(
        [
            scipy.sparse.csr_array(h - part @ G.T <= 1e3 * tolerance * (h + lengths(part)[:, None]))
            for part in np.array_split(points, 1 + len(points) * len(h) // 10**6)
        ]
    )
    up, down = (touching.T @ touching).nonzero()
    opposite = (rate[up] > 0) & (rate[down] < 0)
    return up[opposite], down[opposite]


def _eliminate(
    G: Array, h: Array, rate: Array, pairs: Pairs, tolerance: float
) -> tuple[Array, Array]:
    """Return minimal rows of the `z` for which some `t` meets `G z + rate t <= h`."""
    rows = np.column_stack([G, h])
    up, down = pairs
    rise, fall = rate[up, None], -rate[down, None]
    rows = np.vstack([rows[rate == 0], (fall * rows[up] + rise * rows[down]) / (rise + fall)])
    length = lengths(rows[:, :-1])
    rows = rows[length > tolerance / 100] / length[length > tolerance / 100, None]
    if len(rows):
        rows = rows[essential_rows(rows[:, :-1], rows[:, -1], np.zeros(G.shape[1]), tolerance)]
    return rows[:, :-1], rows[:, -1]


def _from_inside(G: Array, h: Array, kept: Array, tolerance: float) -> tuple[Array, Array]:
    """Return minimal rows of the bounded set of `kept' z`."""
    k, r = kept.shape

    def farthest(directions: Array) -> tuple[Array, Array]:
        values, maximizers = support_points(G, h, directions @ kept.T, np.zeros(k))
        return values, maximizers @ kept

    points = np.zeros((0, r))
    unexplored = np.eye(r)
    for found in range(1, r + 1):
        points = np.vstack([points, farthest(np.outer([1.0, -1.0], unexplored[0]))[1]])
        unexplored = np.linalg.svd(points[::2] - points[1::2])[2][found:]
    # A facet's support is remembered under its rounded normal.
    known: dict[bytes, tuple[Array, float]] = {}
    with progress("Projecting") as report:
        while True:
            middle = points.mean(axis=0)
            white = np.linalg.inv(np.linalg.qr(points - middle, mode="r"))
            polar = corners((points - middle) @ white, np.ones(len(points)), True, tolerance)
            normals = polar[0] @ white.T
            depth = 1 / lengths(normals)
            normals *= depth[:, None]
            keys = [key.tobytes() for key in normals.round(11) + 0.0]
            fresh = np.flatnonzero([key not in known for key in keys])
            if len(keys) > _MOST_FACETS or (len(known) + len(fresh)) * G.size > _MOST_WORK:
                raise _too_large(r, "")
            values, reached = farthest(normals[fresh])
            gaps = (values - normals[fresh] @ middle - depth[fresh]) / values
            # A point that is in the hull's list already was merged away, and counts as inside.
            listed = {point.tobytes() for point in points.round(12) + 0.0}
            new = np.array([point.tobytes() not in listed for point in reached.round(12) + 0.0])
            beyond = gaps > tolerance * np.where(new, 1, 100)
            if (beyond & (new == 0)).any():
                raise SolverError(
                    "rounding hides a facet of the projection; remove rows that are nearly parallel"
                )
            for i, value in zip(fresh[~beyond], values[~beyond], strict=True):
                known[keys[i]] = normals[i], value
            if not beyond.any():
                break
            once = np.unique(reached[beyond].round(12), axis=0, return_index=True)[1]
            points = np.vstack([points, reached[beyond][once]])
            report(len(points))
    facets = np.array([known[key][0] for key in keys])
    bounds = np.array([known[key][1] for key in keys])
    needed = essential_rows(facets, bounds, np.zeros(r), tolerance)
    return facets[needed], bounds[needed]


def _too_large(dimension: int, remedy: str) -> SizeLimitError:
    return SizeLimitError(
        f"the projection, image or sum in {dimension} dimensions has too many facets to list; "
        f"{remedy}keep fewer coordinates, or use support, which needs no list of facets"
    )
