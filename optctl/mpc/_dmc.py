"""Dynamic matrix control, and models from step responses."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import as_array, as_positive
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError
from optctl._core.limits import Limits
from optctl.laws import register
from optctl.linear import MAX_DELAY_STATES, LinearSystem, Names, as_discrete

from ._cost import Cost, Tuning
from ._estimator import Measured, dmc_estimator, is_state_feedback, state_estimator
from ._predictive import Predictive
from ._rows import SOFT_WEIGHT, SoftWeight, rows_of_limits

_UNSETTLED = 0.02


@register("dmc", "mpc")
class DMC(Predictive):
    """`MPC` that takes `d = y - C x` as a constant output disturbance, with no filter.

    This is the form of Vahidi, Stefanopoulou and Peng: over the horizon `d` is added to the
    predicted outputs, and `estimator_gain @ d` to the states. With no limit active the law is
    linear: see `as_system` and `closed_loop_poles`.

    Args:
        system: A discrete model, such as one from `step_response_model`.
        estimator_gain: A matrix with one row a state and one column a sensor, or `"kalman"` for a
            steady-state Kalman gain. By default it is zero for a stable model, else `"kalman"`.

    The other arguments are those of `MPC`.

    Examples:
        >>> column = LinearSystem.from_first_order(12.8, 16.7, 1.0, dt=1.0)
        >>> dmc = DMC(column, horizon=30, output_weight=1, move_weight=10)
        >>> bool(abs(dmc.closed_loop_poles()[0]) < 1)
        True
    """

    def __init__(
        self,
        system: Any,
        *,
        horizon: int,
        output_weight: ArrayLike,
        move_weight: ArrayLike,
        limits: Limits = (),
        feedback: str = "output",
        solver: str = "auto",
        measured: Measured = None,
        estimator_gain: ArrayLike | str | None = None,
        control_horizon: int | Iterable[int] | None = None,
        weigh_feedthrough: bool = False,
        soft_weight: SoftWeight = SOFT_WEIGHT,
        form: str = "auto",
        iterations: int | None = None,
    ) -> None:
        system = as_discrete(system, "DMC")
        tuning = Tuning.checked(
            system, horizon, control_horizon, output_weight, move_weight, 0.0, weigh_feedthrough
        )
        if not is_state_feedback(feedback):
            estimator = dmc_estimator(system, measured, estimator_gain, tuning.sizes)
        elif estimator_gain is None:
            estimator = state_estimator(system, measured, tuning.sizes)
        else:
            raise InputError("a measured state needs no estimator_gain; leave it out")
        cost = Cost(estimator.model, tuning)
        rows = rows_of_limits(estimator.model, limits, soft_weight)
        super().__init__(estimator, cost, rows, None, form, solver, iterations)


def step_response_model(
    responses: ArrayLike,
    dt: float,
    *,
    inputs: Names = None,
    outputs: Names = None,
    disturbances: str | Iterable[str] = (),
) -> LinearSystem:
    """Return the system that has exactly these step responses, and stays at their last values.

    Its states are the past inputs, so a delay is only a run of zeros, and is not approximated.

    Args:
        responses: `responses[k, i, j]` is output i, k samples after a unit step in input j at
            sample 0. A flat list is one output and one input. They must have settled.
        dt: The sample time.
        inputs: Names, as for `LinearSystem`.
        outputs: Likewise.
        disturbances: The inputs that no controller sets.

    Examples:
        >>> step_response_model([0, 0, 1, 1.5, 2, 2], dt=1.0).dc_gain()
        array([[2.]])
    """
    steps = as_array(responses, "responses")
    steps = steps[:, None, None] if steps.ndim == 1 else steps
    if steps.ndim != 3 or len(steps) < 2 or not steps.size:
        raise InputError(
            f"responses has shape {steps.shape}; give (samples, outputs, inputs), with 2 samples "
            "or more"
        )
    samples, p, m = steps.shape
    n = (samples - 1) * m
    if n > MAX_DELAY_STATES:
        raise SizeLimitError(
            f"the responses need more than {MAX_DELAY_STATES} states; sample slower"
        )
    tail = np.abs(steps[-1] - steps[-1 - max(1, samples // 10)])
    if (moving := tail > _UNSETTLED * np.abs(steps).max(axis=0)).any():
        i, j = np.argwhere(moving)[0]
        warnings.warn(
            f"responses[:, {i}, {j}] still moves by {tail[i, j]:.3g} in its last tenth, and the "
            "model takes it as settled; record it for longer, or smooth it",
            OptctlWarning,
            stacklevel=2,
        )
    pulses = np.diff(steps, axis=0).transpose(1, 0, 2).reshape(p, n)
    A, B, dt = np.eye(n, k=-m), np.eye(n, m), as_positive(dt, "dt")
    return LinearSystem(
        A, B, pulses, steps[0], dt, inputs=inputs, outputs=outputs, disturbances=disturbances
    )
