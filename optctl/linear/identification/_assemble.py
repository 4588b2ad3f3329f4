"""From fits to scaled signals, to a system and its channels in the log's units."""

from typing import NamedTuple, cast

import numpy as np

from optctl._core.arrays import Array
from optctl.linear import LinearSystem

from ._lags import INTEGRATING, STABLE, Lags
from ._log import Log
from ._rate import delayed, resampled
from ._refine import Fit
from ._result import Channel
from ._spread import half_widths
from ._state_space import StateSpace


class Scales(NamedTuple):
    """A scaled input is `(u - u_first) / u_size`, and an output `(y - y_mean) / y_size`."""

    u_first: Array  # a row a test
    u_size: Array
    y_mean: Array
    y_size: Array


def integrating(fits: list[Fit]) -> list[bool]:
    """Return whether each output integrates."""
    kinds = [getattr(fit.model, "kind", STABLE) for fit in fits for _ in fit.assumed.drifts]
    return [kind == INTEGRATING for kind in kinds]


def form_of(fits: list[Fit]) -> str:
    models = [fit.model for fit in fits if isinstance(fit.model, Lags)]
    if not models:
        return "state-space"
    if kinds := {model.kind for model in models} - {STABLE}:
        return max(kinds)
    return "second-order" if any(2 in model.orders for model in models) else "first-order"


def channels_of(fits: list[Fit], log: Log, scales: Scales) -> list[list[Channel]]:
    """Return a row of channels for each output."""
    figures = np.concatenate([fit.model.figures() for fit in fits], axis=1)
    widths = np.concatenate([half_widths(fit) for fit in fits], axis=1)
    if isinstance(fits[0].model, StateSpace):
        widths[2] = figures[2] > 0  # these dead times are whole samples
    # A dead time that the log cannot tell from none is none, which saves a state.
    figures[2] = np.where(figures[2] < np.minimum(widths[2], 0.25), 0.0, figures[2]).round(4)
    ratios = scales.y_size[:, None] / scales.u_size
    units = np.array(np.broadcast_arrays(ratios, log.dt, log.dt))
    units[0, integrating(fits)] /= log.dt
    values, lows, highs = (units * (figures + side * widths) for side in (0, -1, 1))
    lows[1:] = np.maximum(lows[1:], 0.0)

    def channel(i: int, j: int) -> Channel:
        gain, time_scale, delay = values[:, i, j].tolist()
        ends = list(zip(lows[:, i, j].tolist(), highs[:, i, j].tolist(), strict=True))
        fit, row = (fits[i], 0) if len(fits) > 1 else (fits[0], i)
        top, bottom = cast(Lags | StateSpace, fit.model).transfer(row, j)
        last = bottom[-1] or bottom[-2] * log.dt  # this makes the last coefficient 1
        polynomials = (
            tuple((w * log.dt ** np.arange(len(w))[::-1] / last).tolist())
            for w in (ratios[i, j] * top, bottom)
        )
        return Channel(gain, ends[0], delay, ends[2], time_scale, ends[1], *polynomials)

    return [[channel(i, j) for j in range(len(log.inputs))] for i in range(len(log.outputs))]


def system_of(
    fits: list[Fit], channels: list[list[Channel]], log: Log, scales: Scales, dt: float
) -> LinearSystem:
    """Return the model at the sample time `dt`, without names or an operating point."""
    if isinstance(model := fits[0].model, StateSpace):
        A, B, C, D = model.parts
        A, B = resampled(A, B / scales.u_size, dt / log.dt)
        C, D = scales.y_size[:, None] * C, scales.y_size[:, None] * D / scales.u_size
        A, B, C, D = delayed(A, B, C, D, model.delays * log.dt / dt)
        return LinearSystem(A, B, C, D, dt)
    numerator, denominator, delay = (
        [[getattr(channel, part) for channel in row] for row in channels]
        for part in ("numerator", "denominator", "delay")
    )
    return LinearSystem.from_transfer(numerator, denominator, delay, dt=dt)


def operating_point(fits: list[Fit], log: Log, scales: Scales) -> tuple[Array, Array]:
    """Return the mean input and the rest under it, at the level of the last test.

    An integrating output rests only under the input that balances it, so the nearest such one is
    taken, and the output's mean.
    """
    gains = np.vstack([fit.model.figures()[0] for fit in fits])
    offsets, slopes = np.vstack([fit.lines[-1] for fit in fits]).T
    u = (log.u[fits[0].data.covered].mean(axis=0) - scales.u_first[-1]) / scales.u_size
    if (rows := np.array(integrating(fits))).any():
        rates = slopes * 2 / (log.tests[-1].stop - log.tests[-1].start - 1) + gains @ u
        u -= np.linalg.lstsq(gains[rows], rates[rows])[0]
    y = np.where(rows, 0.0, offsets + gains @ u)
    return scales.u_first[-1] + scales.u_size * u, scales.y_mean + scales.y_size * y
