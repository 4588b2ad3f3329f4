"""Local refinement with IPOPT, of separate peaks or of a whole table.

A gradient method cannot settle on a jump in the equations, and an optimum often lies on one. So
each comparison in the equations keeps the outcome that it has at the start, and becomes a limit.
"""

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.offline import COMPARISONS, block_diagonal, has_comparisons, ipopt, rewritten

from ._surface import Points

_STANDOFF = 1e-7  # from a jump, relative to the typical distance: more than a file's rounding
_SETTINGS = {
    "max_iter": 60, "tol": 1e-9, "constr_viol_tol": 1e-10, "bound_relax_factor": 0.0,
    "mu_init": 1e-6, "bound_push": 1e-4, "bound_frac": 1e-4,
}  # fmt: skip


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
            the load and the set-points.
        scale: The typical size of `z`.
        bounds: Of the set-points, as two rows.
        sizes: The typical size of the value, the slacks, the conditions of validity and the gaps.
    """

    def __init__(
        self, smooth: casadi.Function, scale: Array, bounds: Array, sizes: list[Array]
    ) -> None:
        self._scale, self._lowest, self._span = scale, bounds[0], bounds[1] - bounds[0]
        self._gap_size = sizes[-1]
        n, free = len(scale), len(self._span)
        w = casadi.SX.sym("w", n + free)
        p = casadi.SX.sym("p", 2 + n + len(self._gap_size))
        worth, load, weights, outcomes = casadi.vertsplit(p, [0, 1, 2, 2 + n, p.numel()])
        residual, *rest = smooth(w[:n] * scale, outcomes)
        value, slacks, valid, gaps = (
            part / size if len(size) else part for part, size in zip(rest, sizes, strict=True)
        )
        goal = casadi.vertcat(load, self._lowest + w[n:] * self._span, np.zeros(n - 1 - free))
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
        self._solvers: dict[tuple[int, bool], casadi.Function] = {}

    def solve(
        self, start: Points, z: Array, weights: Array, size: Array, steps: Array | None
    ) -> Array | None:
        """Return the set-points, or None. `z` and the residual's `weights` have a row a point."""
        count, n = z.shape
        key = count, steps is not None
        if key not in self._solvers:
            self._solvers[key] = self._solver(*key)
        worth = np.ones(count) if steps is None else 1 / size
        p = np.column_stack([worth / worth.mean(), start["at"][:, 0], weights, start["gap"] > 0])
        w = np.hstack([z / self._scale, (start["at"][:, 1:] - self._lowest) / self._span])
        lower = np.zeros((count, self._point.numel_out(1)))
        if gaps := len(self._gap_size):
            lower[:, -gaps:] = np.fmin(_STANDOFF, np.abs(start["gap"]) / self._gap_size)
        upper = np.where(np.arange(lower.shape[1]) < n, 0.0, np.inf) + np.zeros((count, 1))
        links = np.empty((2, 0)) if steps is None else (steps / self._span).reshape(2, -1)
        is_state = np.tile(np.arange(w.shape[1]) < n, count)
        found = self._solvers[key](
            x0=w.ravel(),
            p=p.ravel(),
            lbx=np.where(is_state, -np.inf, 0.0),
            ubx=np.where(is_state, np.inf, 1.0),
            lbg=np.append(lower, links[0]),
            ubg=np.append(upper, links[1]),
        )
        if not self._solvers[key].stats()["success"]:
            return None
        return self._lowest + self._span * found["x"].full().reshape(w.shape)[:, n:]

    def _solver(self, count: int, linked: bool) -> casadi.Function:
        width, rows = self._point.numel_in(0), self._point.numel_out(1)
        x = casadi.MX.sym("x", width * count)
        p = casadi.MX.sym("p", self._point.numel_in(1) * count)
        columns = casadi.reshape(x, -1, count), casadi.reshape(p, -1, count)
        f, g = self._point.map(count)(*columns)
        links = casadi.DM(0, x.numel())
        if linked:
            factors = np.diff(np.eye(count), axis=0), np.eye(width)[len(self._scale) :]
            links = casadi.kron(*(casadi.sparsify(casadi.DM(factor)) for factor in factors))
        g = casadi.vertcat(casadi.vec(g), casadi.mtimes(links, x))

        def curvature(sigma: casadi.MX, multipliers: casadi.MX) -> casadi.MX:
            each = casadi.reshape(multipliers[: rows * count], rows, count)
            return block_diagonal(self._curvature, count, *columns, sigma, each)

        slopes = casadi.vertcat(block_diagonal(self._slopes, count, *columns), links)
        return ipopt({"x": x, "p": p, "f": casadi.sum2(f), "g": g}, slopes, curvature, _SETTINGS)
