"""References made of smooth moves, with their derivatives."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive, as_vector
from optctl._core.controller import Controller
from optctl._core.errors import InputError
from optctl._core.names import index_of, reference_name
from optctl._core.plotting import panels_for, plain
from optctl.simulation import Profile, count_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE = re.compile(r"(.*)_ref(?:_d(\d+))?", re.DOTALL)
_SMOOTHEST = 8  # past this the polynomial's coefficients cost too many digits


def derivative_name(output: str, order: int) -> str:
    """Return the name of a derivative of an output's reference: `y_ref`, `y_ref_d1`, ..."""
    return reference_name(output) + (f"_d{order}" if order else "")


class Move(NamedTuple):
    """When a move starts and how long it takes, in seconds, and how far each output goes."""

    time: float
    duration: float
    change: Mapping[str, float]


class Moves:
    """`r(t) = start + sum of change * b((t - time) / duration)`, with `b` rising from 0 to 1.

    By default `b(s) = 10 s^3 - 15 s^4 + 6 s^5`. Moves may overlap, and then add up.

    Args:
        start: Each output's value before the first move.
        moves: `(time, duration, {output: change})` for each move.
        smoothness: How many derivatives are continuous; `b` has the degree `2 smoothness + 1`.
            An output of relative degree `r` needs `r - 1`, or `r` for continuous controls.

    Examples:
        >>> moves = Moves({"y": 1.0}, [(1.0, 2.0, {"y": 4.0})])
        >>> moves.at([0, 2, 3])["y"], moves.at([0, 2, 3], derivative=1)["y"]
        (array([1., 3., 5.]), array([0.  , 3.75, 0.  ]))
    """

    def __init__(
        self,
        start: Mapping[str, float],
        moves: Iterable[tuple[float, float, Mapping[str, float]]] = (),
        *,
        smoothness: int = 2,
    ) -> None:
        self.start = _numbers(start, "start")
        self.moves = tuple(sorted(map(self._checked, moves), key=lambda move: move.time))
        self.smoothness = as_count(smoothness, "smoothness", least=0)
        if smoothness > _SMOOTHEST:
            raise InputError(f"smoothness is {smoothness}, and the limit is {_SMOOTHEST}")
        rise = (Polynomial([0, 1, -1]) ** smoothness).integ()
        self._shape = rise / rise(1.0)

    def __repr__(self) -> str:
        return f"Moves({self.start}, {[tuple(move) for move in self.moves]})"

    @property
    def end(self) -> float:
        """When the last move is over."""
        return max((move.time + move.duration for move in self.moves), default=0.0)

    def at(self, time: ArrayLike, derivative: int = 0) -> dict[str, Array]:
        """Return each output's reference at the given times, or a derivative of it."""
        times = as_vector(time, "time")
        if as_count(derivative, "derivative", least=0) > self.smoothness + 1:
            raise InputError(
                f"derivative {derivative} of these moves is infinite at their ends; give them "
                f"smoothness={derivative}"
            )
        order = np.argsort(times)
        times, shape = times[order], self._shape.deriv(derivative)
        moving = {name: np.zeros(len(times)) for name in self.start}
        arrived = {name: np.zeros(len(times) + 1) for name in self.start}
        for begin, duration, change in self.moves:
            first, last = np.searchsorted(times, [begin, begin + duration])
            rise = shape((times[first:last] - begin) / duration) / duration**derivative
            for name, size in change.items():
                moving[name][first:last] += size * rise
                arrived[name][last] += size
        if not derivative:
            for name, value in self.start.items():
                moving[name] += value + arrived[name][:-1].cumsum()
        return {name: values[np.argsort(order)] for name, values in moving.items()}

    def profile(self, controller: Controller, duration: float, *, name: str = "") -> Profile:
        """Return the references that a controller reads, with any derivatives, for `simulate`.

        The profile starts at 0 s and has a row for each of the controller's samples.
        """
        dt = getattr(controller, "dt", None)
        if dt is None:
            raise InputError("profile() takes a controller that has a sample time")
        time = dt * np.arange(count_steps(duration, dt) + 1)
        columns = {}
        for port in controller.ports.references:
            match = _REFERENCE.fullmatch(port)
            output, order = (match[1], int(match[2] or 0)) if match else (port, 0)
            index_of(output, list(self.start), "output of the moves (the controller needs it)")
            columns[port] = self.at(time, order)[output]
        return Profile(time, columns, interpolation="hold", name=name)

    def plot(self, ax: Any = None) -> list[Axes]:
        """Draw a panel for each output, and return the panels."""
        time = np.linspace(0.0, 1.05 * self.end or 1.0, 2000)
        panels = panels_for(ax, len(self.start), sharex=True)
        for panel, (name, values) in zip(panels, self.at(time).items(), strict=True):
            panel.plot(time, values)
            panel.set_ylabel(plain(name))
        panels[-1].set_xlabel("time [s]")
        return panels

    def _checked(self, move: Any) -> Move:
        if not (isinstance(move, tuple | list) and len(move) == 3):
            raise InputError(f"a move is (time, duration, {{output: change}}), not {move!r:.60}")
        change = _numbers(move[2], "a move's change")
        for name in change:
            index_of(name, list(self.start), "output")
        time = as_positive(move[0], "a move's time", allow_zero=True)
        duration = as_positive(move[1], "a move's duration")
        if math.isclose(time, time + duration, rel_tol=1e-12):
            raise InputError(f"a move of {duration:g} s is too short to be told from a step")
        return Move(time, duration, change)


def _numbers(values: Any, what: str) -> dict[str, float]:
    if not (isinstance(values, Mapping) and values):
        raise InputError(f"{what} must map outputs to numbers, as in {{'y': 1.0}}")
    return {name: as_vector(value, f"{what} of {name}", 1).item() for name, value in values.items()}
