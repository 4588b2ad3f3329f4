"""The original system without feedback: the compressor's voltage from the current alone."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from optctl import Controller, Ports, Profile, new_figure, optimize_setpoints, simulate
from optctl.feedback import Feedforward
from optctl.linear import step_metrics
from optctl.plants import FuelCell
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ..air_path import FuelCellTarget, compressor_map

_POINT = {"v_cm": 187.5, "u_om": 0.5, "I_st": 190.0}
_LAGS = (1 / 80, 1 / 120, 1 / 120)  # s
_SPENT_AIR = 0.105 / 0.895  # oxygen's share of the dry gas at oer 2
_DT, _START = 0.005, 0.2  # s


class _VoltageMap(Controller):
    """The voltage as a function of the current, plus the output of a linear law, if any."""

    def __init__(self, voltage: Callable[[Any], Any], added: Controller | None = None) -> None:
        super().__init__(Ports((), (), ("v_cm",), ("I_st",)), _DT)
        self._voltage, self._added = voltage, added

    def start(self, signals: Mapping[str, float]) -> None:
        super().start(signals)
        if self._added:
            self._added.start(signals)

    def _reset(self, initial: Any) -> None:
        """A map has no memory."""

    def _step(self, reference: Any, measurement: Any, disturbance: Any) -> Any:
        added = self._added.step((), (), disturbance) if self._added else 0.0
        return self._voltage(disturbance) + added


def feedforward() -> Findings:
    """Static against dynamic feedforward from the current to the compressor's voltage."""
    plant, currents = FuelCell(), np.arange(100.0, 301.0, 25.0)
    best = optimize_setpoints(
        plant, "I_st", currents, {"oer": (1.3, 3.3)}, fixed={"u_om": 0.5}, maximize="P_net"
    )
    quadratic = np.polynomial.Polynomial.fit(currents, best.table["v_cm"], 2)
    model = plant.linearize(_POINT).select("oer", ["v_cm", "I_st"])
    dynamic = Feedforward(model, tau=_LAGS, dt=_DT)
    slope = dynamic.as_system().dc_gain().item()

    def line(current: Any) -> Any:
        return _POINT["v_cm"] + slope * (current - _POINT["I_st"])

    laws: dict[str, tuple[Controller, Callable[[Any], Any]]] = {  # each with its steady voltage
        "static": (_VoltageMap(quadratic), quadratic),
        "dynamic": (dynamic, line),
        "combined": (_VoltageMap(lambda i: quadratic(i) - line(i), dynamic), quadratic),
    }

    def runs(profile: Profile) -> dict[str, Result]:
        start = {"u_om": 0.5, "I_st": float(profile["I_st"][0])}
        return {
            name: simulate(plant, law, profile, initial={**start, "v_cm": steady(start["I_st"])})
            for name, (law, steady) in laws.items()
        }

    steps = FuelCellTarget().profile("steps")
    small = runs(Profile.steps([0, _START], {"I_st": [190, 195]}, duration=4.0))
    large = runs(Profile(steps.time, {"I_st": steps["I_st"]}, interpolation="hold"))
    rows = [Finding("K(0) [V/A]", slope, 0.6868, "the printed matrices give 0.7208")]
    for name, run in small.items():
        after, is_dynamic = run.time >= _START - _DT / 2, name == "dynamic"
        recovery = step_metrics(run.time[after], run["oer"][after], band=0.1).settling_time
        dip = run["P_net"][0] - run["P_net"].min()
        rows += [
            Finding(f"{name}: oer 90 % restored [s]", recovery, "sooner" if is_dynamic else None),
            Finding(f"{name}: dip in net power [kW]", dip, "larger" if is_dynamic else None),
        ]
    rows += [
        Finding(f"{name}: stops on the steps profile at [s]", stop.time, note=stop.cause)
        for name, run in large.items()
        if (stop := run.stopped)
    ]

    def plots() -> Iterator[tuple[str, Any]]:
        signals = ["I_st", "oer", "P_net", "v_cm"]
        yield "A step from 190 to 195 A", overlay(small, signals)
        yield "The steps profile", overlay(large, signals, plant.ranges)
        yield "The path in the compressor map", compressor_map(plant, large)
        yield "The path on the polarization curves", _polarization_path(plant, large)

    return Findings(
        "Static against dynamic feedforward",
        "The static law is the voltage of greatest steady net power. The dynamic one inverts the "
        "way from the voltage to oer, at 187.5 V and 190 A, behind lags at 80, 120 and 120 rad/s. "
        "It restores oer after a step from 190 to 195 A by kicking the compressor, and takes that "
        "power from the stack. In this model 187.5 V is above the best voltage, and holding its "
        "oer of 2.5 at high load runs the compressor off its map. The combined law therefore "
        "keeps the static one's steady voltage, and adds only the dynamic one's transient.",
        rows,
        plots,
    )


def _polarization_path(plant: FuelCell, runs: Mapping[str, Result]) -> Any:
    figure, (panel,) = new_figure()
    currents = np.linspace(80.0, 320.0, 60)
    for pressure in (1.5, 2.0, 2.5, 3.0):
        oxygen = _SPENT_AIR * (pressure - plant.parameters.p_sat / 1e5)
        voltages = plant.polarization(currents, pressure, p_O2=oxygen)
        panel.plot(currents, voltages, color="0.75", linewidth=0.8)
        panel.annotate(f"{pressure:g} bar", (320, voltages[-1]), color="0.4", size="x-small")
    for name, run in runs.items():
        panel.plot(run["I_st"], run["v_st"], linewidth=1.2, label=name)
    panel.set(xlabel="I_st [A]", ylabel="v_st [V]")
    panel.legend()
    return figure
