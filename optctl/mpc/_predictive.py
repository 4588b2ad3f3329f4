"""What MPC, DMC and tube MPC share: a step, its fallbacks, and the law without limits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl._core.limits import Limits, as_limits
from optctl.linear import LinearSystem, as_system, close_loop

from ._cost import Cost
from ._diagnosis import active, broken, conflict, conflict_message
from ._estimating import TOO_LARGE, Estimating
from ._estimator import Estimator
from ._plan import Plan
from ._planner import Planner
from ._predictive_law import PredictiveLaw
from ._problem import Problem
from ._rows import Rows, rows_of_limits, terminal_rows

_NO_PLAN = -1


class Predictive(Estimating):
    """Plans over the horizon by a QP, and applies the plan's first controls."""

    _arguments: dict[str, Any]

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
        horizon = cost.tuning.horizon
        super().__init__(estimator, horizon, PredictiveLaw(estimator, horizon))
        self.law.course = np.zeros(self.preview * len(self._u0))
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
        """The solver that is tried first: `"kernel"`, `"daqp"` or `"osqp"`."""
        return self._planner.qp.solver

    @property
    def plan(self) -> Plan:
        """The last plan that was found."""
        if not self.law.has_plan:
            raise InputError("there is no plan yet; call step first")
        planner = self._last_planner()
        problem, known = planner.problem, planner.known.values()
        values = np.concatenate([planner.x[: problem.planned], known])[: problem.inputs.shape[1]]
        inputs, outputs = (
            (signal @ values).reshape(self.preview, -1)
            for signal in (problem.inputs, problem.outputs)
        )
        return Plan(self.system, inputs + self._u0, outputs + self.system.y0)

    def set_limits(self, limits: Limits) -> None:
        """Replace all limits, and keep the estimates. If only bounds change, nothing is rebuilt."""
        problem, limits = self._planner.problem, as_limits(limits, self.system.outputs)
        rows = rows_of_limits(self._model, limits, problem.rows.soft_weight)
        if rows.has_shape_of(problem.rows) and not problem.terminal.has_limits:
            self._adopt(self._planner.with_bounds(rows))
        else:
            self._build(rows)
        self._arguments = self._arguments | {"limits": list(limits)}  # which `save` writes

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
        kept = self.law.remembered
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
            u0=np.append(self._nominal_inputs, self._nominal_disturbance),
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
        self._adopt(Planner(problem, self.law.known, self._solver, self._iterations))

    def _adopt(self, planner: Planner) -> None:
        law = self.law
        if law.has_plan:  # which must outlive its planner
            self._run("write_course")
            self._earlier = self._last_planner()
        self._planner = law.planner = planner
        law.ranges, planner.status = planner.problem.rows.control_bounds(self._model), _NO_PLAN
        law.limit_names, law.active = planner.limit_names, planner.pressed
        self._link()

    def _last_planner(self) -> Planner:
        return self._earlier if self._planner.status == _NO_PLAN else self._planner

    def _reset(self, initial: Array) -> None:
        super()._reset(initial)
        if self.solver != "kernel":  # a first solve sets it up, so that no step waits for that
            self._run("rehearse")

    def _describe(self) -> StepInfo:
        law = self.law
        failure = TOO_LARGE if law.is_lost else self._planner.qp.failure
        if law.age or not law.has_plan:
            used = "the last plan goes on" if law.has_plan else "the last output is held"
            message = f"{failure}; {used}" if self.status == "fallback" else ""
            return StepInfo(self.status, message=message, details={"broken": {}, "conflict": {}})
        planner = self._last_planner()
        passed, conflicting, message = broken(planner), {}, ""
        if self.status == "infeasible":
            conflicting = conflict(planner) or passed
            message = conflict_message("no plan", conflicting)
        elif self.status == "fallback":
            message = f"{failure}; a second attempt, with hard limits relaxed, succeeded"
        details = {"broken": passed, "conflict": conflicting}
        return StepInfo(self.status, None, active(planner), message, details)
