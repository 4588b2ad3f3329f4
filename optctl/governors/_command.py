"""Governors that solve a quadratic program at each step: command and vector."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_weight
from optctl._core.names import index_of
from optctl.sets import AdmissibleSet
from optctl.solvers import QuadraticProgram

from ._governor import Governor
from ._kernels import HELD_BACK, OUTSIDE, REACHED, ROUNDING, VIOLATION, observe

_BISECTIONS = 8


class CommandGovernor(Governor):
    """The admissible `v` that minimizes `(v - r)' W (v - r)` (Bemporad, Casavola and Mosca, 1997).

    Outside the set it makes no row worse, and takes the least violation that is on offer; with
    `recovery`, it undoes no more than that share at each step. If the solver fails, it holds `v`,
    which is admissible, and `info.status` is `"fallback"`.

    Args:
        admissible: The loop's admissible set. See `Governor` for the other keyword arguments.
        weight: `W`: a number, a diagonal or a matrix.
        band: By name, how far a reference may depart from its request, as a share of that. The
            limits come first.
        solver: `"daqp"`, `"osqp"` or `"auto"`.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0)
        >>> governor = CommandGovernor(maximal_admissible_set(loop, "u1 + u2 <= 1"), [1, 3])
        >>> governor.step([1.0, 1.0], [0.0, 0.0]).round(6)
        array([0.25, 0.75])
    """

    def __init__(
        self,
        admissible: AdmissibleSet,
        weight: ArrayLike = 1.0,
        *,
        band: Mapping[str, float] | None = None,
        solver: str = "auto",
        incremental: bool = False,
        recovery: float = 0.0,
        filter_gain: float = 1.0,
        spike: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            admissible, incremental=incremental, recovery=recovery, filter_gain=filter_gain,
            spike=spike,
        )  # fmt: skip
        names, Hv = self.ports.references, self._memory.Hv
        self._weight = as_weight(weight, "weight", len(names), definite=True)
        self._band = np.full(len(names), np.inf)
        for name, share in (band or {}).items():
            width = as_positive(share, "band", allow_zero=True)
            self._band[index_of(name, names, "reference")] = width
        self._has_band = np.isfinite(self._band)
        self._movable = np.flatnonzero(Hv.any(axis=1))
        self._failure = ""
        self.settings |= {
            "weight": self._weight.tolist(),
            "band": dict(band or {}),
            "solver": solver,
        }
        self._set_up(self._weight, np.vstack([np.eye(len(names)), Hv[self._movable]]))

    def _set_up(self, P: Array, rows: Array) -> None:
        """Make the program. Its rows are the first move itself, the set's rows, then any others."""
        self._program = QuadraticProgram(P, rows, self.settings["solver"])
        self._lower, self._upper = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)

    def _reset(self, initial: Array) -> None:
        super()._reset(initial)
        # A first solve loads the kernels, which no step should have to wait for.
        memory, free = self._memory, np.full(len(self._upper), np.inf)
        y, scratch, d = np.zeros(memory.y.stop), memory.values.copy(), self._nominal_disturbance
        slack = self._work[0, : len(memory.h)]
        observe(initial, y, d, memory.table, memory.used, memory.x.stop, scratch, slack)
        self._program.solve(self._gradient(np.ones((self.preview or 1, len(initial)))), None, free)
        self._program.reset()

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        if self._estimates:
            measurement = self._estimated(measurement)
        memory, slack = self._memory, self._work[0, : len(self._row_names)]
        r, d = (reference[0], disturbance[0]) if self.preview else (reference, disturbance)
        observe(r, measurement, d, memory.table, memory.used, memory.x.stop, memory.values, slack)
        v = memory.values[memory.v]
        wanted = reference - v
        if self._is_free(wanted, slack):
            v[:], self._outcome = r, REACHED
            return v
        move = self._best_move(r, wanted, slack)
        after = slack - memory.Hv @ move
        is_outside = after.min(initial=0) < -VIOLATION
        if not (is_outside and self.admissible.exact is not None):
            v += move
            slack[:] = after
        self._outcome = OUTSIDE if is_outside else HELD_BACK
        self.status = "outside" if is_outside else "fallback" if self._failure else "ok"
        return v

    def _is_free(self, wanted: Array, slack: Array) -> bool:
        """Return whether the request itself is admissible, so that there is nothing to solve."""
        return bool((slack - self._memory.Hv @ wanted).min(initial=0) >= -ROUNDING)

    def _gradient(self, wanted: Array) -> Array:
        """Return the cost's linear term, for the moves from `v` that would meet the request."""
        return -self._weight @ wanted.ravel()

    def _box(self, r: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the least and the largest move of each reference."""
        width = self._band.copy()
        width[self._has_band] *= np.abs(r[self._has_band])
        return wanted - width, wanted + width

    def _best_move(self, r: Array, wanted: Array, slack: Array) -> Array:
        m, gradient = len(r), self._gradient(wanted)
        room = slack[self._movable]
        kept = np.maximum(room, 0.0)
        least = np.where(room < -VIOLATION, (self._recovery or 1.0) * room, kept)
        lower, upper = self._box(r, wanted.reshape(-1, m)[0])
        self._lower[:m], self._upper[:m], self._failure = lower, upper, ""
        move = self._solve(gradient, least)
        if move is None and ((lower > 0) | (upper < 0)).any():
            self._lower[:m], self._upper[:m] = np.minimum(lower, 0), np.maximum(upper, 0)
            move = self._solve(gradient, least)
        if move is None and least.min(initial=0) < 0:
            # Bisect on the violation that is left, from none up to what holding leaves.
            low, high = 0.0, -least.min()
            move = self._solve(gradient, kept)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                better = self._solve(gradient, np.minimum(least + middle, kept))
                low, high, move = (middle, high, move) if better is None else (low, middle, better)
        if move is None:
            self._failure = self._failure or "the solver found no reference"
            return np.zeros(m)
        # The solver's tolerance is wider than the set's, so the move is cut back to fit.
        self._failure, load = "", self._memory.Hv[self._movable] @ move
        over = load > kept + VIOLATION / 10
        return move * (kept[over] / load[over]).min(initial=1.0)

    def _solve(self, gradient: Array, room: Array) -> Array | None:
        m = len(self._band)
        self._upper[m : m + len(room)] = room
        result = self._program.solve(gradient, self._lower, self._upper)
        if result.status == "failed":
            self._failure = result.message
        return result.x[:m] if result.status == "optimal" else None

    def _trouble(self) -> str:
        return f"{self._failure}; the output is held" if self._failure else ""


class VectorGovernor(CommandGovernor):
    """`v = v_prev + K (r - v_prev)`, with a `kappa` from 0 to 1 for each reference on the diagonal.

    They minimize `(v - r)' W (v - r)` (see the tutorial of Kolmanovsky, Garone and Di Cairano,
    2014). The arguments are those of `CommandGovernor`; a `band` has no effect, since no reference
    moves away from its request.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0)
        >>> governor = VectorGovernor(maximal_admissible_set(loop, "u1 + u2 <= 1"))
        >>> governor.step([3.0, 0.5], [0.0, 0.0]).round(6) + 0
        array([1., 0.])
    """

    def _box(self, r: Array, wanted: Array) -> tuple[Array, Array]:
        return np.minimum(wanted, 0.0), np.maximum(wanted, 0.0)
