"""What many runs showed, in memory that does not grow with their number."""

import bisect
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaincinv

from optctl.offline.sweeps import Case

FAULTS = ("failed", "stopped", "locked")  # figures whose text is the cause
RANDOM = "random"
_WORST_KEPT = 6
_SAMPLED = 2000  # random runs, for the plots and the correlations


def time_of(limit: str) -> str:
    """Return the name of the figure that tells when a limit's margin was least."""
    return f"time of {limit}"


@dataclass(frozen=True)
class Tried:
    """A finished run.

    Attributes:
        number: Its place among the runs, whichever finished first.
        phase: What chose it: `corners`, `random`, `search` and so on.
        case: Its seed and values.
        figures: Each limit's worst margin by name, when that was, and any of `FAULTS`.
    """

    number: int
    phase: str
    case: Case
    figures: Mapping[str, float | str]

    def margin(self, limit: str) -> float:
        """Return a limit's worst margin; infinity if the run failed before it had one."""
        return float(self.figures.get(limit, math.inf))

    @property
    def fault(self) -> str:
        """The first of `FAULTS` that it has, or an empty text."""
        return next((fault for fault in FAULTS if fault in self.figures), "")


@dataclass
class Tally:
    """Counts runs, and keeps the worst. The order in which they are added does not matter.

    Attributes:
        tolerances: By how much each limit may be passed.
        runs: The number of runs in each phase.
        bad: How many of them broke a limit or had a fault.
        broken: The number of runs that broke each limit.
        faults: The number of runs with each fault.
        worst: The few worst runs for each limit, the very worst first.
        first: The first run with each fault.
        sample: The first random runs, by number.
    """

    tolerances: Mapping[str, float]
    runs: Counter[str] = field(default_factory=Counter)
    bad: Counter[str] = field(default_factory=Counter)
    broken: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    worst: dict[str, list[Tried]] = field(default_factory=dict)
    first: dict[str, Tried] = field(default_factory=dict)
    sample: list[Tried] = field(default_factory=list)

    @property
    def holds(self) -> bool:
        """Whether no run broke a limit or had a fault."""
        return not self.bad.total()

    def breaks(self, run: Tried) -> list[str]:
        """Return the limits that a run broke."""
        return [name for name, allowed in self.tolerances.items() if run.margin(name) < -allowed]

    def add(self, run: Tried) -> None:
        """Count a run."""
        broken = self.breaks(run)
        self.runs[run.phase] += 1
        self.bad[run.phase] += bool(broken or run.fault)
        self.broken.update(broken)
        if run.fault:
            self.faults[run.fault] += 1
            if run.number <= self.first.get(run.fault, run).number:
                self.first[run.fault] = run
        if run.fault == "failed":
            return
        for name in self.tolerances:
            # Of equal runs the later wins, so that a search can drift across a plateau.
            kept = [*self.worst.get(name, ()), run]
            kept.sort(key=lambda one: (one.margin(name), -one.number))
            self.worst[name] = kept[:_WORST_KEPT]
        if run.phase == RANDOM:
            bisect.insort(self.sample, run, key=lambda one: one.number)
            del self.sample[_SAMPLED:]

    def risk(self, confidence: float) -> float:
        """Return the Clopper-Pearson upper bound on the chance that a random run is bad."""
        runs, bad = self.runs[RANDOM], self.bad[RANDOM]
        return 1.0 if bad == runs else float(betaincinv(bad + 1, runs - bad, confidence))

    def worst_margin(self, limit: str) -> float:
        """Return a limit's least margin in any run."""
        return self.worst[limit][0].margin(limit)

    def spread(self, limit: str) -> float:
        """Return how much less a limit's margin is in the worst run than in the median one."""
        worst = self.worst_margin(limit)
        return float(np.median([run.margin(limit) for run in self.sample] or worst)) - worst

    def distance(self, limit: str) -> float:
        """Return the worst run's room to a limit, over its `spread`."""
        worst, spread = self.worst_margin(limit), self.spread(limit)
        return (worst + self.tolerances[limit]) / spread if spread > 0 else math.inf

    def culprit(self) -> tuple[Tried, str]:
        """Return the worst run of all, with its limit or its fault."""
        if self.broken:
            limit = max(self.tolerances, key=self.broken.__getitem__)
        elif self.first:
            return next((self.first[fault], fault) for fault in FAULTS if fault in self.first)
        else:
            limit = min(self.tolerances, key=lambda name: (self._clips(name), self.distance(name)))
        return self.worst[limit][0], limit

    def _clips(self, limit: str) -> bool:
        """Return whether the worst runs all just reach a limit, as a saturated actuator does."""
        return all(run.margin(limit) == 0 for run in self.worst[limit])

    def influences(self, limit: str, names: list[str]) -> dict[str, float]:
        """Return the rank correlations of a margin with the plant's values, the strongest first.

        Those that chance explains are left out.
        """
        from scipy.stats import spearmanr

        margins = [run.margin(limit) for run in self.sample]
        if len(margins) < 10 or np.ptp(margins) < 1e-9 * np.abs(margins).max() + 1e-12:
            return {}
        tests = {k: spearmanr([run.case.values[k] for run in self.sample], margins) for k in names}
        found = {k: float(test.statistic) for k, test in tests.items() if test.pvalue < 0.01}
        return dict(sorted(found.items(), key=lambda item: -abs(item[1])))
