"""The critical regions of a QP whose data are affine in a parameter.

In each, one set of rows is active and the solution is affine (Bemporad, Morari, Dua and
Pistikopoulos, Automatica 38, 2002). The search walks over facets: a row enters, leaves, or takes
another's place (Tondel, Johansen and Bemporad, Automatica 39, 2003). Degenerate problems would
leave holes, so each bound is moved by a tiny random amount. That turns every tie into a sliver,
which is crossed and then dropped. The laws are those of the exact bounds.

The parameter `t` lies in the unit box. An affine function of it is a matrix on `(t, 1)`, and a row
`(a, b)` of a polytope stands for `a t <= b`.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError, SizeLimitError
from optctl._core.progress import progress
from optctl.laws import compiled
from optctl.solvers import SOLVED, DenseQp, extreme_points, maximize, overshoots, solve_lp

Active = tuple[int, ...]

MOST_REGIONS = 10_000
_NUDGE = 1e-8  # of each bound, relative to how much it varies
_TOUCH = 1e-10
_SLIVER = 5e-8  # a region with a smaller radius is not kept
_DEPENDENT, _NEARLY = 1e-7, 1e-3  # the distance of a row of length 1 from the active ones' span
_SAMPLES = 1000
_VISITS = 20  # the most active sets that are looked at, for each region that is allowed


@dataclass(frozen=True)
class ParametricQp:
    """Minimize `x' P x / 2 + q(t)' x` subject to `A x <= b(t)`; the result is `C x + c(t)`.

    `P` is positive definite. Row `i` may be passed by `s` at the cost `(s / give[i])^2 / 2`.
    """

    P: Array
    q: Array
    A: Array
    b: Array
    give: Array
    C: Array
    c: Array


@dataclass(frozen=True)
class Piece:
    """A region's rows, its affine law, and some points of it that lie far apart."""

    rows: Array
    law: Array
    points: Array


class TooManyRegions(SizeLimitError):
    """The law would have more regions than are allowed."""


class Explorer:
    """Finds the regions. It works on `min |z|^2` with `R z <= b(t)`, whose rows have length 1.

    Attributes:
        pieces: The regions so far.
        samples: Random parameters at which the QP was solved, one a row.
        answers: Its result at each; NaN where it has none.
    """

    def __init__(self, qp: ParametricQp, most: int) -> None:
        self._most, self._random = most, np.random.default_rng(0)
        root = np.linalg.cholesky(qp.P)
        M, C, q = (solve_triangular(root, X, lower=True) for X in (qp.A.T, qp.C.T, qp.q))
        R, b = np.hstack([M.T, np.diag(qp.give)[:, qp.give > 0]]), qp.b + M.T @ q
        length = np.linalg.norm(R, axis=1, keepdims=True)
        length[length == 0] = 1.0
        self._R, self._b, self._n = R / length, b / length, len(root)
        self._C, self._c = C.T, qp.c - C.T @ q
        nudge = _NUDGE * np.abs(self._b).sum(axis=1) * self._random.uniform(1, 2, len(b))
        self._nudged = np.column_stack([self._b, self._b[:, -1] + nudge])
        self._size = size = b.shape[1] - 1
        directions = np.vstack([np.eye(size), self._random.normal(size=(size, size))])
        self._directions = np.vstack([directions, -directions])
        self._seen: set[Active] = set()
        self._edges: list[Array] = []
        self.pieces: list[Piece] = []

    def explore(self) -> None:
        """Sample the QP, and walk on from each active set that turns up."""
        starts = self._sample()
        once, twice = (sum(n == k for n in starts.values()) for k in (1, 2))
        # Chao's estimate of the number of species is seldom too high.
        if (guess := len(starts) + once * (once - 1) // (2 * twice + 2)) > 2 * self._most:
            raise TooManyRegions(f"a sample shows some {guess:,} regions or more")
        self._seen, waiting = set(starts), deque(starts)
        with progress("Finding the regions", self._most) as report:
            while waiting:
                for active in self._visit(waiting.popleft()):
                    if active not in self._seen:
                        self._seen.add(active)
                        waiting.append(active)
                report(len(self.pieces))
                if len(self.pieces) > self._most or len(self._seen) > _VISITS * self._most + 1000:
                    raise TooManyRegions(
                        f"the search has not ended after {len(self.pieces):,} regions"
                    )
        if not self.pieces:
            raise _nowhere()

    def edges(self) -> Array:
        """Return the rows of the set of parameters for which the QP has a solution."""
        rows = np.reshape(self._edges, (-1, self._size + 1))
        rows = rows[np.unique(rows.round(7), axis=0, return_index=True)[1]]
        return rows[overshoots(*_split(rows), _SLIVER) > _SLIVER]

    def _sample(self) -> Counter[Active]:
        """Solve the QP all over the box, and about a point where it surely has a solution."""
        n, R, inner = self._n, self._R, self._inner_point()
        shares = np.minimum(self._random.uniform(0, 2, (_SAMPLES, 1)), 1) ** 2
        shares[0] = 0
        spread = self._random.uniform(-1, 1, (_SAMPLES, self._size))
        self.samples = inner + shares * (spread - inner)
        at = np.column_stack([self.samples, np.ones(_SAMPLES)])
        qp = DenseQp(np.eye(n), R[:, :n] if len(R) else np.zeros((1, n)), soft=R.shape[1] - n)
        if len(qp.give):
            qp.give[:] = R[:, n:].sum(axis=1)
        solve: Callable[[], int] = compiled(qp, "solve")
        found, starts = np.full((_SAMPLES, n), np.nan), Counter[Active]()
        for k, bounds in enumerate(at @ self._b.T):
            qp.upper[: len(R)] = bounds
            if solve() == SOLVED:
                found[k] = qp.x
                starts[tuple(sorted(qp.active.row[: qp.active.count].tolist()))] += 1
        self.answers = found @ self._C.T + at @ self._c.T
        return starts

    def _inner_point(self) -> Array:
        """Return a parameter at which the hard rows leave much room."""
        hard = ~self._R[:, self._n :].any(axis=1)
        if (self._b[hard, -1] > 0).all():
            return np.zeros(self._size)
        A, b = self._R[hard, : self._n], self._b[hard]
        rows = np.column_stack([A, -b[:, :-1], np.linalg.norm(b[:, :-1], axis=1)])
        upper = np.append(np.full(self._n, np.inf), np.ones(self._size + 1))
        cost, lower = -np.eye(len(upper))[-1], np.append(-upper[:-1], 0.0)
        found = solve_lp(cost, rows, self._nudged[hard, -1], lower=lower, upper=upper)
        if found.x is None:
            raise _nowhere()
        return found.x[self._n : -1]

    def _visit(self, active: Active) -> list[Active]:
        """Note the region of an active set, if it has one, and return the sets next to it."""
        R, chosen, size = self._R, list(active), self._size
        Q, inverse = np.zeros((R.shape[1], 0)), np.zeros((0, 0))
        if chosen:
            Q, T = np.linalg.qr(R[chosen].T)
            if len(T) < len(chosen) or np.abs(T.diagonal()).min() < _DEPENDENT / 100:
                return []
            inverse = lapack.dtrtri(T)[0]
        along, seen = inverse.T @ self._nudged[chosen], R @ Q
        # Each row's slack, or if it is active its multiplier, must not be negative.
        room = self._nudged - seen @ along
        room[chosen] = -inverse @ along
        A, b = -room[:, :size], room[:, -1]
        reach = np.abs(A).sum(axis=1)
        if (b < -reach).any():
            return []
        cutting = np.flatnonzero(b < reach)
        length = np.linalg.norm(A[cutting], axis=1)
        A, b = A[cutting] / length[:, None], b[cutting] / length
        radius = _radius(A, b)
        if radius < -_TOUCH:
            return []
        loose = b + 2 * _TOUCH * (radius < _TOUCH)
        excess = overshoots(A, loose, _TOUCH)
        rows = np.column_stack([A, b])
        if radius > _SLIVER:
            kept = excess > _TOUCH
            law = self._C @ Q[: self._n] @ along[:, :-1] + self._c
            points = extreme_points(A[kept], b[kept], self._directions)
            self.pieces.append(Piece(rows[kept], law, points))
        neighbors = []
        for place in np.flatnonzero(excess > -_TOUCH).tolist():
            if (i := int(cutting[place])) in active:
                neighbors.append(tuple(j for j in active if j != i))
                continue
            apart = R[i] - Q @ seen[i]
            if (distance := (apart @ apart) ** 0.5) > _DEPENDENT:
                neighbors.append(tuple(sorted((*active, i))))
            if distance < _NEARLY:
                leaving = np.flatnonzero(inverse @ seen[i] > _DEPENDENT).tolist()
                neighbors += [tuple(sorted((*active[:k], *active[k + 1 :], i))) for k in leaving]
                if distance <= _DEPENDENT and not leaving:  # beyond it the rows conflict
                    self._edges.append(rows[place])
        return neighbors


def _split(rows: Array) -> tuple[Array, Array]:
    return rows[:, :-1].copy(), rows[:, -1].copy()


def _radius(A: Array, b: Array) -> float:
    """Return how deep inside all rows a point of the box can be. In doubt, there is room."""
    ones, cost = np.ones(A.shape[1] + 1), np.zeros(A.shape[1] + 1)
    cost[-1] = 1.0
    rows = np.column_stack([A, np.ones(len(A))])
    radius = maximize(rows, b, cost, -ones, ones, -2 * _TOUCH, ones.copy(), ones[:0])
    return 2 * _SLIVER if np.isnan(radius) else radius


def _nowhere() -> InfeasibleError:
    return InfeasibleError(
        "the limits can be kept nowhere within these ranges, or only on a set without volume; "
        "move the ranges, or loosen the limits"
    )
