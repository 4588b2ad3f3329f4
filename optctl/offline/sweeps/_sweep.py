"""Sweeps: one function over a grid and random draws, in parallel, with nothing lost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl._core.arrays import Array, as_count
from optctl._core.atomic import PathLike
from optctl._core.names import indices_of, unknown_name
from optctl._core.plotting import panels_for, plain
from optctl._core.progress import progress

from ._cases import Case, Cases
from ._journal import Journal, sole_writer
from ._workers import Figures, Run, outcomes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, slots=True)
class SweepRun:
    """A finished case.

    Attributes:
        case: Its seed and values; calling the sweep's function on it repeats the run.
        figures: What that function returned; empty if it failed.
        error: Why it failed; empty if it did not.
    """

    case: Case
    figures: Figures
    error: str


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The runs of a sweep, in the order of their cases. `result[name]` is a figure or a value of
    each run that did not fail."""

    runs: tuple[SweepRun, ...]

    def __repr__(self) -> str:
        return f"SweepResult({len(self.runs)} runs, {len(self.failed)} failed)"

    def __getitem__(self, name: str) -> Array:
        known = [{**run.case.values, **run.figures} for run in self.runs if not run.error]
        if any(name not in entries for entries in known):
            raise unknown_name("figure", name, next(e for e in known if name not in e))
        return np.array([entries[name] for entries in known])

    @classmethod
    def read(cls, path: PathLike) -> SweepResult:
        """Return the runs in a sweep's file, finished or not."""
        runs = _read(Journal(path))
        return cls(tuple(runs[index] for index in sorted(runs)))

    @property
    def failed(self) -> tuple[SweepRun, ...]:
        """The runs that raised, or whose process died."""
        return tuple(run for run in self.runs if run.error)

    def where(self, values: Mapping[str, Any]) -> SweepResult:
        """Return the runs whose cases have these values."""
        if self.runs:
            indices_of(values, list(self.runs[0].case.values), "value of a case")
        wanted = values.items()
        return SweepResult(tuple(run for run in self.runs if run.case.values.items() >= wanted))

    def worst(self, figure: str, count: int = 5) -> tuple[SweepRun, ...]:
        """Return the runs in which a figure, such as a margin, is lowest."""
        finished = [run for run in self.runs if not run.error]
        return tuple(
            finished[i] for i in np.argsort(self[figure], kind="stable")[: as_count(count, "count")]
        )

    def plot(
        self, figure: str, against: str | None = None, *, ax: Axes | None = None, label: str = ""
    ) -> Axes:
        """Draw a figure's distribution, or each run's figure against another figure or value."""
        (panel,) = panels_for(ax)
        values, name = self[figure], plain(label) or None
        if against is None:
            panel.hist(values, bins=min(40, 1 + int(len(values) ** 0.5)), alpha=0.6, label=name)
            panel.set(xlabel=plain(figure), ylabel="runs")
        else:
            panel.scatter(self[against], values, s=12, alpha=0.6, label=name)
            panel.set(xlabel=plain(against), ylabel=plain(figure))
        if label:
            panel.legend(fontsize="small")
        return panel


def sweep(
    run: Run,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    vary: Mapping[str, tuple[float, float]] | None = None,
    samples: int = 1,
    seed: int = 0,
    path: PathLike | None = None,
    label: Any = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """Call `run` on every point of a grid, `samples` times each, with seeded random draws.

    The results do not depend on where or in what order the runs are done. A run that fails is
    recorded, and the rest go on.

    Args:
        run: Takes a `Case`, and returns figures (numbers or text) by name.
        grid: The values of each name that is stepped through.
        vary: `(lowest, highest)` of each name that is drawn, uniformly.
        samples: How many seeds each grid point gets: `seed`, `seed + 1`, ...
        seed: The first seed.
        path: A file that takes each run as it finishes. Runs that it has already are not done
            again, so repeating the call resumes a sweep, or extends it to more samples.
            A second sweep is refused while one is writing it.
        label: Anything that JSON can hold and that tells what `run` does; a file with another
            label is refused.
        jobs: How many processes; by default one for each core. 1 runs in this process.
        scheduler: The address of a Dask scheduler, to run on its workers.

    Examples:
        >>> def run(case):
        ...     return {"margin": 1 - case.values["gain"] * case.values["mass"]}
        >>> grid, vary = {"gain": [0.5, 1]}, {"mass": (0.9, 1.1)}
        >>> result = sweep(run, grid=grid, vary=vary, samples=20, jobs=1)
        >>> len(result.runs), result.worst("margin")[0].case.values["gain"]
        (40, 1)
    """
    cases = Cases(grid, vary, samples, seed)
    jobs = None if jobs is None else as_count(jobs, "jobs")
    with nullcontext() if path is None else sole_writer(path):
        journal = None if path is None else Journal(path, {**cases.definition(), "label": label})
        runs = _read(journal) if journal else {}
        missing = [index for index in range(len(cases)) if index not in runs]
        with progress("sweeping", len(missing)) as report:
            finishing = outcomes(run, ((index, cases[index]) for index in missing), jobs, scheduler)
            for done, (index, figures, error) in enumerate(finishing if missing else (), start=1):
                case = cases[index]
                if journal:
                    record = {"index": index, **vars(case), "figures": figures, "error": error}
                    journal.append(record)
                runs[index] = SweepRun(case, figures, error)
                report(done)
    return SweepResult(tuple(runs[index] for index in range(len(cases))))


def _read(journal: Journal) -> dict[int, SweepRun]:
    return {
        entry["index"]: SweepRun(
            Case(entry["seed"], entry["values"]), entry["figures"], entry["error"]
        )
        for entry in journal.records()
    }
