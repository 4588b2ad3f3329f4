"""The fuel cell's optimal set-points, and what they save. See docs/setpoints.md."""

from ._best_oer import best_oer
from ._fuel_cell import RANGES, fuel_cell_setpoints, problem
from ._hydrogen import hydrogen

STUDIES = {"air-path-best-oer": best_oer, "air-path-hydrogen": hydrogen}

__all__ = ["RANGES", "fuel_cell_setpoints", "problem"]
