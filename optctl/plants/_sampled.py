"""The model inside a controller: one sample at a time, with unknowns and a dead time."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import as_positive
from optctl._core.errors import SizeLimitError
from optctl._core.names import index_of
from optctl.laws import Block, Integers, Matrix, State, Vector, copy, kernel
from optctl.linear import LinearSystem

from ._plant import Equations, NonlinearPlant, scales
from ._runge_kutta import Recursion, Rosenbrock, RungeKutta

_TOLERANCE = 1e-4
_MOST_EXPLICIT = 16  # substeps that the fastest pole may need; past that the plant counts as stiff
_DOUBLINGS = 4
_LONGEST_DELAY = 500  # samples


class SampledModel(Block):
    """A plant with unknowns: some of its parameters, and then offsets.

    The offset of a state is added to it in each sample. That of an input or an output is added to
    that signal.

    Attributes:
        plant: The equations. Those of a linear system give its change in one sample.
        fewest: The substeps of a sample, unless their error asks for more.
        most: Sixteen times as many, which bounds the time of a sample.
        substeps: Their present number.
        start: The states at the start of the sample.
        nominal: The states and the unknowns at the operating point.
        scale: The typical size of each.
    """

    method: RungeKutta
    dt: float
    fewest: int
    most: int
    substeps: State[int]
    start: State[Vector]

    def __init__(
        self,
        plant: NonlinearPlant | LinearSystem,
        dt: float,
        parameters: Sequence[str] = (),
        offsets: Sequence[str] = (),
    ) -> None:
        is_linear = isinstance(plant, LinearSystem)
        if isinstance(plant, LinearSystem):
            plant = _as_plant(plant.discretize(dt))
        self.plant, self.dt = plant, dt
        self.rest = _at_nominal(plant) if is_linear else dict(plant.trim())
        equations = _with_unknowns(plant, parameters, offsets, 1.0 if is_linear else dt)
        values = [plant.parameter_values[name] for name in parameters]
        x = [self.rest[name] for name in plant.states]
        self.nominal = np.array([*x, *values, *[0.0] * len(offsets)], float)
        sizes = [abs(value) or 1.0 for value in (*values, *map(self.rest.__getitem__, offsets))]
        self.scale, self.start = np.append(scales(plant)[: len(x)], sizes), np.array(x)
        if is_linear:
            self.method, self.fewest = Recursion(plant, _TOLERANCE, equations), 1
        else:
            poles = plant.linearize({name: self.rest[name] for name in plant.inputs}).poles()
            needed = int(np.abs(poles).max(initial=0) * dt / 1.5) + 1
            is_stiff = needed > _MOST_EXPLICIT
            self.method = (Rosenbrock if is_stiff else RungeKutta)(plant, _TOLERANCE, equations)
            self.fewest = 4 if is_stiff else needed
        self.most, self.is_explicit = self.fewest * 2**_DOUBLINGS, type(self.method) is RungeKutta

    @kernel
    def place(self, estimate: Vector, u: Vector) -> bool:
        """Start at states, followed by the unknowns. Return whether the model is valid there."""
        n = len(self.start)
        copy(estimate[n:], self.method.whole.argument[n + len(u) :])
        return self.method.begin(estimate, u)

    @kernel
    def apply(self, u: Vector) -> bool:
        """Change the inputs. Return whether the model is valid under them."""
        return self.method.begin(self.method.whole.argument, u)

    @kernel
    def cross(self) -> float:
        """Move on by a sample, and return an error that is at most 1 if it is accurate."""
        error = 0.0
        for _ in range(min(self.substeps, self.most)):
            error += self.method.substep(self.dt / self.substeps)
        return error

    @kernel
    def advance(self, u: Vector) -> bool:
        """As `cross`, again with more substeps if need be. Return whether that has worked."""
        copy(self.method.whole.argument, self.start)
        for _ in range(_DOUBLINGS + 1):
            if self.cross() <= 1.0:
                return True
            if self.substeps >= self.most:
                break
            self.substeps *= 2
            self.method.begin(self.start, u)
        return False

    @kernel
    def relax(self) -> None:
        """Go back to the fewest substeps."""
        self.substeps = self.fewest


class Delay(Block):
    """The commands of the last samples, as a ring, and the inputs that act after a dead time.

    Attributes:
        lags: The samples by which each input acts late.
        newest: The line of the ring that was written last.
    """

    lags: Integers
    ring: State[Matrix]
    newest: State[int]
    acting: State[Vector]

    def __init__(self, plant: Any, delay: float | Mapping[str, float], dt: float) -> None:
        lags = np.zeros(len(plant.inputs), int)
        delays = delay if isinstance(delay, Mapping) else dict.fromkeys(plant.controls, delay)
        for name, seconds in delays.items():
            samples = round(as_positive(seconds, "delay", allow_zero=True) / dt)
            lags[index_of(name, plant.inputs, "input with a delay")] = min(samples, 10**9)
        if lags.max(initial=0) > _LONGEST_DELAY:
            raise SizeLimitError(
                f"a delay may last {_LONGEST_DELAY} samples at most; sample slower"
            )
        self.lags, self.acting = lags, np.zeros(len(lags))
        self.ring = np.zeros((lags.max(initial=0) + 1, len(lags)))

    @kernel
    def rest(self, u: Vector) -> None:
        """Take these commands to have held for ever."""
        self.newest = 0
        for k in range(len(self.ring)):
            copy(u, self.ring[k])
        copy(u, self.acting)

    @kernel
    def push(self, u: Vector) -> None:
        """Take in the commands of a sample."""
        depth = len(self.ring)
        self.newest = self.newest + 1 if self.newest + 1 < depth else 0
        copy(u, self.ring[self.newest])
        for j in range(len(self.lags)):
            line = self.newest - self.lags[j]
            self.acting[j] = self.ring[line if line >= 0 else line + depth, j]


def _with_unknowns(
    plant: NonlinearPlant, parameters: Sequence[str], offsets: Sequence[str], period: float
) -> tuple[Any, ...]:
    """Return the symbols of the states, inputs and unknowns, and the equations in those."""
    sizes = len(plant.states), len(plant.inputs), len(parameters), len(offsets)
    x, u, theta, b = (casadi.SX.sym("z", size) for size in sizes)

    def added(names: Sequence[str], others: Sequence[str] = ()) -> Any:
        picks = [[name == one and one not in others for one in offsets] for name in names]
        return casadi.mtimes(
            casadi.sparsify(casadi.DM(np.reshape(picks, (len(names), -1)) * 1.0)), b
        )

    function, given = plant.function(parameters), [theta] * bool(parameters)
    if not offsets:
        return casadi.vertcat(x, u, theta), *function(x, u, *given)
    rate, y, valid = function(x, u + added(plant.inputs), *given)
    rate += added(plant.states) / period
    y += added(plant.outputs, plant.states + plant.inputs)
    return casadi.vertcat(x, u, theta, b), rate, y, valid


def _as_plant(system: LinearSystem) -> NonlinearPlant:
    def equations(signals: Any, _: Any) -> Equations:
        z = casadi.vertcat(*(signals[name] for name in system.states + system.inputs))
        both = np.block([[system.A - np.eye(len(system.A)), system.B], [system.C, system.D]])
        z = casadi.mtimes(casadi.sparsify(casadi.DM(both)), z - np.append(system.x0, system.u0))
        changes, y = casadi.vertsplit(z[: len(system.A), 0]), z[len(system.A) :, 0] + system.y0
        outputs = dict(zip(system.outputs, casadi.vertsplit(y), strict=True))
        return Equations(dict(zip(system.states, changes, strict=True)), outputs)

    point = zip(system.states + system.inputs, np.append(system.x0, system.u0), strict=True)
    names = {key: getattr(system, key) for key in ("states", "inputs", "outputs", "disturbances")}
    return NonlinearPlant(equations, nominal=dict(point), **names)


def _at_nominal(plant: NonlinearPlant) -> dict[str, float]:
    x, u = ([plant.nominal[name] for name in names] for names in (plant.states, plant.inputs))
    return dict(zip(plant.outputs, plant.evaluate(x, u)[1].tolist(), strict=True)) | plant.nominal
