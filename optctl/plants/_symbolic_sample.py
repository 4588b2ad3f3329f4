"""One sample of a nonlinear plant as a CasADi expression, with an estimate of its error."""

import casadi
import numpy as np

from optctl._core.arrays import Array

from ._plant import NonlinearPlant, scales


def runge_kutta(
    plant: NonlinearPlant, dt: float, substeps: int, tolerance: float
) -> casadi.Function:
    """Return one sample as `(x, u) -> ((y, u, x) before, (y, u, x) after, error, is valid)`.

    The inputs saturate. The error is at most 1 if the estimate is within the tolerance.
    """
    start, command = casadi.SX.sym("x", len(plant.states)), casadi.SX.sym("u", len(plant.inputs))
    lowest, highest = input_ranges(plant)
    x, u = start, casadi.fmin(casadi.fmax(command, lowest), highest)
    once = substep(plant, tolerance)
    rate, y, valid = plant.function()(x, u)
    before, conditions, total = casadi.vertcat(y, u, x), [valid], 0
    for _ in range(substeps):
        x, rate, y, valid, error = once(x, rate, u, dt / substeps)
        conditions.append(valid)
        total += error
    after = casadi.vertcat(y, u, x)
    is_finite = casadi.sumsqr(casadi.vertcat(before, after)) < np.inf
    is_valid = casadi.mmin(casadi.vertcat(is_finite, *(c > 0 for c in conditions)))
    return casadi.Function("sample", [start, command], casadi.cse([before, after, total, is_valid]))


def substep(plant: NonlinearPlant, tolerance: float) -> casadi.Function:
    """Return `(x, dx/dt, u, h) -> (x, dx/dt, y, valid, squared error over the tolerance)`."""
    f, n = plant.function(), len(plant.states)
    x, k1, h = casadi.SX.sym("x", n), casadi.SX.sym("k", n), casadi.SX.sym("h")
    u = casadi.SX.sym("u", len(plant.inputs))
    k2 = f(x + h / 2 * k1, u)[0]
    k3 = f(x + h / 2 * k2, u)[0]
    k4 = f(x + h * k3, u)[0]
    end = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    k5, y, valid = f(end, u)
    allowed = tolerance * (casadi.fabs(x) + 0.1 * scales(plant)[:n])
    error = casadi.sumsqr(h / 6 * (k4 - k5) / allowed)
    return casadi.Function("substep", [x, k1, u, h], [end, k5, y, valid, error])


def input_ranges(plant: NonlinearPlant) -> Array:
    """Return the lowest inputs and the highest, as two rows."""
    pairs = [plant.ranges.get(name, (-np.inf, np.inf)) for name in plant.inputs]
    return np.reshape(pairs, (-1, 2)).T
