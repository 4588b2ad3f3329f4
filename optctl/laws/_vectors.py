"""Kernels for vectors, for products with a constant matrix, and for looking up a table."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._block import Block, Integers, Matrix, State, Vector, kernel


@kernel
def copy(source: Vector, target: Vector) -> None:
    """Fill `target` with the first entries of `source`."""
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def fill(target: Vector, value: float) -> None:
    """Set every entry to one value."""
    for i in range(len(target)):
        target[i] = value


@kernel
def add_scaled(factor: float, source: Vector, target: Vector) -> None:
    """Add `factor` times `source` to `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel
def subtract(first: Vector, second: Vector, target: Vector) -> None:
    """Set `target` to `first - second`."""
    for i in range(len(target)):
        target[i] = first[i] - second[i]


@kernel
def dot(first: Vector, second: Vector) -> float:
    """Return the sum of the products of two vectors' entries."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def gather(source: Vector, places: Integers, target: Vector) -> None:
    """Fill `target` with the entries of `source` at these places."""
    for i in range(len(places)):
        target[i] = source[places[i]]


@kernel
def scatter(source: Vector, places: Integers, target: Vector) -> None:
    """Put the entries of `source` at these places of `target`."""
    for i in range(len(places)):
        target[places[i]] = source[i]


@kernel
def all_finite(values: Vector) -> bool:
    """Return whether no value is NaN or infinite."""
    faults = 0
    for i in range(len(values)):
        faults += not math.isfinite(values[i])
    return faults == 0


@kernel
def clip(value: float, lowest: float, highest: float) -> float:
    """Return the nearest value from `lowest` to `highest`."""
    return lowest if value < lowest else highest if value > highest else value


class Product(Block):
    """A constant matrix to multiply by. One that is mostly zeros is kept without them.

    Attributes:
        columns: The matrix, one column a line.
        values: The entries of the matrix that are not zero.
        row: The row of each entry.
        column: The column of each entry.
    """

    columns: Matrix
    values: Vector
    row: Integers
    column: Integers

    def __init__(self, matrix: ArrayLike) -> None:
        whole = np.asarray(matrix, float)
        if 2 * np.count_nonzero(whole) > whole.size:
            self.columns = whole.T
        else:
            self.column, self.row = np.nonzero(whole.T)
            self.values = whole[self.row, self.column]

    @kernel
    def add(self, vector: Vector, total: Vector) -> None:
        """Add the matrix times `vector` to `total`."""
        for j in range(len(self.columns)):
            add_scaled(vector[j], self.columns[j], total)
        for k in range(len(self.values)):
            total[self.row[k]] += self.values[k] * vector[self.column[k]]


class Lookup(Block):
    """A table that is interpolated linearly, and holds its end values beyond the breakpoints.

    Attributes:
        breakpoints: The scheduling signal, rising.
        table: The values at each breakpoint.
    """

    breakpoints: Vector
    table: Matrix
    halvings: int

    def __init__(self, breakpoints: ArrayLike, table: ArrayLike) -> None:
        super().__init__(breakpoints=breakpoints, table=table)
        self.halvings = (len(self.table) - 1).bit_length()

    @kernel
    def at(self, point: float, values: Vector) -> None:
        """Write the values at a point."""
        low, high, share = 0, len(self.breakpoints) - 1, 0.0
        if point >= self.breakpoints[high]:
            low = high
        elif point > self.breakpoints[0]:
            for _ in range(self.halvings):
                middle = low + (high - low) // 2
                if point < self.breakpoints[middle]:
                    high = middle
                else:
                    low = middle
            start = self.breakpoints[low]
            share = (point - start) / (self.breakpoints[high] - start)
        for j in range(len(values)):
            values[j] = self.table[low, j] + share * (self.table[high, j] - self.table[low, j])


class GridLookup(Block):
    """A table over several axes that is interpolated multilinearly, and holds its edge values.

    Attributes:
        breakpoints: Those of one axis after another, each rising.
        starts: Where each axis starts in the breakpoints, and where the last one ends.
        table: The values of each cell, with the last axis running fastest.
        feasible: For each cell, 1 if its point can be met, and 0 if it holds another's values.
        corners: For each corner of a box and each axis, 1 at the upper end and 0 at the lower.
        low: On each axis, the breakpoint below the point.
        share: On each axis, how far the point is on the way to the next breakpoint.
    """

    breakpoints: Vector
    starts: Integers
    table: Matrix
    feasible: Integers
    corners: Integers
    halvings: int
    low: State[Integers]
    share: State[Vector]

    def __init__(self, axes: Sequence[Vector], table: ArrayLike, feasible: ArrayLike) -> None:
        super().__init__(breakpoints=np.concatenate(axes), table=table, feasible=feasible)
        self.starts = np.cumsum([0, *map(len, axes)])
        self.corners = np.ravel(list(itertools.product((0, 1), repeat=len(axes))))
        self.halvings = (max(map(len, axes)) - 1).bit_length()
        self.low, self.share = np.zeros(len(axes), int), np.zeros(len(axes))

    @kernel
    def at(self, point: Vector, values: Vector) -> bool:
        """Write the values at a point, and return whether they come from feasible cells alone."""
        axes = len(self.low)
        for k in range(axes):
            low, high, share = self.starts[k], self.starts[k + 1] - 1, 0.0
            if point[k] >= self.breakpoints[high]:
                low = high
            elif point[k] > self.breakpoints[low]:
                for _ in range(self.halvings):
                    middle = low + (high - low) // 2
                    if point[k] < self.breakpoints[middle]:
                        high = middle
                    else:
                        low = middle
                start = self.breakpoints[low]
                share = (point[k] - start) / (self.breakpoints[high] - start)
            self.low[k] = low - self.starts[k]
            self.share[k] = share
        fill(values, 0.0)
        marked = 0
        for corner in range(len(self.corners) // axes):
            cell, weight = 0, 1.0
            for k in range(axes):
                is_upper = self.corners[corner * axes + k]
                cell = cell * (self.starts[k + 1] - self.starts[k]) + self.low[k] + is_upper
                weight *= self.share[k] if is_upper == 1 else 1.0 - self.share[k]
            # A corner beyond the last breakpoint has no weight.
            if weight > 0.0:
                add_scaled(weight, self.table[cell], values)
                marked += 1 - self.feasible[cell]
        return marked == 0
