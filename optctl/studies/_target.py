"""Targets: a plant with its profiles, its limits and the controllers to compare on it."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from optctl import Controller, Limit, Profile, read_profile, simulate
from optctl._core.atomic import PathLike
from optctl._core.names import indices_of, unknown_name
from optctl.simulation import Result

from ._plots import MOST_PANELS, Plots, chart, demanded_signals, limited_signals, limited_terms


class Target(ABC):
    """What `optctl compare` and `optctl sweep` run. A target must be cheap to make and to pickle.

    Attributes:
        name: What the command line calls it.
        summary: One sentence on the plant and its task.
        kinds: Every kind of controller, with a few words on each.
        default_kinds: Those that are compared unless others are asked for; empty for all.
        previewed: The kinds that are shown the profile's future, which the others are not.
        profiles: The names of the built-in profiles, the default first.
        profile_signals: The unit of each column that a user's profile may have.
        limits: The limits that always apply.
        tracking: What the tracking error is the error of.
        uncertain: The plant's parameters that a sweep varies by default.
        noise: The assumed standard deviation of each sensor's noise, for sweeps.
        relative_noise: The same, as a share of the reading.
        source: What defines a target besides its name. A sweep resumes only on the same.
    """

    name: str
    summary: str
    kinds: Mapping[str, str]
    default_kinds: tuple[str, ...] = ()
    previewed: tuple[str, ...] = ()
    profiles: tuple[str, ...]
    profile_signals: Mapping[str, str]
    limits: tuple[str | Limit, ...] = ()
    tracking: str = "tracking"
    uncertain: tuple[str, ...] = ()
    noise: Mapping[str, float] = MappingProxyType({})
    relative_noise: Mapping[str, float] = MappingProxyType({})
    source = b""

    @abstractmethod
    def plant(self) -> Any:
        """Return the nominal plant."""

    @abstractmethod
    def builtin_profile(self, name: str) -> Profile:
        """Return one of `profiles`."""

    @abstractmethod
    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller | None:
        """Design one of `kinds` on the nominal plant, for all the limits (with their margins).

        `tuning` overrides entries of `tunings(kind)`, and has no other keys.
        """

    @abstractmethod
    def tracking_error(self, result: Result) -> float | None:
        """Return the tracking error of a run, in percent; None if it has nothing to track."""

    def tunings(self, kind: str) -> Mapping[str, float]:
        """Return the numbers that tune a kind of controller, with their defaults."""
        return {}

    def adapt_profile(self, profile: Profile) -> Profile:
        """Return the profile to run for a user's, which has some of `profile_signals`."""
        return profile

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        """Run a controller on the plant or a variant of it. `options` are those of `simulate`."""
        return simulate(plant, controller, profile, **options)

    def figures(self, result: Result) -> dict[str, float]:
        """Return further figures of a run, by `"name [unit]"`."""
        return {}

    def plots(self, results: Mapping[str, Result]) -> Plots:
        """Yield the report's plots with their headings."""
        plant = self.plant()
        groups = {
            "Limited signals": [*limited_terms(results), *limited_signals(results)],
            "Demands and governed references": demanded_signals(results),
            "Other outputs": getattr(plant, "sensors", plant.outputs),
            "Other inputs": plant.inputs,
        }
        ranges, drawn = getattr(plant, "ranges", {}), list[str]()
        for heading, group in groups.items():
            if signals := [name for name in dict.fromkeys(group) if name not in drawn]:
                yield heading, chart(results, signals[:MOST_PANELS], ranges, strip=not drawn)
                drawn += signals[:MOST_PANELS]

    def profile(
        self, source: PathLike | Profile | None = None, reading: Mapping[str, Any] | None = None
    ) -> Profile:
        """Return a built-in profile, or a user's; `reading` has options of `read_profile`."""
        if isinstance(source, Profile):
            return self.adapt_profile(source)
        text = os.fspath(self.profiles[0] if source is None else source)
        for name in self.profiles:
            if name.lower() == text.lower():
                return self.builtin_profile(name)
        if not (Path(text).suffix or Path(text).parent.name or Path(text).is_file()):
            raise unknown_name("profile (and no file has that name):", text, self.profiles)
        return self.adapt_profile(read_profile(text, signals=self.profile_signals, **reading or {}))


def check_names(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise, with the nearest valid names, for the first name that is not known."""
    indices_of(names, list(known), what)
