"""A linear model from a log of inputs and outputs."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array, as_count, as_multiple, as_positive, frozen
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError
from optctl._core.names import index_of, indices_of, join_label
from optctl._core.plotting import panels_for, plain
from optctl._core.progress import progress
from optctl.linear import LinearSystem

from ._log import Log, as_log, check_excitation
from ._rate import delayed, resampled
from ._refine import Model, complete, refine
from ._subspace import dynamics, observability_basis

_HIGHEST_TRIED, _HIGHEST_ORDER = 12, 30
_MOST_DELAY_STATES = 1000
_WORTH_A_STATE = 0.98  # each further state must cut the error to this share
_WORTH_A_DRIFT = 0.5  # and one that hardly settles within the log, since it spoils the gain
_TIME_CONSTANTS = 5  # that the training rows must span for a mode to count as settling
_POOR_FIT = 50.0  # percent


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """An identified model, and how well its simulation follows the log.

    A fit is `100 (1 - |y - model| / |y - mean(y)|)`: 100 is exact, and 0 no better than a constant.

    Attributes:
        system: The discrete model. Its operating point is the rest under the mean input.
        order: Its number of states, without those of `delay`.
        fit_percent: Each output's fit on the rows that were held out.
        time: The log's times, evenly spaced.
        simulated: Each output of the model at those times, from the inputs alone.
    """

    system: LinearSystem
    order: int
    fit_percent: Mapping[str, float]
    time: Array
    simulated: Mapping[str, Array]
    _measured: Array
    _split: int

    def __repr__(self) -> str:
        fits = ", ".join(f"{name} {fit:.1f} %" for name, fit in self.fit_percent.items())
        return f"Identification(order {self.order}, fit on held-out data: {fits})"

    def plot(self, ax: Any = None) -> Any:
        """Draw each output as logged and as simulated, the held-out part shaded; return panels."""
        panels = panels_for(ax, len(self.simulated), sharex=True)
        for panel, name, logged in zip(panels, self.simulated, self._measured.T, strict=True):
            panel.plot(self.time, logged, color="0.6", linewidth=1.8, label="log")
            panel.plot(self.time, self.simulated[name], linewidth=0.9, label="model")
            label = f"held out: fit {self.fit_percent[name]:.1f} %"
            panel.axvspan(self.time[self._split], self.time[-1], alpha=0.1, label=label)
            panel.set_ylabel(plain(join_label(name, self.system.units.get(name))))
            panel.legend(
                ncols=3, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False
            )
        panels[-1].set_xlabel("time [s]")
        return panels


def identify(
    log: Any,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    *,
    order: int | None = None,
    dt: float | None = None,
    disturbances: str | Iterable[str] = (),
    feedthrough: bool | str | Iterable[str] = False,
    delay: Mapping[str, float] | None = None,
    holdout: float = 0.3,
) -> Identification:
    """Return the stable linear model whose simulation best follows a log, and its fit.

    A subspace method (Verhaegen's PO-MOESP) gives a start, from which the squared simulation error
    is minimized. The end of the log is held out: it has no part in the model or in its order.
    Each row has the inputs that are held from its time on, and the outputs at that time.

    Args:
        log: What `read_table` or `simulate` returns, a `Profile`, or a mapping of columns with
            `"time"` in seconds; 200,000 samples at most. Uneven times are interpolated.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        order: The number of states. By default the lowest, up to 12, that higher ones do not
            improve on by 2 % a state, judged on the last quarter of the rows that are not held out.
        dt: The model's sample time, such as a controller's; by default the log's.
        disturbances: The inputs to mark as such.
        feedthrough: The inputs that act on the outputs at once, or True for all.
        delay: Known dead times in seconds, by input: multiples of the log's step and of `dt`.
        holdout: The share of the log to hold out.

    Examples:
        >>> from optctl import simulate
        >>> lag = LinearSystem.from_first_order(2.0, 5.0, dt=1.0, inputs="valve", outputs="flow")
        >>> log = simulate(lag, None, {"valve": np.random.default_rng(0).normal(size=200)})
        >>> found = identify(log, "valve", "flow")
        >>> found, found.system.dc_gain().round(6)
        (Identification(order 1, fit on held-out data: flow 100.0 %), array([[2.]]))
    """
    data = as_log(log, inputs, outputs)
    if not 0.05 <= as_positive(holdout, "holdout") <= 0.8:
        raise InputError(f"holdout is {holdout:g}; give a share from 0.05 to 0.8")
    if order is not None and as_count(order, "order") > _HIGHEST_ORDER:
        raise SizeLimitError(f"the order is {order}, and the limit is {_HIGHEST_ORDER}; lower it")
    dt = data.dt if dt is None else as_positive(dt, "dt")
    marked = [data.inputs[j] for j in indices_of(disturbances, data.inputs, "input")]
    direct = np.full(len(data.inputs), feedthrough is True)
    if not isinstance(feedthrough, bool):
        direct[indices_of(feedthrough, data.inputs, "input")] = True
    data, lags = _without_delay(data, delay or {}, dt)
    split = round(len(data.time) * (1 - holdout))
    check_excitation(data, split)

    u0, u_size = data.u[:split].mean(axis=0), data.u[:split].std(axis=0)
    y_mean, y_size = data.y[:split].mean(axis=0), data.y[:split].std(axis=0)
    u, y = (data.u - u0) / u_size, (data.y - y_mean) / y_size
    model = _estimate(u[:split], y[:split], direct, order)
    if _drifts(model, split):
        warnings.warn(
            "the model has a mode that hardly settles within the log, so its steady gain is in "
            "doubt; log longer, remove any drift from the data, or give a lower order",
            OptctlWarning,
            stacklevel=2,
        )
    A, B = resampled(model.A, model.B / u_size, dt / data.dt)
    C, D = y_size[:, None] * model.C, y_size[:, None] * model.D / u_size
    A, B, C, D = delayed(A, B, C, D, lags)
    system = LinearSystem(
        A, B, C, D, dt, inputs=data.inputs, outputs=data.outputs, disturbances=marked,
        units=data.units, u0=u0, y0=y_mean + y_size * model.offset,
    )  # fmt: skip
    simulated = frozen(y_mean + y_size * model.response(u))
    held = _fits(data, simulated, slice(split, None))
    if poor := [f"{name} {fit:.0f} %" for name, fit in held.items() if fit < _POOR_FIT]:
        warnings.warn(
            f"the model fits the held-out data poorly ({', '.join(poor)}); look at its plot, and "
            "for a missing input, a dead time, feedthrough, or a test that is too short",
            OptctlWarning,
            stacklevel=2,
        )
    by_name = dict(zip(data.outputs, simulated.T, strict=True))
    return Identification(system, len(model.A), held, data.time, by_name, data.y, split)


def _without_delay(log: Log, delay: Mapping[str, float], dt: float) -> tuple[Log, list[int]]:
    """Return the log with each input as the plant feels it, and the delays in samples of `dt`."""
    if not isinstance(delay, Mapping):
        raise InputError(f"give the delay by input, as in delay={{{log.inputs[0]!r}: 2.0}}")
    shifts, lags = np.zeros(len(log.inputs), dtype=int), [0] * len(log.inputs)
    for name, value in delay.items():
        j, what = index_of(name, log.inputs, "input"), f"the delay of {name}"
        seconds = as_positive(value, what, allow_zero=True)
        if seconds > min(log.dt * len(log.time) / 4, dt * _MOST_DELAY_STATES):
            raise SizeLimitError(
                f"{what} passes a quarter of the log, or {_MOST_DELAY_STATES} samples of dt; "
                "log longer, or choose a longer dt"
            )
        shifts[j], lags[j] = as_multiple(seconds, log.dt, what), as_multiple(seconds, dt, what)
    rows = np.arange(shifts.max(), len(log.time))
    u = np.take_along_axis(log.u, rows[:, None] - shifts, axis=0)
    return log._replace(time=log.time[rows], u=u, y=log.y[rows]), lags


def _estimate(u: Array, y: Array, direct: NDArray[np.bool_], order: int | None) -> Model:
    """Choose the order on the first three quarters of the rows, then fit it to them all."""
    (rows, m), p = u.shape, y.shape[1]
    part = rows if order else 3 * rows // 4
    longest = (part - 1) // (2 * (m + p + 1) + 2)
    horizon = min(longest, max(20, 2 * -(-(order or 0) // p)))
    if (highest := (horizon - 1) * p) < (order or 1):
        raise InputError(
            f"{rows} rows are too few for {m + p} signals{f' and order {order}' if order else ''}; "
            "log longer, or ask for less"
        )
    data = u[:part], y[:part]
    # In noise, a slow mode shows only over a long time, so a second start averages the samples.
    strides = {1, max(1, longest // horizon)}
    bases = {stride: observability_basis(*data, horizon, stride) for stride in sorted(strides)}

    def fitted(n: int, iterations: int) -> Model:
        starts = (
            complete(*dynamics(b, n, p, stride), *data, direct) for stride, b in bases.items()
        )
        tried = [refine(start, *data, direct, 5) for start in starts]
        return refine(min(tried, key=lambda model: model.cost(*data)), *data, direct, iterations)

    if order:
        return fitted(order, 100)
    best, least = None, np.inf
    with progress("identifying", min(highest, _HIGHEST_TRIED)) as report:
        for n in range(1, 1 + min(highest, _HIGHEST_TRIED)):
            model = fitted(n, 15)
            error = np.sqrt(np.mean((y - model.response(u))[part:] ** 2))
            if best is None or error < least * _worth(best, model, part):
                best, least = model, error
            if least < 1e-7 or n >= len(best.A) + 3:
                break
            report(n)
    assert best is not None
    return refine(best, u, y, direct, 100)


def _worth(lower: Model, higher: Model, rows: int) -> float:
    """Return the share of a model's error that one of higher order must get below."""
    if _drifts(higher, rows) > _drifts(lower, rows):
        return _WORTH_A_DRIFT
    return _WORTH_A_STATE ** (len(higher.A) - len(lower.A))


def _drifts(model: Model, rows: int) -> int:
    """Return how many modes are too slow to settle within so many rows."""
    return int((np.abs(np.linalg.eigvals(model.A)) > np.exp(-_TIME_CONSTANTS / rows)).sum())


def _fits(log: Log, simulated: Array, rows: slice) -> dict[str, float]:
    measured = log.y[rows]
    spread = measured.std(axis=0)
    if len(still := np.flatnonzero(spread <= 1e-9 * log.y.std(axis=0))):
        raise InputError(
            f"{log.outputs[still[0]]} is constant in the held-out rows, so they cannot test the "
            "model; cut the idle end off the log, or raise holdout"
        )
    error = np.sqrt(np.mean((measured - simulated[rows]) ** 2, axis=0))
    return dict(zip(log.outputs, (100 * (1 - error / spread)).tolist(), strict=True))
