"""The samples at which the inputs are free, and the windows that are solved one at a time."""

from collections.abc import Iterator

import numpy as np

from optctl._core.arrays import Array, Indices

_STRAIGHT = 2e-3  # how far a column may be from a line between two knots, relative to its size
_KEPT = 2 / 3  # of a window


def choose_knots(table: Array, longest: int, troubled: Indices) -> Indices:
    """Return rows at most `longest` apart, between which each column of a table is nearly straight.

    Short intervals give way to long ones by degrees, since the inputs are busy around a jump.
    Near a troubled row, all rows are knots.
    """
    rows, allowed = np.arange(len(table)), _STRAIGHT * np.abs(table).max(axis=0)
    near = np.add.outer(troubled, np.arange(-2 * longest, 2 * longest)).clip(0, rows[-1])
    knots = np.unique(np.concatenate([rows[::longest], rows[-1:], near.ravel()]))
    while len(knots) > 1:
        lines = np.column_stack([np.interp(rows, knots, column[knots]) for column in table.T])
        is_bent = np.logical_or.reduceat((np.abs(lines - table) > allowed).any(axis=1), knots[:-1])
        lengths = np.diff(knots)
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(lengths, 2, "edge"), 5).min(axis=1)
        if not (is_split := is_bent | (lengths > 2 * nearby + 1)).any():
            break
        knots = np.union1d(knots, (knots[:-1] + lengths // 2)[is_split])
    return knots


def windows(knots: Indices, samples: float) -> Iterator[slice]:
    """Yield overlapping runs of knots. Each starts two thirds of the way into the last one."""
    first = 0
    while True:
        keep, stop = np.searchsorted(knots, knots[first] + samples * np.array([_KEPT, 1])).tolist()
        yield slice(first, min(stop, len(knots)))
        if stop >= len(knots):
            return
        first = keep
