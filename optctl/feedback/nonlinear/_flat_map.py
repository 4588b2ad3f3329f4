"""The state and the controls that a reference implies, for flat outputs."""

from abc import abstractmethod
from collections.abc import Mapping

import casadi
import numpy as np

from optctl._core.arrays import Array, as_positive, count
from optctl._core.controller import Ports, StepInfo
from optctl._core.errors import InfeasibleError, InputError
from optctl.feedback.linear import Ranges, checked_ranges
from optctl.laws import (
    Block,
    Function,
    Integers,
    LawController,
    State,
    Vector,
    compiled,
    copy,
    gather,
    kernel,
)

from ._inversion import REGULAR, Inversion
from ._linearizing_law import NO_STATE, Alarm, RangedLaw
from ._moves import derivative_name
from ._normal_form import NormalForm
from ._state_solver import StateSolver, function_of


class ReferenceLayout:
    """The order of a reference: all set points, then all first derivatives, and so on.

    Attributes:
        entries: The output and the order of the derivative in each place.
        lower: The places of the coordinates `y_1, y_1', ..., y_2, ...`, below the degrees.
        top: The places of the highest derivatives.
    """

    def __init__(self, degrees: Mapping[str, int]) -> None:
        orders = range(max(degrees.values()) + 1)
        self.entries = [(name, k) for k in orders for name in degrees if k <= degrees[name]]
        self.names = tuple(derivative_name(*entry) for entry in self.entries)
        place = self.entries.index
        self.lower = np.array([place((name, k)) for name in degrees for k in range(degrees[name])])
        self.top = np.array([place(entry) for entry in degrees.items()])


def flat_state_solver(form: NormalForm) -> StateSolver:
    """Return the solver for the state at which the coordinates have given values."""
    outputs = ", ".join(form.outputs)
    if len(form.zeros):
        raise InputError(
            f"the reference does not fix the state, since {outputs} leaves zero dynamics in "
            f"{count(len(form.zeros), 'state')}; choose outputs whose relative degrees add up to "
            f"{len(form._x0)}, or use ExactLinearization with form='measured'"
        )
    x, d = form._lie.sx_in()
    failure = (
        f"no state of the plant gives this reference for {outputs} without passing a singular "
        "decoupling matrix or leaving the model's domain; ask for less, or slow the reference"
    )
    return StateSolver(form._lie(x, d)[0], x, d, (form._x0, form._d0), form._x_scale, failure)


def trouble_text(form: NormalForm, trouble: int, solver: StateSolver, inversion: Inversion) -> str:
    """Return why a step found no controls; nothing if it found them."""
    if trouble == NO_STATE:
        return solver.failure
    return "" if trouble == REGULAR else form._no_controls(trouble, inversion.ratio, solver.x)


class FlatMap(Block):
    """Turns a reference with its derivatives into `x` and `u = J(x)^-1 (r^(r) - l(x))`.

    Attributes:
        equations: From the state, the disturbances and the reference to the system for u.
        known: The places of the references that fix the state.
        r: The reference.
        d: The disturbances.
        trouble: Why the last call found no controls; 0 if it did.
    """

    solver: StateSolver
    equations: Function
    inversion: Inversion
    known: Integers
    r: State[Vector]
    d: State[Vector]
    trouble: State[int]

    def __init__(self, form: NormalForm, compiles: bool = False) -> None:
        self.form, self.layout = form, ReferenceLayout(form.relative_degrees)
        self.solver, self.inversion = flat_state_solver(form), Inversion(form._J0, form._columns)
        self.known, self.r, self.d = self.layout.lower, np.zeros(len(self.layout.names)), form._d0
        x, d = form._lie.sx_in()
        reference = casadi.SX.sym("r", len(self.r))
        _, drift, J = form._lie(x, d)
        system = form._scaled_system(J, reference[self.layout.top] - drift)
        self.equations = function_of([x, d, reference], system, compiles)

    def __call__(self, reference: Array, d: Array) -> tuple[Array, Array]:
        self.r[:], self.d[:] = reference, d
        if compiled(self, "find")() != REGULAR:
            raise InfeasibleError(self.cause())
        return self.solver.x.copy(), self.inversion.u.copy()

    def cause(self) -> str:
        """Return `trouble` in words."""
        return trouble_text(self.form, self.trouble, self.solver, self.inversion)

    @kernel
    def find(self) -> int:
        """Leave the state in the solver and the controls in the inversion. Return `trouble`."""
        solver, given, n = self.solver, self.equations.argument, len(self.known)
        gather(self.r, self.known, solver.asked)
        copy(self.d, solver.asked[n:])
        self.trouble = NO_STATE
        if solver.find() != 0:
            copy(solver.x, given[:n])
            copy(self.d, given[n : n + len(self.d)])
            copy(self.r, given[n + len(self.d) :])
            self.equations.evaluate()
            copy(self.equations.result, self.inversion.system)
            self.trouble = self.inversion.solve()
        return self.trouble


class InvertingController(LawController):
    """What the controllers that invert a normal form share: ports, ranges and singular points."""

    def __init__(
        self,
        form: NormalForm,
        dt: float,
        measurements: tuple[str, ...],
        ranges: Ranges,
        hold_at_singularity: bool,
        law: RangedLaw,
    ) -> None:
        plant, self.normal_form = form.plant, form
        self._layout = ReferenceLayout(form.relative_degrees)
        ports = Ports(self._layout.names, measurements, plant.controls, plant.disturbances)
        law.lower, law.upper = self.lower, self.upper = control_ranges(form, ranges)
        ends = zip(ports.outputs, self.lower, self.upper, strict=True)
        law.limit_names = tuple(
            text for u, low, high in ends for text in (f"{u} >= {low:g}", f"{u} <= {high:g}")
        )
        at_rest = [form.rest[name] * (order == 0) for name, order in self._layout.entries]
        at_rest += [form.rest.get(name, 0.0) for name in measurements]
        dt = as_positive(dt, "dt")
        super().__init__(ports, dt, law, output=form._u0, disturbance=form._d0, at_rest=at_rest)
        self.default_references = dict.fromkeys(ports.references[len(form.outputs) :], 0.0)
        law.alarm = None if hold_at_singularity else Alarm(sound=self._raise)

    def steady_conditions(self, reference: Array) -> Mapping[str, float]:
        """Return the outputs at their set points."""
        return dict(zip(self.normal_form.outputs, reference.tolist(), strict=False))

    @abstractmethod
    def _trouble(self) -> str:
        """Return why the last step found no controls."""

    def _raise(self) -> None:
        raise InfeasibleError(self._trouble())

    def _describe(self) -> StepInfo:
        message = self._trouble() if self.status == "fallback" else ""
        return StepInfo(self.status, active=self._active(), message=message)


def control_ranges(form: NormalForm, ranges: Ranges) -> tuple[Array, Array]:
    """Return the lowest and highest controls: the plant's, but for those in `ranges`."""
    plant = form.plant
    own = {name: pair for name, pair in plant.ranges.items() if name in plant.controls}
    return checked_ranges(
        {**own, **(ranges or {})} if isinstance(ranges, Mapping | None) else ranges, plant.controls
    )
