"""What a verification found: as figures, in plain words, and as files."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from optctl import InputError, OptctlError, new_figure
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.plotting import LIMIT_LINE, plain
from optctl.offline import Case
from optctl.offline.verification import (
    CONFIDENCE,
    FAULTS,
    PROFILE,
    STEPS,
    Evidence,
    Space,
    Tried,
    steps_profile,
    time_of,
)
from optctl.report import TextTable, write_report
from optctl.simulation import Result

from ._plots import MOST_PANELS, Plots, chart, limited_terms
from ._target import Target
from ._trials import TRACKING, Trials
from ._verdict_text import verdict_blocks

_SHOWN_SPREADS = 4  # the width of a histogram, in distances from the worst run to the median one


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `verify` found. `print` shows it in plain words."""

    _trials: Trials
    _kind: str
    _space: Space
    _evidence: Evidence
    _worst: Tried
    _is_calibrated: bool

    def __repr__(self) -> str:
        return f"Verdict({self.title})"

    def __str__(self) -> str:
        return "\n\n".join(map(str, [self.title, *self.blocks()]))

    @property
    def holds(self) -> bool:
        """Whether no run broke a limit, stopped, failed or locked."""
        return self._evidence.tally.holds

    @property
    def margins(self) -> dict[str, float]:
        """What a calibration added to the margin of each limit, by the limit's name."""
        return dict(self._evidence.margins)

    @property
    def title(self) -> str:
        """The target, the controller and the outcome."""
        outcome = "holds" if self.holds else "does not hold"
        added = " with the margins below" if any(self.margins.values()) else ""
        return f"{self._trials._target.name}, {self._kind}: the design {outcome}{added}"

    def blocks(self) -> list[str | TextTable]:
        """Return the verdict as paragraphs and tables."""
        return verdict_blocks(self.metrics())

    def to_json(self) -> str:
        """Return `metrics` as JSON."""
        return json.dumps(self.metrics(), indent=2, allow_nan=False)

    def metrics(self) -> dict[str, Any]:
        """Return the figures, as `optctl verify --json` prints them."""
        evidence, tally, target = self._evidence, self._evidence.tally, self._trials._target
        texts = [limit.text for limit in self._trials._limits]
        errors = [float(run.figures[TRACKING]) for run in tally.sample if TRACKING in run.figures]
        metrics = {
            "target": target.name,
            "kind": self._kind,
            "holds": self.holds,
            "runs": tally.runs.total(),
            "phases": {k: {"runs": n, "bad_runs": tally.bad[k]} for k, n in tally.runs.items()},
            "limits": {
                limit.text if texts.count(limit.text) == 1 else limit.name: self._kept(limit)
                for limit in self._trials._limits
            },
            "faults": {
                fault: {"runs": tally.faults[fault], "first": tally.first[fault].figures[fault]}
                for fault in FAULTS
                if fault in tally.first
            },
            "risk": tally.risk(evidence.confidence),
            "confidence": CONFIDENCE,
            "seeds": [evidence.seeds[0], evidence.seeds[-1]],
            "conditions": self._conditions(),
            "proved": self._proved,
            "tracking_error_percent": float(np.mean(errors)) if errors else None,
            "worst_run": self._worst_run(),
        }
        return metrics | ({"calibration": self._calibration} if self._is_calibrated else {})

    def worst_run(self) -> Result:
        """Return the traces of the worst run. If it is bad, it has as few steps as keep it so."""
        return self._trials.simulate(self._worst.case, self.margins)

    def plots(self) -> Plots:
        """Yield the report's plots with their headings."""
        tally, plant = self._evidence.tally, self._trials._target.plant()
        if self._worst.fault != "failed":
            results = {"worst run": self.worst_run()}
            asked = [name.removesuffix("_ref") for name in self._space.ranges]
            signals = list(dict.fromkeys([*limited_terms(results), *asked]))[:MOST_PANELS]
            yield "The worst run", chart(results, signals, getattr(plant, "ranges", {}))
        for limit in self._trials._limits[:MOST_PANELS] if tally.sample else ():
            # Runs that stay far from the limit would squeeze the others into one bar.
            worst = tally.worst_margin(limit.name)
            far = worst + _SHOWN_SPREADS * (tally.spread(limit.name) or np.inf)
            near = [run for run in tally.sample if run.margin(limit.name) <= far]
            margins = [run.margin(limit.name) for run in near]
            left_out = len(tally.sample) - len(near)
            label = "random runs" + f", but for {left_out:,} far from the limit" * bool(left_out)
            strongest = list(tally.influences(limit.name, self._space.free))[:1]
            figure, panels = new_figure(1, 1 + len(strongest))
            panels[0].hist(np.round(margins, 12), bins=30, label=label)
            panels[0].axvline(worst, color="C1", label="the worst of all runs")
            panels[0].axvline(-limit.tolerance, label="the limit", **LIMIT_LINE)
            panels[0].set(xlabel="worst margin of a run", ylabel="runs")
            panels[0].legend(fontsize="small")
            for name in strongest:
                values = [run.case.values[name] for run in near]
                panels[1].scatter(values, margins, s=10, alpha=0.6)
                panels[1].axhline(-limit.tolerance, **LIMIT_LINE)
                panels[1].set(xlabel=plain(name), ylabel="worst margin of a run")
            heading = ", and the value that matters most" if strongest else ""
            yield f"{limit.name}: the spread of its margin{heading}", figure

    @staticmethod
    def check_room(target: Target, folder: Path, is_calibrated: bool) -> None:
        """Raise if `write` would overwrite the design file itself."""
        for name in ("worst.toml", "design.toml")[: 1 + is_calibrated]:
            if target.path and (folder / name).resolve() == target.path.resolve():
                raise InputError(f"this would overwrite {target.path}; choose another folder")

    def write(self, directory: PathLike) -> list[Path]:
        """Write `report.html` and `verdict.json`, and return the paths.

        A design file also gets `worst.toml`, and `design.toml` if a calibration holds.
        """
        from optctl.design import calibrated_design, replayed_design

        folder, target = Path(directory), self._trials._target
        self.check_room(target, folder, self._is_calibrated)
        texts = {"verdict.json": self.to_json() + "\n"}
        if target.path:
            worst = self._worst_run()
            seed = {"seed": worst["seed"]} if self._space.is_noisy else {}
            run = {"kind": self._kind, **seed, "values": worst["values"]}
            texts["worst.toml"] = replayed_design(
                target.path, folder, self.margins, run, worst["profile"]
            )
            if self._is_calibrated and self.holds:
                texts["design.toml"] = calibrated_design(target.path, folder, self.margins)
        written = [write_atomic(folder / name, text) for name, text in texts.items()]
        report = write_report(folder / "report.html", self.title, self.blocks(), self.plots())
        return [report, *written]

    def _kept(self, limit: Any) -> dict[str, Any]:
        tally, name = self._evidence.tally, limit.name
        margins = [run.margin(name) for run in tally.sample]
        return {
            "name": name,
            "worst_margin": min(tally.worst_margin(name), self._worst.margin(name)),
            "median_margin": float(np.median(margins)) if margins else None,
            "broken_runs": tally.broken[name],
            "tolerance": limit.tolerance,
            "influences": tally.influences(name, self._space.free),
        }

    def _conditions(self) -> dict[str, Any]:
        space, target = self._space, self._trials._target
        controller = self._trials._controller(self._kind, self.margins, {})
        read = controller.ports.measurements if controller else ()
        return {
            "plant": dict(space.vary),
            "noise": dict(target.noise),
            "relative_noise": dict(target.relative_noise),
            "noise_not_read": [k for k in (*target.noise, *target.relative_noise) if k not in read],
            "demands": dict(space.ranges),
            "demands_stated": bool(target.demands),
            "start": dict(space.start),
            "dwell": space.dwell,
            "duration": space.duration,
            "return": space.settling,
            "profiles": list(space.profiles),
            "profile_share": space.profile_share,
            "preview": self._kind in target.previewed,
        }

    def _worst_run(self) -> dict[str, Any]:
        run, cause = self._worst, self._evidence.tally.culprit()[1]
        values = dict(run.case.values)
        profile = values.pop(PROFILE, None)
        if profile is None:
            steps = steps_profile(values.pop(STEPS))
            levels = {name: column[:-1].tolist() for name, column in steps.columns.items()}
            profile = {"time": steps.time[:-1].tolist(), "values": levels}
            profile["duration"] = steps.duration
        return {
            "cause": cause,
            "margin": run.figures.get(cause) if cause not in FAULTS else None,
            "time": run.figures.get(time_of(cause)),
            "seed": run.case.seed,
            "values": values,
            "profile": profile,
        }

    @cached_property
    def _proved(self) -> list[str]:
        """The limits that a governor's set keeps on its linear model; the set is checked here."""
        controller = self._trials._controller(self._kind, self.margins, {})
        parts = getattr(controller, "stages", [getattr(controller, "governor", controller)])
        proved = []
        for part in parts:
            if admissible := getattr(part, "admissible", None):
                admissible.verify()
                proved += [
                    limit.text if limit.is_linear else f"the tangent of {limit.text}"
                    for limit in admissible.limits
                ]
        return proved

    @cached_property
    def _calibration(self) -> dict[str, Any]:
        target, costs = self._trials._target, {}
        for name in self._space.profiles or target.profiles[:1]:
            before, after = (self._nominal_error(name, m) for m in ({}, self.margins))
            costs[name] = {"before": before, "after": after}
        obstacle = self._evidence.obstacle
        return {"margins": self.margins, "tracking_error_percent": costs, "obstacle": obstacle}

    def _nominal_error(self, profile: str, margins: Mapping[str, float]) -> float | None:
        """Return the tracking error on the nominal plant, with its noise."""
        try:
            result = self._trials.simulate(Case(0, {PROFILE: profile}), margins)
        except OptctlError:
            return None
        return self._trials._target.tracking_error(result)
