"""DAQP and OSQP on a scaled QP. Each returns only what has passed the checks."""

import signal
from dataclasses import dataclass
from typing import Any, TypeAlias

import daqp
import numpy as np
import scipy.sparse

from optctl._core.arrays import Array
from optctl._core.errors import SolverError

from ._highs import solve_lp
from ._qp_checks import NO_BOUND, is_optimal_dense, proves_conflict
from ._qp_polish import Polisher

UNCHECKED = "its result failed the optimality check"
OUT_OF_ITERATIONS = "it ran out of iterations"
_UNPROVEN = "it called the problem infeasible, without a proof"
_OSQP_SETTINGS = {
    "verbose": False,
    "polishing": False,
    "check_termination": 25,
    "eps_prim_inf": 1e-7,
    "eps_dual_inf": 1e-7,
    "adaptive_rho_interval": 50,
}


@dataclass(frozen=True)
class Conflict:
    """The arguments with which `proves_conflict` has shown that a problem is infeasible."""

    y: Array
    Aty: Array


# The solution and its multipliers; or a proof that there is none; or why the solver failed.
Outcome: TypeAlias = tuple[Array, Array] | Conflict | str


def dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as an array."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


class Backend:
    """A solver's workspace. `data` holds `q`, `lower` and `upper`, and is written by the owner."""

    name: str

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        self.data = data
        self.variables = variables = P.shape[0]
        self.iterations = iterations
        self.workspace: Any = None
        self.vectors = np.split(data, [variables, (len(data) + variables) // 2])

    def start_from(self, x: Array, y: Array, size: float) -> None:
        """Take note of the solution that another solver found after this one had failed."""

    def solve(self, size: float) -> Outcome:
        """Solve for `data`, which has been divided by `size`."""
        raise NotImplementedError


class Daqp(Backend):
    """The dual active-set method of Arnstrom, Bemporad and Axehill, on dense matrices."""

    name = "DAQP"
    # A cold start first takes the loose tolerance, which gets past degenerate vertices.
    LOOSE, TIGHT = 1e-9, 1e-12
    CAUSES = (
        (-1, _UNPROVEN),
        (-2, "it cycled"),
        (-3, "the cost is unbounded"),
        (-4, OUT_OF_ITERATIONS),
        (-5, "the cost is not convex"),
    )

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        super().__init__(P, A, data, iterations)
        parts = dense(P), dense(A)
        self.stacked = np.ascontiguousarray(np.vstack(parts))
        self.is_nearest_point = np.allclose(parts[0], np.eye(self.variables), rtol=0, atol=1e-12)
        q, lower, upper = self.vectors
        # `update` reads the first entry of any bounds that it is given.
        self.updates = (None, q, None, upper, lower) if len(upper) else (None, q)
        used = self.stacked != 0
        self.spans = np.column_stack([used.argmax(1), self.variables - used[:, ::-1].argmax(1)])

    def solve(self, size: float) -> Outcome:
        if self.workspace is not None:
            q = self.vectors[0]
            if self.is_nearest_point:  # with no row active, the answer needs no solver
                x, y = -q, np.zeros(len(self.spans) - len(q))
                if is_optimal_dense(self.data, x, y, self.stacked, self.spans):
                    return x, y
            if self.workspace.update(*self.updates) >= 0:
                outcome = self.run(self.workspace)
                if not isinstance(outcome, str):
                    return outcome
        return self.solve_cold()

    def solve_cold(self) -> Outcome:
        q, lower, upper = self.vectors
        P, A = np.split(self.stacked, [self.variables])
        self.workspace, model = None, daqp.Model()
        limit = self.iterations or 1000 + 10 * len(self.stacked)
        model.settings = {"primal_tol": self.LOOSE, "iter_limit": limit, "eta_prox": 1e-10}
        flag, _ = model.setup(P, q, A, upper, lower)
        loose = self.run(model) if flag >= 0 else self.cause(flag)
        if isinstance(loose, str) and loose != UNCHECKED:
            return loose
        model.settings = {"primal_tol": self.TIGHT}
        model.update(*self.updates)
        tight = self.run(model)
        if isinstance(tight, str):
            return loose
        self.workspace = model
        return tight

    def run(self, model: Any) -> Outcome:
        x, _, flag, info = model.solve()
        if flag <= 0:
            return self.cause(flag)
        y = info["lam"]
        return (x, y) if is_optimal_dense(self.data, x, y, self.stacked, self.spans) else UNCHECKED

    def cause(self, flag: int) -> str:
        return dict(self.CAUSES).get(flag, f"it stopped with exit flag {flag}")


class Osqp(Backend):
    """The operator splitting method of Stellato and others, on sparse matrices.

    It stops early, and the rows that look active are then solved for exactly. Only if that fails
    the check does it go on to a tighter tolerance. OSQP's own polishing is off: it makes a single
    guess, and prints to standard output.
    """

    name = "OSQP"
    TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-11)

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        super().__init__(P, A, data, iterations)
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
        if isinstance(outcome, tuple):
            self.last = outcome[0] * size, outcome[1] * size
        else:
            self.workspace = None
        return outcome

    def start_from(self, x: Array, y: Array, size: float) -> None:
        self.set_up()
        self.last = x * size, y * size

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
                if status == "primal infeasible":
                    return self.find_conflict() or _UNPROVEN
                if status == "dual infeasible":
                    return "the cost is unbounded"
                x, y = np.array(result.x, float), np.array(result.y, float)
                pushed = self.A @ x + y
                sides = (pushed > upper).astype(float) - (pushed < lower)
                if result.info.iter >= 25 and (polished := polisher.polish(self.data, x, y, sides)):
                    return polished
                if tolerance < 1e-7 and polisher.passes(self.data, x, y):
                    return x, y
        return self.find_conflict() or (UNCHECKED if left > 0 else OUT_OF_ITERATIONS)

    def find_conflict(self) -> Conflict | None:
        """Return an exact proof, from a linear program. OSQP's own holds only to its tolerance."""
        _, lower, upper = self.vectors
        bounds, identity = np.concatenate([upper, -lower]), scipy.sparse.eye_array(len(upper))
        sides = scipy.sparse.vstack([identity, -identity], format="csr")[bounds < NO_BOUND]
        try:
            result = solve_lp(np.zeros(self.variables), sides @ self.A, bounds[bounds < NO_BOUND])
        except SolverError:
            return None
        y = sides.T @ result.multipliers
        return Conflict(y, self.A.T @ y) if proves_conflict(self.data, y, self.A.T @ y) else None

    def set_up(self) -> tuple[Any, Polisher]:
        import osqp

        q, lower, upper = self.vectors
        solver = osqp.OSQP()
        solver.setup(self.P, q, self.A, lower, upper, **_OSQP_SETTINGS)
        self.workspace = solver, Polisher(self.P, self.A)
        return self.workspace
