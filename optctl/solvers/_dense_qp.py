"""A dense quadratic program that a law can solve, as machine code and as C."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from optctl._core.arrays import Array
from optctl._core.errors import InputError, SizeLimitError
from optctl.laws import (
    SINGLE,
    Integers,
    Matrix,
    State,
    Vector,
    all_finite,
    clip,
    copy,
    fill,
    kernel,
)

from ._active_set import ActiveSet, dot, solve_lower, solve_upper
from ._dual_method import DualMethod, rounding
from ._law_qp import CONFLICT, SOLVED, UNSOLVED
from ._qp_checks import NO_BOUND

_MOST_ENTRIES = 20_000_000
_FLAT = 1e-13  # a curvature below this share of the diagonal is none
_PULL = 1e-6  # the curvature that stands in for none
_ROUNDS = 100


class DenseQp(DualMethod):
    """Minimize `x' P x / 2 + q' x` subject to `lower <= A x <= upper`, for constant `P` and `A`.

    Hold it as a field of a block. In a kernel:

    1. Call `reset()` from the law's own `reset`. It forgets the warm start, and clears `q`, the
       bounds and the gives.
    2. Fill `q`, `lower` and `upper`, which keep their values. `math.inf` is no bound, and equal
       bounds fix a row.
    3. `solve()` returns `SOLVED`, and `x` is then the solution; or `CONFLICT`, if a weighted sum of
       the rows proves that there is none; or `UNSOLVED`, after too many iterations, a failed check
       or data that is not finite. With the last two, `x` stays as it was.
    4. `write_multipliers(y)` gives a multiplier for each row, positive at an upper bound.

    Each solve starts from the last active rows, and once more from none if that fails. Scaling a
    row or a variable changes nothing. With sizes measured in the norm of `P`, a row may miss its
    bound by 4e-13 of the size of `x` (1e-6 in float), and by up to 64 times that where rows
    conflict by rounding alone. A zero row must hold exactly. See `VaryingQp` for changing matrices,
    and `qp_for_law` for letting the user choose another solver.

    Args:
        P: Symmetric and positive semidefinite. Directions that cost nothing take a few solves, each
            with a weak pull toward the last answer.
        A: The rows.
        soft: How many rows may be soft at once. Row `i` is soft while `give[i]` is positive: it may
            then be passed by any amount `s`, at the cost `(s / give[i])^2 / 2`.
        iterations: The most rows that may enter or leave in one attempt.
        sizes: The usual size of each variable, needed only for those that cost nothing.

    Attributes:
        root: The Cholesky factor of the cost, packed line by line; empty for the identity.
        pull: The curvature that was added to each variable; empty if none was.
        trial: The solution of the last round.

    Examples:
        >>> qp = DenseQp(np.eye(2), [[1.0, 1.0]])
        >>> qp.q[:], qp.upper[:] = [-2.0, -1.0], 1.0
        >>> qp.solve() == SOLVED, qp.x.round(9) + 0
        (True, array([1., 0.]))
    """

    root: Vector
    pull: Vector
    trial: State[Vector]

    def __init__(
        self,
        P: ArrayLike,
        A: ArrayLike,
        *,
        soft: int = 0,
        iterations: int | None = None,
        sizes: ArrayLike = 1.0,
    ) -> None:
        hessian, rows = np.asarray(P, float), np.asarray(A, float)
        m, n = rows.shape
        capacity = check_kernel_size(n, m, soft)
        super().__init__(hessian, rows, soft)
        if not np.array_equal(hessian, np.eye(n)):
            self.pull = pull = _pull(hessian, np.broadcast_to(sizes, n))
            root = np.linalg.cholesky(hessian + np.diag(pull) if len(pull) else hessian)
            self.root = root[np.tril_indices(n)]
            rows = solve_triangular(root, rows.T, lower=True).T
        lengths = np.linalg.norm(rows, axis=1)
        self.scale = np.divide(1.0, lengths, out=np.zeros(m), where=lengths > 0)
        self.rows = rows * self.scale[:, None]
        self.ends = n - (rows[:, ::-1] != 0).argmax(axis=1)
        self.trial = self.target = self.point = self.seen = np.zeros(n)
        self.room, self.active = np.zeros(m), ActiveSet(n, capacity, soft > 0)
        self.most_iterations = iterations or 20 + 4 * capacity + min(m, 20 * capacity)

    @kernel
    def restore(self) -> None:
        """Forget the active rows."""
        self.active.count, self.active.removals, self.is_stale = 0, 0, False

    @kernel
    def find(self) -> int:
        """Return 0 with the solution in x; or 1 if there is none; or 2 if none was found."""
        outcome = self.check_bounds()
        if outcome != SOLVED:
            return outcome
        if len(self.pull) > 0:
            copy(self.x, self.trial)
        for _ in range(_ROUNDS if len(self.pull) > 0 else 1):
            for j in range(len(self.q)):
                self.target[j] = -self.q[j]
            for j in range(len(self.pull)):
                self.target[j] += self.pull[j] * self.trial[j]
            self.to_round(self.target)
            if not dot(self.target, self.target) < NO_BOUND * (1.0 if SINGLE else NO_BOUND):
                break
            is_warm = self.active.count > 0
            outcome = self.attempt()
            if outcome == UNSOLVED and is_warm:
                self.active.count = 0
                outcome = self.attempt()
            if outcome == CONFLICT:
                return CONFLICT
            if len(self.root) > 0:
                solve_upper(self.root, self.point)
            if outcome == UNSOLVED or not all_finite(self.point):
                break
            square, enough = 0.0, (10.0 if SINGLE else 1e3) * self.tolerance
            for j in range(len(self.pull)):
                change = self.point[j] - self.trial[j]
                square += self.pull[j] * change * change
                self.trial[j] = self.point[j]
            if square <= enough * enough:
                copy(self.point, self.x)
                return SOLVED
        self.active.count = 0
        return UNSOLVED

    @kernel
    def check_bounds(self) -> int:
        """Return 1 if some row can never hold, 2 if some data is NaN or huge, and else 0."""
        outcome = SOLVED
        for i in range(len(self.scale)):
            low, high = self.lower[i], self.upper[i]
            if low < high and self.scale[i] > 0.0 and high > -NO_BOUND and low < NO_BOUND:
                continue
            if not (low < NO_BOUND and high > -NO_BOUND and self.scale[i] >= 0.0):
                return UNSOLVED
            is_stuck = self.scale[i] == 0.0 and (low > 0.0 or high < 0.0)
            if len(self.give) > 0:
                is_stuck = is_stuck and self.give[i] == 0.0
            if is_stuck or low - high > rounding() * abs(high):
                outcome, self.culprit = CONFLICT, 0
        return outcome

    @kernel
    def to_round(self, v: Vector) -> None:
        """Turn a gradient or a row into the coordinates in which the cost is a plain square."""
        if len(self.root) > 0:
            solve_lower(self.root, v)

    @kernel
    def spread_forces(self, y: Vector) -> None:
        """Write the multiplier of each row in the last solution."""
        fill(y, 0.0)
        for i in range(len(self.give)):
            if self.scale[i] == 0.0 and self.give[i] > 0.0:
                y[i] = -clip(0.0, self.lower[i], self.upper[i]) / (self.give[i] * self.give[i])
        for j in range(min(self.active.count, len(self.active.row))):
            i = self.active.row[j]
            y[i] = self.active.force[j] * self.scale[i]


class VaryingQp(DenseQp):
    """A `DenseQp` whose rows, and if need be whose `P`, a kernel may replace.

    - `set_row(i, a)` replaces row `i` of `A`. It may be all zeros.
    - `set_hessian(P)` replaces `P`, of which it reads the lower triangle. Every row must be set
      after it, and so must be kept by the caller. It returns False if `P` is not positive definite;
      `solve` then returns `UNSOLVED` until another is set.

    The next solve still starts from the rows that were active. After `reset()`, `P` is the one
    given here, and every row is zero.

    Args:
        P: Positive definite. See `DenseQp` for the keyword arguments.
        rows: How many rows there are.

    Attributes:
        first_root: The factor of the cost after a reset.

    Examples:
        >>> qp = VaryingQp(np.eye(2), 1)
        >>> qp.set_hessian(np.diag([1.0, 3.0]))
        True
        >>> qp.set_row(0, np.ones(2))
        >>> qp.q[:], qp.upper[:] = [-1.0, -3.0], 1.0
        >>> qp.solve() == SOLVED, qp.x.round(9)
        (True, array([0.25, 0.75]))
    """

    rows: State[Matrix]
    ends: State[Integers]
    scale: State[Vector]
    root: State[Vector]
    first_root: Vector

    def __init__(
        self, P: ArrayLike, rows: int, *, soft: int = 0, iterations: int | None = None
    ) -> None:
        n = len(np.asarray(P))
        super().__init__(P, np.zeros((rows, n)), soft=soft, iterations=iterations)
        if len(self.pull):
            raise InputError("P must be positive definite; give every variable a weight")
        self.first_root = self.root = self.root if len(self.root) else np.eye(n)[np.tril_indices(n)]

    @classmethod
    def plain(cls, variables: int, rows: int, soft: int, iterations: int | None) -> "VaryingQp":
        """Return one whose `P` stays the identity, so that a new row costs no triangular solve."""
        qp = cls(np.eye(variables), rows, soft=soft, iterations=iterations)
        qp.first_root = qp.root = np.zeros(0)
        return qp

    def matrices(self) -> tuple[Array, Array]:
        """Return the present `P` and `A`, from their factors."""
        root = np.eye(len(self.q))
        if len(self.root):
            root[np.tril_indices(len(root))] = self.root
        return root @ root.T, self.rows @ root.T / np.where(self.scale, self.scale, 1.0)[:, None]

    @kernel
    def restore(self) -> None:
        """Take the first cost again, and zero rows."""
        self.active.count, self.active.removals, self.is_stale = 0, 0, False
        copy(self.first_root, self.root)
        for i in range(len(self.scale)):
            fill(self.rows[i], 0.0)
            self.scale[i], self.ends[i] = 0.0, 0

    @kernel
    def set_hessian(self, P: Matrix) -> bool:
        """Factor a new cost by Cholesky's method, and return whether it is positive definite."""
        root, n = self.root, len(self.q)
        for i in range(n):
            line = i * (i + 1) // 2
            copy(P[i], self.target[:i])
            solve_lower(root, self.target[:i])
            for j in range(i):
                root[line + j] = self.target[j]
            square = P[i, i] - dot(self.target[:i], self.target)
            if not (square > 0.25 * rounding() * P[i, i] and math.isfinite(square)):
                fill(root, 0.0)
                return False
            root[line + i] = math.sqrt(square)
        return True

    @kernel
    def set_row(self, i: int, a: Vector) -> None:
        """Replace a row."""
        copy(a, self.target)
        self.to_round(self.target)
        length = math.sqrt(dot(self.target, self.target))
        # A row that is not finite leaves NaN here, for `solve` to find.
        self.scale[i] = 0.0 if length == 0.0 else 1.0 / length + 0.0 * length
        self.ends[i], self.is_stale = 0, True
        for j in range(len(self.target)):
            self.rows[i, j] = self.scale[i] * self.target[j]
            if self.target[j] != 0.0:
                self.ends[i] = j + 1


def check_kernel_size(n: int, m: int, soft: int = 0) -> int:
    """Return how many of `m` rows can be active at once, if a `DenseQp` of this size fits."""
    capacity = max(min(m, n + soft), 1)
    if n * (n + m) + capacity * (n + capacity // 2) > _MOST_ENTRIES:
        raise SizeLimitError(
            f"{n} variables and {m} rows are too many for the kernel solver's dense matrices; "
            "use fewer, or solver='osqp'"
        )
    return capacity


def _pull(P: Array, sizes: Array) -> Array:
    """Return the curvature to add to each variable, so that `P` is definite; empty if it is."""
    diagonal = P.diagonal()
    costs = diagonal > 0
    unit = P[np.ix_(costs, costs)] / np.sqrt(np.outer(diagonal[costs], diagonal[costs]))
    least = np.linalg.eigvalsh(unit).min(initial=1.0)
    if least < -_PULL / 2 or P[~costs].any():
        raise InputError("the cost is not convex; give a positive semidefinite matrix")
    pull = _PULL * np.where(costs, diagonal * (least < _FLAT), sizes**-2.0)
    return pull if pull.any() else np.zeros(0)
