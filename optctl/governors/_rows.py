"""The two parts of a governor. A prediction gives rows, and a rule picks the reference by them."""

import math

import numpy as np

from optctl.laws import (
    HELD,
    OK,
    OUTSIDE,
    SINGLE,
    Block,
    Integers,
    Matrix,
    State,
    Vector,
    add_scaled,
    all_finite,
    fill,
    kernel,
)

VIOLATION = 1e-9  # a slack below minus this is outside the set; a slack of 1 is far inside
ROUNDING = 1e-12  # what one move may add to a row that has no slack
_TIGHT = 1e-6  # a row with less slack than this counts as holding the governor back


class Rows(Block):
    """What is admissible at this sample: any `v_new` with `slope (v_new - v) <= slack`.

    A rule changes `v` through `move`, which cannot break a row, nor make a broken one worse.

    Attributes:
        slope: What a unit of each reference adds to each row, one reference a line.
        limit: The number of each row's limit.
        v: The references; at first those of the last sample.
        slack: What is left of each row at `v`. A slack of 1 is about that of the set's center.
        load: What the move that was last looked at would add to each row.
        doubt: In float, the most that rounding can add to that.
        tolerance: By how much a move may pass a row. In float it bounds the rounding of a slack.
        broken: The slack below which a row counts as broken.
        gamma: In float, the relative error of a row's arithmetic.
        steady: How many of the first rows are those of the steady state, which recovery mends.
        must_hold: Whether the rows are not invariant, so that outside them only holding is safe.
    """

    slope: Matrix
    limit: Integers
    v: State[Vector]
    slack: State[Vector]
    load: State[Vector]
    doubt: State[Vector]
    tolerance: State[float]
    broken: State[float]
    gamma: float
    steady: int
    must_hold: bool

    def lay_out(self, slope: Matrix, names: list[str]) -> None:
        """Take the slopes, one reference a line, and the name of each row's limit."""
        self.slope, self.v = slope, np.zeros(len(slope))
        self.slack = self.load = self.doubt = np.zeros(len(names))
        self.limit_names = tuple(dict.fromkeys(names))
        numbers = {name: i for i, name in enumerate(self.limit_names)}
        self.limit = np.array([numbers[name] for name in names])
        self.tolerance, self.broken = ROUNDING, -VIOLATION

    def allow_for(self, moves: int) -> None:
        """Hear how often the rule may move in one sample, for the bound on rounding."""

    @kernel
    def reset(self) -> None:
        """Forget the past."""

    @kernel
    def predict(self, r: Vector, y: Vector, d: Vector) -> None:
        """Take in a sample, and find the rows at `v`."""

    @kernel
    def skip(self) -> None:
        """Let a sample pass under `v`, with no measurement."""

    @kernel
    def move(self, goal: Vector) -> float:
        """Move v toward a goal until a row would break, and return the share of the way."""
        return self.move_from(self.v, goal, self.slack)

    @kernel
    def admits(self, goal: Vector) -> bool:
        """Return whether every row would hold at a goal."""
        self.find_load(self.v, goal)
        faults = 0
        for i in range(len(self.slack)):
            faults += not self.slack[i] - self.load[i] >= -ROUNDING
        return faults == 0

    @kernel
    def find_load(self, start: Vector, goal: Vector) -> None:
        """Find what the move from start to goal adds to each row."""
        fill(self.load, 0.0)
        if SINGLE:
            fill(self.doubt, 0.0)
        for j in range(len(self.slope)):
            change = goal[j] - start[j]
            if change != 0.0:
                add_scaled(change, self.slope[j], self.load)
                if SINGLE:
                    size = self.gamma * abs(change)
                    for i in range(len(self.load)):
                        self.doubt[i] += size * abs(self.slope[j, i])

    @kernel
    def move_from(self, v: Vector, goal: Vector, slack: Vector) -> float:
        """Move any v, which has this slack, toward a goal until a row would break or get worse."""
        self.find_load(v, goal)
        load, tolerance, kappa = self.load, self.tolerance, 1.0
        if SINGLE:
            # Every slack has been lowered by three times the tolerance. A move aims for zero and
            # may pass it by two, so rounding neither breaks a row nor stops a move along one.
            for i in range(len(load)):
                most = max(slack[i] + 2 * tolerance, 0.0)
                room = max(slack[i], 0.0) if load[i] > self.doubt[i] else most
                load[i] += self.doubt[i]
                if kappa * load[i] > most:
                    kappa = room / load[i]
        else:
            blocking = 0  # unlike the search for kappa, a count can use SIMD
            for i in range(len(load)):
                blocking += load[i] > max(slack[i], 0.0) + tolerance
            if blocking > 0:
                for i in range(len(load)):
                    if kappa * load[i] > max(slack[i], 0.0) + tolerance:
                        kappa = max(slack[i], 0.0) / load[i]
        add_scaled(-kappa, load, slack)
        for j in range(len(v)):
            v[j] = goal[j] if kappa == 1.0 else v[j] + kappa * (goal[j] - v[j])
        return kappa

    @kernel
    def verdict(self) -> int:
        """Return the status of v: inside the rows, outside them, or lost to an overflow."""
        faults, broken = 0, self.broken
        for i in range(len(self.slack)):
            faults += not (self.slack[i] >= broken and math.isfinite(self.slack[i]))
        if faults == 0 and all_finite(self.v):
            return OK
        return OUTSIDE if all_finite(self.slack) and all_finite(self.v) else HELD

    @kernel
    def mark_tight(self, active: Integers) -> None:
        """Mark each limit that has a row with no slack."""
        for i in range(len(self.slack)):
            if self.slack[i] < _TIGHT:
                active[self.limit[i]] = 1


class Rule(Block):
    """Picks the reference from `Rows`. A subclass writes `choose`.

    Attributes:
        moves: The most calls of `rows.move` in one sample, which the margin in float allows for.
        remembers: Whether it keeps state between samples, so that its C needs a struct.
        has_failed: Whether a solver failed in the last sample, so that the reference was held.
    """

    has_failed: State[bool]
    moves = 8
    remembers = True

    @kernel
    def reset(self) -> None:
        """Forget the past."""

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Move `rows.v` toward the request `r`."""
