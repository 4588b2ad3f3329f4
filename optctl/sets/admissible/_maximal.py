"""The maximal admissible set of a stable loop."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from optctl._core.arrays import as_count
from optctl._core.errors import OptctlWarning
from optctl._core.limits import Limits

from ._admissible import AdmissibleSet
from ._assembly import MAX_HORIZON, assemble
from ._problem import Problem, prepare


def maximal_admissible_set(
    system: Any,
    limits: Limits,
    *,
    epsilon: float = 0.01,
    disturbance: Any = None,
    incremental: bool = False,
    models: Iterable[Any] = (),
    ranges: Limits = (),
    max_horizon: int = MAX_HORIZON,
) -> AdmissibleSet:
    """Return all `(x, v)` from which holding `v` keeps every limit for ever.

    This is the set of Gilbert and Tan (1991), made finite by keeping the steady state a little
    inside the limits. With a disturbance it is that of Kolmanovsky and Gilbert (1998), and with
    several models that of Pluymers and others (2005). It has no redundant row, unless one limit
    repeats another behind a dead time of 100 samples or more.

    Args:
        system: A stable discrete closed loop. Its controls are the references `v`; inputs that are
            marked as disturbances are measured, and taken to stay as they are.
        limits: Text over its outputs, inputs and states, or a polytope over its outputs.
        epsilon: The share of each limit's slack that the steady state must keep. A limit on inputs
            alone needs none, and gets none. The slack is that of the operating point if this is
            strictly inside every limit, and else that of the steady state that lies deepest inside.
        disturbance: A `Polytope` or `(lower, upper)`, in absolute values. The marked inputs are
            then unmeasured, and may do anything within it. If none is marked, it adds to the state.
        incremental: Predict from the measured outputs and the last change of state, so that a
            wrong model cannot block a governor at rest.
        models: Further vertices of a polytope of models, with the same signals as `system`. The
            true model may move within the polytope at every step.
        ranges: An operating range, as limits. A one-sided limit needs a far side; where none is
            given, one is derived and shown in the result's `ranges`. It lies at least 200 times as
            far from the operating point as the limit, and the loop may rest up to halfway to it.
        max_horizon: The most steps ahead that the set may need.

    Raises:
        UnstableError: If a pole is on or outside the unit circle.
        InfeasibleError: If no steady state is strictly inside the limits. It names those at fault.
        SizeLimitError: If the set needs more than `max_horizon` steps, or the loop is too large.

    Examples:
        >>> from optctl import LinearSystem
        >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
        >>> admissible = maximal_admissible_set(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
        >>> admissible.contains([0, 0], 0.2), admissible.contains([0, 0], 0.5)
        (True, False)
    """
    max_horizon = as_count(max_horizon, "max_horizon", 0)
    problem = prepare(system, limits, epsilon, disturbance, incremental, ranges)
    admissible = AdmissibleSet(**assemble(problem, models, max_horizon))
    if not admissible.models and (names := _out_of_reach(problem)):
        warnings.warn(
            f"no input moves the limit {names[0]!r:.80} in this linear model, so a governor can do "
            "nothing to keep it. If an input does act on it, as a current does on heat through "
            "its square, linearize where that effect is not zero, or use the nonlinear model",
            OptctlWarning,
            stacklevel=2,
        )
    return admissible


def _out_of_reach(problem: Problem) -> list[str]:
    """Return the limits on states and outputs that neither an input nor a disturbance moves."""
    prediction = problem.prediction
    system, rows = prediction.system, prediction.rows
    # A system with unnamed outputs and a B of zeros is taken to be a loop that has no input on
    # purpose, as for an MPC's terminal set. A plant's linear model has names.
    is_bare = all(name == f"y{i}" for i, name in enumerate(system.outputs, start=1))
    if prediction.peak.all() or not system.controls or (is_bare and not system.B.any()):
        return []
    is_moved = np.column_stack([prediction.peak, prediction.Ds, prediction.Dr, prediction.sway])
    reached = set(rows.source[is_moved.any(axis=1)].tolist())
    return [
        limit.name
        for i, limit in enumerate(problem.limits)
        if i not in reached and i in rows.source and not set(limit.signals) <= set(system.inputs)
    ]
