"""The columns of delimited text, and of a .mat or .npz file."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise

import numpy as np

from optctl._core.arrays import Array, Indices
from optctl._core.errors import FileError, SizeLimitError
from optctl._core.names import unknown_name

from ._grid import MAX_COLUMNS, SAMPLE_ROWS, Column, Row, read_grid
from ._headers import is_called, split_header
from ._numbers import SPREADSHEET_ERROR, has_number, is_number
from ._source import MAX_CELLS

_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+(?:[ \t]+(?:\[[^\[\]]*\]|\([^\d()][^()]*\)))?)')
_NAME_WITH_UNIT = re.compile(r"[^\[\]()]+(?:\[[^\[\]]*\]|\([^()]*\))")
_RULE = re.compile(r"(?=.*(?:---|===))[-=+|:,; \t]+")
_OPENS_QUOTE = re.compile(r'(?:^|(?<=[,;\t|])) *+"((?:[^"]|"")*+)$')
_CLOSES_QUOTE = re.compile(r'((?:[^"]|"")*+)" *(?=[,;\t|]|$)')
_SAMPLE_CHARACTERS = 200_000
_LONGEST_HEADER = 2000


def text_columns(text: str, decimal: str | None, skip: int) -> tuple[list[Column], Indices]:
    """Return the columns of CSV, TSV or aligned text. The last `#` comment may be their header."""
    lines = text.removesuffix("\x1a").split("\n")
    lines[:skip] = [""] * min(skip, len(lines))
    if '"' in text:
        _join_quoted_lines(lines)
    lines[:SAMPLE_ROWS] = ["" if _RULE.fullmatch(line) else line for line in lines[:SAMPLE_ROWS]]
    comments = []
    if "#" in text:
        for i, line in enumerate(lines):
            if line.startswith(("#", '"#')) and _is_comment(line.lstrip('"')):
                comments.append(line.rstrip(",;\t ").strip('"').lstrip("#").strip())
                lines[i] = ""
    sample = list(islice((line for line in lines if line.strip()), SAMPLE_ROWS))
    separator = _separator(sample[len(sample) // 2 :], decimal)
    spare = next(_split(comments[-1:], separator), (0, []))[1]
    names = [str(cell) for cell in spare]
    return read_grid(lambda: _split(lines, separator), decimal, separator, names)


def _join_quoted_lines(lines: list[str]) -> None:
    """Put a row whose quoted cell has line breaks on its first line, and empty the others.

    Two stray quotes would swallow the rows between them, so what looks like a row is not joined.
    """
    unpaired = [i for i, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(unpaired):
        opening, closing = _OPENS_QUOTE.search(lines[first]), _CLOSES_QUOTE.match(lines[last])
        if not (opening and closing):
            continue
        outside = lines[first][: opening.start()] + lines[last][closing.end() :]
        separator = next((mark for mark in "\t;|" if mark in outside), ",")
        inside = [opening[1], *lines[first + 1 : last], closing[1]]
        row, *others = (
            {j for j, cell in enumerate(line.split(separator)) if is_number(cell.strip('" '))}
            for line in (outside, *inside)
        )
        if not (row and any(row <= other for other in others)):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def _is_comment(line: str) -> bool:
    """`#N/A` is a cell, and `#,time,speed` is a header."""
    return not (SPREADSHEET_ERROR.match(line) or re.match(r'#"?[,;\t]+[^,;\t]', line))


def _separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator under which the largest share of the cells are numbers."""
    lines = lines[: 1 + _SAMPLE_CHARACTERS // max(map(len, lines), default=1)]

    def share(separator: str) -> float:
        try:
            rows = [cells for line in lines for _, cells in _split([line], separator)]
        except FileError:
            return -1.0
        if separator != " " and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1.0
        cells = [cell for row in rows for cell in row[:MAX_COLUMNS] if str(cell).strip()]
        found = sum(map(has_number, cells)) / max(len(cells), 1)
        # Commas and spaces also stand inside numbers and text, so they must do clearly better.
        return found + 0.5 * (found > 0 and separator in "\t;|")

    return max("\t;| ," if decimal == "," else "\t;|, ", key=share)


def _split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        yield from ((i, _spaced(line)) for i, line in enumerate(lines, start=1) if line.strip())
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if reader.line_num > last + 1 and any(map(is_number, cells)):
                raise csv.Error("a quote is not closed")
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise FileError(f"line {last + 1} cannot be split ({error}); check its quotes") from None


def _spaced(line: str) -> list[str]:
    """Split on spaces; a header's names may hold spaces if wider gaps or units part them."""
    if line.isascii() and not re.search(r"[^-+\d.,eE \t]", line):
        return line.split()
    cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line or any(map(is_number, cells)):
        return cells
    named = _NAME_WITH_UNIT.findall(line[:_LONGEST_HEADER])
    if len(wide := re.split(r"\s{2,}|\t", line.strip())) > 1:
        return wide
    return named if len(named) > 1 and "".join(named) == line.rstrip() else cells


def chosen_part(wanted: str | None, names: list[str], candidates: list[str], what: str) -> str:
    """Return the sheet or variable that is wanted; by default the only candidate."""
    if wanted is None:
        if len(candidates) == 1:
            return candidates[0]
        raise FileError(
            f"it has numbers in the {what}s {', '.join(candidates[:24])}; "
            "choose one with --sheet NAME"
        )
    same = [name for name in names if name.casefold() == wanted.casefold()]
    if wanted in names or same:
        return wanted if wanted in names else same[0]
    raise unknown_name(what, wanted, names)


def array_columns(arrays: Mapping[str, Array], sheet: str | None) -> tuple[list[Column], Indices]:
    """Return vectors and matrices of one length as columns. The longer side is time."""
    every = {name: np.atleast_2d(a) for name, a in arrays.items() if a.ndim < 3 < a.size + 2}
    every = {name: a if len(a) >= a.shape[1] else a.T for name, a in every.items()}
    series = {name: array for name, array in every.items() if not np.iscomplexobj(array)}
    if not series:
        raise FileError("it has no vector or matrix of real numbers; save signals as plain arrays")
    if sheet is not None or not (logged := _log_among(series)):
        groups = list(dict.fromkeys(name.partition(".")[0] for name in series))
        group = chosen_part(sheet, [*groups, *series], list(series), "variable")
        series = {n: a for n, a in series.items() if n == group or n.startswith(f"{group}.")}
        if not (logged := _log_among(series)):
            raise FileError(f"the fields of {group} differ in length; choose one with --sheet NAME")
    series = logged
    if sum(array.size for array in series.values()) > MAX_CELLS:
        raise SizeLimitError(f"it holds more than {MAX_CELLS:,} numbers; shorten it")
    columns: list[Column] = []
    for name, array in series.items():
        label = name.rpartition(".")[2]
        labels = [f"{label}_{j + 1}" for j in range(array.shape[1])]
        if array.shape[1] == 1:
            labels = [label]
        elif len(series) == 1:
            # MATLAB keeps a signal beside its time, in a matrix that is named for the signal.
            labels = ["", label] if array.shape[1] == 2 else [""] * array.shape[1]
        for text, values in zip(labels, array.T, strict=True):
            finite = np.where(np.isfinite(values), values, np.nan).astype(float)
            columns.append(Column(len(columns) + 1, text, *split_header(text), finite))
    rows = len(columns[0].values)
    for name, array in every.items():
        if np.iscomplexobj(array):  # an error only if it is asked for
            label, fault = name.rpartition(".")[2], (1, str(array.flat[0]))
            nothing = np.broadcast_to(np.nan, rows)
            columns.append(Column(len(columns) + 1, label, *split_header(label), nothing, fault))
    return columns, np.arange(1, rows + 1)


def _log_among(series: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays that make up a log, without a workspace's others; if unclear, none.

    They share their length with a time, or else are the longest and the only ones to share one.
    """
    lengths = Counter(map(len, series.values()))
    shared = {length for length, number in lengths.items() if number > 1 or len(lengths) == 1}
    names = {name: split_header(name.rpartition(".")[2])[0] for name in series}
    timed = {len(series[key]) for key, n in names.items() if n == "t" or is_called(n, "time")}
    found = shared & timed or shared | {max(lengths)}
    is_clear = len(found) == 1 and found <= shared
    return {name: array for name, array in series.items() if is_clear and len(array) in found}
