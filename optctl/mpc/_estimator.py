"""Estimating the state and the offsets from the sensors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from optctl._core.arrays import Array, as_matrix, as_positive
from optctl._core.errors import InputError, OptctlError
from optctl._core.names import index_of, indices_of
from optctl.feedback import kalman_gain
from optctl.linear import LinearSystem, require_stable

from ._model import Model, Sizes

Measured = str | Iterable[str] | None
_FEEDBACKS = ("output", "state")
_OFFSETS = ("auto", "output", "input", "state", "none")


@dataclass(frozen=True)
class Estimator:
    """Predicts the snapshot with the inputs held, and adds `gain` times the sensors' surprise.

    Attributes:
        model: The model, with its offsets.
        offsets: Their names.
        sensors: The names of the measurements.
        point: The measurements at the operating point.
        reads: The measurements, from the snapshot.
        gain: The correction of the snapshot.
        sizes: How far each signal moves.
    """

    model: Model
    offsets: tuple[str, ...]
    sensors: tuple[str, ...]
    point: Array
    reads: Array
    gain: Array
    sizes: Sizes

    @cached_property
    def update(self) -> Array:
        """The new snapshot, from the last snapshot followed by the measurement."""
        kept = np.eye(self.model.size) - self.gain @ self.reads
        return np.hstack([kept @ self.model.hold, self.gain])

    @cached_property
    def rest(self) -> Array:
        """The snapshot at rest with no offsets, from a snapshot whose inputs it keeps."""
        model = self.model
        rest, inputs = self._inputs_alone(), slice(model.u.start, model.w.stop)
        rest[model.x, inputs] = model.balancing(self.sizes.settled, model.drift[:, inputs])
        return rest

    @cached_property
    def settle(self) -> Array:
        """The snapshot at rest that best explains a measurement, from a snapshot followed by it."""
        model, sensors = self.model, len(self.sensors)
        if len(self.offsets) != sensors:
            return np.hstack([self.rest - self.gain @ self.reads @ self.rest, self.gain])
        snapshot = np.pad(self._inputs_alone(), ((0, 0), (0, sensors)))
        unknown, equations = np.r_[model.x, model.d], np.vstack([model.drift, self.reads])
        wanted = block_diag(np.zeros(model.drift.shape), np.eye(sensors)) - equations @ snapshot
        snapshot[unknown] = np.linalg.solve(equations[:, unknown], wanted)
        return snapshot

    def _inputs_alone(self) -> Array:
        places = np.arange(self.model.size)
        return np.diag(1.0 * ((self.model.u.start <= places) & (places < self.model.w.stop)))


def is_state_feedback(feedback: str) -> bool:
    """Check the name of a kind of feedback."""
    return _FEEDBACKS[index_of(feedback, _FEEDBACKS, "feedback")] == "state"


def state_estimator(
    system: LinearSystem, measured: Measured, sizes: Sizes, offset: str = "auto"
) -> Estimator:
    """Return the estimator that reads every state, and then the `measured` outputs."""
    if checked_offset(offset) in ("input", "output"):
        raise InputError(
            f"offset={offset!r} needs output feedback; with the state measured use offset='state', "
            "and name in `measured` the outputs whose offsets count"
        )
    outputs = _measured(system, measured) if measured else []
    outputs = [i for i in outputs if system.outputs[i] not in system.states]
    n, p = len(system.A), len(system.C)
    drifting = system.states if offset == "state" else ()
    offsets = block_diag(np.eye(n)[:, : len(drifting)], np.eye(p)[:, outputs])
    model = Model(system, offsets[:n], offsets[n:])
    gain = np.zeros((model.size, n + len(outputs)))
    gain[model.x, :n] = np.eye(n)
    gain[model.d] = np.block(
        [[np.eye(n, n + len(outputs))[: len(drifting)]], [-system.C[outputs], np.eye(len(outputs))]]
    )
    names = tuple(system.outputs[i] for i in outputs)
    reads = np.vstack([np.eye(model.size)[model.x], model.outputs[outputs]])
    point = np.concatenate([system.x0, system.y0[outputs]])
    return Estimator(model, drifting + names, system.states + names, point, reads, gain, sizes)


def kalman_estimator(
    system: LinearSystem, measured: Measured, offset: str, sizes: Sizes, noise: float
) -> Estimator:
    """Return a steady-state Kalman filter with an offset for each sensor."""
    noise = as_positive(noise, "noise")
    outputs = _measured(system, measured)
    names, offsets = choose_offsets(system, outputs, checked_offset(offset), sizes)
    model = Model(system, offsets[: len(system.A)], offsets[len(system.A) :])
    unknown = np.r_[model.x, model.d]
    drifts = np.array([sizes.of(name) for name in names])
    gain = np.zeros((model.size, len(outputs)))
    gain[unknown] = _kalman(
        model.hold[np.ix_(unknown, unknown)],
        model.outputs[np.ix_(outputs, unknown)],
        block_diag(sizes.state_noise(), np.diag(drifts**2)),
        noise * sizes.outputs[outputs],
        np.concatenate([sizes.states, drifts]),
    )
    return _reading(model, tuple(name for _, name in names), outputs, gain, sizes)


def dmc_estimator(
    system: LinearSystem, measured: Measured, gain: ArrayLike | str | None, sizes: Sizes
) -> Estimator:
    """Return the estimator whose offset is `d = y - C x`, with `gain d` added to the state."""
    outputs = _measured(system, measured)
    A, C = system.A, system.C[outputs]
    if gain is None and system.is_stable():
        Lx = np.zeros(C.T.shape)
    elif gain is None or isinstance(gain, str):
        index_of(gain or "kalman", ("kalman",), "estimator_gain")
        Lx = A @ _kalman(A, C, sizes.state_noise(), sizes.outputs[outputs], sizes.states)
    else:
        Lx = as_matrix(gain, "estimator_gain", *C.T.shape)
        errors = LinearSystem(A - Lx @ C, dt=system.dt)
        require_stable(errors, "the estimator", "give another estimator_gain, or 'kalman'")
    model = Model(system, Lx, np.eye(len(system.C))[:, outputs])
    names = tuple(system.outputs[i] for i in outputs)
    return _reading(model, names, outputs, np.eye(model.size)[:, model.d], sizes)


def choose_offsets(
    system: LinearSystem, outputs: list[int], offset: str, sizes: Sizes
) -> tuple[list[tuple[str, str]], Array]:
    """Return one offset a sensor, and `Bd` stacked on `Cd`.

    Each must be told apart from the states and from the others at rest: Muske and Badgwell's rank
    condition. An integrating output cannot be told from an offset on itself.
    """
    model, n = Model.without_offsets(system), len(system.A)
    identity = np.eye(n + len(system.C))
    controls = np.vstack([model.dynamics, model.outputs])[:, model.u]
    columns = {
        **{("outputs", system.outputs[i]): identity[n + i] for i in outputs},
        **{("controls", name): controls[:, j] for j, name in enumerate(system.controls)},
        **{("states", name): identity[i] for i, name in enumerate(system.states)},
    }
    if offset == "auto":
        offset = "output" if system.is_stable() else "input"
    first = {"output": "outputs", "input": "controls", "state": "states", "none": ""}[offset]
    seen = np.concatenate([np.arange(n), n + np.array(outputs)])
    scale = np.concatenate([sizes.states, sizes.outputs[outputs]])
    at_rest = np.vstack([system.A - np.eye(n), system.C[outputs]]) * sizes.states / scale[:, None]
    unexplained = np.linalg.qr(at_rest, mode="complete")[0][:, n:]
    chosen = []
    for signal in sorted(columns, key=lambda signal: signal[0] != first) if first else ():
        column = columns[signal][seen] / scale
        new = unexplained.T @ column
        if np.linalg.norm(new) > 1e-7 * np.linalg.norm(column):
            chosen.append(signal)
            unexplained = unexplained @ np.linalg.qr(new[:, None], mode="complete")[0][:, 1:]
    return chosen, np.reshape([columns[signal] for signal in chosen], (-1, len(identity))).T


def _kalman(A: Array, C: Array, process: Array, sensors: Array, scale: Array) -> Array:
    """Return the filter's gain, computed with each signal divided by its size."""
    scaled = LinearSystem(A * scale / scale[:, None], None, C * scale / sensors[:, None], dt=1.0)
    try:
        gain, _, _ = kalman_gain(scaled, process / np.outer(scale, scale), 1.0)
    except OptctlError:
        raise InputError(
            "the measured outputs do not show every unstable or integrating mode, so no estimator "
            "converges; measure more outputs, or use feedback='state'"
        ) from None
    return gain * scale[:, None] / sensors


def _reading(
    model: Model, offsets: tuple[str, ...], outputs: list[int], gain: Array, sizes: Sizes
) -> Estimator:
    sensors = tuple(model.system.outputs[i] for i in outputs)
    point, reads = model.system.y0[outputs], model.outputs[outputs]
    return Estimator(model, offsets, sensors, point, reads, gain, sizes)


def _measured(system: LinearSystem, measured: Measured) -> list[int]:
    wanted = system.outputs if measured is None else measured
    if not (outputs := indices_of(wanted, system.outputs, "output")):
        raise InputError("output feedback needs a sensor; name an output in `measured`")
    return list(dict.fromkeys(outputs))


def checked_offset(offset: str) -> str:
    """Check the name of a place for the offsets."""
    return _OFFSETS[index_of(offset, _OFFSETS, "offset")]
