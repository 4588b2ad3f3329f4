"""An unmeasured disturbance that stays in a bounded polytope."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_vector, count
from optctl._core.errors import InputError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem
from optctl.sets.polytope import Polytope, as_polytope

_CHUNK = 512
_MOST_ENTRIES = 20_000_000  # in the responses of one chunk
_MOST_STEPS = 400 * _CHUNK


def as_disturbance(bounds: Any, system: LinearSystem) -> Polytope | None:
    """Return a bounded polytope over the marked inputs or, if none is marked, over the states."""
    if bounds is None:
        return None
    names = system.disturbances or system.states
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        lower, upper = (
            as_vector(side, f"the disturbance's {which} bound", len(names), broadcast=True)
            for side, which in zip(bounds, ("lower", "upper"), strict=True)
        )
        bounds = Polytope.box(lower, upper)
    bounds = as_polytope(bounds, "disturbance, unless it is a pair (lower, upper),")
    if bounds.dim != len(names):
        raise InputError(
            f"the disturbance has dimension {bounds.dim}, but acts on "
            f"{count(len(names), 'input' if system.disturbances else 'state')} "
            f"({', '.join(names):.80}); mark its inputs with LinearSystem(..., disturbances=[...])"
        )
    if bounds.is_empty() or not bounds.is_bounded():
        raise InputError(
            f"the disturbance's set is {'empty' if bounds.is_empty() else 'unbounded'}; give each "
            "of its signals a lower bound, and an upper bound that is no smaller"
        )
    return bounds


class Disturbance:
    """The disturbance `w` in `x+ = ... + E w`, as its center and what lies around that.

    Attributes:
        center: A point of the polytope, in absolute values.
    """

    def __init__(self, bounds: Polytope, system: LinearSystem) -> None:
        self._columns = indices_of(system.disturbances, system.inputs)
        self._corners: Array | None = None
        lower, upper = bounds.bounding_box()
        self.center, self._half = (upper + lower) / 2, (upper - lower) / 2
        if (np.count_nonzero(bounds.A, axis=1) > 1).any():
            corners = bounds.vertices()
            self.center = corners.mean(axis=0)
            self._corners = corners - self.center
            self._half = np.abs(self._corners).max(axis=0)

    def entry(self, system: LinearSystem) -> Array:
        """Return `E`."""
        return system.B[:, self._columns] if self._columns else np.eye(len(system.A))

    def share(self, on_inputs: Array) -> Array:
        """Return the coefficients of `w` in rows over all inputs."""
        if self._columns:
            return on_inputs[:, self._columns]
        return np.zeros((len(on_inputs), len(self.center)))

    def offset(self, system: LinearSystem) -> Array:
        """Return the center as a deviation from the operating point."""
        return self.center - (system.u0[self._columns] if self._columns else 0.0)

    def support(self, directions: Array) -> Array:
        """Return the most that each direction (the last axis) gains around the center."""
        if self._corners is None:
            return np.abs(directions) @ self._half
        most = np.zeros(directions.shape[:-1])
        for corner in self._corners:
            np.maximum(most, directions @ corner, out=most)
        return most

    def total(self, rows: Array, system: LinearSystem) -> Array:
        """Return an upper bound, tight to 1e-10, on the sum of `support(rows A^k E)` over all k."""
        A, E = system.A, self.entry(system)
        # By Cauchy and Schwarz, the terms from `rows` on sum to at most the root of rows W rows'.
        decay = (1 + np.abs(system.poles()).max(initial=0)) / 2
        W, power = (E * self._half) @ (E * self._half).T, A / decay
        for _ in range(int(np.log2(1 / (1 - decay))) + 12):  # doubling is blind to the units
            W, power = W + power @ W @ power.T, power @ power
        W *= len(self._half) / (1 - decay**2)
        responses, chunk = [E], int(np.clip(_MOST_ENTRIES // max(E.size, 1), 1, _CHUNK))
        for _ in range(chunk - 1):
            responses.append(A @ responses[-1])
        stack, leap = np.array(responses), np.linalg.matrix_power(A, chunk)
        total = np.zeros(len(rows))
        for _ in range(_MOST_STEPS // chunk):
            total += self.support(rows @ stack).sum(axis=0)
            rows = rows @ leap
            tail = np.sqrt(np.abs(((rows @ W) * rows).sum(axis=1)))
            if (tail <= 1e-10 * total).all():
                break
        return total + tail
