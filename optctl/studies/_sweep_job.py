"""What `optctl sweep` does with a target: sweep it, calibrate its margins, or replay a seed."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from optctl import InputError
from optctl._core.atomic import write_atomic
from optctl._core.names import indices_of
from optctl.offline import Case, calibrate_margins, sweep
from optctl.offline.sweeps import Cases
from optctl.report import TextTable, write_report

from ._compare import Comparison, chosen_kinds, preview_notes
from ._study import shown
from ._sweep_report import SweepReport
from ._trials import Trials


@dataclass
class Output:
    """What to print as JSON or as text, and the files that were written."""

    json: str
    blocks: list[str | TextTable]
    written: list[Path] = field(default_factory=list)


class SweepJob:
    """The checked request of one `optctl sweep`."""

    def __init__(
        self,
        trials: Trials,
        kinds: Iterable[str],
        profiles: Sequence[str],
        steps: Mapping[str, Sequence[float]],
        vary: Mapping[str, tuple[float, float]],
    ) -> None:
        target = trials._target
        chosen = chosen_kinds(target, kinds)
        names = list(dict.fromkeys(profiles or target.profiles[:1]))
        tunings = [name for kind in chosen for name in target.tunings(kind)]
        indices_of([*steps, *vary], [*trials._plant_names(), *tunings], "parameter or tuning")
        self.trials, self.vary = trials, vary
        self.grid: dict[str, Sequence[Any]] = {"kind": chosen, "profile": names, **steps}
        self._cases: dict[str, Any] = {"grid": self.grid, "vary": vary}
        digest = hashlib.sha256(target.source)
        for profile in map(trials._profile, names):
            digest.update(np.round([profile.time, *profile.columns.values()], 6).tobytes())
        self._label = {
            "target": target.name,
            "limits": [[limit.text, limit.margin] for limit in trials._limits],
            "noise": trials._noise,
            "delay": trials._delay,
            "profiles and design": digest.hexdigest()[:16],
        }

    def run(self, samples: int, workers: Mapping[str, Any], out: Path | None) -> Output:
        """Sweep, and sum up."""
        journal: dict[str, Any] = {"path": out and out / "runs.jsonl", "label": self._label}
        result = sweep(self.trials, **self._cases, samples=samples, **journal, **workers)
        report = SweepReport(self.trials, self.grid, result)
        text = json.dumps(
            {"target": self.trials._target.name, "points": report.summary()}, indent=2
        )
        previews = preview_notes(self.trials._target, self.grid["kind"])
        blocks = [self._conditions(), *previews, *report.blocks()]
        output = Output(text, [report.title, *blocks])
        if out:
            write_atomic(out / "summary.json", text + "\n")
            output.written = [
                write_report(out / "report.html", report.title, blocks, report.plots())
            ]
        return output

    def calibrate(
        self, samples: int, confirm: int, workers: Mapping[str, Any], out: Path | None
    ) -> Output:
        """Find the least margins for the one kind of controller."""
        if len(self.grid["kind"]) > 1:
            raise InputError("--calibrate is for one controller; name it with --governor KIND")
        names = [limit.name for limit in self.trials._limits]
        found = calibrate_margins(
            self.trials, names, **self._cases, samples=samples, confirm=confirm, **workers
        )
        seeds = found.fresh_seeds
        text = json.dumps({**vars(found), "fresh_seeds": [seeds[0], seeds[-1]]}, indent=2)
        written = [write_atomic(out / "calibration.json", text + "\n")] if out else []
        return Output(text, [self._conditions(), str(found)], written)

    def replay(self, seed: int, out: Path | None) -> Output:
        """Run one seed with its traces: a comparison of the kinds at each other grid point."""
        plant = Cases(None, self.vary, 1, seed)[0].values
        others = {name: levels for name, levels in self.grid.items() if name != "kind"}
        output, replays = Output("", []), []
        for number, point in enumerate(product(*others.values()), start=1):
            values = {**dict(zip(others, point, strict=True)), **plant}
            results = {
                kind: self.trials.simulate(Case(seed, {**values, "kind": kind}))
                for kind in self.grid["kind"]
            }
            runs = Comparison(self.trials._profile(values["profile"]), results, self.trials._target)
            listed = ", ".join(f"{name} = {shown(value)}" for name, value in values.items())
            output.blocks += [f"{runs.title}, seed {seed}: {listed}", runs.table(), *runs.notes()]
            replays.append({"seed": seed, "values": values, "results": runs.metrics()})
            if out:
                output.written.append(runs.write(out / f"seed-{seed}-point-{number}"))
        output.json = json.dumps({"replays": replays}, indent=2)
        return output

    def _conditions(self) -> str:
        drawn = "; ".join(
            f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.vary.items()
        )
        noise = "With" if self.trials._noise else "Without"
        return f"{noise} noise; delay {self.trials._delay:g} s. Drawn: {drawn or 'nothing'}."
