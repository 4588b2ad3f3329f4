"""Declaring options, reading their `NAME=VALUE` texts, and checking where they would write."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from optctl._core.atomic import check_folder
from optctl._core.errors import InputError

Texts: TypeAlias = list[str] | None  # an option that may be repeated
TargetName: TypeAlias = Annotated[
    str, typer.Argument(metavar="TARGET", help="One of the targets below, or a design file.")
]
BROKEN = 3  # the exit code for a limit that was broken, or a run that stopped


def option(metavar: str, text: str, *flags: str) -> Any:
    """Return an option that takes a value. Its help text states any default itself."""
    return typer.Option(*flags, metavar=metavar, help=text, show_default=False)


def switch(flag: str, text: str) -> Any:
    """Return an option that takes no value."""
    return typer.Option(flag, help=text)


# The options that several commands have, with one meaning and one help text.
Governors: TypeAlias = Annotated[
    Texts, option("KIND", "A governor or other controller to run; repeatable.")
]
Limits: TypeAlias = Annotated[
    Texts, option("TEXT", 'A further limit, such as "p_sm <= 2.2"; repeatable.')
]
Noise: TypeAlias = Annotated[
    bool, switch("--noise", "Add the sensor noise that the target states.")
]
Json: TypeAlias = Annotated[bool, switch("--json", "Print JSON in place of text.")]
RunFmu: TypeAlias = Annotated[
    bool, switch("--run-fmu", "Let the code of an FMU that the file names run.")
]
Seed: TypeAlias = Annotated[int, option("N", "The seed of the first random run; by default 0.")]
Jobs: TypeAlias = Annotated[
    int | None, option("N", "How many processes; by default one for each core.")
]
Scheduler: TypeAlias = Annotated[
    str | None, option("ADDRESS", "Run on the workers of this Dask scheduler.")
]
CFolder: TypeAlias = Annotated[
    Path | None, option("DIR", "Write C99 and its self-test here.", "--c")
]
Prefix: TypeAlias = Annotated[
    str | None, option("NAME", "The start of the C's file and function names.")
]
Precision: TypeAlias = Annotated[
    str, option("double|float", "The C's type for numbers; by default double.")
]


def split(text: str) -> tuple[str, str]:
    """Return the name and the value, which is empty if there is none."""
    name, _, value = text.partition("=")
    return name.strip(), value.strip()


def pairs(flag: str, texts: Iterable[str] | None, example: str) -> dict[str, str]:
    """Return the values of a repeated option by name."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, value = split(text)
        if not (name and value):
            raise InputError(
                f"{flag} {text!r:.60} needs a name and a value, as in {flag} {example}"
            )
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice; keep one")
    return found


def numbers(text: str, form: str, size: int | None = None, separator: str = ":") -> list[float]:
    """Return the finite numbers in a text. `form` tells the user how to write them."""
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        values = [math.nan]
    if size not in (None, len(values)) or not all(map(math.isfinite, values)):
        cause = f"cannot read {text!r:.60}" if text else "a value is missing"
        raise InputError(f"{cause}; write {form}, with a point for decimals")
    return values


def check_file(flag: str, path: Path, example: str, inputs: Iterable[str | Path | None]) -> None:
    """Raise now, before the work, if a file cannot be written or is one of the inputs."""
    if path.is_dir():
        raise InputError(f"{flag} {path} is a folder; name a file, such as {path / example}")
    if any(read and path.resolve() == Path(read).resolve() for read in inputs):
        raise InputError(f"{flag} would overwrite the input {path}; choose another name")
    if not path.exists():
        check_folder(path.parent)


def check_c(folder: Path | None, prefix: str | None, precision: str) -> None:
    """Raise if C cannot be written into the folder, or its options come without one."""
    if folder:
        check_folder(folder)
    elif prefix is not None or precision != "double":
        raise InputError("--prefix and --precision go with --c DIR; add that, or leave them out")
