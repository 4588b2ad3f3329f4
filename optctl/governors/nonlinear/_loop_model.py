"""The closed loop that a governor simulates: the plant's model, the controller, and the limits."""

import copy as copying
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from optctl._core.limits import Limit, smooth_slacks
from optctl._core.names import indices_of
from optctl.feedback import LinearController, LinearLaw
from optctl.laws import (
    Block,
    Function,
    Integers,
    Law,
    LawController,
    State,
    Vector,
    all_finite,
    copy,
    gather,
    kernel,
    scatter,
)
from optctl.plants import Delay, SampledModel


class LoopModel(Block):
    """Call `start`, and then `sample` again and again. `limits.result` has each sample's slacks.

    Attributes:
        inner: A copy of the controller, if there is one.
        ahead: A copy of the feedforward, if there is one.
        delay: The commands of the simulation.
        past: The commands that were really given.
        limits: From the signals and the held values, and the same a sample before, to the slacks.
        held: The outputs of the controller and of the feedforward, the references that stay at
            the operating point, the governed ones, and the disturbances.
        sources: The place of each plant input among those.
        shown: The plant inputs, among the controller's outputs, that its sensors show at once.
        before: The signals and the held values of the last real sample.
        outputs: How many of the held values come before the governed references.
        signals: How many signals the plant has.
    """

    model: SampledModel
    inner: LinearLaw | None
    ahead: Law | None
    delay: Delay
    past: Delay
    limits: Function
    sources: Integers
    shown: Integers
    inner_r: Integers
    inner_y: Integers
    inner_d: Integers
    ahead_r: Integers
    ahead_d: Integers
    ahead_u: Integers
    outputs: int
    signals: int
    estimates: int
    held: State[Vector]
    command: State[Vector]
    before: State[Vector]

    def __init__(
        self,
        model: SampledModel,
        controller: LinearController | None,
        delay: Delay,
        given: tuple[str, ...],
        limits: Sequence[Limit],
        feedforward: LawController | None,
    ) -> None:
        """`given` names the references and then the disturbances."""
        plant = model.plant
        signals = plant.outputs + plant.inputs + plant.states
        made = tuple(n for part in (controller, feedforward) if part for n in part.ports.outputs)
        fixed = {
            name: value
            for part in (controller, feedforward)
            if part
            for name, value in zip(part.ports.references, part._nominal_inputs, strict=False)
            if name not in made + given
        }
        fixed |= {n: model.rest[n] for n in plant.inputs if n not in made + given}
        held = made + tuple(fixed) + given
        self.model, self.delay, self.past = model, delay, copying.deepcopy(delay)
        self.outputs, self.signals = len(held) - len(given), len(signals)
        self.sources, self.estimates = np.array(indices_of(plant.inputs, held)), len(model.nominal)
        self.shown = np.array(_shown(plant, controller), np.int64)
        if controller:
            ports, self.inner = controller.ports, copying.deepcopy(controller._law)
            self.inner_r = np.array(indices_of(ports.references, held))
            self.inner_y = np.array(indices_of(ports.measurements, signals, "plant signal"))
            self.inner_d = np.array(indices_of(ports.disturbances, held, "plant input"))
        if feedforward:
            ports, self.ahead = feedforward.ports, copying.deepcopy(feedforward.law)
            self.ahead_r, self.ahead_d, self.ahead_u = (
                np.array(indices_of(names, held, "reference or disturbance"), int)
                for names in (ports.references, ports.disturbances, ports.outputs)
            )
        now, before = (casadi.SX.sym("s", len(signals + held)) for _ in range(2))
        # A plant's input is limited as it acts, so the plant's signals come last and count.
        values, rates = (
            dict(reversed(list(zip(signals + held, casadi.vertsplit(part), strict=True))))
            for part in (now, (now - before) / float(model.dt))
        )
        # A rate rests at the kink of its abs, where a slope holds for one direction only.
        slacks = [
            smooth_slacks(one, values, rates)
            if "rate(" in one.text
            else [s - one.margin for s in one.slacks(values, rates=rates)]
            for one in limits
        ]
        self.limit_of = [one for one, own in zip(limits, slacks, strict=True) for _ in own]
        result = casadi.vertcat(*(slack for own in slacks for slack in own))
        self.limits = Function(casadi.vertcat(now, before), result)
        self.held, self.before = np.zeros(len(held)), np.zeros(len(signals + held))
        self.held[len(made) : self.outputs] = list(fixed.values())
        self.command = np.zeros(len(plant.inputs))

    @kernel
    def hold(self, v: Vector, d: Vector) -> None:
        """Set the references and the disturbances."""
        first = self.outputs + len(v)
        copy(v, self.held[self.outputs : first])
        copy(d, self.held[first:])

    @kernel
    def recall(self, y: Vector) -> None:
        """Take the real last value of each shown command from the end of y.

        A simulated one would act on the next through the sensors, and its error could grow.
        """
        past, first = self.past, len(y) - len(self.shown)
        for i in range(len(self.shown)):
            j = self.shown[i]
            past.ring[past.newest, j] = y[first + i]
            if past.lags[j] == 0:
                past.acting[j] = y[first + i]

    @kernel
    def start(self, y: Vector) -> None:
        """Start from the real past, at the estimates and then the controller's states in y."""
        for k in range(len(self.past.ring)):
            copy(self.past.ring[k], self.delay.ring[k])
        self.delay.newest = self.past.newest
        self.model.relax()
        self.model.place(y[: self.estimates], self.past.acting)
        if self.inner:
            self.inner.place(y[self.estimates :])
        copy(self.before, self.limits.argument[: len(self.before)])

    @kernel
    def look(self) -> bool:
        """Give this sample's commands, and find its slacks. Return whether all is valid."""
        size, method = len(self.before), self.model.method
        now = self.limits.argument[:size]
        copy(now, self.limits.argument[size:])
        if self.ahead:
            gather(self.held, self.ahead_r, self.ahead.r)
            gather(self.held, self.ahead_d, self.ahead.d)
            self.ahead.step()
            scatter(self.ahead.u, self.ahead_u, self.held)
        if self.inner:
            method.read(now)
            gather(self.held, self.inner_r, self.inner.r)
            gather(now, self.inner_y, self.inner.y)
            gather(self.held, self.inner_d, self.inner.d)
            self.inner.step()
            copy(self.inner.u, self.held[: len(self.inner.u)])
        gather(self.held, self.sources, self.command)
        self.delay.push(self.command)
        is_valid = self.model.apply(self.delay.acting)
        method.read(now)
        copy(self.held, now[self.signals :])
        self.limits.evaluate()
        return is_valid and all_finite(self.limits.result)

    @kernel
    def sample(self) -> bool:
        """As `look`, and then move the plant on to the next sample."""
        return self.look() and self.model.advance(self.delay.acting)

    @kernel
    def commit(self, y: Vector) -> None:
        """Make this sample, under the held values, part of the real past."""
        self.start(y)
        self.look()
        if all_finite(self.command) and all_finite(self.limits.argument):
            self.past.push(self.command)
            copy(self.limits.argument, self.before)

    @kernel
    def rest(self, y: Vector) -> None:
        """Take the held values, and the commands that they give, to have held for ever."""
        if self.inner:
            copy(self.inner.u0, self.held[: len(self.inner.u0)])
        for _ in range(2):  # the first round finds the commands
            gather(self.held, self.sources, self.command)
            self.past.rest(self.command)
            self.recall(y)
            self.start(y)
            self.look()
        self.past.rest(self.command)
        self.recall(y)
        self.commit(y)


def _shown(plant: Any, controller: LinearController | None) -> list[int]:
    """Return the plant inputs that a controller sets, and that one of its sensors shows at once."""
    if controller is None:
        return []
    ports, direct = controller.ports, np.array(plant.function().jac_sparsity(1, 1).get_triplet())
    read = {j for i, j in direct.T if plant.outputs[i] in ports.measurements}
    return [
        j
        for j, name in enumerate(plant.inputs)
        if name in ports.outputs and (j in read or name in ports.measurements)
    ]
