"""Slices of an admissible set through the points of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.names import indices_of, join_label
from optctl.report import packed_numbers, thinned

_MOST_POINTS = 1500
_FAR = 100.0  # a set without a bound is cut off at this many times the run's extent


@dataclass(frozen=True, eq=False)
class SetAndRun:
    """The set `A z <= b` over the states, references and measured disturbances, and a run in it.

    Attributes:
        points: `z` at each of `time`.
        signals: The rows `gain` and `offset` of each signal that is `gain @ z + offset`.
        usual: The two to show unless others are chosen.
        modeled: The states that the run does not record, and which the linear model supplies.
    """

    kind: str
    A: Array
    b: Array
    time: Array
    points: Array
    signals: Mapping[str, tuple[Array, float]]
    units: Mapping[str, str]
    usual: Sequence[str]
    modeled: Sequence[str]

    def at(self, time: float | None, names: Sequence[str]) -> dict[str, Any]:
        """Return the polygon over two signals, with all else as it is at one time of the run.

        A signal that is no coordinate of the set is changed by the least change of those.
        """
        names = names if len(names) == 2 and set(names) <= set(self.signals) else self.usual
        about = {"kind": self.kind, "signals": list(self.signals), "names": list(names)}
        k = max(0, int(np.searchsorted(self.time, time or 0.0, side="right")) - 1)
        gain, offset = map(np.array, zip(*(self.signals[name] for name in names), strict=True))
        if np.linalg.matrix_rank(gain / np.linalg.norm(gain, axis=1, keepdims=True)) < 2:
            return about | {"message": "One of these two fixes the other. Choose another pair."}
        path = self.points @ gain.T + offset
        extent = np.ptp(path, axis=0)
        extent = np.where(extent > 1e-9 * np.abs(path).max(axis=0), extent, 1.0)
        directions = np.linalg.pinv(gain) * extent
        corners = _polygon(self.A @ directions, self.b - self.A @ self.points[k]) * extent + path[k]
        kept = np.union1d(*(thinned(column, _MOST_POINTS // 2) for column in path.T))
        return about | {
            "labels": [join_label(name, self.units.get(name)) for name in names],
            "time": float(self.time[k]),
            "span": self.time[[0, -1]].tolist(),
            "point": path[k].tolist(),
            "polygon": corners.T.tolist(),
            "path": [packed_numbers(column[kept]) for column in path.T],
            "is_modeled": bool(self.modeled),
        }


def _polygon(A: Array, b: Array) -> Array:
    """Return the corners of `A p <= b` near the origin, by cutting off the worst corner in turn."""
    corners = _FAR * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    while len(corners) and len(b):
        excess = A @ corners.T - b[:, None]
        worst = excess.max(axis=1)
        if worst[row := int(worst.argmax())] <= 1e-7:
            break
        here, cut = excess[row], []
        for i, j in enumerate(np.roll(np.arange(len(corners)), -1).tolist()):
            if here[i] <= 0:
                cut.append(corners[i])
            if (here[i] <= 0) != (here[j] <= 0):
                cut.append(corners[i] + (corners[j] - corners[i]) * here[i] / (here[i] - here[j]))
        worst[row] = 0.0
        corners, A, b = np.reshape(cut, (-1, 2)), A[worst > 1e-7], b[worst > 1e-7]
    return corners


def set_and_run(kind: str, admissible: Any, run: Any, wanted: Sequence[str]) -> SetAndRun:
    """Return a governor's set with its run. `wanted` are the signals to prefer as the axes."""
    from optctl.simulation import simulate

    loop, every = admissible.system, round(admissible.system.dt / run.dt)
    traces: Any = {name: values[::every] for name, values in run.traces.items()}
    inputs = {name: traces.get(f"{name}_governed", traces.get(name)) for name in loop.inputs}
    if missing := [name for name, values in inputs.items() if values is None]:
        raise InputError(f"the run does not record {missing[0]}, which the set is over")
    if modeled := [name for name in loop.states if name not in traces]:
        model = simulate(loop, None, inputs, initial=loop.x0)
        traces |= {name: model[name] for name in modeled}
    held = loop.controls + admissible.disturbances
    names, columns = loop.states + held, indices_of(held, loop.inputs)
    points = np.column_stack([inputs.get(name, traces.get(name)) for name in names])
    gains = np.hstack([loop.C, loop.D[:, columns]])
    offsets = loop.y0 - gains @ np.append(loop.x0, loop.u0[columns])
    signals = {y: (g, o) for y, g, o in zip(loop.outputs, gains, offsets, strict=True) if g.any()}
    signals |= {name: (row, 0.0) for name, row in zip(names, np.eye(len(names)), strict=True)}
    first = loop.controls[0]
    choices = [first.removesuffix("_ref"), *wanted, *loop.states]
    second = next(name for name in choices if name in names and name != first)
    units = {**run.units, **loop.units}
    polytope, time = admissible.polytope(), run.time[::every]
    return SetAndRun(
        kind,
        polytope.A,
        polytope.b,
        time,
        points,
        signals,
        units,
        (second, first),
        modeled,
    )
