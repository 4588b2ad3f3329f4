"""The terminal weight and the terminal set of `MPC`, for a plan along nonlinear equations.

Both come from the linear model at the operating point. What that model misses at the end of the
plan counts as a constant offset. Every rest of the plant is then a rest of the linear model too,
so neither leaves a steady error.
"""

import warnings
from typing import Any

import casadi
import numpy as np
from scipy.linalg import block_diag

from optctl._core.arrays import Array, as_weight
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import HalfSpaces, Limit
from optctl.laws import Block, Matrix, State, Vector, add_scaled, dot, fill, kernel
from optctl.linear import LinearSystem, limit_rows
from optctl.mpc import SOFT_WEIGHT, Cost, Model, Tuning, given_set, rows_of_limits, terminal_rows

from ._stage import Stage

_LOOSE = 1e3  # a set's own variable moves this many times its size for a cost of 1


class Ending(Block):
    """A terminal set: `matrix snapshot + free rest <= upper` at one step, for some `rest`.

    Attributes:
        step: That step.
        rest: The set's own variables, such as the steady state that the plan heads for. Each QP
            changes them at almost no cost.
    """

    step: int
    matrix: Matrix
    free: Matrix
    upper: Vector
    rest: State[Vector]

    def __init__(self, step: int, matrix: Array, free: Array, upper: Array) -> None:
        self.step, self.matrix, self.upper = step, matrix, upper
        self.free = _LOOSE * free if free.size else np.zeros((len(upper), 1))
        self.rest = np.zeros(self.free.shape[1])

    @kernel
    def write(self, i: int, snapshot: Vector, tangent: Vector) -> None:
        """Write the tangent of a row's slack, from those of the snapshot, one after another."""
        fill(tangent, 0.0)
        tangent[len(tangent) - 1] = self.upper[i] - dot(self.free[i], self.rest)
        for j in range(len(self.matrix[i])):
            add_scaled(-self.matrix[i, j], snapshot[j * len(tangent) :], tangent)

    @kernel
    def size(self, i: int, planned: Vector) -> float:
        """Return how far a row moves for a cost of 1, given its slopes in the plan's variables."""
        return (dot(planned, planned) + dot(self.free[i], self.free[i]) / _LOOSE**2) ** 0.5


def weigh_end(stage: Stage, tuning: Tuning, linear: LinearSystem, weight: Any) -> None:
    """Add a weight on the last state's distance from the steady state that costs least."""
    cost, snapshot = _with_offsets(stage, tuning, linear, stage.demands)
    references = casadi.vertcat(*stage.references) - linear.y0
    miss = casadi.DM(cost.distance_from_rest()) @ casadi.vertcat(snapshot, references)
    stage.at_end = miss, as_weight(weight, "terminal_weight", len(linear.A))


def end_in(stage: Stage, tuning: Tuning, linear: LinearSystem, given: Any) -> Ending | None:
    """Return the block of a terminal set, and give the stage the snapshot that it reads."""
    plant = stage.model.plant
    if isinstance(given, HalfSpaces) and not hasattr(given, "Hx"):  # which needs no linear model
        H, free, h = given_set(given, len(plant.states), len(plant.controls))
        stage.snapshot = [stage.signals[n] for n in (plant.states + plant.controls)[: H.shape[1]]]
        return Ending(tuning.horizon, H, free, h) if len(h) else None
    usual = [stage.model.rest[name] for name in plant.controls]
    cost, snapshot = _with_offsets(stage, tuning, linear, usual)
    kept = _linear_limits(stage, linear) if str(given) == "invariant" else []
    terminal = terminal_rows(cost, rows_of_limits(cost.model, kept, SOFT_WEIGHT), given)
    if not len(terminal.upper):
        return None
    stage.snapshot, (_, free, scale) = snapshot.elements(), terminal.sizes(cost)
    if not terminal.has_limits:
        return Ending(tuning.horizon, terminal.now, free * scale, terminal.upper)
    stage.release_last_controls({limit.name for limit in kept})
    return Ending(tuning.horizon - 1, terminal.before, free * scale, terminal.upper)


def _with_offsets(
    stage: Stage, tuning: Tuning, linear: LinearSystem, origin: list[Any]
) -> tuple[Cost, Any]:
    """Return the cost on the linear model, and its snapshot, with the controls from an origin."""
    system, n = tuning.sizes.system, len(linear.A)
    model = Model.without_offsets(linear)
    names = linear.states + linear.controls + linear.disturbances
    point = casadi.vertcat(*linear.x0, *origin, *model.point[model.w])
    snapshot = casadi.vertcat(*(stage.signals[name] for name in names)) - point
    slopes, effect = model.drift, np.eye(n)
    if linear.dt is None:
        slopes = model.dynamics
        effect = LinearSystem(linear.A, effect).discretize(stage.model.dt).B
    rates = casadi.vertcat(*(stage.derivatives[name] for name in linear.states))
    outputs = casadi.vertcat(*(stage.signals[name] for name in linear.outputs)) - linear.y0
    linear_part = casadi.sparsify(casadi.DM(np.vstack([slopes, model.outputs]))) @ snapshot
    missed = (casadi.vertcat(rates, outputs) - linear_part).elements()
    kept = [i for i, part in enumerate(missed) if stage.varies(part)]
    offsets = block_diag(effect, np.eye(len(linear.C)))[:, kept]
    cost = Cost(Model(system, offsets[:n], offsets[n:]), tuning)
    return cost, casadi.vertcat(snapshot, *(missed[i] for i in kept))


def _linear_limits(stage: Stage, linear: LinearSystem) -> list[Limit]:
    """Return the hard limits that a linear model can keep, and warn of the others."""
    kept, others = [], []
    for limit in (limit for limit in stage.limits if not limit.soft):
        try:
            limit_rows(linear, limit)
            kept.append(limit)
        except InputError:
            others.append(repr(limit.name))
    if others:
        warnings.warn(
            f"the invariant terminal set leaves out {', '.join(others)}, since it takes only "
            "limits that are linear in the signals of the linearized plant; make the horizon long "
            "enough for those, or give each one's expression a name as an output",
            OptctlWarning,
            stacklevel=5,
        )
    return kept
