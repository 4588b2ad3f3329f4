"""Targets: a plant with its profiles, its limits and the controllers to compare on it."""

from __future__ import annotations

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from optctl import Controller, InputError, Limit, Profile, read_profile, simulate
from optctl._core.atomic import PathLike
from optctl._core.conditions import Demands, Range, Uncertainty
from optctl._core.names import indices_of, unknown_name
from optctl.feedback import ExtendedKalmanFilter
from optctl.simulation import Result

from ._plots import MOST_PANELS, Plots, chart, demanded_signals, limited_signals, limited_terms

if TYPE_CHECKING:
    from optctl.offline.verification import Space

DELAY = "actuator delay"  # among a plant's values
OPTIMAL = "optimal"  # a kind that is no controller, and that only `compare` runs
USUAL_SPREAD = 0.1
_FINEST_DELAY = 4  # parts of a sample, for a delay that is drawn


class Target(ABC):
    """What `optctl compare`, `sweep` and `verify` run. It must be cheap to make and to pickle.

    Attributes:
        name: What the command line calls it.
        summary: One sentence on the plant and its task.
        kinds: Every kind of controller, with a few words on each.
        optimal: What the kind `optimal` optimizes, if the target has an `optimum`.
        default_kinds: Those that are compared unless others are asked for; empty for all.
        baselines: Those that are not designed for the limits.
        verified: The one that `verify` tries, unless another is asked for.
        previewed: The kinds that are shown the profile's future, which the others are not.
        prediction: That of its governors, `linear` or `nonlinear`.
        sensors: What a design file's controllers may read, as `simulate` takes it.
        profiles: The names of the built-in profiles, the default first.
        verified_profiles: Those that `verify` runs.
        profile_signals: The unit of each column that a user's profile may have.
        limits: The limits that always apply.
        tracking: What the tracking error is the error of.
        uncertain: The plant's parameters that may be off by 10 %.
        noise: The assumed standard deviation of each sensor's noise.
        relative_noise: The same, as a share of the reading.
        delay: The assumed seconds by which the controls act late.
        demands: What random profiles may ask, by the names of a profile's columns.
        start: The value of each demand as such a profile starts.
        replay: The `seed` and the plant's `values` with which `compare` runs, or None.
        path: The design file, if it is one.
        source: What defines a target besides its name. A sweep resumes only on the same.
    """

    name: str
    summary: str
    kinds: Mapping[str, str]
    optimal = ""
    default_kinds: tuple[str, ...] = ()
    baselines: tuple[str, ...] = ()
    verified: str
    previewed: tuple[str, ...] = ()
    prediction = "linear"
    sensors: Any = None
    profiles: tuple[str, ...]
    verified_profiles: tuple[str, ...]
    profile_signals: Mapping[str, str]
    limits: tuple[str | Limit, ...] = ()
    tracking: str = "tracking"
    uncertain: tuple[str, ...] = ()
    noise: Mapping[str, float] = MappingProxyType({})
    relative_noise: Mapping[str, float] = MappingProxyType({})
    delay = 0.0
    demands: Demands
    start: Mapping[str, float]
    replay: Any = None
    path: Path | None = None
    source = b""

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """How the plant may differ from the model."""
        return Uncertainty(
            self.spread(USUAL_SPREAD),
            dict(self.noise),
            delay=(self.delay, self.delay) if self.delay else None,
            relative_noise=dict(self.relative_noise),
        )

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

    def optimum(self, profile: Profile, limits: Sequence[Limit]) -> Result:
        """Return the nominal plant's run with the least tracking error, by `optimal_run`."""
        raise NotImplementedError

    @property
    def compared_kinds(self) -> dict[str, str]:
        """All that `compare` can run: `kinds`, and `optimal` if the target has it."""
        text = f"offline optimal control of {self.optimal}; it knows the whole profile"
        return {**self.kinds, **({OPTIMAL: text} if self.optimal else {})}

    def tunings(self, kind: str) -> Mapping[str, float]:
        """Return the numbers that tune a kind of controller, with their defaults."""
        return {}

    def with_prediction(self, prediction: str | None) -> Target:
        """Return the target whose governors have this prediction; itself for None."""
        if prediction is None:
            return self
        check_names([prediction], ("linear", "nonlinear"), "prediction")
        other = copy.copy(self)
        other.prediction = prediction
        return other._predicting()

    def _predicting(self) -> Target:
        """Adapt this copy to its `prediction`, and return it."""
        if self.prediction == "nonlinear":
            raise InputError(f"{self.name} has no governor that takes a nonlinear prediction")
        return self

    def estimator(self, dt: float) -> ExtendedKalmanFilter:
        """Return the filter that reads the plant's sensors, and learns its uncertain parameters."""
        noise, ranges = self.uncertainty.noise, self.uncertainty.parameters
        return ExtendedKalmanFilter(self.plant(), dt, noise=noise, parameters=ranges)

    def adapt_profile(self, profile: Profile) -> Profile:
        """Return the profile to run for a user's, which has some of `profile_signals`."""
        return profile

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        """Run a controller on the plant or a variant of it. `options` are those of `simulate`."""
        return simulate(plant, controller, profile, **options)

    def parameters(self) -> dict[str, float]:
        """Return the nominal value of each of the plant's parameters that is a number."""
        values = getattr(self.plant(), "parameter_values", {})
        return {name: value for name, value in values.items() if isinstance(value, int | float)}

    def spread(self, share: float, names: Iterable[str] = ()) -> dict[str, Range]:
        """Return ranges of +-`share` around parameters; by default the uncertain ones."""
        known = self.parameters()
        chosen = indices_of(names or self.uncertain, list(known), "parameter")
        return {
            name: (value - share * abs(value), value + share * abs(value))
            for name, value in (list(known.items())[i] for i in chosen)
        }

    def ranges(self) -> dict[str, Range]:
        """Return the range of each uncertain value of the plant, by its name in `run`."""
        delay = self.uncertainty.delay
        return {**self.uncertainty.parameters, **({DELAY: delay} if delay else {})}

    def space(self) -> Space:
        """Return what `verify` tries."""
        from optctl.offline.verification import Space

        ranges, dwell, duration = self.demands.ranges, self.demands.dwell, self.demands.duration
        assert dwell and duration
        return Space(
            self.ranges(), ranges, self.start, dwell, duration, dwell[1], self.verified_profiles
        )

    def sensor_noise(self, seed: int) -> dict[str, Any]:
        """Return the options of `simulate` for the noise that the target states."""
        if not (self.noise or self.relative_noise):
            raise InputError(
                f"{self.name} states no sensor noise; leave the noise out, or add it to "
                "[uncertainty], as in noise = { y = 0.02 }"
            )
        return {"noise": self.noise, "relative_noise": self.relative_noise, "seed": seed}

    def run(
        self,
        controller: Any,
        profile: Profile,
        values: Mapping[str, float],
        options: Mapping[str, Any],
    ) -> Result:
        """As `simulate`, on the plant with other values: parameters, and those in `ranges`."""
        changes = {name: value for name, value in values.items() if name != DELAY}
        plant = self.plant().with_parameters(**changes) if changes else self.plant()
        if (delay := values.get(DELAY)) is not None and controller is not None:
            low, high = self.uncertainty.delay or (delay, delay)
            if controller.dt and low < high:
                delay = controller.dt * round(delay / controller.dt * _FINEST_DELAY) / _FINEST_DELAY
            elif controller.dt:
                delay = controller.dt * float(_in_samples(delay, controller.dt))
            options = {**options, **late(plant, controller, delay)}
        return self.simulate(plant, controller, profile, options)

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


def tightened(limits: Iterable[Limit], margins: Mapping[str, float]) -> tuple[Limit, ...]:
    """Return limits with more margin, by their names."""
    return tuple(replace(one, margin=one.margin + margins.get(one.name, 0.0)) for one in limits)


def late(plant: Any, controller: Any, delay: float) -> dict[str, Any]:
    """Return the options of `simulate` that delay the controls, with a step that fits the delay."""
    options: dict[str, Any] = {"delay": dict.fromkeys(plant.controls, delay)}
    if controller.dt and not getattr(plant, "dt", None):
        options["dt"] = controller.dt / _in_samples(delay, controller.dt).denominator
    return options


def _in_samples(delay: float, period: float) -> Fraction:
    return Fraction(delay / period).limit_denominator(100)


def check_names(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise, with the nearest valid names, for the first name that is not known."""
    indices_of(names, list(known), what)
