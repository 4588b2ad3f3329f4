"""The estimator and the prediction of a design file with `prediction = "nonlinear"`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from optctl import feedback, governors
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import Limit

from ._schema import DesignFile, at_key


def build_estimator(file: DesignFile, plant: Any, measured: tuple[str, ...], wrong: Any) -> Any:
    """Return the filter that `[uncertainty]` tunes."""
    settings = file.observer.given() if file.observer else {}
    if stray := [key for key in settings if key != "bias"]:
        raise InputError(
            f"observer.{stray[0]} tunes the linear observer; for a nonlinear prediction, remove it "
            "and give the sensors' noise in [uncertainty]"
        )
    learned = {name: pair for name, pair in wrong.parameters.items() if pair[0] < pair[1]}
    with at_key("the estimator"):
        estimator = feedback.ExtendedKalmanFilter(
            plant,
            file.system.dt,
            measured=measured,
            noise=wrong.noise,
            parameters=learned,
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
    if file.disturbance_bounds:
        raise InputError(
            "a nonlinear prediction takes no [disturbance_bounds]; put what is unknown into "
            "[uncertainty] as a parameter, and let `optctl verify --calibrate` find the margins"
        )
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


def usual_delay(wrong: Any) -> float:
    """Return the middle of the actuators' delay."""
    return float(np.mean(wrong.delay or 0.0))
