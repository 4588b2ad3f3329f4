"""What the set-point optimizer returns."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array, Indices, as_count, as_positive
from optctl._core.errors import InfeasibleError, InputError, SizeLimitError

from ._cells import divided, mesh, resampled, sources
from ._contours import plot_contours
from ._plot import plot_map
from ._search import best_of_each_cell
from ._simplify import fewest_lines, fewest_rows
from ._surface import Points, Surface, loss_scale
from ._table import FEASIBLE, SetpointTable

_MOST_TO_SIMPLIFY = 120
_HALVINGS = 12  # of the interval in which the edge of the feasible region lies


@dataclass(frozen=True, eq=False, repr=False)
class SetpointResult:
    """An optimized set-point table, beside the free optimum and the map that it came from.

    Attributes:
        infeasible: The cause for each load that has no feasible set-point; over several loads,
            for each such tuple of them.
    """

    infeasible: Mapping[Any, str]
    _surface: Surface
    _grid: Points
    _feasible: NDArray[np.bool_]  # by cell; `_best` and `_path` have a point for each that is
    _best: Points
    _path: Points
    _columns: tuple[str, ...]
    _kept: tuple[Indices, ...] | None = None  # the breakpoints that `simplify` has left

    def __repr__(self) -> str:
        return f"SetpointResult({self.table!r}, worst loss {self.loss_percent.max():.3g} %)"

    @cached_property
    def table(self) -> SetpointTable:
        """The set-points, followed by what the inputs and the other signals are at rest there."""
        return self._as_table(self._path, self._kept)

    @cached_property
    def optimum(self) -> SetpointTable:
        """The best set-points of each load by itself, with no limit on slope or direction."""
        return self._as_table(self._best, None)

    @property
    def loss_percent(self) -> Array:
        """How much of the objective `table` gives up, at each row of `optimum`; 0 if infeasible."""
        loss = np.zeros(self._marks.size)
        loss[self._marks.ravel()] = _loss(self._best["value"], self._path["value"])
        return loss

    @cached_property
    def loss_between_percent(self) -> Array:
        """What interpolation gives up midway between the breakpoints of `optimum`, on every load.

        The optimum is searched anew there. The loss is NaN next to an infeasible cell.
        """
        surface, ticks = self._surface, list(self.axes.values())[self._surface.loads :]
        middles = [divided(axis, 2)[len(axis) > 1 :: 2] for axis in self._loads]
        inside, points = self._interpolated(middles)
        loss = np.full(inside.shape, np.nan)
        if inside.any():
            best = best_of_each_cell(surface, surface.survey(mesh([*middles, *ticks]))[inside])
            found = _loss(best["value"], points["value"])
            loss[inside] = np.where(surface.violation(best) == 0, found, np.nan)
        return loss

    @cached_property
    def edge(self) -> Array:
        """The least and the most of the first load that can be met, for each value of the others.

        The first index picks one of the two, and the rest are those of the other loads. Where the
        edge lies between two breakpoints, it is found by bisection. It is NaN if no cell is met.
        """
        surface, first = self._surface, next(iter(self.axes.values()))
        marks = self._feasible.reshape(len(first), -1)
        ends = np.array([marks.argmax(axis=0), len(first) - 1 - marks[::-1].argmax(axis=0)])
        cells = sources(self._feasible).reshape(marks.shape)[ends, np.arange(marks.shape[1])]
        met = self._best[np.cumsum(marks)[cells] - 1]
        unmet = first[np.clip(ends + np.array([[-1], [1]]), 0, len(first) - 1)]
        is_open = marks.any(axis=0) & (unmet != first[ends])
        near, far = met[is_open], unmet[is_open]
        for _ in range(_HALVINGS * bool(len(near))):
            at = near["at"].copy()
            at[:, 0] = (at[:, 0] + far) / 2
            tried = surface.solve(at, near)
            if len(rows := np.flatnonzero((surface.violation(tried) > 0) & (tried["fault"] == 0))):
                tried[rows] = surface.refine_many(tried[rows], 0.1)[0]
            holds = surface.violation(tried) == 0
            near, far = np.where(holds, tried, near), np.where(holds, far, at[:, 0])
        met[is_open] = near
        edge = np.where(marks.any(axis=0), met["at"][..., 0], np.nan)
        return edge.reshape(2, *self._feasible.shape[1:])

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The grid's values of each scheduling signal and of each free set-point."""
        return self._surface.axes(self._grid)

    @property
    def values(self) -> Array:
        """The objective on the grid, with one axis for each of `axes`; NaN where it has none."""
        return self._surface.goal.sign * self._grid["value"]

    @property
    def causes(self) -> NDArray[np.object_]:
        """Why each point of the grid is infeasible; empty text where it is feasible."""
        return self._surface.causes(self._grid)

    def margins(self) -> dict[str, float]:
        """Return each limit's least slack along the table, in the units of its text.

        The limits are imposed at the breakpoints of `optimum`. This also looks at three loads
        between each pair, where interpolation may pass a curved limit; in a map, between feasible
        cells. A load there that has no steady state counts as minus infinity.
        """
        parts = 4 if self._marks.ndim < 3 else 2
        points = np.append(
            self._interpolated([divided(x, parts) for x in self._loads])[1], self._path
        )
        least = np.where(np.isnan(points["slack"]), -np.inf, points["slack"]).min(axis=0)
        names = np.array(self._surface.slack_names)
        return {name: float(least[names == name].min()) for name in self._surface.slack_names}

    def simplify(
        self, loss_percent: float | None = None, cells: int | None = None
    ) -> "SetpointResult":
        """Return the result with fewer breakpoints, chosen for a loss or for a number of cells.

        The loss is that against `optimum`, and it and the limits are checked at all of that
        table's feasible breakpoints. Limits on slope and direction carry over by themselves.

        Args:
            loss_percent: The most that may be lost at any load. No limit is passed there. Over
                one load, no choice of rows is shorter.
            cells: The most rows that the table may have. If this is given alone, the limits may
                be passed where a breakpoint has gone; see `margins`.
        """
        if loss_percent is None and cells is None:
            raise InputError("give loss_percent, cells or both")
        most = 0 if cells is None else as_count(cells, "cells", least=2**self._marks.ndim)
        allowed = np.inf
        if loss_percent is not None:
            allowed = as_positive(loss_percent, "loss_percent", allow_zero=True)
        if (longest := max(self._marks.shape)) > _MOST_TO_SIMPLIFY:
            raise SizeLimitError(
                f"a table of {longest} rows is too long to simplify, and the limit is "
                f"{_MOST_TO_SIMPLIFY}; start from fewer breakpoints"
            )
        if (worst := self.loss_percent.max()) > allowed + 1e-9:
            raise InfeasibleError(
                f"with all its rows the table already loses {worst:.3g} %; allow more than that, "
                "or loosen the limits on slope and direction"
            )
        best = self._best["value"]
        least = best - (allowed / 100 + 1e-11) * loss_scale(best)
        whole = self._surface, self._loads, self._marks, self._path, best
        if loss_percent is None:
            kept, path = fewest_lines(*whole, cells=most)
        elif self._marks.ndim > 1:
            kept, path = fewest_lines(*whole, least=least)
        else:
            kept, path = fewest_rows(self._surface, self._path, least)
        if most and (size := math.prod(map(len, kept))) > most:
            raise InfeasibleError(
                f"the fewest cells that were found for this loss and these limits are {size}, "
                f"and {most} are allowed; allow more cells or more loss, or give the cells alone"
            )
        return dataclasses.replace(self, _path=path, _kept=kept)

    def plot(self, ax: Any = None) -> Any:
        """Draw the result, and return the panels.

        Over one load, each set-point has a panel with the ridge and the table. Colors give the
        loss against each load's optimum, since the load itself would hide the ridge, and lines
        give the objective. Hatched regions are infeasible, by cause.

        Over several loads, each set-point and each signal of the objective has a panel of
        contours, with the edge of the feasible region.
        """
        surface = self._surface
        if surface.loads > 1:
            goal = dataclasses.replace(surface.goal, limits=()).signals(surface.signals)
            shown = [n for n in dict.fromkeys([*surface.names, *goal]) if n in self.table.names]
            return plot_contours(self.table.select(shown), ax, (self._loads[1:], self.edge))
        return plot_map(surface, self._grid, self.table, self.optimum, self._best["value"], ax)

    @property
    def _marks(self) -> NDArray[np.bool_]:
        """Whether each cell of `optimum` is feasible. A table over one load has no others."""
        return self._feasible if self._feasible.ndim > 1 else np.ones(len(self._best), dtype=bool)

    @property
    def _loads(self) -> list[Array]:
        return list(self.optimum.axes.values())

    def _interpolated(self, loads: list[Array]) -> tuple[Any, Points]:
        """Return where on a grid of loads all cells around are feasible, and the points there."""
        surface, marks, axes = self._surface, self._marks, self._loads
        filled = self._path[np.cumsum(marks)[sources(marks)] - 1]
        inside = resampled(np.where(marks, 0.0, 1.0), axes, loads) == 0
        at = np.concatenate([mesh(loads), resampled(surface.setpoints(filled), axes, loads)], -1)
        places = (np.interp(x, y, np.arange(len(y))) for x, y in zip(loads, axes, strict=True))
        nearest = filled[np.ix_(*(np.round(place).astype(int) for place in places))]
        return inside, surface.solve(at[inside], nearest[inside])

    def _as_table(self, points: Points, kept: tuple[Indices, ...] | None) -> SetpointTable:
        surface, chosen = self._surface, np.ix_(*kept) if kept else ...
        marks, loads = self._marks[chosen], surface.names[: surface.loads]
        rows = (np.cumsum(self._marks) - 1).reshape(self._marks.shape)[chosen]
        points = points[rows.flat[sources(marks).ravel()]]
        known = dict(zip(surface.signals, points["signals"].T, strict=True))
        known |= zip(surface.names, points["at"].T, strict=True)
        columns = {name: known[name] for name in (*surface.names, *self._columns)}
        if surface.loads > 1:
            cells = mesh([self.axes[name] for name in loads])[chosen].reshape(len(points), -1)
            columns |= {**dict(zip(loads, cells.T, strict=True)), FEASIBLE: marks.ravel()}
        return SetpointTable(loads, columns, surface.units)


def _loss(best: Array, value: Array) -> Array:
    return 100 * np.maximum(best - value, 0) / loss_scale(np.nan_to_num(best))
