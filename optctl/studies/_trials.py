"""A target's closed loop as the function that a sweep or a calibration runs."""

import dataclasses
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

from optctl import InputError, Limit, Profile
from optctl._core.arrays import as_positive
from optctl._core.atomic import PathLike
from optctl._core.names import indices_of
from optctl.offline import Case
from optctl.simulation import Result

from ._catalog import find_target
from ._compare import chosen_kinds, with_added_limits

TRACKING = "tracking error [%]"
_MOST_CACHED = 32
_cache = threading.local()  # a controller serves one run at a time, and a worker may have threads


class Trials:
    """Runs a target with the plant, the tuning, the controller and the profile that a case names.

    It is the `run` of `optctl.offline.sweep` and of `calibrate_margins`. A case's values may be
    `kind` (by default the last that `compare` runs), `profile`, parameters of the plant, and
    tunings of the controller. The controller is always designed on the nominal plant. The figures
    are each limit's worst margin under its name, `tracking error [%]` if there is anything to
    track, the target's own figures, and `stopped` with the cause, if a run stops.

    Args:
        target: As for `compare`.
        limits: Limits besides the target's own.
        noise: Whether the sensors have the target's noise, drawn from the case's seed.
        delay: Seconds by which the controls act late.
        duration: Run only the first so many seconds of a profile.
        reading: Options of `optctl.files.read_profile`, for profiles in files.

    Examples:
        >>> from optctl.offline import sweep
        >>> trials = Trials("fuel-cell", noise=True, duration=5)
        >>> grid = {"kind": ["robust"], "profile": ["steps"]}
        >>> result = sweep(trials, grid=grid, vary=trials.spread(0.1), samples=3, jobs=1)
        >>> bool(result["oer >= 1.8"].min() > 0)
        True
    """

    def __init__(
        self,
        target: PathLike,
        *,
        limits: Iterable[str | Limit] = (),
        noise: bool = False,
        delay: float = 0.0,
        duration: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        self._target = find_target(target)
        self._limits = with_added_limits(self._target, limits)
        if noise and not (self._target.noise or self._target.relative_noise):
            raise InputError(
                f"{self._target.name} states no sensor noise; leave the noise out, or sweep a "
                "function of your own that calls simulate(..., noise=)"
            )
        self._noise, self._delay = noise, as_positive(delay, "delay", allow_zero=True)
        self._duration = None if duration is None else as_positive(duration, "duration")
        self._reading = dict(reading or {})
        self._key = uuid.uuid4().hex

    def __call__(self, case: Case, margins: Mapping[str, float] | None = None) -> dict[str, Any]:
        result = self.simulate(case, margins)
        if result.stopped and margins is not None:
            raise InputError(f"it stopped at {result.stopped.time:.4g} s: {result.stopped.cause}")
        tracking = self._target.tracking_error(result)
        return {
            **{name: kept.worst_margin for name, kept in result.margins().items()},
            **({} if tracking is None else {TRACKING: tracking}),
            **self._target.figures(result),
            **({"stopped": result.stopped.cause} if result.stopped else {}),
        }

    def spread(self, share: float, names: Iterable[str] = ()) -> dict[str, tuple[float, float]]:
        """Return ranges of +-`share` around parameters; by default the target's uncertain ones."""
        known = self._parameters()
        chosen = indices_of(names or self._target.uncertain, list(known), "parameter")
        return {
            name: (value - share * abs(value), value + share * abs(value))
            for name, value in (list(known.items())[i] for i in chosen)
        }

    def _parameters(self) -> dict[str, float]:
        """Return the nominal value of each of the plant's parameters that is a number."""
        values = getattr(self._target.plant(), "parameter_values", {})
        return {name: value for name, value in values.items() if isinstance(value, int | float)}

    def _profile(self, name: str | None) -> Profile:
        """Return a profile as it is run."""

        def load() -> Profile:
            whole = self._target.profile(name, self._reading)
            return whole.first(self._duration) if self._duration else whole

        return self._cached(("profile", name), load)

    def simulate(self, case: Case, margins: Mapping[str, float] | None = None) -> Result:
        """Return the traces of one case."""
        values, target = dict(case.values), self._target
        kind = chosen_kinds(target, values.pop("kind", None) or ())[-1]
        profile = self._profile(values.pop("profile", None))
        parameters, plant = self._parameters(), target.plant()
        known = [*parameters, *(name for k in target.kinds for name in target.tunings(k))]
        indices_of(values, known, "parameter or tuning")
        if changes := {name: value for name, value in values.items() if name in parameters}:
            plant = plant.with_parameters(**changes)
        tuning = {k: v for k, v in values.items() if k in target.tunings(kind) and k not in changes}
        tightened = tuple(
            dataclasses.replace(one, margin=one.margin + (margins or {}).get(one.name, 0.0))
            for one in self._limits
        )
        controller = self._cached(
            (kind, tightened, *tuning.items()), lambda: target.controller(kind, tightened, tuning)
        )
        options: dict[str, Any] = {"limits": self._limits, "seed": case.seed}
        if self._noise:
            options |= {"noise": target.noise, "relative_noise": target.relative_noise}
        if self._delay and controller is not None:
            options["delay"] = dict.fromkeys(plant.controls, self._delay)
            if controller.dt and not getattr(plant, "dt", None):
                options["dt"] = _common_step(controller.dt, self._delay)
        return target.simulate(plant, controller, profile, options)

    def _cached(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        entries = vars(_cache).setdefault("entries", {})
        full = (self._key, *key)
        entries[full] = entries.pop(full) if full in entries else make()
        if len(entries) > _MOST_CACHED:
            del entries[next(iter(entries))]
        return entries[full]


def _common_step(period: float, delay: float) -> float:
    """Return the longest step of which both are multiples."""
    return period / Fraction(delay / period).limit_denominator(100).denominator
