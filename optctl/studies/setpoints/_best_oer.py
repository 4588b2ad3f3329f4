"""The original system's only choice: how hard to run the compressor at each current."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl import new_figure, optimize_setpoints
from optctl.plants import FuelCell
from optctl.studies import Finding, Findings


def best_oer() -> Findings:
    """The oer and compressor voltage of greatest net power at each current, with no throttle."""
    plant, currents = FuelCell(), np.arange(50.0, 301.0, 10.0)
    result = optimize_setpoints(
        plant, "I_st", currents, {"oer": (1.3, 3.3)}, fixed={"u_om": 0.5}, maximize="P_net"
    )
    table = result.table
    quadratic = np.polynomial.Polynomial.fit(currents, table["v_cm"], 2).convert()

    def loss_percent(name: str, values: Any) -> float:
        pairs = np.broadcast(currents, values)
        power = [plant.trim({name: value}, I_st=i, u_om=0.5)["P_net"] for i, value in pairs]
        return float(100 * np.max(1 - power / table["P_net"]))

    def plots() -> Iterator[tuple[str, Any]]:
        figure, panels = new_figure()
        result.plot(ax=panels)
        yield "Net power over current and oer, with its ridge", figure
        figure, (panel,) = new_figure()
        panel.plot(currents, table["v_cm"], "o", label="optimum")
        panel.plot(currents, quadratic(currents), label="quadratic")
        panel.set(xlabel="I_st [A]", ylabel="v_cm [V]")
        panel.legend()
        yield "The static feedforward map", figure

    at = {current: table(current) for current in (100, 190, 250)}
    published = plant.trim(v_cm=187.5, u_om=0.5, I_st=190)["P_net"]
    return Findings(
        "The best oer and compressor voltage for each current",
        "More air raises the stack's voltage and costs compressor power. With the fixed orifice, "
        "the balance moves to a lower oer as the current rises. The peak is flat, so its place "
        "is sensitive to the model while its height is not.",
        [
            Finding("best oer at 100 A", at[100]["oer"]),
            Finding("best oer at 190 A", at[190]["oer"], 2.33, "a flat peak"),
            Finding("best oer at 250 A", at[250]["oer"]),
            Finding("best v_cm at 190 A [V]", at[190]["v_cm"], 187.5),
            Finding("net power at 190 A [kW]", at[190]["P_net"], 39.825),
            Finding("loss at the published voltage [%]", 100 * (1 - published / at[190]["P_net"])),
            Finding("v_cm = a + b I_st + c I_st^2: a, b, c", quadratic.coef),
            Finding(
                "worst loss under that quadratic [%]", loss_percent("v_cm", quadratic(currents))
            ),
            Finding("worst loss at a constant oer of 2 [%]", loss_percent("oer", 2.0)),
        ],
        plots,
    )
