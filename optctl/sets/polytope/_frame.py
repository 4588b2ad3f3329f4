"""The coordinates in which a set is round, of full dimension, and about 1 in size.

They come from the analytic center and the ellipsoid of the barrier's Hessian there. Both follow
any affine change of coordinates, so a tolerance in this frame is relative to the set itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SolverError
from optctl.solvers import essential_rows, solve_lp, support_values

from ._elimination import Rows, null_space, others
from ._interior import guess_scale, relative_interior
from ._rounding import ROUNDING, TOLERANCE, lengths, positive, product

_LOOSEST = 1e-5  # the tolerance never passes this, however few digits the data leave
_HOPELESS = 1e-2  # a row this blurred is taken as exact, and does not loosen the others
_FRACTIONS = np.array([1e-3, 1e-2, 0.1, 0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True)
class Frame:
    """The set of `x = center + basis shape z + lines w`, with `G z <= h` and any `w`.

    Attributes:
        G: Rows of unit length. Each `h` is at least 1.
        rows: The row of the polytope behind each row of `G`.
        equalities: Independent rows of the polytope that hold with equality all over it.
        ray: A direction of `z` that leaves behind every row that can be left; 0 if there is none.
        tolerance: `TOLERANCE`, plus what rounding has done to the rows.
    """

    center: Array
    basis: Array
    shape: Array
    lines: Array
    G: Array
    h: Array
    rows: Indices
    equalities: Indices
    ray: Array
    tolerance: float

    @property
    def bounded(self) -> bool:
        return not (self.ray.any() or self.lines.size)

    @cached_property
    def axes(self) -> Array:
        return self.basis @ self.shape

    @cached_property
    def extent(self) -> Array:
        """How far the set surely reaches from its center, in each coordinate."""
        return lengths(self.axes)

    @cached_property
    def essential(self) -> Indices:
        """The rows of `G` that are facets."""
        if not len(self.h):
            return self.rows
        return essential_rows(self.G, self.h, np.zeros(len(self.shape)), self.tolerance)

    def directions(self, rows: Array) -> Array:
        """Return linear functions of `x` (one a row) as functions of `z`."""
        return product(rows, self.basis) @ self.shape

    def support(self, rows: Array) -> Array:
        """Return the maximum of each row over the set."""
        values = rows @ self.center
        values[product(rows, self.lines).any(axis=1)] = np.inf
        directions = self.directions(rows)
        length = lengths(directions)
        values[directions @ self.ray > self.tolerance * length * np.abs(self.ray).sum()] = np.inf
        moving = (length > 0) & np.isfinite(values)
        if moving.any():
            unit = directions[moving] / length[moving, None]
            values[moving] += length[moving] * self._reach(unit)
        return values

    def _reach(self, unit: Array) -> Array:
        """Return the maxima over `z`. A direction within the tolerance of a bounded one is one."""
        center = np.zeros(len(self.ray))
        try:
            reach = support_values(self.G, self.h, unit, center)
        except SolverError:  # on the border, neither a maximum nor a ray can be proven
            if not self.ray.any():
                raise
            reach = np.full(len(unit), np.inf)
        if (doubtful := np.isinf(reach)).any() and self.ray.any():
            tilt = self.tolerance / 10 * self.G[self.G @ self.ray < 0].mean(axis=0)
            reach[doubtful] = support_values(self.G, self.h, unit[doubtful] + tilt, center)
        return reach

    def slack(self, A: Array) -> Array:
        """Return the slack at the center of each row behind `G`, in that row's own units."""
        return self.h * lengths(self.directions(A[self.rows]))

    def allowance(self, A: Array, b: Array) -> Array:
        """Return by how much a point may pass each of the polytope's rows and still be inside."""
        width = np.abs(A) @ self.extent
        width[self.rows] = 2 * self.slack(A)
        return self.tolerance * width + self.noise(A) + ROUNDING * np.abs(b)

    def noise(self, rows: Array) -> Array:
        """Return the rounding error of each row's value on the set."""
        return ROUNDING * (np.abs(rows) @ (np.abs(self.center) + self.extent))


def usable_tolerance(blur: float) -> float:
    """Return the tolerance for data whose rounding is `blur` times the set's width."""
    return float(min(TOLERANCE + blur / 2, _LOOSEST))


def find_frame(A: Array, b: Array) -> Frame | None:
    """Return the frame of `A x <= b`, or None if that is empty."""
    scale = guess_scale(A, b)
    rows = Rows.of(A, b)
    while found := relative_interior(rows, scale):
        rows, point = found
        for _ in range(len(point) + 1):
            frame = _rounded(rows, point, scale[rows.free])
            if isinstance(frame, Frame):
                return frame
            thin = frame
            oblique = thin[np.count_nonzero(rows.A[thin], axis=1) > 1]
            if not len(oblique):
                break
            rows, point = _aligned(rows, point, oblique[0], scale[rows.free])
        rows = rows.solve(thin, scale[rows.free])
    return None


def _aligned(rows: Rows, point: Array, row: int, scale: Array) -> tuple[Rows, Array]:
    """Make one row a coordinate, so that a thin slab along it loses no digits to cancellation."""
    pivot = (np.abs(rows.A[row]) * scale).argmax()
    normal = rows.A[row] / rows.A[row, pivot]
    change = np.eye(len(point))
    change[pivot] -= normal
    change[pivot, pivot] = 1.0
    A = product(rows.A, change)
    size = np.column_stack([(rows.size[:, :-1] @ np.abs(change)) * (A != 0), rows.size[:, -1]])
    moved = point.copy()
    moved[pivot] = normal @ point
    return replace(rows, A=A, size=size, basis=product(rows.basis, change)), moved


def _rounded(rows: Rows, point: Array, scale: Array) -> Frame | Indices:
    """Return the frame, or the rows along which the set proves thinner than rounding."""
    live = np.flatnonzero(rows.A.any(axis=1))
    rows = replace(rows, A=rows.A[live], b=rows.b[live], size=rows.size[live])
    along, across = null_space(rows.A, scale, rows.size[:, :-1])
    lines = product(rows.basis, along)
    point = (point - along @ point[others(across, len(point))])[across]
    rows, scale = rows.columns(across), scale[across]

    center, shape, bounded = _center(rows, point, steps=12, margin=1e3)
    ray = np.zeros(len(point))
    if not bounded:
        opening = relative_interior(rows.cone(), scale)
        if opening is None or not opening[1].size:
            center, shape, _ = _center(rows, point, steps=500, margin=1.0)
        else:
            cone, ray[: opening[1].size] = opening
            rows, center, shape = _center_unbounded(rows, point, cone, ray, scale)
    slack = rows.b - rows.A @ center
    noise = rows.noise(np.abs(center) + lengths(shape))
    if (slack <= noise).any():
        return live[slack <= noise]
    G, blur = rows.A @ shape, noise / slack
    length = lengths(G)
    return Frame(
        center=rows.origin + rows.basis @ center,
        basis=rows.basis,
        shape=shape,
        lines=lines,
        G=G / length[:, None],
        h=slack / length,
        rows=live,
        equalities=np.array(rows.solved, dtype=np.intp),
        ray=scipy.linalg.solve_triangular(shape, ray) if ray.any() else ray,
        tolerance=usable_tolerance(blur.max(initial=0, where=blur < _HOPELESS)),
    )


def _center(rows: Rows, point: Array, steps: int, margin: float) -> tuple[Array, Array, bool]:
    """Run Newton's method on the barrier; return the point, its ellipsoid, and if it converged.

    Convergence proves that the set is bounded, as the decrement is otherwise 1 or more. The search
    stops where a slack is within `margin` times its rounding error.
    """
    shape = np.zeros((len(point), len(point)))
    for _ in range(steps):
        slack = rows.b - rows.A @ point
        if (slack <= margin * rows.noise(np.abs(point))).any():
            return point, shape, False
        Q, R = np.linalg.qr(rows.A / slack[:, None])
        if not R.diagonal().all():
            break
        shape = np.linalg.inv(R)
        gradient = Q.sum(axis=0)
        decrement = np.sqrt(gradient @ gradient)
        if (slack <= margin * rows.noise(np.abs(point) + lengths(shape))).any():
            return point, shape, False
        if decrement < 0.4:
            return point, shape, True
        rate = -Q @ gradient
        longest = 1 / max(rate.max(), 1e-4 * np.abs(rate).max())
        trials = np.append(longest * _FRACTIONS, min(1.0, 0.9 * longest))
        trials = np.append(trials, 1 / (1 + decrement))
        gain = np.log1p(-np.outer(trials, rate)).sum(axis=1)
        point = point - trials[gain.argmax()] * (shape @ gradient)
    if margin > 1:
        return point, shape, False
    raise _hidden_center()


def _hidden_center() -> SolverError:
    return SolverError(
        "rounding hides the polytope's center; move it near the origin, and remove rows that are "
        "nearly parallel"
    )


def _center_unbounded(
    rows: Rows, point: Array, cone: Rows, ray: Array, scale: Array
) -> tuple[Rows, Array, Array]:
    """Return the rows in a basis that starts with the open directions, a center and a shape.

    An unbounded set has no analytic center. It is closed by one more row, which is moved until
    the closed part is about as large as the distances between the set's corners.
    """
    k, closed = len(point), others(cone.free, len(point))
    change = np.hstack([cone.basis, np.eye(k)[:, closed]])
    terms = np.abs(rows.A) @ np.abs(change @ ray)
    rows = replace(
        rows,
        A=np.hstack([cone.A, rows.A[:, closed]]),
        size=np.hstack([cone.size[:, :-1], rows.size[:, np.append(closed, -1)]]),
        basis=product(rows.basis, change),
    )
    point = np.append(point[cone.free], (point - cone.basis @ point[cone.free])[closed])
    receding = np.flatnonzero(cone.A.any(axis=1))
    A, b = rows.A[receding], rows.b[receding]
    if not len(receding):
        raise _hidden_center()
    rates = -(A @ ray)
    # To get clear of a row that barely recedes, the point would go where it has no digits left.
    steepness = rates / positive(terms[receding])
    steep = steepness > 1e-6 * steepness.max()
    clearance = 1e-3 * np.abs(A) @ (np.abs(point) + scale[np.append(cone.free, closed)])
    point = point + ((clearance - b + A @ point) / rates)[steep].max(initial=0.0) * ray
    growth = 2.0
    for _ in range(20):
        cap = -(A / (b - A @ point)[:, None]).sum(axis=0)
        level = cap @ point + (growth - 1) * len(A)
        capped = replace(
            rows,
            A=np.vstack([rows.A, cap]),
            b=np.append(rows.b, level),
            size=np.vstack([rows.size, np.zeros(k + 1)]),
        )
        center, shape, found = _center(capped, point, steps=500, margin=1.0)
        if not found:
            break
        slack = rows.b - rows.A @ center
        shape = np.linalg.inv(np.linalg.qr(rows.A / slack[:, None], mode="r"))
        lowest = solve_lp(cap @ shape, (rows.A / slack[:, None]) @ shape, np.ones(len(slack)))
        corner = center + shape @ lowest.x
        gaps = np.abs(b - A @ corner)
        clear = gaps > 100 * rows.noise(np.abs(center) + np.abs(corner))[receding]
        lead = (slack[receding] / rates)[steep & (~clear | (gaps < 1e-6 * slack[receding]))]
        if lead.max(initial=0.0) > 1e3 * lead.min(initial=np.inf):  # it hugs a wall of the corner
            point, growth = center + lead.max() * ray, 2.0
            continue
        gained = np.abs(A @ (center - corner))
        ratios = np.sort(gaps[clear] / np.maximum(gained, ROUNDING * gaps)[clear])
        ratio = np.clip(ratios[(len(ratios) - 1) // 2], 1e-4, 1e4) if len(ratios) else 1.0
        if 0.02 < ratio < 50:
            break
        point, growth = (corner + ratio * (center - corner), 2.0) if ratio < 1 else (center, ratio)
    return rows, center, shape
