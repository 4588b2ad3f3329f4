"""How far inside its limits a loop must come to rest, and ranges for one-sided limits."""

from dataclasses import dataclass

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.limits import Limit, linear_text, quoted
from optctl.solvers import solve_lp, support_values

from ._prediction import Prediction

_DERIVED = "derived range"
_ENDLESS = 1e11  # a bound this far away stands for infinity


@dataclass(frozen=True)
class Margins:
    """One entry for each row of the limits.

    Attributes:
        center: Inputs under which the loop rests inside every limit.
        near: A slack that the center has at least.
        unit: The slack that counts as 1 in the finished set: `near`, unless that is minute.
        margin: How far inside the limit the steady state must be.
    """

    center: Array
    near: Array
    unit: Array
    margin: Array


def _signal_rows(prediction: Prediction) -> Array:
    return np.concatenate([prediction.on_signals, prediction.on_rates], axis=1)


def _magnitudes(prediction: Prediction) -> Array:
    """Return the size of the terms of each row at the operating point."""
    system = prediction.system
    return np.abs(prediction.on_signals) @ np.abs(np.concatenate([system.y0, system.u0, system.x0]))


def opposites(prediction: Prediction) -> tuple[Indices, Array]:
    """Return the tightest row that faces each row, and its factor to this row's units (or NaN)."""
    rows = _signal_rows(prediction)
    rows = rows / np.maximum(np.abs(rows).max(axis=0, initial=0), 1e-300)
    norms = np.sqrt((rows * rows).sum(axis=1))
    norms[norms == 0] = 1.0
    rows /= norms[:, None]
    distance = np.where(rows @ rows.T < -1 + 1e-14, prediction.s / norms, np.inf)
    partner = distance.argmin(axis=1)
    # An angle is blind to a small coefficient, which matters if its signal is large.
    facing = (np.abs(rows + rows[partner]) <= 1e-13 * np.abs(rows)).all(axis=1) & rows.any(axis=1)
    return partner, np.where(facing, norms / norms[partner], np.nan)


def deepest(rows: Array, bounds: Array, sizes: Array) -> tuple[Array, float, np.ndarray]:
    """Return the point with the largest slack in units of `sizes` (up to 1), and that slack.

    The third result marks the rows that hold it there.
    """
    rows = rows / sizes[:, None]
    scale = np.abs(rows).max(axis=0, initial=0)
    scale[scale == 0] = 1.0
    last = np.arange(len(scale) + 1) == len(scale)
    A = np.column_stack([rows / scale, np.ones(len(rows))])
    result = solve_lp(-1.0 * last, A, bounds / sizes, upper=np.where(last, 1.0, np.inf))
    return result.x[:-1] / scale, -result.value, result.multipliers > 1e-9


def choose_margins(
    prediction: Prediction, facing: tuple[Indices, Array], limits: int, epsilon: float
) -> Margins:
    """Tighten toward the operating point if it is strictly inside, else toward the deepest rest.

    The first `limits` limits are the real ones. A range that faces one does not widen its margin.
    """
    rows, gain = prediction.rows, prediction.gain
    room = prediction.s - prediction.sway
    partner, factor = facing
    is_limit = rows.source < limits
    half = (room + factor * room[partner]) / 2
    two_sided = (half < _ENDLESS) & (is_limit == is_limit[partner])
    half = np.where(two_sided, half, 0.0)
    moves = np.asarray(gain.any(axis=1))
    constant = ~np.concatenate([gain, prediction.c, rows.Sy, rows.Sx], axis=1).any(axis=1)
    stuck = np.where(moves, two_sided & (half <= 0), np.where(constant, room < 0, room <= 0))
    if stuck.any():
        raise _no_rest(prediction, stuck)
    magnitude = _magnitudes(prediction)
    inside = room > 1e-12 * np.maximum(half, 1e3 * magnitude)
    center, near = np.zeros(gain.shape[1]), np.where(room > 0, room, 1.0)
    if not inside[moves].all():
        size = np.where(two_sided, half, np.maximum(np.abs(room), 1e-3 * magnitude))
        size = np.where(inside, np.minimum(size, room), size)
        guess = prediction.peak @ _input_sizes(prediction.peak, size)[0]
        size = np.where(size > 0, size, np.where(guess > 0, guess, 1.0))
        center, depth, holding = deepest(gain[moves], room[moves], size[moves])
        if depth <= 1e-9:
            moves[moves] = holding
            raise _no_rest(prediction, moves)
        near[moves] = depth * size[moves]
    if near.min() < 1e-100:
        name = rows.limits[rows.source[near.argmin()]].name
        raise InputError(f"the limit {name!r:.80} is too small to compute with; change its units")
    on_inputs = ~np.concatenate([rows.Sy, rows.Sx, rows.Ry, rows.Rx], axis=1).any(axis=1)
    unit = np.maximum(near, 1e-5 * np.maximum(half, magnitude))
    return Margins(center, near, unit, np.where(on_inputs, 0.0, epsilon * near))


def _input_sizes(peak: Array, size: Array) -> tuple[Array, Array]:
    """Return the smallest and the largest step of each input that takes up some limit's size."""
    known = (peak > 0) & (size > 0)[:, None]
    steps = np.divide(size[:, None], peak, out=np.zeros_like(peak), where=known)
    smallest = steps.min(axis=0, initial=np.inf, where=known)
    return np.where(known.any(axis=0), smallest, 0.0), steps.max(axis=0)


def _no_rest(prediction: Prediction, rows: np.ndarray) -> InfeasibleError:
    limits, source = prediction.rows.limits, prediction.rows.source
    sway = {f"{limits[source[i]].name!r:.80}": prediction.sway[i] for i in np.flatnonzero(rows)[:8]}
    sizes = (np.abs(prediction.s) + prediction.sway)[rows]
    if (
        sizes.all()
        and any(sway.values())
        and deepest(prediction.gain[rows], prediction.s[rows], sizes)[1] > 0
    ):
        moved = " and ".join(f"{name} (moving it by {size:.4g})" for name, size in sway.items())
        return InfeasibleError(
            f"the set is empty: the disturbance alone breaks {moved}; widen the limit, bound the "
            "disturbance more tightly, or let the loop reject it better"
        )
    names = " and ".join(sway)
    return InfeasibleError(
        f"no steady state of the loop lies strictly inside {names}; widen the limits, so that "
        "the loop can come to rest with some slack"
    )


def widths(
    prediction: Prediction, facing: tuple[Indices, Array], margins: Margins, incremental: bool
) -> Array:
    """Return the width of the band that the limits leave each row; `inf` if it has no far side."""
    partner, factor = facing
    width = prediction.s + factor * prediction.s[partner]
    lonely = np.isnan(width) & prediction.c.any(axis=1)
    if lonely.any():
        rows = np.hstack([prediction.c, prediction.steady_rows(incremental)])
        slack = prediction.s - prediction.gain @ margins.center
        origin = np.zeros(rows.shape[1])
        width[lonely] = slack[lonely] + support_values(rows, slack, -rows[lonely], origin)
    endless = np.isnan(width) | (width > _ENDLESS * np.maximum(margins.near, 1))
    return np.where(endless, np.inf, width)


def derive_ranges(prediction: Prediction, margins: Margins, rows: Indices) -> tuple[Limit, ...]:
    """Return a far side for each of some one-sided rows, well beyond every size in the problem."""
    system, magnitude = prediction.system, _magnitudes(prediction)
    size = np.maximum(margins.near, np.abs(prediction.s))
    smallest, largest = _input_sizes(prediction.peak, size)
    inputs = np.abs(system.u0[prediction.held]) + np.abs(margins.center)
    reach = prediction.peak @ np.maximum(np.minimum(largest, 1e4 * smallest), inputs)
    # With no operating point to go by, the limit's distance is the only size, and may be small.
    generous = np.where(magnitude > size, 200.0, 20_000.0) * size
    span = np.maximum(generous, 40 * np.maximum(magnitude, reach + prediction.sway))
    names = [quoted(name) for name in system.outputs + system.inputs + system.states]
    names += [f"rate({name})" for name in names]
    point = np.concatenate([system.y0, system.u0, system.x0])
    ranges = []
    for row, distance in zip(_signal_rows(prediction)[rows], span[rows], strict=True):
        sign = float(np.sign(row[np.flatnonzero(row)[0]]))
        bound = sign * (row[: len(point)] @ point - distance)
        left = linear_text((sign * row).tolist(), names)
        text = f"{left} {'>=' if sign > 0 else '<='} {bound:.6g}"
        ranges.append(Limit(text, f"{_DERIVED} {text}"))
    return tuple(dict.fromkeys(ranges))


def given_ranges(ranges: tuple[Limit, ...]) -> list[Limit]:
    """Return those of a set's ranges that the user gave, and that `derive_ranges` did not add."""
    return [limit for limit in ranges if not limit.name.startswith(_DERIVED)]
