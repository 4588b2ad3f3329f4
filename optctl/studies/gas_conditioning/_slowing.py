"""Set point changes within 0.7 s, against what the testbed's actuators can do."""

import numpy as np

from optctl import InfeasibleError
from optctl.feedback import FlatFeedforward, Moves, shortest_move
from optctl.plants import GasConditioning
from optctl.studies import Finding, Findings

from ._plots import run_plots
from ._setup import DT, MOVE_TIME, OUTPUTS, START, UNITS, design, errors, follow

_CHANGES = (("p", 0.5), ("phi", -20), ("T", 5), ("T", -5), ("W", -10))
_MARGIN = 1.1


def slowed_moves() -> Findings:
    """The shortest moves that the testbed's actuators can follow, against the 0.7 s asked for."""
    plant, controller = GasConditioning(), design("form-a")
    feedforward, runs = FlatFeedforward(plant, DT, at=START), {}
    rows, needs = [], []
    for name, size in _CHANGES:
        label, change = f"{name} {size:+g} {UNITS[name]}", {name: size}
        plan = feedforward.plan(
            Moves(START, [(0, MOVE_TIME, change)]), np.linspace(0, MOVE_TIME, 401)
        )
        needs += [
            Finding(
                f"{label} in 0.7 s: {u} [{plant.units[u]}]",
                {"least needed": plan[u].min(), "most needed": plan[u].max()},
                note=f"its range is {low:g} to {high:g}",
            )
            for u, (low, high) in plant.ranges.items()
            if plan[u].min() < low or plan[u].max() > high
        ]
        shortest = shortest_move(plant, START, change)
        figures = {"shortest move [s]": shortest}
        if name != "T":
            figures["if the heater may clip [s]"] = shortest_move(
                plant, START, change, ranges={"T_G_cmd": (-np.inf, np.inf)}
            )
        durations = {"in 0.7 s": MOVE_TIME, "slowed": max(MOVE_TIME, _MARGIN * shortest)}
        end = durations["slowed"] + 6
        runs[label] = {k: follow(controller, [(1, D, change)], end) for k, D in durations.items()}
        for how, run in runs[label].items():
            figures[f"peak error, {how}"] = np.abs(errors(run)[OUTPUTS.index(name)]).max()
        rows.append(Finding(label, figures, "0.7 s"))
    rows += needs
    clips = any(
        np.isin(pair["slowed"][u], limits).any()
        for pair in runs.values()
        for u, limits in plant.ranges.items()
    )
    rows.append(Finding("a slowed move clips", clips))
    try:
        verdict: float | str = shortest_move(plant, START, {"T": 20, "p": -0.9, "phi": 50})
    except InfeasibleError as error:
        verdict = str(error)
    rows.append(Finding("a target out of reach", verdict))
    return Findings(
        "Gas conditioning: slowing the reference",
        "The paper wants set points to change within 0.7 s. With the assumed ranges only the flow "
        "can. Each other move takes 1.1 times the shortest duration whose feedforward stays in "
        "range, and form A then follows it on the nominal plant. An error is that of the output "
        "that moves, in its unit, from the run's own reference. This study is not in the paper.",
        rows,
        lambda: (
            plot
            for label in ("p +0.5 bar", "T +5 degC")
            for plot in run_plots(runs[label], f": {label}")
        ),
    )
