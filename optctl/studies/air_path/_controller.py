"""The kinds of air-path controller, their tunings, and the function that builds one."""

import dataclasses
from collections.abc import Iterable, Mapping

from optctl import Controller, Limit
from optctl.offline import SetpointTable
from optctl.studies import check_names

from ._design import bounds_oer_below, with_oer_limit
from ._governed import GovernedAirPath
from ._setpoints import SetpointMap

KINDS: dict[str, str] = {
    "none": "set-point map and IMC, with no governor",
    "load": "scalar governor on the current, ahead of the set-point map",
    "cascade": "explicit cascade: flow by cross-section, then pressure, then current",
    "command": "QP over flow, pressure and current",
    "scalar": "one kappa for flow, pressure and current together",
    "vector": "QP over a kappa for each reference",
    "extended": "QP over the references and a decaying sequence of moves",
    "planning": "QP over the moves of the next second; it sees the demand ahead",
    "mpc": "MPC in place of the governor and the IMC",
    "nmpc": "nonlinear MPC in their place, on the nine-state model; it follows the power too",
}

# docs/robustness.md has the verification of this margin.
ROBUST_MARGIN = 0.0655
ROBUST_TUNING = {"inflow_gain": 0.15}

_IMC = {"tau": 0.2}
_GOVERNOR = {**_IMC, "epsilon": 0.001, "filter_gain": 1.0, "inflow_gain": 1.0, "recovery": 0.0}
_EXPLICIT = {**_GOVERNOR, "recovery": 0.05}  # a QP backs out of a violation by itself
_GREEDY = {"pressure_weight": 1.0, "current_weight": 100.0}
# Looking ahead, a heavy weight on the current buys it with the compressor's power, or with surge.
_AHEAD = {"pressure_weight": 100.0, "current_weight": 3.0, "horizon": 50}
TUNINGS: Mapping[str, Mapping[str, float]] = {
    "none": _IMC,
    "load": _EXPLICIT,
    "cascade": {**_EXPLICIT, "band": 0.1},
    "command": {**_GOVERNOR, **_GREEDY, "band": 0.1},
    "scalar": _EXPLICIT,
    "vector": {**_GOVERNOR, **_GREEDY},
    "extended": {**_GOVERNOR, **_GREEDY},
    "planning": {**_GOVERNOR, **_AHEAD},
    "mpc": {**_AHEAD, "pressure_weight": 1.0, "move_weight": 1000.0, "inflow_gain": 1.0},
    "nmpc": {
        "horizon": 50,
        "passes": 3,
        "pressure_weight": 1.0,
        "current_weight": 1.0,
        "power_weight": 100.0,
        "move_weight": 1.0,
    },
}


def air_path_controller(
    governor: str = "cascade",
    robust: bool = False,
    *,
    limits: Iterable[str | Limit] = (),
    setpoints: SetpointTable | None = None,
    throttle: bool = True,
    tuning: Mapping[str, float] | None = None,
    prediction: str = "linear",
) -> Controller:
    """Return the fuel cell's air-path controller, for `simulate` or for your own simulator or rig.

    `reset(current)` starts it at the steady state of that current. Every 20 ms,
    `step(demanded current, [W_cp, p_sm, omega_cp])` returns `[v_cm, u_om, I_st]`. The units are A,
    g/s, bar, rad/s and V. `start({"v_cm": ..., "u_om": ..., "I_st": ...})` takes over from given
    actuator values.

    Args:
        governor: `none`, `load`, `cascade`, `command`, `scalar`, `vector`, `extended`, `planning`,
            `mpc` or `nmpc`.
        robust: Filter the estimates and tighten the limit on oer, for noisy sensors, a late
            actuator and parameters that are off by up to 10 %.
        limits: Further limits on the plant's signals. `oer >= 1.8` applies too, unless these have
            a lower bound on oer. One that is not linear is measured exactly, but its changes are
            predicted by its tangent at 190 A; with a `rate` it needs `linearize=True`.
        setpoints: `p_sm`, and maybe `oer` (else 2), against `I_st`; by default the starter table.
        throttle: False for the fixed orifice, with a single loop on the flow.
        tuning: Changes to the numbers that tune it. `tau` (0.2 s) is the IMC's time constant.
            `epsilon` (0.001) is the set's margin at rest. `recovery` (0.05; 0 for a QP) and
            `filter_gain` (1) are the governor's own. `inflow_gain` (1; 0.15 if robust) is the share
            of each new estimate of the inflow that is taken in. `band` (0.1) is the share by which
            the flow may depart from its request. `pressure_weight`, `current_weight`,
            `power_weight` and `move_weight` weigh errors and moves relative to the design point,
            where the flow's weight is 1. `horizon` (50) is in samples, and `passes` (3) is the most
            iterations of `nmpc` in a sample. A name that the kind lacks is refused with its list.
        prediction: `"nonlinear"` for a governor that simulates the nine-state model, from the
            estimates of an extended Kalman filter. `load` and `mpc` stay linear.

    Examples:
        >>> controller = air_path_controller("cascade")
        >>> controller.reset(100.0)
        >>> v_cm, u_om, I_st = controller.step(180.0, [27.4, 1.42, 5130.0])
        >>> int(I_st), controller.info.active
        (111, ('oer >= 1.8',))
    """
    governor = "extended" if governor == "extended-command" else governor
    check_names([governor], KINDS, "governor")
    check_names([prediction], ("linear", "nonlinear"), "prediction")
    check_names(tuning or (), TUNINGS[governor], f"tuning of {governor}")
    given = [limits] if isinstance(limits, str | Limit) else limits
    parsed = [one if isinstance(one, Limit) else Limit(one) for one in given]
    values = {**TUNINGS[governor], **(ROBUST_TUNING if robust else {}), **(tuning or {})}
    all_limits = [
        dataclasses.replace(limit, margin=limit.margin + ROBUST_MARGIN)
        if robust and bounds_oer_below(limit)
        else limit
        for limit in with_oer_limit(parsed)
    ]
    setpoint_map = SetpointMap(setpoints, throttle)
    if governor == "mpc":
        from ._predictive import PredictiveAirPath

        return PredictiveAirPath(all_limits, setpoint_map, values)
    if governor == "nmpc":
        from ._nonlinear_mpc import NonlinearAirPath

        return NonlinearAirPath(all_limits, setpoint_map, values)
    return GovernedAirPath(governor, all_limits, setpoint_map, values, prediction == "nonlinear")
