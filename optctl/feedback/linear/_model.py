"""What the linear controllers need to know about their model."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from optctl._core.arrays import as_positive, count
from optctl._core.errors import InputError, SizeLimitError
from optctl.linear import LinearSystem, as_system, balance, require_stable

from ._inverse import Column, Equation
from ._riccati import MAX_STATES

MAX_ORDER = 20
_LONGEST_LAG = 1e6  # samples
LOST_IN_ROUNDING = "the model's inverse is lost in rounding; reduce its order or sample slower"


def controls_first(system: Any) -> LinearSystem:
    """Return the system with its disturbances after its controls."""
    model = as_system(system)
    return model.select(inputs=model.controls + model.disturbances)


def invertible(system: Any, user: str) -> LinearSystem:
    """Return the model with its controls first, if it is stable, square and regular at rest."""
    model = controls_first(system)
    m = len(model.controls)
    if m != len(model.outputs) or not m:
        raise InputError(
            f"{user} needs one control for each output, but the model has {count(m, 'control')} "
            f"and {count(len(model.outputs), 'output')}; choose them with model.select(outputs, "
            "inputs), or mark inputs as disturbances"
        )
    if len(model.A) > MAX_STATES:
        raise SizeLimitError(
            f"{user} takes up to {MAX_STATES} states, but the model has {len(model.A)}; "
            "if they are delays, sample slower"
        )
    require_stable(model, "the model", f"{user} needs a stable one: close a loop first, see LQG")
    A, B, C, D, *_ = balance(model.select(inputs=model.controls))
    rest = np.linalg.solve(-A if model.dt is None else np.eye(len(A)) - A, B)
    terms = np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(rest, axis=0)) + np.abs(D)
    try:
        loss = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(C @ rest + D)) @ terms)).max()
    except np.linalg.LinAlgError:
        loss = np.inf
    if loss > 1e10:
        raise InputError(
            f"the model's steady gain is singular, so {', '.join(model.controls)} cannot hold "
            f"{', '.join(model.outputs)} at chosen values; pick other outputs or controls"
        )
    return model


def sample_time(model: LinearSystem, dt: float | None, user: str) -> float:
    """Return the controller's sample time: the one given, else the model's."""
    if dt is None and model.dt is None:
        raise InputError(
            f"{user} runs in discrete time, but the model is continuous; "
            "give the sample time as dt=, or call model.discretize(dt) first"
        )
    return as_positive(model.dt if dt is None else dt, "dt")


def filter_poles(lags: list[float], dt: float) -> list[float]:
    """Return the poles in `z` of a filter with these time constants."""
    if len(lags) > MAX_ORDER:
        raise SizeLimitError(f"a filter's order may be {MAX_ORDER} at most, but is {len(lags)}")
    if max(lags, default=0) > _LONGEST_LAG * dt:
        raise InputError(f"tau is {max(lags):g}, more than a million samples; sample slower")
    return [math.exp(-dt / as_positive(lag, "tau")) for lag in lags]


def filter_orders(model: LinearSystem) -> list[int]:
    """Return for each output the lowest order, at least 1, of a lag that makes the inverse proper.

    Sampling makes every relative degree 1, so a discrete model is traced back to continuous time.
    One with delays has no such form; the slope of its gain, which delays leave alone, decides.
    """
    model = model.select(inputs=model.controls)
    continuous = model if model.dt is None else _before_sampling(model)
    if continuous is None:
        return _slopes(model)
    columns = [Column.static(unit) for unit in np.eye(len(model.outputs))]
    Equation(continuous, columns, [[] for _ in columns]).remove_delays()
    return [max(column.delay, 1) for column in columns]


def _before_sampling(model: LinearSystem) -> LinearSystem | None:
    poles = model.poles()
    if (np.abs(poles) < 1e-4).any() or (np.abs(np.angle(poles)) > 3).any():
        return None
    A, B, C, D, *_ = balance(model)
    n, m = B.shape
    both = scipy.linalg.logm(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])).real
    return LinearSystem(both[:n, :n], both[:n, n:], C, D)


def _slopes(model: LinearSystem) -> list[int]:
    """Return the fall of each output's gain over an octave, in its entry that falls least."""
    A, B, C, D, *_ = balance(model)
    low, high = (
        np.abs(C @ np.linalg.solve(np.exp(1j * angle) * np.eye(len(A)) - A, B) + D)
        for angle in (np.pi / 8, np.pi / 4)
    )
    felt = high > 1e-9 * high.max(axis=1, keepdims=True)
    falls = np.log2(np.divide(low, high, out=np.full_like(low, 16.0), where=felt).clip(2, 16))
    return [round(fall) for fall in falls.min(axis=1)]
