"""The QP of one Gauss-Newton step, condensed by Riccati's recursion.

The recursion turns the cost into the plain square of new variables `v`, of which 0 is the best step
without limits. That step takes a time in proportion to the horizon, and the predictions of an
unstable plant do not grow. Only if it breaks a limit are the rows written out over `v`.
"""

import math
from typing import Any

import numpy as np

from optctl.laws import (
    FALLBACK,
    INFEASIBLE,
    OK,
    SINGLE,
    Block,
    Integers,
    Matrix,
    State,
    Vector,
    add_scaled,
    copy,
    dot,
    fill,
    kernel,
)
from optctl.mpc import Tuning
from optctl.solvers import CONFLICT, SOLVED, VaryingQp, qp_for_law

from ._ending import Ending
from ._stage import OUTPUTS, RANGE, RATE, Row

FAILED = -1
_LONGEST_TAIL = 2000  # steps


class NewtonStep(Block):
    """Fill `forms`, `dynamics` and `tangents`, and call `solve`. `steps` then has the answer.

    A step's vector is the change of its move, that of its node, and a 1. The matrices of all steps
    stand one below the other.

    Attributes:
        forms: Each step's cost, as a quadratic form of its vector.
        dynamics: From each step's vector to the change of the next node.
        tangents: From each step's vector to the slacks of the limits; then the terminal set's.
        gains: From the vector of each step with a move to its entries of `v`; upper triangular.
        planned: How many entries of `v` belong to the moves. The rest are the terminal set's.
        column: For each step, its first entry of `v`; -1 if the controls are held.
        first: For each step, its first row of the QP.
        source: For each row of the QP, its place among the limits, which the terminal set follows.
        line: For each row of the QP, its place among the tangents.
        softness: For each limit, how far it gives way in its size; 0 if it is hard.
        rank: For each limit, its place in the order in which hard ones give way.
        has_tail: Whether the last step's cost goes on for ever, with no limits.
        later: The cost from the next node on, as a quadratic form of its change and a 1.
        slopes: The slopes of a step's vector in `v`.
        sizes: For each limit, how far a change of plan that costs 1 moves it.
        slacks: That of each row of the QP, after the step.
        forces: The multiplier of each row.
        blamed: For each row, 1 if it took part in a conflict.
    """

    qp: VaryingQp
    ending: Ending | None
    controls: int
    limits: int
    planned: int
    column: Integers
    first: Integers
    source: Integers
    line: Integers
    softness: Vector
    rank: Integers
    has_tail: bool
    forms: State[Matrix]
    dynamics: State[Matrix]
    tangents: State[Matrix]
    gains: State[Matrix]
    steps: State[Matrix]
    later: State[Matrix]
    product: State[Matrix]
    total: State[Matrix]
    slopes: State[Matrix]
    next_slopes: State[Matrix]
    row: State[Vector]
    sizes: State[Vector]
    slacks: State[Vector]
    forces: State[Vector]
    blamed: State[Integers]

    def __init__(
        self,
        tuning: Tuning,
        node: int,
        rows: list[Row],
        softness: Vector,
        ending: Ending | None,
        solver: str,
        iterations: int | None,
    ) -> None:
        m, count, more = len(tuning.S), tuning.horizon + 1, len(ending.upper) if ending else 0
        self.ending, self.column = ending, np.full(count, -1)
        self.column[list(tuning.moves)] = m * np.arange(len(tuning.moves))
        covered = np.ones((count, len(rows)), bool)
        # While the controls are held, a limit on them alone says nothing new.
        covered[self.column < 0] = [row.rank < RATE for row in rows]
        covered[0], covered[-1] = [row.at_first for row in rows], [row.at_last for row in rows]
        covered = np.pad(covered, ((0, 0), (0, more)))
        if ending:
            covered[ending.step, len(rows) :] = True
        self.step_of, self.source = np.nonzero(covered)
        steps = np.where(self.source < len(rows), self.step_of, tuning.horizon)
        self.line = steps * len(rows) + self.source
        self.first = np.append(0, np.cumsum(covered.sum(axis=1)))
        self.controls, self.limits, self.planned = m, len(rows), m * len(tuning.moves)
        self.softness = np.pad(softness, (0, more))
        self.rank = np.array([row.rank for row in rows] + [OUTPUTS] * more, int)
        variables, width = self.planned + (len(ending.rest) if ending else 0), m + node + 1
        soft = int(((self.rank < RANGE) | (self.softness > 0))[self.source].sum())
        self.qp = _solver(variables, max(len(self.source), 1), max(soft, 1), solver, iterations)
        self.forms, self.dynamics, self.gains, self.steps = (
            np.zeros((count * lines, width)) for lines in (width, node, m, 1)
        )
        self.tangents = np.zeros((count * len(rows) + more, width))
        self.later, self.product = np.zeros((node + 1, node + 1)), np.zeros((node, width))
        self.total, self.slopes = np.zeros((width, width)), np.zeros((width - 1, variables))
        self.next_slopes, self.row = np.zeros((node, variables)), np.zeros(variables)
        self.sizes, self.blamed = np.zeros(len(self.rank)), np.zeros(len(self.source), int)
        self.slacks = self.forces = np.zeros(len(self.qp.lower))

    @kernel
    def solve(self) -> int:
        """Return a status, or -1 if there is no step."""
        if not self.factor():
            return FAILED
        fill(self.row, 0.0)
        fill(self.forces, 0.0)
        if self.follow(self.row) >= 0.0:
            return OK
        self.condense()
        status = OK
        for i in range(len(self.blamed)):
            self.blamed[i] = 0
        for level in range(RANGE):
            self.give_way(level)
            outcome = self.qp.solve()
            if outcome == SOLVED:
                self.qp.write_multipliers(self.forces)
                if not math.isfinite(self.follow(self.qp.x)):
                    return FAILED
                if self.ending:
                    add_scaled(1.0, self.qp.x[self.planned :], self.ending.rest)
                return status
            if level == 0:
                status = INFEASIBLE if outcome == CONFLICT else FALLBACK
                if outcome == CONFLICT:
                    self.blame()
        return FAILED

    @kernel
    def factor(self) -> bool:
        """Run the recursion backward. Return whether the cost decides every move."""
        last = len(self.steps) - 1
        for i in range(len(self.later)):
            fill(self.later[i], 0.0)
        if self.has_tail:
            for _ in range(_LONGEST_TAIL):
                if self.go_back(last, True) < (1e-5 if SINGLE else 1e-9):
                    break
        elif not math.isfinite(self.go_back(last, False)):
            return False
        for k in range(last - 1, -1, -1):
            if not math.isfinite(self.go_back(k, self.column[k] >= 0)):
                return False
        return True

    @kernel
    def go_back(self, k: int, moves: bool) -> float:
        """Add a step to `later`. Return by what share that changes, or infinity on failure."""
        m, n, width = self.controls, len(self.product), len(self.total)
        later, product, total, F = self.later, self.product, self.total, self.dynamics
        # Only the upper triangle of `total` is kept.
        for i in range(width):
            copy(self.forms[k * width + i], total[i])
        for i in range(n):
            fill(product[i], 0.0)
            for j in range(n):
                if later[i, j] != 0.0:
                    add_scaled(later[i, j], F[k * n + j], product[i])
            product[i, width - 1] += later[i, n]
            for j in range(width - 1):
                if F[k * n + i, j] != 0.0:
                    add_scaled(F[k * n + i, j], product[i], total[j])
        for i in range(m if moves else 0):
            if not total[i, i] > 0.0:
                return math.inf
            root, gain = 1.0 / math.sqrt(total[i, i]), self.gains[k * m + i]
            for j in range(width):
                gain[j] = root * total[i, j] if j >= i else 0.0
            for j in range(i + 1, width - 1):
                add_scaled(-gain[j], gain, total[j])
        change, size = 0.0, 1e-30
        for i in range(n):
            for j in range(i, n + 1):
                value = total[m + i, m + j]
                change, size = change + abs(value - later[i, j]), size + abs(value)
                later[i, j], later[j, i] = value, value
        return change / size

    @kernel
    def follow(self, v: Vector) -> float:
        """Fill `steps` and `slacks` for these variables, and return the least slack, up to 0."""
        m, n, least = self.controls, len(self.product), 0.0
        for k in range(len(self.steps)):
            step = self.steps[k]
            fill(step, 0.0)
            step[m + n] = 1.0
            if k > 0:
                for i in range(n):
                    step[m + i] = dot(self.dynamics[(k - 1) * n + i], self.steps[k - 1])
            if self.column[k] >= 0:
                for i in range(m - 1, -1, -1):
                    gain = self.gains[k * m + i]
                    step[i] = (v[self.column[k] + i] - dot(gain, step)) / gain[i]
            for j in range(min(self.first[k + 1] - self.first[k], len(self.rank))):
                i = self.first[k] + j
                self.slacks[i] = dot(self.tangents[self.line[i]], step)
                if self.ending and self.source[i] >= self.limits:
                    place = self.source[i] - self.limits
                    self.slacks[i] -= dot(self.ending.free[place], v[self.planned :])
                least = min(least, self.slacks[i]) if math.isfinite(self.slacks[i]) else -math.inf
            if not math.isfinite(dot(step, step)):
                return -math.inf
        return least

    @kernel
    def combine(self, weights: Vector, result: Vector) -> None:
        """Write the slopes in `v` of a weighted sum of a step's vector."""
        fill(result, 0.0)
        for j in range(len(self.slopes)):
            if weights[j] != 0.0:
                add_scaled(weights[j], self.slopes[j], result)

    @kernel
    def condense(self) -> None:
        """Give the QP its rows."""
        m, n, slopes, row = self.controls, len(self.product), self.slopes, self.row
        used = 0  # the entries of v that act so far
        fill(self.sizes, 0.0)
        fill(row, 0.0)
        for i in range(len(slopes)):
            fill(slopes[i], 0.0)
        for k in range(len(self.steps)):
            if self.column[k] >= 0:
                used = self.column[k] + m
                for i in range(m - 1, -1, -1):
                    gain = self.gains[k * m + i]
                    self.combine(gain, row[:used])
                    row[self.column[k] + i] -= 1.0
                    add_scaled(-1.0 / gain[i], row, slopes[i][:used])
            for j in range(min(self.first[k + 1] - self.first[k], len(self.rank))):
                self.combine(self.tangents[self.line[self.first[k] + j]], row[:used])
                self.set_row(self.first[k] + j)
            for i in range(n):
                self.combine(self.dynamics[k * n + i], self.next_slopes[i][:used])
            for i in range(m):
                fill(slopes[i][:used], 0.0)
            for i in range(n):
                copy(self.next_slopes[i], slopes[m + i][:used])

    @kernel
    def set_row(self, i: int) -> None:
        """Give the QP a row whose slopes in the moves are in `row`, and note its size."""
        limit, row = self.source[i], self.row
        if self.ending and limit >= self.limits:
            add_scaled(-1.0, self.ending.free[limit - self.limits], row[self.planned :])
            self.qp.set_row(i, row)
            fill(row[self.planned :], 0.0)
            self.sizes[limit] = self.ending.size(limit - self.limits, row)
        else:
            self.qp.set_row(i, row)
            if self.qp.scale[i] > 0.0:
                self.sizes[limit] = max(self.sizes[limit], 1.0 / self.qp.scale[i])

    @kernel
    def give_way(self, level: int) -> None:
        """Set the bounds, and soften the hard limits up to a rank."""
        for i in range(len(self.source)):
            limit = self.source[i]
            size, softness = self.sizes[limit], self.softness[limit]
            if softness == 0.0 and self.rank[limit] <= level:
                softness = 1e-3 if SINGLE else 1e-4
            self.qp.give[i] = softness * (size if size > 0.0 else 1.0)
            # An earlier plan left the rows that no move reaches where they are, up to rounding.
            self.qp.lower[i] = -self.slacks[i] - (1e-6 * size if self.qp.scale[i] == 0.0 else 0.0)

    @kernel
    def blame(self) -> None:
        """Mark the rows in the solver's proof of a conflict."""
        qp = self.qp
        if qp.culprit != 0:
            self.blamed[max(qp.culprit, -qp.culprit) - 1] = 1
            for j in range(min(qp.active.count, len(qp.active.row))):
                if abs(qp.active.shares[j]) > 1e-9:
                    self.blamed[qp.active.row[j]] = 1


def _solver(variables: int, rows: int, soft: int, solver: str, iterations: int | None) -> Any:
    if solver in ("auto", "kernel"):
        return VaryingQp.plain(variables, rows, soft, iterations)
    P, A = np.eye(variables), np.zeros((rows, variables))
    return qp_for_law(P, A, solver, varies=True, soft=soft, iterations=iterations)
