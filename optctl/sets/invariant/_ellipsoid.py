"""The largest invariant ellipsoid inside a loop's limits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector, as_weight, frozen
from optctl._core.errors import InfeasibleError, InputError, SizeLimitError, SolverError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import indices_of
from optctl._core.plotting import panels_for, plain
from optctl.sets.admissible import Prediction, as_models, first_steps, stable_loop
from optctl.solvers import round_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_STATES = 40


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The states with `(x - center)' P (x - center) <= 1`. `P` is singular if it is unbounded."""

    center: Array
    P: Array
    states: tuple[str, ...]

    def __post_init__(self) -> None:
        n = len(self.states)
        center, P = as_vector(self.center, "center", n), as_weight(self.P, "P", n)
        vars(self).update(center=frozen(center), P=frozen(P), states=tuple(self.states))

    def contains(self, x: ArrayLike) -> bool:
        """Return whether a state is inside."""
        offset = as_vector(x, "x", len(self.center)) - self.center
        return bool(offset @ self.P @ offset <= 1 + 1e-9)

    def _shape(self) -> Array | None:
        """Return the inverse of `P`, if there is one."""
        scale = np.sqrt(self.P.diagonal())
        if not scale.all() or np.linalg.eigvalsh(self.P / scale / scale[:, None])[0] < 1e-14:
            return None
        return np.linalg.inv(self.P / scale / scale[:, None]) / scale / scale[:, None]

    def volume(self) -> float:
        """Return the volume; `inf` if some direction meets no limit."""
        if self._shape() is None:
            return math.inf
        half = len(self.P) / 2
        ball = half * math.log(math.pi) - math.lgamma(half + 1)
        return float(np.exp(ball - np.linalg.slogdet(self.P)[1] / 2))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        signals: Iterable[str | int] = (0, 1),
        label: str | None = None,
    ) -> Axes:
        """Draw the outline of its shadow on two states; by default the first two."""
        pair, shape = indices_of(signals, self.states, "state"), self._shape()
        if len(set(pair)) != 2 or shape is None:
            raise InputError("a plot needs a bounded ellipsoid and two different states")
        angles = np.linspace(0, 2 * np.pi, 361)
        circle = np.array([np.cos(angles), np.sin(angles)])
        outline = np.linalg.cholesky(shape[np.ix_(pair, pair)]) @ circle + self.center[pair, None]
        (ax,) = panels_for(ax)
        ax.plot(*outline, label=label and plain(label))
        ax.set(xlabel=plain(self.states[pair[0]]), ylabel=plain(self.states[pair[1]]))
        if label:
            ax.legend()
        return ax


def largest_invariant_ellipsoid(
    system: Any, limits: Limits, v: ArrayLike | None = None, *, models: Iterable[Any] = ()
) -> Ellipsoid:
    """Return the ellipsoid of most volume, around a rest, that a loop and its limits never leave.

    Its shape `Q = inverse(P)` maximizes `log det Q` subject to `A Q A' <= Q` and, for each limit
    row, `c Q c' <= slack^2`. It lies inside the maximal admissible set's slice at `v`, and takes
    one quadratic form to test. The solver's result is checked, and scaled to fit exactly.

    Args:
        system: A stable discrete closed loop.
        limits: Text over its outputs, inputs and states, or a polytope over its outputs.
        v: The value at which every input is held; by default the operating point's.
        models: Further vertices of a polytope of models, which all rest at the same state.

    Examples:
        >>> from optctl import LinearSystem
        >>> turn = LinearSystem([[0.54, -0.72], [0.72, 0.54]], dt=1.0)
        >>> disk = largest_invariant_ellipsoid(turn, ["abs(x1) <= 1", "abs(x2) <= 1"])
        >>> round(disk.volume(), 3)
        3.142
    """
    loop = stable_loop(system)
    n = len(loop.A)
    if n > MAX_STATES:
        raise SizeLimitError(
            f"the loop has {n} states, and the limit for an ellipsoid is {MAX_STATES}; "
            "reduce the model, or use maximal_admissible_set"
        )
    given = as_limits(limits, loop.outputs)
    held = loop.u0 if v is None else as_vector(v, "v", len(loop.inputs))
    steps = first_steps(loop)
    vertices = [Prediction(model, given, None, steps) for model in (loop, *as_models(models, loop))]
    centers, rows = zip(*(_around_rest(vertex, held) for vertex in vertices), strict=True)
    dynamics = [vertex.system.A for vertex in vertices]
    seen = np.vstack([_with_successors(block, dynamics, steps) for block in rows])
    frame = round_frame(seen, scale=np.linalg.norm(seen, axis=0) @ np.abs(loop.A))
    if np.abs((np.array(centers) - centers[0]) @ seen.T).max(initial=0) > 1e-9:
        raise InputError(
            "the models rest at different states under this v, so no ellipsoid around one of them "
            "fits; use maximal_admissible_set with these models"
        )
    P = np.zeros((n, n))
    if len(frame.box):
        inside = [frame.dual @ A @ frame.basis for A in dynamics]
        root = _inverse_root(inside, np.vstack(rows) @ frame.basis) @ frame.dual
        P = root.T @ root
    return Ellipsoid(centers[0], P, loop.states)


def _around_rest(prediction: Prediction, inputs: Array) -> tuple[Array, Array]:
    """Return the state at rest, and the limits as `rows (x - rest) <= 1`."""
    u = (inputs - prediction.system.u0)[prediction.held]
    slack = prediction.s - prediction.gain @ u
    moving = prediction.c.any(axis=1)
    if (broken := np.where(moving, slack <= 0, slack < 0)).any():
        name = prediction.rows.limits[prediction.rows.source[broken.argmax()]].name
        raise InfeasibleError(
            f"with its inputs at {inputs.tolist()} the loop does not rest strictly inside "
            f"{name!r:.80}; give a v at which it does"
        )
    return prediction.x0 + prediction.X @ u, prediction.c[moving] / slack[moving, None]


def _with_successors(rows: Array, dynamics: list[Array], steps: int) -> Array:
    """Return rows that span all that the limits can come to see, under any order of the models."""
    blocks: list[Any] = [rows]
    for _ in range(steps):
        successors = np.vstack([blocks[-1] @ A for A in dynamics]) / math.sqrt(len(dynamics))
        blocks.append(np.linalg.qr(successors, "r") if len(dynamics) > 1 else successors)
    return np.vstack(blocks)


def _inverse_root(dynamics: list[Array], rows: Array) -> Array:
    """Return `L` for which `|L w| <= 1` is the largest invariant ellipsoid in `rows w <= 1`."""
    import cvxpy

    n = rows.shape[1]
    size = np.linalg.norm(rows, axis=1).max()
    Q = cvxpy.Variable((n, n), symmetric=True)
    # The solver errs by about 1e-8, so ask for a little more than invariance.
    rates = [(1 - np.abs(np.linalg.eigvals(A)).max() ** 2) for A in dynamics]
    fits = [cvxpy.sum(cvxpy.multiply((rows / size) @ Q, rows / size), axis=1) <= 1]
    for spare in (1e-5, 1e-3, 1e-1):
        shrinks = [(Q - A @ Q @ A.T) / r >> spare * Q for A, r in zip(dynamics, rates, strict=True)]
        program = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(Q)), fits + shrinks)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # on accuracy, which is checked here
                program.solve(solver=cvxpy.CLARABEL)
            if Q.value is None:
                continue
            root = np.linalg.cholesky(Q.value)
        except (cvxpy.SolverError, np.linalg.LinAlgError):
            continue
        root /= np.linalg.norm(rows @ root, axis=1).max()
        inverse = scipy.linalg.solve_triangular(root, np.eye(n), lower=True)
        if all(np.linalg.norm(inverse @ A @ root, 2) <= 1 for A in dynamics):
            return inverse
    if len(dynamics) > 1:
        raise InfeasibleError(
            "no ellipsoid was found that is invariant under every model; narrow the uncertainty, "
            "or use maximal_admissible_set, which does not need one"
        )
    raise SolverError(
        "no ellipsoid passed the checks; remove states that the limits barely see, "
        "or use maximal_admissible_set"
    )
