"""DAQP and OSQP on a scaled QP. Each returns only what has passed the checks."""

import signal
from typing import Any, TypeAlias

import daqp
import numpy as np
import scipy.sparse

from optctl._core.arrays import Array

from ._qp_checks import is_optimal_dense
from ._qp_polish import Polisher

# The solution and its multipliers; or "infeasible"; or why the solver failed.
Outcome: TypeAlias = tuple[Array, Array] | str
INFEASIBLE = "infeasible"
_UNCHECKED = "its result failed the optimality check"
_OSQP_SETTINGS = {
    "verbose": False,
    "polishing": False,
    "check_termination": 25,
    "eps_prim_inf": 1e-7,
    "eps_dual_inf": 1e-7,
    "adaptive_rho_interval": 50,
}


class Backend:
    """A solver's workspace. `data` holds `q`, `lower` and `upper`, and is written by the owner."""

    def __init__(self, data: Array, variables: int, iterations: int | None) -> None:
        self.data = data
        self.variables = variables
        self.iterations = iterations
        self.workspace: Any = None
        self.vectors: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "workspace": None, "vectors": None}

    def split(self) -> None:
        rows = (len(self.data) - self.variables) // 2
        self.vectors = np.split(self.data, [self.variables, self.variables + rows])

    def solve(self, size: float) -> Outcome:
        """Solve for `data`, which has been divided by `size`."""
        raise NotImplementedError


class Daqp(Backend):
    """The dual active-set method of Arnstrom, Bemporad and Axehill, on dense matrices."""

    # A cold start first takes the loose tolerance, which gets past degenerate vertices. Only its
    # word counts for "infeasible".
    LOOSE, TIGHT = 1e-9, 1e-12
    CAUSES = (
        (-1, INFEASIBLE),
        (-2, "it cycled"),
        (-3, "the cost is unbounded"),
        (-4, "it ran out of iterations"),
        (-5, "the cost is not convex"),
    )

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        super().__init__(data, P.shape[0], iterations)
        parts = [M.toarray() if scipy.sparse.issparse(M) else M for M in (P, A)]
        self.stacked = np.ascontiguousarray(np.vstack(parts))
        self.is_nearest_point = np.allclose(parts[0], np.eye(self.variables), rtol=0, atol=1e-12)
        used = self.stacked != 0
        self.spans = np.column_stack([used.argmax(1), self.variables - used[:, ::-1].argmax(1)])

    def solve(self, size: float) -> Outcome:
        if self.workspace is not None:
            q, lower, upper = self.vectors
            if self.is_nearest_point:  # with no row active, the answer needs no solver
                x, y = -q, np.zeros(len(self.spans) - len(q))
                if is_optimal_dense(self.data, x, y, self.stacked, self.spans):
                    return x, y
            if self.workspace.update(None, q, None, upper, lower) >= 0:
                outcome = self.run(self.workspace)
                if not isinstance(outcome, str):
                    return outcome
        return self.solve_cold()

    def solve_cold(self) -> Outcome:
        self.split()
        q, lower, upper = self.vectors
        P, A = np.split(self.stacked, [self.variables])
        self.workspace, model = None, daqp.Model()
        limit = self.iterations or 1000 + 10 * len(self.stacked)
        model.settings = {"primal_tol": self.LOOSE, "iter_limit": limit, "eta_prox": 1e-10}
        flag, _ = model.setup(P, q, A, upper, lower)
        loose = self.run(model) if flag >= 0 else self.cause(flag)
        if isinstance(loose, str) and loose != _UNCHECKED:
            return loose
        if not len(A):  # `update` reads the first entry of any bounds that it is given
            lower = upper = None
        model.settings = {"primal_tol": self.TIGHT}
        model.update(None, q, None, upper, lower)
        tight = self.run(model)
        if isinstance(tight, str):
            return loose
        self.workspace, self.vectors = model, (q, lower, upper)
        return tight

    def run(self, model: Any) -> Outcome:
        x, _, flag, info = model.solve()
        if flag <= 0:
            return self.cause(flag)
        y = info["lam"]
        return (x, y) if is_optimal_dense(self.data, x, y, self.stacked, self.spans) else _UNCHECKED

    def cause(self, flag: int) -> str:
        return dict(self.CAUSES).get(flag, f"it stopped with exit flag {flag}")


class Osqp(Backend):
    """The operator splitting method of Stellato and others, on sparse matrices.

    It stops early, and the rows that look active are then solved for exactly. Only if that fails
    the check does it go on to a tighter tolerance. OSQP's own polishing is off: it makes a single
    guess, and prints to standard output.
    """

    TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-11)
    CAUSES = (("primal infeasible", INFEASIBLE), ("dual infeasible", "the cost is unbounded"))

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        super().__init__(data, P.shape[0], iterations)
        self.P, self.A = scipy.sparse.csc_matrix(P), scipy.sparse.csc_matrix(A)
        self.last = np.empty(0), np.empty(0)

    def solve(self, size: float) -> Outcome:
        if self.workspace is None:
            outcome = self.iterate(*self.set_up())
        else:
            solver, polisher = self.workspace
            x, y = self.last[0] / size, self.last[1] / size
            polished = polisher.polish(self.data, x, y, np.sign(y))
            if polished is None:
                q, lower, upper = self.vectors
                solver.update(q=q, l=lower, u=upper)
                solver.warm_start(x, y)
            outcome = polished or self.iterate(solver, polisher)
        if isinstance(outcome, str):
            self.workspace = None
        else:
            self.last = outcome[0] * size, outcome[1] * size
        return outcome

    def iterate(self, solver: Any, polisher: Polisher) -> Outcome:
        _, lower, upper = self.vectors
        left = self.iterations or 50_000
        for tolerance in self.TOLERANCES:
            # A run that stalls short of its tolerance has often found the active rows all the same.
            status = "maximum iterations reached"
            while status in ("maximum iterations reached", "solved inaccurate") and left > 0:
                solver.update_settings(
                    eps_abs=tolerance, eps_rel=tolerance, max_iter=min(left, 2000)
                )
                result = solver.solve(raise_error=False)
                status, left = result.info.status, left - result.info.iter
                if status == "interrupted":  # OSQP takes Ctrl-C for itself
                    signal.raise_signal(signal.SIGINT)
                if status in dict(self.CAUSES):
                    return dict(self.CAUSES)[status]
                x, y = np.array(result.x, float), np.array(result.y, float)
                pushed = self.A @ x + y
                sides = (pushed > upper).astype(float) - (pushed < lower)
                if result.info.iter >= 25 and (polished := polisher.polish(self.data, x, y, sides)):
                    return polished
                if tolerance < 1e-7 and polisher.passes(self.data, x, y):
                    return x, y
        return _UNCHECKED if left > 0 else "it ran out of iterations"

    def set_up(self) -> tuple[Any, Polisher]:
        import osqp

        self.split()
        q, lower, upper = self.vectors
        solver = osqp.OSQP()
        solver.setup(self.P, q, self.A, lower, upper, **_OSQP_SETTINGS)
        self.workspace = solver, Polisher(self.P, self.A)
        return self.workspace
