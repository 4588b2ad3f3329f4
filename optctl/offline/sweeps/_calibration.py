"""The least tightening of limits that holds over sampled plants, confirmed on fresh ones."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_count, as_positive, as_vector
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.progress import progress

from ._cases import Case, Cases
from ._workers import Figures, outcomes

_KEPT = 4  # of the worst cases for each limit, on which the search runs
_MOST_STEPS = 25
_BOLDER = 1.3  # each rise over the last, since a margin may mend less than its own size
_MOST_ROUNDS = 8
_MOST_CONFIRMATIONS = 4
_ROUNDING = 1e-12  # a governor rides on its limit, and rounding puts it to either side


@dataclass(frozen=True)
class Calibration:
    """What `calibrate_margins` found.

    Attributes:
        margins: The tightening of each limit, for `Limit(text, margin=)`.
        worst: Each limit's worst margin in the fresh runs that confirmed it; none is negative.
        samples: How many seeds the margins were fitted to.
        fresh_seeds: The seeds of the confirmation.
        attempts: How many confirmations there were; the cases that broke one were fitted too.
        confidence: That of `risk`.
        risk: An upper bound on the chance that a further random plant breaks any limit.
    """

    margins: Mapping[str, float]
    worst: Mapping[str, float]
    samples: int
    fresh_seeds: range
    attempts: int
    confidence: float
    risk: float

    def __str__(self) -> str:
        lines = [
            f"{name}: tighten by {margin:g}; worst fresh margin {self.worst[name]:+.3g}"
            for name, margin in self.margins.items()
        ]
        seeds = self.fresh_seeds
        return "\n".join(lines) + (
            f"\nFitted to {self.samples} seeds; no limit broke in {len(seeds)} fresh ones "
            f"({seeds[0]} to {seeds[-1]}, attempt {self.attempts}). With "
            f"{100 * self.confidence:g} % confidence, at most {100 * self.risk:.2g} % of such "
            "plants break one."
        )


def calibrate_margins(
    run: Callable[[Case, Mapping[str, float]], Figures],
    limits: Iterable[str],
    *,
    vary: Mapping[str, tuple[float, float]] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    samples: int = 300,
    confirm: int = 300,
    confidence: float = 0.95,
    resolution: float | Mapping[str, float] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Calibration:
    """Return the least margins with which no sampled case breaks a limit.

    The margins are searched on the worst few cases, and checked on all. Then `confirm` fresh seeds
    are run. If one breaks a limit, its cases join the fit and new fresh seeds are drawn. With no
    failure among N, the chance of one is at most `1 - a ** (1 / N)`, where attempt k spends
    `a = (1 - confidence) / 2 ** k`, so that trying again does not flatter the bound.

    Args:
        run: Takes a `Case` and the margin of each limit, designs for them, and returns each limit's
            worst margin to its own, untightened bound. One within 1e-12 of 0 counts as 0.
        limits: The limits' names.
        vary: As for `sweep`, like `grid`, `seed`, `jobs` and `scheduler`.
        grid: Conditions, such as profiles, that every sampled plant must pass.
        samples: The number of seeds to fit to.
        confirm: The number of fresh seeds.
        confidence: That of the stated risk.
        resolution: Margins are multiples of this; by default a power of ten, 1 to 10 % of the worst
            violation without a margin.

    Raises:
        InfeasibleError: If a run fails, or tightening does not mend a violation.

    Examples:
        >>> def run(case, margins):
        ...     return {"level": margins["level"] - case.values["bias"]}
        >>> found = calibrate_margins(run, ["level"], vary={"bias": (0, 0.2)}, jobs=1)
        >>> found.margins, round(found.risk, 3)
        ({'level': 0.2}, 0.012)
    """
    names = [limits] if isinstance(limits, str) else list(limits)
    if as_positive(confidence, "confidence") >= 1 or not names:
        raise InputError("give one limit or more, and a confidence below 1, such as 0.95")
    confirm = as_count(confirm, "confirm")
    steps = None if resolution is None else _given_steps(resolution, names)
    search = _Search(run, names, None if jobs is None else as_count(jobs, "jobs"), scheduler)
    fitted = list(Cases(grid, vary, samples, seed))
    margins = np.zeros(len(names))
    slacks = search.slacks(fitted, margins)
    if steps is None:
        steps = np.array([margin_step(worst) for worst in slacks.min(axis=0)])
    for attempt in range(1, _MOST_CONFIRMATIONS + 1):
        margins = search.fit(fitted, slacks, margins, steps)
        first = seed + samples + (attempt - 1) * confirm
        fresh = list(Cases(grid, vary, confirm, first))
        slacks = search.slacks(fresh, margins)
        if (slacks >= 0).all():
            return Calibration(
                dict(zip(names, margins.tolist(), strict=True)),
                dict(zip(names, slacks.min(axis=0).tolist(), strict=True)),
                first - seed,
                range(first, first + confirm),
                attempt,
                confidence,
                1 - ((1 - confidence) / 2**attempt) ** (1 / confirm),
            )
        slacks = np.vstack([np.zeros((len(fitted), len(names))), slacks])
        fitted += fresh
    raise InfeasibleError(
        f"fresh samples broke a limit in each of {_MOST_CONFIRMATIONS} confirmations; fit to more "
        "samples than you confirm on"
    )


def _given_steps(given: float | Mapping[str, float], names: list[str]) -> Array:
    if isinstance(given, Mapping) and set(given) != set(names):
        raise InputError(f"resolution must be one number, or one for each of {', '.join(names)}")
    values = [given[name] for name in names] if isinstance(given, Mapping) else given
    steps = as_vector(values, "resolution", len(names), broadcast=True)
    as_positive(steps.min(), "resolution")
    return steps


def with_margins(run: Any, margins: Mapping[str, float], case: Case) -> Figures:
    """Call `run`; with its first two arguments bound, this is what a sweep runs."""
    return run(case, margins)


@dataclass
class _Search:
    run: Callable[[Case, Mapping[str, float]], Figures]
    names: list[str]
    jobs: int | None
    scheduler: str | None

    def slacks(self, cases: Sequence[Case], margins: Array) -> Array:
        """Return each case's worst margin to each limit."""
        by_name = dict(zip(self.names, margins.tolist(), strict=True))
        run, table = partial(with_margins, self.run, by_name), np.zeros((len(cases), len(by_name)))
        with progress("calibrating", len(cases)) as report:
            finishing = outcomes(run, enumerate(cases), self.jobs, self.scheduler)
            for done, (index, figures, error) in enumerate(finishing, start=1):
                if error or not by_name.keys() <= figures.keys():
                    raise InfeasibleError(
                        f"the run with seed {cases[index].seed} and the margins {by_name} failed "
                        f"({error or 'it did not return every limit'}); narrow the ranges, or mend "
                        "the design"
                    )
                table[index] = [figures[name] for name in self.names]
                report(done)
        return np.where(np.abs(table) < _ROUNDING, 0.0, table)

    def fit(self, cases: Sequence[Case], slacks: Array, margins: Array, steps: Array) -> Array:
        """Return margins that hold on all cases, given the slacks under the present ones."""
        critical: set[int] = set()
        rounds = 0
        while (slacks < 0).any():
            if (rounds := rounds + 1) > _MOST_ROUNDS:
                raise InfeasibleError(
                    "each margin that mends some cases breaks others; narrow the ranges"
                )
            critical.update(np.argsort(slacks, axis=0, kind="stable")[:_KEPT].ravel().tolist())
            worst = partial(self._worst, [cases[i] for i in sorted(critical)])
            margins = least_margins(worst, self.names, margins, steps)
            slacks = self.slacks(cases, margins)
        return margins

    def _worst(self, cases: Sequence[Case], margins: Array) -> Array:
        return self.slacks(cases, margins).min(axis=0)


def margin_step(size: float) -> float:
    """Return the power of ten that is 1 to 10 % of a violation."""
    return 10.0 ** (math.floor(math.log10(abs(size) or 1e-6)) - 1)


def least_margins(
    slacks: Callable[[Array], Array],
    names: Sequence[str],
    start: Array,
    steps: Array,
    precision: float = 0.0,
) -> Array:
    """Raise margins by what is missing until no slack is negative, then bisect each one down.

    `slacks` raises `InfeasibleError` for margins that leave no design. The result is in `steps`,
    and may exceed the least by the share `precision`.
    """
    refusal = ""

    def at(units: Array) -> Array:
        return np.array([float(f"{margin:.12g}") for margin in units * steps])

    def tried(units: Array) -> Array | None:
        nonlocal refusal
        try:
            return slacks(at(units))
        except InfeasibleError as error:
            refusal = f" With more, {error}."
            return None

    units = np.round(start / steps)
    failing, worst, boldness = units - 1, slacks(at(units)), 1.0
    for _ in range(_MOST_STEPS):
        if (worst >= 0).all():
            break
        rise = np.ceil(boldness * np.maximum(-worst, 0) / steps - 1e-9).clip(worst < 0, None)
        if (found := tried(units + rise)) is not None:
            units, worst, boldness = units + rise, found, boldness * _BOLDER
        elif rise.max() > 1:
            boldness /= 4
        else:
            break
    if (worst < 0).any():
        i = int((worst / steps).argmin())
        raise InfeasibleError(
            f"tightening {names[i]!r} does not keep it: with a margin of {at(units)[i]:.3g} it is "
            f"still passed by {-worst[i]:.3g}.{refusal} The controller cannot act on the cause in "
            "time; slow the demand, narrow the ranges, or relax the limit"
        )
    for i in range(len(units)):
        is_first = True
        while units[i] - failing[i] > max(1, precision * units[i]):
            trial = units.copy()
            trial[i] = (units[i] + failing[i]) // 2
            if is_first:  # what was missing is often just what is needed
                trial[i] = max(trial[i], units[i] - max(1, int(precision * units[i])))
                is_first = False
            holds = (found := tried(trial)) is not None and (found >= 0).all()
            (units if holds else failing)[i] = trial[i]
    return at(units)
