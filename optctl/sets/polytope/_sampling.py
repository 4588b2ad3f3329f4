"""Uniform samples: by rejection where that is cheap, otherwise by a hit-and-run walk."""

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.jit import kernel
from optctl._core.progress import progress
from optctl.solvers import support_values

from ._frame import Frame

_BATCH = 2000
_LEAST_ACCEPTED = 0.02


def sample(frame: Frame, count: int, random: np.random.Generator) -> Array:
    """Return points of a bounded set, one a row."""
    k = len(frame.shape)
    if k == 0:
        return np.tile(frame.center, (count, 1))
    G, h = frame.G[frame.essential], frame.h[frame.essential]
    reach = support_values(G, h, np.vstack([np.eye(k), -np.eye(k)]), np.zeros(k))

    def by_rejection() -> Array:
        trials = random.uniform(-reach[k:], reach[:k], size=(_BATCH, k))
        return trials[(trials @ G.T <= h).all(axis=1)]

    batches = [by_rejection()]
    done = len(batches[0])
    walk = _Walk(G, h, random) if done < _LEAST_ACCEPTED * _BATCH else None
    with progress("Sampling", count) as report:
        while done < count:
            batches.append(walk.take(min(count - done, 100)) if walk else by_rejection())
            done += len(batches[-1])
            report(done)
    return frame.center + np.vstack(batches)[:count] @ frame.axes.T


class _Walk:
    """Coordinate hit-and-run, along axes fitted to its own first samples."""

    def __init__(self, G: Array, h: Array, random: np.random.Generator) -> None:
        k = G.shape[1]
        self.G, self.h, self.random = G, h, random
        self.point = np.zeros(k)
        self.axes: NDArray[np.floating] = np.eye(k)
        self.axes = np.linalg.cholesky(np.cov(self.take(20 * k).T)).T

    def take(self, count: int) -> Array:
        k = len(self.point)
        draws = self.random.random((count, 5 + k // 2, k))
        moves = _walk(self.axes @ self.G.T, self.h - self.G @ self.point, draws)
        points = self.point + moves @ self.axes
        self.point = points[-1]
        return points


@kernel
def _walk(rates: Array, slack: Array, draws: Array) -> Array:
    """Return the position after each block of sweeps. `rates` has one row for each axis."""
    count, sweeps, k = draws.shape
    position = np.zeros(k)
    positions = np.empty((count, k))
    for index in range(count):
        for sweep in range(sweeps):
            for axis in range(k):
                forward = backward = 0.0
                for row in range(len(slack)):
                    use = rates[axis, row] / max(slack[row], 1e-300)
                    forward, backward = max(forward, use), min(backward, use)
                step = 1 / backward + draws[index, sweep, axis] * (1 / forward - 1 / backward)
                position[axis] += step
                for row in range(len(slack)):
                    slack[row] -= step * rates[axis, row]
        positions[index] = position
    return positions
