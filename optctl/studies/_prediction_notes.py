"""What a comparison says of its governors' predictions, and of limits that conflict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl import NonlinearMPC
from optctl.simulation import Result

_NEAR = 0.02  # of its largest slack, within which a limit counts as reached
_SLIGHT = 1e-3  # of the range of its slack, by which a limit may be passed and count as held
_FEWEST = 3  # samples


def prediction_notes(
    plant: Any, controllers: Mapping[str, Any], results: Mapping[str, Result]
) -> list[str]:
    """Return sentences on what each governor predicted with, and on what came of that."""
    notes, uses_tangents = [], False
    for kind, controller in controllers.items():
        parts = [
            getattr(one, "governor", one) for one in getattr(controller, "stages", [controller])
        ]
        prediction = next((part.prediction for part in parts if hasattr(part, "prediction")), None)
        run = results[kind]
        broken = [name for name, kept in run.margins().items() if kept.violated_percent]
        plans_nonlinear = isinstance(getattr(controller, "mpc", controller), NonlinearMPC)
        uses_tangents |= kind != "none" and not (plans_nonlinear or hasattr(prediction, "reason"))
        if hasattr(prediction, "reason"):
            notes.append(f"{kind} simulates the nonlinear loop: {prediction.reason}.")  # type: ignore[union-attr]
        elif prediction and broken and hasattr(plant, "linearize"):
            notes.append(
                f"{kind} predicts with a linear model, and the plant has strayed far enough from "
                f"that to break {', '.join(broken)}. --prediction nonlinear simulates the plant "
                "in its place."
            )
        if broken and (text := _conflict(run)):
            notes.append(f"{kind}: {text}")
    limits = next(iter(results.values())).limits
    return [
        f"{limit.name} is not linear: the linear designs predict it by its tangent, and the "
        "margins are to the limit itself."
        for limit in limits
        if uses_tangents and not limit.is_linear
    ] + notes


def _conflict(run: Result) -> str:
    """Return which limits a controller could not keep together, and which of them gave way.

    Those are the limits that held it back, and that were reached or passed while it had no
    admissible move and one of them was broken. One that is broken from the start does not count.
    """
    slacks = {
        limit.name: slack
        for limit in run.limits
        if run.held_back.get(limit.name, 0) >= _FEWEST
        and (slack := limit.slack(run.traces, run.dt))[0] >= 0
    }
    is_stuck = np.isin(run.status, ("outside", "infeasible"))
    broken = {name: is_stuck & (slack < -_SLIGHT * np.ptp(slack)) for name, slack in slacks.items()}
    during = np.any([np.zeros_like(is_stuck), *broken.values()], axis=0)
    reached = [name for name, own in slacks.items() if (own[during] <= _NEAR * own.max()).any()]
    if during.sum() < _FEWEST or len(reached) < 2:
        return ""
    outcomes = [
        f"{name} gave way by {-slacks[name].min():.3g}" if broken[name].any() else f"{name} held"
        for name in sorted(reached, key=lambda name: slacks[name].min() / np.ptp(slacks[name]))
    ]
    return (
        f"from {run.time[during][0]:.4g} s, {' and '.join(reached)} conflict, since it has no move "
        f"that keeps them together: {'; '.join(outcomes)}."
    )
