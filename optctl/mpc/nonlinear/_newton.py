"""The QP of one Gauss-Newton step, condensed by Riccati's recursion.

The recursion turns the cost into the plain square of new variables `v`, of which 0 is the best step
without limits. That step takes a time in proportion to the horizon, and the predictions of an
unstable plant do not grow. Only if it breaks a limit are the rows written out over `v`.
"""

import math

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
from optctl.solvers import CONFLICT, SOLVED, VaryingQp

from ._stage import RANGE, TERMINAL_SET, Row

FAILED = -1
_LONGEST_TAIL = 2000  # steps


class NewtonStep(Block):
    """Fill `forms`, `dynamics` and `tangents`, and call `solve`. `steps` then has the answer.

    A step's vector is the change of its move, that of its node, and a 1. The matrices of all steps
    stand one below the other.

    Attributes:
        forms: Each step's cost, as a quadratic form of its vector.
        dynamics: From each step's vector to the change of the next node.
        tangents: From each step's vector to the slacks of the limits.
        gains: From the vector of each step with a move to its entries of `v`; upper triangular.
        column: For each step, its first entry of `v`; -1 if the controls are held.
        first: For each step, its first row of the QP.
        source: For each row of the QP, its place among the limits.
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
    controls: int
    limits: int
    column: Integers
    first: Integers
    source: Integers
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
        self, tuning: Tuning, node: int, rows: list[Row], softness: Vector, iterations: int | None
    ) -> None:
        m, count = len(tuning.S), tuning.horizon + 1
        covered = np.tile([row.name != TERMINAL_SET for row in rows], (count, 1)).astype(bool)
        self.column = np.full(count, -1)
        self.column[list(tuning.moves)] = m * np.arange(len(tuning.moves))
        # While the controls are held, a limit on them alone says nothing new.
        covered[self.column < 0] &= np.array([row.rank < RANGE - 1 for row in rows], bool)
        covered[0], covered[-1] = [row.at_first for row in rows], [row.at_last for row in rows]
        self.step_of, self.source = np.nonzero(covered)
        self.first = np.append(0, np.cumsum(covered.sum(axis=1)))
        self.controls, self.limits, self.softness = m, len(rows), softness
        self.rank = np.array([row.rank for row in rows], int)
        variables, width = m * len(tuning.moves), m + node + 1
        soft = int(((self.rank < RANGE) | (softness > 0))[self.source].sum())
        self.qp = VaryingQp.plain(variables, max(len(self.source), 1), max(soft, 1), iterations)
        self.forms, self.dynamics, self.tangents, self.gains, self.steps = (
            np.zeros((count * lines, width)) for lines in (width, node, len(rows), m, 1)
        )
        self.later, self.product = np.zeros((node + 1, node + 1)), np.zeros((node, width))
        self.total, self.slopes = np.zeros((width, width)), np.zeros((width - 1, variables))
        self.next_slopes, self.row = np.zeros((node, variables)), np.zeros(variables)
        self.sizes, self.blamed = np.zeros(len(rows)), np.zeros(len(self.source), int)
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
                return status if math.isfinite(self.follow(self.qp.x)) else FAILED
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
            for j in range(min(self.first[k + 1] - self.first[k], self.limits)):
                i = self.first[k] + j
                self.slacks[i] = dot(self.tangents[k * self.limits + self.source[i]], step)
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
            for j in range(min(self.first[k + 1] - self.first[k], self.limits)):
                i = self.first[k] + j
                limit = self.source[i]
                self.combine(self.tangents[k * self.limits + limit], row[:used])
                self.qp.set_row(i, row)
                if self.qp.scale[i] > 0.0:
                    self.sizes[limit] = max(self.sizes[limit], 1.0 / self.qp.scale[i])
            for i in range(n):
                self.combine(self.dynamics[k * n + i], self.next_slopes[i][:used])
            for i in range(m):
                fill(slopes[i][:used], 0.0)
            for i in range(n):
                copy(self.next_slopes[i], slopes[m + i][:used])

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
