"""A smooth function of two variables, fitted to scattered and noisy measurements."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector, frozen
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.expressions import apply
from optctl._core.names import join_label, split_label
from optctl._core.plotting import panels_for, plain

_SEGMENTS = 9
_SIZE = _SEGMENTS + 3  # B-splines along each axis
_LEAST_POINTS, _MOST_POINTS = 12, 200_000
_STIFFNESSES = 10.0 ** np.arange(-5, 7)
_OUTLIER = 5.0  # standard deviations
_CHUNK = 10_000


class SmoothMap:
    """`value = f(x, y)` as a bicubic P-spline (Eilers and Marx, Statistical Science 11, 1996).

    The penalty on roughness is on third differences, so it does not flatten a parabolic peak, and
    its weight along each axis is that of greatest restricted likelihood. Points that lie more than
    five standard deviations off are dropped. A map takes numbers, arrays or CasADi symbols, and
    holds its edge values outside the box around the data.

    Args:
        x: One value for each measurement; 12 to 200,000 of them, in any order.
        y: The same.
        values: What was measured there.
        labels: What messages and plots call the three, as `"name"` or `"name [unit]"`.

    Attributes:
        points: The `(x, y)` of the measurements that were used, one a row.
        noise: The estimated standard deviation of a measurement.
        outliers: The positions of the measurements that were dropped.

    Examples:
        >>> x, y = np.random.default_rng(0).uniform(0, 1, (2, 40))
        >>> round(float(SmoothMap(x, y, x - (y - 0.5) ** 2)(0.5, 0.25)), 4)
        0.4375
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        values: ArrayLike,
        *,
        labels: tuple[str, str, str] = ("x", "y", "value"),
    ) -> None:
        self._labels = labels
        names = [split_label(label)[0] for label in labels]
        first = as_vector(x, names[0])
        points = np.column_stack([first, as_vector(y, names[1], len(first))])
        z = as_vector(values, names[2], len(first))
        check_spread(points, names, _LEAST_POINTS)
        self._lowest, self._span = points.min(axis=0), np.ptp(points, axis=0)
        center, size = np.median(z), np.std(z) or 1.0
        weights, noise, kept = without_outliers(
            lambda kept: self._fit(points[kept], (z[kept] - center) / size), len(z)
        )
        self._weights = center + size * weights.reshape(_SIZE, _SIZE)
        self.points, self.noise = frozen(points[kept]), float(size * noise)
        self.outliers = tuple(np.flatnonzero(~kept).tolist())

    def __call__(self, x: Any, y: Any) -> Any:
        """Return the value at `x` and `y`."""
        across = self._basis(y, 1)
        rows = (
            sum(w * b for w, b in zip(row, across, strict=True)) for row in self._weights.tolist()
        )
        return sum(a * row for a, row in zip(self._basis(x, 0), rows, strict=True))

    def region(self) -> tuple[Array, Array]:
        """Return `A` and `b` of the convex hull of the points: `A @ (x, y) <= b`."""
        from scipy.spatial import ConvexHull

        faces = ConvexHull((self.points - self._lowest) / self._span).equations
        A = faces[:, :2] / self._span
        return A, A @ self._lowest - faces[:, 2]

    def plot(self, ax: Any = None) -> Any:
        """Draw the map's contours within the measured points, and return the panel."""
        (panel,) = panels_for(ax)
        x, y = np.meshgrid(*np.linspace(self._lowest, self._lowest + self._span, 150).T)
        A, b = self.region()
        inside = (np.stack([x, y], axis=-1) @ A.T <= b + 1e-9).all(axis=-1)
        filled = panel.contourf(x, y, np.where(inside, self(x, y), np.nan), 14, cmap="YlGnBu")
        labels = [plain(join_label(*split_label(label))) for label in self._labels]
        panel.figure.colorbar(filled, ax=panel, label=labels[2])
        panel.plot(*self.points[:: 1 + len(self.points) // 2000].T, "k.", markersize=2)
        panel.set(xlabel=labels[0], ylabel=labels[1])
        return panel

    def _basis(self, value: Any, axis: int) -> list[Any]:
        """Return the cubic B-splines on even knots, in operations that CasADi has too."""
        given = np.asarray(value, dtype=float) if isinstance(value, list | tuple) else value
        share = (given - float(self._lowest[axis])) / float(self._span[axis])
        # Clipping a little outside the box keeps the slopes right on its edge.
        t = 1 + _SEGMENTS * (_ramp(share + 1e-6) - _ramp(share - 1 - 1e-6) - 1e-6)
        distances = (apply("abs", [t - knot]) for knot in range(_SIZE))
        return [(_ramp(2 - d) ** 3 - 4 * _ramp(1 - d) ** 3) / 6 for d in distances]

    def _design(self, points: Array) -> Array:
        along, across = (np.column_stack(self._basis(points[:, i], i)) for i in (0, 1))
        return (along[:, :, None] * across[:, None, :]).reshape(len(points), -1)

    def _fit(self, points: Array, z: Array) -> tuple[Array, float, Array]:
        """Return the weights, the noise, and each point's standardized distance from the fit."""
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(z), _CHUNK)]
        gram, moment = np.zeros((_SIZE**2, _SIZE**2)), np.zeros(_SIZE**2)
        for rows in chunks:
            B = self._design(points[rows])
            gram, moment = gram + B.T @ B, moment + B.T @ z[rows]
        # In the eigenvectors of the roughness along each axis, the penalty is diagonal.
        differences = np.diff(np.eye(_SIZE), 3, axis=0)
        roughness, vectors = np.linalg.eigh(differences.T @ differences)
        roughness[:3] = 0
        T = np.kron(vectors, vectors)
        gram, moment = T.T @ gram @ T, T.T @ moment
        trials = []
        for along, across in itertools.product(_STIFFNESSES, repeat=2):
            penalty = np.add.outer(along * roughness, across * roughness).ravel() + 1e-8
            factor = scipy.linalg.cho_factor(gram + np.diag(penalty), check_finite=False)
            weights = scipy.linalg.cho_solve(factor, moment, check_finite=False)
            variance = max(z @ z - weights @ moment, 1e-12) / (len(z) - 9)
            volume = 2 * np.log(np.diag(factor[0])).sum() - np.log(penalty).sum()
            trials.append(((len(z) - 9) * np.log(variance) + volume, penalty, weights, variance))
        _, penalty, weights, variance = min(trials, key=lambda trial: trial[0])
        covariance = T @ np.linalg.inv(gram + np.diag(penalty)) @ T.T
        weights, misfit = T @ weights, np.empty(len(z))
        for rows in chunks:
            B = self._design(points[rows])
            leverage = ((B @ covariance) * B).sum(axis=1)
            misfit[rows] = np.abs(z[rows] - B @ weights) / np.sqrt(np.maximum(1 - leverage, 1e-6))
        return weights, float(np.sqrt(variance)), misfit


def _ramp(value: Any) -> Any:
    return apply("max", [value, 0.0])


def without_outliers(
    fit: Callable[[Any], tuple[Array, float, Array]], size: int
) -> tuple[Array, float, Any]:
    """Fit until no point lies far off, and return the weights, the noise and the points kept.

    `fit` takes a mark for each point to use, and returns the weights, the noise and the misfits.
    """
    kept = np.ones(size, dtype=bool)
    for attempt in range(1 + min(6, size // 12)):
        weights, noise, misfit = fit(kept)
        spread = max(1.4826 * np.median(misfit), 1e-3)
        off = misfit > max(_OUTLIER * spread, misfit.max() / 3)
        if not off.any() or off.sum() > 0.1 * size or attempt == min(6, size // 12):
            break
        kept[np.flatnonzero(kept)[off]] = False
    return weights, noise, kept


def check_spread(points: Array, names: list[str], least: int) -> None:
    """Raise unless the points can carry a fit. `names` has their columns, then what is fitted."""
    if len(points) > _MOST_POINTS:
        raise SizeLimitError(
            f"there are {len(points):,} measurements, and the limit is {_MOST_POINTS:,}; "
            "average those of each operating point"
        )
    if (distinct := len(np.unique(points, axis=0))) < least:
        raise InputError(
            f"a map of {names[-1]} needs {least} different points or more, but has "
            f"{distinct}; measure more"
        )
    for name, column in zip(names, points.T, strict=False):
        if len(np.unique(column)) < 3:
            raise InputError(f"a map needs 3 different values of {name} or more; vary it further")
    if np.abs(np.corrcoef(points.T)).min() > 1 - 1e-6:
        raise InputError(
            f"{names[1]} follows {names[0]} along one line, so their effects cannot be told apart; "
            f"measure several values of {names[1]} at each {names[0]}"
        )
