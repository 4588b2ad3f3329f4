"""A command governor that looks ahead: it plans several moves, and uses a preview."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_count
from optctl._core.errors import SizeLimitError
from optctl.laws import Integers, Product, State, Vector, copy, fill, kernel, register
from optctl.sets import AdmissibleSet
from optctl.solvers import dot

from ._command import CommandGovernor
from ._command_rule import CommandRule
from ._governor import set_prediction
from ._governor_law import GovernorLaw
from ._memory import Memory, model_of_changes
from ._rows import Rows
from ._set_prediction import SetPrediction

_MOST_VARIABLES = 400
_LONGEST_HORIZON = 10_000


@register("planning", "governor")
class PlanningGovernor(CommandGovernor):
    """Minimizes the sum of `(v_k - r_k)' W (v_k - r_k)` over a horizon, and applies the first move.

    Unlike the command governor it will move one reference now so that another can follow later,
    and with a preview (one row of the reference a step) it prepares for a demand before it comes.
    The first move is always admissible by itself, so the guarantee is that of `CommandGovernor`,
    whatever becomes of the plan.

    Args:
        admissible: The loop's admissible set. See `CommandGovernor` for the other arguments.
        weight: `W`: a number, a diagonal or a matrix.
        horizon: The samples to look ahead; by default as many as the slowest pole needs to halve
            four times.
        moves: How many moves to plan. They are close together at first, and then spread out.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.9, [[0.1, 0.0]], dt=1.0, inputs=["air", "load"])
        >>> admissible = maximal_admissible_set(loop, ["load <= x1 + 1", "abs(air) <= 5"])
        >>> governor = PlanningGovernor(admissible, [1, 100], horizon=10)
        >>> coming = [[0, 0]] * 5 + [[2, 2]] * 5
        >>> air, load = governor.step(coming, 0.0)
        >>> bool(air > 0.5)
        True
    """

    takes_simulation = False

    def __init__(
        self,
        admissible: AdmissibleSet,
        weight: ArrayLike = 1.0,
        *,
        horizon: int | None = None,
        moves: int = 10,
        **options: Any,
    ) -> None:
        self._horizon, self._moves = horizon, as_count(moves, "moves")
        super().__init__(admissible, weight, **options)

    def _lowered(self, gain: float, spike: Mapping[str, float]) -> GovernorLaw:
        self._prediction = set_prediction(self.admissible, gain, spike, remembers=True)
        law = GovernorLaw(rows=self._prediction)
        law.works_without_preview = True
        return law

    def _new_rule(self, weight: Array, band: Array, solver: str) -> CommandRule:
        horizon = self._horizon
        if horizon is None:
            slowest = np.abs(self.admissible.system.poles()).max(initial=0.5)
            horizon = min(int(np.ceil(4 * np.log(0.5) / np.log(slowest))), _LONGEST_HORIZON)
        self.preview = horizon = as_count(horizon, "horizon")
        moves = min(self._moves, horizon)
        if horizon > _LONGEST_HORIZON or moves * len(weight) > _MOST_VARIABLES:
            raise SizeLimitError(
                f"a plan may have {_MOST_VARIABLES} values (moves times references) over "
                f"{_LONGEST_HORIZON} samples at most; lower moves or horizon"
            )
        self._settings |= {"horizon": horizon, "moves": self._moves}
        self.law.connect(self.ports, horizon)
        starts = _spread(moves, horizon)
        settings = weight, band, self._recovery, solver
        return _PlanningRule(self._prediction, np.append(starts, horizon), *settings)


class _PlanningRule(CommandRule):
    """Plans several moves.

    Attributes:
        starts: The sample at which each move is made, and then the horizon.
        later: What the features add to the rows of the moves after the first.
        bounds: The bounds of those rows.
        features: The memory's x, y, dx, v, d and dd.
    """

    starts: Integers
    memory: Memory
    later: Product
    bounds: Vector
    features: State[Vector]

    def __init__(self, prediction: SetPrediction, starts: Indices, *settings: Any) -> None:
        assert prediction.memory
        self._prediction, self.memory, self.starts = prediction, prediction.memory, starts
        super().__init__(prediction, *settings)

    def _matrices(self, first: Array) -> tuple[Array, Array]:
        lengths, m = np.diff(self.starts), len(self.weight)
        later, F, self.bounds = self._later_rows(lengths)
        self.later, self.features = Product(-F), np.zeros(F.shape[1])
        rows = np.vstack([first @ np.eye(m, len(lengths) * m), later])
        return np.kron(np.diag(lengths), self.weight).astype(float), rows

    def _later_rows(self, lengths: Indices) -> tuple[Array, Array, Array]:
        """Return `G`, `F` and `h` of `G plan <= h - F features`, for the moves after the first.

        The plan is each move's `v - v_prev`. A move keeps the set's rows until the next move and
        those at rest; the last keeps them all.
        """
        prediction, m = self._prediction, len(self.weight)
        Phi, Gamma = _recursion(prediction.admissible)
        steps = prediction.admissible.row_steps[prediction.order]
        H = np.hstack(prediction.columns())
        changes = np.kron(np.eye(len(lengths)) - np.eye(len(lengths), k=-1), np.eye(m))
        free, forced = np.eye(len(Phi)), np.zeros((len(Phi), len(changes)))
        G, F, h = [forced[:0]], [free[:0]], [prediction.h[:0]]
        for b in range(1, len(lengths)):
            onward = np.linalg.matrix_power(Phi, int(lengths[b - 1]) - 1)
            free = onward @ Phi @ free
            forced = onward @ (Phi @ forced + Gamma @ changes[(b - 1) * m : b * m])
            kept = (steps < lengths[b]) | (b == len(lengths) - 1)
            G.append(H[kept] @ forced + prediction.slope.T[kept] @ changes[b * m : (b + 1) * m])
            F.append(H[kept] @ free)
            h.append(prediction.h[kept])
        rows = np.vstack(G)
        size = np.tile(np.abs(prediction.slope.T).max(axis=0, initial=0), len(lengths))
        rows[np.abs(rows) < 1e-11 * size] = 0.0
        return rows, np.vstack(F), np.concatenate(h)

    @kernel
    def pose(self, rows: Rows, r: Vector) -> None:
        """Set the cost's linear term, and the bounds of the later moves' rows."""
        qp, now, m, missed = self.qp, self.memory, len(rows.v), self.line
        for b in range(len(self.starts) - 1):
            fill(missed, 0.0)
            for k in range(self.starts[b], self.starts[b + 1]):
                for j in range(m):
                    # A request with no preview stays as it is.
                    missed[j] += rows.v[j] - r[k * m + j if len(r) > m else j]
            for j in range(m):
                qp.q[b * m + j] = dot(missed, self.weight[j])
        n, p, q = len(now.x), len(now.y), len(now.d)
        copy(now.x, self.features[:n])
        copy(now.y, self.features[n : n + p])
        copy(now.dx, self.features[n + p : 2 * n + p])
        copy(now.v, self.features[2 * n + p : 2 * n + p + m])
        copy(now.d, self.features[2 * n + p + m : 2 * n + p + m + q])
        copy(now.dd, self.features[2 * n + p + m + q :])
        room = qp.upper[m + len(rows.slack) :]
        copy(self.bounds, room)
        self.later.add(self.features, room)
        # Holding v is always on offer: a later row that it would break may stay as broken.
        for i in range(len(room)):
            room[i] = max(room[i], 0.0)


def _recursion(admissible: AdmissibleSet) -> list[Array]:
    """Return `Phi` and `Gamma`: a sample later the features are `Phi features + Gamma dv`.

    The features are `x`, `y`, `dx`, `v`, `d` and `dd`. The disturbances are taken to stay.
    """
    A, B_v, B_d, C, D_v, D_d = model_of_changes(admissible)
    (n, m), (p, q) = B_v.shape, D_d.shape
    ends = np.cumsum([n, p, n, m, q, q])
    x, y, dx, v, d, dd, dv = np.split(np.eye(ends[-1] + m), ends)
    change = A @ dx + B_v @ dv + B_d @ dd
    later = [x + change, y + C @ change + D_v @ dv + D_d @ dd, change, v + dv, d, 0 * dd]
    return np.hsplit(np.vstack(later), ends[-1:])


def _spread(moves: int, horizon: int) -> Indices:
    """Return the samples at which the moves are made: 0, 1, and then ever further apart."""
    order = np.arange(moves)
    return order + ((horizon - moves) * (order * (order - 1)) // max(moves * (moves - 1), 1))
