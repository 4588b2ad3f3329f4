"""Solving a predictive controller's QP, and what to do when it has no solution."""

import copy as copying

import numpy as np
import scipy.sparse as sparse

from optctl._core.errors import SizeLimitError
from optctl.laws import (
    FALLBACK,
    INFEASIBLE,
    OK,
    SINGLE,
    Block,
    Integers,
    State,
    Vector,
    copy,
    fill,
    kernel,
)
from optctl.solvers import CONFLICT, SOLVED, Qp, qp_for_law

from ._problem import Problem
from ._rows import OUT_OF_REACH, OUTPUTS, RANGE, Rows
from ._signals import Known, Runs, Signal, keep

_RELAXED_WEIGHT = 1e7
_SOFTER_IN_FLOAT = 30.0  # as the root of a weight; float cannot resolve forces of 1e7
_INSET_IN_FLOAT = 1e-5  # room for rounding, as a share of a row's size or bound
_SOFT, _NEVER = 0, RANGE + 1
# A terminal set with more rows gives way as a whole: a slack for each would take seconds a step.
_TERMINAL_SLACKS = 100
_MOST_NUMBERS_IN_C = 2_000_000


class Controls(Block):
    """Some of a plan's controls, from the program's variables and the known values."""

    planned: Runs
    given: Signal

    def __init__(self, matrix: sparse.sparray, planned: int, known: Known) -> None:
        self.planned, self.given = Runs(matrix[:, :planned]), Signal(matrix[:, planned:], known)

    @kernel
    def add(self, x: Vector, known: Known, total: Vector) -> None:
        """Add them to `total`."""
        self.planned.add(x, total)
        self.given.add(known, total)


class Planner(Block):
    """Solves a problem. If its hard limits conflict, it lets them give way, in this order:

    1. the steps of a limit that no move can reach any more;
    2. the limits on outputs and states, and the terminal set;
    3. the limits that tie a control to other inputs;
    4. each control's own rate;
    5. each control's own range.

    Attributes:
        lower: The lower bound of each row.
        upper: The upper bound of each row.
        inset: How far inside its bounds each row is planned in float.
        rank: Each row's place in the order in which limits give way; 0 for a soft row.
        give: How far each row then gives way for a cost of 1/2.
        levels: The ranks up to which rows give way, in the order in which that is tried.
        x: The variables of the last plan.
        y: Its multipliers, which only Python's report needs.
        status: Whether it keeps the hard limits, and if not, why.
        names: For each row of a limit, the places in `limit_names` of its lower and upper side.
        pressed: For each of those names, 1 + the first row that holds the plan back, or 0.
    """

    qp: Qp
    gradient: Signal
    offsets: Signal
    first: Controls
    course: Controls
    lower: Vector
    upper: Vector
    inset: Vector
    rank: Integers
    give: Vector
    levels: Integers
    known: Known
    x: State[Vector]
    y: State[Vector]
    status: State[int]
    sizes: Vector
    scale: Vector
    names: Integers
    pressed: State[Integers]

    def __init__(self, problem: Problem, known: Known, solver: str, iterations: int | None) -> None:
        self.problem, self.known, self._iterations = problem, copying.copy(known), iterations
        P, A, scale = problem.P, problem.A, problem.scale
        rows, limits, ending = problem.rows, len(problem.step), len(problem.terminal.upper)
        ranks = rows.ranks(problem.cost.model)[problem.source]
        ranks = np.append(np.where(problem.out_of_reach, OUT_OF_REACH, ranks), [OUTPUTS] * ending)
        softness = np.pad(rows.softness[problem.source], (0, ending))
        dynamics = 0, A.shape[0] - len(ranks)
        rank = np.pad(np.where(softness > 0, _SOFT, ranks), dynamics, constant_values=_NEVER)
        weights = np.where(softness > 0, softness, _RELAXED_WEIGHT)
        give = np.pad(problem.sizes / np.sqrt(weights), dynamics)
        if ending > _TERMINAL_SLACKS:
            # One more variable is their slack. A last row holds it at zero, until that gives way.
            shared = np.zeros((len(give), 1))
            shared[limits : limits + ending, 0] = -give[limits : limits + ending]
            A = sparse.block_array([[A, shared], [None, np.ones((1, 1))]], format="csr")
            P, scale = sparse.block_diag([P, np.ones((1, 1))], format="csr"), np.append(scale, 1.0)
            rank[limits : limits + ending] = _NEVER
            rank, give = np.append(rank, OUTPUTS), np.append(give, 1.0)
        self.rank, self.give = rank, give
        self.levels = np.union1d([_SOFT], rank[rank < _NEVER])
        soft = int((rank < _NEVER).sum())
        is_dense = problem.form == "condensed"
        self.qp = qp_for_law(
            P, A, solver, soft=soft, iterations=iterations, sizes=scale, is_dense=is_dense
        )
        self.x, self.y = np.zeros(len(scale)), np.zeros(len(rank))
        self.gradient, self.offsets = Signal(problem.F, known), Signal(-problem.B, known)
        inputs = sparse.csr_array(problem.inputs)
        self.first = Controls(inputs[: len(problem.first)], problem.planned, known)
        self.course = Controls(inputs, problem.planned, known)
        self.sizes, self.scale = problem.sizes, problem.scale
        self._take_bounds()

    def _take_bounds(self) -> None:
        bounds = self.problem.bounds
        self.lower, self.upper = np.pad(bounds, ((0, 0), (0, len(self.rank) - bounds.shape[1])))
        size = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0).max(axis=0)
        size[: len(self.sizes)] = np.maximum(size[: len(self.sizes)], self.sizes)
        inset = np.minimum(_INSET_IN_FLOAT * size, (self.upper - self.lower) / 4)
        self.inset = np.where((self.rank > _SOFT) & (self.rank < RANGE), inset, 0.0)
        rows = range(len(self.sizes))
        names = [self.problem.describe(row, side)[0] for row in rows for side in (False, True)]
        places = {name: k for k, name in enumerate(dict.fromkeys(names))}
        self.limit_names, self.names = tuple(places), np.array([places[name] for name in names])
        self.pressed = np.zeros(len(places), int)

    def with_bounds(self, rows: Rows) -> "Planner":
        """Return a planner for other bounds, which shares the solver of this one."""
        other = copying.copy(self)
        other.problem, other.known = self.problem.with_bounds(rows), copying.copy(self.known)
        other._take_bounds()
        return other

    def for_c(self) -> "Planner":
        """Return the planner in the condensed form, on the kernel solver and with no preview."""
        problem, tuning = self.problem, self.problem.cost.tuning
        n, m = len(tuning.S) * len(tuning.moves), len(problem.sizes)
        active = min(m, n + int((self.rank < _NEVER).sum()))
        if (numbers := n * m + active * (n + active // 2)) > _MOST_NUMBERS_IN_C:
            raise SizeLimitError(
                f"with {n} variables and {m} rows, the solver in C would need {numbers:,} numbers, "
                f"and the limit is {_MOST_NUMBERS_IN_C:,}; shorten the horizon, or plan fewer "
                "moves with control_horizon"
            )
        planner = Planner(problem.condensed(), self.known, "kernel", self._iterations)
        planner.y = np.zeros(0)
        return planner

    @kernel
    def plan(self, known: Known) -> bool:
        """Find the best plan that keeps the hard limits, or else the one that breaks them least.

        A failed solve counts as a conflict: some plan is better than none.
        """
        qp, status = self.qp, OK
        fill(qp.q, 0.0)
        self.gradient.add(known, qp.q)
        fill(qp.upper, 0.0)
        self.offsets.add(known, qp.upper)
        for i in range(len(self.rank)):
            shift, leeway = qp.upper[i], 0.0
            if SINGLE and self.rank[i] == OUT_OF_REACH:
                # An earlier plan left this row at its bound, to within rounding.
                leeway = 1e-4 * abs(shift)
            elif SINGLE:
                leeway = -self.inset[i]
            qp.lower[i] = self.lower[i] + shift - leeway
            qp.upper[i] = self.upper[i] + shift + leeway
        for level in range(len(self.levels)):
            for i in range(len(qp.give)):
                qp.give[i] = self.give[i] if self.rank[i] <= self.levels[level] else 0.0
                if SINGLE and self.rank[i] > _SOFT:
                    qp.give[i] *= _SOFTER_IN_FLOAT
            outcome = qp.solve()
            if outcome == SOLVED:
                copy(qp.x, self.x)
                if len(self.y) > 0:
                    qp.write_multipliers(self.y)
                keep(known, self.known)
                self.status = status
                return True
            if level == 0:
                status = INFEASIBLE if outcome == CONFLICT else FALLBACK
        return False

    @kernel
    def find_pressed(self) -> None:
        """Fill `pressed` from the multipliers."""
        reach = 0.0
        for j in range(len(self.scale)):
            reach = max(reach, abs(self.x[j] / self.scale[j]))
        for k in range(len(self.pressed)):
            self.pressed[k] = 0
        for i in range(len(self.sizes) - 1, -1, -1):
            if abs(self.y[i]) * self.sizes[i] > 1e-7 * reach:
                self.pressed[self.names[2 * i + (1 if self.y[i] > 0.0 else 0)]] = i + 1
