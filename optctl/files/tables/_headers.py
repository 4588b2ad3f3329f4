"""Names and units from the lines above a table's numbers."""

import re
from collections.abc import Sequence

from optctl._core.names import split_label

from ._units import find_unit, quantity_of, symbol_of

_WORDS = {
    "time": {"time", "timestamp", "zeit", "temps", "tiempo", "elapsed"},
    "speed": {"speed", "velocity", "vel", "geschwindigkeit", "vitesse", "velocidad"},
    "power": {"power", "pwr", "leistung", "puissance", "potencia"},
    "current": {"current", "strom", "courant", "corriente"},
    "voltage": {"voltage", "spannung"},
    "pressure": {"pressure", "druck"},
}
_LETTERS = {"time": "t", "speed": "v", "power": "p", "current": "i"}
# These end a name as its unit. Others, as in `T_w` or `p_min`, do so only after a fitting word.
_UNMISTAKABLE = re.compile(r"mph|kph|kmp?h|mps|km_h|kw|secs?|seconds|k?rpm|kpa|amps|watts|.+/.+")
_BRACKETED = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\)|\{([^{}]*)\})(.*)")
_BREAK = re.compile(r"\s*[,/]\s*|\s+in\s+|[\s_]+|(?<=[a-z])(?=[A-Z])")
_RUN_TOGETHER = re.compile(r"\s*([^,]+,\s*\S+)")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_LONGEST = 200


def words(name: str) -> list[str]:
    """Return the words of a name in lower case, however they are joined."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def letters(name: str) -> str:
    """Return what is left of a name without its letter case and its punctuation."""
    return "".join(words(name))


def is_called(name: str, quantity: str | None) -> bool:
    """Return whether a name has a usual word for a quantity, as `Vehicle speed` has."""
    return bool(_WORDS.get(quantity or "", set()) & set(words(name)))


def split_header(text: str) -> tuple[str, str]:
    """Split `speed [km/h]`, `Speed (mph)`, `speed_mps`, `Speed, mph` or `cycMps`.

    The unit is empty if none is given, and `-` if the header says that there is none.
    """
    label = re.sub(r"^'(?=[-=+@])", "", " ".join(text.split())).translate(_WIDE_BRACKETS)
    if len(label) > _LONGEST:
        return label, ""
    name, unit = split_label(label)
    if name != label:
        return name, symbol_of(unit) or "-"
    if match := _BRACKETED.fullmatch(label):
        inside = re.sub(r"^in ", "", match[2] or match[3] or match[4] or "")
        if find_unit(inside) or not (match[5] or inside.isdigit()):
            return (match[1] + match[5]).strip() or label, symbol_of(inside)
    if find_unit(label) and _UNMISTAKABLE.fullmatch(label.lower()):
        return label, symbol_of(label)
    for gap in _BREAK.finditer(label):
        stem, end = label[: gap.start()], label[gap.end() :]
        if "/" in gap[0] and find_unit(re.split(r"[\s_,]", stem)[-1]):
            continue  # the middle of a compound unit, such as km/h/s
        if stem and (unit := _suffix_unit(stem, end, marked=gap[0].strip() in (",", "/", "in"))):
            return stem, unit
    return label, ""


def _suffix_unit(stem: str, end: str, *, marked: bool) -> str:
    if end.lower() == "ms" and is_called(stem, "speed"):
        return "m/s"
    unit = find_unit(end) or find_unit(end.replace("_", "/"))
    if unit is None:
        return ""
    letter = stem.lower() == _LETTERS.get(unit.quantity) and end == unit.symbol
    certain = marked or _UNMISTAKABLE.fullmatch(end.lower())
    fitting = is_called(stem, unit.quantity) or (letter and unit.quantity != "time")
    return unit.symbol if certain or fitting or f"{stem}_{end}" in ("t_s", "t_ms") else ""


def read_heading(
    heading: Sequence[Sequence[str]], body: Sequence[int], width: int
) -> list[tuple[str, str, str]]:
    """Return each column's header text, name and unit.

    Args:
        heading: The rows above the numbers.
        body: The columns that hold numbers.
        width: How many columns there are.
    """
    rows = [[cell.strip() for cell in row] for row in heading]
    labels, units = [""] * width, [""] * width
    if rows and _is_unit_row(rows, body):
        units = [symbol_of(_unwrapped(cell)) for cell in _padded(rows.pop(), width)]
    if rows and _is_name_row(rows[-1], body):
        labels = _padded(rows[-1], width)
    if not any(split_header(label)[1] for label in labels):
        for parts in map(_run_together, rows[-2:]):
            if len(parts) == len(body) > 1:
                labels = [parts[body.index(j)] if j in body else "" for j in range(width)]
    pairs = [split_header(label) for label in labels]
    return [
        (label, name, _one_unit(own, below))
        for label, (name, own), below in zip(labels, pairs, units, strict=True)
    ]


def _one_unit(own: str, below: str) -> str:
    """Return the unit of a header and a unit row; where they differ, one that converts to none."""
    if below in ("", "-"):
        return own or below
    return f"{own} or {below}" if own != below and find_unit(own) else below


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _unwrapped(cell: str) -> str:
    return re.sub(r"^[\[({]\s*(?:in )?|\s*[\])}]$|^in ", "", cell)


def _is_name_row(row: list[str], body: Sequence[int]) -> bool:
    """An index column may lack a name, but a title does not reach the last column."""
    named = sum(bool(row[j]) for j in body if j < len(row))
    return len(row) > body[-1] and (named == len(body) or (2 * named >= len(body) > 2))


def _is_unit_row(rows: Sequence[list[str]], body: Sequence[int]) -> bool:
    """Return whether the last of some rows gives units. `T, V` and `x, m` are names."""
    cells = [cell for j in body if j < len(rows[-1]) and (cell := rows[-1][j])]
    if not cells:
        return False
    if all(cell[0] in "[(" and cell[-1] in "])" for cell in cells):
        return True
    quantities = [quantity_of(_unwrapped(cell)) for cell in cells]
    if len(rows) < 2 or not _is_name_row(rows[-2], body):
        return all(quantities) and any(len(cell) > 2 for cell in cells)
    return 2 * sum(map(bool, quantities)) > len(cells) or (
        "time" in quantities and any(is_called(name, "time") for name in rows[-2])
    )


def _run_together(row: list[str]) -> list[str]:
    """Split the one cell of the EPA's schedules: `Test Time, secs Target Speed, mph`."""
    parts = _RUN_TOGETHER.findall(" ".join(row)[:_LONGEST])
    return parts if all(split_header(part)[1] for part in parts) else []
