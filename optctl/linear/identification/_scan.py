"""First guesses of lags and dead times, from every dead time on a grid of time constants."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from optctl._core.arrays import Array

from ._lags import DELAY, GAIN, INTEGRATING, LAG, STABLE, UNSTABLE, Lags
from ._noise import Noise
from ._refine import Data

_RINGING = 4.0  # the ratio `r` of a lag whose damping is 0.25
_SHORTER_IS_LIKELIER = 0.1  # a periodic input fits as well half a period later, upside down


def scan(data: Data, kind: str, noise: Noise, delays: Array, longest: float, rings: bool) -> Lags:
    """Return the model of the grid that explains most of the one output, without its gains.

    Args:
        data: The signals.
        kind: Stable, integrating or unstable.
        noise: What to filter both sides with.
        delays: The dead times in samples; NaN for those to find.
        longest: The longest dead time to try.
        rings: Whether to try lightly damped lags of second order, in place of first-order ones.
    """
    is_read, (rows, m) = ~np.isnan(data.y[:, 0]), data.u.shape
    whiten = noise.filter(np.ones(rows, dtype=bool), np.arange(rows) == 0)
    size = scipy.fft.next_fast_len(rows + int(longest) + 2, real=True)

    def filtered(signal: Array) -> Array:
        return whiten(signal, level=signal[0])

    def against(spectra: Array, signal: Array) -> Array:
        """Return the products with the signal at each dead time."""
        products = scipy.fft.irfft(spectra * scipy.fft.rfft(signal, size).conj(), size)
        return products[..., : int(longest) + 1]

    lines = np.array([filtered(line) * is_read for line in _lines(data)])
    lines = np.linalg.qr(lines.T)[0].T
    known = np.flatnonzero(is_read)
    target = filtered(np.interp(np.arange(rows), known, data.y[known, 0])) * is_read
    line_spectra, read_spectrum = scipy.fft.rfft(lines, size), scipy.fft.rfft(1.0 * is_read, size)
    preference = 1 - _SHORTER_IS_LIKELIER * np.linspace(0, 1, int(longest) + 1)
    most = np.array([100.0 * rows, longest])
    shapes = list(_shapes(kind, rings, data.readings[0], most))
    parts, found = np.zeros((m, rows)), [(shapes[0], 0.0)] * m
    for j in list(range(m)) * min(m, 2):
        rest = target - parts.sum(axis=0) + parts[j]
        rest -= lines @ rest @ lines
        rest_spectrum, best = scipy.fft.rfft(rest, size), -1.0
        for shape in shapes:
            x = filtered(shape.part(0, data.u[:, j : j + 1], np.zeros(2)))
            squares = against(read_spectrum, x * x)
            squares -= (against(line_spectra, x) ** 2).sum(axis=0) - 1e-9 * (x @ x) - 1e-300
            products = against(rest_spectrum, x)
            worth = products**2 / squares * preference
            at = int(worth.argmax() if np.isnan(delays[j]) else delays[j])
            if worth[at] > best:
                best, found[j] = worth[at], (shape, float(at))
                parts[j] = np.pad(x, (at, 0))[:rows] * is_read * products[at] / squares[at]
    lags = np.exp([shape.table[0, LAG] for shape, _ in found])
    model = Lags.first_order(kind, lags, np.array([at for _, at in found]), most)
    for j in range(m):
        if rings:
            model = model.with_second_lag(j, lags[j], _RINGING, 0.0)
        if not np.isnan(delays[j]):
            model = model.changed(j, DELAY, delays[j])
    return model


def _lines(data: Data) -> Iterator[Array]:
    """Yield an offset and a slope for each test; for many tests, one slope serves them all."""
    for rows in data.tests:
        offset = np.zeros(len(data.u))
        offset[rows] = 1.0
        yield offset
        if len(data.tests) <= 4:
            yield offset * data.ramp
    if len(data.tests) > 4:
        yield data.ramp


def _shapes(kind: str, rings: bool, rows: int, most: Array) -> Iterator[Lags]:
    """Yield lags of unit gain, with time constants from a sample to a part of the log."""
    ranges = {STABLE: (0.5, rows / 4), UNSTABLE: (3, rows / 8), INTEGRATING: (1, 1)}
    shortest, longest = ranges[kind]
    if rings:
        longest /= 10
    for lag in np.exp(np.arange(np.log(shortest), np.log(longest) + 0.1, 0.4 if rings else 0.8)):
        shape = Lags.first_order(kind, np.array([lag]), np.zeros(1), most).changed(0, GAIN, 1.0)
        yield shape.with_second_lag(0, lag, _RINGING, 0.0) if rings else shape
