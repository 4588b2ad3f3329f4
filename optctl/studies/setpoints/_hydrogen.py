"""What the throttle and its second loop save."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl import InfeasibleError, Profile, new_figure
from optctl.plants import FuelCell
from optctl.studies import Finding, Findings, compare_on

from ..air_path import FuelCellTarget
from ._fuel_cell import fuel_cell_setpoints

_SINGLE = "single loop"
_HIGH_LOAD = (25.0, 48.0)  # kW, assumed: US06's request, stretched over this range
_PUBLISHED = {
    "US06: single loop [g]": (253.8, "the published vehicle is confidential"),
    "US06: saved, optimized table [%]": (0.81, "the published 253.8 to 249.9 g is 1.5 %"),
    "high load: saved, optimized table [%]": (7.36, "on a confidential cycle"),
}
_NUDGE = 1.01


def hydrogen(duration: float | None = None) -> Findings:
    """Hydrogen used by the single loop and by the MIMO loop, at equal delivered energy."""
    table = fuel_cell_setpoints().table
    unlimited = fuel_cell_setpoints(exact=True, limits="0.02 <= u_om <= 1").table
    tables = {"optimized table": table, "free oer too": fuel_cell_setpoints(free_oer=True).table}
    targets = {
        _SINGLE: FuelCellTarget(throttle=False),
        "starter table": FuelCellTarget(),
        **{name: FuelCellTarget(setpoints) for name, setpoints in tables.items()},
    }
    us06 = targets[_SINGLE].profile("us06")
    us06 = us06.first(duration or us06.duration)
    power = us06["P_net"]
    stretched = np.interp(power, [power.min(), power.max()], _HIGH_LOAD)
    figures = {}
    for cycle, request in (("US06", power), ("high load", stretched)):
        profile, nudged = (Profile(us06.time, {"power [kW]": k * request}) for k in (1, _NUDGE))
        runs = {name: _run(target, profile) for name, target in targets.items()}
        # The governor withholds a little energy, and not the same in each design. That is made
        # good at the rate that a slightly larger request shows.
        energy, used, _ = runs[_SINGLE]
        more_energy, more_used, _ = _run(targets[_SINGLE], nudged)
        rate = (more_used - used) / (more_energy - energy)
        saved = {
            name: 100 * (1 - (h + rate * (energy - e)) / used) for name, (e, h, _) in runs.items()
        }
        figures[f"{cycle}: {_SINGLE} [g]"] = used
        figures |= {f"{cycle}: saved, {name} [%]": saved[name] for name in list(targets)[1:]}
        fixed, best = (
            t.profile(profile)["I_st"].sum() for t in (targets[_SINGLE], FuelCellTarget(unlimited))
        )
        figures[f"{cycle}: saved at rest, with no limit [%]"] = 100 * (1 - best / fixed)
        figures[f"{cycle}: lowest oer, optimized table"] = runs["optimized table"][2]

    plant = FuelCell()
    orifice = [plant.trim(I_st=i, oer=2.0, u_om=0.5)["P_net"] for i in table.breakpoints]
    gains = {
        name: 100 * (setpoints["P_net"] / orifice - 1)
        for name, setpoints in {**tables, "no limit, oer 2": unlimited}.items()
    }
    most = max(gain.max() for gain in gains.values())
    figures["largest gain in steady net power at any current [%]"] = most

    def plots() -> Iterator[tuple[str, Any]]:
        figure, (panel,) = new_figure()
        for name, gain in gains.items():
            panel.plot(table.breakpoints, gain, marker=".", label=name)
        panel.set(xlabel="I_st [A]", ylabel="gain in net power [%]")
        panel.legend()
        yield "Steady net power against the fixed orifice, at the same hydrogen flow", figure

    return Findings(
        "Single loop against MIMO, in hydrogen",
        "The fixed orifice with one loop on the flow, and the throttle with a second loop on the "
        "pressure, follow the same request for power under the cascade governor. Savings are for "
        "equal delivered energy. The published 7.36 % is out of this model's reach: at no current "
        f"does the best pressure add more than {most:.2g} % to the net power.",
        [Finding(name, value, *_PUBLISHED.get(name, ())) for name, value in figures.items()],
        plots,
    )


def _run(target: FuelCellTarget, profile: Profile) -> tuple[float, float, float]:
    """Return the energy delivered, the hydrogen used and the lowest oer."""
    result = compare_on(target, profile, kinds=["cascade"]).results["cascade"]
    if result.stopped:
        raise InfeasibleError(f"a run stopped at {result.stopped.time:g} s: {result.stopped.cause}")
    return result["P_net"].sum() * result.dt, result["W_H2"].sum() * result.dt, result["oer"].min()
