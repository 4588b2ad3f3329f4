"""Kernels for vectors, for products with a constant matrix, and for looking up a table."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._block import Block, Integers, Matrix, Vector, kernel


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
