"""A linear model from a log of inputs and outputs."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_count, as_positive, frozen
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError
from optctl._core.names import index_of, indices_of

from ._assemble import Scales, channels_of, form_of, integrating, operating_point, system_of
from ._columns import Signals
from ._log import Log, as_log, moves, poor_excitation
from ._refine import Data, Fit
from ._result import Identification
from ._search import FORMS, Request, best_lags, best_model, wanders, warmed_up

_HIGHEST_ORDER = 30
_MOST_DELAY_STATES = 1000
_FEW_MOVES = 3  # of an input, in a step test
_POOR_FIT = 50.0  # percent
_POOR_GAIN = 0.2  # half the interval, over the gain
_TIME_CONSTANTS = 3  # that a test must span to show a steady gain


def identify(
    log: Any,
    inputs: Signals,
    outputs: Signals,
    *,
    form: str | None = None,
    order: int | None = None,
    dt: float | None = None,
    disturbances: str | Iterable[str] = (),
    feedthrough: bool | str | Iterable[str] = False,
    delay: Mapping[str, float | None] | None = None,
    holdout: float = 0.3,
) -> Identification:
    """Return the linear model whose simulation best follows a log, and its fit.

    Each row has the inputs that are held from its time on, and the outputs at that time. Gaps, NaN,
    spikes and stuck readings are left out, and a drift is fitted beside the model. The end of the
    log is held out: it has no part in the model or in its order.

    Warnings tell of a fit below 50 %, of a test shorter than three time constants, and of a gain
    whose interval reaches further than 20 % of the strongest input's effect.

    Args:
        log: What `read_table` or `simulate` returns, a `Profile`, or a mapping of columns with
            `"time"` in seconds; or a list of these, one a test. The limits are 200,000 samples,
            50 tests, 16 signals and a million values.
        inputs: The names of the inputs, or their column numbers counted from 1.
        outputs: Those of the outputs.
        form: `"first-order"` or `"second-order"` lags with dead time, `"integrating"`,
            `"unstable"`, or a stable `"state-space"` model. By default the log decides.
        order: The number of states of a state-space model. By default the lowest, up to 12, that
            higher ones do not improve on by 2 % a state. 30 at most.
        dt: The model's sample time, such as a controller's; by default the log's.
        disturbances: The inputs to mark as such.
        feedthrough: The inputs that act on the outputs at once, or True for all; in state space.
        delay: Dead times in seconds by input, or None for one to estimate. An input that is not
            listed has its own estimated, unless `order` is given: then it has none. A dead
            time may be 1,000 samples of `dt`, and a quarter of the log.
        holdout: The share of each test to hold out. Nothing is held out of a step test, in which
            an input moves three times or fewer.

    Examples:
        >>> from optctl import LinearSystem, simulate
        >>> lag = LinearSystem.from_first_order(2.0, 5.0, 3.0, dt=1, inputs="valve", outputs="flow")
        >>> log = simulate(lag, None, {"valve": np.random.default_rng(0).normal(size=200)})
        >>> found = identify(log, "valve", "flow")
        >>> found
        Identification(order 1, fit on held-out data: flow 100.0 %)
        >>> found.system.dc_gain().round(6), found.delay
        (array([[2.]]), {'valve': 3.0})
    """
    log = as_log(log, inputs, outputs)
    if not (holdout == 0 or 0.05 <= as_positive(holdout, "holdout") <= 0.8):
        raise InputError(f"holdout is {holdout:g}; give a share from 0.05 to 0.8, or 0")
    dt = log.dt if dt is None else as_positive(dt, "dt")
    marked = [log.inputs[j] for j in indices_of(disturbances, log.inputs, "input")]
    request = _request(log, form, order, feedthrough, {} if delay is None else delay, dt)
    sound = log._replace(y=log.sound)
    share = _share_to_fit(sound, holdout, request.is_step_test)
    data, scales = _scaled(sound, share)

    lags = [best_lags(_output(data.before(share), i), request) for i in range(len(log.outputs))]
    rough = [fit.extended(_output(data, i), anew=True).simulated for i, fit in enumerate(lags)]
    y, left_out = log.without_faults(scales.y_size * np.hstack(rough))
    data = warmed_up(replace(data, y=(y - scales.y_mean) / scales.y_size), lags)
    training = data.before(share)
    lags = [fit.extended(_output(training, i), anew=True) for i, fit in enumerate(lags)]
    fits = best_model(training, [fit.with_own_noise().refined(30) for fit in lags], request)

    channels = channels_of(fits, log, scales)
    if (longest := max(one.delay for row in channels for one in row)) > _MOST_DELAY_STATES * dt:
        raise SizeLimitError(
            f"a dead time of {longest:g} s passes {_MOST_DELAY_STATES} samples; choose a longer dt"
        )
    u0, y0 = operating_point(fits, log, scales)
    system = system_of(fits, channels, log, scales, dt).replace(
        inputs=log.inputs, outputs=log.outputs, disturbances=marked, units=log.units, u0=u0, y0=y0
    )
    simulated, drift = (scales.y_size * part for part in _simulated(fits, data))
    is_warming = np.isnan(data.y) & ~np.isnan(y)
    simulated = np.where(is_warming, np.nan, simulated + scales.y_mean)
    held_out = data.covered & ~training.covered
    error = y - simulated
    judged = held_out if share < 1 else data.covered
    spread = np.nanstd(np.where(np.isnan(error), np.nan, y - drift)[judged], axis=0)
    fit_percent = 100 * (1 - np.sqrt(np.nanmean(error[judged] ** 2, axis=0)) / spread)
    logged = frozen(np.where(data.covered[:, None], np.hstack([log.u, y]), np.nan))

    def by_output(values: Any) -> dict[str, Any]:
        return dict(zip(log.outputs, values, strict=True))

    found = Identification(
        system=system,
        form=form_of(fits),
        order=sum(fit.model.order for fit in fits),
        fit_percent=by_output(fit_percent.tolist()),
        channels=by_output(dict(zip(log.inputs, row, strict=True)) for row in channels),
        delay={
            name: min([one.delay for one in column if one.is_clear] or [c.delay for c in column])
            for name, column in zip(log.inputs, zip(*channels, strict=True), strict=True)
        },
        noise=by_output(float(np.diff(e[~np.isnan(e)]).std() / np.sqrt(2)) for e in error.T),
        drift=by_output(np.ptp(drift, axis=0).tolist()),
        left_out=left_out,
        time=log.time,
        logged=dict(zip(log.inputs + log.outputs, logged.T, strict=True)),
        simulated=by_output(frozen(simulated).T),
        held_out=held_out,
    )
    for doubt in _doubts(found, log, share):
        warnings.warn(doubt, OptctlWarning, stacklevel=2)
    return found


def _request(
    log: Log, form: str | None, order: int | None, feedthrough: Any, delay: Any, dt: float
) -> Request:
    """Check the options, and return them with time in samples of the log."""
    if order is not None and as_count(order, "order") > _HIGHEST_ORDER:
        raise SizeLimitError(f"the order is {order}, and the limit is {_HIGHEST_ORDER}; lower it")
    direct = np.full(len(log.inputs), feedthrough is True)
    if not isinstance(feedthrough, bool):
        direct[indices_of(feedthrough, log.inputs, "input")] = True
    form = None if form is None else FORMS[index_of(form, FORMS, "form")]
    if order or direct.any():
        if form not in (None, "state-space"):
            raise InputError(f"order and feedthrough are for state space, not {form}; drop one")
        form = "state-space"
    if not isinstance(delay, Mapping):
        raise InputError(f"give the delay by input, as in delay={{{log.inputs[0]!r}: 2.0}}")
    rows = max(test.stop - test.start for test in log.tests)
    longest = min(rows / 4, _MOST_DELAY_STATES * max(dt / log.dt, 1))
    delays = np.full(len(log.inputs), 0.0 if order else np.nan)
    for name, value in delay.items():
        j, what = index_of(name, log.inputs, "input"), f"the delay of {name}"
        seconds = np.nan if value is None else as_positive(value, what, allow_zero=True)
        delays[j] = round(seconds / log.dt, 6)
        if delays[j] > longest or seconds > _MOST_DELAY_STATES * dt:
            raise SizeLimitError(
                f"{what} passes a quarter of the log, or {_MOST_DELAY_STATES} samples of dt; "
                "log longer, or choose a longer dt"
            )
    counts = np.max([moves(log.u[test]).sum(axis=0) for test in log.tests], axis=0)
    return Request(form, order, direct, delays, longest, bool(counts.min() <= _FEW_MOVES))


def _share_to_fit(log: Log, holdout: float, is_step_test: bool) -> float:
    """Return 1 if the test cannot spare its end, or if that end could not test a model."""
    whole = Data(log.u, log.y, log.tests, log.pieces)
    if cause := poor_excitation(log, whole.covered):
        raise InputError(cause)
    if (readings := whole.readings.min()) < 20:
        raise InputError(f"an output has only {readings} sound readings; log longer")
    first = whole.before(1 - holdout).covered
    end = whole.covered & ~first
    has_moves = (np.vstack([moves(log.u[rows]) for rows in log.tests])[end]).any()
    if is_step_test or not has_moves or poor_excitation(log, first):
        return 1.0
    for name, column in zip(log.outputs, log.y[end].T, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise InputError(
                f"{name} is constant or missing in the held-out rows, so they cannot test the "
                "model; cut that end off the log, or set holdout to 0"
            )
    return 1 - holdout


def _scaled(log: Log, share: float) -> tuple[Data, Scales]:
    """Return the signals in units of their spread in the rows to fit."""
    whole = Data(log.u, log.y, log.tests, log.pieces)
    part = whole.before(share)
    u_first = log.u[[rows.start for rows in log.tests]]
    u = log.u - np.repeat(u_first, [rows.stop - rows.start for rows in log.tests], axis=0)
    y_mean, y_size = np.nanmean(part.y, axis=0), np.nanstd(part.y, axis=0)
    scales = Scales(u_first, u[part.covered].std(axis=0), y_mean, y_size)
    return replace(whole, u=u / scales.u_size, y=(log.y - y_mean) / y_size), scales


def _output(data: Data, i: int) -> Data:
    return replace(data, y=data.y[:, i : i + 1])


def _simulated(fits: list[Fit], data: Data) -> tuple[Array, Array]:
    """Return the outputs over the whole log, and the drift that they include.

    No model foresees a drift, so where there is one, it is fitted to the held-out rows too.
    """
    outputs, drifts = [], []
    for k, fit in enumerate(fits):
        rows = data if len(fits) == 1 else _output(data, k)
        whole, is_balance = fit.extended(rows, anew=False), integrating([fit])[0]
        is_slow = wanders(whole)
        if any(fit.assumed.drifts) or any(is_slow) or is_balance or fit.model.growth[0] > 1:
            whole = fit.extended(rows, anew=True)
        wander = whole.trend * is_slow
        lines = zip(data.tests, whole.lines, strict=True)
        slope = np.vstack([np.outer(data.ramp[test], line[:, 1]) for test, line in lines])
        outputs.append(whole.simulated + wander)
        drifts.append(wander + slope * (not is_balance))
    return np.hstack(outputs), np.hstack(drifts)


def _doubts(found: Identification, log: Log, share: float) -> Iterator[str]:
    """Yield what the user should know before trusting the model."""
    span = share * log.dt * max(rows.stop - rows.start for rows in log.tests)
    slowest = max(one.time_scale for row in found.channels.values() for one in row.values())
    if _TIME_CONSTANTS * slowest > span:
        yield (
            "the model has a mode that hardly settles within the log, so its steady gain is in "
            "doubt; log longer, give a lower order, or if the plant may integrate, choose that form"
        )
    vague = []
    for output, row in found.channels.items():
        # A gain near 0 is never known to a share of itself; compare it with the largest effect.
        sizes = np.ptp(log.u, axis=0)
        largest = max(abs(one.gain) * size for one, size in zip(row.values(), sizes, strict=True))
        vague += [
            f"from {name} to {output} ({one.gain_interval[0]:.3g} to {one.gain_interval[1]:.3g})"
            for (name, one), size in zip(row.items(), sizes, strict=True)
            if (one.gain_interval[1] - one.gain) * size > _POOR_GAIN * largest
        ]
    if vague:
        yield (
            f"the test is too poor to fix the gain {', '.join(vague)}; make larger steps, more of "
            "them, and hold some until the output settles"
        )
    poor = [f"{name} {fit:.0f} %" for name, fit in found.fit_percent.items() if fit < _POOR_FIT]
    if poor:
        rows = "held-out data" if found.held_out.any() else "log"
        yield (
            f"the model fits the {rows} poorly ({', '.join(poor)}); look at its plot, and for a "
            "missing input, feedthrough, or a test that is too short"
        )
