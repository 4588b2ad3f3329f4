"""What the explicit forms of an MPC and of a governor share: their regions, and a plot of those."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.controller import Ports
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of, join_label
from optctl._core.plotting import panels_for, plain
from optctl.laws import OK, compiled
from optctl.sets import Polytope

from ._piecewise import PiecewiseAffine, Regions

HOLE = "no region holds this point, so the nearest one's law is used"


@dataclass(frozen=True, eq=False)
class Region:
    """Where the parameters `p` lie in `polytope`, the outputs are `gain @ p + offset`."""

    polytope: Polytope
    gain: Array
    offset: Array


class Explicit:
    """What a controller from `make_explicit` has, besides the original's ports and step."""

    ports: Ports
    _function: PiecewiseAffine
    _lookup: Regions
    _units: Mapping[str, str]

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each signal that the law depends on, in the order of a region's columns."""
        f = self._function
        return {f.names[j]: (f.lowest.item(j), f.highest.item(j)) for j in f.varying}

    @cached_property
    def regions(self) -> list[Region]:
        """The regions. Each has a `polytope`, in which the outputs are `gain @ p + offset`."""
        f = self._function
        lowest, highest = f.lowest[f.varying], f.highest[f.varying]
        scale, shift = 2 / (highest - lowest), (highest + lowest) / (highest - lowest)
        box, found = Polytope.box(lowest, highest), []
        for rows, law in zip(np.split(f.rows, f.starts[1:-1]), f.laws, strict=True):
            A, b = rows[:, :-1] * scale, rows[:, -1] + rows[:, :-1] @ shift
            polytope = Polytope(np.vstack([A, box.A]), np.append(b, box.b))
            found.append(Region(polytope, law[:, :-1] * scale, law[:, -1] - law[:, :-1] @ shift))
        return found

    def plot(
        self,
        ax: Any = None,
        *,
        across: tuple[str, str] | None = None,
        at: Mapping[str, float] | None = None,
        output: str | None = None,
    ) -> Any:
        """Draw a slice through the regions, colored by an output, and return the panel.

        Args:
            ax: The panel to draw in.
            across: Two of the `parameters`; by default the first two.
            at: The values of others; by default the middle of each range.
            output: The output that gives the colors; by default the first.
        """
        from matplotlib.collections import PolyCollection

        f, names = self._function, list(self.parameters)
        shown = indices_of(across or names[:2], names, "parameter")
        if len(set(shown)) != 2 or len(shown) != 2:
            raise InputError(f"a plot needs two of the parameters, which are {', '.join(names)}")
        ends = np.array(list(self.parameters.values()))
        middle, half, point = ends.mean(axis=1), np.ptp(ends, axis=1) / 2, ends.mean(axis=1)
        for name, value in (at or {}).items():
            point[index_of(name, names, "parameter")] = as_vector(value, name, 1).item()
        fixed = (point - middle) / half
        fixed[shown] = 0
        room = f.rows[:, -1] - f.rows[:, :-1] @ fixed
        cut = np.split(np.column_stack([f.rows[:, shown], room]), f.starts[1:-1])
        corners = [middle[shown] + half[shown] * _polygon(rows) for rows in cut]
        corners = [polygon for polygon in corners if len(polygon) > 2]
        which = index_of(output or self.ports.outputs[0], self.ports.outputs, "output")
        (panel,) = panels_for(ax)
        colors = panel.pcolormesh(
            *self._values(point, shown, which), cmap="coolwarm", rasterized=True
        )
        panel.add_collection(
            PolyCollection(corners, facecolors="none", edgecolors="0.15", linewidths=0.4)
        )
        labels = (*(names[j] for j in shown), self.ports.outputs[which])
        x, y, z = (plain(join_label(name, self._units.get(name))) for name in labels)
        panel.figure.colorbar(colors, ax=panel, label=z)
        others = "".join(f", {n} = {point[j]:.4g}" for j, n in enumerate(names) if j not in shown)
        panel.set(xlabel=x, ylabel=y, xlim=ends[shown[0]], ylim=ends[shown[1]])
        panel.set_title(
            plain(f"{len(corners)} of {len(f.laws)} regions{others}"), fontsize="medium", wrap=True
        )
        panel.grid(False)
        return panel

    def _values(self, point: Array, shown: list[int], output: int) -> tuple[Array, Array, Array]:
        """Return a grid over two parameters, and an output on it; NaN where there is no region."""
        block = Regions(self._function)
        evaluate, places = compiled(block, "evaluate"), block.varying[shown]
        block.arguments[block.varying] = point
        x, y = np.linspace(block.lowest[places], block.highest[places], 300).T
        values = np.full((len(y), len(x)), np.nan)
        for i, j in np.ndindex(values.shape):
            block.arguments[places] = x[j], y[i]
            if evaluate() == OK:
                values[i, j] = block.values[output]
        return x, y, values

    def _beyond(self) -> str:
        """Return which arguments of the last step were outside their ranges."""
        f, block = self._function, self._lookup
        excess = np.maximum(block.lowest - block.arguments, block.arguments - block.highest)
        listed = "; ".join(
            f"{f.names[j]} = {block.arguments[j] - block.lowest[j] + f.lowest[j]:.6g} is outside "
            f"its range, {f.lowest[j]:.6g} to {f.highest[j]:.6g}"
            for j in np.flatnonzero(excess > 1e-9 * block.size)
        )
        return listed and f"{listed}; the move is that at the end of the range"


def _polygon(rows: Array) -> Array:
    """Return the corners of what some rows leave of the unit square, in order."""
    corners = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    for row in rows:
        past, kept = corners @ row[:2] - row[2], []
        for i in range(len(corners)):
            if (past[i - 1] > 0) != (past[i] > 0):
                share = past[i - 1] / (past[i - 1] - past[i])
                kept.append(corners[i - 1] + share * (corners[i] - corners[i - 1]))
            kept += [corners[i]] * bool(past[i] <= 0)
        corners = np.reshape(kept, (-1, 2))
    return corners
