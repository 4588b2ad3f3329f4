"""Where a simulated plant starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem
from optctl.plants import LinearStepper, NonlinearPlant, NonlinearStepper, SteadyState, Stepper
from optctl.plants.fmu import FmuPlant


def stepper_at(plant: Any, dt: float, initial: Any, tolerance: float) -> Stepper:
    """Return the plant's stepper at a state, a steady state, or the rest with some signals."""
    if isinstance(plant, FmuPlant):
        if initial is not None:
            raise InputError("an FMU starts at its file's operating_point; leave initial out")
        return plant.stepper(dt)
    is_state = initial is not None and not isinstance(initial, Mapping)
    x = as_vector(initial, "the initial state", len(plant.states)) if is_state else None
    if isinstance(plant, NonlinearPlant):
        if x is not None:
            u = np.array([plant.nominal[name] for name in plant.inputs])
            return NonlinearStepper(plant, dt, x, u, tolerance)
        rest = initial if isinstance(initial, SteadyState) else plant.trim(initial)
        x, u = (np.array([rest[name] for name in names]) for names in (plant.states, plant.inputs))
        return NonlinearStepper(plant, dt, x, u, tolerance)
    system = plant.discretize(dt)
    if x is not None:
        return LinearStepper(system, x, system.u0)
    return LinearStepper(system, *_linear_rest(system, initial or {}))


def _linear_rest(system: LinearSystem, fixed: Mapping[str, float]) -> tuple[Array, Array]:
    """Return the rest nearest to the operating point at which some signals have given values."""
    if isinstance(fixed, SteadyState):
        fixed = {name: fixed[name] for name in system.inputs}
    n, m = system.B.shape
    rows = indices_of(fixed, system.outputs + system.inputs + system.states)
    signals = np.block([[system.C, system.D], [np.eye(m, n + m, n)], [np.eye(n, n + m)]])
    matrix = np.vstack([np.hstack([system.A - np.eye(n), system.B]), signals[rows]])
    origin = np.concatenate([system.y0, system.u0, system.x0])[rows]
    goal = np.concatenate([np.zeros(n), as_vector(list(fixed.values()), "initial") - origin])
    z = np.linalg.lstsq(matrix, goal)[0]
    if np.abs(matrix @ z - goal).max(initial=0) > 1e-7 * np.abs(goal).max(initial=0):
        raise InputError(f"the plant has no rest with {dict(fixed)}; pass the state as an array")
    return system.x0 + z[:n], system.u0 + z[n:]
