"""One self-contained HTML page of text, tables and plots. All text is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from optctl._core.atomic import PathLike, write_atomic

from ._assets import chart_script, page_style, script_json
from ._chart import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 280_000  # in all charts together, which is 3 MB
_FEWEST_POINTS = 200  # of a curve
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
_HINT = (
    "Drag across a plot to zoom in, and double-click to zoom out. Point at it to read the values. "
    "Click a name in the legend to hide its curves."
)


@dataclass(frozen=True)
class TextTable:
    """Cells of text. `flagged` has the (row, column) of those that show a violation."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    flagged: frozenset[tuple[int, int]] = frozenset()
    text_columns: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if j in self.text_columns else str.rjust for j in range(len(widths))]
        cells = (zip(pads, row, widths, strict=True) for row in rows)
        return "\n".join("  ".join(pad(c, w) for pad, c, w in row).rstrip() for row in cells)


def write_report(
    path: PathLike,
    title: str,
    blocks: Iterable[str | TextTable],
    plots: Iterable[tuple[str, Figure | Chart]],
) -> Path:
    """Write paragraphs and tables, then each plot under its heading.

    A chart can be zoomed and read out, and a figure of matplotlib becomes a picture.
    """
    body = [f"<p>{escape(b)}</p>" if isinstance(b, str) else _table(b) for b in blocks]
    pictures = [
        (heading, p if isinstance(p, Chart) else _image(heading, p)) for heading, p in plots
    ]
    charts = [plot for _, plot in pictures if isinstance(plot, Chart)]
    most = _most_points(charts)
    body += [f"<p>{_HINT}</p><noscript>The plots need JavaScript.</noscript>"] if charts else []
    for heading, plot in pictures:
        shown = _chart(plot, most) if isinstance(plot, Chart) else plot
        body.append(f"<h2>{escape(heading)}</h2>\n{shown}")
    body += [f"<script>{chart_script()}\ndrawCharts();</script>"] if charts else []
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{page_style()}</style>\n</head>",
        f'<body class="report">\n<h1>{escape(title)}</h1>',
        *body,
        "</body>\n</html>\n",
    ]
    return write_atomic(path, "\n".join(page))


def _most_points(charts: Sequence[Chart]) -> int:
    """Return how many points the longest curves may keep, if the shorter ones keep all theirs."""
    lengths = sorted(len(c.x) for chart in charts for panel in chart.panels for c in panel.curves)
    left = _POINTS
    for i, length in enumerate(lengths):
        if length > (share := left // (len(lengths) - i)):
            return max(share, _FEWEST_POINTS)
        left -= length
    return _POINTS


def _chart(chart: Chart, most_points: int) -> str:
    data = script_json(chart.packed(most_points))
    return f'<div><script type="application/json" data-chart>{data}</script></div>'


def _table(table: TextTable) -> str:
    def line(tag: str, row: int, cells: Sequence[str]) -> str:
        parts = []
        for column, cell in enumerate(cells):
            style = ["text"] * (column in table.text_columns)
            style += ["flagged"] * ((row, column) in table.flagged)
            parts.append(f'<{tag} class="{" ".join(style)}">{escape(cell)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    lines = [line("th", -1, table.header)]
    lines += [line("td", row, cells) for row, cells in enumerate(table.rows)]
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"


def _image(heading: str, figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(heading)}" src="data:image/png;base64,{data}">'
