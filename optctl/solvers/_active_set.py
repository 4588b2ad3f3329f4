"""The rows that a dense QP holds at their bounds, and the updated QR factors of those.

A triangular matrix is packed here: its lines, of 1, 2, 3, ... entries, stand one after another.
"""

import math

import numpy as np

from optctl.laws import Block, Integers, Matrix, State, Vector, add_scaled, copy, kernel


@kernel
def dot(a: Vector, b: Vector) -> float:
    """Return the sum of the products over the length of `a`. Four sums can run side by side."""
    first, second, third, fourth = 0.0, 0.0, 0.0, 0.0
    for i in range(len(a) // 4):
        first += a[4 * i] * b[4 * i]
        second += a[4 * i + 1] * b[4 * i + 1]
        third += a[4 * i + 2] * b[4 * i + 2]
        fourth += a[4 * i + 3] * b[4 * i + 3]
    for i in range(len(a) // 4 * 4, len(a)):
        first += a[i] * b[i]
    return (first + third) + (second + fourth)


@kernel
def solve_lower(L: Vector, v: Vector) -> None:
    """Replace `v` with the solution of `L x = v`, for a packed lower triangle."""
    for i in range(len(v)):
        line = i * (i + 1) // 2
        v[i] = (v[i] - dot(v[:i], L[line:])) / L[line + i]


@kernel
def solve_upper(L: Vector, v: Vector) -> None:
    """Replace `v` with the solution of `L' x = v`, for a packed lower triangle."""
    for i in range(len(v) - 1, -1, -1):
        line = i * (i + 1) // 2
        v[i] /= L[line + i]
        add_scaled(-v[i], L[line:], v[:i])


class ActiveSet(Block):
    """The active rows as `L Q`, with `L` lower triangular and the lines of `Q` orthonormal.

    A soft row has one more entry, its `give`, in a column of its own. Those columns of `Q` are not
    stored, since they are the inverse of `L` times the gives.

    Attributes:
        count: How many rows are active.
        row: The number of each.
        side: 1 if it is at its upper bound, and -1 at its lower.
        force: Its multiplier, which has the sign of its side.
        give: How far it gives way for a cost of 1/2; 0 for a hard row.
        removals: How many rows have left since the factors were new.
        along: The part of the row that was last split, along each line of Q.
        shares: The same part, as a sum of the active rows.
        across: The rest of that row.
    """

    count: State[int]
    row: State[Integers]
    side: State[Integers]
    force: State[Vector]
    give: State[Vector]
    removals: State[int]
    Q: State[Matrix]
    L: State[Vector]
    along: State[Vector]
    shares: State[Vector]
    across: State[Vector]
    spare: State[Vector]
    has_give: bool

    def __init__(self, variables: int, capacity: int, has_give: bool) -> None:
        self.row = self.side = np.zeros(capacity, int)
        self.force = self.give = self.along = self.shares = self.spare = np.zeros(capacity)
        self.Q, self.across = np.zeros((capacity, variables)), np.zeros(variables)
        self.L, self.has_give = np.zeros(capacity * (capacity + 1) // 2), has_give

    @kernel
    def split(self, row: Vector, give: float) -> float:
        """Split a row of length 1 by Gram and Schmidt, and return the square of what is across."""
        k = min(self.count, len(self.row))
        copy(row, self.across)
        for j in range(k):
            self.along[j] = dot(row, self.Q[j])
            add_scaled(-self.along[j], self.Q[j], self.across)
        square = self.find_shares() + give * give
        if square < 0.1:
            # Much has canceled, so what is left is made orthogonal once more.
            for j in range(k):
                self.spare[j] = -self.give[j] * self.give[j] * self.shares[j]
            if self.has_give:
                solve_lower(self.L, self.spare[:k])
            for j in range(k):
                self.spare[j] += dot(self.across, self.Q[j])
            for j in range(k):
                self.along[j] += self.spare[j]
                add_scaled(-self.spare[j], self.Q[j], self.across)
            square = self.find_shares() + give * give
        return square

    @kernel
    def find_shares(self) -> float:
        """Fill `shares`, and return the square of what is across, with the soft rows' columns."""
        k = min(self.count, len(self.row))
        copy(self.along, self.shares[:k])
        solve_upper(self.L, self.shares[:k])
        square = dot(self.across, self.across)
        if self.has_give:
            for j in range(k):
                part = self.give[j] * self.shares[j]
                square += part * part
        return square

    @kernel
    def append(self, row: int, side: int, force: float, give: float, square: float) -> None:
        """Add the row that was last split."""
        k, length = min(self.count, len(self.row)), math.sqrt(square)
        line, factor = k * (k + 1) // 2, 1.0 / length
        for j in range(k):
            self.L[line + j] = self.along[j]
        self.L[line + k] = length
        for i in range(len(self.across)):
            self.Q[k, i] = factor * self.across[i]
        self.row[k], self.side[k], self.force[k], self.give[k] = row, side, force, give
        self.count = k + 1

    @kernel
    def remove(self, place: int) -> None:
        """Take out the row at a place, and make L triangular again by Givens rotations."""
        L, Q, k = self.L, self.Q, min(self.count, len(self.row))
        for j in range(max(place, 0), k - 1):
            line = (j + 1) * (j + 2) // 2
            length = math.sqrt(L[line + j] * L[line + j] + L[line + j + 1] * L[line + j + 1])
            cosine, sine = L[line + j] / length, L[line + j + 1] / length
            for i in range(j + 1, k):
                at = i * (i + 1) // 2 + j
                first, second = L[at], L[at + 1]
                L[at], L[at + 1] = cosine * first + sine * second, cosine * second - sine * first
            for i in range(len(self.across)):
                first, second = Q[j, i], Q[j + 1, i]
                Q[j, i] = cosine * first + sine * second
                Q[j + 1, i] = cosine * second - sine * first
            for i in range(j + 1):
                L[line - j - 1 + i] = L[line + i]
            self.row[j], self.side[j] = self.row[j + 1], self.side[j + 1]
            self.force[j], self.give[j] = self.force[j + 1], self.give[j + 1]
        self.count = k - 1
        self.removals += 1

    @kernel
    def correct(self, point: Vector) -> None:
        """Take Newton's step, for a gradient in `across` and the rows' misses in `along`."""
        k = min(self.count, len(self.row))
        solve_lower(self.L, self.along[:k])
        add_scaled(-1.0, self.across, point)
        has_gradient = dot(self.across, self.across) != 0.0  # a warm start has none
        for j in range(k):
            if has_gradient:
                self.along[j] -= dot(self.across, self.Q[j])
            add_scaled(-self.along[j], self.Q[j], point)
        solve_upper(self.L, self.along[:k])
        add_scaled(1.0, self.along, self.force[:k])
