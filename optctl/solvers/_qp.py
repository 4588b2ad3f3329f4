"""Quadratic programs that are set up once and solved many times."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from optctl._core.arrays import Array, as_array, as_count, as_matrix
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import index_of

from ._qp_backends import INFEASIBLE, Backend, Daqp, Osqp
from ._qp_checks import CONTRADICTION, scale_data, unscale

SOLVERS = ("auto", "daqp", "osqp")
MAX_DENSE_ENTRIES = 50_000_000
# The dense sizes from which OSQP is the faster on a sparse problem.
_DAQP_ENTRIES, _DAQP_ENTRIES_IF_DIAGONAL = 50_000, 5_000_000


class QpResult(NamedTuple):
    """The outcome of one solve.

    Attributes:
        status: `"optimal"`, `"infeasible"` or `"failed"`.
        x: The solution; empty unless optimal.
        multipliers: One a row: positive where the upper bound holds `x` back, negative where the
            lower one does. Empty unless optimal.
        message: Why there is no solution.
    """

    status: str
    x: Array
    multipliers: Array
    message: str = ""


class QuadraticProgram:
    """Minimize `x' P x / 2 + q' x` subject to `lower <= A x <= upper`.

    Each solve starts from the one before. A result is called optimal only after its feasibility,
    stationarity and complementarity have been checked, to 1e-7 of the solution's size.

    Args:
        P: Symmetric and positive semidefinite; dense or sparse.
        A: The rows; dense or sparse. Any row that is not exactly zero counts in full, so zero those
            that are only rounding noise. A zero row may miss its bounds by 1e-9.
        solver: `"daqp"`, `"osqp"` or `"auto"`, which takes OSQP only for a large sparse problem,
            and tries the other solver when one fails.
        iterations: The most that one attempt of a solver may take.
        scale: The usual size of each variable; by default that which costs 1/2.

    Examples:
        >>> program = QuadraticProgram(np.eye(2), [[1.0, 1.0]])
        >>> program.solve(np.array([-2.0, -1.0]), None, np.array([1.0])).x.round(9) + 0
        array([1., 0.])
    """

    def __init__(
        self,
        P: Any,
        A: Any,
        solver: str = "auto",
        *,
        iterations: int | None = None,
        scale: Array | None = None,
    ) -> None:
        solver = SOLVERS[index_of(solver, SOLVERS, "solver")]
        iterations = None if iterations is None else as_count(iterations, "iterations")
        P = _checked_matrix(P, "P", None)
        A = _checked_matrix(A, "A", P.shape[0])
        m, n = A.shape
        if P.shape != (n, n) or not n or (P.diagonal() < 0).any():
            raise InputError(f"P has shape {P.shape}; give a square, positive semidefinite matrix")
        diagonal = P.diagonal()
        typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        self._columns = (
            np.where(diagonal > 0, diagonal, typical) ** -0.5 if scale is None else scale
        )
        lengths = np.sqrt((A * A) @ self._columns**2)
        self._rows = np.divide(1.0, lengths, out=np.zeros(m), where=lengths > 0)
        P = P * self._columns * self._columns[:, None]
        A = A * self._columns * self._rows[:, None]
        if abs(P - P.T).max() > 1e-8:
            raise InputError("P is not symmetric; give (P + P.T) / 2")
        self._data = np.zeros(n + 2 * m)
        self._shapes = (n,), (m,), (m,)
        self._no_bounds = np.full(m, -np.inf), np.full(m, np.inf)
        self._names = _solvers_to_try(solver, P, A)
        self._setup = P, A, self._data, iterations
        self._backends: dict[str, Backend] = {}
        self.solver = self._names[0]

    def reset(self) -> None:
        """Forget the warm start."""
        for backend in self._backends.values():
            backend.workspace = None

    def solve(self, q: Array, lower: Array | None, upper: Array | None) -> QpResult:
        """Solve for 1-D float arrays. None or an infinity is no bound; equal bounds fix a row."""
        if lower is None:
            lower = self._no_bounds[0]
        if upper is None:
            upper = self._no_bounds[1]
        if (q.shape, lower.shape, upper.shape) != self._shapes:
            raise InputError(f"q, lower and upper must have the shapes {self._shapes}")
        size = scale_data(q, lower, upper, self._columns, self._rows, self._data)
        if size == CONTRADICTION:
            return _no_solution("infeasible", "a row cannot hold, whatever the variables are")
        if not 0 < size < np.inf:
            return _no_solution("failed", "the problem's data is not finite")
        message = ""
        for name in self._names:
            if name not in self._backends:
                self._backends[name] = (Daqp if name == "daqp" else Osqp)(*self._setup)
            outcome = self._backends[name].solve(size)
            if not isinstance(outcome, str):
                x, multipliers = outcome
                unscale(x, multipliers, self._columns, self._rows, size)
                return QpResult("optimal", x, multipliers)
            if outcome == INFEASIBLE:
                return _no_solution("infeasible", "the rows conflict")
            message += f"{'; ' if message else ''}{name.upper()} failed: {outcome}"
        return _no_solution("failed", message)


def _no_solution(status: str, message: str) -> QpResult:
    return QpResult(status, np.empty(0), np.empty(0), message)


def _checked_matrix(value: Any, name: str, columns: int | None) -> Any:
    if not scipy.sparse.issparse(value):
        return as_matrix(value, name, columns=columns)
    matrix = scipy.sparse.csr_array(value, dtype=float)
    as_array(matrix.data, f"{name}.data")
    if columns not in (None, matrix.shape[1]):
        raise InputError(f"{name} has shape {matrix.shape}, but needs {columns} columns")
    return matrix


def _solvers_to_try(solver: str, P: Any, A: Any) -> tuple[str, ...]:
    m, n = A.shape
    entries = n * (n + m)
    if entries > MAX_DENSE_ENTRIES:
        if solver == "daqp":
            raise SizeLimitError(
                f"{n} variables and {m} rows are too many for DAQP's dense matrices; "
                "use solver='osqp'"
            )
        return ("osqp",)
    if solver != "auto":
        return (solver,)
    on_P, on_A = ((M != 0).sum() for M in (P, A))
    most = _DAQP_ENTRIES if on_P > n else _DAQP_ENTRIES_IF_DIAGONAL
    is_large_and_sparse = entries > most and on_P + on_A < 0.05 * entries
    return ("osqp", "daqp") if is_large_and_sparse else ("daqp", "osqp")
