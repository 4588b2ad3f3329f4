"""A QP as a law sees it, whether a kernel solves it or a library in Python."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl.laws import Block, Callback, State, Vector, copy, fill, kernel

SOLVED, CONFLICT, UNSOLVED = range(3)


class Library(Block):
    """Solves a law's QP in Python, by a `QuadraticProgram` with a slack for each soft row.

    Attributes:
        is_first: Whether it solves every problem, or only those on which the kernel fails.
        follows_conflicts: Whether it also solves the problem that comes after a conflict. That is
            the relaxed one, and each of the two then keeps its own warm start.
        is_next: Whether the next problem is such a one.
        y: The multipliers of its last solution.
        message: Why the last solve that failed did so.
    """

    is_first: bool
    follows_conflicts: bool
    is_next: State[bool]
    y: State[Vector]
    solve: Callback
    forget: Callback

    def __init__(self, qp: "Qp", build: Any, is_first: bool) -> None:
        self.qp, self._build, self.is_first, self.message = qp, build, is_first, ""
        self.y, self.solve, self.forget = np.zeros(len(qp.lower)), self._solve, self._forget
        self._programs: dict[bytes, Any] = {}
        self._matrices: Any = None

    def first_solver(self) -> str:
        """Return the name of the solver that its programs try first."""
        return next((program.solver for program in self._programs.values()), "")

    def _forget(self) -> None:
        self.is_next = False
        if self.is_first and not (self._programs or len(self.qp.give)):
            self._solve()  # which loads the solver, so that no step waits for it
        for program in self._programs.values():
            program.reset()

    def _solve(self) -> int:
        qp, n = self.qp, len(self.qp.x)
        key, matrices = qp.give.tobytes(), qp.matrices()
        if matrices is not self._matrices:
            self._matrices, self._programs = matrices, {}
        if key not in self._programs:
            (P, A), soft = matrices, np.flatnonzero(qp.give)
            if not sparse.issparse(A) and not (np.isfinite(A).all() and np.isfinite(P).all()):
                self.message = "the problem's data is not finite"
                return UNSOLVED
            if len(soft):
                places = soft, np.arange(len(soft))
                slacks = sparse.csr_array((-qp.give[soft], places), shape=(A.shape[0], len(soft)))
                P = sparse.block_diag([P, sparse.eye_array(len(soft))])
                A = sparse.hstack([sparse.csr_array(A), slacks])
            self._programs[key] = self._build(P, A)
        program = self._programs[key]
        q = np.zeros(program.variables)
        q[:n] = qp.q
        result = program.solve(q, qp.lower, qp.upper)
        if result.status != "optimal":
            self.message = result.message
            return CONFLICT if result.status == "infeasible" else UNSOLVED
        qp.x[:], self.y[:] = result.x[:n], result.multipliers
        return SOLVED


class Qp(Block):
    """The vectors of a QP, and the kernels that a law calls. `DenseQp` describes them.

    Attributes:
        q: The cost's linear term.
        lower: The lower bound of each row.
        upper: The upper bound of each row.
        give: For each row, how far it gives way for a cost of 1/2; 0 if it is hard.
        x: The last solution.
        is_from_library: Whether the library gave that.
    """

    q: State[Vector]
    lower: State[Vector]
    upper: State[Vector]
    give: State[Vector]
    x: State[Vector]
    library: Library | None
    is_from_library: State[bool]

    def __init__(self, P: Any, A: Any, soft: int) -> None:
        (m, n), self._matrices = A.shape, (P, A)
        self.q = self.x = np.zeros(n)
        self.lower, self.upper = np.full(m, -np.inf), np.full(m, np.inf)
        self.give = np.zeros(m if soft else 0)

    def matrices(self) -> tuple[Any, Any]:
        """Return `P` and `A`; the same tuple for as long as they are the same."""
        return self._matrices

    @property
    def failure(self) -> str:
        """Why the last solve gave no solution."""
        alone = "the kernel solver ran out of iterations, or its result failed the check"
        return self.library.message if self.library else alone

    @property
    def solver(self) -> str:
        """The solver that is tried first, as far as that is known before the first solve."""
        library = self.library
        return library.first_solver() if library and library.is_first else "kernel"

    @kernel
    def reset(self) -> None:
        """Forget the last solution, the bounds and the gives."""
        self.clear()
        if self.library:
            self.library.forget()

    @kernel
    def clear(self) -> None:
        """Reset all but a library."""
        fill(self.x, 0.0)
        fill(self.q, 0.0)
        fill(self.give, 0.0)
        fill(self.lower, -math.inf)
        fill(self.upper, math.inf)
        self.restore()

    @kernel
    def solve(self) -> int:
        """Return 0 with the solution in x; or 1 if there is none; or 2 if none was found."""
        if self.library:
            outcome = UNSOLVED if self.library.is_first or self.library.is_next else self.find()
            self.is_from_library = outcome == UNSOLVED
            if self.is_from_library:
                outcome = self.library.solve()
            self.library.is_next = self.library.follows_conflicts and outcome == CONFLICT
            return outcome
        return self.find()

    @kernel
    def write_multipliers(self, y: Vector) -> None:
        """Write the multiplier of each row in the last solution."""
        if self.library and self.is_from_library:
            copy(self.library.y, y)
        else:
            self.spread_forces(y)

    @kernel
    def set_row(self, i: int, a: Vector) -> None:
        """Replace a row, which only a `VaryingQp` can."""

    @kernel
    def restore(self) -> None:
        """Forget what the kernel solver has kept."""

    @kernel
    def find(self) -> int:
        """Run the kernel solver."""
        return UNSOLVED

    @kernel
    def spread_forces(self, y: Vector) -> None:
        """Write the kernel solver's multipliers."""
