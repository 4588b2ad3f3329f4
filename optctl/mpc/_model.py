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

    def rests(self) -> tuple[Array, Array]:
        """Return `free` and `forced` such that a snapshot at rest is `free v + forced [w, d]`."""
        split, drift = self.u.stop, self.drift
        free = scipy.linalg.null_space(drift[:, :split])
        forced = np.linalg.lstsq(drift[:, :split], -drift[:, split:])[0]
        return (
            np.vstack([free, np.zeros((self.size - split, free.shape[1]))]),
            np.vstack([forced, np.eye(self.size - split)]),
        )
