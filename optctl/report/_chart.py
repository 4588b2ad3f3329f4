"""Panels of curves over a common axis, as the browser and matplotlib both draw them."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.plotting import COLORS, DEMAND_LINE, LIMIT_LINE, RANGE_LINE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# How each role is drawn. One without a color takes that of its run.
STYLES: dict[str, dict[str, Any]] = {
    "actuator's range": RANGE_LINE,
    "pinned": {"linestyle": "-", "linewidth": 3.0, "alpha": 0.3},
    "run": {"linestyle": "-", "linewidth": 1.2},
    "held": {"linestyle": "-", "linewidth": 3.5},
    "governed reference": {"linestyle": "-.", "linewidth": 1.0},
    "varying limit": {"linestyle": "--", "linewidth": 1.0},
    "limit": LIMIT_LINE,
    "demand": DEMAND_LINE,
    "stopped": {"linestyle": "none", "marker": "x"},
}
_BOUNDS = ("limit", "varying limit", "actuator's range")
_LEGEND_WIDTH, _LEGEND_HANDLE = 115, 9  # characters
_ABOVE_PANEL: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
_COMPACT: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}


@dataclass(frozen=True, eq=False)
class Curve:
    """A line, which NaN interrupts. `role` is a key of `STYLES`, and `run` is whose line it is."""

    role: str
    x: Array
    y: Array
    run: str = ""


@dataclass(frozen=True, eq=False)
class Panel:
    """The curves of one signal. A strip has `rows` in place of a scale: row k spans k to k + 1."""

    label: str
    curves: Sequence[Curve]
    rows: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels, one below the other.

    Attributes:
        runs: The names of the runs, in the order of their colors.
        zoom: Whether a limit or a range shows only if a run comes near it.
    """

    panels: Sequence[Panel]
    runs: Sequence[str]
    zoom: bool = False
    x_label: str = "time [s]"

    def color(self, curve: Curve) -> str:
        """Return the color of a curve."""
        own = STYLES[curve.role].get("color")
        return own or COLORS[self.runs.index(curve.run) % len(COLORS)]

    def figure(self) -> Figure:
        """Return the chart as a figure of matplotlib."""
        figure, axes = new_figure(len(self.panels), sharex=True)
        self.draw(axes)
        return figure

    def draw(self, axes: Sequence[Axes]) -> None:
        """Draw each panel into its axes, under a legend that explains every line."""
        explained: dict[str, Line2D] = {}
        for panel, ax in zip(self.panels, axes, strict=True):
            ax.set_ylabel(plain(panel.label))
            if panel.rows:
                ax.set_yticks(np.arange(len(panel.rows)) + 0.5, map(plain, panel.rows))
            traces = np.concatenate([[], *(c.y for c in panel.curves if c.role not in _BOUNDS)])
            low, high = -np.inf, np.inf
            if self.zoom:
                room = 0.15 * np.ptp(traces) + 1e-3 * abs(traces.max()) + 1e-9
                low, high = ax.set_ylim(traces.min() - room, traces.max() + room)
            for curve in panel.curves:
                style = {**STYLES[curve.role], "color": self.color(curve)}
                label = plain(curve.run) if curve.role == "run" else None
                order = 2 + list(STYLES).index(curve.role) / 100
                (line,) = ax.plot(curve.x, curve.y, label=label or None, zorder=order, **style)
                if curve.role != "run" and np.any((low <= curve.y) & (curve.y <= high)):
                    explained.setdefault(curve.role, line)
        axes[-1].set_xlabel(self.x_label)
        legend_above(axes[0], explained)

    def packed(self, most_points: int) -> dict[str, Any]:
        """Return what `charts.js` draws, with each curve thinned to at most so many points."""

        def pack(curve: Curve) -> dict[str, Any]:
            kept = slice(None) if curve.role == "held" else thinned(curve.y, most_points)
            x, y = packed_numbers(curve.x[kept]), packed_numbers(curve.y[kept])
            color, style = self.color(curve), STYLES[curve.role]
            return {
                "role": curve.role,
                "run": curve.run,
                "x": x,
                "y": y,
                "color": "#b3b3b3" if curve.role == "actuator's range" else color,
                "dash": style["linestyle"],
                "width": style.get("linewidth", 1.0),
                "alpha": style.get("alpha", 1.0),
            }

        panels = [
            {
                "label": panel.label,
                "rows": list(panel.rows),
                "curves": [pack(c) for role in STYLES for c in panel.curves if c.role == role],
            }
            for panel in self.panels
        ]
        return {"panels": panels, "zoom": self.zoom, "x_label": self.x_label}


def thinned(y: Array, most: int) -> Any:
    """Return the indices of at most `most` points: the ends, and the extremes of each stretch.

    Examples:
        >>> thinned(np.array([0, 1, 9, 1, 1, 1, -4, 1, 1, 2.0]), 4)
        array([0, 2, 6, 9])
    """
    if len(y) <= most:
        return np.arange(len(y))
    width = -(-len(y) // max((most - 2) // 2, 1))
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts, is_gap = width * np.arange(len(stretches)), np.isnan(stretches)
    lowest = starts + np.where(is_gap, np.inf, stretches).argmin(axis=1)
    highest = starts + np.where(is_gap, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(y) - 1], lowest, highest]))


def packed_numbers(values: Array) -> list[Any]:
    """Return an origin, and the distances from it in single precision, as Base64."""
    finite = np.isfinite(values)
    origin = float(values[finite][0]) if finite.any() else 0.0
    distances = np.clip(np.where(finite, values - origin, np.nan), -1e38, 1e38)
    return [origin, base64.b64encode(distances.astype("<f4").tobytes()).decode()]


def legend_above(panel: Axes, further: dict[str, Line2D] | None = None) -> None:
    """Put the legend where it covers no data, in as many columns as fit."""
    handles, labels = panel.get_legend_handles_labels()
    handles, labels = [*handles, *(further or {}).values()], [*labels, *(further or {})]
    widths = [len(label) + _LEGEND_HANDLE for label in labels]
    columns = len(labels) if sum(widths) <= _LEGEND_WIDTH else _LEGEND_WIDTH // max(widths)
    panel.legend(handles, labels, ncols=max(columns, 1), **_ABOVE_PANEL, **_COMPACT)
