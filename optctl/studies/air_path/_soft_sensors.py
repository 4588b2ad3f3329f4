"""What a governor needs to know, worked out from the three sensors."""

from collections.abc import Sequence

import numpy as np

from optctl import IMC
from optctl.feedback import OpenLoopObserver
from optctl.laws import Block, Function, Integers, Law, Matrix, State, Vector, copy, kernel

from ._design import DT, LimitedModel
from ._inflow import InflowEstimator
from ._setpoints import SetpointMap, nominal_plant

_AIR = ("W_cp", "p_sm", "omega_cp", "p_ca", "W_O2_in", "W_O2_rct", "oer", "I_st", "v_cm", "u_om")
_P_CA, _SUPPLIED, _REACTED, _OER, _CURRENT, _ACTUATORS, _INNER = 3, 4, 5, 6, 7, 8, 10
_LEAST_CURRENT = 1e-3  # A, so that oer stays finite


class Sensors(Block):
    """Works out a governor's measurement."""

    def start(self, command: Vector) -> None:
        """Do Python's part of `reset`."""

    @kernel
    def reset(self, command: Vector) -> None:
        """Take the next sample to be at rest under these actuators and this current."""

    @kernel
    def skip(self, command: Vector) -> None:
        """Let a sample pass without a measurement."""

    @kernel
    def read(self, y: Vector, inner: Vector, r: Vector, command: Vector, signals: Vector) -> None:
        """Fill `signals` from the sensors, the IMC's state, and the last references and command."""

    @kernel
    def carried(self, demand: float, present: float) -> float:
        """Return the current to ask of the governor, given the demand and the present one."""
        return demand


class SoftSensors(Sensors):
    """Gives the named signals as they are now, under the last references.

    The air signals come from the sensors and the inflow estimate. The actuators are what the IMC
    would command now. A signal that only the nine-state model has comes from a copy of that model,
    which runs beside the plant.

    Attributes:
        values: The air signals, the actuators, the IMC's state, the copy's signals, the slacks.
        gains: From the IMC's state, references and measurements to each actuator that is limited.
        offsets: Those actuators where all of these are zero.
        slacks: The limits that are not linear.
    """

    estimator: InflowEstimator
    oxygen_share: float
    oxygen_per_ampere: float
    least_oer: float
    gains: Matrix
    offsets: Vector
    model: Law | None
    slacks: Function | None
    arguments: Integers
    picks: Integers
    values: State[Vector]

    def __init__(
        self,
        names: Sequence[str],
        design: LimitedModel,
        setpoints: SetpointMap,
        imc: IMC | None,
        gain: float,
    ) -> None:
        plant = nominal_plant()
        self.estimator = InflowEstimator(plant.parameters, DT, gain)
        self.oxygen_share = setpoints.oxygen_share
        self.oxygen_per_ampere = setpoints.oxygen_per_ampere
        known = [*_AIR, *(imc.ports.states if imc else ())]
        if imc and {"v_cm", "u_om"} & {*names, *design.named}:
            system = imc.as_system()
            self.gains = np.hstack([system.C, system.D])
            self.offsets = system.y0 - self.gains @ np.append(system.x0, system.u0)
        self._observer = OpenLoopObserver(plant, DT) if design.is_full else None
        if self._observer:
            self.model = self._observer.law
            known += self._observer.ports.states
        if design.slacks:
            self.slacks = Function(*design.measure)
            self.arguments = np.array([known.index(name) for name in design.signals])
            known += design.slacks
        self.picks = np.array([known.index(name) for name in names])
        self.values = np.zeros(len(known))

    def start(self, command: Vector) -> None:
        if self._observer:
            self._observer.start(dict(zip(nominal_plant().inputs, command.tolist(), strict=True)))

    @kernel
    def reset(self, command: Vector) -> None:
        self.estimator.reset()
        if self.model:
            copy(command, self.model.d)
            self.model.reset()

    @kernel
    def skip(self, command: Vector) -> None:
        self.estimator.elapsed += self.estimator.dt
        self.run_model(command)

    @kernel
    def carried(self, demand: float, present: float) -> float:
        """With a filter, the current rises only as far as the assured inflow keeps `least_oer`."""
        if self.estimator.gain >= 1:
            return demand
        oxygen = self.estimator.assured * self.oxygen_share
        return min(demand, max(oxygen / self.least_oer / self.oxygen_per_ampere, present))

    @kernel
    def run_model(self, command: Vector) -> None:
        if self.model:
            copy(command, self.model.d)
            self.model.sample()

    @kernel
    def read(self, y: Vector, inner: Vector, r: Vector, command: Vector, signals: Vector) -> None:
        values, n, loops = self.values, len(inner), len(self.offsets)
        self.estimator.update(y[0], y[1])
        copy(y, values[:_P_CA])
        values[_P_CA] = self.estimator.p_ca
        values[_SUPPLIED] = self.estimator.inflow * self.oxygen_share
        values[_REACTED] = max(command[2], _LEAST_CURRENT) * self.oxygen_per_ampere
        values[_OER] = values[_SUPPLIED] / values[_REACTED]
        values[_CURRENT] = command[2]
        copy(command, values[_ACTUATORS:_INNER])
        copy(inner, values[_INNER : _INNER + n])
        for j in range(loops):
            level = self.offsets[j]
            for i in range(n):
                level += self.gains[j, i] * inner[i]
            for i in range(loops):
                level += self.gains[j, n + i] * r[i] + self.gains[j, n + loops + i] * y[i]
            values[_ACTUATORS + j] = level
        self.run_model(command)
        if self.model:
            copy(self.model.x, values[_INNER + n :][: len(self.model.x)])
        if self.slacks:
            for i in range(len(self.arguments)):
                self.slacks.argument[i] = values[self.arguments[i]]
            self.slacks.evaluate()
            copy(self.slacks.result, values[len(values) - len(self.slacks.result) :])
        for i in range(len(self.picks)):
            signals[i] = values[self.picks[i]]
