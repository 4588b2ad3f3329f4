"""A set with few rows inside an admissible set, and the share of the volume that it keeps."""

import dataclasses
import heapq
from typing import TypeVar

import numpy as np

from optctl._core.arrays import Array, as_count
from optctl._core.errors import InputError
from optctl._core.progress import progress
from optctl.linear import limit_rows
from optctl.solvers import Region, round_frame

from ._prediction import MATRICES, STEADY
from ._problem import RADIUS
from ._rows import Rows
from ._space import Space

_Set = TypeVar("_Set", bound=Rows)
_WORTHLESS = 1e4  # a set that must shrink by more than this is as good as a point
_CHAINS = 1000


class _Choice:
    """Some of the rows `G z <= 1`, and how far the others are passed without them."""

    def __init__(self, G: Array) -> None:
        self._region = Region(G, RADIUS)
        self._rows = self._region.columns.T.copy()
        self.chosen: list[int] = []
        # Adding a row raises no other's reach, so an old value is a bound, and few need renewing.
        self._reach = [(-np.inf, i) for i in range(len(G))]

    def use(self, chosen: list[int]) -> None:
        self.chosen = chosen
        self._region.columns[:, : len(chosen)] = self._rows[chosen].T
        self._region.stops[0] = len(chosen)

    def reach(self, row: int) -> float:
        return self._region.estimate(self._rows[row])

    def worst(self) -> tuple[int, float]:
        """Return the row that the chosen ones pass most, and its largest value."""
        while True:
            bound, row = self._reach[0]
            value = self.reach(row)
            if value >= -bound * (1 - 1e-12):
                return row, value
            heapq.heapreplace(self._reach, (-value, row))

    def proven_reach(self) -> float:
        return max(self._region.maximum(row) for row in self._rows)


def _choose(G: Array, steady: list[int], most: int, spare: int) -> tuple[list[int], float]:
    """Return at most `most` rows, and the factor by which their set must shrink to imply all.

    The steady rows always stay: then the rest under each admitted `v` is inside too, so a governor
    that holds `v` gets back in.
    """
    choice = _Choice(G)
    choice.use(steady)
    with progress("Choosing rows", 2 * most) as report:
        # Later choices make some of the early ones needless: go too far, and then back.
        while (worst := choice.worst())[1] > (_WORTHLESS if len(choice.chosen) >= 2 * most else 1):
            if worst[0] in choice.chosen:
                break
            choice.use([*choice.chosen, worst[0]])
            report(len(choice.chosen))
        # Taking a row away lowers no other's worth, so again an old value is a bound.
        worth = [(0.0, row) for row in choice.chosen if row not in steady]
        heapq.heapify(worth)
        while (size := len(chosen := choice.chosen)) > most:
            bound, row = heapq.heappop(worth)
            choice.use([i for i in chosen if i != row])
            value = choice.reach(row)
            if value > bound * (1 + 1e-12):
                choice.use(chosen)
                heapq.heappush(worth, (value, row))
            elif value > _WORTHLESS:
                raise InputError(
                    f"no {most + spare} rows were found that enclose this set; allow at least "
                    f"{size + spare}, or give one-sided limits a realistic range"
                )
    return sorted(choice.chosen), max(choice.proven_reach(), 1.0)


def _polar_rows(rows: Rows, center: Array) -> tuple[np.ndarray, Array, Array]:
    """Return the rows that may go (all but rates at step 0), their slack, and `H / slack`."""
    space = Space(rows)
    limits = limit_rows(rows.system, rows.limits)
    rated = limits.source[np.hstack([limits.Ry, limits.Ru, limits.Rx]).any(axis=1)]
    free = ~(np.isin(rows.row_limits, rated) & (rows.row_steps == 0))
    slack = (space.h - space.H @ center)[free]
    return free, slack, space.H[free] / slack[:, None]


def few_rows(exact: _Set, max_rows: int) -> _Set:
    """Return at most `max_rows` of a set's rows, pulled toward its center until they imply all."""
    max_rows = as_count(max_rows, "max_rows")
    if len(exact.h) <= max_rows:
        return exact
    free, slack, G = _polar_rows(exact, Space(exact).rest())
    fixed = np.flatnonzero(~free)
    steady = np.flatnonzero(exact.row_steps[free] == STEADY).tolist()
    if len(fixed) + len(steady) >= max_rows:
        raise InputError(
            f"the steady state and any rate limits alone take {len(fixed) + len(steady)} rows; "
            "raise max_rows"
        )
    chosen, factor = _choose(G, steady, max_rows - len(fixed), len(fixed))
    h = exact.h.copy()
    h[free] -= slack * (1 - 1 / factor)
    kept = np.append(np.flatnonzero(free)[chosen], fixed)
    parts = {name: getattr(exact, name)[kept] for name in (*MATRICES, "row_limits", "row_steps")}
    return dataclasses.replace(exact, **parts, h=h[kept], exact=exact)


def volume_share(inner: Rows, exact: Rows) -> float:
    """Estimate the ratio of the volumes, across the directions that the rows see.

    For points that are uniform in the outer set, it is the mean of the ratio of the two sets'
    radii through each point, to the power of the dimension. Hit-and-run supplies the points.
    """
    center = Space(exact).rest()
    outer_rows, inner_rows = (_polar_rows(rows, center)[2] for rows in (exact, inner))
    basis = round_frame(outer_rows, RADIUS).basis
    G, n = outer_rows @ basis, basis.shape[1]
    generator = np.random.default_rng(0)
    points, slack = np.zeros((_CHAINS, n)), np.ones((_CHAINS, len(G)))
    spread, ratios = np.eye(n), []
    with progress("Sampling the volume", 30 * n) as report:
        for step in range(30 * n):
            report(step)
            directions = generator.normal(size=points.shape) @ spread
            rates = directions @ G.T
            urgency = rates / slack
            ahead, behind = (1 / np.maximum(s, 1e-4) for s in (urgency.max(1), -urgency.min(1)))
            length = generator.uniform(-behind, ahead)[:, None]
            points += length * directions
            slack -= length * rates
            if step % n == n - 1 and step < 15 * n:  # step along the axes of the cloud so far
                spread = np.linalg.qr(points - points.mean(axis=0), "r") / np.sqrt(_CHAINS)
            elif step % n == n - 1:
                radii = (points @ (inner_rows @ basis).T).max(axis=1)
                ratios.append(np.where(radii > 0, (1 - slack.min(axis=1)) / radii, 1.0) ** n)
    return float(np.mean(ratios))
