"""Looking over the loop's rests at design time: for its slowest pole, and for what integrates."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import Block, State, Vector, compiled, kernel

from ._loop_model import LoopModel

INTEGRATES = 1e-6  # a pole this near to 1 never comes to rest
_STOPS = 8  # on the way from the operating point to each corner of the demands
_SHORTEST_STRIDE = 1e-3
_CORNER_BITS = 5  # so 32 corners at most


class _Sample(Block):
    loop: LoopModel
    y: State[Vector]

    @kernel
    def take(self) -> int:
        self.loop.start(self.y)
        return self.loop.sample()


@dataclass(frozen=True)
class Rest:
    """The loop at rest under the references and the disturbances `given`."""

    given: Array
    state: Array
    slacks: Array
    poles: Any

    @property
    def slowest(self) -> float:
        """The size of the largest pole, other than those of integrating states."""
        return float(np.abs(self.poles[np.abs(self.poles - 1) > INTEGRATES]).max(initial=0.0))


class Survey:
    """The loop as a map of its whole state: the plant's, the controller's and the last commands.

    Attributes:
        nominal: The rest at the operating point; None if none is found.
        has_failed: Whether the last search for a rest ended where the equations fail.
        undefined: References and disturbances under which the equations have failed.
    """

    def __init__(self, loop: LoopModel, y: Array, given: Array) -> None:
        self._loop, self._block = loop, _Sample(loop=loop, y=y)
        self._take, self._n = compiled(self._block, "take"), len(loop.model.start)
        loop.hold(given, given[:0])
        loop.rest(y)
        self._own = [*range(self._n), *range(loop.estimates, len(y) - len(loop.shown))]
        first = np.concatenate([y[self._own], loop.past.ring.ravel()])
        self.scale = np.where(np.abs(first) > 1e-9, np.abs(first), 1.0)
        self.undefined: list[Array] = []
        self.first, self.nominal = first, self.rest(given, first)

    def step(self, state: Array, given: Array) -> tuple[Array, Array]:
        """Return the next state and this sample's slacks; NaN if the model has failed."""
        loop, past, own = self._loop, self._loop.past, len(self._own)
        self._block.y[self._own], loop.held[loop.outputs :] = state[:own], given
        past.ring[:], past.newest = state[own:].reshape(past.ring.shape), len(past.ring) - 1
        past.acting[:] = past.ring[past.newest - past.lags, np.arange(len(past.lags))]
        is_valid = self._take()
        loop.before[:] = loop.limits.argument[: len(loop.before)]
        ring = np.roll(loop.delay.ring, -1 - loop.delay.newest, axis=0).ravel()
        plant = loop.model.method.whole.argument[: self._n]
        inner = loop.inner.x if loop.inner else np.zeros(0)
        valid = 1.0 if is_valid else np.nan
        return np.concatenate([plant, inner, ring]) * valid, loop.limits.result * valid

    def jacobian(self, state: Array, given: Array) -> Array:
        """Return the slopes of `step`, between states over their scales."""
        changes = 1e-5 * np.diag(self.scale)
        ends = [self.step(state + c, given)[0] - self.step(state - c, given)[0] for c in changes]
        return np.transpose(ends) / (2e-5 * self.scale[:, None])

    def rest(self, given: Array, state: Array) -> Rest | None:
        """Return the rest that Newton's method finds. An integrating state stays where it is."""
        self.has_failed = False
        for _ in range(30):
            J, following = self.jacobian(state, given), self.step(state, given)[0]
            if not np.isfinite(J + following).all():
                self.has_failed = True
                return None
            U, sizes, V, kept = _directions(J)
            residual, drifts = (following - state) / self.scale, V[~kept].T
            residual -= drifts @ np.linalg.lstsq(U.T[~kept] @ drifts, U.T[~kept] @ residual)[0]
            change = V[kept].T @ (U.T[kept] @ residual / sizes[kept])
            length = np.abs(change / (1 + np.abs(state / self.scale))).max(initial=0)
            if length < 1e-7:
                return Rest(given, state, self.step(state, given)[1], np.linalg.eigvals(J))
            state = state + change * self.scale * min(1.0, 0.2 / length)
        return None

    def rests(self, lowest: Array, highest: Array) -> list[Rest]:
        """Return rests on the way to a box's corners and faces, up to where a limit breaks."""
        assert self.nominal
        center, found = self.nominal.given, [self.nominal]
        free = np.flatnonzero(highest > lowest)
        goals = corners(lowest, highest)
        goals += [
            tuple(np.where(np.arange(len(center)) == j, end, center))
            for j in free
            for end in (lowest, highest)
        ]
        for goal in dict.fromkeys(goals if len(free) else ()):
            found += self._toward(self.nominal, np.array(goal))
        return found

    def _toward(self, first: Rest, goal: Array) -> list[Rest]:
        path, done, stride = [first], 0.0, 1 / _STOPS
        while done < 1 and (path[-1].slacks >= np.minimum(first.slacks, 0)).all():
            given = first.given + min(done + stride, 1.0) * (goal - first.given)
            if rest := self.rest(given, path[-1].state):
                path, done = [*path, rest], done + stride
            elif (stride := stride / 2) < _SHORTEST_STRIDE:
                self.undefined += [given] * self.has_failed
                break
        return path[1:]

    def integrating(self) -> bool:
        """Return whether a limit depends on a state that never comes to rest."""
        assert self.nominal
        state, given = self.nominal.state, self.nominal.given
        *_, V, kept = _directions(self.jacobian(state, given))
        for move in (sign * 0.1 * row * self.scale for row in V[~kept] for sign in (1, -1)):
            both = [
                self.run(start, given, given, 0, 2 + len(state))[1:]
                for start in (state, state + move)
            ]
            if not np.allclose(both[0], both[1], rtol=1e-6, atol=1e-9):
                return True
        return False

    def backup_gain(self, m: int) -> Array:
        """Return how the first `m` given values must follow the others, so that nothing drifts."""
        assert self.nominal
        state, given = self.nominal.state, self.nominal.given
        U, *_, kept = _directions(self.jacobian(state, given))
        steps = 1e-5 * np.maximum(np.abs(given), 1.0)
        ends = [
            self.step(state, given + c)[0] - self.step(state, given - c)[0] for c in np.diag(steps)
        ]
        drifts = U.T[~kept] @ (np.transpose(ends) / steps / self.scale[:, None])
        return -np.linalg.pinv(drifts[:, :m], 1e-6) @ drifts[:, m:]

    def run(self, state: Array, first: Array, later: Array, switch: int, samples: int) -> Array:
        """Return the slacks of each sample, under one set of held values and then another."""
        slacks = np.empty((samples, len(self._loop.limit_of)))
        self.step(state, later)
        for k in range(samples):
            state, slacks[k] = self.step(state, first if k < switch else later)
        return slacks


def corners(lowest: Array, highest: Array) -> list[tuple[float, ...]]:
    """Return the corners of a box; past five dimensions, 32 in a fractional factorial design.

    Each dimension is then at each end in half of them, and any two (of up to 31) take all four
    pairs of ends. It is high where the corner's number shares an odd count of bits with its mask.
    """
    free = np.flatnonzero(highest > lowest)
    bits = min(len(free), _CORNER_BITS)
    masks = sorted(range(1, 2**bits), key=lambda m: (m.bit_count() % 2 == 0, m.bit_count(), -m))
    points = np.tile(lowest, (2**bits, 1))
    for j, mask in zip(free, itertools.cycle(masks)):
        points[[(k & mask).bit_count() % 2 == 1 for k in range(2**bits)], j] = highest[j]
    return list(map(tuple, points))


def _directions(J: Array) -> tuple[Array, Array, Array, Any]:
    """Return the singular value decomposition of I - J, and which directions come to rest.

    Uneven scales can make a singular value tiny too, so each that integrates needs a pole at 1.
    """
    U, sizes, V = np.linalg.svd(np.eye(len(J)) - J)
    settling = np.sum(np.abs(np.linalg.eigvals(J) - 1) > 10 * INTEGRATES)
    return U, sizes, V, (sizes > INTEGRATES / 10) | (np.arange(len(J)) < settling)
