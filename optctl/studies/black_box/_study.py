"""The black-box design, and three variations on it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from optctl import Limit, Profile, SetpointTable, new_figure, simulate
from optctl.plants import FuelCell
from optctl.studies import Finding, Findings, overlay

from ..air_path import TARGET
from ._design import controller, identify_models
from ._rig import NOISE, run_test, speed_rig

_CURRENTS, _PRESSURES = (100.0, 200.0, 300.0), (1.45, 2.1, 2.4)  # A and bar, assumed


class _Case(NamedTuple):
    rig: str
    oer: tuple[float, float, float] = (2.0, 2.0, 2.0)  # the set-point at each of _CURRENTS
    least_oer: str | None = "1.8"


_CASES = {
    "no governor": _Case("voltage", least_oer=None),
    "voltage input": _Case("voltage"),
    "speed input": _Case("speed"),
    "varying limit": _Case("speed", (2.3, 2.1, 2.0), "2.1 - 0.001 * I_st"),
    "inadmissible set-points": _Case("speed", (2.0, 1.7, 1.55)),
}


def black_box() -> Findings:
    """From a minute's log of the fuel cell to IMC and a cascade governor, with no equations."""
    rigs = {"voltage": FuelCell(), "speed": speed_rig()}
    models = {name: identify_models(run_test(rig), rig.inputs) for name, rig in rigs.items()}
    rows = [
        Finding(
            f"{name} rig: held-out fit",
            {
                "order": found.plant.order,
                **{f"{output} [%]": fit for output, fit in found.plant.fit_percent.items()},
                "oxygen meter [%]": found.meter.fit_percent["W_O2_in"],
            },
        )
        for name, found in models.items()
    ]
    steps = TARGET.profile("steps")
    demand = Profile(steps.time, {"I_st": steps["I_st"]}, interpolation="hold")
    noise = {name: NOISE[name] for name in ("W_cp", "p_sm")}
    runs = {}
    for name, case in _CASES.items():
        rig, limit = rigs[case.rig], Limit(f"oer >= {case.least_oer or 1.8}")
        table = SetpointTable("I_st", {"I_st": _CURRENTS, "p_sm": _PRESSURES, "oer": case.oer})
        design = controller(models[case.rig], rig.ranges, table, case.least_oer)
        run = runs[name] = simulate(rig, design, demand, limits=limit)
        noisy = simulate(rig, design, demand, relative_noise=noise, seed=0)
        stops = [f"stopped: {r.stopped.cause}" for r in (run, noisy) if r.stopped]
        figures = {
            "lowest oer": run["oer"].min(),
            "worst margin": limit.slack(run.traces).min(),
            "with noisy sensors": limit.slack(noisy.traces).min(),
            "current error [%]": 100 * np.mean(np.abs(run["I_st"] / run["I_st_demand"] - 1)),
        }
        rows.append(Finding(name, figures, note="; ".join([limit.text, *stops])))
    held = runs["inadmissible set-points"]["I_st"][-1]
    rows.append(Finding("inadmissible set-points: current at a demand of 300 A [A]", held))

    def plots() -> Iterator[tuple[str, Any]]:
        for name, found in models.items():
            figure, panels = new_figure(3, sharex=True)
            found.plant.plot(ax=panels)
            yield f"The log and the identified model, with the {name} as input", figure
        signals = ["oer", "I_st", "W_cp", "p_sm"]
        first = list(runs.items())
        yield "The design on steps of current", overlay(dict(first[:3]), signals)
        for name, run in first[3:]:
            figure = overlay({name: run}, signals)
            if name == "varying limit":
                least = run["oer"] - run.limits[0].slack(run.traces)
                figure.axes[0].plot(run.time, least, "--", color="#B00020", linewidth=1)
            yield f"With {name}: {run.limits[0].text}", figure

    return Findings(
        "The air path as a black box",
        "A minute of random steps near 190 A, logged with noise every 10 ms, gives a linear model "
        "at the controller's 20 ms, and a soft sensor for the oxygen that reaches the stack. IMC "
        "and a cascade governor are designed on those alone, and run from 100 to 300 A on flow and "
        "pressure sensors. Where the table asks for too little air, the governor adds up to 10 %, "
        "and then holds the current back. The published version used a proprietary simulator.",
        rows,
        plots,
    )
