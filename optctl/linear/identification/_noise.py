"""What a model leaves unexplained in one output: white noise, and a part that wanders."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from optctl._core.arrays import Array
from optctl._core.jit import kernel

from ._faults import Mask

_WORTH_A_FILTER = 12.0  # in twice the log-likelihood
_MOST_ROWS = 30_000  # that the estimate looks at
_FLOOR = 3e-3  # white noise that is always assumed, as a share of the output's spread


class Noise(NamedTuple):
    """`v = s + white noise` and `s+ = exp(-1 / memory) s + steps`, with time in samples.

    `steps` is the variance of the random steps over that of the white noise. A long memory gives
    a random walk, and no steps give white noise alone.
    """

    memory: float = 1.0
    steps: float = 0.0

    def filter(self, is_read: Mask, is_first: Mask) -> "Whitener":
        """Return the Kalman filter for these readings, which starts anew at each first row."""
        pole = np.exp(-1 / self.memory)
        gains, variances = _kalman_gains(pole, self.steps, is_read, is_first)
        # With this scale, the sum of squares alone ranks filters as their likelihood does.
        typical = np.exp(np.log(variances).sum() / max(is_read.sum(), 1))
        return Whitener(pole, gains, is_read * np.sqrt(typical / variances))


class Whitener(NamedTuple):
    """Turns errors into independent ones of equal variance, and a missing reading into 0."""

    pole: float
    gains: Array
    weights: Array

    def __call__(self, columns: Array, first: int, state: Array) -> Array:
        """Return the columns filtered from the row `first` on, and move the filter's state."""
        rows = slice(first, first + len(columns))
        return _innovations(columns, self.pole, self.gains[rows], self.weights[rows], state)


def estimate_noise(error: Array, is_first: Mask) -> Noise:
    """Return the likeliest noise for errors that are NaN where there is no reading."""
    error, is_first = error[:_MOST_ROWS], is_first[:_MOST_ROWS]
    is_read = ~np.isnan(error)
    column, rows = np.nan_to_num(error)[:, None], int(is_read.sum())
    if rows < 20 or column.var() < _FLOOR**2 / 100:
        return Noise()
    # Without a floor, a clean log's small misfit would be filtered until only its edges count.
    column += _FLOOR * np.random.default_rng(0).normal(size=column.shape)

    def deviance(logs: Array) -> float:
        noise = Noise(*np.exp(logs))
        white = noise.filter(is_read, is_first)(column, 0, np.zeros(1))
        return float(rows * np.log((white**2).sum()))

    longest = np.log(10.0 * len(error))
    starts = np.array([(a, b) for a in (1.0, longest / 2, longest - 2) for b in (-9, -5, -2, 2)])
    start = min(starts, key=deviance)
    options = {"xatol": 0.2, "fatol": 0.3, "initial_simplex": start + np.eye(3, 2)}
    bounds = [(-1.0, longest), (-20.0, 6.0)]
    best = scipy.optimize.minimize(
        deviance, start, (), "Nelder-Mead", bounds=bounds, options=options
    )
    is_worth = best.fun < deviance(np.array([0.0, -np.inf])) - _WORTH_A_FILTER
    return Noise(*np.exp(best.x).tolist()) if is_worth else Noise()


@kernel
def _kalman_gains(pole: float, steps: float, is_read: Mask, is_first: Mask) -> tuple[Array, Array]:
    gains, variances = np.zeros(len(is_read)), np.ones(len(is_read))
    doubt = prior = steps / (1 - pole * pole)
    for k in range(len(is_read)):
        if is_first[k]:
            doubt = prior
        if is_read[k]:
            variances[k] = doubt + 1
            gains[k] = doubt / variances[k]
            doubt = gains[k]
        doubt = pole * pole * doubt + steps
    return gains, variances


@kernel
def _innovations(columns: Array, pole: float, gains: Array, weights: Array, state: Array) -> Array:
    white = np.empty(columns.shape)
    for k in range(len(columns)):
        for c in range(len(state)):
            surprise = columns[k, c] - state[c]
            white[k, c] = weights[k] * surprise
            state[c] = pole * (state[c] + gains[k] * surprise)
    return white
