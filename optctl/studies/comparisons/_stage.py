"""A linear loop to compare on: two position loops that share one supply of force."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

import optctl
from optctl import Controller, Limit, LinearSystem, Profile
from optctl.simulation import Result
from optctl.studies import Target

_GOVERNORS: Mapping[str, Any] = {
    "scalar": optctl.ScalarGovernor,
    "cross-section": lambda admissible: optctl.CrossSectionGovernor(admissible, "x_ref"),
    "cascade": optctl.CascadeGovernor,
    "vector": optctl.VectorGovernor,
    "command": optctl.CommandGovernor,
    "extended": optctl.ExtendedCommandGovernor,
    "planning": lambda admissible: optctl.PlanningGovernor(admissible, horizon=_HORIZON),
}
_HORIZON = 40


class StageTarget(Target):
    """Each axis is a double integrator under state feedback. Every kind sets its references."""

    name = "stage"
    summary = "Two axes move to their demands, within limits on position, speed and total force."
    kinds = MappingProxyType({**{kind: f"{kind} governor" for kind in _GOVERNORS}, "mpc": "MPC"})
    previewed = ("planning", "mpc")
    profiles = ("moves",)
    limits = (
        Limit("abs(force_x) + abs(force_y) <= 0.2"),
        Limit("max(abs(speed_x), abs(speed_y)) <= 0.25"),
        Limit("max(abs(x), abs(y)) <= 1"),
    )

    def plant(self) -> LinearSystem:
        A, B = [[1.0, 0.1], [-0.0917, 0.83179]], [[0.0], [0.0917]]
        C, D = [[1.0, 0.0], [0.0, 1.0], [-0.917, -1.6821]], [[0.0], [0.0], [0.917]]
        A2, B2, C2, D2 = (np.kron(np.eye(2), matrix) for matrix in (A, B, C, D))
        labels = ("{} [m]", "speed_{} [m/s]", "force_{} [N]")
        outputs = [label.format(axis) for axis in "xy" for label in labels]
        inputs, states = ["x_ref [m]", "y_ref [m]"], ["x", "speed_x", "y", "speed_y"]
        return LinearSystem(A2, B2, C2, D2, dt=0.1, inputs=inputs, outputs=outputs, states=states)

    def builtin_profile(self, name: str) -> Profile:
        demands = {"x_ref": [0, 0.9, -0.6, -0.6, 0.5], "y_ref": [0, 0.3, 0.8, -0.7, 0.5]}
        return Profile.steps([0, 4, 16, 28, 40], demands, duration=54, name=name)

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller:
        if kind != "mpc":
            return _GOVERNORS[kind](optctl.maximal_admissible_set(self.plant(), limits))
        weights: dict[str, Any] = {"output_weight": [1, 0, 0] * 2, "move_weight": 0.1}
        return optctl.MPC(
            self.plant(), horizon=_HORIZON, limits=limits, feedback="state", **weights
        )

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        run = super().simulate(plant, controller, profile, options)
        return run.with_traces({f"{a}_demand": profile.at(run.time)[f"{a}_ref"] for a in "xy"})

    def tracking_error(self, result: Result) -> float:
        """The mean distance from the demand, as a share of the travel to each side, 1 m."""
        distance = np.hypot(*(result[axis] - result[f"{axis}_demand"] for axis in "xy"))
        return 100 * float(distance.mean())
