"""A plant's steady states by the thousand: Newton's method with continuation, on all at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.plants import NonlinearPlant

from ._batch import Batch, solve_each
from ._cells import Links
from ._nlp import Program, freeze_switches
from ._surface import Goal, Points, Surface, typical

_RESIDUAL = 1e-11
_ITERATIONS = 10
_NO_REST = 2  # the fault of a point that the continuation does not reach
_SEEDS = 200
_LEAPS = (4, 1)  # in cells; a coarse pass first makes for few waves, each of many points


class ModelSurface(Surface):
    """The rests of a plant on the branch of its nominal point, with `z = (x, u)` as unknowns.

    A parameter of the plant that is among `names` or `fixed` counts as a further input.
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        names: Sequence[str],
        bounds: Array,
        fixed: Mapping[str, float],
        goal: Goal,
    ) -> None:
        parameters = [name for name in (*names, *fixed) if name not in plant.signals]
        variables = [*plant.states, *plant.inputs, *parameters]
        outputs = [name for name in plant.outputs if name not in variables]
        super().__init__(names, bounds, [*variables, *outputs], plant.units, goal)
        self.faults = ("no steady state", *(f"no steady state: {c}" for c in plant.valid_region))
        self._nominal = np.array([(plant.parameter_values | plant.nominal)[n] for n in variables])
        self._has_parameters = bool(parameters)
        self._scale = np.where(self._nominal != 0, np.abs(self._nominal), 1.0)
        n, z = len(plant.states), casadi.SX.sym("z", len(variables))
        m = n + len(plant.inputs)
        rate, y, valid = plant.function(parameters)(z[:n, 0], z[n:m], *[z[m:]] * bool(parameters))
        signals = casadi.vertcat(z, *(y[plant.outputs.index(name)] for name in outputs))
        by_name = dict(zip(self.signals, casadi.vertsplit(signals), strict=True))
        at_rest = [
            z[i] - plant.nominal[name] if name in plant.accumulating else rate[i]
            for i, name in enumerate(plant.states)
        ]
        residual = casadi.vertcat(
            *(by_name[name] for name in names),
            *(by_name[name] - value for name, value in fixed.items()),
            *at_rest,
        )
        value, slacks = goal.score(by_name)
        parts = [residual, value, casadi.vertcat(casadi.SX(0, 1), *slacks), valid]
        self._smooth, gap = freeze_switches(z, parts)
        self._newton_terms = Batch(z, [residual, casadi.jacobian(residual, z).T, valid])
        self._readings = Batch(z, [signals, gap])

    def solve(self, at: Array, near: Points) -> Points:
        return self._read(at, *self._follow(at, near["signals"][:, : len(self._scale)], 0.01))

    def survey(self, at: Array) -> Points:
        """Spread from the nominal point, each point starting from a neighbor that is solved."""
        shape, flat = at.shape[:-1], at.reshape(-1, at.shape[-1])
        z, fault = np.tile(self._nominal, (len(flat), 1)), np.full(len(flat), _NO_REST)
        nominal = self._newton_terms(self._nominal[None])[0][0, : at.shape[-1]]
        size = np.ptp(flat, axis=0) + np.abs(nominal) + 1e-300
        nearest = np.argsort(np.linalg.norm((flat - nominal) / size, axis=1))[:1]
        for seeds in (nearest, np.linspace(0, len(flat) - 1, min(_SEEDS, len(flat))).astype(int)):
            start = np.tile(self._nominal, (len(seeds), 1))
            z[seeds], fault[seeds] = self._follow(flat[seeds], start, 1e-4)
            # Other parameters can fold the branch on the way, so start where the limits hold.
            if self._has_parameters:
                is_past = self.violation(self._read(flat[seeds], z[seeds], fault[seeds])) > 0
                if seeds is nearest or not is_past.all():
                    fault[seeds[is_past]] = _NO_REST
            if not fault.all():
                break
        for leap in _LEAPS:
            wave = np.flatnonzero(fault == 0)
            while len(wave):
                sources, targets = _neighbors(wave, shape, leap)
                unsolved = fault[targets] > 0
                wave, first = np.unique(targets[unsolved], return_index=True)
                z[wave], fault[wave] = self._follow(flat[wave], z[sources[unsolved][first]], 0.1)
                wave = wave[fault[wave] == 0]
        points = self._read(flat, z, fault)
        self._solved = points[points["fault"] == 0]
        return points.reshape(shape)

    def refine(self, start: Points, size: Array, links: Links | None = None) -> Points | None:
        found = self._program.solve(start, *self._unknowns(start), size, links)
        return None if found is None else self._moved(start, found)

    def refine_many(self, start: Points, reach: float) -> tuple[Points, Any]:
        found, settled = self._program.solve_many(start, *self._unknowns(start), reach)
        return self._moved(start, found), settled

    def _unknowns(self, points: Points) -> tuple[Array, Array]:
        """Return `z`, and the size of each row of the residual there."""
        z = points["signals"][:, : len(self._scale)]
        return z, self._scaled(z, self._newton_terms(z)[1])[1]

    def _moved(self, start: Points, setpoints: Array) -> Points:
        # From the start, not from the solver's states, which might lie on another branch.
        at = np.column_stack([start["at"][:, : self.loads], setpoints])
        return self._read(at, *self._follow(at, start["signals"][:, : len(self._scale)], 1e-4))

    @cached_property
    def _program(self) -> Program:
        z = self._solved["signals"][:, : len(self._scale)]
        sizes = [
            typical(np.ptp(self._solved["value"], keepdims=True)[None]),
            self.slack_scale,
            typical(self._newton_terms(z[:: 1 + len(z) // 50])[2]),
            typical(self._solved["gap"]),
        ]
        return Program(self._smooth, self.loads, self._scale, self.bounds, sizes)

    def _read(self, at: Array, z: Array, fault: Any) -> Points:
        signals, gap = self._readings(z)
        return self.points(at, signals, fault, gap)

    def _follow(self, at: Array, start: Array, shortest: float) -> tuple[Array, Any]:
        """Solve `residual(z) = (1 - t) residual(start) + t goal` as `t` goes from 0 to 1."""
        z = np.array(start)
        first = self._newton_terms(z)[0]
        goal = np.zeros_like(z)
        goal[:, : at.shape[1]] = at
        done, stride, fault = np.zeros(len(z)), np.ones(len(z)), np.full(len(z), _NO_REST)
        while len(rows := np.flatnonzero((done < 1) & (stride >= shortest))):
            t = np.minimum(1.0, done[rows] + stride[rows])
            found, why = self._newton(z[rows], first[rows] + t[:, None] * (goal - first)[rows])
            good = why == 0
            stride[rows] = (t - done[rows]) * np.where(good, 2, 1 / 3) + (good & (t == 1))
            z[rows[good]], done[rows[good]] = found[good], t[good]
            fault[rows] = np.maximum(fault[rows], why)
        return z, np.where(done < 1, fault, 0)

    def _newton(self, z: Array, goal: Array) -> tuple[Array, Any]:
        """Return the solutions, and a fault wherever the steps do not contract."""
        fault = np.full(len(z), _NO_REST)
        rows = np.arange(len(z))
        longest = np.full(len(z), 0.5)  # a longer first step could reach another branch
        for _ in range(_ITERATIONS):
            residual, slopes, valid = self._newton_terms(z[rows])
            if (left := (valid <= 0).any(axis=1)).any():
                fault[rows[left]] = _NO_REST + 1 + (valid[left] <= 0).argmax(axis=1)
            J, weights, size = self._scaled(z[rows], slopes)
            with np.errstate(invalid="ignore"):
                residual = (residual - goal[rows]) / weights
            error = np.abs(residual).max(axis=1)
            usable = ~left & np.isfinite(error + weights.sum(axis=1))
            fault[rows[usable & (error < _RESIDUAL)]] = 0
            going = usable & (error >= _RESIDUAL)
            step = solve_each(J[going], residual[going, :, None])[..., 0]
            rows, length = rows[going], np.abs(step).max(axis=1)
            z[rows] -= step * size[going]
            contracts = length <= longest[rows]
            longest[rows] = np.maximum(0.9 * length, 1e-6)
            if not len(rows := rows[contracts]):
                break
        return z, fault

    def _scaled(self, z: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """Return Jacobians whose rows have size 1, and the sizes of those rows and of `z`."""
        size = np.maximum(self._scale, np.abs(z))
        with np.errstate(invalid="ignore", over="ignore"):
            J = slopes.reshape(len(z), z.shape[1], z.shape[1]) * size[:, None]
            weights = np.sqrt(np.einsum("kij,kij->ki", J, J))
            weights[weights == 0] = 1.0
            return J / weights[:, :, None], weights, size


def _neighbors(flat: Any, shape: tuple[int, ...], leap: int) -> tuple[Any, Any]:
    """Return pairs of a given point and one `leap` cells away along an axis, as flat indices."""
    pairs = []
    for axis, index in enumerate(np.unravel_index(flat, shape)):
        stride = leap * int(np.prod(shape[axis + 1 :]))
        for step, inside in ((-stride, index >= leap), (stride, index < shape[axis] - leap)):
            pairs.append(flat[inside] + np.array([[0], [step]]))
    sources, targets = np.hstack(pairs)
    return sources, targets
