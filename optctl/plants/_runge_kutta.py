"""Runge-Kutta steps of a nonlinear plant, explicit or for a stiff one, with their error."""

from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.laws import (
    Block,
    Function,
    State,
    Vector,
    add_scaled,
    all_finite,
    bound_function,
    clip,
    copy,
    kernel,
)

from ._plant import NonlinearPlant, scales


class RungeKutta(Block):
    """Integrates a plant under held inputs. Call `begin`, and then `substep` as often as needed.

    Attributes:
        whole: From the states, inputs and any unknowns to the rates, outputs and valid region.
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

    def __init__(self, plant: NonlinearPlant, tolerance: float, equations: Any = None) -> None:
        """`equations` is a vector of symbols, and the rates, outputs and conditions in those."""
        n = len(plant.states)
        if equations:
            point, rate, y, valid = equations
            self.whole = Function(point, casadi.vertcat(rate, y, valid))
            self.rate = Function(point, rate)
        else:
            self.whole = bound_function(plant._family.whole, plant._known)
            self.rate = bound_function(plant._family.rate, plant._known)
        ranges = [plant.ranges.get(name, (-np.inf, np.inf)) for name in plant.inputs]
        self.lowest, self.highest = np.reshape(ranges, (-1, 2)).T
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


class Rosenbrock(RungeKutta):
    """For a stiff plant: the L-stable second-order method of Shampine and Reichelt (1997).

    Attributes:
        implicit: From the point and the substep to the change of state and its error.
    """

    implicit: Function

    def __init__(self, plant: NonlinearPlant, tolerance: float, equations: Any) -> None:
        super().__init__(plant, tolerance, equations)
        point, f0, h = equations[0], equations[1], casadi.SX.sym("h")
        x = point[: len(self.total)]
        W = casadi.SX.eye(len(self.total)) - h / (2 + 2**0.5) * casadi.jacobian(f0, x)
        k1 = casadi.solve(W, f0)
        f1 = casadi.substitute(f0, x, x + h / 2 * k1)
        k2 = casadi.solve(W, f1 - k1) + k1
        f2 = casadi.substitute(f0, x, x + h * k2)
        k3 = casadi.solve(W, f2 - (6 + 2**0.5) * (k2 - f1) - 2 * (k1 - f0))
        # What is left of a fast mode dies in the next substep, so it does not count as an error.
        error = casadi.solve(W, casadi.solve(W, h / 6 * (k1 - 2 * k2 + k3)))
        result = casadi.cse(casadi.vertcat(h * k2, error))
        self.implicit = Function(casadi.vertcat(h, point), result)

    @kernel
    def substep(self, h: float) -> float:
        """Move on by `h` seconds. Return the squared error over the tolerance."""
        n, point, result, error = len(self.total), self.whole.argument, self.implicit.result, 0.0
        self.implicit.argument[0] = h
        copy(point, self.implicit.argument[1:])
        self.implicit.evaluate()
        for i in range(n):
            share = result[n + i] / (self.tolerance * (abs(point[i]) + self.floor[i]))
            error += share * share
            point[i] += result[i]
        self.whole.evaluate()
        return error


class Recursion(RungeKutta):
    """For a discrete model, whose "rates" are the changes of its states in one sample."""

    @kernel
    def substep(self, h: float) -> float:
        """Move on by one sample, which has no error."""
        add_scaled(1.0, self.whole.result, self.whole.argument[: len(self.total)])
        self.whole.evaluate()
        return 0.0
