"""Scaling a system so that decisions about rank do not depend on its units."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array


class StateSpace(Protocol):
    """The numbers of a system, without its names."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None


class Balanced(NamedTuple):
    """A system in scaled signals: a signal of the original is its scale times the scaled one."""

    A: Array
    B: Array
    C: Array
    D: Array
    states: Array
    inputs: Array
    outputs: Array


def balance(system: StateSpace) -> Balanced:
    """Scale by powers of two, which is exact, until rows and columns have like sizes."""
    A, B, C, D = system.A, system.B, system.C, system.D
    n, (p, m) = len(A), D.shape
    states, inputs, outputs = np.ones(n), np.ones(m), np.ones(p)
    size = np.abs(np.linalg.eigvals(A)).max(initial=0) if system.dt is None else 1.0
    size = size if size > 1e-4 * np.abs(np.diag(A)).max(initial=0) else 1.0
    for sweep in range(5):
        if sweep and n:
            # All inputs and outputs act as one more state, which ties the others to them.
            whole = np.zeros((n + 1, n + 1))
            whole[:n, :n] = A - np.diag(np.diag(A))
            whole[:n, n], whole[n, :n] = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
            scale = scipy.linalg.lapack.dgebal(whole, scale=1)[3]
            scale = scale[:n] / scale[n]
            A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
            states *= scale
        scale = 1 / _power_of_two(_lengths(B, D) / size)
        B, D, inputs = B * scale, D * scale, inputs * scale
        scale = _power_of_two(_lengths(C.T, D.T) / size)
        C, D, outputs = C / scale[:, None], D / scale[:, None], outputs * scale
    return Balanced(A, B, C, D, states, inputs, outputs)


def reachable(A: Array, B: Array, floor: float) -> Array:
    """Return an orthonormal basis of `B, A B, ...`, without directions shorter than `floor`."""
    basis, new = np.zeros((len(A), 0)), B
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        directions, lengths, _ = np.linalg.svd(new, full_matrices=False)
        directions = directions[:, lengths > floor]
        basis, new = np.hstack([basis, directions]), A @ directions
    return basis


def _lengths(first: Array, second: Array) -> Array:
    """Return the length of each column of `first`, or of `second` where that is zero."""
    lengths = np.linalg.norm(first, axis=0)
    return np.where(lengths > 0, lengths, np.linalg.norm(second, axis=0))


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))
