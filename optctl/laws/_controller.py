"""The controller that runs a law."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector
from optctl._core.controller import Controller, Ports, StepInfo, is_plain
from optctl._core.names import with_references

from ._compile import compiled, compiled_with_checks
from ._law import HELD, STATUSES, Law, PythonLaw, status_number

_FLOAT = np.dtype(float)


class LawController(Controller):
    """A controller whose step is a `Law`, so that it runs as machine code and exports as C.

    Args:
        ports: The names of the signals. Set `trace_names` first, if there are any.
        dt: The sample time in seconds.
        law: The step.
        at_rest: The references and the measurements at the operating point; zero by default.
            See `Controller` for the other arguments.

    Attributes:
        law: The step. A kernel of another law may call it.

    Examples:
        >>> from optctl.laws import OK, kernel
        >>> class Proportional(Law):
        ...     gain: float
        ...     @kernel
        ...     def step(self) -> int:
        ...         self.u[0] = self.gain * (self.r[0] - self.y[0])
        ...         return OK
        >>> ports = Ports(("y_ref",), ("y",), ("u",))
        >>> LawController(ports, 0.1, Proportional(gain=2.0)).step(1.0, 0.25)
        array([1.5])
    """

    def __init__(
        self,
        ports: Ports,
        dt: float | None,
        law: Law,
        *,
        output: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        at_rest: ArrayLike = 0.0,
        preview: int = 0,
    ) -> None:
        self.law = law
        law.connect(ports, preview, len(self.trace_names))
        super().__init__(ports, dt, output=output, disturbance=disturbance, preview=preview)
        size = len(ports.references + ports.measurements)
        self._nominal_inputs = as_vector(at_rest, "at_rest", size, broadcast=True)
        self._signals: Mapping[str, float] = {}
        self._calls: dict[str, Callable[[], int]] = {}
        self._direct: Callable[..., bool] | None = None
        self._is_plain = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy has a law at another address, and so links its machine code anew."""
        return {**vars(self), "_calls": {}, "_direct": None}

    @property
    def status(self) -> str:
        """The last step's `info.status`, without the cost of building `info`."""
        return STATUSES[self.law.status]

    @status.setter
    def status(self, status: str) -> None:
        self.law.status = status_number(status)

    @property
    def _output(self) -> Array:
        return self.law.u

    @_output.setter
    def _output(self, output: Array) -> None:
        self.law.u[:] = output

    @property
    def state(self) -> Array:
        """The values of `ports.states` that the next step starts from."""
        return self.law.x.copy()

    @property
    def trace(self) -> Array:
        """The values of `trace_names` in the last step."""
        self._run("record")
        return self.law.trace.copy()

    @property
    def info(self) -> StepInfo:
        """What happened in the last step."""
        if self.law.status == HELD and not self._missing:
            return StepInfo("held", message="a value is missing or overflows; the output is held")
        return super().info

    def start(self, signals: Mapping[str, float]) -> None:
        """Reset for a plant at rest, given by name whatever is known of its signals."""
        self._signals = signals
        try:
            super().start(signals)
        finally:
            self._signals = {}

    def step(
        self, reference: ArrayLike, measurement: ArrayLike, disturbance: ArrayLike | None = None
    ) -> Array:
        """Return the output for this sample. See `Controller.step`."""
        r: Any = reference
        y: Any = measurement
        # Vectors of floats go straight to the machine code, which checks their sizes and values.
        if (
            self._direct
            and disturbance is None
            and type(r) is type(y) is np.ndarray
            and r.dtype is y.dtype is _FLOAT
            and r.ndim == y.ndim == 1
            and self._direct(r, y)
        ):
            return self.law.u.copy()
        return super().step(reference, measurement, disturbance)

    def _reset(self, initial: Array) -> None:
        law, ports, known = self.law, self.ports, with_references(self._signals)
        names = ports.references + ports.measurements + ports.disturbances
        nominal = [*self._nominal_inputs, *self._nominal_disturbance]
        values = [known.get(name, value) for name, value in zip(names, nominal, strict=True)]
        start = as_vector(values, f"the start of {', '.join(ports.outputs or ports.states)}")
        r, law.y[:], d = np.split(start, np.cumsum([len(ports.references), len(law.y)]))
        law.r[:], law.d[:] = np.resize(r, len(law.r)), np.resize(d, len(law.d))
        law.reset()
        self._link()

    def _link(self) -> None:
        """Load the machine code now, so that no step has to wait for it."""
        law = self.law
        self._calls = {"sample": compiled(law, "sample")}
        self._is_plain = runs_its_law(self)
        is_direct = self._is_plain and not (self.preview or len(law.d))
        self._direct = compiled_with_checks(law, "sample", law.r, law.y) if is_direct else None

    def _run(self, name: str) -> None:
        if not self._calls and self._is_reset:  # this is a copy
            self._link()
        if name not in self._calls:
            self._calls[name] = compiled(self.law, name)
        self._calls[name]()

    def _rows(self, value: Any, what: str, names: tuple[str, ...]) -> Array:
        """Leave a value that is not a preview as one row, if only the law will read it."""
        if self._is_plain and is_plain(value, (len(names),)):
            return value
        return super()._rows(value, what, names)

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        law = self.law
        law.y[:] = measurement
        for port, rows in ((law.r, reference), (law.d, disturbance)):
            if len(port):
                port.reshape(-1, rows.shape[-1])[:] = rows
        self._run("sample")
        return law.u

    def _skip(self) -> None:
        self._run("skip")

    def _active(self) -> tuple[str, ...]:
        """Return the names of the limits that held the output back."""
        self._run("explain")
        flags = zip(self.law.limit_names, self.law.active.tolist(), strict=True)
        return tuple(name for name, is_active in flags if is_active)

    def _describe(self) -> StepInfo:
        return StepInfo(self.status, active=self._active())


def runs_its_law(controller: Any) -> bool:
    """Return whether a controller's step is its law, with nothing added to it in Python."""
    return isinstance(controller, LawController) and not any(
        name in vars(controller) or getattr(type(controller), name) is not own
        for name, own in vars(LawController).items()
        if name in ("step", "_step", "_skip")
    )


def law_of(controller: Controller) -> Law:
    """Return a law that steps a controller: its own, or else one that calls it in Python."""
    if isinstance(controller, LawController) and runs_its_law(controller):
        return controller.law
    return PythonLaw(controller, controller.ports, controller.preview)
