"""The model that a predictive controller looks ahead with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.names import indices_of
from optctl.linear import LinearSystem


@dataclass(frozen=True)
class Model:
    """A system with constant offsets `d`: `x+ = A x + B u + E w + Bd d`, `y = C x + ... + Cd d`.

    Everything is written over the snapshot `[x, u, w, d]`: the states, controls, measured
    disturbances and offsets at one step, all as deviations from the operating point. The properties
    `x`, `u`, `w` and `d` are their places in it.
    """

    system: LinearSystem
    Bd: Array
    Cd: Array

    @classmethod
    def without_offsets(cls, system: LinearSystem) -> "Model":
        """Return the model of a system as it is."""
        return cls(system, np.zeros((len(system.A), 0)), np.zeros((len(system.C), 0)))

    @cached_property
    def x(self) -> slice:
        return slice(0, len(self.system.A))

    @cached_property
    def u(self) -> slice:
        return slice(self.x.stop, self.x.stop + len(self.system.controls))

    @cached_property
    def w(self) -> slice:
        return slice(self.u.stop, self.u.stop + len(self.system.disturbances))

    @cached_property
    def d(self) -> slice:
        return slice(self.w.stop, self.w.stop + self.Bd.shape[1])

    @property
    def size(self) -> int:
        """The length of a snapshot."""
        return self.d.stop

    @cached_property
    def order(self) -> list[int]:
        """The system's inputs, controls first."""
        return indices_of(self.system.controls + self.system.disturbances, self.system.inputs)

    @cached_property
    def point(self) -> Array:
        """The absolute values of the snapshot at the operating point."""
        offsets = np.zeros(self.Bd.shape[1])
        return np.concatenate([self.system.x0, self.system.u0[self.order], offsets])

    @cached_property
    def dynamics(self) -> Array:
        """The next state, from the snapshot."""
        return np.hstack([self.system.A, self.system.B[:, self.order], self.Bd])

    @cached_property
    def drift(self) -> Array:
        """The state's change over one step, from the snapshot."""
        return self.dynamics - np.eye(self.x.stop, self.size)

    @cached_property
    def outputs(self) -> Array:
        """The outputs, from the snapshot."""
        return np.hstack([self.system.C, self.system.D[:, self.order], self.Cd])

    @cached_property
    def hold(self) -> Array:
        """The next snapshot, from this one, if no input changes."""
        return np.vstack([self.dynamics, np.eye(self.size)[self.x.stop :]])

    def signals(self, Sy: Array, Su: Array, Sx: Array) -> Array:
        """Return rows over the snapshot from rows over the system's outputs, inputs and states."""
        offsets = np.zeros((len(Sy), self.Bd.shape[1]))
        return Sy @ self.outputs + np.hstack([Sx, Su[:, self.order], offsets])

    def balancing(self, scale: Array, pushes: Array) -> Array:
        """Return the least first entries of a snapshot, in sizes `scale`, that cancel `pushes`."""
        drift = self._scaled_drift(scale)
        return scale[:, None] * np.linalg.lstsq(drift, -pushes / scale[self.x, None])[0]

    def _scaled_drift(self, scale: Array) -> Array:
        """Ranks and lengths are judged on this, so that they do not depend on units."""
        return self.drift[:, : len(scale)] * scale / scale[self.x, None]

    def rests(self, sizes: "Sizes") -> tuple[Array, Array]:
        """Return `free` and `forced` such that a snapshot at rest is `free v + forced [w, d]`."""
        split, scale = self.u.stop, np.concatenate([sizes.settled, sizes.controls])
        free = scale[:, None] * scipy.linalg.null_space(self._scaled_drift(scale))
        forced = self.balancing(scale, self.drift[:, split:])
        return (
            np.vstack([free, np.zeros((self.size - split, free.shape[1]))]),
            np.vstack([forced, np.eye(self.size - split)]),
        )


class Sizes:
    """How far each signal moves, so that default noises and tolerances do not depend on units.

    A control's size is the move that costs 1. Any other signal's is its largest response to steps
    of that size, within the horizon.
    """

    def __init__(self, system: LinearSystem, move_weight: Array, horizon: int) -> None:
        self.system = system
        model = Model.without_offsets(system)
        weights = np.diag(move_weight)
        self.controls = np.where(weights > 0, weights, 1.0) ** -0.5
        self.pushes = model.dynamics[:, model.u] * self.controls
        snapshot = np.eye(model.size)[:, model.u] * self.controls
        signals = np.vstack([np.eye(model.size)[model.x], model.outputs])
        largest = np.zeros(len(signals))
        enough = horizon if system.is_stable() else min(horizon, 10)
        for step in range(max(enough, len(system.A)) + 1):
            counts = (largest == 0) | (step <= enough)
            largest = np.maximum(largest, np.linalg.norm(signals @ snapshot, axis=1) * counts)
            if step >= enough and largest.all():
                break
            snapshot = model.hold @ snapshot
        self.states, self.outputs = np.split(np.where(largest > 0, largest, 1.0), [len(system.A)])

    @cached_property
    def settled(self) -> Array:
        """Each state's size near rest, which for a slow one is far above that within the horizon.

        It is the response to a sine wave that is slower than every pole but the integrators.
        """
        A = self.system.A
        speeds = np.abs(self.system.poles() - 1)
        frequency = speeds[speeds > 1e-6].min(initial=1.0) / np.sqrt(len(A) + 1)
        response = np.linalg.solve((1 + 1j * frequency) * np.eye(len(A)) - A, self.pushes)
        sizes = np.maximum(self.states, np.linalg.norm(response, axis=1))
        # Where large terms cancel, only rounding noise is left, and that is no size.
        return np.maximum(sizes, 1e-6 * np.abs(A) @ sizes)

    def of(self, signal: tuple[str, str]) -> float:
        kind, name = signal
        return float(getattr(self, kind)[getattr(self.system, kind).index(name)])

    def snapshot(self, model: Model) -> Array:
        """Return each entry's size. A disturbance's is that which moves some signal by its own."""
        effects = np.vstack([model.dynamics, model.outputs])[:, model.u.stop :]
        signals = np.concatenate([self.states, self.outputs])
        largest = np.abs(effects / signals[:, None]).max(axis=0, initial=0)
        return np.concatenate([self.states, self.controls, 1 / np.where(largest > 0, largest, 1)])

    def state_noise(self) -> Array:
        """Noise on the controls, and a little on each state for the modes that they miss."""
        return self.pushes @ self.pushes.T + np.diag((1e-3 * self.states) ** 2)
