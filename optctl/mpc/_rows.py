"""Limits and terminal sets as rows over two successive snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array, Indices, as_positive
from optctl._core.errors import InfeasibleError, InputError, OptctlError
from optctl._core.limits import HalfSpaces, Limits
from optctl._core.names import index_of, unknown_name
from optctl.linear import LinearSystem, limit_rows

from ._cost import Cost
from ._model import Model

Mask: TypeAlias = NDArray[np.bool_]
SoftWeight: TypeAlias = float | Mapping[str, float]
SOFT_WEIGHT = 1e5
TERMINAL_NAME = "the terminal set"
OUT_OF_REACH, OUTPUTS, _CONTROLS, _RATE, RANGE = range(1, 6)


@dataclass(frozen=True)
class Rows:
    """`lower <= now snapshot[k] + before snapshot[k - 1] <= upper`.

    Attributes:
        names: The limit that gives each row its lower bound, and the one that gives its upper.
        softness: Each row's weight, relative to the cost; 0 for a hard row.
        soft_weight: What the user gave for it.
    """

    now: Array
    before: Array
    lower: Array
    upper: Array
    names: tuple[tuple[str, str], ...]
    softness: Array
    soft_weight: SoftWeight

    @property
    def spans(self) -> Array:
        """The sum of the sizes of each row's finite bounds."""
        return np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).sum(axis=0)

    def has_shape_of(self, other: "Rows") -> bool:
        """Return whether at most the bounds and the names differ."""
        fields = ("now", "before", "softness")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in fields)

    def ranks(self, model: Model) -> Indices:
        """Return each row's place in the order in which hard limits give way; see `Planner`."""
        used = (self.now != 0) | (self.before != 0)
        on_controls = used[:, model.u].any(axis=1) & ~used[:, np.r_[model.x, model.d]].any(axis=1)
        alone = on_controls & (used.sum(axis=1) == 1)
        is_range, is_rate = ~self.before.any(axis=1), ~(self.now + self.before).any(axis=1)
        return np.select(
            [alone & is_range, alone & is_rate, on_controls], [RANGE, _RATE, _CONTROLS], OUTPUTS
        )

    def control_bounds(self, model: Model) -> Array:
        """Return each control's hard lowest and highest move, then its lowest and highest value."""
        bounds = np.outer([-1, 1, -1, 1], np.full(len(model.system.controls), np.inf))
        ranks = self.ranks(model)
        for i in np.flatnonzero((ranks >= _RATE) & (self.softness == 0)):
            (j,), row = np.flatnonzero(self.now[i, model.u]), 0 if ranks[i] == _RATE else 2
            low, high = sorted(np.array([self.lower[i], self.upper[i]]) / self.now[i].sum())
            bounds[row : row + 2, j] = max(bounds[row, j], low), min(bounds[row + 1, j], high)
        return bounds

    def steps(self, model: Model, horizon: int) -> Mask:
        """Return which rows (the columns) hold at each step from 0 to the horizon."""
        covered = np.ones((horizon + 1, len(self.now)), dtype=bool)
        covered[0] = self.now[:, model.u].any(axis=1)
        others = (self.now != 0) | (self.before != 0)
        others[:, model.u] = False
        covered[horizon] = others.any(axis=1)
        return covered


@dataclass(frozen=True)
class TerminalSet:
    """`now snapshot[N] + before snapshot[N - 1] + free v <= upper` for some `v`.

    `has_limits` says that the set takes the place of the hard limits at step N.
    """

    now: Array
    before: Array
    free: Array
    upper: Array
    has_limits: bool = False

    def sizes(self, cost: Cost) -> tuple[Array, Array, Array]:
        """Return each row's size, the columns of `free` that act, and their variables' sizes."""
        sizes = cost.sizes(self.now, self.before, np.abs(self.upper))
        free = self.free[:, self.free.any(axis=0)]
        # The median, since a row that the moves hardly reach would make a variable's size tiny.
        effects = [(abs(c) / sizes)[abs(c) > 1e-9 * abs(c).max()] for c in free.T]
        scale = 1 / np.array(list(map(np.median, effects)))
        return np.maximum(sizes, np.abs(free * scale).max(axis=1, initial=0)), free, scale


def rows_of_limits(model: Model, limits: Limits, soft_weight: SoftWeight) -> Rows:
    """Return the rows of limits. Those on one signal become one, unless soft limits differ."""
    given = limit_rows(model.system, limits)
    rates = model.signals(given.Ry, given.Ru, given.Rx) / (model.system.dt or 1.0)
    both = np.hstack([model.signals(given.Sy, given.Su, given.Sx) + rates, -rates]) + 0.0
    weights = soft_weights(soft_weight, [limit.name for limit in given.limits if limit.soft])
    merged: dict[tuple[bytes, float, str], tuple[Array, list[float], list[str]]] = {}
    for row, bound, source in zip(both, given.s, given.source, strict=True):
        limit = given.limits[source]
        sign = 1.0 if row[np.argmax(row != 0)] >= 0 else -1.0
        softness = weights.get(limit.name, weights[""]) * limit.soft
        key = (sign * row + 0.0).tobytes(), softness, limit.name * limit.soft
        _, bounds, names = merged.setdefault(key, (sign * row, [np.inf, np.inf], ["", ""]))
        side = int(sign > 0)
        if bound < bounds[side]:
            bounds[side], names[side] = bound, limit.name
        if -bounds[0] - bounds[1] > 1e-12 * abs(bounds[1]):
            listed = " and ".join(map(repr, dict.fromkeys(names)))
            raise InfeasibleError(f"no value meets {listed}; widen the range")
    matrix = np.reshape([row for row, _, _ in merged.values()], (-1, 2 * model.size))
    lower, upper = np.reshape([bounds for _, bounds, _ in merged.values()], (-1, 2)).T
    now, before = np.hsplit(matrix, [model.size])
    sources = tuple((names[0], names[1]) for _, _, names in merged.values())
    row_weights = np.array([softness for _, softness, _ in merged])
    return Rows(now, before, np.minimum(-lower, upper), upper, sources, row_weights, soft_weight)


def terminal_rows(cost: Cost, rows: Rows, given: Any) -> TerminalSet:
    """Return the rows of a polytope, of an admissible set, of `"invariant"` or of None."""
    model = cost.model
    if isinstance(given, str):
        index_of(given, ("invariant",), "terminal_set")
        if (rows.softness == 0).any():
            return _invariant_set(cost, rows)
        given = None
    H, free, h = given_set(given, model.x.stop, len(model.system.controls))
    now = np.pad(H, ((0, 0), (0, model.size - H.shape[1])))
    return TerminalSet(now, 0 * now, free, h - now @ model.point)


def given_set(given: Any, n: int, m: int) -> tuple[Array, Array, Array]:
    """Return a user's set as `H z + free v <= h`; `z` is the n states, or those and m controls."""
    if given is None:
        H, free, h = np.zeros((0, n)), np.zeros((0, 0)), np.zeros(0)
    elif hasattr(given, "Hx"):
        if any(M.any() for M in (given.Hd, given.Hprev, given.Hy, given.Hdx, given.Hdd)):
            raise InputError(
                "an admissible set as terminal_set may depend only on the state and the reference; "
                "build it without rates, measured disturbances or the incremental form"
            )
        H, free, h = given.Hx, given.Hv, given.h
    elif isinstance(given, HalfSpaces):
        H, free, h = given.A, np.zeros((len(given.A), 0)), given.b
    else:
        raise InputError(
            f"terminal_set is a {type(given).__name__}; give a Polytope, an admissible set or "
            "'invariant'"
        )
    if H.shape[1] not in (n, n + m):
        raise InputError(
            f"terminal_set has dimension {H.shape[1]}; give one over the {n} states, or "
            "over those and the controls"
        )
    return H, free, h


def _invariant_set(cost: Cost, rows: Rows) -> TerminalSet:
    """Return the snapshots from which the regulator keeps the hard limits on its way to some rest.

    The rest is free, as in Limon and others (2008), so a new reference cannot make it infeasible.
    """
    from optctl.sets import maximal_admissible_set

    model, own = cost.model, slice(cost.model.u.stop)
    closed = model.hold[own, own].copy()
    closed[model.u] -= cost.regulator[0] @ closed
    free, forced = model.rests(cost.tuning.sizes)
    rests = np.hstack([free, forced])
    hard = rows.softness == 0
    now, before = rows.now[hard], rows.before[hard]
    on_error, on_rests = now[:, own] @ closed + before[:, own], (now + before) @ rests
    unforced = np.zeros((len(closed), rests.shape[1]))
    loop = LinearSystem(closed, unforced, on_error, on_rests, model.system.dt)
    limits = [
        f"{name} {relation} {bound!r}"
        for relation, bounds in ((">=", rows.lower), ("<=", rows.upper))
        for name, bound in zip(loop.outputs, bounds[hard].tolist(), strict=True)
        if np.isfinite(bound)
    ]
    try:
        admissible = maximal_admissible_set(loop, limits)
    except OptctlError as error:
        raise InputError(
            "no invariant terminal set was found; bound each limited signal on both sides, and "
            f"leave room for a steady state inside the limits ({error})"
        ) from error
    on_rest = admissible.Hv - admissible.Hx @ rests[own]
    last = np.hstack([admissible.Hx, on_rest[:, free.shape[1] :]])
    return TerminalSet(0 * last, last, on_rest[:, : free.shape[1]], admissible.h, has_limits=True)


def soft_weights(soft_weight: SoftWeight, soft: list[str]) -> dict[str, float]:
    """Return the weights of the soft limits by name. That of the empty name is for all others."""
    given = soft_weight if isinstance(soft_weight, Mapping) else {"": soft_weight}
    if unknown := [name for name in given if name and name not in soft]:
        raise unknown_name("soft limit in soft_weight", unknown[0], soft)
    return {"": SOFT_WEIGHT} | {name: as_positive(w, "soft_weight") for name, w in given.items()}
