"""General linear programs on HiGHS. No result is returned before it is checked."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from optctl._core.arrays import Array
from optctl._core.errors import SolverError

_CHECK = 1e-7  # of the size of the terms in each condition
_SETTINGS: tuple[dict[str, Any], ...] = (
    {"presolve": "off"},
    {"presolve": "off", "simplex_strategy": 4, "simplex_scale_strategy": 0},
    {"presolve": "on"},
    {"presolve": "off", "solver": "ipm"},
)
_COMMON = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "ipm_iteration_limit": 300,
}


@dataclass(frozen=True)
class LPResult:
    """The outcome of minimizing `c x` subject to `A x <= b`, `A_eq x = b_eq` and bounds.

    Attributes:
        status: What was proven.
        x: The minimizer; a feasible point if unbounded; None if infeasible.
        value: `c x`; `-inf` if unbounded, `inf` if infeasible.
        multipliers: One for each row of `A`, none negative. Without bounds and equalities,
            `c + A' multipliers = 0`. If infeasible, they weigh the rows that conflict.
        ray: If unbounded, a feasible direction along which the cost falls.
    """

    status: Literal["optimal", "infeasible", "unbounded"]
    x: Any
    value: float
    multipliers: Array
    ray: Any = None


@dataclass(frozen=True)
class Program:
    """Minimize `c x` with `low <= M x <= high` and `lower <= x <= upper`."""

    c: Array
    M: Any
    low: Array
    high: Array
    lower: Array
    upper: Array

    def run(self, settings: dict[str, Any]) -> tuple[str, Array, Array]:
        import highspy

        solver = highspy.Highs()
        for option, value in {**_COMMON, **settings}.items():
            solver.setOptionValue(option, value)
        # At these tolerances HiGHS can go on for ever.
        solver.setOptionValue("simplex_iteration_limit", 10_000 + 50 * sum(self.M.shape))
        M, none = self.M, np.zeros(0, dtype=np.int32)
        solver.addCols(len(self.c), self.c, self.lower, self.upper, 0, none, none, np.zeros(0))
        solver.addRows(M.shape[0], self.low, self.high, M.nnz, M.indptr[:-1], M.indices, M.data)
        # HiGHS has one pool of threads, and refuses a run that asks for another number. So we leave
        # no pool of ours behind, and use that of the caller's own programs if there is one.
        if solver.run() == highspy.HighsStatus.kError:
            solver.setOptionValue("threads", 0)
            solver.run()
        else:
            highspy.Highs.resetGlobalScheduler(True)
        solution = solver.getSolution()
        status = solver.getModelStatus().name
        return status, np.array(solution.col_value), -np.array(solution.row_dual)

    def optimum(self, *, may_have_none: bool = False) -> tuple[Array, Array] | None:
        """Return a checked minimizer and its multipliers, or None if none was found.

        With `may_have_none`, the search ends when HiGHS says that there is none. That is no proof.
        """
        for settings in _SETTINGS:
            status, x, y = self.run(settings)
            if status == "kOptimal" and self.is_optimal(x, y):
                return x, y
            if may_have_none and status in ("kInfeasible", "kUnbounded", "kUnboundedOrInfeasible"):
                break
        return None

    def is_optimal(self, x: Array, y: Array) -> bool:
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return False
        size = abs(self.M)
        values = np.concatenate([self.M @ x, x])
        room = _CHECK * np.concatenate([size @ np.abs(x), np.abs(x)]) + 1e-9
        below = values - np.concatenate([self.low, self.lower])
        above = np.concatenate([self.high, self.upper]) - values
        if (np.minimum(below, above) < -room).any():
            return False
        # Optimal means that each multiplier is zero, or presses on a side that is reached.
        pressure = np.concatenate([y, -self.c - self.M.T @ y])
        noise = _CHECK * max(1.0, (size.T @ np.abs(y)).max(initial=0))
        return bool((np.where(pressure > 0, above, below) <= room)[np.abs(pressure) > noise].all())

    def least_violation(self) -> "Program":
        """Return the program that minimizes the sum of the rows' violations."""
        rows = self.M.shape[0]
        identity = scipy.sparse.identity(rows, format="csr")
        return Program(
            np.concatenate([np.zeros(len(self.c)), np.ones(2 * rows)]),
            scipy.sparse.hstack([self.M, identity, -identity], format="csr"),
            self.low,
            self.high,
            np.concatenate([self.lower, np.zeros(2 * rows)]),
            np.concatenate([self.upper, np.full(2 * rows, np.inf)]),
        )

    def steepest_ray(self) -> "Program":
        """Return the program over the directions in the unit box that stay feasible for ever."""
        low, high = (np.where(np.isfinite(side), 0.0, side) for side in (self.low, self.high))
        lower, upper = -1.0 * np.isinf(self.lower), 1.0 * np.isinf(self.upper)
        return Program(self.c, self.M, low, high, lower, upper)


def solve_lp(
    c: Any,
    A: Any = None,
    b: Any = None,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    lower: Any = -np.inf,
    upper: Any = np.inf,
) -> LPResult:
    """Minimize `c x` subject to `A x <= b`, `A_eq x = b_eq` and `lower <= x <= upper`.

    The matrices may be sparse. Rows and the cost are scaled here; scale the variables so that
    1e-9 is negligible. Infeasibility and unboundedness are each proven by a second program.

    Raises:
        SolverError: If no attempt gave a result that passed the checks.
    """
    c = np.asarray(c, dtype=float)
    n = len(c)
    b, b_eq = (np.zeros(0) if side is None else np.asarray(side, float) for side in (b, b_eq))
    blocks = [
        scipy.sparse.csr_array(M if len(side) else (0, n), dtype=float)
        for M, side in ((A, b), (A_eq, b_eq))
    ]
    M = scipy.sparse.vstack(blocks, format="csr") if len(b_eq) else blocks[0].copy()
    row_of = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
    scale = np.zeros(M.shape[0])
    np.maximum.at(scale, row_of, np.abs(M.data))
    scale[scale == 0] = 1.0
    M.data /= scale[row_of]
    weight = np.abs(c).max(initial=0) or 1.0
    low = np.concatenate([np.full(len(b), -np.inf), b_eq]) / scale
    high = np.concatenate([b, b_eq]) / scale
    bounds = (np.broadcast_to(side, n).astype(float) for side in (lower, upper))
    program = Program(c / weight, M, low, high, *bounds)
    if np.isnan(np.concatenate([program.c, M.data, high, program.lower, program.upper])).any():
        raise SolverError("a linear program holds numbers that overflow; change the units")

    def multipliers(y: Array) -> Array:
        return np.maximum(y / scale, 0)[: len(b)]

    def optimal(x: Array, y: Array) -> LPResult:
        return LPResult("optimal", x, float(c @ x), multipliers(weight * y))

    if found := program.optimum(may_have_none=True):
        return optimal(*found)
    nothing = np.zeros(len(b))
    if (program.lower > program.upper).any():
        return LPResult("infeasible", None, np.inf, nothing)
    if nearest := program.least_violation().optimum():
        x, violation = nearest[0][:n], nearest[0][n:].sum()
        if violation > 5e-11:
            return LPResult("infeasible", None, np.inf, multipliers(nearest[1]))
        ray = program.steepest_ray().optimum()
        if ray and program.c @ ray[0] < -5e-11:
            return LPResult("unbounded", x, -np.inf, nothing, ray[0])
    if found := program.optimum():
        return optimal(*found)
    raise SolverError(
        "a linear program gave no result that passed the checks; "
        "rescale the variables so that they are of similar size"
    )
