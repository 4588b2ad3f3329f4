"""A step of 50 A that no command can follow within the limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import linprog

from optctl import (
    LQG,
    MPC,
    PID,
    Controller,
    Limit,
    Profile,
    ScalarGovernor,
    SolverError,
    connect,
    maximal_admissible_set,
    simulate,
)
from optctl.linear import step_response
from optctl.plants import FuelProcessor
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ._controllers import SLOW, governed, lqg_law, pi_law, ungoverned
from ._design import LIMITS, WEIGHTS, nominal_plant, printed_lqg, printed_pi, rest_at
from ._target import charge_withheld, longest_wait

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEFORE, _AFTER = 158.0, 208.0  # A
_DEMAND = Profile.steps([0, 1], {"I_st [A]": [_BEFORE, _AFTER]}, duration=13)
_FINE = 0.004  # s, at which a sampled law is as good as the continuous one
_HORIZON = 40


def limits_study() -> Findings:
    """A governor keeps the fuel processor's hydrogen on a step that MPC cannot follow."""
    linear = _linear_runs()
    no_feedback = pi_law(_FINE, air=0, fuel=0)
    laws: dict[str, PID | LQG] = {"PI": pi_law(_FINE), "LQG": lqg_law(_FINE)}
    sampled: dict[str, PID | LQG] = {"PI": pi_law(), "LQG": lqg_law()}
    nonlinear = {"feedforward": _run(ungoverned(no_feedback), _DEMAND)}
    for name, law in sampled.items():
        nonlinear[name] = _run(ungoverned(laws[name]), _DEMAND)
        planned = linear[f"{name} + governor"]
        replay = Profile(planned.time, {"I_st": planned["I_st"]}, interpolation="hold")
        nonlinear[f"{name} + replayed governor"] = _run(ungoverned(laws[name]), replay)
        nonlinear[f"{name} + governor"] = _run(governed(law, list(map(Limit, LIMITS))), _DEMAND)

    rows = []
    for where, runs in (("printed model", linear), ("nonlinear", nonlinear)):
        for name, run in runs.items():
            T = run["T"] - run["T"][0]
            figures = {
                "lowest y [%]": run["y"].min(),
                "least change in T [K]": T.min(),
                "most change in T [K]": T.max(),
            }
            if name.endswith("+ governor"):
                figures["first step [A]"] = np.diff(run["I_st"]).max()
                figures["wait for the demand [s]"] = longest_wait(run)
                figures["charge withheld [A s]"] = charge_withheld(run)
            rows.append(Finding(f"{where}, {name}", figures))
    best = [_best_hydrogen(step) for step in (30.0, 40.0, 50.0)]
    rows.append(Finding("printed model: best lowest y for 30, 40, 50 A [%]", best))

    def plots() -> Iterator[tuple[str, Figure]]:
        signals = ["y", "T", "I_st", "u_blo", "u_valve"]
        for heading, runs in (("The printed model", linear), ("The nonlinear plant", nonlinear)):
            shown = {k: run for k, run in runs.items() if k != "feedforward" and "replay" not in k}
            yield heading, overlay(shown, signals)

    return Findings(
        "Limits on the fuel processor",
        "The demand steps from 158 to 208 A. The limits, which are assumed, are y within 1.8 "
        "points, T within 5 K and both commands within 0 to 100 %. A linear program shows that no "
        "commands that start at the step keep y at 7 %, so MPC cannot; a governor does, by holding "
        "back the current. "
        "Replaying the linear model's governed current on the nonlinear plant misses the limit. "
        "In the loop, fed by an observer, the governor corrects most of that with no margin.",
        rows,
        plots,
    )


def _run(controller: Controller, profile: Profile) -> Result:
    return simulate(nominal_plant(), controller, profile, initial=rest_at(_BEFORE), limits=LIMITS)


def _linear_runs() -> dict[str, Result]:
    """Return the runs of the printed model, with its true state known."""
    model = FuelProcessor.printed()
    added = FuelProcessor.printed(feedforward=True).B[:, 2] - model.B[:, 2]
    slopes = np.linalg.lstsq(model.B[:, :2], added)[0]
    laws: dict[str, PID | LQG] = {
        "feedforward": printed_pi(model, _FINE, air=0, fuel=0, feedforward={"I_st": slopes}),
        "PI": printed_pi(model, _FINE, feedforward={"I_st": slopes}),
        "LQG": printed_lqg(model, _FINE),
    }
    runs = {}
    for name, law in laws.items():
        loop = connect(model, law.transfer(), inputs=["I_st"]).replace(disturbances=())
        loop = loop.discretize(SLOW)
        runs[name] = simulate(loop, None, _DEMAND, limits=LIMITS)
        if name != "feedforward":
            governor = ScalarGovernor(maximal_admissible_set(loop, LIMITS))
            runs[f"{name} + governor"] = simulate(
                loop, governor, _DEMAND, limits=LIMITS, sensors="state"
            )
    # The cost is on the commands' distance from the feedforward, which are two more outputs.
    costed = model.replace(
        C=np.pad(model.C, ((0, 2), (0, 0))),
        D=np.vstack([model.D, np.column_stack([np.eye(2), -slopes])]),
        outputs=[*model.outputs, "blower_feedback", "valve_feedback"],
        y0=[*model.y0, 0.0, 0.0],
    ).discretize(SLOW)
    mpc = MPC(
        costed,
        horizon=_HORIZON,
        output_weight=WEIGHTS["output_weight"] + WEIGHTS["input_weight"],
        move_weight=1e-3,
        limits=[Limit(LIMITS[0], soft=True), *LIMITS[1:]],
        feedback="state",
    )
    runs["MPC"] = simulate(costed, mpc, _DEMAND, limits=LIMITS, sensors="state", preview=False)
    return runs


def _best_hydrogen(step: float) -> float:
    """Return the highest that any commands can keep `y` after a step, with `T` within 5 K."""
    model = FuelProcessor.printed().discretize(SLOW)
    response = step_response(model, _HORIZON * SLOW).values
    pulse, unaided = np.diff(response, axis=0), step * response[1:, :, 2]
    T, y = (np.hstack([np.tril(toeplitz(pulse[:, i, j])) for j in (0, 1)]) for i in (0, 1))
    # The unknowns are each command's deviation at each step, and then the lowest y's.
    one = np.ones((_HORIZON, 1))
    found = linprog(
        -np.eye(2 * _HORIZON + 1)[-1],
        np.block([[-y, one], [T, 0 * one], [-T, 0 * one]]),
        np.concatenate([unaided[:, 1], 5 - unaided[:, 0], 5 + unaided[:, 0]]),
        bounds=[*((-u, 100 - u) for u in model.u0[:2].repeat(_HORIZON)), (None, 0)],
    )
    if not found.success:
        raise SolverError(f"the bound on the hydrogen was not found: {found.message}")
    return float(model.y0[1] - found.fun)
