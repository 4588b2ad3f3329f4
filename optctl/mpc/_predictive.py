"""What MPC, DMC and tube MPC share: a step, its fallbacks, and the law without limits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.controller import StepInfo, is_plain
from optctl._core.errors import InputError
from optctl._core.limits import Limits
from optctl.linear import LinearSystem, as_system, close_loop
from optctl.solvers import QpResult

from ._cost import Cost
from ._estimating import TOO_LARGE, Estimating
from ._estimator import Estimator
from ._kernels import apply, apply_first
from ._plan import Plan
from ._planner import Planner
from ._problem import Problem
from ._rows import Rows, rows_of_limits, terminal_rows


class Predictive(Estimating):
    """Plans over the horizon by a QP, and applies the plan's first controls."""

    def __init__(
        self,
        estimator: Estimator,
        cost: Cost,
        rows: Rows,
        terminal_set: Any,
        form: str,
        solver: str,
        iterations: int | None,
    ) -> None:
        super().__init__(estimator, cost.tuning.horizon)
        self._cost, self._terminal_set = cost, terminal_set
        self._form, self._solver, self._iterations = form, solver, iterations
        self._build(rows)
        self.reset()

    @property
    def form(self) -> str:
        """`"condensed"` or `"sparse"`."""
        return self._planner.problem.form

    @property
    def solver(self) -> str:
        """The solver that is tried first: `"daqp"` or `"osqp"`."""
        return self._planner.programs[0].qp.solver

    @property
    def plan(self) -> Plan:
        """The last plan that was found."""
        if self._last is None:
            raise InputError("there is no plan yet; call step first")
        planner, known, result = self._last
        problem = planner.problem
        values = np.concatenate([result.x[: problem.planned], known])[: problem.inputs.shape[1]]
        inputs, outputs = (
            (signal @ values).reshape(self.preview, -1)
            for signal in (problem.inputs, problem.outputs)
        )
        return Plan(self.system, inputs + self._u0, outputs + self.system.y0)

    def set_limits(self, limits: Limits) -> None:
        """Replace all limits, and keep the estimates. If only bounds change, nothing is rebuilt."""
        problem = self._planner.problem
        rows = rows_of_limits(self._model, limits, problem.rows.soft_weight)
        if rows.has_shape_of(problem.rows) and not problem.terminal.has_limits:
            self._adopt(self._planner.with_bounds(rows))
        else:
            self._build(rows)

    def as_system(self) -> LinearSystem:
        """Return the law that holds while no limit is active and nothing is previewed.

        Its inputs are the references, the measurements and the disturbances; its state is `state`.
        """
        model, ports, size = self._model, self.ports, self._model.size
        p, sensors, q = map(len, (ports.references, ports.measurements, ports.disturbances))
        # The new snapshot, from the last one and the inputs of the law.
        snapshot = np.insert(self._estimator.update, [size] * p + [size + sensors] * q, 0.0, axis=1)
        snapshot[model.w] = np.eye(snapshot.shape[1])[size + p + sensors :]
        law = self._planner.problem.unconstrained_law()
        snapshot[model.u] = law[:, size : 2 * size] @ snapshot
        snapshot[model.u, :size] += law[:, :size]
        snapshot[model.u, size : size + p] += law[:, -self.preview * p :][:, :p]
        kept = self._remembered
        on_state, on_inputs = snapshot[:, kept], snapshot[:, size:]
        return LinearSystem(
            on_state[kept],
            on_inputs[kept],
            on_state[model.u],
            on_inputs[model.u],
            self.dt,
            inputs=ports.references + ports.measurements + ports.disturbances,
            outputs=ports.outputs,
            states=ports.states,
            disturbances=ports.disturbances,
            units=self.system.units,
            x0=model.point[kept],
            y0=self._u0,
            u0=self._input_point,
        )

    def closed_loop_poles(self, plant: Any = None) -> NDArray[np.complex128]:
        """Return the discrete poles of `as_system()` around a plant, by default the model itself.

        The slowest comes first.
        """
        parts = as_system(self.system if plant is None else plant), self.as_system()
        poles = close_loop(*(part.replace(x0=None, u0=None, y0=None) for part in parts)).poles()
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    def _build(self, rows: Rows) -> None:
        terminal = terminal_rows(self._cost, rows, self._terminal_set)
        problem = Problem(self._cost, rows, terminal, self._form, self._solver)
        self._adopt(Planner(problem, self._solver, self._iterations))

    def _adopt(self, planner: Planner) -> None:
        self._planner, model = planner, self._model
        self._controls = planner.problem.rows.control_bounds(model), self._u0, model.u.start

    def _reset(self, initial: Array) -> None:
        self._planner.reset()
        self._forget(initial)
        # A rehearsal loads the kernels, in a copy too, so that no real step waits for them.
        self._fall_back()
        self.step(self.system.y0, self._estimator.point)
        self._forget(initial)

    def _forget(self, initial: Array) -> None:
        self._restart(initial)
        self._output, self.status = initial, "ok"
        self._last: tuple[Planner, Array, QpResult] | None = None
        self._age = 0  # of that plan, in steps
        self._failure = ""

    def _rows(self, value: Any, what: str, names: tuple[str, ...]) -> Array:
        """Leave a value that is not a preview as one row, which the kernel holds."""
        return value[None] if is_plain(value, (len(names),)) else super()._rows(value, what, names)

    def _skip(self) -> None:
        super()._skip()
        self._age += 1

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        known, planner = self._observe(reference, measurement, disturbance), self._planner
        if known is None:
            self._failure = TOO_LARGE
            return self._fall_back()
        result = planner.solve(known)
        if result.status != "optimal":
            relaxed = planner.relax(known, result)
            is_infeasible = result.status == "infeasible"
            self._failure = (relaxed if is_infeasible else result).message
            if relaxed.status != "optimal":
                return self._fall_back()
            self.status, result = "infeasible" if is_infeasible else "fallback", relaxed
        self._last, self._age = (planner, known, result), 0
        return apply_first(planner.problem.first, *self._controls, result.x, known, self._snapshot)

    def _fall_back(self) -> Array:
        """Return what the last plan has for now, or else the last controls, within their limits."""
        self.status = "fallback"
        self._age += 1
        wanted = self._output - self._u0
        if self._last is not None:
            wanted = self.plan.inputs[min(self._age, self.horizon)] - self._u0
        return apply(*self._controls, wanted, self._snapshot)

    def _describe(self) -> StepInfo:
        if self._last is None or self._age:
            used = "the last output is held" if self._last is None else "the last plan goes on"
            message = f"{self._failure}; {used}" if self.status == "fallback" else ""
            return StepInfo(self.status, message=message, details={"broken": {}, "conflict": {}})
        planner, known, result = self._last
        active, broken = planner.diagnose(known, result)
        conflict, message = {}, ""
        if self.status == "infeasible":
            conflict = planner.conflict(known) or broken
            listed = " and ".join(f"{name!r} at step {step}" for name, step in conflict.items())
            message = (
                f"no plan meets {listed or 'the limits exactly'}; "
                "this one breaks the limits as little as it can"
            )
        elif self.status == "fallback":
            message = f"{self._failure}; a second attempt, with hard limits relaxed, succeeded"
        details = {"broken": broken, "conflict": conflict}
        return StepInfo(self.status, None, tuple(active), message, details)
