"""The step of flat feedforward."""

from optctl.feedback.linear import LinearLaw
from optctl.laws import (
    FALLBACK,
    OK,
    Block,
    Function,
    Integers,
    Law,
    Vector,
    clip,
    copy,
    kernel,
    subtract,
)

from ._flat_map import FlatMap
from ._inversion import REGULAR
from ._linearizing_law import RangedLaw


@kernel
def repeat(row: Vector, rows: Vector) -> None:
    """Fill each row of a preview with the same values."""
    for k in range(len(rows)):
        rows[k] = row[k % len(row)]


class Correction(Block):
    """A controller for the operating point, which acts on the sensors' departure from the plan.

    Attributes:
        linear: The same law if it is linear, so that it can hear what was applied.
        planned: From the state, the controls and d to the sensors, less their values at rest.
        driven: The place of each of its outputs among the controls.
        r0: Its references at the operating point.
        y0: Its measurements there.
        d0: Its disturbances there.
        u0: Its outputs there.
        nominal: The disturbances that it gets in each step.
    """

    law: Law
    linear: LinearLaw | None
    planned: Function
    driven: Integers
    r0: Vector
    y0: Vector
    d0: Vector
    u0: Vector
    nominal: Vector

    @kernel
    def reset(self) -> None:
        """Start at the operating point."""
        repeat(self.r0, self.law.r)
        copy(self.y0, self.law.y)
        repeat(self.d0, self.law.d)
        copy(self.u0, self.law.u)
        self.law.reset()

    @kernel
    def add(self, x: Vector, y: Vector, d: Vector, u: Vector) -> int:
        """Correct the planned controls u, and return the controller's status."""
        law, given, n = self.law, self.planned.argument, len(x)
        copy(x, given[:n])
        copy(u, given[n : n + len(u)])
        copy(d, given[n + len(u) :])
        self.planned.evaluate()
        repeat(self.r0, law.r)
        subtract(y, self.planned.result, law.y)
        repeat(self.nominal, law.d)
        status = law.sample()
        for k in range(len(self.driven)):
            u[self.driven[k]] = u[self.driven[k]] - self.u0[k] + law.u[k]
        return status

    @kernel
    def track(self, wanted: Vector, applied: Vector) -> None:
        """Tell a linear controller what clipping took from its outputs."""
        if self.linear:
            for k in range(len(self.driven)):
                j = self.driven[k]
                self.linear.acted[k] = self.law.u[k] + (applied[j] - wanted[j])
            self.linear.track()


class FeedforwardLaw(RangedLaw):
    """Finds the controls that the reference implies, adds any correction, and clips them."""

    flat: FlatMap
    feedback: Correction | None

    @kernel
    def reset(self) -> None:
        self.flat.solver.reset()
        if self.feedback:
            self.feedback.reset()

    @kernel
    def skip(self) -> None:
        """The feedback waits: its output is not the one that is held."""

    @kernel
    def step(self) -> int:
        """Write the controls; or hold them, where the plant's equations give none."""
        wanted, status, clipped = self.flat.inversion.u, OK, 0
        copy(self.r, self.flat.r)
        copy(self.d, self.flat.d)
        if self.flat.find() != REGULAR:
            if self.alarm:
                self.alarm.sound()
            return FALLBACK
        if self.feedback:
            status = self.feedback.add(self.flat.solver.x, self.y, self.d, wanted)
        for j in range(len(self.u)):
            self.u[j] = clip(wanted[j], self.lower[j], self.upper[j])
            clipped += self.u[j] != wanted[j]
        if self.feedback and clipped > 0:
            self.feedback.track(wanted, self.u)
        return status
