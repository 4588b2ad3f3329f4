"""Set-point tables from a plant's equations."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector, count
from optctl._core.errors import InputError
from optctl._core.limits import Limit, Limits, as_limits, quoted
from optctl._core.names import index_of, indices_of
from optctl.plants import NonlinearPlant

from ._build import as_breakpoints, build
from ._model import ModelSurface
from ._result import SetpointResult
from ._surface import Goal

_DEFAULT_GRID = {1: 41, 2: 21, 3: 9}


def optimize_setpoints(
    plant: NonlinearPlant,
    schedule: str,
    breakpoints: ArrayLike,
    free: Mapping[str, tuple[float, float]],
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    fixed: Mapping[str, float] | None = None,
    limits: Limits = (),
    slope: Mapping[str, float] | None = None,
    monotonic: Mapping[str, str] | None = None,
    reserve: Mapping[str, float] | None = None,
    record: str | Iterable[str] = (),
    grid: int | None = None,
) -> SetpointResult:
    """Return the set-points that optimize a steady-state objective at each value of one signal.

    The objective is mapped on a grid, on the branch of steady states through the plant's nominal
    point. IPOPT refines each peak, and the best is kept, so a peak is missed only if it is narrower
    than a cell. With `slope` or `monotonic`, the whole table minimizes the mean relative loss.

    The schedule, `free` and `fixed` together name one signal for each input of the plant.
    Disturbances that are left out stay nominal.

    Args:
        plant: The plant. The `ranges` of its inputs count as limits.
        schedule: The signal that the table is indexed by: an input, an output or a state.
        breakpoints: Its values, rising; 500 at most.
        free: The lowest and the highest value of each set-point to optimize.
        maximize: The objective, as a signal or arithmetic on signals.
        minimize: The same, if less is better.
        fixed: Set-points that keep one value.
        limits: What must hold at rest; they need not be linear.
        slope: For a set-point, its largest change per unit of the schedule.
        monotonic: For a set-point, `"rising"` or `"falling"`.
        reserve: For an input, the share of its range to leave unused at each end.
        record: More signals to put in the table.
        grid: The points along each set-point: by default 41, 21 or 9 for one, two or three.

    Raises:
        InfeasibleError: If no load is feasible, or no table meets the limits on its shape. Where
            only some loads are infeasible, they are left out with a warning.

    Examples:
        >>> from optctl.plants import FuelCell
        >>> result = optimize_setpoints(
        ...     FuelCell(), "I_st", [100, 200, 300], {"p_sm": (1.1, 3.0)}, fixed={"oer": 2},
        ...     maximize="P_net", limits="0.4 <= u_om <= 0.95",
        ... )
        >>> result.table["p_sm"].round(2)
        array([1.59, 2.6 , 2.23])
    """
    if not isinstance(plant, NonlinearPlant):
        raise InputError(
            f"set-points are optimized on a NonlinearPlant, but this is {plant!r:.60}; "
            "for a table of data, see setpoints_from_measurements"
        )
    loads, bounds = as_breakpoints(breakpoints), _bounds(free)
    held = _held(plant, [schedule, *free], fixed or {})
    goal = Goal.of(maximize, minimize, as_limits(limits, plant.outputs))
    recorded = [plant.signals[i] for i in indices_of(record, plant.signals)]
    columns = [*(fixed or {}), *plant.controls, *recorded, *goal.signals(plant.signals)]
    goal = Goal(goal.text, goal.sign, (*goal.limits, *_range_limits(plant, reserve or {})))
    surface = ModelSurface(plant, [schedule, *free], bounds, held, goal)
    ticks = _DEFAULT_GRID.get(len(free), 5) if grid is None else grid
    return build(surface, loads, ticks, slope or {}, monotonic or {}, columns)


def _bounds(free: Mapping[str, tuple[float, float]]) -> Array:
    if not isinstance(free, Mapping) or not free:
        raise InputError("no set-point is free; give one with its range, as in {'p_sm': (1.1, 3)}")
    pairs = {name: as_vector(pair, f"the range of {name}", 2) for name, pair in free.items()}
    for name, (lowest, highest) in pairs.items():
        if lowest >= highest:
            raise InputError(
                f"the range of {name} is {lowest:g} to {highest:g}; give the lowest value first, "
                "or hold it with fixed"
            )
    return np.column_stack(list(pairs.values()))


def _held(plant: NonlinearPlant, moving: list[str], fixed: Mapping[str, float]) -> dict[str, float]:
    """Return the signals that keep one value: those given, and the disturbances that are left."""
    names = [*moving, *fixed]
    indices_of(names, plant.signals)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} can be only one of scheduled, free and fixed; name it once")
    held = {name: as_vector(value, name, 1).item() for name, value in fixed.items()}
    for name in plant.disturbances:
        if name not in names and len(moving) + len(held) < len(plant.inputs):
            held[name] = plant.nominal[name]
    if (given := len(moving) + len(held)) != len(plant.inputs):
        raise InputError(
            f"a steady state of this plant takes {count(len(plant.inputs), 'signal')}, one for "
            f"each of {', '.join(plant.inputs)}, but {given} are scheduled, free or fixed; "
            f"{'fix or free more' if given < len(plant.inputs) else 'name fewer'}"
        )
    return held


def _range_limits(plant: NonlinearPlant, reserve: Mapping[str, float]) -> list[Limit]:
    ranges = dict(plant.ranges)
    bounded = [name for name, pair in ranges.items() if np.isfinite(pair).all()]
    for name, value in reserve.items():
        lowest, highest = ranges[bounded[index_of(name, bounded, "input with a range")]]
        if (share := as_positive(value, f"the reserve of {name}", allow_zero=True)) >= 0.5:
            raise InputError(f"the reserve of {name} is {share:g}; give a share below 0.5")
        ranges[name] = lowest + share * (highest - lowest), highest - share * (highest - lowest)
    return [
        Limit(f"{quoted(name)} {relation} {bound:.12g}")
        for name, pair in ranges.items()
        for relation, bound in zip((">=", "<="), pair, strict=True)
        if math.isfinite(bound)
    ]
