"""The references that stop an integrating state, and the limits on the references themselves."""

from collections.abc import Sequence

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.limits import Limit, affine_rows
from optctl.laws import Block, Matrix, Vector, clip, kernel


class Bounds(Block):
    """What the limits allow of each reference by itself, which no retreat may pass.

    Attributes:
        fall: The most that each may fall in one sample.
        rise: The most that it may rise.
    """

    lowest: Vector
    highest: Vector
    fall: Vector
    rise: Vector

    def __init__(self, limits: Sequence[Limit], names: tuple[str, ...], dt: float) -> None:
        most = np.full((2, 2, len(names)), np.inf)  # of the value and of its step, down and up
        for limit in limits:
            try:
                rows = affine_rows(limit, dict.fromkeys(names, 0.0)) if limit.is_linear else []
            except InputError:  # it names other signals
                continue
            for row in (row for row in rows if len(row.terms) == 1):
                [((kind, name), factor)] = row.terms.items()
                is_rate = kind == "rate"
                place = int(is_rate), int(factor > 0), names.index(name)
                most[place] = min(most[place], -row.constant / abs(factor or np.nan) * dt**is_rate)
        (below, self.highest), (self.fall, self.rise) = most * [[[1.0]], [[1 - 1e-9]]]
        self.lowest = -below

    @kernel
    def toward(self, j: int, last: float, goal: float) -> float:
        """Return the value nearest to a goal that reference j may take after its last one."""
        within = clip(goal, min(self.lowest[j], last), max(self.highest[j], last))
        return clip(within, last - self.fall[j], last + self.rise[j])


class Backup(Block):
    """The references at which the integrating states stop.

    Attributes:
        level: Their values if all measured disturbances were zero.
        gain: What a unit of each disturbance adds to them, one reference a line.
    """

    level: Vector
    gain: Matrix

    def __init__(self, references: Array, disturbances: Array, gain: Array) -> None:
        self.level, self.gain = references - gain @ disturbances, gain

    @kernel
    def approach(self, bounds: Bounds, d: Vector, v: Vector) -> None:
        """Move v toward them, as far as one sample allows."""
        for j in range(len(v)):
            goal = self.level[j]
            for k in range(len(d)):
                goal += self.gain[j, k] * d[k]
            v[j] = bounds.toward(j, v[j], goal)
