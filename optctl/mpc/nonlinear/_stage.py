"""One step of the horizon in CasADi's symbols: its cost, its limits, and the slopes of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.expressions import evaluate, parse_expression
from optctl._core.limits import Limit, quoted
from optctl._core.names import reference_name
from optctl.laws import Function
from optctl.mpc import Tuning
from optctl.plants import SampledModel

VALID_REGION = "the plant's valid region"
# The order in which hard limits give way.
OUTPUTS, CONTROLS, RATE, RANGE = range(1, 5)
_MOST_PIECES = 64
_DEEPEST = 24
_INSIDE = 1e-3  # of a valid region's slack at the operating point


@dataclass(frozen=True)
class Row:
    """A smooth expression that must be 0 or more, and whether it holds at the steps 0 and N."""

    slack: Any
    name: str
    is_soft: bool
    rank: int
    at_first: bool
    at_last: bool


class Stage:
    """The expressions of a step, in its move, its node and what is given.

    A node is the states, the last controls, and the last values of the other signals whose rates
    are used. Given are the inputs, of which the disturbances count, the unknowns, the references,
    and two factors: one on the outputs' error, and one on the rest of the cost.

    Attributes:
        node: How many values a node has.
        signals: Every signal and reference, by name.
        derivatives: That of each state, by name; for a linear system, its change in a sample.
        references: That of each output.
        demands: The value from which each control's distance is weighed.
        limits: The user's, and the plant's ranges.
        rows: The smooth pieces of those, and of the valid region.
        at_end: An error that is weighed at the last step alone, and its weight.
        snapshot: The values that a terminal set reads.
        region: For those of the valid region, by their place, how far inside it they lie.
        bounds: Each control's hard lowest and highest move, then its lowest and highest value.
        outputs: From the same argument as `function` to the plant's outputs.
    """

    def __init__(
        self,
        model: SampledModel,
        followed: Sequence[str],
        limits: Sequence[Limit],
        cost: str | None,
    ) -> None:
        self.model, plant, n = model, model.plant, len(model.start)
        self._cost = None if cost is None else parse_expression(cost)
        trees = [side for limit in limits for pair in limit._sides for side in pair]
        leaves = [leaf for tree in [*trees, self._cost] if tree for leaf in tree.leaves()]
        rated = {leaf.name: 0 for leaf in leaves if leaf.kind == "rate"}
        rated = {name: 0 for name in rated if name not in plant.controls}
        m, given = len(plant.controls), len(model.method.rate.argument) - n
        sizes = m, n, m, len(rated), given, len(followed), 2
        symbols = [casadi.SX.sym("s", size) for size in sizes]
        self.node = n + m + len(rated)
        self._move, self._x, self._last, before, known, r, self._factors = symbols
        self._argument, self._free = casadi.vertcat(*symbols), casadi.vertcat(*symbols[:4])
        self._u, point = self._last + self._move, casadi.SX(known)
        point[[plant.inputs.index(name) for name in plant.controls]] = self._u
        whole = casadi.vertsplit(model.method.whole.function(casadi.vertcat(self._x, point)))
        y, valid = whole[n : n + len(plant.outputs)], whole[n + len(plant.outputs) :]
        self.outputs = casadi.Function("y", [self._argument], [casadi.vertcat(*y)])
        self.derivatives = dict(zip(plant.states, whole, strict=False))
        wanted = dict(zip(followed, r.elements(), strict=True))
        self.references = [wanted[name] for name in plant.outputs]
        self.demands = [wanted.get(name, model.rest[name]) for name in plant.controls]
        self.signals = {reference_name(name): value for name, value in wanted.items()}
        self.signals |= zip(plant.states, self._x.elements(), strict=True)
        self.signals |= zip(plant.inputs, point.elements(), strict=False)
        self.signals |= zip(plant.outputs, y, strict=True)
        for limit in limits:
            limit.check_signals(self.signals)
        self._rated = [evaluate(parse_expression(quoted(name)), self.signals) for name in rated]
        changes = [*self._move.elements(), *(now - before[i] for i, now in enumerate(self._rated))]
        rates = (change / float(model.dt) for change in changes)
        self._rates = dict(zip((*plant.controls, *rated), rates, strict=True))
        self.bounds = np.outer([-1, 1, -1, 1], np.full(m, np.inf))
        self.rows: list[Row] = []
        self.limits = (*limits, *_ranges(plant))
        for limit in self.limits:
            for slack in limit.slacks(self.signals, rates=self._rates):
                self._add(slack - limit.margin, limit.name, limit.soft)
        model.place(model.nominal, np.array([model.rest[name] for name in plant.inputs]))
        self.region: dict[int, float] = {}
        for slack, inside in zip(valid, _INSIDE * model.method.conditions(), strict=True):
            first = len(self.rows)
            self._add(slack - inside, VALID_REGION, False)
            self.region |= dict.fromkeys(range(first, len(self.rows)), inside)
        self.at_end: tuple[Any, Array] | None = None
        self.snapshot: list[Any] = []

    def _add(self, slack: Any, name: str, is_soft: bool) -> None:
        m = self._move.numel()
        for piece in _pieces(casadi.SX(slack), 1.0, _DEEPEST):
            if piece.is_constant():
                if not float(piece) >= 0:
                    raise InfeasibleError(f"no value meets {name!r}; widen it")
                continue
            slopes = casadi.jacobian(piece, self._argument)
            used = np.array([not entry.is_zero() for entry in casadi.densify(slopes).elements()])
            on_states = used[m : m + self._x.numel()].any()
            on_controls = casadi.depends_on(piece, casadi.vertcat(self._move, self._last))
            if not (on_states or on_controls):
                continue  # no plan changes it
            rank = OUTPUTS if on_states else CONTROLS
            j = int(used.argmax())
            also = j + m + self._x.numel()
            if j < m and slopes.is_constant() and used.sum() == 1 + used[also]:
                a = casadi.evalf(slopes).full().ravel()
                rank = RATE if not used[also] else RANGE if a[j] == a[also] else rank
                if rank >= RATE and not is_soft:
                    at_zero = casadi.substitute(piece, self._argument, 0 * self._argument)
                    self._bound(2 * (rank == RANGE), j, a[j], float(at_zero), name)
            self.rows.append(Row(piece, name, is_soft, rank, bool(used[:m].any()), bool(on_states)))

    def _bound(self, line: int, j: int, slope: float, constant: float, name: str) -> None:
        pair, level = self.bounds[line : line + 2, j], -constant / slope
        pair[:] = (max(pair[0], level), pair[1]) if slope > 0 else (pair[0], min(pair[1], level))
        if pair[0] - pair[1] > 1e-12 * abs(level):
            control = self.model.plant.controls[j]
            raise InfeasibleError(f"no value of {control} meets {name!r} too; widen the range")

    def varies(self, value: Any) -> bool:
        """Return whether an expression changes with anything, once its terms have canceled."""
        slopes = casadi.jacobian(value, self._argument)
        return not slopes.is_constant() or bool(casadi.evalf(slopes).full().any())

    def release_last_controls(self, names: set[str]) -> None:
        """Drop these limits at step N where they need the controls, which a regulator then sets."""
        self.rows = [
            replace(row, at_last=False) if row.name in names and row.at_first else row
            for row in self.rows
        ]

    def function(self, tuning: Tuning) -> Function:
        """Return the function whose result is four matrices, line by line.

        They act on the changes of the move and the node, followed by a 1: the cost's quadratic
        form, the rows, the signals whose rates are used, and the snapshot.
        """
        outputs = casadi.vertcat(*(self.signals[name] for name in self.model.plant.outputs))
        terms = [
            (outputs - casadi.vertcat(*self.references), tuning.Q, self._factors[0]),
            (self._u - casadi.vertcat(*self.demands), tuning.R, self._factors[1]),
            (self._move, tuning.S, 1.0),
        ]
        if self.at_end:
            terms.append((*self.at_end, 1 - self._factors[1]))
        form = self._factors[1] * self._economic_form()
        for error, weight, factor in terms:
            J = self._tangent(error)
            form += factor * casadi.mtimes([J.T, casadi.sparsify(casadi.DM(weight)), J])
        form[-1, -1] = 0.0
        slacks = [row.slack for row in self.rows]
        lines = self._tangent(casadi.vertcat(*slacks, *self._rated, *self.snapshot))
        result = casadi.vec(casadi.horzcat(form, lines.T))
        return Function(self._argument, casadi.cse(casadi.densify(result)))

    def _tangent(self, values: Any) -> Any:
        values = casadi.SX(values) if values.numel() else casadi.SX(0, 1)
        return casadi.horzcat(casadi.jacobian(values, self._free), values)

    def _economic_form(self) -> Any:
        """Return the form of the text's cost. Its curvature in its signals is made convex, by
        adding to the diagonal what Gershgorin's circles ask for."""
        size = self._free.numel() + 1
        if self._cost is None:
            return casadi.SX(size, size)
        leaves = list({(leaf.kind, leaf.name): leaf for leaf in self._cost.leaves()}.values())
        values = casadi.vertcat(*(evaluate(leaf, self.signals, self._rates) for leaf in leaves))
        if not (leaves and casadi.depends_on(casadi.SX(values), self._free)):
            raise InputError("cost names no signal that a plan changes; write one as '-power'")
        s = casadi.SX.sym("s", len(leaves))
        signals, rates = (
            {leaf.name: s[i] for i, leaf in enumerate(leaves) if leaf.kind == kind}
            for kind in ("signal", "rate")
        )
        H, gradient = casadi.hessian(evaluate(self._cost, signals, rates), s)
        sizes = casadi.DM([abs(self.model.rest.get(leaf.name, 0.0)) or 1.0 for leaf in leaves])
        own = casadi.diag(casadi.densify(H))
        reach = casadi.mtimes(casadi.fabs(H), sizes) / sizes - casadi.fabs(own)
        H += casadi.diag(casadi.fmax(reach - own, 0))
        form = casadi.substitute(casadi.blockcat(H, gradient, gradient.T, 0) / 2, s, values)
        J = casadi.diagcat(casadi.jacobian(values, self._free), casadi.SX(1))
        return casadi.mtimes([J.T, form, J])

    def scale(self) -> Array:
        """Return the typical size of each state and control."""
        plant, spans = self.model.plant, self.bounds[3] - self.bounds[2]
        usual = [abs(self.model.rest[name]) or 1.0 for name in plant.controls]
        sizes = np.where(np.isfinite(spans) & (spans > 0), spans, usual)
        return np.append(self.model.scale[: len(plant.states)], sizes)


def _ranges(plant: Any) -> list[Limit]:
    """Return the ranges of the controls that saturate, as limits."""
    return [
        Limit(f"{quoted(name)} {relation} {level!r}")
        for name in plant.controls
        for relation, level in zip((">=", "<="), plant.ranges.get(name, ()), strict=False)
        if np.isfinite(level)
    ]


def _pieces(value: Any, factor: float, depth: int) -> list[Any]:
    """Return expressions whose least is `factor * value`, with `abs`, `min` and `max` taken apart.

    The tangent of `1 - abs(u)` would hide one of its two sides from the plan.
    """
    whole, pieces = [factor * value], []
    if depth == 0 or value.n_dep() == 0:
        return whole
    operation, first, last = value.op(), value.dep(0), value.dep(value.n_dep() - 1)

    def of(part: Any, times: float = 1.0) -> list[Any]:
        return _pieces(part, factor * times, depth - 1)

    if operation in (casadi.OP_ADD, casadi.OP_SUB):
        others = of(last, 1.0 if operation == casadi.OP_ADD else -1.0)
        pieces = [a + b for a in of(first) for b in others]
    elif operation in (casadi.OP_NEG, casadi.OP_TWICE):
        pieces = of(first, -1.0 if operation == casadi.OP_NEG else 2.0)
    elif operation == casadi.OP_MUL and first.is_constant():
        pieces = of(last, float(first))
    elif operation in (casadi.OP_MUL, casadi.OP_DIV) and last.is_constant() and not last.is_zero():
        pieces = of(first, float(last) if operation == casadi.OP_MUL else 1 / float(last))
    elif operation == casadi.OP_FABS and factor < 0:
        pieces = of(first) + of(first, -1.0)
    elif operation == (casadi.OP_FMAX if factor < 0 else casadi.OP_FMIN):
        pieces = of(first) + of(last)
    return pieces if 1 < len(pieces) <= _MOST_PIECES else whole
