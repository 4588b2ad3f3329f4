"""What a simulation returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_vector
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.csv_text import csv_text
from optctl._core.errors import InputError
from optctl._core.limits import Limit, as_limits
from optctl._core.names import join_label, parse_labels, reference_name, unknown_name
from optctl._core.plotting import DEMAND_LINE, LIMIT_LINE, panels_for, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-9  # relative to a limit's range of slack


@dataclass(frozen=True)
class Stop:
    """When a run left the plant's valid region, in seconds, and why."""

    time: float
    cause: str


@dataclass(frozen=True)
class LimitMargin:
    """How a run kept one limit.

    Attributes:
        worst_margin: The least slack, in the units of the limit's text; negative is a violation.
        worst_time: When that was.
        violated_percent: The share of samples past the limit by more than rounding.
    """

    worst_margin: float
    worst_time: float
    violated_percent: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The traces of a run, by name: `result["oer"]`.

    Row k holds the inputs applied from `time[k]` and the outputs under them.

    Attributes:
        time: The start of each sample.
        dt: The base sample time.
        traces: The plant's outputs, inputs and states, then the references. A reference that has
            the name of a plant signal is `NAME_demand`.
        units: The unit of each trace that has one.
        limits: The limits that `margins`, `metrics` and `plot` use by default.
        stopped: None, unless the run ended early.
        status: The controller's `info.status` at each row.
        held_back: For each limit that was active in the controller, the number of its steps; kept
            only on request.
        step_times: The seconds that each step of the controller took.
        wall_time: The seconds that the whole loop took.
        held_by: At each row, the first limit that was active in the controller, or `""`; empty
            unless it was requested, as `held_back` is.
    """

    time: Array
    dt: float
    traces: Mapping[str, Array]
    units: Mapping[str, str]
    limits: tuple[Limit, ...]
    stopped: Stop | None
    status: NDArray[np.object_]
    held_back: Mapping[str, int]
    step_times: Array
    wall_time: float
    _shown: tuple[str, ...]
    held_by: NDArray[np.object_] = dataclasses.field(default_factory=lambda: np.zeros(0, object))
    _inner: tuple[str, ...] = ()  # the traces that come from inside the controller

    def __repr__(self) -> str:
        end = f", stopped at {self.stopped.time:g} s: {self.stopped.cause}" if self.stopped else ""
        return f"Result({len(self.time)} rows of {len(self.traces)} traces{end})"

    def __getitem__(self, name: str) -> Array:
        if name in self.traces:
            return self.traces[name]
        if name == "time":
            return self.time
        raise unknown_name("signal", name, self.traces)

    def __contains__(self, name: object) -> bool:
        return name in self.traces

    def with_traces(self, traces: Mapping[str, ArrayLike]) -> Result:
        """Return a copy with more traces, given by `"name"` or `"name [unit]"`."""
        names, units = parse_labels(traces, "traces")
        added = {
            name: as_vector(values, name, len(self.time), broadcast=True)
            for name, values in zip(names, traces.values(), strict=True)
        }
        return dataclasses.replace(
            self, traces={**self.traces, **added}, units={**self.units, **units}
        )

    def margins(self, limits: Iterable[str | Limit] | None = None) -> dict[str, LimitMargin]:
        """Return how each limit was kept, by its name; by default for the run's own limits."""
        margins = {}
        for limit in self.limits if limits is None else as_limits(limits):
            slack = limit.slack(self.traces, self.dt)
            if (undefined := np.flatnonzero(~np.isfinite(slack))).size:
                raise InputError(
                    f"the limit {limit.text!r} is not a finite number at "
                    f"{self.time[undefined[0]]:g} s; write it without the division or root"
                )
            worst = int(slack.argmin())
            size = max(np.abs(slack).max(), 1e-3 * np.abs(self[limit.signals[0]]).max())
            violated = 100 * float(np.mean(slack < -_ROUNDING * size))
            margins[limit.name] = LimitMargin(
                float(slack[worst]), float(self.time[worst]), violated
            )
        return margins

    def metrics(self) -> dict[str, Any]:
        """Return the margins, step times, speed and any stop, as values that JSON can hold."""
        microseconds = self.step_times * 1e6
        states, counts = np.unique(self.status.astype(str), return_counts=True)
        metrics = {
            "limits": {name: dataclasses.asdict(m) for name, m in self.margins().items()},
            "step_us": {
                "median": float(np.median(microseconds)),
                "worst": float(microseconds.max()),
            },
            "times_real_time": len(self.time) * self.dt / self.wall_time,
            "status_percent": dict(
                zip(states.tolist(), (100 * counts / len(self.time)).tolist(), strict=True)
            ),
        }
        if self.held_back:
            share = 100 / len(self.step_times)
            metrics["held_back_percent"] = {k: share * n for k, n in self.held_back.items()}
        if self.stopped:
            metrics["stopped"] = dataclasses.asdict(self.stopped)
        return metrics

    def to_csv(self, path: PathLike) -> Path:
        """Write every trace under a header of `name [unit]`, with `time` first."""
        others = {name: values for name, values in self.traces.items() if name != "time"}
        columns = {"time": self.time, **others}
        return write_atomic(path, csv_text(columns, {**self.units, "time": "s"}))

    def plot(
        self, signals: str | Iterable[str] | None = None, *, ax: Any = None, label: str = ""
    ) -> list[Axes]:
        """Draw a panel for each signal, with its reference and its limits, and return the panels.

        Args:
            signals: By default the limited signals, the sensors and the inputs; 8 at most.
            ax: The panels of an earlier call, to draw several runs together.
            label: This run's name in the legend.
        """
        if signals is None:
            limited = [name for limit in self.limits for name in limit.signals]
            signals = list(dict.fromkeys([*limited, *self._shown]))[:8]
        names = [signals] if isinstance(signals, str) else list(signals)
        traces = [self[name] for name in names]
        panels = panels_for(ax, len(names), sharex=True)
        for name, trace, panel in zip(names, traces, panels, strict=True):
            is_longest = all(len(self.time) > np.size(line.get_xdata()) for line in panel.lines)
            (line,) = panel.plot(self.time, trace, linewidth=1.2, label=plain(label) or None)
            if self.stopped:
                panel.plot(self.time[-1], trace[-1], "x", color=line.get_color())
            if is_longest:
                self._draw_context(panel, name)
        panels[-1].set_xlabel("time [s]")
        if label:
            panels[0].legend(ncols=6, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1))
        return panels

    def _draw_context(self, panel: Axes, name: str) -> None:
        panel.set_ylabel(plain(join_label(name, self.units.get(name))))
        for wanted in (f"{name}_demand", reference_name(name)):
            if wanted in self.traces:
                panel.plot(self.time, self.traces[wanted], zorder=3, **DEMAND_LINE)
                break
        for limit in self.limits:
            if limit.signals == (name,):
                for level in filter(np.isfinite, limit.bounds or ()):
                    panel.axhline(level, **LIMIT_LINE)
