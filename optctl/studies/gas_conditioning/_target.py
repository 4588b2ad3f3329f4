"""`optctl compare gas-conditioning`."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from optctl import Controller, InfeasibleError, InputError, Limit, Profile, SizeLimitError, simulate
from optctl.feedback import Moves
from optctl.plants import GasConditioning
from optctl.simulation import Result
from optctl.studies import Demands, Plots, Target, chart, limited_terms, optimal_run

from ._nonlinear_mpc import NMPC_TUNING, nonlinear_mpc
from ._plots import run_charts
from ._setup import (
    DT,
    KINDS,
    MOVE_TIME,
    NOISE,
    OUTPUTS,
    START,
    TOUR,
    TOUR_TIME,
    UNITS,
    SlowedFormA,
    by_output,
    design,
    rms_errors,
)

_STEPS = [(2, "p", 0.5), (12, "phi", -20), (22, "W", -10), (32, "p", -0.5), (42, "T", 2)]
_MOST_MOVES = 500


class _MoveProfile(Profile):
    """Set points that keep the moves they came from, and with them their exact derivatives."""

    def __init__(self, moves: Moves, duration: float, name: str) -> None:
        time = np.linspace(0.0, duration, 2001)
        super().__init__(time, moves.at(time), units=UNITS, name=name)
        self.moves = moves

    def first(self, duration: float) -> _MoveProfile:
        return _MoveProfile(self.moves, super().first(duration).duration, self.name)


class GasConditioningTarget(Target):
    """The testbed. `slowed` and `nmpc` keep added limits; the others just report them."""

    name = "gas-conditioning"
    summary = (
        "A testbed follows set points of its gas's temperature, pressure, humidity and flow. "
        "Errors are measured from the reference as demanded, so they include any slowing."
    )
    kinds = MappingProxyType(
        KINDS
        | {"slowed": "form-a, on a reference slowed to what actuators and limits allow"}
        | {"nmpc": "nonlinear MPC with the limits, which sees the reference ahead"}
    )
    optimal = "the four commands"
    default_kinds, previewed = (*KINDS, "slowed"), ("nmpc",)
    baselines, verified = tuple(KINDS), "slowed"
    profiles = verified_profiles = ("tour", "steps")
    profile_signals = MappingProxyType(UNITS)
    limits = ("40 <= T <= 80", "1.1 <= p <= 3")
    tracking = "mean relative tracking"
    uncertain = ("V", "g_G", "g_S", "tau_W_G", "tau_T_G", "tau_W_S", "tau_A")
    noise = MappingProxyType(NOISE)
    demands = Demands(
        {"T": (57.0, 63.0), "p": (1.5, 2.5), "phi": (30.0, 50.0), "W": (20.0, 30.0)},
        dwell=(5.0, 20.0),
        duration=60.0,
    )
    start = MappingProxyType(START)

    def plant(self) -> GasConditioning:
        return GasConditioning()

    def builtin_profile(self, name: str) -> Profile:
        if name == "tour":
            return _MoveProfile(Moves(START, TOUR), TOUR_TIME, name)
        steps = [(time, MOVE_TIME, {output: size}) for time, output, size in _STEPS]
        return _MoveProfile(Moves(START, steps), 80.0, name)

    def adapt_profile(self, profile: Profile) -> _MoveProfile:
        """Take each row as set points, and start a move of 0.7 s at every change."""
        if isinstance(profile, _MoveProfile):
            return profile
        if not profile.columns or not set(profile.columns) <= set(OUTPUTS):
            raise InputError(
                f"the profile has {', '.join(profile.columns) or 'no columns'}; give set points "
                f"of some of {', '.join(OUTPUTS)}"
            )
        changes = np.diff(list(profile.columns.values())).T
        if len(rows := np.flatnonzero(changes.any(axis=1))) > _MOST_MOVES:
            raise SizeLimitError(
                f"the set points change {len(rows)} times, and the limit is {_MOST_MOVES}; give "
                "one row for each change of a set point"
            )
        start = START | {name: values[0] for name, values in profile.columns.items()}
        moves = [
            (
                time,
                MOVE_TIME,
                {s: size for s, size in zip(profile.columns, row, strict=True) if size},
            )
            for time, row in zip(
                profile.time[rows + 1] - profile.time[0], changes[rows], strict=True
            )
        ]
        return _MoveProfile(Moves(start, moves), profile.duration, profile.name)

    def tunings(self, kind: str) -> Mapping[str, float]:
        return {"slowed": {"margin": 0.1}, "nmpc": NMPC_TUNING}.get(kind, {})

    def controller(
        self, kind: str, limits: Sequence[Limit], tuning: Mapping[str, float]
    ) -> Controller:
        if kind == "nmpc":
            return nonlinear_mpc(limits, {**NMPC_TUNING, **tuning})
        if kind != "slowed":
            return design(kind)
        return SlowedFormA(limits, {**self.tunings(kind), **tuning}["margin"])

    def simulate(
        self, plant: Any, controller: Any, profile: Profile, options: Mapping[str, Any]
    ) -> Result:
        demanded = self.adapt_profile(profile).moves
        is_slowed = isinstance(controller, SlowedFormA)
        moves = controller.slowed(demanded) if is_slowed else demanded
        options = {"initial": demanded.start, **options, "explain": False}
        references = moves.profile(controller, profile.duration, name=profile.name)
        run = simulate(plant, controller, references, **options)
        traces = {name: values for name, values in run.traces.items() if "_ref" not in name}
        wanted = {f"{name}_ref [{UNITS[name]}]": v for name, v in demanded.at(run.time).items()}
        if is_slowed:
            limits = controller.kept_limits(demanded)
            run = dataclasses.replace(run, held_back=_ruled_out(demanded, limits, run.time))
            wanted |= {f"{name}_governed [{UNITS[name]}]": run[f"{name}_ref"] for name in OUTPUTS}
        return dataclasses.replace(run, traces=traces).with_traces(wanted)

    def optimum(self, profile: Profile, limits: Sequence[Limit]) -> Result:
        """Minimize the relative errors' squares, which is close to the tracking error."""
        plant, moves = self.plant(), self.adapt_profile(profile).moves
        guess = self.simulate(plant, design("pi"), profile, {})
        time = np.append(profile.sample_times(DT), profile.duration)
        wanted = moves.at(time)
        weights = {name: 1 / (np.mean(wanted[name] ** 2) or 1.0) for name in OUTPUTS}
        demands, grid = Profile(time, wanted), {"spacing": 0.05, "window": 40.0, "smoothing": 1e-3}
        run = optimal_run(plant, demands, weights, limits, guess, (), cost="squared", **grid)
        traces = {name.replace("_demand", "_ref"): values for name, values in run.traces.items()}
        units = {name.replace("_demand", "_ref"): unit for name, unit in run.units.items()}
        return dataclasses.replace(run, traces=traces, units=units)

    def tracking_error(self, result: Result) -> float:
        """Return the mean over the outputs of the RMS error over the RMS reference."""
        sizes = [np.sqrt(np.mean(result[f"{name}_ref"] ** 2)) or 1.0 for name in OUTPUTS]
        return 100 * float(np.mean(rms_errors(result) / sizes))

    def figures(self, result: Result) -> dict[str, float]:
        ranges = self.plant().ranges.items()
        clipped = np.any([np.isin(result[name], limits) for name, limits in ranges], axis=0)
        figures = {f"RMS error of {k}": v for k, v in by_output(rms_errors(result)).items()}
        return figures | {"time with a command clipped [%]": 100 * float(clipped.mean())}

    def plots(self, results: Mapping[str, Result]) -> Plots:
        yield from run_charts(results)
        shown = OUTPUTS + self.plant().inputs
        if others := [name for name in limited_terms(results) if name not in shown]:
            yield "Other limited signals", chart(results, others)


def _ruled_out(demanded: Moves, limits: Sequence[Limit], time: np.ndarray) -> dict[str, int]:
    """Return for how many samples each limit or range ruled out the demanded steady state."""
    plant, samples = GasConditioning(), Counter[str]()
    ranges = [Limit(f"{low:g} <= {u} <= {high:g}") for u, (low, high) in plant.ranges.items()]
    ends = np.searchsorted(time, [*(move.time for move in demanded.moves), np.inf])
    target = dict(demanded.start)
    for move, length in zip(demanded.moves, np.diff(ends).tolist(), strict=True):
        target |= {name: target[name] + size for name, size in move.change.items()}
        try:
            rest = plant.trim(target)
            causes = [rule.name for rule in (*limits, *ranges) if rule.slack(rest) < rule.margin]
        except InfeasibleError:
            causes = ["the model's valid region"]
        samples.update(dict.fromkeys(causes, length))
    return dict(+samples)
