"""Many linear programs over rows `G z <= 1`, in coordinates that make the set round."""

from dataclasses import dataclass

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import SolverError

from ._highs import solve_lp
from ._simplex import bracket

_RANK = 1e-13  # a direction that moves the rows less than this is rounding noise
# The simplex method starts from a box. Along an open side of the set it stays on that box, and its
# rounding grows with the size, so it tries a small one first.
_SMALL_START = 30.0
_START = 1e6
_GAP = 1e-10
_SAMPLE = 200


@dataclass(frozen=True)
class RoundFrame:
    """Coordinates `w` in which some rows have orthonormal columns: `z = basis w`, `w = dual z`.

    Directions that no row sees are left out. The first `strong` coordinates are unbounded. Along
    the others the rows change so little that only `|w| <= box` can be resolved in floating point.
    """

    basis: Array
    dual: Array
    box: Array
    strong: int

    @property
    def limits(self) -> Array:
        """The bound on the size of each coordinate."""
        return np.where(np.arange(len(self.box)) < self.strong, np.inf, self.box)


def round_frame(rows: Array, radius: float = np.inf, scale: Array | None = None) -> RoundFrame:
    """Return the frame of some rows. It does not depend on the units of the variables.

    Args:
        rows: One a row.
        radius: Points further out than this many times the set's width are of no interest.
        scale: The size of each column before any cancellation, if that is known.
    """
    gram = rows.T @ rows
    norms = np.sqrt(gram.diagonal())
    if not norms.sum() < np.inf:
        raise SolverError("the set's rows hold numbers that overflow; change the units")
    scale = norms if scale is None else np.maximum(norms, scale)
    scale = np.where(scale > 0, scale, 1.0)
    squares, axes = np.linalg.eigh(gram / scale / scale[:, None])
    if len(squares) and squares[0] > 1e-10 * squares[-1]:
        lengths, axes = np.sqrt(squares[::-1]), axes[:, ::-1]
    else:  # the squares have lost the short axes
        _, lengths, transposed = np.linalg.svd(np.linalg.qr(rows, "r") / scale, False)
        seen = lengths > _RANK * lengths.max(initial=0)
        lengths, axes = lengths[seen], transposed[seen].T
    width = np.sqrt(len(rows))
    lengths = np.maximum(lengths, 1 / radius)
    box = np.minimum(radius * lengths, _START)
    strong = int(np.count_nonzero(box == _START))
    return RoundFrame(
        axes / lengths / scale[:, None], (axes * lengths).T * scale, box * width, strong
    )


class Region:
    """The set `G z <= 1`, of which only the rows `starts[i]:stops[i]` are in use.

    Each verdict rests on a checked point or on checked multipliers. Where the fast method finds
    neither, HiGHS decides.

    Attributes:
        frame: The coordinates of everything below.
        columns: `G` transposed. Rows may be exchanged in place.
        starts: The first row of each block in use. By default one block has all the rows.
        stops: The row after the last of each block.
    """

    def __init__(self, G: Array, radius: float = np.inf, scale: Array | None = None) -> None:
        self.frame = round_frame(G, radius, scale)
        n = len(self.frame.box)
        self._padded = np.zeros((n + -n % 4, len(G)))
        self._point = np.zeros(len(self._padded))
        self.columns = np.matmul(self.frame.basis.T, G.T, out=self._padded[:n])
        box, small = self.frame.box, _SMALL_START * np.sqrt(len(G))
        self._boxes = (
            (np.minimum(box, small), int(np.count_nonzero(box > small))),
            (box, self.frame.strong),
        )
        self.starts: Indices = np.zeros(1, dtype=np.intp)
        self.stops: Indices = np.full(1, len(G), dtype=np.intp)

    @property
    def ray(self) -> Array:
        """The last maximizer; or, if a row cut, a ray that meets it before any row in use."""
        return self._point[: len(self.columns)]

    def implies(self, row: Array, tolerance: float) -> bool:
        """Return whether `row w <= 1 + tolerance` is proven all over the set."""
        target = 1 + tolerance
        _, upper, settled = self._bracket(row, target)
        try:
            return (upper if settled else self._by_highs(row, cap=2 * target)) <= target
        except SolverError:
            return False

    def maximum(self, row: Array) -> float:
        """Return the largest value of `row w`; `inf` if there is none."""
        size = float(np.linalg.norm(row))
        if size == 0:
            return 0.0
        _, upper, settled = self._bracket(row / size, np.nan)
        return size * (upper if settled else self._by_highs(row / size))

    def estimate(self, row: Array) -> float:
        """Return a value that `row w` reaches: the largest, or a very large one if unbounded."""
        return self._bracket(row, np.nan)[0]

    def _bracket(self, row: Array, target: float) -> tuple[float, float, bool]:
        """Return two bounds on the maximum, and whether they meet or agree about `target`."""
        if not len(row):
            return 0.0, 0.0, True
        for box, strong in self._boxes:
            lower, upper = bracket(
                self._padded, self.starts, self.stops, box, strong, row.copy(), target, self._point
            )
            if upper <= target or lower > target or upper - lower <= _GAP * lower:
                return lower, upper, True
        return lower, upper, False

    def _by_highs(self, row: Array, cap: float = np.inf) -> float:
        """Solve on a sample of the rows, and add those that its answer breaks, until none does."""
        blocks = [self.columns[:, a:b].T for a, b in zip(self.starts, self.stops, strict=True)]
        G, limits = np.vstack([row / cap, *blocks]), self.frame.limits
        taken = np.arange(len(G)) % (1 + len(G) // (_SAMPLE + 10 * len(row))) == 0
        while True:
            result = solve_lp(-row, G[taken], np.ones(taken.sum()), lower=-limits, upper=limits)
            excess = G @ result.x - (1 + _GAP)
            if result.ray is not None:
                excess = np.maximum(excess, G @ result.ray - 1e-14)
            broken = np.flatnonzero((excess > 0) & ~taken)
            if not len(broken):
                self.ray[:] = result.x
                return -result.value
            taken[broken[np.argsort(-excess[broken])[:_SAMPLE]]] = True
