"""From rows to vertices, and back. The second is the first, applied to the polar set."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when they are first used
import scipy.sparse

from optctl._core.arrays import Array
from optctl._core.errors import OptctlWarning, SizeLimitError, SolverError
from optctl.solvers import essential_rows, support_values

from ._double_description import MOST_RAYS, extreme_rays, too_many
from ._elimination import Rows
from ._frame import Frame, find_frame, usable_tolerance
from ._rounding import ROUNDING, TOLERANCE, lengths, parallel_to, positive, product, snapped, tidied

QHULL_DIMENSIONS = 5
_SAFE_ROWS = 500  # so few cannot keep Qhull busy for long
_MOST_POLISHED = 2e7  # rows times vertices


class Generators(NamedTuple):
    """The set `hull(points) + cone(rays) + span(lines)`; each is an array with one a row."""

    points: Array
    rays: Array
    lines: Array


def corners(G: Array, h: Array, bounded: bool, tolerance: float) -> tuple[Array, Array]:
    """Return the vertices and unit extreme rays of `G z <= h`: round, pointed, and with `h > 0`."""
    k = G.shape[1]
    if k == 0:
        return np.zeros((1, 0)), np.zeros((0, 0))
    polar = G / h[:, None]
    radius = lengths(polar).max()
    polar /= radius
    polar = polar if bounded else np.vstack([np.zeros(k), polar])
    methods = [_by_qhull, _by_description] if 2 <= k <= QHULL_DIMENSIONS else [_by_description]
    blur = max(tolerance - TOLERANCE, 0.0)
    # Qhull's merges add up, and the description method magnifies the rounding of its rows.
    slops = {_by_qhull: (tolerance - blur) / 5 + blur, _by_description: tolerance + 20 * blur}
    for method in methods:
        for slop in slops[method] * np.array([1, 1e-2, 1e2]):
            cone = _interval(polar) if k == 1 else method(polar, slop)
            far = cone[:, -1] <= (0.0 if bounded else slop)
            points, rays = cone[~far, :-1] / cone[~far, -1:], cone[far, :-1]
            if not (bounded and far.any()) and _is_whole(polar, points, rays, 100 * slop):
                return points / radius, rays
    raise SolverError(
        "rounding hides which rows meet in the polytope's vertices; round the data to fewer "
        "digits, or remove rows that are nearly parallel"
    )


def _interval(polar: Array) -> Array:
    return np.array([[-1.0, -polar.min()], [1.0, polar.max()]])


def _by_qhull(polar: Array, tolerance: float) -> Array:
    """Return the rays `(z, t)` of `polar z <= t`, or none if Qhull gives up."""
    m, k = polar.shape
    if k > 3 and m > _SAFE_ROWS:  # Qhull cannot be stopped, so half of the rows go first
        half = polar[np.random.default_rng(0).permutation(m)[: m // 2]]
        if len(_by_qhull(half, tolerance)) > MOST_RAYS / 2:
            raise too_many(k)
    middle = polar.mean(axis=0)
    halfspaces = np.column_stack([polar - middle, -np.ones(m)])
    try:  # unlike ConvexHull, this class leaves a facet with many vertices in one piece
        planes = scipy.spatial.HalfspaceIntersection(
            halfspaces, np.zeros(k), qhull_options=f"C-{tolerance:.3e}"
        ).dual_equations
    except scipy.spatial.QhullError:
        return halfspaces[:0]
    return np.column_stack([planes[:, :-1], planes[:, :-1] @ middle - planes[:, -1]])


def _by_description(polar: Array, tolerance: float) -> Array:
    """As `_by_qhull`. The nearest rows go first; if that swells, a sweep along one axis."""
    needed = essential_rows(polar, np.ones(len(polar)), np.zeros(polar.shape[1]), tolerance)
    polar = np.vstack([polar[~polar.any(axis=1)], polar[needed]])
    rows = np.column_stack([-polar, np.ones(len(polar))])
    rows /= lengths(rows)[:, None]
    sweep = list(polar.round(7).T[::-1])
    try:
        return extreme_rays(rows[np.lexsort([*sweep, -lengths(polar).round(7)])], tolerance)
    except SizeLimitError:
        return extreme_rays(rows[np.lexsort(sweep)], tolerance, effort=0.2)


def _is_whole(polar: Array, points: Array, rays: Array, tolerance: float) -> bool:
    """Check vertices against linear programs, in directions in which the set is bounded."""
    if not len(points):
        return False
    m, k = polar.shape
    random = np.random.default_rng(0)
    picks = random.integers(m, size=(8 + 2 * k, k))
    directions = (random.random((*picks.shape, 1)) * polar[picks]).sum(axis=1)
    exact = support_values(polar, np.ones(m), directions, np.zeros(k))
    values = points @ directions.T
    allowed = tolerance * k * (1 + lengths(points)[values.argmax(axis=0)])
    return bool(
        (np.abs(values.max(axis=0) - exact) <= allowed).all()
        and (rays @ directions.T <= tolerance * k).all()
    )


def generators(A: Array, b: Array, frame: Frame, tolerance: float = 0.0) -> Generators:
    """Return a minimal set of generators of `A x <= b`, in a fixed order."""
    tolerance = max(tolerance, frame.tolerance)
    inner, rays = corners(frame.G, frame.h, not frame.ray.any(), tolerance)
    points = frame.center + inner @ frame.axes.T
    if inner.size > 0 and len(inner) * len(frame.h) <= _MOST_POLISHED:
        points += _polish(A[frame.rows], b[frame.rows], frame, inner, points, tolerance)
    points = snapped(points, ROUNDING * (np.abs(frame.center) + frame.extent))
    rays = rays @ frame.axes.T
    reach = lengths(rays / positive(frame.extent))
    rays = snapped(rays, 1e-3 * tolerance * np.outer(reach, frame.extent))
    order = np.lexsort(((points - frame.center) / positive(frame.extent)).round(7).T[::-1])
    return Generators(points[order], _largest_one(rays), _largest_one(frame.lines.T))


def _polish(
    A: Array, b: Array, frame: Frame, inner: Array, points: Array, tolerance: float
) -> Array:
    """Return the least-squares step that puts each vertex on its rows, so a box's are exact."""
    G, k = frame.G, inner.shape[1]
    vertex, row = np.nonzero(inner @ G.T >= frame.h * (1 - (tolerance - 0.99 * TOLERANCE)))
    miss = (b[row] - (A[row] * points[vertex]).sum(axis=1)) / lengths(frame.directions(A))[row]
    shape = len(inner), len(G)
    pull = scipy.sparse.csr_array((miss, (vertex, row)), shape=shape) @ G
    touching = scipy.sparse.csr_array((np.ones(len(row)), (vertex, row)), shape=shape)
    normal = (touching @ (G[:, :, None] * G[:, None, :]).reshape(len(G), -1)).reshape(-1, k, k)
    return np.linalg.solve(normal + 1e-6 * np.eye(k), pull[..., None])[..., 0] @ frame.axes.T


def warn_if_merged(A: Array, b: Array, frame: Frame, points: Array) -> None:
    """Warn if a tolerance a hundred times finer would tell more vertices apart."""
    if frame.tolerance > 1.001 * TOLERANCE or not 0 < len(frame.h) * len(points) <= _MOST_POLISHED:
        return
    rows = frame.rows[frame.essential]
    G, h = frame.G[frame.essential], frame.h[frame.essential]
    miss = np.abs(b[rows] - points @ A[rows].T) / frame.slack(A)[frame.essential]
    if not ((miss > TOLERANCE / 100) & (miss < TOLERANCE)).any():
        return
    try:
        finer = len(corners(G, h, not frame.ray.any(), TOLERANCE / 100)[0])
    except SolverError:
        return
    if finer > len(points):
        warnings.warn(
            f"the polytope has {len(points)} vertices at the tolerance, but {finer} at a finer "
            "one; an exact count needs rational arithmetic, as in cdd",
            OptctlWarning,
            stacklevel=3,
        )


def _largest_one(rows: Array) -> Array:
    return rows / np.abs(rows).max(axis=1, keepdims=True, initial=0.0) + 0.0


def halfspaces(points: Array, rays: Array) -> tuple[Array, Array]:
    """Return minimal rows `A x <= b` of `hull(points) + cone(rays)`; an equality is two rows."""
    n = points.shape[1]
    rays = rays[rays.any(axis=1)]
    middle = points[0] + (points - points[0]).mean(axis=0)
    size = np.abs(points).max(axis=0)
    offsets = snapped(points - middle, ROUNDING * size)
    spread = np.abs(offsets).max(axis=0)
    rays = rays / _ray_lengths(rays, spread)[:, None]
    spread = positive(np.maximum(spread, np.abs(rays).max(axis=0, initial=0.0)))
    # Far from the origin, the offsets keep fewer digits than the points.
    terms = np.vstack([np.abs(offsets) + 0.05 * size, np.abs(rays)])
    spanning = np.vstack([offsets, rays])
    flat = Rows.of(spanning, np.zeros(len(terms)), np.column_stack([terms, 0 * terms[:, 0]]))
    flat = flat.solve(np.arange(len(terms)), 1 / spread, alike=True)
    across = np.setdiff1d(np.arange(n), flat.free)
    normals = np.vstack([flat.basis.T, -flat.basis.T])
    levels = normals @ middle
    if len(across):
        found = _facet_normals(offsets[:, across], rays[:, across], size[across])
        facets = np.zeros((len(found), n))
        facets[:, across] = tidied(_largest_one(found))
        parts = np.array_split(facets, 1 + len(facets) * len(points) // 10**7)
        reach = np.concatenate([(part @ points.T).max(axis=1) for part in parts])
        normals, levels = np.vstack([facets, normals]), np.concatenate([reach, levels])
    return normals + 0.0, snapped(levels, ROUNDING * np.abs(normals) @ size)


def _facet_normals(offsets: Array, rays: Array, size: Array) -> Array:
    """Return the vertices of the polar set. The offsets are from their mean, and span the space."""
    offsets = offsets - product(np.ones((1, len(rays))), rays) / max(len(rays), 1)
    polar = np.vstack([offsets, rays])
    bounds = np.concatenate([np.ones(len(offsets)), np.zeros(len(rays))])
    frame = find_frame(polar, bounds)
    if frame is None or not frame.bounded:
        raise SolverError(
            "rounding hides the dimension of the points' hull; move them near the origin"
        )
    tolerance = usable_tolerance(ROUNDING * float(size @ frame.extent))
    normals = generators(polar, bounds, frame, tolerance).points
    if not len(rays):
        return normals
    normals = normals[(normals @ offsets.T).max(axis=1) > 0.5]  # the vertex 0 is no facet
    touching = normals @ rays.T > -10 * tolerance
    normals = snapped(normals, tolerance / 100 * frame.extent)
    for normal, along in zip(normals, touching, strict=True):
        normal[:] = parallel_to(normal, rays[along])
    return normals


def _ray_lengths(rays: Array, spread: Array) -> Array:
    """Return each ray's length in units of the points' spread, or of other rays if it has none."""
    length = np.zeros(len(rays))
    unit = spread.copy()
    while not length.all():
        known = np.abs(rays[:, unit > 0] / unit[unit > 0]).max(axis=1, initial=0.0)
        if not known[length == 0].any():
            known[np.argmin(length)] = np.abs(rays[np.argmin(length)]).max()
        length = np.where(length > 0, length, known)
        reached = np.abs(rays[length > 0] / length[length > 0, None]).max(axis=0)
        unit = np.where(unit > 0, unit, reached)
    return length
