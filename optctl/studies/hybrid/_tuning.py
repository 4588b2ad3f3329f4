"""How the hybrid's loop depends on the horizon and on the weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from optctl import new_figure
from optctl.studies import Finding, Findings

from ._design import DT, TUNING, dmc, rest
from ._target import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HORIZONS = (2, 3, 5, 7, 10, 15, 20, 25, 30, 35, 40, 45, 50)
_SOC_WEIGHTS = (0.01, 0.1, 1.0, 10.0, 100.0)
_MOVE_WEIGHTS = (0.001, 0.01, 0.1, 1.0, 10.0)
_SIGNALS = {"oer": "oer", "SOC": "SOC", "v_cm": "v_cm [V]", "I_fc": "I_fc [A]"}


def _dominant_pole(steps: int, squared: bool) -> float:
    weights = {name: value**2 if squared else value for name, value in TUNING.items()}
    law = dmc((), "output", **weights | {"horizon": steps})
    return float(np.log(abs(law.closed_loop_poles()[0])) / DT)


def horizon() -> Findings:
    """The hybrid's dominant closed-loop pole as the horizon grows from 2 to 50."""
    poles, squared = ({N: _dominant_pole(N, flag) for N in _HORIZONS} for flag in (False, True))

    def plots() -> Iterator[tuple[str, Figure]]:
        figure, (panel,) = new_figure()
        panel.plot(_HORIZONS, list(poles.values()), "o-", label="weights as printed")
        panel.plot(_HORIZONS, list(squared.values()), "s-", label="weights squared")
        panel.set(xlabel="horizon [steps]", ylabel="real part of the dominant pole [1/s]")
        panel.legend()
        yield "The dominant pole", figure

    cause = "not reproduced: the printed SOC equation is stable by itself"
    reading = "if a weight multiplies its signal before the square"
    rows = [
        Finding("pole at horizon 2 [1/s]", poles[2], "unstable", cause),
        Finding("pole at horizon 10 [1/s]", poles[10]),
        Finding("pole at horizon 40 [1/s]", poles[40]),
        Finding("pole at horizon 40, weights squared [1/s]", squared[40], note=reading),
    ]
    summary = (
        "With no limit active, DMC is a fixed linear law. A short horizon sees little gain in "
        "recharging the capacitor, so the slowest pole sits just left of zero, and moves away as "
        "the horizon grows."
    )
    return Findings("Hybrid: the horizon", summary, rows, plots)


def weights() -> Findings:
    """The hybrid's worst excursions for 100 A more, over a grid of two weights."""
    worst = np.full((len(_SIGNALS), len(_SOC_WEIGHTS), len(_MOVE_WEIGHTS)), np.nan)
    for i, j in np.ndindex(worst.shape[1:]):
        tuning = {"SOC_weight": _SOC_WEIGHTS[i], "v_cm_weight": _MOVE_WEIGHTS[j]}
        result = run("unconstrained", "step-100", **tuning)
        if not result.stopped:
            worst[:, i, j] = [np.abs(result[name] - rest()[name]).max() for name in _SIGNALS]

    def plots() -> Iterator[tuple[str, Figure]]:
        figure, panels = new_figure(2, 2, sharex=True)
        for panel, label, table in zip(panels, _SIGNALS.values(), worst, strict=True):
            for weight, column in zip(_MOVE_WEIGHTS, table.T, strict=True):
                panel.semilogx(_SOC_WEIGHTS, column, "o-", label=f"{weight:g}")
            panel.set_ylabel(f"change in {label}")
        for panel in panels[2:]:
            panel.set_xlabel("weight on SOC")
        panels[0].legend(title="weight on moves of v_cm", fontsize="small", ncols=2)
        yield "Worst excursions", figure

    chosen = _SOC_WEIGHTS.index(TUNING["SOC_weight"]), _MOVE_WEIGHTS.index(TUNING["v_cm_weight"])
    published = {"oer": "below 0.02", "SOC": "about 0.11"}
    rows = []
    for (name, label), table in zip(_SIGNALS.items(), worst, strict=True):
        rows += [
            Finding(f"change in {label}, published weights", table[chosen], published.get(name)),
            Finding(
                f"change in {label}, least and most on the grid",
                (np.nanmin(table), np.nanmax(table)),
            ),
        ]
    rows.append(Finding("runs that left the model's valid region", int(np.isnan(worst[0]).sum())))
    summary = (
        "DMC without limits, on the nonlinear plant, for 10 s after the step. More weight on the "
        "charge, or less on the compressor's moves, saves charge and works the compressor harder."
    )
    return Findings("Hybrid: the weights", summary, rows, plots)
