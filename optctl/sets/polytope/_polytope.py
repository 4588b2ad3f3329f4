"""Convex polyhedra, given by their half-spaces."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_count, as_matrix, as_vector, as_weight, frozen
from optctl._core.errors import InfeasibleError, InputError

from . import _arguments as arguments
from . import _euclidean, _hull, _image, _plot, _sampling, _volume
from ._elimination import null_space, others
from ._frame import Frame, find_frame
from ._rounding import ROUNDING, lengths, positive, product, snapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Polytope:
    """The set `{x: A x <= b}`, which may be empty, flat or unbounded. Immutable.

    Features below 1e-9 of the set's own width do not count, so no answer depends on the scale of
    a row, the unit of a coordinate or the place of the origin. In a direction in which the set is
    unbounded, the typical distance between its corners counts as its width. Beyond about 1e5 widths
    from the origin, the tolerance grows with the rounding of `b`, up to 1e-5. Rows that agree to
    13 digits are parallel, and opposed rows whose gap is 1e-14 of their terms make the set flat.

    `P & Q` intersects, `P + Q` is the Minkowski sum, `P - Q` the Pontryagin difference, `M @ P`
    the image, `P + x` a translate and `2 * P` a multiple. `<=`, `>=` and `==` compare as sets.

    Args:
        A: One row for each half-space.
        b: Their bounds. A row whose bound is `inf` is left out.
        equalities: `(E, e)`, for `E x = e`. Each is stored as two opposite rows.

    Examples:
        >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle.contains([0.2, 0.3]), round(triangle.support([2, 1]), 9)
        (True, 2.0)
    """

    A: Array
    b: Array
    __array_ufunc__ = None  # makes numpy leave `M @ P` and `x + P` to this class

    def __init__(
        self, A: ArrayLike, b: ArrayLike, *, equalities: tuple[ArrayLike, ArrayLike] | None = None
    ) -> None:
        A, b = arguments.rows(A, b, equalities)
        vars(self).update(A=frozen(A), b=frozen(b))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Polytope is immutable; build a new one with Polytope(A, b)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Polytope, (self.A, self.b)

    def __repr__(self) -> str:
        return f"Polytope(dim={self.dim}, rows={len(self.b)})"

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """Return `{x: lower <= x <= upper}`. A bound may be infinite, or one number for all."""
        low, high = arguments.bounds(lower, upper)
        identity = np.eye(len(low))
        return cls(np.vstack([identity, -identity]) + 0.0, np.concatenate([high, -low]) + 0.0)

    @classmethod
    def from_vertices(
        cls, rows: ArrayLike, *, rays: ArrayLike = (), lines: ArrayLike = ()
    ) -> Polytope:
        """Return the convex hull of points (one a row), plus any rays and lines, in minimal rows.

        Examples:
            >>> Polytope.from_vertices([[0, 0], [2, 0], [0, 2], [0.5, 0.5]])
            Polytope(dim=2, rows=3)
        """
        points = as_matrix(rows, "the points")
        n = arguments.dimension(points)
        both_ways = as_matrix(lines, "lines", columns=n)
        directions = np.vstack([as_matrix(rays, "rays", columns=n), both_ways, -both_ways])
        return cls(*_hull.halfspaces(points, directions)) if len(points) else empty(n)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.A.shape[1]

    @cached_property
    def _frame(self) -> Frame | None:
        return find_frame(self.A, self.b)

    def _nonempty(self, what: str) -> Frame:
        if self._frame is None:
            raise InfeasibleError(f"the polytope is empty, so it has no {what}; check is_empty()")
        return self._frame

    def is_empty(self) -> bool:
        """Return whether no point meets all rows."""
        return self._frame is None

    def is_bounded(self) -> bool:
        """Return whether the set lies in some box. The empty set does."""
        return self._frame is None or self._frame.bounded

    def affine_dim(self) -> int:
        """Return the dimension of the set itself: 0 for a point, 1 for a segment, -1 if empty."""
        return -1 if self._frame is None else self.dim - len(self._frame.equalities)

    def equalities(self) -> tuple[Array, Array]:
        """Return independent rows `(E, e)` such that `E x = e` all over the set."""
        rows = self._nonempty("equalities").equalities
        return self.A[rows], self.b[rows]

    @cached_property
    def _allowance(self) -> Array:
        return self._nonempty("points").allowance(self.A, self.b)

    def contains(self, x: ArrayLike) -> Any:
        """Return whether a point is in the set; for points in rows, an array of answers."""
        points, single = arguments.points(x, "x", self.dim)
        excess = points @ self.A.T - self.b
        inside: Any = (excess <= 0).all(axis=1)
        if not inside.all() and self._frame is not None:
            noise = ROUNDING * (np.abs(points) @ np.abs(self.A).T)
            inside = (excess - noise <= self._allowance).all(axis=1)
        return bool(inside[0]) if single else inside

    def support(self, direction: ArrayLike) -> Any:
        """Return `max(direction x)` over the set: `inf` if unbounded that way, `-inf` if empty.

        For directions in rows, it returns an array.
        """
        rows, single = arguments.points(direction, "direction", self.dim)
        if self._frame is None:
            values = np.full(len(rows), -np.inf)
        elif self._sides is None:
            values = self._frame.support(rows)
        else:
            values = (rows * np.where(rows == 0, 0.0, np.where(rows < 0, *self._sides))).sum(axis=1)
        return float(values[0]) if single else values

    @cached_property
    def _sides(self) -> tuple[Array, Array] | None:
        """The lower and upper bounds, if the set is a box."""
        if (np.count_nonzero(self.A, axis=1) > 1).any():
            return None
        bounds = self.b[:, None] / np.where(self.A == 0, 1.0, self.A)
        lower = bounds.max(axis=0, where=self.A < 0, initial=-np.inf)
        return lower, bounds.min(axis=0, where=self.A > 0, initial=np.inf)

    def bounding_box(self) -> tuple[Array, Array]:
        """Return the least and the greatest value of each coordinate, which may be infinite."""
        self._nonempty("bounding box")
        upper = self.support(np.eye(self.dim))
        return np.minimum(0.0 - self.support(-np.eye(self.dim)), upper), upper

    def reduce(self) -> Polytope:
        """Return the same set in the fewest rows: its facets in order, then its equalities."""
        if self._frame is None:
            return empty(self.dim)
        rows = self._frame.rows[self._frame.essential]
        return Polytope(self.A[rows], self.b[rows], equalities=self.equalities())

    @cached_property
    def _generators(self) -> _hull.Generators:
        if self._frame is None:
            return _hull.Generators(*np.zeros((3, 0, self.dim)))
        return _hull.generators(self.A, self.b, self._frame)

    def generators(self) -> _hull.Generators:
        """Return the fewest `(points, rays, lines)` from which `from_vertices` builds the set."""
        return _hull.Generators(*(part.copy() for part in self._generators))

    def vertices(self) -> Array:
        """Return the vertices, one a row. They span the set only if it is bounded.

        Raises:
            SizeLimitError: If there are more than about 100,000.

        Examples:
            >>> Polytope.box([0, 0], [2, 1]).vertices().tolist()
            [[0.0, 0.0], [0.0, 1.0], [2.0, 0.0], [2.0, 1.0]]
        """
        if self._frame is None or self._frame.lines.size:
            return np.zeros((0, self.dim))
        _hull.warn_if_merged(self.A, self.b, self._frame, self._generators.points)
        return self._generators.points.copy()

    def volume(self) -> float:
        """Return the exact volume: 0 if the set is empty or flat, otherwise `inf` if unbounded."""
        if self._frame is None or len(self._frame.equalities):
            return 0.0
        if self._sides is not None:
            return float(np.prod(self._sides[1] - self._sides[0]))
        return _volume.volume(self._frame) if self._frame.bounded else np.inf

    def chebyshev_ball(self) -> _euclidean.Ball:
        """Return the `(center, radius)` of the largest ball inside. A flat set has radius 0."""
        return _euclidean.chebyshev_ball(self.A, self._nonempty("largest ball"))

    def nearest(self, x: ArrayLike, weight: ArrayLike = 1.0) -> Array:
        """Return the point `y` of the set with the least `(y - x)' weight (y - x)`."""
        point = as_vector(x, "x", self.dim)
        weight = as_weight(weight, "weight", self.dim, definite=True)
        if (self.A @ point <= self.b).all():
            return point
        frame = self._nonempty("nearest point")
        return _euclidean.nearest_point(self.A, self.b, frame, point, weight)

    def distance(self, x: ArrayLike) -> float:
        """Return the Euclidean distance from a point to the set; `inf` if that is empty."""
        point = as_vector(x, "x", self.dim)
        return np.inf if self.is_empty() else float(lengths((self.nearest(point) - point)[None])[0])

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        """Return points spread uniformly over the set, one a row. A seed gives the same again.

        If the set fills less than 2 % of a box around it, they come from a random walk, which is
        nearly uniform but correlates neighboring points.
        """
        frame = self._nonempty("points")
        if not frame.bounded:
            raise InputError(
                "an unbounded polytope has no uniform samples; intersect it with a box"
            )
        random = seed if isinstance(seed, np.random.Generator) else as_count(seed, "seed", 0)
        return _sampling.sample(frame, as_count(count, "count", 0), np.random.default_rng(random))

    def project(self, indices: int | Iterable[int]) -> Polytope:
        """Return the values that these coordinates (counted from 0) take, in minimal rows.

        Examples:
            >>> Polytope.from_vertices(np.eye(3)).project([0, 1]).vertices().tolist()
            [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
        """
        return self._image(np.eye(self.dim)[arguments.coordinates(indices, self.dim)])

    def slice(self, fixed: Mapping[int, float]) -> Polytope:
        """Return the set of the other coordinates, where some are fixed: `{index: value}`."""
        indices, values = arguments.fixed_coordinates(fixed, self.dim)
        offset = np.zeros(self.dim)
        offset[indices] = values
        return self.preimage(np.eye(self.dim)[:, others(indices, self.dim)], offset)

    def preimage(self, M: ArrayLike, offset: ArrayLike = 0.0) -> Polytope:
        """Return the set of `x` for which `M x + offset` is in this one."""
        shift = as_vector(offset, "offset", self.dim, broadcast=True)
        A = product(self.A, as_matrix(M, "M", rows=self.dim))
        b = self.b - self.A @ shift
        noise = ROUNDING * (np.abs(self.A) @ np.abs(shift) + np.abs(self.b))
        grazing = (b < 0) & ~A.any(axis=1)
        if grazing.any() and self._frame is not None:
            noise[grazing] += self._allowance[grazing]
        return _unless_lost(A, b, noise)

    def convex_hull(self, other: Polytope) -> Polytope:
        """Return the smallest closed convex set that holds both."""
        parts = zip(self._generators, self._matching(other)._generators, strict=True)
        points, rays, lines = (np.vstack(pair) for pair in parts)
        return Polytope.from_vertices(points, rays=rays, lines=lines)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        label: str | None = None,
        color: Any = None,
        alpha: float = 0.3,
        window: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Axes:
        """Draw a set of 1 to 3 coordinates. To overlay another, pass on the axes that come back.

        An unbounded set is cut off at a box around its corners, or at `window = (lower, upper)`.
        """
        ax = _plot.axes_for(self.dim, ax)
        shown = self if window is None else self & self.box(*arguments.corners(window))
        if not shown.is_bounded():
            shown &= self.box(*_plot.surroundings(shown._generators.points, ax))
        points = shown.generators().points
        faces = _plot.facets(shown.A, shown.b, shown._frame, points, len(self.b))
        return _plot.draw(ax, points, faces, label, color, alpha)

    def _matching(self, other: Polytope) -> Polytope:
        return as_polytope(other, "the other set", self.dim)

    def _image(self, M: Array) -> Polytope:
        return empty(len(M)) if self._frame is None else Polytope(*_image.image(self._frame, M))

    def __and__(self, other: Polytope) -> Polytope:
        other = self._matching(other)
        return Polytope(np.vstack([self.A, other.A]), np.concatenate([self.b, other.b]))

    def __add__(self, other: Polytope | ArrayLike) -> Polytope:
        if not hasattr(other, "support"):
            shift = as_vector(other, "the translation", self.dim, broadcast=True)
            return Polytope(self.A, self.b + self.A @ shift)
        other = self._matching(other)  # type: ignore[arg-type]
        if self._frame is None or other._frame is None:
            return empty(self.dim)
        if self.dim <= 3 and self.is_bounded() and other.is_bounded():
            return Polytope(*_image.sum_of_hulls([self._generators[0], other._generators[0]]))
        pairs = _image.both(self._frame, other._frame)
        return Polytope(*_image.image(pairs, np.tile(np.eye(self.dim), 2)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Polytope:
        if not hasattr(other, "support"):
            return self + -as_array(other, "the translation")
        reach = arguments.supports(other, self.A)
        noise = ROUNDING * (np.abs(self.b) + np.where(np.isfinite(reach), np.abs(reach), 0.0))
        return _unless_lost(self.A, self.b - reach, noise + _support_noise(other, self.A))

    def __mul__(self, factor: float) -> Polytope:
        if not isinstance(factor, Real):
            raise InputError("a polytope is multiplied by a number; for a matrix, write M @ P")
        number = float(as_array(factor, "the factor"))
        if number == 0:
            return self._image(np.zeros((self.dim, self.dim)))
        return Polytope(np.sign(number) * self.A + 0.0, abs(number) * self.b)

    __rmul__ = __mul__

    def __neg__(self) -> Polytope:
        return self * -1.0

    def __rmatmul__(self, matrix: ArrayLike) -> Polytope:
        M = as_matrix(matrix, "the matrix in M @ P", columns=self.dim)
        if len(M) == self.dim:
            columns = positive(lengths(M.T))
            rows = positive(lengths(M / columns))[:, None]
            if not null_space(M, 1 / columns)[0].size:
                return Polytope(product(self.A, np.linalg.inv(M / rows) / rows.T), self.b)
        return self._image(M)

    def __le__(self, other: Polytope) -> bool:
        return self._matching(other) >= self

    def __ge__(self, other: Any) -> bool:
        if self._frame is None:
            return bool(arguments.supports(other, np.zeros((1, self.dim)))[0] == -np.inf)
        room = self.b + self._allowance + _support_noise(other, self.A)
        few = slice(None, None, 1 + len(room) // 8)  # these usually settle a no
        parts = (few, slice(None)) if len(room) >= 32 else (slice(None),)
        return all((arguments.supports(other, self.A[part]) <= room[part]).all() for part in parts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Polytope):
            return NotImplemented
        return self is other or (self.dim == other.dim and other <= self <= other)

    def __hash__(self) -> int:
        return self.dim  # equal sets may have nothing else in common

    def __contains__(self, x: ArrayLike) -> bool:
        return self.contains(as_vector(x, "x", self.dim))


def empty(dim: int) -> Polytope:
    """Return the empty set, as the row `0 <= -1`."""
    return Polytope(np.zeros((1, dim)), [-1.0])


def as_polytope(value: Any, name: str, dim: int | None = None) -> Polytope:
    """Return a `Polytope` from ours, or from anything else with `.A` and `.b`."""
    if not isinstance(value, Polytope):
        if not (hasattr(value, "A") and hasattr(value, "b")):
            raise arguments.no_polytope(value, name)
        value = Polytope(value.A, value.b)
    if dim not in (None, value.dim):
        raise InputError(f"{name} has dimension {value.dim}, but needs {dim}")
    return value


def _support_noise(other: Any, rows: Array) -> Array | float:
    known = isinstance(other, Polytope) and other.dim == rows.shape[1]
    return other._frame.noise(rows) if known and other._frame is not None else 0.0


def _unless_lost(A: Array, b: Array, noise: Array) -> Polytope:
    """Return `A x <= b` for bounds that are differences, which rounding must not make empty."""
    result = Polytope(A, snapped(b, noise))
    if (noise <= 4 * ROUNDING * np.abs(b)).all() or not result.is_empty():
        return result
    relaxed = Polytope(A, b + 8 * noise)
    return result if relaxed.is_empty() else relaxed
