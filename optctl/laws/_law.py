"""A law, and the law that stands in for a controller that is written in Python."""

from typing import Any

import numpy as np

from optctl._core.arrays import as_vector
from optctl._core.controller import Ports, is_plain
from optctl._core.errors import InputError

from ._block import Block, Callback, Integers, State, Vector, kernel
from ._vectors import all_finite

OK = 0
"""The status of a step in which all went well."""
OUTSIDE, HELD, INFEASIBLE, FALLBACK = range(1, 5)
STATUSES = ["ok", "outside", "held", "infeasible", "fallback"]  # a user's own words are appended


def status_number(status: str) -> int:
    """Return the number by which laws pass a status on."""
    if status not in STATUSES:
        STATUSES.append(status)
    return STATUSES.index(status)


class Law(Block):
    """A controller's step as kernels. The caller fills `r`, `y` and `d`, and calls `sample`.

    A subclass adds its constants and its state, and writes `step`. It may also write `reset`,
    `skip`, `record` and `explain`. `LawController` gives the arrays below their sizes.

    Attributes:
        r: The references; with a preview, one row after another.
        y: The measurements.
        d: The measured disturbances; with a preview, one row after another.
        u: The outputs, which keep their last values until they are written.
        x: The states that other controllers of a `Series` may measure.
        status: That of the last sample.
        trace: The inner signals, as `record` found them.
        active: For each of `limit_names`, whether `explain` found it to hold the output back.
    """

    r: State[Vector]
    y: State[Vector]
    d: State[Vector]
    u: State[Vector]
    x: State[Vector]
    status: State[int]
    trace: State[Vector]
    active: State[Integers]

    limit_names: tuple[str, ...] = ()
    works_without_preview = False  # whether its kernels take an `r` and a `d` of one row too

    def connect(self, ports: Ports, preview: int = 0, traces: int = 0) -> None:
        """Make the arrays through which the law is called."""
        self._rows_ahead = rows = max(preview, 1)
        self.r = np.zeros(rows * len(ports.references))
        self.d = np.zeros(rows * len(ports.disturbances))
        self.y, self.u = np.zeros(len(ports.measurements)), np.zeros(len(ports.outputs))
        self.x, self.trace = np.zeros(len(ports.states)), np.zeros(traces)
        self.active = np.zeros(len(self.limit_names), int)

    def drop_preview(self) -> None:
        """Keep room for the present references and disturbances alone, as in the exported C."""
        rows, self._rows_ahead = self._rows_ahead, 1
        self.r, self.d = self.r[: len(self.r) // rows], self.d[: len(self.d) // rows]

    def publish(self) -> None:
        """Hear that `x` is read from now on. A law that always keeps it current does nothing."""

    def reporters(self) -> list["Law"]:
        """Return the laws whose active limits count as this one's."""
        return [self]

    @kernel
    def reset(self) -> None:
        """Start from rest under the values in r, y, d and u."""

    @kernel
    def step(self) -> int:
        """Write u, and return a status. The inputs are finite."""
        return OK

    @kernel
    def skip(self) -> None:
        """Let a sample pass without a measurement."""

    @kernel
    def record(self) -> None:
        """Fill `trace`."""

    @kernel
    def explain(self) -> None:
        """Fill `active`."""

    @kernel
    def sample(self) -> int:
        """Take a step; or, if an input is NaN or infinite, let the sample pass."""
        if all_finite(self.r) and all_finite(self.y) and all_finite(self.d):
            self.status = self.step()
        else:
            self.skip()
            self.status = HELD
        return self.status


class BadOutput(InputError):
    """A controller has returned something other than its outputs."""


class PythonLaw(Law):
    """Calls a controller that is written in Python, so that it can stand wherever a law can."""

    call_step: Callback
    call_skip: Callback

    def __init__(self, controller: Any, ports: Ports, preview: int) -> None:
        self.controller, self._is_read = controller, False
        self._shape = (preview, -1) if preview else (-1,)
        self.connect(ports, preview, len(getattr(controller, "trace_names", ())))
        self.call_step, self.call_skip = self._step, self._skip

    def publish(self) -> None:
        self._is_read = True

    @kernel
    def sample(self) -> int:
        self.status = self.call_step()
        return self.status

    @kernel
    def skip(self) -> None:
        self.call_skip()

    def _step(self) -> int:
        controller, shape = self.controller, self._shape
        r = self.r.copy().reshape(shape if len(self.r) else (*shape[:-1], 0))
        d = self.d.copy().reshape(shape) if len(self.d) else None
        output = controller.step(r, self.y.copy(), d)
        if not is_plain(output, self.u.shape):
            try:
                output = as_vector(output, "the controller's output", len(self.u))
            except InputError as error:
                raise BadOutput(str(error)) from None
        self._take(output)
        status = getattr(controller, "status", "ok")
        return OK if status == "ok" else status_number(status)

    def _skip(self) -> None:
        self.controller._skip()
        self._take(self.controller._output)

    def _take(self, output: Any) -> None:
        self.u[:] = output
        if len(self.trace):
            self.trace[:] = self.controller.trace
        if self._is_read:
            self.x[:] = self.controller.state
