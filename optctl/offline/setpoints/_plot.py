"""The objective's map, with its ridge and the table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.plotting import COLORS, panels_for, plain

from ._surface import Points, Surface, loss_scale
from ._table import SetpointTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = ("///", "\\\\\\", "...", "xxx", "---", "|||")
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}


def plot_map(
    surface: Surface,
    grid: Points,
    table: SetpointTable,
    optimum: SetpointTable,
    best: Array,
    ax: Any,
) -> list[Axes]:
    """Draw a panel for each set-point, with the others at their best on the grid."""
    (schedule, loads), *free = surface.axes(grid).items()
    goal, every_cause = surface.goal, surface.causes(grid)
    panels = panels_for(ax, len(free), sharex=True)
    if ax is None:
        panels[0].figure.set_size_inches(9.0, 1.5 + 3.5 * len(free))  # type: ignore[union-attr]
    peak, size = (
        np.interp(loads, optimum.breakpoints, y)[:, None] for y in (best, loss_scale(best))
    )
    for axis, ((name, ticks), panel) in enumerate(zip(free, panels, strict=True), start=1):
        values, causes = _best_along(grid["value"], every_cause, axis)
        marks = []
        if len(loads) > 1:
            loss = np.where(causes == "", 100 * (peak - values) / size, np.nan)
            _draw_loss(panel, loads, ticks, loss, goal.text)
            if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
                lines = panel.contour(
                    loads, ticks, goal.sign * values.T, 8, colors="0.25", linewidths=0.5
                )
                panel.clabel(lines, fontsize="x-small")
            marks = _hatch(panel, loads, ticks, causes)
        if len(samples := surface.samples[:: 1 + len(surface.samples) // 2000]):
            marks += panel.plot(
                *samples.T[[0, axis]], "+", color="0.35", markersize=3, label="measured"
            )
        ridge = panel.plot(optimum.breakpoints, optimum[name], "k.", label="optimum", zorder=4)
        line = panel.plot(
            table.breakpoints, table[name], "o-", color=COLORS[5], fillstyle="none", label="table"
        )
        panel.grid(False)
        panel.set_ylabel(plain(table._label(name)))
        panel.legend(handles=ridge + line + marks, ncols=3, fontsize="small", **_ABOVE)
    panels[-1].set_xlabel(plain(table._label(schedule)))
    return panels


def _best_along(values: Array, causes: Any, axis: int) -> tuple[Array, Any]:
    """Return the best point for each load and each value of one set-point; feasible if any is."""
    shape = len(values), values.shape[axis], -1
    values, causes = (np.moveaxis(array, axis, 1).reshape(shape) for array in (values, causes))
    pick = (*np.indices(shape[:2]), np.lexsort((-values, causes != ""))[..., 0])
    return values[pick], causes[pick]


def _draw_loss(panel: Axes, loads: Array, ticks: Array, loss: Array, objective: str) -> None:
    known = loss[np.isfinite(loss)]
    top = max(float(np.quantile(known, 0.9)), 1e-9) if len(known) else 1.0
    mesh = panel.pcolormesh(loads, ticks, loss.T, cmap="YlGnBu", vmin=0, vmax=top, alpha=0.8)
    panel.figure.colorbar(mesh, ax=panel, extend="max", label=f"loss in {plain(objective)} [%]")


def _hatch(panel: Axes, loads: Array, ticks: Array, causes: Any) -> list[Any]:
    """Hatch the region of each cause, and return the entries for the legend."""
    from matplotlib.patches import Patch

    marks = []
    for i, cause in enumerate(sorted(set(causes.flat) - {""})):
        style = {"hatch": _HATCHES[i % len(_HATCHES)], "edgecolor": "0.7", "linewidth": 0}
        cells = np.ma.masked_where(cause != causes.T, np.zeros(causes.T.shape))
        region = panel.pcolor(loads, ticks, cells, alpha=None, cmap="Greys", vmin=0, vmax=1)
        region.set(**style)
        marks.append(Patch(facecolor="white", label=plain(cause[:70]), **style))  # type: ignore[arg-type]
    return marks
