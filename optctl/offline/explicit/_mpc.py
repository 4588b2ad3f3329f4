"""The explicit form of a linear MPC."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_matrix
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError
from optctl._core.limits import as_limits
from optctl.laws import (
    FALLBACK,
    INFEASIBLE,
    OK,
    SINGLE,
    Integers,
    Matrix,
    gather,
    kernel,
    register,
    subtract,
)
from optctl.mpc import Estimating, EstimatingLaw, Problem
from optctl.solvers import dot

from ._explicit import HOLE, Explicit
from ._piecewise import PiecewiseAffine, Regions, solve_parametric
from ._ranges import Ranges
from ._regions import MOST_REGIONS, ParametricQp

_PULL = 1e-8  # the cost of a terminal set's own variables, which must have some
_LONGEST_MEMORY = 100_000  # samples, of the estimator


class ExplicitLaw(EstimatingLaw):
    """Updates the estimates, and looks up the controls.

    Attributes:
        places: The place of each of the law's arguments among the known values.
        watched: The hard limits that no move can reach any more, as (a, b) for a arguments <= b.
    """

    regions: Regions
    places: Integers
    watched: Matrix

    @kernel
    def step(self) -> int:
        """Apply the law of the present region, within the controls' own limits."""
        regions, at, n = self.regions, self.first_control, len(self.places)
        if self.observe() == 0:
            subtract(self.u, self.point[at:], self.controls)
            self.apply()
            return FALLBACK
        gather(self.known.now, self.places, regions.arguments)
        status = regions.evaluate()
        for i in range(len(self.watched)):
            load = dot(regions.arguments, self.watched[i])
            # An earlier plan left this row at its bound, to within rounding.
            if status == OK and load - (1e-4 * abs(load) if SINGLE else 0.0) > self.watched[i, n]:
                status = INFEASIBLE
        subtract(regions.values, self.point[at:], self.controls)
        self.apply()
        return status


@register("explicit-mpc")
class ExplicitMPC(Explicit, Estimating):
    """What `make_explicit` gives for an MPC, from that, its solution and some of its limits."""

    def __init__(
        self,
        controller: Any,
        function: PiecewiseAffine,
        control_bounds: ArrayLike,
        watched: ArrayLike,
    ) -> None:
        (names, origin), m = _known(controller), len(controller.ports.outputs)
        bounds = np.array(control_bounds, float)
        fits = function.laws.shape[1] == m and bounds.shape == (4, m)
        if not (fits and set(function.names) <= set(names)):
            raise InputError("these regions are not those of this MPC; use make_explicit")
        law = ExplicitLaw(controller._estimator, 0)
        law.places = np.array([names.index(name) for name in function.names])
        law.regions = self._lookup = Regions(function, origin[law.places])
        law.regions.for_float = partial(_with_inset, controller, function, law.places)
        law.ranges, law.watched = bounds, as_matrix(watched, "watched", columns=len(law.places) + 1)
        self._function, self._units = function, dict(controller.system.units)
        super().__init__(controller._estimator, 0, law)
        self.horizon = controller.horizon
        self.reset()

    def _describe(self) -> StepInfo:
        messages = {
            "outside": self._beyond(),
            "infeasible": "no plan meets the hard limits; the move is that of a state nearby",
            "fallback": "a signal overflows; the output is held" if self.law.is_starting else HOLE,
        }
        return StepInfo(self.status, message=messages.get(self.status, ""))


def _known(mpc: Any) -> tuple[list[str], Array]:
    """Return the names of the two snapshots and the references, and their values at rest."""
    system, estimator = mpc.system, mpc._estimator
    reads_state = estimator.sensors[: len(system.states)] == system.states and not (
        estimator.update[mpc._model.x, : mpc._model.size].any()
    )
    now = [
        *(name if reads_state else f"{name}_estimate" for name in system.states),
        *(f"{name}_last" for name in system.controls),
        *system.disturbances,
        *(f"{name}_offset" for name in estimator.offsets),
    ]
    names = [*(f"{name}_before" for name in now), *now, *mpc.ports.references]
    return names, np.concatenate([mpc._model.point, mpc._model.point, system.y0])


def explicit_mpc(mpc: Any, given: Mapping[str, Any], most: int) -> ExplicitMPC:
    """Solve an MPC's QP for all signals within some ranges, and with no preview."""
    mpc = copy.copy(mpc)  # which keeps its limits, if the user's gets new ones
    (problem, data), (names, origin) = _condensed(mpc), _known(mpc)
    bounds = problem.rows.control_bounds(mpc._model)
    box = _box(mpc, given, names, bounds[2:] + mpc._u0)
    # A signal whose whole range moves nothing by more than rounding is no parameter.
    sizes = np.concatenate([1 / problem.scale, problem.sizes, problem.cost.tuning.sizes.controls])
    effect = np.abs(data) * np.abs(box.T - origin).max(axis=0)
    matters = effect > 1e-13 * (sizes + effect.sum(axis=1))[:, None]
    used = np.flatnonzero(matters.any(axis=0) | (data.any(axis=0) & ~effect.any(axis=0)))
    qp, watched = _parametric(problem, data[:, used], origin[used], 0.0)
    lowest, highest = box[used].T
    function = solve_parametric(qp, tuple(names[j] for j in used), lowest, highest, most)
    return ExplicitMPC(mpc, function, bounds, watched)


def _with_inset(mpc: Any, exact: PiecewiseAffine, used: Indices) -> Regions:
    """Return the regions for C in float, which plan as far inside the limits as the MPC's does."""
    (problem, data), origin = _condensed(mpc), _known(mpc)[1][used]
    qp, _ = _parametric(problem, data[:, used], origin, mpc._planner.inset[: len(problem.sizes)])
    most = max(2 * len(exact.laws), MOST_REGIONS)
    return Regions(solve_parametric(qp, exact.names, exact.lowest, exact.highest, most), origin)


def _condensed(mpc: Any) -> tuple[Problem, Array]:
    """Return the problem, and its gradient, its rows and its first controls by the known values."""
    problem, model, known = mpc._planner.problem.condensed(), mpc._model, mpc.law.known.now_places
    first = np.pad(problem.first[:, problem.planned :], ((0, 0), (0, len(mpc.ports.references))))
    data = np.vstack([problem.F[:, known].toarray(), problem.B[:, known].toarray(), first])
    # Both snapshots hold the same controls.
    data[:, model.size :][:, model.u] += data[:, model.u]
    data[:, model.u] = 0
    return problem, data


def _parametric(
    problem: Problem, data: Array, origin: Array, inset: Array | float
) -> tuple[ParametricQp, Array]:
    """Return the QP over the absolute values of its parameters, and the law's `watched` rows."""
    model, planned = problem.cost.model, problem.planned
    data = np.column_stack([data, -data @ origin])
    q, B, c = np.split(data, np.cumsum([len(problem.scale), problem.A.shape[0]]))
    c[:, -1] += model.point[model.u]

    upper, lower = (np.flatnonzero(np.isfinite(side)) for side in problem.bounds[::-1])
    rows, signs = np.append(upper, lower), np.repeat([1.0, -1.0], [len(upper), len(lower)])[:, None]
    A, b = signs * problem.A.toarray()[rows], -signs * B[rows]
    lowest, highest = problem.bounds[0] + inset, problem.bounds[1] - inset
    b[:, -1] += np.append(highest[upper], -lowest[lower])
    softness = np.pad(problem.rows.softness[problem.source], (0, len(problem.terminal.upper)))
    give = np.where(softness > 0, problem.sizes / np.sqrt(np.maximum(softness, 1e-300)), 0)[rows]
    # A row that no move reaches changes no plan. As in the QP, it only changes the status.
    reached = A.any(axis=1)
    watched = b[~reached & (give == 0)]
    watched = np.column_stack([-watched[:, :-1], watched @ np.append(origin, 1)])

    pull = _PULL * (np.arange(len(problem.scale)) >= planned) / problem.scale**2
    C = np.pad(problem.first[:, :planned], ((0, 0), (0, len(pull) - planned)))
    P = problem.P.toarray() + np.diag(pull)
    return ParametricQp(P, q, A[reached], b[reached], give[reached], C, c), watched


def _box(mpc: Any, given: Mapping[str, Any], names: list[str], hard: Array) -> Array:
    """Return the range of each known value. `hard` has the controls' own, as two rows.

    The estimator is a stable filter, so the sum of the sizes of its impulse response bounds the
    estimates for any measurements and inputs within their ranges.
    """
    ports, model, estimator = mpc.ports, mpc._model, mpc._estimator
    limits = as_limits(mpc._arguments.get("limits", ()), mpc.system.outputs)
    ranges = Ranges(given, names, mpc, mpc.system, limits, mpc.closed_loop_poles)
    for name, pair in zip(ports.outputs, hard.T, strict=True):
        if f"{name}_last" in ranges.given or np.isfinite(pair).all():
            ranges.given.setdefault(name, ranges.given.get(f"{name}_last", pair))
    fed = np.array(
        [ranges[name] for name in ports.outputs + ports.disturbances + ports.measurements]
    )
    own, inputs = np.r_[model.x, model.d], np.r_[model.u, model.w]
    F, G = estimator.update[np.ix_(own, own)], np.delete(estimator.update[own], own, axis=1)
    rest, half = np.append(model.point[inputs], estimator.point), np.ptp(fed, axis=1) / 2
    middle = model.point[own] + np.linalg.solve(np.eye(len(F)) - F, G @ (fed.mean(axis=1) - rest))
    reach = np.zeros(len(F))
    for _ in range(_LONGEST_MEMORY):
        more = np.abs(G) @ half
        reach, G = reach + more, F @ G
        if (more <= 1e-13 * reach).all() and (np.abs(G) @ half <= 1e-13 * reach).all():
            break
    snapshot = np.empty((model.size, 2))
    snapshot[own], snapshot[inputs] = (
        np.transpose([middle - reach, middle + reach]),
        fed[: len(inputs)],
    )
    found = np.vstack([snapshot, snapshot, [ranges[name] for name in ports.references]])
    return np.array([ranges.given.get(name, pair) for name, pair in zip(names, found, strict=True)])
