"""What commands put out: results on standard output, remarks on standard error, and plots."""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optctl._core.atomic import write_atomic

if TYPE_CHECKING:
    from optctl.export import ExportedC
    from optctl.report import TextTable

_WIDTH_OFF_TERMINAL = 140


def show(*blocks: "str | TextTable") -> None:
    """Print each paragraph or table. Text is never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else _WIDTH_OFF_TERMINAL)
    for block in blocks:
        if isinstance(block, str):
            console.print(Text(block), soft_wrap=not console.is_terminal)
            continue
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
        for column, heading in enumerate(block.header):
            is_text = column in block.text_columns
            table.add_column(Text(heading), justify="left" if is_text else "right", overflow="fold")
        for i, row in enumerate(block.rows):
            styles = ["bold red" if (i, j) in block.flagged else "" for j in range(len(row))]
            table.add_row(*map(Text, row, styles))
        console.print(table)


def show_c(exported: "ExportedC") -> None:
    """Print what exported code needs, and its files."""
    show(str(exported))
    for source in exported.sources:
        remark(f"wrote {source} and {source.with_suffix('.h').name}")


def write_figure(figure: Any, path: Path) -> Path:
    """Write a figure of matplotlib, in the format that the file's name ends in."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix.lower()[1:], dpi=130)
    return write_atomic(path, image.getvalue())


def remark(text: str) -> None:
    """Print a line that is not part of the result."""
    print(text, file=sys.stderr)
