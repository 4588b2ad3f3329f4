"""Which steps of which limits an admissible set needs.

If a limit's row at step j follows from other rows, then its row at step j + 1 follows from the
same rows one step later. So the rows that a limit needs are those of its first few steps, and
bisection finds how many: a few linear programs for each limit, and none for each row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SizeLimitError
from optctl._core.progress import progress
from optctl.solvers import Region, essential_rows, round_frame

from ._margins import deepest
from ._prediction import STEADY, long_delays
from ._problem import RADIUS, TOLERANCE, Problem
from ._slabs import Slabs

Group = list[int]  # a block of rows and, in a symmetric set, its mirror image


def first_true(test: Callable[[int], bool], false: int, true: int) -> int:
    """Return where a test turns true, between a number that fails it and one that passes."""
    while true - false > 1:
        middle = (false + true) // 2
        false, true = (false, middle) if test(middle) else (middle, true)
    return true


def too_long(problem: Problem, max_horizon: int) -> SizeLimitError:
    """Return the error for a set that is still growing at the last step allowed."""
    slowest = np.abs(problem.prediction.system.poles()).max(initial=0)
    return SizeLimitError(
        f"the set is not complete after {max_horizon} steps (the slowest pole has size "
        f"{slowest:.12g}), and an unfinished one is not safe; damp the loop, sample it more "
        "slowly, or raise epsilon or max_horizon"
    )


def _slack_inside(problem: Problem) -> Array:
    """Return each row's slack at a steady state that is deep inside the set."""
    prediction, margins = problem.prediction, problem.margins
    slack = prediction.s - prediction.gain @ margins.center
    rows = prediction.steady_rows(problem.incremental)
    moves = rows.any(axis=1)
    lopsided = np.isfinite(problem.width) & (problem.width > 1e3 * slack)
    if (moves & lopsided).any():  # the center is close to one side of a very wide band
        room = slack - prediction.sway - margins.margin
        wanted = np.where(lopsided, np.minimum(problem.width / 2, 1e4 * slack), room / 2)
        slack -= rows @ deepest(rows[moves], room[moves], wanted[moves])[0] / 2
    return slack


def _needed_at_rest(problem: Problem, rows: Array) -> Indices:
    """Return the essential rows of the steady state. Rows of other steps cannot imply them."""
    prediction, margins = problem.prediction, problem.margins
    slack = prediction.s - prediction.gain @ margins.center - prediction.sway - margins.margin
    moves = np.flatnonzero(rows.any(axis=1))
    if rows.shape[1] == 1:
        heights = rows[moves, 0] / slack[moves]
        ends = [side.argmax() for side in (heights, -heights) if side.max(initial=0) > 0]
        return np.sort(moves[ends])
    return moves[essential_rows(rows[moves], slack[moves], np.zeros(rows.shape[1]), TOLERANCE)]


class _Table:
    """The candidate rows, as `G z <= 1`; `z` is the distance from rest, then the steady state.

    Each limit row that has a transient has a block, with one row for each step. After those, each
    row of the steady state has a block of one.

    Attributes:
        moving: The limit rows that have a transient.
        resting: The limit rows that the steady state needs.
        counts: How many of each block's first rows are in use.
        is_wide: Whether the loop has a long dead time, and so is solved by `Slabs`.
    """

    def __init__(self, problem: Problem) -> None:
        prediction = self._prediction = problem.prediction
        self.most_steps = prediction.most_steps
        self._steady = prediction.steady_rows(problem.incremental)
        self._slack = _slack_inside(problem)
        self._steady_slack = self._slack - prediction.sway - problem.margins.margin
        self.moving = np.flatnonzero(prediction.c.any(axis=1))
        self.resting = _needed_at_rest(problem, self._steady)
        spans = problem.width[self.moving] / self._slack[self.moving]
        self._radius = RADIUS * spans.max(initial=1, where=np.isfinite(spans))
        self.counts = np.array([0] * len(self.moving) + [1] * len(self.resting), np.intp)
        self.is_wide = long_delays(prediction.system) > 0
        self._region: Any = None
        self._build(problem.steps)
        self._mirror = self._mirror_images(*problem.facing)

    def _build(self, steps: int) -> None:
        prediction, moving, resting = self._prediction, self.moving, self.resting
        self._steps, n = steps, len(prediction.system.A)
        self._slacks = self._slack[:, None] - prediction.tightening(steps)
        G = np.zeros((len(moving) * steps + len(resting), n + self._steady.shape[1]))
        blocks = G[: len(moving) * steps].reshape(len(moving), steps, G.shape[1])
        blocks[:, :, :n] = prediction.powers(steps)[moving]
        blocks[:, :, n:] = self._steady[moving, None]
        blocks /= self._slacks[moving, :, None]
        G[len(moving) * steps :, n:] = self._steady[resting] / self._steady_slack[resting, None]
        scale = np.sqrt(np.einsum("ij,ij->j", G, G))
        late = blocks[:, steps // 2, :n] ** 2 + blocks[:, -1, :n] ** 2
        self._lingering = late @ (1 / np.maximum(scale[:n], 1e-150) ** 2)
        scale[:n] = scale[:n] @ np.abs(prediction.system.A)
        if isinstance(self._region, Slabs):  # the first steps have shown every direction
            self._region.use(G)
        elif self.is_wide:
            self._region = Slabs(G, round_frame(G, self._radius, scale))
        else:
            self._region = Region(G, self._radius, scale)
        self._region.starts = np.concatenate(
            [np.arange(len(moving)) * steps, len(moving) * steps + np.arange(len(resting))]
        )

    def _mirror_images(self, partner: Indices, factor: Array) -> list[int] | None:
        """Return each row's mirror image, if the whole set is symmetric about its inner point."""
        slacks = np.concatenate([self._slacks, self._steady_slack[:, None]], axis=1)
        mirrored = np.abs(factor[:, None] * slacks[partner] - slacks) <= 1e-13 * slacks
        mutual = partner[partner] == np.arange(len(partner))
        return partner.tolist() if mirrored.all() and mutual.all() else None

    def groups(self) -> list[Group]:
        """Return the blocks of steps, those that fade slowest first."""
        place = {row: i for i, row in enumerate(self.moving.tolist())}
        groups = [[i] for i in place.values()]
        if mirror := self._mirror:
            groups = [[i, place[mirror[row]]] for row, i in place.items() if row < mirror[row]]
        return sorted(groups, key=lambda group: -self._lingering[group[0]])

    def essential(self, count: int) -> Indices:
        """Return which rows a set of `count` steps needs, judging each by itself."""
        starts, blocks = self._region.starts, len(self.moving)
        by_step = (np.arange(count)[:, None] + starts[:blocks]).ravel()
        places = np.append(starts[blocks:], by_step)
        G = self._region.columns.T[places]
        return places[essential_rows(G, np.ones(len(G)), np.zeros(G.shape[1]), TOLERANCE)]

    def in_use(self) -> Indices:
        """Return the places of the rows in use."""
        skipped = (self._region.starts - self.counts.cumsum() + self.counts).repeat(self.counts)
        return np.arange(len(skipped)) + skipped

    def labels(self, places: Indices) -> tuple[Indices, Indices]:
        """Return the limit row and the step at some places."""
        starts = self._region.starts
        block = starts.searchsorted(places, side="right") - 1
        index = np.concatenate([self.moving, self.resting])[block]
        step = places - starts[block] + self._prediction.has_rate[index]
        return index, np.where(block < len(self.moving), step, STEADY)

    def closed(self, group: Group, count: int, tolerance: float = TOLERANCE) -> bool:
        """Cut a group to `count` rows, and return whether the rows in use imply its next one."""
        if count >= self._steps:
            self._build(max(count + 1, min(count + count // 2 + 1, self.most_steps)))
        for block in group:
            self.counts[block] = count
        region = self._region
        region.stops = region.starts + self.counts
        return region.implies(region.columns[:, region.stops[group[0]]], tolerance)


def _common_count(table: _Table, group: Group, count: int, stride: int, most: int) -> int:
    """Return the fewest steps, from `count` on, of all limits that imply a group's next step."""

    def closed(count: int) -> bool:
        table.counts[: len(table.moving)] = count
        return table.closed(group, count)

    false = count - 1
    while not closed(count):
        if count == most:
            return most + 1
        room = max(table.most_steps - 1, count + 1)  # try the largest table before one too large
        false, count, stride = count, min(count + stride, most, room), 2 * stride
    return first_true(closed, false, count)


def needed_rows(problem: Problem, max_horizon: int) -> tuple[Indices, Indices]:
    """Return the limit row and the step of each row of the minimal set."""
    table = _Table(problem)
    moving = table.groups()
    count = 1
    with progress("Admissible set", 2 * len(moving)) as report:
        for done, group in enumerate(moving):
            report(done)
            stride = 1 + (count // 8 if done else problem.steps // 2)
            count = _common_count(table, group, count, stride, max_horizon + 1)
            if count > max_horizon + 1:
                raise too_long(problem, max_horizon)
        table.counts[: len(table.moving)] = count
        for done, group in enumerate(reversed(moving), len(moving)):
            report(done)
            table.counts[group] = first_true(partial(table.closed, group), -1, count)
    # Each cut was judged with rows that may have gone since: prove the final set invariant.
    for group in moving:
        while not table.closed(group, int(table.counts[group[0]]), 10 * TOLERANCE):
            if table.is_wide:  # a program for each row would take hours, so some stay redundant
                if not table.closed(group, count):
                    table.counts[: len(table.moving)] = count
                break
            table.counts[group] += 1
            if table.counts[group[0]] > count:  # one limit repeats another with a delay
                return table.labels(table.essential(count))
    return table.labels(table.in_use())
