"""A target's closed loop as the function that a sweep or a calibration runs."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from optctl import InputError, Limit, Profile
from optctl._core.arrays import as_positive
from optctl._core.atomic import PathLike
from optctl._core.names import indices_of
from optctl.offline import Case
from optctl.offline.verification import PROFILE, STEPS, steps_profile
from optctl.simulation import Result

from ._catalog import find_target
from ._compare import chosen_kinds, with_added_limits
from ._target import DELAY, USUAL_SPREAD, late, tightened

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
        run_fmu: Whether the code of an FMU that a design file names may run.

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
        run_fmu: bool = False,
    ) -> None:
        self._target = find_target(target, run_fmu)
        self._limits = with_added_limits(self._target, limits)
        if noise:
            self._target.sensor_noise(0)  # raises if it has none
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
        return self._target.spread(share, names)

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        """Return the ranges that the target states, without its delay; or else +-10 %."""
        stated = {name: pair for name, pair in self._target.ranges().items() if name != DELAY}
        return stated or self.spread(USUAL_SPREAD)

    def _plant_names(self) -> list[str]:
        """Return the names of a case's values that change the plant."""
        return list({**self._target.parameters(), **self._target.ranges()})

    def _profile(self, name: str | None) -> Profile:
        """Return a profile as it is run."""

        def load() -> Profile:
            whole = self._target.profile(name, self._reading)
            return whole.first(self._duration) if self._duration else whole

        return _cached((self._key, "profile", name), load)

    def _controller(
        self, kind: str, margins: Mapping[str, float] | None, tuning: Mapping[str, float]
    ) -> Any:
        """Return a controller, which each worker designs once."""
        limits = tightened(self._limits, margins or {})
        design = partial(self._target.controller, kind, limits, tuning)
        return _cached((self._key, kind, limits, *tuning.items()), design)

    def simulate(self, case: Case, margins: Mapping[str, float] | None = None) -> Result:
        """Return the traces of one case."""
        values, target = dict(case.values), self._target
        kind = chosen_kinds(target, values.pop("kind", None) or ())[-1]
        steps, name = values.pop(STEPS, None), values.pop(PROFILE, None)
        profile = target.profile(steps_profile(steps)) if steps else self._profile(name)
        of_plant = self._plant_names()
        if stray := [name for name in values if name not in of_plant]:
            tunings = (name for k in target.kinds for name in target.tunings(k))
            indices_of(stray, [*of_plant, *tunings], "parameter or tuning")
        tuning = {name: values[name] for name in stray if name in target.tunings(kind)}
        controller = self._controller(kind, margins, tuning)
        options: dict[str, Any] = {"limits": self._limits, "seed": case.seed}
        if self._noise:
            options |= target.sensor_noise(case.seed)
        if self._delay and controller is not None:
            options |= late(target.plant(), controller, self._delay)
        changes = {name: value for name, value in values.items() if name in of_plant}
        return target.run(controller, profile, changes, options)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send each run the same bytes, which a worker unpacks only the first time."""
        import cloudpickle

        packed = _cached((self._key, "packed"), lambda: cloudpickle.dumps((type(self), vars(self))))
        return _unpacked, (self._key, packed)


def _cached(key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
    entries = vars(_cache).setdefault("entries", {})
    entries[key] = entries.pop(key) if key in entries else make()
    if len(entries) > _MOST_CACHED:
        del entries[next(iter(entries))]
    return entries[key]


def _unpacked(key: str, packed: bytes) -> Trials:
    def unpack() -> Trials:
        kind, attributes = pickle.loads(packed)  # noqa: S301, since they are our own
        vars(trials := kind.__new__(kind)).update(attributes)
        return trials

    return _cached((key,), unpack)
