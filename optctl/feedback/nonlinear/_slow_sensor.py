"""An estimate of a slowly measured output, from the rate that exact linearization commands."""

import dataclasses
from collections.abc import Mapping
from copy import deepcopy

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl._core.names import index_of, parse_labels
from optctl.laws import OK, Function, Law, LawController, State, copy, kernel, law_of

from ._exact_linearization import ExactLinearization
from ._moves import derivative_name


class _SlowSensorLaw(Law):
    """Runs exact linearization on an estimate in place of one measurement.

    Attributes:
        equations: Those of the inner law.
        wanted: The place in their result of the rate that the inner law asks of the output.
        row: The place of the sensor among the measurements.
        rate: The place of the output's rate among the references.
        at_rest: The output at the operating point.
        used: The estimate that the last step used.
        reading: The sensor's reading in that step.
    """

    inner: Law
    equations: Function
    wanted: int
    row: int
    rate: int
    dt: float
    gain: float
    at_rest: float
    estimates: bool
    pauses: bool
    has_bias: bool
    started: State[bool]
    estimate: State[float]
    bias: State[float]
    used: State[float]
    reading: State[float]

    def reporters(self) -> list[Law]:
        return self.inner.reporters()

    @kernel
    def reset(self) -> None:
        """Forget the past. The next reading is the first estimate."""
        copy(self.u, self.inner.u)
        self.inner.reset()
        self.started, self.estimate, self.bias = False, self.at_rest, 0.0
        self.used, self.reading = self.at_rest, self.at_rest

    @kernel
    def step(self) -> int:
        """Write the controls, and move the estimate on by the rate that they should give."""
        inner = self.inner
        self.reading = self.y[self.row]
        self.used = self.estimate if self.started else self.reading
        copy(self.r, inner.r)
        copy(self.y, inner.y)
        copy(self.d, inner.d)
        inner.y[self.row] = self.used
        status = inner.sample()
        copy(inner.u, self.u)
        if self.estimates:
            gain = 0.0 if self.pauses and self.r[self.rate] != 0.0 else self.gain
            v = self.equations.result[self.wanted] if status == OK else 0.0
            error = self.reading - self.used
            self.estimate = self.used + self.dt * (v + self.bias + gain * error)
            self.started = True
            if self.has_bias:
                self.bias += self.dt * gain * gain / 4 * error
        return status

    @kernel
    def skip(self) -> None:
        self.inner.skip()

    @kernel
    def record(self) -> None:
        self.trace[0] = self.used
        self.trace[1] = self.reading


class SlowSensorObserver(LawController):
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
        row = index_of(output, form.outputs, "output")
        if (degree := form.relative_degrees[output]) != 1:
            raise InputError(f"{output} has relative degree {degree}; choose an output that has 1")
        names = (sensor if name == output else name for name in ports.measurements)
        outer = dataclasses.replace(ports, measurements=parse_labels(names, "the sensors")[0])
        dt = as_positive(controller.dt, "dt")
        L = 0.0 if gain is None else as_positive(gain, "gain", allow_zero=True)
        if L * dt > 1:
            raise InputError(f"gain must be at most 1 / dt, which is {1 / dt:g}")
        self._controller, m = deepcopy(controller), len(ports.outputs)
        law = _SlowSensorLaw(
            inner=law_of(self._controller),
            equations=self._controller._law.equations,
            wanted=m * (m + 1) + row,
            row=row,
            rate=ports.references.index(derivative_name(output, 1)),
            dt=dt,
            gain=L,
            at_rest=form.rest[output],
            estimates=gain is not None,
            pauses=bool(pause),
            has_bias=bool(bias),
        )
        self.default_references = controller.default_references
        self.trace_names = (f"{output}_estimate", f"{output}_reading")
        at_rest = controller._nominal_inputs
        super().__init__(outer, dt, law, output=form._u0, disturbance=form._d0, at_rest=at_rest)

    def steady_conditions(self, reference: Array) -> Mapping[str, float]:
        """Return the outputs at their set points."""
        return self._controller.steady_conditions(reference)

    def _reset(self, initial: Array) -> None:
        self._controller.reset(initial)
        super()._reset(initial)

    def _describe(self) -> StepInfo:
        return self._controller.info
