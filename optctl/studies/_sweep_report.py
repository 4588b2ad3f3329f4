"""The summary of a target's sweep: a table for each limit, the worst cases, and plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl import new_figure
from optctl._core.plotting import LIMIT_LINE
from optctl.offline import SweepResult
from optctl.report import TextTable

from ._study import shown, shown_figure, shown_margin
from ._trials import TRACKING, Trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORST = 3
_MOST_PLOTTED = 8
_ROUNDING = 1e-9


@dataclass(frozen=True)
class SweepReport:
    """A sweep of `trials` over `grid`, summed up for each grid point."""

    trials: Trials
    grid: Mapping[str, Sequence[Any]]
    result: SweepResult

    @property
    def title(self) -> str:
        """The target and the number of runs."""
        return f"{self.trials._target.name}: {len(self.result.runs)} runs"

    def _groups(self) -> Iterator[tuple[dict[str, Any], SweepResult]]:
        size = int(np.prod([len(levels) for levels in self.grid.values()]))
        for i, values in enumerate(product(*self.grid.values())):
            yield dict(zip(self.grid, values, strict=True)), SweepResult(self.result.runs[i::size])

    def summary(self) -> list[dict[str, Any]]:
        """Return the figures of each grid point, as values that JSON can hold."""
        points = []
        for values, runs in self._groups():
            finished = [run for run in runs.runs if not run.error]
            names = [TRACKING, *(finished[0].figures if finished else ())]
            limits = [limit.name for limit in self.trials._limits]
            points.append(
                {
                    "values": values,
                    "runs": len(runs.runs),
                    "failed": [{"seed": run.case.seed, "error": run.error} for run in runs.failed],
                    "stopped": [
                        {"seed": run.case.seed, "cause": run.figures["stopped"]}
                        for run in finished
                        if "stopped" in run.figures
                    ],
                    "limits": {name: _kept(runs, name) for name in limits if finished},
                    "means": {
                        name: _mean(runs, name)
                        for name in names
                        if finished and name not in (*limits, "stopped")
                    },
                }
            )
        return points

    def blocks(self) -> list[str | TextTable]:
        """Return the summary as tables and sentences."""
        points = self.summary()
        names = list(self.grid)
        texts = tuple(range(len(names)))
        labels = [[shown(point["values"][name]) for name in names] for point in points]
        blocks: list[str | TextTable] = []
        for limit in self.trials._limits:
            rows: list[list[str]] = []
            flagged = set()
            for label, point in zip(labels, points, strict=True):
                if kept := point["limits"].get(limit.name):
                    flagged |= {(len(rows), len(names) + j) for j in (0, 2) if kept["broken"]}
                    finished = point["runs"] - len(point["failed"])
                    seeds = ", ".join(str(case["seed"]) for case in kept["worst_cases"])
                    margins = (shown_margin(kept[key]) for key in ("worst_margin", "median_margin"))
                    rows.append([*label, *margins, f"{kept['broken']} of {finished}", seeds])
            header = [*names, "worst margin", "median", "runs that break it", "worst seeds"]
            blocks += [
                f"Limit {limit.name}; a negative margin is a violation:",
                TextTable(header, rows, frozenset(flagged), texts),
            ]
        figures = list(dict.fromkeys(name for point in points for name in point["means"]))
        means = [
            [*label, *(shown_figure(point["means"].get(name)) for name in figures)]
            for label, point in zip(labels, points, strict=True)
        ]
        blocks += ["Means over the runs:", TextTable([*names, *figures], means, text_columns=texts)]
        for label, point in zip(labels, points, strict=True):
            for key, why in (("stopped", "cause"), ("failed", "error")):
                for text, number in Counter(run[why] for run in point[key]).most_common(_WORST):
                    seed = next(run["seed"] for run in point[key] if run[why] == text)
                    blocks.append(
                        f"{', '.join(label)}: {number} {key}, first at seed {seed}: {text}."
                    )
        return [*blocks, "To see a run's traces, repeat the command with --replay SEED."]

    def plots(self) -> Iterator[tuple[str, Figure]]:
        """Yield, for each limit, its margin's distribution and its margin against tracking."""
        groups = [
            (", ".join(shown(v) for name, v in values.items() if len(self.grid[name]) > 1), runs)
            for values, runs in self._groups()
            if len(runs.failed) < len(runs.runs)
        ]
        if len(groups) > _MOST_PLOTTED:
            groups = [("", self.result)]
        for limit in self.trials._limits if groups else ():
            figure, (spread, against) = new_figure(1, 2)
            for label, runs in groups:
                runs.plot(limit.name, ax=spread, label=label)
                if _mean(runs, TRACKING) is not None:
                    runs.plot(limit.name, against=TRACKING, ax=against)
            spread.axvline(0, **LIMIT_LINE)
            against.set_visible(against.has_data())
            against.axhline(0, **LIMIT_LINE)
            spread.set_xlabel("worst margin of a run")
            against.set_ylabel("worst margin of a run")
            if len(groups) > 1:
                spread.legend().remove()
                figure.legend(loc="outside upper left", ncols=4, fontsize="small", frameon=False)
            yield f"{limit.name}: the margin's distribution, and margin against tracking", figure


def _mean(runs: SweepResult, name: str) -> float | None:
    """Return a figure's mean, or None if some finished run does not have it."""
    has_all = all(name in run.figures for run in runs.runs if not run.error)
    return float(runs[name].mean()) if has_all else None


def _kept(runs: SweepResult, name: str) -> dict[str, Any]:
    margins = runs[name]
    return {
        "worst_margin": float(margins.min()),
        "median_margin": float(np.median(margins)),
        "broken": int((margins < -_ROUNDING).sum()),
        "worst_cases": [
            {"seed": run.case.seed, "margin": run.figures[name], "values": run.case.values}
            for run in runs.worst(name, _WORST)
        ],
    }
