"""The air path under IMC, with or without a governor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optctl import InputError, Limit, StepInfo
from optctl.laws import OK, Law, State, Vector, copy, kernel, law_of

from ._design import (
    LimitedModel,
    admissible_set,
    air_imc,
    bounds_oer_below,
    design_governor,
    design_model,
    governed_loop,
)
from ._frame import NEGATIVE, AirPathFrame, AirPathLaw
from ._setpoints import SetpointMap
from ._soft_sensors import SoftSensors


class _GovernedLaw(AirPathLaw):
    """Set-point map, governor and IMC.

    Attributes:
        is_ahead_of_map: Whether the governor acts on the current alone, before the map.
        references: The governed flow, pressure and current.
        imc_at_rest: The IMC's references and measurements at the design point.
    """

    imc: Law
    is_ahead_of_map: bool
    references: State[Vector]
    imc_at_rest: Vector

    @kernel
    def reset(self) -> None:
        """Start from rest under the actuators and the current in u."""
        imc, m = self.imc, len(self.references)
        self.setpoints.request(self.u[2], self.references)
        copy(self.imc_at_rest, imc.r)
        copy(self.imc_at_rest[m - 1 :], imc.y)
        copy(self.u, imc.u)
        imc.reset()
        if self.governor:
            copy(self.references[m - len(self.governor.u) :], self.governor.u)
        self.reset_governor()

    @kernel
    def step(self) -> int:
        governor, imc, m, status = self.governor, self.imc, len(self.references), OK
        if self.is_demand_negative():
            raise InputError(NEGATIVE)
        if governor and self.sensors:
            self.sensors.read(self.y, imc.x, self.references, self.u, governor.y)
            if self.is_ahead_of_map:
                governor.r[0] = self.r[0]
                status = governor.sample()
                self.setpoints.request(governor.u[0], self.references)
            else:
                for k in range(len(self.r)):
                    self.setpoints.request(self.r[k], governor.r[k * m :][:m])
                governor.r[m - 1] = self.sensors.carried(governor.r[m - 1], self.u[2])
                status = governor.sample()
                copy(governor.u, self.references)
        else:
            self.setpoints.request(self.r[0], self.references)
        copy(self.references, imc.r)
        copy(self.y, imc.y)
        imc.sample()
        copy(imc.u, self.u[: m - 1])
        self.u[2] = self.references[m - 1]
        return status

    @kernel
    def skip(self) -> None:
        self.imc.skip()
        self.skip_governor()

    @kernel
    def record(self) -> None:
        copy(self.references, self.trace)


class GovernedAirPath(AirPathFrame):
    """Set-point map, governor and IMC; the `load` governor comes before the map.

    Attributes:
        imc: The inner loop.
    """

    def __init__(
        self,
        kind: str,
        limits: Sequence[Limit],
        setpoints: SetpointMap,
        tuning: Mapping[str, float],
        simulates: bool = False,
    ) -> None:
        self.imc = air_imc(tuning["tau"], setpoints.throttle)
        self.trace_names = self.imc.ports.references
        self._law = law = _GovernedLaw(imc=self.imc.law, is_ahead_of_map=kind == "load")
        law.references, self.governor = np.zeros(len(self.trace_names) + 1), None
        law.imc_at_rest = self.imc.as_system().u0
        if simulates and kind not in ("none", "load"):
            from ._simulated import Estimates, simulating

            law.sensors = estimates = Estimates()
            loop = governed_loop(kind, design_model(), self.imc, setpoints)
            prediction = simulating(limits, self.imc, estimates, tuning)
            self.governor = design_governor(kind, loop, prediction, tuning)
        elif kind != "none":
            design = LimitedModel(limits)
            loop = governed_loop(kind, design.model, self.imc, setpoints)
            admissible = admissible_set(loop, design.limits, tuning)
            self.governor = design_governor(kind, loop, admissible, tuning)
            names = self.governor.ports.measurements
            law.sensors = SoftSensors(names, design, setpoints, self.imc, tuning["inflow_gain"])
            floors = [min(one.bounds or ()) + one.margin for one in limits if bounds_oer_below(one)]
            law.sensors.least_oer = max(floors)
        super().__init__(setpoints, law, self.governor.preview if self.governor else 0)

    @property
    def governor(self) -> Any:
        """The governor, or None. Another with the same ports may take its place before a reset."""
        return self._governor

    @governor.setter
    def governor(self, governor: Any) -> None:
        self._governor, self._law.governor = governor, governor and law_of(governor)

    def _reset(self, initial: Vector) -> None:
        law = self._law
        law.setpoints.request(initial[2], law.references)
        self.imc.reset(initial[: len(self.imc.ports.outputs)])
        if self.governor:
            self.governor.reset(initial[2:] if law.is_ahead_of_map else law.references)
        super()._reset(initial)

    def _describe(self) -> StepInfo:
        return self.governor.info if self.governor else StepInfo()
