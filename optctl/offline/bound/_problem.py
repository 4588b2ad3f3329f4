"""An optimal control problem: what is given, what is free, and what it costs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.limits import Limit
from optctl._core.names import reference_name, unknown_name
from optctl.plants import NonlinearPlant
from optctl.simulation import check_all_used, column_for

COSTS = ("absolute", "relative", "squared")
NO_SIZE = 1e-12  # what is left of 0 by rounding


@dataclass(frozen=True)
class Problem:
    """The checked arguments of `optimal_control`.

    Attributes:
        time: The start of each sample.
        controls: The inputs that are free.
        given: A value a sample for the other inputs, the demands and what else a limit names.
        weights: Of the tracked signals.
        start: Every signal of the plant before the first sample.
    """

    plant: NonlinearPlant
    time: Array
    dt: float
    controls: tuple[str, ...]
    given: Mapping[str, Array]
    limits: tuple[Limit, ...]
    weights: Mapping[str, float]
    cost: str
    smoothing: float
    start: Mapping[str, float]

    def __post_init__(self) -> None:
        for name in self.weights:
            if self.cost == "relative" and not self.given[f"{name}_demand"].all():
                raise InputError(f"the demand for {name} is 0 in places; use cost='absolute'")

    def errors(self, signals: Mapping[str, Any]) -> list[Any]:
        """Return the weighted errors, whose absolute values or squares are the cost."""
        errors = []
        for name, weight in self.weights.items():
            value, demand = signals[name], signals[f"{name}_demand"]
            error = value / demand - 1 if self.cost == "relative" else value - demand
            errors.append(error * (weight**0.5 if self.cost == "squared" else weight))
        return errors

    def size(self, names: Iterable[str]) -> float:
        """Return the typical size of the largest of some signals; 1 if all are 0."""
        known = (self.start, self.plant.nominal, self.given)
        keys = [key for name in names for key in (name, f"{name}_demand")]
        largest = max(np.abs(values.get(key, 0.0)).mean() for values in known for key in keys)
        return float(largest) if largest > NO_SIZE else 1.0

    @property
    def error_size(self) -> float:
        """The largest weighted error if each signal were off by its own size."""
        signals: dict[str, float] = {}
        for name in self.weights:
            size = max(np.abs(self.given[f"{name}_demand"]).max(), abs(self.start[name])) or 1.0
            signals |= {name: 2 * size, f"{name}_demand": size}
        return float(max(self.errors(signals)))


def given_columns(
    plant: NonlinearPlant,
    columns: Mapping[str, Array],
    controls: tuple[str, ...],
    tracked: Iterable[str],
    limits: Iterable[Limit],
    start: Mapping[str, float],
) -> dict[str, Array]:
    """Return `Problem.given`, from a profile's columns. Other inputs keep their first value."""
    fixed = [name for name in plant.inputs if name not in controls]
    source = {name: name for name in columns if name in fixed or name not in plant.signals}
    for name in plant.signals:
        if name not in fixed and (column := column_for(reference_name(name), columns)):
            source[f"{name}_demand"] = column
    for name in tracked:
        if name in fixed:
            raise InputError(f"{name} is an input that is not free; add it to controls")
        if f"{name}_demand" not in source:
            raise unknown_name("column of the profile (it is to be tracked)", name, columns)
    for limit in limits:
        limit.check_signals([*plant.signals, *source])
    used = [*fixed, *(f"{n}_demand" for n in tracked), *(n for one in limits for n in one.signals)]
    check_all_used(columns, map(source.get, used), [*fixed, *tracked])
    steps = len(next(iter(columns.values())))
    held = {name: np.full(steps, start[name]) for name in fixed}
    return held | {name: columns[source[name]] for name in used if name in source}
