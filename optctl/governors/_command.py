"""Governors that solve a quadratic program at each step: command and vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_weight
from optctl._core.names import index_of
from optctl.laws import register
from optctl.sets import AdmissibleSet

from ._command_rule import CommandRule, VectorRule
from ._governor import Governor, Simulating, by_name


@register("command", "governor")
class CommandGovernor(Governor):
    """The admissible `v` that minimizes `(v - r)' W (v - r)` (Bemporad, Casavola and Mosca, 1997).

    Outside the set it makes no row worse, and takes the least violation that is worth the retreat.
    Call the change of a reference that uses up a limit's slack at rest one unit: no reference
    retreats by more than 200 units for each unit of violation that is mended. With `recovery`, it
    undoes no more than that share of the violation at each step.

    If the solver fails, it holds `v`, which is admissible, and `info.status` is `"fallback"`.

    Args:
        admissible: The loop's admissible set. See `Governor` for the other keyword arguments.
        weight: `W`: a number, a diagonal or a matrix.
        band: By name, how far a reference may depart from its request, as a share of that. The
            limits come first.
        solver: `"kernel"`, which is that of the exported C; `"daqp"`; `"osqp"`; or `"auto"`, which
            is the kernel with the others in reserve.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0)
        >>> governor = CommandGovernor(maximal_admissible_set(loop, "u1 + u2 <= 1"), [1, 3])
        >>> governor.step([1.0, 1.0], [0.0, 0.0]).round(6)
        array([0.25, 0.75])
    """

    def __init__(
        self,
        admissible: AdmissibleSet | Simulating,
        weight: ArrayLike = 1.0,
        *,
        band: Mapping[str, float] | None = None,
        solver: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(admissible, **options)
        names = self.ports.references
        W, widths = as_weight(weight, "weight", len(names), definite=True), [np.inf] * len(names)
        band = by_name(band, "band")
        for name, share in band.items():
            widths[index_of(name, names, "reference")] = as_positive(share, "band", allow_zero=True)
        self._settings |= {"weight": W.tolist(), "band": band, "solver": solver}
        self._rule = self._new_rule(W, np.array(widths), solver)
        self.use(self._rule, recovers=False)

    def _new_rule(self, weight: Array, band: Array, solver: str) -> CommandRule:
        return CommandRule(self.rows, weight, band, self._recovery, solver)

    def _trouble(self) -> str:
        return f"{self._rule.qp.failure}; the output is held" if self._rule.has_failed else ""


@register("vector", "governor")
class VectorGovernor(CommandGovernor):
    """`v = v_prev + K (r - v_prev)`, with a `kappa` from 0 to 1 for each reference on the diagonal.

    They minimize `(v - r)' W (v - r)` (see the tutorial of Kolmanovsky, Garone and Di Cairano,
    2014). The arguments are those of `CommandGovernor`; a `band` has no effect, since no reference
    moves away from its request.

    Examples:
        >>> from optctl import LinearSystem, maximal_admissible_set
        >>> loop = LinearSystem(0.5 * np.eye(2), 0.5 * np.eye(2), dt=1.0)
        >>> governor = VectorGovernor(maximal_admissible_set(loop, "u1 + u2 <= 1"))
        >>> governor.step([3.0, 0.5], [0.0, 0.0]).round(6) + 0
        array([1., 0.])
    """

    def _new_rule(self, weight: Array, band: Array, solver: str) -> CommandRule:
        return VectorRule(self.rows, weight, band, self._recovery, solver)
