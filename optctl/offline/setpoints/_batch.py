"""Thousands of small problems at once: CasADi expressions, linear systems and local optima."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array, Indices

_ITERATIONS = 60
_FIRST_BARRIER, _LAST_BARRIER = 1e-5, 1e-11
_TO_BOUNDARY = 0.995
_CHUNK = 1024


class Batch:
    """Evaluates expressions of `z` at many rows, with no copy into CasADi's own matrices."""

    def __init__(self, z: casadi.SX, parts: list[casadi.SX]) -> None:
        whole = casadi.densify(casadi.vertcat(*(casadi.vec(part) for part in parts)))
        self._function = casadi.Function("batch", [z], [whole])
        self._ends = np.cumsum([0] + [part.numel() for part in parts]).tolist()
        self._buffers: dict[int, Any] = {}

    def __call__(self, z: Array) -> list[Array]:
        rows, result = np.ascontiguousarray(z), np.empty((len(z), self._ends[-1]))
        done = 0
        while done < len(z):  # in powers of two, since each size needs a function of its own
            size = min(_CHUNK, 1 << (len(z) - done).bit_length() - 1)
            if size not in self._buffers:
                self._buffers[size] = self._function.map(size).buffer()
            buffer, run = self._buffers[size]
            buffer.set_arg(0, rows[done : done + size].data)
            buffer.set_res(0, result[done : done + size].data)
            run()
            done += size
        return [result[:, a:b] for a, b in zip(self._ends, self._ends[1:], strict=False)]


def solve_each(A: Array, B: Array) -> Any:
    """Return `X` with `A[k] @ X[k] = B[k]`; where `A[k]` is singular, that of least squares."""
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(A, rcond=1e-13) @ B


def minimize_each(
    slopes: Callable[[Indices, Array], list[Array]],
    curvature: Callable[[Indices, Array, Array], Array],
    start: Array,
    n: int,
    penalty: Array,
    reach: float,
) -> tuple[Array, Any]:
    """Return a local minimum near each row of `start`, and whether each search has settled.

    This is a primal-dual barrier method (Nocedal and Wright, Numerical Optimization, chapter 19).
    The first `n` constraints are equations that fix the first `n` unknowns, so each step is taken
    in the few unknowns that are left. The other constraints, `c >= 0`, are elastic: a problem
    that has no feasible point settles where it breaks them least. There is no line search, so the
    caller must check what it gets.

    Args:
        slopes: `(rows, w) -> (gradient, constraints, their Jacobian)` of some of the problems.
        curvature: `(rows, w, multipliers) -> ` the Hessian of the Lagrangian.
        start: The unknowns, one problem a row.
        n: The number of equations.
        penalty: The cost of breaking each inequality by 1.
        reach: The longest step of the unknowns that are left.
    """
    found, settled = start.copy(), np.zeros(len(start), dtype=bool)
    rows, w = np.arange(len(start)), start.copy()
    barrier = np.full((len(start), 1), _FIRST_BARRIER)
    # With c = slack - excess, `primal` holds those two, and `dual` their multipliers.
    c = slopes(rows, w)[1][:, n:]
    primal = np.maximum([c, -c], [np.full_like(c, 1e-3), barrier / penalty])
    dual = np.minimum(barrier / primal, penalty / 2)
    dual = np.where(dual < dual[::-1], dual, penalty - dual[::-1])
    dual = np.where(c < 0, dual, [barrier / primal[0], penalty - barrier / primal[0]])
    for _ in range(_ITERATIONS):
        gradient, g, J = slopes(rows, w)
        sound = np.isfinite(J.sum(axis=(1, 2)) + g.sum(axis=1) + gradient.sum(axis=1))
        J[~sound], g[~sound], gradient[~sound] = np.eye(*J.shape[1:]), 0, 0
        c, C, H = g[:, n:], J[:, n:], J[:, :n]
        pull = gradient - np.einsum("kij,ki->kj", C, dual[0])
        tied = solve_each(H[:, :, :n].mT, -pull[:, :n, None])[..., 0]
        W = curvature(rows, w, np.hstack([tied, -dual[0]]))
        # Along `basis @ (1, move)` the equations hold to first order.
        basis = np.zeros((*w.shape, 1 + w.shape[1] - n))
        basis[:, :n] = -solve_each(H[:, :, :n], np.dstack([g[:, :n], H[:, :, n:]]))
        basis[:, n:, 1:] = np.eye(w.shape[1] - n)
        W, C = basis.mT @ W @ basis, C @ basis
        give = (primal / dual).sum(axis=0)
        short = barrier / dual[0] - barrier / dual[1] - c - C[..., 0]
        force = np.einsum("kij,ki->kj", C, short / give) - np.einsum("kij,ki->kj", basis, pull)
        stiffness = (W + C.mT @ (C / give[..., None]))[:, 1:, 1:]
        sound &= np.isfinite(stiffness.sum(axis=(1, 2)))
        sizes, directions = np.linalg.eigh(np.where(sound[:, None, None], stiffness, 1.0))
        along = np.einsum("kij,ki->kj", directions, (force - W[:, 0])[:, 1:])
        move = np.einsum("kij,kj->ki", directions, along / np.maximum(np.abs(sizes), 1e-10))
        step = basis[..., 0] + np.einsum("kij,kj->ki", basis[..., 1:], move)
        rise = (short - np.einsum("kij,kj->ki", C[..., 1:], move)) / give
        dual_step = np.array([rise, -rise])
        primal_step = (barrier - primal * dual_step) / dual - primal
        length = np.abs(move).max(axis=1, keepdims=True)
        share = np.minimum(_inside(primal, primal_step), reach / np.maximum(length, reach))
        w, primal = w + share * step, primal + share * primal_step
        dual_share = _inside(dual, dual_step)
        dual = dual + dual_share * dual_step
        is_whole = np.minimum(share, dual_share) > 0.9
        is_still = np.abs(step).max(axis=1, keepdims=True) < 1e-7
        done = sound & (is_whole & is_still & (barrier <= _LAST_BARRIER))[:, 0]
        barrier = np.where(is_whole, np.maximum(0.03 * barrier, _LAST_BARRIER), barrier)
        found[rows[done]], settled[rows[done]] = w[done], True
        going = sound & ~done
        rows, w, barrier = rows[going], w[going], barrier[going]
        primal, dual = primal[:, going], dual[:, going]
        if not len(rows):
            break
    return found, settled


def _inside(values: Array, step: Array) -> Array:
    """Return the share of each problem's step, at most 1, that keeps its values positive."""
    return _TO_BOUNDARY / np.maximum((-step / values).max(axis=(0, 2)), _TO_BOUNDARY)[:, None]
