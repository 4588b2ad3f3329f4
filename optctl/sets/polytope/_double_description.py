"""The extreme rays of a cone, by the double description method.

Qhull needs a minute for the 512 corners of a cube in nine dimensions, and cannot be interrupted.
This method does not mind many rows meeting in one point, and counts its work as it goes.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from optctl._core.arrays import Array
from optctl._core.errors import SizeLimitError
from optctl._core.jit import kernel, subroutine
from optctl._core.progress import progress

MOST_RAYS = 100_000
_MOST_WORK = 5e9  # operations on 64-bit words

Bits = NDArray[np.uint64]


def too_many(dimension: int) -> SizeLimitError:
    """Return the error for an enumeration that passes the limits."""
    return SizeLimitError(
        f"listing the vertices or facets of this polytope in {dimension} dimensions would pass "
        f"the limit ({MOST_RAYS:,} of them, or some seconds of work); project or slice it to fewer "
        "dimensions first, or use support, contains, bounding_box or sample, which need no list"
    )


def extreme_rays(R: Array, tolerance: float, effort: float = 1.0) -> Array:
    """Return the unit extreme rays of the pointed cone `R y >= 0`, whose rows have length 1.

    Rows are added in their order. `effort` is the share of the limit on work that may be used.
    """
    m, n = R.shape
    first = _independent_rows(R)
    rays: Array = np.array(np.linalg.inv(R[first]).T, dtype=float, order="C")
    rays /= np.linalg.norm(rays, axis=1)[:, None]
    order = np.concatenate([first, np.setdiff1d(np.arange(m), first)])
    touching = np.zeros((n, (m + 63) // 64), dtype=np.uint64)
    for i in range(n):
        touching[np.arange(n) != i, i // 64] |= np.uint64(1 << i % 64)
    work = (1 - effort) * _MOST_WORK
    with progress("Listing vertices", m) as report:
        for i in range(n, m):
            values = rays @ R[order[i]]
            values[np.abs(values) <= tolerance] = 0.0
            work += 4.0 * (touching.size + rays.size)
            kept = values >= 0
            simple = np.bitwise_count(touching).sum(axis=1) == n - 1
            edges = np.empty((MOST_RAYS - kept.sum(), 2), dtype=np.int64)
            found, work = _cut_edges(touching, simple, values, n - 2, edges, work)
            if work > _MOST_WORK:
                raise too_many(n - 1)
            inner, outer = edges[:found].T
            new = values[inner, None] * rays[outer] - values[outer, None] * rays[inner]
            rays = np.vstack([rays[kept], new / np.linalg.norm(new, axis=1)[:, None]])
            touching = np.vstack([touching[kept], touching[inner] & touching[outer]])
            on_row = np.concatenate([values[kept] == 0, np.ones(len(new), dtype=bool)])
            touching[on_row, i // 64] |= np.uint64(1 << i % 64)
            report(i)
    return rays


def _independent_rows(R: Array) -> NDArray[np.intp]:
    """Return a well-conditioned basis of rows that favors the early ones."""
    preference = np.geomspace(1.0, 1e-2, len(R))
    return scipy.linalg.qr(R.T * preference, mode="r", pivoting=True)[1][: R.shape[1]]


@subroutine
def _bit_count(word: np.uint64) -> int:
    count = 0
    while word:
        word &= word - np.uint64(1)
        count += 1
    return count


@kernel
def _cut_edges(
    touching: Bits,
    simple: NDArray[np.bool_],
    values: Array,
    least: int,
    edges: NDArray[np.int64],
    work: float,
) -> tuple[int, float]:
    """Put the adjacent rays of opposite sign in `edges`; return their count, and the work done.

    Two rays are adjacent if they touch `least` common rows, and no third touches all of those.
    The second goes without saying for a `simple` ray, which touches no more rows than it must.
    """
    total = len(values)
    by_word = touching.T.copy()
    shared = np.empty(total, dtype=np.int64)
    near = np.empty(total, dtype=np.int64)
    found = 0
    for outer in np.flatnonzero(values < 0):
        words = np.flatnonzero(touching[outer])
        shared[:] = 0
        for word in words:
            mine, theirs = touching[outer, word], by_word[word]
            for ray in range(total):
                shared[ray] += _bit_count(mine & theirs[ray])
        count = 0
        for ray in range(total):
            if shared[ray] >= least and ray != outer:
                near[count] = ray
                count += 1
        work += total * (1 + len(words))
        for inner in near[:count]:
            if values[inner] > 0:
                if not (simple[inner] or simple[outer]):
                    tried = _first_cover(touching, words, inner, outer, near[:count])
                    work += 4 * tried
                    if tried < count:
                        continue
                if found == len(edges):
                    return 0, np.inf
                edges[found, 0], edges[found, 1] = inner, outer
                found += 1
        if work > _MOST_WORK:
            break
    return found, work


@subroutine
def _first_cover(
    touching: Bits, words: NDArray[np.int64], inner: int, outer: np.intp, near: NDArray[np.int64]
) -> int:
    """Return the place in `near` of a third ray on all the pair's common rows, or its length."""
    for place, ray in enumerate(near):
        covers = ray != inner
        for word in words:
            if not covers:
                break
            covers = not touching[inner, word] & touching[outer, word] & ~touching[ray, word]
        if covers:
            return place
    return len(near)
