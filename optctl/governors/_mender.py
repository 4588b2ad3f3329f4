"""The way back into the rows from outside them."""

import numpy as np

from optctl.laws import Block, State, Vector, add_scaled, clip, dot, fill, kernel

from ._rows import Rows

_FAINT = 0.05  # of the largest effect that any reference has on any row of the same limit
_NEGLIGIBLE = 1e-5  # of a slack, for a move over a reference's whole span
_ITERATIONS = 24
_LONGEST = 0.25  # of its span, for the move of a reference in one sample


class Mender(Block):
    """Finds the shortest move that leaves the least sum of squared violations.

    A reference whose effect on a broken row is faint is neither used to mend that row nor held
    back by it: such a slope is set to zero.

    Attributes:
        largest: For each limit, the most that a reference's span does to one of its rows.
        change: The move, in spans.
    """

    largest: State[Vector]
    change: State[Vector]
    direction: State[Vector]

    def __init__(self, rows: Rows) -> None:
        self.largest = np.zeros(len(rows.limit_names))
        self.change = self.direction = rows.v

    @kernel
    def mend(self, rows: Rows, span: Vector) -> None:
        """Move v, and update the slack."""
        slack, load, direction = rows.slack, rows.load, self.direction
        self.ignore_faint(rows, span)
        fill(self.change, 0.0)
        for _ in range(_ITERATIONS):
            # Steepest descent, with the stride that is best if no other row breaks.
            fill(load, 0.0)
            for j in range(len(span)):
                pull = 0.0
                for i in range(len(slack)):
                    pull += min(slack[i], 0.0) * rows.slope[j, i]
                is_at_end = abs(self.change[j]) >= _LONGEST and pull * self.change[j] > 0
                direction[j] = 0.0 if is_at_end else pull * span[j]
                add_scaled(direction[j] * span[j], rows.slope[j], load)
            curvature = 0.0
            for i in range(len(slack)):
                curvature += load[i] * load[i] if slack[i] < 0 else 0.0
            if not curvature > 1e-30:
                break
            stride = dot(direction, direction) / curvature
            for j in range(len(span)):
                step = clip(self.change[j] + stride * direction[j], -_LONGEST, _LONGEST)
                add_scaled((self.change[j] - step) * span[j], rows.slope[j], slack)
                self.change[j] = step
        for j in range(len(span)):
            rows.v[j] += self.change[j] * span[j]

    @kernel
    def ignore_faint(self, rows: Rows, span: Vector) -> None:
        """Set the faint slopes of the broken rows to zero."""
        fill(self.largest, 0.0)
        for j in range(len(span)):
            for i in range(len(rows.slack)):
                effect = abs(rows.slope[j, i]) * span[j]
                self.largest[rows.limit[i]] = max(self.largest[rows.limit[i]], effect)
        for j in range(len(span)):
            for i in range(len(rows.slack)):
                faint = max(_FAINT * self.largest[rows.limit[i]], _NEGLIGIBLE)
                if rows.slack[i] < 0 and abs(rows.slope[j, i]) * span[j] < faint:
                    rows.slope[j, i] = 0.0
