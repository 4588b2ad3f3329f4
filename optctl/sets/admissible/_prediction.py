"""What a loop's limits will read at each later step, if its inputs are held."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SizeLimitError
from optctl._core.jit import vector_kernel
from optctl._core.limits import MAX_ROWS, Limit
from optctl._core.names import indices_of
from optctl.linear import LinearSystem, limit_rows

from ._disturbance import Disturbance

MAX_STATES = 500  # besides those of a long dead time
MAX_DELAYS = 2100
_LONG_DELAY = 100  # samples
MAX_ENTRIES = 40_000_000
STEADY = -1
MATRICES = ("Hx", "Hv", "Hd", "Hprev", "Hy", "Hdx", "Hdd")


def limited_outputs(system: LinearSystem, limits: Iterable[Limit]) -> tuple[str, ...]:
    """Return the outputs that some limit names, in the system's order."""
    named = {name for limit in limits for name in limit.signals}
    return tuple(name for name in system.outputs if name in named)


def held_inputs(system: LinearSystem, measured: bool) -> list[int]:
    """Return the positions of the controls, and then of the disturbances if they are measured."""
    return indices_of(system.controls + (system.disturbances if measured else ()), system.inputs)


def long_delays(system: LinearSystem) -> int:
    """Return how many states only pass on another's value, if they are many; else 0."""
    if len(A := system.A) < _LONG_DELAY:
        return 0
    delays = int(((np.count_nonzero(A, axis=1) <= 1) & (A.diagonal() == 0)).sum())
    return delays if delays >= _LONG_DELAY else 0


@vector_kernel
def _fill_powers(table: Array, A: Array) -> None:
    """Make `table[:, j]` equal to `table[:, 0] A^j`, step by step: squaring loses digits."""
    rows, steps, n = table.shape
    # Row k of `A` is zero outside `starts[k]:stops[k]`, which for a dead time is a single entry.
    starts, stops = np.full(n, n), np.full(n, 0)
    for k in range(n):
        for column in range(n):
            if A[k, column] != 0:
                starts[k], stops[k] = min(starts[k], column), column + 1
    for j in range(1, steps):
        for i in range(rows):
            for k in range(n):
                value = table[i, j - 1, k]
                if abs(value) > 1e-200:  # arithmetic near underflow is slow
                    for column in range(np.uint64(starts[k]), np.uint64(stops[k])):
                        table[i, j, column] += value * A[k, column]


class Prediction:
    """The limits' rows along a loop, in deviations from its rest at the operating point.

    With `e = x - X u` the distance from rest, row i reads `c[i] A^j e + gain[i] u` at step j, or at
    step `j + 1` if it holds a rate. It must not pass `s[i]`, less what a disturbance can add.

    Attributes:
        rows: The limits over the signals.
        on_signals: Their coefficients on the outputs, the inputs and the states, side by side.
        on_rates: The same for the rates of those.
        held: The positions of the inputs `u`.
        has_rate: Whether each row holds a rate.
        peak: The largest size of each row's response to a unit step of each input.
        sway: The most that the disturbance ever adds to each row.
        most_steps: How many steps of all rows fit into the limit on memory.
        x0: The state at rest, with the disturbance at its center.
    """

    def __init__(
        self, system: LinearSystem, limits: tuple[Limit, ...], noise: Disturbance | None, steps: int
    ) -> None:
        A, dt = system.A, cast(float, system.dt)
        self.system, self.noise = system, noise
        self.rows = rows = limit_rows(system, limits)
        if len(rows.s) > MAX_ROWS:
            raise SizeLimitError(
                f"the limits have {len(rows.s)} rows, but at most {MAX_ROWS} are allowed; drop some"
            )
        self.on_signals = np.concatenate([rows.Sy, rows.Su, rows.Sx], axis=1)
        self.on_rates = np.concatenate([rows.Ry, rows.Ru, rows.Rx], axis=1)
        self.held = held_inputs(system, measured=noise is None)
        self.Cs, self.Ds = rows.Sy @ system.C + rows.Sx, rows.Sy @ system.D + rows.Su
        self.Cr, self.Dr = (rows.Ry @ system.C + rows.Rx) / dt, (rows.Ry @ system.D + rows.Ru) / dt
        self.has_rate = np.asarray(self.Cr.any(axis=1) | self.Dr.any(axis=1))
        self._lead = (self.Cs + self.Cr) * self.has_rate[:, None]
        self._to_rest = np.eye(len(A)) - A
        self._inverse = np.linalg.inv(self._to_rest)
        self.c = self.Cs - self._lead @ self._to_rest
        self._powers = np.zeros((len(self.c), 0, len(A)))
        self.most_steps = MAX_ENTRIES // max(len(self.c) * (len(A) + len(self.held)), 1)

        self.X = self._rest_under(system.B[:, self.held])
        gain = self.Cs @ self.X + self.Ds[:, self.held]
        self.peak = np.abs(gain[:, None] - self.powers(steps) @ self.X).max(axis=1)
        self.gain = np.where(np.abs(gain) > 1e-11 * self.peak, gain, 0.0)
        self.s, self.x0 = np.minimum(rows.s, 1e100), system.x0  # beyond that, squares overflow
        self.sway = self._at_once = self._at_first = np.zeros(len(rows.s))
        if noise:
            E, offset = noise.entry(system), noise.offset(system)
            shift = self._rest_under(E @ offset)
            self.x0 = system.x0 + shift
            self.s = self.s - self.Cs @ shift - noise.share(self.Ds) @ offset
            now, before = noise.share(self.Ds + self.Dr), noise.share(-self.Dr)
            self._at_once = noise.support(now) + noise.support(before)
            self._at_first = self._at_once + noise.support(self._lead @ E)
            self.sway = self._at_first + noise.total(self.c, system)

    def _rest_under(self, push: Array) -> Array:
        """Solve `(I - A) x = push`. The refinement makes the states' units irrelevant."""
        x = self._inverse @ push
        return x + self._inverse @ (push - self._to_rest @ x)

    def powers(self, steps: int) -> Array:
        """Return `c[i] A^j` at `[i, j]`."""
        rows, known, n = self._powers.shape
        if steps > known:
            if steps > self.most_steps:
                raise SizeLimitError(
                    f"{rows} limit rows over {steps} steps in {n} states pass the limit of "
                    f"{MAX_ENTRIES:,} numbers; sample more slowly, or use fewer limits or states"
                )
            self._powers = np.zeros((rows, steps, n))
            self._powers[:, 0] = self.c
            _fill_powers(self._powers, self.system.A.copy())
        return self._powers[:, :steps]

    def tightening(self, steps: int) -> Array:
        """Return the most that the disturbance has added to row i by the j-th step, at `[i, j]`."""
        if not self.noise:
            return np.zeros((len(self.c), steps))
        gains = self.noise.support(self.powers(steps) @ self.noise.entry(self.system))
        return self._at_first[:, None] + np.cumsum(gains, axis=1) - gains

    def steady_rows(self, incremental: bool) -> Array:
        """Return the rows at rest: over the inputs, or over the signals if offsets are free."""
        if not incremental:
            return self.gain
        return self.on_signals[:, self.on_signals.any(axis=0)]

    def opening_rows(self, incremental: bool) -> Indices:
        """Return the rows with a rate that count at step 0, where they need the sample before."""
        controls = self.held[: len(self.system.controls)]
        return np.flatnonzero(
            self.has_rate & (incremental | (self.Ds + self.Dr)[:, controls].any(axis=1))
        )

    def matrices(
        self, index: Indices, step: Indices, margin: Array, incremental: bool
    ) -> dict[str, Array]:
        """Return the rows `index` at the steps `step`, as a set holds them, in absolute values.

        Sums over steps are added up term by term, so that what has no effect has an exact zero.
        """
        system, rows, held = self.system, self.rows, self.held
        steady, has_rate = step == STEADY, self.has_rate[index]
        opening = (step == 0) & has_rate
        j = np.maximum(step - has_rate, 0)
        powers = self.powers(int(j.max(initial=0)) + 1)
        # The row's change from now on is K times the coming change of the state.
        K = powers.cumsum(axis=1)[index, j - 1]
        K[j == 0] = 0.0
        K += self._lead.take(index, axis=0)
        K[opening] = 0.0
        Hu = (self.Ds.take(index, axis=0) + K @ system.B)[:, held]
        Hu[steady] = self.gain[index[steady]]
        h = self.s[index] - self.tightening(powers.shape[1])[index, j]
        h[steady] = (self.s - self.sway - margin)[index[steady]]
        h[opening] = (self.s - self._at_once)[index[opening]]
        Hdx, Hdu, Hy = np.zeros(K.shape), np.zeros(Hu.shape), np.zeros((len(h), 0))
        Hdx[opening], Hdu[opening] = self.Cr[index[opening]], self.Dr[index[opening]][:, held]
        if incremental:
            sums = self.Cs @ self._inverse
            K[steady] = (sums + (self.Cs - sums @ self._to_rest) @ self._inverse)[index[steady]]
            Hx, Hdx = rows.Sx[index], Hdx + K @ system.A
            on_inputs = rows.Su[:, held][index]
            Hu, Hdu = on_inputs, Hdu + Hu - on_inputs
            outputs = indices_of(limited_outputs(system, rows.limits), system.outputs)
            Hy = rows.Sy[:, outputs][index]
            h += Hy @ system.y0[outputs]
        else:
            Hx = powers[index, j]
            Hx[steady], Hx[opening] = 0.0, self.Cs[index[opening]]
        h += Hx @ self.x0 + Hu @ system.u0[held]
        m = len(system.controls)
        blocks = Hx, (Hu + Hdu)[:, :m], Hu[:, m:], 0.0 - Hdu[:, :m], Hy, Hdx, Hdu[:, m:]
        return {**dict(zip(MATRICES, blocks, strict=True)), "h": h}
