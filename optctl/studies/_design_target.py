"""A design file as a target of `optctl compare` and `optctl sweep`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from optctl import Controller, Limit, LinearSystem, Profile, close_loop, read_design, simulate
from optctl._core.arrays import Array
from optctl._core.atomic import PathLike
from optctl._core.names import join_label, reference_name
from optctl.design import previewed_kinds
from optctl.mpc import DMC, MPC
from optctl.simulation import Result

from ._target import Target

_NOT_GOVERNORS = {
    "none": "no governor",
    "mpc": "model predictive control",
    "dmc": "dynamic matrix control",
}
_SIZES = np.geomspace(1e-12, 1e12, 4801)  # of a step, to search for the largest that can last
_SHARE_OF_RANGE = 0.9
_TIME_CONSTANTS_A_STEP = 20
_LONGEST_STEP = 2000
_ROUNDING = 1e-9  # of a demand's size; a span below this is none


class DesignTarget(Target):
    """The system of a design file under its governors and its MPC, from its operating point."""

    def __init__(self, path: PathLike) -> None:
        self._design = design = read_design(path)
        self.name = design.path.name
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
        self.uncertain = tuple(getattr(design.plant, "parameter_values", ()))
        # The matrices may come from another file. Rounding keeps them alike on every machine.
        model = np.block([[design.model.A, design.model.B], [design.model.C, design.model.D]])
        self.source = design.path.read_bytes() + (model.round(9) + 0.0).tobytes()

    def plant(self) -> Any:
        return self._design.plant

    def builtin_profile(self, name: str) -> Profile:
        design = self._design
        if name in design.profiles:
            return self.adapt_profile(design.profiles[name])
        has_loop = "none" in design.kinds
        loop = design.loop if has_loop else close_loop(design.model, design.build())
        return _steps(loop, design.limits)

    def adapt_profile(self, profile: Profile) -> Profile:
        """Of a log with both `y` and `y_ref`, follow the reference."""
        columns = profile.columns
        kept = {name: v for name, v in columns.items() if reference_name(name) not in columns}
        return Profile(
            profile.time, kept, units=profile.units, interpolation=profile.interpolation,
            name=profile.name,
        )  # fmt: skip

    def tunings(self, kind: str) -> Mapping[str, float]:
        return self._design.tunings(kind)

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller | None:
        return self._design.build(kind, limits, tuning)

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        model = self._design.model
        inputs = dict(zip(model.inputs, model.u0.tolist(), strict=True))
        is_nominal = plant is self._design.plant or isinstance(plant, LinearSystem)
        start = model.x0 if is_nominal else plant.trim(inputs)
        usual = {"dt": model.dt, "initial": start, "sensors": self._design.sensors}
        looks_ahead = {"mpc", "dmc"} if isinstance(controller, MPC | DMC) else {"planning"}
        usual["preview"] = not looks_ahead.isdisjoint(self.previewed)
        return simulate(plant, controller, profile, **{**usual, **options})

    def tracking_error(self, result: Result) -> float | None:
        demands, errors = self._demands(result), []
        if not demands:  # with no controller, each reference acts as the profile gives it
            return 0.0 if any(np.ptp(result[u]) for u in self._design.model.controls) else None
        for name, demand in demands:
            if span := _span(result[name][0], demand):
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


def _span(start: float, demand: Array) -> float:
    """Return how far a signal is asked to move."""
    span = float(np.ptp([start, *demand]))
    return span if span > _ROUNDING * np.abs(demand).max() else 0.0


def _steps(loop: LinearSystem, limits: Sequence[Limit]) -> Profile:
    """Return steps of each reference in turn, up and down to near the edge of what can last."""
    states = loop.replace(C=np.eye(len(loop.A)), D=None, outputs=None, y0=None).dc_gain()
    gains = np.vstack([states, loop.dc_gain(), np.eye(len(loop.inputs))])
    gains[np.abs(gains) < 1e-12 * np.abs(gains).max(axis=0)] = 0.0
    names, levels = loop.states + loop.outputs + loop.inputs, [loop.u0]
    for j, name in enumerate(loop.inputs):
        if name in loop.disturbances or not (loop.B[:, j].any() or loop.D[:, j].any()):
            continue
        reach = {
            sign: _reach(
                loop.operating_point, dict(zip(names, sign * gains[:, j], strict=True)), limits
            )
            for sign in (1, -1)
        }
        usual = max(1.0, 0.1 * abs(loop.u0[j]))
        spare = min((size for size in reach.values() if 0 < size < np.inf), default=usual)
        for sign, size in reach.items():
            change = sign * _SHARE_OF_RANGE * (size if size < np.inf else spare)
            levels.append(loop.u0 + change * np.eye(len(loop.inputs))[j])
    slowest = np.abs(loop.poles()).max(initial=0.5)
    samples = min(np.ceil(-_TIME_CONSTANTS_A_STEP / np.log(min(slowest, 0.9999))), _LONGEST_STEP)
    starts = (np.ceil(samples / 10) + samples * np.arange(len(levels))) * (loop.dt or 1.0)
    columns = dict(zip(loop.inputs, np.transpose(levels), strict=True))
    moved = {name: values for name, values in columns.items() if np.ptp(values)}
    return Profile.steps([0, *starts[:-1]], moved, duration=float(starts[-1]), name="steps")


def _reach(start: Mapping[str, float], gain: Mapping[str, float], limits: Sequence[Limit]) -> float:
    """Return the largest step whose steady state, `start + step * gain`, keeps the limits on it."""
    moved = [limit for limit in limits if any(gain[name] for name in limit.signals)]

    def slack(step: Any) -> Any:
        rest = {name: start[name] + step * gain[name] for name in gain}
        with np.errstate(all="ignore"):
            slacks = [limit.slack(rest) - limit.margin + 0 * step for limit in moved]
        return np.nan_to_num(np.min([*slacks, 1 + 0 * step], axis=0), nan=-1.0)

    kept = np.flatnonzero(slack(_SIZES) >= 0)
    if not len(kept):
        return 0.0
    if kept[-1] == len(_SIZES) - 1:
        return np.inf
    return brentq(slack, *_SIZES[kept[-1] : kept[-1] + 2], xtol=1e-30)
