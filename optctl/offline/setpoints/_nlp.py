"""Local refinement: of all peaks at once by `minimize_each`, or of one or a table by IPOPT.

A gradient method cannot settle on a jump in the equations, and an optimum often lies on one. So
each comparison in the equations keeps the outcome that it has at the start, and becomes a limit.
"""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
import scipy.sparse

from optctl._core.arrays import Array, Indices
from optctl.offline import COMPARISONS, block_diagonal, has_comparisons, ipopt, rewritten

from ._batch import Batch, minimize_each
from ._cells import Links
from ._surface import Points

_STANDOFF = 1e-7  # from a jump, relative to the typical distance: more than a file's rounding
_PENALTY, _FIRM = 1e4, 1e7  # for breaking a limit; for leaving a range, a piece or the valid region
_SETTINGS = {
    "max_iter": 60,
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "bound_relax_factor": 0.0,
    "mu_init": 1e-6,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
}
_FOR_MAPS = {"max_iter": 300, "mu_init": 1e-4}  # a whole map starts further from its optimum


def freeze_switches(z: casadi.SX, parts: list[casadi.SX]) -> tuple[casadi.Function, casadi.SX]:
    """Return `(z, outcomes) -> (*parts, gaps)`, and the gaps under the true outcomes.

    For each comparison `a < b` in the expressions, an outcome (0 or 1) stands in for its result,
    and its gap is `b - a`.
    """
    given = casadi.Function("given", [z], [casadi.densify(casadi.SX(part)) for part in parts])
    outcomes, gaps, true_gaps = casadi.SX(0, 1), casadi.SX(0, 1), casadi.SX(0, 1)

    def freeze(code: int, operands: list[casadi.SX]) -> casadi.SX | None:
        nonlocal outcomes, gaps, true_gaps
        if code not in COMPARISONS:
            return None
        gap, outcome = operands[1] - operands[0], casadi.SX.sym("outcome")
        true_gaps = casadi.vertcat(true_gaps, casadi.substitute(gap, outcomes, true_gaps > 0))
        outcomes, gaps = casadi.vertcat(outcomes, outcome), casadi.vertcat(gaps, gap)
        return outcome

    results = rewritten(given, [z], freeze) if has_comparisons(given) else given.call([z])
    return casadi.Function("smooth", [z, outcomes], [*results, gaps]), true_gaps


class Program:
    """Maximizes a weighted sum over points, each with its own states, inputs and set-points.

    Args:
        smooth: `(z, outcomes) -> (residual, value, slacks, valid, gaps)`. The residual starts with
            the loads and the set-points.
        loads: How many loads there are.
        scale: The typical size of `z`.
        bounds: Of the set-points, as two rows.
        sizes: The typical size of the value, the slacks, the conditions of validity and the gaps.
    """

    def __init__(
        self, smooth: casadi.Function, loads: int, scale: Array, bounds: Array, sizes: list[Array]
    ) -> None:
        self._scale, self._lowest, self._span = scale, bounds[0], bounds[1] - bounds[0]
        self._loads, self._limits, self._gap_size = loads, len(sizes[1]), sizes[-1]
        n, free = len(scale), len(self._span)
        w = casadi.SX.sym("w", n + free)
        p = casadi.SX.sym("p", 1 + loads + n + len(self._gap_size))
        worth, load, weights, outcomes = casadi.vertsplit(
            p, [0, 1, 1 + loads, 1 + loads + n, p.numel()]
        )
        residual, *rest = smooth(w[:n] * scale, outcomes)
        value, slacks, valid, gaps = (
            part / size if len(size) else part for part, size in zip(rest, sizes, strict=True)
        )
        goal = casadi.vertcat(load, self._lowest + w[n:] * self._span, np.zeros(n - loads - free))
        g = casadi.vertcat((residual - goal) / weights, slacks, valid, gaps * (2 * outcomes - 1))
        f, sigma, multipliers = -worth * value, casadi.SX.sym("s"), casadi.SX.sym("m", g.numel())
        hessian = casadi.hessian(sigma * f + casadi.dot(multipliers, g), w)[0]
        slopes = casadi.jacobian(g, w)
        # IPOPT steps back from a value that is NaN, but gives up at a slope that is.
        poison = 1e-300 * casadi.sum1(casadi.sum2(slopes))
        self._point = casadi.Function("point", [w, p], [f, g + poison])
        self._slopes = casadi.Function("slopes", [w, p], [slopes])
        self._curvature = casadi.Function(
            "curvature", [w, p, sigma, multipliers], [casadi.triu(hessian)]
        )

    def solve(
        self, start: Points, z: Array, weights: Array, size: Array, links: Links | None
    ) -> Array | None:
        """Return the set-points of one point, or of linked ones; None if IPOPT fails.

        `z` and the residual's `weights` have a row for each point.
        """
        count, n = z.shape
        solver = self._lone_solver if links is None else self._solver(count, _changes(links, count))
        w, p, lower = self._data(start, z, weights, 1 / size / np.mean(1 / size))
        upper = np.where(np.arange(lower.shape[1]) < n, 0.0, np.inf) + np.zeros((count, 1))
        steps = np.empty((2, 0)) if links is None else (links.steps / self._span).reshape(2, -1)
        is_state = np.tile(np.arange(w.shape[1]) < n, count)
        found = solver(
            x0=w.ravel(),
            p=p.ravel(),
            lbx=np.where(is_state, -np.inf, 0.0),
            ubx=np.where(is_state, np.inf, 1.0),
            lbg=np.append(lower, steps[0]),
            ubg=np.append(upper, steps[1]),
        )
        if not solver.stats()["success"]:
            return None
        return self._lowest + self._span * found["x"].full().reshape(w.shape)[:, n:]

    def solve_many(
        self, start: Points, z: Array, weights: Array, reach: float
    ) -> tuple[Array, Any]:
        """Return the set-points of points that have no links, and whether each was found."""
        (count, n), free = z.shape, len(self._span)
        w, p, lower = self._data(start, z, weights, np.ones(count))
        lower, (first, second) = np.pad(lower, ((0, 0), (0, 2 * free))), self._batches

        def slopes(rows: Indices, at: Array) -> list[Array]:
            gradient, g, J = first(np.hstack([at, p[rows]]))
            return [gradient, g - lower[rows], J.reshape(*g.shape, -1)]

        def curvature(rows: Indices, at: Array, multipliers: Array) -> Array:
            (W,) = second(np.hstack([at, p[rows], multipliers[:, : -2 * free]]))
            return W.reshape(*at.shape, -1)

        penalty = np.where(np.arange(lower.shape[1] - n) < self._limits, _PENALTY, _FIRM)
        with np.errstate(all="ignore"):
            found, settled = minimize_each(slopes, curvature, w, n, penalty, reach)
        return self._lowest + self._span * np.clip(found[:, n:], 0, 1), settled

    @cached_property
    def _lone_solver(self) -> Any:
        return self._solver(1, casadi.DM(0, 1))

    @cached_property
    def _batches(self) -> tuple[Batch, Batch]:
        """Return the first derivatives, with the ranges as last constraints, and the second."""
        w, p, _, multipliers = self._curvature.sx_in()
        (f, g), shares = self._point(w, p), w[len(self._scale) :]
        ranges = casadi.vertcat(shares, 1 - shares)
        J = casadi.vertcat(self._slopes(w, p), casadi.jacobian(ranges, w))
        hessian = casadi.triu2symm(self._curvature(w, p, 1, multipliers))
        first = Batch(casadi.vertcat(w, p), [casadi.gradient(f, w), casadi.vertcat(g, ranges), J.T])
        return first, Batch(casadi.vertcat(w, p, multipliers), [hessian])

    def _data(self, start: Points, z: Array, weights: Array, worth: Array) -> list[Array]:
        """Return the unknowns, the parameters and the constraints' lower bounds, a row a point."""
        loads, setpoints = np.hsplit(start["at"], [self._loads])
        p = np.column_stack([worth, loads, weights, start["gap"] > 0])
        w = np.hstack([z / self._scale, (setpoints - self._lowest) / self._span])
        lower = np.zeros((len(z), self._point.numel_out(1)))
        if gaps := len(self._gap_size):
            lower[:, -gaps:] = np.fmin(_STANDOFF, np.abs(start["gap"]) / self._gap_size)
        return [w, p, lower]

    def _solver(self, count: int, changes: casadi.DM) -> Any:
        width, rows = self._point.numel_in(0), self._point.numel_out(1)
        x = casadi.MX.sym("x", width * count)
        p = casadi.MX.sym("p", self._point.numel_in(1) * count)
        columns = casadi.reshape(x, -1, count), casadi.reshape(p, -1, count)
        f, g = self._point.map(count)(*columns)
        links = casadi.kron(changes, casadi.sparsify(casadi.DM(np.eye(width)[len(self._scale) :])))
        g = casadi.vertcat(casadi.vec(g), casadi.mtimes(links, x))

        def curvature(sigma: casadi.MX, multipliers: casadi.MX) -> casadi.MX:
            each = casadi.reshape(multipliers[: rows * count], rows, count)
            return block_diagonal(self._curvature, count, *columns, sigma, each)

        slopes = casadi.vertcat(block_diagonal(self._slopes, count, *columns), links)
        settings = _SETTINGS | (_FOR_MAPS if self._loads > 1 and changes.size1() else {})
        return ipopt({"x": x, "p": p, "f": casadi.sum2(f), "g": g}, slopes, curvature, settings)


def _changes(links: Links, count: int) -> casadi.DM:
    """Return the matrix that gives the change along each link from a value at each point."""
    each = scipy.sparse.eye(count, format="csr")
    return casadi.DM(scipy.sparse.csc_matrix(each[links.second] - each[links.first]))
