"""Form A on the estimates of an extended Kalman filter."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from optctl import Controller, StepInfo
from optctl.feedback import ExtendedKalmanFilter
from optctl.plants import GasConditioning

from ._setup import DT, START, linearizing


class FilteredFormA(Controller):
    """Form A with its published gains, which gets estimates of the outputs in place of readings.

    Args:
        plant: The filter's model.
        noise: The standard deviation of each sensor that it reads.
        parameters: The range of each parameter that it learns.
    """

    def __init__(
        self,
        plant: GasConditioning,
        noise: Mapping[str, float],
        parameters: Mapping[str, tuple[float, float]],
    ) -> None:
        self._law = linearizing("reference")
        self._filter = ExtendedKalmanFilter(
            plant, DT, measured=noise, noise=noise, parameters=parameters
        )
        ports = dataclasses.replace(self._law.ports, measurements=tuple(noise))
        super().__init__(ports, DT, output=plant.trim(START).u)
        self.default_references = self._law.default_references

    def steady_conditions(self, reference: np.ndarray) -> Mapping[str, float]:
        return self._law.steady_conditions(reference)

    def _reset(self, initial: np.ndarray) -> None:
        self._law.reset(initial)
        self._filter.reset()
        self._commands = initial.copy()

    def _step(
        self, reference: np.ndarray, measurement: np.ndarray, disturbance: np.ndarray
    ) -> np.ndarray:
        self._filter.estimate(measurement, self._commands)
        self._commands = self._law.step(reference, self._filter.outputs)
        self.status = self._law.status if self._filter.status == "ok" else self._filter.status
        return self._commands

    def _describe(self) -> StepInfo:
        return self._law.info if self._filter.status == "ok" else self._filter.info
