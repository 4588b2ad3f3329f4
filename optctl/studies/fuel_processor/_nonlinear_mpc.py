"""The fuel processor under nonlinear MPC, which may hold back the current as a governor does."""

import copy
from collections.abc import Mapping, Sequence

from optctl import Limit, NonlinearMPC

from ._controllers import SLOW
from ._design import SENSOR_NOISE, WEIGHTS, nominal_plant

NMPC_TUNING = {"horizon": 40.0, "move_weight": 1.0, "current_weight": 10.0}
_BLOCKS = 1, 1, 2, 3, 5, 8  # the samples that each move lasts, as far as the horizon reaches


def nonlinear_mpc(limits: Sequence[Limit], tuning: Mapping[str, float]) -> NonlinearMPC:
    """Return the LQG's weights on `T`, `y` and the moves, and one on the current's error."""
    plant, horizon = copy.copy(nominal_plant()), round(tuning["horizon"])
    plant.disturbances = ()
    return NonlinearMPC(
        plant,
        dt=SLOW,
        horizon=horizon,
        control_horizon=[n for i, n in enumerate(_BLOCKS) if sum(_BLOCKS[: i + 1]) <= horizon],
        output_weight=[*WEIGHTS["output_weight"], 0, 0],
        input_weight=[0, 0, tuning["current_weight"]],
        move_weight=[tuning["move_weight"] * weight for weight in (*WEIGHTS["input_weight"], 1)],
        demanded="I_st",
        limits=limits,
        noise=SENSOR_NOISE,
        offset="input",
        passes=3,
        tolerance=1e-2,
    )
