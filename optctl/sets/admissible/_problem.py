"""A request for an admissible set, checked and made ready: its rows, margins and ranges."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices, as_positive
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.limits import Limit, Limits, as_limits
from optctl.linear import LinearSystem, as_discrete, require_stable
from optctl.sets.polytope import Polytope

from ._disturbance import Disturbance, as_disturbance
from ._margins import Margins, choose_margins, derive_ranges, opposites, widths
from ._prediction import MAX_DELAYS, MAX_STATES, Prediction, long_delays

# Past this many times the set's width, the rounding of a state alone passes the tolerance.
RADIUS = 1e8
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Problem:
    """The rows of `prediction` come from `limits`, then `ranges`, then `derived`.

    Attributes:
        facing: The row opposite each row, and its factor to this row's units.
        width: The width of the band that the limits leave each row.
        steps: A first guess at how many steps matter.
    """

    prediction: Prediction
    limits: tuple[Limit, ...]
    ranges: tuple[Limit, ...]
    derived: tuple[Limit, ...]
    disturbance: Polytope | None
    epsilon: float
    incremental: bool
    margins: Margins
    facing: tuple[Indices, Array]
    width: Array
    steps: int


def stable_loop(system: Any, what: str = "the closed loop") -> LinearSystem:
    """Return a discrete system, or say why no governor can work with it."""
    loop = as_discrete(system, "an admissible set")
    delays = long_delays(loop)
    if len(loop.A) - delays > MAX_STATES or delays > MAX_DELAYS:
        raise SizeLimitError(
            f"{what} has {len(loop.A)} states, but at most {MAX_STATES} are allowed, and "
            f"{MAX_DELAYS} more for dead times; reduce the model, or sample it more slowly"
        )
    require_stable(loop, what, "a governor needs a stabilizing controller first: see LQG or IMC")
    return loop


def first_steps(loop: LinearSystem) -> int:
    """Return how many steps show a loop's whole response, or a good part of a very slow one."""
    slowest = max(np.abs(loop.poles()).max(initial=0), 0.1)
    return len(loop.A) + 2 + min(int(math.log(1e-3) / math.log(slowest)), 1024)


def as_epsilon(value: Any) -> float:
    """Return a share of the slack, from 0 to below 1."""
    epsilon = as_positive(value, "epsilon", allow_zero=True)
    if epsilon >= 1:
        raise InputError(
            f"epsilon is a share of the slack, so below 1, but is {epsilon:g}; try 0.01"
        )
    return epsilon


def require_one_form(
    incremental: bool, disturbance: Polytope | None, models: tuple[LinearSystem, ...] = ()
) -> None:
    """Refuse a set that would be both incremental and robust."""
    if incremental and disturbance is not None:
        raise InputError(
            "the incremental form takes each change that it measures to last, so it cannot also "
            "be robust to a bounded disturbance; choose one, or use Limit(text, margin=...)"
        )
    if incremental and models:
        raise InputError(
            "the incremental form corrects a single model by measurements, so it cannot also be "
            "robust to a polytope of models; choose one"
        )


def prepare(
    system: Any, limits: Limits, epsilon: float, disturbance: Any, incremental: bool, ranges: Limits
) -> Problem:
    """Check the arguments, choose the margins, and give each one-sided limit a far side."""
    loop = stable_loop(system)
    epsilon = as_epsilon(epsilon)
    given = as_limits(limits, loop.outputs)
    if not given:
        raise InputError("there is no limit; give at least one, such as 'abs(y1) <= 1'")
    own = tuple(limit for limit in as_limits(ranges, loop.outputs) if limit not in given)
    bounds = as_disturbance(disturbance, loop)
    require_one_form(incremental, bounds)
    noise = None if bounds is None else Disturbance(bounds, loop)
    steps = first_steps(loop)

    prediction = Prediction(loop, given + own, noise, steps)
    facing = opposites(prediction)
    margins = choose_margins(prediction, facing, len(given), epsilon)
    width = widths(prediction, facing, margins, incremental)
    derived: tuple[Limit, ...] = ()
    if len(one_sided := np.flatnonzero(np.isinf(width) & prediction.c.any(axis=1))):
        derived = derive_ranges(prediction, margins, one_sided)
        prediction = Prediction(loop, given + own + derived, noise, steps)
        facing = opposites(prediction)
        room = prediction.s - prediction.sway - prediction.gain @ margins.center
        far = room[len(width) :]
        # Resting in the nearer half of a derived range keeps its own horizon short.
        near, unit = np.append(margins.near, far), np.append(margins.unit, far)
        margins = Margins(margins.center, near, unit, np.append(margins.margin, far / 2))
        width = widths(prediction, facing, margins, incremental)
    return Problem(
        prediction=prediction,
        limits=given,
        ranges=own,
        derived=derived,
        disturbance=bounds,
        epsilon=epsilon,
        incremental=bool(incremental),
        margins=margins,
        facing=facing,
        width=width,
        steps=steps,
    )
