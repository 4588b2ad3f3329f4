"""A design file as a target of `optctl compare`, `sweep` and `verify`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optctl import (
    Controller,
    InputError,
    Limit,
    LinearSystem,
    OptctlError,
    Profile,
    close_loop,
    simulate,
)
from optctl._core.arrays import Array
from optctl._core.atomic import PathLike
from optctl._core.conditions import Range
from optctl._core.names import indices_of, join_label, reference_name, with_references
from optctl.design import Design, linear_variant, previewed_kinds
from optctl.mpc import DMC, MPC, NonlinearMPC
from optctl.offline.verification import Space
from optctl.simulation import Result

from ._design_demands import limit_steps, ranges_at_rest, settling_time
from ._target import DELAY, Target

_NOT_GOVERNORS = {
    "none": "no governor",
    "mpc": "model predictive control",
    "dmc": "dynamic matrix control",
}
_LINEAR = {"gain": "gain", "time_scale": "time scale", "dead_time": "dead time"}
_STEPS_A_RUN, _QUICKEST = 10, 0.05  # on average; the least dwell over the most
_ROUNDING = 1e-9  # of a demand's size; a span below this is none


class DesignTarget(Target):
    """The system of a design file under its governors and its MPC, from its operating point."""

    def __init__(
        self,
        path: PathLike,
        prediction: str | None = None,
        text: str | None = None,
        run_fmu: bool = False,
        reuse: Any = None,
    ) -> None:
        """The arguments are those of `Design`. `text` stands in for what the file holds."""
        self._design = design = Design(path, prediction, text, run_fmu, reuse)
        self._text, self._run_fmu = text, run_fmu
        if fmu := getattr(design.plant, "fmu", None):
            fmu.check_runs()
        self.prediction, self.sensors = design.prediction, design.sensors
        self.name, self.path = design.path.name, design.path
        self.summary = (
            f"{design.title}. The tracking error is the mean distance from the demand, "
            "as a share of the demand's span."
        )
        self.kinds = {k: _NOT_GOVERNORS.get(k, f"the {k} governor") for k in design.kinds}
        plain = [kind for kind in design.kinds if kind == "none"]
        others = [kind for kind in design.kinds if kind in _NOT_GOVERNORS]
        self.default_kinds = tuple(dict.fromkeys([*plain, design.kinds[0], *others]))
        self.previewed = previewed_kinds(design)
        self.profiles = tuple(dict.fromkeys([*design.profiles, "steps"]))
        self.profile_signals = design.profile_signals
        self.limits = design.limits
        self.baselines, self.verified = ("none",), design.kinds[0]
        self.verified_profiles = tuple(design.profiles)
        self.demands, self.uncertainty = design.demands, design.uncertainty
        self.uncertain = tuple(design.uncertainty.parameters or self.parameters())
        self.noise, self.replay = design.uncertainty.noise, design.replay
        if self.replay:
            known = [*self.parameters(), *self.ranges(), *self.factors()]
            indices_of(self.replay.values, known, f"name in replay.values of {self.name}:")
            self.default_kinds = (self.replay.kind or self.verified,)
        content = design.path.read_bytes() if text is None else text.encode()
        # The numbers may come from other files. Stored sweeps know a design without a [plant] by
        # its matrices alone, and must still resume.
        numbers = [_matrices(design.model)]
        for one in (design.model, design.plant) if design._file.plant or fmu else ():
            if isinstance(one, LinearSystem):
                numbers += [_matrices(one), one.x0, one.u0, one.y0]
        # Rounding keeps them alike on every machine, and adding 0 turns -0 into 0.
        content += b"".join((array.round(9) + 0.0).tobytes() for array in numbers)
        self.source = content + (fmu.digest if fmu else b"")

    def _predicting(self) -> Target:
        return DesignTarget(self._design.path, self.prediction, self._text, self._run_fmu)

    def plant(self) -> Any:
        return self._design.plant

    def builtin_profile(self, name: str) -> Profile:
        design = self._design
        if name in design.profiles:
            return self.adapt_profile(design.profiles[name])
        if not design.demands and ("none" in design.kinds or self.prediction == "linear"):
            return limit_steps(self._loop, design.limits)
        space = self.space()
        columns, hold = {}, max(space.settling, space.dwell[1])
        for i, (name, (low, high)) in enumerate(space.ranges.items()):
            columns[name] = np.full(1 + 2 * len(space.ranges), space.start[name])
            columns[name][2 * i + 1 :][:2] = high, low
        starts = hold * (0.1 + np.arange(2 * len(columns) + 1))
        return Profile.steps([0, *starts[:-1]], columns, duration=starts[-1], name="steps")

    @cached_property
    def _loop(self) -> LinearSystem:
        design = self._design
        if "none" in design.kinds:
            return design.loop
        if isinstance(mpc := design.build(), NonlinearMPC):
            raise InputError(f"{self.name} has a nonlinear MPC, and so no linear loop")
        return close_loop(design.model, mpc)

    def space(self) -> Space:
        """Fill in what `[demands]` leaves out, from the loop's limits at rest and its settling."""
        design, model = self._design, self._design.model
        ranges, dwell, duration = self.demands.ranges, self.demands.dwell, self.demands.duration
        limited = [name for limit in design.limits for name in limit.signals]
        try:
            followed = [name for name in model.outputs if reference_name(name) in self._loop.inputs]
            settling = settling_time(self._loop, [*limited, *followed])
            ranges = ranges or ranges_at_rest(self._loop, design.limits)
        except OptctlError as error:
            if not ranges:
                remedy = "add [demands] to say what may be asked"
                raise InputError(f"{error}. The limits give no demands then; {remedy}") from None
            settling = None
        if settling is None:  # it integrates, or nearly
            longest = [profile.duration / 3 for profile in design.profiles.values()]
            settling = float(f"{max(longest, default=500 * (model.dt or 1.0)):.2g}")
        most = min(settling, duration / 2) if duration else settling
        dwell = dwell or (max(_QUICKEST * most, model.dt or 0.0), max(most, model.dt or 0.0))
        duration = duration or float(f"{_STEPS_A_RUN * np.mean(dwell):.2g}")
        ranges = {**design.disturbance_bounds, **ranges}
        point = with_references(model.operating_point)
        start = {name: point[name] for name in ranges}
        return Space(
            self.ranges(), ranges, start, dwell, duration, settling, self.verified_profiles
        )

    def factors(self) -> list[str]:
        """Return the names in `run` of the factors on a linear plant, which has no parameters."""
        if not isinstance(plant := self.plant(), LinearSystem):
            return []
        each = [f"gain of {name}" for name in plant.inputs] * (len(plant.inputs) > 1)
        return ["gain", "time scale", *each]

    def ranges(self) -> dict[str, Range]:
        ranges = super().ranges()
        for key, words in _LINEAR.items():
            given = getattr(self.uncertainty, key)
            if key == "time_scale" and given and _grows(self._design.model):
                # Responses that grow at different rates would be another plant altogether.
                ends = np.ravel(list(given.values())).tolist()
                ranges[words] = min(ends), max(ends)
            else:
                ranges |= {f"{words} of {name}": pair for name, pair in given.items()}
        return ranges

    def run(
        self,
        controller: Any,
        profile: Profile,
        values: Mapping[str, float],
        options: Mapping[str, Any],
    ) -> Result:
        if not (values and isinstance(plant := self.plant(), LinearSystem)):
            return super().run(controller, profile, values, options)
        gain, time_scale, dead_time = [
            {
                name: value
                for name in plant.inputs
                if (value := values.get(f"{words} of {name}", values.get(words))) is not None
            }
            for words in _LINEAR.values()
        ]
        variant = linear_variant(plant, gain, time_scale, dead_time, values.get(DELAY, 0.0))
        return self.simulate(variant, controller, profile, options)

    def adapt_profile(self, profile: Profile) -> Profile:
        """Of a log with both `y` and `y_ref`, follow the reference."""
        columns = profile.columns
        kept = {name: v for name, v in columns.items() if reference_name(name) not in columns}
        about: dict[str, Any] = {"units": profile.units, "name": profile.name}
        return Profile(profile.time, kept, interpolation=profile.interpolation, **about)

    def tunings(self, kind: str) -> Mapping[str, float]:
        return self._design.tunings(kind)

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller | None:
        return self._design.build(kind, limits, tuning)

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        design, model = self._design, self._design.model
        usual = {"dt": design.plant_dt, "initial": design.start_of(plant), "sensors": self.sensors}
        if self.prediction == "nonlinear":  # which counts on the actuators' usual delay
            dt, delay = model.dt or 1.0, self._design.uncertainty.delay or 0.0
            usual["delay"] = dt * round(float(np.mean(delay)) / dt)
        is_mpc = isinstance(controller, MPC | DMC | NonlinearMPC)
        looks_ahead = {"mpc", "dmc"} if is_mpc else {"planning"}
        usual["preview"] = not looks_ahead.isdisjoint(self.previewed)
        return simulate(plant, controller, profile, **{**usual, **options})

    def tracking_error(self, result: Result) -> float | None:
        demands, errors, ranges = self._demands(result), [], self.demands.ranges
        if not demands:  # with no controller, each reference acts as the profile gives it
            return 0.0 if any(np.ptp(result[u]) for u in self._design.model.controls) else None
        for name, demand in demands:
            stated = ranges.get(reference_name(name), ranges.get(name, (0.0, 0.0)))
            if span := stated[1] - stated[0] or _span(result[name][0], demand):
                errors.append(np.abs(result[name] - demand).mean() / span)
        return 100 * float(np.mean(errors)) if errors else None

    def figures(self, result: Result) -> dict[str, float]:
        """Where no demand changes, return the errors in the signals' own units."""
        demands, figures = self._demands(result), {}
        for name, demand in () if any(np.ptp(demand) for _, demand in demands) else demands:
            error, unit = np.abs(result[name] - demand), result.units.get(name)
            figures[join_label(f"mean error of {name}", unit)] = float(error.mean())
            figures[join_label(f"largest error of {name}", unit)] = float(error.max())
        return figures

    def _demands(self, result: Result) -> list[tuple[str, Array]]:
        """Return each signal that follows a demand, with that demand."""
        model = self._design.model
        return [
            (name, result[demand])
            for name in (*model.outputs, *model.controls)
            for demand in (reference_name(name), f"{name}_demand")
            if demand in result
        ]


def _matrices(system: LinearSystem) -> Array:
    return np.block([[system.A, system.B], [system.C, system.D]])


def _grows(model: LinearSystem) -> bool:
    return bool(np.abs(model.poles()).max(initial=0) > 1 + 1e-6)


def _span(start: float, demand: Array) -> float:
    """Return how far a signal is asked to move."""
    span = float(np.ptp([start, *demand]))
    return span if span > _ROUNDING * np.abs(demand).max() else 0.0
