"""A copy of a stable nonlinear plant, run beside it to stand in for missing sensors."""

from collections.abc import Mapping

import numpy as np

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Controller, Ports
from optctl._core.errors import SolverError
from optctl._core.names import indices_of
from optctl.plants import LeftRegion, NonlinearPlant, NonlinearStepper

_TOLERANCE = 1e-4


class OpenLoopObserver(Controller):
    """Simulates a plant under the inputs that it got, and offers the signals that have no sensor.

    It has no feedback, so it suits a stable plant, and is as good as the model. Its `disturbance`
    is the plant's inputs over the last sample, and its `state` the estimates. In a `Series`, put it
    first: later stages then measure those signals by name.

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
        super().__init__(
            Ports((), (), (), plant.inputs, hidden), as_positive(dt, "dt"), disturbance=nominal
        )
        self._plant = plant
        self._picks = indices_of(hidden, plant.outputs + plant.inputs + plant.states)
        self._inputs: dict[str, float] = {}
        self.reset()

    @property
    def state(self) -> Array:
        """The estimates of `ports.states`."""
        return self._stepper.now[self._picks]

    def start(self, signals: Mapping[str, float]) -> None:
        """Start at the rest under the inputs in `signals`; the others are nominal."""
        self._inputs = {name: signals[name] for name in self._plant.inputs if name in signals}
        self.reset()

    def _reset(self, initial: Array) -> None:
        rest, self._inputs = self._plant.trim(self._inputs), {}
        self._stepper = NonlinearStepper(self._plant, self.dt or 0, rest.x, rest.u, _TOLERANCE)

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        self._stepper.u[:] = disturbance
        self._skip()
        return np.empty(0)

    def _skip(self) -> None:
        try:
            self._stepper.advance()
        except LeftRegion as left:
            raise SolverError(
                f"the observer's model left its valid region ({left.cause}); start it anew"
            ) from None
