"""Exchange with the `polytope` package, which holds the sets of the TuLiP toolbox."""

from typing import Any

from optctl._core.arrays import as_count
from optctl._core.errors import InputError, OptctlError

from ._polytope import Polytope, as_polytope, empty
from ._rounding import lengths


def to_tulip(polytope: Polytope) -> Any:
    """Return the same set as a `polytope.Polytope`.

    That package has absolute tolerances and takes a flat set to be empty, so its answers on the
    converted set can differ from ours.

    Examples:
        >>> import pytest; _ = pytest.importorskip("polytope")
        >>> from_tulip(to_tulip(Polytope.box([0, 0], [2, 3]))).volume()
        6.0
    """
    try:
        import polytope as package
    except ImportError:
        raise OptctlError(
            "the polytope package is not installed; run pip install 'optctl[polytope]'"
        ) from None
    ours = as_polytope(polytope, "the set to convert")
    if ours.is_empty():
        return package.Polytope()
    length = lengths(ours.A)
    if not length.any():
        raise InputError(
            "the polytope package takes a set without rows to be empty; intersect it with a box"
        )
    rows = length > 0  # scaled here, because the package drops any row shorter than 1e-10
    return package.Polytope(ours.A[rows] / length[rows, None], ours.b[rows] / length[rows])


def from_tulip(polytope: Any, dim: int | None = None) -> Polytope:
    """Return a `Polytope` from a `polytope.Polytope`, or from a `Region` of one piece.

    Args:
        polytope: The other package's set.
        dim: The dimension. That package's empty set has none, so it needs this.
    """
    pieces = getattr(polytope, "list_poly", [polytope])
    if len(pieces) > 1:
        raise InputError(
            f"the region is a union of {len(pieces)} polytopes; convert each of region.list_poly"
        )
    if pieces and getattr(getattr(pieces[0], "A", None), "size", 1):
        return as_polytope(pieces[0], "the set to convert", dim)
    if dim is None:
        raise InputError("the set is empty and does not say its dimension; give dim")
    return empty(as_count(dim, "dim"))
