"""The cathode's inflow, which has no sensor, from the balances of the supply manifold."""

from typing import cast

from optctl.laws import Block, State, clip, kernel
from optctl.plants import FuelCellParameters

_BAR, _GRAM = 1e5, 1e-3
_FASTEST_FLOW, _FASTEST_PRESSURE = 300.0, 2.0  # g/s and bar a second: twice what low-load shows


class InflowEstimator(Block):
    """`W_sm = (W_cp T_cp - V_sm dp_sm/dt / (gamma R_a)) / T_sm`, with `T_sm` by the gas law.

    The compressor's flow alone will not do: while the pressure rises, part of it stays in the
    manifold. The estimate is exact at rest, whatever the parameters. A `gain` below 1 is a low-pass
    filter, whose lag is on the safe side while the air is catching up with the current. While the
    air falls it is not, and a current should rise only as far as `assured` allows.

    Attributes:
        gas: The manifold's mass times its temperature for each bar, in g K/bar.
        drop: The pressure between the manifold and the cathode, in bar for each g/s.
        inflow: The estimate, in g/s.
        assured: The same, but it does not count on the air that leaves a falling manifold.
        p_ca: The cathode's pressure, in bar.
        elapsed: The time since the last measurement.
    """

    gain: float
    dt: float
    T_atm: float
    p_atm: float
    efficiency: float
    gamma: float
    gas: float
    drop: float
    inflow: State[float]
    assured: State[float]
    p_ca: State[float]
    mass: State[float]
    flow: State[float]
    pressure: State[float]
    elapsed: State[float]
    started: State[bool]

    def __init__(self, p: FuelCellParameters, dt: float, gain: float) -> None:
        self.gain, self.dt, self.gamma, self.efficiency = gain, dt, p.gamma, cast(float, p.eta_cp)
        self.T_atm, self.p_atm = p.T_atm, p.p_atm / _BAR
        self.gas, self.drop = p.V_sm * _BAR / (p.R_a * _GRAM), _GRAM / (p.k_sm * _BAR)

    @kernel
    def reset(self) -> None:
        """Take the next sample to be at rest."""
        self.started, self.elapsed = False, self.dt

    @kernel
    def update(self, flow: float, pressure: float) -> None:
        """Take in the compressor's flow in g/s and the manifold's pressure in bar."""
        if self.started:
            # A spike counts only as far as the plant could have moved.
            most = _FASTEST_FLOW * self.elapsed
            flow = clip(flow, self.flow - most, self.flow + most)
            most = _FASTEST_PRESSURE * self.elapsed
            pressure = clip(pressure, self.pressure - most, self.pressure + most)
        # A wild reading must not make a temperature negative.
        pressure = max(pressure, 0.5)
        head = (pressure / self.p_atm) ** ((self.gamma - 1) / self.gamma) - 1
        T_cp = self.T_atm * (1 + head / self.efficiency)
        at_rest = self.gas * pressure / T_cp
        if not self.started:
            self.mass, self.flow, self.pressure, self.inflow = at_rest, flow, pressure, flow
            self.assured = flow
        # The mean is over the interval that the pressure's change spans.
        mean_flow = (flow + self.flow) / 2
        stored = self.gas * (pressure - self.pressure) / (self.gamma * self.elapsed)
        inflow = (mean_flow * T_cp - stored) * self.mass / (self.gas * pressure)
        mass = self.mass + self.elapsed * (mean_flow - inflow)
        self.mass = clip(mass, 0.7 * at_rest, 1.4 * at_rest)
        self.flow, self.pressure, self.elapsed, self.started = flow, pressure, self.dt, True
        self.inflow += self.gain * (inflow - self.inflow)
        self.assured = min(self.assured + self.gain * (inflow - self.assured), flow)
        self.p_ca = pressure - self.drop * self.inflow
