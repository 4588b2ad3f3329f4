"""A slower method for a dense QP on which the fast solvers fail, and proofs of infeasibility."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from optctl._core.arrays import Array, Indices

from ._qp_backends import OUT_OF_ITERATIONS, UNCHECKED, Backend, Conflict, Outcome, dense
from ._qp_checks import NO_BOUND, is_optimal, leeway, proves_conflict

_CORRECTIONS = 3
_FLAT = 1e-15  # a curvature below this share of the largest is rounding noise
# For each round, the root of the curvature that stands in for none. A weak one is the less exact.
_PULLS = (1e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-8, 1e-6, 1e-4, 1e-2)


class LeastDistance(Backend):
    """Finds the nearest point of a polyhedron by nonnegative least squares (Lawson and Hanson).

    DAQP works with the products of rows, so it takes two at an angle of 1e-6 for parallel, and may
    then call a problem infeasible. Weights or gains of very different size make such rows. This
    method uses only orthogonal transformations, and where rows do conflict it gives the proof.

    Each round solves for a correction to the last. That removes rounding errors, and lets a
    direction without a cost have a small one, which pulls only toward the last round's answer.
    """

    name = "the least-distance method"

    def __init__(self, P: Any, A: Any, data: Array, iterations: int | None) -> None:
        super().__init__(P, A, data, iterations)
        self.P, self.A = dense(P), dense(A)

    def solve(self, size: float) -> Outcome:
        q, lower, upper = self.vectors
        fixed = lower == upper
        if self.workspace is None or not np.array_equal(fixed, self.workspace[0]):
            basis, is_flat = _round_basis(self.P, self.A[fixed])
            self.workspace = fixed, basis, self.A @ basis, is_flat
        bounds = np.concatenate([upper, -lower])
        sides = np.flatnonzero(bounds < NO_BOUND)
        rows, signs = sides % max(len(upper), 1), np.where(sides < len(upper), 1.0, -1.0)
        outcome: Outcome = UNCHECKED
        # Rows that conflict only by rounding are moved apart, by less than the check allows.
        for share in (0.0, 0.9):
            try:
                outcome = self.refine(q, rows, signs, bounds[sides] + share * leeway(bounds[sides]))
            except RuntimeError:
                return OUT_OF_ITERATIONS
            if not isinstance(outcome, str):
                break
        return outcome

    def refine(self, q: Array, rows: Indices, signs: Array, bounds: Array) -> Outcome:
        """Solve with the one-sided rows `signs * A[rows] x <= bounds`."""
        P, A, x = self.P, self.A, np.zeros(len(q))
        _, first_basis, turned, is_flat = self.workspace

        def room() -> Array:
            return bounds - signs * (A @ x)[rows]

        for pull in _PULLS:
            stretch = np.where(is_flat, 1 / pull, 1.0)
            basis, G = first_basis * stretch, turned[rows] * stretch
            scale = 1 / np.linalg.norm(G, axis=1)
            factors = signs * scale
            G *= factors[:, None]
            gradient = (P @ x + q) @ basis
            weights = _pressing_rows(G, room() * scale + G @ gradient, self.iterations)
            proof, y = np.zeros((2, len(A)))
            np.add.at(proof, rows, weights * factors)
            if conflict := self.conflict(proof):
                return conflict
            active = np.flatnonzero(weights)
            Q, R = np.linalg.qr(G[active].T)
            if len(active) > len(q) or not (np.abs(R.diagonal()) > _FLAT).all():
                break
            for _ in range(_CORRECTIONS):  # Newton's steps, with the active rows as equalities
                gradient = (P @ x + q + y @ A) @ basis
                pushes = -gradient @ Q - solve_triangular(R, (room() * scale)[active], "T")
                x -= basis @ (gradient + Q @ pushes)
                np.add.at(y, rows[active], solve_triangular(R, pushes) * factors[active])
            if is_optimal(self.data, x, y, P @ x, A @ x, y @ A):
                return x, y
            if not np.abs(x).max() < NO_BOUND:
                break
        return UNCHECKED

    def conflict(self, y: Array) -> Conflict | None:
        """Return a proof from weights under which the rows nearly cancel, if they lead to one."""
        A, used = self.A, y != 0
        if not np.abs(y @ A).max() < 1e-8 * np.abs(y).sum():
            return None
        refined = y.copy()
        refined[used] -= np.linalg.lstsq(A[used].T, y @ A, rcond=1e-12)[0]
        for proof in (y, refined * (refined * y > 0)):
            if proves_conflict(self.data, proof, proof @ A):
                return Conflict(proof, proof @ A)
        return None


def _round_basis(P: Array, equalities: Array) -> tuple[Array, Any]:
    """Return `T` such that `x = T w` costs `|w|^2 / 2`, apart from what the equalities fix.

    The second result marks the columns that in truth cost nothing.
    """
    hessian = P + equalities.T @ equalities
    curvatures = hessian.diagonal()
    if np.count_nonzero(hessian) == np.count_nonzero(curvatures):
        axes = np.eye(len(P))
    else:
        curvatures, axes = np.linalg.eigh(hessian)
    is_flat = curvatures <= _FLAT * curvatures.max()
    return axes / np.sqrt(np.where(is_flat, 1.0, curvatures)), is_flat


def _pressing_rows(G: Array, bounds: Array, iterations: int | None) -> Array:
    """Return weights for the rows that hold the shortest `w` with `G w <= bounds`, or conflict."""
    from scipy.optimize import nnls

    distance = -bounds.min(initial=0)
    weights, target = np.zeros(len(G)), np.append(np.zeros(G.shape[1]), -1.0)
    for _ in range(3 if distance else 0):
        columns = np.vstack([G.T, bounds / distance])
        norms = np.linalg.norm(columns, axis=0)
        limit = iterations or 100 + 10 * len(G)
        weights, miss = nnls(columns / norms, target, maxiter=limit)
        weights /= norms
        # The length of `w` is about `distance / miss`, and is resolved best in units of itself.
        if not 1e-14 < miss < 0.1:
            break
        distance /= miss
    return weights
