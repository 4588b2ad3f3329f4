"""The rules that solve a quadratic program: command and vector."""

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import Callback, State, Vector, copy, kernel
from optctl.solvers import QuadraticProgram

from ._rows import VIOLATION, Rows, Rule

_BISECTIONS = 8


class CommandRule(Rule):
    """The admissible references that are nearest to the request, each within its band if it can be.

    Attributes:
        failure: Why the solver gave no reference in the last sample, if it did not.
    """

    request: State[Vector]
    solve: Callback

    def __init__(
        self, rows: Rows, weight: Array, band: Array, recovery: float, solver: str
    ) -> None:
        self._rows, self._Hv, self._weight, self._band = rows, rows.slope.T.copy(), weight, band
        self._has_band, self._recovery, self._solver = np.isfinite(band), recovery, solver
        self._movable = np.flatnonzero(self._Hv.any(axis=1))
        self.request, self.solve, self.failure = rows.v, self._move, ""
        self._set_up(weight, np.vstack([np.eye(len(band)), self._Hv[self._movable]]))

    def _set_up(self, P: Array, rows: Array) -> None:
        """Make the program. Its rows are the first move itself, the set's rows, then any others."""
        self._program = QuadraticProgram(P, rows, self._solver)
        self._lower, self._upper = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)

    def restart(self) -> None:
        """Forget the last solution. A first solve loads the solver, so no step waits for it."""
        wanted = np.ones(len(self.request)).reshape(-1, len(self._band))
        self._program.solve(self._gradient(wanted), None, np.full(len(self._upper), np.inf))
        self._program.reset()

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Take the request if it is admissible and stays as it is; else solve the program."""
        m, is_steady = len(rows.v), True
        for k in range(m, len(r)):
            is_steady = is_steady and r[k] == r[k - m]
        if is_steady and rows.admits(r):
            rows.move(r)
        else:
            copy(r, self.request)
            self.solve()

    def _move(self) -> None:
        v, slack = self._rows.v, self._rows.slack
        request = self.request.reshape(-1, len(v))
        move = self._best_move(request[0], request - v, slack)
        v += move
        slack -= self._Hv @ move
        if self.failure:
            self.has_failed = True

    def _gradient(self, wanted: Array) -> Array:
        """Return the cost's linear term, for the moves from `v` that would meet the request."""
        return -self._weight @ wanted.ravel()

    def _box(self, r: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the least and the largest move of each reference."""
        width = self._band.copy()
        width[self._has_band] *= np.abs(r[self._has_band])
        return wanted - width, wanted + width

    def _best_move(self, r: Array, wanted: Array, slack: Array) -> Array:
        m, gradient = len(r), self._gradient(wanted)
        room = slack[self._movable]
        kept = np.maximum(room, 0.0)
        least = np.where(room < -VIOLATION, (self._recovery or 1.0) * room, kept)
        lower, upper = self._box(r, wanted[0])
        self._lower[:m], self._upper[:m], self.failure = lower, upper, ""
        move = self._solve(gradient, least)
        if move is None and ((lower > 0) | (upper < 0)).any():
            self._lower[:m], self._upper[:m] = np.minimum(lower, 0), np.maximum(upper, 0)
            move = self._solve(gradient, least)
        if move is None and least.min(initial=0) < 0:
            # Bisect on the violation that is left, from none up to what holding leaves.
            low, high = 0.0, -least.min()
            move = self._solve(gradient, kept)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                better = self._solve(gradient, np.minimum(least + middle, kept))
                low, high, move = (middle, high, move) if better is None else (low, middle, better)
        if move is None:
            self.failure = self.failure or "the solver found no reference"
            return np.zeros(m)
        # The solver's tolerance is wider than the set's, so the move is cut back to fit.
        self.failure, load = "", self._Hv[self._movable] @ move
        over = load > kept + VIOLATION / 10
        return move * (kept[over] / load[over]).min(initial=1.0)

    def _solve(self, gradient: Array, room: Array) -> Array | None:
        m = len(self._band)
        self._upper[m : m + len(room)] = room
        result = self._program.solve(gradient, self._lower, self._upper)
        if result.status == "failed":
            self.failure = result.message
        return result.x[:m] if result.status == "optimal" else None


class VectorRule(CommandRule):
    """As `CommandRule`, but each reference stays between its last value and its request."""

    def _box(self, r: Array, wanted: Array) -> tuple[Array, Array]:
        return np.minimum(wanted, 0.0), np.maximum(wanted, 0.0)
