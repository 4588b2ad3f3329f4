"""Solving the decoupling matrix for the controls, unless it is nearly singular."""

import math

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import Block, Matrix, State, Vector, all_finite, kernel

REGULAR, SINGULAR, NOT_FINITE = range(3)
_LEAST_GAIN = 1e-3  # of the decoupling matrix in any direction, over that at the operating point
_SQUARINGS = 12


class Inversion(Block):
    """Solves `J u = right`, in the scaling of `NormalForm`.

    Attributes:
        J0: The matrix at the operating point.
        determinant: Its determinant.
        scale: The size of each control.
        system: J by columns, and then the right side.
        table: J, the right side and J0 side by side, as the elimination leaves them.
        ratio: The last determinant, over that at the operating point.
        u: The controls.
    """

    J0: Matrix
    determinant: float
    scale: Vector
    system: State[Vector]
    table: State[Matrix]
    ratio: State[float]
    u: State[Vector]

    def __init__(self, J0: Array, scale: Array) -> None:
        m = len(J0)
        self.J0, self.determinant, self.scale, self.u = J0, np.linalg.det(J0), scale, scale
        self.system, self.table = np.zeros(m * (m + 1)), np.zeros((m, 2 * m + 1))

    @kernel
    def eliminate(self) -> None:
        """Fill u and `ratio`, by the method of Gauss and Jordan with partial pivoting."""
        table, m = self.table, len(self.u)
        for i in range(m):
            for j in range(2 * m + 1):
                table[i, j] = self.system[j * m + i] if j <= m else self.J0[i, j - m - 1]
        self.ratio = 1.0 / self.determinant
        for k in range(m):
            best = k
            for i in range(k + 1, m):
                best = i if abs(table[i, k]) > abs(table[best, k]) else best
            pivot = table[best, k]
            self.ratio *= pivot if best == k else -pivot
            if pivot == 0.0:
                self.ratio = 0.0
                return
            for j in range(k, 2 * m + 1):
                entry = table[best, j] / pivot
                table[best, j] = table[k, j]
                table[k, j] = entry
            for i in range(m):
                factor = 0.0 if i == k else table[i, k]
                for j in range(k, 2 * m + 1):
                    table[i, j] -= factor * table[k, j]
        for i in range(m):
            self.u[i] = table[i, m] * self.scale[i]

    @kernel
    def solve(self) -> int:
        """Return 0 with the controls in u; 1 near or past a singular J; 2 if u is not finite."""
        self.eliminate()
        if not (self.ratio > 0.0 and math.isfinite(self.ratio)):
            return SINGULAR
        # The determinant screens; the eigenvalues decide.
        if self.ratio <= 0.03 and not self.largest_eigenvalue() * _LEAST_GAIN <= 1.0:
            return SINGULAR
        return REGULAR if all_finite(self.u) else NOT_FINITE

    @kernel
    def largest_eigenvalue(self) -> float:
        """Return the spectral radius of `J^-1 J0`, as the root of the size of a high power."""
        table, m = self.table, len(self.u)
        logarithm, weight = 0.0, 1.0
        for _ in range(_SQUARINGS):
            size = 0.0
            for i in range(m):
                for j in range(m):
                    size += abs(table[i, m + 1 + j])
            logarithm += weight * math.log(size)
            weight /= 2.0
            for i in range(m):
                for j in range(m):
                    table[i, j] = table[i, m + 1 + j] / size
            for i in range(m):
                for j in range(m):
                    table[i, m + 1 + j] = 0.0
                    for k in range(m):
                        table[i, m + 1 + j] += table[i, k] * table[k, j]
        return math.exp(logarithm)
