"""The air path under nonlinear MPC, which plans on the nine-state model from the three sensors."""

import copy as copying
from collections.abc import Mapping, Sequence

import numpy as np

from optctl import InputError, Limit, NonlinearMPC, StepInfo
from optctl.laws import OK, Integers, Lookup, State, Vector, copy, kernel

from ._design import DRAWS_CURRENT, DT, design_model
from ._frame import NEGATIVE, AirPathFrame, AirPathLaw
from ._predictive import blocks
from ._profiles import DemandMap
from ._setpoints import SetpointMap, filter_settings, nominal_plant

_FOLLOWED = ("W_cp", "p_sm", "I_st", "P_net")


class _NonlinearLaw(AirPathLaw):
    """Set-point map and nonlinear MPC.

    Attributes:
        power: The steady net power, by current.
        places: Those of `wanted` among the MPC's references.
        wanted: The flow, the pressure, the current and the power.
    """

    power: Lookup
    places: Integers
    wanted: State[Vector]

    @kernel
    def reset(self) -> None:
        """Start from rest under the actuators and the current in u."""
        mpc = self.governor
        if mpc:
            copy(self.u, mpc.u)
            for i in range(len(mpc.r)):
                mpc.r[i] = 0.0
            mpc.reset()

    @kernel
    def step(self) -> int:
        mpc, status = self.governor, OK
        if self.is_demand_negative():
            raise InputError(NEGATIVE)
        if mpc:
            self.setpoints.request(self.r[0], self.wanted[:3])
            self.power.at(self.r[0], self.wanted[3:])
            for i in range(len(self.places)):
                mpc.r[self.places[i]] = self.wanted[i]
            copy(self.y, mpc.y)
            status = mpc.sample()
            copy(mpc.u, self.u)
        return status

    @kernel
    def skip(self) -> None:
        if self.governor:
            self.governor.skip()


class NonlinearAirPath(AirPathFrame):
    """Nonlinear MPC on the set-point map's flow and pressure, the current, and their net power.

    Attributes:
        mpc: The controller. Its errors and moves are relative to the design point.
    """

    def __init__(
        self, limits: Sequence[Limit], setpoints: SetpointMap, tuning: Mapping[str, float]
    ) -> None:
        plant, point = copying.copy(nominal_plant()), design_model(full=True).operating_point
        plant.disturbances = ()
        if not setpoints.throttle:
            plant.ranges = {**plant.ranges, "u_om": (0.5, 0.5)}
        weights = {"W_cp": 1.0, "p_sm": tuning["pressure_weight"] * setpoints.throttle}
        weights["P_net"] = tuning["power_weight"]
        sizes, horizon = np.array([point[name] for name in plant.inputs]), int(tuning["horizon"])
        self.mpc = NonlinearMPC(
            plant,
            dt=DT,
            horizon=horizon,
            control_horizon=blocks(horizon),
            output_weight=[weights.get(name, 0.0) / point[name] ** 2 for name in plant.outputs],
            input_weight=np.array([0, 0, tuning["current_weight"]]) / sizes**2,
            move_weight=tuning["move_weight"] * np.array([1, 1, 1e-3]) / sizes**2,
            weigh_feedthrough=True,
            demanded="I_st",
            limits=[*limits, DRAWS_CURRENT],
            passes=int(tuning["passes"]),
            tolerance=1e-2,
            **filter_settings(point),
        )
        self.mpc.law.drop_preview()
        places = [self.mpc.ports.references.index(f"{name}_ref") for name in _FOLLOWED]
        currents, powers = DemandMap(setpoints).curve
        law = _NonlinearLaw(governor=self.mpc.law, places=places, wanted=np.zeros(len(places)))
        law.power = Lookup(np.append(0, currents), np.append(0, powers)[:, None])
        super().__init__(setpoints, law, preview=0)

    def _describe(self) -> StepInfo:
        return self.mpc.info
