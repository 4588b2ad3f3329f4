"""Profiles: what a simulation is asked to follow."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector, frozen
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import index_of, parse_labels, unknown_name

MAX_STEPS = 5_000_000
_METERS_PER_SECOND = {"mph": 0.44704, "km/h": 1 / 3.6}


class Profile:
    """Named signals over time.

    Args:
        time: Rising times in seconds, evenly spaced or not. The last one ends the profile.
        columns: A value at each time, by `"name"` or `"name [unit]"`.
        units: Units by name, for columns whose labels carry none.
        interpolation: `"linear"` between the times, or `"hold"` from each time to the next.
        name: What reports call the profile.

    Examples:
        >>> demand = Profile.steps([0, 2], {"I_st [A]": [100, 180]}, duration=4)
        >>> demand.sample(1.0)
        {'I_st': array([100., 100., 180., 180.])}
    """

    def __init__(
        self,
        time: ArrayLike,
        columns: Mapping[str, ArrayLike],
        *,
        units: Mapping[str, str] | None = None,
        interpolation: str = "linear",
        name: str = "",
    ) -> None:
        self.time = frozen(as_vector(time, "time"))
        if len(self.time) < 2:
            raise InputError("a profile needs two times or more: its start and its end")
        if (late := np.flatnonzero(np.diff(self.time) <= 0)).size:
            before, after = self.time[late[0] : late[0] + 2]
            raise InputError(
                f"time must rise, but goes from {before:g} to {after:g}; sort the rows"
            )
        names, labeled = parse_labels(columns, "columns")
        self.columns = {
            name: frozen(as_vector(values, name, len(self.time), broadcast=True))
            for name, values in zip(names, columns.values(), strict=True)
        }
        self.units = {**{k: v for k, v in (units or {}).items() if k in names}, **labeled}
        index_of(interpolation, ("linear", "hold"), "interpolation")
        self.interpolation = interpolation
        self.name = name

    def __repr__(self) -> str:
        return f"Profile({self.name!r}, {self.duration:g} s, columns={list(self.columns)})"

    def __getitem__(self, name: str) -> Array:
        if name not in self.columns:
            raise unknown_name("column", name, self.columns)
        return self.columns[name]

    @property
    def duration(self) -> float:
        """The seconds from the first time to the last."""
        return float(self.time[-1] - self.time[0])

    @classmethod
    def steps(
        cls, time: ArrayLike, columns: Mapping[str, ArrayLike], *, duration: float, name: str = ""
    ) -> "Profile":
        """Return values that each hold from their time on, for `duration` seconds in all."""
        starts = as_vector(time, "time")
        held = {
            label: np.pad(as_vector(values, label, len(starts), broadcast=True), (0, 1), "edge")
            for label, values in columns.items()
        }
        ends = np.append(starts, starts[:1] + as_positive(duration, "duration"))
        if len(starts) and ends[-1] <= starts[-1]:
            raise InputError(
                f"the profile ends at {ends[-1]:g} s, but its last step is at {starts[-1]:g} s; "
                "give a longer duration"
            )
        return cls(ends, held, interpolation="hold", name=name)

    @classmethod
    def drive_cycle(cls, name: str) -> "Profile":
        """Return the `speed` in m/s of `us06`, `udds`, `hwfet` (US EPA) or `wltc` (UNECE, 3b)."""
        cycles = _drive_cycles()
        if name not in cycles:
            raise unknown_name("drive cycle", name, cycles)
        speed = np.array(cycles[name]["speed"]) * _METERS_PER_SECOND[cycles[name]["unit"]]
        return cls(np.arange(len(speed)), {"speed [m/s]": speed}, name=name)

    def at(self, time: ArrayLike) -> dict[str, Array]:
        """Return each column at the given times; past either end, the value there."""
        times = as_vector(time, "time")
        if self.interpolation == "linear":
            return {name: np.interp(times, self.time, v) for name, v in self.columns.items()}
        slack = 1e-6 * np.diff(self.time).min()  # so that rounding delays no step by a sample
        rows = np.maximum(np.searchsorted(self.time, times + slack, side="right") - 1, 0)
        return {name: values[rows] for name, values in self.columns.items()}

    def sample_times(self, dt: float, duration: float | None = None) -> Array:
        """Return the start of every sample of `dt` seconds."""
        steps = count_steps(self.duration if duration is None else duration, dt)
        return self.time[0] + dt * np.arange(steps)

    def sample(self, dt: float, duration: float | None = None) -> dict[str, Array]:
        """Return each column at the start of every sample of `dt` seconds."""
        return self.at(self.sample_times(dt, duration))

    def first(self, duration: float) -> "Profile":
        """Return the first `duration` seconds."""
        end = self.time[0] + min(as_positive(duration, "duration"), self.duration)
        time = np.append(self.time[self.time < end], end)
        return Profile(
            time, self.at(time), units=self.units, interpolation=self.interpolation, name=self.name
        )


def count_steps(duration: float, dt: float) -> int:
    """Return the number of samples in a run, which must be within the limit."""
    steps = as_positive(duration, "duration") / as_positive(dt, "dt")
    if steps > MAX_STEPS:
        raise SizeLimitError(
            f"{duration:g} s at dt = {dt:g} s is {steps:.3g} steps, and the limit is "
            f"{MAX_STEPS:,}; shorten the profile, or check the unit of its times"
        )
    return max(1, int(np.ceil(steps - 1e-6)))


@cache
def _drive_cycles() -> dict[str, Any]:
    return tomllib.loads((resources.files(__package__) / "drive_cycles.toml").read_text("utf-8"))
