"""A look-up table of set-points against one scheduling signal."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_array, as_vector, count, frozen
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of, join_label, parse_labels, split_label
from optctl._core.plotting import panels_for, plain


class SetpointTable:
    """Set-points as piecewise linear functions of one signal, held constant beyond the ends.

    A table is immutable. `table(value)` gives every set-point by name, and `table[name]` a column.

    Args:
        schedule: The name of the scheduling signal, which is one of the columns.
        columns: Columns of equal length, under `"name"` or `"name [unit]"`. That of the
            scheduling signal holds the breakpoints, and must rise.
        units: Units by name, for columns whose label has none.

    Examples:
        >>> table = SetpointTable("I_st", {"I_st [A]": [50, 150], "p_sm [bar]": [1.2, 1.8]})
        >>> table(100), table(400)
        ({'p_sm': 1.5}, {'p_sm': 1.8})
    """

    def __init__(
        self,
        schedule: str,
        columns: Mapping[str, ArrayLike],
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(columns, Mapping) or len(columns) < 2:
            raise InputError(
                "columns must map names to values, for the scheduling signal and at least one "
                'set-point, as in {"load": [0, 1], "pressure": [1.2, 1.8]}'
            )
        names, labeled = parse_labels(columns, "columns")
        self._schedule, unit = split_label(str(schedule))
        given = list(columns.values())
        points = frozen(as_vector(given[index_of(self._schedule, names, "column")], self._schedule))
        if not len(points):
            raise InputError(f"{self._schedule} has no breakpoints; give at least one row")
        if len(falls := np.flatnonzero(np.diff(points) <= 0)):
            raise InputError(
                f"{self._schedule} must rise from row to row, but {points[falls[0] + 1]:g} follows "
                f"{points[falls[0]]:g}; sort the rows and give each breakpoint once"
            )
        self._breakpoints = points
        self._columns = {
            name: frozen(as_vector(values, name, len(points)))
            for name, values in zip(names, given, strict=True)
            if name != self._schedule
        }
        known = {self._schedule: unit, **(units or {}), **labeled}
        self._units = {name: str(known[name]) for name in names if known.get(name)}

    @property
    def schedule(self) -> str:
        """The name of the scheduling signal."""
        return self._schedule

    @property
    def breakpoints(self) -> Array:
        """The values of the scheduling signal, rising."""
        return self._breakpoints

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the set-points."""
        return tuple(self._columns)

    @property
    def columns(self) -> Mapping[str, Array]:
        """All columns by name, with the scheduling signal first."""
        return MappingProxyType({self._schedule: self._breakpoints, **self._columns})

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each column that has one."""
        return MappingProxyType(self._units)

    def __call__(self, value: ArrayLike) -> dict[str, Any]:
        """Return each set-point at a value of the scheduling signal, or at an array of them."""
        at = as_array(value, self._schedule)
        found = {name: np.interp(at, self._breakpoints, y) for name, y in self._columns.items()}
        return found if at.ndim else {name: float(y) for name, y in found.items()}

    def __getitem__(self, name: str) -> Array:
        columns = self.columns
        return list(columns.values())[index_of(name, list(columns), "column")]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self._breakpoints)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SetpointTable) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return SetpointTable, (self._schedule, dict(self.columns), self._units)

    def __repr__(self) -> str:
        first, last = self._breakpoints[[0, -1]]
        return (
            f"SetpointTable({', '.join(self.names)} against {self._schedule} from {first:g} to "
            f"{last:g}, {count(len(self), 'breakpoint')})"
        )

    def select(self, names: str | Iterable[str]) -> "SetpointTable":
        """Return the table with only these set-points."""
        kept = [self._schedule, *(self.names[i] for i in indices_of(names, self.names, "column"))]
        return SetpointTable(self._schedule, {name: self[name] for name in kept}, self._units)

    def plot(self, ax: Any = None) -> Any:
        """Draw each set-point in a panel of its own, and return the panels."""
        panels = panels_for(ax, len(self._columns), sharex=True)
        for panel, (name, values) in zip(panels, self._columns.items(), strict=True):
            panel.plot(self._breakpoints, values, marker="o", markersize=3)
            panel.set_ylabel(self._label(name))
        panels[-1].set_xlabel(self._label(self._schedule))
        return panels

    def _label(self, name: str) -> str:
        return plain(join_label(name, self._units.get(name)))

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (n, self._units.get(n), *values.tolist()) for n, values in self.columns.items()
        )
