"""Rows with uneven, repeated or missing time stamps, put on an even step."""

import numpy as np

from optctl._core.arrays import Array, count
from optctl._core.errors import InputError

LONG_GAP = 10  # steps
_JITTER = 0.3  # of a step: a row this near to a sample counts as that sample


def in_order(time: Array, values: Array, notes: list[str]) -> tuple[Array, Array]:
    """Return the rows with a time that rises, and note what that took."""
    if lost := int(np.isnan(time).sum()):
        notes.append(f"{count(lost, 'row')} without a time")
        time, values = time[~np.isnan(time)], values[~np.isnan(time)]
    if len(time) < 2:
        return time, values
    order = np.argsort(time, kind="stable")
    if np.ptp(time) == 0 or np.abs(order - np.arange(len(time))).max() > LONG_GAP:
        raise InputError(
            f"time must rise, but does not after {time[np.diff(time).argmin()]:g} s; sort the "
            "rows, or give each test as a log of its own"
        )
    time, values = time[order], values[order]
    stamps, first, repeats = np.unique(time, return_index=True, return_counts=True)
    last = first + repeats - 1
    if (np.abs(values[first] - values[last]) > 0).any(axis=1).mean() > 0.5:
        # The clock is coarser than the log: the rows of each tick share it evenly.
        places = (np.arange(len(time)) - first.repeat(repeats)) / repeats.repeat(repeats)
        return time + places * np.median(np.diff(stamps)), values
    if lost := len(time) - len(stamps):
        notes.append(f"{count(lost, 'row')} whose time the next row repeats")
    return stamps, values[last]


def usual_step(time: Array) -> float:
    """Return the step that the logger was set to: the roundest one that its stamps allow."""
    steps = np.diff(time)
    step = float(np.median(steps))
    if (is_single := np.abs(steps - step) < 0.5 * step).any():
        step = float(steps[is_single].mean())
    ticks = np.append(0, np.cumsum(np.round(steps / step)))
    line = np.polynomial.Polynomial.fit(ticks, time - time[0], 1)
    scatter = np.abs(time - time[0] - line(ticks)).max()
    if scatter > 2 * _JITTER * step:  # no clock stands behind these stamps
        return float(f"{step:.2g}")
    step = float(line.deriv()(0))
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 12))
    return next((dt for dt in rounded if abs(dt - step) * ticks[-1] <= 2 * scatter), step)


def on_grid(time: Array, values: Array, inputs: int, dt: float) -> tuple[Array, Array]:
    """Return even times and a row for each, which is NaN where the log has a gap."""
    at = (time - time[0]) / dt
    slots = np.round(at).astype(int)
    if np.ptp(at - slots) <= 2 * _JITTER and np.diff(slots).all():
        rows = np.full((slots[-1] + 1, values.shape[1]), np.nan)
        rows[slots] = values
        return time[0] + dt * np.arange(len(rows)), rows
    grid = np.arange(int(at[-1] + 1e-6) + 1)
    rows = np.column_stack([np.interp(grid, at, column) for column in values.T])
    before = np.searchsorted(at, grid + 1e-6) - 1
    widths, edges = np.diff(at, append=at[-1] + 1), np.append(grid, len(grid))
    for j, held in enumerate(values.T[:inputs]):
        # An input's sample is the mean, over the step, of the values that were held.
        is_known = ~np.isnan(held)
        sums = (np.append(0, np.cumsum(w * widths)) for w in (np.nan_to_num(held), is_known))
        area, span = (np.diff(np.interp(edges, np.append(at, at[-1] + 1), s)) for s in sums)
        mean = np.where(span > 0.01, area / np.maximum(span, 0.01), np.nan)
        rows[:, j] = np.where(np.isclose(mean, held[before], 1e-9, 0), held[before], mean)
    is_inside = grid - at[before] > 0.5
    rows[is_inside & (widths[before] > 3), inputs:] = np.nan
    rows[is_inside & (widths[before] > LONG_GAP)] = np.nan
    return time[0] + dt * grid, rows
