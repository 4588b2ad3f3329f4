"""A plant's steady states by the thousand: Newton's method with continuation, on all at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.plants import NonlinearPlant

from ._nlp import Program, freeze_switches
from ._surface import Goal, Points, Surface, typical

_RESIDUAL = 1e-11
_ITERATIONS = 10
_NO_REST = 2  # the fault of a point that the continuation does not reach
_SEEDS = 200
_LEAPS = (4, 1)  # in cells; a coarse pass first makes for few waves, each of many points


class ModelSurface(Surface):
    """The rests of a plant on the branch of its nominal point, with `z = (x, u)` as unknowns."""

    def __init__(
        self,
        plant: NonlinearPlant,
        names: Sequence[str],
        bounds: Array,
        fixed: Mapping[str, float],
        goal: Goal,
    ) -> None:
        variables = plant.states + plant.inputs
        outputs = [name for name in plant.outputs if name not in variables]
        super().__init__(names, bounds, [*variables, *outputs], plant.units, goal)
        self.faults = (
            "the objective or a limit is not a number",
            "no steady state",
            *(f"no steady state: {cause}" for cause in plant.valid_region),
        )
        self._nominal = np.array([plant.nominal[name] for name in variables])
        self._scale = np.where(self._nominal != 0, np.abs(self._nominal), 1.0)
        n, z = len(plant.states), casadi.SX.sym("z", len(variables))
        rate, y, valid = plant.function()(z[:n], z[n:])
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
        self._newton_terms = _Batch(z, [residual, casadi.jacobian(residual, z).T, valid])
        self._readings = _Batch(z, [signals, gap])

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

    def refine(self, start: Points, size: Array, steps: Array | None = None) -> Points | None:
        z = start["signals"][:, : len(self._scale)]
        weights = self._scaled(z, self._newton_terms(z)[1])[1]
        found = self._program.solve(start, z, weights, size, steps)
        if found is None:
            return None
        # From the start, not from the solver's states, which might lie on another branch.
        at = np.column_stack([start["at"][:, 0], found])
        return self._read(at, *self._follow(at, z, 1e-4))

    @cached_property
    def _program(self) -> Program:
        z = self._solved["signals"][:, : len(self._scale)]
        sizes = [
            typical(np.ptp(self._solved["value"], keepdims=True)[None]),
            self.slack_scale,
            typical(self._newton_terms(z[:: 1 + len(z) // 50])[2]),
            typical(self._solved["gap"]),
        ]
        return Program(self._smooth, self._scale, self.bounds, sizes)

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
            step = _solve_each(J[going], residual[going])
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
        J = slopes.reshape(len(z), z.shape[1], z.shape[1]) * size[:, None]
        weights = np.sqrt(np.einsum("kij,kij->ki", J, J))
        weights[weights == 0] = 1.0
        with np.errstate(invalid="ignore"):
            return J / weights[:, :, None], weights, size


class _Batch:
    """Evaluates expressions of `z` at many rows, with no copy into CasADi's own matrices."""

    def __init__(self, z: casadi.SX, parts: list[casadi.SX]) -> None:
        whole = casadi.densify(casadi.vertcat(*(casadi.vec(part) for part in parts)))
        self._function = casadi.Function("batch", [z], [whole])
        self._ends = np.cumsum([0] + [part.numel() for part in parts]).tolist()
        self._buffers: dict[int, Any] = {}

    def __call__(self, z: Array) -> list[Array]:
        rows, result = np.ascontiguousarray(z), np.empty((len(z), self._ends[-1]))
        if len(z):
            if len(z) not in self._buffers:
                self._buffers[len(z)] = self._function.map(len(z)).buffer()
            buffer, run = self._buffers[len(z)]
            buffer.set_arg(0, rows.data)
            buffer.set_res(0, result.data)
            run()
        return [result[:, a:b] for a, b in zip(self._ends, self._ends[1:], strict=False)]


def _solve_each(J: Array, residual: Array) -> Any:
    try:
        return np.linalg.solve(J, residual[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(J, rcond=1e-13) @ residual[..., None])[..., 0]


def _neighbors(flat: Any, shape: tuple[int, ...], leap: int) -> tuple[Any, Any]:
    """Return pairs of a given point and one `leap` cells away along an axis, as flat indices."""
    pairs = []
    for axis, index in enumerate(np.unravel_index(flat, shape)):
        stride = leap * int(np.prod(shape[axis + 1 :]))
        for step, inside in ((-stride, index >= leap), (stride, index < shape[axis] - leap)):
            pairs.append(flat[inside] + np.array([[0], [step]]))
    sources, targets = np.hstack(pairs)
    return sources, targets
