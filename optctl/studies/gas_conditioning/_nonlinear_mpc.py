"""The testbed under nonlinear MPC, which sees the reference ahead."""

from collections.abc import Mapping, Sequence

import numpy as np

from optctl import Limit, NonlinearMPC
from optctl.plants import GasConditioning

from ._setup import NOISE, START

NMPC_TUNING = {"horizon": 30.0, "move_weight": 0.01}
_DT = 0.05  # s


def nonlinear_mpc(limits: Sequence[Limit], tuning: Mapping[str, float]) -> NonlinearMPC:
    """Return an MPC whose errors are relative to the start, and whose moves are to the ranges."""
    plant = GasConditioning()
    spans = np.ptp([plant.ranges[name] for name in plant.controls], axis=1)
    return NonlinearMPC(
        plant,
        dt=_DT,
        horizon=round(tuning["horizon"]),
        output_weight=[START[name] ** -2 for name in plant.outputs],
        move_weight=tuning["move_weight"] / spans**2,
        limits=limits,
        noise=NOISE,
        passes=3,
        tolerance=1e-2,
    )
