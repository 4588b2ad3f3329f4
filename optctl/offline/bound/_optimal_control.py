"""The best that any controller could do on a profile: optimal control, solved offline."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_multiple, as_positive
from optctl._core.errors import (
    InfeasibleError,
    InputError,
    OptctlWarning,
    SizeLimitError,
    SolverError,
)
from optctl._core.limits import Limits, as_limits
from optctl._core.names import index_of, indices_of, join_label
from optctl._core.progress import progress
from optctl.plants import NonlinearPlant
from optctl.simulation import Profile, Result, simulate

from ._grid import choose_knots, windows
from ._nlp import Collocation
from ._problem import COSTS, Problem, given_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_WINDOW, _USUAL_WINDOW = 10, 400  # intervals
_MOST_VARIABLES = 200_000  # in one window
_MOST_ROUNDS = 4  # of solving, each with more knots where the last replay broke a limit
_BREACH = 0.003  # of a limit in the replay, relative to the size of its signals


@dataclass(frozen=True)
class OptimalRun:
    """What `optimal_control` found.

    Attributes:
        result: The plant's run under the best inputs, by `simulate`, with each `NAME_demand`.
        cost: The cost of that run.
    """

    result: Result
    cost: float

    def plot(self, signals: str | Iterable[str] | None = None, *, ax: Any = None) -> list[Axes]:
        """Draw the run, as `Result.plot` does."""
        return self.result.plot(signals, ax=ax, label="optimal control")


def optimal_control(
    plant: NonlinearPlant,
    profile: Profile,
    track: str | Iterable[str] | Mapping[str, float],
    *,
    dt: float,
    limits: Limits = (),
    cost: str = "absolute",
    controls: str | Iterable[str] | None = None,
    initial: Mapping[str, float] | ArrayLike | None = None,
    guess: Result | None = None,
    spacing: float | None = None,
    window: float | None = None,
    smoothing: float = 1e-4,
) -> OptimalRun:
    """Return the inputs that minimize the mean tracking error within limits, knowing all ahead.

    No controller at this sample time does better than the true optimum. IPOPT's is a local one, so
    the result is the best that was found, and no proof. The inputs stay in the plant's ranges and
    the plant in its valid region. Every figure is that of a replay of the inputs by `simulate`.

    The dynamics are Radau collocation of order three, with each `if_else` blended over 2 % to each
    side of its threshold. Where the replay breaks a limit by more than 0.3 % of the signal's size,
    knots are added, up to three times; a warning tells if that does not help.

    Args:
        plant: A nonlinear plant that is stable, or at least does not amplify small errors.
        profile: The demands, the inputs that are not free, and any column that a limit names. The
            column of any other plant signal is its demand, which limits call `NAME_demand`.
        track: The signals that should follow their demands, or a weight for each by name.
        dt: The sample time, over which each input is held.
        limits: On the signals and the columns. They need not be linear. `abs`, `min` and `max` are
            smooth in a limit that is otherwise linear, and kinks in any other.
        cost: The mean of `"absolute"` errors, of those `"relative"` to the demand, or of their
            squares (`"squared"`). The weighted means of several signals are summed.
        controls: The free inputs; by default all but the disturbances.
        initial: As for `simulate`.
        guess: A run on this profile to start the search from; by default the plant held still.
        spacing: The longest time between free values of the inputs, which are linear in between;
            by default `dt`. They are closer where the profile jumps or bends, and where a replay
            has broken a limit.
        window: The seconds to solve at once; by default 400 spacings. The last third of each
            window is solved again with the next, and should be longer than the plant's transients.
        smoothing: A small weight on the inputs' squared moves, which picks one of equal optima.

    Raises:
        InfeasibleError: If IPOPT finds that the limits cannot be kept.
        SolverError: If it does not converge, or the replay leaves the valid region.
        SizeLimitError: If a window has more than 200,000 variables.

    Examples:
        >>> from optctl import Equations
        >>> tank = NonlinearPlant(
        ...     lambda s, p: Equations({"level": s.inflow}), states=["level"], inputs=["inflow"],
        ...     ranges={"inflow": (-1, 1)},
        ... )
        >>> step = Profile.steps([0, 2], {"level": [0, 2]}, duration=4)
        >>> best = optimal_control(tank, step, "level", dt=0.1, initial=[0])
        >>> round(best.cost, 3)  # it starts to fill a second early
        0.25
    """
    if not isinstance(plant, NonlinearPlant) or not isinstance(profile, Profile):
        raise InputError(
            "optimal_control takes a NonlinearPlant and a Profile, but got a "
            f"{type(plant).__name__} and a {type(profile).__name__}"
        )
    dt = as_positive(dt, "dt")
    index_of(cost, COSTS, "cost")
    parsed = as_limits(limits, plant.outputs)
    chosen = plant.controls if controls is None else controls
    free = tuple(dict.fromkeys(plant.inputs[i] for i in indices_of(chosen, plant.inputs, "input")))
    weights = _weights(track, plant)
    if not (free and weights):
        raise InputError("there is nothing to optimize; give a control, and a signal to track")
    if not isinstance(guess, Result | None):
        raise InputError(f"guess is a {type(guess).__name__}; give what simulate returned")
    first = simulate(plant, None, {}, duration=dt, dt=dt, initial=initial)
    start = {name: float(first[name][0]) for name in plant.signals}
    time = profile.sample_times(dt)
    given = given_columns(plant, profile.at(time), free, weights, parsed, start)
    smoothing = as_positive(smoothing, "smoothing", allow_zero=True)
    problem = Problem(plant, time, dt, free, given, parsed, weights, cost, smoothing, start)
    _check_start(problem, first)
    longest = as_multiple(as_positive(dt if spacing is None else spacing, "spacing"), dt, "spacing")
    longest = min(longest, len(time))
    samples = _USUAL_WINDOW * longest if window is None else as_positive(window, "window") / dt
    if samples < _LEAST_WINDOW * longest:
        raise InputError(
            f"a window of {window:g} s is too short to look ahead; give "
            f"{_LEAST_WINDOW * longest * dt:g} s or more, and longer than the plant's transients"
        )
    table, troubled = np.column_stack(list(given.values())), np.empty(0, dtype=int)
    for _ in range(_MOST_ROUNDS):
        knots = choose_knots(table, longest, troubled)
        try:
            guess = run = _replay(problem, _best_inputs(problem, knots, guess, samples))
        except SolverError:
            if not len(troubled):
                raise
            break  # the run on the coarser knots stands, with its warning
        breaches = _breaches(problem, run)
        troubled = np.concatenate([troubled, *breaches.values()])
        if not breaches or len(choose_knots(table, longest, troubled)) <= len(knots):
            break
    for name in breaches:
        margin = run.margins()[name]
        warnings.warn(
            f"the replay of the best inputs breaks {name!r} by {-margin.worst_margin:.3g} at "
            f"{margin.worst_time:g} s; shorten the spacing or dt, or give the limit a margin",
            OptctlWarning,
            stacklevel=2,
        )
    power = 2 if cost == "squared" else 1
    return OptimalRun(
        run, float(np.mean(np.abs(problem.errors(run.traces)) ** power, axis=1).sum())
    )


def _weights(track: Any, plant: NonlinearPlant) -> dict[str, float]:
    names = [plant.signals[i] for i in indices_of(track, plant.signals, "signal to track")]
    if not isinstance(track, Mapping):
        return dict.fromkeys(names, 1.0)
    pairs = zip(names, track.values(), strict=True)
    return {name: as_positive(weight, f"the weight of {name}") for name, weight in pairs}


def _check_start(problem: Problem, first: Result) -> None:
    """Raise if the first state breaks a limit by itself, which IPOPT takes long to find out."""
    for limit in problem.limits:
        if set(limit.signals) <= set(problem.plant.states):
            slack = limit.slack(first.traces, first.dt)[0] - limit.margin
            if slack < -_BREACH * problem.size(limit.signals):
                raise InfeasibleError(
                    f"the start breaks {limit.name!r} by {-slack:.3g}; relax that limit, or start "
                    "from another state"
                )


def _best_inputs(
    problem: Problem, knots: Indices, guess: Result | None, samples: float
) -> dict[str, Array]:
    """Return each control at each sample. A guess that stopped early is held from there on."""
    names, parts = problem.plant.states + problem.controls, list(windows(knots, samples))
    size = max(part.stop - part.start for part in parts) * 2 * len(names)
    if size > _MOST_VARIABLES:
        raise SizeLimitError(
            f"a window has about {size:,} variables, and the limit is {_MOST_VARIABLES:,}; "
            "shorten the window, or widen the spacing"
        )
    time = problem.time[knots]
    if guess is None:
        rows = np.tile([problem.start[name] for name in names], (len(knots), 1))
    else:
        rows = np.column_stack([np.interp(time, guess.time, guess[name]) for name in names])
    program = Collocation(problem, knots, rows)
    with progress("optimal control", len(knots)) as report:
        for part in parts:
            failure, span = program.solve(part), f"from {time[part][0]:g} to {time[part][-1]:g} s"
            if failure == "Infeasible_Problem_Detected":
                raise InfeasibleError(
                    f"IPOPT found no inputs that keep the limits {span}; check that the start "
                    "keeps them, relax one, or give a longer window or a guess that keeps them"
                )
            if failure:
                raise SolverError(
                    f"IPOPT did not converge {span} ({failure}); give a run of any controller as "
                    "guess, more smoothing, or a shorter spacing"
                )
            report(part.stop)
    columns = dict(zip(names, program.values.T, strict=True))
    return {name: np.interp(problem.time, time, columns[name]) for name in problem.controls}


def _replay(problem: Problem, controls: Mapping[str, Array]) -> Result:
    """Return the plant's run under the controls, with the demands and the limits."""
    plant, dt, time = problem.plant, problem.dt, problem.time
    inputs = {name: v for name, v in {**problem.given, **controls}.items() if name in plant.inputs}
    held = Profile.steps(time, inputs, duration=len(time) * dt)
    run = simulate(plant, None, held, dt=dt, initial=[problem.start[n] for n in plant.states])
    if stop := run.stopped:
        raise SolverError(
            f"the replay of the best inputs stopped at {stop.time:g} s: {stop.cause}; add a limit "
            "that keeps the plant away from there, or shorten the spacing"
        )
    unit = {name: plant.units.get(name.removesuffix("_demand")) for name in problem.given}
    given = {join_label(name, unit[name]): values for name, values in problem.given.items()}
    return dataclasses.replace(run.with_traces(given), limits=problem.limits)


def _breaches(problem: Problem, run: Result) -> dict[str, Indices]:
    """Return the samples at which a limit is broken by more than the method's error, by name."""
    found = {}
    for limit in run.limits:
        allowed = _BREACH * problem.size(limit.signals)
        found[limit.name] = np.flatnonzero(limit.slack(run.traces, run.dt) < -allowed)
    return {name: samples for name, samples in found.items() if len(samples)}
