"""What a step knows, and the constant matrices that turn it into a plan's signals."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl._core.arrays import Array
from optctl.laws import Block, Integers, State, Vector, add_scaled, copy, kernel


class Runs(Block):
    """A matrix, as the runs of entries down its columns that are not zero.

    Attributes:
        values: The runs, one after another.
        starts: Where each starts among the values, and then where the last one ends.
        row: The first row of each.
        column: The column of each.
    """

    values: Vector
    starts: Integers
    row: Integers
    column: Integers

    def __init__(self, matrix: Any) -> None:
        stored = sparse.csc_array(matrix, copy=True)
        stored.eliminate_zeros()
        stored.sort_indices()
        rows = stored.indices
        columns = np.repeat(np.arange(stored.shape[1]), np.diff(stored.indptr))
        is_first = (np.diff(rows, prepend=-2) != 1) | (np.diff(columns, prepend=-1) != 0)
        self.values, self.starts = stored.data, np.append(np.flatnonzero(is_first), len(rows))
        self.row, self.column = rows[is_first], columns[is_first]

    @kernel
    def add(self, vector: Vector, total: Vector) -> None:
        """Add the matrix times `vector` to `total`, skipping the vector's zeros."""
        for k in range(len(self.row)):
            factor, start, row = vector[self.column[k]], self.starts[k], self.row[k]
            if factor != 0.0:
                length = self.starts[k + 1] - start
                add_scaled(factor, self.values[start:], total[row:][:length])


class Known(Block):
    """All that a plan depends on, as deviations from the operating point.

    Attributes:
        now: The last snapshot, this one before its move, and the references.
        ahead: The preview of the disturbances and then of the references, less their present
            values. It is empty in C.
        is_previewed: Whether any of that is not zero.
    """

    now: State[Vector]
    ahead: State[Vector]
    is_previewed: State[bool]

    def __init__(self, size: int, p: int, q: int, horizon: int) -> None:
        self.now, self.ahead = np.zeros(2 * size + p), np.zeros(horizon * (p + q))
        self._sizes = size, p, q
        # For the order in which `Problem` has them.
        places = np.arange(len(self.now) + len(self.ahead))
        references = places[2 * size + horizon * q :][:p]
        self.now_places = np.append(places[: 2 * size], references)
        self.ahead_places = np.delete(places, self.now_places)

    def for_c(self) -> "Known":
        """Return these values with no preview."""
        return Known(*self._sizes, 0)

    def values(self) -> Array:
        """Return the values as `Problem` takes them."""
        known = np.zeros(len(self.now) + len(self.ahead))
        known[self.now_places] = self.now
        known[self.ahead_places] = self.ahead if self.is_previewed else 0.0
        return known


@kernel
def keep(source: Known, target: Known) -> None:
    """Copy the known values."""
    copy(source.now, target.now)
    if len(source.ahead) > 0:
        target.is_previewed = source.is_previewed
        if source.is_previewed:
            copy(source.ahead, target.ahead)


class Signal(Block):
    """A linear function of the known values. Its matrix may lack the last of their columns."""

    now: Runs
    ahead: Runs

    def __init__(self, matrix: Any, known: Known) -> None:
        whole = sparse.csc_array(matrix, copy=True)
        whole.resize(whole.shape[0], len(known.now) + len(known.ahead))
        self.now, self.ahead = Runs(whole[:, known.now_places]), Runs(whole[:, known.ahead_places])

    @kernel
    def add(self, known: Known, total: Vector) -> None:
        """Add the function's values to `total`."""
        self.now.add(known.now, total)
        if len(known.ahead) > 0 and known.is_previewed:
            self.ahead.add(known.ahead, total)
