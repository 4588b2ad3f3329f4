"""Quadratic programs that are set up once and solved many times."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from optctl._core.arrays import Array, as_array, as_count, as_matrix
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import index_of

from ._dense_qp import check_kernel_size
from ._qp_backends import Backend, Conflict, Daqp, Osqp
from ._qp_checks import CONTRADICTION, proves_conflict, scale_data, unscale
from ._qp_kernel import Kernel
from ._qp_rescue import LeastDistance

SOLVERS = ("auto", "daqp", "osqp", "kernel")
MAX_DENSE_ENTRIES = 50_000_000
# The dense sizes from which OSQP is the faster on a sparse problem.
_DAQP_ENTRIES, _DAQP_ENTRIES_IF_DIAGONAL = 50_000, 5_000_000
_RESCUE_ENTRIES = 10_000_000  # past this the least-distance method takes many seconds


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

    Each solve starts from the one before, and no solver's verdict is taken on trust. A result is
    optimal once its feasibility, stationarity and complementarity have been checked, and a problem
    is infeasible once a weighted sum of its rows shows it. Otherwise the next solver is tried.
    A solution may pass a row by 1e-9 of its bound. Where nearly dependent rows meet in one point,
    that little can move it far from the exact minimizer; `DenseQp` allows only rounding.

    Args:
        P: Symmetric and positive semidefinite; dense or sparse.
        A: The rows; dense or sparse. Any row that is not exactly zero counts in full, so zero those
            that are only rounding noise.
        solver: Which to try first: `"daqp"`, `"osqp"` or `"auto"`, which takes OSQP only for a
            large sparse problem. `"kernel"` is the solver of the exported C, and tries no other.
        iterations: The most that one attempt of a solver may take.
        scale: The usual size of each variable; by default that which costs 1/2.
        row_scale: The usual size of each row; by default 1. A zero row, which has no size of its
            own, may miss its bounds by 1e-9 of that.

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
        row_scale: Array | float = 1.0,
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
        if abs(P - P.T).max() > 1e-8 * P.diagonal().max():
            raise InputError("P is not symmetric; give (P + P.T) / 2")
        self._misses = np.full(m, 1e-9) * row_scale
        self.variables, self._shapes = n, ((n,), (m,), (m,))
        self._no_bounds = np.full(m, -np.inf), np.full(m, np.inf)
        self._kinds = _solvers_to_try(solver, P, A)
        self._matrices, self._iterations = (P, A), iterations
        self.solver = self._kinds[0].name.lower()
        self._allocate()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_data": None, "_backends": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()

    def _allocate(self) -> None:
        """Make all that a solve writes to. A copy's other arrays may be read-only, as in joblib."""
        self._data = np.zeros(len(self._columns) + 2 * len(self._rows))
        self._backends: dict[type[Backend], Backend] = {}
        self._conflict: Conflict | None = None

    def reset(self) -> None:
        """Forget the warm start."""
        self._conflict = None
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
        size = scale_data(q, lower, upper, self._columns, self._rows, self._misses, self._data)
        if size == CONTRADICTION:
            return _no_solution("infeasible", "a row cannot hold, whatever the variables are")
        if not 0 < size < np.inf:
            return _no_solution("failed", "the problem's data is not finite")
        if self._conflict and proves_conflict(self._data, self._conflict.y, self._conflict.Aty):
            return _no_solution("infeasible", "the rows conflict")
        self._conflict, message = None, ""
        for kind in self._kinds:
            if kind not in self._backends:
                self._backends[kind] = kind(*self._matrices, self._data, self._iterations)
            outcome = self._backends[kind].solve(size)
            if isinstance(outcome, tuple):
                x, multipliers = outcome
                if message:
                    self._backends[self._kinds[0]].start_from(x, multipliers, size)
                unscale(x, multipliers, self._columns, self._rows, size)
                return QpResult("optimal", x, multipliers)
            if isinstance(outcome, Conflict):
                self._conflict = outcome
                return _no_solution("infeasible", "the rows conflict")
            message += f"{'; ' if message else ''}{kind.name} failed: {outcome}"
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


def _solvers_to_try(solver: str, P: Any, A: Any) -> tuple[type[Backend], ...]:
    m, n = A.shape
    entries = n * (n + m)
    if solver == "kernel":
        check_kernel_size(n, m)
        return (Kernel,)
    if entries > MAX_DENSE_ENTRIES:
        if solver == "daqp":
            raise SizeLimitError(
                f"{n} variables and {m} rows are too many for DAQP's dense matrices; "
                "use solver='osqp'"
            )
        return (Osqp,)
    on_P, on_A = ((M != 0).sum() for M in (P, A))
    most = _DAQP_ENTRIES if on_P > n else _DAQP_ENTRIES_IF_DIAGONAL
    is_large_and_sparse = entries > most and on_P + on_A < 0.05 * entries
    on_dense = (Daqp, LeastDistance) if entries <= _RESCUE_ENTRIES else (Daqp,)
    if solver == "osqp" or (solver == "auto" and is_large_and_sparse):
        return Osqp, *on_dense
    return *on_dense, Osqp
