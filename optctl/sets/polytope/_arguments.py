"""The checks of what users pass to a `Polytope`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, Indices, as_array, as_matrix, as_vector, count
from optctl._core.errors import InputError


def dimension(matrix: Array) -> int:
    """Return the number of columns, which cannot be 0."""
    if not matrix.shape[1]:
        raise InputError(
            "a polytope needs at least one coordinate; to give no rows, use np.zeros((0, dim))"
        )
    return matrix.shape[1]


def rows(A: ArrayLike, b: ArrayLike, equalities: Any) -> tuple[Array, Array]:
    """Return finite `A` and `b`, with two rows for each equality."""
    b = as_vector(b, "b", allow_inf=True)
    A = as_matrix(A, f"A, for the {count(len(b), 'bound')} in b,", rows=len(b))
    n = dimension(A)
    if equalities is not None:
        if not isinstance(equalities, tuple | list) or len(equalities) != 2:
            raise InputError("equalities must be a pair (E, e), which stands for E x = e")
        e = as_vector(equalities[1], "the equalities' e")
        E = as_matrix(equalities[0], "the equalities' E", len(e), n)
        A, b = np.vstack([A, E, 0.0 - E]), np.concatenate([b, e, 0.0 - e])
    if np.isneginf(b).any():
        return np.zeros((1, n)), np.array([-1.0])
    return A[b < np.inf], b[b < np.inf]


def bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """Return the two corners of a box."""
    low = as_vector(lower, "lower", allow_inf=True)
    size = len(low) if len(low) != 1 else None
    high = as_vector(upper, "upper", size, broadcast=True, allow_inf=True)
    return np.broadcast_to(low, high.shape), high


def points(value: ArrayLike, name: str, dim: int) -> tuple[Array, bool]:
    """Return vectors in rows, and whether a single one was given (flat, or as a column)."""
    array = as_array(value, name)
    if array.ndim < 2 or (dim > 1 and array.shape == (dim, 1)):
        return as_vector(array, name, dim)[None], True
    return as_matrix(array, name, columns=dim), False


def coordinates(indices: Any, dim: int) -> Indices:
    """Return distinct positions below `dim`."""
    given = list(indices) if isinstance(indices, Iterable) else [indices]
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in given)
    if not (given and whole and all(0 <= i < dim for i in given) and len(set(given)) == len(given)):
        raise InputError(
            f"the coordinates are {given!r:.60}; give different whole numbers from 0 to {dim - 1}"
        )
    return np.array(given, dtype=np.intp)


def fixed_coordinates(fixed: Any, dim: int) -> tuple[Indices, Array]:
    """Return the positions and the values of a slice."""
    if not isinstance(fixed, Mapping):
        raise InputError(f"a slice is given as {{index: value}}, not as {fixed!r:.60}")
    indices = coordinates(fixed, dim)
    if len(indices) == dim:
        raise InputError("the slice fixes every coordinate; leave one free, or use contains")
    return indices, as_vector(list(fixed.values()), "the slice's values", len(indices))


def no_polytope(value: Any, name: str) -> InputError:
    """Return the error for an argument that should have been a polytope."""
    remedy = "build one with Polytope(A, b) or Polytope.box(lower, upper)"
    remedy = "convert it with .polytope()" if hasattr(value, "polytope") else remedy
    return InputError(f"{name} must be a Polytope, but is a {type(value).__name__}; {remedy}")


def supports(other: Any, directions: Array) -> Array:
    """Return the support values of any set that has `.dim` and `.support`."""
    if not hasattr(other, "support"):
        raise no_polytope(other, "the other set")
    if other.dim != directions.shape[1]:
        raise InputError(
            f"the sets have dimensions {directions.shape[1]} and {other.dim}, which must be equal; "
            "map or project one of them first"
        )
    return np.asarray(other.support(directions))


def corners(window: Any) -> Any:
    """Return the lower and the upper corner of a plot's window."""
    if not isinstance(window, Collection) or len(window) != 2:
        raise InputError("window must be a pair (lower, upper) of the corners of a box")
    return window
