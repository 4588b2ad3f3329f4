"""What an admissible set holds: its rows, and the loop and the limits that they come from."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from optctl._core.arrays import Array, Indices, as_matrix, as_vector, frozen
from optctl._core.errors import InputError
from optctl._core.limits import Limit, as_limits
from optctl.linear import LinearSystem, as_discrete
from optctl.sets.polytope import Polytope

from ._disturbance import as_disturbance
from ._prediction import MATRICES, limited_outputs
from ._problem import as_epsilon, require_one_form

_UNUSED: Any = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rows:
    """The checked attributes of `AdmissibleSet`, which documents them."""

    system: LinearSystem
    limits: tuple[Limit, ...]
    Hx: Array
    Hv: Array
    h: Array
    row_limits: Indices = _UNUSED
    row_steps: Indices = _UNUSED
    Hd: Array = _UNUSED
    Hprev: Array = _UNUSED
    Hy: Array = _UNUSED
    Hdx: Array = _UNUSED
    Hdd: Array = _UNUSED
    epsilon: float = 0.01
    incremental: bool = False
    ranges: tuple[Limit, ...] = ()
    disturbance: Polytope | None = None
    models: tuple[LinearSystem, ...] = ()
    exact: Self | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        system = values["system"] = as_discrete(self.system, "an admissible set")
        for name in ("limits", "ranges"):
            values[name] = as_limits(values[name], system.outputs)
        values["disturbance"] = as_disturbance(self.disturbance, system)
        values["models"] = tuple(self.models)
        values["epsilon"] = as_epsilon(self.epsilon)
        require_one_form(self.incremental, self.disturbance, self.models)
        if not isinstance(self.exact, Rows | None):
            raise InputError(f"exact must be an AdmissibleSet or None, but is {self.exact!r:.60}")
        values["h"] = frozen(as_vector(self.h, "h"))
        rows, n, m, d = len(self.h), len(system.A), len(system.controls), len(self.disturbances)
        p = len(self.limited_outputs) if self.incremental else 0
        for name, width in zip(MATRICES, (n, m, d, m, p, n, d), strict=True):
            matrix = np.zeros((rows, width)) if values[name] is None else values[name]
            values[name] = frozen(as_matrix(matrix, name, rows, width))
        for name, end in (("row_limits", len(self.limits)), ("row_steps", 2**31)):
            labels = np.full(rows, -1.0) if values[name] is None else values[name]
            labels = as_vector(labels, name, rows)
            if ((labels < -1) | (labels >= end) | (labels != labels.round())).any():
                raise InputError(f"{name} must hold whole numbers from -1 to {end - 1}")
            values[name] = frozen(labels.astype(np.intp))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def horizon(self) -> int:
        """The last step that has a row; the rows of all later steps are implied."""
        return int(self.row_steps.max(initial=0))

    @property
    def disturbances(self) -> tuple[str, ...]:
        """The names of the measured disturbances `d`."""
        return self.system.disturbances if self.disturbance is None else ()

    @property
    def limited_outputs(self) -> tuple[str, ...]:
        """The outputs that a limit or a range names: `y` in incremental form."""
        return limited_outputs(self.system, self.limits + self.ranges)

    @cached_property
    def row_names(self) -> tuple[str, ...]:
        """The name of each row's limit."""
        names = [limit.name for limit in self.limits]
        names.append("operating range" if self.ranges else "unlabeled row")
        return tuple(names[i] for i in self.row_limits.tolist())
