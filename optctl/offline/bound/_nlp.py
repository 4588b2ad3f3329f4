"""An optimal control problem as a sparse program, by Radau collocation of order three.

A knot is a row of `(inner states, states, controls, errors)`, each over its typical size. An
interval leads from one knot to the next, and carries the cost and the limits of the later one.
"""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.limits import affine_rows, smooth_slacks
from optctl.offline import block_diagonal, ipopt

from ._blend import blended
from ._problem import NO_SIZE, Problem

_POINTS = (1 / 3, 1.0)
_WEIGHTS = ((5 / 12, -1 / 12), (3 / 4, 1 / 4))
_INSIDE = 0.02  # the share of each condition of validity at the start that must be left
# IPOPT's first barrier, for each attempt. A large one can push the search far from a good guess.
_BARRIERS = (1e-5, 1e-3)
_SETTINGS = {
    "max_iter": 300,
    "tol": 1e-6,
    "constr_viol_tol": 1e-6,
    "acceptable_tol": 1e-3,
    "acceptable_constr_viol_tol": 1e-5,
    "acceptable_iter": 5,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
}


class Collocation:
    """The program of a problem on some knots, which `solve` improves a window at a time.

    Args:
        problem: The problem.
        knots: Its samples at which the controls are free. They are linear in between.
        guess: The states and the controls at each knot.
    """

    def __init__(self, problem: Problem, knots: Indices, guess: Array) -> None:
        self._problem, plant, n = problem, problem.plant, len(problem.plant.states)
        names = plant.states + problem.controls
        rows = np.vstack([[problem.start[name] for name in names], guess])
        # What a state has piled up by the end of the profile says nothing of its size.
        self._piles_up = np.isin(names, plant.accumulating)
        largest = np.where(self._piles_up, np.abs(rows[0]), np.abs(rows).max(axis=0))
        sizes = np.fmax(largest, [abs(plant.nominal[name]) for name in names])
        self._sizes = np.where(sizes > NO_SIZE, sizes, 1.0)
        self._own = slice(n, n + len(names))
        # The first interval leads from the start to the first sample, and takes no time.
        lengths = np.diff(knots, prepend=0)
        worth = (np.maximum(lengths, 1) + np.append(lengths[1:], 1)) / 2
        given = np.column_stack([values[knots] for values in problem.given.values()])
        earlier = np.vstack([given[:1], given[:-1]])
        self._data = np.column_stack([lengths, worth, earlier, given])
        x, u = (
            np.array([problem.start[k] for k in names]) for names in (plant.states, plant.inputs)
        )
        self._model = blended(plant.function(), [x, u])
        self._valid_at_start = plant.function()(x, u)[2]
        rows, errors = rows / self._sizes, 0 if problem.cost == "squared" else len(problem.weights)
        self._rows = np.hstack([rows[:, :n], rows, np.zeros((len(rows), errors))])
        self._bounds = np.outer([-np.inf, np.inf], np.ones(self._rows.shape[1]))
        ranges = [plant.ranges.get(name, (-np.inf, np.inf)) for name in problem.controls]
        self._bounds[:, 2 * n : self._own.stop] = np.transpose(ranges) / self._sizes[n:]
        # Equations have a kink where an accumulating state runs out. Its lower limit becomes a
        # bound, since IPOPT may cross a limit during its search, but never a bound.
        for i in np.flatnonzero(self._piles_up):
            self._bounds[0, [i, n + i]] = _floor(problem, names[i]) / self._sizes[i]
        self._solvers: dict[tuple[int, float], casadi.Function] = {}
        self._derive()

    @property
    def values(self) -> Array:
        """The states and the controls at each knot."""
        return self._rows[1:, self._own] * self._sizes

    def solve(self, window: slice) -> str:
        """Optimize some knots, from the knot before them. Return IPOPT's status if it fails."""
        rows = self._rows[1:][window]
        count, (lowest, highest) = len(rows), np.tile(self._bounds, len(rows))
        is_defect = np.arange(self._point.numel_out(0)) < 2 * self._own.start
        most = np.tile(np.where(is_defect, 0, np.inf), count)
        data = np.append(self._rows[window.start], self._data[window])
        for barrier in _BARRIERS:
            if (count, barrier) not in self._solvers:
                self._solvers = {(count, barrier): self._solver(count, barrier)}
            solver = self._solvers[count, barrier]
            found = solver(x0=rows.ravel(), p=data, lbx=lowest, ubx=highest, lbg=0, ubg=most)
            if solver.stats()["success"]:
                guessed = rows[-1, self._own].copy()
                rows[:] = found["x"].full().reshape(rows.shape)
                self._go_on(window.stop, rows[-1, self._own] - guessed)
                return ""
        return solver.stats()["return_status"]

    def _go_on(self, knot: int, change: Array) -> None:
        """Shift the guess from a knot on, so that what has piled up does not jump there."""
        shift = change * self._piles_up
        self._rows[1 + knot :, : self._own.stop] += np.append(shift[: self._own.start], shift)

    def _at(self, x: Any, held: Any) -> tuple[dict[str, Any], Any, Any]:
        """Return the signals by name, `dx/dt`, and the conditions of validity.

        The states and the controls are scaled; `held` has the controls, then what is given.
        """
        problem, plant = self._problem, self._problem.plant
        sizes = np.append(self._sizes, np.ones(len(problem.given)))
        values = casadi.vertsplit(casadi.vertcat(x, held) * sizes)
        named = dict(zip((*plant.states, *problem.controls, *problem.given), values, strict=True))
        x, u = (casadi.vertcat(*map(named.get, names)) for names in (plant.states, plant.inputs))
        rate, y, valid = self._model(x, u)
        named.update(zip(plant.outputs, casadi.vertsplit(y), strict=True))
        return named, rate / sizes[: len(plant.states)], valid

    def _slacks(self, signals: Mapping[str, Any], rates: Mapping[str, Any]) -> casadi.SX:
        rows = []
        for limit in self._problem.limits:
            size = self._problem.size(limit.signals)
            rows += [slack / size for slack in smooth_slacks(limit, signals, rates)]
        return casadi.vertcat(casadi.SX(0, 1), *rows)

    def _interval(self, w: casadi.SX, data: casadi.SX) -> list[casadi.SX]:
        """Return the cost, and a column of the defects and then of what must not be below 0."""
        problem, n, end = self._problem, self._own.start, self._own.stop
        length, worth, samples = data[0], data[1], casadi.fmax(data[0], 1)
        (first, last), (earlier, later) = casadi.vertsplit_n(w, 2), casadi.vertsplit_n(data[2:], 2)
        x0, x1, x2, above = first[n : 2 * n], last[:n], last[n : 2 * n], last[end:, 0]
        held = casadi.vertcat(first[2 * n : end], earlier)
        move = casadi.vertcat(last[2 * n : end], later) - held
        # The line that fits the held samples best; over a single sample it is flat.
        shares = [(time - 0.5) * (1 - samples**-2) + (1 - 1 / samples) / 2 for time in _POINTS]
        f1, f2 = (self._at(x, held + s * move)[1] for x, s in zip((x1, x2), shares, strict=True))
        rows = [
            x - x0 - length * problem.dt * (a * f1 + b * f2)
            for x, (a, b) in zip((x1, x2), _WEIGHTS, strict=True)
        ]
        (old, *_), (now, _, valid) = self._at(x0, held), self._at(x2, held + move)
        rates = {name: (now[name] - old[name]) / (samples * problem.dt) for name in now}
        rows += [self._slacks(now, rates), valid / self._valid_at_start - _INSIDE]
        if self._data[:, 0].max() > 1:  # the samples between knots must keep the limits too
            waived = 1e3 * (length < 2)  # this interval has no sample inside
            for time, x in ((1 / 3, x1), (2 / 3, x1 + (x2 - x0) / 3)):
                rows.append(self._slacks(self._at(x, held + time * move)[0], rates) + waived)
        errors = casadi.vertcat(*problem.errors(now)) / problem.error_size
        rows += [above - errors, above + errors] if above.numel() else []
        cost = worth * (casadi.sum1(above) if above.numel() else casadi.sumsqr(errors))
        cost += problem.smoothing * casadi.sumsqr(move[: len(problem.controls)]) / samples
        return casadi.cse([cost / self._data[:, 1].mean(), casadi.vertcat(*rows)])

    def _derive(self) -> None:
        """Make the functions of one interval."""
        w = casadi.SX.sym("w", 2 * self._rows.shape[1])
        p = casadi.SX.sym("p", self._data.shape[1])
        f, g = self._interval(w, p)
        sigma, multipliers = casadi.SX.sym("s"), casadi.SX.sym("m", g.numel())
        hessian = casadi.triu(casadi.hessian(sigma * f + casadi.dot(multipliers, g), w)[0])
        # IPOPT steps back from a value that is NaN, but gives up at a slope that is. This term is
        # too small to matter, and makes the values NaN wherever a slope is.
        poison = 1e-300 * casadi.sum1(casadi.gradient(casadi.sum1(g), w))
        shared = {"cse": True}
        self._cost = casadi.Function("cost", [w, p], [f])
        self._point = casadi.Function("point", [w, p], [g + poison], shared)
        self._slopes = casadi.Function("slopes", [w, p], [casadi.jacobian(g, w)], shared)
        self._curvature = casadi.Function("curve", [w, p, sigma, multipliers], [hessian], shared)

    def _solver(self, count: int, barrier: float) -> casadi.Function:
        width = self._rows.shape[1]
        x = casadi.MX.sym("x", width * count)
        p = casadi.MX.sym("p", width + self._point.numel_in(1) * count)
        rows = casadi.reshape(casadi.vertcat(p[:width], x), width, count + 1)
        columns = casadi.vertcat(rows[:, :-1], rows[:, 1:]), casadi.reshape(p[width:], -1, count)
        pick = casadi.evalf(casadi.jacobian(casadi.vec(columns[0]), x))
        g = casadi.vec(self._point.map(count)(*columns))

        def curvature(sigma: casadi.MX, multipliers: casadi.MX) -> casadi.MX:
            each = casadi.reshape(multipliers, -1, count)
            blocks = block_diagonal(self._curvature, count, *columns, sigma, each)
            return casadi.mtimes([pick.T, blocks, pick])

        slopes = casadi.mtimes(block_diagonal(self._slopes, count, *columns), pick)
        program = {"x": x, "p": p, "f": casadi.sum2(self._cost.map(count)(*columns)), "g": g}
        return ipopt(program, slopes, curvature, {**_SETTINGS, "mu_init": barrier})


def _floor(problem: Problem, name: str) -> float:
    """Return the lowest value that the linear limits on a signal alone allow it."""
    rows = (
        row
        for limit in problem.limits
        if limit.is_linear
        for row in affine_rows(limit, dict.fromkeys(limit.signals, 0.0))
        if list(row.terms) == [("signal", name)] and row.terms["signal", name] < 0
    )
    return max((-row.constant / row.terms["signal", name] for row in rows), default=-np.inf)
