"""Classical Runge-Kutta steps of a nonlinear plant, with an estimate of their error."""

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.laws import Block, Function, State, Vector, add_scaled, all_finite, clip, copy, kernel

from ._plant import NonlinearPlant, scales


class RungeKutta(Block):
    """Integrates a plant under held inputs. Call `begin`, and then `substep` as often as needed.

    Attributes:
        whole: From the states and the inputs to the rates, the outputs and the valid region.
        rate: From the same to the rates alone.
        lowest: The lowest value of each input.
        highest: The highest.
        floor: For each state, the size below which its error is no longer relative.
    """

    whole: Function
    rate: Function
    lowest: Vector
    highest: Vector
    floor: Vector
    tolerance: float
    outputs: int
    total: State[Vector]

    def __init__(self, plant: NonlinearPlant, tolerance: float) -> None:
        n = len(plant.states)
        point = casadi.SX.sym("z", n + len(plant.inputs))
        rate, y, valid = plant.function()(point[:n], point[n:, 0])
        self.whole, self.rate = (
            Function(point, casadi.vertcat(rate, y, valid)),
            Function(point, rate),
        )
        self.lowest, self.highest = input_ranges(plant)
        self.floor, self.total = 0.1 * scales(plant)[:n], np.zeros(n)
        self.tolerance, self.outputs = tolerance, len(plant.outputs)

    @kernel
    def begin(self, x: Vector, u: Vector) -> bool:
        """Start at a state under inputs, which saturate. Return whether the model is valid."""
        point, n = self.whole.argument, len(self.total)
        copy(x, point[:n])
        for j in range(len(self.lowest)):
            point[n + j] = clip(u[j], self.lowest[j], self.highest[j])
        copy(point, self.rate.argument)
        self.whole.evaluate()
        return self.is_valid()

    @kernel
    def substep(self, h: float) -> float:
        """Move on by `h` seconds. Return the squared third-order error over the tolerance."""
        n = len(self.total)
        x, trial, slope = self.whole.argument[:n], self.rate.argument[:n], self.rate.result
        copy(self.whole.result, slope)
        copy(slope, self.total)
        for k in range(3):
            reach = h if k == 2 else h / 2
            for i in range(n):
                trial[i] = x[i] + reach * slope[i]
            self.rate.evaluate()
            add_scaled(1.0 if k == 2 else 2.0, slope, self.total)
        for i in range(n):
            trial[i] = self.tolerance * (abs(x[i]) + self.floor[i])
            x[i] += h / 6 * self.total[i]
        self.whole.evaluate()
        error = 0.0
        for i in range(n):
            share = h / 6 * (slope[i] - self.whole.result[i]) / trial[i]
            error += share * share
        return error

    @kernel
    def is_valid(self) -> bool:
        """Return whether the states and the outputs are finite, and in the valid region."""
        n, result = len(self.total), self.whole.result
        for i in range(n + self.outputs, len(result)):
            if not result[i] > 0:
                return False
        return all_finite(self.whole.argument) and all_finite(result[n : n + self.outputs])

    @kernel
    def read(self, signals: Vector) -> None:
        """Write the outputs, the inputs and the states."""
        n, p, m = len(self.total), self.outputs, len(self.lowest)
        copy(self.whole.result[n:], signals[:p])
        copy(self.whole.argument[n:], signals[p : p + m])
        copy(self.whole.argument, signals[p + m : p + m + n])

    def conditions(self) -> Array:
        """Return the values that are above 0 in the valid region."""
        return self.whole.result[len(self.total) + self.outputs :].copy()


def input_ranges(plant: NonlinearPlant) -> Array:
    """Return the lowest inputs and the highest, as two rows."""
    pairs = [plant.ranges.get(name, (-np.inf, np.inf)) for name in plant.inputs]
    return np.reshape(pairs, (-1, 2)).T
