"""What every air-path controller shares: its ports, its set-point map and how it starts."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from optctl import InputError, Ports
from optctl.laws import Law, LawController, Vector, kernel

from ._design import DESIGN_POINT, DT, design_model
from ._setpoints import Requests, SetpointMap, nominal_plant
from ._soft_sensors import Sensors

NEGATIVE = "the demanded current is negative; a stack takes none below 0 A"


class AirPathLaw(Law):
    """What every air-path law has. The governor may be an MPC."""

    setpoints: Requests
    sensors: Sensors | None
    governor: Law | None
    works_without_preview = True

    def reporters(self) -> list[Law]:
        return self.governor.reporters() if self.governor else []

    @kernel
    def is_demand_negative(self) -> bool:
        """Return whether a current below 0 A is asked for. The C then holds its output."""
        faults = 0
        for k in range(len(self.r)):
            faults += self.r[k] < 0
        return faults > 0

    @kernel
    def reset_governor(self) -> None:
        """Start the governor, whose outputs have been set, and the soft sensors."""
        if self.governor and self.sensors:
            self.governor.reset()
            self.sensors.reset(self.u)

    @kernel
    def skip_governor(self) -> None:
        if self.governor and self.sensors:
            self.governor.skip()
            self.sensors.skip(self.u)


class AirPathFrame(LawController):
    """From a demanded current and `[W_cp, p_sm, omega_cp]` to `[v_cm, u_om, I_st]`."""

    def __init__(self, setpoints: SetpointMap, law: AirPathLaw, preview: int) -> None:
        plant, law.setpoints = nominal_plant(), setpoints.requests
        ports, point = Ports(("I_st",), plant.sensors, plant.inputs), design_model().operating_point
        at_rest = [point[name] for name in ports.references + ports.measurements]
        output = [point[name] for name in ports.outputs]
        super().__init__(ports, DT, law, output=output, at_rest=at_rest, preview=preview)
        self.plant = plant
        self._setpoints, self._sensors = setpoints, law.sensors

    def reset(self, initial: ArrayLike | None = None) -> None:
        """Start from the steady state at a current in A; by default 190."""
        given = np.ravel(DESIGN_POINT["I_st"] if initial is None else initial)
        if not (given.size == 1 and given.dtype.kind in "iuf" and 0 <= given[0] < np.inf):
            raise InputError(
                f"the initial current must be one number of 0 A or more (reset takes only that), "
                f"but is {initial!r:.60}"
            )
        current = float(given[0])
        rest = self._setpoints.rest(nominal_plant(), current)
        self.start({**rest, "I_st": current})

    def start(self, signals: Mapping[str, float]) -> None:
        """Start from the plant's present `v_cm`, `u_om` and `I_st`."""
        super().reset([signals[name] for name in self.ports.outputs])

    def steady_conditions(self, reference: Vector) -> Mapping[str, float]:
        """Return the current, the flow and the throttle at rest."""
        rest = self._setpoints.rest(nominal_plant(), float(reference[0]))
        return {name: rest[name] for name in ("I_st", "W_cp", "u_om")}

    def _reset(self, initial: Vector) -> None:
        if self._sensors:
            self._sensors.start(initial)
        super()._reset(initial)
