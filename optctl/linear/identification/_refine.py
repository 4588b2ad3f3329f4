"""The model whose simulation comes nearest to the log, by Levenberg and Marquardt's method.

Beside the model's own parameters, each piece of the log has a first state, and each test has an
offset and a slope in every output. All are fitted together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from optctl._core.arrays import Array

from ._faults import Mask
from ._log import Piece
from ._noise import Noise, Whitener, estimate_noise

CHUNK = 4000  # rows of slopes at a time
_RESTRAINT = 1e-3
_DRIFT_DEGREE = 8
EXACT = 1e-14  # a mean squared error that is only rounding


class Model(Protocol):
    """A form of model with its parameters `theta`. Time is in samples."""

    @property
    def theta(self) -> Array: ...

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the most of each parameter; equal for one that is fixed."""

    @property
    def order(self) -> int: ...

    @property
    def size(self) -> int:
        """How many parameters the data have to determine."""

    @property
    def growth(self) -> tuple[float, Array | float]:
        """By how much an unstable mode grows in a sample, and the slope of its logarithm."""

    def at(self, theta: Array) -> Self: ...

    def response(self, u: Array, start: Array) -> Array:
        """Return the outputs, or NaN if the parameters are not allowed."""

    def slopes(self, u: Array, start: Array) -> Iterator[Array]:
        """Yield, `CHUNK` rows at a time, each output's slopes in `theta` and then in `start`."""

    def figures(self) -> Array:
        """Return the tables of the gains, the time scales and the dead times; a row an output."""


@dataclass(frozen=True)
class Data:
    """Scaled signals. Each test's inputs start at 0, so that a first state of 0 is its rest."""

    u: Array
    y: Array
    tests: list[slice]
    pieces: list[Piece]

    @cached_property
    def ramp(self) -> Array:
        """The time, from -1 to 1 in each test."""
        return np.concatenate([np.linspace(-1, 1, rows.stop - rows.start) for rows in self.tests])

    @cached_property
    def is_first(self) -> Mask:
        return np.isin(np.arange(len(self.u)), [piece.rows.start for piece in self.pieces])

    @cached_property
    def readings(self) -> Array:
        return np.maximum((~np.isnan(self.y)).sum(axis=0), 1)

    def before(self, share: float) -> "Data":
        """Return the data with only the first share of each test's rows."""
        y, pieces = np.full_like(self.y, np.nan), []
        for piece in self.pieces:
            test = self.tests[piece.test]
            end = test.start + round(share * (test.stop - test.start))
            rows = slice(piece.rows.start, max(piece.rows.start, min(piece.rows.stop, end)))
            y[rows] = self.y[rows]
            pieces.append(piece._replace(rows=rows))
        return replace(self, y=y, pieces=pieces)

    @cached_property
    def covered(self) -> Mask:
        """The rows of the pieces."""
        mask = np.zeros(len(self.u), dtype=bool)
        for piece in self.pieces:
            mask[piece.rows] = True
        return mask


@dataclass(frozen=True)
class Assumptions:
    """What a fit takes for granted about the log."""

    noise: tuple[Noise, ...]
    drifts: tuple[bool, ...]  # whether each output has a slope
    rests: bool  # whether each test begins at rest
    allows_load: bool  # whether the noise may be a wandering load that is integrated


@dataclass(frozen=True)
class Fit:
    """A model on some data, with the first states (a row a piece) and each test's lines."""

    data: Data
    model: Model
    assumed: Assumptions
    starts: Array
    lines: Array  # by test and output: the offset and the slope

    @classmethod
    def first(cls, data: Data, model: Model, assumed: Assumptions) -> "Fit":
        """Return the best fit of a model whose gains are 0. They enter linearly: one step does."""
        starts = np.zeros((len(data.pieces), model.order))
        fit = cls(data, model, assumed, starts, np.zeros((len(data.tests), data.y.shape[1], 2)))
        free = fit.free
        free[: len(model.theta)] &= model.growth[1] == 0  # the growth is anything but linear
        return fit.solved(free)

    @cached_property
    def whiteners(self) -> list[Whitener]:
        pairs = zip(self.assumed.noise, self.data.y.T, strict=True)
        return [noise.filter(~np.isnan(y), self.data.is_first) for noise, y in pairs]

    @cached_property
    def simulated(self) -> Array:
        """The model's outputs on the tests' lines; NaN outside the pieces."""
        outputs = np.full(self.data.y.shape, np.nan)
        for (rows, test, _), start in zip(self.data.pieces, self.starts, strict=True):
            if rows.stop > rows.start:
                line = self.lines[test, :, 0] + self.data.ramp[rows, None] * self.lines[test, :, 1]
                outputs[rows] = self.model.response(self.data.u[rows], start) + line
        return outputs

    @cached_property
    def error(self) -> Array:
        return self.data.y - self.simulated

    @cached_property
    def white(self) -> Array:
        """The errors after their noise's filter; 0 where there is no reading."""
        error = np.where(np.isnan(self.data.y), 0.0, self.error)
        white = np.zeros(error.shape)
        for i, whiten in enumerate(self.whiteners):
            for rows, *_ in self.data.pieces:
                white[rows, i] = whiten(error[rows, i], rows.start)
        return white * self.model.growth[0]

    @cached_property
    def variances(self) -> Array:
        """Each output's mean squared error after its filter."""
        with np.errstate(over="ignore"):
            squares = (self.white**2).sum(axis=0)
        return np.where(np.isnan(squares), np.inf, squares) / self.data.readings

    @cached_property
    def trend(self) -> Array:
        """The slow part of each error: a polynomial in each test."""
        trend = np.zeros(self.error.shape)
        for rows in self.data.tests:
            basis = np.polynomial.legendre.legvander(self.data.ramp[rows], _DRIFT_DEGREE)
            for i, error in enumerate(self.error[rows].T):
                if (is_read := ~np.isnan(error)).any():
                    weights = np.linalg.lstsq(basis[is_read], error[is_read], 1e-3)[0]
                    trend[rows, i] = basis @ weights
        return trend

    @property
    def cost(self) -> float:
        return float(self.variances @ self.data.readings / self.data.readings.sum())

    @property
    def score(self) -> float:
        """Schwarz's criterion: the misfit, with a price on each parameter. Lower is better."""
        readings = self.data.readings
        filters = sum(noise.steps > 0 for noise in self.assumed.noise)
        size = self.model.size + 2 * filters + sum(self.assumed.drifts) * len(self.lines)
        size += self.model.order * (not self.assumed.rests)
        return float(readings @ np.log(self.variances + EXACT) + size * np.log(readings.sum()))

    @property
    def free(self) -> Mask:
        """Which of the parameters, the first states and the lines may move."""
        is_moving = [not (self.assumed.rests and piece.is_first) for piece in self.data.pieces]
        lines = np.ones(self.lines.shape, dtype=bool)
        lines[:, :, 1] = self.assumed.drifts
        parts = np.less(*self.model.bounds), np.repeat(is_moving, self.model.order), lines.ravel()
        return np.concatenate(parts)

    def moved(self, step: Array) -> "Fit":
        theta, starts, lines = np.split(step, np.cumsum([len(self.model.theta), self.starts.size]))
        moved = replace(
            self,
            model=self.model.at(np.clip(self.model.theta + theta, *self.model.bounds)),
            starts=self.starts + starts.reshape(self.starts.shape),
            lines=self.lines + lines.reshape(self.lines.shape),
        )
        vars(moved)["whiteners"] = self.whiteners
        return moved

    def solved(self, free: Mask) -> "Fit":
        """Return the fit after one undamped step in what is free."""
        return self.moved(step_for(*self.normal_equations(), free, 1e-13))

    def assuming(self, **changes: object) -> "Fit":
        """Return the fit under other assumptions, with 0 for whatever they fix."""
        fit = replace(self, assumed=replace(self.assumed, **changes))  # type: ignore[arg-type]
        values = np.concatenate([0 * self.model.theta, self.starts.ravel(), self.lines.ravel()])
        return fit.moved(-values * ~fit.free)

    def with_own_noise(self) -> "Fit":
        """Return the fit with the noise that its errors suggest."""
        known = self.data.is_first, self.assumed.allows_load
        return self.assuming(noise=tuple(estimate_noise(error, *known) for error in self.error.T))

    def normal_equations(self, weights: Array | None = None) -> tuple[Array, Array]:
        """Return `J'J` and `J'e` of the filtered errors, with a weight on each output."""
        k, (_, n), p = len(self.model.theta), self.starts.shape, self.data.y.shape[1]
        size = k + self.starts.size + self.lines.size
        products, error = np.zeros((size + 1, size + 1)), np.nan_to_num(self.error)
        growth, growth_slope = self.model.growth
        for number, (rows, test, _) in enumerate(self.data.pieces):
            if rows.stop == rows.start:
                continue
            states, sums = np.zeros((p, 2, k + n + 3)), np.zeros((p, k + n + 3, k + n + 3))
            chunks = self.model.slopes(self.data.u[rows], self.starts[number])
            for first, slopes in zip(range(rows.start, rows.stop, CHUNK), chunks, strict=True):
                part = slice(first, first + slopes.shape[1])
                ramp = self.data.ramp[part]
                for i, whiten in enumerate(self.whiteners):
                    columns = np.column_stack([slopes[i], np.ones(len(ramp)), ramp, error[part, i]])
                    if growth > 1:
                        columns[:, :k] -= error[part, i, None] * growth_slope
                    white = whiten.columns(columns, first, states[i])
                    sums[i] += white.T @ white
            for i in range(p):
                line = k + self.starts.size + 2 * (test * p + i)
                places = np.r_[:k, k + number * n : k + (number + 1) * n, line, line + 1, size]
                products[np.ix_(places, places)] += sums[i] * (1 if weights is None else weights[i])
        if weights is None:  # this keeps a first state that no reading shows from running away
            starts = np.arange(k, k + self.starts.size)
            products[starts, starts] += _RESTRAINT * min(self.cost, 1.0)
        return growth**2 * products[:-1, :-1], growth**2 * products[:-1, -1]

    def refined(self, iterations: int) -> "Fit":
        """Return a fit of locally least cost."""
        fit, damping, k = self, 1e-5, len(self.model.theta)
        enough = min(1e-4, 0.05 / self.data.readings.sum()) if iterations > 20 else 1e-4
        for _ in range(iterations):
            if not EXACT**1.5 < fit.cost < np.inf:
                break
            (H, gradient), free = fit.normal_equations(), fit.free
            theta, (lowest, highest) = fit.model.theta, fit.model.bounds
            free[:k] &= np.where(gradient[:k] < 0, theta > lowest, theta < highest)
            while damping < 1e4:
                trial = fit.moved(step_for(H, gradient, free, damping))
                if trial.cost < fit.cost:
                    break
                damping *= 5
            else:
                break
            is_settled = trial.cost > fit.cost * (1 - enough) and damping < 1e-1
            fit, damping = trial, max(damping / 8, 1e-12)
            if is_settled:
                break
        return fit

    def extended(self, data: Data, *, anew: bool) -> "Fit":
        """Return the same model on more rows. Only new pieces get a first state, unless `anew`."""
        fit = replace(self, data=data)
        free, k = fit.free, len(self.model.theta)
        if not anew:
            is_new = [np.isnan(self.data.y[piece.rows]).all() for piece in self.data.pieces]
            free &= np.pad(np.repeat(is_new, self.model.order), (k, self.lines.size))
        free[:k] = False
        return fit.solved(free) if free.any() else fit


def step_for(H: Array, gradient: Array, free: Mask, damping: float) -> Array:
    """Return the damped solution of `H step = gradient`, for one gradient or a column each."""
    size = np.sqrt(np.diag(H))[free]
    size[size < 1e-100] = np.inf
    scaled = H[np.ix_(free, free)] / np.outer(size, size) + damping * np.eye(len(size))
    step = np.zeros(gradient.shape)
    step[free] = (np.linalg.solve(scaled, (gradient[free].T / size).T).T / size).T
    return step
