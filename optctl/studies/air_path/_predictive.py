"""The air path under MPC, which takes the place of both the governor and the IMC."""

from collections.abc import Mapping, Sequence

import numpy as np

from optctl import MPC, InputError, Limit, StepInfo
from optctl.laws import OK, Vector, copy, kernel

from ._design import DRAWS_CURRENT, DT, LimitedModel
from ._frame import NEGATIVE, AirPathFrame, AirPathLaw
from ._setpoints import SetpointMap, nominal_plant
from ._soft_sensors import SoftSensors

_MOVES = (1, 1, 2, 3, 5, 8, 12)  # the samples that each move lasts; a last one fills the horizon


def blocks(horizon: int) -> list[int]:
    """Return the samples that each move of a plan lasts."""
    ends = [end for end in np.cumsum(_MOVES).tolist() if end < horizon]
    return np.diff([0, *ends, horizon]).tolist()


class _PredictiveLaw(AirPathLaw):
    """Set-point map and MPC.

    Attributes:
        wanted: The MPC's references at the design point. It is not shown their future.
        sensed: Its measurements at the design point.
    """

    wanted: Vector
    sensed: Vector

    @kernel
    def reset(self) -> None:
        """Start from rest under the actuators and the current in u."""
        mpc = self.governor
        if mpc:
            copy(self.u, mpc.u)
            mpc.u[len(mpc.u) - 1] = self.u[2]
            copy(self.wanted, mpc.r[: len(self.wanted)])
            copy(self.sensed, mpc.y)
        self.reset_governor()

    @kernel
    def step(self) -> int:
        mpc, status = self.governor, OK
        if self.is_demand_negative():
            raise InputError(NEGATIVE)
        if mpc and self.sensors:
            m = len(mpc.u)
            self.setpoints.request(self.r[0], mpc.r[:m])
            for k in range(len(mpc.r) - len(self.wanted)):
                mpc.r[len(self.wanted) + k] = mpc.r[k]
            self.sensors.read(self.y, self.x, mpc.r, self.u, mpc.y)
            status = mpc.sample()
            copy(mpc.u, self.u[: m - 1])
            self.u[2] = mpc.u[m - 1]
        return status

    @kernel
    def skip(self) -> None:
        self.skip_governor()


class PredictiveAirPath(AirPathFrame):
    """MPC on the set-point map's flow and pressure and on the current, with the governors' model.

    Attributes:
        mpc: The controller. Its errors and moves are relative to the design point.
    """

    def __init__(
        self, limits: Sequence[Limit], setpoints: SetpointMap, tuning: Mapping[str, float]
    ) -> None:
        design, loops = LimitedModel(limits), 2 if setpoints.throttle else 1
        inputs = [*nominal_plant().controls[:loops], "I_st"]
        named = [name for limit in design.limits for name in limit.signals]
        followed = ["W_cp", "p_sm"][:loops]
        others = [n for n in design.model.outputs if n in named and n not in followed]
        model = design.model.select(followed + others, inputs)
        model = model.replace(
            C=np.insert(model.C, loops, 0.0, axis=0),
            D=np.insert(model.D, loops, np.eye(len(inputs))[-1], axis=0),
            y0=np.insert(model.y0, loops, model.u0[-1]),
            outputs=[*followed, "current", *others],
        )
        weights = [*[1.0, tuning["pressure_weight"]][:loops], tuning["current_weight"]]
        ranges = nominal_plant().ranges
        horizon = int(tuning["horizon"])
        self.mpc = MPC(
            model.discretize(DT),
            horizon=horizon,
            control_horizon=blocks(horizon),
            output_weight=np.pad(weights / model.y0[: loops + 1] ** 2, (0, len(others))),
            move_weight=tuning["move_weight"] * np.append(np.ones(loops), 1e-3) / model.u0**2,
            limits=[
                *design.limits,
                DRAWS_CURRENT,
                *(f"{ranges[n][0]:g} <= {n} <= {ranges[n][1]:g}" for n in inputs[:-1]),
            ],
            feedback="state",
            offset="state",
            measured=followed + others,
        )
        names, self._driven = self.mpc.ports.measurements, [*range(loops), 2]
        sensors = SoftSensors(names, design, setpoints, None, tuning["inflow_gain"])
        law = _PredictiveLaw(governor=self.mpc.law, sensors=sensors)
        law.wanted, law.sensed = self.mpc.law.wanted, self.mpc.law.sensed
        super().__init__(setpoints, law, preview=0)

    def _reset(self, initial: Vector) -> None:
        self.mpc.reset(initial[self._driven])
        super()._reset(initial)

    def _describe(self) -> StepInfo:
        return self.mpc.info
