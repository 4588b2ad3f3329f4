"""The cells of a table: one for each combination of breakpoints, with the last load fastest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array, Indices


@dataclass(frozen=True)
class Links:
    """Limits on how the set-points change from some points to their neighbors along a load.

    Attributes:
        first: The earlier point of each pair.
        second: The later one.
        steps: The least and the greatest change, by pair and set-point.
    """

    first: Indices
    second: Indices
    steps: Array

    @classmethod
    def join(cls, parts: Sequence["Links"]) -> "Links":
        return cls(
            np.concatenate([part.first for part in parts]),
            np.concatenate([part.second for part in parts]),
            np.concatenate([part.steps for part in parts], axis=1),
        )


def mesh(axes: Sequence[Array]) -> Array:
    """Return every combination of the axes' values; the last index picks the coordinate."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def links_along(loads: Array, axis: int, slopes: Array) -> Links:
    """Link each row of `loads` to the next one that differs from it only in this load."""
    others = np.delete(loads, axis, axis=1)
    order = np.lexsort((loads[:, axis], *others.T))
    in_line = (others[order[1:]] == others[order[:-1]]).all(axis=1)
    first, second = order[:-1][in_line], order[1:][in_line]
    return Links(first, second, slopes[:, None] * (loads[second] - loads[first])[:, axis, None])


def sources(feasible: Any) -> Indices:
    """Return, for each cell of a grid, the flat position of the feasible cell whose values it has.

    That is the last feasible one along the first load, or else the next. If that whole line has
    none, the same rule picks a line along the second load, and then along the third.
    """
    source = np.where(feasible, np.arange(feasible.size).reshape(feasible.shape), -1)
    for axis in range(source.ndim):
        lines = np.moveaxis(source, axis, 0)
        for ordered in (lines, lines[::-1]):
            for i in range(1, len(ordered)):
                ordered[i] = np.where(ordered[i] < 0, ordered[i - 1], ordered[i])
    return source


def resampled(values: Array, axes: Sequence[Array], wanted: Sequence[Array]) -> Array:
    """Interpolate a grid of values multilinearly onto another grid, and hold its edges."""
    for axis, (given, ticks) in enumerate(zip(axes, wanted, strict=True)):
        weights = np.array([np.interp(ticks, given, unit) for unit in np.eye(len(given))])
        values = np.moveaxis(np.tensordot(weights, values, (0, axis)), 0, axis)
    return values


def divided(axis: Array, parts: int) -> Array:
    """Return the breakpoints, with each interval between them cut into equal parts."""
    return np.interp(np.arange(parts * (len(axis) - 1) + 1) / parts, np.arange(len(axis)), axis)
