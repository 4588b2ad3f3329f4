"""The part of a predictive controller that runs its estimator, and keeps its controls in range."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.controller import Ports
from optctl._core.names import reference_name
from optctl.laws import (
    SINGLE,
    Integers,
    Law,
    LawController,
    Matrix,
    State,
    Vector,
    copy,
    fill,
    kernel,
    subtract,
)

from ._estimator import Estimator
from ._signals import Known, Runs

_LARGEST = 1e100  # no product of two such values overflows
_LARGEST_SINGLE = 1e15
TOO_LARGE = f"a signal or an estimate passed {_LARGEST:g}, so the estimator starts anew"


@kernel
def is_usable(values: Vector) -> bool:
    """Return whether every value is far from overflowing."""
    faults = 0
    for i in range(len(values)):
        faults += not abs(values[i]) < (_LARGEST_SINGLE if SINGLE else _LARGEST)
    return faults == 0


class EstimatingLaw(Law):
    """Keeps the snapshot: the states, controls, disturbances and offsets, less the operating point.

    Attributes:
        update: The new snapshot, from the last one followed by the measurement.
        settle: Likewise the snapshot at rest that explains the measurement.
        hold: The next snapshot, if there is no measurement.
        point: The snapshot's absolute values at the operating point.
        sensed: The measurements at the operating point.
        wanted: The references at the operating point.
        remembered: The entries of the snapshot that the next step reads.
        ranges: Each control's hard lowest and highest move, then its lowest and highest value.
        first_control: The place of the controls in the snapshot.
        disturbances: How many disturbances follow them.
        both: The snapshot, followed by the measurement.
        controls: The controls that are about to be applied.
        is_starting: Whether the next measurement is taken to be of a plant at rest.
    """

    update: Runs
    settle: Runs
    hold: Runs
    point: Vector
    sensed: Vector
    wanted: Vector
    remembered: Integers
    ranges: Matrix
    first_control: int
    disturbances: int
    known: Known
    both: State[Vector]
    controls: State[Vector]
    is_starting: State[bool]
    works_without_preview = True

    def __init__(self, estimator: Estimator, horizon: int) -> None:
        model, system = estimator.model, estimator.model.system
        self.update, self.settle = Runs(estimator.update), Runs(estimator.settle)
        self.hold, self.point = Runs(model.hold), model.point
        self.sensed, self.wanted = estimator.point, system.y0
        self.remembered = np.flatnonzero(estimator.update[:, : model.size].any(axis=0))
        self.first_control, self.disturbances = model.u.start, len(system.disturbances)
        self.known = Known(model.size, len(system.y0), self.disturbances, horizon)
        self.both, self.controls = np.zeros(estimator.update.shape[1]), model.point[model.u]

    @kernel
    def start_estimate(self) -> None:
        """Take the plant to be at rest under u and d, with the estimates that explain y."""
        size, at = len(self.point), self.first_control + len(self.u)
        self.restart()
        subtract(self.d, self.point[at:], self.both[at : at + self.disturbances])
        subtract(self.y, self.sensed, self.both[size:])
        self.advance(self.settle)
        self.show()

    @kernel
    def restart(self) -> None:
        """Forget all but the controls. The next measurement is taken to be of a plant at rest."""
        at = self.first_control
        fill(self.both, 0.0)
        subtract(self.u, self.point[at:], self.both[at : at + len(self.u)])
        self.is_starting = True

    @kernel
    def advance(self, matrix: Runs) -> None:
        """Replace the snapshot with a matrix times `both`, and note it among the known values."""
        size = len(self.point)
        new = self.known.now[size : 2 * size]
        fill(new, 0.0)
        matrix.add(self.both, new)
        copy(new, self.both[:size])

    @kernel
    def skip_estimate(self) -> None:
        """Let the estimate run on without a measurement."""
        self.advance(self.hold)
        if not is_usable(self.both):
            self.restart()
        self.show()

    @kernel
    def observe(self) -> int:
        """Update the snapshot and the known values. If one is too large, restart and return 0."""
        known, both, size = self.known, self.both, len(self.point)
        at, p, q = self.first_control + len(self.u), len(self.wanted), self.disturbances
        subtract(self.y, self.sensed, both[size:])
        if self.is_starting:
            self.advance(self.settle)
        copy(both, known.now[:size])
        self.advance(self.update)
        for j in range(q):
            both[at + j] = self.d[j] - self.point[at + j]
            known.now[size + at + j] = both[at + j]
        subtract(self.r, self.wanted, known.now[2 * size :])
        self.is_starting = False
        if is_usable(known.now) and self.look_ahead(p, q):
            return 1
        self.restart()
        return 0

    @kernel
    def look_ahead(self, p: int, q: int) -> bool:
        """Take in the preview, and return whether it is usable."""
        known, changes = self.known, 0
        if len(known.ahead) == 0:
            return True
        for k in range(q, len(self.d)):
            changes += self.d[k] != self.d[k - q]
        for k in range(p, len(self.r)):
            changes += self.r[k] != self.r[k - p]
        known.is_previewed = changes > 0
        if changes == 0:
            return True
        for k in range(q, len(self.d)):
            known.ahead[k - q] = self.d[k] - self.d[k % q]
        for k in range(p, len(self.r)):
            known.ahead[len(self.d) - q + k - p] = self.r[k] - self.r[k % p]
        return is_usable(known.ahead)

    @kernel
    def apply(self) -> None:
        """Write `controls` to u and to the snapshot, within their own hard limits.

        A solver's tolerance is relative, so after a wild measurement it may exceed a range.
        """
        ranges, at = self.ranges, self.first_control
        for j in range(len(self.u)):
            last = self.both[at + j]
            level = min(max(self.controls[j], last + ranges[0, j]), last + ranges[1, j])
            level = min(max(level, ranges[2, j]), ranges[3, j])
            self.both[at + j], self.u[j] = level, level + self.point[at + j]
        self.show()

    @kernel
    def show(self) -> None:
        """Write the estimates to x."""
        for i in range(len(self.x)):
            self.x[i] = self.both[self.remembered[i]] + self.point[self.remembered[i]]

    @kernel
    def reset(self) -> None:
        """Start from rest under y, d and u."""
        self.start_estimate()

    @kernel
    def skip(self) -> None:
        """Hold the controls."""
        self.skip_estimate()


class Estimating(LawController):
    """A controller around an `EstimatingLaw`.

    Attributes:
        system: The model.
        horizon: The number of steps that it looks ahead.
    """

    law: Any

    def __init__(self, estimator: Estimator, horizon: int, law: EstimatingLaw) -> None:
        model, system = estimator.model, estimator.model.system
        self.system, self.horizon = system, horizon
        self._estimator, self._model, self._u0 = estimator, model, model.point[model.u]
        names = [
            *(f"{name}_estimate" for name in system.states),
            *(f"{name}_last" for name in system.controls + system.disturbances),
            *(f"{name}_offset" for name in estimator.offsets),
        ]
        ports = Ports(
            references=tuple(map(reference_name, system.outputs)),
            measurements=estimator.sensors,
            outputs=system.controls,
            disturbances=system.disturbances,
            states=tuple(names[i] for i in law.remembered),
        )
        at_rest, w0 = np.append(system.y0, estimator.point), model.point[model.w]
        nominal: dict[str, Any] = {"output": self._u0, "disturbance": w0, "at_rest": at_rest}
        super().__init__(ports, system.dt, law, preview=horizon and horizon + 1, **nominal)

    def _reset(self, initial: Array) -> None:
        law, ports, known = self.law, self.ports, self._signals
        nominal = zip(ports.disturbances, self._nominal_disturbance, strict=True)
        law.d[:] = np.resize([known.get(name, w) for name, w in nominal], len(law.d))
        read = np.array([known.get(name, np.nan) for name in ports.measurements])
        law.y[:] = read if np.isfinite(read).all() else law.sensed
        self._link()
        self._run("reset")
        if not np.isfinite(read).all():
            snapshot = law.both[: self._model.size]
            snapshot[:] = self._estimator.rest @ snapshot
            self._run("show")
