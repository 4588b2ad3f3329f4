"""The two ways to write a plan's signals as linear functions of a QP's variables.

Every matrix here has a column for each variable, and then one for each *known* value:

    the last snapshot | this snapshot, before its move | w[1] - w[0], ..., w[N] - w[0]

A preview enters by its differences, which are zero, and cost no time, when there is none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from optctl._core.arrays import Array

from ._cost import Cost


@dataclass(frozen=True)
class Prediction:
    """A plan's signals.

    Attributes:
        scale: The usual size of each variable.
        signals: For each probe that was asked for, its values at the steps -1 to N, stacked.
        ending: The snapshots N - 1 and N.
        dynamics: Rows that must be zero.
    """

    scale: Array
    signals: list[Any]
    ending: tuple[Any, Any]
    dynamics: Any


def known_count(cost: Cost) -> int:
    """Return how many known values there are."""
    return 2 * cost.model.size + cost.tuning.horizon * len(cost.model.system.disturbances)


def condensed(cost: Cost, probes: list[Array]) -> Prediction:
    """Return dense signals. The variables are what each move adds to the Riccati feedback."""
    model, m = cost.model, len(cost.tuning.S)
    variables, q = m * len(cost.tuning.moves), len(model.system.disturbances)
    columns = variables + known_count(cost)
    hold = sparse.csr_array(model.hold) if (model.hold != 0).mean() < 0.1 else model.hold
    last = np.eye(model.size, columns, variables)
    snapshot = np.eye(model.size, columns, variables + model.size)
    first = snapshot[model.w].copy()
    signals = [np.empty((cost.tuning.horizon + 2, len(probe), columns)) for probe in probes]
    for signal, probe in zip(signals, probes, strict=True):
        signal[0] = probe @ last
    used = 0
    for step in range(cost.tuning.horizon + 1):
        if step:
            last, snapshot = snapshot, hold @ snapshot
            snapshot[model.w] = first + np.eye(
                q, columns, variables + 2 * model.size + q * (step - 1)
            )
        if step in cost.feedback:
            K, G = cost.feedback[step]
            snapshot[model.u] -= K @ snapshot[: model.u.stop]
            snapshot[model.u, used : used + m] = G
            used += m
        for signal, probe in zip(signals, probes, strict=True):
            signal[step + 1] = probe @ snapshot
    flat = [signal.reshape(-1, columns) for signal in signals]
    return Prediction(np.ones(variables), flat, (last, snapshot), np.zeros((0, columns)))


def uncondensed(cost: Cost, probes: list[Array]) -> Prediction:
    """Return sparse signals. The variables are the states and the controls of each step."""
    model, N, size = cost.model, cost.tuning.horizon, cost.model.size
    n, m, q = model.x.stop, len(cost.tuning.S), len(model.system.disturbances)
    variables = N * n + m * len(cost.tuning.moves)
    block = np.searchsorted(cost.tuning.moves, np.arange(N + 1), side="right") - 1
    # Which column holds each entry of each snapshot.
    column = np.tile(variables + size + np.arange(size), (N + 2, 1))
    column[0] -= size
    column[2:, model.x] = np.arange(N * n).reshape(N, n)
    column[1:, model.u] = N * n + m * block[:, None] + np.arange(m)
    row = np.arange(column.size).reshape(column.shape)
    rows = np.concatenate([row.ravel(), row[2:, model.w].ravel()])
    columns = np.concatenate([column.ravel(), variables + 2 * size + np.arange(N * q)])
    shape = column.size, variables + known_count(cost)
    snapshots = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    dynamics = (
        snapshots[row[2:, model.x].ravel()] - each_step(N, model.dynamics) @ snapshots[size:-size]
    )
    own = np.eye(size)[: model.u.stop]
    sizes = cost.sizes(own, 0 * own, cost.tuning.sizes.snapshot(model)[: model.u.stop])
    return Prediction(
        np.concatenate([np.tile(sizes[:n], N), np.tile(sizes[n:], len(cost.tuning.moves))]),
        [each_step(N + 2, probe) @ snapshots for probe in probes],
        (snapshots[-2 * size : -size], snapshots[-size:]),
        dynamics,
    )


def each_step(steps: int, matrix: Array) -> Any:
    """Return the sparse matrix that applies `matrix` to each of several stacked vectors."""
    return sparse.kron(sparse.eye_array(steps), sparse.csr_array(matrix), format="csr")
