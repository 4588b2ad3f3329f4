"""Which limits hold a plan back, which it breaks, and which conflict."""

import numpy as np
import scipy.sparse as sparse

from optctl._core.errors import SolverError
from optctl.laws import compiled

from ._planner import Planner


def active(planner: Planner) -> tuple[str, ...]:
    """Return the limits that hold a plan back, the earliest first."""
    compiled(planner, "find_pressed")()
    return tuple(planner.limit_names[k] for k in np.argsort(planner.pressed) if planner.pressed[k])


def broken(planner: Planner) -> dict[str, int]:
    """Return the limits that a plan breaks, each with the first step at which it does."""
    problem, count = planner.problem, len(planner.sizes)
    if not planner.y[:count].any():
        return {}
    x = planner.x[: len(problem.scale)]
    values = (problem.A @ x + problem.B @ planner.known.values())[:count]
    excess = (values - np.clip(values, *problem.bounds[:, :count])) / problem.sizes
    names: dict[str, int] = {}
    for row in np.flatnonzero(np.abs(excess) > 1e-6 * np.abs(x / problem.scale).max()):
        names.setdefault(*problem.describe(int(row), excess[row] > 0))
    return names


def conflict(planner: Planner) -> dict[str, int]:
    """Return hard limits that cannot all hold, each with the last step at which it takes part.

    They are the rows of a certificate of infeasibility (Farkas's lemma), from an LP.
    """
    from optctl.solvers import solve_lp

    problem, known = planner.problem, planner.known.values()
    count = len(problem.sizes)
    lower, upper = problem.bounds - problem.B @ known
    hard = np.flatnonzero(planner.rank[:count] > 0)
    A = problem.A @ sparse.diags_array(problem.scale)
    sides = [hard[np.isfinite(bound[hard])] for bound in (lower, upper)]
    rows, signs = np.concatenate(sides), np.repeat([-1.0, 1.0], list(map(len, sides)))
    factors = signs / problem.sizes[rows]
    # Early steps count more, so that of several conflicts the first is found.
    steps = np.append(problem.step, [problem.cost.tuning.horizon] * len(problem.terminal.upper))
    bounds = np.where(signs > 0, upper[rows], lower[rows]) * factors
    excess = -(1.0 + steps[rows, None])
    try:
        result = solve_lp(
            np.append(np.zeros(A.shape[1]), 1.0),
            sparse.hstack([sparse.diags_array(factors) @ A[rows], excess], format="csr"),
            bounds,
            A_eq=sparse.hstack([A[count:], np.zeros((A.shape[0] - count, 1))], format="csr"),
            b_eq=upper[count:],
            lower=np.append(np.full(A.shape[1], -np.inf), 0.0),
        )
    except SolverError:
        return {}
    weighty = result.multipliers > 1e-9 * result.multipliers.max(initial=0)
    found = sorted(zip(rows[weighty].tolist(), (signs[weighty] > 0).tolist(), strict=True))
    return dict(problem.describe(*side) for side in found)


def conflict_message(subject: str, conflicting: dict[str, int]) -> str:
    """Return the message of a step whose hard limits conflict."""
    listed = " and ".join(f"{name!r} at step {step}" for name, step in conflicting.items())
    return (
        f"{subject} meets {listed or 'the limits exactly'}; "
        "this one breaks the limits as little as it can"
    )
