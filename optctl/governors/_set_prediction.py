"""The prediction from an admissible set."""

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import SINGLE, Block, Integers, Matrix, Vector, add_scaled, copy, kernel
from optctl.sets import STEADY, AdmissibleSet

from ._memory import Memory
from ._rows import ROUNDING, VIOLATION, Rows

_UNIT_ROUNDOFF = 2.0**-24


class Term(Block):
    """What one vector of signals adds to the set's rows.

    Attributes:
        used: The signals that any row depends on.
        H: What a unit of each of those adds to each row, one signal a line.
        error: In float, the most that a unit of each signal adds to the rounding of a slack.
    """

    used: Integers
    H: Matrix
    error: Vector

    def __init__(self, columns: Array) -> None:
        self.used = np.flatnonzero(columns.any(axis=0))
        self.H, self.largest = columns.T[self.used], np.abs(columns).max(axis=0, initial=0)

    @kernel
    def take(self, signals: Vector, slack: Vector) -> None:
        """Subtract the signals' part from the slack."""
        for k in range(len(self.used)):
            add_scaled(-signals[self.used[k]], self.H[k], slack)

    @kernel
    def rounding(self, signals: Vector) -> float:
        """Return the signals' part of the bound on rounding."""
        total = 0.0
        for k in range(len(self.error)):
            total += self.error[k] * abs(signals[k])
        return total


class SetPrediction(Rows):
    """The rows of an admissible set, at the measured state and the last references.

    Attributes:
        h: The bounds of the set's rows.
        least_error: In float, the part of the bound on rounding that depends on no signal.
        order: The set's rows in the order of these. First come those that recovery mends, which
            are the limits' steady rows that `v` can move. An operating range is no reason to move.
    """

    h: Vector
    x: Term
    y: Term
    dx: Term
    v_previous: Term
    d: Term
    dd: Term
    memory: Memory | None
    least_error: float

    def __init__(
        self, admissible: AdmissibleSet, gain: float, spike: Array, remembers: bool
    ) -> None:
        self.admissible = rows = admissible
        # What is only rounding must not let a reference seem able to mend a row.
        Hv = np.where(np.abs(rows.Hv) > 1e-11 * np.abs(rows.Hv).max(axis=0, initial=0), rows.Hv, 0)
        is_steady = (rows.row_steps == STEADY) & (rows.row_limits >= 0) & Hv.any(axis=1)
        self.order, self.steady = np.argsort(~is_steady, kind="stable"), int(is_steady.sum())
        names = np.array(rows.row_names, dtype=object)[self.order].tolist()
        self.lay_out(Hv[self.order].T, names)
        self.h, self.notes = rows.h[self.order], {"h": names}
        self.must_hold = rows.exact is not None
        self.x, self.y, self.dx, self.v_previous, self.d, self.dd = map(Term, self.columns())
        memory = Memory(admissible, gain, spike)
        uses_changes = rows.incremental or rows.Hdx.any() or rows.Hdd.any()
        self.memory = memory if remembers or uses_changes or memory.is_filtered else None

    def columns(self) -> list[Array]:
        """Return what `x`, `y`, `dx`, `v_previous`, `d` and `dd` add to the rows."""
        rows = self.admissible
        parts = rows.Hx, rows.Hy, rows.Hdx, rows.Hv + rows.Hprev, rows.Hd, rows.Hdd
        return [part[self.order] for part in parts]

    def allow_for(self, moves: int) -> None:
        """Bound a slack's error in float, with a factor of two to spare.

        Each constant, input, product and sum is off by at most the unit roundoff of its size.
        """
        terms = self.x, self.y, self.dx, self.v_previous, self.d, self.dd
        products = sum(len(term.used) for term in terms) + len(self.v)
        self.gamma = gamma = 2 * _UNIT_ROUNDOFF * (products + 3 * moves + 4)
        for term in terms:
            term.error = gamma * term.largest
        slopes = np.abs(self.slope).max(axis=1, initial=0)
        self.v_previous.error = gamma * np.maximum(self.v_previous.largest, slopes)
        # A change is the difference of two readings, and so carries the rounding of both.
        self.x.error += 4 * _UNIT_ROUNDOFF * self.dx.largest
        self.d.error += 4 * _UNIT_ROUNDOFF * self.dd.largest
        self.least_error = gamma * np.abs(self.h).max(initial=1.0)

    def margin(self) -> float:
        """Return how far inside the rows the governor stays in float, at the operating point."""
        rows, system = self.admissible, self.admissible.system
        limited = rows.limited_outputs if rows.incremental else ()
        names = system.states + limited + system.controls + rows.disturbances
        values = [system.operating_point[name] for name in names]
        weights = np.concatenate([self.x.error, self.y.error, self.v_previous.error, self.d.error])
        return 3 * float(self.least_error + weights @ np.abs(values))

    @kernel
    def reset(self) -> None:
        if self.memory:
            self.memory.started = False

    @kernel
    def predict(self, r: Vector, y: Vector, d: Vector) -> None:
        """Find the slack of each row under the last references."""
        slack, memory = self.slack, self.memory
        copy(self.h, slack)
        if memory:
            memory.observe(y, d[: len(memory.d)], self.v)
            self.x.take(memory.x, slack)
            self.y.take(memory.y, slack)
            self.dx.take(memory.dx, slack)
            self.dd.take(memory.dd, slack)
        else:
            self.x.take(y, slack)
        self.v_previous.take(self.v, slack)
        self.d.take(d, slack)
        if SINGLE:
            error = self.least_error + self.v_previous.rounding(self.v) + self.d.rounding(d)
            if memory:
                error += self.x.rounding(memory.x) + self.y.rounding(memory.y)
                error += self.dx.rounding(memory.dx) + self.dd.rounding(memory.dd)
            else:
                error += self.x.rounding(y)
            for i in range(len(slack)):
                slack[i] -= 3 * error
            # Only a state that is surely outside is reported, but a hold must surely be safe.
            self.tolerance, self.broken = error, -(2 if self.must_hold else 4) * error
        else:
            self.tolerance, self.broken = ROUNDING, -VIOLATION

    @kernel
    def skip(self) -> None:
        if self.memory:
            self.memory.skip(self.v)
