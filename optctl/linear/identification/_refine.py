"""The model whose simulation comes nearest to the log, by Levenberg and Marquardt's method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.jit import kernel

_CHUNK = 2000


class Model(NamedTuple):
    """`x+ = A x + B u`, `y = C x + D u + offset`, from the state `start`."""

    A: Array
    B: Array
    start: Array
    C: Array
    D: Array
    offset: Array

    def states(self, u: Array) -> Array:
        drive = (u @ self.B.T)[:, :, None]
        return _run(np.ascontiguousarray(self.A), drive, self.start[:, None].copy())[:, :, 0]

    def response(self, u: Array) -> Array:
        return self.states(u) @ self.C.T + u @ self.D.T + self.offset

    def cost(self, u: Array, y: Array) -> float:
        """Return the mean squared error, or infinity if the model is not stable."""
        if not np.isfinite(self.A).all() or np.abs(np.linalg.eigvals(self.A)).max() > 1 - 1e-9:
            return np.inf
        return float(np.mean((y - self.response(u)) ** 2))

    def moved(self, step: Array) -> "Model":
        """Return the model after a step in the order of `_normal_equations`."""
        (n, m), p = self.B.shape, len(self.C)
        upper, lower = (
            step[: n * (n + m + 1)].reshape(n, -1),
            step[n * (n + m + 1) :].reshape(p, -1),
        )
        changes = [w for rows in (upper, lower) for w in (rows[:, :n], rows[:, n:-1], rows[:, -1])]
        return Model(*(old + change for old, change in zip(self, changes, strict=True)))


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


def complete(A: Array, C: Array, u: Array, y: Array, direct: NDArray[np.bool_]) -> Model:
    """Return the model with these `A` and `C`; the rest enters linearly, so one step finds it."""
    n, m, p = len(A), u.shape[1], len(C)
    model = Model(A, np.zeros((n, m)), np.zeros(n), C, np.zeros((p, m)), np.zeros(p))
    H, gradient = _normal_equations(model, u, y, direct)
    return model.moved(_step(H, gradient, 1e-13))


def refine(model: Model, u: Array, y: Array, direct: NDArray[np.bool_], iterations: int) -> Model:
    """Return a stable model of locally least cost. `direct` marks the free columns of `D`."""
    cost, damping = model.cost(u, y), 1e-5
    for _ in range(iterations):
        H, gradient = _normal_equations(model, u, y, direct)
        while damping < 1e4:
            trial = model.moved(_step(H, gradient, damping))
            if (lower := trial.cost(u, y)) < cost:
                break
            damping *= 5
        else:
            break
        is_settled = lower > cost * (1 - 1e-4) and damping < 1e-4
        model, cost, damping = trial, lower, max(damping / 8, 1e-12)
        if is_settled or cost < 1e-20:
            break
    return model


def _step(H: Array, gradient: Array, damping: float) -> Array:
    size = np.sqrt(np.diag(H))
    size[size == 0] = 1.0
    scaled = H / np.outer(size, size) + damping * np.eye(len(H))
    return np.linalg.solve(scaled, gradient / size) / size


def _normal_equations(
    model: Model, u: Array, y: Array, direct: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """Return `J'J` and `J'e` for the rows of `[A B start]` and then those of `[C D offset]`.

    A change in `A[i, j]` adds `x_j` to state `i`. Driving the transposed system with `x_j` gives
    the effect of that for every `i` and every output at once.
    """
    (n, m), p = model.B.shape, len(model.C)
    x, width = model.states(u), n + m + 1
    error = y - x @ model.C.T - u @ model.D.T - model.offset
    carried = np.zeros((n, width, p))
    carried[:, -1] = model.C.T
    H, gradient = np.zeros(((n + p) * width,) * 2), np.zeros((n + p) * width)
    for first in range(0, len(u), _CHUNK):
        rows = slice(first, first + _CHUNK)
        steps = len(u[rows])
        sources = np.hstack([x[rows], u[rows], np.zeros((steps, 1))])
        drive = (sources[:, None, :, None] * model.C.T[None, :, None, :]).reshape(steps, n, -1)
        effects = _run(model.A.T.copy(), np.ascontiguousarray(drive), carried.reshape(n, -1))
        J = np.zeros((p, steps, n + p, width))
        J[:, :, :n] = effects.reshape(steps, n, width, p).transpose(3, 0, 1, 2)
        for i in range(p):
            J[i, :, n + i] = np.hstack([x[rows], u[rows] * direct, np.ones((steps, 1))])
        J = J.reshape(p * steps, -1)
        H, gradient = H + J.T @ J, gradient + J.T @ error[rows].T.ravel()
    return H, gradient
