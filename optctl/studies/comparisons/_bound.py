"""The air path's controllers against the best that the plant allows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from optctl import Limit, Profile, new_figure
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ._air_path import AirPathTarget
from ._bars import draw_bars

_BOUND, _AHEAD = "optimal control", "planning with preview"
_KINDS = ("load", "scalar", "cross-section", "cascade", "vector", "command", "extended", "mpc")
_CONTROLLERS: Mapping[str, tuple[str, Mapping[str, float]]] = {
    **{kind: (kind, {}) for kind in _KINDS},
    "cascade with band 0.3": ("cascade", {"band": 0.3}),
    "cascade with band 1": ("cascade", {"band": 1.0}),
    "planning": ("planning", {}),
    _AHEAD: ("planning", {}),
}


def against_bound(profile: str | Profile, variants: Iterable[str] = ()) -> dict[str, Result]:
    """Return each controller's run, the optimal one, and one more for each further limit."""
    target = AirPathTarget()
    plant, demands = target.plant(), target.profile(profile)
    runs = {}
    for label, (kind, tuning) in _CONTROLLERS.items():
        controller = target.controller(kind, target.limits, tuning)
        runs[label] = target.simulate(
            plant, controller, demands, {"limits": target.limits, "preview": label == _AHEAD}
        )
    runs[_BOUND] = target.optimum(demands, target.limits)
    for text in variants:
        runs[f"{_BOUND} with {text}"] = target.optimum(demands, [*target.limits, Limit(text)])
    return runs


def findings(groups: Mapping[str, Mapping[str, Result]]) -> Findings:
    """Return the figures of `against_bound` for some profiles."""
    error = AirPathTarget().tracking_error
    rows = []
    for name, runs in groups.items():
        for label, run in runs.items():
            figures = {
                "power error [%]": error(run),
                "above the bound": error(run) - error(runs[_BOUND]),
                "below the cascade's [%]": 100 * (1 - error(run) / error(runs["cascade"])),
                "lowest oer": run["oer"].min(),
            }
            stop = run.stopped
            note = f"stopped at {stop.time:.4g} s: {stop.cause}" if stop else ""
            rows.append(Finding(f"{name}, {label}", figures, note=note))

    def plots() -> Iterator[tuple[str, Any]]:
        for name, runs in groups.items():
            figure, (panel,) = new_figure()
            draw_bars(panel, {label: error(run) for label, run in runs.items()}, "power error [%]")
            yield f"{name}: the errors", figure
            drawn = {k: run for k, run in runs.items() if k in ("cascade", _AHEAD) or _BOUND in k}
            yield f"{name}: the runs", overlay(drawn, ["P_net", "oer", "v_cm", "u_om", "p_sm"])

    return Findings(
        "The air path against optimal control",
        "Optimal control sets the compressor, the throttle and the current of the nine-state plant "
        "for the least power error, and knows the whole profile. It has the controllers' start and "
        "actuator ranges, oer >= 1.8, and a current that is at most the demand, but no set-point "
        "map: it may all but close the throttle to store air, where a real compressor would surge. "
        "Its figures come from a replay of its inputs. IPOPT's optimum is local, so the bound "
        "is the best run found, and no proof. Of the controllers, only the one with preview sees "
        "the demand ahead. band is the share by which the cascade's flow may pass its request.",
        rows,
        plots,
    )


def step_profiles() -> Findings:
    """Each governor's power error against optimal control, on steps and low-load."""
    return findings({name: against_bound(name, ["u_om >= 0.4"]) for name in ("steps", "low-load")})


def drive_cycle(name: str) -> Callable[[], Findings]:
    """Return the study of one drive cycle."""

    def study() -> Findings:
        return findings({name: against_bound(name)})

    study.__doc__ = f"As air-path-bound, on the drive cycle {name}; it takes minutes."
    return study
