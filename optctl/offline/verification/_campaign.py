"""Corners, random runs and a search; and the least margins with which they all hold."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError
from optctl.offline.sweeps import Case, least_margins, margin_step

from ._runner import Runner
from ._search import search
from ._space import Space
from ._tally import RANDOM, Tally

CONFIDENCE = 0.95
RESERVE = 0.25  # of a margin
_PRECISION = 0.05  # of a least margin
_SMALLEST = 0.05  # of the spread of the runs; the next search would break any smaller margin
_FEWEST_CORNERS, _FEWEST_SEARCHED = 32, 100
_BATCH = 250  # the random cases that are made at a time
_FITTING_RUNS = 100
_MOST_ROUNDS = 10
_FITTED_A_LIMIT = 3  # of each round's worst runs


@dataclass(frozen=True)
class Evidence:
    """What one campaign found.

    Attributes:
        tally: Its runs.
        margins: What was added to each limit's margin for them.
        seeds: Those of its random runs.
        confidence: At which `tally.risk` is right with 95 %, given that earlier ones have failed.
        obstacle: Why a calibration gave up; empty if it did not.
    """

    tally: Tally
    margins: Mapping[str, float]
    seeds: range
    confidence: float = CONFIDENCE
    obstacle: str = ""


@dataclass
class Campaign:
    """Tries to break limits, which may each be passed by its tolerance.

    Attributes:
        seed: The next seed that no random run has had.
    """

    runner: Runner
    space: Space
    tolerances: Mapping[str, float]
    seed: int = 0

    def attack(
        self,
        runs: int,
        margins: Mapping[str, float],
        suspects: Sequence[Case] = (),
        searched: int | None = None,
        gives_up: bool = False,
    ) -> Evidence:
        """Run the corners and the suspects, so many random cases, and a search from the worst.

        If it `gives_up`, it leaves out the remaining random cases after a bad run. Half of the
        search then comes early, since that is what finds most bad runs.
        """
        runner, tally = self.runner, Tally(self.tolerances)
        seeds = range(self.seed, self.seed + runs)
        self.seed += runs
        corners = [*self.space.corners(seeds[0], max(_FEWEST_CORNERS, runs // 8)), *suspects]
        with runner.phase("corners", len(corners)):
            for run in runner.tried(corners, margins):
                tally.add(run)
        searched = searched or max(_FEWEST_SEARCHED, runs // 4)
        halves = [(seeds, searched)]
        if gives_up and runs > _BATCH:
            halves = [(seeds[:_BATCH], searched // 2), (seeds[_BATCH:], searched - searched // 2)]
        for part, tries in halves:
            with runner.phase(RANDOM, len(part)):
                for first in range(0, len(part), _BATCH):
                    if gives_up and tally.runs[RANDOM] and not tally.holds:
                        break
                    cases = [self.space.random(seed) for seed in part[first : first + _BATCH]]
                    for run in runner.tried(cases, margins):
                        tally.add(run)
            with runner.phase("search", tries):
                search(self.space, tally, partial(runner.tried, margins=margins), tries, part[0])
        return Evidence(tally, margins, seeds[: tally.runs[RANDOM]])

    def calibrate(self, runs: int) -> Evidence:
        """Return an attack that holds, with the least margins and a reserve; or else the last.

        Small attacks collect the runs that the margins are fitted to, and one of full size confirms
        them. Confirmation k spends `1 / 2 ** k` of the doubt that the confidence allows, so that
        trying again does not flatter the bound.
        """
        names, confirmations = list(self.tolerances), 0
        suspects: list[Case] = []
        least = steps = np.zeros(len(names))
        found = self.attack(min(runs, _FITTING_RUNS), dict.fromkeys(names, 0.0))
        for rounds in count():
            if found.tally.holds:
                confirmations += 1
                found = self.attack(runs, found.margins, suspects, gives_up=True)
                found = replace(found, confidence=1 - (1 - CONFIDENCE) / 2**confirmations)
            if found.tally.holds:
                return found
            if not (broken := found.tally.broken):
                run, fault = found.tally.culprit()
                cause = f"a run {fault} although it kept every limit: {run.figures[fault]}"
                return replace(found, obstacle=cause)
            if rounds == _MOST_ROUNDS:
                break
            worst = (found.tally.worst[name][:_FITTED_A_LIMIT] for name in names if name in broken)
            suspects += [run.case for few in worst for run in few]
            # A limit's resolution is set by its first violation.
            sizes = [margin_step(found.tally.worst_margin(name)) / 10 for name in names]
            steps = np.where(least > 0, steps, sizes)
            try:
                with self.runner.phase("margins", 8 * len(suspects)):
                    fit = partial(least_margins, partial(self._slacks, suspects), names)
                    last, least = least, fit(least, steps, _PRECISION)
                    if (least == last).all():  # the reserve itself broke a run, so go on past it
                        past = [found.margins[k] * (k in broken) for k in names]
                        least = fit(np.maximum(least, past), steps, _PRECISION)
            except InfeasibleError as error:
                return replace(found, obstacle=str(error))
            spreads = [found.tally.spread(name) * (name in broken) for name in names]
            least = np.maximum(least, _SMALLEST * np.array(spreads))
            margins = dict(zip(names, map(_with_reserve, least), strict=True))
            before, found = found, self.attack(min(runs, _FITTING_RUNS), margins, suspects)
            if not found.tally.worst:
                cause = str(found.tally.culprit()[0].figures["failed"])
                cause = f"the least ones leave no room for a reserve: {cause}"
                return replace(before, obstacle=cause)
        cause = f"each of {_MOST_ROUNDS} rounds of margins met new runs that break a limit"
        return replace(found, obstacle=cause)

    def _slacks(self, cases: Sequence[Case], margins: Array) -> Array:
        """Return how far the worst of some cases stays from breaking each limit."""
        runs = self.runner.tried(cases, dict(zip(self.tolerances, margins.tolist(), strict=True)))
        if failed := [run for run in runs if run.fault == "failed"]:
            raise InfeasibleError(str(failed[0].figures["failed"]))
        limits = self.tolerances.items()
        return np.array([min(run.margin(name) for run in runs) + room for name, room in limits])


def _with_reserve(margin: float) -> float:
    """Return a margin with its reserve, rounded up to two digits."""
    if not margin:
        return 0.0
    step = margin_step(margin * (1 + RESERVE))
    return float(f"{math.ceil(margin * (1 + RESERVE) / step - 1e-9) * step:.12g}")
