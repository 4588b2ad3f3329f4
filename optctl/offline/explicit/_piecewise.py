"""A piecewise affine function: its numbers, which are saved, and the block that evaluates it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import InputError, SolverError
from optctl.laws import (
    FALLBACK,
    INFEASIBLE,
    OK,
    OUTSIDE,
    SINGLE,
    Block,
    Integers,
    Matrix,
    State,
    Vector,
    clip,
    compiled,
    kernel,
)
from optctl.solvers import dot

from ._regions import Explorer, ParametricQp, TooManyRegions
from ._tree import search_tree

_MOST_PARAMETERS = 24
_AGREEMENT = 1e-5  # with the QP, relative to the spread of its results


@dataclass(frozen=True, eq=False)
class PiecewiseAffine:
    """A function on a box. Its rows and laws are on the coordinates that vary, scaled to -1..1.

    Attributes:
        names: Those of the arguments.
        lowest: The box. An argument whose two ends are equal does not vary.
        highest: See `lowest`.
        rows: `(a, b)` for `a t <= b`, of one region after another.
        starts: Where each region starts among the rows, and where the last one ends.
        laws: For each region and each result, the gains and then the constant.
        nodes: The search tree; see `search_tree`.
        firsts: Where each leaf starts among the members.
        members: The regions of one leaf after another.
        edges: The rows of the set that the regions fill.
        center: A point well inside that.
    """

    names: tuple[str, ...]
    lowest: Array
    highest: Array
    rows: Array
    starts: Indices
    laws: Array
    nodes: Indices
    firsts: Indices
    members: Indices
    edges: Array
    center: Array

    def __post_init__(self) -> None:
        """Check the indices, since a file may hold any, and machine code trusts them."""
        vars(self)["names"] = tuple(self.names)
        for name in ("lowest", "highest", "rows", "laws", "edges", "center"):
            vars(self)[name] = np.array(getattr(self, name), float)
        for name in ("starts", "nodes", "firsts", "members"):
            vars(self)[name] = np.array(getattr(self, name), int)
        width, nodes, leaves = len(self.varying) + 1, self.nodes, len(self.firsts) - 1
        is_later = (nodes[:, 1:] > np.arange(len(nodes))[:, None]) | (nodes[:, 1:] < 0)
        is_sound = (
            self.lowest.shape == self.highest.shape == (len(self.names),)
            and self.rows.shape[1:] == self.edges.shape[1:] == self.laws.shape[2:] == (width,)
            and (self.center.shape, nodes.shape[1:]) == ((width - 1,), (3,))
            and (len(self.starts), leaves) == (len(self.laws) + 1, len(nodes) + 1)
            and _within(self.starts, 0, len(self.rows) + 1)
            and _within(self.firsts, 0, len(self.members) + 1)
            and _within(self.members, 0, len(self.laws))
            and _within(nodes[:, 0], 0, len(self.rows))
            and _within(nodes[:, 1:], -leaves, len(nodes))
            and is_later.all()
        )
        if not is_sound:
            raise InputError("the regions and their tree do not fit together; use make_explicit")

    @property
    def varying(self) -> Indices:
        """The arguments that vary."""
        return np.flatnonzero(self.highest > self.lowest)

    @property
    def depth(self) -> int:
        """The most nodes on the way to a leaf."""
        depths = np.ones(len(self.nodes), int)
        for node, children in enumerate(self.nodes[:, 1:]):
            depths[children[children > 0]] = depths[node] + 1
        return int(depths.max(initial=0))


def _within(values: Indices, least: int, end: int) -> bool:
    return bool(((least <= values) & (values < end)).all())


class Regions(Block):
    """Finds the region of a point by a search tree, and applies that region's affine law.

    Attributes:
        lowest: The lowest value of each argument.
        highest: The highest.
        size: The size of each argument, against which its rounding is judged.
        varying: The arguments that have more than one value.
        scale: What takes each of those to the range from -1 to 1.
        rows: The regions, one after another, as rows (a, b) for a point <= b.
        starts: Where each region starts among the rows.
        laws: For each region and each value, the gains and then the constant.
        nodes: For each node of the tree a row, the child where it holds, and the other child. The
            child -1 - k is leaf k.
        firsts: Where each leaf starts among the members.
        members: The regions of one leaf after another.
        edges: The rows of the set that the regions fill.
        center: A point well inside that set.
        arguments: Where to evaluate.
        point: The arguments that vary, scaled.
        values: The result.
        region: The one whose law gave that.
    """

    lowest: Vector
    highest: Vector
    size: Vector
    varying: Integers
    scale: Vector
    rows: Matrix
    starts: Integers
    laws: Matrix
    nodes: Integers
    firsts: Integers
    members: Integers
    edges: Matrix
    center: Vector
    depth: int
    most_members: int
    most_rows: int
    arguments: State[Vector]
    point: State[Vector]
    values: State[Vector]
    region: State[int]

    def __init__(self, function: PiecewiseAffine, origin: Array | float = 0.0) -> None:
        """The arguments are measured from `origin`."""
        shared = ("varying", "rows", "starts", "firsts", "members", "edges", "center", "depth")
        super().__init__(**{name: getattr(function, name) for name in shared})
        self.lowest, self.highest = function.lowest - origin, function.highest - origin
        self.size = np.abs(function.lowest) + np.abs(function.highest)
        self.scale = 2 / (function.highest - function.lowest)[self.varying]
        self.laws, self.nodes = np.vstack(list(function.laws)), function.nodes.ravel()
        self.most_members, self.most_rows = np.diff(self.firsts).max(), np.diff(self.starts).max()
        self.arguments, self.point = self.lowest, self.center
        self.values = np.zeros(function.laws.shape[1])

    @kernel
    def evaluate(self) -> int:
        """Write the values, and return a status. Beyond the ranges, or where the limits conflict,
        the values are those of a point on the edge."""
        status, point, n = OK, self.point, len(self.point)
        for j in range(len(self.arguments)):
            nearest = clip(self.arguments[j], self.lowest[j], self.highest[j])
            if not abs(self.arguments[j] - nearest) <= (5e-7 if SINGLE else 1e-9) * self.size[j]:
                status = OUTSIDE
        for k in range(n):
            above = self.arguments[self.varying[k]] - self.lowest[self.varying[k]]
            point[k] = clip(above * self.scale[k] - 1.0, -1.0, 1.0)
        if not self.locate():
            is_moved = self.pull_in()
            is_found = is_moved and self.locate()
            if status == OK:
                status = INFEASIBLE if is_found else FALLBACK
        for i in range(len(self.values)):
            line = self.region * len(self.values) + i
            self.values[i] = dot(point, self.laws[line]) + self.laws[line, n]
        return status

    @kernel
    def locate(self) -> bool:
        """Find the region that the point is in, or nearest to, and return whether it is in it."""
        node, n = 0 if self.depth > 0 else -1, len(self.point)
        for _ in range(self.depth):
            if node < 0:
                break
            row = self.nodes[3 * node]
            holds = dot(self.point, self.rows[row]) <= self.rows[row, n]
            node = self.nodes[3 * node + (1 if holds else 2)]
        first, least = self.firsts[-1 - node], math.inf
        for k in range(min(self.firsts[-node] - first, self.most_members)):
            region, worst = self.members[first + k], 0.0
            start = self.starts[region]
            for i in range(min(self.starts[region + 1] - start, self.most_rows)):
                worst = max(worst, dot(self.point, self.rows[start + i]) - self.rows[start + i, n])
                if worst >= least:
                    break
            if k == 0 or worst < least:
                self.region, least = region, worst
            if least == 0.0:
                break
        return least <= (1e-5 if SINGLE else 1e-6)

    @kernel
    def pull_in(self) -> bool:
        """Move the point toward the center until it is in the set. Return whether it has moved."""
        point, n, share = self.point, len(self.point), 1.0
        for i in range(len(self.edges)):
            inner = dot(self.center, self.edges[i])
            rise, room = dot(point, self.edges[i]) - inner, self.edges[i, n] - inner
            if share * rise > room:
                share = room / rise
        for k in range(n):
            point[k] = self.center[k] + share * (point[k] - self.center[k])
        return share < 1.0


def solve_parametric(
    qp: ParametricQp, names: tuple[str, ...], lowest: Array, highest: Array, most: int
) -> PiecewiseAffine:
    """Return a QP's result over a box. Its data are affine in the box's own coordinates.

    The function is checked against the QP at the points that the search has sampled.
    """
    if not 0 < (size := int((highest > lowest).sum())) <= _MOST_PARAMETERS:
        if not size:
            raise InputError(f"nothing may vary; give a range for one of {', '.join(names)}")
        raise TooManyRegions(f"it depends on {size} signals, where {_MOST_PARAMETERS} are allowed")
    middle, half = (highest + lowest) / 2, (highest - lowest) / 2
    unit = np.column_stack([np.diag(half)[:, half > 0], middle])
    unit = np.vstack([unit, np.eye(unit.shape[1])[-1]])
    explorer = Explorer(replace(qp, q=qp.q @ unit, b=qp.b @ unit, c=qp.c @ unit), most)
    explorer.explore()
    pieces = explorer.pieces
    rows, points = np.vstack([p.rows for p in pieces]), np.array([p.points for p in pieces])
    starts = np.cumsum([0, *(len(piece.rows) for piece in pieces)])
    regions = rows, starts, np.array([piece.law for piece in pieces])
    outline = explorer.edges(), np.nanmean(points, axis=(0, 1))
    tree = search_tree(rows, starts, points)
    function = PiecewiseAffine(names, lowest, highest, *regions, *tree, *outline)
    solved = np.isfinite(explorer.answers).all(axis=1)
    _check(function, explorer.samples[solved] @ unit[:-1, :-1].T + middle, explorer.answers[solved])
    return function


def _check(function: PiecewiseAffine, samples: Array, answers: Array) -> None:
    block, found = Regions(function), np.full(answers.shape, np.nan)
    evaluate = compiled(block, "evaluate")
    for k, sample in enumerate(samples):
        block.arguments[:] = sample
        if evaluate() == OK:
            found[k] = block.values
    allowed = _AGREEMENT * np.ptp(answers, axis=0) + 1e-9 * np.abs(answers).max() + 1e-12
    if wrong := int((~(np.abs(found - answers) <= allowed)).any(axis=1).sum()):
        raise SolverError(
            f"the explicit law differs from the QP at {wrong} of {len(samples)} test points, since "
            "rounding hides some regions; narrow the ranges, or lower soft_weight"
        )
