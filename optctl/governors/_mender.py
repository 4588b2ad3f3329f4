"""The way back into the rows from outside them."""

import numpy as np

from optctl.laws import Block, Matrix, State, Vector, add_scaled, clip, dot, fill, kernel

from ._rows import Rows

_FAINT = 0.05  # of the largest effect that any reference has on any row of the same limit
_NEGLIGIBLE = 1e-5  # of a slack, for a move over a reference's whole span
_SPARE = 1e-4  # the slack that mending a set's rows aims for, so that it ends in finite time
_ITERATIONS = 24
_LONGEST = 0.25  # of its span, for the move of a reference in one sample


class Mender(Block):
    """Finds the shortest move that leaves the least sum of squared violations.

    A slope is faint if the reference's whole span does little to that limit, beside what another
    reference does. Faint slopes are hidden, so that they neither mend a row nor block a move.

    Attributes:
        span: The range of each reference.
        hidden: The faint slopes.
        effect: The most that each reference's span does to a row of each limit, one limit a line.
        change: The move, in spans.
    """

    span: Vector
    hidden: Matrix
    effect: State[Matrix]
    change: State[Vector]
    direction: State[Vector]

    def __init__(self, rows: Rows, span: Vector) -> None:
        self.span, self.hidden = span, rows.slope
        self.effect = np.zeros((len(rows.limit_names), len(span)))
        self.change = self.direction = rows.v

    @kernel
    def hide_faint(self, rows: Rows) -> None:
        """Move the faint slopes to `hidden`. In a broken row, one that is small itself is faint."""
        span, effect = self.span, self.effect
        for k in range(len(effect)):
            fill(effect[k], 0.0)
        for j in range(len(span)):
            for i in range(len(rows.slack)):
                own = abs(rows.slope[j, i]) * span[j]
                effect[rows.limit[i], j] = max(effect[rows.limit[i], j], own)
        for i in range(len(rows.slack)):
            faint = _NEGLIGIBLE
            for j in range(len(span)):
                faint = max(faint, _FAINT * effect[rows.limit[i], j])
            for j in range(len(span)):
                own = abs(rows.slope[j, i]) * span[j]
                is_faint = (own if rows.slack[i] < 0 else effect[rows.limit[i], j]) < faint
                self.hidden[j, i] = rows.slope[j, i] if is_faint else 0.0
                rows.slope[j, i] -= self.hidden[j, i]

    @kernel
    def make_good(self, rows: Rows, start: Vector) -> None:
        """Count what the hidden slopes have added since `start`, and mend any broken row."""
        worst = 0.0
        for j in range(len(self.span)):
            add_scaled(start[j] - rows.v[j], self.hidden[j], rows.slack)
        for i in range(len(rows.slack)):
            worst = min(worst, rows.slack[i])
        if worst < rows.broken:
            self.mend(rows, _SPARE)

    @kernel
    def mend(self, rows: Rows, spare: float) -> None:
        """Move v so as to leave a slack of `spare` in the broken rows, and update the slack."""
        slack, load, direction, span = rows.slack, rows.load, self.direction, self.span
        fill(self.change, 0.0)
        for _ in range(_ITERATIONS):
            # Steepest descent, with the stride that is best if no other row breaks.
            fill(load, 0.0)
            for j in range(len(span)):
                pull = 0.0
                for i in range(len(slack)):
                    pull += (slack[i] - spare if slack[i] < 0 else 0.0) * rows.slope[j, i]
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
