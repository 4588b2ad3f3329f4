"""`optctl setpoints`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from optctl._core.errors import InputError

from . import _options as options
from . import _table_options as table
from ._options import Texts, check_c, check_file, option
from ._printing import remark, show_c, write_figure

if TYPE_CHECKING:
    from optctl.offline import SetpointResult

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_NOT_CSV = (*_PLOT_FORMATS, ".xlsx", ".xls", ".mat", ".npz", ".json")


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="TARGET|MEASUREMENTS",
            help="fuel-cell, another nonlinear target or design file, or a table of measurements.",
        ),
    ],
    objective: Annotated[
        str | None,
        option(
            "hydrogen|efficiency",
            "fuel-cell: the least hydrogen (the default), or the best efficiency.",
        ),
    ] = None,
    limit: Annotated[
        Texts,
        option(
            "TEXT",
            "A limit at rest; repeatable. fuel-cell keeps 0.4 <= u_om <= 0.95 and "
            "omega_cp <= 10700, each until a limit bounds that side.",
        ),
    ] = None,
    exact: Annotated[
        bool, options.switch("--exact", "Drop the limits on slope and direction.")
    ] = False,
    out: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "Write the table as CSV, and its plot beside it as PNG; repeatable. Over several "
            "loads, FILE.xlsx is a workbook.",
        ),
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Write the map here: .png, .svg or .pdf.")] = None,
    c: options.CFolder = None,
    prefix: options.Prefix = None,
    precision: options.Precision = "double",
    max_loss: Annotated[
        float | None, option("PERCENT", "Keep the fewest rows that lose no more at any load.")
    ] = None,
    max_cells: Annotated[
        int | None, option("N", "Keep the breakpoints that do best in so many cells.")
    ] = None,
    schedule: Annotated[
        Texts, option("NAME[=FROM:TO:STEP]", "A load that the table is indexed by; up to three.")
    ] = None,
    free: Annotated[
        Texts, option("NAME[=LOW:HIGH]", "A set-point to optimize, as in --free oer; repeatable.")
    ] = None,
    fix: Annotated[Texts, option("NAME=VALUE", "A set-point to hold; repeatable.")] = None,
    record: Annotated[
        Texts, option("NAME", "A further signal for the table and its C; repeatable.")
    ] = None,
    maximize: Annotated[
        str | None, option("TEXT", "An expression of the signals to maximize.")
    ] = None,
    minimize: Annotated[
        str | None, option("TEXT", "An expression of the signals to minimize.")
    ] = None,
    slope: Annotated[
        Texts, option("NAME[/LOAD]=VALUE", "A set-point's largest change per unit of a load.")
    ] = None,
    monotonic: Annotated[
        Texts, option("NAME[/LOAD]=rising|falling", "A set-point's direction.")
    ] = None,
    reserve: Annotated[
        Texts, option("NAME=SHARE", "How much of an input's range to leave at each end.")
    ] = None,
    compressor_map: Annotated[
        Path | None, option("FILE", "fuel-cell: columns of flow, ratio and efficiency.")
    ] = None,
    column: table.Column = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    decimal: table.Decimal = None,
    encoding: table.Encoding = None,
    skip: table.Skip = 0,
) -> None:
    """Find the best set-points for each load, from a model or from measurements."""
    from optctl import files

    from ._setpoint_problem import Request, solve
    from ._setpoint_report import show_result

    is_map = len(schedule or ()) > 1 or (source == "fuel-cell" and "p_atm" in str(schedule))
    for path in out or ():
        check_file("--out", path, "table.csv", [source, compressor_map])
        if path.suffix.lower() in _NOT_CSV and not (is_map and path.suffix.lower() == ".xlsx"):
            raise InputError(f"--out {path} would hold CSV; name it {path.with_suffix('.csv')}")
    if plot := plot or (out[0].with_suffix(".png") if out else None):
        check_file("--plot", plot, "map.png", [source, compressor_map])
        if plot.suffix.lower() not in _PLOT_FORMATS:
            formats = ", ".join(_PLOT_FORMATS)
            raise InputError(f"--plot {plot} has no known format; end it in {formats}")
    check_c(c, prefix, precision)
    lists = (limit, schedule, free, fix, slope, monotonic, reserve, record)
    request = Request(
        objective, maximize, minimize, exact, compressor_map, *(x or [] for x in lists)
    )
    reading = table.table_arguments(column, unit, sheet, None, decimal, encoding, skip)
    result, goal = solve(source, request, reading)
    if max_loss is not None or max_cells is not None:
        result = result.simplify(max_loss, max_cells)
    free_names = [name for name in result.axes if name not in result.table.axes]
    in_c = [
        name for name in dict.fromkeys([*free_names, *request.record]) if name in result.table.names
    ]
    exported = c and files.export_c(
        result.table.select(in_c), c, prefix=prefix, precision=precision
    )
    show_result(result, f"{source}: {' and '.join(free_names)} for {goal}")
    for path in out or ():
        remark(f"wrote {files.write_setpoints(result.table, path)}")
    if plot:
        remark(f"wrote {_write_plot(result, plot)}")
    if exported:
        show_c(exported)


def _write_plot(result: "SetpointResult", path: Path) -> Path:
    from matplotlib.figure import Figure

    from optctl import new_figure

    if len(result.table.axes) > 1:
        result.plot(ax=(figure := Figure(layout="constrained")))
    else:
        figure, panels = new_figure(len(result.axes) - 1, sharex=True)
        figure.set_size_inches(9.0, 1.5 + 3.5 * len(panels))
        result.plot(ax=panels)
    return write_figure(figure, path)
