"""A look-up table of set-points against one to three scheduling signals."""

import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_vector, count, frozen
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of, join_label, parse_labels
from optctl._core.plotting import panels_for, plain
from optctl.laws import GridLookup

from ._contours import plot_contours

_MOST_LOADS = 3
FEASIBLE = "feasible"


def as_loads(schedule: str | Sequence[str]) -> tuple[tuple[str, ...], dict[str, str]]:
    """Return the names of the scheduling signals, and the units that their labels give."""
    names, units = parse_labels(schedule, "schedule")
    if not 1 <= len(names) <= _MOST_LOADS:
        raise InputError(f"schedule names {len(names)} signals; give 1 to {_MOST_LOADS}")
    return names, units


class SetpointTable:
    """Set-points as piecewise linear functions of some loads, held constant beyond the ends.

    A table is immutable. `table(value)` gives every set-point by name, and `table[name]` a column.

    A table over two or three loads, a map, has one row for each combination of their breakpoints,
    and is interpolated multilinearly. Its column `feasible` is 0 where the loads cannot be met,
    and 1 elsewhere.

    Args:
        schedule: The name of the scheduling signal, or a list of up to three. Each is a column.
        columns: Columns of equal length, under `"name"` or `"name [unit]"`. A single scheduling
            signal must rise. The rows of a map may have any order, and `feasible` is optional.
        units: Units by name, for columns whose label has none.

    Examples:
        >>> table = SetpointTable("I_st", {"I_st [A]": [50, 150], "p_sm [bar]": [1.2, 1.8]})
        >>> table(100), table(400)
        ({'p_sm': 1.5}, {'p_sm': 1.8})
        >>> cells = {"torque": [0, 0, 10, 10], "speed": [0, 100, 0, 100], "id": [0, -2, -4, -8]}
        >>> SetpointTable(["torque", "speed"], cells)(5, 50)
        {'id': -3.5}
    """

    def __init__(
        self,
        schedule: str | Sequence[str],
        columns: Mapping[str, ArrayLike],
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(columns, Mapping) or len(columns) < 2:
            raise InputError(
                "columns must map names to values, for the scheduling signal and at least one "
                'set-point, as in {"load": [0, 1], "pressure": [1.2, 1.8]}'
            )
        names, labeled = parse_labels(columns, "columns")
        self._loads, load_units = as_loads(schedule)
        given = list(columns.values())
        size = len(as_vector(given[indices_of(self._loads, names, "column")[0]], self._loads[0]))
        if not size:
            raise InputError(f"{self._loads[0]} has no breakpoints; give at least one row")
        found = {name: as_vector(v, name, size) for name, v in zip(names, given, strict=True)}
        first = {name: found.pop(name) for name in self._loads}
        self._axes = {name: frozen(np.unique(values)) for name, values in first.items()}
        order = self._order(first)
        if len(first) > 1:
            first[FEASIBLE] = found.pop(FEASIBLE, np.ones(size))
            if not found or not np.isin(first[FEASIBLE], (0, 1)).all():
                raise InputError(f"a map needs a set-point, and {FEASIBLE} may hold only 1 and 0")
        self._names = tuple(found)
        self._columns = {name: frozen(values[order]) for name, values in (first | found).items()}
        known = {**load_units, **(units or {}), **labeled}
        self._units = {name: str(known[name]) for name in names if known.get(name)}

    def _order(self, loads: dict[str, Array]) -> Any:
        """Return the rows in the order of the cells; raise unless each cell has one."""
        (name, points), *others = loads.items()
        if not others and len(falls := np.flatnonzero(np.diff(points) <= 0)):
            raise InputError(
                f"{name} must rise from row to row, but {points[falls[0] + 1]:g} follows "
                f"{points[falls[0]]:g}; sort the rows and give each breakpoint once"
            )
        cells, order = np.unique(np.column_stack(list(loads.values())), axis=0, return_index=True)
        if not len(points) == len(cells) == math.prod(self.shape):
            raise InputError(
                f"{' by '.join(loads)} has {' by '.join(map(str, self.shape))} breakpoints, but "
                f"there are {len(points)} rows, for {len(cells)} of those cells; give each "
                "combination one row"
            )
        return order

    @property
    def schedule(self) -> Any:
        """The name of the scheduling signal; for a map, a tuple of the names."""
        return self._loads if len(self._loads) > 1 else self._loads[0]

    @property
    def breakpoints(self) -> Array:
        """The values of the first scheduling signal, rising."""
        return self._axes[self._loads[0]]

    @property
    def axes(self) -> Mapping[str, Array]:
        """The breakpoints of each scheduling signal."""
        return MappingProxyType(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """How many breakpoints each has. `table[name].reshape(table.shape)` is a column's grid."""
        return tuple(map(len, self._axes.values()))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the set-points."""
        return self._names

    @property
    def columns(self) -> Mapping[str, Array]:
        """All columns by name, with the scheduling signals first."""
        return MappingProxyType(self._columns)

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each column that has one."""
        return MappingProxyType(self._units)

    def __call__(self, value: ArrayLike, *others: ArrayLike) -> dict[str, Any]:
        """Return each set-point at a value of each scheduling signal, or at arrays of them."""
        if 1 + len(others) != len(self._loads):
            raise InputError(f"give one value, or one array, for each of {', '.join(self._loads)}")
        at = [as_array(v, name) for name, v in zip(self._loads, (value, *others), strict=True)]
        if others:
            from scipy.interpolate import interpn

            axes = list(self._axes.values())
            held = [np.clip(x, axis[0], axis[-1]) for x, axis in zip(at, axes, strict=True)]
            try:
                points = np.stack(np.broadcast_arrays(*held), axis=-1)
            except ValueError:
                raise InputError(f"give {' and '.join(self._loads)} one shape") from None
            grids = (self[name].reshape(self.shape) for name in self._names)
            found = [interpn(axes, grid, points).reshape(points.shape[:-1]) for grid in grids]
        else:
            found = [np.interp(at[0], self.breakpoints, self[name]) for name in self._names]
        return {n: y if y.ndim else float(y) for n, y in zip(self._names, found, strict=True)}

    def __getitem__(self, name: str) -> Array:
        columns = self.columns
        return list(columns.values())[index_of(name, list(columns), "column")]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SetpointTable) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return SetpointTable, (self.schedule, dict(self.columns), self._units)

    def __repr__(self) -> str:
        spans = " and ".join(f"{n} from {x[0]:g} to {x[-1]:g}" for n, x in self._axes.items())
        size = count(len(self), "cell" if len(self._loads) > 1 else "breakpoint")
        return f"SetpointTable({', '.join(self.names)} against {spans}, {size})"

    def select(self, names: str | Iterable[str]) -> "SetpointTable":
        """Return the table with only these set-points."""
        kept = [name for name in self._columns if name not in self._names]
        kept += [self.names[i] for i in indices_of(names, self.names, "column")]
        return SetpointTable(self.schedule, {name: self[name] for name in kept}, self._units)

    def plot(self, ax: Any = None) -> Any:
        """Draw each set-point in a panel of its own, a map as contours; return the panels."""
        if len(self._loads) > 1:
            return plot_contours(self, ax)
        panels = panels_for(ax, len(self._names), sharex=True)
        for panel, name in zip(panels, self._names, strict=True):
            panel.plot(self.breakpoints, self[name], marker="o", markersize=3)
            panel.set_ylabel(plain(self._label(name)))
        panels[-1].set_xlabel(plain(self._label(self.schedule)))
        return panels

    def _label(self, name: str) -> str:
        return join_label(name, self._units.get(name))

    def _lookup(self) -> GridLookup:
        """Return the table as a block for laws."""
        marks = self[FEASIBLE] if len(self._loads) > 1 else np.ones(len(self))
        values = np.column_stack([self[name] for name in self._names])
        return GridLookup(list(self._axes.values()), values, marks)

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (n, self._units.get(n), *values.tolist()) for n, values in self.columns.items()
        )
