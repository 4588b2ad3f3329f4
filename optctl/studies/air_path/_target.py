"""`optctl compare fuel-cell`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl import Controller, Limit, Profile, new_figure, simulate
from optctl.offline import SetpointTable
from optctl.plants import FuelCell
from optctl.simulation import Result
from optctl.studies import (
    Demands,
    Plots,
    Target,
    chart,
    limited_signals,
    limited_terms,
    optimal_run,
)

from ._controller import KINDS, ROBUST_TUNING, TUNINGS, air_path_controller
from ._design import OER_LIMIT
from ._power import PowerLoop
from ._profiles import STEPS, DemandMap
from ._setpoints import NOISE, UNCERTAIN, SetpointMap, nominal_plant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLOSE_UP = 20.0  # s
_LONG_PROFILE = 60.0  # s; beyond it, optimal control takes a coarser grid
# While the stack idles, spare air costs no error, so optimal control would dry the cathode. The
# equations have a kink where its last liquid water goes, on which IPOPT does not settle.
_WET_CATHODE = "m_w_ca >= 5"


class FuelCellTarget(Target):
    """The nine-state fuel cell under the air-path controller.

    Args:
        setpoints: A table in place of the starter table.
        power_imc: Whether a further loop corrects the current until the power meets its request.
        throttle: False for the fixed orifice.
    """

    name = "fuel-cell"
    summary = (
        "A PEM fuel cell must deliver the demanded power while its compressor keeps the oxygen "
        "excess ratio, oer, at 1.8 or more."
    )
    kinds = MappingProxyType(
        {**KINDS, "robust": "the cascade with a filter and a margin, for noise and a wrong model"}
    )
    optimal = "the compressor, the throttle and a current of at most the demand"
    default_kinds = ("none", "load", "cascade", "command")
    baselines, verified = ("none",), "robust"
    previewed: tuple[str, ...] = ("planning",)
    profiles = ("us06", "udds", "hwfet", "wltc", *STEPS)
    verified_profiles = (*STEPS, "us06")
    profile_signals = MappingProxyType({"current": "A", "power": "kW", "speed": "m/s"})
    limits = (OER_LIMIT,)
    tracking = "power"
    uncertain = UNCERTAIN
    relative_noise = MappingProxyType(NOISE)
    delay = 0.01
    demands = Demands({"I_st": (30.0, 300.0)}, dwell=(0.2, 5.0), duration=25.0)
    start = MappingProxyType({"I_st": 100.0})

    def __init__(
        self, setpoints: SetpointTable | None = None, power_imc: bool = False, throttle: bool = True
    ) -> None:
        self._table, self._power_imc = setpoints, power_imc
        self._setpoints = SetpointMap(setpoints, throttle)
        self._demands = DemandMap(self._setpoints)
        if power_imc:
            self.previewed = ()  # the power loop makes its request for current sample by sample

    def plant(self) -> FuelCell:
        return nominal_plant()

    def _predicting(self) -> Target:
        return self

    def builtin_profile(self, name: str) -> Profile:
        if name not in STEPS:
            return self._demands.of(Profile.drive_cycle(name))
        time, current, duration = STEPS[name]
        return self._demands.of(
            Profile.steps(time, {"I_st": current}, duration=duration, name=name)
        )

    def adapt_profile(self, profile: Profile) -> Profile:
        return self._demands.of(profile)

    def tunings(self, kind: str) -> Mapping[str, float]:
        return {**TUNINGS["cascade"], **ROBUST_TUNING} if kind == "robust" else TUNINGS[kind]

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller:
        inner = air_path_controller(
            "cascade" if kind == "robust" else kind,
            kind == "robust",
            limits=limits,
            setpoints=self._table,
            throttle=self._setpoints.throttle,
            tuning=tuning,
            prediction=self.prediction,
        )
        if not self._power_imc:
            return inner
        tau = tuning.get("tau", TUNINGS["none"]["tau"])
        return PowerLoop(inner, self._setpoints, self._demands.rising, tau)

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        followed = "P_net" if self._power_imc else "I_st"
        demand = Profile(
            profile.time, {followed: profile[followed]}, interpolation="hold", name=profile.name
        )
        rest = self._setpoints.rest(plant, float(profile["I_st"][0]))
        sensors = controller.ports.measurements if self._power_imc else None
        result = simulate(plant, controller, demand, initial=rest, sensors=sensors, **options)
        return result.with_traces({"P_net_demand [kW]": profile.at(result.time)["P_net"]})

    def optimum(self, profile: Profile, limits: Sequence[Limit]) -> Result:
        plant, throttle = self.plant(), self._setpoints.throttle
        usual = FuelCellTarget(self._table, throttle=throttle)
        return optimal_run(
            plant,
            profile,
            "P_net",
            limits,
            usual.simulate(plant, usual.controller("planning", self.limits, {}), profile, {}),
            ["I_st <= I_st_demand", _WET_CATHODE],
            controls=[name for name in plant.inputs if throttle or name != "u_om"],
            cost="relative",
            spacing=0.2 if profile.duration > _LONG_PROFILE else 0.1,
            smoothing=0.1,
        )

    def tracking_error(self, result: Result) -> float:
        return _percent_error(result, "P_net")

    def figures(self, result: Result) -> dict[str, float]:
        return {
            "current error [%]": _percent_error(result, "I_st"),
            "hydrogen used [g]": float(result["W_H2"].sum() * result.dt),
            "energy delivered [kWh]": float(result["P_net"].sum() * result.dt / 3600),
        }

    def plots(self, results: Mapping[str, Result]) -> Plots:
        limited = list(dict.fromkeys([*limited_terms(results), *limited_signals(results)]))
        yield "The limited signals against their limits", chart(results, limited, strip=True)
        yield "Demand (dotted) against delivery", chart(results, ["I_st", "P_net"])
        longest = max(results.values(), key=lambda result: len(result.time))
        if longest.time[-1] - longest.time[0] > 3 * _CLOSE_UP:
            middle = longest.time[np.diff(longest["I_st_demand"]).argmax()]
            during = (middle - _CLOSE_UP / 2, middle + _CLOSE_UP / 2)
            close_up = chart(results, ["oer", "I_st", "P_net"], during=during)
            yield "Close up: the steepest rise in demand", close_up
        references = ["W_cp_ref", "p_sm_ref"][: 1 + self._setpoints.throttle]
        if any(references[0] in run for run in results.values()):
            yield "The governed references of flow and pressure", chart(results, references)
        ranges = self.plant().ranges
        yield "The actuators and their ranges (gray)", chart(results, list(ranges), ranges)
        yield "The path in the compressor map", compressor_map(self.plant(), results)


def _percent_error(result: Result, name: str) -> float:
    return 100 * float(np.mean(np.abs(result[name] / result[f"{name}_demand"] - 1)))


def compressor_map(plant: FuelCell, results: Mapping[str, Result]) -> Figure:
    """Return the lines of constant speed, with each run's path over them."""
    figure, (panel,) = new_figure()
    for label, result in results.items():
        panel.plot(result["W_cp"], result["p_sm"], linewidth=0.8, label=label)
    right, top = 1.1 * panel.get_xlim()[1], 1.05 * panel.get_ylim()[1]
    pressure, rest = np.linspace(1.0, 6.0, 1000), plant.trim()
    for speed in range(2000, 11001, 1000):
        x = np.tile(rest.x, (len(pressure), 1))
        x[:, plant.states.index("omega_cp")], x[:, plant.states.index("p_sm")] = speed, pressure
        flow = plant.function()(x.T, rest.u)[1].full()[plant.outputs.index("W_cp")]
        panel.plot(flow, pressure, color="0.75", linewidth=0.8, zorder=1)
        if (knee := pressure[flow > 0][-1]) < top:
            panel.text(0.3, knee, f"{speed} rad/s", fontsize="x-small", color="0.4", va="bottom")
    panel.set(xlim=(0, right), ylim=(1, top), xlabel="W_cp [g/s]", ylabel="p_sm [bar]")
    panel.legend(loc="lower right")
    return figure
