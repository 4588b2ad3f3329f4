"""A copy of a stable nonlinear plant, run beside it to stand in for missing sensors."""

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Ports
from optctl._core.errors import SolverError
from optctl._core.names import indices_of
from optctl.laws import OK, Integers, Law, LawController, copy, gather, kernel
from optctl.plants import LeftRegion, NonlinearPlant, NonlinearStepper

_TOLERANCE = 1e-4


class _Copy(NonlinearStepper):
    """A stepper whose failure is the controller's, and not that of the plant in a simulation."""

    def _take_care(self) -> None:
        try:
            super()._take_care()
        except LeftRegion as left:
            raise SolverError(
                f"the observer's model left its valid region ({left.cause}); start it anew"
            ) from None


class _CopyLaw(Law):
    model: NonlinearStepper
    hidden: Integers

    @kernel
    def step(self) -> int:
        copy(self.d, self.model.u)
        self.skip()
        return OK

    @kernel
    def skip(self) -> None:
        self.model.advance()
        gather(self.model.now, self.hidden, self.x)


class OpenLoopObserver(LawController):
    """Simulates a plant under the inputs that it got, and offers the signals that have no sensor.

    It has no feedback, so it suits a stable plant, and is as good as the model. Its `disturbance`
    is the plant's inputs over the last sample, and its `state` the estimates. In a `Series`, put it
    first: later parts then measure those signals by name.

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
        rest, dt = plant.trim(), as_positive(dt, "dt")
        self._plant, self._model = plant, _Copy(plant, dt, rest.x, rest.u, _TOLERANCE)
        self._hidden = indices_of(hidden, plant.outputs + plant.inputs + plant.states)
        law = _CopyLaw(model=self._model, hidden=self._hidden)
        super().__init__(Ports((), (), (), plant.inputs, hidden), dt, law, disturbance=nominal)
        self.reset()

    def _reset(self, initial: Array) -> None:
        """Start at the rest under the inputs that are known; the others are nominal."""
        super()._reset(initial)
        rest = self._plant.trim(dict(zip(self._plant.inputs, self.law.d.tolist(), strict=True)))
        self._model.place(rest.x, rest.u, rest.y)
        self.law.x[:] = self._model.now[self._hidden]
