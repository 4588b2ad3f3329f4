"""A command governor that looks ahead: it plans several moves, and uses a preview."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_count
from optctl._core.errors import SizeLimitError
from optctl.laws import register
from optctl.sets import AdmissibleSet

from ._command import CommandGovernor
from ._command_rule import CommandRule
from ._governor import set_prediction
from ._governor_law import GovernorLaw
from ._memory import model_of_changes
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
        return GovernorLaw(rows=self._prediction)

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
        rule = _PlanningRule(self._prediction, weight, band, self._recovery, solver)
        rule.look_ahead(self._prediction, _spread(moves, horizon), horizon)
        return rule


class _PlanningRule(CommandRule):
    def look_ahead(self, prediction: SetPrediction, starts: Indices, horizon: int) -> None:
        """Plan a move at each of these samples."""
        self._prediction, self._starts, m = prediction, starts, len(self._weight)
        self.request, lengths = np.zeros(horizon * m), np.diff(starts, append=horizon)
        later, self._later_F, self._later_h = self._later_rows(lengths)
        first = np.vstack([np.eye(m), self._Hv[self._movable]])
        rows = np.vstack([first @ np.eye(m, len(lengths) * m), later])
        self._set_up(np.kron(np.diag(lengths), self._weight).astype(float), rows)

    def _later_rows(self, lengths: Indices) -> tuple[Array, Array, Array]:
        """Return `G`, `F` and `h` of `G plan <= h - F features`, for the moves after the first.

        The plan is each move's `v - v_prev`. A move keeps the set's rows until the next move and
        those at rest; the last keeps them all.
        """
        prediction, m = self._prediction, len(self._weight)
        Phi, Gamma = _recursion(prediction.admissible)
        steps, H = (
            prediction.admissible.row_steps[prediction.order],
            np.hstack(prediction.columns()),
        )
        changes = np.kron(np.eye(len(lengths)) - np.eye(len(lengths), k=-1), np.eye(m))
        free, forced = np.eye(len(Phi)), np.zeros((len(Phi), len(changes)))
        G, F, h = [forced[:0]], [free[:0]], [prediction.h[:0]]
        for b in range(1, len(lengths)):
            onward = np.linalg.matrix_power(Phi, int(lengths[b - 1]) - 1)
            free = onward @ Phi @ free
            forced = onward @ (Phi @ forced + Gamma @ changes[(b - 1) * m : b * m])
            kept = (steps < lengths[b]) | (b == len(lengths) - 1)
            G.append(H[kept] @ forced + self._Hv[kept] @ changes[b * m : (b + 1) * m])
            F.append(H[kept] @ free)
            h.append(prediction.h[kept])
        rows = np.vstack(G)
        size = np.tile(np.abs(self._Hv).max(axis=0, initial=0), len(lengths))
        rows[np.abs(rows) < 1e-11 * size] = 0.0
        return rows, np.vstack(F), np.concatenate(h)

    def _gradient(self, wanted: Array) -> Array:
        return -(np.add.reduceat(wanted, self._starts) @ self._weight).ravel()

    def _best_move(self, r: Array, wanted: Array, slack: Array) -> Array:
        now = self._prediction.memory
        assert now
        features = np.concatenate([now.x, now.y, now.dx, now.v, now.d, now.dd])
        # Holding v is always on offer: a later row that it would break may stay as broken.
        later = self._later_h - self._later_F @ features
        self._upper[len(self._upper) - len(later) :] = np.maximum(later, 0.0)
        return super()._best_move(r, wanted, slack)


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
