"""`optctl profile`: what the reader makes of a file."""

import json
from pathlib import Path
from typing import Annotated

import typer

from . import _table_options as table


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table: CSV, text, .xlsx, .mat or .npz.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print every value, as JSON.")] = False,
    column: table.Column = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    dt: table.Dt = None,
    decimal: table.Decimal = None,
    encoding: table.Encoding = None,
    skip: table.Skip = 0,
) -> None:
    """Show what is read from a drive cycle, a profile or a log."""
    import numpy as np

    from optctl._core.names import join_label
    from optctl.files import read_profile

    options = table.table_arguments(column, unit, sheet, dt, decimal, encoding, skip)
    profile = read_profile(file, **options)
    time, units = profile.time, dict(profile.units)
    if as_json:
        columns = {name: values.tolist() for name, values in profile.columns.items()}
        print(json.dumps({"time": time.tolist(), "columns": columns, "units": units}))
        return
    steps = dict.fromkeys(f"{step:.6g}" for step in np.sort(np.diff(time))[[0, -1]])
    print(f"{len(time)} rows from {time[0]:g} to {time[-1]:g} s, {' to '.join(steps)} s apart\n")
    labels = [repr(join_label(name, units.get(name)))[1:-1] for name in profile.columns]
    width = max(len(label) for label in ("column", *labels))
    print("column".ljust(width), *(f"{word:>12}" for word in ("first", "least", "mean", "most")))
    for label, values in zip(labels, profile.columns.values(), strict=True):
        mean = np.trapezoid(values, time) / (time[-1] - time[0])
        figures = values[0], values.min(), mean, values.max()
        print(label.ljust(width), *(f"{figure:12.6g}" for figure in figures))
    if units.get("speed") == "m/s":
        speed = profile.columns["speed"]
        print(f"\n{np.trapezoid(speed, time) / 1e3:.3f} km, at up to {3.6 * speed.max():.1f} km/h")
