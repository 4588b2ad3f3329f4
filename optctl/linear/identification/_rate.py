"""An identified model at another sample time, and with dead time at its inputs."""

import math
import warnings

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.errors import InputError, OptctlWarning
from optctl.linear import hold_and_sample, hold_for

_FASTEST_POLE = 1e-3  # a mode that fades more than this within a sample cannot be resolved


def resampled(A: Array, B: Array, ratio: float) -> tuple[Array, Array]:
    """Return `A` and `B` for inputs that are held `ratio` times as long, with the same gain."""
    if ratio > 0.5 and abs(ratio - round(ratio)) < 1e-6:
        return hold_for(A, B, round(ratio))
    poles = np.linalg.eigvals(A)
    if (poles.real[poles.imag == 0] < -0.3).any():
        warnings.warn(
            "the model has a mode that alternates from sample to sample, which becomes a fast lag "
            "at the new dt; lower the order, or log at the rate that you need",
            OptctlWarning,
            stacklevel=4,
        )
    return hold_and_sample(*continuous(A, B), ratio)


def continuous(A: Array, B: Array) -> tuple[Array, Array]:
    """Return the continuous `A` and `B` of the same gain, with time in samples."""
    rate, rest = logarithm(A), np.linalg.solve(np.eye(len(A)) - A, B)
    if not np.isfinite(rate).all() or np.abs(rate.imag).max() > 1e-6 * np.abs(rate).max():
        raise InputError("this model has no counterpart in continuous time; give a lower order")
    return rate.real, -rate.real @ rest


def logarithm(A: Array) -> Array:
    """Return `log(A)`. A pole at 0 or on the negative axis has none, and becomes a fast one."""
    T, Z = scipy.linalg.schur(A)
    below = np.append(np.diag(T, -1), 0)
    real = np.flatnonzero((below == 0) & (np.roll(below, 1) == 0))
    T[real, real] = np.maximum(T[real, real], _FASTEST_POLE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it warns of errors as small as 1e-13
        return Z @ scipy.linalg.logm(T) @ Z.T


def delayed(A: Array, B: Array, C: Array, D: Array, delays: Array) -> tuple[Array, ...]:
    """Return the matrices with each input held back by a chain of states.

    For a dead time between two whole samples, the plant gets a blend of the two oldest values.
    """
    for j, delay in enumerate(delays.round(6)):
        if not delay:
            continue
        n, chain = len(A), math.ceil(delay)
        shares = np.zeros(chain + 1)  # of each state in the chain, oldest first, and of the input
        shares[:2] = 1 - (chain - delay), chain - delay
        A = scipy.linalg.block_diag(A, np.eye(chain, k=1))
        B, C, D = np.pad(B, ((0, chain), (0, 0))), np.pad(C, ((0, 0), (0, chain))), D.copy()
        A[:, n:] += np.outer(B[:, j], shares[:-1])
        C[:, n:] = np.outer(D[:, j], shares[:-1])
        B[:, j], D[:, j] = shares[-1] * B[:, j], shares[-1] * D[:, j]
        B[-1, j] = 1.0
    return A, B, C, D
