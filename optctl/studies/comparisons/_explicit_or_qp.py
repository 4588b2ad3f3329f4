"""Every governor and MPC on the same loops: what each gains, and what it costs."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from optctl import Profile, new_figure
from optctl.simulation import Result
from optctl.studies import Finding, Findings, Target, overlay, with_added_limits

from ._air_path import AirPathTarget
from ._bars import draw_bars
from ._stage import StageTarget

_EXPLICIT = ("load", "scalar", "cross-section", "cascade")
_AIR_PATH_KINDS = (*_EXPLICIT, "vector", "command", "extended", "planning", "mpc")
_DRAWN = ("scalar", "cascade", "command", "planning", "mpc")
_CHARTED = ("error [%]", "median step [us]", "worst step [us]", "memory [kB]")
_REPEATS = 3
_LONG_RUN = 2.0  # s of steps; such a run is not repeated


class Measured(NamedTuple):
    """A controller's run, its figures by name, and a remark."""

    result: Result
    figures: dict[str, float]
    note: str


def _measure(target: Target, kind: str, profile: Profile, *, preview: bool) -> Measured:
    """Run one kind. A step's time is its least in some equal runs, which leaves out pauses."""
    controller = target.controller(kind, with_added_limits(target, ()), {})
    options = {"limits": target.limits, "preview": preview}
    runs = [target.simulate(target.plant(), controller, profile, options)]
    while len(runs) < _REPEATS and runs[0].step_times.sum() < _LONG_RUN:
        runs.append(target.simulate(target.plant(), controller, profile, options))
    result, microseconds = runs[0], 1e6 * np.min([run.step_times for run in runs], axis=0)
    margin = min(kept.worst_margin for kept in result.margins().values())
    figures: dict[str, Any] = {
        "error [%]": target.tracking_error(result),
        "worst margin": round(margin, 6) or 0.0,  # rounding is not to show as -0
        "median step [us]": float(np.median(microseconds)),
        "worst step [us]": float(microseconds.max()),
        "memory [kB]": len(pickle.dumps(controller)) / 1000,
    }
    notes = [f"stopped at {result.stopped.time:.3g} s"] if result.stopped else []
    notes += ["sees the demand ahead"] if preview else []
    notes += ["reads the true state"] if kind == "nonlinear" else []
    notes += ["timed once"] if len(runs) == 1 else []
    return Measured(result, figures, "; ".join(notes))


def measure_all(
    target: Target, profile: Profile, kinds: Iterable[str], ahead: Iterable[str]
) -> dict[str, Measured]:
    """Run some kinds without a preview, and those in `ahead` with one."""
    blind = {kind: _measure(target, kind, profile, preview=False) for kind in kinds}
    return blind | {f"{k} with preview": _measure(target, k, profile, preview=True) for k in ahead}


def explicit_against_qp() -> Findings:
    """Every governor and MPC on the same loops: tracking, margin, step time and memory."""
    stage, air = StageTarget(), AirPathTarget()
    kinds = {"steps": [*_AIR_PATH_KINDS, "nonlinear"], "low-load": [*_AIR_PATH_KINDS]}
    return findings(
        {
            "stage": measure_all(stage, stage.profile(), stage.kinds, ["planning", "mpc"]),
            **{
                name: measure_all(air, air.profile(name), kinds[name], ["planning"])
                for name in kinds
            },
        }
    )


def findings(loops: Mapping[str, Mapping[str, Measured]]) -> Findings:
    """Return the figures of `measure_all` for some loops."""
    rows = [
        Finding(f"{loop}, {kind}", run.figures, note=run.note)
        for loop, runs in loops.items()
        for kind, run in runs.items()
    ]

    def plots() -> Iterator[tuple[str, Any]]:
        for loop, runs in loops.items():
            yield f"{loop}: tracking against cost", _costs(runs)
            signals = ["x", "y", "force_x"] if loop == "stage" else ["oer", "P_net", "W_cp"]
            yield (
                f"{loop}: runs without preview",
                overlay({k: runs[k].result for k in _DRAWN}, signals),
            )

    return Findings(
        "Explicit governors against QP governors and MPC",
        "The stage is linear: two double integrators that share a supply of force, with the error "
        "in % of 1 m. steps and low-load run the nonlinear fuel cell under oer >= 1.8, with the "
        "error in power; there the time and memory are those of the whole controller. Only runs "
        "with preview see the demand ahead. A negative margin is a violation. A step's time is its "
        f"least in {_REPEATS} equal runs, and memory is the size of the pickled controller.",
        rows,
        plots,
    )


def _costs(runs: Mapping[str, Measured]) -> Any:
    figure, panels = new_figure(1, 4)
    for panel, label in zip(panels, _CHARTED, strict=True):
        draw_bars(panel, {kind: run.figures[label] for kind, run in runs.items()}, label)
        panel.tick_params(labelleft=panel is panels[0])
    return figure
