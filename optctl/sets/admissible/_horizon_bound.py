"""An upper bound on an admissible set's horizon, from matrix powers alone."""

from functools import partial
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.limits import Limits
from optctl.solvers import round_frame

from ._horizon import first_true
from ._problem import prepare

_NEVER = 2**50


def horizon_bound(
    system: Any,
    limits: Limits,
    *,
    epsilon: float = 0.01,
    disturbance: Any = None,
    incremental: bool = False,
    ranges: Limits = (),
) -> int:
    """Return a number that the horizon of `maximal_admissible_set` cannot pass, without the set.

    Inside the set, each of the first steps' transients `c A^j e` is at most as large as its limit's
    band is wide. Least squares writes a later transient as a combination of those; once the sum of
    its terms is within the margin that the steady state keeps, that step and all later ones are
    implied. The arguments are those of `maximal_admissible_set`.

    Examples:
        >>> from optctl import LinearSystem
        >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
        >>> horizon_bound(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
        45
    """
    problem = prepare(system, limits, epsilon, disturbance, incremental, ranges)
    prediction, A = problem.prediction, problem.prediction.system.A
    moving = prediction.c.any(axis=1)
    rests = prediction.steady_rows(problem.incremental).any(axis=1)
    if not moving.any():
        return int(prediction.has_rate.any())
    margin = np.where(rests, problem.margins.margin, prediction.s - prediction.sway)[moving]
    if not margin.all():
        raise InputError("with epsilon = 0 the horizon has no bound; give an epsilon above 0")
    # A row that is always 0 at rest has no steady part to take up its band.
    span = np.where(rests, problem.width, np.maximum(prediction.s, problem.width - prediction.s))
    transients = prediction.powers(problem.steps)[moving] / span[moving, None, None]
    scaled = prediction.c[moving] / margin[:, None]

    def is_implied(basis: Array, axes: Array, step: int) -> bool:
        weights = scaled @ np.linalg.matrix_power(A, step + 1) @ basis @ axes.T
        return bool(np.abs(weights).sum(axis=1).max(initial=0) <= 1)

    best, known = _NEVER, len(A)
    while known <= min(best, problem.steps):
        rows = transients[:, :known].reshape(-1, len(A))
        basis = round_frame(rows, scale=np.linalg.norm(rows, axis=0) @ np.abs(A)).basis
        implied = partial(is_implied, basis, rows @ basis)
        false, true = known - 2, known - 1
        while true < _NEVER and not implied(true):
            false, true = true, 2 * true + 1
        best, known = min(best, first_true(implied, false, true)), 2 * known
    return best + int(prediction.has_rate.any())
