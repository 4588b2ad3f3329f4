"""The loop of a simulation: a plant, a law and a profile, as machine code."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_multiple, as_positive, as_vector
from optctl._core.controller import Ports
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of
from optctl._core.progress import progress
from optctl.laws import (
    HELD,
    STATUSES,
    BadOutput,
    Block,
    Callback,
    Integers,
    Law,
    Matrix,
    PythonLaw,
    State,
    Vector,
    all_finite,
    compiled,
    copy,
    gather,
    kernel,
    runs_its_law,
)
from optctl.plants import LeftRegion, Stepper

from ._result import Stop

_PAUSE = 50_000_000  # nanoseconds after which Python gets a turn, for Ctrl-C and the progress bar


class Sensing(Block):
    """The sensors, with their noise. `added` and `factor` have a row a sample, or no rows."""

    places: Integers
    added: Matrix
    factor: Matrix

    def __init__(
        self,
        names: tuple[str, ...],
        signals: tuple[str, ...],
        noise: Mapping[str, float],
        relative: Mapping[str, float],
    ) -> None:
        self.places, self._sizes = np.array(indices_of(names, signals)), np.zeros((2, len(names)))
        for size, given in zip(self._sizes, (noise, relative), strict=True):
            for name, value in given.items():
                deviation = as_positive(value, f"the noise on {name}", allow_zero=True)
                index_of(name, signals, "signal with noise")
                size[np.array(names) == name] = deviation

    def draw(self, samples: int, seed: int) -> None:
        """Draw the noise of a whole run."""
        if self._sizes.any():
            draws = np.random.default_rng(seed).standard_normal((samples, *self._sizes.shape))
            self.added, self.factor = draws[:, 0] * self._sizes[0], 1 + draws[:, 1] * self._sizes[1]

    @kernel
    def read(self, signals: Vector, sample: int, y: Vector) -> None:
        gather(signals, self.places, y)
        for i in range(len(y) if len(self.added) else 0):
            y[i] = y[i] * self.factor[sample, i] + self.added[sample, i]


class _Report(Block):
    """A law, and the place of each of its limits in a tally."""

    law: Law
    places: Integers


class _Tally(Block):
    """Counts the samples in which each limit holds a controller back.

    Attributes:
        latest: For each limit, the last sample that was counted, so that two laws count as one.
        first: For each sample, 1 + the place of the first limit that was active, or 0.
        ask_others: Counts for the controllers that are written in Python, if there are any.
    """

    reports: list[_Report]
    counts: State[Integers]
    latest: State[Integers]
    first: State[Integers]
    sample: State[int]
    has_others: bool
    ask_others: Callback

    def __init__(self, law: Law, samples: int) -> None:
        self.first = np.zeros(samples, int)
        laws = law.reporters()
        self._names = list(dict.fromkeys(name for one in laws for name in one.limit_names))
        places = [[self._names.index(name) for name in one.limit_names] for one in laws]
        self.reports = [_Report(law=one, places=at) for one, at in zip(laws, places, strict=True)]
        self.counts = self.latest = np.zeros(len(self._names), int)
        self._others = [one.controller for one in laws if isinstance(one, PythonLaw)]
        self._more: Counter[str] = Counter()
        self.has_others, self.ask_others = bool(self._others), self._ask_others

    @kernel
    def count(self, sample: int) -> None:
        self.sample = sample + 1
        for report in self.reports:
            report.law.explain()
            for i in range(len(report.places)):
                place = report.places[i]
                if report.law.active[i] and self.latest[place] != self.sample:
                    self.latest[place] = self.sample
                    self.counts[place] += 1
                    if self.first[sample] == 0:
                        self.first[sample] = place + 1
        if self.has_others:
            self.ask_others()

    def _ask_others(self) -> None:
        for name in dict.fromkeys(name for one in self._others for name in one.info.active):
            if name not in self._names or self.latest[self._names.index(name)] != self.sample:
                self._more[name] += 1
                if not self.first[self.sample - 1]:
                    self.first[self.sample - 1] = len(self._names) + [*self._more].index(name) + 1

    def causes(self) -> Any:
        return np.array(["", *self._names, *self._more], dtype=object)[self.first]

    def totals(self) -> dict[str, int]:
        return dict(Counter(dict(zip(self._names, self.counts.tolist(), strict=True))) + self._more)


@kernel
def _look_ahead(table: Matrix, sample: int, stride: int, rows: Vector) -> None:
    """Fill `rows` from a table, from one sample on. Its last row goes on for ever."""
    width = len(table[0])
    for row in range(len(rows) // width if width else 0):
        copy(table[min(sample + row * stride, len(table) - 1)], rows[row * width :][:width])


class Loop(Block):
    """The arrays of one run, and the loop over them. A controller's sample lasts `every` steps.

    Attributes:
        commands: The plant's inputs at each step; the controller's outputs are written ahead.
        log: The plant's signals at each step.
        law: The controller; None for an open loop.
        stride: 1 if the controller is shown the future, else 0.
        driven: The input of each of the controller's outputs.
        lags: The steps by which each acts late.
    """

    plant: Stepper
    commands: State[Matrix]
    log: State[Matrix]
    step: State[int]
    clock: Callback
    law: Law | None
    sensing: Sensing
    tally: _Tally | None
    every: int
    stride: int
    references: Matrix
    disturbances: Matrix
    driven: Integers
    lags: Integers
    status: State[Integers]
    nanoseconds: State[Integers]
    inner_log: State[Matrix]

    def __init__(
        self,
        plant: Stepper,
        signals: tuple[str, ...],
        inputs: tuple[str, ...],
        dt: float,
        steps: int,
        external: Mapping[str, Array],
    ) -> None:
        self.plant, self.clock, self.every = plant, time.perf_counter_ns, 1
        self._inputs, self._dt, self._external = inputs, dt, external
        self._trace_names: tuple[str, ...] = ()
        self.log = np.broadcast_to(0.0, (steps, len(signals)))
        self.commands = np.broadcast_to(plant.u, (steps, len(inputs)))
        for j, name in enumerate(inputs):
            self.commands[:, j] = external.get(name, self.commands[:, j])

    def close(
        self, controller: Any, ports: Ports, wanted: Sequence[Array], preview: bool, explain: bool
    ) -> None:
        """Put in a controller, whose ports have the plant's names."""
        period, steps = getattr(controller, "dt", None) or self._dt, len(self.log)
        self.every = as_multiple(period, self._dt, "the controller's sample time")
        rows = getattr(controller, "preview", 0) if preview else 0
        law = controller.law if runs_its_law(controller) else PythonLaw(controller, ports, rows)
        self.law, self.stride, self.tally = law, preview, _Tally(law, steps) if explain else None
        acting = [self._external[name] for name in ports.disturbances]
        if getattr(controller, "looks_back", False):
            acting = [np.append(np.full(self.every, one[0]), one)[:steps] for one in acting]
        self.references, self.disturbances = (
            np.reshape(columns, (len(columns), steps)).T[:: self.every]
            for columns in (wanted, acting)
        )
        self._trace_names = getattr(controller, "trace_names", ())
        self.inner_log = np.zeros((len(self.references), len(self._trace_names)))
        self.status = self.nanoseconds = np.zeros(len(self.references), int)

    def disturb(self, outputs: tuple[str, ...], sensing: Sensing, delay: Any, seed: int) -> None:
        """Draw the noise, and set each output's delay."""
        self.sensing = sensing
        sensing.draw(len(self.references), seed)
        self.driven = np.array(indices_of(outputs, self._inputs))
        self.lags = np.zeros(len(outputs), int)
        delays = delay if isinstance(delay, Mapping) else dict.fromkeys(outputs, delay)
        for name, value in delays.items():
            lag = as_multiple(as_positive(value, "delay", allow_zero=True), self._dt, "the delay")
            index_of(name, self._inputs, "input with a delay")
            self.lags[np.array(outputs) == name] = lag

    @kernel
    def go_on(self) -> None:
        """Take steps until the run ends or it is time for a pause."""
        plant, pause = self.plant, self.clock() + _PAUSE
        while self.step < len(self.log):
            if self.law and self.step % self.every == 0:
                self.control(self.law, self.step // self.every)
            copy(self.commands[self.step], plant.u)
            plant.advance()
            copy(plant.row, self.log[self.step])
            self.step += 1
            if self.step % 8 == 0 and self.clock() > pause:
                return

    @kernel
    def control(self, law: Law, sample: int) -> None:
        self.sensing.read(self.plant.now, sample, law.y)
        _look_ahead(self.references, sample, self.stride, law.r)
        _look_ahead(self.disturbances, sample, self.stride, law.d)
        before = self.clock()
        self.status[sample] = law.sample()
        self.nanoseconds[sample] = self.clock() - before
        if not all_finite(law.u):
            raise FloatingPointError
        for j in range(len(law.u)):
            first = self.step + self.lags[j]
            for k in range(first, min(first + self.every, len(self.log))):
                self.commands[k, self.driven[j]] = law.u[j]
        law.record()
        copy(law.trace, self.inner_log[sample])
        if self.tally and law.status != HELD:
            self.tally.count(sample)

    def run(self, label: str) -> tuple[int, Stop | None, float]:
        """Return the number of rows, any stop, and the seconds that it took."""
        go_on, steps, began = compiled(self, "go_on"), len(self.log), time.perf_counter()
        try:
            with progress(label, steps) as report:
                while self.step < steps:
                    go_on()
                    report(self.step)
        except LeftRegion as left:
            if not (self.step or left.row_is_valid):
                cause = f"the run starts outside the plant's valid region: {left.cause}"
                raise InputError(cause) from None
            self.log[self.step] = self.plant.row
            stop = Stop(self.step * self._dt + left.after, left.cause)
            return self.step + left.row_is_valid, stop, time.perf_counter() - began
        except BadOutput as error:
            raise InputError(f"at {self.step * self._dt:g} s {error}") from None
        except FloatingPointError:
            assert self.law
            as_vector(self.law.u, f"at {self.step * self._dt:g} s the controller's output")
            raise
        return steps, None, time.perf_counter() - began

    def inner(self) -> dict[str, Array]:
        """Return the controller's own traces, one value a step."""
        held = np.repeat(self.inner_log, self.every, axis=0)
        return dict(zip(self._trace_names, held.T, strict=True))

    def statuses(self) -> Any:
        """Return the controller's status at each step."""
        numbers = np.repeat(self.status, self.every) if self.law else np.zeros(len(self.log), int)
        return np.array(STATUSES, dtype=object)[numbers]

    def step_times(self) -> Any:
        """Return the seconds that each of the controller's samples took."""
        return 1e-9 * self.nanoseconds[: self.step // self.every + 1] if self.law else np.zeros(1)

    def held_by(self) -> Any:
        """Return the first limit that held the controller back at each step, if they were told."""
        if not self.tally:
            return np.zeros(0, object)
        return np.repeat(self.tally.causes()[: len(self.references)], self.every)

    def held_back(self) -> dict[str, int]:
        """Return in how many samples each limit held the controller back."""
        return self.tally.totals() if self.tally else {}
