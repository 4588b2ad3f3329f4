"""The estimator, the prediction and the MPC of a design file with `prediction = "nonlinear"`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl import feedback, governors, mpc
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import Limit
from optctl._core.names import reference_name

from ._schema import DesignFile, at_key


def build_estimator(file: DesignFile, plant: Any, measured: tuple[str, ...], wrong: Any) -> Any:
    """Return the filter that `[uncertainty]` tunes."""
    settings = file.observer.given() if file.observer else {}
    if stray := [key for key in settings if key != "bias"]:
        raise InputError(
            f"observer.{stray[0]} tunes the linear observer; for a nonlinear prediction, remove it "
            "and give the sensors' noise in [uncertainty]"
        )
    with at_key("the estimator"):
        estimator = feedback.ExtendedKalmanFilter(
            plant,
            file.system.dt,
            measured=measured,
            noise=wrong.noise,
            parameters=_learned(wrong),
            delay=usual_delay(wrong),
            **settings,
        )
    if estimator.unseen:
        warnings.warn(
            f"no sensor shows {', '.join(estimator.unseen)} at the operating point, so that "
            "estimate follows the model alone; add a sensor, or leave a margin for it",
            OptctlWarning,
            stacklevel=2,
        )
    return estimator


def build_prediction(parts: Any, limits: tuple[Limit, ...], estimator: Any) -> Any:
    """Return the prediction for the file's governor."""
    file = parts.file
    _refuse_bounds(file)
    keys = "horizon", "backup", "epsilon"
    ranges: Mapping[str, Any] = {name: one.range for name, one in file.adjustable.items()}
    return governors.NonlinearPrediction(
        parts.plant,
        limits,
        controller=parts.controller(),
        estimator=estimator,
        dt=file.system.dt,
        demands={**ranges, **parts.demands.ranges},
        delay=usual_delay(parts.uncertainty),
        **(file.governor.given(*keys) if file.governor.prediction == "nonlinear" else {}),
    )


def build_nonlinear_mpc(parts: Any, limits: list[Limit], settings: dict[str, Any]) -> Any:
    """Return the file's MPC, with a filter that `[uncertainty]` tunes."""
    file, wrong = parts.file, parts.uncertainty
    _refuse_bounds(file)
    if wrong.noise and "noise" in settings:
        raise InputError("[uncertainty] gives the sensors' noise already; remove the key noise")
    if "measured" in settings:
        settings = {"noise": wrong.noise, "parameters": _learned(wrong), **settings}
    return mpc.NonlinearMPC(
        parts.plant,
        dt=file.system.dt,
        limits=limits,
        delay=usual_delay(wrong),
        demanded=demanded_controls(parts),
        **settings,
    )


def demanded_controls(parts: Any) -> tuple[str, ...]:
    """Return the controls on which a nonlinear MPC takes demands."""
    file, controls = parts.file, parts.model.controls
    if not parts.plans_nonlinear or file.controller:
        return ()
    return tuple(u for u in controls if file.governor or reference_name(u) in parts.demands.ranges)


def _learned(wrong: Any) -> dict[str, Any]:
    return {name: pair for name, pair in wrong.parameters.items() if pair[0] < pair[1]}


def _refuse_bounds(file: DesignFile) -> None:
    if file.disturbance_bounds:
        raise InputError(
            "a nonlinear prediction takes no [disturbance_bounds]; put what is unknown into "
            "[uncertainty] as a parameter, and let `optctl verify --calibrate` find the margins"
        )


def usual_delay(wrong: Any) -> float:
    """Return the middle of the actuators' delay."""
    return float(np.mean(wrong.delay or 0.0))
