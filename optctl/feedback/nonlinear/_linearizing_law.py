"""The step of exact linearization."""

from optctl.laws import (
    FALLBACK,
    OK,
    Block,
    Callback,
    Function,
    Integers,
    Law,
    Matrix,
    State,
    Vector,
    clip,
    copy,
    fill,
    gather,
    kernel,
)

from ._inversion import REGULAR, Inversion
from ._state_solver import StateSolver

NO_STATE = -1


class Alarm(Block):
    """Raises an error in Python. The C has none, and holds its output."""

    sound: Callback

    def for_c(self) -> None:
        """Leave it out."""


class RangedLaw(Law):
    """A law whose controls have ranges. Each has two `limit_names`: its lower end and its upper."""

    lower: Vector
    upper: Vector
    alarm: Alarm | None

    @kernel
    def explain(self) -> None:
        for j in range(len(self.u)):
            self.active[2 * j] = self.u[j] <= self.lower[j]
            self.active[2 * j + 1] = self.u[j] > self.lower[j] and self.u[j] >= self.upper[j]


class LinearizingLaw(RangedLaw):
    """Finds the state, asks for each output's highest derivative, and solves for the controls.

    Attributes:
        equations: From the state, d, r, y, the integrals, the filters and whether those run, to
            the system for the controls, the derivatives, the integrals' steps and the next filters.
        on_reference: Whether the state follows from the references, and not from the measurements.
        known: The places of those that give it.
        stops: For each output, 1 for each control that stops its integrator when it is clipped.
        first_controls: The controls that give up an output when they are clipped.
        first_outputs: Those outputs.
        memory: The integrals, the filters, and 1 if those run.
        trouble: Why the last step found no controls; 0 if it did.
    """

    solver: StateSolver
    equations: Function
    inversion: Inversion
    on_reference: bool
    known: Integers
    stops: Matrix
    first_controls: Integers
    first_outputs: Integers
    memory: State[Vector]
    is_pinned: State[Integers]
    pinned: State[Vector]
    trouble: State[int]

    @kernel
    def reset(self) -> None:
        """Empty the integrators."""
        self.solver.reset()
        fill(self.memory, 0.0)

    @kernel
    def skip(self) -> None:
        """Hold the controls. The filters restart, or the gap would look like a jump."""
        self.memory[len(self.memory) - 1] = 0.0

    @kernel
    def step(self) -> int:
        """Write the controls; or hold them, where the plant's equations give none."""
        memory, result, m = self.memory, self.equations.result, len(self.u)
        self.trouble = self.find_controls()
        if self.trouble != REGULAR:
            self.skip()
            if self.alarm:
                self.alarm.sound()
            return FALLBACK
        copy(result[m * (m + 3) :], memory[m : len(memory) - 1])
        memory[len(memory) - 1] = 1.0
        copy(self.inversion.u, self.u)
        outside = 0
        for j in range(m):
            outside += self.u[j] < self.lower[j] or self.u[j] > self.upper[j]
        if outside > 0:
            self.bring_into_range()
        for i in range(m):
            is_stopped = False
            for j in range(m):
                is_clipped = outside > 0 and not self.lower[j] < self.u[j] < self.upper[j]
                is_stopped = is_stopped or (is_clipped and self.stops[i, j] > 0.0)
            if not is_stopped:
                memory[i] += result[m * (m + 2) + i]
        return OK

    @kernel
    def find_controls(self) -> int:
        """Leave the controls in the inversion and return 0, or return why there are none."""
        solver, given, n, q = self.solver, self.equations.argument, len(self.solver.x), len(self.d)
        if self.on_reference:
            gather(self.r, self.known, solver.asked)
        else:
            gather(self.y, self.known, solver.asked)
        copy(self.d, solver.asked[n:])
        if solver.find() == 0:
            return NO_STATE
        at = n + q + len(self.r)
        copy(solver.x, given[:n])
        copy(self.d, given[n : n + q])
        copy(self.r, given[n + q : at])
        copy(self.y, given[at : at + len(self.y)])
        copy(self.memory, given[at + len(self.y) :])
        self.equations.evaluate()
        copy(self.equations.result, self.inversion.system)
        return self.inversion.solve()

    @kernel
    def bring_into_range(self) -> None:
        """Clip the controls. Each of the first ones then takes the place of its output."""
        inversion, m = self.inversion, len(self.u)
        for k in range(len(self.first_controls)):
            self.is_pinned[k] = 0
        for k in range(len(self.first_controls)):
            i, j = self.first_outputs[k], self.first_controls[k]
            self.pinned[k] = clip(self.u[j], self.lower[j], self.upper[j])
            if self.pinned[k] != self.u[j]:
                for column in range(m):
                    inversion.system[column * m + i] = 1.0 if column == j else 0.0
                inversion.system[m * m + i] = self.pinned[k] / inversion.scale[j]
                inversion.eliminate()
                if inversion.ratio == 0.0:
                    break
                copy(inversion.u, self.u)
                self.is_pinned[k] = 1
        for k in range(len(self.first_controls)):
            # Exactly at its bound, without the rounding of the solve.
            if self.is_pinned[k]:
                self.u[self.first_controls[k]] = self.pinned[k]
        for j in range(m):
            self.u[j] = clip(self.u[j], self.lower[j], self.upper[j])
