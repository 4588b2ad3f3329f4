"""The states that no input moves or no output shows, and the steady gain without them."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.errors import InputError, OptctlWarning

from ._balance import StateSpace, balance, reachable
from ._matrices import state_at_rest

_TOLERANCE = 1e-10


@dataclass
class _Part:
    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None


def steady_gain(system: StateSpace) -> Array:
    """Return the gain at rest, looking past hidden integrators."""
    rest = state_at_rest(system.A, system.B, system.dt)
    if rest is not None:
        return system.C @ rest + system.D
    integrator = 1.0 if system.dt else 0.0
    shown = system
    for find, observe in REDUCTIONS:
        left, right = find(shown, observe)
        shown = _Part(left @ shown.A @ right, left @ shown.B, shown.C @ right, shown.D, shown.dt)
    shift = integrator * np.eye(len(shown.A))
    # What is left carries the rounding of the whole, so it is judged by the size of the whole.
    distance = np.linalg.svd(shift - balance(shown).A, compute_uv=False).min(initial=np.inf)
    if len(shown.A) < len(system.A) and distance > _TOLERANCE * np.linalg.norm(balance(system).A):
        return shown.C @ np.linalg.solve(shift - shown.A, shown.B) + shown.D
    gap = np.abs(np.linalg.eigvals(system.A) - integrator).min()
    pole = f"the system has a pole within {gap:.2g} of {integrator:g}"
    rest = state_at_rest(system.A, system.B, system.dt, slowest=1e-15)
    if rest is None:
        cause = f"{pole}: as far as rounding can tell it" if gap else "the system"
        raise InputError(f"{cause} integrates, so it has no steady gain; close a loop first")
    message = f"{pole}; if that is an integrator with a rounding error, there is no steady gain"
    warnings.warn(message, OptctlWarning, stacklevel=3)
    return system.C @ rest + system.D


def _linked(system: StateSpace, observe: bool) -> tuple[Array, Array]:
    """Keep the states that a chain of nonzero entries ties to an input, or to an output."""
    A, B = (system.A.T, system.C.T) if observe else (system.A, system.B)
    kept = new = B.any(axis=1)
    while new.any():
        new = A[:, new].any(axis=1) & ~kept
        kept = kept | new
    left = np.eye(len(A))[kept]
    return left, left.T


def _spanned(system: StateSpace, observe: bool) -> tuple[Array, Array]:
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


# In turn, each gives `left` and `right`, such that the states `left x` are the ones to keep.
REDUCTIONS = [(find, observe) for find in (_linked, _spanned) for observe in (False, True)]
