"""From a prepared request to the attributes of its admissible set."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ._horizon import needed_rows
from ._problem import Problem
from ._uncertain import as_models, rows_for_models

MAX_HORIZON = 10_000


def assemble(problem: Problem, models: Iterable[Any], max_horizon: int) -> dict[str, Any]:
    """Find the rows, and return the arguments of `AdmissibleSet`."""
    prediction = problem.prediction
    vertices = as_models(models, prediction.system)
    if vertices:
        index, step, matrices = rows_for_models(problem, vertices, max_horizon)
    else:
        index, step = needed_rows(problem, max_horizon)
        if prediction.has_rate.any():
            opening = prediction.opening_rows(problem.incremental)
            index, step = np.append(index, opening), np.append(step, 0 * opening)
        matrices = prediction.matrices(index, step, problem.margins.margin, problem.incremental)
    unit, source = problem.margins.unit[index], prediction.rows.source[index]
    scaled = {name: (matrix.T / unit).T for name, matrix in matrices.items()}
    used = set(source.tolist())
    first = len(problem.limits) + len(problem.ranges)
    return dict(
        system=prediction.system,
        limits=problem.limits,
        **scaled,
        row_limits=np.where(source < len(problem.limits), source, -1),
        row_steps=step,
        epsilon=problem.epsilon,
        incremental=problem.incremental,
        ranges=problem.ranges + tuple(r for i, r in enumerate(problem.derived, first) if i in used),
        disturbance=problem.disturbance,
        models=vertices,
    )
