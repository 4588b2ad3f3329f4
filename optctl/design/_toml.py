"""The text of a design file as plain values, within limits that keep the parser quick."""

import re
import tomllib
from pathlib import Path
from typing import Any

from optctl._core.errors import FileError, SizeLimitError
from optctl.files import decode, read_bytes

MAX_BYTES = 4 * 2**20
MAX_ENTRIES = 30_000  # keys, tables, texts and comments; numbers do not count
MAX_KEY_PARTS = 8  # the parser's time and memory grow with the square of this

# A closing quote is optional, so that no part of a damaged file is scanned twice.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)
_PLAIN = {
    "\u200b": "",
    **dict.fromkeys("\u2212\u2013", "-"),
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
}
_PASTED = re.compile(f"{_TEXT_OR_COMMENT.pattern}|[{''.join(_PLAIN)}]")
_SECTION = re.compile(r"\n[ \t]*+\[\[?[ \t]*+[A-Za-z_]")
_LONG_KEY = re.compile(r"\.[ \t]*+[\w-]++[ \t]*+" * MAX_KEY_PARTS)
_SYNTAX_HINTS = {
    "[\u201c\u201d\u2018\u2019]": "use straight quotes",
    r"\[.*\d(?:\s+|\s*;\s*)-?\d": "write a matrix as [[1.0, 0.1], [0.0, 0.9]]",
    r'"[^"]*\\': "write a path with / in place of \\",
    r"=\s*(?:True|False|TRUE|FALSE)": "write true and false in lower case",
    r"(?<![\w.])\.\d|\d\.(?!\d)|=\s*-?\d+,\d": "write a number as 0.5, with a point between digits",
    r"=\s*\[?[A-Za-z]": 'put text in double quotes, as in kind = "scalar"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the values in a TOML file, in whichever encoding it was saved."""
    return parse_toml(decode(read_bytes(path, MAX_BYTES), path), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Return the values in TOML text. Errors name `path` as its source."""
    text = plain_toml(text, path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not valid TOML: {error}; {_syntax_hint(text, error)}") from None


def plain_toml(text: str, path: Path) -> str:
    """Return text that is safe to give to any TOML parser.

    It is within the size limits. Outside its quotes and comments, the special spaces and minus
    signs that come with text from a web page are plain ones.
    """
    if not text.isascii():
        text = _PASTED.sub(lambda m: _PLAIN.get(m[0], m[0]), text, count=4 * MAX_ENTRIES)
    _check_size(text, path)
    return text


def _check_size(text: str, path: Path) -> None:
    def blank(match: re.Match[str]) -> str:
        return "_" + "\n" * match[0].count("\n")

    bare, texts = _TEXT_OR_COMMENT.subn(blank, text, count=MAX_ENTRIES + 1)
    entries = texts + bare.count("=") + bare.count("{")
    if entries > MAX_ENTRIES or entries + len(_SECTION.findall(bare)) > MAX_ENTRIES:
        raise SizeLimitError(
            f"{path} has more than {MAX_ENTRIES:,} keys, tables, texts and comments; "
            "give fewer limits, and keep long profiles in files of their own"
        )
    if key := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, key.start()) + 1
        raise SizeLimitError(
            f"{path}: the key in line {line} has more than {MAX_KEY_PARTS} parts; "
            "put a name that has dots in double quotes"
        )


def _syntax_hint(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1][:2000].partition("#")[0] if place else ""
    if "overwrite" in str(error) or "twice" in str(error):
        return "give each key and each section once"
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    return next(hints, "compare it with the file that `optctl init` writes")
