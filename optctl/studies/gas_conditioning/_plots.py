"""The plots that the testbed's comparison and studies share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from optctl.plants import GasConditioning
from optctl.simulation import Result
from optctl.studies import Plots, as_figures, chart

from ._setup import OUTPUTS, errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run_plots(runs: Mapping[str, Result], about: str = "") -> Iterator[tuple[str, Figure]]:
    """Yield `run_charts` as figures."""
    return as_figures(run_charts(runs, about))


def run_charts(runs: Mapping[str, Result], about: str = "") -> Plots:
    """Yield the outputs against their references, the errors, and the inputs with their ranges."""
    plant, names = GasConditioning(), [f"{name} error" for name in OUTPUTS]
    labels = [f"{name} error [{plant.units[name]}]" for name in OUTPUTS]
    runs = {
        k: run.with_traces(dict(zip(labels, errors(run), strict=True))) for k, run in runs.items()
    }
    yield f"Outputs and references{about}", chart(runs, OUTPUTS, zoom=True)
    yield f"Errors{about}", chart(runs, names)
    yield f"Commands{about}", chart(runs, plant.inputs, plant.ranges, zoom=True)
