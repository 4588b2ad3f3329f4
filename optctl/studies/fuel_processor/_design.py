"""The fuel processor's operating line, and the controllers that the source designs for it."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from optctl import LQG, PID, LinearSystem
from optctl.plants import FuelProcessor, SteadyState

SENSORS = ("T", "y")
CONTROLS = ("u_blo", "u_valve")
LIMITS = ("7 <= y <= 10.6", "967 <= T <= 977", "0 <= u_blo <= 100", "0 <= u_valve <= 100")
LOADS = {"30 %": 95.0, "50 %": 158.0, "80 %": 253.0}  # A
# The source prints no weights; these give back its K and KI.
WEIGHTS: dict[str, Any] = {
    "output_weight": (80, 1100),
    "integral_weight": (150, 100),
    "input_weight": (100, 120),
}
SENSOR_NOISE = {"T": 0.1, "y": 0.01}  # assumed standard deviations

# As printed by Pukrushpan, Stefanopoulou, Varigonda, Pedersen, Ghosh and Peng (2003).
PRINTED_K = (
    (1.4054, 0.18237, 0.02904, 1.0661, 39.04, -6.6114, -0.70528, 0.60367, 0.76664, 0.93881),
    (-0.13028, 1.1503, -0.13157, -0.24436, -8.422, 6.1105, 0.61755, -0.13879, 3.787, 0.12691),
)
PRINTED_KI = ((-1.2071, -0.16911), (0.18907, -0.89972))
_PRINTED_L_COLUMNS = (
    (469.67, 5.6245, -93.622, -742.29, -30.245, -795.89, -2149.2, 1400.7, 1559.8, -430.89),
    (138.59, 818.34, -12.759, -99.077, -4.7928, -104.2, -392.69, 294.09, 3547.1, -58.728),
)
PRINTED_L = tuple(zip(*_PRINTED_L_COLUMNS, strict=True))
_INTEGRAL_GAINS, _INTEGRAL_TIMES = (0.0135, 0.165), (5.6, 21.0)


@cache
def nominal_plant() -> FuelProcessor:
    return FuelProcessor()


@cache
def rest_at(current: float) -> SteadyState:
    """Return the nominal plant on its operating line, where `T` and `y` are at their set points."""
    return nominal_plant().trim(I_st=current, lam=0.6, utilization=0.8)


def trim_slopes(model: LinearSystem) -> np.ndarray:
    """Return how far each control must move, per unit of each disturbance, to hold `T` and `y`."""
    gain = model.select(SENSORS, CONTROLS + model.disturbances).dc_gain()
    return -np.linalg.solve(gain[:, :2], gain[:, 2:])


def model_at(current: float) -> LinearSystem:
    """Return the linear model at a load in the source's form, with the feedforward inside."""
    model = nominal_plant().linearize(rest_at(current)).select(SENSORS)
    B = model.B.copy()
    B[:, 2:] += B[:, :2] @ trim_slopes(model)
    return model.replace(B=B)


def printed_pi(
    model: LinearSystem,
    dt: float,
    *,
    air: float = 1.0,
    fuel: float = 1.0,
    feedforward: Mapping[str, np.ndarray] | None = None,
) -> PID:
    """Return the two PI loops, with their gains multiplied by `air` and `fuel`."""
    return PID(
        np.multiply(_INTEGRAL_GAINS, _INTEGRAL_TIMES) * (air, fuel),
        _INTEGRAL_TIMES,
        dt=dt,
        loops=dict(zip(SENSORS, CONTROLS, strict=True)),
        operating_point=model.operating_point,
        feedforward=feedforward,
        ranges=nominal_plant().ranges,
    )


def printed_lqg(model: LinearSystem, dt: float) -> LQG:
    """Return the LQG with the printed gains; `model` is a form of the printed one."""
    ranges = nominal_plant().ranges
    return LQG.from_gains(model, PRINTED_K, PRINTED_KI, PRINTED_L, dt=dt, ranges=ranges)
