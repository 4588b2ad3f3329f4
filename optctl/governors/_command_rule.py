"""The rules that solve a quadratic program: command and vector."""

import math

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import SINGLE, Matrix, State, Vector, copy, fill, kernel
from optctl.solvers import SOLVED, Qp, qp_for_law

from ._rows import VIOLATION, Rows, Rule

_BISECTIONS = 8
_PRICE = 200.0  # the most that a reference may retreat, in its own units, for a unit of slack
_WITHIN, _NO_FARTHER, _FREE = range(3)  # how far the bands have yielded


class CommandRule(Rule):
    """The admissible references that are nearest to the request, each within its band if it can be.

    The program's first variables are the move. Its rows are the move itself, the prediction's rows,
    and then any others.

    Attributes:
        weight: The cost of missing the request.
        band: How far each reference may depart from its request, as a share of that.
        recovery: The share of a violation to mend in one sample.
        varies: Whether the rows' slopes change from sample to sample.
        is_warm: Whether a solve starts from the last sample's, which needs a memory.
        wanted: The move that would meet the request.
        move: The best move so far.
        plain: The best move that mends nothing.
        unit: For each reference, the move that uses up a slack of 1 at rest.
        aim: For each row, the most that the move may add to it if it is to be mended.
    """

    qp: Qp
    weight: Matrix
    band: Vector
    recovery: float
    varies: bool
    is_warm: bool
    wanted: State[Vector]
    move: State[Vector]
    plain: State[Vector]
    unit: State[Vector]
    line: State[Vector]
    aim: State[Vector]
    moves = 1

    def __init__(
        self, rows: Rows, weight: Array, band: Array, recovery: float, solver: str
    ) -> None:
        self.weight, self.band, self.recovery = weight, band, recovery or 1.0
        self.varies, self.aim = getattr(rows, "varies", False), rows.slack
        self.is_warm = self.remembers = bool(getattr(rows, "memory", True))
        self.wanted = self.move = self.plain = self.unit = self.line = rows.v
        P, A = self._matrices(np.vstack([np.eye(len(band)), rows.slope.T]))
        self.qp = qp_for_law(P, A, solver, varies=self.varies)

    def _matrices(self, first: Array) -> tuple[Array, Array]:
        """Return the program's cost and rows, given the rows on the move."""
        return self.weight, first

    @kernel
    def reset(self) -> None:
        """Forget the last solution."""
        self.qp.reset()

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Take the request if it is admissible and stays as it is; else solve the program."""
        m, is_steady = len(rows.v), True
        for k in range(m, len(r)):
            is_steady = is_steady and r[k] == r[k - m]
        if is_steady and rows.admits(r):
            rows.move(r)
            return
        for j in range(m):
            self.wanted[j] = r[j] - rows.v[j]
        if not self.is_warm:
            self.qp.clear()
        if self.varies:
            self.take_rows(rows)
        self.pose(rows, r)
        if not self.find_move(rows, r):
            self.has_failed = True
            return
        # The solver's answer is not trusted: like any move, it is cut back to fit the rows.
        for j in range(m):
            self.move[j] += rows.v[j]
        tolerance = rows.tolerance
        rows.tolerance = tolerance if SINGLE else max(tolerance, VIOLATION / 10)
        rows.move(self.move)
        rows.tolerance = tolerance

    @kernel
    def take_rows(self, rows: Rows) -> None:
        """Give the program this sample's slopes."""
        m = len(self.line)
        for i in range(m):
            fill(self.line, 0.0)
            self.line[i] = 1.0
            self.qp.set_row(i, self.line)
        for i in range(len(rows.slack)):
            for j in range(m):
                self.line[j] = rows.slope[j, i]
            self.qp.set_row(m + i, self.line)

    @kernel
    def pose(self, rows: Rows, r: Vector) -> None:
        """Set the cost's linear term, and the bounds of any further rows."""
        for i in range(len(self.wanted)):
            self.qp.q[i] = 0.0
            for j in range(len(self.wanted)):
                self.qp.q[i] -= self.weight[i, j] * self.wanted[j]

    @kernel
    def find_move(self, rows: Rows, r: Vector) -> bool:
        """Find the best move that makes no row worse, and then mend what is worth the retreat."""
        m, bands = len(self.move), _WITHIN
        for i in range(len(rows.slack)):
            self.qp.upper[m + i] = max(rows.slack[i], 0.0)
        self.set_box(r, _WITHIN)
        if not self.solve(rows):
            bands = _NO_FARTHER  # so that holding is on offer
            self.set_box(r, _NO_FARTHER)
            if not self.solve(rows):
                return False
        worst = self.find_aims(rows)
        if worst == 0.0:
            return True
        for yielded in range(_FREE + 1):
            if yielded >= bands and self.mend(rows, r, yielded, worst, 0.0):
                return True
        # Bisect on the violation that is left.
        low, high = 0.0, worst
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.mend(rows, r, _FREE, worst, middle):
                high = middle
            else:
                low = middle
        return True

    @kernel
    def find_aims(self, rows: Rows) -> float:
        """Fill `aim`, and return the most by which the move so far falls short of it."""
        broken, worst, count = -rows.tolerance if SINGLE else rows.broken, 0.0, 0
        for i in range(len(rows.slack)):
            count += rows.slack[i] < broken
        if count == 0:
            return 0.0
        copy(self.move, self.plain)
        for j in range(len(self.unit)):
            at_rest, ever = 0.0, 0.0
            for i in range(len(rows.slack)):
                ever = max(ever, abs(rows.slope[j, i]))
                at_rest = ever if i < rows.steady else at_rest
            self.unit[j] = 1.0 / (at_rest if at_rest > 0.0 else ever) if ever > 0.0 else 0.0
        for i in range(len(rows.slack)):
            self.aim[i] = max(rows.slack[i], 0.0)
            if rows.slack[i] < broken:
                effect, load = 0.0, 0.0
                for j in range(len(self.unit)):
                    effect = max(effect, abs(rows.slope[j, i]) * self.unit[j])
                    load += rows.slope[j, i] * self.move[j]
                # A row that every reference hardly touches must not keep the others from mending.
                if _PRICE * effect > 2.0:
                    self.aim[i] = self.recovery * rows.slack[i]
                    worst = max(worst, load - self.aim[i])
        return worst

    @kernel
    def mend(self, rows: Rows, r: Vector, bands: int, worst: float, left: float) -> bool:
        """Try to leave no more than this violation, by a retreat in proportion to the gain."""
        qp, m = self.qp, len(self.move)
        for i in range(len(rows.slack)):
            qp.upper[m + i] = min(self.aim[i] + left, max(rows.slack[i], 0.0))
        self.set_box(r, bands)
        for j in range(m):
            if self.unit[j] > 0.0:
                reach = _PRICE * (worst - left - rows.broken) * self.unit[j]
                qp.lower[j] = max(qp.lower[j], self.plain[j] - reach)
                qp.upper[j] = min(qp.upper[j], self.plain[j] + reach)
        return self.solve(rows)

    @kernel
    def set_box(self, r: Vector, bands: int) -> None:
        """Set the least and the largest move of each reference."""
        for j in range(len(self.band)):
            low, high = -math.inf, math.inf
            if bands != _FREE and self.band[j] < math.inf:
                width = self.band[j] * abs(r[j])
                low, high = self.wanted[j] - width, self.wanted[j] + width
            self.qp.lower[j] = low if bands == _WITHIN else min(low, 0.0)
            self.qp.upper[j] = high if bands == _WITHIN else max(high, 0.0)

    @kernel
    def solve(self, rows: Rows) -> bool:
        """Solve the program, and keep its move if it has one."""
        if self.qp.solve() != SOLVED:
            return False
        copy(self.qp.x, self.move)
        if SINGLE and self.leave_room(rows) and self.qp.solve() == SOLVED:
            copy(self.qp.x, self.move)
        return True

    @kernel
    def leave_room(self, rows: Rows) -> bool:
        """Tighten the rows by the move's rounding, and return whether that would cut it short.

        In float, a move along a broken row might make that worse, and so would be refused.
        """
        fill(self.line, 0.0)
        rows.find_load(self.line, self.move)
        upper, faults = self.qp.upper[len(self.move) :], 0
        for i in range(len(rows.slack)):
            most = max(rows.slack[i] + 2 * rows.tolerance, 0.0)
            faults += rows.load[i] + rows.doubt[i] > most
            upper[i] = min(upper[i], most - 4 * rows.doubt[i])
        return faults > 0


class VectorRule(CommandRule):
    """As `CommandRule`, but each reference stays between its last value and its request."""

    @kernel
    def set_box(self, r: Vector, bands: int) -> None:
        """Set the least and the largest move of each reference."""
        for j in range(len(self.wanted)):
            self.qp.lower[j], self.qp.upper[j] = min(self.wanted[j], 0.0), max(self.wanted[j], 0.0)
