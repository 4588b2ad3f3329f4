"""The sensitivity of a feedback loop at the plant's input or output."""

from typing import Any

import numpy as np

from optctl._core.errors import InputError
from optctl._core.names import index_of
from optctl.linear import LinearSystem, as_sensed, as_system, connect, minimal_realization, readings

IF_UNSTABLE = (
    "check the feedback's sign and gain, or if that mode is hidden, remove it with "
    "minimal_realization"
)


def loop_gain(system: Any, controller: Any, at: str) -> LinearSystem:
    """Return the square `L`, which is given, or is that of a plant and its controller."""
    at_output = bool(index_of(at, ("input", "output"), "place"))
    L = _realized(system) if controller is None else _open_loop(system, controller, at_output)
    if len(L.inputs) != len(L.outputs) or not L.inputs:
        raise InputError(
            f"a loop gain is square, but this is {len(L.outputs)} by {len(L.inputs)}; "
            "give the plant and its controller"
        )
    return L


def closed(L: LinearSystem) -> LinearSystem:
    """Return `(I + L)^-1`, stable or not."""
    try:
        D = np.linalg.inv(np.eye(len(L.D)) + L.D)
    except np.linalg.LinAlgError:
        raise InputError("the loop's feedthrough is -1, so it has no solution; add a lag") from None
    return LinearSystem(L.A - L.B @ D @ L.C, L.B @ D, -D @ L.C, D, L.dt, inputs=L.inputs)


def _realized(system: Any) -> LinearSystem:
    """A transfer matrix has no hidden modes, but its plain realization may repeat an integrator."""
    return as_system(system) if hasattr(system, "A") else minimal_realization(system)


def _open_loop(plant: Any, controller: Any, at_output: bool) -> LinearSystem:
    law = controller.as_system() if hasattr(controller, "as_system") else _realized(controller)
    given = _realized(plant)
    model = readings(given.discretize(law.dt) if law.dt else given, law)
    if not model.outputs:
        raise InputError(
            f"the controller reads none of {', '.join(given.outputs)}; "
            "name its inputs after the plant's outputs"
        )
    law, model = law.select(inputs=model.outputs), as_sensed(model.select(inputs=law.outputs))
    first, second = (law, model) if at_output else (model, law)
    links = [f"{name} inside" for name in first.outputs]
    returns = [f"{name} returned" for name in second.outputs]
    origin: dict[str, Any] = {"x0": None, "u0": None, "y0": None}
    return connect(
        first.replace(outputs=links, **origin),
        second.replace(C=-second.C, D=-second.D, inputs=links, outputs=returns, **origin),
        outputs=returns,
    )
