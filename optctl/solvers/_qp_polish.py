"""Making an approximate solution of a sparse QP exact."""

from typing import Any

import numpy as np
import scipy.sparse

from optctl._core.arrays import Array

from ._qp_checks import NO_BOUND, is_optimal

_GUESSES = 8
_REFINEMENTS = 12
_REGULARIZATION = 1e-11


class Polisher:
    """Solves a scaled QP with a guess of its active rows as equalities, and corrects the guess.

    The factors of the last guess are kept, so a solve with the same active rows costs one sweep.
    """

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A, self.At = P, A, A.T
        self.n = P.shape[0]
        self.whole = scipy.sparse.block_array([[P, A.T], [A, None]], format="csr")
        signs = np.concatenate([np.ones(self.n), -np.ones(A.shape[0])])
        self.regular = self.whole + scipy.sparse.diags_array(_REGULARIZATION * signs)
        self.kept = np.empty(0, dtype=np.intp)
        self.factors: Any = None

    def passes(self, data: Array, x: Array, y: Array) -> bool:
        """Return whether a solution is optimal."""
        return is_optimal(data, x, y, self.P @ x, self.A @ x, self.At @ y)

    def polish(self, data: Array, x: Array, y: Array, sides: Array) -> tuple[Array, Array] | None:
        """Return a checked solution, or None. `sides` is 1 at an upper bound, -1 at a lower one."""
        n, m = self.n, len(y)
        lower, upper = data[n : n + m], data[n + m :]
        fixed = lower == upper
        for _ in range(_GUESSES):
            bounds = np.where(sides > 0, upper, lower)
            active = (fixed | (sides != 0)) & (np.abs(bounds) < NO_BOUND)
            target = np.concatenate([-data[:n], bounds])
            solution = self.solve(np.concatenate([x, y * active]), target, active)
            if solution is None:
                return None
            x, y = solution[:n], solution[n:]
            rows = self.A @ x
            slack = 5e-12 * np.abs(x).max() + 1e-13
            broken = (rows > upper + slack).astype(float) - (rows < lower - slack)
            wrong = active & ~fixed & (y * sides < -1e-12)
            sides = np.where(active, sides * ~wrong, broken)
            if not (wrong.any() or broken[~active].any()):
                break
        return (x, y) if self.passes(data, x, y) else None

    def solve(self, solution: Array, target: Array, active: Any) -> Array | None:
        """Refine `solution` in place, so that what the rows leave open stays where it was."""
        from scipy.sparse.linalg import splu

        kept = np.concatenate([np.arange(self.n), self.n + np.flatnonzero(active)])
        if not np.array_equal(kept, self.kept):
            try:
                self.factors, self.kept = splu(self.regular[kept][:, kept].T), kept
            except RuntimeError:  # singular
                return None
        before = np.inf
        for _ in range(_REFINEMENTS):
            residual = (target - self.whole @ solution)[kept]
            worst = np.abs(residual).max()
            if not 1e-15 < worst < before / 2:
                break
            solution[kept] += self.factors.solve(residual)
            before = worst
        return solution if worst < 1e-6 else None
