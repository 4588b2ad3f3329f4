"""Exporting controllers and tables as C."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optctl._core.arrays import count
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import InputError
from optctl._core.names import index_of
from optctl.laws.c import Module

from ._for_c import as_printed
from ._modules import module_of, rounding_margin, usual_prefix

# A header of one of these names would hide the compiler's own.
_STANDARD_HEADERS = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|inttypes|iso646|limits|locale|math|setjmp"
    r"|signal|std(?:arg|bool|def|int|io|lib)|string|tgmath|time|wchar|wctype"
)


@dataclass(frozen=True)
class ExportedC:
    """The files that `export_c` wrote, and what their code needs. The header states the same.

    Attributes:
        header: The file to include.
        sources: The files to compile.
        constant_bytes: The size of the constant arrays.
        state_bytes: The size of the state struct; 0 if there is none.
        stack_bytes: The size of the arrays on the stack during a step; 0 if there is a state.
        multiplications: The most in one step. There are about as many additions.
        divisions: The most in one step.
        margin: In float, how far inside its limits a governor stays at the operating point to
            cover rounding, as a share of the way to their center.
    """

    header: Path
    sources: tuple[Path, ...]
    constant_bytes: int
    state_bytes: int
    stack_bytes: int
    multiplications: int
    divisions: int
    margin: float

    def __str__(self) -> str:
        margin = f"; a margin of {100 * self.margin:.2g} % for rounding" if self.margin else ""
        return (
            f"{self.header}: {self.constant_bytes} bytes of constants, {self.state_bytes} of "
            f"state, {self.stack_bytes} of stack; at most "
            f"{count(self.multiplications, 'multiplication')} and "
            f"{count(self.divisions, 'division')} a step{margin}"
        )


def export_c(
    thing: Any, directory: PathLike, *, prefix: str | None = None, precision: str = "double"
) -> ExportedC:
    """Write `PREFIX.h` and `PREFIX.c`: C99 with no allocation, no library and bounded loops.

    Args:
        thing: A scalar, cross-section or cascade governor; a linear controller or an observer; a
            controller with a `Law` of its own; a `Series` of those; or a set-point table.
        directory: Where to write. It is made if need be.
        prefix: Of the files and of every name in them; by default `governor`, `controller`,
            `observer`, `loop` or `setpoints`.
        precision: `"double"`, or `"float"`, in which a governor keeps a margin for rounding.

    Examples:
        >>> import tempfile
        >>> from optctl import LinearSystem, ScalarGovernor, maximal_admissible_set
        >>> loop = LinearSystem(0.5, 0.5, dt=1.0)
        >>> governor = ScalarGovernor(maximal_admissible_set(loop, "abs(x1) <= 1"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_c(governor, folder).header.name
        'governor.h'
    """
    return write_c(printed_c(thing, prefix, precision), directory)


@dataclass(frozen=True)
class Printed:
    """The C of a thing before it is written, and its margin for rounding."""

    thing: Any
    module: Module
    margin: float

    def texts(self) -> dict[str, str]:
        """Return each header and source by its file's name. Those of the whole come last."""
        return {
            module.prefix + suffix: text
            for module in _flattened(self.module)
            for suffix, text in zip((".h", ".c"), module.files(), strict=True)
        }


def printed_c(thing: Any, prefix: str | None, precision: str) -> Printed:
    """Return the C of a thing. Nothing is written."""
    index_of(precision, ("double", "float"), "precision")
    own = _checked_prefix(usual_prefix(thing) if prefix is None else prefix)
    module = module_of(as_printed(thing), own, precision, "" if prefix is None else f"{prefix}_")
    return Printed(thing, module, rounding_margin(thing) if precision == "float" else 0.0)


def write_c(printed: Printed, directory: PathLike) -> ExportedC:
    """Write the files of what `printed_c` gave."""
    whole = printed.module
    paths = [write_atomic(Path(directory, name), text) for name, text in printed.texts().items()]
    state, stack = (whole.struct_bytes, 0) if whole.has_state else (0, whole.struct_bytes)
    sizes = whole.constant_bytes, state, stack, int(whole.cost[0]), int(whole.cost[1])
    return ExportedC(paths[-2], tuple(paths[1::2]), *sizes, printed.margin)


def _flattened(module: Module) -> list[Module]:
    return [*(one for part in module.parts for one in _flattened(part)), module]


def _checked_prefix(prefix: str) -> str:
    is_name = isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix)
    if not is_name or _STANDARD_HEADERS.fullmatch(prefix.lower()):
        raise InputError(
            f"the prefix {prefix!r:.60} will not do in C; give up to 48 letters, digits and "
            "underscores, starting with a letter, and not the name of a standard header"
        )
    return prefix
