"""Mending rows whose slopes change, and which limit gives way when not all can be mended."""

import numpy as np

from optctl.governors import Mender, Rows
from optctl.laws import Matrix, State, Vector, fill, kernel

_INTACT = 1e-3  # of the largest sum of squared violations, below which a limit counts as kept
_DEAR = 1e8  # the weight of a kept limit's squared violation
_ASIDE = 128.0  # added to a row's slack, to take it out of the mending


class ChangingMender(Mender):
    """Mends the broken limits as far as those that still hold allow, and breaks no other for that.

    Attributes:
        weight: For each limit, `_DEAR` if it is kept, and 1 if it is broken.
    """

    hidden: State[Matrix]
    weight: State[Vector]

    def __init__(self, rows: Rows, span: Vector) -> None:
        super().__init__(rows, span)
        self.weight = np.ones(len(rows.limit_names))

    @kernel
    def mend_broken(self, rows: Rows, held: Vector) -> None:
        """Mend every row, and then those of the limits that the true slack `held` keeps."""
        weight, worst = self.weight, 0.0
        fill(weight, 0.0)
        for i in range(len(held)):
            weight[rows.limit[i]] += min(held[i], 0.0) * min(held[i], 0.0)
            worst = max(worst, weight[rows.limit[i]])
        for k in range(len(weight)):
            weight[k] = _DEAR if weight[k] < _INTACT * worst else 1.0
        self.mend(rows, 0.0)
        if worst > 0:
            self.mend_kept(rows)

    @kernel
    def mend_kept(self, rows: Rows) -> None:
        """Mend the rows of the kept limits, whatever that does to the others."""
        self.set_aside(rows, _ASIDE)
        self.mend(rows, 0.0)
        self.set_aside(rows, -_ASIDE)

    @kernel
    def breaks_kept(self, rows: Rows, slack: Vector) -> bool:
        """Return whether a kept limit is broken, in a simulation that has not failed."""
        faults = 0
        for i in range(len(slack)):
            faults += slack[i] < rows.broken and self.weight[rows.limit[i]] == _DEAR
        return faults > 0 and slack[len(slack) - 1] > 0

    @kernel
    def set_aside(self, rows: Rows, amount: float) -> None:
        """Add to the slack of the broken limits."""
        for i in range(len(rows.slack)):
            if self.weight[rows.limit[i]] == 1.0:
                rows.slack[i] += amount

    @kernel
    def harm(self, rows: Rows, slack: Vector) -> float:
        """Return the weighted sum of the squared violations."""
        total = 0.0
        for i in range(len(slack)):
            if slack[i] < rows.broken:
                total += self.weight[rows.limit[i]] * slack[i] * slack[i]
        return total
