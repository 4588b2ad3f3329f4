"""`optctl verify`."""

from pathlib import Path
from typing import Annotated

import typer

from ._options import BROKEN, RunFmu, TargetName, option
from ._printing import remark, show


def command(
    target: TargetName,
    governor: Annotated[
        str | None, option("KIND", "The controller; by default the file's own, or the robust one.")
    ] = None,
    runs: Annotated[
        int, option("N", "Random runs; by default 300. The corners and the search come on top.")
    ] = 300,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Find margins that hold, and confirm them.")
    ] = False,
    out: Annotated[
        Path | None,
        option("DIR", "Keep each run here, then the report and worst.toml. A repeat resumes."),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")] = False,
    seed: Annotated[int, option("N", "The first seed; by default 0.")] = 0,
    jobs: Annotated[int | None, option("N", "Processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask scheduler.")] = None,
    run_fmu: RunFmu = False,
) -> None:
    """Try hard to break a design's limits, and give a verdict.

    It runs the corners of [uncertainty], random plants with noise under random [demands], and a
    search for the worst case. The exit code is 3 if the design does not hold.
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
