"""Exact volume, as a sum of pyramids over the faces."""

import math

import numpy as np
import scipy  # its parts load when they are first used

from optctl._core.arrays import Array
from optctl._core.errors import SizeLimitError
from optctl._core.progress import progress

from ._frame import Frame
from ._hull import corners
from ._rounding import tidied

_MOST_FACES = 150_000


def volume(frame: Frame) -> float:
    """Return the volume of a bounded set of full dimension."""
    G, h = frame.G[frame.essential], frame.h[frame.essential]
    used = (G != 0).astype(float)
    groups, group = scipy.sparse.csgraph.connected_components(used.T @ used)
    factors = np.abs(frame.shape.diagonal())
    for index in range(groups):  # a product of sets is measured factor by factor
        rows = used[:, group == index].any(axis=1)
        factors[index] *= _measure(G[rows][:, group == index], h[rows], frame.tolerance)
    return float(tidied(np.array(math.prod(factors.tolist()))))


def _measure(G: Array, h: Array, tolerance: float) -> float:
    points = corners(G, h, True, tolerance)[0]
    if G.shape[1] == 1:
        return float(np.ptp(points))
    if G.shape[1] <= 3:
        return float(scipy.spatial.ConvexHull(points, qhull_options="Q12").volume)
    return _pyramids(G, h, points, tolerance)


def _pyramids(G: Array, h: Array, points: Array, tolerance: float) -> float:
    """Sum the pyramids from one vertex of each face to those of its facets that miss it.

    A face is the set of its vertices, held as the bits of an integer.
    """
    k = G.shape[1]
    touching = np.array(
        [points @ row >= bound * (1 - 10 * tolerance) for row, bound in zip(G, h, strict=True)]
    )
    on_row = [int.from_bytes(np.packbits(row, bitorder="little"), "little") for row in touching]
    known: dict[int, float] = {}

    def measure(face: int, dimension: int, rows: list[int], projector: Array) -> float:
        apex = face.bit_length() - 1
        if dimension == 1:
            edge = points[apex] - points[(face & -face).bit_length() - 1]
            return math.sqrt(edge @ edge)
        parts = {on_row[i] & face: i for i in rows}
        parts.pop(face, None)
        cutting = [i for part, i in parts.items() if part.bit_count() >= dimension]
        facets: list[int] = []
        total = 0.0
        for part in sorted(parts, key=int.bit_count, reverse=True):
            if part.bit_count() < dimension or any(part & facet == part for facet in facets):
                continue
            facets.append(part)
            if part >> apex:
                continue
            i = parts[part]
            normal = projector @ G[i]
            square = normal @ normal
            if part not in known:
                inner = projector - normal[:, None] * (normal / square)
                known[part] = measure(part, dimension - 1, cutting, inner)
                report(len(known))
                if len(known) * (1 + len(points) / 4000) > _MOST_FACES:
                    raise SizeLimitError(
                        f"the polytope has too many faces in {k} dimensions for an exact volume; "
                        "estimate it as outer.volume() * polytope.contains(outer.sample(n)).mean() "
                        "with a simple set around it, such as its bounding box"
                    )
            total += known[part] * (h[i] - G[i] @ points[apex]) / math.sqrt(square)
        return total / dimension

    with progress("Measuring the volume") as report:
        return measure((1 << len(points)) - 1, k, list(range(len(h))), np.eye(k))
