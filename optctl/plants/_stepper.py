"""Advancing a plant by one sample, quickly and with the error under control."""

from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.laws import (
    Block,
    Callback,
    Integers,
    Product,
    State,
    Vector,
    compiled,
    copy,
    fill,
    kernel,
    subtract,
)
from optctl.linear import LinearSystem

from ._plant import NonlinearPlant, scales
from ._runge_kutta import RungeKutta

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_TRIES = 400  # of explicit steps within one sample; past that the plant counts as stiff
_ARRIVED, _AT_THE_EDGE, _STIFF = range(3)


class LeftRegion(Exception):
    """The plant left its valid region, `after` seconds into a sample."""

    def __init__(self, cause: str, after: float, row_is_valid: bool = True) -> None:
        super().__init__(cause)
        self.cause, self.after, self.row_is_valid = cause, after, row_is_valid


class Stepper(Block):
    """Write the inputs into `u`, then call `advance`.

    Attributes:
        x: The states.
        u: The commanded inputs.
        row: The outputs, inputs and states at the start of the last sample, under its inputs.
        now: The same at its end, still under those inputs: what the sensors read next.
    """

    x: State[Vector]
    u: State[Vector]
    row: State[Vector]
    now: State[Vector]

    def place(self, x: Array, u: Array, y: Array) -> None:
        """Put the plant at a state, under inputs that give these outputs."""
        self.x, self.u = x, u
        self.row = self.now = np.concatenate([y, u, x])

    @kernel
    def advance(self) -> None:
        """Move on by one sample, or raise `LeftRegion`."""


class LinearStepper(Stepper):
    """Steps a discrete linear system."""

    A: Product
    B: Product
    C: Product
    D: Product
    x0: Vector
    u0: Vector
    y0: Vector
    dx: State[Vector]
    du: State[Vector]

    def __init__(self, system: LinearSystem, x: Array, u: Array) -> None:
        self.place(x, u, system.y0 + system.C @ (x - system.x0) + system.D @ (u - system.u0))
        self.A, self.B, self.C, self.D = map(Product, (system.A, system.B, system.C, system.D))
        self.x0, self.u0, self.y0, self.dx, self.du = system.x0, system.u0, system.y0, x, u

    @kernel
    def advance(self) -> None:
        subtract(self.u, self.u0, self.du)
        self.read(self.row)
        fill(self.x, 0.0)
        self.A.add(self.dx, self.x)
        self.B.add(self.du, self.x)
        for i in range(len(self.x)):
            self.x[i] += self.x0[i]
        self.read(self.now)
        for i in range(len(self.now)):
            if not abs(self.now[i]) < 1e100:
                raise LeftRegion("the loop diverges: a signal passed 1e100", 0.0)

    @kernel
    def read(self, signals: Vector) -> None:
        p, m = len(self.y0), len(self.u)
        subtract(self.x, self.x0, self.dx)
        copy(self.y0, signals[:p])
        self.C.add(self.dx, signals[:p])
        self.D.add(self.du, signals[:p])
        copy(self.u, signals[p : p + m])
        copy(self.x, signals[p + m :])


class NonlinearStepper(Stepper):
    """Steps a nonlinear plant with classical Runge-Kutta substeps.

    Each substep carries a third-order estimate of its error. The number of substeps follows that
    estimate; a sample that fails it is done again with more, then with adaptive steps, and by
    CVODES if it is stiff.

    Attributes:
        level: The present choice among `substeps`.
        calm: For how many samples the error has been far below the tolerance.
        patience: After how many such samples fewer substeps are tried.
        time: How far into the sample the adaptive steps have come.
        reached: The states at that time.
    """

    method: RungeKutta
    dt: float
    substeps: Integers
    take_care: Callback
    level: State[int]
    calm: State[int]
    patience: State[int]
    time: State[float]
    reached: State[Vector]

    def __init__(
        self, plant: NonlinearPlant, dt: float, x: Array, u: Array, tolerance: float
    ) -> None:
        self.method, self.dt = RungeKutta(plant, tolerance), dt
        self.substeps, self.take_care = np.array(_SUBSTEPS), self._take_care
        self._plant = plant
        self._stiff: Any = None
        self.place(x, u, plant.evaluate(x, u)[1])

    def place(self, x: Array, u: Array, y: Array) -> None:
        super().place(x, u, y)
        self.level, self.calm, self.patience, self.reached = 0, 0, 8, x

    @kernel
    def advance(self) -> None:
        error = self.attempt()
        if not error <= 1.0:
            self.patience, self.calm = min(2 * self.patience, 256), 0
            self.level = min(self.level + 1, len(self.substeps) - 1)
            if not self.attempt() <= 1.0:
                self.take_care()
        elif error > 0.01 or self.level == 0:
            self.calm = 0
        else:
            self.calm += 1
            if self.calm >= self.patience:
                self.level, self.calm = self.level - 1, 0
        copy(self.now[len(self.now) - len(self.x) :], self.x)

    @kernel
    def attempt(self) -> float:
        """Fill `row` and `now`, and return an error that is at most 1 if they are good."""
        method, count, error = self.method, self.substeps[self.level], 0.0
        is_valid = method.begin(self.x, self.u)
        method.read(self.row)
        for _ in range(count):
            error += method.substep(self.dt / count)
            is_valid = is_valid and method.is_valid()
        method.read(self.now)
        return error if is_valid else 2.0

    @kernel
    def creep(self) -> int:
        """Cross the sample with adaptive steps, and return how that ended."""
        method, h = self.method, self.dt / self.substeps[self.level]
        self.time = 0.0
        copy(self.x, self.reached)
        for _ in range(_MOST_TRIES):
            h = min(h, self.dt - self.time)
            method.begin(self.reached, self.u)
            error = method.substep(h)
            if method.is_valid() and error <= 1.0:
                copy(method.whole.argument, self.reached)
                self.time += h
                if self.time >= self.dt * (1 - 1e-12):
                    method.read(self.now)
                    return _ARRIVED
                h *= min(2.0, 0.9 * max(error, 1e-12) ** -0.125)
            else:
                h /= 2
                if h < 1e-7 * self.dt and not method.is_valid():
                    return _AT_THE_EDGE
        return _STIFF

    def _take_care(self) -> None:
        method, cause = self.method, self._plant._cause
        if not method.begin(self.x, self.u):
            raise LeftRegion(cause(method.conditions()), 0.0, row_is_valid=False)
        at_start, ending = method.conditions(), compiled(self, "creep")()
        if ending == _AT_THE_EDGE:
            beyond = method.conditions()
            method.begin(self.reached, self.u)
            # Past the edge a condition may be NaN, so one that has all but vanished counts.
            edge = np.fmin(beyond, method.conditions() - 1e-3 * at_start)
            raise LeftRegion(cause(edge), float(self.time))
        if ending == _STIFF:
            if not method.begin(self._by_cvodes(), self.u):
                raise LeftRegion(cause(method.conditions()), float(self.dt))
            method.read(self.now)

    def _by_cvodes(self) -> Array:
        method = self.method
        u, tolerance = np.clip(self.u, method.lowest, method.highest), method.tolerance
        if self._stiff is None:
            x, p = casadi.SX.sym("x", len(self.x)), casadi.SX.sym("u", len(u))
            options = {
                "reltol": tolerance / 100,
                "abstol": tolerance / 1000 * scales(self._plant).min(),
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            problem = {"x": x, "p": p, "ode": self._plant.function()(x, p)[0]}
            self._stiff = casadi.integrator("stiff", "cvodes", problem, 0.0, self.dt, options)
        try:
            return np.ravel(self._stiff(x0=self.x, p=u)["xf"].full())
        except RuntimeError:
            raise LeftRegion("its equations cannot be integrated any further", 0.0) from None
