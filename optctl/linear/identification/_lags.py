"""One output as a sum of lags of first or second order, each behind its own dead time."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optctl._core.arrays import Array
from optctl._core.jit import kernel

from ._refine import CHUNK

GAIN, LEAD, LAG, SECOND, DELAY = range(5)
STABLE, INTEGRATING, UNSTABLE = "stable", "integrating", "unstable"
_NUDGE = 1e-6  # of a parameter, for its slope


@dataclass(frozen=True)
class Lags:
    """For each input, `(gain + lead s) exp(-delay s) / denominator(s)`.

    With `T = exp(lag)` and `r = exp(second)`, the denominator is

        stable        T s + 1      or   r T^2 s^2 + T s + 1
        integrating   s            or   s (r s + 1)
        unstable      1 - T s      or   (1 - T s) (r s + 1)

    Unless the plant is stable, all inputs share the first one's denominator: two copies of an
    unstable mode would make a model that no controller can stabilize.

    An unstable mode is simulated backward from the end of the log, where it decays. The squared
    error times the squared `growth` is then that of the best prediction one step ahead, and this
    is what makes a test under feedback give the plant and not the controller's inverse.
    """

    kind: str
    table: Array  # a row an input, and the columns GAIN to DELAY
    lowest: Array
    highest: Array
    orders: tuple[int, ...]

    @classmethod
    def first_order(cls, kind: str, lags: Array, delays: Array, longest: Array) -> "Lags":
        """Return a model without gain. `longest` has the most of a lag and of a dead time."""
        table = np.zeros((len(lags), 5))
        table[:, LAG], table[:, DELAY] = np.log(lags), delays
        lowest, highest = table.copy(), table.copy()
        lowest[:, GAIN], highest[:, GAIN] = -np.inf, np.inf
        lowest[:, DELAY], highest[:, DELAY] = 0.0, longest[1]
        own = slice({STABLE: len(lags), INTEGRATING: 0, UNSTABLE: 1}[kind])
        lowest[own, LAG], highest[own, LAG] = (-3.0 if kind == STABLE else 0.0), np.log(longest[0])
        return cls(kind, table, lowest, highest, (1,) * len(lags))

    def changed(self, j: int, column: int, value: float, *bounds: float) -> "Lags":
        """Return the model with one parameter at a value: between new bounds, or else fixed."""
        tables = self.table.copy(), self.lowest.copy(), self.highest.copy()
        for table, entry in zip(tables, (value, *(bounds or (value, value))), strict=True):
            table[j, column] = entry
        return replace(self, table=tables[0], lowest=tables[1], highest=tables[2])

    def with_second_lag(self, j: int, lag: float, second: float, sooner: float) -> "Lags":
        """Return the model with a denominator of second order, and less dead time by `sooner`."""
        is_shared = self.kind != STABLE
        orders = tuple(2 if is_shared or k == j else n for k, n in enumerate(self.orders))
        model = self.changed(j, SECOND, math.log(second), -12.0 + 9.0 * is_shared, 12.0)
        model.table[j, LAG] = math.log(lag)
        model.table[slice(None) if is_shared else j, DELAY] -= sooner
        return replace(model, orders=orders).at(model.table.clip(model.lowest, model.highest))

    def without_gain(self) -> "Lags":
        return self.at(self.table * [0, 0, 1, 1, 1])

    @property
    def theta(self) -> Array:
        return self.table.ravel()

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lowest.ravel(), self.highest.ravel()

    @property
    def order(self) -> int:
        return sum(self.orders) if self.kind == STABLE else self.orders[0]

    @property
    def size(self) -> int:
        return int((self.lowest < self.highest).sum())

    @cached_property
    def growth(self) -> tuple[float, Array]:
        rate = math.exp(-self.table[0, LAG]) if self.kind == UNSTABLE else 0.0
        return math.exp(rate), -rate * np.eye(self.table.size)[LAG]

    def at(self, theta: Array) -> "Lags":
        return replace(self, table=theta.reshape(self.table.shape))

    def denominator(self, j: int) -> Array:
        """Return an input's denominator, with the highest power first."""
        lag, second = np.exp(self.table[j * (self.kind == STABLE), [LAG, SECOND]])
        first = {STABLE: [lag, 1.0], INTEGRATING: [1.0, 0.0], UNSTABLE: [-lag, 1.0]}[self.kind]
        if self.orders[j] == 1:
            return np.array(first)
        if self.kind == STABLE:
            return np.array([second * lag**2, *first])
        return np.convolve(first, [second, 1.0])

    def transfer(self, _: int, j: int) -> tuple[Array, Array]:
        """Return an input's numerator and denominator in `s`."""
        columns = [LEAD, GAIN] if self.table[j, LEAD] else [GAIN]
        return self.table[j, columns], self.denominator(j)

    def figures(self) -> Array:
        """The time scale is the sum of the time constants, or one over a natural frequency."""
        denominators = (np.abs(self.denominator(j))[::-1] for j in range(len(self.table)))
        if self.kind == INTEGRATING:
            scales = [d[2] if len(d) > 2 else 0.0 for d in denominators]
        else:
            scales = [max(d[1], d[-1] ** 0.5 * (len(d) > 2)) for d in denominators]
        return np.array([self.table[:, GAIN], scales, self.table[:, DELAY]])[:, None]

    def response(self, u: Array, start: Array) -> Array:
        return sum(self.part(j, u, start) for j in range(len(self.table)))[:, None]  # type: ignore[index]

    def slopes(self, u: Array, start: Array) -> Iterator[Array]:
        parts = [self.part(j, u, start) for j in range(len(self.table))]
        J = np.zeros((self.table.size + len(start), len(u)))
        for k in np.flatnonzero(self.lowest < self.highest).tolist():
            theta, (own, column) = self.theta.copy(), divmod(k, 5)
            theta[k] += (nudge := _NUDGE if column >= LAG else 1.0)
            is_shared = self.kind != STABLE and column in (LAG, SECOND)
            for j in range(len(parts)) if is_shared else [own]:
                J[k] += (self.at(theta).part(j, u, start) - parts[j]) / nudge
        owners = np.repeat(range(len(parts)), self.orders)
        for k, unit in enumerate(np.eye(len(start))):
            J[self.table.size + k] = self.part(owners[k], u, start + unit) - parts[owners[k]]
        for first in range(0, len(u), CHUNK):
            yield J[:, first : first + CHUNK].T[None]

    def part(self, j: int, u: Array, start: Array) -> Array:
        """Return what one input, and the first state of its lag, add to the output."""
        gain, lead, _, _, delay = self.table[j].tolist()
        *higher, last = self.denominator(j).tolist()
        own = start[sum(self.orders[:j]) :][: self.orders[j]].tolist() or [0.0, 0.0]
        if len(higher) == 1:
            modes = [(-last / higher[0], gain / higher[0], own[0])]
        else:
            a, b = higher
            root = cmath.sqrt(b * b - 4 * a * last)
            root = root if abs(root) > 1e-4 * abs(b) else 1e-4 * b  # equal poles have no residues
            far = -(b + root * math.copysign(1, b)) / (2 * a)
            near = last / (a * far)
            if self.kind == STABLE:  # these stay real and distinct where the poles meet and part
                odd = own[1] * abs(far) / (near - far)
                own = [own[0] + odd, own[0] - odd]
            elif far.real > near.real:
                near, far = far, near
            modes = [
                (pole, (gain + lead * pole) / (a * (pole - other)), state)
                for pole, other, state in ((near, far, own[0]), (far, near, own[1]))
            ]
        total, held = np.zeros(len(u)), np.array(u[:, j])
        for pole, residue, state in modes:
            _add_mode(total, held, complex(pole), complex(residue), complex(state), delay)
        return total


@kernel
def _add_mode(
    total: Array, u: Array, pole: complex, residue: complex, state: complex, delay: float
) -> None:
    """Add the exact samples of `residue exp(-delay s) / (s - pole)` under a held input."""
    whole = int(delay)
    share = 1 - (delay - whole)  # of a step, for which the newer of two inputs acts
    factor = np.exp(pole)
    if abs(pole) < 1e-12:
        newer, both = residue * share, residue
    else:
        newer, both = residue * (np.exp(pole * share) - 1) / pole, residue * (factor - 1) / pole
    is_backward, inverse = pole.real > 0, np.exp(-pole) if pole.real > 0 else 0j
    for step in range(len(u)):
        k = len(u) - 1 - step if is_backward else step
        total[k] += state.real
        source = k - whole - is_backward
        drive = newer * u[max(source, 0)] + (both - newer) * u[max(source - 1, 0)]
        state = (state - drive) * inverse if is_backward else factor * state + drive
        if abs(state.real) + abs(state.imag) < 1e-150:  # smaller numbers are slow
            state = 0j
