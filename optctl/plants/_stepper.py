"""Advancing a plant by one sample, quickly and with the error under control."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.linear import LinearSystem

from ._machine_code import MachineCode, machine_code
from ._plant import NonlinearPlant, scales
from ._runge_kutta import input_ranges, runge_kutta, substep

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_TRIES = 400  # of explicit steps within one sample; past that the plant counts as stiff
_WORTH_COMPILING = 3000  # samples, which take the interpreter about as long as compiling takes
_MOST_KEPT = 40  # functions for each plant


class LeftRegion(Exception):
    """The plant left its valid region, `after` seconds into a sample."""

    def __init__(self, cause: str, after: float, *, row_is_valid: bool = True) -> None:
        super().__init__(cause)
        self.cause, self.after, self.row_is_valid = cause, after, row_is_valid


class Stepper:
    """Write the inputs into `u`, then call `advance`. The arrays are the same ones at each step.

    Attributes:
        u: The commanded inputs.
        row: `(y, u, x)` at the start of the last sample, under its inputs.
        now: `(y, u, x)` at its end, still under those inputs: what the sensors read next.
    """

    def __init__(self, x: Array, u: Array, y: Array) -> None:
        self._in = np.concatenate([x, u])
        self._out = np.concatenate([y, u, x, y, u, x, [0.0]])
        self._states = len(x)
        self._bind()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _bind(self) -> None:
        """Make the views of the two buffers, which a copy has to make anew."""
        n, size = self._states, len(self._out) // 2
        self._x, self.u = self._in[:n], self._in[n:]
        self.row, self.now = self._out[:size], self._out[size:-1]
        self._next_x = self.now[size - n :]

    def advance(self) -> None:
        """Move on by one sample, or raise `LeftRegion`."""
        raise NotImplementedError

    def tune(self, samples: int) -> None:
        """Hear that so many samples have passed, at a moment when a pause does no harm."""


class LinearStepper(Stepper):
    """Steps a discrete linear system with one matrix product."""

    def __init__(self, system: LinearSystem, x: Array, u: Array) -> None:
        super().__init__(x, u, system.y0 + system.C @ (x - system.x0) + system.D @ (u - system.u0))
        n, m = system.B.shape
        signals = np.block([[system.C, system.D], [np.eye(m, n + m, n)], [np.eye(n, n + m)]])
        onward = np.block([[system.A, system.B], [np.eye(m, n + m, n)]])
        self._matrix = np.vstack([signals, signals @ onward])
        self._origin = np.concatenate([system.x0, system.u0])
        self._offset = np.tile(np.concatenate([system.y0, system.u0, system.x0]), 2)

    def advance(self) -> None:
        np.add(self._matrix @ (self._in - self._origin), self._offset, out=self._out[:-1])
        if not np.abs(self.now).max() < 1e100:
            raise LeftRegion("the loop diverges: a signal passed 1e100", 0.0)
        self._x[...] = self._next_x


@dataclass
class _Sample:
    """The function from a stepper's `_in` to its `_out`, whose last entry is at most 1 if good."""

    function: casadi.Function
    uses: int = 0
    code: MachineCode | None = None


# For each plant, by sample time, tolerance and substeps; the runs of a comparison share them.
_SAMPLES: WeakKeyDictionary[NonlinearPlant, dict[Any, _Sample]] = WeakKeyDictionary()


class NonlinearStepper(Stepper):
    """Steps a nonlinear plant with classical Runge-Kutta substeps, in one CasADi call a sample.

    Each substep carries a third-order estimate of its error. The number of substeps follows that
    estimate; a sample that fails it is done again with more, then with adaptive steps, and by
    CVODES if it is stiff. A much used number of substeps is compiled, which changes no result.
    """

    def __init__(
        self, plant: NonlinearPlant, dt: float, x: Array, u: Array, tolerance: float
    ) -> None:
        super().__init__(x, u, plant.evaluate(x, u)[1])
        self._plant, self._dt, self._tolerance = plant, dt, tolerance
        self._bound: dict[int, tuple[_Sample, Any, Any]] = {}
        self._stiff: Any = None
        self._single = substep(plant, tolerance)
        self._patience, self._calm = 8, 0
        self._use(0)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_bound": {}, "_run": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._use(self._level)

    def advance(self) -> None:
        self._run()
        error = self._out.item(-1)
        if not error <= 1.0:
            self._patience, self._calm = min(2 * self._patience, 256), 0
            self._use(min(self._level + 1, len(_SUBSTEPS) - 1))
            self._run()
            if not self._out[-1] <= 1.0:
                self._advance_carefully()
        elif error > 0.01 or not self._level:
            self._calm = 0
        else:
            self._calm += 1
            if self._calm >= self._patience:
                self._calm = 0
                self._use(self._level - 1)
        self._x[...] = self._next_x

    def tune(self, samples: int) -> None:
        sample = self._bound.pop(self._level)[0]
        if sample.uses < _WORTH_COMPILING <= sample.uses + samples:
            sample.code = machine_code(sample.function)
        sample.uses += samples
        self._use(self._level)

    def _use(self, level: int) -> None:
        if level not in self._bound:
            sample, buffer = self._sample(_SUBSTEPS[level]), None
            if sample.code:
                run = sample.code.bind(self._in, self._out)
            else:
                buffer, run = sample.function.buffer()
                buffer.set_arg(0, memoryview(self._in))  # type: ignore[arg-type]
                buffer.set_res(0, memoryview(self._out))  # type: ignore[arg-type]
            self._bound[level] = sample, buffer, run
        self._level, self._run = level, self._bound[level][2]

    def _sample(self, substeps: int) -> _Sample:
        plant = self._plant
        known = _SAMPLES.setdefault(plant, {})
        key = self._dt, self._tolerance, substeps, input_ranges(plant).tobytes()
        if key not in known:
            if len(known) >= _MOST_KEPT:
                known.clear()
            both, n = casadi.SX.sym("z", len(self._in)), len(self._x)
            sample = runge_kutta(plant, self._dt, substeps, self._tolerance)
            row, now, error, is_valid = sample(both[:n], both[n:, 0])
            out = casadi.densify(casadi.vertcat(row, now, error + 2 * (1 - is_valid)))
            known[key] = _Sample(casadi.Function("sample", [both], [out]))
        return known[key]

    def _advance_carefully(self) -> None:
        f, x, u = self._plant.function(), self._x, np.clip(self.u, *input_ranges(self._plant))
        rate, y, valid = f(x, u)
        if not (np.isfinite(self.row).all() and (valid.full() > 0).all()):
            raise LeftRegion(self._plant._cause(valid.full().ravel()), 0.0, row_is_valid=False)
        time, h = 0.0, self._dt / _SUBSTEPS[self._level]
        at_start = last = valid.full().ravel()
        for _ in range(_MOST_TRIES):
            h = min(h, self._dt - time)
            end, end_rate, y, valid, error = self._single(x, rate, u, h)
            inside = (valid.full() > 0).all() and np.isfinite(y.full()).all()
            if inside and float(error) <= 1.0:
                x, rate, time, last = end, end_rate, time + h, valid.full().ravel()
                if time >= self._dt * (1 - 1e-12):
                    self.now[:] = casadi.vertcat(y, u, x).full().ravel()
                    return
                h *= min(2.0, 0.9 * max(float(error), 1e-12) ** -0.125)
                continue
            h /= 2
            if h < 1e-7 * self._dt and not inside:
                # Past the edge a condition may be NaN, so one that has all but vanished counts.
                edge = np.fmin(valid.full().ravel(), last - 1e-3 * at_start)
                raise LeftRegion(self._plant._cause(edge), time)
        self._advance_stiff(u)

    def _advance_stiff(self, u: Array) -> None:
        f = self._plant.function()
        if self._stiff is None:
            x, p = casadi.SX.sym("x", len(self._x)), casadi.SX.sym("u", len(u))
            options = {
                "reltol": self._tolerance / 100,
                "abstol": self._tolerance / 1000 * scales(self._plant).min(),
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            problem = {"x": x, "p": p, "ode": f(x, p)[0]}
            self._stiff = casadi.integrator("stiff", "cvodes", problem, 0.0, self._dt, options)
        try:
            end = self._stiff(x0=self._x, p=u)["xf"]
        except RuntimeError:
            raise LeftRegion("its equations cannot be integrated any further", 0.0) from None
        _, y, valid = f(end, u)
        self.now[:] = casadi.vertcat(y, u, end).full().ravel()
        if not (np.isfinite(self.now).all() and (valid.full() > 0).all()):
            raise LeftRegion(self._plant._cause(valid.full().ravel()), self._dt)
