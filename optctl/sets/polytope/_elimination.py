"""Gaussian elimination in which every number carries the size of the terms behind it."""

from dataclasses import dataclass, replace

import numpy as np

from optctl._core.arrays import Array, Indices

from ._rounding import PARALLEL, ROUNDING, lengths, positive, snapped


def others(indices: Indices, total: int) -> Indices:
    """Return the indices below `total` that are not among the given ones."""
    left = np.ones(total, dtype=bool)
    left[indices] = False
    return np.flatnonzero(left)


@dataclass(frozen=True)
class Rows:
    """`A u <= b`, for the points `x = origin + basis u`.

    Attributes:
        size: The size of the terms behind each entry of `[A, b]`.
        free: The coordinate of `x` that each entry of `u` stands for.
        solved: The rows that were made equalities to eliminate the other coordinates.
    """

    A: Array
    b: Array
    size: Array
    origin: Array
    basis: Array
    free: Indices
    solved: tuple[int, ...] = ()

    @classmethod
    def of(cls, A: Array, b: Array, size: Array | None = None) -> "Rows":
        n = A.shape[1]
        size = np.abs(np.column_stack([A, b])) if size is None else size
        return cls(A, b, size, np.zeros(n), np.eye(n), np.arange(n))

    def noise(self, reach: Array) -> Array:
        """Return the rounding error of each row's slack, where `abs(u)` is `reach`."""
        return ROUNDING * (self.size[:, :-1] @ reach + self.size[:, -1])

    def cone(self) -> "Rows":
        """Return `A u <= 0`, the directions in which the set goes on for ever."""
        size = 10 * self.size  # errs toward open: a set that closes only by rounding is no use
        size[:, -1] = 0.0
        return Rows.of(self.A, np.zeros_like(self.b), size)

    def columns(self, kept: Indices) -> "Rows":
        """Return the slice on which the other entries of `u` are zero."""
        return replace(
            self,
            A=self.A[:, kept],
            size=self.size[:, np.append(kept, -1)],
            basis=self.basis[:, kept],
            free=self.free[kept],
        )

    def solve(self, equalities: Indices, scale: Array, *, alike: bool = False) -> "Rows":
        """Return the rows on the flat where some hold with equality.

        `scale`, the size of each entry of `u`, guides the pivots. If the rows are `alike` in
        their units, the longest go first; otherwise their lengths mean nothing.
        """
        m, k = self.A.shape
        point = np.column_stack([self.basis, -self.origin])
        M = np.vstack([np.column_stack([self.A, self.b]), point])
        size = np.vstack([self.size, np.abs(point)])
        level = np.append(np.full(k, PARALLEL), ROUNDING)
        weight = scale if alike else scale / positive(lengths(self.A[equalities] * scale))[:, None]
        solved, pivots = list(self.solved), []
        while (merit := np.abs(M[equalities, :-1]) * weight).any():
            place, column = np.unravel_index(merit.argmax(), merit.shape)
            row = equalities[place]
            pivot = M[row, column]
            factor = M[:, column] / pivot
            doubt = np.maximum(size[:, column], np.abs(factor) * size[row, column]) / abs(pivot)
            size = np.maximum(size, np.outer(np.abs(factor), size[row]))
            size = np.maximum(size, np.outer(doubt, np.abs(M[row])))
            taken = np.outer(factor, M[row])
            # A poor pivot makes every size huge, but what does not cancel is still not zero.
            M = snapped(M - taken, np.minimum(level * size, 1e-2 * np.abs(taken)))
            M[:, column] = 0.0
            solved.append(int(row))
            pivots.append(column)
        whole = Rows(M[:m, :-1], M[:m, -1], size[:m], -M[m:, -1], M[m:, :-1], self.free)
        kept = others(np.array(pivots, dtype=np.intp), k)
        return replace(whole.columns(kept), solved=tuple(solved))


def null_space(M: Array, scale: Array, size: Array | None = None) -> tuple[Array, Indices]:
    """Return a sparse basis of `M x = 0`, a vector a column, and independent columns of `M`.

    `scale` is a typical size of each entry of `x`; `size` is that of the terms behind `M`.
    """
    m, n = M.shape
    size = np.abs(M) if size is None else size
    weight = scale / positive(lengths(size * scale))[:, None]
    if m >= n > 0 and np.linalg.svd(M * weight, compute_uv=False)[-1] > 1e-6:
        return np.zeros((n, 0)), np.arange(n)
    rows = Rows.of(M, np.zeros(m), np.column_stack([size, np.zeros(m)]))
    flat = rows.solve(np.arange(m), scale)
    return flat.basis, others(flat.free, n)
