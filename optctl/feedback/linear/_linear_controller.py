"""A discrete linear control law with saturation and anti-windup."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix, as_vector, frozen
from optctl._core.controller import Controller, Ports, StepInfo, is_plain
from optctl._core.errors import InputError
from optctl._core.jit import load, require_finite, step_kernel
from optctl._core.names import index_of, reference_name
from optctl.linear import LinearSystem, as_discrete

Ranges: TypeAlias = Mapping[str, ArrayLike] | None


class LinearController(Controller):
    """`u = clip(C x + D w)`, `x+ = A x + B w + E (u - C x - D w)`, in deviations.

    `w` is the references, the measurements and the disturbances, in that order. While a measurement
    is missing, `u` is held and the state moves on under the last complete `w`.

    Args:
        law: The discrete system `(A, B, C, D)` from `w` to `u`, with its operating point. Its last
            inputs, those marked as disturbances, are the measured disturbances.
        references: How many of its inputs are references.
        E: The anti-windup gain; zero by default.
        ranges: `(lowest, highest)` by the name of an output; by default unbounded.

    Attributes:
        E: The anti-windup gain. The other matrices are those of `as_system()`.
        lower: The lowest value of each output, absolute; `-inf` if it has none.
        upper: The highest value.

    Examples:
        >>> law = LinearSystem([[1.0]], [[0.5, -0.5]], dt=1.0, inputs=["r", "y"], outputs=["u"])
        >>> integrator = LinearController(law, references=1, E=[[1.0]], ranges={"u": (0, 0.8)})
        >>> [float(integrator.step(1.0, 0.0)[0]) for _ in range(3)], integrator.info.active
        ([0.0, 0.5, 0.8], ('u <= 0.8',))
    """

    def __init__(
        self,
        law: LinearSystem,
        *,
        references: int,
        E: ArrayLike | None = None,
        ranges: Ranges = None,
    ) -> None:
        law = as_discrete(law, "a controller")
        n, m, known = len(law.A), len(law.outputs), len(law.controls)
        if law.inputs[:known] != law.controls or not 0 <= references <= known:
            raise InputError("order the law's inputs as references, measurements, disturbances")
        ports = Ports(
            law.inputs[:references], law.inputs[references:known], law.outputs,
            law.disturbances, law.states,
        )  # fmt: skip
        super().__init__(ports, law.dt, output=law.y0, disturbance=law.u0[known:])
        self.E = frozen(np.zeros((n, m)) if E is None else as_matrix(E, "E", n, m))
        self.lower, self.upper = checked_ranges(ranges, law.outputs)
        self._law = law
        # The kernel updates the state from the applied output: x+ = (A - E C) x + ... + E u.
        self._read = np.ascontiguousarray(np.hstack([law.C, law.D]))
        update = np.hstack([np.hstack([law.A, law.B]) - self.E @ self._read, self.E])
        self._update = np.ascontiguousarray(update)
        self._table = np.array([law.y0, self.lower, self.upper])
        self._w0 = law.u0.copy()
        self._signals = np.zeros(self._update.shape[1])
        self._next = np.zeros(n)
        self._u = law.y0.copy()
        self._reference_count = references
        self._bind()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _bind(self) -> None:
        """Make the view of the state and load the kernel, which a copy has to do anew."""
        self._x = self._signals[: len(self._next)]
        self._fixed = (
            self._reference_count, self._read, self._update, self._table, self._w0, self._signals,
            self._next, self._u,
        )  # fmt: skip
        load(_advance, 3, *self._fixed)

    def as_system(self) -> LinearSystem:
        """Return the law without its saturation, from `w` to `u`."""
        return self._law

    @property
    def state(self) -> Array:
        """The absolute values of `ports.states` that the next step starts from."""
        return self._x + self._law.x0

    def start(self, signals: Mapping[str, float]) -> None:
        """Reset for a plant at rest, under the measurements and disturbances in `signals`."""
        super().start(signals)
        law, ports = self._law, self.ports
        now = {**{reference_name(name): value for name, value in signals.items()}, **signals}
        w = [now.get(name, nominal) for name, nominal in zip(law.inputs, law.u0, strict=True)]
        self._settle(self._output, as_vector(w, f"the start of {', '.join(ports.outputs)}"))

    def track(self, applied: ArrayLike) -> None:
        """Say what acted in place of the last step's output, so that nothing winds up behind it.

        Call it after `step` when a governor, a selector or an operator has changed that output.
        """
        u: Any = applied
        if not is_plain(u, (len(self._u),)):
            u = as_vector(u, "applied", len(self._u))
        change = u - self._output
        self._x += self.E @ change
        self._signals[-len(change) :] += change
        self._output = self._output + change

    def _reset(self, initial: Array) -> None:
        self._settle(initial, self._law.u0)
        self._step_checks = type(self)._step is LinearController._step

    def _settle(self, u: Array, w: Array) -> None:
        """Put the state at rest under the absolute output `u` and inputs `w`."""
        law = self._law
        self._signals[:] = np.concatenate(
            [self._rest(u - law.y0, w - law.u0), w - law.u0, u - law.y0]
        )
        self._u[:] = u

    def _rest(self, u: Array, w: Array) -> Array:
        """Return the state, in deviations, that stays put and gives `u`; else the nearest."""
        law = self._law
        rows = np.vstack([np.eye(len(law.A)) - law.A, law.C])
        wanted = np.concatenate([law.B @ w, u - law.D @ w])
        return np.linalg.lstsq(rows, wanted)[0].astype(float)

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        _advance(reference, measurement, disturbance, *self._fixed)
        return self._u

    def _skip(self) -> None:
        self._x[:] = self._update @ self._signals

    def _describe(self) -> StepInfo:
        rows = list(zip(self.ports.outputs, self._u, self.lower, self.upper, strict=True))
        active = [f"{name} >= {low:g}" for name, u, low, _ in rows if u <= low]
        active += [f"{name} <= {high:g}" for name, u, _, high in rows if u >= high]
        return StepInfo(self.status, active=tuple(active))


def checked_ranges(ranges: Ranges, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the lowest and the highest value of each name."""
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if not isinstance(ranges, Mapping | None):
        raise InputError(f"ranges must map names to pairs, as in {{{names[0]!r}: (0, 1)}}")
    for name, pair in (ranges or {}).items():
        i = index_of(name, names, "control")
        lower[i], upper[i] = as_vector(pair, f"the range of {name}", 2, allow_inf=True)
        if not lower[i] < upper[i]:
            raise InputError(f"the range of {name} is empty; give (lowest, highest)")
    return frozen(lower), frozen(upper)


@step_kernel
def _advance(
    r: Array, y: Array, d: Array, references: int, read: Array, update: Array, table: Array,
    w0: Array, signals: Array, following: Array, u: Array,
) -> None:  # fmt: skip
    """Take one step. `signals` is `[x, w, u]` in deviations; `table` is `[u0, lower, upper]`."""
    n, known = len(following), read.shape[1]
    require_finite(r, references)
    require_finite(y, len(w0) - references - len(d))
    for i in range(len(r)):
        signals[n + i] = r[i]
    for i in range(len(y)):
        signals[n + len(r) + i] = y[i]
    for i in range(len(d)):
        signals[known - len(d) + i] = d[i]
    for i in range(len(w0)):
        signals[n + i] -= w0[i]
    for i in range(len(u)):
        total = 0.0
        for j in range(known):
            total += read[i, j] * signals[j]
        u[i] = min(max(table[0, i] + total, table[1, i]), table[2, i])
        signals[known + i] = u[i] - table[0, i]
    for i in range(n):
        total = 0.0
        for j in range(len(signals)):
            total += update[i, j] * signals[j]
        following[i] = total
    for i in range(n):
        signals[i] = following[i]
