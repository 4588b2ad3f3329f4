"""A predictive controller's optimization problem, as the matrices of a QP."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl._core.arrays import Array
from optctl._core.errors import SizeLimitError
from optctl._core.names import index_of
from optctl.solvers import MAX_DENSE_ENTRIES, SOLVERS

from ._cost import Cost
from ._forms import Prediction, condensed, each_step, known_count, uncondensed
from ._rows import TERMINAL_NAME, Rows, TerminalSet

_FORMS = ("auto", "condensed", "sparse")
# The condensed form has the faster step wherever it fits, but past this its set-up takes seconds.
_CONDENSED_ENTRIES = 5_000_000


class Problem:
    """Minimize `z' P z / 2 + (F known)' z` with `bounds[0] <= A z + B known <= bounds[1]`.

    `known` is as in `_forms`, followed by `r[0], r[1] - r[0], ..., r[N] - r[0]`. The rows are the
    limits step by step, the terminal set, and the dynamics.

    Attributes:
        step: For each row of a limit, its step.
        source: For each row of a limit, its place in `rows`.
        sizes: How far each row but the dynamics moves for a change of plan that costs 1.
        out_of_reach: For each row of a limit, whether no move changes it.
        inputs: The controls at the steps 0 to N, from `z` and the known values but `r`.
        outputs: Likewise the outputs.
        first: The controls at step 0, from `z` and the two known snapshots.
    """

    def __init__(
        self, cost: Cost, rows: Rows, terminal: TerminalSet, form: str, solver: str
    ) -> None:
        self.cost, self.rows, self.terminal = cost, rows, terminal
        model, N = cost.model, cost.tuning.horizon
        covered = rows.steps(model, N)
        if terminal.has_limits:
            covered[N] &= rows.softness > 0
        self.step, self.source = np.nonzero(covered)
        self.form = _choose_form(cost, len(self.step) + len(terminal.upper), form, solver)
        build = condensed if self.form == "condensed" else uncondensed
        probes = [np.eye(model.size)[model.u], model.outputs, rows.now, rows.before]
        prediction = build(cost, probes)
        inputs, outputs, now, before = prediction.signals
        self.inputs, self.outputs = inputs[len(probes[0]) :], outputs[len(probes[1]) :]
        self.planned = len(prediction.scale)
        self.P, self.F = self._quadratic(prediction, self.inputs - inputs[: self.inputs.shape[0]])

        last, final = prediction.ending
        places = np.flatnonzero(covered)
        limits = now[places + len(rows.now)] + before[places]
        ending = sparse.csr_array(terminal.now) @ final + sparse.csr_array(terminal.before) @ last
        sizes, free, scale = terminal.sizes(cost)
        self.sizes = np.append(cost.sizes(rows.now, rows.before, rows.spans)[self.source], sizes)
        both = sparse.vstack(list(map(sparse.csr_array, (limits, ending, prediction.dynamics))))
        self.A, self.B = both[:, : self.planned], both[:, self.planned :]
        self.B.resize(both.shape[0], self.F.shape[1])
        self.scale = prediction.scale
        # No preview reaches the first controls but through the variables.
        first = sparse.csr_array(self.inputs[: len(probes[0])]).toarray()
        self.first = first[:, : self.planned + 2 * model.size].copy()
        self._drop_rounding_noise()
        self._add_free_variables(free, scale)
        self.bounds = np.zeros((2, both.shape[0]))
        self.bounds[0, len(self.step) : len(self.sizes)] = -np.inf
        self.bounds[1, len(self.step) : len(self.sizes)] = terminal.upper
        self._set_bounds()

    def with_bounds(self, rows: Rows) -> "Problem":
        """Return the problem with the bounds and the names of rows that are otherwise the same."""
        other = copy.copy(self)
        other.rows, other.bounds = rows, self.bounds.copy()
        other._set_bounds()
        return other

    def condensed(self) -> "Problem":
        """Return the same problem in the condensed form."""
        if self.form == "condensed":
            return self
        return Problem(self.cost, self.rows, self.terminal, "condensed", "kernel")

    def _set_bounds(self) -> None:
        rows, count = self.rows, len(self.step)
        # An earlier plan left these rows where they are, to within its solver's tolerance.
        leeway = 1e-6 * self.sizes[:count] * self.out_of_reach
        self.bounds[:, :count] = rows.lower[self.source] - leeway, rows.upper[self.source] + leeway

    def describe(self, row: int, is_upper: bool) -> tuple[str, int]:
        """Return the limit that a side of a row comes from, and its step."""
        if row >= len(self.step):
            return TERMINAL_NAME, self.cost.tuning.horizon
        return self.rows.names[self.source[row]][int(is_upper)], int(self.step[row])

    def unconstrained_law(self) -> Array:
        """Return the first controls from `known`, when no limit is active."""
        from scipy.sparse.linalg import splu

        planned, first = self.planned, self.first
        dynamics = self.A[len(self.sizes) :, :planned]
        conditions = sparse.block_array(
            [[self.P[:planned, :planned], dynamics.T], [dynamics, None]]
        )
        picks = np.pad(first[:, :planned], ((0, 0), (0, dynamics.shape[0])))
        adjoint = splu(conditions.tocsc()).solve(picks.T).T
        law = -adjoint @ sparse.vstack([self.F[:planned], self.B[len(self.sizes) :]])
        law[:, : first.shape[1] - planned] += first[:, planned:]
        return law

    def _quadratic(self, prediction: Prediction, moves: Any) -> tuple[Any, Any]:
        """Return `P` and `F`."""
        cost, planned, size = self.cost, self.planned, self.cost.model.size
        tuning, N = cost.tuning, cost.tuning.horizon
        m, p = len(tuning.S), len(tuning.Q)
        outputs, final = self.outputs[:-p], prediction.ending[1]
        counted = 1.0 * (np.arange(N) >= tuning.first)
        terms = [
            (outputs, sparse.kron(sparse.diags_array(counted), tuning.Q, format="csr")),
            (moves[:-m], each_step(N, tuning.S)),
            (self.inputs[:-m], each_step(N, tuning.R)),
            (final, sparse.csr_array(cost.final[:size, :size])),
        ]
        gradient: Any = sum(signal[:, :planned].T @ (weight @ signal) for signal, weight in terms)
        on_references = sparse.hstack(
            [
                sparse.csr_array(-outputs[:, :planned].T @ terms[0][1]),
                sparse.csr_array(final[:, :planned].T @ cost.final[:size, size:]),
            ]
        )
        from_differences = sparse.eye_array(N + 1, format="lil")
        from_differences[:, 0] = 1.0
        on_references = on_references @ sparse.kron(from_differences, sparse.eye_array(p))
        P = sparse.eye_array(planned) if self.form == "condensed" else gradient[:, :planned]
        F = sparse.hstack([sparse.csr_array(gradient[:, planned:]), on_references])
        return sparse.csr_array((P + P.T) / 2), sparse.csr_array(F)

    def _drop_rounding_noise(self) -> None:
        """Find and zero the limits' rows that no move reaches, such as those behind a delay."""
        count, kept = len(self.step), np.ones(self.A.shape[0])
        lengths = np.sqrt((self.A * self.A) @ self.scale**2)
        self.out_of_reach = lengths[:count] <= 1e-12 * self.sizes[:count]
        kept[:count] = ~self.out_of_reach
        self.A = sparse.diags_array(kept) @ self.A

    def _add_free_variables(self, free: Array, scale: Array) -> None:
        """Add the terminal set's own variables, which cost nothing."""
        columns = np.zeros((self.A.shape[0], len(scale)))
        columns[len(self.step) : len(self.sizes)] = free
        self.A = sparse.hstack([self.A, sparse.csr_array(columns)], format="csr")
        self.scale = np.concatenate([self.scale, scale])
        self.P.resize(len(self.scale), len(self.scale))
        self.F.resize(len(self.scale), self.F.shape[1])


def _choose_form(cost: Cost, rows: int, form: str, solver: str) -> str:
    form = _FORMS[index_of(form, _FORMS, "form")]
    solver = SOLVERS[index_of(solver, SOLVERS, "solver")]
    variables = len(cost.tuning.S) * len(cost.tuning.moves)
    signals = cost.tuning.horizon * (len(cost.tuning.S) + len(cost.tuning.Q)) + 2 * rows
    fits = signals * (variables + known_count(cost)) <= MAX_DENSE_ENTRIES
    if form == "auto":
        is_small = variables * (variables + rows) <= _CONDENSED_ENTRIES
        return (
            "condensed"
            if solver in ("daqp", "kernel") or (solver == "auto" and is_small and fits)
            else "sparse"
        )
    if form == "condensed" and not fits:
        raise SizeLimitError(
            f"the condensed form of {variables} variables and {rows} rows is too large; "
            "use form='sparse'"
        )
    return form
