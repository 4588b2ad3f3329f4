"""A system's limits as matrices, for the designs that are built on them."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SizeLimitError
from optctl._core.limits import MAX_TOTAL_ROWS, Limit, Limits, affine_rows, as_limits

from ._system import LinearSystem


@dataclass(frozen=True)
class LimitRows:
    """`Sy y + Su u + Sx x + Ry rate(y) + Ru rate(u) + Rx rate(x) <= s`.

    The signals are deviations from the operating point, and a rate is `(now - before) / dt`.
    Row i comes from `limits[source[i]]`, is in that limit's units, and includes its margin.
    """

    limits: tuple[Limit, ...]
    source: Indices
    Sy: Array
    Su: Array
    Sx: Array
    Ry: Array
    Ru: Array
    Rx: Array
    s: Array


def limit_rows(system: LinearSystem, limits: Limits) -> LimitRows:
    """Return the rows of limits over a system's outputs, inputs and states."""
    parsed = as_limits(limits, system.outputs)
    names = system.outputs + system.inputs + system.states
    values = system.operating_point
    point = {name: values[name] for name in names}
    each = ((i, row) for i, limit in enumerate(parsed) for row in affine_rows(limit, point))
    rows = list(islice(each, MAX_TOTAL_ROWS + 1))
    if len(rows) > MAX_TOTAL_ROWS:
        raise SizeLimitError(
            f"the limits expand to more than {MAX_TOTAL_ROWS:,} rows; "
            "give fewer, or use fewer abs, min and max"
        )
    S, R = np.zeros((2, len(rows), len(names)))
    for i, (_, row) in enumerate(rows):
        for (kind, name), coefficient in row.terms.items():
            (S if kind == "signal" else R)[i, names.index(name)] = coefficient
    at_point = S @ np.concatenate([system.y0, system.u0, system.x0])
    p, m = len(system.outputs), len(system.inputs)
    (Sy, Su, Sx), (Ry, Ru, Rx) = ((M[:, :p], M[:, p : p + m], M[:, p + m :]) for M in (S, R))
    source = np.array([i for i, _ in rows], dtype=np.intp)
    s = -np.array([row.constant for _, row in rows]) - at_point
    return LimitRows(parsed, source, Sy, Su, Sx, Ry, Ru, Rx, s)
