"""The cost of a plan, and the feedback that minimizes it when no limit is active."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_weight
from optctl._core.errors import InputError, OptctlError, SizeLimitError
from optctl._core.names import index_of
from optctl.feedback import lqr
from optctl.linear import LinearSystem

from ._model import Model, Sizes

MAX_HORIZON = 10_000


@dataclass(frozen=True)
class Tuning:
    """The horizon, the steps at which the controls may move, and the weights.

    `first` is the first step whose error counts, and `sizes` is how far each signal moves.
    """

    horizon: int
    moves: tuple[int, ...]
    Q: Array
    S: Array
    R: Array
    first: int
    sizes: Sizes

    @classmethod
    def checked(
        cls,
        system: LinearSystem,
        horizon: int,
        control_horizon: int | Iterable[int] | None,
        output_weight: ArrayLike,
        move_weight: ArrayLike,
        input_weight: ArrayLike = 0.0,
        weigh_feedthrough: bool = False,
    ) -> "Tuning":
        """Return the tuning that a user's arguments describe."""
        if not (m := len(system.controls)):
            raise InputError(
                "the system has no input to control; give B, or mark fewer disturbances"
            )
        horizon = as_count(horizon, "horizon")
        if horizon > MAX_HORIZON:
            raise SizeLimitError(f"the horizon {horizon} is above {MAX_HORIZON}; sample slower")
        if isinstance(control_horizon, Iterable) and not isinstance(control_horizon, str):
            blocks = [as_count(block, "a block of control_horizon") for block in control_horizon]
        else:
            free = (
                horizon if control_horizon is None else as_count(control_horizon, "control_horizon")
            )
            blocks = [1] * min(free, horizon + 1)
        if not 0 < sum(blocks) <= horizon:
            raise InputError(
                f"control_horizon is {control_horizon!r:.60}, but must cover 1 to {horizon} steps; "
                "shorten it, or lengthen the horizon"
            )
        Q = as_weight(output_weight, "output_weight", len(system.outputs))
        S = as_weight(move_weight, "move_weight", m)
        return cls(
            horizon,
            tuple(np.cumsum([0, *blocks[:-1]]).tolist()),
            Q,
            S,
            as_weight(input_weight, "input_weight", m),
            0 if weigh_feedthrough else 1,
            Sizes(system, S, horizon),
        )


class Cost:
    """The quadratic forms of a tuning on a model, over a snapshot followed by the reference.

    Attributes:
        running: The cost of the snapshots 1 to N - 1, without that of the moves.
        final: The cost of snapshot N.
    """

    def __init__(
        self, model: Model, tuning: Tuning, terminal_weight: ArrayLike | str | None = None
    ) -> None:
        self.model, self.tuning = model, tuning
        error = np.hstack([model.outputs, -np.eye(len(model.outputs))])
        self.final = error.T @ tuning.Q @ error
        self.running = self.final.copy()
        self.running[model.u, model.u] += tuning.R
        if isinstance(terminal_weight, str):
            index_of(terminal_weight, ("lqr",), "terminal_weight")
            self.final = self._tail()
        elif terminal_weight is not None:
            P = as_weight(terminal_weight, "terminal_weight", model.x.stop)
            miss = self.distance_from_rest()
            self.final += miss.T @ P @ miss

    @cached_property
    def regulator(self) -> tuple[Array, Array]:
        """`K` and `P` of the infinite horizon: the move is `-K [x, last u]`."""
        own, u = slice(self.model.u.stop), self.model.u
        A, Q = self.model.hold[own, own], self.running[own, own]
        try:
            K, P, _ = lqr(LinearSystem(A, A[:, u], dt=1.0), Q, self.tuning.S + Q[u, u], Q[:, u])
        except OptctlError:
            raise InputError(
                "no regulator with these weights stabilizes the system; weigh at least as many "
                "outputs as there are inputs, every integrating one among them, or give an "
                "input_weight"
            ) from None
        return K, P

    @cached_property
    def feedback(self) -> dict[int, tuple[Array, Array]]:
        """For each step with a move, `K` and `G` such that it is `-K [x, last u] + G v`.

        They come from the Riccati recursion, which makes the cost's Hessian over all `v` the
        identity, and keeps the predictions of an unstable system from growing.
        """
        own, u, tuning = slice(self.model.u.stop), self.model.u, self.tuning
        A, P = self.model.hold[own, own], self.final[own, own]
        moves, result = set(tuning.moves), {}
        for step in reversed(range(tuning.horizon)):
            with np.errstate(all="ignore"):
                P = A.T @ P @ A + self.running[own, own] * (step >= tuning.first)
            P[u, u] += tuning.R * (step < tuning.first)
            if step in moves:
                G = _inverse_root(tuning.S + P[u, u])
                K = G @ (G.T @ P[u])  # the explicit inverse, `G G'`, would lose the cheap moves
                closed = np.eye(len(P))
                closed[u] -= K
                P = closed.T @ P @ closed + K.T @ tuning.S @ K
                result[step] = K, G
        return result

    def sizes(self, now: Array, before: Array, otherwise: Array) -> Array:
        """Return how far rows over two snapshots move for a change of plan that costs 1.

        A row that does not move takes its size from `otherwise`, or else has the size 1.
        """
        model, own = self.model, slice(self.model.u.stop)
        A, now, before = model.hold[own, own], now[:, own], before[:, own]
        snapshot = np.zeros((len(A), len(self.tuning.S)))
        squares = np.zeros(len(now))
        for step in range(self.tuning.horizon + 1):
            last, snapshot = snapshot, A @ snapshot
            if step in self.feedback:
                K, G = self.feedback[step]
                snapshot[model.u] += G * (step == 0) - K @ snapshot
            squares += ((now @ snapshot + before @ last) ** 2).sum(axis=1)
        return np.select([squares > 0, otherwise > 0], [np.sqrt(squares), otherwise], 1.0)

    def _tail(self) -> Array:
        """Return the cost of all steps from N on, apart from a term that no control changes."""
        model, (K, P) = self.model, self.regulator
        own, rest = slice(model.u.stop), slice(model.u.stop, None)
        moved = np.eye(len(P))
        moved[model.u] -= K
        closed = model.hold[own, own] @ moved
        push = np.pad(model.hold[own, rest], ((0, 0), (0, len(model.outputs))))
        cross = np.linalg.solve(
            np.eye(len(P)) - closed.T, closed.T @ P @ push + moved.T @ self.running[own, rest]
        )
        return np.block([[P, cross], [cross.T, np.zeros((push.shape[1],) * 2)]])

    def distance_from_rest(self) -> Array:
        """Return the state less that of the cheapest rest, from a snapshot and the reference."""
        model = self.model
        free, forced = model.rests(self.tuning.sizes)
        given = np.eye(len(self.running))
        given[: model.size] = forced @ given[model.u.stop : model.size]
        free = np.pad(free, ((0, len(model.outputs)), (0, 0)))
        best = np.linalg.lstsq(free.T @ self.running @ free, free.T @ self.running @ given)[0]
        return (np.eye(len(given)) - (given - free @ best))[model.x]


def _inverse_root(hessian: Array) -> Array:
    """Return `G` with `G' hessian G = I`."""
    if not np.abs(hessian).max() < 1e100:
        raise InputError(
            "the prediction overflows while the inputs are held; lengthen control_horizon"
        )
    diagonal = np.diag(hessian)
    if (diagonal <= 0).any() or (
        np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] < 1e-13
    ):
        raise InputError(
            "the cost does not decide every move; give each input a larger move_weight, or, for an "
            "unstable system, a longer control_horizon"
        )
    return np.linalg.inv(scipy.linalg.cholesky(hessian))
