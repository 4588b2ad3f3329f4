"""A copy of a stable nonlinear plant, run beside it to stand in for missing sensors."""

import casadi
import numpy as np

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Ports
from optctl._core.errors import SolverError
from optctl._core.names import indices_of
from optctl.laws import (
    FALLBACK,
    OK,
    Block,
    Integers,
    Law,
    LawController,
    State,
    Vector,
    copy,
    gather,
    kernel,
)
from optctl.plants import LeftRegion, NonlinearPlant, NonlinearStepper, SampledModel, scales

from .nonlinear import StateSolver

_TOLERANCE = 1e-4


class _Stepper(NonlinearStepper):
    """A stepper whose failure is the controller's, and not that of the plant in a simulation."""

    def _take_care(self) -> None:
        try:
            super()._take_care()
        except LeftRegion as left:
            raise SolverError(
                f"the observer's model left its valid region ({left.cause}); start it anew"
            ) from None


class _Copy(Block):
    """A running model of the plant.

    Attributes:
        u: The inputs that it got last.
        signals: Its outputs, inputs and states.
    """

    u: State[Vector]
    signals: State[Vector]

    @kernel
    def settle(self) -> None:
        """Go to the rest under u, unless Python does that."""

    @kernel
    def advance(self) -> bool:
        """Move on by a sample under u, and return whether that has worked."""
        return False


class _SimulatedCopy(_Copy):
    """The simulator's stepper, which calls on Python where a sample is hard."""

    stepper: NonlinearStepper

    def __init__(self, plant: NonlinearPlant, dt: float) -> None:
        self.plant, rest = plant, plant.trim()
        self.stepper = _Stepper(plant, dt, rest.x, rest.u, _TOLERANCE)
        self.u, self.signals = rest.u, self.stepper.now

    def for_c(self) -> _Copy:
        """Return a copy that needs no Python."""
        return _SampledCopy(self.plant, self.stepper.dt)

    @kernel
    def advance(self) -> bool:
        copy(self.u, self.stepper.u)
        self.stepper.advance()
        copy(self.stepper.now, self.signals)
        return True


class _SampledCopy(_Copy):
    """The model of the Kalman filter, with Newton's method for its rest.

    Attributes:
        rest: Finds the states at which the rates are zero, and those that accumulate are nominal.
        nominal: The signals at the operating point.
        has_rest: Whether the last reset found a rest to start from.
    """

    model: SampledModel
    rest: StateSolver
    nominal: Vector
    has_rest: State[bool]

    def __init__(self, plant: NonlinearPlant, dt: float) -> None:
        self.model, rest = SampledModel(plant, dt), plant.trim()
        x, u = casadi.SX.sym("x", len(rest.x)), casadi.SX.sym("u", len(rest.u))
        rates = plant.function()(x, u)[0]
        for i in indices_of(plant.accumulating, plant.states):
            rates[i] = x[i]
        self.rest = StateSolver(rates, x, u, (rest.x, rest.u), scales(plant)[: len(rest.x)], "")
        self.u, self.signals = rest.u, np.concatenate([rest.y, rest.u, rest.x])
        self.nominal = self.signals

    @kernel
    def settle(self) -> None:
        """Go to the rest under u. If none is found, every step fails until the next reset."""
        rest, n, moved = self.rest, len(self.rest.x), 0
        rest.reset()
        copy(rest.origin, rest.x)
        copy(rest.origin[n:], rest.asked)
        for j in range(len(self.u)):
            moved += self.u[j] != rest.asked[n + j]
            rest.asked[n + j] = self.u[j]
        self.has_rest = (moved == 0 or rest.find() != 0) and self.model.place(rest.x, self.u)
        copy(self.nominal, self.signals)
        if self.has_rest:
            self.model.method.read(self.signals)

    @kernel
    def advance(self) -> bool:
        """Move on by a sample under u. If that fails, stay, and return 0."""
        model, x = self.model, self.signals[len(self.signals) - len(self.rest.x) :]
        model.relax()
        if not (self.has_rest and model.place(x, self.u)):
            return False
        if not (model.advance(self.u) and model.method.is_valid()):
            return False
        model.method.read(self.signals)
        return True


class _CopyLaw(Law):
    model: _Copy
    hidden: Integers

    @kernel
    def reset(self) -> None:
        copy(self.d, self.model.u)
        self.model.settle()
        gather(self.model.signals, self.hidden, self.x)

    @kernel
    def step(self) -> int:
        copy(self.d, self.model.u)
        return OK if self.advance() else FALLBACK

    @kernel
    def skip(self) -> None:
        self.advance()

    @kernel
    def advance(self) -> bool:
        has_moved = self.model.advance()
        gather(self.model.signals, self.hidden, self.x)
        return has_moved


class OpenLoopObserver(LawController):
    """Simulates a plant under the inputs that it got, and offers the signals that have no sensor.

    It has no feedback, so it suits a stable plant, and is as good as the model. Its `disturbance`
    is the plant's inputs over the last sample, and its `state` the estimates. In a `Series`, put it
    first: later parts then measure those signals by name.

    The exported C integrates with a bounded number of substeps, and agrees with Python to about
    1e-4 of each state's size. Where Python raises an error, it holds the estimates and returns 4.

    Examples:
        >>> from optctl.plants import FuelCell
        >>> observer = OpenLoopObserver(FuelCell(), dt=0.02)
        >>> observer.start({"v_cm": 164.0, "u_om": 0.5, "I_st": 191.0})
        >>> dict(zip(observer.ports.states, observer.state.round(1).tolist()))["P_net"]
        39.6
    """

    looks_back = True

    def __init__(self, plant: NonlinearPlant, dt: float) -> None:
        hidden = tuple(n for n in plant.signals if n not in plant.sensors + plant.inputs)
        nominal = [plant.nominal[name] for name in plant.inputs]
        dt = as_positive(dt, "dt")
        self._model = _SimulatedCopy(plant, dt)
        places = indices_of(hidden, plant.outputs + plant.inputs + plant.states)
        law = _CopyLaw(model=self._model, hidden=places)
        super().__init__(Ports((), (), (), plant.inputs, hidden), dt, law, disturbance=nominal)
        self.reset()

    def _reset(self, initial: Array) -> None:
        """Start at the rest under the inputs that are known; the others are nominal."""
        super()._reset(initial)
        plant, stepper = self._model.plant, self._model.stepper
        rest = plant.trim(dict(zip(plant.inputs, self.law.d.tolist(), strict=True)))
        stepper.place(rest.x, rest.u, rest.y)
        self._model.signals[:] = stepper.now
        self.law.reset()
