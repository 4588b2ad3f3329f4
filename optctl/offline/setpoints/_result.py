"""What the set-point optimizer returns."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array, Indices, as_positive
from optctl._core.errors import InfeasibleError, SizeLimitError

from ._plot import plot_map
from ._search import fewest_rows
from ._surface import Points, Surface, loss_scale
from ._table import SetpointTable

_MOST_TO_SIMPLIFY = 120


@dataclass(frozen=True, eq=False, repr=False)
class SetpointResult:
    """An optimized set-point table, beside the free optimum and the map that it came from.

    Attributes:
        infeasible: The cause for each load that has no feasible set-point, and so no row.
    """

    infeasible: Mapping[float, str]
    _surface: Surface
    _grid: Points
    _best: Points
    _path: Points
    _columns: tuple[str, ...]
    _rows: Indices | slice = field(default_factory=lambda: slice(None))

    def __repr__(self) -> str:
        return f"SetpointResult({self.table!r}, worst loss {self.loss_percent.max():.3g} %)"

    @cached_property
    def table(self) -> SetpointTable:
        """The set-points, followed by what the inputs and the other signals are at rest there."""
        return self._as_table(self._path[self._rows])

    @cached_property
    def optimum(self) -> SetpointTable:
        """The best set-points of each load by itself, with no limit on slope or direction."""
        return self._as_table(self._best)

    @property
    def loss_percent(self) -> Array:
        """How much of the objective `table` gives up, at each breakpoint of `optimum`."""
        best = self._best["value"]
        return 100 * np.maximum(best - self._path["value"], 0) / loss_scale(best)

    @property
    def axes(self) -> dict[str, Array]:
        """The grid's values of the scheduling signal and of each free set-point."""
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
        between each pair, where interpolation may pass a curved limit. A load there that has no
        steady state counts as minus infinity.
        """
        at = self._path["at"]
        places = np.arange(4 * len(at) - 3) / 4
        between = np.column_stack([np.interp(places, np.arange(len(at)), x) for x in at.T])
        points = self._surface.solve(between, self._path[np.round(places).astype(int)])
        least = np.where(np.isnan(points["slack"]), -np.inf, points["slack"]).min(axis=0)
        names = np.array(self._surface.slack_names)
        return {name: float(least[names == name].min()) for name in self._surface.slack_names}

    def simplify(self, loss_percent: float) -> "SetpointResult":
        """Return the result with the fewest of its rows that lose no more than this at any load.

        The loss is that against `optimum`, and it and the limits are checked at all of that
        table's breakpoints. Limits on slope and direction carry over by themselves.
        """
        allowed = as_positive(loss_percent, "loss_percent", allow_zero=True)
        if len(self._path) > _MOST_TO_SIMPLIFY:
            raise SizeLimitError(
                f"a table of {len(self._path)} rows is too long to simplify, and the limit is "
                f"{_MOST_TO_SIMPLIFY}; start from fewer breakpoints"
            )
        if (worst := self.loss_percent.max()) > allowed + 1e-9:
            raise InfeasibleError(
                f"with all its rows the table already loses {worst:.3g} %; allow more than that, "
                "or loosen the limits on slope and direction"
            )
        best = self._best["value"]
        least = best - (allowed / 100 + 1e-11) * loss_scale(best)
        rows, path = fewest_rows(self._surface, self._path, least)
        return dataclasses.replace(self, _path=path, _rows=rows)

    def plot(self, ax: Any = None) -> Any:
        """Draw the map with its ridge and the table, a panel a set-point; return the panels.

        Colors give the loss against each load's optimum, since the load itself would hide the
        ridge, and lines give the objective. Hatched regions are infeasible, by cause.
        """
        return plot_map(
            self._surface, self._grid, self.table, self.optimum, self._best["value"], ax
        )

    def _as_table(self, points: Points) -> SetpointTable:
        surface = self._surface
        known = dict(zip(surface.signals, points["signals"].T, strict=True))
        known |= zip(surface.names, points["at"].T, strict=True)
        columns = {name: known[name] for name in (*surface.names, *self._columns)}
        return SetpointTable(surface.names[0], columns, surface.units)
