"""An FMU as a plant to simulate, to trim and to linearize."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.names import indices_of
from optctl.laws import Callback, kernel
from optctl.linear import LinearSystem
from optctl.plants import LeftRegion, Stepper

from ._archive import Fmu, FmuFailure

_STRIDE = 1e-5  # of the central differences, as a share of a value
_AT_REST = 1e-7  # what is left of an equation, as a share of its terms


class Wire(NamedTuple):
    """A signal of the design is `factor * source + offset`, where `source` is the plant's."""

    source: str
    factor: float = 1.0
    offset: float = 0.0

    def read(self, value: Any) -> Any:
        """Return a value of the plant in the design's unit."""
        return self.factor * value + self.offset

    def write(self, value: Any) -> Any:
        """Return a value of the design in the plant's unit."""
        return (value - self.offset) / self.factor


@dataclass(frozen=True)
class FmuPlant:
    """An FMU under the names and units of a design. `simulate` takes it.

    Attributes:
        wires: By the design's names. An input without one has no effect.
        point: The inputs at the start, the values of the signals in `held`, and any guesses.
        held: As many signals as there are inputs. If there are any, the FMU runs by model
            exchange, from the rest with these at their values. If not, from its start values.
        settings: Start values and parameters, by the FMU's names and in its units.
    """

    fmu: Fmu
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    disturbances: tuple[str, ...]
    units: Mapping[str, str]
    wires: Mapping[str, Wire]
    point: Mapping[str, float]
    held: tuple[str, ...]
    settings: Mapping[str, float]

    @property
    def controls(self) -> tuple[str, ...]:
        """The inputs that are not disturbances."""
        return tuple(name for name in self.inputs if name not in self.disturbances)

    @property
    def parameter_values(self) -> dict[str, float]:
        """The FMU's real parameters by name."""
        return {
            name: self.settings.get(name, one.start)
            for name, one in self.fmu.variables.items()
            if one.causality == "parameter" and one.start is not None
        }

    def with_parameters(self, **changes: float) -> Self:
        """Return a copy of the plant with some parameters changed."""
        indices_of(changes, list(self.parameter_values), "parameter")
        return dataclasses.replace(self, settings={**self.settings, **changes})

    def stepper(self, dt: float) -> Stepper:
        """Start a run."""
        return FmuStepper(_Run(self), dt)

    def linearize(self) -> LinearSystem:
        """Return the continuous linear model at the rest, by central differences."""
        run, n = _Run(self), len(self.states)
        z, (rows, start) = run.z, np.split(np.arange(len(run.signals)), [len(self.outputs)])
        J = _slopes(run.evaluate, z)
        scale = np.array([self.wires[name].factor for name in self.states])
        top, bottom = scale[:, None] * J[:n], J[n + rows]
        u0, x0 = np.split(run.signals[start], [len(self.inputs)])
        matrices = top[:, :n] / scale, top[:, n:], bottom[:, :n] / scale, bottom[:, n:]
        keys = "inputs", "outputs", "states", "disturbances", "units"
        names = {key: getattr(self, key) for key in keys}
        return LinearSystem(*matrices, x0=x0, u0=u0, y0=run.signals[rows], **names)


class _Run:
    """A new instance of the FMU, at its start.

    Attributes:
        signals: The design's outputs, inputs and states there.
        z: Under model exchange, the FMU's states and the design's inputs there.
    """

    def __init__(self, plant: FmuPlant) -> None:
        self.plant, fmu = plant, plant.fmu
        self._call = partial(fmu.process().call, fmu.time_limit)
        self._read = [plant.wires[name] for name in plant.outputs + plant.states]
        self._written = [plant.wires.get(name) for name in plant.inputs]
        u = np.array([plant.point[name] for name in plant.inputs], float)
        inputs = [wire.source for wire in self._written if wire]
        values = {**plant.settings, **dict(zip(inputs, self._commands(u), strict=True))}
        exchanges = bool(plant.held) or not fmu.co_simulates
        states = fmu.states * (exchanges and set(fmu.states) <= set(fmu.variables))
        sources = [wire.source for wire in self._read] + states
        first = self._call("start", exchanges, values, inputs, sources)
        self.signals = self._signals(first, u)
        if states:  # which can then be put anywhere, whether or not they have start values
            wires = ((plant.wires.get(name), value) for name, value in plant.point.items())
            wanted = {wire.source: wire.write(value) for wire, value in wires if wire}
            z = np.array([*map(wanted.get, states, first[len(self._read) :]), *u])
            self.z = self._rest(z) if plant.held else z
            self.signals = self.evaluate(self.z)[len(states) :]
        if not np.isfinite(self.signals).all():
            raise InputError(f"{fmu.path.name} starts with NaN; check its start values")

    def step(self, u: Array, end: float) -> list[Array]:
        """Return the signals at the start and at the end of a step."""
        return [self._signals(one, u) for one in self._call("step", self._commands(u), end)]

    def evaluate(self, z: Array) -> Array:
        """Move the FMU to a point, and return its derivatives and then the signals."""
        x, u = np.split(z, [n := len(self.plant.fmu.states)])
        values = self._call("evaluate", x.tolist(), self._commands(u))
        return np.append(values[:n], self._signals(values[n:], u))

    def _commands(self, u: Array) -> list[float]:
        return [wire.write(v) for wire, v in zip(self._written, u.tolist(), strict=True) if wire]

    def _signals(self, values: list[float], u: Array) -> Array:
        read = [wire.read(value) for wire, value in zip(self._read, values, strict=False)]
        return np.array([*read[: (p := len(self.plant.outputs))], *u, *read[p:]])

    def _rest(self, start: Array) -> Array:
        from scipy.optimize import root

        plant, n = self.plant, len(self.plant.fmu.states)
        places = indices_of(plant.held, plant.outputs + plant.inputs + plant.states)
        rows = [*range(n), *(n + place for place in places)]
        goal = np.append(np.zeros(n), [plant.point[name] for name in plant.held])
        terms = np.abs(_slopes(self.evaluate, start)[rows]) @ _sizes(start)

        def residual(z: Array) -> Array:
            return (self.evaluate(z)[rows] - goal) / np.where(terms > 0, terms, 1.0)

        z = root(residual, start, jac=lambda z: _slopes(residual, z), method="lm", tol=1e-14).x
        if not np.abs(residual(z)).max() < _AT_REST:
            wanted = ", ".join(f"{name} = {plant.point[name]:g}" for name in plant.held)
            raise InfeasibleError(
                f"no rest of {plant.fmu.path.name} with {wanted} was found; give nearer values "
                "of its states in operating_point"
            )
        return z


def _sizes(z: Array) -> Array:
    return np.where(np.abs(z) > 1e-6, np.abs(z), 1e-2)


def _slopes(function: Callable[[Array], Array], z: Array) -> Array:
    strides = np.diag(_STRIDE * _sizes(z))
    return np.transpose([(function(z + h) - function(z - h)) / (2 * h.sum()) for h in strides])


class FmuStepper(Stepper):
    """Steps an FMU. Its failure ends the run as if the plant had left its valid region."""

    call_fmu: Callback

    def __init__(self, run: _Run, dt: float) -> None:
        self._run, self._dt, self._steps, self.call_fmu = run, dt, 0, self._advance
        y, u, x = np.split(run.signals, np.cumsum([len(run.plant.outputs), len(run.plant.inputs)]))
        self.place(x, u, y)

    @kernel
    def advance(self) -> None:
        self.call_fmu()

    def _advance(self) -> None:
        self._steps += 1
        try:
            self.row[:], self.now[:] = self._run.step(self.u, self._steps * self._dt)
        except FmuFailure as failure:
            self.row[:] = self.now
            raise LeftRegion(str(failure), 0.0) from None
