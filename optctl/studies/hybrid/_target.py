"""`optctl compare hybrid`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl import Controller, Limit, Profile, new_figure, simulate
from optctl.plants import Hybrid
from optctl.simulation import Result
from optctl.studies import (
    MOST_PANELS,
    Demands,
    Plots,
    Target,
    chart,
    legend_above,
    limited_signals,
    limited_terms,
    optimal_run,
    tightened,
)

from . import _design as design
from ._nonlinear_mpc import nonlinear_mpc

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HybridTarget(Target):
    """The hybrid under the published controller, and what it can be compared with."""

    name = "hybrid"
    summary = (
        "A fuel cell and an ultracapacitor share the current of a bus. The task is to hold oer at "
        "2, with the charge inside its band and the compressor out of surge and choke."
    )
    kinds = MappingProxyType(
        {
            "alone": "the stack follows the demand, with a static map to the compressor",
            "unconstrained": "DMC without limits",
            "dmc": "DMC with the limits, from the four sensors",
            "governor": "a command governor on the references of the unconstrained law",
            "dmc-state": "DMC with the limits, given the plant's true state",
            "nmpc": "nonlinear MPC with the limits and the weights of dmc, from the four sensors",
            "robust": "dmc with margins, for noise, a delay and a wrong model",
        }
    )
    optimal = "the compressor and the stack's current"
    default_kinds = ("alone", "unconstrained", "dmc", "governor")
    baselines, verified = ("alone", "unconstrained"), "robust"
    profiles = tuple(design.PROFILES)
    verified_profiles = ("steps",)
    profile_signals = MappingProxyType({"I_des": "A"})
    limits = design.LIMITS
    tracking = "oer"
    uncertain = ("C", "eta_cp", "J", "k_sm", "V_sm")
    noise = MappingProxyType({"W_cp": 0.1, "p_sm": 2e-3, "oer": 2e-3, "SOC": 1e-4})
    delay = 0.01
    demands = Demands({"I_des": (160.0, 225.0)}, dwell=(0.5, 5.0), duration=20.0)
    start = MappingProxyType({"I_des": 200.0})

    def plant(self) -> Hybrid:
        return design.plant()

    def builtin_profile(self, name: str) -> Profile:
        return design.demand(name)

    def tunings(self, kind: str) -> Mapping[str, float]:
        return {} if kind == "alone" else design.TUNING

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller:
        if kind == "alone":
            return design.Alone()
        if kind == "nmpc":
            return nonlinear_mpc(limits, self.noise, **tuning)
        if kind == "robust":
            kind, limits = "dmc", tightened(limits, design.ROBUST_MARGINS)
        if kind == "unconstrained":
            return design.dmc((), "output", **tuning)
        lowest, highest = self.plant().ranges["v_cm"]
        limits = [*limits, Limit(f"{lowest:g} <= v_cm <= {highest:g}")]
        if kind == "governor" and self.prediction == "nonlinear":
            return design.governed_by_simulation(limits, self, **tuning)
        if kind == "governor":
            return design.governed(limits, **tuning)
        return design.dmc(limits, "state" if kind == "dmc-state" else "output", **tuning)

    def _predicting(self) -> Target:
        return self

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        """Start at rest under the first demand, and hold the demand over the horizon."""
        start = {"oer": design.OER, "SOC": design.SOC, "I_des": profile["I_des"][0]}
        wanted = {"initial": start, "preview": False, **options}
        if not set(controller.ports.measurements) <= set(plant.sensors):
            wanted["sensors"] = "state"
        for key in ("noise", "relative_noise"):
            given = wanted.get(key) or {}
            wanted[key] = {k: v for k, v in given.items() if k in controller.ports.measurements}
        return simulate(plant, controller, profile, **wanted)

    def optimum(self, profile: Profile, limits: Sequence[Limit]) -> Result:
        plant = self.plant()
        columns = {**profile.columns, "oer": np.full(len(profile.time), design.OER)}
        guess = self.simulate(plant, design.dmc(list(map(Limit, design.LIMITS))), profile, {})
        demands = Profile(profile.time, columns, interpolation=profile.interpolation)
        return optimal_run(plant, demands, "oer", limits, guess, cost="squared")

    def tracking_error(self, result: Result) -> float:
        """Return the root mean square of oer's error."""
        return 100 * float(np.sqrt(np.mean((result["oer"] / design.OER - 1) ** 2)))

    def figures(self, result: Result) -> dict[str, float]:
        hydrogen = result["W_H2"].sum() * result.dt
        return {"lowest oer": float(result["oer"].min()), "hydrogen [g]": float(hydrogen)}

    def plots(self, results: Mapping[str, Result]) -> Plots:
        shown = ["SOC", "oer", "I_des", "I_fc", "v_cm"]
        yield "Charge, oxygen and inputs", chart(results, shown, strip=True)
        yield "Compressor map", compressor_map(results)
        limited = dict.fromkeys([*limited_terms(results), *limited_signals(results)])
        others = [name for name in limited if name not in shown]
        yield "Other limited signals", chart(results, others[:MOST_PANELS])


def compressor_map(results: Mapping[str, Result]) -> Figure:
    """Return the runs' paths in flow and pressure, between the lines of surge and choke."""
    figure, (panel,) = new_figure()
    for label, result in results.items():
        panel.plot(result["W_cp"], result["p_sm"], label=label, linewidth=1.2)
    flows, (low, high) = np.array(panel.get_xlim()), panel.get_ylim()
    for name, text, sign in (("surge", design.SURGE, 1), ("choke", design.CHOKE, -1)):
        line = sign * Limit(text).slack({"W_cp": flows, "p_sm": 0.0})
        panel.plot(flows, line, "--" if sign > 0 else ":", color="#B00020", label=name)
    panel.set(xlabel="W_cp [g/s]", ylabel="p_sm [bar]", xlim=flows, ylim=(low - 0.5, high + 0.2))
    legend_above(panel)
    return figure


def run(kind: str, profile: str, **tuning: float) -> Result:
    """Run a kind of controller on the nominal plant, with the published limits."""
    target, limits = HybridTarget(), [Limit(text) for text in design.LIMITS]
    controller = target.controller(kind, limits, tuning)
    return target.simulate(target.plant(), controller, target.profile(profile), {"limits": limits})
