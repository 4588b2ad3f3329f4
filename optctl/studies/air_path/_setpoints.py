"""The air that each current asks for, and the steady states that follow."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from optctl import InfeasibleError, InputError
from optctl.laws import Block, Lookup, Vector, kernel
from optctl.offline import SetpointTable
from optctl.plants import FuelCell, FuelCellParameters, SteadyState

UNCERTAIN = ("J", "V_sm", "k_sm", "k_ca", "C_D", "eta_cp", "R_cm")
NOISE = {"W_cp": 0.005, "p_sm": 0.0005}  # as shares of the reading
IDLE_CURRENT = 10.0  # A; the air supply never drops below what this needs
_USUAL_OER = 2.0

STARTER_TABLE = SetpointTable(
    "I_st",
    {
        "I_st [A]": [20, 50, 100, 150, 200, 250, 300],
        "p_sm [bar]": [1.07, 1.17, 1.42, 1.78, 2.12, 2.25, 2.40],
    },
)


@cache
def nominal_plant() -> FuelCell:
    """Return the plant that the controller is designed for."""
    return FuelCell()


def filter_settings(readings: Mapping[str, float]) -> dict[str, Any]:
    """Return an extended Kalman filter's noise at these readings, and the parameters to learn."""
    values = nominal_plant().parameter_values
    return {
        "noise": {name: share * readings[name] for name, share in NOISE.items()},
        "parameters": {name: (0.9 * values[name], 1.1 * values[name]) for name in UNCERTAIN},
    }


class Requests(Block):
    """The flow for each ampere, and the pressure, by current."""

    table: Lookup

    @kernel
    def request(self, current: float, references: Vector) -> None:
        """Write the flow in g/s, the pressure in bar if there is room for it, and the current."""
        supplied, last = max(current, IDLE_CURRENT), len(references) - 1
        self.table.at(supplied, references[:last])
        references[0] *= supplied
        references[last] = current


class SetpointMap:
    """Flow and pressure by current. Without a throttle the pressure is not a set-point."""

    def __init__(self, table: SetpointTable | None = None, throttle: bool = True) -> None:
        table = STARTER_TABLE if table is None else table
        if not isinstance(table, SetpointTable) or table.schedule != "I_st" or "p_sm" not in table:
            raise InputError(
                "setpoints must be a SetpointTable of p_sm, and maybe oer, against I_st"
            )
        p = FuelCellParameters()
        self.throttle = throttle
        self.oxygen_per_ampere = 1e3 * p.n * p.M_O2 / (4 * p.F)  # g/s
        self.oxygen_share = p.x_O2 / (1 + p.Omega)
        oer = table["oer"] if "oer" in table else np.full(len(table), _USUAL_OER)
        flow_per_ampere = oer * self.oxygen_per_ampere / self.oxygen_share
        columns = np.column_stack([flow_per_ampere, table["p_sm"]])
        self.requests = Requests(table=Lookup(table.breakpoints, columns))

    def __call__(self, current: float) -> tuple[float, float]:
        """Return the flow in g/s and the pressure in bar."""
        self.requests.request(current, references := np.zeros(3))
        return references.item(0), references.item(1)

    def rest(self, plant: FuelCell, current: float) -> SteadyState:
        """Return the steady state at a current; a pressure out of reach is the lowest there is."""
        current = max(current, IDLE_CURRENT)
        flow, pressure = self(current)
        widest = plant.ranges["u_om"][1] if self.throttle else 0.5
        rest = plant.trim(I_st=current, W_cp=flow, u_om=widest)
        if self.throttle and rest["p_sm"] < pressure:
            rest = plant.trim(I_st=current, W_cp=flow, p_sm=pressure, guess=rest)
        if rest["v_cm"] > plant.ranges["v_cm"][1]:
            raise InfeasibleError(
                f"{current:g} A needs {rest['v_cm']:.0f} V at the compressor, which has "
                f"{plant.ranges['v_cm'][1]:g} V; start from a lower current"
            )
        return rest
