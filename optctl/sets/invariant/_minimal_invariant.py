"""The smallest set that a stable system cannot be pushed out of."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem, as_discrete, require_stable
from optctl.sets.admissible import as_disturbance
from optctl.sets.polytope import MinkowskiSum, Polytope

_MOST_STEPS = 10_000
_SHARE = 1e-3


class MinimalInvariantSet(MinkowskiSum):
    """The result of `minimal_invariant_set`: a `MinkowskiSum` that knows how it was cut short.

    Attributes:
        steps: How many steps of the disturbance are summed.
        alpha: The sum is enlarged by `1 / (1 - alpha)` to cover all later steps. If the
            disturbance is flat this is 0, and further terms cover them.
        error: For each state, the most by which the set passes the exact minimal one.
    """

    def __init__(
        self, terms: Iterable[tuple[Array, Polytope]], steps: int, alpha: float, error: Array
    ) -> None:
        super().__init__(terms)
        self.steps, self.alpha, self.error = steps, alpha, error


def disturbance_terms(system: LinearSystem, disturbance: Any) -> tuple[Array, Polytope]:
    """Return `Bw` and the set of `w`, as deviations from the operating point.

    The set is over the inputs marked as disturbances, or is added to the state if none is marked.
    """
    marked = indices_of(system.disturbances, system.inputs)
    W = as_disturbance(disturbance, system)
    if W is None:
        raise InputError("the disturbance is None; give it as Polytope.box(lower, upper)")
    if marked:
        return system.B[:, marked], W - system.u0[marked]
    return np.eye(W.dim), W


def minimal_invariant_set(
    system: Any, disturbance: Any, *, accuracy: ArrayLike | None = None
) -> MinimalInvariantSet:
    """Return an invariant set just around `W + A W + A^2 W + ...` (Rakovic and others, 2005).

    That infinite sum is all that `x+ = A x + w`, with `w` in `W`, can reach from rest. The result
    `Z` holds it, and `A Z + W` lies in `Z`. It is kept as a sum, so any number of states will do.

    Args:
        system: A stable discrete system, or its matrix `A`. Inputs that are not marked as
            disturbances stay at the operating point.
        disturbance: The values of the inputs marked as disturbances; if none is marked, what is
            added to the state. A polytope, or a pair `(lower, upper)`; it may be flat, and need
            not hold 0.
        accuracy: How far the result may pass the exact set, in the units of the states: one
            number, or one for each. By default 0.1 % of each state's half-width.

    Raises:
        SizeLimitError: If the disturbance takes more than 10,000 steps to die out.

    Examples:
        >>> tube = minimal_invariant_set([[0.5]], Polytope.box([-1], [1]), accuracy=1e-6)
        >>> round(tube.support([1]), 5)
        2.0
    """
    is_matrix = isinstance(system, np.ndarray | list | tuple | float | int)
    system = LinearSystem(system, dt=1.0) if is_matrix else as_discrete(system, "an invariant set")
    require_stable(system, "the system", "close a stabilizing loop first, as in A + B K")
    A, n = system.A, len(system.A)
    Bw, W = disturbance_terms(system, disturbance)
    allowed = None if accuracy is None else as_vector(accuracy, "accuracy", n, broadcast=True)
    if allowed is not None and (allowed <= 0).any():
        raise InputError("accuracy must be above 0; the exact set is an infinite sum")
    middle = _middle(W)
    W = W - middle
    if W.dim == n and (Bw @ W).affine_dim() == n:
        terms, steps, alpha, error = _scaled_sum(A, Bw @ W, allowed)
    else:
        terms, steps, alpha, error = _sum_with_tail(A, Bw, W, allowed)
    rest = system.x0 + np.linalg.solve(np.eye(n) - A, Bw @ middle)
    if rest.any():
        terms.append((rest[:, None], Polytope.box([1.0], [1.0])))
    return MinimalInvariantSet(terms, steps, alpha, error)


def _middle(W: Polytope) -> Array:
    """Return a point well inside: the middle of the bounding box, if that is one."""
    frame = W._nonempty("middle")
    middle = np.mean(W.bounding_box(), axis=0)
    return middle if W.contains(frame.center + 2 * (middle - frame.center)) else frame.center


def _reach(M: Array, W: Polytope) -> Array:
    """Return how far `M W` reaches along each axis, in both directions."""
    return W.support(np.vstack([M, -M])).reshape(2, -1)


def _powers(A: Array, first: Array) -> Iterator[Array]:
    """Yield `first`, `A first`, ... up to the limit on steps."""
    for _ in range(_MOST_STEPS):
        yield first
        first = A @ first
    raise SizeLimitError(
        f"the disturbance takes more than {_MOST_STEPS:,} steps to die out (slowest pole "
        f"{np.abs(np.linalg.eigvals(A)).max():.6g}); sample more slowly, add damping, or ask for "
        "less accuracy"
    )


Sum = tuple[list[tuple[Array, Polytope]], int, float, Array]


def _scaled_sum(A: Array, W: Polytope, allowed: Array | None, share: float = _SHARE) -> Sum:
    """Sum until `A^s W` lies in `alpha W`, with `alpha` small enough for the accuracy."""
    rows = W.b > 0
    facets = W.A[rows] / W.b[rows, None]
    matrices: list[Array] = []
    reach = np.zeros((2, len(A)))
    for M in _powers(A, np.eye(len(A))):
        alpha = float(W.support(facets @ M).max())
        if matrices and alpha < 1:
            error = alpha / (1 - alpha) * reach.max(axis=0)
            if (error <= (share * reach.mean(axis=0) if allowed is None else allowed)).all():
                break
        matrices.append(M)
        reach += _reach(M, W)
    return [(M / (1 - alpha), W) for M in matrices], len(matrices), alpha, error


def _sum_with_tail(A: Array, Bw: Array, W: Polytope, allowed: Array | None) -> Sum:
    """Sum some steps of a flat disturbance, and add an invariant set for a box around the next.

    With `T` invariant under `A^s Bw W`, the sum of the first `s` steps and `T` is invariant.
    """
    n = len(A)
    width = np.zeros(n)
    for _, M in zip(range(4 * n), _powers(A, Bw), strict=False):
        width = np.maximum(width, _reach(M, W).max(axis=0))
    if not width.any():
        return [(np.zeros_like(Bw), W)], 0, 0.0, width
    for _ in range(n):  # the box leaks into states in which the disturbance itself cancels
        leak = np.abs(A) @ width
        width = np.where(width > 1e-9 * leak, width, leak)
    box = Polytope.box(-width, width)
    tail = _scaled_sum(A, box, None, share=1.0)[0]
    tail_reach = sum(np.abs(M) @ width for M, _ in tail)
    matrices: list[Array] = []
    reach = np.zeros((2, n))
    for M in _powers(A, Bw):
        step = _reach(M, W)
        size = (step.max(axis=0)[width > 0] / width[width > 0]).max()
        goal = _SHARE * np.maximum(reach.mean(axis=0), _SHARE * width)
        if matrices and (size * tail_reach <= (goal if allowed is None else allowed)).all():
            break
        matrices.append(M)
        reach += step
    terms = [(M, W) for M in matrices] + [(size * M, box) for M, _ in tail if size]
    return terms, len(matrices), 0.0, size * tail_reach
