"""What `identify` returns, and its plot."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optctl._core.arrays import Array
from optctl._core.names import join_label
from optctl._core.plotting import COLORS, panels_for, plain
from optctl.linear import LinearSystem

from ._faults import Mask, runs


@dataclass(frozen=True)
class Channel:
    """How one input moves one output. An interval holds the truth with 95 % confidence.

    Attributes:
        gain: The steady change per unit of the input; of an integrating plant, that per second.
        gain_interval: Its lower and its upper end.
        delay: The dead time in seconds.
        delay_interval: Its lower and its upper end.
        time_scale: The sum of the time constants; in state space, the slowest one. In seconds.
        time_scale_interval: Its lower and its upper end.
        numerator: Of the transfer function in `s`, highest power first.
        denominator: Likewise.
    """

    gain: float
    gain_interval: tuple[float, float]
    delay: float
    delay_interval: tuple[float, float]
    time_scale: float
    time_scale_interval: tuple[float, float]
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]

    @property
    def is_clear(self) -> bool:
        """Whether the log shows any effect at rest: the gain's interval excludes 0."""
        return self.gain_interval[0] * self.gain_interval[1] > 0


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """An identified model, and how well its simulation follows the log.

    A fit is `100 (1 - |y - model| / |y - mean(y)|)`: 100 is exact, and 0 no better than a constant.
    A drift is taken out of `y` first.

    Attributes:
        system: The discrete model. Its operating point is the rest under the mean input.
        form: One of those that `identify` takes; with several outputs, the least simple one.
        order: Its number of states, without those of the dead times.
        fit_percent: Each output's fit on the rows that were held out, or else on all.
        channels: By output and then by input, the gain, the dead time and the lag.
        delay: By input, the shortest dead time to an output, in seconds.
        noise: By output, the standard deviation of the sensor's noise.
        drift: By output, the span of the drift that was taken out; 0 if there was none.
        left_out: What was wrong with the log, and so had no part in the model.
        time: The log's times, evenly spaced within each test.
        logged: Each input and output at those times; NaN where a reading was left out.
        simulated: Each output of the model at those times, from the inputs and the drift alone.
            It is NaN where that needs inputs that the log lacks.
        held_out: Whether each of those rows was held out.
    """

    system: LinearSystem
    order: int
    fit_percent: Mapping[str, float]
    time: Array
    simulated: Mapping[str, Array]
    form: str
    channels: Mapping[str, Mapping[str, Channel]]
    delay: Mapping[str, float]
    noise: Mapping[str, float]
    drift: Mapping[str, float]
    left_out: tuple[str, ...]
    logged: Mapping[str, Array]
    held_out: Mask

    def __repr__(self) -> str:
        fits = ", ".join(f"{name} {fit:.1f} %" for name, fit in self.fit_percent.items())
        rows = "held-out" if self.held_out.any() else "all"
        notes = f"; left out: {', '.join(self.left_out)}" * bool(self.left_out)
        return f"Identification(order {self.order}, fit on {rows} data: {fits}{notes})"

    def plot(self, ax: Any = None) -> Any:
        """Draw each output as logged and as simulated, the held-out part shaded; return panels."""
        panels = panels_for(ax, len(self.simulated), sharex=True)
        for panel, (name, simulated) in zip(panels, self.simulated.items(), strict=True):
            fit = f"fit {self.fit_percent[name]:.1f} %"
            model = "model and drift" if self.drift[name] else "model"
            panel.plot(self.time, self.logged[name], color="0.6", linewidth=1.8, label="log")
            label = model if self.held_out.any() else f"{model}: {fit}"
            panel.plot(self.time, simulated, linewidth=0.9, label=label)
            self._finish(panel, name, name, f"held out: {fit}")
            panel.legend(
                ncols=3, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False
            )
        panels[-1].set_xlabel("time [s]")
        return panels

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw each output's log minus the model, and below them the inputs; return the panels.

        A residual that answers the moves of an input shows something that the model lacks.
        """
        outputs, inputs = self.system.outputs, self.system.inputs
        panels = panels_for(ax, len(outputs) + len(inputs), sharex=True)
        for panel, name in zip(panels, outputs, strict=False):
            panel.plot(self.time, self.logged[name] - self.simulated[name], linewidth=0.6)
            panel.axhline(0.0, color="black", linewidth=0.6)
            self._finish(panel, name, f"residual of {name}")
        for panel, name in zip(panels[len(outputs) :], inputs, strict=True):
            panel.step(self.time, self.logged[name], where="post", color=COLORS[2], linewidth=0.9)
            self._finish(panel, name, name)
        panels[-1].set_xlabel("time [s]")
        return panels

    def _finish(self, panel: Any, name: str, title: str, label: str | None = None) -> None:
        panel.set_ylabel(plain(join_label(title, self.system.units.get(name))))
        for k, rows in enumerate(runs(self.held_out)):
            ends = self.time[rows.start], self.time[rows.stop - 1]
            panel.axvspan(*ends, alpha=0.1, label=None if k else label)
