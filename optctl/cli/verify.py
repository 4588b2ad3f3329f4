"""`optctl verify`."""

from pathlib import Path
from typing import Annotated

import typer

from . import _options as options
from ._options import BROKEN, TargetName, option
from ._printing import remark, show


def command(
    target: TargetName,
    governor: Annotated[
        str | None,
        option("KIND", "The controller; by default the file's own, or a target's robust one."),
    ] = None,
    runs: Annotated[
        int, option("N", "Random runs; by default 300. The corners and the search come on top.")
    ] = 300,
    calibrate: Annotated[
        bool, options.switch("--calibrate", "Find margins that hold, and confirm them.")
    ] = False,
    out: Annotated[
        Path | None,
        option(
            "DIR",
            "Write the runs, report.html and worst.toml here. A repeat resumes.",
        ),
    ] = None,
    json: options.Json = False,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    run_fmu: options.RunFmu = False,
) -> None:
    """Try hard to break a design's limits, and give a verdict.

    It runs the corners of [uncertainty], random plants with noise under random [demands], and a
    search for the worst case. A corner has uncertain values at the ends of their ranges. The exit
    code is 3 if the design does not hold.
    """
    from optctl.studies import verify

    verdict = verify(
        target,
        governor,
        runs=runs,
        calibrate=calibrate,
        seed=seed,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        run_fmu=run_fmu,
    )
    if json:
        print(verdict.to_json())
    else:
        show(verdict.title, *verdict.blocks())
    if out:
        remark(f"wrote {out / 'report.html'} and the files beside it")
    if not verdict.holds:
        raise typer.Exit(BROKEN)
