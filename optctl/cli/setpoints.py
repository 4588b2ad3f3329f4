"""`optctl setpoints`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from optctl._core.errors import InputError

from . import _table_options as table
from ._options import Texts, check_c, check_file, option
from ._printing import remark, show, show_c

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
        bool, typer.Option("--exact", help="Drop the limits on slope and direction.")
    ] = False,
    out: Annotated[
        Path | None, option("FILE", "Write the table as CSV, and the map beside it as PNG.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Write the map here: .png, .svg or .pdf.")] = None,
    c: Annotated[
        Path | None, option("DIR", "Write the set-points and a look-up as C.", "--c")
    ] = None,
    prefix: Annotated[str | None, option("NAME", "Of the C's files and names.")] = None,
    precision: Annotated[str, option("double|float", "Of the C; by default double.")] = "double",
    max_loss: Annotated[
        float | None, option("PERCENT", "Keep the fewest rows that lose no more at any load.")
    ] = None,
    schedule: Annotated[
        str | None, option("NAME[=FROM:TO:STEP]", "The signal that the table is indexed by.")
    ] = None,
    free: Annotated[
        Texts, option("NAME[=LOW:HIGH]", "A set-point to optimize, as in --free oer; repeatable.")
    ] = None,
    fix: Annotated[Texts, option("NAME=VALUE", "A set-point to hold; repeatable.")] = None,
    maximize: Annotated[str | None, option("TEXT", "An objective of your own.")] = None,
    minimize: Annotated[str | None, option("TEXT", "The same, if less is better.")] = None,
    slope: Annotated[
        Texts, option("NAME=VALUE", "A set-point's largest change per unit of the schedule.")
    ] = None,
    monotonic: Annotated[Texts, option("NAME=rising|falling", "A set-point's direction.")] = None,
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
    """Optimize a table of set-points against the load, from a model or from measurements."""
    from optctl import files

    from ._setpoint_problem import Request, solve

    if out:
        check_file("--out", out, "table.csv", [source, compressor_map])
        if out.suffix.lower() in _NOT_CSV:
            raise InputError(f"--out {out} would hold CSV; name it {out.with_suffix('.csv')}")
    if plot := plot or (out and out.with_suffix(".png")):
        check_file("--plot", plot, "map.png", [source, compressor_map])
        if plot.suffix.lower() not in _PLOT_FORMATS:
            formats = ", ".join(_PLOT_FORMATS)
            raise InputError(f"--plot {plot} has no known format; end it in {formats}")
    check_c(c, prefix, precision)
    request = Request(
        objective, limit or [], exact, schedule, free or [], fix or [], maximize, minimize,
        slope or [], monotonic or [], reserve or [], compressor_map,
    )  # fmt: skip
    reading = table.table_arguments(column, unit, sheet, None, decimal, encoding, skip)
    result, goal = solve(source, request, reading)
    if max_loss is not None:
        result = result.simplify(max_loss)
    free_names = list(result.axes)[1:]
    exported = c and files.export_c(
        result.table.select(free_names), c, prefix=prefix, precision=precision
    )
    _show(result, f"{source}: {' and '.join(free_names)} for {goal}")
    if out:
        remark(f"wrote {files.write_setpoints(result.table, out)}")
    if plot:
        remark(f"wrote {_write_plot(result, plot)}")
    if exported:
        show_c(exported)


def _show(result: "SetpointResult", title: str) -> None:
    import numpy as np

    from optctl._core.names import join_label
    from optctl.report import TextTable

    found, loads, loss = result.table, result.optimum.breakpoints, result.loss_percent
    header = [join_label(name, found.units.get(name)) for name in found.columns]
    columns = [[f"{value:.5g}" for value in values] for values in found.columns.values()]
    columns.append([f"{value:.3f}" for value in np.interp(found.breakpoints, loads, loss)])
    notes = ["Each row is the optimum of its load."]
    if loss.max() > 1e-7:
        notes = [
            f"Against each load's own optimum the table loses {loss.mean():.2g} % on average, and "
            f"at most {loss.max():.2g} %, at {found.schedule} = {loads[loss.argmax()]:g}."
        ]
    for name, ticks in list(result.axes.items())[1:]:
        for end in ticks[[0, -1]]:
            if rows := int(np.isclose(found[name], end, rtol=0, atol=1e-5 * np.ptp(ticks)).sum()):
                notes.append(f"In {rows} of the rows {name} is at {end:g}, the end of its range.")
    for name, margin in result.margins().items():
        if margin == -np.inf:
            notes.append("Between some rows there is no steady state, or none was measured.")
        elif margin < -1e-7:
            notes.append(f"Between rows, interpolation passes {name} by up to {-margin:.2g}.")
    rows_of_text = list(zip(*columns, strict=True))
    show(
        title,
        TextTable([*header, "loss [%]"], rows_of_text, text_columns=()),
        *dict.fromkeys(notes),
    )


def _write_plot(result: "SetpointResult", path: Path) -> Path:
    import io

    from optctl import new_figure
    from optctl._core.atomic import write_atomic

    figure, panels = new_figure(len(result.axes) - 1, sharex=True)
    figure.set_size_inches(9.0, 1.5 + 3.5 * len(panels))
    result.plot(ax=panels)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix.lower()[1:], dpi=130)
    return write_atomic(path, image.getvalue())
