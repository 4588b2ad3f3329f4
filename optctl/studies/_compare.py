"""Several controllers on one plant and profile, side by side."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optctl import InputError, Limit, Profile
from optctl._core.atomic import PathLike
from optctl._core.limits import as_limits
from optctl._core.names import indices_of
from optctl._core.plotting import panels_for
from optctl.report import TextTable, write_report
from optctl.simulation import Result

from ._catalog import find_target
from ._plots import MOST_PANELS, chart, limited_signals
from ._prediction_notes import prediction_notes
from ._study import shown, shown_figure, shown_margin
from ._target import OPTIMAL, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATUS = {
    "outside": "no reference was admissible, and it took the least violation",
    "held": "a measurement was missing, and it held its output",
    "infeasible": "its hard limits conflicted",
    "fallback": "it found no move of its own, and used its fallback",
}
_ABOUT_OPTIMAL = (
    f"{OPTIMAL} is no controller. It knows the whole profile and the exact plant, and has no "
    "feedback: its inputs are optimized offline, and then replayed. The optimum is local, so this "
    "is the best run found, and no proof."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The runs of `compare`. `print` shows their table.

    Attributes:
        profile: What they followed.
        results: The run of each kind of controller.

    Examples:
        >>> comparison = compare("fuel-processor", kinds=["lqg", "lqg-governor"])
        >>> [round(run["figures"]["lowest y [%]"], 1) for run in comparison.metrics().values()]
        [4.7, 7.0]
        >>> panels = comparison.plot(["y", "I_st"])
    """

    profile: Profile
    results: Mapping[str, Result]
    _target: Target
    _remarks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Comparison({self.title}: {', '.join(self.results)})"

    def __str__(self) -> str:
        return "\n".join([self.title, str(self.table()), *self.notes()])

    @property
    def title(self) -> str:
        """The target, the profile and its length."""
        name = self.profile.name or "a profile"
        return f"{self._target.name} on {name} ({self.profile.duration:g} s)"

    @property
    def holds(self) -> bool:
        """Whether each controller that is designed for the limits kept them to the end."""
        baselines = self._target.baselines
        return all(
            _keeps_limits(run) for kind, run in self.results.items() if kind not in baselines
        )

    def metrics(self) -> dict[str, dict[str, Any]]:
        """Return each run's figures, as `optctl compare --json` prints them under `results`.

        By kind of controller, the keys are:

        - `limits`: for each limit, `worst_margin` in its own unit, `worst_time` in seconds, and
          `violated_percent` of the samples.
        - `tracking_error_percent`: None if the profile asks no signal to move. If a design file's
          `[system]` is itself the closed loop, it is the error of the governed reference.
        - `preview`: whether the controller saw the profile ahead.
        - `figures`: the target's further figures, by `name [unit]`.
        - `step_us`: the `median` and the `worst` time of a step, in microseconds.
        - `times_real_time`: simulated time over wall time, with the plant.
        - `status_percent`: the share of the samples that had each status.
        - `held_back_percent`: by limit, the share of steps in which it was active, if any was.
        - `stopped`: only if the plant left its valid region, the `time` and the `cause`. The other
          figures end there.
        """
        runs = {
            kind: {
                **result.metrics(),
                "tracking_error_percent": self._target.tracking_error(result),
                "preview": kind in self._target.previewed,
                "figures": self._target.figures(result),
            }
            for kind, result in self.results.items()
        }
        for kind in runs.keys() - self._target.kinds.keys():  # the optimum takes no steps
            runs[kind] |= {"preview": True, "step_us": {"median": None, "worst": None}}
        return runs

    @cached_property
    def _metrics(self) -> Mapping[str, Mapping[str, Any]]:
        return self.metrics()

    def to_json(self) -> str:
        """Return the figures as JSON."""
        about = {"target": self._target.name, "profile": self.profile.name}
        return json.dumps({**about, "results": self._metrics}, indent=2, allow_nan=False)

    def table(self) -> TextTable:
        """Return the figures as text, with a column for each kind of controller."""
        runs = list(self._metrics.values())
        rows: list[list[str]] = []
        flagged: set[tuple[int, int]] = set()

        def add(label: str, cells: Iterable[str], bad: Iterable[Any] = ()) -> None:
            flagged.update((len(rows), j) for j, is_bad in enumerate(bad, start=1) if is_bad)
            rows.append([label, *cells])

        failed = [not _keeps_limits(result) for result in self.results.values()]
        if runs[0]["limits"]:
            add("keeps every limit", (shown(not is_bad) for is_bad in failed), failed)
        if any(stops := [run.get("stopped", {}).get("time") for run in runs]):
            add("stopped at [s]", map(shown, stops), stops)
        for name in runs[0]["limits"]:
            margins = [shown_margin(run["limits"][name]["worst_margin"]) for run in runs]
            shares = [run["limits"][name]["violated_percent"] for run in runs]
            add(f"{name}: worst margin", margins, shares)
            add("  time in violation [%]", (shown(share, 3) for share in shares), shares)
        errors = (shown(run["tracking_error_percent"], 3) or "none" for run in runs)
        add(f"{self._target.tracking} error [%]", errors)
        for label in dict.fromkeys(label for run in runs for label in run["figures"]):
            add(label, (shown_figure(run["figures"].get(label)) for run in runs))
        for which in ("median", "worst"):
            add(f"step time, {which} [us]", (shown(run["step_us"][which], 3) for run in runs))
        add("times real time", (shown(run["times_real_time"], 3) for run in runs))
        return TextTable(["", *self.results], rows, frozenset(flagged))

    def notes(self) -> list[str]:
        """Return a sentence on each run that saw ahead, stopped, was held back, or met trouble."""
        notes = list(self._remarks)
        if replay := self._target.replay:
            listed = "".join(f", {name} = {shown(value)}" for name, value in replay.values.items())
            noise = "no noise" if replay.seed is None else f"the noise of seed {replay.seed}"
            notes.append(f"As [replay] asks, the plant has {noise}{listed}.")
        runs = self._metrics
        notes += preview_notes(self._target, [kind for kind in runs if runs[kind]["preview"]])
        if any(run["tracking_error_percent"] is None for run in runs.values()):
            notes.append(
                "No demand changes in this profile, so there is no tracking error in percent of "
                "its span."
            )
        for kind, run in runs.items():
            if stop := run.get("stopped"):
                notes.append(
                    f"{kind} stopped at {stop['time']:.4g} s, and its figures end there: "
                    f"{stop['cause']}."
                )
            if held := run.get("held_back_percent"):
                causes = "; ".join(f"{name} in {share:.3g} %" for name, share in held.items())
                notes.append(f"{kind} was held back by {causes} of the steps.")
            notes += [
                f"{kind}: in {share:.2g} % of the steps {_STATUS.get(status, status)}."
                for status, share in run["status_percent"].items()
                if status != "ok"
            ]
        return notes

    def plot(self, signals: str | Iterable[str] | None = None, *, ax: Any = None) -> list[Axes]:
        """Draw a panel for each signal with a line for each run, and return the panels.

        Args:
            signals: By default the limited signals and the plant's inputs; 8 at most.
            ax: An axes for each signal.
        """
        plant = self._target.plant()
        if signals is None:
            signals = list(dict.fromkeys([*limited_signals(self.results), *plant.inputs]))
            signals = signals[:MOST_PANELS]
        names = [signals] if isinstance(signals, str) else list(signals)
        panels = panels_for(ax, len(names), sharex=True)
        chart(self.results, names, getattr(plant, "ranges", {})).draw(panels)
        return panels

    def write(self, directory: PathLike) -> Path:
        """Write `KIND.csv` for each run and `report.html`, and return the path of the report.

        A row of a CSV file has the inputs that act from its time on, and the outputs under them.
        The report's curves have at most 280,000 points together.
        """
        for kind, result in self.results.items():
            result.to_csv(Path(directory, f"{kind}.csv"))
        kinds = [[kind, self._target.compared_kinds[kind]] for kind in self.results]
        blocks: list[str | TextTable] = [
            self._target.summary,
            TextTable(["kind", "controller"], kinds, text_columns=(0, 1)),
            self.table(),
            "A margin is in the units of its limit, and a negative one is a violation, however "
            "small. Where runs coincide in a plot, the last in the legend covers the others.",
            *self.notes(),
        ]
        plots = self._target.plots(self.results)
        return write_report(Path(directory, "report.html"), self.title, blocks, plots)


def _keeps_limits(result: Result) -> bool:
    margins = result.margins()
    return not result.stopped and not any(
        margins[limit.name].violated_percent and margins[limit.name].worst_margin < -limit.tolerance
        for limit in result.limits
    )


def compare(
    target: PathLike,
    profile: PathLike | Profile | None = None,
    *,
    kinds: Iterable[str] = (),
    limits: Iterable[str | Limit] = (),
    reading: Mapping[str, Any] | None = None,
    noise: bool = False,
    prediction: str | None = None,
    run_fmu: bool = False,
) -> Comparison:
    """Run several controllers on one plant, as `optctl compare` does.

    Args:
        target: `fuel-cell`, `hybrid`, `fuel-processor`, `gas-conditioning` or a design file.
        profile: A built-in profile's name, a file or a `Profile`; by default the target's.
        kinds: The kinds of controller; by default the target's usual ones.
        limits: Limits to design for and to report, besides the target's own.
        reading: Options of `optctl.files.read_profile`, for a profile in a file.
        noise: Whether the sensors have the noise that the target states, the same in each run.
        prediction: `"linear"` or `"nonlinear"`, in place of the governors' own.
        run_fmu: Whether the code of an FMU that a design file names may run.

    Examples:
        >>> runs = compare("fuel-cell", "steps", kinds=["none", "cascade"]).results
        >>> [round(float(run["oer"].min()), 1) for run in runs.values()]
        [1.1, 1.8]
    """
    found = find_target(target, run_fmu).with_prediction(prediction)
    return compare_on(found, profile, kinds=kinds, limits=limits, reading=reading, noise=noise)


def compare_on(
    target: Target,
    profile: PathLike | Profile | None = None,
    *,
    kinds: Iterable[str] = (),
    limits: Iterable[str | Limit] = (),
    reading: Mapping[str, Any] | None = None,
    noise: bool = False,
) -> Comparison:
    """As `compare`, on a target that has no name in the catalog."""
    chosen = chosen_kinds(target, kinds, may_be_optimal=True)
    all_limits, followed = with_added_limits(target, limits), target.profile(profile, reading)
    values, options = run_options(target, all_limits, noise)
    controllers = {k: target.controller(k, all_limits, {}) for k in chosen if k in target.kinds}
    results = {
        kind: target.run(controllers[kind], followed, values, options)
        if kind in controllers
        else target.optimum(followed, all_limits)
        for kind in chosen
    }
    remarks = prediction_notes(target.plant(), controllers, results)
    if len(controllers) < len(chosen):
        remarks.append(_ABOUT_OPTIMAL + " It reads no sensor, so it has no noise." * noise)
    return Comparison(followed, results, target, tuple(remarks))


def run_options(
    target: Target, limits: Iterable[Limit], noise: bool
) -> tuple[Mapping[str, float], dict[str, Any]]:
    """Return the plant's values and the options of `simulate` for the runs of a comparison."""
    values, seed = (target.replay.values, target.replay.seed) if target.replay else ({}, None)
    options = {"limits": limits, "explain": True}
    return values, options | (target.sensor_noise(seed or 0) if noise or seed is not None else {})


def preview_notes(target: Target, kinds: Iterable[str]) -> list[str]:
    """Return a sentence on each kind that is shown the future."""
    switch = "; preview = false in its section of the file turns it off" if target.source else ""
    return [
        f"{kind} had a preview: it saw the profile's demands and measured disturbances ahead, "
        "which only a planning governor or an MPC can use. Count that gain only if the real "
        f"system will know them ahead{switch}."
        for kind in kinds
        if kind in target.previewed
    ]


def chosen_kinds(
    target: Target, kinds: Iterable[str] = (), *, may_be_optimal: bool = False
) -> list[str]:
    """Return the kinds to run, each once; by default the target's usual ones."""
    names = list(target.compared_kinds if may_be_optimal else target.kinds)
    given = [kinds] if isinstance(kinds, str) else list(kinds)
    if OPTIMAL in given and OPTIMAL not in names:
        raise InputError(
            f"{OPTIMAL} is no controller, but inputs that are computed offline for one profile "
            "and the nominal plant; only `optctl compare` runs it, without --target-cost"
            if target.optimal
            else f"only the bundled targets have the kind {OPTIMAL}; for your own plant, call "
            "optctl.offline.optimal_control"
        )
    if not set(given) <= set(names):
        from optctl.design import same_kind

        given = [same_kind(kind, names) for kind in given]
    asked = indices_of(given or target.default_kinds or names, names, "kind")
    return [names[i] for i in dict.fromkeys(asked)]


def with_added_limits(target: Target, limits: Iterable[str | Limit]) -> tuple[Limit, ...]:
    """Return the target's limits followed by the added ones."""
    given = [limits] if isinstance(limits, str | Limit) else limits
    added = [_on_tangent(Limit(one)) if isinstance(one, str) else one for one in given]
    by_name = {
        limit.name: limit
        for limit in (*as_limits(target.limits), *as_limits(added, target.plant().outputs))
    }
    return tuple(by_name.values())


def _on_tangent(limit: Limit) -> Limit:
    """Let a design linearize a limit that needs it; `Comparison.notes` says so."""
    return limit if limit.is_linear else Limit(limit.text, linearize=True)
