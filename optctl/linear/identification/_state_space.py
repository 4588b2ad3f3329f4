"""A stable state-space model with every entry free, behind a dead time at each input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.signal

from optctl._core.arrays import Array
from optctl._core.jit import kernel

from ._faults import Mask
from ._rate import continuous
from ._refine import CHUNK


@dataclass(frozen=True)
class StateSpace:
    """`x+ = A x + B u`, `y = C x + D u`. `direct` marks the columns of `D` that are free."""

    matrix: Array  # [[A, B], [C, D]]
    direct: Mask
    delays: Array
    growth = (1.0, 0.0)

    @classmethod
    def without_gain(cls, A: Array, C: Array, direct: Mask, delays: Array) -> "StateSpace":
        return cls(np.pad(np.vstack([A, C]), ((0, 0), (0, len(direct)))), direct, delays)

    @property
    def order(self) -> int:
        return self.matrix.shape[1] - len(self.direct)

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        M, n = self.matrix, self.order
        return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]

    @property
    def theta(self) -> Array:
        return self.matrix.ravel()

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        reach = np.full(self.matrix.shape, np.inf)
        reach[self.order :, self.order :][:, ~self.direct] = 0.0
        return -reach.ravel(), reach.ravel()

    @property
    def size(self) -> int:
        """A change of coordinates changes nothing, which takes as many entries as `A` has."""
        return int(np.less(*self.bounds).sum() + np.count_nonzero(self.delays)) - self.order**2

    def time_constants(self) -> Array:
        sizes = np.abs(np.linalg.eigvals(self.parts[0]))
        return -1 / np.log(np.clip(sizes, 1e-9, 1 - 1e-12))

    def at(self, theta: Array) -> "StateSpace":
        return replace(self, matrix=theta.reshape(self.matrix.shape))

    def transfer(self, i: int, j: int) -> tuple[Array, Array]:
        """Return the numerator and the denominator in `s` from an input to an output."""
        A, B, C, D = self.parts
        top, bottom = scipy.signal.ss2tf(*continuous(A, B), C, D, j)
        return top[i, 0 if self.direct[j] else 1 :], bottom

    def figures(self) -> Array:
        A, B, C, D = self.parts
        gains = C @ np.linalg.solve(np.eye(len(A)) - A, B) + D
        return np.array(np.broadcast_arrays(gains, self.time_constants().max(), self.delays))

    def response(self, u: Array, start: Array) -> Array:
        if not np.isfinite(self.matrix).all() or self.time_constants().max() > 1e9:
            return np.full((len(u), len(self.matrix) - self.order), np.nan)
        return self._states_and_inputs(u, start) @ self.matrix[self.order :].T

    def slopes(self, u: Array, start: Array) -> Iterator[Array]:
        """A change in `A[i, j]` adds `x_j` to state `i`. Driving the transposed system with `x_j`
        gives the effect of that for every `i` and every output at once.
        """
        (A, _, C, _), signals = self.parts, self._states_and_inputs(u, start)
        (p, n), width = C.shape, signals.shape[1]
        carried = np.zeros((n, width + 1, p))
        carried[:, -1] = C.T
        for first in range(0, len(u), CHUNK):
            sources = np.pad(signals[first : first + CHUNK], ((0, 0), (0, 1)))
            steps = len(sources)
            drive = (sources[:, None, :, None] * C.T[None, :, None, :]).reshape(steps, n, -1)
            effects = _run(A.T.copy(), np.ascontiguousarray(drive), carried.reshape(n, -1))
            effects = effects.reshape(steps, n, width + 1, p).transpose(3, 0, 1, 2)
            J = np.zeros((p, steps, (n + p) * width + n))
            J[:, :, : n * width] = effects[..., :-1].reshape(p, steps, -1)
            J[:, :, -n:] = effects[..., -1]
            for i in range(p):
                J[i, :, (n + i) * width : (n + i + 1) * width] = sources[:, :-1]
            yield J

    def _states_and_inputs(self, u: Array, start: Array) -> Array:
        (A, B, _, _), u = self.parts, as_felt(u, self.delays)
        x = _run(A.copy(), (u @ B.T)[:, :, None].copy(), start[:, None].copy())
        return np.hstack([x[:, :, 0], u])


def as_felt(u: Array, delays: Array) -> Array:
    """Return the inputs as they reach the plant. Before the first row they were as in it."""
    if not delays.any():
        return u
    rows = np.arange(len(u))
    return np.column_stack([np.interp(rows - d, rows, w) for d, w in zip(delays, u.T, strict=True)])


@kernel
def _run(A: Array, drive: Array, X: Array) -> Array:
    """Return each `X` of `X+ = A X + drive[k]`, and leave the one after the last in `X`."""
    steps, n, columns = drive.shape
    history = np.empty((steps, n, columns))
    for k in range(steps):
        for i in range(n):
            for c in range(columns):
                history[k, i, c] = X[i, c]
                X[i, c] = drive[k, i, c]
        for i in range(n):
            for j in range(n):
                for c in range(columns):
                    X[i, c] += A[i, j] * history[k, j, c]
    return history
