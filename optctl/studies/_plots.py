"""Several runs in one figure, as the reports of targets and studies show them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl import new_figure
from optctl._core.plotting import DEMAND_LINE, LIMIT_LINE, RANGE_LINE
from optctl.simulation import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

MOST_PANELS = 8
_CONTEXT = {"demand": DEMAND_LINE, "limit": LIMIT_LINE, "actuator's range": RANGE_LINE}
_LEGEND_WIDTH, _LEGEND_HANDLE = 115, 9  # characters
_ABOVE_PANEL: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
_COMPACT: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}


def limited_signals(results: Mapping[str, Result]) -> list[str]:
    """Return the signals in the runs' limits."""
    limits = (limit for result in results.values() for limit in result.limits)
    return list(dict.fromkeys(name for limit in limits for name in limit.signals))


def overlay(
    results: Mapping[str, Result],
    signals: Sequence[str],
    ranges: Mapping[str, tuple[float, float]] | None = None,
    *,
    zoom: bool = False,
) -> Figure:
    """Return a figure with a panel for each signal and a line for each run.

    With `zoom`, a limit or a range shows only if a run comes near it.
    """
    figure, panels = new_figure(len(signals), sharex=True)
    draw_runs(panels, results, signals, ranges or {}, zoom=zoom)
    return figure


def draw_runs(
    panels: Sequence[Axes],
    results: Mapping[str, Result],
    signals: Sequence[str],
    ranges: Mapping[str, tuple[float, float]],
    *,
    zoom: bool = False,
) -> None:
    """Draw each signal of the runs into its panel, under a legend that explains every line."""
    for label, result in results.items():
        result.plot(signals, ax=panels, label=label)
    for name, panel in zip(signals, panels, strict=True):
        for level in filter(math.isfinite, ranges.get(name, ())):
            panel.axhline(level, zorder=1, **RANGE_LINE)
        if zoom:
            traces = np.concatenate(
                [line.get_ydata() for line in panel.lines if not _is_level(line)]
            )
            room = 0.15 * np.ptp(traces) + 1e-3 * abs(traces.max()) + 1e-9
            panel.set_ylim(traces.min() - room, traces.max() + room)
    lines = [
        line
        for panel in panels
        for line in panel.lines
        if not _is_level(line) or panel.viewLim.containsy(np.max(line.get_ydata()))
    ]
    context = {
        label: line
        for label, style in _CONTEXT.items()
        for line in lines
        if (line.get_color(), line.get_linestyle()) == (style["color"], style["linestyle"])
    }
    if stops := [line for line in lines if line.get_marker() == "x"]:
        context["stopped"] = stops[0]
    legend_above(panels[0], context)


def _is_level(line: Line2D) -> bool:
    """Return whether a line spans its panel, as a limit does."""
    return line.axes is not None and line.get_transform() is not line.axes.transData


def legend_above(panel: Axes, further: Mapping[str, Line2D] | None = None) -> None:
    """Put the legend where it covers no data, in as many columns as fit."""
    handles, labels = panel.get_legend_handles_labels()
    handles, labels = [*handles, *(further or {}).values()], [*labels, *(further or {})]
    widths = [len(label) + _LEGEND_HANDLE for label in labels]
    columns = len(labels) if sum(widths) <= _LEGEND_WIDTH else _LEGEND_WIDTH // max(widths)
    panel.legend(handles, labels, ncols=max(columns, 1), **_ABOVE_PANEL, **_COMPACT)
