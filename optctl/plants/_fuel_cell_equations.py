"""The equations of the fuel cell system; docs/plants/fuel-cell.md writes them out.

They compute in SI units. The signals are in g, g/s, bar and kW.
"""

from typing import Any, NamedTuple

from casadi import exp, fmax, fmin, if_else, log, pi, sqrt

from ._fuel_cell_parameters import FuelCellParameters
from ._plant import Equations

BAR, GRAM, KILOWATT = 1e5, 1e-3, 1e3
_ATMOSPHERE = 1.01325  # bar

# The compressor map of Jensen and Kristensen: polynomials in the Mach number, lowest power first.
_PHI_MAX = (2.21195e-3, -4.63685e-5, -5.36235e-4, 2.70399e-4, -3.69906e-5)
_BETA = (2.44419, -1.34837, 1.76567)
_PSI_MAX = (0.43331, -0.68344, 0.80121, -0.42937, 0.10581, -9.78755e-3)
_WATER_CONTENT = (0.043, 17.81, -39.85, 36.0)  # of the membrane, in the vapor's activity


class _Compressor(NamedTuple):
    flow: Any
    temperature: Any
    acceleration: Any
    motor_current: Any


def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _compressor(s: Any, p: FuelCellParameters) -> _Compressor:
    ratio = s.p_sm * (BAR / p.p_atm)
    head = ratio ** ((p.gamma - 1) / p.gamma) - 1
    root_theta = sqrt(p.T_atm / 288)
    U = p.d / 2 / root_theta * s.omega_cp
    mach = U / sqrt(p.gamma * p.R_a * p.T_atm)
    Psi = 2 * p.Cp * p.T_atm * head / U**2
    stall = exp(_polynomial(_BETA, mach) * (Psi / _polynomial(_PSI_MAX, mach) - 1))
    flow = p.rho_a * pi / 4 * p.d**2 / root_theta * _polynomial(_PHI_MAX, mach) * (1 - stall) * U
    heating = head / (p.eta_cp(flow / GRAM, ratio) if callable(p.eta_cp) else p.eta_cp)
    current = (s.v_cm - p.k_v * s.omega_cp) / p.R_cm
    torque = p.eta_cm * p.k_t * current - p.Cp * p.T_atm * heating * flow / s.omega_cp
    return _Compressor(flow, p.T_atm * (1 + heating), torque / p.J, current)


def _air_outputs(s: Any, p: FuelCellParameters, W_cp: Any, p_ca: Any) -> dict[str, Any]:
    W_sm = p.k_sm * (s.p_sm * BAR - p_ca)
    supplied, reacted = p.x_O2 / (1 + p.Omega) * W_sm, p.M_O2 * p.n / (4 * p.F) * s.I_st
    return {
        "W_cp": W_cp / GRAM,
        "p_ca": p_ca / BAR,
        "oer": supplied / reacted,
        "W_O2_in": supplied / GRAM,
        "W_O2_rct": reacted / GRAM,
    }


def _air_conditions(s: Any, compressor: _Compressor) -> dict[str, Any]:
    return {
        "the compressor is in surge: its flow has fallen to zero": compressor.flow,
        "the compressor has stopped": s.omega_cp,
        "the current is not above 0, where oer is undefined": s.I_st,
    }


def _throttle_flow(p_rm: Any, u_om: Any, p: FuelCellParameters) -> Any:
    critical = (2 / (p.gamma + 1)) ** (p.gamma / (p.gamma - 1))
    ratio = fmax(p.p_atm / p_rm, critical)
    density = ratio ** (1 / p.gamma)
    speed = sqrt(2 * p.gamma / (p.gamma - 1) * fmax(1 - ratio / density, 0))
    return 2 * p.C_D * p.A_T / sqrt(p.R * p.T) * u_om * p_rm * density * speed


def _membrane(a_ca: Any, a_an: Any, i: Any, p: FuelCellParameters) -> tuple[Any, Any]:
    """Return the water that crosses to the cathode, and the membrane's water content.

    Vapor pressures are capped at saturation, so no activity passes 1.
    """
    lam = _polynomial(_WATER_CONTENT, (a_ca + a_an) / 2)
    drag = (0.0029 * lam + 0.05) * lam
    D = if_else(lam <= 3, fmax(1, 2 * lam - 3), if_else(lam < 4.5, 3 - 1.67 * (lam - 3), 1.25))
    D_w = 1e-6 * exp(2416 * (1 / 303 - 1 / p.T)) * D
    difference = _polynomial(_WATER_CONTENT, a_ca) - _polynomial(_WATER_CONTENT, a_an)
    flux = drag * i / p.F - p.rho_dry / p.M_dry / p.t_m * D_w * difference
    return p.M_v * p.A_fc * p.n * flux, lam


def cell_voltage(
    i: Any, p_ca: Any, p_O2: Any, p_H2: Any, lam: Any, p: FuelCellParameters
) -> tuple[Any, Any]:
    """Return a cell's voltage and its open-circuit voltage, for A/cm2 and pressures in bar."""
    T, dry = p.T, (p_ca - p.p_sat / BAR) / _ATMOSPHERE
    z = p_O2 / 0.1173 + p.p_sat / BAR
    nernst = log(p_H2 / _ATMOSPHERE) + log(p_O2 / _ATMOSPHERE) / 2
    E = 1.229 - 0.85e-3 * (T - 298.15) + 4.3085e-5 * T * nernst
    v0 = 0.279 - 8.5e-4 * (T - 298.15) + 4.308e-5 * T * (log(dry) + log(0.1173 * dry) / 2)
    va = (-1.618e-5 * T + 1.618e-2) * z**2 + (1.8e-4 * T - 0.166) * z - 5.8e-4 * T + 0.5736
    c2 = if_else(
        z < 2,
        (7.16e-4 * T - 0.622) * z - 1.45e-3 * T + 1.68,
        (8.66e-5 * T - 0.068) * z - 1.6e-4 * T + 0.54,
    )
    sigma = (5.139e-3 * lam - 3.26e-3) * exp(350 * (1 / 303 - 1 / T))
    losses = v0 + va * (1 - exp(-10 * i)) + i * p.t_m / sigma + i * (c2 * i / 2.2) ** 2
    return E - losses, E


def nine_state(s: Any, p: FuelCellParameters) -> Equations:
    """The model of Pukrushpan, Stefanopoulou and Peng, with a throttle at the outlet."""
    compressor = _compressor(s, p)
    p_sm, p_rm, p_sat, i = s.p_sm * BAR, s.p_rm * BAR, p.p_sat, s.I_st / p.A_fc
    electrons = p.n / p.F * s.I_st  # mol/s
    cathode, anode = GRAM * p.T / p.V_ca, GRAM * p.T / p.V_an

    m_v = fmin(s.m_w_ca, p_sat / (p.R_v * cathode))
    p_O2, p_v = p.R_O2 * cathode * s.m_O2, p.R_v * cathode * m_v
    p_ca = p_O2 + p.R_N2 * cathode * s.m_N2 + p_v
    W_sm = p.k_sm * (p_sm - p_ca)
    W_dry = W_sm / (1 + p.Omega)
    W_v_in = p.M_v / p.M_a * p_sat / (1 - p.p_va / p.p_atm) * W_dry / p_sm
    W_ca = p.k_ca * (p_ca - p_rm)
    purge = W_ca / (s.m_O2 + s.m_N2 + m_v)  # kg/s for each gram in the cathode
    T_sm = p.V_sm / (p.R_a * GRAM) * p_sm / s.m_sm
    enthalpy = compressor.flow * compressor.temperature - W_sm * T_sm

    p_H2, p_v_an = p.R_H2 * anode * s.m_H2, fmin(p.R_v * anode * s.m_w_an, p_sat)
    p_an = p_H2 + p_v_an
    W_an = p.K1 * (p.K2 * p_sm - p_an)
    W_H2 = W_an / (1 + p.M_v / p.M_H2 * p_sat / (p_an - p_sat))
    W_mbr, lam_m = _membrane(p_v / p_sat, p_v_an / p_sat, i, p)

    lam = lam_m if p.lam_v is None else p.lam_v
    voltage, E = cell_voltage(i, p_ca / BAR, p_O2 / BAR, p_H2 / BAR, lam, p)
    P_net = p.n * voltage * s.I_st - s.v_cm * compressor.motor_current
    return Equations(
        derivatives={
            "m_O2": (p.x_O2 * W_dry - purge * s.m_O2 - p.M_O2 / 4 * electrons) / GRAM,
            "m_H2": (W_H2 - p.M_H2 / 2 * electrons) / GRAM,
            "m_N2": ((1 - p.x_O2) * W_dry - purge * s.m_N2) / GRAM,
            "omega_cp": compressor.acceleration,
            "p_sm": p.gamma * p.R_a / (p.V_sm * BAR) * enthalpy,
            "m_sm": (compressor.flow - W_sm) / GRAM,
            "m_w_an": (W_an - W_H2 - W_mbr) / GRAM,
            "m_w_ca": (W_v_in - purge * m_v + p.M_v / 2 * electrons + W_mbr) / GRAM,
            "p_rm": p.R_a * p.T / (p.V_rm * BAR) * (W_ca - _throttle_flow(p_rm, s.u_om, p)),
        },
        outputs={
            **_air_outputs(s, p, compressor.flow, p_ca),
            "v_st": p.n * voltage,
            "P_net": P_net / KILOWATT,
            "efficiency": P_net / (p.n * E * s.I_st),
            "W_H2": W_H2 / GRAM,
            "p_O2": p_O2 / BAR,
            "p_H2": p_H2 / BAR,
        },
        valid={
            **_air_conditions(s, compressor),
            "the stack starves: the cathode has run out of oxygen": s.m_O2,
            "the stack starves: the anode has run out of hydrogen": p_an - p_sat,
        },
    )


def three_state(s: Any, p: FuelCellParameters) -> Equations:
    """The reduced model of Talj and others, with a choked throttle at the cathode's outlet."""
    compressor = _compressor(s, p)
    p_sm, p_ca, RT = s.p_sm * BAR, s.p_ca * BAR, p.R * p.T
    W_sm = p.k_sm * (p_sm - p_ca)
    inflow = (p.x_O2 / p.M_O2 + (1 - p.x_O2) / p.M_N2) / (1 + p.Omega) * W_sm  # mol/s
    choked = sqrt(p.gamma) * (2 / (p.gamma + 1)) ** ((p.gamma + 1) / (2 * (p.gamma - 1)))
    molar_mass = 0.02585  # kg/mol, of the gas that leaves
    outflow = 2 * p.C_D * p.A_T / sqrt(RT) * choked / molar_mass * s.u_om * (p_ca - p.p_sat)
    reacted = p.n / (4 * p.F) * s.I_st
    pressure_per_mass = p.R / (p.M_a * p.V_sm * BAR) * compressor.temperature
    return Equations(
        derivatives={
            "p_ca": RT / (p.V_ca * BAR) * (inflow - outflow - reacted),
            "omega_cp": compressor.acceleration,
            "p_sm": pressure_per_mass * (compressor.flow - W_sm),
        },
        outputs=_air_outputs(s, p, compressor.flow, p_ca),
        valid=_air_conditions(s, compressor),
    )
