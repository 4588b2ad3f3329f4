"""A predictive controller's problem in cvxpy, for convex terms of the user's own."""

import pickle
from collections.abc import Iterable
from typing import Any

import cvxpy
import numpy as np

from optctl._core.arrays import Array
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl._core.names import index_of

from ._estimating import TOO_LARGE, Estimating
from ._kernels import apply
from ._predictive import Predictive

_VIOLATION = 1e-5  # relative to the largest signal


class ConvexMPC(Estimating):
    """The problem of an `MPC` or a `DMC` as a cvxpy problem, to which convex terms can be added.

    It is a controller with the same ports and estimator, about a hundred times slower. If the
    problem has no solution, or the solver's breaks a constraint, it holds its output and says so.

    Args:
        controller: The `MPC` or `DMC`, which is left as it is.
        solver: The name of a cvxpy solver.

    Attributes:
        problem: The `cvxpy.Problem`. Each step sets its parameters and solves it.
        inputs: The controls at the steps 0 to N, one a row, in absolute values.
        outputs: Likewise the outputs. `convex["name"]` is the column of any signal.
        states: Likewise the states.
        moves: The controls' changes at the steps 0 to N - 1.

    Examples:
        >>> import cvxpy
        >>> from optctl import MPC, LinearSystem
        >>> lag = LinearSystem(0.5, [[1.0, 1.0]], dt=1.0)
        >>> convex = ConvexMPC(MPC(lag, horizon=3, output_weight=1, move_weight=0.01))
        >>> convex.add(constraints=[cvxpy.norm(convex.inputs, 2, axis=1) <= 1])
        >>> convex.step(reference=10.0, measurement=0.0).round(3)
        array([0.707, 0.707])
    """

    def __init__(self, controller: Predictive, *, solver: str = "CLARABEL") -> None:
        if not isinstance(controller, Predictive):
            raise InputError(f"ConvexMPC takes an MPC or a DMC, not a {type(controller).__name__}")
        super().__init__(controller._estimator, controller.horizon)
        solvers = cvxpy.installed_solvers()
        self._solver = solvers[index_of(solver, solvers, "cvxpy solver")]
        model, N = self._model, self.horizon
        self._cost, self._controls = controller._cost, controller._controls
        self._snapshots = cvxpy.Variable((N + 1, model.size))
        self._last = cvxpy.Parameter((1, model.size))
        self._first = cvxpy.Parameter(model.size)
        self._given = cvxpy.Parameter((N + 1, model.size))
        self._references = cvxpy.Parameter((N + 1, len(model.outputs)))
        self._pull = cvxpy.Parameter(model.u.stop)
        self._before = cvxpy.vstack([self._last, self._snapshots[:-1]])
        absolute = self._snapshots + np.tile(model.point, (N + 1, 1))
        self.states, self.inputs = absolute[:, model.x], absolute[:, model.u]
        self.outputs = self._snapshots @ model.outputs.T + np.tile(self.system.y0, (N + 1, 1))
        self.moves = (self._snapshots - self._before)[:N, model.u]
        self._columns = cvxpy.hstack([self.outputs, absolute[:, model.u.start :]])
        self.problem = cvxpy.Problem(cvxpy.Minimize(self._objective()), self._dynamics())
        self._add_limits(controller)
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the solver's own objects, which cvxpy keeps in a problem that it has solved."""
        unsolved = cvxpy.Problem(self.problem.objective, self.problem.constraints)
        return {**vars(self), "problem": unsolved}

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConvexMPC":
        """Copy by pickling: cvxpy 1.7 aborts the process on solving its own deep copies."""
        return pickle.loads(pickle.dumps(self))  # noqa: S301

    def __getitem__(self, name: str) -> Any:
        system = self.system
        signals = system.outputs + system.controls + system.disturbances
        place = index_of(name, signals + system.states)
        is_state = place >= len(signals)
        return self.states[:, place - len(signals)] if is_state else self._columns[:, place]

    def add(self, cost: Any = 0.0, constraints: Iterable[Any] = ()) -> None:
        """Add a convex cost, convex constraints, or both."""
        try:
            more = cvxpy.Problem(cvxpy.Minimize(cost), list(constraints))
        except (TypeError, ValueError) as error:
            raise InputError(f"{error} Give one cost, and a list of constraints") from None
        if not more.is_dcp():
            raise InputError(
                "cvxpy cannot show that the added terms are convex; write them with its atoms, "
                "such as cvxpy.norm and cvxpy.huber"
            )
        self.problem = self.problem + more

    def _objective(self) -> Any:
        tuning, own, N = self._cost.tuning, slice(self._model.u.stop), self.horizon
        terms = [
            (self.moves, tuning.S),
            (self._snapshots[:N, self._model.u], tuning.R),
            (self._snapshots[N:, own], self._cost.final[own, own]),
        ]
        if tuning.first < N:
            terms.append(((self.outputs - self._references)[tuning.first : N], tuning.Q))
        squares = sum(cvxpy.sum_squares(signal @ _root(weight)) for signal, weight in terms)
        return squares + 2 * self._pull @ self._snapshots[N, own]

    def _dynamics(self) -> list[Any]:
        model, snapshots = self._model, self._snapshots
        held = sorted(set(range(self.horizon + 1)) - set(self._cost.tuning.moves))
        known = np.diag(np.arange(model.size) >= model.u.stop).astype(float)
        ahead = np.eye(model.size)[:, model.x]
        constraints = [
            snapshots[0] @ ahead == self._first @ ahead,
            snapshots[1:] @ ahead == snapshots[:-1] @ model.dynamics.T,
            snapshots @ known == self._given,
            (snapshots - self._before)[held, model.u] == 0,
        ]
        return [constraint for constraint in constraints if constraint.size]

    def _add_limits(self, controller: Predictive) -> None:
        problem = controller._planner.problem
        rows, terminal = problem.rows, problem.terminal
        for i, softness in enumerate(rows.softness):
            places = np.flatnonzero(problem.source == i)
            if not len(places):
                continue
            values = (self._snapshots @ rows.now[i] + self._before @ rows.before[i])[
                problem.step[places]
            ]
            if softness:
                slack = cvxpy.Variable(len(places))
                values = values - slack * problem.sizes[places[0]] / softness**0.5
                self.add(cvxpy.sum_squares(slack))
            sides = [
                (sign, b) for sign, b in ((-1, -rows.lower[i]), (1, rows.upper[i])) if b < np.inf
            ]
            self.add(constraints=[sign * values <= bound for sign, bound in sides])
        if len(terminal.upper):
            values = terminal.now @ self._snapshots[-1] + terminal.before @ self._snapshots[-2]
            if terminal.free.size:
                values = values + terminal.free @ cvxpy.Variable(terminal.free.shape[1])
            self.add(constraints=[values <= terminal.upper])

    def _reset(self, initial: Array) -> None:
        super()._reset(initial)
        self._message = ""

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        model, split = self._model, self._model.u.stop
        if (known := self._observe(reference, measurement, disturbance)) is None:
            return self._fall_back("fallback", TOO_LARGE)
        self._last.value = known[None, : model.size]
        given = np.tile(self._snapshot, (self.preview, 1))
        given[:, :split], given[:, model.w] = 0.0, disturbance - self._nominal_disturbance
        self._first.value, self._given.value = self._snapshot.copy(), given
        self._references.value = reference
        ending = np.concatenate([given[-1, split:], reference[-1] - self.system.y0])
        self._pull.value = self._cost.final[:split, split:] @ ending
        try:
            self.problem.solve(self._solver)
            outcome = self.problem.status
        except (cvxpy.SolverError, cvxpy.error.ParameterError) as error:
            outcome = str(error)
        if outcome == "optimal":
            violation = max(np.max(part.violation()) for part in self.problem.constraints)
            if violation <= _VIOLATION * (1 + np.abs(self._snapshots.value).max()):
                return apply(
                    *self._controls, self._snapshots.value[0, model.u].copy(), self._snapshot
                )
            outcome = f"a constraint is broken by {violation:.3g}"
        status = "infeasible" if outcome.startswith("infeasible") else "fallback"
        return self._fall_back(status, f"{self._solver}: {outcome}")

    def _fall_back(self, status: str, cause: str) -> Array:
        self.status, self._message = status, f"{cause}; the last output is held"
        return apply(*self._controls, self._output - self._u0, self._snapshot)

    def _describe(self) -> StepInfo:
        return StepInfo(self.status, message="" if self.status == "ok" else self._message)


def _root(weight: Array) -> Array:
    """Return `F` with `F F' = weight`, and at least one column."""
    values, vectors = np.linalg.eigh(weight)
    kept = (values > 0) | (np.arange(len(values)) == 0)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, kept]
