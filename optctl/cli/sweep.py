"""`optctl sweep`."""

from collections.abc import Iterable
from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from optctl._core.atomic import check_folder
from optctl._core.errors import InputError

from . import _options as options
from . import _table_options as table
from ._options import TargetName, Texts, numbers, option, pairs, split
from ._printing import remark, show

if TYPE_CHECKING:
    from optctl.studies import Trials

_USUAL_SAMPLES, _USUAL_CONFIRM = 100, 300
_VARY = "--vary 10%, --vary NAME=10% or --vary NAME=LOW:HIGH"


def command(
    target: TargetName,
    governor: options.Governors = None,
    profile: Annotated[Texts, option("NAME|FILE", "A profile to follow; repeatable.")] = None,
    limit: options.Limits = None,
    vary: Annotated[
        Texts,
        option(
            "RANGE",
            "Draw a parameter or a tuning at random: J=10% or J=4e-5:6e-5. A bare 10% is for all "
            "the target's uncertain parameters. Unless --grid is given, the default is the "
            "file's [uncertainty], or else 10%.",
        ),
    ] = None,
    grid: Annotated[
        Texts, option("NAME=A,B", "Try these values of a parameter or a tuning; repeatable.")
    ] = None,
    samples: Annotated[
        int | None,
        option(
            "N",
            "Runs at each grid point; by default 100, or 1 if nothing is random.",
            "--runs",
            "--samples",
        ),
    ] = None,
    seed: options.Seed = 0,
    noise: options.Noise = False,
    delay: Annotated[float, option("SECONDS", "Make the actuators act this late.")] = 0.0,
    duration: Annotated[float | None, option("SECONDS", "Run only so much of a profile.")] = None,
    calibrate: Annotated[
        bool, options.switch("--calibrate", "Find margins that hold, and confirm them.")
    ] = False,
    confirm: Annotated[
        int | None, option("N", "Fresh runs that confirm the margins; by default 300.")
    ] = None,
    replay: Annotated[int | None, option("SEED", "Run this seed alone, as compare would.")] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        Path | None,
        option("DIR", "Write the runs and report.html here. A repeat resumes."),
    ] = None,
    json: options.Json = False,
    column: table.Column = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    dt: table.Dt = None,
    decimal: table.Decimal = None,
    encoding: table.Encoding = None,
    skip: table.Skip = 0,
    run_fmu: options.RunFmu = False,
) -> None:
    """Run a target over wrong plants, tunings and profiles."""
    from optctl.studies import SweepJob, Trials, find_target

    if calibrate and replay is not None:
        raise InputError("give only one of --calibrate and --replay")
    if confirm is not None and not calibrate:
        raise InputError("--confirm goes with --calibrate; add that, or leave it out")
    if out:
        check_folder(out)
    reading = table.table_arguments(column, unit, sheet, dt, decimal, encoding, skip)
    if reading and set(profile or ()) <= set(find_target(target, run_fmu).profiles):
        raise table.no_table("the profile")
    trials = Trials(
        target,
        limits=limit or (),
        noise=noise,
        delay=delay,
        duration=duration,
        reading=reading,
        run_fmu=run_fmu,
    )
    ranges = _ranges(trials, vary or ()) if vary or grid else trials.usual_ranges()
    steps = {
        name: numbers(text, f"--grid {name}=A,B", separator=",")
        for name, text in pairs("--grid", grid, "tau=0.1,0.2").items()
    }
    if samples is None:
        samples = _USUAL_SAMPLES if ranges or noise else 1
    job = SweepJob(trials, governor or (), profile or (), steps, ranges)
    workers: dict[str, Any] = {"seed": seed, "jobs": jobs, "scheduler": scheduler}
    if replay is not None:
        output = job.replay(replay, out)
    elif calibrate:
        output = job.calibrate(
            samples, _USUAL_CONFIRM if confirm is None else confirm, workers, out
        )
    else:
        output = job.run(samples, workers, out)
        _require_a_result(loads(output.json)["points"])
    if json:
        print(output.json)
    else:
        show(*output.blocks)
    for path in output.written:
        remark(f"wrote {path}")


def _ranges(trials: "Trials", texts: Iterable[str]) -> dict[str, Any]:
    """Return the range of each name. One that is named replaces that of a bare percentage."""
    ranges: dict[str, Any] = {}
    for text in sorted(texts, key=lambda text: "=" in text):
        name, values = split(text) if "=" in text else ("", text.strip())
        if name and not values.endswith("%"):
            ranges[name] = numbers(values, _VARY, 2)
            continue
        (percent,) = numbers(values.removesuffix("%"), _VARY, 1)
        if not (values.endswith("%") and 0 <= percent < 100):
            raise InputError(f"--vary {text:.60} is no percentage below 100%; write {_VARY}")
        if not (spread := trials.spread(percent / 100, [name] if name else ())):
            raise InputError(
                f"this target has no uncertain parameters for --vary {text}; name a tuning, as in "
                "--vary NAME=LOW:HIGH, or give its equations with parameters"
            )
        ranges |= spread
    return ranges


def _require_a_result(points: list[dict[str, Any]]) -> None:
    """Raise if every run failed, as all do under a limit that cannot hold."""
    if all(len(point["failed"]) == point["runs"] for point in points):
        raise InputError(f"every run failed: {points[0]['failed'][0]['error']}")
