"""The step of every governor: predict, choose, and back away if even that is outside."""

import numpy as np

from optctl.laws import (
    FALLBACK,
    HELD,
    OK,
    OUTSIDE,
    Block,
    Law,
    State,
    Vector,
    add_scaled,
    copy,
    kernel,
)

from ._mender import Mender
from ._rows import Rows, Rule

_PROJECTIONS = 32
_RECOVERED = 1e-4  # the slack that recovery aims for, so that it ends in finite time


class Recovery(Block):
    """Backs away from references that the first rows, those of the steady state, rule out.

    Attributes:
        share: How much of the way is gone at each sample.
        scale: The weight of each reference in a projection.
    """

    share: float
    scale: Vector
    trial: State[Vector]
    goal: State[Vector]

    def __init__(self, rows: Rows, steady: int, share: float) -> None:
        largest = np.abs(rows.slope).max(axis=1)
        self.scale = np.divide(1, largest**2, out=np.zeros(len(largest)), where=largest > 0)
        self.share, self.trial, self.goal = share, np.zeros(steady), rows.v

    @kernel
    def retreat(self, rows: Rows) -> None:
        """Find a goal by projecting on the most broken row again and again, and move toward it."""
        trial, goal = self.trial, self.goal
        copy(rows.slack, trial)
        copy(rows.v, goal)
        for _ in range(_PROJECTIONS):
            worst, length = 0, 0.0
            for i in range(len(trial)):
                worst = i if trial[i] < trial[worst] else worst
            if trial[worst] >= rows.broken:
                break
            for j in range(len(goal)):
                length += rows.slope[j, worst] * rows.slope[j, worst] * self.scale[j]
            stride = (trial[worst] - _RECOVERED) / length
            for j in range(len(goal)):
                change = stride * rows.slope[j, worst] * self.scale[j]
                goal[j] += change
                add_scaled(-change, rows.slope[j], trial)
        for j in range(len(goal)):
            goal[j] = rows.v[j] + self.share * (goal[j] - rows.v[j])
        rows.move(goal)


class GovernorLaw(Law):
    """A prediction and a rule.

    Attributes:
        v_previous: The references before the last step.
        is_reached: Whether the last step met its request.
    """

    rows: Rows
    rule: Rule
    recovery: Recovery | None
    mender: Mender | None
    v_previous: State[Vector]
    is_reached: State[bool]

    @kernel
    def reset(self) -> None:
        """Forget the past."""
        self.rows.reset()
        self.rule.reset()
        self.is_reached = True

    @kernel
    def step(self) -> int:
        """Change the references u toward the request r."""
        return self.govern(self.r, self.y, self.u)

    @kernel
    def govern(self, r: Vector, y: Vector, v: Vector) -> int:
        """Replace the last references v with those that the rule picks, and return the status."""
        rows = self.rows
        copy(v, self.v_previous)
        copy(v, rows.v)
        rows.predict(r, y, self.d)
        self.rule.has_failed = False
        self.rule.choose(rows, r)
        if self.mender:
            self.mender.make_good(rows, self.v_previous)
        status = rows.verdict()
        if status == OUTSIDE and self.recovery:
            self.recovery.retreat(rows)
        if status != HELD and not (status == OUTSIDE and rows.must_hold):
            copy(rows.v, v)
        self.is_reached = status == OK
        for j in range(len(v)):
            self.is_reached = self.is_reached and v[j] == r[j]
        return FALLBACK if status == OK and self.rule.has_failed else status

    @kernel
    def skip(self) -> None:
        """Hold the references, unless the prediction knows that it must back away."""
        copy(self.u, self.rows.v)
        self.rows.skip()
        copy(self.rows.v, self.u)

    @kernel
    def explain(self) -> None:
        for k in range(len(self.active)):
            self.active[k] = 0
        if not self.is_reached:
            self.rows.mark_tight(self.active)
