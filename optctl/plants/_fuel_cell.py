"""The PEM fuel cell system as a plant: nine states to simulate, three to design on."""

from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector
from optctl._core.errors import InputError

from ._fuel_cell_equations import BAR, cell_voltage, nine_state, three_state
from ._fuel_cell_parameters import FuelCellParameters
from ._plant import NonlinearPlant

_FLOW_OUTPUTS = ("W_cp [g/s]", "p_sm [bar]", "omega_cp [rad/s]", "p_ca [bar]")
_AIR_OUTPUTS = (*_FLOW_OUTPUTS, "oer", "W_O2_in [g/s]", "W_O2_rct [g/s]")
_STACK_OUTPUTS = ("v_st [V]", "P_net [kW]", "efficiency", "W_H2 [g/s]", "p_O2 [bar]", "p_H2 [bar]")
_INTERFACE: dict[str, Any] = {
    "inputs": ("v_cm [V]", "u_om", "I_st [A]"),
    "disturbances": ("I_st",),
    "sensors": ("W_cp", "p_sm", "omega_cp"),
    "ranges": {"v_cm": (0.0, 260.0), "u_om": (0.02, 1.0)},
}
_NOMINAL_INPUTS = {"v_cm": 180.0, "u_om": 0.45, "I_st": 190.0}
_STATES = {
    "m_O2 [g]": 2.74,
    "m_H2 [g]": 0.706,
    "m_N2 [g]": 16.16,
    "omega_cp [rad/s]": 9124.0,
    "p_sm [bar]": 2.578,
    "m_sm [g]": 43.6,
    "m_w_an [g]": 1.1,
    "m_w_ca [g]": 6.0,
    "p_rm [bar]": 2.139,
}


class FuelCell(NonlinearPlant):
    """A 381-cell PEM stack with its compressor, manifolds and outlet throttle, in nine states.

    The model is that of Pukrushpan, Stefanopoulou and Peng. Its inputs are the compressor voltage
    `v_cm`, the throttle `u_om` (0.5 is the original's fixed orifice) and the current `I_st`; its
    sensors are `W_cp`, `p_sm` and `omega_cp`. The cathode starts saturated with water.

    Args:
        parameters: By default the published ones; see also `with_parameters`.

    Examples:
        >>> rest = FuelCell().trim(v_cm=164, u_om=0.5, I_st=191)
        >>> round(rest["oer"], 2), round(rest["P_net"], 1)
        (2.12, 39.6)
    """

    def __init__(self, parameters: FuelCellParameters | None = None) -> None:
        super().__init__(
            nine_state,
            states=_STATES,
            outputs=_AIR_OUTPUTS + _STACK_OUTPUTS,
            nominal={label.split()[0]: value for label, value in _STATES.items()} | _NOMINAL_INPUTS,
            parameters=parameters or FuelCellParameters(),
            accumulating=("m_w_ca",),
            **_INTERFACE,
        )

    def polarization(
        self,
        current: ArrayLike,
        p_ca: float,
        *,
        p_O2: float | None = None,
        p_H2: float | None = None,
        water_content: float = 14.0,
    ) -> Array:
        """Return the stack's voltage at each current, with the gases held.

        Args:
            current: In A.
            p_ca: The cathode's pressure in bar.
            p_O2: By default that of saturated air at `p_ca`.
            p_H2: By default that of saturated hydrogen at `p_ca`.
            water_content: The membrane's, from near 1 (dry) to 14 (wet).
        """
        p = self.parameters
        dry = as_positive(p_ca, "p_ca") - p.p_sat / BAR
        gases = p_ca, 0.21 * dry if p_O2 is None else p_O2, dry if p_H2 is None else p_H2
        density = casadi.DM(as_vector(current, "current") / p.A_fc)
        voltage = p.n * cell_voltage(density, *gases, water_content, p)[0].full().ravel()
        if not np.isfinite(voltage).all():
            raise InputError(
                f"p_ca must pass the vapor pressure, {p.p_sat / BAR:.3f} bar, and the partial "
                "pressures must be above 0"
            )
        return voltage


class ReducedFuelCell(NonlinearPlant):
    """The air path of `FuelCell` in three states, after Talj and others, for design.

    Examples:
        >>> ReducedFuelCell().linearize().states
        ('p_ca', 'omega_cp', 'p_sm')
    """

    def __init__(self, parameters: FuelCellParameters | None = None) -> None:
        super().__init__(
            three_state,
            states=("p_ca [bar]", "omega_cp [rad/s]", "p_sm [bar]"),
            outputs=_AIR_OUTPUTS,
            nominal={"p_ca": 2.3, "omega_cp": 9020.0, "p_sm": 2.476} | _NOMINAL_INPUTS,
            parameters=parameters or FuelCellParameters(),
            **_INTERFACE,
        )
