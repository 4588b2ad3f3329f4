"""`optctl verify`: a target under a campaign of runs that tries to break its limits."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from optctl import InputError, SizeLimitError
from optctl._core.arrays import as_count
from optctl._core.atomic import PathLike, check_folder
from optctl.offline import Case
from optctl.offline.verification import (
    FAULTS,
    PROFILE,
    STEPS,
    Campaign,
    Evidence,
    Tried,
    open_runner,
    shrink,
    time_of,
)
from optctl.simulation import Result

from ._catalog import find_target
from ._compare import chosen_kinds
from ._target import Target
from ._trials import TRACKING, Trials
from ._verdict import Verdict

USUAL_RUNS, MAX_RUNS = 300, 1_000_000
_FAR, _STILL = 0.1, 0.01  # of a demand's range
_PATIENCE = 5  # settling times, before a controller is called locked
_MOST_SHRUNK = 200  # steps of a given profile


def verify(
    target: PathLike,
    kind: str | None = None,
    *,
    runs: int = USUAL_RUNS,
    calibrate: bool = False,
    seed: int = 0,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], object] | None = None,
    run_fmu: bool = False,
) -> Verdict:
    """Try hard to break a design's limits, as `optctl verify` does.

    It runs the corners of the uncertainty, then random plants with noise under random demands,
    and then a search for the worst case. The result does not depend on where the runs are done.

    Args:
        target: As for `compare`.
        kind: The controller; by default the file's own, or a bundled target's most robust one.
        runs: The number of random runs. The corners and the search come on top.
        calibrate: Find the least margins that hold, add a reserve, and confirm them on fresh seeds.
        seed: That of the first random run.
        out: A folder that takes each run as it ends, and then the files of `Verdict.write`.
            The same call resumes there.
        jobs: How many processes; by default one for each core. 1 runs in this process.
        scheduler: The address of a Dask scheduler, to run on its workers.
        progress: Called after each run with the phase's name, the runs done in it, and their
            expected number. Whatever it raises ends the work, and is raised here.
        run_fmu: Whether the code of an FMU that a design file names may run.

    Examples:
        >>> import pathlib, tempfile
        >>> text = '''
        ... system = { dt = 1.0, A = 0.5, B = 0.5, inputs = ["r"], outputs = ["level"] }
        ... governor = { limits = ["level <= 1"] }
        ... demands = { r = [0, 2] }
        ... uncertainty = { gain = "10%" }
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "tank.toml").write_text(text)
        ...     verdict = verify(pathlib.Path(folder, "tank.toml"), runs=20, jobs=1)
        >>> verdict.holds, round(verdict.metrics()["limits"]["level <= 1"]["worst_margin"], 1)
        (False, -0.1)
    """
    if as_count(runs, "runs") > MAX_RUNS:
        raise SizeLimitError(f"{runs:,} runs pass the limit of {MAX_RUNS:,}; ask for fewer")
    found = find_target(target, run_fmu)
    kind = chosen_kinds(found, kind or found.verified)[0]
    if not found.limits:
        raise InputError(f"{found.name} has no limits to verify; add some to [governor] or [mpc]")
    if calibrate and kind in found.baselines:
        raise InputError(
            f"{kind} is not designed for the limits, so has no margins; choose another"
        )
    if out is not None:
        check_folder(Path(out))
        Verdict.check_room(found, Path(out), calibrate)
    checks = _Checks(found, kind)
    checks._controller(kind, None, {})  # a design that fails is an error, not many failed runs
    tolerances = {limit.name: limit.tolerance for limit in checks._limits}
    if taken := tolerances.keys() & FAULTS:
        raise InputError(f"{min(taken)!r} is a verdict's word for a fault; rename that limit")
    with open_runner(
        checks,
        jobs=None if jobs is None else as_count(jobs, "jobs"),
        scheduler=scheduler,
        path=None if out is None else Path(out, f"runs-{checks.digest()}.jsonl"),
        progress=progress,
    ) as runner:
        campaign = Campaign(runner, checks.space, tolerances, as_count(seed, "seed", 0))
        evidence = campaign.calibrate(runs) if calibrate else campaign.attack(runs, {})
        if not evidence.tally.worst:
            raise InputError(f"every run failed: {evidence.tally.culprit()[0].figures['failed']}")
        with runner.phase("shrinking", 50):
            worst = _worst(checks, evidence, partial(runner.tried, margins=evidence.margins))
    verdict = Verdict(checks, kind, checks.space, evidence, worst, calibrate)
    if out is not None:
        verdict.write(out)
    return verdict


class _Checks(Trials):
    """Trials of one kind, whose figures also tell when a margin was least, and of a lock."""

    def __init__(self, target: Target, kind: str) -> None:
        is_noisy = any([*target.noise.values(), *target.relative_noise.values()])
        super().__init__(target, noise=is_noisy)  # type: ignore[arg-type]
        self.kind, self.space = kind, replace(target.space(), is_noisy=is_noisy)
        if not (self.space.ranges or self.space.profiles):
            raise InputError(f"nothing is asked of {target.name}; add [demands] or a profile")

    def __call__(self, case: Case, margins: Mapping[str, float] | None = None) -> dict[str, Any]:
        result = self.simulate(case, margins)
        figures: dict[str, Any] = {}
        for name, kept in result.margins().items():
            figures[name] = (
                kept.worst_margin if kept.violated_percent else max(kept.worst_margin, 0)
            )
            figures[time_of(name)] = kept.worst_time
        if (tracking := self._target.tracking_error(result)) is not None:
            figures[TRACKING] = tracking
        if result.stopped:
            figures["stopped"] = f"at {result.stopped.time:.4g} s, {result.stopped.cause}"
        elif self._lock(case, result):
            patient = _with_return(case, _PATIENCE * self.space.settling)
            if patient == case or (result := self.simulate(patient, margins)).stopped is None:
                figures |= self._lock(patient, result)
        return figures

    def simulate(self, case: Case, margins: Mapping[str, float] | None = None) -> Result:
        return super().simulate(Case(case.seed, {**case.values, "kind": self.kind}), margins)

    def _lock(self, case: Case, result: Result) -> dict[str, str]:
        """Say so if a signal stays far from a demand that has gone back to its start."""
        seconds = case.values.get(STEPS, {}).get("return", 0)
        rows = int(seconds / result.dt / 4)
        for name, (low, high) in self.space.ranges.items() if rows else ():
            if self.kind in self._target.baselines or not (signal := _follower(name, result)):
                continue
            error = np.abs(result[signal][-2 * rows :] - self.space.start[name])
            before, after = error[:rows].mean(), error[rows:].mean()
            if low < high and after > max(_FAR * (high - low), before - _STILL * (high - low)):
                return {
                    "locked": f"{signal} was still {result[signal][-1]:.4g}, {seconds:g} s after "
                    f"its demand went back to {self.space.start[name]:.4g}"
                }
        return {}

    def digest(self) -> str:
        """Return a name for all that decides a run's figures, besides its case and its margins."""
        target = self._target
        point = getattr(target.plant(), "operating_point", None)
        facts = (target.name, self.kind, self.space, target.uncertainty, point)
        digest = hashlib.sha256(target.source + repr(facts).encode())
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):  # those of optctl itself
            digest.update(source.read_bytes())
        for profile in map(self._profile, self.space.profiles):
            digest.update(np.round([profile.time, *profile.columns.values()], 6).tobytes())
        return digest.hexdigest()[:12]


def _follower(demand: str, result: Result) -> str | None:
    """Return the signal that must come to a demand: the governed reference, or else the output."""
    if f"{demand}_governed" in result:
        return f"{demand}_governed"
    signal = demand if f"{demand}_demand" in result else demand.removesuffix("_ref")
    return signal if f"{demand}_demand" in result or signal != demand else None


def _with_return(case: Case, seconds: float) -> Case:
    return Case(case.seed, {**case.values, STEPS: {**case.values[STEPS], "return": seconds}})


def _worst(checks: _Checks, evidence: Evidence, run: Callable[..., list[Tried]]) -> Tried:
    """Return the worst run; if it is bad, with as few steps as keep it so."""
    tally = evidence.tally
    worst, cause = tally.culprit()
    if tally.holds or cause == "failed":
        return worst

    def is_bad(one: Tried) -> bool:
        return cause == one.fault or cause in tally.breaks(one)

    if cause == "locked":
        same = _with_return(worst.case, _PATIENCE * checks.space.settling)
    else:
        same = _as_steps(checks, worst.case)
    if same != worst.case and is_bad(again := run([same])[0]):
        worst = again
    return shrink(worst, cause, is_bad, run)


def _as_steps(checks: _Checks, case: Case) -> Case:
    """Return a case with its named profile written out, if that is a few steps."""
    values = dict(case.values)
    if PROFILE not in values:
        return case
    profile = checks._profile(values.pop(PROFILE))
    if profile.interpolation != "hold" or len(profile.time) > _MOST_SHRUNK or profile.time[0]:
        return case
    columns = {name: column[:-1].tolist() for name, column in profile.columns.items()}
    steps = {"time": profile.time[:-1].tolist(), "values": columns, "duration": profile.duration}
    return Case(case.seed, {**values, STEPS: {**steps, "return": 0}})
