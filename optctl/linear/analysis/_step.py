"""Step responses and their metrics."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import index_of, join_label
from optctl._core.plotting import DEMAND_LINE, panels_for, plain
from optctl.linear import (
    LinearSystem,
    as_system,
    hold_and_sample,
    minimal_realization,
    require_stable,
)

from ._frequency import continuous_poles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class StepMetrics:
    """The shape of a step response. Times count from the step; one that never came is `inf`.

    Attributes:
        rise_time: From 10 % to 90 % of the change.
        settling_time: Until it stays within the band around the final value.
        overshoot_percent: How far it passes the final value, as a share of the change.
        undershoot_percent: How far it goes the wrong way.
        peak: The value that is farthest in the direction of the change.
        peak_time: When it gets there.
        final: The final value.
    """

    rise_time: float
    settling_time: float
    overshoot_percent: float
    undershoot_percent: float
    peak: float
    peak_time: float
    final: float


def step_metrics(
    time: ArrayLike,
    values: ArrayLike,
    *,
    initial: float | None = None,
    final: float | None = None,
    band: float = 0.02,
) -> StepMetrics:
    """Measure a recorded or simulated response to a step at `time[0]`; samples are joined by lines.

    Args:
        time: Rising times.
        values: The response at those times.
        initial: The value before the step; by default the first.
        final: The value that it should reach; by default the last.
        band: The half width of the settling band, as a share of the change.

    Examples:
        >>> step_metrics([0, 1, 2, 3], [5.0, 6.0, 7.5, 7.0]).overshoot_percent
        25.0
    """
    t = as_vector(time, "time")
    y, band = as_vector(values, "values", len(t)), as_positive(band, "band")
    if len(t) < 2 or (np.diff(t) <= 0).any():
        raise InputError("time must hold two or more values that rise; sort the samples")
    start = y[0] if initial is None else as_vector(initial, "initial", 1)[0]
    end = y[-1] if final is None else as_vector(final, "final", 1)[0]
    if abs(end - start) <= 1e-9 * np.abs(y - start).max():
        raise InputError("the response ends where it began, so it has no rise or overshoot")
    t, share = t - t[0], (y - start) / (end - start)

    def crossing(k: int, level: float) -> float:
        """Return when the line from sample k - 1 to sample k meets a level."""
        return t[k] - (t[k] - t[k - 1]) * (share[k] - level) / (share[k] - share[k - 1]) if k else 0

    rise = settling = np.inf
    if share.max() >= 0.9:
        rise = crossing(int(np.argmax(share >= 0.9)), 0.9)
        rise -= crossing(int(np.argmax(share >= 0.1)), 0.1)
    inside_from = np.flatnonzero(np.abs(share - 1) > band).max(initial=-1) + 1
    if inside_from < len(t):
        settling = crossing(inside_from, 1 + band * np.sign(share[inside_from - 1] - 1))
    top = share.argmax()
    over, under = 100 * max(0.0, share[top] - 1), 100 * max(0.0, -share.min())
    return StepMetrics(*map(float, (rise, settling, over, under, y[top], t[top], end)))


@dataclass(frozen=True, eq=False)
class StepResponse:
    """`values[k, i, j]` is the change in output `i` at `time[k]` after a unit step in input `j`."""

    time: Array
    values: Array
    system: LinearSystem

    def metrics(
        self, output: str | int = 0, input: str | int = 0, *, band: float = 0.02
    ) -> StepMetrics:
        """Measure one entry against the system's steady gain; see `step_metrics`."""
        i = index_of(output, self.system.outputs, "output")
        j = index_of(input, self.system.inputs, "input")
        final = self._final(i, j)
        return step_metrics(self.time, self.values[:, i, j], initial=0.0, final=final, band=band)

    def _final(self, i: int, j: int) -> float:
        """Return where one entry settles. Modes that it does not show may be unstable."""
        entry = self.system.select([self.system.outputs[i]], [self.system.inputs[j]])
        if not entry.is_stable():
            remedy = "its step response has no final value"
            require_stable(minimal_realization(entry), "the system", remedy)
        return entry.dc_gain().item()

    def plot(self, ax: Any = None, label: str | None = None) -> list[Axes]:
        """Draw a row for each output and a column for each input, with the final values dotted.

        To compare systems, pass the axes that one call returns to the next, each with a `label`.
        """
        system = self.system
        p, m = system.D.shape
        panels = panels_for(ax, p, m, sharex=True)
        style = "default" if system.dt is None else "steps-post"
        for panel, (i, j) in zip(panels, itertools.product(range(p), range(m)), strict=True):
            curve = self.values[:, i, j]
            # Rounding noise would otherwise fill a panel that should show a flat line.
            curve = np.where(np.abs(curve) > 1e-10 * np.abs(self.values[:, i]).max(), curve, 0.0)
            panel.plot(self.time, curve, drawstyle=style, label=label and plain(label))
            if curve.any():
                with suppress(InputError):
                    panel.axhline(self._final(i, j), **DEMAND_LINE)
            name = join_label(system.outputs[i], system.units.get(system.outputs[i]))
            panel.set_title("" if i else f"step in {plain(system.inputs[j])}")
            panel.set(xlabel="time" if i == p - 1 else "", ylabel="" if j else plain(name))
        if label:
            panels[0].legend()
        return panels


def step_response(system: Any, duration: float | None = None) -> StepResponse:
    """Return the exact response from rest to a unit step in each input, as changes of the outputs.

    Args:
        system: Any linear system.
        duration: How long to follow it; by default until the slowest mode has died out.

    Examples:
        >>> response = step_response(LinearSystem.from_transfer([1.0], [1.0, 1.0, 1.0]))
        >>> round(response.metrics().overshoot_percent, 1)
        16.3
    """
    system = as_system(system)
    if not system.D.size:
        raise InputError("a step response needs an input and an output; give B and C")
    poles = continuous_poles(system)
    duration = _duration(system, poles) if duration is None else as_positive(duration, "duration")
    stretches = [(system.dt, max(round(duration / system.dt), 1))] if system.dt else []
    stretches = stretches or _stretches(poles, duration)
    if sum(samples for _, samples in stretches) > MAX_SAMPLES:
        raise SizeLimitError(
            f"a response of {duration:g} needs more than {MAX_SAMPLES:,} samples; "
            "give a shorter duration"
        )
    x, values = np.zeros_like(system.B), [system.D]
    with np.errstate(over="ignore", invalid="ignore"):
        for dt, samples in stretches:
            A, B = (system.A, system.B) if system.dt else hold_and_sample(system.A, system.B, dt)
            for _ in range(samples):
                x = A @ x + B
                values.append(system.C @ x + system.D)
    if not np.isfinite(values[-1]).all():
        raise InputError(f"the response overflows within {duration:g}; give a shorter duration")
    steps = np.concatenate([[0.0], *(np.full(samples, dt) for dt, samples in stretches)])
    return StepResponse(np.cumsum(steps), np.array(values), system)


def _duration(system: LinearSystem, poles: np.ndarray) -> float:
    delays = len(system.A) * (system.dt or 0.0)
    poles = poles[np.abs(poles) > 1e-9 * np.abs(poles).max(initial=0)]
    if not len(poles):
        return delays + 10 * (system.dt or 1.0)
    if not system.is_stable():
        return delays + 5 / max(poles.real.max(), np.abs(poles).min() / 4)
    # Modes of like speed in a row add their times.
    times = -1 / poles.real[poles.imag >= 0]
    return delays + 6 * times.max() + 2 * times.sum()


def _stretches(poles: np.ndarray, duration: float) -> list[tuple[float, int]]:
    """Return sample times and counts that resolve each mode for as long as it lives."""
    stretches, now = [], 0.0
    while now < duration * (1 - 1e-9):
        fastest = np.abs(poles[poles.real * now > -20]).max(initial=0)
        dt = min(duration / 1000, 0.03 / fastest if fastest else np.inf)
        length = min(max(now, 200 * dt), duration - now)
        samples = int(np.ceil(length / dt - 1e-9))
        stretches.append((length / samples, samples))
        now += length
    return stretches
