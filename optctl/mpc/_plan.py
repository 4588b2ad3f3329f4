"""What a predictive controller means to do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.names import index_of, join_label
from optctl._core.plotting import panels_for, plain
from optctl.linear import LinearSystem


@dataclass(frozen=True)
class Plan:
    """The controls that a step chose for the horizon, and the outputs that it expects under them.

    Row k is k steps after that step, for k from 0 to N. `plan["name"]` is one signal's column.

    Attributes:
        system: The model, which names the columns.
        inputs: The controls, in absolute values; the last is held.
        outputs: The outputs, in absolute values.
    """

    system: LinearSystem
    inputs: Array
    outputs: Array

    @property
    def time(self) -> Array:
        """The seconds from the step to each row."""
        return np.arange(len(self.inputs), dtype=float) * (self.system.dt or 1.0)

    def __getitem__(self, name: str) -> Array:
        names = self.system.outputs + self.system.controls
        return np.hstack([self.outputs, self.inputs])[:, index_of(name, names)]

    def plot(self, ax: Any = None) -> list[Any]:
        """Draw each output and each control in its own panel, and return the panels."""
        names = self.system.outputs + self.system.controls
        panels = panels_for(ax, len(names), sharex=True)
        for i, (panel, name) in enumerate(zip(panels, names, strict=True)):
            style = "default" if i < len(self.system.outputs) else "steps-post"
            panel.plot(self.time, self[name], drawstyle=style)
            panel.set_ylabel(plain(join_label(name, self.system.units.get(name))))
        panels[-1].set_xlabel("time ahead [s]")
        return panels
