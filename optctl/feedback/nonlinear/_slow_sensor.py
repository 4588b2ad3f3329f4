"""An estimate of a slowly measured output, from the rate that exact linearization commands."""

import copy
import dataclasses
from collections.abc import Mapping

import numpy as np

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Controller, StepInfo
from optctl._core.errors import InputError
from optctl._core.names import index_of, parse_labels

from ._exact_linearization import ExactLinearization
from ._moves import derivative_name


class SlowSensorObserver(Controller):
    """An `ExactLinearization` that gets one output from `y_hat' = v + L (sensor - y_hat)`.

    The output has relative degree 1, so its rate is the `v` that the controller asks for. The
    estimate therefore leads a sensor that lags or is noisy. It is as wrong as the model is, and as
    `v` is while a control is clipped. A run records `NAME_estimate` and `NAME_reading`.

    Args:
        controller: The controller; a copy of it runs.
        output: The output to estimate.
        sensor: The signal to measure in its place.
        gain: `L`, per second. With None the controller gets the reading as it is.
        pause: Whether `L` is 0 while the output's reference moves, when the lag would mislead.
        bias: Whether to add `b` to the rate, with `b' = L^2 / 4 (sensor - y_hat)`. Without it an
            error in the model leaves an offset.

    Examples:
        >>> from optctl.plants import GasConditioning
        >>> law = ExactLinearization(GasConditioning(), 0.01, bandwidth=1.0, form="reference")
        >>> SlowSensorObserver(law, "W", "W_sensor", gain=0.5).ports.measurements
        ('T', 'p', 'phi', 'W_sensor')
    """

    def __init__(
        self,
        controller: ExactLinearization,
        output: str,
        sensor: str,
        *,
        gain: float | None,
        pause: bool = True,
        bias: bool = False,
    ) -> None:
        if not isinstance(controller, ExactLinearization):
            raise InputError(f"expected an ExactLinearization, not a {type(controller).__name__}")
        form, ports = controller.normal_form, controller.ports
        self._row = index_of(output, form.outputs, "output")
        if (degree := form.relative_degrees[output]) != 1:
            raise InputError(f"{output} has relative degree {degree}; choose an output that has 1")
        names = (sensor if name == output else name for name in ports.measurements)
        super().__init__(
            dataclasses.replace(ports, measurements=parse_labels(names, "the sensors")[0]),
            controller.dt,
            output=form._u0,
            disturbance=form._d0,
        )
        self._period = as_positive(controller.dt, "dt")
        self._gain = None if gain is None else as_positive(gain, "gain", allow_zero=True)
        if self._gain and self._gain * self._period > 1:
            raise InputError(f"gain must be at most 1 / dt, which is {1 / self._period:g}")
        self._controller, self._pauses, self._has_bias = copy.deepcopy(controller), pause, bias
        self._rate = ports.references.index(derivative_name(output, 1))
        self.default_references = controller.default_references
        self.trace_names = (f"{output}_estimate", f"{output}_reading")

    @property
    def trace(self) -> Array:
        """The estimate that the last step used, and the sensor's reading."""
        return np.array(self._used)

    def steady_conditions(self, reference: Array) -> Mapping[str, float]:
        """Return the outputs at their set points."""
        return self._controller.steady_conditions(reference)

    def _reset(self, initial: Array) -> None:
        self._controller.reset(initial)
        form = self._controller.normal_form
        self._estimate: float | None = None
        self._bias, self._used = 0.0, (form.rest[form.outputs[self._row]],) * 2

    def _skip(self) -> None:
        self._controller._skip()

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        controller, reading = self._controller, float(measurement[self._row])
        estimate = reading if self._estimate is None else self._estimate
        self._used, measurement = (estimate, reading), measurement.copy()
        measurement[self._row] = estimate
        u = controller.step(reference, measurement, disturbance if len(disturbance) else None)
        self.status = controller.status
        if self._gain is not None:
            gain = 0.0 if self._pauses and reference[self._rate] else self._gain
            v = controller._wanted_derivatives[self._row] if self.status == "ok" else 0.0
            self._estimate = estimate + self._period * (
                v + self._bias + gain * (reading - estimate)
            )
            if self._has_bias:
                self._bias += self._period * gain**2 / 4 * (reading - estimate)
        return u

    def _describe(self) -> StepInfo:
        return self._controller.info
