"""A table over several loads as contours, with the edge of its feasible region."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.plotting import LIMIT_LINE, panels_for, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAYERS = 3  # of a third load


def plot_contours(table: Any, ax: Any, edge: tuple[list[Array], Array] | None = None) -> list[Axes]:
    """Draw a row of panels for each set-point, with the first load upward and the second across.

    A third load has a column for its first, its middle and its last breakpoint. `edge` holds the
    values of the loads but the first, and the least and the most of the first load at those.
    `ax` may also be an empty figure.
    """
    (up, y), (across, x), *third = table.axes.items()
    depth = len(third[0][1]) if third else 1
    layers = np.unique(np.linspace(0, depth - 1, _MOST_LAYERS).round().astype(int))
    rows, columns = len(table.names), len(layers)
    is_figure = hasattr(ax, "subplots")
    panels = panels_for(ax.subplots(rows, columns) if is_figure else ax, rows, columns)
    figure: Any = panels[0].figure
    if ax is None or is_figure:
        figure.set_size_inches(5.0 + 3.0 * columns, 0.6 + 3.4 * rows)
    feasible = table["feasible"].reshape(len(y), len(x), depth) > 0
    marks = {}
    for row, name in enumerate(table.names):
        values = table[name].reshape(feasible.shape)
        levels, own = _levels(values), panels[row * columns : (row + 1) * columns]
        for panel, layer in zip(own, layers, strict=True):
            filled = _draw(panel, x, y, values[..., layer], levels)
            if (unmet := ~feasible[..., layer]).any():
                i, j = np.nonzero(unmet)
                style: Any = {"color": "0.25", "markersize": 4, "clip_on": False, "zorder": 4}
                (marks["cannot be met"],) = panel.plot(x[j], y[i], "x", **style)
            if edge:
                (along, *others), ends = edge
                at = int(np.searchsorted(others[0], third[0][1][layer])) if third else 0
                marks |= _draw_edge(panel, along, ends.reshape(2, len(along), -1)[..., at], y)
            if third:
                panel.set_title(plain(f"{table._label(third[0][0])} = {third[0][1][layer]:g}"))
            panel.set(xlabel=plain(table._label(across)), ylabel=plain(table._label(up)))
            panel.grid(False)
        figure.colorbar(filled, ax=own, label=plain(table._label(name)))
    if marks:
        figure.legend(marks.values(), marks, loc="outside upper center", ncols=2, frameon=False)
    return panels


def _levels(values: Array) -> Any:
    from matplotlib.ticker import MaxNLocator

    pad = 1e-6 * (np.abs(values).max() or 1.0)
    return MaxNLocator(12).tick_values(values.min() - pad, values.max() + pad)


def _draw(panel: Axes, x: Array, y: Array, values: Array, levels: Any) -> Any:
    if min(values.shape) < 2:  # too thin for contours
        return panel.scatter(*np.meshgrid(x, y), c=values, cmap="YlGnBu", edgecolors="0.5")
    lines = panel.contour(x, y, values, levels, colors="0.3", linewidths=0.5, linestyles="solid")
    panel.clabel(lines, fontsize="x-small", colors="black")
    return panel.contourf(x, y, values, levels, cmap="YlGnBu", alpha=0.55)


def _draw_edge(panel: Axes, x: Array, ends: Array, y: Array) -> dict[str, Any]:
    """Draw the edge where it is inside the table, and veil what lies beyond it."""
    marks = {}
    for end, bound in zip(ends, y[[0, -1]], strict=True):
        if (inside := np.isfinite(end) & (end != bound)).any():
            shown = np.where(np.convolve(inside, [1, 1, 1])[1:-1] > 0, end, np.nan)
            panel.fill_between(x, end, bound, color="white", alpha=0.75, linewidth=0, zorder=3.5)
            style: Any = LIMIT_LINE | {"linewidth": 1.5, "zorder": 5}
            (marks["edge of the feasible region"],) = panel.plot(x, shown, **style)
    return marks
