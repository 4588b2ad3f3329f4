"""Minimal realizations."""

from typing import Any

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array, as_positive

from ._balance import balance
from ._convert import as_system
from ._hidden import REDUCTIONS
from ._system import LinearSystem, require_stable


def minimal_realization(system: Any, tolerance: float | None = None) -> LinearSystem:
    """Return the same transfer matrix without the states that no input moves or no output shows.

    The reachable and the observable part are found with orthogonal bases (Kalman's decomposition).
    A state that survives unmixed keeps its name. Unstable modes go too, if they are hidden.

    Args:
        system: Any linear system.
        tolerance: For a stable system, also cancel poles and zeros that only nearly meet: drop the
            balanced states whose Hankel singular value is below this share of the largest.

    Examples:
        >>> lag = LinearSystem.from_transfer([1.0, 1.0], [1.0, 3.0, 2.0])
        >>> minimal_realization(lag).poles().real.round(6)
        array([-2.])
    """
    system = as_system(system)
    for find, observe in REDUCTIONS:
        system = _project(system, *find(system, observe))
    if tolerance is None:
        return system
    tolerance = as_positive(tolerance, "tolerance")
    require_stable(system, "the system", "a tolerance needs a stable one, so leave it out")
    return _project(system, *_dominant(system, tolerance)) if len(system.A) else system


def _dominant(system: LinearSystem, tolerance: float) -> tuple[Array, Array]:
    """Keep the large Hankel singular values (square-root balanced truncation)."""
    A, B, C, _, scales, *_ = balance(system)

    def root(A: Array, B: Array) -> Array:
        if system.dt is None:
            gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        else:
            gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        values, vectors = np.linalg.eigh(gramian)
        return vectors * np.sqrt(values.clip(0))

    moved, seen = root(A, B), root(A.T, C.T)
    left, values, right = np.linalg.svd(seen.T @ moved)
    kept = values > max(tolerance, 1e-8) * values[0]
    if kept.all():
        return np.eye(len(A)), np.eye(len(A))
    weights = values[kept] ** -0.5
    return (
        (seen @ left[:, kept] * weights).T / scales,
        moved @ right[kept].T * weights * scales[:, None],
    )


def _project(system: LinearSystem, left: Array, right: Array) -> LinearSystem:
    """Return the system in the states `left x`; `left right` is the identity."""
    if len(left) == len(system.A):
        return system
    taken = {*system.states, *system.inputs, *system.outputs}
    fresh = (name for i in range(len(taken) + len(left)) if (name := f"z{i + 1}") not in taken)
    names = [
        system.states[row.argmax()] if np.count_nonzero(row) == 1 == row.max() else next(fresh)
        for row in left
    ]
    A, B, C = left @ system.A @ right, left @ system.B, system.C @ right
    return system.replace(A=A, B=B, C=C, states=names, x0=left @ system.x0)
