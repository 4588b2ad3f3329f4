"""The states from which some input keeps the limits: for ever, or on the way to a target."""

from contextlib import suppress
from typing import Any

import numpy as np

from optctl._core.arrays import as_count, as_positive
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.limits import Limits
from optctl._core.names import indices_of
from optctl._core.progress import progress
from optctl.linear import as_discrete, limit_rows
from optctl.sets.polytope import MinkowskiSum, Polytope, as_polytope

from ._minimal_invariant import disturbance_terms

_MOST_FACETS = 1500
_MOST_WORK = 2e7  # the sum over the steps of the squared number of facets


class _StepBack:
    """Maps a set of next states to the states from which an admissible input surely gets there.

    All sets are deviations from the operating point.
    """

    def __init__(self, system: Any, limits: Limits, disturbance: Any, remedy: str) -> None:
        system = as_discrete(system, "a controllable or invariant set")
        rows = limit_rows(system, limits)
        rated = np.hstack([rows.Rx, rows.Ru, rows.Ry]).any(axis=1)
        if rated.any():
            raise InputError(
                f"{rows.limits[rows.source[rated.argmax()]].text!r} limits a rate, which depends "
                "on the step before; make the signal a state, and its change an input"
            )
        controls = indices_of(system.controls, system.inputs)
        marked = indices_of(system.disturbances, system.inputs)
        on_inputs = rows.Su + rows.Sy @ system.D
        self.limits = Polytope(
            np.hstack([rows.Sx + rows.Sy @ system.C, on_inputs[:, controls]]), rows.s
        )
        self.push = None
        if disturbance is not None:
            Bw, W = disturbance_terms(system, disturbance)
            self.push = MinkowskiSum([(Bw, W)])
            if marked:
                self.limits = Polytope(self.limits.A, rows.s - W.support(on_inputs[:, marked]))
        self.dynamics = np.hstack([system.A, system.B[:, controls]])
        self.origin, self.states = system.x0, range(len(system.A))
        self.remedy, self.work = remedy, 0

    def __call__(self, target: Polytope) -> Polytope:
        self.work += len(target.b) ** 2
        if len(target.b) <= _MOST_FACETS and self.work <= _MOST_WORK:
            aim = target if self.push is None else target - self.push
            with suppress(SizeLimitError):  # a projection's own remedies are of no use here
                return (self.limits & aim.preimage(self.dynamics)).project(self.states)
        raise SizeLimitError(
            f"the set has grown to {len(target.b)} facets, and is not finished; {self.remedy}"
        )


def controllable_set(
    system: Any,
    limits: Limits,
    target: Polytope,
    steps: int,
    *,
    disturbance: Any = None,
) -> Polytope:
    """Return the states that can be steered into `target` in exactly `steps`, within the limits.

    `K[0] = target`, and `K[j + 1]` is the set of `x` for which some `u` meets the limits and puts
    `A x + B u + Bw w` in `K[j]` for every `w`. It is where an MPC with this horizon and terminal
    set is feasible. If the target is control-invariant, "exactly" is the same as "at most".

    Args:
        system: A discrete system, stable or not.
        limits: Text over its states, inputs and outputs, or a polytope over its outputs.
        target: A set of states; it may be a single point.
        steps: How many steps there are.
        disturbance: As in `minimal_invariant_set`. The input is chosen without knowing it.

    Examples:
        >>> from optctl import LinearSystem
        >>> cart = LinearSystem([[1.0]], [[1.0]], dt=1.0)
        >>> controllable_set(cart, "abs(u1) <= 1", Polytope.box([0], [0]), 3).vertices().tolist()
        [[-3.0], [3.0]]
    """
    step_back = _StepBack(system, limits, disturbance, "take fewer steps, or a simpler target")
    current = as_polytope(target, "target", len(step_back.states)) - step_back.origin
    with progress("Stepping back from the target", as_count(steps, "steps", 0)) as report:
        for step in range(steps):
            current = step_back(current)
            report(step + 1)
    return current + step_back.origin


def maximal_control_invariant_set(
    system: Any,
    limits: Limits,
    *,
    disturbance: Any = None,
    contraction: float = 1.0,
    max_steps: int = 200,
) -> Polytope:
    """Return all states from which some input keeps the limits for ever. It may be empty.

    `C[0]` is all states, and `C[j + 1]` is the set of `x` for which some `u` meets the limits and
    puts `A x + B u + Bw w` in `C[j]` for every `w`. The sets shrink until one is invariant.

    Args:
        system: A discrete system, stable or not.
        limits: Text over its states, inputs and outputs, or a polytope over its outputs.
        disturbance: As in `minimal_invariant_set`. The input is chosen without knowing it.
        contraction: Below 1, each step aims at `C[j]` shrunk by this factor toward the operating
            point. That ends sooner, with an invariant set a little inside the maximal one.
        max_steps: When to give up.

    Raises:
        SizeLimitError: If no set is invariant after `max_steps`, or the facets pass 1,500.

    Examples:
        >>> from optctl import LinearSystem
        >>> unstable = LinearSystem([[2.0]], [[1.0]], dt=1.0)
        >>> safe = maximal_control_invariant_set(unstable, ["abs(u1) <= 1", "abs(x1) <= 10"])
        >>> safe.vertices().round(6).tolist()
        [[-1.0], [1.0]]
    """
    if as_positive(contraction, "contraction") > 1:
        raise InputError(f"contraction is {contraction:g}; give 1, or a little less, such as 0.99")
    remedy = (
        f"pass contraction={0.99 * contraction:.3g} for a slightly smaller set, limit every "
        "state, or sample more slowly"
    )
    step_back = _StepBack(system, limits, disturbance, remedy)
    current = step_back.limits.project(step_back.states)
    with progress("Shrinking to an invariant set", as_count(max_steps, "max_steps")) as report:
        for step in range(max_steps):
            following = step_back(current)
            if current <= following:
                return current + step_back.origin
            if contraction < 1:
                following = _contracted(step_back, current, contraction)
            current = following
            report(step + 1)
    raise SizeLimitError(
        f"the set is still shrinking after {max_steps} steps, so it is not yet invariant; raise "
        f"max_steps, {remedy}"
    )


def _contracted(step_back: _StepBack, current: Polytope, contraction: float) -> Polytope:
    following = step_back(contraction * current) & current
    if not following.contains(np.zeros(current.dim)):
        raise InputError(
            f"no set around the operating point contracts by {contraction:g} in each step; choose "
            "a contraction nearer to 1, or an operating point (x0, u0) well inside the limits"
        )
    return following.reduce()
