"""The stack's voltage against its current."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optctl import new_figure
from optctl.plants import FuelCell
from optctl.studies import Finding, Findings

_PRESSURES = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5)  # bar
_WATER_CONTENTS = (14.0, 10.0, 7.0, 5.0)
_CURRENT, _PRESSURE = 190.0, 2.5


def polarization() -> Findings:
    """Polarization curves by cathode pressure and by the membrane's humidity."""
    plant, currents = FuelCell(), np.linspace(0.0, 300.0, 151)
    families = {
        "By cathode pressure, with a wet membrane": {
            f"{p:g} bar": plant.polarization(currents, p) for p in _PRESSURES
        },
        f"By the membrane's water content, at {_PRESSURE:g} bar": {
            f"water content {water:g}": plant.polarization(currents, _PRESSURE, water_content=water)
            for water in _WATER_CONTENTS
        },
    }
    by_pressure, by_water = (
        [float(np.interp(_CURRENT, currents, curve)) for curve in curves.values()]
        for curves in families.values()
    )

    def plots() -> Iterator[tuple[str, Any]]:
        for heading, curves in families.items():
            figure, (panel,) = new_figure()
            for label, curve in curves.items():
                panel.plot(currents, curve, label=label)
            panel.set(xlabel="I_st [A]", ylabel="v_st [V]", ylim=(0, None))
            panel.legend(ncols=2)
            yield heading, figure

    return Findings(
        "Polarization curves",
        "The stack's voltage with saturated air and hydrogen at one pressure. Pressure raises the "
        "voltage by less and less; the fitted activation loss even turns back past 3 bar. A drier "
        "membrane (14 is wet) has more resistance, which costs in proportion to the current.",
        [
            Finding("v_st at 190 A, from 1 to 3.5 bar by 0.5 [V]", by_pressure, "rises"),
            Finding("v_st at 190 A, water content 14, 10, 7, 5 [V]", by_water, "falls"),
        ],
        plots,
    )
