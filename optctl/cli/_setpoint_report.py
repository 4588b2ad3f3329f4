"""What `optctl setpoints` prints."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

from optctl.offline import SetpointResult, SetpointTable
from optctl.report import TextTable

from ._printing import show

_MOST_COLUMNS, _MOST_ROWS = 10, 30  # of a map's grid on the screen


def show_result(result: SetpointResult, title: str) -> None:
    """Print the table, or a map's grids and its edge; then what it loses and where it is tight."""
    table = result.table
    free = {name: ticks for name, ticks in result.axes.items() if name not in table.axes}
    is_map = len(table.axes) > 1
    row, used = ("cell", table["feasible"] > 0) if is_map else ("row", slice(None))
    notes = _on_cells(result) if is_map else []
    notes += _on_loss(result, row)
    for name, ticks in free.items():
        for end in ticks[[0, -1]]:
            if n := np.isclose(table[name][used], end, rtol=0, atol=1e-5 * np.ptp(ticks)).sum():
                notes.append(f"In {n} of the {row}s {name} is at {end:g}, the end of its range.")
    for name, margin in result.margins().items():
        if margin == -np.inf:
            notes.append(f"Between some {row}s there is no steady state, or none was measured.")
        elif margin < -1e-7:
            notes.append(f"Between {row}s, interpolation passes {name} by up to {-margin:.2g}.")
    if not is_map:
        show(title, _rows(result), *dict.fromkeys(notes))
        return
    grids = [part for name in free for part in _grid(table, name)] if len(table.axes) == 2 else []
    show(title, *grids, *_edge(result), *dict.fromkeys(notes))


def _rows(result: SetpointResult) -> TextTable:
    table = result.table
    loss = np.interp(table.breakpoints, result.optimum.breakpoints, result.loss_percent)
    columns = [[f"{value:.5g}" for value in values] for values in table.columns.values()]
    columns.append([f"{value:.3f}" for value in loss])
    header = [*map(table._label, table.columns), "loss [%]"]
    return TextTable(header, list(zip(*columns, strict=True)), text_columns=())


def _some(size: int, most: int) -> Any:
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def _grid(table: SetpointTable, name: str) -> list[Any]:
    (down, y), (across, x) = table.axes.items()
    values, feasible = (table[column].reshape(table.shape) for column in (name, "feasible"))
    rows, columns = _some(len(y), _MOST_ROWS), _some(len(x), _MOST_COLUMNS)
    lines = [
        [f"{y[i]:.6g}", *(f"{values[i, j]:.4g}" + "*" * (not feasible[i, j]) for j in columns)]
        for i in rows
    ]
    header = [table._label(down), *(f"{x[j]:.6g}" for j in columns)]
    part = ", at some of the breakpoints" * (len(rows) * len(columns) < len(table))
    caption = f"{table._label(name)}, with {table._label(across)} across{part}:"
    return [caption, TextTable(header, lines, text_columns=())]


def _edge(result: SetpointResult) -> list[Any]:
    if not result.infeasible:
        return []
    table = result.optimum
    (first, loads), *others = table.axes.items()
    places = itertools.product(*(values for _, values in others))
    lines = [
        [*(f"{x:.6g}" for x in at), *("none" if np.isnan(end) else f"{end:.4g}" for end in ends)]
        for at, ends in zip(places, result.edge.reshape(2, -1).T, strict=True)
        if (ends != loads[[0, -1]]).any()
    ]
    if not lines:
        return []
    header = [*(table._label(name) for name, _ in others), "from", "to"]
    caption = f"Where not all of it can be met, the range of {table._label(first)} that can:"
    return [
        caption,
        TextTable(header, [lines[i] for i in _some(len(lines), _MOST_ROWS)], text_columns=()),
    ]


def _on_cells(result: SetpointResult) -> list[str]:
    table = result.table
    notes = [f"The map has {' by '.join(map(str, table.shape))} cells."]
    if unmet := int((table["feasible"] == 0).sum()):
        places = zip(*(table[name].tolist() for name in table.axes), strict=True)
        causes = Counter(result.infeasible[at] for at in places if at in result.infeasible)
        listed = "; ".join(f"{size}: {cause}" for cause, size in causes.most_common())
        notes.append(
            f"{unmet} of them cannot be met ({listed}). They are marked *, and hold the set-points "
            f"of the last feasible cell along {table.schedule[0]}."
        )
    return notes


def _on_loss(result: SetpointResult, row: str) -> list[str]:
    best, loss = result.optimum, result.loss_percent
    notes = [f"Each {row} is the optimum of its load."]
    if loss.max() > 1e-7:
        mean = np.average(loss, weights=best["feasible"] if row == "cell" else None)
        where = " and ".join(f"{name} = {best[name][loss.argmax()]:g}" for name in best.axes)
        notes = [
            f"Against each load's own optimum the table loses {mean:.2g} % on average, and "
            f"at most {loss.max():.2g} %, at {where}."
        ]
    if row == "cell" and np.isfinite(between := result.loss_between_percent).any():
        notes.append(
            f"Midway between feasible cells, interpolation loses {np.nanmean(between):.2g} % on "
            f"average, and at most {np.nanmax(between):.2g} %."
        )
    return notes
