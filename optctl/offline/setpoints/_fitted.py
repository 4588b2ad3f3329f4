"""Measurements over more than two columns, as a plant without states that the search can use."""

import itertools
from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from optctl._core.arrays import Array
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.limits import Limit, quoted
from optctl.plants import Equations, NonlinearPlant

from ._model import ModelSurface
from ._smooth_map import check_spread, without_outliers
from ._surface import Goal

_MOST_COLUMNS = 8
_MOST_CENTERS = 150
_MOST_TO_TUNE = 1000  # measurements, in the choice of the bumps' widths
_RIDGES = 10.0 ** np.arange(-10, 5)
_WIDTHS = (0.5, 1.0, 2.0, 4.0, 16.0)  # where a column runs from -1 to 1
_MOST_ROOM = 0.05  # beyond the loads' hull, as a share of their ranges
_REMOTE = "distance from the measurements"


class Regression:
    """A quadratic in some columns, plus Gaussian bumps for what it misses.

    The bumps are a Gaussian process on a subset of the points (Rasmussen and Williams, Gaussian
    Processes for Machine Learning, section 8.3). Their weight, and their width along each column,
    are those of greatest restricted likelihood. Outliers are dropped as by `SmoothMap`.
    """

    def __init__(self, columns: Mapping[str, Array], values: Array) -> None:
        points = np.column_stack(list(columns.values()))
        if len(columns) > _MOST_COLUMNS:
            raise SizeLimitError(
                f"{len(columns)} columns are scheduled, free or fixed, and the limit is "
                f"{_MOST_COLUMNS}; name fewer"
            )
        check_spread(points, [*columns, "these columns"], (len(columns) + 1) * (len(columns) + 2))
        self._middle, self._half = (points.max(0) + points.min(0)) / 2, np.ptp(points, axis=0) / 2
        X = (points - self._middle) / self._half
        sizes = np.linalg.svd(_quadratic(X), compute_uv=False)
        if sizes[-1] < 1e-6 * sizes[0]:
            raise InputError(
                f"some of {', '.join(columns)} follow one another, so their effects cannot be "
                "told apart; vary each of them by itself"
            )
        self._centers, self._widths = _spread_out(X), np.full(X.shape[1], 2.0)
        center, size = np.median(values), np.std(values) or 1.0
        z = (values - center) / size
        few = np.random.default_rng(0).permutation(len(z))[:_MOST_TO_TUNE]

        def fit(kept: Any) -> tuple[Array, float, Array]:
            self._tune(X[few[kept[few]]], z[few[kept[few]]])
            return self._fit(X[kept], z[kept])[1:]

        self._weights, _, kept = without_outliers(fit, len(z))
        self._weights *= size
        self._weights[0] += center
        self._kept, self.outliers = X[kept], tuple(np.flatnonzero(~kept).tolist())

    def __call__(self, at: casadi.SX) -> casadi.SX:
        x = (at - self._middle) / self._half
        apart = (
            casadi.repmat(x / self._widths, 1, len(self._centers))
            - (self._centers / self._widths).T
        )
        bumps = casadi.exp(-casadi.sum1(apart**2) / 2).T
        return casadi.dot(casadi.vertcat(*_terms(casadi.vertsplit(x)), bumps), self._weights)

    def remoteness(self, at: casadi.SX) -> casadi.SX:
        """Return the quadratic's standard error at a point, over its largest at a measurement."""
        terms = casadi.vertcat(*_terms(casadi.vertsplit((at - self._middle) / self._half)))
        Q, R = np.linalg.qr(_quadratic(self._kept))
        leverage = casadi.sumsqr(casadi.mtimes(np.linalg.inv(R).T, terms))
        return casadi.sqrt(leverage / (Q**2).sum(axis=1).max())

    def _tune(self, X: Array, z: Array) -> None:
        """Choose one width for all columns, and then another for each that gains by it."""
        for chosen in (slice(None), *range(X.shape[1])):
            scores = []
            for self._widths[chosen] in _WIDTHS:
                scores.append(self._fit(X, z)[0])
            self._widths[chosen] = _WIDTHS[int(np.argmin(scores))]

    def _fit(self, X: Array, z: Array) -> tuple[float, Array, float, Array]:
        """Return a score to minimize, the weights, the noise and the standardized misfits."""
        centers = self._centers / self._widths
        among, bumps = (
            np.exp(-cdist(x, centers, "sqeuclidean") / 2) for x in (centers, X / self._widths)
        )
        sizes, vectors = np.linalg.eigh(among)
        whiten = vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
        Q, R = np.linalg.qr(_quadratic(X))
        B, rest = (part - Q @ (Q.T @ part) for part in (bumps @ whiten, z))
        power, turn = np.linalg.eigh(B.T @ B)
        power, B, freedom = np.maximum(power, 0), B @ turn, len(z) - len(R)
        moment, ridges = B.T @ rest, _RIDGES[:, None]
        variances = (
            np.maximum(rest @ rest - (moment**2 / (power + ridges)).sum(axis=1), 1e-10) / freedom
        )
        scores = freedom * np.log(variances) + np.log1p(power / ridges).sum(axis=1)
        best = int(scores.argmin())
        gains = 1 / (power + _RIDGES[best])
        heights = whiten @ turn @ (gains * moment)
        weights = np.append(np.linalg.solve(R, Q.T @ (z - bumps @ heights)), heights)
        leverage = (Q**2).sum(axis=1) + B**2 @ gains
        misfit = np.abs(rest - B @ (gains * moment)) / np.sqrt(np.maximum(1 - leverage, 1e-6))
        return scores[best], weights, float(np.sqrt(variances[best])), misfit


def fitted_surface(
    columns: Mapping[str, Array],
    loads: int,
    fixed: Mapping[str, float],
    fits: Mapping[str, Regression],
    units: Mapping[str, str],
    goal: Goal,
) -> ModelSurface:
    """Return the fits as a surface. `columns` has the loads, the set-points and what is fixed."""
    names, points = list(columns), np.column_stack(list(columns.values()))
    lowest, highest, moving = points.min(axis=0), points.max(axis=0), len(columns) - len(fixed)
    for name, value in fixed.items():
        if not columns[name].min() <= value <= columns[name].max():
            raise InputError(
                f"{name} was measured from {columns[name].min():g} to {columns[name].max():g}, "
                f"and cannot be held at {value:g}; choose a value in that range"
            )

    span = highest - lowest
    A, b = _surroundings(((points - lowest) / span)[:, :loads])

    def equations(signals: Any, _: Any) -> Equations:
        at = casadi.vertcat(*(signals[name] for name in names))
        outside = casadi.mmax(casadi.mtimes(A, (at[:loads] - lowest[:loads]) / span[:loads]) - b)
        remote = casadi.fmax(next(iter(fits.values())).remoteness(at), 1 + outside)
        return Equations({}, {name: fit(at) for name, fit in fits.items()} | {_REMOTE: remote})

    nominal = dict(zip(names, np.where(abs(highest) > abs(lowest), highest, lowest), strict=True))
    plant = NonlinearPlant(
        equations, states=[], inputs=names, outputs=[*fits, _REMOTE], nominal=nominal
    )
    region = Limit(f"{quoted(_REMOTE)} <= 1.000001", "the edge of the measurements")
    goal = Goal(goal.text, goal.sign, (region, *goal.limits))
    surface = ModelSurface(
        plant, names[:moving], np.array([lowest, highest])[:, loads:moving], fixed, goal
    )
    surface.units, surface.samples = dict(units), points[:, :moving]
    return surface


def _surroundings(loads: Array) -> tuple[Array, Array]:
    """Return `A` and `b` of the loads that were measured, which run from 0 to 1: `A @ x <= b`.

    That is their convex hull, widened by the usual distance between two of them.
    """
    size, columns = loads.shape
    A, b = np.vstack([np.eye(columns), -np.eye(columns)]), np.repeat([1.0, 0.0], columns)
    if columns == 1:
        return A, b
    faces = np.unique(ConvexHull(loads).equations.round(12), axis=0)
    room = min(size ** (-1 / columns), _MOST_ROOM)
    return np.vstack([A, faces[:, :-1]]), np.append(b, room - faces[:, -1])


def _terms(x: list[Any]) -> list[Any]:
    return [a * b for a, b in itertools.combinations_with_replacement([1 + 0 * x[0], *x], 2)]


def _quadratic(X: Array) -> Array:
    return np.column_stack(_terms(list(X.T)))


def _spread_out(X: Array) -> Array:
    """Return some of the points, each as far as can be from those before it."""
    chosen, distance = [0], np.full(len(X), np.inf)
    while len(chosen) < min(_MOST_CENTERS, len(X) // 2):
        distance = np.minimum(distance, ((X - X[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return X[np.unique(chosen)]
