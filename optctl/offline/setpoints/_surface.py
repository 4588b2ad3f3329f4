"""What the search sees of a plant or of measurements: an objective and limits at given points."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.expressions import evaluate, parse_expression
from optctl._core.limits import Limit
from optctl._core.names import unknown_name

from ._cells import Links

# Records of `at` (the loads, then the set-points), `signals`, `value` (larger is better), `slack`,
# `gap` (the signed distance to each jump in the equations) and `fault` (0, or why it has no value).
Points: TypeAlias = NDArray[np.void]

TOLERANCE = 1e-9  # of a limit, relative to its typical slack
_NO_NUMBER = "the objective or a limit is not a number"  # the fault 1


@dataclass(frozen=True)
class Goal:
    """An expression to maximize (`sign` 1) or minimize (-1), within limits."""

    text: str
    sign: float
    limits: tuple[Limit, ...]

    @classmethod
    def of(cls, maximize: str | None, minimize: str | None, limits: Sequence[Limit]) -> "Goal":
        if (maximize is None) == (minimize is None):
            raise InputError("give either maximize= or minimize=, as in maximize='efficiency'")
        text = minimize if maximize is None else maximize
        parse_expression(text)  # type: ignore[arg-type]
        return cls(str(text), -1.0 if maximize is None else 1.0, tuple(limits))

    def signals(self, known: Sequence[str]) -> list[str]:
        """Return the names in the objective and the limits; raise for one that is not known."""
        names = [leaf.name for leaf in parse_expression(self.text).leaves() if leaf.name != "pi"]
        if not names:
            raise InputError(f"the objective {self.text!r:.60} names no signal; name one")
        for name in names:
            if name not in known:
                raise unknown_name("signal in the objective", name, known)
        for limit in self.limits:
            limit.check_signals(known)
        return list(dict.fromkeys(names + [n for limit in self.limits for n in limit.signals]))

    def score(self, signals: Mapping[str, Any]) -> tuple[Any, list[Any]]:
        """Return the value, and the slack of each comparison, for arrays or symbols at rest."""
        value = evaluate(parse_expression(self.text), signals, dict.fromkeys(signals, 0.0))
        slacks = [slack - limit.margin for limit in self.limits for slack in limit.slacks(signals)]
        return self.sign * value, slacks


class Surface(ABC):
    """The steady states over some scheduling signals, the loads, and some free set-points.

    Attributes:
        names: The loads, then the free set-points.
        loads: How many of them are loads.
        bounds: The lowest and the highest value of each set-point, as two rows.
        signals: The names of the entries of a point's `signals`.
        faults: The text for each value of a point's `fault` from 2 on.
        samples: The loads and the set-points of each measurement, if it rests on any.
    """

    faults: tuple[str, ...]
    samples: Array = np.empty((0, 2))

    def __init__(
        self,
        names: Sequence[str],
        bounds: Array,
        signals: Sequence[str],
        units: Mapping[str, str],
        goal: Goal,
    ) -> None:
        self.names, self.signals = tuple(names), tuple(signals)
        self.bounds, self.units, self.goal = bounds, dict(units), goal
        self.span, self.loads = bounds[1] - bounds[0], len(names) - bounds.shape[1]
        ones = dict.fromkeys(signals, np.float64(1.0))
        with np.errstate(all="ignore"):
            self.slack_names = [limit.name for limit in goal.limits for _ in limit.slacks(ones)]
        self.slack_scale = np.ones(len(self.slack_names))

    @abstractmethod
    def solve(self, at: Array, near: Points) -> Points:
        """Return the points at the rows of `at`, given a nearby point for each."""

    @abstractmethod
    def survey(self, at: Array) -> Points:
        """Return the points of a whole grid, whose last axis holds the coordinates."""

    def refine(self, start: Points, size: Array, links: Links | None = None) -> Points | None:
        """Return the local optimum near one point, or near linked ones; None if that fails.

        Each value counts relative to its `size`. `links` bounds the changes from point to point.
        """
        return None

    def refine_many(self, start: Points, reach: float) -> tuple[Points, Any]:
        """Return the local optima near many points, and whether each was found.

        Where nothing nearby is feasible, the optimum is the point that is nearest to being so.
        No step is longer than `reach`, as a share of each set-point's range.
        """
        return start, np.zeros(len(start), dtype=bool)

    def setpoints(self, points: Points) -> Array:
        """Return the free set-points of some points, along a last axis."""
        return points["at"][..., self.loads :]

    def points(self, at: Array, signals: Array, fault: Any, gap: Array | None = None) -> Points:
        """Return records for rows of signals. `fault` 1 is for a goal that is not a number."""
        gap = np.empty((len(at), 0)) if gap is None else gap
        with np.errstate(all="ignore"):
            value, slacks = self.goal.score(dict(zip(self.signals, signals.T, strict=True)))
        widths = {"at": at.shape[1], "signals": signals.shape[1], "gap": gap.shape[1]}
        vectors = [(key, float, (n,)) for key, n in {**widths, "slack": len(slacks)}.items()]
        points = np.zeros(len(at), [*vectors, ("value", float), ("fault", int)])
        points["at"], points["signals"], points["value"], points["gap"] = at, signals, value, gap
        for j, slack in enumerate(slacks):
            points["slack"][:, j] = slack
        defined = np.isfinite(points["value"]) & np.isfinite(points["slack"]).all(axis=1)
        points["fault"] = np.where(fault, fault, ~defined)
        points["value"][points["fault"] > 0] = points["slack"][points["fault"] > 0] = np.nan
        return points

    def axes(self, grid: Points) -> dict[str, Array]:
        """Return a grid's values of each load and of each set-point."""
        return {name: np.unique(grid["at"][..., i]) for i, name in enumerate(self.names)}

    def violation(self, points: Points) -> Array:
        """Return how far past its limits each point is: 0 within them, infinite with a fault."""
        past = np.maximum(-points["slack"] / self.slack_scale - TOLERANCE, 0).sum(axis=-1)
        return np.where(points["fault"] > 0, np.inf, past)

    def causes(self, points: Points) -> NDArray[np.object_]:
        """Return why each point is infeasible: its fault, or the first limit that it breaks."""
        causes = np.array(("", _NO_NUMBER, *self.faults), dtype=object)[points["fault"]]
        for j, name in reversed(list(enumerate(self.slack_names))):
            causes[points["slack"][..., j] < -TOLERANCE * self.slack_scale[j]] = f"breaks {name}"
        return causes


def typical(values: Array) -> Array:
    """Return the median size of the finite entries of each column; 1 where that is 0."""
    columns = [np.abs(column[np.isfinite(column)]) for column in values.T]
    return np.array([(np.median(column) if len(column) else 0.0) or 1.0 for column in columns])


def loss_scale(values: Array) -> Array:
    """Return what a loss is relative to: each value's size, and at least 1 % of the largest."""
    return np.maximum(np.abs(values), 0.01 * np.abs(values).max(initial=0) or 1.0)
