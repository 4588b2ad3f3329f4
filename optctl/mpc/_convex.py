"""A predictive controller's problem in cvxpy, for convex terms of the user's own."""

import pickle
import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy
import numpy as np

from optctl._core.arrays import Array
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl._core.names import index_of

from ._estimating import TOO_LARGE, Estimating, EstimatingLaw
from ._predictive import Predictive
from ._rows import OUTPUTS, RANGE, SOFT_WEIGHT

_VIOLATION = 1e-5  # relative to the largest signal
_CONFLICT = 1e-7  # the least violation, in a limit's size, that is more than a solver's tolerance


class ConvexMPC(Estimating):
    """The problem of an `MPC` or a `DMC` as a cvxpy problem, to which convex terms can be added.

    It is a controller with the same ports and estimator, about a hundred times slower. If the
    problem has no solution, or the solver's breaks a constraint, the controller's hard limits give
    way as in `MPC`. Added constraints never do: if they cannot hold, the output is held. The
    model's signals are scaled for the solver, but added terms are not, so make those of order 1.

    Args:
        controller: The `MPC` or `DMC`, which is left as it is.
        solver: The name of a cvxpy solver. Where it fails, Clarabel is tried too.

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
        estimator, horizon = controller._estimator, controller.horizon
        super().__init__(estimator, horizon, EstimatingLaw(estimator, horizon))
        solvers = cvxpy.installed_solvers()
        self._solver = solvers[index_of(solver, solvers, "cvxpy solver")]
        model, N = self._model, self.horizon
        self._cost, self.law.ranges = controller._cost, controller.law.ranges
        # The solver sees each signal in units of its own size, whatever the user's units are.
        self._scale = self._cost.tuning.sizes.snapshot(model)
        self._scaled = cvxpy.Variable((N + 1, model.size))
        self._snapshots = self._scaled @ np.diag(self._scale)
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
        # For each hard limit: its rank, what must be at most zero, and the constraint that says so.
        self._hard: list[tuple[int, Any, Any]] = []
        self._add_limits(controller)
        self._own = len(self.problem.constraints)
        self._relaxed: dict[int, tuple[Any, Any]] = {}
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the solver's own objects, which cvxpy keeps in a problem that it has solved."""
        unsolved = cvxpy.Problem(self.problem.objective, self.problem.constraints)
        return {**super().__getstate__(), "problem": unsolved, "_relaxed": {}}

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
        self.problem, self._relaxed = self.problem + more, {}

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
        per_size = np.diag(1 / self._scale)
        states, known = per_size[:, model.x], per_size[:, model.u.stop :]
        following = snapshots[:-1] @ (model.dynamics.T / self._scale[model.x])
        sides = [
            (snapshots[0], self._first, states),
            (snapshots, self._given, known),
            (snapshots[held], self._before[held], per_size[:, model.u]),
        ]
        constraints = [left @ part == right @ part for left, right, part in sides if part.size]
        constraints.append(self._scaled[1:, model.x] == following)
        return [constraint for constraint in constraints if constraint.size]

    def _add_limits(self, controller: Predictive) -> None:
        problem = controller._planner.problem
        rows, terminal = problem.rows, problem.terminal
        ranks = rows.ranks(self._model)
        for i, softness in enumerate(rows.softness):
            places = np.flatnonzero(problem.source == i)
            if not len(places):
                continue
            steps, size = problem.step[places], problem.sizes[places[0]]
            values = (self._snapshots @ rows.now[i] + self._before @ rows.before[i])[steps]
            for sign, bound in ((-1, rows.lower[i]), (1, rows.upper[i])):
                if np.isfinite(bound):
                    self._add_limit(sign * (values - bound) / size, softness, int(ranks[i]))
        if len(terminal.upper):
            values = terminal.now @ self._snapshots[-1] + terminal.before @ self._snapshots[-2]
            sizes, free, scale = terminal.sizes(self._cost)
            if len(scale):
                values = values + (free * scale) @ cvxpy.Variable(len(scale))
            self._add_limit((values - terminal.upper) / sizes, 0.0, OUTPUTS)

    def _add_limit(self, excess: Any, softness: float, rank: int) -> None:
        if softness:
            self.add(*_softened(excess, softness))
        else:
            self._hard.append((rank, excess, excess <= 0))
            self.add(constraints=self._hard[-1][2:])

    def _relax(self, rank: int) -> tuple[Any, Any]:
        """Return the problem with soft limits up to a rank, and that of their least violation."""
        if rank not in self._relaxed:
            excesses = {hard.id: excess for own, excess, hard in self._hard if own <= rank}
            kept = [part for part in self.problem.constraints if part.id not in excesses]
            costs, soft = zip(*(_softened(e, SOFT_WEIGHT) for e in excesses.values()), strict=True)
            relaxed = cvxpy.Minimize(self.problem.objective.expr + sum(costs))
            worst = cvxpy.max(cvxpy.hstack([0.0, *excesses.values()]))
            self._relaxed[rank] = (
                cvxpy.Problem(relaxed, kept + [part for (part,) in soft]),
                cvxpy.Problem(cvxpy.Minimize(worst), kept),
            )
        return self._relaxed[rank]

    def _reset(self, initial: Array) -> None:
        super()._reset(initial)
        self._message = ""

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        model, split = self._model, self._model.u.stop
        law = self.law
        law.r[:], law.y[:], law.d[:] = reference.ravel(), measurement, disturbance.ravel()
        self._run("observe")
        if law.is_starting:
            return self._fall_back("fallback", TOO_LARGE)
        self._last.value, snapshot = (
            law.known.now[None, : model.size].copy(),
            law.both[: model.size],
        )
        given = np.tile(snapshot, (self.preview, 1))
        given[:, :split], given[:, model.w] = 0.0, disturbance - self._nominal_disturbance
        self._first.value, self._given.value = snapshot.copy(), given
        self._references.value = reference
        ending = np.concatenate([given[-1, split:], reference[-1] - self.system.y0])
        self._pull.value = self._cost.final[:split, split:] @ ending
        if not (failure := self._solve(self.problem)):
            return self._apply(self._snapshots.value[0, model.u])
        for rank in sorted({rank for rank, _, _ in self._hard if rank < RANGE}):
            relaxed, least = self._relax(rank)
            if self._solve(least):
                continue
            if self._solve(relaxed) and self._solve(least):
                break
            self.status = "infeasible" if least.value > _CONFLICT else "fallback"
            self._message = f"{failure}; this plan breaks the limits as little as it can"
            return self._apply(self._snapshots.value[0, model.u])
        return self._fall_back("infeasible" if ": infeasible" in failure else "fallback", failure)

    def _solve(self, problem: Any) -> str:
        """Leave a checked solution in the variables, or return why there is none."""
        failures = []
        for solver in dict.fromkeys([self._solver, "CLARABEL"]):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")
                    problem.solve(solver)
                failure = (
                    self._violation(problem) if problem.status == "optimal" else problem.status
                )
            except (cvxpy.SolverError, cvxpy.error.ParameterError) as error:
                failure = str(error)
            if not failure:
                return ""
            failures.append(f"{solver}: {failure}")
        return "; ".join(failures)

    def _violation(self, problem: Any) -> str:
        """Describe a constraint that the solution breaks. Added ones are in the user's units."""
        added = {part.id for part in self.problem.constraints[self._own :]}
        in_sizes, in_units = (1 + np.abs(s.value).max() for s in (self._scaled, self._snapshots))
        for part in problem.constraints:
            violation = np.max(part.violation())
            if not violation <= _VIOLATION * (in_units if part.id in added else in_sizes):
                return f"a constraint is broken by {violation:.3g}"
        return ""

    def _fall_back(self, status: str, cause: str) -> Array:
        self.status, self._message = status, f"{cause}; the last output is held"
        return self._apply(self._output - self._u0)

    def _apply(self, controls: Array) -> Array:
        self.law.controls[:] = controls
        self.law.apply()
        return self.law.u

    def _describe(self) -> StepInfo:
        return StepInfo(self.status, message="" if self.status == "ok" else self._message)


def _softened(excess: Any, weight: float) -> tuple[Any, list[Any]]:
    """Return the cost and the constraint of a soft limit."""
    slack = cvxpy.Variable(excess.shape)
    return cvxpy.sum_squares(slack), [excess <= slack / weight**0.5]


def _root(weight: Array) -> Array:
    """Return `F` with `F F' = weight`, and at least one column."""
    scale = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))[:, None]
    values, vectors = np.linalg.eigh(weight / scale / scale.T)
    kept = (values > 0) | (np.arange(len(values)) == 0)
    return (scale * vectors * np.sqrt(np.maximum(values, 0)))[:, kept]
