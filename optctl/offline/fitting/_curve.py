"""A monotone curve through noisy points, with its inverse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_count, as_vector, frozen
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.plotting import panels_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_DEGREE = 20
_LEAST_RISE = 1e-6  # between coefficients, over the range of y; it keeps the inverse unique


@dataclass(frozen=True, eq=False)
class MonotoneCurve:
    """A strictly monotone polynomial `y = curve(x)`, valid over the range of its data.

    Attributes:
        coefficients: In the Bernstein basis on the range of `x`; they are monotone too.
        x: The data's arguments.
        y: The data's values.
    """

    coefficients: Array
    x: Array
    y: Array

    def __call__(self, x: ArrayLike) -> Array:
        """Return the curve's values. It never extrapolates."""
        return self._at(_share(x, "x", self.x.min(), self.x.max()))

    def inverse(self, y: ArrayLike) -> Array:
        """Return the arguments at which the curve has these values."""
        first, last = self.coefficients[[0, -1]]
        wanted = _share(y, "y", first, last)
        share = np.full_like(wanted, 0.5)
        for halving in range(2, 54):
            share -= np.sign((self._at(share) - first) / (last - first) - wanted) * 0.5**halving
        return self.x.min() + share * np.ptp(self.x)

    @property
    def residual_rms(self) -> float:
        """The root-mean-square distance of the data from the curve, along `y`."""
        return float(np.sqrt(np.mean((self(self.x) - self.y) ** 2)))

    def plot(self, ax: Any = None) -> Axes:
        """Draw the curve and its data."""
        (panel,) = panels_for(ax)
        grid = np.linspace(self.x.min(), self.x.max(), 200)
        panel.plot(self.x, self.y, ".", color="0.5", label="data")
        panel.plot(grid, self(grid), label="fit")
        panel.legend()
        return panel

    def _at(self, share: Array) -> Array:
        return _bernstein(share, len(self.coefficients) - 1) @ self.coefficients


def fit_monotone(
    x: ArrayLike, y: ArrayLike, *, degree: int = 5, noise: ArrayLike = 1.0
) -> MonotoneCurve:
    """Minimize the sum of `((curve(x) - y) / noise)^2` over polynomials that rise, or fall.

    The polynomial's Bernstein coefficients are kept monotone, so it has an inverse everywhere in
    the range of the data: an actuator's characteristic, and the command that undoes it.

    Args:
        x: The arguments, in any order; they may repeat.
        y: The values.
        degree: The polynomial's, at most 20; 1 is a straight line.
        noise: The standard deviation of each value, or anything in proportion to it.

    Examples:
        >>> curve = fit_monotone([1, 2, 3, 4, 5], [1, 4, 9, 16, 25], degree=2)
        >>> float(curve(2.5).round(6)), float(curve.inverse(20.25).round(6))
        (6.25, 4.5)
    """
    from scipy.optimize import nnls

    points = as_vector(x, "x")
    values = as_vector(y, "y", len(points))
    spread = as_vector(noise, "noise", len(points), broadcast=True)
    if as_count(degree, "degree") > MAX_DEGREE:
        raise SizeLimitError(f"degree is {degree}, and the limit is {MAX_DEGREE}; lower it")
    if (different := len(np.unique(points))) <= degree:
        raise InputError(
            f"degree {degree} needs {degree + 1} different values of x, but there are "
            f"{different}; lower the degree"
        )
    if (spread <= 0).any():
        raise InputError("noise must be above 0 at every point")
    weights, span = spread.min() / spread, np.ptp(values) or 1.0
    basis = _bernstein((points - points.min()) / np.ptp(points), degree)
    rises = basis[:, ::-1].cumsum(axis=1)[:, -2::-1]  # what each step between coefficients adds

    def centered(columns: Array) -> Array:
        return weights[:, None] * (columns - np.average(columns, axis=0, weights=weights**2))

    target = centered(values[:, None])[:, 0] / span
    fits = {sign: nnls(centered(rises), sign * target, maxiter=100 * degree) for sign in (1, -1)}
    sign = min(fits, key=lambda sign: fits[sign][1])
    if fits[sign][0].sum() <= _LEAST_RISE:
        raise InputError("y neither rises nor falls with x, so no inverse exists; check the data")
    steps = sign * span * np.maximum(fits[sign][0], _LEAST_RISE)
    first = np.average(values - rises @ steps, weights=weights**2)
    return MonotoneCurve(
        frozen(first + np.append(0, steps.cumsum())), frozen(points), frozen(values)
    )


def _bernstein(share: Array, degree: int) -> Array:
    from scipy.special import comb

    k, s = np.arange(degree + 1), np.asarray(share)[..., None]
    return comb(degree, k) * s**k * (1 - s) ** (degree - k)


def _share(given: ArrayLike, name: str, first: float, last: float) -> Array:
    """Return how far each value is from `first` to `last`, which must enclose it."""
    values = as_array(given, name)
    share = (values - first) / (last - first)
    if (outside := np.abs(share - 0.5) > 0.5 + 1e-9).any():
        raise InputError(
            f"{name} = {values[outside].flat[0]:g} is outside the curve's range, "
            f"{min(first, last):g} to {max(first, last):g}; clip it, or measure there"
        )
    return np.clip(share, 0.0, 1.0)
