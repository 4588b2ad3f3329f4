"""The step of every linear controller and observer."""

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import (
    OK,
    Block,
    Integers,
    Law,
    Product,
    State,
    Vector,
    clip,
    copy,
    fill,
    kernel,
    subtract,
)


class Update(Block):
    """A linear map from the state z, the inputs w and the applied outputs, to a new state."""

    A: Product
    B: Product
    E: Product

    def __init__(self, matrix: Array, inputs: int) -> None:
        self.A, self.B, self.E = map(Product, np.hsplit(matrix, np.cumsum([len(matrix), inputs])))

    @kernel
    def apply(self, z: Vector, w: Vector, applied: Vector, following: Vector) -> None:
        """Write the new state."""
        fill(following, 0.0)
        self.A.add(z, following)
        self.B.add(w, following)
        self.E.add(applied, following)


class LinearLaw(Law):
    """u = clip(C z + D w), then an update of z from the output that was applied.

    Attributes:
        w0: The references, measurements and disturbances at the operating point.
        u0: The outputs at the operating point.
        x0: The states at the operating point.
        lowest: The lowest value of each output.
        highest: The highest value of each output.
        update: That of an ordinary step, with the anti-windup gain E.
        coast: The update while a measurement is missing, if that is another one.
        rest: The map to the state at rest.
        driven: For each of the first states, the output whose saturation stops that integral.
        z: The state, as a deviation from the operating point.
        z_previous: The state before the last update.
        w: The last complete inputs, as deviations.
        applied: The last outputs, as deviations.
        acted: What acted in their place, for `track`.
    """

    w0: Vector
    u0: Vector
    x0: Vector
    lowest: Vector
    highest: Vector
    C: Product
    D: Product
    update: Update
    coast: Update | None
    rest: Update
    driven: Integers
    z: State[Vector]
    z_previous: State[Vector]
    w: State[Vector]
    applied: State[Vector]
    acted: State[Vector]

    @kernel
    def reset(self) -> None:
        self.take_inputs()
        subtract(self.u, self.u0, self.applied)
        self.rest.apply(self.z, self.w, self.applied, self.z_previous)
        copy(self.z_previous, self.z)
        self.show_state()

    @kernel
    def step(self) -> int:
        """Write the outputs, and update the state."""
        self.take_inputs()
        fill(self.applied, 0.0)
        self.C.add(self.z, self.applied)
        self.D.add(self.w, self.applied)
        for j in range(len(self.u)):
            self.u[j] = clip(self.u0[j] + self.applied[j], self.lowest[j], self.highest[j])
            self.applied[j] = self.u[j] - self.u0[j]
        copy(self.z, self.z_previous)
        self.update.apply(self.z_previous, self.w, self.applied, self.z)
        self.freeze()
        self.show_state()
        return OK

    @kernel
    def skip(self) -> None:
        """Hold the outputs, and move the state on under the last complete inputs."""
        copy(self.z, self.z_previous)
        if self.coast:
            self.coast.apply(self.z_previous, self.w, self.applied, self.z)
        else:
            self.update.apply(self.z_previous, self.w, self.applied, self.z)
        self.show_state()

    @kernel
    def freeze(self) -> None:
        """Undo the last step of each integral that went the way in which its output cannot."""
        for i in range(len(self.driven)):
            j, has_risen = self.driven[i], self.z[i] > self.z_previous[i]
            if self.u[j] >= self.highest[j] if has_risen else self.u[j] <= self.lowest[j]:
                self.z[i] = self.z_previous[i]

    @kernel
    def track(self) -> None:
        """Mend the last step for the outputs in `acted`, so that nothing winds up behind them."""
        change = self.applied
        subtract(self.acted, self.u, change)
        self.update.E.add(change, self.z)
        for i in range(len(self.driven)):
            # What acted is a bound on the side of what was asked.
            j, has_risen = self.driven[i], self.z[i] > self.z_previous[i]
            if change[j] < 0.0 if has_risen else change[j] > 0.0:
                self.z[i] = self.z_previous[i]
        copy(self.acted, self.u)
        subtract(self.u, self.u0, self.applied)
        self.show_state()

    @kernel
    def place(self, x: Vector) -> None:
        """Take on the absolute state of another copy of this controller."""
        subtract(x, self.x0, self.z)

    @kernel
    def take_inputs(self) -> None:
        """Fill w from r, y and d."""
        m, p = len(self.r), len(self.y)
        subtract(self.r, self.w0, self.w[:m])
        subtract(self.y, self.w0[m:], self.w[m : m + p])
        subtract(self.d, self.w0[m + p :], self.w[m + p :])

    @kernel
    def show_state(self) -> None:
        """Write the absolute state."""
        for i in range(len(self.x)):
            self.x[i] = self.x0[i] + self.z[i]

    @kernel
    def record(self) -> None:
        copy(self.x, self.trace)

    @kernel
    def explain(self) -> None:
        for j in range(len(self.u)):
            self.active[j] = self.u[j] <= self.lowest[j]
            self.active[len(self.u) + j] = self.u[j] >= self.highest[j]
