"""The power loop: an IMC that turns a request for net power into one for current."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from optctl import IMC, Controller, Ports, StepInfo
from optctl.linear import minimal_realization

from ._design import DT, air_imc, design_model, governed_loop
from ._setpoints import SetpointMap

Array = NDArray[np.float64]

_TAU = 0.02  # s, of the power's filter


class PowerLoop(Controller):
    """An air-path controller that follows `P_net`, which it reads as a fourth sensor.

    The IMC is designed on the closed air path. Its internal model gets the current that the
    governor let through, so it does not wind up while the current is held back.

    Args:
        inner: The air-path controller.
        setpoints: Its set-point map.
        curve: Rising currents, whose ends bound the request, and the steady net power at each.
        air_tau: The time constant of the air path's IMC.
    """

    def __init__(
        self, inner: Controller, setpoints: SetpointMap, curve: tuple[Array, Array], air_tau: float
    ) -> None:
        currents, powers = curve
        air = air_imc(air_tau, setpoints.throttle)
        loop = governed_loop("load", design_model(full=True), air, setpoints)
        model = minimal_realization(loop.select("P_net", "I_st"))
        self.imc = IMC(model, tau=_TAU, ranges={"I_st": currents[[0, -1]]})
        self._inner, self._curve = inner, (powers, currents)
        sensors = (*inner.ports.measurements, "P_net")
        super().__init__(Ports(("P_net",), sensors, inner.ports.outputs), DT)
        self.trace_names = ("I_st_demand", *getattr(inner, "trace_names", ()))
        self._request = np.zeros(1)

    @property
    def trace(self) -> Array:
        """The requested current, then what the air-path controller traces."""
        return np.concatenate([self._request, getattr(self._inner, "trace", ())])

    def steady_conditions(self, reference: Array) -> Mapping[str, float] | None:
        """Return the air path's rest at the current that gives this power."""
        return self._inner.steady_conditions(np.interp(reference, *self._curve))

    def _reset(self, initial: Array) -> None:
        self._inner.start(dict(zip(self.ports.outputs, initial.tolist(), strict=True)))
        self.imc.reset(initial[-1:])

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        self._request = self.imc.step(reference, measurement[-1:])
        command = self._inner.step(self._request, measurement[:-1])
        self.imc.track(command[-1:])
        self.status = self._inner.status
        return command

    def _skip(self) -> None:
        for part in (self.imc, self._inner):
            part.step(self._request, np.full(len(part.ports.measurements), np.nan))

    def _describe(self) -> StepInfo:
        return self._inner.info
