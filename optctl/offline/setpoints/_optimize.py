"""Set-point tables from a plant's equations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector, count
from optctl._core.errors import InputError
from optctl._core.limits import Limit, Limits, as_limits, quoted
from optctl._core.names import index_of, indices_of
from optctl.plants import NonlinearPlant

from ._build import Directions, Slopes, as_breakpoints, as_fixed, build, for_each_load
from ._model import ModelSurface
from ._result import SetpointResult
from ._surface import Goal
from ._table import as_loads


def optimize_setpoints(
    plant: NonlinearPlant,
    schedule: str | Sequence[str],
    breakpoints: ArrayLike | Sequence[ArrayLike],
    free: Mapping[str, tuple[float, float]],
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    fixed: Mapping[str, float] | None = None,
    limits: Limits = (),
    slope: Slopes | None = None,
    monotonic: Directions | None = None,
    reserve: Mapping[str, float] | None = None,
    record: str | Iterable[str] = (),
    grid: int | None = None,
) -> SetpointResult:
    """Return the set-points that optimize a steady-state objective for each of some loads.

    The objective is mapped on a grid, on the branch of steady states through the plant's nominal
    point. Each peak is refined, and the best is kept, so a peak is missed only if it is narrower
    than a step. With `slope` or `monotonic`, the whole table minimizes the mean relative loss.

    The schedule, `free` and `fixed` together name one signal for each input of the plant.
    Disturbances that are left out stay nominal. They may name parameters of the plant besides.

    Args:
        plant: The plant. The `ranges` of its inputs count as limits.
        schedule: The signal that the table is indexed by, or a list of up to three.
        breakpoints: Its values, rising and 500 at most; for a list of signals, a list of those.
        free: The lowest and the highest value of each set-point to optimize.
        maximize: The objective, as a signal or arithmetic on signals.
        minimize: The same, if less is better.
        fixed: Set-points that keep one value.
        limits: What must hold at rest; they need not be linear.
        slope: For a set-point, its largest change per unit of the first load; or such values by
            load, as in `{"id": {"speed": 0.5}}`.
        monotonic: For a set-point, `"rising"` or `"falling"`; or such words by load.
        reserve: For an input, the share of its range to leave unused at each end.
        record: More signals to put in the table.
        grid: The points along each set-point: by default 41, 21, 9 or 5 for one to four of them,
            and over several loads 21, 11, 7 or 5. The whole grid may have a million points.

    Raises:
        InfeasibleError: If no load is feasible, or no table meets the limits on its shape. Where
            only some loads are infeasible, a table over one load leaves them out with a warning,
            and one over several loads marks them.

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
    (loads, units), bounds = as_loads(schedule), _bounds(free)
    axes = [as_breakpoints(values) for values in for_each_load(schedule, breakpoints)]
    held = _held(plant, [*loads, *free], as_fixed(fixed))
    signals = list(dict.fromkeys([*plant.signals, *loads, *free, *held]))
    goal = Goal.of(maximize, minimize, as_limits(limits, plant.outputs))
    recorded = [signals[i] for i in indices_of(record, signals)]
    columns = [*(fixed or {}), *plant.controls, *recorded, *goal.signals(signals)]
    goal = Goal(goal.text, goal.sign, (*goal.limits, *_range_limits(plant, reserve or {})))
    surface = ModelSurface(plant, [*loads, *free], bounds, held, goal)
    surface.units = units | surface.units
    return build(surface, axes, grid, slope or {}, monotonic or {}, columns)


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
    parameters = [name for name, value in plant.parameter_values.items() if isinstance(value, Real)]
    indices_of([name for name in names if name not in parameters], plant.signals)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} can be only one of scheduled, free and fixed; name it once")
    held, given = dict(fixed), sum(name in plant.signals for name in names)
    for name in plant.disturbances:
        if name not in names and given < len(plant.inputs):
            held[name], given = plant.nominal[name], given + 1
    if given != len(plant.inputs):
        raise InputError(
            f"a steady state of this plant takes {count(len(plant.inputs), 'signal')}, one for "
            f"each of {', '.join(plant.inputs)}, but {given} are scheduled, free or fixed; "
            f"{'fix or free more' if given < len(plant.inputs) else 'name fewer'}"
        )
    return held


def _range_limits(plant: NonlinearPlant, reserve: Mapping[str, float]) -> list[Limit]:
    if not isinstance(reserve, Mapping):
        raise InputError("give reserve by input, as in reserve={'valve': 0.1}")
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
