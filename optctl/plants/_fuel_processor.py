"""A natural-gas fuel processor that feeds a fuel cell's anode."""

from typing import Any

import casadi
import numpy as np

from optctl.linear import LinearSystem

from ._fuel_processor_parameters import FuelProcessorParameters
from ._plant import Equations, NonlinearPlant

_STATES = {
    "T [K]": 972.04,
    "p_H2_an [kPa]": 8.866,
    "p_an [kPa]": 100.602,
    "p_hex [kPa]": 106.702,
    "omega [krpm]": 1.2566,
    "p_hds [kPa]": 106.309,
    "p_CH4 [kPa]": 24.739,
    "p_air [kPa]": 81.469,
    "p_H2_wrox [kPa]": 25.432,
    "p_wrox [kPa]": 102.847,
}
_INPUTS = {"u_blo [%]": 34.91, "u_valve [%]": 35.34, "I_st [A]": 158.0}

# As the source prints them, with every digit. The last column of B has the feedforward inside.
_PRINTED_A = (
    (-0.074, 0, 0, 0, 0, 0, -3.53, 1.0748, 0, 1e-06),
    (0, -1.468, -25.3, 0, 0, 0, 0, 0, 2.5582, 13.911),
    (0, 0, -156, 0, 0, 0, 0, 0, 0, 33.586),
    (0, 0, 0, -124.5, 212.63, 0, 112.69, 112.69, 0, 0),
    (0, 0, 0, 0, -3.333, 0, 0, 0, 0, 0),
    (0, 0, 0, 0, 0, -32.43, 32.304, 32.304, 0, 0),
    (0, 0, 0, 0, 0, 331.8, -344, -341, 0, 9.9042),
    (0, 0, 0, 221.97, 0, 0, -253.2, -254.9, 0, 32.526),
    (0, 0, 2.0354, 0, 0, 0, 1.8309, 1.214, -0.358, -3.304),
    (0.0188, 0, 8.1642, 0, 0, 0, 5.6043, 5.3994, 0, -13.61),
)
_PRINTED_B_COLUMNS = (
    (0, 0, 0, 0, 0.12, 0, 0, 0, 0, 0),
    (0, 0, 0, 0, 0, 0.1834, 0, 0, 0, 0),
    (0, -0.328, -0.024, 0, 0.0265, 0.0504, 0, 0, 0, 0),
)
_PRINTED_C = ((1, 0, 0, 0, 0, 0, 0, 0, 0, 0), (0, 0.994, -0.088, 0, 0, 0, 0, 0, 0, 0))


class FuelProcessor(NonlinearPlant):
    """Methane and air react on a catalyst bed, and the hydrogen flows on to a stack's anode.

    The ten states are those of Pukrushpan, Stefanopoulou, Varigonda, Pedersen, Ghosh and Peng
    (2003). The equations are reconstructed: the source prints only the model of `printed`. The
    commands `u_blo` and `u_valve` hold the bed's temperature `T` and the anode's hydrogen `y`
    against the current `I_st`. `lam` is the ratio of oxygen to carbon; the model is a guess
    where it is outside 0.5 to 2.

    Args:
        parameters: By default the fitted ones; see also `with_parameters`.

    Examples:
        >>> rest = FuelProcessor().trim(I_st=95, lam=0.6, utilization=0.8)
        >>> round(rest["T"]), round(rest["y"], 1), round(rest["u_valve"], 1)
        (972, 8.8, 19.8)
    """

    def __init__(self, parameters: FuelProcessorParameters | None = None) -> None:
        super().__init__(
            _equations,
            states=_STATES,
            inputs=_INPUTS,
            outputs=("T [K]", "y [%]", "lam", "utilization"),
            nominal={label.split()[0]: value for label, value in (_STATES | _INPUTS).items()},
            parameters=parameters or FuelProcessorParameters(),
            disturbances=("I_st",),
            sensors=("T", "y"),
            ranges={"u_blo": (0.0, 100.0), "u_valve": (0.0, 100.0)},
        )

    @staticmethod
    def printed(*, feedforward: bool = False) -> LinearSystem:
        """Return the source's linear model at half load, where `T` is 972 K and `y` is 8.8 %.

        The rest of the operating point is not printed, and is that of the reconstruction.

        Args:
            feedforward: Whether the current also moves the blower and the valve, by 0.221 and
                0.275 %/A, as in the source. By default the inputs are the whole commands.
        """
        B = np.transpose(_PRINTED_B_COLUMNS)
        if not feedforward:
            B[B[:, :2].any(axis=1), 2] = 0.0
        names: dict[str, Any] = {"inputs": _INPUTS, "states": _STATES, "disturbances": "I_st"}
        x0, u0, y0 = [*(_STATES | {"T [K]": 972.0}).values()], [*_INPUTS.values()], [972.0, 8.8]
        return LinearSystem(
            _PRINTED_A, B, _PRINTED_C, outputs=("T [K]", "y [%]"), x0=x0, u0=u0, y0=y0, **names
        )


def _equations(s: Any, p: FuelProcessorParameters) -> Equations:
    """Mass flows `W` are in kg/s; molar flows `N` and reaction rates `r` in mol/s."""
    p_mix = s.p_CH4 + s.p_air
    W_blo = p.a * s.omega - p.b * (s.p_hex - p.p_atm) / s.omega
    W_valve = s.u_valve / 100 * _orifice(p.k_v, p.p_tank - s.p_hds)
    W_hex = _orifice(p.k_hex, s.p_hex - p_mix)
    W_hds = _orifice(p.k_hds, s.p_hds - p_mix)
    W_c = _orifice(p.k_c, p_mix - s.p_wrox)
    W_wrox = _orifice(p.k_w, s.p_wrox - s.p_an)
    W_an = _orifice(p.k_an, s.p_an - p.p_atm)

    per_kPa = W_c / (p.M_CH4 * s.p_CH4 + p.M_air * s.p_air)
    N_CH4, N_air = per_kPa * s.p_CH4, per_kPa * s.p_air
    lam = p.y_O2 * s.p_air / s.p_CH4
    r_pox = N_CH4 * casadi.fmax(0, casadi.fmin(2 * lam, (2 - lam) / 1.5))
    r_tox = N_CH4 * casadi.fmax(0, casadi.fmin(1, (lam - 0.5) / 1.5))
    N_H2 = W_wrox / p.M_wrox * s.p_H2_wrox / s.p_wrox
    N_rct = p.n * s.I_st / (2 * p.F)
    W_cleaned = W_c * (1 + p.k_q * (s.T - p.T_wrox)) + p.m_x * r_pox

    inlet, wrox, anode = p.R * p.T_in, p.R * p.T_wrox / p.V_wrox, p.R * p.T_an / p.V_an
    return Equations(
        derivatives={
            "T": (p.H_pox * r_pox + p.H_tox * r_tox - p.c_g * W_c * (s.T - p.T_in)) / p.mC,
            "p_H2_an": anode * (N_H2 - W_an / p.M_an * s.p_H2_an / s.p_an - N_rct),
            "p_an": anode * (W_wrox - W_an - p.M_H2 * N_rct) / p.M_an,
            "p_hex": inlet / p.V_hex * (W_blo - W_hex) / p.M_air,
            "omega": (p.omega_max * s.u_blo / 100 - s.omega) / p.tau_blo,
            "p_hds": inlet / p.V_hds * (W_valve - W_hds) / p.M_CH4,
            "p_CH4": inlet / p.V_mix * (W_hds / p.M_CH4 - N_CH4),
            "p_air": inlet / p.V_mix * (W_hex / p.M_air - N_air),
            "p_H2_wrox": wrox * (2 * (1 + p.eta) * r_pox - N_H2),
            "p_wrox": wrox * (W_cleaned - W_wrox) / p.M_wrox,
        },
        outputs={"y": 100 * s.p_H2_an / s.p_an, "lam": lam, "utilization": N_rct / N_H2},
        valid={
            "the stack starves: the anode has no hydrogen left": s.p_H2_an,
            "the blower has stopped": s.omega,
            "the mixer has no methane left": s.p_CH4,
            "the mixer has no air left": s.p_air,
            "no hydrogen flows to the anode": N_H2,
        },
    )


def _orifice(k: Any, drop: Any) -> Any:
    return k * casadi.sign(drop) * casadi.sqrt(casadi.fabs(drop))
