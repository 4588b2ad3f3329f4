"""Rows from simulations of the loop, and the check by simulation of what a rule has picked."""

import math

from optctl.governors import Rows
from optctl.laws import (
    OK,
    OUTSIDE,
    SINGLE,
    Integers,
    Matrix,
    State,
    Vector,
    add_scaled,
    clip,
    copy,
    fill,
    kernel,
)

from ._backup import Backup, Bounds
from ._conflicts import ChangingMender
from ._loop_model import LoopModel

AIM = 3e-4  # the slack that a rule aims to leave; a move that leaves a third of it is taken
_FAILED = -100.0  # the slack of the samples after a simulation has failed
_LOWEST = -50.0  # that of any other sample
_PROBE = 2e-3  # the share of its span by which a reference is moved to find its slopes
_TRIES = 4
_ESCAPES = 4  # sizes of move, from 1 % of a span up, that are tried if holding fails
_WORTH = 0.005  # the share of a move that another simulation must promise to add
_GRACE = 1.2  # outside, a move may raise the sum of the squared violations by this factor


class SimulatedRows(Rows):
    """A row is a limit's least slack over a few samples of the horizon, under held references.

    After those come one row for each limit at the end of the horizon, and one for a simulation
    that fails. The slopes only guide the rule: what it picks is simulated before it is applied.

    Attributes:
        ends: The sample at which each group of samples ends.
        size: The slack that counts as 1, for each comparison in the limits.
        aims: What a move should leave of each row.
        reserve: What must be left of each comparison at the end of the horizon.
        backup: The references at which an integrating state stops, if a limit depends on one.
        planned: The references of a simulation, on their way to those.
        patience: With a backup, the samples for which a simulation holds the references first.
        previous: The references of the last sample.
        held: The rows' slack under those, and in the end under the references that are applied.
        trial: The slack under the references that were last tried.
        safe: The furthest references that have been found safe in this sample.
        refused: The nearest that have not.
        beyond: The slack under those.
        mended: The references that the rule started from.
        remaining: With a backup, for how many more samples holding is known to be safe.
        was_held_back: Whether the last sample's request was refused.
        is_free: Whether this sample's request has been found admissible.
        simulations: How many there have been since the reset.
    """

    slope: State[Matrix]
    loop: LoopModel
    mender: ChangingMender
    ends: Integers
    horizon: int
    size: Vector
    aims: Vector
    reserve: Vector
    bounds: Bounds
    backup: Backup | None
    planned: State[Vector]
    patience: int
    y: State[Vector]
    d: State[Vector]
    request: State[Vector]
    previous: State[Vector]
    mended: State[Vector]
    safe: State[Vector]
    refused: State[Vector]
    beyond: State[Vector]
    held: State[Vector]
    trial: State[Vector]
    swing: State[Matrix]
    remaining: State[int]
    started: State[bool]
    was_held_back: State[bool]
    is_free: State[bool]
    simulations: State[int]
    varies = True

    def failure(self) -> float | None:
        """Return the share of the horizon after which the simulation that counts has failed."""
        return None if self.slack[-1] > 0 else 2 - self.slack[-1] / _FAILED

    @kernel
    def reset(self) -> None:
        self.started, self.was_held_back, self.remaining = False, False, 0
        self.simulations = 0

    @kernel
    def simulate(self, v: Vector, patience: int, gives_up: bool, slack: Vector) -> bool:
        """Fill `slack` for held references. Return whether every row holds."""
        loop, count, horizon = self.loop, len(self.size), self.horizon
        group, lowest, highest = 0, self.swing[0], self.swing[1]
        self.simulations = (self.simulations + 1) % 1_000_000_000
        fill(slack, math.inf)
        fill(lowest, math.inf)
        fill(highest, -math.inf)
        copy(v, self.planned)
        loop.hold(v, self.d)
        loop.start(self.y)
        for k in range(horizon):
            if self.backup and k >= patience:
                self.backup.approach(self.bounds, self.d, self.planned)
                loop.hold(self.planned, self.d)
            group += k == self.ends[group]
            if not loop.sample():
                fill(slack[group * count :], _FAILED)
                slack[len(slack) - 1] = _FAILED * (2 - k / horizon)
                return False
            for i in range(count):
                value = max(loop.limits.result[i] / self.size[i], _LOWEST)
                if gives_up and value < 0:
                    return False
                slack[group * count + i] = min(slack[group * count + i], value)
                if 4 * k >= 3 * horizon - 3:
                    lowest[i] = min(lowest[i], value)
                    highest[i] = max(highest[i], value)
        # What still moves in the last quarter may move as far again after the horizon.
        for i in range(count):
            last = loop.limits.result[i] / self.size[i] - self.reserve[i]
            slack[len(slack) - 1 - count + i] = max(last - (highest[i] - lowest[i]), _LOWEST)
        slack[len(slack) - 1] = 1.0
        return self.violation(slack, len(slack)) == 0.0

    @kernel
    def violation(self, slack: Vector, rows: int) -> float:
        """Return the sum of the squared violations of the first rows, and of the last."""
        total = 0.0
        for i in range(len(slack)):
            if slack[i] < self.broken and (i < rows or i == len(slack) - 1):
                total += slack[i] * slack[i]
        return total

    @kernel
    def predict(self, r: Vector, y: Vector, d: Vector) -> None:
        """Try the request. If it is refused, find the rows at the last references and mend them."""
        self.tolerance, self.broken = 1e-7 if SINGLE else 1e-12, -1e-5 if SINGLE else -1e-9
        copy(y, self.y)
        copy(d, self.d)
        copy(self.v, self.previous)
        if not self.started:
            self.loop.hold(self.v, self.d)
            self.loop.rest(self.y)
        self.loop.recall(self.y)
        is_new = not (self.started and self.was_held_back and same(r, self.request))
        self.started = True
        copy(r, self.request)
        self.is_free = is_new and self.simulate(self.request, self.patience, True, self.held)
        for j in range(len(self.v)):
            fill(self.slope[j], 0.0)
        if self.is_free:
            fill(self.slack, 1.0)
            return
        self.simulate(self.v, self.patience, False, self.held)
        if self.held[len(self.held) - 1] < 0:
            self.escape()
        for j in range(len(self.v)):
            probe = _PROBE * self.mender.span[j] * (-1.0 if r[j] < self.v[j] else 1.0)
            self.v[j] += probe
            self.simulate(self.v, self.patience, False, self.trial)
            self.v[j] = self.previous[j]
            for i in range(len(self.slack) - 1):
                if self.held[i] != _FAILED and self.trial[i] != _FAILED:
                    self.slope[j, i] = (self.held[i] - self.trial[i]) / probe
        copy(self.held, self.slack)
        add_scaled(-1.0, self.aims, self.slack)
        self.mender.hide_faint(self)
        self.mender.mend_broken(self, self.held)
        copy(self.v, self.mended)
        for j in range(len(self.v)):
            self.mended[j] = self.bounds.toward(j, self.previous[j], self.v[j])
        for i in range(len(self.slack)):
            self.slack[i] = max(self.slack[i], 0.0)

    @kernel
    def escape(self) -> None:
        """Holding fails, which gives no slope. Start from the best of a few moves in its place."""
        rows = len(self.slack)
        copy(self.v, self.safe)
        for size in range(_ESCAPES):
            for j in range(2 * len(self.v)):
                stride = 0.01 * 4.0**size * self.mender.span[j // 2]
                copy(self.safe, self.v)
                self.v[j // 2] += stride if j % 2 == 0 else -stride
                self.simulate(self.v, self.patience, False, self.trial)
                if self.violation(self.trial, rows) < self.violation(self.held, rows):
                    copy(self.trial, self.held)
                    copy(self.v, self.previous)
            if self.held[rows - 1] > 0:
                break
        copy(self.previous, self.v)

    @kernel
    def verdict(self) -> int:
        """Simulate v, and shorten its move until it is safe. Leave the rows' true slack."""
        real = len(self.slack) - 1 - len(self.size)
        if self.is_free:
            if not (
                same(self.v, self.request) or self.simulate(self.v, self.patience, True, self.trial)
            ):
                copy(self.request, self.v)
        elif not same(self.v, self.previous):
            self.mender.make_good(self, self.previous)
            self.rein_in()
            if self.violation(self.held, real) == 0.0:
                self.shorten()
            else:
                self.improve()
        if self.backup:
            self.fall_back(real)
        self.was_held_back = not same(self.v, self.request)
        self.loop.hold(self.v, self.d)
        self.loop.commit(self.y)
        copy(self.held, self.slack)
        for i in range(real, len(self.slack) - 1):
            self.slack[i] = max(self.held[i], 0.0)
        return OK if self.violation(self.held, real) == 0.0 else OUTSIDE

    @kernel
    def rein_in(self) -> None:
        """Keep v near the way to the request. A slope says little of what lies far beyond that."""
        for j in range(len(self.v)):
            last, wanted, reach = self.previous[j], self.request[j], self.mender.span[j] / 4
            near = clip(self.v[j], min(last, wanted) - reach, max(last, wanted) + reach)
            self.v[j] = self.bounds.toward(j, last, near)

    @kernel
    def shorten(self) -> None:
        """Replace v with the furthest point on the way to it that is found safe."""
        v, safe, refused = self.v, self.safe, self.refused
        copy(self.previous, safe)
        for attempt in range(_TRIES):
            self.simulate(v, self.patience, False, self.trial)
            if self.safe_share(self.trial, False) == 1.0:
                copy(v, safe)
                copy(self.trial, self.held)
                if attempt == 0:
                    break
            else:
                copy(v, refused)
                copy(self.trial, self.beyond)
            self.find_load(safe, refused)
            share, is_worth_it = self.safe_share(self.beyond, attempt == 0), False
            for j in range(len(v)):
                v[j] = safe[j] + share * (refused[j] - safe[j])
                gain = abs(v[j] - safe[j]) - _WORTH * abs(safe[j] - self.previous[j])
                is_worth_it = is_worth_it or gain > 0
            if not is_worth_it:
                break
        copy(safe, v)

    @kernel
    def safe_share(self, slack: Vector, knows_slopes: bool) -> float:
        """Return the share of a move that should be safe, given the slack at its end."""
        share = 1.0
        for i in range(len(slack)):
            if slack[i] >= min(self.held[i], self.aims[i] / 3) + self.broken / 1000:
                continue
            # A parabola has the row's slope and both its ends. Without the slope, a chord does.
            room, drop = max(self.held[i] - self.aims[i] / 2, 0.0), self.held[i] - slack[i]
            rise = clip(self.load[i], 0.0, drop) if knows_slopes else drop
            root = rise + math.sqrt(rise * rise + 4 * (drop - rise) * room)
            if slack[i] <= _FAILED:
                share = min(share, 0.25)
            else:
                share = min(share, min(2 * room / max(root, 1e-30), 0.99))
        return share

    @kernel
    def improve(self) -> None:
        """Outside the rows, keep v if it is no worse than holding. Else try less of the move."""
        rows = len(self.slack)
        for attempt in range(_TRIES):
            self.simulate(self.v, self.patience, False, self.trial)
            grace = _GRACE if self.trial[rows - 1] > 0 else 1.0
            if self.mender.harm(self, self.trial) < grace * self.mender.harm(self, self.held):
                copy(self.trial, self.held)
                return
            if attempt % 2 == 0 and self.mender.breaks_kept(self, self.trial):
                self.step_back()
                continue
            is_mending = attempt == 0 and not same(self.v, self.mended)
            for j in range(len(self.v)):
                self.v[j] = self.mended[j] if is_mending else (self.v[j] + self.previous[j]) / 2
        copy(self.previous, self.v)

    @kernel
    def step_back(self) -> None:
        """Return from a bent limit's tangent to the limit. If that is far, go half the way back."""
        v, tried, back, forth = self.v, self.refused, 0.0, 0.0
        copy(v, tried)
        copy(self.trial, self.slack)
        add_scaled(-1.0, self.aims, self.slack)
        self.mender.mend_kept(self)
        for j in range(len(v)):
            back += abs(v[j] - tried[j]) / self.mender.span[j]
            forth += abs(tried[j] - self.previous[j]) / self.mender.span[j]
        if not 0 < back < 0.9 * forth:
            for j in range(len(v)):
                v[j] = (tried[j] + self.previous[j]) / 2

    @kernel
    def fall_back(self, real: int) -> None:
        """If no new plan is safe, go on with the last: hold while it says so, and then back up."""
        self.remaining = max(self.remaining - 1, 0)
        if self.violation(self.held, real) == 0.0:
            self.remaining = self.patience
            return
        self.simulate(self.previous, self.remaining, False, self.trial)
        if self.violation(self.trial, real) < 0.01 * self.violation(self.held, real):
            copy(self.trial, self.held)
            copy(self.previous, self.v)
            if self.backup and self.remaining == 0:
                self.backup.approach(self.bounds, self.d, self.v)

    @kernel
    def skip(self) -> None:
        """Hold the commands. With a backup, the references go to that when their time is up."""
        if self.started:
            copy(self.loop.past.ring[self.loop.past.newest], self.loop.command)
            self.loop.past.push(self.loop.command)
        if self.backup and self.started:
            self.remaining = max(self.remaining - 1, 0)
            if self.remaining == 0:
                self.backup.approach(self.bounds, self.d, self.v)

    @kernel
    def mark_tight(self, active: Integers) -> None:
        last = len(self.slack) - 1
        for i in range(len(self.slack)):
            is_moved = self.slack[i] < self.broken and (self.slack[i] > _FAILED or i == last)
            for j in range(len(self.v)):
                is_moved = is_moved or self.slope[j, i] != 0.0
            if is_moved and self.slack[i] < 2 * self.aims[i] + 1e-6:
                active[self.limit[i]] = 1


@kernel
def same(first: Vector, second: Vector) -> bool:
    """Return whether `first` starts with the entries of `second`."""
    differences = 0
    for j in range(len(second)):
        differences += first[j] != second[j]
    return differences == 0
