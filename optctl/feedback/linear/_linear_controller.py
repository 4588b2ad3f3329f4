"""A discrete linear control law with saturation and anti-windup."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_matrix, as_vector, frozen
from optctl._core.controller import Ports, is_plain
from optctl._core.errors import InputError
from optctl._core.names import index_of
from optctl.laws import LawController, Product
from optctl.linear import LinearSystem, as_discrete

from ._linear_law import LinearLaw, Update

Ranges: TypeAlias = Mapping[str, ArrayLike] | None


class LinearController(LawController):
    """`u = clip(C x + D w)`, `x+ = A x + B w + E (u - C x - D w)`, in deviations.

    `w` is the references, the measurements and the disturbances, in that order. While a measurement
    is missing, `u` is held and the state moves on under the last complete `w`.

    Args:
        law: The discrete system `(A, B, C, D)` from `w` to `u`, with its operating point. Its last
            inputs, those marked as disturbances, are the measured disturbances.
        references: How many of its inputs are references.
        E: The anti-windup gain; zero by default.
        ranges: `(lowest, highest)` by the name of an output; by default unbounded.
        rest: The matrix from `[w, u]` to the state at rest; by default the state that stays put
            and gives `u`, or else the nearest.
        coast: The matrix from `[x, w, u]` to the next state while a measurement is missing; by
            default that of any other step.
        freezes: For each of the first states, the output whose saturation stops it.
        looks_back: See `Controller`.

    Attributes:
        E: The anti-windup gain. The other matrices are those of `as_system()`.
        lower: The lowest value of each output, absolute; `-inf` if it has none.
        upper: The highest value.

    Examples:
        >>> law = LinearSystem([[1.0]], [[0.5, -0.5]], dt=1.0, inputs=["r", "y"], outputs=["u"])
        >>> integrator = LinearController(law, references=1, E=[[1.0]], ranges={"u": (0, 0.8)})
        >>> [float(integrator.step(1.0, 0.0)[0]) for _ in range(3)], integrator.info.active
        ([0.0, 0.5, 0.8], ('u <= 0.8',))
    """

    def __init__(
        self,
        law: LinearSystem,
        *,
        references: int,
        E: ArrayLike | None = None,
        ranges: Ranges = None,
        rest: ArrayLike | None = None,
        coast: ArrayLike | None = None,
        freezes: Iterable[int] = (),
        looks_back: bool = False,
    ) -> None:
        self._system = law = as_discrete(law, "a controller")
        n, m, known, w = len(law.A), len(law.outputs), len(law.controls), len(law.inputs)
        if law.inputs[:known] != law.controls or not 0 <= references <= known:
            raise InputError("order the law's inputs as references, measurements, disturbances")
        self.E = frozen(np.zeros((n, m)) if E is None else as_matrix(E, "E", n, m))
        self.lower, self.upper = checked_ranges(ranges, law.outputs)
        self.rest = frozen(_rest(law) if rest is None else as_matrix(rest, "rest", n, w + m))
        self.coast = None if coast is None else frozen(as_matrix(coast, "coast", n, n + w + m))
        self.freezes, self.looks_back = tuple(map(int, freezes)), looks_back
        if len(self.freezes) > n or not all(0 <= j < m for j in self.freezes):
            raise InputError("freezes must give an output's number for each of the first states")
        if looks_back and not m:
            self.trace_names = tuple(f"{x.removesuffix('_estimate')}_estimate" for x in law.states)
        r, y = law.inputs[:references], law.inputs[references:known]
        ports, self._law = Ports(r, y, law.outputs, law.disturbances, law.states), self._lowered()
        at_rest, d = np.split(law.u0, [known])
        super().__init__(ports, law.dt, self._law, output=law.y0, disturbance=d, at_rest=at_rest)
        self.law.x[:] = law.x0

    def _lowered(self) -> LinearLaw:
        system, E = self._system, self.E
        n, w = system.B.shape
        law = LinearLaw(
            w0=system.u0,
            u0=system.y0,
            x0=system.x0,
            lowest=self.lower,
            highest=self.upper,
            C=Product(system.C),
            D=Product(system.D),
            update=Update(np.hstack([system.A - E @ system.C, system.B - E @ system.D, E]), w),
            coast=None if self.coast is None else Update(self.coast, w),
            rest=Update(np.hstack([np.zeros((n, n)), self.rest]), w),
            driven=self.freezes,
            z=np.zeros(n),
            z_previous=np.zeros(n),
            w=np.zeros(w),
            applied=np.zeros(len(system.y0)),
            acted=system.y0,
        )
        law.limit_names = tuple(
            f"{name} {relation} {bound:g}"
            for relation, bounds in ((">=", self.lower), ("<=", self.upper))
            for name, bound in zip(system.outputs, bounds, strict=True)
        )
        return law

    def _remove_ranges(self) -> None:
        self.lower, self.upper = checked_ranges(None, self.ports.outputs)
        self._law.lowest, self._law.highest = self.lower, self.upper

    def as_system(self) -> LinearSystem:
        """Return the law without its saturation, from `w` to `u`."""
        return self._system

    def track(self, applied: ArrayLike) -> None:
        """Say what acted in place of the last step's output, so that nothing winds up behind it.

        Call it after `step` when a governor, a selector or an operator has changed that output.
        """
        u: Any = applied
        law = self._law
        if not is_plain(u, (len(law.u),)):
            u = as_vector(u, "applied", len(law.u))
        law.acted[:] = u
        self._run("track")


def _rest(law: LinearSystem) -> Array:
    n, m = len(law.A), len(law.outputs)
    wanted = np.block([[law.B, np.zeros((n, m))], [-law.D, np.eye(m)]])
    return np.linalg.lstsq(np.vstack([np.eye(n) - law.A, law.C]), wanted)[0].astype(float)


def checked_ranges(ranges: Ranges, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the lowest and the highest value of each name."""
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if not isinstance(ranges, Mapping | None):
        raise InputError(f"ranges must map names to pairs, as in {{{names[0]!r}: (0, 1)}}")
    for name, pair in (ranges or {}).items():
        i = index_of(name, names, "control")
        lower[i], upper[i] = as_vector(pair, f"the range of {name}", 2, allow_inf=True)
        if not lower[i] < upper[i]:
            raise InputError(f"the range of {name} is empty; give (lowest, highest)")
    return frozen(lower), frozen(upper)
