"""The nine-state fuel cell as a test rig. Nothing else in this package sees its equations."""

from typing import Any

import casadi
import numpy as np

from optctl import Equations, NonlinearPlant, simulate
from optctl.plants import FuelCell

LOG_STEP = 0.01  # s
NOISE = {"W_cp": 0.005, "p_sm": 0.0005, "W_O2_in": 0.005}  # relative, of each reading in a log
_TEST_LEVELS = {
    "v_cm": (150.0, 195.0),
    "omega_cmd": (8300.0, 9900.0),
    "u_om": (0.42, 0.62),
    "I_st": (160.0, 220.0),
}
_TEST_DURATION = 60.0  # s
_HOLD = (0.1, 1.5)  # s, of each level
_DRIVE_GAIN = 0.05  # V s/rad


def speed_rig() -> NonlinearPlant:
    """Return the fuel cell with a drive that takes a speed command, `omega_cmd`, for `v_cm`."""
    cell = FuelCell()

    def equations(s: Any, _: Any) -> Equations:
        wanted = cell.parameters.k_v * s.omega_cmd + _DRIVE_GAIN * (s.omega_cmd - s.omega_cp)
        lowest, highest = cell.ranges["v_cm"]
        v_cm = casadi.fmin(casadi.fmax(wanted, lowest), highest)
        x, u = casadi.vertcat(*(s[n] for n in cell.states)), casadi.vertcat(v_cm, s.u_om, s.I_st)
        names = cell.states, cell.outputs, cell.valid_region
        parts = zip(names, cell.function()(x, u), strict=True)
        return Equations(*(dict(zip(n, casadi.vertsplit(e), strict=True)) for n, e in parts))

    def labels(names: tuple[str, ...]) -> list[str]:
        return [f"{name} [{cell.units.get(name, '-')}]" for name in names]

    nominal = {name: value for name, value in cell.nominal.items() if name != "v_cm"}
    return NonlinearPlant(
        equations,
        states=labels(cell.states),
        inputs=["omega_cmd [rad/s]", *labels(cell.inputs[1:])],
        outputs=labels(cell.outputs),
        nominal={**nominal, "omega_cmd": 9750.0},
        disturbances=cell.disturbances,
        sensors=cell.sensors,
        ranges={"omega_cmd": (0.0, 12000.0), "u_om": cell.ranges["u_om"]},
        accumulating=cell.accumulating,
    )


def run_test(rig: NonlinearPlant) -> dict[str, Any]:
    """Return the noisy log of a minute of random steps, with a flow meter at the stack's inlet."""
    rng = np.random.default_rng(0)
    time = np.arange(0.0, _TEST_DURATION, LOG_STEP)
    inputs = {}
    for name in rig.inputs:
        changes = np.cumsum(rng.uniform(*_HOLD, round(_TEST_DURATION / _HOLD[0])))
        inputs[name] = rng.uniform(*_TEST_LEVELS[name], len(changes))[changes.searchsorted(time)]
    first = {name: values[0] for name, values in inputs.items()}
    run = simulate(rig, None, inputs, dt=LOG_STEP, initial=first)
    read = {name: run[name] * rng.normal(1, size, len(time)) for name, size in NOISE.items()}
    return {"time": time, **inputs, **read}
