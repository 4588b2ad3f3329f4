"""`optctl compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from optctl._core.atomic import check_folder
from optctl._core.errors import InputError

from . import _options as options
from . import _table_options as table
from ._options import BROKEN, TargetName, option
from ._printing import remark, show


def command(
    target: TargetName,
    profile: Annotated[
        str | None, option("NAME|FILE", "The profile to follow; by default the target's first.")
    ] = None,
    governor: options.Governors = None,
    limit: options.Limits = None,
    prediction: Annotated[
        str | None, option("linear|nonlinear", "What the governors and the MPC predict with.")
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write report.html and each KIND.csv here.")] = None,
    json: options.Json = False,
    noise: options.Noise = False,
    strict: Annotated[
        bool,
        options.switch("--strict", "Exit with 3 if a design breaks a limit, or its run stops."),
    ] = False,
    as_c: Annotated[
        bool,
        options.switch(
            "--target-cost", "Run each as compiled C in float, and add its flash and RAM."
        ),
    ] = False,
    setpoints: Annotated[
        Path | None, option("FILE", "fuel-cell: a table from `optctl setpoints`.")
    ] = None,
    power_imc: Annotated[
        bool,
        options.switch("--power-imc", "fuel-cell: follow a power request in closed loop."),
    ] = False,
    column: table.Column = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    dt: table.Dt = None,
    decimal: table.Decimal = None,
    encoding: table.Encoding = None,
    skip: table.Skip = 0,
    run_fmu: options.RunFmu = False,
) -> None:
    """Run several controllers on one plant, and print how each keeps the limits."""
    from optctl.studies import compare_on, find_target, target_cost

    if out:
        check_folder(out)
    found = find_target(target, run_fmu)
    reading = table.table_arguments(column, unit, sheet, dt, decimal, encoding, skip)
    for_setpoints: dict[str, Any] = {}
    if reading and (profile is None or profile in found.profiles):
        if not setpoints:
            raise table.no_table("the profile")
        reading, for_setpoints = {}, reading
    if setpoints or power_imc:
        found = _fuel_cell(found, setpoints, for_setpoints, power_imc)
    found = found.with_prediction(prediction)
    comparison = (target_cost if as_c else compare_on)(
        found, profile, kinds=governor or (), limits=limit or (), reading=reading, noise=noise
    )
    if json:
        print(comparison.to_json())
    else:
        show(comparison.title, comparison.table(), *comparison.notes())
    if out:
        remark(f"wrote {comparison.write(out)} and the traces beside it")
    if strict and not comparison.holds:
        raise typer.Exit(BROKEN)


def _fuel_cell(found: Any, path: Path | None, reading: dict[str, Any], power_imc: bool) -> Any:
    from optctl.files import read_setpoints, read_table
    from optctl.studies.air_path import FuelCellTarget

    if not isinstance(found, FuelCellTarget):
        raise InputError("--setpoints and --power-imc are for fuel-cell alone; leave them out")
    given = None
    if path:
        signals = {"I_st": "A", "p_sm": "bar"}
        given = read_setpoints(read_table(path, **reading), signals, optional={"oer": "-"})
    return FuelCellTarget(given, power_imc)
