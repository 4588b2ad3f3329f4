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

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.1rem; margin: 2rem 0 0.4rem; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid #ddd; text-align: right; }
th { border-bottom: 2px solid #888; vertical-align: bottom; }
.text { text-align: left; white-space: pre-wrap; }
.flagged { color: #b00020; font-weight: 600; } img { max-width: 100%; }
"""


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
    plots: Iterable[tuple[str, Figure]],
) -> Path:
    """Write paragraphs and tables, then each plot under its heading."""
    body = [f"<p>{escape(b)}</p>" if isinstance(b, str) else _table(b) for b in blocks]
    body += [
        f'<h2>{escape(heading)}</h2>\n<img alt="{escape(heading)}" src="{_image(figure)}">'
        for heading, figure in plots
    ]
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    return write_atomic(path, "\n".join(page))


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


def _image(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
