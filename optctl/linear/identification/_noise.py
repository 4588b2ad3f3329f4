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
_LONG_MEMORY = 0.05  # of the rows; a shorter one rules out a load that is integrated


class Noise(NamedTuple):
    """`v = s + white noise` and `s+ = exp(-1 / memory) s + steps`, with time in samples.

    `steps` is the variance of the random steps over that of the white noise. A long memory gives
    a random walk, and no steps give white noise alone.

    If `is_load`, the steps pass that lag twice, so that the slope of `s` wanders. This is what a
    wandering load does to an integrating plant. A model without it would explain the curved drift
    by a slow pole, stable or unstable, in place of the integrator.
    """

    memory: float = 1.0
    steps: float = 0.0
    is_load: bool = False

    def filter(self, is_read: Mask, is_first: Mask) -> "Whitener":
        """Return the Kalman filter for these readings, which starts anew at each first row."""
        pole = np.exp(-1 / self.memory)
        steps = (0.0, self.steps) if self.is_load else (self.steps, 0.0)
        gains, variances = _kalman_gains(pole, *steps, is_read, is_first)
        # With this scale, the sum of squares alone ranks filters as their likelihood does.
        typical = np.exp(np.log(variances).sum() / max(is_read.sum(), 1))
        return Whitener(pole, gains, is_read * np.sqrt(typical / variances))


class Whitener(NamedTuple):
    """Turns errors into independent ones of equal variance, and a missing reading into 0."""

    pole: float
    gains: Array
    weights: Array

    def __call__(self, signal: Array, first: int = 0, level: float = 0.0) -> Array:
        """Return a signal filtered from the row `first` on, where `s` is expected at `level`."""
        return self.columns(signal[:, None].copy(), first, np.array([[level], [0.0]]))[:, 0]

    def columns(self, columns: Array, first: int, state: Array) -> Array:
        """Filter several signals, and move their `state`: a row of levels and one of slopes."""
        rows = slice(first, first + len(columns))
        return _innovations(columns, self.pole, self.gains[rows], self.weights[rows], state)


def estimate_noise(error: Array, is_first: Mask, allows_load: bool) -> Noise:
    """Return the likeliest noise for errors that are NaN where there is no reading."""
    error, is_first = error[:_MOST_ROWS], is_first[:_MOST_ROWS]
    is_read = ~np.isnan(error)
    signal, rows = np.nan_to_num(error), int(is_read.sum())
    if rows < 20 or signal.var() < _FLOOR**2 / 100:
        return Noise()
    # Without a floor, a clean log's small misfit would be filtered until only its edges count.
    signal += _FLOOR * np.random.default_rng(0).normal(size=len(signal))
    longest = np.log(10.0 * len(error))

    def deviance(noise: Noise) -> float:
        return float(rows * np.log((noise.filter(is_read, is_first)(signal) ** 2).sum()))

    def likeliest(log_steps: tuple[int, ...], is_load: bool) -> Noise:
        def noise_at(logs: Array) -> Noise:
            memory, steps = np.exp(logs).tolist()
            return Noise(memory, steps, is_load)

        def cost(logs: Array) -> float:
            return deviance(noise_at(logs))

        starts = np.array([(a, b) for a in (1.0, longest / 2, longest - 2) for b in log_steps])
        start, bounds = min(starts, key=cost), [(-1.0, longest), (-30.0 if is_load else -20.0, 6.0)]
        options = {"xatol": 0.2, "fatol": 0.3, "initial_simplex": start + np.eye(3, 2)}
        best = scipy.optimize.minimize(
            cost, start, (), "Nelder-Mead", bounds=bounds, options=options
        )
        return noise_at(best.x)

    found = [Noise(), likeliest((-9, -5, -2, 2), is_load=False)]
    if allows_load and found[1].memory > _LONG_MEMORY * rows:
        found.append(likeliest((-16, -11, -6), is_load=True))
    prices = _WORTH_A_FILTER * np.arange(len(found))
    return found[np.argmin(prices + [deviance(noise) for noise in found])]


@kernel
def _kalman_gains(
    pole: float, level_steps: float, slope_steps: float, is_read: Mask, is_first: Mask
) -> tuple[Array, Array]:
    """For `level+ = pole (level + slope) + steps` and `slope+ = pole slope + steps`."""
    gains, variances, kept = np.zeros((len(is_read), 2)), np.ones(len(is_read)), pole * pole
    # The variances of the level and of the slope, and their covariance, start from their rest.
    first_slope = slope_steps / (1 - kept)
    first_both = kept * first_slope / (1 - kept)
    first_level = (kept * (2 * first_both + first_slope) + level_steps) / (1 - kept)
    level, both, slope = first_level, first_both, first_slope
    for k in range(len(is_read)):
        if is_first[k]:
            level, both, slope = first_level, first_both, first_slope
        if is_read[k]:
            variances[k] = level + 1
            share = 1 / (level + 1)
            level, both, slope = level * share, both * share, slope - both * both * share
            gains[k, 0], gains[k, 1] = level, both
        level = kept * (level + 2 * both + slope) + level_steps
        both, slope = kept * (both + slope), kept * slope + slope_steps
    return gains, variances


@kernel
def _innovations(columns: Array, pole: float, gains: Array, weights: Array, state: Array) -> Array:
    white, level, slope = np.empty(columns.shape), state[0], state[1]
    for k in range(len(columns)):
        for c in range(len(level)):
            surprise = columns[k, c] - level[c]
            white[k, c] = weights[k] * surprise
            slope[c] = pole * (slope[c] + gains[k, 1] * surprise)
            level[c] = pole * (level[c] + gains[k, 0] * surprise) + slope[c]
    return white
