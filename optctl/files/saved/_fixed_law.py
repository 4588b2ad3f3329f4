"""Every linear controller in one form, which holds numbers and no design."""

import copy
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix, frozen
from optctl._core.errors import InputError
from optctl.feedback import PID, LinearController, Ranges
from optctl.linear import LinearSystem


class FixedLaw(LinearController):
    """What a linear controller is saved and exported as.

    A governor's set is over its controller's states, so a saved controller must not be designed
    anew when it is loaded: a later release might choose other states.

    Attributes:
        rest: The matrix from `[w, u]` to the state at rest, in deviations.
        coast: The matrix from `[x, w, u]` to the next state while a measurement is missing; None
            if it is that of any other step.
        freezes: For each of the first states, the output whose saturation stops it.
    """

    def __init__(
        self,
        law: LinearSystem,
        *,
        references: int,
        E: ArrayLike,
        ranges: Ranges,
        rest: ArrayLike,
        coast: ArrayLike | None,
        freezes: Iterable[int],
        looks_back: bool,
    ) -> None:
        super().__init__(law, references=references, E=E, ranges=ranges)
        n, known = len(law.A), len(law.inputs) + len(law.outputs)
        self.rest = frozen(as_matrix(rest, "rest", n, known))
        self.coast = None if coast is None else frozen(as_matrix(coast, "coast", n, n + known))
        self.freezes = tuple(map(int, freezes))
        self.looks_back = looks_back

    def _rest(self, u: Array, w: Array) -> Array:
        return self.rest @ np.concatenate([w, u])

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        before = self._x[: len(self.freezes)].copy()
        u = super()._step(reference, measurement, disturbance)
        for i, j in enumerate(self.freezes):
            if u[j] == (self.upper[j] if self._x[i] > before[i] else self.lower[j]):
                self._x[i] = before[i]
        return u

    def _skip(self) -> None:
        self._x[:] = (self._update if self.coast is None else self.coast) @ self._signals


def fixed_law(controller: LinearController) -> FixedLaw:
    """Return the controller that steps, starts and holds as this one does."""
    if isinstance(controller, FixedLaw):
        return controller
    law, kind = controller.as_system(), type(controller)
    base = PID if isinstance(controller, PID) else LinearController
    if kind.step is not base.step or kind._step is not base._step:
        raise InputError(
            f"a {kind.__name__} has a step of its own, which cannot be written to a file; "
            "use IMC, LQG, PID, Feedforward or Observer as they are"
        )
    known = len(law.inputs)
    units = np.eye(known + len(law.outputs))
    pairs = zip(law.outputs, controller.lower.tolist(), controller.upper.tolist(), strict=True)
    return FixedLaw(
        law,
        references=len(controller.ports.references),
        E=controller.E,
        ranges={name: pair for name, *pair in pairs},
        rest=np.column_stack([controller._rest(unit[known:], unit[:known]) for unit in units]),
        coast=None if kind._skip is LinearController._skip else _coast(controller),
        freezes=controller._integrating
        if isinstance(controller, PID) and controller._freezes
        else (),
        looks_back=getattr(controller, "looks_back", False),
    )


def _coast(controller: LinearController) -> Array:
    """Return what a sample without a measurement does to the state, which is linear."""
    probe, n = copy.copy(controller), len(controller.state)
    columns = np.eye(len(controller._signals))
    for column in columns:
        probe._signals, probe._x = column, column[:n]
        probe._skip()
    return columns[:, :n].T
