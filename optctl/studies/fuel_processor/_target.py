"""`optctl compare fuel-processor`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from optctl import Controller, InputError, Limit, Profile, simulate
from optctl.plants import FuelProcessor
from optctl.simulation import Result
from optctl.studies import (
    Demands,
    Plots,
    Target,
    chart,
    limited_signals,
    limited_terms,
    optimal_run,
    tightened,
)

from ._controllers import (
    CURRENTS,
    FAST,
    governed,
    governed_by_simulation,
    lqg_law,
    mpc_law,
    pi_law,
    ungoverned,
)
from ._design import CONTROLS, LIMITS, LOADS, SENSOR_NOISE, SENSORS, nominal_plant, rest_at
from ._nonlinear_mpc import NMPC_TUNING, nonlinear_mpc

# The times of the steps, the currents, and the duration.
_PROFILES = {
    "step": ((0, 1), (158, 208), 30),
    "step-down": ((0, 1), (208, 158), 30),
    "steps": ((0, 5, 25, 45, 65, 85, 105), (158, 208, 253, 223, 158, 125, 158), 125),
}
# The bed's equations have kinks at 0.5 and 2, on which optimal control does not settle.
_KNOWN_MIXTURE = "0.52 <= lam <= 1.9"
_PI = {"air_gain": 1.0, "fuel_gain": 1.0}
_GOVERNOR = {"filter_gain": 1.0}
# From `optctl verify fuel-processor --governor lqg-governor --calibrate --runs 1000`.
_ROBUST_MARGINS = {LIMITS[0]: 1.5}
_TUNINGS = {
    "pi": _PI,
    "pi-governor": _PI | _GOVERNOR,
    "lqg-governor": _GOVERNOR,
    "robust": _GOVERNOR,
    "nmpc": NMPC_TUNING,
    # No command keeps y on a large step; stiffer limits only drive lam out of the known range.
    "mpc": {"horizon": 40.0, "move_weight": 1.0, "soft_weight": 30.0},
}


class FuelProcessorTarget(Target):
    """The ten-state fuel processor under a demand for current."""

    name = "fuel-processor"
    summary = (
        "A fuel processor must feed a stack the hydrogen for the demanded current, with the "
        "anode's hydrogen y near 8.8 % and the catalyst's temperature T near 972 K. A battery is "
        "taken to supply any current that a governor withholds."
    )
    kinds = MappingProxyType(
        {
            "feedforward": "the trim commands for the current, and no feedback",
            "pi": "feedforward and two PI loops: the blower on T, the valve on y",
            "lqg": "feedforward and the published LQG with integral action",
            "pi-governor": "the PI loops, behind an observer and a governor on the current",
            "lqg-governor": "the LQG, behind an observer and a governor on the current",
            "mpc": "MPC of the blower and the valve, which cannot hold back the current",
            "nmpc": "nonlinear MPC of the blower, the valve and the current",
            "robust": "lqg-governor with a margin on y, for noise, a delay and a wrong model",
        }
    )
    optimal = "the blower, the valve and the current"
    default_kinds = ("feedforward", "pi", "lqg", "pi-governor", "lqg-governor", "mpc")
    baselines, verified = ("feedforward", "pi", "lqg"), "robust"
    profiles = verified_profiles = tuple(_PROFILES)
    profile_signals = MappingProxyType({"current": "A"})
    limits = LIMITS
    tracking = "current"
    uncertain = ("V_hds", "V_wrox", "V_an", "k_c", "k_v", "a", "mC", "tau_blo")
    noise = MappingProxyType(SENSOR_NOISE)
    delay = 0.01
    demands = Demands({"I_st": (125.0, 253.0)}, dwell=(1.0, 20.0), duration=80.0)
    start = MappingProxyType({"I_st": LOADS["50 %"]})

    def plant(self) -> FuelProcessor:
        return nominal_plant()

    def builtin_profile(self, name: str) -> Profile:
        time, current, duration = _PROFILES[name]
        return Profile.steps(time, {"I_st [A]": current}, duration=duration, name=name)

    def adapt_profile(self, profile: Profile) -> Profile:
        current = profile["current" if "current" in profile.columns else "I_st"]
        if current.min() < CURRENTS[0]:
            raise InputError(
                f"the current falls to {current.min():g} A, but the fuel processor's model needs "
                f"{CURRENTS[0]:g} A or more; raise the profile's lowest values"
            )
        if current[0] > (most := nominal_plant().trim(_set_points(), u_valve=100)["I_st"]):
            raise InputError(
                f"the profile starts at {current[0]:g} A, but the open valve feeds only "
                f"{most:.0f} A; start lower"
            )
        demand = {"I_st [A]": current}
        return Profile(profile.time, demand, interpolation=profile.interpolation, name=profile.name)

    def tunings(self, kind: str) -> Mapping[str, float]:
        unused = _GOVERNOR if self.prediction == "nonlinear" else {}
        return {name: value for name, value in _TUNINGS.get(kind, {}).items() if name not in unused}

    def _predicting(self) -> Target:
        return self

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller:
        if kind == "robust":
            kind, limits = "lqg-governor", tightened(limits, _ROBUST_MARGINS)
        chosen = {**self.tunings(kind), **tuning}
        if kind == "nmpc":
            return nonlinear_mpc(limits, chosen)
        if kind == "mpc":
            weights = chosen["move_weight"], chosen["soft_weight"]
            return ungoverned(mpc_law(limits, round(chosen["horizon"]), *weights))
        air, fuel = (chosen.get(name, 0.0) for name in _PI)
        law = lqg_law() if kind.startswith("lqg") else pi_law(air=air, fuel=fuel)
        if kind.endswith("governor") and self.prediction == "nonlinear":
            return governed_by_simulation(law, limits, self)
        if kind.endswith("governor"):
            return governed(law, limits, chosen["filter_gain"])
        return ungoverned(law)

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        rest = plant.trim(_set_points(), I_st=profile["I_st"][0])
        settings = {"dt": FAST, "initial": rest, "preview": False, **options}
        result = simulate(plant, controller, profile, **settings)
        return result.with_traces({"I_st_demand [A]": profile.at(result.time)["I_st"]})

    def optimum(self, profile: Profile, limits: Sequence[Limit]) -> Result:
        plant, law = self.plant(), governed(lqg_law(), list(map(Limit, LIMITS)))
        guess = self.simulate(plant, law, profile, {})
        options = {"controls": plant.inputs, "cost": "relative", "spacing": 0.2, "smoothing": 0.1}
        run = optimal_run(plant, profile, "I_st", limits, guess, [_KNOWN_MIXTURE], **options)
        return run.with_traces({"T_ref [K]": _set_points()["T"]})

    def tracking_error(self, result: Result) -> float:
        return 100 * float(np.mean(np.abs(result["I_st"] / result["I_st_demand"] - 1)))

    def figures(self, result: Result) -> dict[str, float]:
        return {
            "lowest y [%]": float(result["y"].min()),
            "largest error of T [K]": float(np.abs(result["T"] - result["T_ref"]).max()),
            "lowest lam": float(result["lam"].min()),
            "longest wait for the demand [s]": longest_wait(result),
            "charge from or to the battery [A s]": charge_withheld(result),
        }

    def plots(self, results: Mapping[str, Result]) -> Plots:
        limited = [*SENSORS, *limited_terms(results), *limited_signals(results)]
        shown = [name for name in dict.fromkeys(limited) if name not in (*CONTROLS, "I_st")]
        yield "The limited signals", chart(results, shown, strip=True)
        yield "The current against its demand", chart(results, ["I_st"])
        yield "The blower and the valve", chart(results, CONTROLS)


def _set_points() -> dict[str, float]:
    return {name: rest_at(LOADS["50 %"])[name] for name in SENSORS}


def longest_wait(result: Result) -> float:
    """Return the longest time on end for which the current is not what is demanded."""
    met = np.flatnonzero(np.abs(result["I_st"] - result["I_st_demand"]) < 1e-6)
    return float((np.diff(met, prepend=-1, append=len(result.time)).max() - 1) * result.dt)


def charge_withheld(result: Result) -> float:
    """Return the integral of the current's distance from its demand."""
    return float(np.abs(result["I_st"] - result["I_st_demand"]).sum() * result.dt)
