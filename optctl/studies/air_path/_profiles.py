"""The fuel cell's profiles: steps of current, and drive cycles as a request for power."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl import InfeasibleError, OptctlWarning, Profile

from ._design import DT
from ._setpoints import IDLE_CURRENT, SetpointMap, nominal_plant

Array = NDArray[np.float64]

STEPS = {
    "steps": ([0, 2, 6, 10, 14, 22], [100, 180, 220, 200, 260, 300], 30.0),
    "low-load": ([0, 2, 6, 10, 14, 18], [40, 140, 30, 220, 60, 250], 24.0),
}
_HIGHEST_CURRENT = 300.0  # A
_MASS, _GRAVITY, _ROLLING = 1900.0, 9.81, 0.009  # kg, m/s2
_AIR_DENSITY, _DRAG_AREA = 1.2, 0.667  # kg/m3, m2
_IDLE_POWER, _POWER_SPAN = 8.0, 37.0  # kW


def power_request(time: Array, speed: Array) -> Array:
    """Return the net power in kW: 8 at no wheel power, and 45 at the cycle's peak."""
    resistance = _MASS * _GRAVITY * _ROLLING + _AIR_DENSITY * _DRAG_AREA * speed**2 / 2
    wheel = np.maximum(0.0, (_MASS * np.gradient(speed, time) + resistance) * speed)
    return _IDLE_POWER + _POWER_SPAN * wheel / (wheel.max() or 1.0)


class DemandMap:
    """Turns a current, a power or a speed into both `I_st` and `P_net`, by the steady power."""

    def __init__(self, setpoints: SetpointMap) -> None:
        self._setpoints = setpoints

    @cached_property
    def curve(self) -> tuple[Array, Array]:
        """The currents that the set-points can hold, and the steady power at each."""
        points = []
        for current in np.arange(IDLE_CURRENT, _HIGHEST_CURRENT + 1, 5.0):
            try:
                points.append((current, self._setpoints.rest(nominal_plant(), current)["P_net"]))
            except InfeasibleError:
                if len(points) < 2:
                    raise
                break
        currents, powers = np.array(points).T
        return currents, powers

    @property
    def rising(self) -> tuple[Array, Array]:
        """The currents and their steady powers, up to the highest power."""
        currents, powers = self.curve
        return currents[: powers.argmax() + 1], powers[: powers.argmax() + 1]

    def of(self, profile: Profile) -> Profile:
        """Return the demands at every sample. Of several columns, the most direct one counts."""
        currents, powers = self.curve
        time = np.append(profile.sample_times(DT), profile.time[-1])
        columns: dict[str, Any] = profile.at(time)
        power: Any
        current = columns.get("I_st", columns.get("current"))
        if current is not None:
            current = _within(current, currents, "A")
            power = columns.get("P_net", np.interp(current, currents, powers))
        else:
            power = columns.get("P_net", columns.get("power"))
            if power is None:
                power = np.interp(time, profile.time, power_request(profile.time, profile["speed"]))
            currents, powers = self.rising
            power = _within(power, powers, "kW")
            current = np.interp(power, powers, currents)
        both = {"I_st [A]": current, "P_net [kW]": power}
        return Profile(time, both, interpolation="hold", name=profile.name)


def _within(demand: Array, known: Array, unit: str) -> Array:
    if demand.min() < known[0] or demand.max() > known[-1]:
        warnings.warn(
            f"the profile spans {demand.min():.4g} to {demand.max():.4g} {unit}, and is clipped to "
            f"the {known[0]:.3g} to {known[-1]:.3g} {unit} that the stack can hold",
            OptctlWarning,
            stacklevel=2,
        )
    return np.clip(demand, known[0], known[-1])
