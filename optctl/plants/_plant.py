"""Nonlinear plants: equations written once, as CasADi expressions."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector, frozen
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import indices_of, parse_labels, unknown_name
from optctl.laws import bound_function
from optctl.linear import LinearSystem

from ._family import Family
from ._linearity import warn_if_far_from_linear
from ._trim import Trimmer


@dataclass(frozen=True)
class Equations:
    """What a plant's equations return.

    Attributes:
        derivatives: Each state's rate of change, per second.
        outputs: Each output that is not a state or an input.
        valid: Expressions that stay above 0 while the model holds, each under a text that says
            what has happened when it does not.
    """

    derivatives: Mapping[str, Any]
    outputs: Mapping[str, Any] = field(default_factory=dict)
    valid: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SteadyState(Mapping[str, float]):
    """A plant at rest: a mapping from every signal's name to its value.

    Attributes:
        x: The states, in the plant's order.
        u: The inputs.
        y: The outputs.
    """

    x: Array
    u: Array
    y: Array
    _values: dict[str, float]

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"SteadyState({', '.join(f'{k}={v:.6g}' for k, v in self.items())})"


class _ByName(dict[str, Any]):
    """Values that equations can read as `s.name` or as `s["name"]`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Any:
        raise unknown_name("name", name, self)


class NonlinearPlant:
    """`dx/dt = f(x, u)`, `y = h(x, u)`, with named signals and a region in which it is valid.

    Args:
        equations: A function of `(signals, parameters)` that returns `Equations`. It reads the
            states and inputs as `signals.name`, and computes with CasADi or NumPy functions.
        states: Names, as `"name"` or `"name [unit]"`.
        inputs: Names of the inputs, disturbances included.
        outputs: Names of the outputs; by default the states. States and inputs may be among them.
        nominal: Typical values of the states and inputs, near a steady state; 0 where left out.
            Trimming starts there, and tolerances are relative to them.
        parameters: A frozen dataclass or a mapping, which is handed to `equations`.
        disturbances: The inputs that no controller sets.
        sensors: The signals that a controller may read; by default the outputs.
        ranges: `(lowest, highest)` for inputs that saturate.
        accumulating: States that never come to rest. Trimming leaves them at their nominal value,
            and linear models leave them out.

    Examples:
        >>> def tank(s, p):
        ...     return Equations({"level": s.inflow - p.k * s.level**0.5}, valid={"dry": s.level})
        >>> plant = NonlinearPlant(
        ...     tank, states=["level [m]"], inputs=["inflow"], nominal={"level": 1, "inflow": 0.5},
        ...     parameters={"k": 0.5},
        ... )
        >>> rest = plant.trim(level=4.0)
        >>> round(rest["inflow"], 6), plant.linearize(rest).A
        (1.0, array([[-0.125]]))
    """

    _trimmer: Trimmer | None
    _function: casadi.Function | None
    _families: dict[tuple[str, ...], Family | None]

    def __init__(
        self,
        equations: Callable[[Any, Any], Equations],
        *,
        states: Iterable[str],
        inputs: Iterable[str],
        outputs: Iterable[str] | None = None,
        nominal: Mapping[str, float] | None = None,
        parameters: Any = None,
        disturbances: Iterable[str] = (),
        sensors: Iterable[str] | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        accumulating: Iterable[str] = (),
    ) -> None:
        self.states, state_units = parse_labels(states, "states")
        self.inputs, input_units = parse_labels(inputs, "inputs")
        self.outputs, output_units = parse_labels(outputs or self.states, "outputs")
        variables, _ = parse_labels(self.states + self.inputs, "the states and inputs")
        self.units = {**state_units, **input_units, **output_units}
        self.disturbances = _among(disturbances, self.inputs, "input")
        self.sensors = _among(self.outputs if sensors is None else sensors, self.signals, "signal")
        self.accumulating = _among(accumulating, self.states, "state")
        self.ranges = {name: _range(name, pair) for name, pair in (ranges or {}).items()}
        _among(self.ranges, self.inputs, "input")
        _among(nominal or {}, variables, "state or input")
        values = as_vector([(nominal or {}).get(name, 0.0) for name in variables], "nominal")
        self.nominal = dict(zip(variables, values.tolist(), strict=True))
        self._equations = equations
        self._adopt(parameters if dataclasses.is_dataclass(parameters) else parameters or {})
        self._stand_alone()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.states)} states, inputs={list(self.inputs)}, "
            f"outputs={list(self.outputs)})"
        )

    @property
    def controls(self) -> tuple[str, ...]:
        """The inputs that are not disturbances."""
        return tuple(name for name in self.inputs if name not in self.disturbances)

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of all outputs, inputs and states."""
        return tuple(dict.fromkeys(self.outputs + self.inputs + self.states))

    @property
    def parameter_values(self) -> dict[str, Any]:
        """The parameters by name."""
        if isinstance(self.parameters, Mapping):
            return dict(self.parameters)
        names = (entry.name for entry in dataclasses.fields(self.parameters))
        return {name: getattr(self.parameters, name) for name in names}

    def with_parameters(self, **changes: Any) -> Self:
        """Return a copy of the plant with some parameters changed."""
        _among(changes, list(self.parameter_values), "parameter")
        plant = copy.copy(self)
        if isinstance(self.parameters, Mapping):
            plant._adopt({**self.parameters, **changes})
        else:
            plant._adopt(dataclasses.replace(self.parameters, **changes))
        if not plant._join_family(tuple(sorted(changes)), self._families):
            plant._stand_alone()
        return plant

    def function(self, parameters: Sequence[str] = ()) -> casadi.Function:
        """Return the equations as a CasADi function `(x, u) -> (dx/dt, y, valid)`.

        Parameters that are named become a third argument, in that order.
        """
        if parameters:
            return self._build(parameters)[0]
        if self._function is None:
            self._function = self._build(())[0]
        return self._function

    def evaluate(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        """Return `dx/dt` and `y`."""
        point = as_vector(x, "x", len(self.states)), as_vector(u, "u", len(self.inputs))
        whole = np.ravel(self._family.whole(np.concatenate(point), self._known).full())
        rate, y, valid = np.split(whole, np.cumsum([len(self.states), len(self.outputs)]))
        if not (np.isfinite(rate).all() and np.isfinite(y).all()):
            raise InputError(f"the model is not defined at this point: {self._cause(valid)}")
        return rate, y

    def trim(
        self,
        conditions: Mapping[str, float] | None = None,
        /,
        *,
        guess: Mapping[str, float] | None = None,
        **more: float,
    ) -> SteadyState:
        """Return the steady state at which some signals have the given values.

        Fix as many signals as there are inputs. Disturbances that are left out stay nominal, and
        so do all other inputs if only inputs are fixed. The solution is followed from the nominal
        point (or `guess`) in small steps, and so stays on that branch, inside the valid region.
        It may ask for inputs outside `ranges`.

        Raises:
            InfeasibleError: If that branch has no such steady state.
        """
        fixed = {**(conditions or {}), **more}
        _among(fixed, self.signals, "signal")
        # A whole point may come from a related plant, which has other signals too.
        if guess and not (isinstance(guess, SteadyState) or set(self.nominal) <= set(guess)):
            _among(guess, self.signals, "signal in the guess")
        start = {**self.nominal, **(guess or {})}
        only_inputs = all(name in self.inputs for name in fixed)
        for name in self.inputs if only_inputs else self.disturbances:
            if len(fixed) < len(self.inputs):
                fixed.setdefault(name, start[name])
        if len(fixed) != len(self.inputs):
            raise InputError(
                f"trim needs {len(self.inputs)} fixed signals, one for each input, but has "
                f"{len(fixed)}: {', '.join(fixed)}"
            )
        x, u = self._rest(fixed, start)
        y = self.evaluate(x, u)[1]
        values = np.concatenate([x, u, y]).tolist()
        by_name = dict(zip(self.states + self.inputs + self.outputs, values, strict=True))
        return SteadyState(frozen(x), frozen(u), frozen(y), by_name)

    def linearize(
        self, at: SteadyState | Mapping[str, float] | None = None, *, limits: Limits = ()
    ) -> LinearSystem:
        """Return the continuous linear model at a steady state, or at conditions for `trim`.

        Given the `limits` that it is to keep, it warns if the model differs much at steady states
        near them, as when a gain doubles or halves.
        """
        rest = at if isinstance(at, SteadyState) else self.trim(at)
        n = len(self.states)
        z = casadi.SX.sym("z", n + len(self.inputs))
        both = casadi.vertcat(*self.function()(z[:n], z[n:])[:2])
        slope = casadi.Function("slope", [z], [casadi.jacobian(both, z)])
        J = slope(np.concatenate([rest.x, rest.u])).full()
        kept = [i for i, name in enumerate(self.states) if name not in self.accumulating]
        A, B, C, D = J[kept][:, kept], J[kept, n:], J[n:, kept], J[n:, n:]
        names: dict[str, Any] = {"inputs": self.inputs, "outputs": self.outputs}
        names |= {"states": [self.states[i] for i in kept], "disturbances": self.disturbances}
        point: dict[str, Any] = {"x0": rest.x[kept], "u0": rest.u, "y0": rest.y}
        model = LinearSystem(A, B, C, D, units=self.units, **names, **point)
        if parsed := as_limits(limits, self.outputs):
            guess = {name: rest[name] for name in self.nominal}
            warn_if_far_from_linear(
                model, parsed, lambda fixed: self.linearize(self.trim(fixed, guess=guess))
            )
        return model

    def _rest(self, fixed: Mapping[str, float], start: Mapping[str, float]) -> tuple[Array, Array]:
        """Return `x` and `u` at the steady state that is reached from a start."""
        if self._trimmer is None:
            slopes = bound_function(self._family.slopes, self._known, compiles=False)
            sizes = len(self.outputs), self._accumulates(), scales(self)
            self._trimmer = Trimmer(slopes, *sizes, self._cause)
        names = self.outputs + self.inputs + self.states
        z, cause = self._trimmer.solve(
            [names.index(name) for name in fixed],
            as_vector(list(fixed.values()), "the fixed values"),
            as_vector([start[name] for name in self.nominal], "the guess"),
        )
        if z is None:
            wanted = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
            raise InfeasibleError(
                f"the plant has no steady state with {wanted} on the branch of its nominal "
                f"point{f' ({cause})' if cause else ''}; ask for less, or pass a nearer guess"
            )
        x, found = np.split(z, [len(self.states)])
        u = [fixed.get(name, value) for name, value in zip(self.inputs, found, strict=True)]
        return x, as_vector(u, "u")

    def _adopt(self, parameters: Any) -> None:
        self.parameters: Any = parameters
        for name, value in self.parameter_values.items():
            if isinstance(value, Real):
                as_vector(value, f"the parameter {name}")
        self._trimmer, self._function, self._families = None, None, {}

    def _accumulates(self) -> list[bool]:
        return [name in self.accumulating for name in self.states]

    def _stand_alone(self) -> None:
        """Build the equations with every parameter as a number."""
        self._function, self.valid_region = self._build(())
        self._family, self._known = Family(self._function, self._accumulates(), {}), np.zeros(0)

    def _join_family(self, free: tuple[str, ...], families: dict[Any, Family | None]) -> bool:
        """Use equations with these parameters as symbols, which a sweep then builds only once."""
        # A dataclass may derive further attributes from its fields, and they too must be the same.
        others = getattr(self.parameters, "__dict__", {}) | self.parameter_values
        values = [others.pop(name) for name in free]
        # A factor of 0 removes its term, even where that is NaN, but only if it is a number.
        if not all(isinstance(value, float) and value for value in values):
            return False
        if free not in families:
            families[free] = self._new_family(free, values, others)
        if not ((family := families[free]) and family.shares(others)):
            return False
        self._family, self._known, self._families = family, family.known(values), {free: family}
        return bool(np.isfinite(self._known).all())

    def _new_family(self, free: Sequence[str], values: list[float], others: Any) -> Family | None:
        """Return None if the equations need numbers there, as for an `if` or for `math.exp`."""
        with contextlib.suppress(Exception):  # a user's equations may raise anything on a symbol
            function, region = self._build(free)
            family = Family(function, self._accumulates(), others)
            nominal = np.array([*self.nominal.values()])
            if region == self.valid_region and family.agrees(values, self.function(), nominal):
                return family
        return None

    def _build(self, free: Sequence[str]) -> tuple[casadi.Function, tuple[str, ...]]:
        """Return the equations with some parameters as symbols, and the texts of `valid`."""
        _among(free, list(self.parameter_values), "parameter")
        x, u, theta = (
            casadi.SX.sym(letter, len(names))
            for letter, names in (("x", self.states), ("u", self.inputs), ("p", free))
        )
        symbols = {name: theta[i] for i, name in enumerate(free)}
        if isinstance(self.parameters, Mapping):
            parameters: Any = _ByName({**self.parameters, **symbols})
        else:
            parameters = copy.copy(self.parameters)  # skips the dataclass's checks of numbers
            for name, symbol in symbols.items():
                object.__setattr__(parameters, name, symbol)
        both = casadi.vertsplit(casadi.vertcat(x, u))
        signals = _ByName(zip(self.states + self.inputs, both, strict=True))
        with warnings.catch_warnings():  # CasADi 3.8 remarks on every NumPy function of a symbol
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            equations = self._equations(signals, parameters)
        _among(equations.derivatives, self.states, "state")
        region = tuple(equations.valid)
        results = [
            _stack(equations.derivatives, self.states, "derivative"),
            _stack({**signals, **equations.outputs}, self.outputs, "output"),
            _stack(equations.valid, region, "condition"),
        ]
        arguments = [x, u, theta] if free else [x, u]
        return casadi.Function("plant", arguments, casadi.cse(results)), region

    def _cause(self, valid: Array) -> str:
        """Return what has gone wrong, from the values of the conditions of validity."""
        broken = [text for text, value in zip(self.valid_region, valid, strict=True) if value <= 0]
        return "; ".join(broken) or "its equations give NaN or infinity"


def scales(plant: NonlinearPlant) -> Array:
    """Return the typical size of each state and input."""
    sizes = np.abs(list(plant.nominal.values()))
    return np.where(sizes > 0, sizes, 1.0)


def _among(names: Iterable[str], known: Sequence[str], what: str) -> tuple[str, ...]:
    return tuple(known[i] for i in indices_of(names, known, what))


def _range(name: str, pair: Any) -> tuple[float, float]:
    lowest, highest = as_vector(pair, f"the range of {name}", 2, allow_inf=True).tolist()
    if lowest > highest:
        raise InputError(f"the range of {name} is {pair}; give the lowest value first")
    return lowest, highest


def _stack(expressions: Mapping[str, Any], names: Sequence[str], what: str) -> casadi.SX:
    if missing := [name for name in names if name not in expressions]:
        raise InputError(f"the equations give no {what} for {missing[0]!r}; add one")
    column = casadi.densify(casadi.vertcat(casadi.SX(0, 1), *(expressions[n] for n in names)))
    if column.shape != (len(names), 1):
        raise InputError(f"each {what} must be a single expression, not a vector")
    return column
