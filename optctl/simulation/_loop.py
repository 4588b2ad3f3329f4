"""The loop of a simulation, and the arrays that it reads and fills."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_multiple, as_positive, as_vector
from optctl._core.controller import Ports, is_plain
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of
from optctl._core.progress import progress
from optctl.plants import LeftRegion, Stepper

from ._result import Stop

_CHUNK = 1000  # steps between reports of progress


@dataclass
class Loop:
    """The arrays of one run, and the loop over them."""

    stepper: Stepper
    controller: Any
    ports: Ports
    signals: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float
    steps: int
    explain: bool
    step_times: list[float] = field(default_factory=list)
    held_back: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        period = getattr(self.controller, "dt", None) or self.dt
        self.every = as_multiple(period, self.dt, "the controller's sample time")
        self.samples = -(-self.steps // self.every)
        self.log = np.empty((self.steps, len(self.signals)))
        self.status = np.full(self.steps, "ok", dtype=object)
        self.trace_names = getattr(self.controller, "trace_names", ())
        self.inner_log = np.empty((self.samples, len(self.trace_names)))

    def feed(self, wanted: dict[str, Array], external: dict[str, Array], preview: bool) -> None:
        """Lay out the references, the disturbances and the plant's inputs, a row a step."""
        rows = getattr(self.controller, "preview", 0) if preview else 0
        self.references = self._table(list(wanted.values()), rows)
        names = self.ports.disturbances
        columns = [external[name] for name in names]
        if getattr(self.controller, "looks_back", False):
            columns = [np.append(np.full(self.every, c[0]), c)[: self.steps] for c in columns]
        self.disturbances = self._table(columns, rows) if names else None
        self.commands = np.tile(self.stepper.u, (self.steps, 1))
        for j, name in enumerate(self.inputs):
            self.commands[:, j] = external.get(name, self.commands[:, j])

    def _table(self, columns: list[Array], preview: int) -> Array:
        table = np.reshape(columns, (len(columns), self.steps)).T[:: self.every]
        if not preview:
            return np.ascontiguousarray(table)
        padded = np.vstack([table, np.repeat(table[-1:], preview - 1, axis=0)])
        return np.lib.stride_tricks.sliding_window_view(padded, preview, axis=0).swapaxes(1, 2)

    def disturb(
        self, noise: Mapping[str, float], relative: Mapping[str, float], delay: Any, seed: int
    ) -> None:
        """Draw the noise, and set each output's delay."""
        names = self.ports.measurements
        self.noise = None
        if noise or relative:
            sizes = np.zeros((2, 1, len(names)))
            for size, given in zip(sizes, (noise, relative), strict=True):
                for name, value in given.items():
                    deviation = as_positive(value, f"the noise on {name}", allow_zero=True)
                    index_of(name, self.signals, "signal with noise")
                    size[0, np.array(names) == name] = deviation
            draws = np.random.default_rng(seed).standard_normal((self.samples, 2, len(names)))
            self.noise = draws[:, 0] * sizes[0], 1 + draws[:, 1] * sizes[1]
        delays = delay if isinstance(delay, Mapping) else dict.fromkeys(self.ports.outputs, delay)
        self.lags = np.zeros(len(self.ports.outputs), dtype=int)
        for name, value in delays.items():
            lag = as_multiple(as_positive(value, "delay", allow_zero=True), self.dt, "the delay")
            index_of(name, self.inputs, "input with a delay")
            self.lags[np.array(self.ports.outputs) == name] = lag

    def inner(self) -> dict[str, Array]:
        """Return the controller's own traces, one value a base step."""
        held = np.repeat(self.inner_log, self.every, axis=0)
        return dict(zip(self.trace_names, held.T, strict=True))

    def run(self, label: str) -> tuple[int, Stop | None, float]:
        """Return the number of rows, any stop, and the seconds that it took."""
        control, began = self._control(), time.perf_counter()
        with progress(label, self.steps) as report:
            for first in range(0, self.steps, _CHUNK):
                report(first)
                chunk = range(first, min(first + _CHUNK, self.steps))
                if ending := self._run_chunk(chunk, control):
                    return *ending, time.perf_counter() - began
                self.stepper.tune(len(chunk))
        return self.steps, None, time.perf_counter() - began

    def _run_chunk(
        self, chunk: range, control: Callable[[int], None] | None
    ) -> tuple[int, Stop] | None:
        """Take some steps. If the run ends among them, return its number of rows and its stop."""
        stepper, commands, log, every = self.stepper, self.commands, self.log, self.every
        advance, u, row = stepper.advance, stepper.u, stepper.row
        for k in chunk:
            if control and not k % every:
                control(k)
            u[...] = commands[k]
            try:
                advance()
            except LeftRegion as left:
                if not (k or left.row_is_valid):
                    raise InputError(
                        f"the run starts outside the plant's valid region: {left.cause}"
                    ) from None
                log[k] = row
                return k + left.row_is_valid, Stop(k * self.dt + left.after, left.cause)
            log[k] = row
        return None

    def _control(self) -> Callable[[int], None] | None:
        """Return the function that runs the controller at base step k."""
        controller, every, clock = self.controller, self.every, time.perf_counter
        if controller is None:
            return None
        step, record, write = controller.step, self.step_times.append, self._writer()
        now, sensed = self.stepper.now, np.array(indices_of(self.ports.measurements, self.signals))
        sensed = sensed.astype(np.intp)
        references, disturbances, noise = self.references, self.disturbances, self.noise
        has_status, has_trace = hasattr(controller, "status"), bool(self.trace_names)
        shape = (len(self.ports.outputs),)

        def control(k: int) -> None:
            j = k // every
            measurement = now[sensed]
            if noise:
                measurement = measurement * noise[1][j] + noise[0][j]
            reference, disturbance = (
                references[j],
                None if disturbances is None else disturbances[j],
            )
            before = clock()
            output = step(reference, measurement, disturbance)
            record(clock() - before)
            if not is_plain(output, shape):
                output = as_vector(output, f"at {k * self.dt:g} s the controller's output", *shape)
            write(k, output)
            if has_status and controller.status != "ok":
                self.status[k : k + every] = controller.status
            if has_trace:
                self.inner_log[j] = controller.trace
            if self.explain:
                self.held_back.update(controller.info.active)

        return control

    def _writer(self) -> Callable[[int, Array], None]:
        """Return the function that puts an output into the commands for the steps it acts on."""
        commands, every = self.commands, self.every
        driven = indices_of(self.ports.outputs, self.inputs)
        if every == 1 and not self.lags.any() and driven == list(range(len(driven))):
            return commands[:, : len(driven)].__setitem__
        places = [commands[lag:, j] for j, lag in zip(driven, self.lags, strict=True)]

        def write(k: int, output: Array) -> None:
            for place, value in zip(places, output.tolist(), strict=True):
                place[k : k + every] = value

        return write
