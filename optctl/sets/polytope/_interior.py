"""Finding a point strictly inside a set of any scale, or the proof that it is flat or empty.

A linear program sees about nine digits. So it only proposes a point, and the rows that pinch the
set there; both are judged on the data, and the next round zooms in on what is still in doubt.
"""

import numpy as np
import scipy  # its parts load when they are first used

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SolverError
from optctl.solvers import solve_dense_lp

from ._elimination import Rows
from ._rounding import PARALLEL, ROUNDING, lengths, positive, snapped

_ROUNDS = 60
_REACH = 16.0  # how far one round may move, in its own units
_ZOOM = 1e6


def guess_scale(A: Array, b: Array) -> Array:
    """Return a typical size of each coordinate, which follows a change of its unit."""
    size = np.abs(A)
    scale = np.zeros(A.shape[1])
    level = np.abs(b)
    while (unknown := np.flatnonzero(scale == 0)).size:
        known = (size[:, unknown] > 0) & (level > 0)[:, None]
        if known.any():
            with np.errstate(all="ignore"):
                crossings = np.sort(np.where(known, level[:, None] / size[:, unknown], np.inf), 0)
            quartile = crossings[known.sum(axis=0) // 4, np.arange(len(unknown))]
            scale[unknown] = np.where(known.any(axis=0), np.clip(quartile, 1e-300, 1e300), 0.0)
        else:  # a cone has no size of its own
            scale[unknown[0]] = 1.0
        level = np.maximum(level, size @ scale)
    return scale


def relative_interior(rows: Rows, scale: Array) -> tuple[Rows, Array] | None:
    """Return the rows on the smallest flat that holds the set, and a point `u` inside them all.

    Returns None if the set is empty. `scale` has one entry for each coordinate of `x`.
    """
    if len(paired := _paired(rows)):
        rows = rows.solve(paired, scale[rows.free])
    while True:
        found = _search(rows, scale[rows.free])
        if found is None:
            return None
        point, proof = found
        if not proof.any():
            break
        rows = _flattened(rows, proof, scale[rows.free])
    constant = ~rows.A.any(axis=1)
    if (rows.b < -4 * rows.noise(np.abs(point)))[constant].any():
        return None
    return rows, point


def _flattened(rows: Rows, proof: Array, scale: Array) -> Rows:
    """Make equalities of the rows that weigh most in a sum that reads `0 <= 0`."""
    pinched = np.flatnonzero(proof > 1e-2 * proof.max())
    complete = np.delete(proof, pinched).sum() <= 5 * PARALLEL
    # In a complete sum one row follows from the others, and only its rounding would be solved for.
    flat = rows.solve(pinched[pinched != proof.argmax()] if complete else pinched, scale)
    flat.A[pinched], flat.b[pinched] = 0.0, 0.0
    return flat


def _paired(rows: Rows) -> Indices:
    """Return the rows whose exact opposite is a row too, which is how equalities are stored."""
    if (rows.b > 0).all():
        return rows.free[:0]
    both = np.column_stack([rows.A, rows.b]) + 0.0
    opposites = {row.tobytes() for row in 0.0 - both}
    return np.flatnonzero([row.any() and row.tobytes() in opposites for row in both])


def _search(rows: Rows, scale: Array) -> tuple[Array, Array] | None:
    """Return an inner point and zeros, or weights under which the rows add up to `0 <= 0`."""
    live = np.flatnonzero(rows.A.any(axis=1))
    A, b, point = rows.A[live], rows.b[live], np.zeros(len(scale))
    found = np.zeros(len(rows.b))
    if (b > 1e-6 * (np.abs(A) @ scale)).all():
        return point, found
    axes = scale[:, None] * _widening(A * scale)
    for _ in range(_ROUNDS):
        G = A @ axes
        length = lengths(G)
        G /= length[:, None]
        room = (b - A @ point - 2 * rows.noise(np.abs(point))[live]) / length
        step = max(1.0, -room.min())
        move, tight = _deepest(G, room / step)
        point = point + step * (axes @ move)
        slack, noise = b - A @ point, rows.noise(np.abs(point))[live]
        if (slack > noise + 1e-9 * step * length).all():
            return point, found
        if not len(tight):
            continue
        weights = np.zeros(len(G))
        weights[tight] = _balance(G[tight])
        opening = weights @ G
        terms = rows.size[live, :-1] / length[:, None]
        margins = np.column_stack([slack, noise]) / length[:, None]
        proof = _cancelling(A / length[:, None], terms, weights)
        if proof is None and 0 < np.abs(opening).max() < 1e-9:
            closed = _closed(G, weights, opening, np.abs(margins[:, 0]) / step)
            proof = _cancelling(A / length[:, None], terms, closed)
        if proof is not None or not opening.any():
            proof = weights if proof is None else proof
            gap, doubt = proof @ margins
            if gap < -2 * doubt:
                return None
            if gap <= 3 * doubt:
                found[live] = proof
                return point, found
        gap, doubt = weights @ margins
        if not opening.any() or (gap > 3 * doubt and np.abs(opening).max() < 1e-9):
            axes = axes * np.clip(gap, step / _ZOOM, step)
        else:  # the rows are not quite opposed, so there is more room along their sum
            clear = snapped(opening, ROUNDING / 4 * (weights @ terms @ np.abs(axes)))
            axes = step * _stretched(axes, clear if clear.any() else opening)
    raise SolverError(
        "rounding hides whether the polytope is empty; move it near the origin, and remove rows "
        "that are nearly parallel"
    )


def _widening(A: Array) -> Array:
    """Return a change of coordinates that spreads out rows which all point nearly one way."""
    _, strengths, directions = np.linalg.svd(A / lengths(A)[:, None], full_matrices=False)
    weak = (strengths < 1e-2) & (strengths > 10 * PARALLEL)
    return np.eye(A.shape[1]) + directions[weak].T @ (directions[weak] / strengths[weak, None])


def _stretched(axes: Array, opening: Array) -> Array:
    angle = lengths(opening[None])[0]
    unit = opening / angle
    return axes + (min(1 / angle, _ZOOM) - 1) * np.outer(axes @ unit, unit)


def _deepest(G: Array, room: Array) -> tuple[Array, Indices]:
    """Return the nearby point that is deepest inside `G z <= room`, and the rows that limit it."""
    k = G.shape[1]
    near = np.flatnonzero(room < 2 + _REACH * np.abs(G).sum(axis=1))
    result = solve_dense_lp(
        np.append(np.zeros(k), -1.0),
        np.column_stack([G[near], np.ones(len(near))]),
        room[near],
        lower=np.append(np.full(k, -_REACH), -2.0),
        upper=np.append(np.full(k, _REACH), 1.0),
    )
    move, depth = result.x[:k], result.x[k]
    return move, np.flatnonzero(room - G @ move <= depth + 1e-9)


def _balance(G: Array) -> Array:
    """Return weights, summing to 1, under which the rows come nearest to cancelling."""
    target = np.append(np.zeros(G.shape[1]), 1.0)
    weights = scipy.optimize.nnls(np.vstack([G.T, np.ones(len(G))]), target)[0]
    weights = snapped(weights, 1e-14 * weights.max())
    return weights / positive(weights.sum())


def _closed(G: Array, weights: Array, opening: Array, distance: Array) -> Array:
    """Add slight weights on further rows, near ones first, to cancel what is left of a sum."""
    used = np.flatnonzero(weights)
    columns = np.hstack([G.T / (1 + distance), -G[used].T])
    size = np.abs(opening).max()
    extra = scipy.optimize.nnls(columns, -opening / size)[0]
    return weights + size * extra[: len(G)] / (1 + distance)


def _cancelling(A: Array, terms: Array, weights: Array) -> Array | None:
    """Return nearby weights under which the rows cancel in every coordinate, if there are any."""
    used = np.flatnonzero(weights)
    left, strengths, _ = np.linalg.svd(weights[used, None] * A[used] / positive(weights @ terms))
    null = left[:, np.count_nonzero(strengths > PARALLEL) :]
    found = weights.copy()
    found[used] *= snapped(null @ null.sum(axis=0), 1e-9)
    if (found < 0).any() or found.sum() < 0.5:
        return None
    return found if (np.abs(found @ A) <= PARALLEL * (found @ terms)).all() else None
