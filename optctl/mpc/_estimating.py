"""The part of a predictive controller that runs its estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl._core.arrays import Array
from optctl._core.controller import Controller, Ports
from optctl._core.names import reference_name

from ._estimator import Estimator
from ._kernels import LARGEST, Runs, as_runs, observe

TOO_LARGE = f"a signal or an estimate passed {LARGEST:g}, so the estimator starts anew"


class Estimating(Controller):
    """Keeps the snapshot up to date. A subclass writes the controls that it chooses into it.

    Attributes:
        system: The model.
        horizon: The number of steps that it looks ahead.
    """

    def __init__(self, estimator: Estimator, horizon: int) -> None:
        model, system = estimator.model, estimator.model.system
        self.system, self.horizon = system, horizon
        self._estimator, self._model, self._u0 = estimator, model, model.point[model.u]
        # An entry of the snapshot that the next step never reads is no state of the controller.
        is_read = estimator.update[:, : model.size].any(axis=0)
        self._remembered = np.flatnonzero(is_read)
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
            states=tuple(names[i] for i in self._remembered),
        )
        w0 = model.point[model.w]
        super().__init__(ports, system.dt, output=self._u0, disturbance=w0, preview=horizon + 1)
        self._input_point = np.concatenate([system.y0, estimator.point, w0])
        self._snapshot: Array = np.zeros(model.size)
        layout = self._input_point, model.w.start, horizon
        kept = sparse.eye_array(*estimator.update.shape)
        self._following = *_both_snapshots(estimator, kept), *layout
        self._starting = *_both_snapshots(estimator, sparse.csr_array(estimator.settle)), *layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copy what a step writes to, since joblib hands its workers large arrays read-only."""
        vars(self).update(state, _snapshot=np.array(state["_snapshot"]))

    @property
    def state(self) -> Array:
        """The estimates of the last step, and its inputs: the values of `ports.states`."""
        return (self._snapshot + self._model.point)[self._remembered]

    def start(self, signals: Mapping[str, float]) -> None:
        """Reset for a plant at rest, with the estimates that fit its signals."""
        super().start(signals)
        nominal = zip(self.ports.disturbances, self._nominal_disturbance, strict=True)
        self._snapshot[self._model.w] = [signals.get(name, w) - w for name, w in nominal]
        read = np.array([signals.get(name, np.nan) for name in self.ports.measurements])
        estimator = self._estimator
        if np.isfinite(read).all():
            self._snapshot = estimator.settle @ np.concatenate(
                [self._snapshot, read - estimator.point]
            )
        else:
            self._snapshot = estimator.rest @ self._snapshot

    def _reset(self, initial: Array) -> None:
        self._restart(initial)

    def _restart(self, controls: Array) -> None:
        """Take the plant to be at rest under some controls, now and at the next measurement."""
        self._snapshot = self._estimator.rest[:, self._model.u] @ (controls - self._u0)
        self._observer = self._starting

    def _skip(self) -> None:
        self._snapshot = self._model.hold @ self._snapshot
        if not np.abs(self._snapshot).max() < LARGEST:
            self._restart(self._output)

    def _observe(self, reference: Array, measurement: Array, disturbance: Array) -> Array | None:
        """Update the snapshot, and return the known values of `Problem`; None if `TOO_LARGE`."""
        known = observe(*self._observer, reference, measurement, disturbance, self._snapshot)
        if not len(known):
            self._restart(self._output)
            return None
        self._observer = self._following
        return known


def _both_snapshots(estimator: Estimator, last: sparse.sparray) -> Runs:
    """Return the matrix for `observe`, given the rows of it that give the last snapshot."""
    size, columns = estimator.update.shape
    measurement = sparse.eye_array(columns, format="csr")[size:]
    new = sparse.csr_array(estimator.update) @ sparse.vstack([last, measurement])
    return as_runs(sparse.vstack([last, new]))
