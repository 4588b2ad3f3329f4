"""A first model of each order, with no iteration: the subspace method PO-MOESP of Verhaegen."""

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from optctl._core.arrays import Array

from ._rate import logarithm

_CHUNK = 4000
_SLOWEST_POLE = 0.9999


def observability_basis(u: Array, y: Array, horizon: int, stride: int) -> Array:
    """Return directions for the next `horizon` outputs, the most telling first.

    They span what past data predict of those outputs once the future inputs, and a constant, are
    accounted for. The first `n` are the observability matrix of a model of order `n`.
    A sample here is the mean of `stride` of those given.
    """
    m, p = u.shape[1], y.shape[1]
    u, y = (sliding_window_view(w, stride, axis=0)[::stride].mean(axis=2) for w in (u, y))
    U, Y = (sliding_window_view(w, 2 * horizon, axis=0).swapaxes(1, 2) for w in (u, y))
    known, past = 1 + horizon * m, horizon * (m + p)
    R = np.empty((0, known + past + horizon * p))
    for start in range(0, len(U), _CHUNK):
        inputs, outputs = U[start : start + _CHUNK], Y[start : start + _CHUNK]
        parts = inputs[:, horizon:], inputs[:, :horizon], outputs[:, :horizon], outputs[:, horizon:]
        rows = np.hstack([np.ones((len(inputs), 1)), *(w.reshape(len(w), -1) for w in parts)])
        R = scipy.linalg.qr(np.vstack([R, rows]), mode="r")[0][: R.shape[1]]
    left, sizes, _ = np.linalg.svd(R[known : known + past, known + past :].T, full_matrices=False)
    return left * np.sqrt(np.maximum(sizes / sizes[0], 1e-12))


def dynamics(basis: Array, order: int, outputs: int, stride: int) -> tuple[Array, Array]:
    """Return `A` and `C`, with any unstable pole mirrored into the unit circle."""
    observability = basis[:, :order]
    A = np.linalg.lstsq(observability[:-outputs], observability[outputs:])[0]
    T, Z = scipy.linalg.schur(A)
    row = 0
    while row < order:
        block = slice(row, row + 1 + (row + 1 < order and T[row + 1, row] != 0))
        size = np.abs(np.linalg.eigvals(T[block, block])).max()
        if size > _SLOWEST_POLE:
            T[block, block] *= min(1 / size, _SLOWEST_POLE) / size
        row = block.stop
    A = Z @ T @ Z.T
    if stride > 1:
        A = scipy.linalg.expm(logarithm(A).real / stride)
    return A, observability[:outputs]
