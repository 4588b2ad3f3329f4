"""The arithmetic of one step, around the solver's."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from optctl._core.arrays import Array, Indices
from optctl._core.jit import kernel, vector_kernel

# A matrix as runs of entries down its columns: a table of (column, first row, end in the values).
Runs: TypeAlias = tuple[Indices, Array]
LARGEST = 1e100  # no product of two such values overflows


def as_runs(matrix: Any) -> Runs:
    """Return a dense or sparse matrix in the form that `add_product` takes."""
    stored = scipy.sparse.csc_array(matrix)
    stored.eliminate_zeros()
    stored.sort_indices()
    columns = np.repeat(np.arange(stored.shape[1]), np.diff(stored.indptr))
    rows = stored.indices
    starts = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (np.diff(columns, prepend=-1) != 0))
    ends = np.append(starts[1:], len(rows))[: len(starts)]
    return np.column_stack([columns[starts], rows[starts], ends]).astype(np.intp), stored.data


@vector_kernel
def add_product(table: Indices, values: Array, vector: Array, total: Array) -> None:
    """Add a matrix times a vector to `total`, skipping the vector's zeros."""
    start = 0
    for run in range(len(table)):
        factor, end = vector[table[run, 0]], table[run, 2]
        if factor != 0:
            part, entries = total[table[run, 1] :], values[start:end]
            for i in range(len(entries)):
                part[i] += factor * entries[i]
        start = end


@kernel
def observe(
    table: Indices,
    values: Array,
    point: Array,
    w_start: int,
    horizon: int,
    reference: Array,
    measurement: Array,
    disturbance: Array,
    snapshot: Array,
) -> Array:
    """Update the estimate in `snapshot`, and return all the known values that the QP depends on.

    `point` has the references, the measurements and the disturbances at the operating point. The
    references and the disturbances each have one row, or one for each step from 0 to the horizon.
    The matrix gives the last snapshot and the new one, from `snapshot` followed by the measurement.
    If a value passes `LARGEST`, the result is empty and `snapshot` stays as it is.
    """
    size, sensors = len(snapshot), len(measurement)
    p, q = reference.shape[1], disturbance.shape[1]
    both = np.empty(size + sensors)
    known = np.zeros(2 * size + horizon * q + (horizon + 1) * p)
    for i in range(size):
        both[i] = snapshot[i]
    for i in range(sensors):
        both[size + i] = measurement[i] - point[p + i]
    add_product(table, values, both, known)
    for j in range(q):
        known[size + w_start + j] = disturbance[0, j] - point[p + sensors + j]
        for step in range(1, len(disturbance)):
            known[2 * size + (step - 1) * q + j] = disturbance[step, j] - disturbance[0, j]
    start = 2 * size + horizon * q
    for j in range(p):
        known[start + j] = reference[0, j] - point[j]
        for step in range(1, len(reference)):
            known[start + step * p + j] = reference[step, j] - reference[0, j]
    is_usable = True
    for i in range(len(known)):
        is_usable &= abs(known[i]) < LARGEST
    if not is_usable:
        return known[:0]
    for i in range(size):
        snapshot[i] = known[size + i]
    return known


@kernel
def fill(
    table: Indices, values: Array, q: Array, lower: Array, upper: Array, bounds: Array, known: Array
) -> None:
    """Write the QP's vectors. The matrix gives `q`, and then the known part of each row."""
    total = np.zeros(len(q) + len(lower))
    add_product(table, values, known, total)
    for j in range(len(q)):
        q[j] = total[j]
    for i in range(len(lower)):
        lower[i], upper[i] = bounds[0, i] - total[len(q) + i], bounds[1, i] - total[len(q) + i]


@kernel
def apply(bounds: Array, point: Array, u_start: int, wanted: Array, snapshot: Array) -> Array:
    """Write controls into `snapshot`, within `Rows.control_bounds`; return their absolute values.

    A solver's tolerance is relative, so after a wild measurement it may exceed a control's range.
    """
    absolute = np.empty(len(point))
    for i in range(len(point)):
        last = snapshot[u_start + i]
        u = min(max(wanted[i], last + bounds[0, i]), last + bounds[1, i])
        u = min(max(u, bounds[2, i]), bounds[3, i])
        snapshot[u_start + i], absolute[i] = u, u + point[i]
    return absolute


@vector_kernel
def apply_first(
    first: Array,
    bounds: Array,
    point: Array,
    u_start: int,
    variables: Array,
    known: Array,
    snapshot: Array,
) -> Array:
    """As `apply`, for a plan's first controls: `first` times its variables and two snapshots."""
    wanted, planned = np.empty(len(point)), first.shape[1] - 2 * len(snapshot)
    for i in range(len(point)):
        total = 0.0
        for j in range(planned):
            total += first[i, j] * variables[j]
        for j in range(2 * len(snapshot)):
            total += first[i, planned + j] * known[j]
        wanted[i] = total
    return apply(bounds, point, u_start, wanted, snapshot)
