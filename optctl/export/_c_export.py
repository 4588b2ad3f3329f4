"""Exporting governors, linear controllers and tables as C."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optctl._core.arrays import count
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import InputError
from optctl._core.names import index_of
from optctl.feedback import LinearController
from optctl.files import fixed_law
from optctl.governors import ScalarGovernor
from optctl.offline import SetpointTable
from optctl.simulation import Series

from ._c_controller import write_controller
from ._c_governor import write_governor
from ._c_series import write_series
from ._c_table import write_table
from ._c_text import Module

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
        stack_bytes: The size of the arrays on the stack during a step.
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
            `Series` of those; or a set-point table.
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
    return write_modules(c_modules(thing, prefix, precision), directory)


def c_modules(thing: Any, prefix: str | None, precision: str) -> list[Module]:
    """Return the modules for a thing, its own last. Nothing is written."""
    index_of(precision, ("double", "float"), "precision")
    module = Module(_checked_prefix(_usual_prefix(thing) if prefix is None else prefix), precision)
    parts: list[Module] = []
    if isinstance(thing, SetpointTable):
        write_table(module, thing)
    elif isinstance(thing, LinearController):
        write_controller(module, fixed_law(thing))
    elif isinstance(thing, ScalarGovernor) and type(thing)._step is ScalarGovernor._step:
        write_governor(module, thing)
    elif isinstance(thing, Series) and not any(isinstance(s, Series) for s in thing.stages):
        names = [_usual_prefix(stage) for stage in thing.stages]
        for i, (stage, name) in enumerate(zip(thing.stages, names, strict=True), start=1):
            own = name if names.count(name) == 1 else f"{name}{i}"
            parts += c_modules(stage, own if prefix is None else f"{prefix}_{own}", precision)
        write_series(module, thing, parts)
    else:
        raise InputError(
            f"a {type(thing).__name__} cannot be exported as C; that is for the scalar, "
            "cross-section and cascade governors, which need no solver, and for linear "
            "controllers, a flat Series of those, and set-point tables"
        )
    return [*parts, module]


def write_modules(modules: list[Module], directory: PathLike) -> ExportedC:
    """Write the modules' files, and return the counts of the last, which include the others."""
    texts = {
        Path(directory, module.prefix + suffix): text
        for module in modules
        for suffix, text in zip((".h", ".c"), module.files(), strict=True)
    }
    paths = [write_atomic(path, text) for path, text in texts.items()]
    last = modules[-1]
    return ExportedC(
        paths[-2], tuple(paths[1::2]), last.constant_bytes, last.state_bytes, last.stack_bytes,
        last.multiplications, last.divisions, last.margin,
    )  # fmt: skip


def _usual_prefix(thing: Any) -> str:
    if isinstance(thing, LinearController):
        return "controller" if thing.ports.outputs else "observer"
    if isinstance(thing, Series):
        return "loop"
    return "setpoints" if isinstance(thing, SetpointTable) else "governor"


def _checked_prefix(prefix: str) -> str:
    is_name = isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix)
    if not is_name or _STANDARD_HEADERS.fullmatch(prefix.lower()):
        raise InputError(
            f"the prefix {prefix!r:.60} will not do in C; give up to 48 letters, digits and "
            "underscores, starting with a letter, and not the name of a standard header"
        )
    return prefix
