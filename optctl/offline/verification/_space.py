"""What a verification may try: plants within their ranges, under random steps or given profiles.

A case's values are the plant's, and either the name of a `profile` or its `random steps`. Those
are `time`, `values` and `duration`, as in a design file, and `return`: the seconds for which the
demands go back to their first values afterwards.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.conditions import Range
from optctl._core.errors import SizeLimitError
from optctl.offline.sweeps import Case, drawn
from optctl.simulation import Profile

PROFILE, STEPS = "profile", "random steps"
MAX_STEPS = 2000  # in one run
_ON_PROFILES = 0.25  # the share of random runs that follow a given profile
_AT_ENDS = 0.25  # the share of random levels that lie at an end of their range
_DIGITS = 4  # of a range or of the least dwell, so that a replay is easy to read


@dataclass(frozen=True)
class Space:
    """The conditions of a verification.

    Attributes:
        vary: The range of each of the plant's values.
        ranges: That of each demand.
        start: Each demand's value as a run starts.
        dwell: The least and the most seconds between steps.
        duration: The seconds over which a run has steps.
        settling: The seconds that it then gets to return to its start.
        profiles: The names of given profiles.
        is_noisy: Whether a run depends on its seed.
    """

    vary: Mapping[str, Range]
    ranges: Mapping[str, Range]
    start: Mapping[str, float]
    dwell: Range
    duration: float
    settling: float
    profiles: Sequence[str] = ()
    is_noisy: bool = False

    def __post_init__(self) -> None:
        if self.duration > MAX_STEPS * np.mean(self.dwell):
            raise SizeLimitError(
                f"a run of {self.duration:g} s would have more than {MAX_STEPS:,} steps; raise "
                "dwell in [demands], or shorten duration"
            )

    @property
    def free(self) -> list[str]:
        """The plant's values that have more than one choice."""
        return [name for name, (low, high) in self.vary.items() if low < high]

    @property
    def profile_share(self) -> float:
        """The share of random runs on given profiles; none if they would all be the same."""
        if not self.ranges:
            return 1.0
        return _ON_PROFILES if self.profiles and (self.free or self.is_noisy) else 0.0

    def random(self, seed: int) -> Case:
        """Return a case that is independent of those with other seeds."""
        stream, plant = np.random.default_rng([seed, 2]), drawn(self.vary, seed)
        if stream.random() < self.profile_share:
            return Case(seed, {**plant, PROFILE: str(stream.choice(self.profiles))})
        size = math.ceil(min(self.duration / self.dwell[0], 2 * MAX_STEPS)), len(self.ranges)
        stretched = (stream.random(size) - _AT_ENDS / 2) / (1 - _AT_ENDS)
        # Each step moves one demand for sure, and each other one every second time.
        moves = stream.random(size) < 0.5
        moves[np.arange(size[0]), stream.integers(size[1], size=size[0])] = True
        latest = np.maximum.accumulate(moves * np.arange(size[0])[:, None])
        gaps = np.append(self.dwell[0], stream.uniform(*self.dwell, size[0] - 1))
        steps = self.steps(gaps, np.take_along_axis(stretched, latest, axis=0))
        return Case(seed, {**plant, STEPS: steps})

    def corners(self, seed: int, most: int) -> Iterator[Case]:
        """Yield the middle plant on every profile, and corners on full swings and on a profile.

        If there are more corners than `most`, that many are drawn.
        """
        stream, free = np.random.default_rng([seed, 3]), self.free
        middle = {name: (low + high) / 2 for name, (low, high) in self.vary.items()}
        yield from (Case(seed, {**middle, PROFILE: name}) for name in self.profiles)
        sides: Any = product((0, 1), repeat=len(free))
        if 2 ** len(free) > most:
            sides = stream.integers(2, size=(most, len(free))).tolist()
        for i, side in enumerate(sides):
            plant = middle | {name: self.vary[name][j] for name, j in zip(free, side, strict=True)}
            if self.ranges:
                yield Case(seed + i, {**plant, STEPS: self._swings(stream)})
            if self.profiles and free:
                yield Case(seed + i, {**plant, PROFILE: self.profiles[i % len(self.profiles)]})

    def _swings(self, stream: np.random.Generator) -> dict[str, Any]:
        """Return steps from end to end: two that have time to settle, then ever quicker ones."""
        count = math.ceil(min(self.duration / self.dwell[0], MAX_STEPS))
        gaps = self.dwell[1] * 0.7 ** (np.arange(count) - 2.0).clip(0, 100)
        ends = np.arange(count)[:, None] + stream.integers(2, size=len(self.ranges))
        return self.steps(np.append(self.dwell[0], gaps[1:]), ends % 2)

    def steps(self, gaps: Array, shares: Array) -> dict[str, Any]:
        """Return steps from the seconds before each, and its levels as shares of their ranges."""
        decimals = _DIGITS - 1 - math.floor(math.log10(self.dwell[0]))
        gaps = np.clip(gaps, *self.dwell)
        gaps[0] = min(gaps[0], self.duration / 2)
        time = np.cumsum(gaps).round(decimals)
        time = time[time < self.duration]
        values = {}
        for (name, (low, high)), column in zip(self.ranges.items(), shares.T, strict=True):
            decimals = _DIGITS - math.floor(math.log10(high - low or 1.0))
            levels = (low + (high - low) * column[: len(time)]).round(decimals).clip(low, high)
            values[name] = [self.start[name], *levels.tolist()]
        whole = {"duration": self.duration, "return": self.settling}
        return {"time": [0.0, *time.tolist()], "values": values, **whole}

    def parts(self, steps: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return the arguments of `steps` that give these."""
        low, high = np.transpose(list(self.ranges.values()))
        levels = np.transpose([steps["values"][name][1:] for name in self.ranges])
        return np.diff(steps["time"]), (levels - low) / np.where(high > low, high - low, 1.0)


def steps_profile(steps: Mapping[str, Any], name: str = STEPS) -> Profile:
    """Return a case's steps as a profile, with their return to the start."""
    time, values, duration = steps["time"], steps["values"], steps["duration"]
    if steps["return"]:
        time, values = [*time, duration], {key: [*v, v[0]] for key, v in values.items()}
    return Profile.steps(time, values, duration=duration + steps["return"], name=name)
