"""One sample of a plant, with the slopes of the states that it leads to."""

import casadi
import numpy as np

from optctl.laws import (
    SINGLE,
    Block,
    Function,
    Integers,
    State,
    Vector,
    add_scaled,
    all_finite,
    copy,
    fill,
    kernel,
)
from optctl.plants import SampledModel

_DOUBLINGS = 7


class Flow(Block):
    """Fill `point` and call `cross`. `end` then has the states, and their slopes one by one.

    The slopes are exact: the Runge-Kutta method integrates their equation along with the plant's.
    For a stiff or a discrete model they are differences.

    Attributes:
        variation: From `end`, the inputs and the unknowns to the rate of `end`.
        varied: The places in `point` of the states and the controls.
        scale: The typical size of each of those.
        point: The states, the inputs and the unknowns.
        end: The states after the sample; then, for each of `varied`, their slopes in that.
        aim: The error, as `SampledModel.cross` gives it, above which more substeps are taken.
        error: That of the last sample.
    """

    model: SampledModel
    variation: Function | None
    varied: Integers
    scale: Vector
    aim: float
    point: State[Vector]
    end: State[Vector]
    total: State[Vector]
    error: State[float]

    def __init__(self, model: SampledModel, scale: Vector, tolerance: float) -> None:
        plant, method, n = model.plant, model.method, len(model.start)
        self.model, self.scale = model, scale
        self.aim, model.most = min(tolerance / method.tolerance, 1.0) ** 2, 4 * model.most
        # The planner keeps the inputs' ranges as limits. A clip would hide their slopes.
        method.lowest[:], method.highest[:] = -np.inf, np.inf
        self.varied = np.append(range(n), [n + plant.inputs.index(u) for u in plant.controls])
        self.point, self.end = method.rate.argument, np.zeros(n * (1 + len(self.varied)))
        if model.is_explicit:
            point, S = casadi.SX.sym("z", len(self.point)), casadi.SX.sym("S", n, len(self.varied))
            rate = method.rate.function(point)
            J = casadi.jacobian(rate, point[self.varied.tolist()])
            slopes = casadi.mtimes(J[:, :n], S) + casadi.horzcat(casadi.SX(n, n), J[:, n:])
            self.variation = Function(
                casadi.vertcat(point[:n], casadi.vec(S), point[n:]),
                casadi.cse(casadi.vertcat(rate, casadi.vec(slopes))),
            )
            self.total = self.end

    @kernel
    def cross(self, substeps: int) -> int:
        """Integrate with these substeps or more. Return how many it took, or 0 if it failed."""
        count = max(substeps, self.model.fewest)
        for _ in range(_DOUBLINGS):
            self.model.substeps = count
            if self.variation:
                self.error = self.integrate()
            else:
                self.error = self.look(self.end)
            if self.error <= self.aim or 2 * count > self.model.most:
                break
            count *= 2
        if not self.variation:
            self.differentiate()
        return count if self.error <= 1.0 and all_finite(self.end) else 0

    @kernel
    def integrate(self) -> float:
        """Take the Runge-Kutta substeps, and return their error."""
        n, end, method, error = len(self.model.start), self.end, self.model.method, 0.0
        h = self.model.dt / self.model.substeps
        if self.variation:
            trial, slope, total = self.variation.argument, self.variation.result, self.total
            fill(end, 0.0)
            for i in range(n):
                end[i], end[n + i * n + i] = self.point[i], 1.0
            copy(self.point[n:], trial[len(end) :])
            copy(self.point, method.rate.argument)
            for _ in range(min(self.model.substeps, self.model.most)):
                copy(end, trial[: len(end)])
                self.variation.evaluate()
                copy(slope, total)
                for k in range(3):
                    reach = h if k == 2 else h / 2
                    for i in range(len(end)):
                        trial[i] = end[i] + reach * slope[i]
                    self.variation.evaluate()
                    add_scaled(1.0 if k == 2 else 2.0, slope, total)
                add_scaled(h / 6, total, end)
                copy(end, method.rate.argument[:n])
                method.rate.evaluate()
                for i in range(n):
                    allowed = method.tolerance * (abs(end[i]) + method.floor[i])
                    share = h / 6 * (slope[i] - method.rate.result[i]) / allowed
                    error += share * share
        return error

    @kernel
    def look(self, states: Vector) -> float:
        """Write the states after a sample by the model's own method, and return their error."""
        n, method = len(self.model.start), self.model.method
        copy(self.point, method.whole.argument)
        method.begin(self.point, self.point[n:])
        error = self.model.cross()
        copy(method.whole.argument, states[:n])
        return error

    @kernel
    def differentiate(self) -> None:
        """Find the slopes as differences."""
        n = len(self.model.start)
        for j in range(len(self.varied)):
            place, slopes = self.varied[j], self.end[n + j * n :]
            before = self.point[place]
            self.point[place] += (1e-3 if SINGLE else 1e-7) * (self.scale[j] + abs(before))
            self.look(slopes)
            for i in range(n):
                slopes[i] = (slopes[i] - self.end[i]) / (self.point[place] - before)
            self.point[place] = before
