"""The air path as a linear system: how much it changes, how it couples, and its margins."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl import IMC, new_figure, rga
from optctl.linear import disk_margins, frequency_response, pole_zero_map, transmission_zeros
from optctl.plants import FuelCell, ReducedFuelCell
from optctl.studies import Finding, Findings

from ._models import TAU, air_path, air_path_imc, published_air_path

_OMEGA = np.geomspace(1e-2, 1e3, 200)
_NEARLY_CONTINUOUS = 1e-4  # s


def nonlinearity() -> Findings:
    """How far the nine-state model's Bode plots move with the load."""
    plant, currents = FuelCell(), np.arange(75.0, 213.0, 12.5)

    def responses(held: dict[str, float]) -> list[Any]:
        points = ({"I_st": current, "u_om": 0.5, **held} for current in currents)
        return [frequency_response(air_path(plant, point), _OMEGA) for point in points]

    families = {"at 99 V": responses({"v_cm": 99.0}), "at oer 2": responses({"oer": 2.0})}

    def spread(family: str, curve: str) -> float:
        return float(np.ptp([getattr(each, curve) for each in families[family]], axis=0).max())

    def plots() -> Iterator[tuple[str, Any]]:
        for name, family in families.items():
            figure, panels = new_figure(4, 2, sharex=True)
            for panel in panels:
                panel.set_prop_cycle(color=[(k, 0.45, 1 - k) for k in np.linspace(0, 1, 12)])
            for current, response in zip(currents, family, strict=True):
                response.plot(
                    ax=panels, label=f"{current:g} A" if current in currents[[0, -1]] else None
                )
            yield f"Bode plots from 75 to 212.5 A, {name}", figure

    return Findings(
        "Nonlinearity across loads",
        "The nine-state model is linearized at twelve currents from 75 to 212.5 A, with the fixed "
        "orifice. At a fixed compressor voltage, as published, the current hardly changes the way "
        "from the actuators to flow and pressure. A running system raises the voltage with the "
        "load to keep oer at 2, and then the model moves more; feedback has to cover that.",
        [
            Finding("gain spread at 99 V [dB]", spread("at 99 V", "gain_db"), "under 10"),
            Finding("phase spread at 99 V [deg]", spread("at 99 V", "phase_degrees"), "under 10"),
            Finding("gain spread at oer 2 [dB]", spread("at oer 2", "gain_db")),
            Finding("phase spread at oer 2 [deg]", spread("at oer 2", "phase_degrees")),
        ],
        plots,
    )


def relative_gains() -> Findings:
    """Why no two single loops suit the air path: its RGA over frequency, poles and zeros."""
    printed, derived = published_air_path(), air_path(ReducedFuelCell())
    models = {"printed G": printed, "three states": derived, "nine states": air_path(FuelCell())}

    def plots() -> Iterator[tuple[str, Any]]:
        for name, model in models.items():
            figure, (panel,) = new_figure()
            frequency_response(model, _OMEGA).plot_rga(ax=panel)
            yield f"Relative gains, {name}", figure
        figure, (panel,) = new_figure()
        pole_zero_map(printed).plot(ax=panel)
        yield "Rounding leaves the printed G three zeros that nearly cancel its poles", figure

    return Findings(
        "The relative gain array",
        "At rest the relative gain from v_cm to W_cp is below a half, which pairs the throttle "
        "with the flow. At high frequency it is 1, which pairs the compressor with it. No pairing "
        "suits both, so the controller has to be multivariable.",
        [
            *(
                Finding(f"RGA11 at rest, {name}", rga(model)[0, 0], 0.3093)
                for name, model in models.items()
            ),
            *(
                Finding(f"|RGA11| at 1000 rad/s, {name}", abs(rga(model, 1e3)[0, 0]), "near 1")
                for name, model in models.items()
            ),
            Finding("denominator, three states", np.poly(derived.A), (1, 80.13, 1327, 2813)),
            Finding("number of zeros, three states", len(transmission_zeros(derived))),
            Finding("zeros of the printed G", transmission_zeros(printed).real, note="rounding"),
        ],
        plots,
    )


def margins() -> Findings:
    """The disk margins of the air path's IMC at the plant's input."""
    printed, plant = published_air_path(), air_path(FuelCell())
    cases = {
        "printed G, continuous": disk_margins(
            printed, IMC(printed, tau=TAU, dt=_NEARLY_CONTINUOUS)
        ),
        "nine states, continuous": disk_margins(plant, air_path_imc(dt=_NEARLY_CONTINUOUS)),
        "nine states, 20 ms": disk_margins(plant, air_path_imc()),
    }
    published = {"v_cm": (20.38, 79.07), "u_om": (17.14, 74.17), "both": (12.11, 62.15)}
    rows = [
        Finding(
            f"{case}: {loop}",
            {"gain [dB]": each.gain_db, "phase [deg]": each.phase_degrees},
            published[loop],
        )
        for case, result in cases.items()
        for loop, each in {**result.loops, "both": result.multiloop}.items()
    ]

    def plots() -> Iterator[tuple[str, Any]]:
        for case, result in cases.items():
            figure, panels = new_figure(2, sharex=True)
            result.plot(ax=panels)
            yield f"Disk margins, {case}", figure

    return Findings(
        "Disk margins",
        "The changes in gain and phase that the loop survives, in one actuator or in both at once. "
        "The first case is an IMC on the printed transfer matrix. In the others the IMC of the "
        "three-state model runs on the linearized nine-state plant. Continuous means a sample time "
        "of 0.1 ms; the gain margin of v_cm is bounded only by that sampling. The printed matrix "
        "does not give the published single-loop margins.",
        rows,
        plots,
    )
