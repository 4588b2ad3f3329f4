"""The air path with a nonlinear prediction: the nine-state model, and a filter on three sensors."""

import copy as copying
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optctl import IMC, Limit
from optctl.feedback import ExtendedKalmanFilter
from optctl.governors import NonlinearPrediction
from optctl.laws import Law, Vector, copy, kernel

from ._design import DRAWS_CURRENT, DT, spans
from ._setpoints import filter_settings, nominal_plant
from ._soft_sensors import Sensors


class Estimates(Sensors):
    """Gives the filter's estimates, and then the IMC's state."""

    filter: Law
    nominal: Vector

    def __init__(self) -> None:
        rest = nominal_plant().trim()
        self.estimator = ExtendedKalmanFilter(nominal_plant(), DT, **filter_settings(rest))
        self.filter, ports = self.estimator.law, self.estimator.ports
        self.nominal = np.array([rest[name] for name in ports.measurements + ports.disturbances])

    def start(self, command: Vector) -> None:
        self.estimator.reset()

    @kernel
    def reset(self, command: Vector) -> None:
        copy(self.nominal, self.filter.y)
        copy(self.nominal[len(self.filter.y) :], self.filter.d)
        self.filter.reset()

    @kernel
    def skip(self, command: Vector) -> None:
        self.filter.skip()

    @kernel
    def read(self, y: Vector, inner: Vector, r: Vector, command: Vector, signals: Vector) -> None:
        copy(y, self.filter.y)
        copy(command, self.filter.d)
        self.filter.sample()
        copy(self.filter.x, signals[: len(self.filter.x)])
        copy(inner, signals[len(self.filter.x) :])


def simulating(
    limits: Sequence[Limit], imc: IMC, estimates: Estimates, tuning: Mapping[str, float]
) -> Any:
    """Return the prediction for the references of the IMC, and then the current."""
    plant = copying.copy(nominal_plant())
    # The current is governed. Without a throttle, the orifice is no one's to move.
    plant.disturbances = tuple(n for n in plant.controls if n not in imc.ports.outputs)
    with warnings.catch_warnings():  # no run starts at the design point
        warnings.filterwarnings("ignore", "the operating point breaks")
        return NonlinearPrediction(
            plant,
            [*limits, DRAWS_CURRENT],
            controller=imc,
            estimator=estimates.estimator,
            spans=spans([*imc.ports.references, "I_st"]),
            epsilon=tuning["epsilon"],
        )
