"""Slowing a reference until its feedforward keeps the actuators in range."""

from collections.abc import Callable, Mapping

import numpy as np

from optctl._core.arrays import Array, as_positive
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.limits import Limits, as_limits
from optctl.feedback.linear import Ranges
from optctl.plants import NonlinearPlant

from ._flat_feedforward import plan
from ._flat_map import FlatMap, control_ranges
from ._moves import Move, Moves
from ._normal_form import NormalForm

_POINTS = 401
_PRECISION = 2e-4
_SHORTEST, _LONGEST = 1e-6, 1e9  # seconds
_ROUNDING = 1e-9
_SHORT_OF_LIMIT = 0.98  # of the way to a limit: at the limit itself no move could end in time


def shortest_move(
    plant: NonlinearPlant,
    start: Mapping[str, float],
    change: Mapping[str, float],
    *,
    limits: Limits = (),
    ranges: Ranges = None,
    smoothness: int = 2,
) -> float:
    """Return the seconds of the shortest smooth move from rest that the actuators can follow.

    Bisection finds the duration at which the flat feedforward stays within the ranges, the limits
    and the plant's valid region at 401 points of the move. It is 0 if nothing bounds the speed.

    Args:
        plant: A plant that is affine in its controls.
        start: The value of each of its flat outputs, at rest.
        change: How far some of them move, together.
        limits: Further limits on any of the plant's signals.
        ranges: `(lowest, highest)` by the name of a control, in place of the plant's.
        smoothness: As for `Moves`.

    Raises:
        InfeasibleError: If a steady state on the way breaks a limit, so that no duration helps.

    Examples:
        >>> from optctl.plants import GasConditioning
        >>> start = {"T": 60, "p": 2, "phi": 50, "W": 30}
        >>> round(shortest_move(GasConditioning(), start, {"p": 0.5}), 2)
        2.77
    """
    moves = Moves(start, [(0.0, 1.0, change)], smoothness=smoothness)
    return _Planner(plant, moves, limits, ranges).shortest(moves.start, moves.moves[0].change, 1.0)


def slow_moves(
    plant: NonlinearPlant,
    moves: Moves,
    *,
    margin: float = 0.1,
    limits: Limits = (),
    ranges: Ranges = None,
    stop_short: bool = False,
) -> Moves:
    """Return the same moves, each slowed as far as the actuators need; see `shortest_move`.

    A move that fits is kept. Any other waits for the earlier ones to end, and then takes
    `1 + margin` times its shortest duration, or its own if that is longer. Each decision uses only
    the moves before it. The limits hold for the model's feedforward; feedback needs the margin.

    Args:
        plant: A plant that is affine in its controls.
        moves: Moves of its flat outputs.
        margin: The share by which a move is slower than it could be.
        limits: Further limits on any of the plant's signals.
        ranges: `(lowest, highest)` by the name of a control, in place of the plant's.
        stop_short: Whether a move to a steady state that breaks a limit goes 98 % of the way to
            that limit. By default it raises `InfeasibleError`.

    Examples:
        >>> from optctl.plants import GasConditioning
        >>> wanted = Moves({"T": 60, "p": 2, "phi": 50, "W": 30}, [(1, 0.7, {"T": 5})])
        >>> round(slow_moves(GasConditioning(), wanted).end, 1)
        31.1
    """
    if not isinstance(moves, Moves):
        raise InputError(f"slow_moves takes Moves, but got a {type(moves).__name__}")
    stretch = 1 + as_positive(margin, "margin", allow_zero=True)
    planner = _Planner(plant, moves, limits, ranges)
    demand, rest = dict(moves.start), dict(moves.start)
    slowed: list[Move] = []
    running: list[Move] = []
    for asked, duration, wanted in moves.moves:
        demand = _moved(demand, wanted)
        change = {name: demand[name] - rest[name] for name in wanted}
        share = planner.reachable_share(rest, change) if stop_short else 1.0
        if not share:
            continue
        change = {name: share * size for name, size in change.items()}
        time = max(asked, slowed[-1].time) if slowed else asked
        running = [move for move in running if move.time + move.duration > time]
        trials = (Move(time, length, change) for length in (duration / stretch, duration))
        if any(planner.breach_among(rest, running, trial) for trial in trials):
            time = max((move.time + move.duration for move in running), default=time)
            duration = max(duration, stretch * planner.shortest(rest, change, duration))
            duration = planner.first_that_fits(rest, change, duration)
        rest = _moved(rest, change)
        slowed.append(Move(time, duration, change))
        running.append(slowed[-1])
    return Moves(moves.start, slowed, smoothness=moves.smoothness)


class _Planner:
    """Finds what a reference's feedforward breaks: each `breach` is a text, empty for nothing."""

    def __init__(self, plant: NonlinearPlant, moves: Moves, limits: Limits, ranges: Ranges) -> None:
        form = NormalForm(plant, list(moves.start), at=moves.start)
        self._flat, self._smoothness = FlatMap(form), moves.smoothness
        self._limits = as_limits(limits, plant.outputs)
        for limit in self._limits:
            limit.check_signals(plant.signals)
        self._ranges = list(zip(plant.controls, *control_ranges(form, ranges), strict=True))
        if cause := self._steady_breach(moves.start, {}):
            raise InfeasibleError(f"at the start {cause}; start elsewhere, or widen the limit")

    def shortest(
        self, rest: Mapping[str, float], change: Mapping[str, float], guess: float
    ) -> float:
        """Return the shortest duration of a move from rest."""
        if cause := self._steady_breach(rest, change):
            target = ", ".join(
                f"{name} = {value:g}" for name, value in _moved(rest, change).items()
            )
            raise InfeasibleError(
                f"no move reaches {target}, however slow: at rest there, or on the way, {cause}; "
                "choose another target"
            )
        fits = self.first_that_fits(rest, change, guess)
        fails = fits / 2
        while not self._move_breach(rest, change, fails):
            fits, fails = fails, fails / 4
            if fits < _SHORTEST:
                return 0.0
        return _bisect(lambda duration: self._move_breach(rest, change, duration), fits, fails)

    def first_that_fits(
        self, rest: Mapping[str, float], change: Mapping[str, float], duration: float
    ) -> float:
        """Return the duration, doubled as often as the move needs."""
        while cause := self._move_breach(rest, change, duration):
            if (duration := 2 * duration) > _LONGEST:
                raise InfeasibleError(f"however slow the move, {cause}; keep off that limit")
        return duration

    def reachable_share(self, rest: Mapping[str, float], change: Mapping[str, float]) -> float:
        """Return 1, or the share of a change that stops short of the first steady breach."""

        def breach(share: float) -> str:
            return self._steady_breach(rest, {k: share * size for k, size in change.items()})

        if not breach(1.0):
            return 1.0
        return 0.0 if breach(_PRECISION) else _SHORT_OF_LIMIT * _bisect(breach, _PRECISION, 1.0)

    def breach_among(self, rest: Mapping[str, float], running: list[Move], move: Move) -> str:
        """Check a move on top of those still running, which lead to `rest`."""
        for earlier in running:
            rest = _moved(rest, {name: -size for name, size in earlier.change.items()})
        moves = Moves(rest, [*running, move], smoothness=self._smoothness)
        end = move.time + move.duration
        spans = [(move.time, end), (end, moves.end)][: 1 + (moves.end > end)]
        return "".join(self._breach(moves, np.linspace(*span, _POINTS)) for span in spans)

    def _move_breach(
        self, rest: Mapping[str, float], change: Mapping[str, float], duration: float
    ) -> str:
        return self.breach_among(rest, [], Move(0.0, duration, change))

    def _steady_breach(self, rest: Mapping[str, float], change: Mapping[str, float]) -> str:
        """Check the steady states along a change, as a move too slow to have any rate."""
        creep = [(0.0, 1e30, change)] if change else []
        moves = Moves(rest, creep, smoothness=self._smoothness)
        return self._breach(moves, np.linspace(0.0, 1e30, _POINTS // 4 if change else 2))

    def _breach(self, moves: Moves, time: Array) -> str:
        try:
            signals, valid = plan(self._flat, moves, time)
        except InfeasibleError:
            return "no valid state gives the outputs, or the decoupling matrix is singular"
        for name, low, high in self._ranges:
            excess = np.maximum(low - signals[name], signals[name] - high)
            if excess.max() > _ROUNDING * np.abs(signals[name]).max():
                worst = signals[name][excess.argmax()]
                return f"{name} would be {worst:.4g}, outside {low:g} to {high:g}"
        for limit in self._limits:
            size = np.abs(signals[limit.signals[0]]).max()
            if not limit.slack(signals, time[1] - time[0]).min() >= limit.margin - _ROUNDING * size:
                return f"{limit.name} would be broken"
        return "" if (valid > 0).all() else self._flat.form.plant._cause(valid.min(axis=1))


def _moved(values: Mapping[str, float], change: Mapping[str, float]) -> dict[str, float]:
    return {name: value + change.get(name, 0.0) for name, value in values.items()}


def _bisect(breach: Callable[[float], str], fits: float, fails: float) -> float:
    """Return a value that fits, next to one that fails."""
    while abs(fits - fails) > _PRECISION * max(fits, fails):
        middle = (fits + fails) / 2
        fits, fails = (fits, middle) if breach(middle) else (middle, fails)
    return fits
