"""What a comparison says of its governors' predictions, and of limits that conflict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl import NonlinearMPC
from optctl.simulation import Result

_NEAR = 0.02  # of its largest slack, within which a limit counts as reached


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
        notes += [f"{kind}: {text}" for name in broken if (text := _conflict(run, name))]
    limits = next(iter(results.values())).limits
    return [
        f"{limit.name} is not linear: the linear designs predict it by its tangent, and the "
        "margins are to the limit itself."
        for limit in limits
        if uses_tangents and not limit.is_linear
    ] + notes


def _conflict(run: Result, name: str) -> str:
    """Return which other limits were reached for as long as a controller had to let one go."""
    slacks = {limit.name: limit.slack(run.traces, run.dt) for limit in run.limits}
    own = slacks.pop(name)
    worsens = (own < 0) & (np.diff(own, prepend=own[0]) < 0)
    during = worsens & np.isin(run.status, ("outside", "infeasible"))
    if during.sum() < 3:
        return ""
    others = [
        other
        for other, slack in slacks.items()
        if np.mean(slack[during] <= _NEAR * slack.max()) > 0.8
    ]
    return (
        f"from {run.time[during][0]:.4g} s, {name} conflicts with {' and '.join(others)}, which "
        f"was at its bound; {name} gave way, by {-own.min():.3g}."
    ) * bool(others)
