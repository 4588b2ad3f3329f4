"""The fuel cell with an ultracapacitor on its bus."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from optctl._core.names import join_label

from ._fuel_cell import FuelCell
from ._fuel_cell_equations import nine_state
from ._fuel_cell_parameters import FuelCellParameters
from ._plant import Equations, NonlinearPlant

_MASSES = {"m_O2": 2.0, "m_H2": 0.55, "m_N2": 13.0, "m_sm": 38.5}
_INPUTS = {"v_cm": 155.08, "I_fc": 190.0, "I_des": 201.76}
_NOMINAL = _MASSES | _INPUTS | {"omega_cp": 8050.0, "p_sm": 2.14, "p_rm": 1.75, "SOC": 0.61}


@dataclass(frozen=True)
class HybridParameters(FuelCellParameters):
    """The fuel cell's parameters, and those of Vahidi, Stefanopoulou and Peng for the bus.

    Examples:
        >>> HybridParameters().C
        0.65
    """

    C: float = 0.65  # F
    v_max: float = 350.0  # V, of the full capacitor
    eta_dc: float = 0.95  # the converter's efficiency
    u_om: float = 0.5  # the outlet throttle, which is fixed


class Hybrid(NonlinearPlant):
    """`FuelCell` with a fixed outlet, feeding a bus with an ultracapacitor through a converter.

        d(SOC)/dt = (eta_dc I_fc v_st / (SOC v_max) - I_des) / (C v_max)

    The model is that of Vahidi, Stefanopoulou and Peng. The controls are the compressor voltage
    `v_cm` and the stack current `I_fc`; the disturbance is the bus's demand `I_des`.
    The sensors are `W_cp`, `p_sm`, `oer` and `SOC`.

    Args:
        parameters: By default the published ones; see also `with_parameters`.

    Examples:
        >>> round(Hybrid().trim(I_fc=190, oer=2, SOC=0.61)["I_des"], 1)
        201.8
    """

    def __init__(self, parameters: HybridParameters | None = None) -> None:
        cell = FuelCell()
        states, outputs = (
            [join_label(name, cell.units.get(name)) for name in (*names, "SOC")]
            for names in (cell.states, cell.outputs)
        )
        super().__init__(
            _hybrid,
            states=states,
            inputs=("v_cm [V]", "I_fc [A]", "I_des [A]"),
            outputs=[*outputs, "I_bus [A]"],
            nominal={name: cell.nominal[name] for name in cell.states} | _NOMINAL,
            parameters=parameters or HybridParameters(),
            disturbances=("I_des",),
            sensors=("W_cp", "p_sm", "oer", "SOC"),
            ranges={"v_cm": cell.ranges["v_cm"]},
            accumulating=cell.accumulating,
        )


def _hybrid(s: Any, p: HybridParameters) -> Equations:
    cell = nine_state(SimpleNamespace(**s, I_st=s.I_fc, u_om=p.u_om), p)
    supplied = p.eta_dc * s.I_fc * cell.outputs["v_st"] / (s.SOC * p.v_max)
    return Equations(
        derivatives={**cell.derivatives, "SOC": (supplied - s.I_des) / (p.C * p.v_max)},
        outputs={**cell.outputs, "I_bus": supplied},
        valid={
            **cell.valid,
            "the capacitor is empty": s.SOC,
            "the capacitor is overfull": 1 - s.SOC,
        },
    )
