"""Solving a predictive controller's QP, and what to do when it has no solution."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl._core.arrays import Array
from optctl._core.errors import SolverError
from optctl.solvers import QpResult, QuadraticProgram

from ._kernels import as_runs, fill
from ._problem import Problem
from ._rows import OUT_OF_REACH, OUTPUTS, Rows

_RELAXED_WEIGHT = 1e7
# A terminal set with more rows gives way as a whole: a slack for each would take seconds a step.
_TERMINAL_SLACKS = 100


class Program:
    """A problem in which some rows have a slack, at `weight * (slack / size)^2`."""

    def __init__(
        self, problem: Problem, weights: Array, solver: str, iterations: int | None
    ) -> None:
        soft = np.flatnonzero(weights)
        owners = soft
        if len(problem.terminal.upper) > _TERMINAL_SLACKS:
            owners = np.minimum(soft, len(problem.step))
        count, columns = len(set(owners)), np.unique(owners, return_inverse=True)[1]
        slacks = sparse.csr_array(
            (-problem.sizes[soft] / np.sqrt(weights[soft]), (soft, columns)),
            shape=(problem.A.shape[0], count),
        )
        self.qp = QuadraticProgram(
            sparse.block_diag([problem.P, sparse.eye_array(count)]),
            sparse.hstack([problem.A, slacks]),
            solver,
            iterations=iterations,
            scale=np.concatenate([problem.scale, np.ones(count)]),
            row_scale=np.pad(problem.sizes, (0, problem.A.shape[0] - len(problem.sizes))),
        )
        no_cost = sparse.csr_array((count, problem.F.shape[1]))
        self.runs = as_runs(sparse.vstack([problem.F, no_cost, problem.B]))
        self.lengths = len(problem.scale) + count, problem.A.shape[0], problem.A.shape[0]
        self.vectors = tuple(map(np.zeros, self.lengths))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take new vectors to write to, since joblib hands its workers large arrays read-only."""
        vars(self).update(state, vectors=tuple(map(np.zeros, state["lengths"])))

    def solve(self, bounds: Array, known: Array) -> QpResult:
        (table, values), (q, lower, upper) = self.runs, self.vectors
        fill(table, values, q, lower, upper, bounds, known)
        return self.qp.solve(q, lower, upper)


class Planner:
    """Solves a problem. If its hard limits conflict, it lets them give way, in this order:

    1. the steps of a limit that no move can reach any more;
    2. the limits on outputs and states, and the terminal set;
    3. the limits that tie a control to other inputs;
    4. each control's own rate;
    5. each control's own range.
    """

    def __init__(self, problem: Problem, solver: str, iterations: int | None) -> None:
        self.problem, self.options = problem, (solver, iterations)
        rows, ending = problem.rows, len(problem.terminal.upper)
        ranks = rows.ranks(problem.cost.model)[problem.source]
        ranks = np.append(np.where(problem.out_of_reach, OUT_OF_REACH, ranks), [OUTPUTS] * ending)
        softness = np.pad(rows.softness[problem.source], (0, ending))
        self.weights = [
            np.where(softness > 0, softness, _RELAXED_WEIGHT * (ranks <= rank))
            for rank in (0, *np.unique(ranks[softness == 0]))
        ]
        self.programs = [Program(problem, self.weights[0], *self.options)]

    def with_bounds(self, rows: Rows) -> "Planner":
        """Return a planner for other bounds, which shares the solvers of this one."""
        other = copy.copy(self)
        other.problem = self.problem.with_bounds(rows)
        return other

    def solve(self, known: Array) -> QpResult:
        """Return the best plan that keeps the hard limits."""
        return self.programs[0].solve(self.problem.bounds, known)

    def reset(self) -> None:
        """Forget the warm starts, and set the solver up anew so that the first step need not."""
        for program in self.programs:
            program.qp.reset()
        self.solve(np.zeros(self.problem.F.shape[1]))

    def relax(self, known: Array, result: QpResult) -> QpResult:
        """Return the plan that breaks the limits least, or `result` if none is hard.

        A failed solve counts as a conflict: some plan is better than none.
        """
        for level in range(1, len(self.weights)):
            if level == len(self.programs):
                self.programs.append(Program(self.problem, self.weights[level], *self.options))
            result = self.programs[level].solve(self.problem.bounds, known)
            if result.status == "optimal":
                break
        return result

    def diagnose(self, known: Array, result: QpResult) -> tuple[dict[str, int], dict[str, int]]:
        """Return the limits that hold a plan back, and those that it breaks, with their steps."""
        problem, count = self.problem, len(self.problem.sizes)
        if not result.multipliers[:count].any():
            return {}, {}
        values = (problem.A @ result.x[: len(problem.scale)] + problem.B @ known)[:count]
        excess = (values - np.clip(values, *problem.bounds[:, :count])) / problem.sizes
        reach = np.abs(result.x[: len(problem.scale)] / problem.scale).max()
        push = result.multipliers[:count] * problem.sizes
        return self._name(push, 1e-7 * reach), self._name(excess, 1e-6 * reach)

    def conflict(self, known: Array) -> dict[str, int]:
        """Return hard limits that cannot all hold, each with the last step at which it takes part.

        They are the rows of a certificate of infeasibility (Farkas's lemma), from an LP.
        """
        from optctl.solvers import solve_lp

        problem, count = self.problem, len(self.problem.sizes)
        lower, upper = problem.bounds - problem.B @ known
        hard = np.flatnonzero(self.weights[0] == 0)
        A = problem.A @ sparse.diags_array(problem.scale)
        sides = [hard[np.isfinite(bound[hard])] for bound in (lower, upper)]
        rows, signs = np.concatenate(sides), np.repeat([-1.0, 1.0], list(map(len, sides)))
        factors = signs / problem.sizes[rows]
        # Early steps count more, so that of several conflicts the first is found.
        steps = np.append(problem.step, [problem.cost.tuning.horizon] * len(problem.terminal.upper))
        bounds = np.where(signs > 0, upper[rows], lower[rows]) * factors
        excess = -(1.0 + steps[rows, None])
        try:
            result = solve_lp(
                np.append(np.zeros(A.shape[1]), 1.0),
                sparse.hstack([sparse.diags_array(factors) @ A[rows], excess], format="csr"),
                bounds,
                A_eq=sparse.hstack([A[count:], np.zeros((A.shape[0] - count, 1))], format="csr"),
                b_eq=upper[count:],
                lower=np.append(np.full(A.shape[1], -np.inf), 0.0),
            )
        except SolverError:
            return {}
        weighty = result.multipliers > 1e-9 * result.multipliers.max(initial=0)
        found = sorted(zip(rows[weighty].tolist(), (signs[weighty] > 0).tolist(), strict=True))
        return dict(problem.describe(*side) for side in found)

    def _name(self, amounts: Array, least: float) -> dict[str, int]:
        names: dict[str, int] = {}
        for row in np.flatnonzero(np.abs(amounts) > least):
            names.setdefault(*self.problem.describe(int(row), amounts[row] > 0))
        return names
