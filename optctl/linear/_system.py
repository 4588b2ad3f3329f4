"""Linear state-space systems with named signals and an operating point."""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optctl._core.arrays import Array, as_matrix, as_multiple, as_positive, as_vector, frozen
from optctl._core.errors import InputError, UnstableError
from optctl._core.names import index_of, indices_of, parse_labels

from ._hidden import steady_gain
from ._matrices import hold_and_sample, hold_for
from ._transfer import realize_first_order, realize_transfer

Names = str | Iterable[str] | None
_STABILITY_TOLERANCE = 1e-10


class LinearSystem:
    """`x+ = A x + B u`, `y = C x + D u`, or `dx/dt = A x + B u` if `dt` is None. Immutable.

    The equations hold for deviations from the operating point `(x0, u0, y0)`; everything that is
    built on the system takes and returns absolute values.

    Args:
        A: The state matrix.
        B: The input matrix; None for a system with no input.
        C: The output matrix; by default the outputs are the states.
        D: The feedthrough; zero by default.
        dt: The sample time; None for continuous time.
        inputs: Names, as `"name"` or `"name [unit]"`; by default `u1`, `u2`, ...
        outputs: By default `y1`, `y2`, ...
        states: By default `x1`, `x2`, ...
        disturbances: The inputs that no controller sets.
        units: Units by name, for signals whose labels carry none.
        x0: The state at the operating point; zero by default.
        u0: The input there; zero by default.
        y0: The output there; by default `C x0 + D u0`.

    Examples:
        >>> lag = LinearSystem([[-2.0]], [[2.0]], inputs=["valve"], outputs=["flow [g/s]"])
        >>> lag.discretize(0.1).A.round(4)
        array([[0.8187]])
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    disturbances: tuple[str, ...]
    x0: Array
    u0: Array
    y0: Array
    _units: dict[str, str]

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        dt: float | None = None,
        *,
        inputs: Names = None,
        outputs: Names = None,
        states: Names = None,
        disturbances: str | Iterable[str] = (),
        units: Mapping[str, str] | None = None,
        x0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
    ) -> None:
        A = as_matrix(A, "A")
        n = len(A)
        if A.shape != (n, n):
            raise InputError(f"A has shape {A.shape}, but must be square: one row a state")
        B = np.zeros((n, 0)) if B is None else as_matrix(B, "B", rows=n)
        C = np.eye(n) if C is None else as_matrix(C, "C", columns=n)
        p, m = len(C), B.shape[1]
        no_feedthrough = D is None or (np.isscalar(D) and D == 0)
        D = np.zeros((p, m)) if no_feedthrough else as_matrix(D, "D", p, m)
        input_names, input_units = parse_labels(inputs, "inputs", m, "u")
        output_names, output_units = parse_labels(outputs, "outputs", p, "y")
        state_names, state_units = parse_labels(states, "states", n, "x")
        marked = indices_of(disturbances, input_names, "input")
        x0 = np.zeros(n) if x0 is None else as_vector(x0, "x0", n)
        u0 = np.zeros(m) if u0 is None else as_vector(u0, "u0", m)
        y0 = C @ x0 + D @ u0 if y0 is None else as_vector(y0, "y0", p)
        known = {**(units or {}), **state_units, **input_units, **output_units}
        names = {*input_names, *output_names, *state_names}
        arrays = {"A": A, "B": B, "C": C, "D": D, "x0": x0, "u0": u0, "y0": y0}
        vars(self).update(
            {name: frozen(array) for name, array in arrays.items()},
            dt=None if dt is None else as_positive(dt, "dt (None for continuous time)"),
            inputs=input_names,
            outputs=output_names,
            states=state_names,
            disturbances=tuple(name for i, name in enumerate(input_names) if i in marked),
            _units={name: unit for name, unit in known.items() if name in names and unit},
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a LinearSystem is immutable; use system.replace({name}=...)")

    def __repr__(self) -> str:
        return (
            f"LinearSystem({len(self.A)} states, inputs={list(self.inputs)}, "
            f"outputs={list(self.outputs)}, dt={self.dt})"
        )

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each signal that has one."""
        return MappingProxyType(self._units)

    @property
    def controls(self) -> tuple[str, ...]:
        """The inputs that are not disturbances."""
        return tuple(name for name in self.inputs if name not in self.disturbances)

    @property
    def operating_point(self) -> dict[str, float]:
        """Every signal's value there. Of equal names, an output counts first, then an input."""
        values = np.concatenate([self.x0, self.u0, self.y0]).tolist()
        return dict(zip(self.states + self.inputs + self.outputs, values, strict=True))

    @classmethod
    def from_first_order(
        cls,
        gain: ArrayLike,
        time_constant: ArrayLike,
        delay: ArrayLike = 0.0,
        *,
        dt: float | None = None,
        inputs: Names = None,
        outputs: Names = None,
        disturbances: str | Iterable[str] = (),
    ) -> "LinearSystem":
        """Return the process model `gain * exp(-delay s) / (time_constant s + 1)`.

        Each argument is a number, or a table with one row an output. Delays need `dt`, and are
        sampled exactly, fractions of a sample included.

        Examples:
            >>> LinearSystem.from_first_order(2.0, 10.0, 3.5, dt=1.0).dc_gain().round(6)
            array([[2.]])
        """
        matrices = realize_first_order(gain, time_constant, delay, dt)
        return cls(*matrices, dt, inputs=inputs, outputs=outputs, disturbances=disturbances)

    @classmethod
    def from_transfer(
        cls,
        numerator: Sequence[Any],
        denominator: Sequence[Any],
        delay: ArrayLike = 0.0,
        *,
        dt: float | None = None,
        inputs: Names = None,
        outputs: Names = None,
        disturbances: str | Iterable[str] = (),
    ) -> "LinearSystem":
        """Return `numerator(s) / denominator(s) * exp(-delay s)`, sampled exactly if `dt` is given.

        A polynomial is a list of coefficients, highest power first. For several signals, give a
        table of them with one row an output; the denominator may be one that all entries share.

        Examples:
            >>> LinearSystem.from_transfer([1.0], [1.0, 3.0, 2.0]).dc_gain()
            array([[0.5]])
        """
        matrices = realize_transfer(numerator, denominator, delay, dt)
        return cls(*matrices, dt, inputs=inputs, outputs=outputs, disturbances=disturbances)

    def replace(self, **changes: Any) -> "LinearSystem":
        """Return a copy with some of the constructor's arguments changed."""
        arguments = {name.lstrip("_"): value for name, value in vars(self).items()}
        if "inputs" in changes and "disturbances" not in changes:
            arguments["disturbances"] = indices_of(self.disturbances, self.inputs)
        return LinearSystem(**{**arguments, **changes})

    def select(self, outputs: Names = None, inputs: Names = None) -> "LinearSystem":
        """Return the part that leads from some inputs to some outputs; by default all."""
        rows = indices_of(self.outputs if outputs is None else outputs, self.outputs, "output")
        columns = indices_of(self.inputs if inputs is None else inputs, self.inputs, "input")
        kept = [self.inputs[j] for j in columns]
        return self.replace(
            B=self.B[:, columns],
            C=self.C[rows],
            D=self.D[rows][:, columns],
            inputs=kept,
            outputs=[self.outputs[i] for i in rows],
            disturbances=[name for name in self.disturbances if name in kept],
            u0=self.u0[columns],
            y0=self.y0[rows],
        )

    def discretize(self, dt: float, method: str = "zoh") -> "LinearSystem":
        """Return the system sampled every `dt`: exact for held inputs (`"zoh"`), or `"tustin"`.

        A discrete system can be sampled at a multiple of its own `dt`, with its inputs held.
        """
        dt = as_positive(dt, "dt")
        is_held = index_of(method, ("zoh", "tustin"), "method") == 0
        if self.dt is not None:
            samples = as_multiple(dt, self.dt, "the new dt of a discrete system")
            if samples == 1:
                return self
            if not is_held:
                raise InputError("Tustin's rule takes a continuous system; leave the method out")
            A, B = hold_for(self.A, self.B, samples)
            return self.replace(A=A, B=B, dt=dt)
        if is_held:
            A, B = hold_and_sample(self.A, self.B, dt)
            return self.replace(A=A, B=B, dt=dt)
        identity = np.eye(len(self.A))
        try:
            inverse = np.linalg.inv(identity - self.A * dt / 2)
        except np.linalg.LinAlgError:
            raise InputError("Tustin's rule fails for a pole at 2 / dt; change dt") from None
        B = inverse @ self.B * dt
        A = inverse @ (identity + self.A * dt / 2)
        return self.replace(A=A, B=B, C=self.C @ inverse, D=self.D + self.C @ B / 2, dt=dt)

    def poles(self) -> NDArray[np.complex128]:
        """Return the eigenvalues of `A`, sorted by their real part."""
        return np.sort(np.linalg.eigvals(self.A).astype(complex))

    def is_stable(self) -> bool:
        """Return whether every pole lies strictly inside the stable region."""
        return _unstable_pole(self) is None

    def dc_gain(self) -> Array:
        """Return the steady change in each output (a row) per unit of each input.

        An integrator that no input moves, or that no output shows, does not count. A pole that is
        1e13 to 1e15 times slower than the fastest may be an integrator with a rounding error, and
        gives a warning. A still slower one counts as an integrator.
        """
        return steady_gain(self)


def _unstable_pole(system: LinearSystem) -> complex | None:
    """Return the least stable pole, if it is on or past the boundary."""
    poles = system.poles()
    if not len(poles):
        return None
    if system.dt is None:
        excess = poles.real + _STABILITY_TOLERANCE * 1e-3 * np.abs(poles).max()
    else:
        excess = np.abs(poles) - 1 + _STABILITY_TOLERANCE
    return complex(poles[excess.argmax()]) if excess.max() >= 0 else None


def require_stable(system: LinearSystem, what: str, remedy: str) -> None:
    """Raise "`what` is unstable (pole ...); `remedy`" unless the system is stable."""
    pole = _unstable_pole(system)
    if pole is None:
        return
    text = f"{pole.real:.6g}"
    if pole.imag:
        text += f" +- {abs(pole.imag):.6g}j" + (f", size {abs(pole):.6g}" if system.dt else "")
    is_inside = abs(pole) < 1 if system.dt else pole.real < 0
    doubt = ", or too near that for rounding to tell" if is_inside else ""
    raise UnstableError(f"{what} is unstable (pole {text}){doubt}; {remedy}")
