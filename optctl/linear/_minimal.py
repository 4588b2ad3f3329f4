"""Minimal realizations."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array, as_positive
from optctl._core.errors import InputError, OptctlWarning

from ._balance import balance, reachable
from ._convert import as_system
from ._matrices import state_at_rest
from ._system import LinearSystem, require_stable

_TOLERANCE = 1e-10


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
    for observe in (False, True):
        system = _project(system, *_linked(system, observe))
    for observe in (False, True):
        system = _project(system, *_spanned(system, observe))
    if tolerance is None:
        return system
    tolerance = as_positive(tolerance, "tolerance")
    require_stable(system, "the system", "a tolerance needs a stable one, so leave it out")
    return _project(system, *_dominant(system, tolerance)) if len(system.A) else system


def steady_gain(system: LinearSystem) -> Array:
    """Return the gain at rest, looking past hidden integrators."""
    rest = state_at_rest(system.A, system.B, system.dt)
    if rest is not None:
        return system.C @ rest + system.D
    integrator = 1.0 if system.dt else 0.0
    shown = minimal_realization(system)
    shift = integrator * np.eye(len(shown.A))
    # What is left carries the rounding of the whole, so it is judged by the size of the whole.
    distance = np.linalg.svd(shift - balance(shown).A, compute_uv=False).min(initial=np.inf)
    if len(shown.A) < len(system.A) and distance > _TOLERANCE * np.linalg.norm(balance(system).A):
        return shown.C @ np.linalg.solve(shift - shown.A, shown.B) + shown.D
    gap = np.abs(system.poles() - integrator).min()
    pole = f"the system has a pole within {gap:.2g} of {integrator:g}"
    rest = state_at_rest(system.A, system.B, system.dt, slowest=1e-15)
    if rest is None:
        cause = f"{pole}: as far as rounding can tell it" if gap else "the system"
        raise InputError(f"{cause} integrates, so it has no steady gain; close a loop first")
    message = f"{pole}; if that is an integrator with a rounding error, there is no steady gain"
    warnings.warn(message, OptctlWarning, stacklevel=3)
    return system.C @ rest + system.D


def _linked(system: LinearSystem, observe: bool) -> tuple[Array, Array]:
    """Keep the states that a chain of nonzero entries ties to an input, or to an output."""
    A, B = (system.A.T, system.C.T) if observe else (system.A, system.B)
    kept = new = B.any(axis=1)
    while new.any():
        new = A[:, new].any(axis=1) & ~kept
        kept = kept | new
    left = np.eye(len(A))[kept]
    return left, left.T


def _spanned(system: LinearSystem, observe: bool) -> tuple[Array, Array]:
    """Keep the reachable or the observable part, in coordinates that are some of the states."""
    A, B, C, _, scales, *_ = balance(system)
    A, B = (A.T, C.T) if observe else (A, B)
    n = len(A)
    # A shift changes no span, and lifts the small differences of a fast-sampled system.
    A = A - np.eye(n) * np.trace(A) / max(n, 1)
    size = np.linalg.norm(A, 1) if A.any() else 1.0
    size = max(size, 1e-4 * np.abs(np.diag(system.A)).max(initial=0))
    basis = reachable(A / size, B / (np.linalg.norm(B) or 1.0), _TOLERANCE)
    rank = basis.shape[1]
    if rank in (0, n):
        return np.eye(n)[:rank], np.eye(n)[:, :rank]
    kept = np.sort(scipy.linalg.qr(basis.T, pivoting=True)[2][:rank])
    span = np.linalg.solve(basis[kept].T, basis.T).T
    span[np.abs(span) < 1e-14] = 0.0
    span[kept] = np.eye(rank)
    if observe:
        return (span / scales[:, None] * scales[kept]).T, np.eye(n)[:, kept]
    return np.eye(n)[kept], span * scales[:, None] / scales[kept]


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
