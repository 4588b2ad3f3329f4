"""The explicit form of a command governor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl.governors import Governor, GovernorLaw, Memory, Rows, Rule
from optctl.laws import (
    FALLBACK,
    HELD,
    OUTSIDE,
    Integers,
    State,
    Vector,
    copy,
    gather,
    kernel,
    register,
)

from ._explicit import HOLE, Explicit
from ._piecewise import PiecewiseAffine, Regions, solve_parametric
from ._ranges import Ranges, spanning
from ._regions import ParametricQp

_PROJECTIONS = 8


class RegionRule(Rule):
    """Looks up the references. Like any move, that is cut back to fit the rows.

    Attributes:
        places: The place of each of the law's arguments among the signals.
        weight: That of each reference in a projection.
        signals: The request, the last references, the disturbances, the measurement, and the last
            changes of the disturbances and of the state.
        outcome: The status of the last look-up.
    """

    regions: Regions
    memory: Memory | None
    places: Integers
    weight: Vector
    signals: State[Vector]
    outcome: State[int]
    moves, remembers = 1, False

    @kernel
    def choose(self, rows: Rows, r: Vector) -> None:
        """Take the request if it is admissible, and else what its region's law gives."""
        memory, signals = self.memory, self.signals
        if memory:
            at = 2 * len(r) + len(memory.d)
            changes = at + len(memory.x) + len(memory.y)
            copy(memory.x, signals[at : at + len(memory.x)])
            copy(memory.y, signals[at + len(memory.x) : changes])
            copy(memory.dd, signals[changes : changes + len(memory.dd)])
            copy(memory.dx, signals[changes + len(memory.dd) :])
        gather(signals, self.places, self.regions.arguments)
        self.outcome = self.regions.evaluate()
        if rows.admits(r):
            rows.move(r)
        else:
            self.has_failed = self.outcome == FALLBACK
            self.trim(rows, self.regions.values)
            rows.move(self.regions.values)

    @kernel
    def trim(self, rows: Rows, goal: Vector) -> None:
        """Project a goal on the rows that it passes, or rounding would stop a move along one."""
        for _ in range(_PROJECTIONS):
            rows.find_load(rows.v, goal)
            worst, most, length = 0, 0.0, 0.0
            for i in range(len(rows.slack)):
                if rows.load[i] - max(rows.slack[i], 0.0) > most:
                    worst, most = i, rows.load[i] - max(rows.slack[i], 0.0)
            if most <= rows.tolerance / 2:
                break
            for j in range(len(goal)):
                length += rows.slope[j, worst] * rows.slope[j, worst] * self.weight[j]
            for j in range(len(goal)):
                goal[j] -= most / length * rows.slope[j, worst] * self.weight[j]


class ExplicitGovernorLaw(GovernorLaw):
    """A governor whose rule needs the signals themselves, and not only the rows."""

    rule: RegionRule

    @kernel
    def step(self) -> int:
        """Change the references u toward the request r."""
        signals, m, q = self.rule.signals, len(self.u), len(self.d)
        copy(self.r, signals[:m])
        copy(self.u, signals[m : 2 * m])
        copy(self.d, signals[2 * m : 2 * m + q])
        copy(self.y, signals[2 * m + q : 2 * m + q + len(self.y)])
        status = self.govern(self.r, self.y, self.u)
        return OUTSIDE if self.rule.outcome == OUTSIDE and status != HELD else status


@register("explicit-command-governor")
class ExplicitGovernor(Explicit, Governor):
    """What `make_explicit` gives for a command governor, from that and its solution."""

    takes_few_rows = False  # the regions are those of one set

    def __init__(self, controller: Any, function: PiecewiseAffine) -> None:
        settings = {key: controller.settings[key] for key in ("filter_gain", "spike")}
        super().__init__(controller.admissible, **settings)
        names, rows = _signal_names(self), self.rows
        if not set(function.names) <= set(names) or function.laws.shape[1] != len(rows.v):
            raise InputError("these regions are not those of this governor; use make_explicit")
        self._function, self._units = function, dict(self.admissible.system.units)
        self._lookup, largest = Regions(function), np.abs(rows.slope).max(axis=1)
        rule = RegionRule(regions=self._lookup, memory=rows.memory)
        rule.places = np.array([names.index(name) for name in function.names])
        rule.weight = np.divide(1, largest**2, out=np.zeros(len(largest)), where=largest > 0)
        rule.signals = np.zeros(len(names))
        self.use(rule, recovers=False)

    def _lowered(self, gain: float, spike: Mapping[str, float]) -> GovernorLaw:
        return ExplicitGovernorLaw(rows=super()._lowered(gain, spike).rows)

    def _describe(self) -> StepInfo:
        info = super()._describe()
        if self.status == "outside" and (beyond := self._beyond()):
            return replace(info, status="outside", message=beyond)
        return info

    def _trouble(self) -> str:
        return HOLE if self.status == "fallback" else ""


def _signal_names(governor: Any) -> list[str]:
    """Return the names of a `RegionRule`'s signals. An output that is a state too has a suffix."""
    ports, states = governor.ports, governor.admissible.system.states
    outputs = [name + "_output" * (name in states) for name in ports.measurements[len(states) :]]
    changes = [f"{name}_change" for name in ports.disturbances + states]
    lasts = [f"{name}_last" for name in ports.outputs]
    return [*ports.references, *lasts, *ports.disturbances, *states, *outputs, *changes]


def explicit_governor(governor: Any, given: Mapping[str, Any], most: int) -> ExplicitGovernor:
    """Solve a command governor's QP for all signals within some ranges."""
    if not hasattr(governor, "admissible"):
        raise InputError("a nonlinear prediction gives no piecewise affine law; use a set")
    if unfit := [key for key in ("band", "yields") if governor.settings.get(key)]:
        raise InputError(f"a governor with {unfit[0]} has no explicit form; leave that out")
    rows, ports, system = governor.admissible, governor.ports, governor.admissible.system
    names, m, W = _signal_names(governor), len(ports.outputs), np.array(governor.settings["weight"])
    H = np.hstack([0 * rows.Hv, rows.Hprev, rows.Hd, rows.Hx, rows.Hy, rows.Hdd, rows.Hdx])
    used = [j for j in range(len(names)) if j < m or H[:, j].any()]
    ranges = Ranges(given, names, governor, system, rows.limits, system.poles)
    sources = ports.references + ports.outputs + ports.disturbances + ports.measurements
    changes, sources = len(sources), sources + ports.disturbances + system.states

    def range_of(j: int) -> Any:
        if names[j] in ranges.given:
            return ranges.given[names[j]]
        found = ranges[sources[j]]
        if m <= j < 2 * m:  # the references start at rest, and may be kept from their requests
            return spanning(found, ranges.covered(sources[j]))
        return np.ptp(found) * np.array([-1, 1]) if j >= changes else found

    lowest, highest = np.transpose([range_of(j) for j in used])
    q, b = -W @ np.eye(m, len(used) + 1), np.column_stack([-H[:, used], rows.h])
    A = governor.rows.slope.T[np.argsort(governor.rows.order)]
    qp = ParametricQp(W, q, A, b, np.zeros(len(b)), np.eye(m), 0 * q)
    function = solve_parametric(qp, tuple(names[j] for j in used), lowest, highest, most)
    return ExplicitGovernor(governor, function)
