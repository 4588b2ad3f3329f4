"""Sampling and steady states, on bare matrices."""

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.errors import InputError


def hold_and_sample(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return the exact discrete `A` and `B` for an input that is held over `dt`."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        both = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    if not np.isfinite(both).all():
        raise InputError(f"the system overflows within one sample of {dt:g}; sample it faster")
    return both[:n, :n], both[:n, n:]


def hold_for(A: Array, B: Array, samples: int) -> tuple[Array, Array]:
    """Return a discrete system's `A` and `B` for an input that is held over several samples."""
    n, m = B.shape
    both = np.linalg.matrix_power(np.block([[A, B], [np.eye(m, n + m, n)]]), samples)
    return both[:n, :n], both[:n, n:]


def state_at_rest(A: Array, drive: Array, dt: float | None, slowest: float = 1e-13) -> Array | None:
    """Return the state that balances a constant drive, or None if the system integrates.

    A pole counts as an integrator if it is within `slowest` times the largest pole of being one.
    """
    shift = np.eye(len(A)) * (dt is not None)
    poles = np.linalg.eigvals(A)
    if (np.abs(poles - np.diag(shift)) <= slowest * np.abs(poles).max(initial=0)).any():
        return None
    try:
        # Rounding splits a double pole by 1e-8. This condition number sees it, whatever the units.
        growth = np.abs(np.linalg.inv(shift - A)) @ (shift + np.abs(A))
        if np.abs(np.linalg.eigvals(growth)).max(initial=0) > 1e14:
            return None
    except np.linalg.LinAlgError:
        return None
    return np.linalg.solve(shift - A, drive).astype(float)
