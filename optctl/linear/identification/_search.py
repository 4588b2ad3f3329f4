"""Which model a log supports: its form, its order, its dead times, and its noise and drift."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.signal

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.progress import progress

from ._faults import Mask, bridged
from ._lags import DELAY, GAIN, INTEGRATING, LAG, LEAD, SECOND, STABLE, UNSTABLE, Lags
from ._noise import Noise
from ._refine import EXACT, Assumptions, Data, Fit
from ._scan import scan
from ._state_space import StateSpace, as_felt
from ._subspace import dynamics, observability_basis

FORMS = ("first-order", "second-order", "integrating", "unstable", "state-space")

_HIGHEST_TRIED = 12
_WORTH_A_STATE = 0.98  # each further state must cut the error to this share
_WORTH_A_DRIFT = 0.5  # and so must whatever could pass for the slow end of a step response
_TIME_CONSTANTS = 5  # that the rows must span for a mode to count as settling
_PRICE_OF_INSTABILITY = 15.0  # in the units of a fit's score
_IN_REACH = 1.5  # how far behind a rough fit may be, for a second lag to be tried
_BY_CHANCE = 4.0  # standard deviations
_CLOSER = 0.8  # the share of the lags' error at which state space wins, whatever the noise
_SCAN_NOISES = (Noise(), Noise(1e3, 0.02))


@dataclass(frozen=True)
class Request:
    """What the user has settled, and what is known about the test. Time is in samples."""

    form: str | None
    order: int | None
    direct: Mask
    delays: Array  # NaN where it is to be found
    longest_delay: float
    is_step_test: bool


def best_lags(data: Data, request: Request) -> Fit:
    """Return the lags that suit one output best."""
    kinds = {None: [STABLE, INTEGRATING, UNSTABLE], "integrating": [INTEGRATING]}
    kinds["unstable"] = [UNSTABLE]
    rough = [_rough(data, kind, request) for kind in kinds.get(request.form, [STABLE])]
    best = min((fit for fits in rough for fit in fits), key=_priced)
    if request.form == "state-space" and not np.isnan(request.delays).any():
        return best.assuming(drifts=(False,))  # only its noise and its errors are needed
    data = warmed_up(data, [best], spare=0.3)
    rough = [rough[0], *(fits for fits in rough[1:] if fits[0].cost < _IN_REACH * best.cost)]
    fits = (_detailed([replace(fit, data=data) for fit in fits], request) for fits in rough)
    fit = min(fits, key=_priced)
    if cast(Lags, fit.model).kind == STABLE:
        # All forms compete under a load, but it would swallow what a stable one has left out.
        fit = fit.assuming(allows_load=False)
        fit = _settled(fit) if fit.assumed.noise[0].is_load else fit
    for j in range(data.u.shape[1]):
        fit = _without_idle_lag(fit, j)
    return reconsidered(fit, request)


def _priced(fit: Fit) -> float:
    """Return the score, with a price on a model that is not stable.

    A mode too slow to show within the log costs twice that, as an integrator says the same.
    """
    is_stable = cast(Lags, fit.model).kind == STABLE
    return fit.score + _PRICE_OF_INSTABILITY * (2 if _has_hidden_mode(fit) else not is_stable)


def _has_hidden_mode(fit: Fit) -> bool:
    return bool(fit.model.figures()[1].max() * _TIME_CONSTANTS > fit.data.readings[0])


def warmed_up(data: Data, lags: list[Fit], spare: float = 0.0) -> Data:
    """Return the data without the outputs that inputs from before their piece have caused.

    `spare` is the share of the time scale by which a rough fit's dead time may be too short.
    """
    y = data.y.copy()
    for i, fit in enumerate(lags):
        _, scales, delays = fit.model.figures()
        longest = (delays + spare * np.minimum(scales, 2 * delays)).max()
        delay, warm = int(np.ceil(longest - 0.01)), y[:, i].copy()
        for rows, _, is_first in data.pieces:
            if not (is_first and fit.assumed.rests):
                warm[rows][:delay] = np.nan
        if 2 * np.isfinite(warm).sum() > np.isfinite(y[:, i]).sum():
            y[:, i] = warm
    return replace(data, y=y)


def _rough(data: Data, kind: str, request: Request) -> list[Fit]:
    """Return a fit of first order, and for a stable plant then one that rings."""
    rests = request.is_step_test and kind != UNSTABLE and _begins_still(data)
    may_ring = kind == STABLE and request.form != "first-order"
    # After a single step, a wandering load could pass for the response.
    allows_load = not request.is_step_test and (kind != STABLE or request.form is None)
    fits = []
    for noise, rings in [*((noise, False) for noise in _SCAN_NOISES), (_SCAN_NOISES[1], True)]:
        if may_ring or not rings:
            model = scan(data, kind, noise, request.delays, request.longest_delay, rings)
            drifts = not rests or kind == INTEGRATING
            assumed = Assumptions((noise,), (drifts,), rests, allows_load)
            fits.append(Fit.first(data, model, assumed).refined(6).with_own_noise().refined(6))
    return [min(fits[:2], key=lambda fit: fit.score), *fits[2:]]


def _begins_still(data: Data) -> bool:
    """Return whether the one output is level in each test, up to the first move of an input."""
    for rows in data.tests:
        u, y = data.u[rows], data.y[rows, 0]
        before = y[: np.argmax((np.abs(u) > 0.1 * np.ptp(data.u, axis=0)).any(axis=1))]
        if len(before := before[~np.isnan(before)]) >= 10:
            early, late = np.array_split(before, 2)
            chance = _BY_CHANCE * np.diff(before).std() / np.sqrt(len(late))
            if abs(late.mean() - early.mean()) > max(chance, 0.02):
                return False
    return True


def _detailed(rough: list[Fit], request: Request) -> Fit:
    """Return the fit with each second lag, each lead and each tail that pays."""
    fit, *ringing = (_settled(one.refined(3)) for one in rough)
    data, kind = fit.data, cast(Lags, fit.model).kind
    if request.form == "first-order":
        return fit
    m = data.u.shape[1]
    for j in range(m if kind == STABLE else 1):
        second = _with_second_lag(fit, j)
        # A second lag that is missed lengthens the dead time, so its first state goes unpriced.
        rebate = np.log(data.readings[0]) * (not fit.assumed.rests)
        if request.form == "second-order" or second.score < fit.score + rebate:
            fit = second
    fit = min([fit, *ringing], key=lambda fit: fit.score)
    for j in range(m * (request.form != "second-order")):
        if cast(Lags, fit.model).orders[j] == 2:
            fit = min(fit, _with_lead(fit, j), key=lambda fit: fit.score)
        if kind == STABLE and fit.assumed.noise[0].steps and not request.is_step_test:
            fit = min(fit, _with_tail(fit, j), key=lambda fit: fit.score)
    return fit


def _settled(fit: Fit) -> Fit:
    """Estimate the noise and the model in turn, or a rival would win by the further rounds."""
    for _ in range(5):
        before, fit = fit, fit.with_own_noise().refined(8)
        if fit.score > before.score - 2:
            break
    return fit


def _anew(fit: Fit, model: Lags, iterations: int = 8) -> Fit:
    return Fit.first(fit.data, model.without_gain(), fit.assumed).refined(iterations)


def _with_second_lag(fit: Fit, j: int) -> Fit:
    """Return the better of two starts: a short lag out of the dead time, or two equal lags."""
    model = cast(Lags, fit.model)
    lag, delay = np.exp(model.table[j, LAG]), model.table[j, DELAY]
    if model.kind == STABLE:
        short = np.clip(delay / 4, lag / 50, lag / 5)
        starts = [(lag + short, lag * short / (lag + short) ** 2, short), (lag, 0.3, lag / 4)]
    else:
        starts = [(lag, short, short) for short in (0.5 + delay / 5, 2 + delay)]
    fits = (_anew(fit, model.with_second_lag(j, *start), 5) for start in starts)
    return min(fits, key=lambda fit: fit.cost).with_own_noise().refined(12)


def _with_lead(fit: Fit, j: int) -> Fit:
    """Without a lead, a response that first goes the wrong way passes for a dead time."""
    model = cast(Lags, fit.model).changed(j, LEAD, 0.0, -np.inf, np.inf)
    change = model.figures()[1, 0, j] * (np.arange(model.table.size) == 5 * j + DELAY)
    starts = (model.at(np.clip(model.theta - k * change, *model.bounds)) for k in (0, 0.15, 0.5))
    best = min((_anew(fit, start, 6) for start in starts), key=lambda one: one.cost)
    return best.with_own_noise().refined(12) if best.cost < fit.cost else fit


def _with_tail(fit: Fit, j: int) -> Fit:
    """Add a slow lag and a lead at once: neither pays alone, so a tail would pass for noise."""
    model = cast(Lags, fit.model).changed(j, LEAD, 0.0, -np.inf, np.inf)
    lag, shares = model.figures()[1, 0, j], ((0.8, 5.0), (0.3, 1.5))
    starts = (model.with_second_lag(j, lag * (a + b), a * b / (a + b) ** 2, 0.0) for a, b in shares)
    best = min((_anew(fit, start, 6) for start in starts), key=lambda one: one.cost)
    best = _settled(best) if best.cost < fit.cost else fit
    return fit if _has_hidden_mode(best) else best  # such a tail is a drift, or an integrator


def _without_idle_lag(fit: Fit, j: int) -> Fit:
    """An input with no effect would keep a chance lag and dead time; give it only a gain."""
    model = cast(Lags, fit.model)
    if len(model.table) == 1 or model.kind != STABLE:
        return fit
    effects = np.abs(model.table[:, GAIN])
    typical = model.table[effects.argmax(), LAG]
    idle = model.changed(j, DELAY, model.lowest[j, DELAY]).changed(j, LAG, typical)
    idle = idle.changed(j, LEAD, 0.0).changed(j, SECOND, 0.0)
    idle = replace(idle, orders=tuple(1 if k == j else n for k, n in enumerate(model.orders)))
    silent = _anew(fit, idle.changed(j, GAIN, 0.0), 2)
    is_idle = silent.score < fit.score or silent.cost * _WORTH_A_STATE**2 < fit.cost
    return _anew(fit, idle) if is_idle else fit


def reconsidered(fit: Fit, request: Request) -> Fit:
    """Return the fit with a slope only where it pays, and at rest unless the log refutes that."""

    def is_better(free: Fit, bound: Fit) -> bool:
        # After one step, a drift or a first state trades against the gain: ask for clear evidence.
        errors = [np.nanmean(one.error**2) for one in (free, bound)]
        is_clear = errors[0] < _WORTH_A_DRIFT * errors[1] or not request.is_step_test
        return is_clear and free.score < bound.score

    fit = fit.refined(30)
    if request.is_step_test and fit.model.growth[0] == 1:
        other = fit.assuming(rests=not fit.assumed.rests).refined(15)
        free, bound = (other, fit) if fit.assumed.rests else (fit, other)
        fit = free if is_better(free, bound) else bound
    for i, drifts in enumerate(fit.assumed.drifts):
        flipped = tuple(one != (k == i) for k, one in enumerate(fit.assumed.drifts))
        other = fit.assuming(drifts=flipped).refined(10)
        free, bound = (fit, other) if drifts else (other, fit)
        fit = free if is_better(free, bound) else bound
    return fit


def wanders(fit: Fit) -> list[bool]:
    """Return whether most of each output's error is much slower than the model."""
    slowest = fit.model.figures()[1].max(axis=1)
    memories = np.array([noise.memory * bool(noise.steps) for noise in fit.assumed.noise])
    is_slow = memories > np.minimum(3 * slowest, fit.data.readings / 10)
    is_slow |= [noise.is_load for noise in fit.assumed.noise]
    is_most = 2 * np.nanvar(fit.error - fit.trend, axis=0) < np.nanvar(fit.error, axis=0)
    return list(is_slow & is_most)


def has_feedback(fit: Fit) -> bool:
    """Return whether the inputs answer the noise in the outputs, as a controller's do."""
    steps = np.diff(fit.data.u, axis=0, prepend=0.0)
    products = (fit.white[: len(steps) - lag, :, None] * steps[lag:, None] for lag in (0, 1))
    return any((p.sum(axis=0) ** 2 > 25 * (p**2).sum(axis=0) + EXACT).any() for p in products)


def _answers_inputs(fit: Fit) -> bool:
    """Return whether one output's errors are correlated with earlier inputs, or their moves."""
    error, u = fit.white[:, 0], fit.data.u
    _, scale, delay = fit.model.figures().max(axis=(1, 2))
    for signal in np.hstack([u, np.diff(u, axis=0, prepend=0.0)]).T:
        white = fit.whiteners[0](signal - signal.mean())
        products = scipy.signal.correlate(error, white, method="fft")[len(u) - 1 :]
        largest = np.abs(products[: int(10 * (scale + delay)) + 20]).max()
        if largest > _BY_CHANCE * np.sqrt(fit.cost) * np.linalg.norm(white):
            return True
    return False


def best_model(data: Data, lags: list[Fit], request: Request) -> list[Fit]:
    """Return the lags, which are a fit for each output, or one fit in state space."""
    is_stable = all(cast(Lags, fit.model).kind == STABLE for fit in lags)
    # Outputs may share their modes in state space, but there they must share their dead times too.
    may_share = len(lags) > 1 and max(fit.model.figures()[2].max() for fit in lags) < 1
    is_complete = not may_share and all(f.cost > 1e-4 and not _answers_inputs(f) for f in lags)
    if request.form != "state-space" and (request.form or is_complete or not is_stable):
        return lags
    is_closed = not request.direct.any() and any(map(has_feedback, lags))
    noise = [fit.assumed.noise[0] if is_closed or wanders(fit)[0] else Noise() for fit in lags]
    drifts = tuple(fit.assumed.drifts[0] for fit in lags)
    rests = all(fit.assumed.rests for fit in lags)
    assumed = Assumptions(tuple(noise), drifts, rests, allows_load=False)
    try:
        fit = _in_state_space(data, assumed, _input_delays(lags, request), request)
    except InputError:
        if request.form:
            raise
        return lags
    own = fit.with_own_noise()
    kept = zip(own.assumed.noise, wanders(own), strict=True)
    fit = fit.assuming(noise=tuple(one if slow or is_closed else Noise() for one, slow in kept))
    fit = reconsidered(fit, request).refined(50)
    error = np.nanmean(fit.error**2, axis=0) / [np.nanmean(one.error**2) + EXACT for one in lags]
    is_closer = not is_closed and fit.cost > EXACT and np.sqrt(error.mean()) < _CLOSER
    # With one input and one output, the lags can say the same more plainly.
    margin = 2 * np.log(data.readings[0]) * (fit.model.figures()[0].size == 1)
    is_likelier = fit.with_own_noise().score + margin < sum(one.score for one in lags)
    return [fit] if request.form or is_closer or is_likelier else lags


def _input_delays(lags: list[Fit], request: Request) -> Array:
    """Return each input's shortest dead time to an output that it moves, in whole samples."""
    models = [cast(Lags, fit.model) for fit in lags]
    found = [np.where(one.highest[:, DELAY] > 0, one.table[:, DELAY], np.inf) for one in models]
    shortest = np.floor(np.nan_to_num(np.min(found, axis=0), posinf=0.0) + 0.01)
    return np.where(np.isnan(request.delays), shortest, request.delays)


def _in_state_space(data: Data, assumed: Assumptions, delays: Array, request: Request) -> Fit:
    fit = _of_best_order(data, assumed, delays, request)
    for j in np.flatnonzero(np.isnan(request.delays)).tolist():
        fit = _with_best_delay(fit, j, request.longest_delay)
    found = cast(StateSpace, fit.model).delays
    return fit if (found == delays).all() else _of_best_order(data, assumed, found, request)


def _with_best_delay(fit: Fit, j: int, longest: float) -> Fit:
    """Shorten one dead time, or else lengthen it, for as long as that helps."""

    def moved_to(delay: float) -> Fit:
        model = cast(StateSpace, fit.model)
        delays = np.where(np.arange(len(model.delays)) == j, delay, model.delays)
        return replace(fit, model=replace(model, delays=delays)).refined(6)

    first = now = cast(StateSpace, fit.model).delays[j]
    if first and (prompt := moved_to(0.0)).cost * _WORTH_A_STATE**2 < fit.cost:
        return prompt
    chance = 4 / fit.data.readings.sum()  # of two that fit alike, the longer is the true one
    for step in (-1, 1):
        while 0 <= now + step <= longest and first and (step < 0 or now >= first):
            if (trial := moved_to(now + step)).cost >= fit.cost * (1 + step * chance):
                break
            fit, now = trial, now + step
            if abs(now - first) > 20:
                break
    return fit


def _of_best_order(data: Data, assumed: Assumptions, delays: Array, request: Request) -> Fit:
    """Fit each order to three quarters of the rows, and judge it on the rest.

    The end of a step test tells nothing about the order, so there all rows serve both ends.
    """
    order, m, p = request.order, data.u.shape[1], data.y.shape[1]
    share = data.covered.sum() / len(data.u)
    part = data if order or request.is_step_test else data.before(0.75 * share)
    judged = data.covered if part is data else data.covered & ~part.covered
    u, y = _centered(part, delays, assumed.drifts)
    longest = (len(u) - 1) // (2 * (m + p + 1) + 2)
    horizon = min(longest, max(20, 2 * -(-(order or 0) // p)))
    if (highest := (horizon - 1) * p) < (order or 1):
        raise InputError(
            f"{len(u)} rows are too few for {m + p} signals"
            f"{f' and order {order}' if order else ''}; log longer, or ask for less"
        )
    # In noise, a slow mode shows only over a long time, so a second start averages the samples.
    strides = {1, max(1, longest // horizon)}
    bases = {stride: observability_basis(u, y, horizon, stride) for stride in sorted(strides)}

    def fitted(n: int) -> Fit:
        starts = (dynamics(basis, n, p, stride) for stride, basis in bases.items())
        models = (StateSpace.without_gain(A, C, request.direct, delays) for A, C in starts)
        tried = [Fit.first(part, model, assumed).refined(5) for model in models]
        return min(tried, key=lambda fit: fit.cost).refined(15)

    if order:
        return fitted(order)
    best, least = None, np.inf
    with progress("identifying", min(highest, _HIGHEST_TRIED)) as report:
        for n in range(1, 1 + min(highest, _HIGHEST_TRIED)):
            fit = fitted(n).extended(data, anew=False)
            error = np.sqrt(np.mean(fit.white[judged] ** 2))
            if best is None or error < least * _worth(best, fit, len(u)):
                best, least = fit, error
            if least < 1e-7 or n >= best.model.order + 3:
                break
            report(n)
    assert best is not None
    return best.refined(15)


def _centered(data: Data, delays: Array, drifts: tuple[bool, ...]) -> tuple[Array, Array]:
    """Return the signals for the subspace method: without NaN, offsets and slopes."""
    parts = []
    for rows in data.tests:
        y = np.column_stack([bridged(column) for column in data.y[rows].T])
        both = np.hstack([as_felt(data.u[rows], delays), y])[data.covered[rows]]
        if len(both) > 1:
            line = np.vander(np.linspace(-1, 1, len(both)), 1 + any(drifts))
            parts.append(both - line @ np.linalg.lstsq(line, both)[0])
    u, y = np.split(np.vstack(parts), [data.u.shape[1]], axis=1)
    return u, y


def _worth(lower: Fit, higher: Fit, rows: int) -> float:
    """Return the share of a model's error that one of higher order must get below."""
    low, high = (
        (cast(StateSpace, fit.model).time_constants() > rows / _TIME_CONSTANTS).sum()
        for fit in (lower, higher)
    )
    states = higher.model.order - lower.model.order
    return _WORTH_A_DRIFT if high > low else _WORTH_A_STATE**states
