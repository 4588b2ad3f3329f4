"""What a study returns: published and obtained figures side by side, and plots."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from optctl._core.atomic import PathLike, write_atomic
from optctl._core.names import unknown_name
from optctl.report import TextTable, write_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value: TypeAlias = float | str | Sequence[float] | np.ndarray | None


@dataclass(frozen=True)
class Finding:
    """One figure of a study.

    Attributes:
        quantity: What it is, with its unit: `"lowest oer"`, `"rise time [s]"`.
        obtained: What optctl gets: a number, a few numbers, or words; or some of those by name,
            which the table shows in columns.
        published: What the source prints, if anything.
        note: Why the two differ, in a few words.

    Examples:
        >>> Finding("rise time [s]", 0.53, published="about 1").obtained
        0.53
    """

    quantity: str
    obtained: Value | Mapping[str, Value]
    published: Value = None
    note: str = ""


@dataclass(frozen=True)
class Findings:
    """The outcome of a study. `print` shows its tables, and `findings["lowest oer"]` is the
    obtained value of that quantity.

    Attributes:
        title: The study's heading.
        summary: What was done and what it shows, in a few sentences.
        rows: The figures.
        plots: A function that yields each plot with its heading; it runs only for a report.

    Examples:
        >>> print(Findings("A step", "One run.", [Finding("rise time [s]", 0.53, "about 1")]))
        A step
        One run.
        quantity       published  obtained
        rise time [s]  about 1    0.53
    """

    title: str
    summary: str
    rows: Sequence[Finding]
    plots: Callable[[], Iterable[tuple[str, Figure]]] = tuple

    def __str__(self) -> str:
        return "\n".join(map(str, [self.title, self.summary, *self.tables()]))

    def __getitem__(self, quantity: str) -> Any:
        obtained = {row.quantity: row.obtained for row in self.rows}
        if quantity not in obtained:
            raise unknown_name("quantity", quantity, obtained)
        return obtained[quantity]

    def tables(self) -> list[TextTable]:
        """Return the figures as text: a table for each run of rows with the same first column."""
        groups = groupby(self.rows, lambda row: next(iter(_parts(row))))
        return [_table(list(rows)) for _, rows in groups]

    def to_json(self) -> str:
        """Return the title, the summary and the figures as JSON."""
        rows = [_plain(vars(row)) for row in self.rows]
        return json.dumps({"title": self.title, "summary": self.summary, "rows": rows}, indent=2)

    def write(self, directory: PathLike) -> Path:
        """Write `figures.json` and `report.html`, and return the path of the report."""
        write_atomic(Path(directory, "figures.json"), self.to_json() + "\n")
        blocks: list[str | TextTable] = [self.summary, *self.tables()]
        return write_report(Path(directory, "report.html"), self.title, blocks, self.plots())


def _parts(row: Finding) -> Mapping[str, Value]:
    return row.obtained if isinstance(row.obtained, Mapping) else {"obtained": row.obtained}


def _table(rows: Sequence[Finding]) -> TextTable:
    """Return rows as text, without the columns that are empty."""
    names = dict.fromkeys(name for row in rows for name in _parts(row))
    columns = {
        "quantity": [row.quantity for row in rows],
        "published": [shown(row.published) for row in rows],
        **{name: [shown(_parts(row).get(name)) for row in rows] for name in names},
        "note": [row.note for row in rows],
    }
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    texts = tuple(j for j, name in enumerate(kept) if name == "obtained" or name not in names)
    return TextTable(list(kept), list(zip(*kept.values(), strict=True)), text_columns=texts)


def shown(value: Any, digits: int = 4) -> str:
    """Return a value as a table shows it."""
    if value is None or isinstance(value, str):
        return value or ""
    if np.ndim(value):
        return ", ".join(shown(item, digits) for item in value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    text = f"{value + 0:.{digits}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e7 else text


def shown_figure(value: float | None) -> str:
    """Return a run's figure: four digits, or three if it is below 1."""
    return shown(value, 4 if value and abs(value) >= 1 else 3)


def shown_margin(value: float) -> str:
    """Return a margin with its sign; what is only rounding shows as 0."""
    return "0" if abs(value) < 5e-9 else "+" * (value > 0) + shown(value, 3)


def _plain(value: Any) -> Any:
    """Return a value that strict JSON can hold: infinity and complex numbers become text."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if np.ndim(value):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return shown(value)
    return value
