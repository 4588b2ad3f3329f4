"""The kernel solver behind the interface of the others."""

from typing import Any

import numpy as np

from optctl.laws import compiled

from ._dense_qp import DenseQp
from ._law_qp import CONFLICT, SOLVED
from ._qp_backends import OUT_OF_ITERATIONS, UNCHECKED, Backend, Conflict, Outcome, dense
from ._qp_checks import is_optimal


class Kernel(Backend):
    """`DenseQp`, whose solution is checked once more in the problem's own coordinates."""

    name = "kernel"

    def __init__(self, P: Any, A: Any, data: Any, iterations: int | None) -> None:
        super().__init__(P, A, data, iterations)
        self.P, self.A = dense(P), dense(A)
        self.qp = DenseQp(self.P, self.A, iterations=iterations)
        self.run = compiled(self.qp, "solve")

    def solve(self, size: float) -> Outcome:
        qp, A = self.qp, self.A
        if self.workspace is None:
            self.workspace = qp
            qp.reset()
        q, lower, upper = self.vectors
        x, y = np.zeros(len(q)), np.zeros(len(A))
        # A cost of very unequal curvatures leaves an error, which a solve for a correction removes.
        for _ in range(3):
            values = A @ x
            qp.q[:], qp.x[:] = q + self.P @ x, 0.0
            qp.lower[:], qp.upper[:] = lower - values, upper - values
            outcome = self.run()
            if outcome == CONFLICT and not x.any():
                y = self.weights()
                return Conflict(y, y @ A)
            if outcome != SOLVED:
                return OUT_OF_ITERATIONS if qp.iterations >= qp.most_iterations else UNCHECKED
            x += qp.x
            qp.write_multipliers(y)
            if is_optimal(self.data, x, y, self.P @ x, A @ x, y @ A):
                return x, y
        return UNCHECKED

    def weights(self) -> Any:
        """Return the weights of the rows in the proof of a conflict."""
        qp, y = self.qp, np.zeros(len(self.A))
        if qp.culprit:
            count = qp.active.count
            y[qp.active.row[:count]] = qp.active.shares[:count]
            y[abs(qp.culprit) - 1] = np.sign(qp.culprit)
        return y * qp.scale
