"""A sum of images of polytopes, kept as its terms because its facets are too many to list."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix, as_vector, frozen
from optctl._core.errors import InputError, SizeLimitError
from optctl.solvers import solve_lp

from . import _arguments as arguments
from ._image import sum_of_hulls
from ._polytope import Polytope, as_polytope
from ._rounding import ROUNDING, TOLERANCE, lengths, positive

_LISTED_DIMENSIONS = 4
_MOST_FACETS = 100  # of a part of the sum, in more dimensions


class MinkowskiSum:
    """The set of `M1 w1 + M2 w2 + ...`, each `w` in its own bounded polytope.

    Its support function is a sum, so `X - Z` (Pontryagin difference), `Z <= X` and `M @ Z` are
    exact and cheap in any dimension.

    Args:
        terms: Pairs of a matrix and a polytope.

    Examples:
        >>> segment = Polytope.box([-1], [1])
        >>> diamond = MinkowskiSum([([[1], [1]], segment), ([[1], [-1]], segment)])
        >>> (Polytope.box([-5, -5], [5, 5]) - diamond).b.tolist()
        [3.0, 3.0, 3.0, 3.0]
    """

    __array_ufunc__ = None  # makes numpy leave `M @ Z` to this class

    def __init__(self, terms: Iterable[tuple[ArrayLike, Polytope]]) -> None:
        checked: list[tuple[Array, Polytope]] = []
        for term in terms if isinstance(terms, Iterable) else [terms]:
            if not isinstance(term, tuple | list) or len(term) != 2:
                raise InputError(f"each term must be a pair (M, polytope), but one is {term!r:.60}")
            M, polytope = term
            polytope = as_polytope(polytope, "each term's set")
            if polytope.is_empty() or not polytope.is_bounded():
                raise InputError(
                    "each term needs a bounded set that is not empty; use + for others"
                )
            rows = len(checked[0][0]) if checked else None
            checked.append((frozen(as_matrix(M, "a term's matrix", rows, polytope.dim)), polytope))
        if not checked:
            raise InputError("the sum has no terms; give at least one pair (M, polytope)")
        self.terms = tuple(checked)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, terms={len(self.terms)})"

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.terms[0][0])

    @cached_property
    def _groups(self) -> list[tuple[Array, Polytope]]:
        """The matrices that share a polytope, stacked."""
        groups: dict[int, tuple[list[Array], Polytope]] = {}
        for M, polytope in self.terms:
            groups.setdefault(id(polytope), ([], polytope))[0].append(M)
        return [(np.array(matrices), polytope) for matrices, polytope in groups.values()]

    def support(self, direction: ArrayLike) -> Any:
        """Return `max(direction x)` over the set; for directions in rows, an array."""
        rows, single = arguments.points(direction, "direction", self.dim)
        values = np.zeros(len(rows))
        for stack, polytope in self._groups:
            for part in np.array_split(stack, 1 + len(stack) * len(rows) // 50_000):
                each = polytope.support((rows @ part).reshape(-1, polytope.dim))
                values += each.reshape(len(part), len(rows)).sum(axis=0)
        return float(values[0]) if single else values

    def bounding_box(self) -> tuple[Array, Array]:
        """Return the least and the greatest value of each coordinate."""
        return 0.0 - self.support(-np.eye(self.dim)), self.support(np.eye(self.dim))

    def contains(self, x: ArrayLike) -> Any:
        """Return whether a point is in the set, by one linear program; for rows, an array."""
        points, single = arguments.points(x, "x", self.dim)
        frames = [polytope._nonempty("points") for _, polytope in self.terms]
        pairs = list(zip(self.terms, frames, strict=True))
        center = sum(M @ frame.center for (M, _), frame in pairs)
        axes = np.hstack([M @ frame.axes for (M, _), frame in pairs])
        width = np.ptp(self.bounding_box(), axis=0) * axes.any(axis=1)
        scaled = axes / positive(width)[:, None]
        own = scipy.sparse.block_diag([frame.G for frame in frames])
        miss = -np.ones((self.dim, 1))
        A = scipy.sparse.block_array([[own, None], [scaled, miss], [-scaled, miss]], format="csr")
        h = np.concatenate([frame.h for frame in frames])
        cost = np.append(np.zeros(axes.shape[1]), 1.0)

        def holds(point: Array) -> bool:
            offset = (point - center) / positive(width)
            noise = ROUNDING * (np.abs(point) + np.abs(center)) / positive(width)
            if (np.abs(offset) > noise + 2.0 * (width > 0)).any():  # far outside the box
                return False
            b = np.concatenate([h, offset + noise, noise - offset])
            return solve_lp(cost, A, b).value <= TOLERANCE

        inside = np.array([holds(point) for point in points], dtype=bool)
        return bool(inside[0]) if single else inside

    def polytope(self) -> Polytope:
        """Return the same set by its facets.

        Raises:
            SizeLimitError: If they are too many, as is usual above 3 or 4 dimensions.
        """
        if self.dim <= _LISTED_DIMENSIONS:
            return Polytope(*sum_of_hulls([P.generators().points @ M.T for M, P in self.terms]))
        total = self.terms[0][0] @ self.terms[0][1]
        hopeless = self._has_many_normals()
        for M, polytope in self.terms[1:]:
            if hopeless or len(total.b) > _MOST_FACETS:
                raise SizeLimitError(
                    f"this sum of {len(self.terms)} sets in {self.dim} dimensions has too many "
                    "facets to list; use it as it is, in X - Z and Z.support, or map it to two "
                    "or three coordinates first, with M @ Z"
                )
            total = total + M @ polytope
        return total.reduce()

    def _has_many_normals(self) -> bool:
        """Count the facets of the solid terms: the sum has one parallel to each."""
        width = np.ptp(self.bounding_box(), axis=0)
        seen: set[bytes] = set()
        for M, polytope in self.terms[:-1]:
            if polytope.dim >= self.dim and (image := M @ polytope).affine_dim() == self.dim:
                normals = image.reduce().A * width
                seen.update(map(bytes, (normals / lengths(normals)[:, None]).round(6) + 0.0))
                if len(seen) > _MOST_FACETS:
                    return True
        return False

    def plot(self, ax: Any = None, *, label: str | None = None, color: Any = None) -> Any:
        """Draw a set of 1 to 3 coordinates, as `Polytope.plot` does."""
        if self.dim > 3:
            raise InputError(
                f"a set of dimension {self.dim} cannot be drawn; choose two coordinates with "
                f"np.eye({self.dim})[[0, 1]] @ Z"
            )
        return self.polytope().plot(ax, label=label, color=color)

    def __rmatmul__(self, matrix: ArrayLike) -> MinkowskiSum:
        left = as_matrix(matrix, "the matrix in M @ Z", columns=self.dim)
        return MinkowskiSum((left @ M, polytope) for M, polytope in self.terms)

    def __contains__(self, x: ArrayLike) -> bool:
        return self.contains(as_vector(x, "x", self.dim))
