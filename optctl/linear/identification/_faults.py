"""Spikes and stuck readings. A signal alone makes them suspect, and a model confirms them."""

from typing import TypeAlias

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from optctl._core.arrays import Array, Indices

Mask: TypeAlias = NDArray[np.bool_]

_WINDOW = 7  # samples; a spike may fill less than half
_OUTLYING = 5.0  # standard deviations
_VISIBLE = 0.02  # of a signal's range
_LEAST_STUCK = 6  # samples


def runs(mask: Mask) -> list[slice]:
    """Return each stretch in which the mask is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)]


def bridged(values: Array) -> Array:
    """Return a signal with a straight line across each stretch of NaN."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), known, values[known])


def input_spikes(u: Array) -> Mask:
    """Return the lone values far outside an input's range. A smaller one may be a real pulse."""
    known, found = ~np.isnan(u), np.zeros(len(u), dtype=bool)
    smooth = _smooth(u[known])
    if len(smooth) and (span := np.ptp(smooth)):
        found[known] = np.abs(u[known] - smooth) > 3 * span
    return found


def suspects(y: Array) -> tuple[Mask, Mask]:
    """Return the readings that stand out from their neighbors, and those that repeat too long."""
    known = ~np.isnan(y)
    spikes, stuck = np.zeros((2, len(y)), dtype=bool)
    values = y[known]
    if len(values) < _WINDOW:
        return spikes, stuck
    spikes[known] = _wild(values) | (np.abs(values - _smooth(values)) > _tolerance(values, values))
    lengths = _repeats(values)
    is_long = lengths >= max(_LEAST_STUCK, 5 * np.quantile(lengths, 0.75))
    is_long[0] = False  # a test begins at rest
    stuck[known] = is_long.repeat(lengths)
    stuck[known] &= np.diff(values, prepend=np.inf) == 0  # the first of them was still a reading
    return spikes, stuck & ~spikes


def stale(y: Array) -> Mask:
    """Return the repeats of a sensor that is read more often than it measures."""
    known, found = ~np.isnan(y), np.zeros(len(y), dtype=bool)
    lengths, steps = _repeats(y[known]), np.diff(y[known], prepend=np.inf)
    if len(lengths) >= 40:
        low, high = np.quantile(lengths, [0.25, 0.75])
        is_fine = np.median(np.abs(steps[steps != 0])) > 3 * _resolution(y[known])
        found[known] = (steps == 0) & (is_fine and low >= 2 and high <= 1.5 * low)
    return found


def confirmed(suspect: Mask, y: Array, error: Array, is_sound: Mask) -> Mask:
    """Return the suspect stretches in which a model's error is unlike that of sound readings."""
    found, sound = np.zeros(len(y), dtype=bool), np.flatnonzero(is_sound)
    tolerance = _tolerance(y[sound], error[sound])
    is_noisy = _scatter(error[sound]) > max(2 * _resolution(y[sound]), 1e-3 * np.ptp(y[sound]))
    for run in runs(suspect):
        at = int(np.searchsorted(sound, run.start))
        near = error[sound[max(at - 3, 0) : at + 3]]
        is_off = np.maximum(error[run] - near.max(), near.min() - error[run]) > 0.6 * tolerance
        found[run] = is_off.any() or (is_noisy and run.stop - run.start > _WINDOW // 2)
    return found


def _repeats(values: Array) -> Indices:
    """Return the length of each stretch of equal values."""
    return np.diff(np.flatnonzero(np.diff(values, prepend=np.inf, append=np.inf)))


def _wild(values: Array) -> Mask:
    """Return the stretches that jump far outside a signal's range, as a code such as -9999 does."""
    low, high = np.quantile(values, [0.1, 0.9])
    span, found = high - low, np.zeros(len(values), dtype=bool)
    if span > _OUTLYING * max(_scatter(values), _resolution(values)):  # else they are the response
        for run in runs(np.abs(values - (low + high) / 2) > 3 * span):
            jumps = np.abs(np.diff(values[max(run.start - 1, 0) : run.stop + 1]))
            found[run] = jumps[[0, -1]][[run.start > 0, run.stop < len(values)]].min() > 2 * span
    return found


def _smooth(values: Array) -> Array:
    return scipy.ndimage.median_filter(values, _WINDOW, mode="mirror")


def _scatter(values: Array) -> float:
    """Return the standard deviation of the white noise on a signal, whatever its outliers."""
    return float(np.median(np.abs(np.diff(values))) / (0.6745 * np.sqrt(2)))


def _resolution(values: Array) -> float:
    steps = np.abs(np.diff(values))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def _tolerance(y: Array, noisy: Array) -> float:
    """Return the least departure that neither noise nor the sensor's resolution explains."""
    span = np.ptp(np.quantile(y, [0.05, 0.95]))
    return max(_OUTLYING * _scatter(noisy), 2.5 * _resolution(y), _VISIBLE * span)
